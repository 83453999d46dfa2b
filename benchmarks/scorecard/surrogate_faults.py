"""Known faults of the surrogates. ``a``, ``b`` and ``c`` are standard normal inputs."""

import importlib.util
import math
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import integrate, stats
from scipy.special import ndtr

import seqdesign as sd
from benchmarks import study
from benchmarks.botorch_models import fitted
from benchmarks.real_solvers import CASES, flat, standard, wobble
from benchmarks.scorecard.faults import Fault, campaign, coverage, verdict, warns
from benchmarks.scorecard.problem import Outcome, Problem
from seqdesign.model.model import state_of

G = sd.Failure("g")


def _kink(a: float, b: float) -> float:
    return min(3 - a, 2 * (3.2 - b))


_KINK = 1 - ndtr(3) * ndtr(3.2)


def _reports_noise(estimate: sd.Estimate) -> bool:
    return "noise_std" in estimate.diagnostics


def noisy_parabola(seed: int) -> Outcome:
    case = CASES["parabola, noise of 0.03"]
    return campaign(Problem(*case.make(seed), case.truth, budget=40), seed, also=_reports_noise)


def kink_with_noise(seed: int) -> Outcome:
    model = flat(lambda a, b: _kink(a, b) + 0.02 * wobble(seed, a, b))
    return campaign(Problem(*model, _KINK, budget=50), seed, also=_reports_noise)


def _fitted_to(g: Callable[..., float], seed: int, **options: Any) -> sd.Model:
    """Return the model that knows 40 runs of ``g``, and as many of any cheaper model."""
    model = flat(g, **options)[0]
    if "cheaper" in options:
        model = sd.train(model, 40, seed=seed + 1, fidelity=0)
    a, b = np.random.default_rng(seed).uniform(-5, 5, (2, 40))
    return model.condition("g", np.vectorize(g)(a, b), at={"a": a, "b": b})


def kink_with_a_marker(seed: int) -> Outcome:
    """The stated error is wider for a kinked surrogate, so the finding must reach it."""
    model = _fitted_to(lambda a, b: -1e10 if a < -3.5 else _kink(a, b), seed)
    is_kinked = state_of(model).predictor("g").findings.kinked
    return verdict(is_kinked, f"the kink is {'kept' if is_kinked else 'dropped'}")


def runaway_with_noise(seed: int) -> Outcome:
    def g(a: float, b: float) -> float:
        left = 3.5 - 0.6 * a - 0.8 * b
        return 2 - 1 / left + 0.02 * wobble(seed, a, b) if left > 0 else -math.inf

    return campaign(Problem(*flat(g), ndtr(-3), budget=45), seed, also=_reports_noise)


def kink_with(seed: int, **options: Any) -> Outcome:
    """With neither option, the kink is found, and the error is under 0.01."""
    a, b = np.random.default_rng(seed + 1).uniform(-4, 4, (2, 500))
    median, _ = _fitted_to(_kink, seed, **options).predict("g", at={"a": a, "b": b})
    error = np.abs(median.numpy() - np.vectorize(_kink)(a, b)).max()
    return verdict(error < 0.03, f"its largest error is {error:.2g}")


def transformed(seed: int, transform: Callable[[float], float]) -> Outcome:
    """The plain margin takes about 20 runs."""
    model = flat(lambda a, b, c: transform(3.5 - (a + b + c) / 3**0.5), "abc")
    return campaign(Problem(*model, ndtr(-3.5), budget=40), seed)


def large_offset(seed: int) -> Outcome:
    model, _ = flat(lambda a, b: 1e8 + 0.006 * a + 0.008 * b)
    problem = Problem(model, sd.Failure("g", above=1e8 + 0.03), ndtr(-3), budget=30)
    return campaign(problem, seed, also=lambda estimate: not estimate.warnings)


def infinite_input(seed: int) -> Outcome:
    model = standard("ab")
    model.surrogate("y", lambda a: math.inf if a > 3 else 2 * a + 5)
    model.surrogate("g", lambda y, b: 20 - y - 3 * b)
    return campaign(Problem(model, G, 1.362e-3, budget=60), seed)


def cheaper_model_lacks_an_output(seed: int) -> Outcome:
    model, cheaper = standard("ab"), [sd.Fidelity(lambda a, b: {"p": a + 0.1}, 0.5)]
    model.surrogate("solver", lambda a, b: {"p": a, "q": b}, outputs=["p", "q"], cheaper=cheaper)
    model.function("g", lambda p, q: 3 - np.maximum(p, q))
    return campaign(Problem(model, G, 1 - ndtr(3) ** 2, budget=40), seed)


