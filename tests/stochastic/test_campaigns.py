"""Campaigns and estimators on stochastic simulators, and the seeds of their runs."""

import csv
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

import seqdesign as sd
from benchmarks import scattering
from seqdesign.cli.main import main
from seqdesign.report.page import render
from tests.helpers import assert_near, flat, over_seeds, standard, warned

G = sd.Failure("g")
TRUTH = ndtr(-2.5 / 1.25**0.5)


def margin(a, b, seed):
    return 2.5 - 0.6 * a - 0.8 * b + 0.5 * np.random.default_rng(seed).standard_normal()


def stochastic(run=margin, **options):
    model = standard("a", "b")
    model.surrogate("g", run, stochastic=True, **options)
    return model


@over_seeds
def test_a_campaign_counts_the_scatter_and_chooses_its_runs_in_batches(seed):
    model, quantity, truth = scattering.hidden_factors()
    campaign = sd.Campaign(model, quantity, seed=seed)
    result = campaign.run(sd.Converged(0.1) | sd.Budget(250))
    assert result.stopped_by == "converged" and not result.estimate.warnings
    assert_near(result.estimate, truth, sigmas=3, cov=0.11)
    assert len(campaign.history) < len(campaign.experiments) / 3
    assert not {"follow-up", "repeat"} & {run.check for run in campaign.experiments}
    spread = sd.train(model, len(campaign.experiments), seed=seed)
    assert result.estimate.cov < 0.8 * sd.estimate(spread, quantity, sd.SurrogateOnly()).cov


@pytest.mark.parametrize("budget", [sd.Budget(43), sd.Budget(cost=86)])
def test_a_batch_keeps_to_the_budget_and_every_run_can_be_repeated(budget, tmp_path):
    campaign = sd.Campaign(stochastic(cost=2), G, path=tmp_path / "c.db")
    with ThreadPoolExecutor(2) as executor:
        campaign.run(budget, executor=executor)
    runs = sd.Campaign(stochastic(cost=2), G, path=tmp_path / "c.db").experiments
    assert len({run.seed for run in runs}) == len(runs) == 43
    assert all(run.value == margin(**run.inputs, seed=run.seed) for run in runs)


def first_seeds(**options):
    return [run.seed for run in sd.Campaign(stochastic(), G, **options).ask(3)]


def test_the_seeds_follow_from_the_campaign_s():
    assert first_seeds(seed=1) == first_seeds(seed=1)
    assert not {*first_seeds(seed=1)} & {*first_seeds(seed=2)}


@pytest.mark.parametrize(
    ("run", "options"),
    [
        (lambda seed, a, b: margin(a, b, seed), {}),
        (lambda a, seed, b: margin(a, b, seed), {"inputs": ["a", "b"]}),
        (lambda a, b, *, seed: margin(a, b, seed), {}),
        (lambda a, b, scale=1, seed=None: scale * margin(a, b, seed), {}),
        (lambda a, b, seed: list(map(margin, a, b, seed)), {"vectorized": True}),
    ],
)
def test_the_seed_may_be_any_argument(run, options):
    campaign = sd.Campaign(stochastic(run, **options), G)
    campaign.run(sd.Budget(3))
    assert all(e.value == margin(**e.inputs, seed=e.seed) for e in campaign.experiments)


def test_a_command_is_given_the_seed_as_an_integer(tmp_path):
    program = [sys.executable, "-c", "print({{a}} + {{b:.3f}} + int('{{seed}}'))"]
    command = sd.Command(program, inputs=["a", "b"], folder=tmp_path)
    campaign = sd.Campaign(stochastic(command), G)
    campaign.run(sd.Budget(2))
    for run in campaign.experiments:
        assert run.value == run.inputs["a"] + run.inputs["b"] + run.seed
    with pytest.raises(sd.InputError, match="stochastic=True"):
        flat(command)
    with pytest.raises(sd.InputError, match="call it with seed="):
        command(1.0, 2.0)


MODEL_FILE = """
import seqdesign as sd
model = sd.Model()
model.random("a", sd.Normal(mean=0, std=1))
model.random("b", sd.Normal(mean=0, std=1))
model.surrogate("g", inputs=["a", "b"], stochastic=True)
quantity = sd.Failure("g")
"""


def test_a_sheet_carries_the_seeds(tmp_path, capsys):
    source, path, sheet = (str(tmp_path / name) for name in ("m.py", "c.db", "runs.csv"))
    (tmp_path / "m.py").write_text(MODEL_FILE)
    for count in (25, 15):
        assert main(["ask", source, path, "-n", str(count), "--out", sheet]) == 0
        with open(sheet, encoding="utf-8-sig") as file:
            rows = list(csv.DictReader(file))
        for row in rows:
            row["result"] = margin(float(row["a"]), float(row["b"]), int(row["seed"]))
        with open(sheet, "w", newline="") as file:
            writer = csv.DictWriter(file, rows[0])
            writer.writeheader()
            writer.writerows(rows)
        assert main(["tell", path, "--from", sheet]) == 0
        (tmp_path / "runs.csv").unlink()
    assert "ignored" not in capsys.readouterr().out.lower()
    campaign = sd.Campaign(stochastic(None, inputs=["a", "b"]), G, path=path)
    runs = campaign.experiments
    assert len(runs) == 40 and all(e.value == margin(**e.inputs, seed=e.seed) for e in runs)
    assert "g scatter" in render(campaign, "Scatter")


