"""Known faults of the search and of the stated error. ``a`` and ``b`` are standard normal."""

import math
import signal
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import integrate, stats
from scipy.special import ndtr

import seqdesign as sd
from benchmarks.real_solvers import flat, standard
from benchmarks.scorecard.faults import Fault, campaign, coverage, verdict, warns
from benchmarks.scorecard.problem import Outcome, Problem

G = sd.Failure("g")
TAIL = sd.CVaR("g", 0.99)
UNIT = sd.Normal(mean=0, std=1)


def _names(count: int) -> list[str]:
    return [f"x{index}" for index in range(count)]


def _steepening(a: float, b: float) -> float:
    return a + b + 9 * max(a + b - 3.55, 0)


def steepening_tail(seed: int) -> Outcome:
    return campaign(Problem(flat(_steepening)[0], TAIL, 6.24, budget=50), seed)


def infinite_tail(seed: int) -> Outcome:
    model, _ = flat(lambda a, b: math.inf if a + b > 3.6 else a + b)
    try:
        result = sd.Campaign(model, TAIL, seed=seed).run(sd.Converged() | sd.Budget(40))
    except sd.InputError as error:
        return verdict("infinite" in str(error), f"refused: {error}")
    return verdict(False, f"{result.stopped_by} at {result.estimate.value:.4g}, for an infinity")


def censored_tail(seed: int) -> Outcome:
    model, _ = flat(lambda a, b: sd.Censored(above=4.05) if a + b > 3.6 else _steepening(a, b))
    return campaign(Problem(model, TAIL, 6.24, budget=40), seed, must_finish=False)


def _with_a_weak_value(model: sd.Model, name: str, truth: float, seed: int) -> Outcome:
    """The simulator is weaker where its input ``name`` is 1."""
    model.surrogate("g", lambda a, b, k: 5 - a - b - 2 * (k == 1), inputs=["a", "b", name])
    return campaign(Problem(model, G, truth, budget=50), seed, must_finish=name != "unknown")


_SCENARIOS = sd.Discrete([0, 1, 2], [0.6, 0.02, 0.38])
_WITH_SCENARIOS = 0.98 * ndtr(-5 / 2**0.5) + 0.02 * ndtr(-3 / 2**0.5)


def scenario_through_a_function(seed: int) -> Outcome:
    model = standard("ab")
    model.random("k", _SCENARIOS)
    model.function("passed", lambda k: 1.0 * k)
    return _with_a_weak_value(model, "passed", _WITH_SCENARIOS, seed)


def scenario_as_a_parameter(seed: int) -> Outcome:
    model = standard("ab")
    model.parameter("unknown", _SCENARIOS)
    return _with_a_weak_value(model, "unknown", _WITH_SCENARIOS, seed)


def weak_count(seed: int) -> Outcome:
    model, chance = standard("a"), stats.poisson(1).pmf(3)
    model.random("k", stats.poisson(1))
    model.surrogate("g", lambda a, k: 4 - a - 2 * (k == 3))
    truth = chance * ndtr(-2) + (1 - chance) * ndtr(-4)
    return campaign(Problem(model, G, truth, budget=50), seed)


def weak_point_mass(seed: int) -> Outcome:
    model = standard("a")
    model.random("k", sd.Mixture([3, sd.Normal(mean=1, std=1)], weights=[0.06, 0.94]))
    model.surrogate("g", lambda a, k: 4 - a - 2 * (k == 3))
    return campaign(Problem(model, G, 0.06 * ndtr(-2) + 0.94 * ndtr(-4), budget=25), seed)


def every_corner_fails(seed: int) -> Outcome:
    model = flat(lambda *x: 14 - np.square(x).sum(), _names(8))
    return campaign(Problem(*model, stats.chi2(8).sf(14), budget=45), seed)


def hundred_inputs(seed: int) -> Outcome:
    law, step = stats.lognorm(0.2), 1e-3
    masses = np.diff(law.cdf(step * (np.arange(2**18 + 1) - 0.5)))
    total = np.fft.irfft(np.fft.rfft(masses) ** 100)  # The sum's law is their convolution.
    model = sd.Model()
    for name in _names(100):
        model.random(name, sd.LogNormal(log_mean=0, log_std=0.2))
    model.surrogate("g", lambda *x: 108 - step / 2 - sum(x), inputs=_names(100))
    return campaign(Problem(model, G, total[round(108 / step) :].sum(), budget=140), seed)


def count_that_is_usually_zero(seed: int) -> Outcome:
    model = flat(lambda a, *x: 6.5 - (0.6 * a + 0.8 * np.array(x) > 2.2).sum(), ["a", *_names(16)])

    def failing(a: float) -> float:
        return stats.norm.pdf(a) * stats.binom(16, ndtr((0.6 * a - 2.2) / 0.8)).sf(6)

    problem = Problem(*model, integrate.quad(failing, -9, 9)[0], budget=60)
    return campaign(problem, seed, False, lambda estimate: not warns(estimate, "No failure"))


def _cheapest(model: sd.Model, seed: int, budget: int) -> sd.Optimum:
    safe = [sd.Constraint(G, at_most=1e-3)]
    method = sd.ActiveLearning()
    options = {"method": method, "seed": seed, "budget": budget, "retries": 0}
    return sd.minimize(model, "d", constraints=safe, **options)