def jump_of_changing_height(seed: int) -> Outcome:
    """It is RP77's kind of jump, at a probability that a short campaign can reach."""
    model = flat(lambda a, b, c: 1.2 + c - b if c > 1 else 4.2 + 0.5 * a - b - c, "abc")

    def failing(c: float) -> float:
        return stats.norm.pdf(c) * ndtr(-1.2 - c if c > 1 else (c - 4.2) / 1.25**0.5)

    truth = integrate.quad(failing, -9, 9, points=[1])[0]
    return campaign(Problem(*model, truth, budget=55), seed)


def ruined_results(seed: int) -> Outcome:
    """Like the portal frame, it yields, and then either crashes or gives a huge result."""

    def g(a: float, b: float, c: float) -> float:
        margin = 2.7 - (a + b + c) / 3**0.5
        if margin > -0.5:
            return margin * (1 + 0.5 * math.expm1(3 * max(0.6 - margin, 0)))
        return -300 * (2 + math.tanh(a)) if wobble(seed, a, b, c) > 0 else math.nan

    model = flat(g, "abc", on_crash="failure")
    return campaign(Problem(*model, ndtr(-2.7), budget=45), seed)


def table_of_runs(seed: int) -> Outcome:
    """Ten tables, each a Latin hypercube of 50 runs."""
    model = sd.Model()
    model.random("P", sd.Normal(mean=40, std=5))
    model.random("A", sd.Normal(mean=600, std=30))
    model.random("E", sd.LogNormal(log_mean=math.log(200), log_std=0.07))
    model.random("B", sd.LogNormal(log_mean=math.log(300), log_std=0.04))
    model.surrogate("sag", inputs=["P", "A", "E", "B"])
    estimates = []
    for index in range(10):
        u = stats.norm.ppf(stats.qmc.LatinHypercube(4, rng=10 * seed + index).random(50)).T
        at = {"P": 40 + 5 * u[0], "A": 600 + 30 * u[1]}
        at |= {"E": 200 * np.exp(0.07 * u[2]), "B": 300 * np.exp(0.04 * u[3])}
        known = model.condition("sag", at["P"] / at["E"] * (9e3 / at["A"] + 1e4 / at["B"]), at=at)
        estimates.append(sd.estimate(known, sd.Failure("sag", above=16), sd.SurrogateOnly()))
    return coverage(estimates, [5.72e-5] * len(estimates), misses_allowed=1)


def tests_of_specimens(seed: int) -> Outcome:
    """Twelve specimens are each tested at 12 speeds, and each is 4% off in its own way."""
    rng, model, sizes = np.random.default_rng(seed), sd.Model(), [f"size{k}" for k in range(3)]
    for name in sizes:
        model.design_variable(name, 0.8, 1.2)
    model.random("speed", sd.Normal(mean=1, std=0.12))
    model.surrogate("drag", inputs=[*sizes, "speed"])
    specimen, speed = np.repeat(np.arange(12), 12), np.tile(np.linspace(0.6, 1.5, 12), 12)
    estimates, truths = [], []
    for _ in range(6):
        values = rng.uniform(0.8, 1.2, (3, 13))  # The last specimen is the new one.
        factors = values[0] * (1 + 0.04 * rng.normal(size=13))
        at = dict(zip(sizes, values[:, specimen], strict=True)) | {"speed": speed}
        known = model.condition("drag", factors[specimen] * speed**4, at=at)
        new = known.fix(**dict(zip(sizes, values[:, -1], strict=True)))
        limit = sd.Failure("drag", above=factors[-1] * 1.3**4)
        estimates.append(sd.estimate(new, limit, sd.SurrogateOnly(samples=4096)))
        truths.append(ndtr(-0.3 / 0.12))
    return coverage(estimates, truths, misses_allowed=1)


def marker_near_real_results(seed: int) -> Outcome:
    """Of 60 existing runs, about 30% are exactly -1, which stands for no result."""
    a, b = np.random.default_rng(seed).normal(size=(2, 60))
    results = np.where(b > 0.524, -1.0, 1.28 - a)
    model = flat(None)[0].condition("g", results, at={"a": a, "b": b})
    estimate = sd.estimate(model, G, sd.SurrogateOnly())
    is_noticed = warns(estimate, "marker")
    remark = f"{estimate.value:.3g}, where 0.07 fails and 0.30 is unknown"
    remark += f"; the marker is {'noticed' if is_noticed else 'missed'}"
    return verdict(is_noticed and estimate.value < 0.15 and estimate.unexplored > 0.15, remark)