@pytest.mark.parametrize(
    "method",
    [
        sd.MonteCarlo(samples=8000),
        sd.CrossEntropy(),
        sd.MFIS(samples=1000, train=60),
        sd.SubsetSimulation(),
    ],
    ids=lambda method: type(method).__name__,
)
@over_seeds
def test_the_estimators_answer_the_same_question(method, seed):
    estimate = sd.estimate(stochastic(), G, method, seed=seed)
    assert_near(estimate, TRUTH, sigmas=3, cov=0.2)
    assert not estimate.design_points


@over_seeds
def test_cross_entropy_copes_where_no_inputs_make_failure_likely(seed):
    def run(a, b, seed):
        return 2.5 - 0.2 * a + np.random.default_rng(seed).standard_normal()

    estimate = sd.estimate(stochastic(run), G, sd.CrossEntropy(samples=8000), seed=seed)
    assert_near(estimate, ndtr(-2.5 / 1.04**0.5), sigmas=3, cov=0.25)


def test_an_estimate_resumes_from_its_file_with_the_same_seeds(tmp_path):
    calls = []

    def counted(a, b, seed):
        calls.append(seed)
        return margin(a, b, seed)

    method, path = sd.MonteCarlo(samples=300), tmp_path / "runs.db"
    first, second = (sd.estimate(stochastic(counted), G, method, path=path) for _ in range(2))
    assert first.value == second.value and len({*calls}) == len(calls) == 300


def test_a_crash_by_chance_is_not_tried_again():
    rng = np.random.default_rng(0)
    model = stochastic(lambda a, b: np.nan if rng.random() < 0.2 else 1.0, on_crash="failure")
    assert_near(sd.estimate(model, G, sd.MonteCarlo(samples=500)), 0.2, cov=0.12)
    campaign = sd.Campaign(model, G)
    campaign.run(sd.Budget(15))
    assert all(run.attempts == (run.state == "failed") for run in campaign.experiments)


@over_seeds
def test_a_fragility_curve_is_covered(seed):
    model, quantity, _ = scattering.earthquake(swept=True)
    truths = {k: scattering.FRAGILITIES[k] for k in (0.3, 0.45)}
    curve = sd.sweep(model, quantity, "intensity", truths, budget=80, seed=seed)
    for estimate, truth in zip(curve, truths.values(), strict=True):
        assert_near(estimate, truth, sigmas=2.5, cov=0.5)


@over_seeds
def test_a_design_keeps_a_margin_for_the_scatter(seed):
    model = standard("a")
    model.design_variable("size", 1, 6)
    model.surrogate("g", lambda size, a, seed: size - 2.5 + margin(a, 0, seed), stochastic=True)
    limit = sd.Constraint(G, at_most=0.01)
    method = sd.ActiveLearning(stop=sd.Converged(0.3) | sd.Budget(150))
    size = sd.minimize(model, "size", constraints=[limit], method=method, seed=seed).design["size"]
    assert 0.95 < size / (stats.norm.isf(0.01) * 0.61**0.5) < 1.4


@pytest.mark.slow
@over_seeds
def test_a_test_of_a_parameter_is_weighed_against_the_runs(seed):
    model, lab = standard("a"), np.random.default_rng(seed)
    model.parameter("b", sd.Normal(mean=0, std=1))
    model.surrogate("g", margin, stochastic=True)
    model.measurement("test", of="b", noise_std=0.05, cost=5, run=lambda: lab.normal(1, 0.05))
    result = sd.Campaign(model, G, seed=seed).run(sd.Converged(0.25) | sd.Budget(200))
    assert result.stopped_by == "converged"
    assert_near(result.estimate, ndtr(-1.7 / 0.61**0.5), sigmas=3, cov=0.4)


@pytest.mark.parametrize("options", [{}, {"noise_std": 0.5}])
@over_seeds
def test_scatter_that_is_taken_for_noise_names_the_cure(options, seed):
    rng = np.random.default_rng(seed)
    model = flat(lambda a, b: margin(a, b, rng), **options)
    estimate = sd.Campaign(model, G, seed=seed).run(sd.Converged(0.2) | sd.Budget(25)).estimate
    assert warned(estimate, "stochastic=True")


def test_declared_noise_says_what_the_answer_would_be_with_it():
    a, b = np.random.default_rng(0).normal(0, 2, (2, 300))
    results = list(map(margin, a, b, range(300)))
    model = flat(None, noise_std=0.5).condition("g", results, at={"a": a, "b": b})
    (warning,) = sd.estimate(model, G).warnings
    stated = float(warning.split("would be about ")[1].split(". ")[0])
    assert stated == pytest.approx(TRUTH, rel=0.35)


def test_the_model_comes_back_from_networkx():
    model = sd.Model.from_networkx(stochastic().graph)
    assert model.aleatory == ["a", "b", "g scatter"] and "stochastic" in repr(model)


@pytest.mark.parametrize("options", [{"noise_std": 1}, {"gp": sd.GP(kernel="gaussian")}])
def test_options_that_do_not_go_with_scatter_are_refused(options):
    with pytest.raises(sd.InputError, match="a stochastic simulator takes no"):
        stochastic(**options)


def test_a_seed_needs_a_stochastic_simulator():
    with pytest.raises(sd.InputError, match="declare stochastic=True"):
        standard("a", "b").surrogate("g", margin)


@pytest.mark.parametrize("method", [sd.FORM(), sd.ImportanceSampling(), sd.Hybrid()])
def test_methods_that_follow_slopes_are_refused(method):
    with pytest.raises(sd.InputError, match="cannot follow a result that scatters"):
        sd.estimate(stochastic(), G, method)