def crashes_that_never_happened(seed: int) -> Outcome:
    model = standard("a")
    model.design_variable("d", 1, 6)
    model.surrogate("g", lambda d, a: d - a)
    found = [_cheapest(model, 4 * seed + index, budget=40) for index in range(4)]
    wrong = sum(any(warns(each, "cut short") for each in (f, *f.constraints)) for f in found)
    return verdict(not wrong, f"{wrong} of {len(found)} searches warn of crashes")


def rare_event_of_a_parameter(seed: int) -> Outcome:
    model = standard("a")
    model.parameter("p", UNIT)
    model.surrogate("g", lambda a, p: 4.5 - 0.2 * a - p + 0.3 * math.sin(2 * p))
    estimate = sd.Campaign(model, G, seed=seed).run(sd.Budget(8)).estimate
    error = math.hypot(estimate.sampling_std, estimate.diagnostics["surrogate_std"])
    high = estimate.interval()[1]
    remark = f"the interval ends at {high:.3g}, for a mean of {estimate.value:.3g} +- {error:.2g}"
    return verdict(high >= estimate.value + error, remark)


def design_point_of_many_years(seed: int) -> Outcome:
    """An inspected crack has 17 yearly margins, each with a load of its own."""
    model, years = sd.Model(), np.arange(9, 26)
    model.parameter("a0", sd.LogNormal(mean=0.4, cov=0.6))
    model.parameter("k", sd.LogNormal(mean=0.016, cov=0.55))
    for year in years:
        model.random(f"load{year}", sd.Gumbel(mean=150, cov=0.15))

    def margin(a0: Any, k: Any, *loads: Any) -> Any:
        sizes = (np.maximum(a0**-0.5 - k * year, 0.2) ** -2 for year in years.tolist())
        yearly = (420 * (1 - 0.03 * size) - load for size, load in zip(sizes, loads, strict=True))
        return np.minimum.reduce(np.broadcast_arrays(*yearly))

    def detection(a0: Any, k: Any) -> Any:
        size = (a0**-0.5 - 8 * k).clamp_min(0.2) ** -2
        return torch.distributions.Bernoulli(1 - 1 / (1 + (size / 1.16) ** 0.9))

    names = ["a0", "k", *(f"load{year}" for year in years)]
    model.function("g", margin, inputs=names)
    model.measurement("eddy", likelihood=detection)
    points = sd.estimate(model.condition("eddy", False), G, seed=seed).design_points
    worst = max(abs(margin(*map(point.inputs.get, names))) for point in points)
    return verdict(worst < 10, f"a design point has a margin of {worst:.3g}")


def sum_of_exponentials(seed: int, method: Any) -> Outcome:
    model = sd.Model()
    for name in _names(10):
        model.random(name, sd.Exponential(mean=1))
    model.function("g", lambda *x: 24 - sum(x), inputs=_names(10))
    estimates = [sd.estimate(model, G, method, seed=20 * seed + index) for index in range(20)]
    return coverage(estimates, [stats.gamma(10).sf(24)] * len(estimates), misses_allowed=2)


class _OutOfTime(BaseException):
    """It is no ``Exception``, so that the engine does not take it for a crash of the simulator."""


def _raise_out_of_time(*_: object) -> None:
    raise _OutOfTime


def slow_steps_of_a_design(seed: int) -> Outcome:
    """After 43 runs a step should take about a second, so two and a result should take under 8."""
    model = standard("a")
    model.parameter("p", UNIT)
    model.design_variable("d", 2, 6)

    def run(d: float, a: float, p: float) -> float:
        margin = d - a - 0.5 * p
        return margin + 1 if margin > 0 else math.nan

    model.surrogate("g", run, on_crash="failure")
    model = sd.train(model, 43, seed=seed, retries=0)
    signal.signal(signal.SIGVTALRM, _raise_out_of_time)
    signal.setitimer(signal.ITIMER_VIRTUAL, 8)
    try:
        _cheapest(model, seed, budget=2)
    except _OutOfTime:
        return verdict(False, "two steps took over 8 s")
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    return verdict(True, "two steps took under 8 s")


FAULTS: dict[str, Fault] = {
    "a tail that steepens": steepening_tail,
    "a tail that is infinite": infinite_tail,
    "a tail that is censored": censored_tail,
    "a scenario through a function": scenario_through_a_function,
    "a scenario as a parameter": scenario_as_a_parameter,
    "a weak value of a count": weak_count,
    "a weak point mass": weak_point_mass,
    "every corner fails": every_corner_fails,
    "a hundred inputs": hundred_inputs,
    "a count that is usually zero": count_that_is_usually_zero,
    "a warning of crashes that never happened": crashes_that_never_happened,
    "the interval of a mean, on a budget": rare_event_of_a_parameter,
    "a design point of many years": design_point_of_many_years,
    "exponentials by CrossEntropy": partial(sum_of_exponentials, method=sd.CrossEntropy()),
    "exponentials by ImportanceSampling": partial(
        sum_of_exponentials, method=sd.ImportanceSampling()
    ),
    "slow steps of a design that crashes": slow_steps_of_a_design,
}