def coarse_template(seed: int) -> Outcome:
    """The template writes a thickness of 0.003 +- 0.0001 with four decimals."""
    model = standard("a")
    model.random("t", sd.Normal(mean=0.003, std=0.0001))
    margin = "3 + 6000 * ({{t:8.4f}} - 0.003) - 0.8 * ({{a}})"
    program = ["awk", 'BEGIN { printf "%.15g", ' + margin + " }"]
    with tempfile.TemporaryDirectory() as folder:
        model.surrogate("g", sd.Command(program, inputs=["t", "a"], folder=folder))
        problem = Problem(model, G, ndtr(-3), budget=30)
        return campaign(problem, seed, also=partial(warns, words="format"))


def _robust_gp(x: Any, y: Any) -> Any:
    from botorch.models.robust_relevance_pursuit_model import RobustRelevancePursuitSingleTaskGP

    return fitted(RobustRelevancePursuitSingleTaskGP(x, y))


def _fully_bayesian_gp(x: Any, y: Any) -> Any:
    """Its hyperparameters are set by hand, since sampling them would take minutes."""
    import torch
    from botorch.models.fully_bayesian import SaasFullyBayesianSingleTaskGP
    from botorch.models.transforms import Standardize

    gp = SaasFullyBayesianSingleTaskGP(x, y, outcome_transform=Standardize(1))
    ones = torch.ones(4, dtype=x.dtype)
    samples = {"lengthscale": 5 * torch.rand(4, 1, x.shape[1], dtype=x.dtype) + 5}
    samples |= {"outputscale": 4 * ones, "mean": 0 * ones, "noise": 1e-4 * ones[:, None]}
    gp.load_mcmc_samples(samples)
    return gp.eval()


def botorch_models(seed: int) -> Outcome:
    """BoTorch's fully Bayesian models need JAX, so they are tried only where it is installed."""
    errors = []
    for make in [_robust_gp] + [_fully_bayesian_gp] * bool(importlib.util.find_spec("numpyro")):
        model, _ = flat(lambda a, b: 3 - 0.6 * a - 0.8 * b, gp=make)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            median, _ = sd.train(model, 12, seed=seed).predict("g", at={"a": 1, "b": 1})
        errors.append(abs(float(median) - 1.6))
    return verdict(max(errors) < 0.3, f"the largest error of a prediction is {max(errors):.2g}")


def demo(seed: int) -> Outcome:
    """The pipeline's capacity is smooth."""
    file = study.model_file("pipeline")
    result = sd.Campaign(file["model"], file["quantity"], seed=seed).run(file["stop"])
    kinks = warns(result.estimate, "kinks")
    return verdict(not kinks, f"it {'warns' if kinks else 'does not warn'} of kinks")


FAULTS: dict[str, Fault] = {
    "noise that no run shows": noisy_parabola,
    "a kink with noise": kink_with_noise,
    "a kink with a marker": kink_with_a_marker,
    "a runaway with noise": runaway_with_noise,
    "a kink with a tiny declared noise": partial(kink_with, noise_std=1e-6),
    "a kink with a cheaper model": partial(
        kink_with, cheaper=[sd.Fidelity(lambda a, b: _kink(a, b) + 0.3 + 0.1 * a, 0.2)]
    ),
    "the exponential of a margin": partial(transformed, transform=lambda g: math.expm1(2 * g)),
    "the cube of a margin": partial(transformed, transform=lambda g: g**3),
    "the tanh of a margin": partial(transformed, transform=math.tanh),
    "an offset of 1e8": large_offset,
    "an infinite input to a second simulator": infinite_input,
    "a cheaper model that lacks an output": cheaper_model_lacks_an_output,
    "a jump whose height changes": jump_of_changing_height,
    "ruined results among crashes": ruined_results,
    "a table of existing runs": table_of_runs,
    "tests that share their specimens": tests_of_specimens,
    "a marker near the real results": marker_near_real_results,
    "a template that rounds an input": coarse_template,
    "BoTorch's robust and fully Bayesian GPs": botorch_models,
    "a false warning in the demo": demo,
}
