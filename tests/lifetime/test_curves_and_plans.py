"""The curves of a life and the plans of inspections, against quadrature and published values."""

import json

import numpy as np
import pytest
from matplotlib.figure import Figure
from torch.distributions import Bernoulli

import seqdesign as sd
from benchmarks import lives
from benchmarks.lives import CRACK_COSTS, FAILURE, TOOLS, true_cost
from seqdesign.cli.main import main
from tests.helpers import assert_near, over_seeds, warned

YEARS = np.arange(1, 11)


@pytest.fixture(scope="module")
def crack():
    return lives.updated(lives.inspected_crack())


@pytest.fixture(scope="module")
def plan(crack):
    return sd.plan_inspections(crack, FAILURE, list(TOOLS), **CRACK_COSTS)


def test_both_curves_of_the_inspected_crack(crack):
    life = sd.service_life(crack, FAILURE)
    assert list(life.per_period) == list(range(9, 26)) and life.inspections == ((8, "eddy"),)
    for year, (by_then, within) in lives.UPDATED_CRACK.items():
        assert_near(life.cumulative[year], by_then, cov=0.04)
        assert_near(life.per_period[year], within, cov=0.04)
    assert json.loads(json.dumps(life.to_dict()))["per_period"][0]["quantity"].endswith("in 9)")
    assert "fails in that period" in str(life)
    assert len(sd.plot.service_life(life, ax=Figure().subplots()).lines) == 3


@pytest.mark.parametrize(
    ("model", "truths"),
    [(lives.wearing_bar, lives.WEARING_BAR), (lives.renewed_crack, lives.RENEWED_CRACK)],
)
def test_published_lives(model, truths):
    found = sd.service_life(model(), FAILURE).cumulative
    assert {time: found[time].value for time in truths} == pytest.approx(truths, rel=0.05)


def test_the_plan_is_cheap_and_priced_truly(plan):
    assert true_cost(plan.schedule) <= 120
    assert abs(plan.expected_cost - true_cost(plan.schedule)) < 4 * plan.expected_cost.std + 0.1
    assert plan.without_inspections == pytest.approx(true_cost([]), rel=0.03)
    assert sum(plan.expected_cost.parts.values()) == pytest.approx(plan.expected_cost)
    assert json.dumps(plan.to_dict()) and "visual at year" in str(plan)
    lines = sd.plot.inspection_plan(plan, ax=Figure().subplots()).lines
    assert len(lines) == 2 + len(plan.schedule)


def test_a_limit_is_met_at_a_price(crack, plan):
    limited = sd.plan_inspections(crack, FAILURE, list(TOOLS), at_most=3e-5, **CRACK_COSTS)
    worst, before = (max(e.value for e in p.per_period.values()) for p in (limited, plan))
    assert worst < 3e-5 < before and plan.expected_cost < limited.expected_cost < 140
    with pytest.raises(sd.InputError, match=r"No plan can meet .* ends at 9"):
        sd.plan_inspections(crack, FAILURE, ["visual"], at_most=1e-6, **CRACK_COSTS)


def test_renewal_and_discounting_give_the_published_cost():
    schedule = [(year, "inspection") for year in (5, 10, 15, 20, 25)]
    options = {"schedule": schedule, "at_most": 1e-4, **lives.RENEWAL_COSTS}
    found = sd.plan_inspections(lives.renewed_crack(), FAILURE, ["inspection"], **options)
    assert found.expected_cost == pytest.approx(40.1, rel=0.04) and found.schedule == schedule
    assert found.without_inspections == pytest.approx(224, rel=0.03)
    assert warned(found, "does not meet")


def thinning(kind, **options):
    model = sd.Model()
    model.time("year", YEARS)
    model.random("rate", sd.LogNormal(mean=0.3, cov=0.3))
    model.random("load", sd.Normal(mean=5, std=0.8), each="year")
    if kind == "history":
        model.surrogate("loss", lambda rate: rate * YEARS**1.1, over="year")
    else:
        getattr(model, kind)("loss", lambda rate, year: rate * year**1.1, **options)
    model.function("margin", lambda loss, load: 13 - loss - load)
    model.measurement("scan", likelihood=lambda loss: Bernoulli(logits=3 * loss - 12), cost=2)
    return model


@pytest.mark.parametrize("kind", ["surrogate", "history"])
@over_seeds
def test_one_campaign_learns_both_curves(kind, seed, tmp_path):
    exact = sd.service_life(thinning("function").survived(FAILURE, until=4), FAILURE)
    model, path = thinning(kind).survived(FAILURE, until=4), tmp_path / f"{seed}.db"
    life = sd.service_life(model, FAILURE, seed=seed, budget=45, path=path)
    assert life.stopped_by == "converged" and life.cumulative[10].unexplored > 0
    for year in (6, 8, 10):
        assert_near(life.cumulative[year], exact.cumulative[year].value, sigmas=5)
        assert_near(life.per_period[year], exact.per_period[year].value, sigmas=5)


@over_seeds
def test_few_runs_leave_wide_errors_in_the_curves_and_the_plan(seed):
    costs = {"failure_cost": 1e4, "repair_cost": 30, "repair": "perfect"}
    exact = sd.plan_inspections(thinning("function"), FAILURE, ["scan"], **costs)
    young, method = sd.train(thinning("surrogate"), 5, seed=seed), sd.SurrogateOnly()
    assert sd.service_life(young, FAILURE, method=method).cumulative[10].cov > 0.1
    vague = sd.plan_inspections(young, FAILURE, ["scan"], method=method, **costs)
    assert vague.expected_cost.std > 0.05 * vague.expected_cost and not vague.calls
    learned = sd.plan_inspections(young, FAILURE, ["scan"], seed=seed, budget=40, **costs)
    assert learned.stopped_by == "converged" and learned.calls["loss"]
    assert learned.expected_cost == pytest.approx(exact.expected_cost, rel=0.06)


def test_a_sampler_gives_the_curves_from_the_simulator_itself():
    exact = sd.service_life(thinning("function"), FAILURE)
    method = sd.CrossEntropy(samples=3000)
    life = sd.service_life(thinning("surrogate", vectorized=True), FAILURE, method=method)
    assert life.calls["loss"] > 30_000
    assert_near(life.cumulative[10], exact.cumulative[10].value)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"inspections": ["scam"]}, "'scan'"),
        ({"inspections": []}, "must list"),
        ({"inspections": ["gauge"]}, "Bernoulli"),
        ({"inspections": ["old"]}, "available=False"),
        ({"repair": "good"}, "perfect"),
        ({"failure_cost": -1}, "failure_cost"),
        ({"schedule": [(2.5, "scan")]}, "not on the time axis"),
        ({"schedule": [(2, "scan")]}, "model.condition"),
        ({"schedule": [7]}, "list such as"),
    ],
)
def test_bad_terms_name_their_cure(change, message):
    model = thinning("function")
    model.measurement("gauge", of="loss", noise_std=0.1)
    model.measurement("old", of="loss", noise_std=0.1, available=False)
    terms = {"inspections": ["scan"], **CRACK_COSTS, **change}
    with pytest.raises(sd.InputError, match=message):
        sd.plan_inspections(model.survived(FAILURE, until=3), FAILURE, **terms)


def test_a_detection_that_cannot_happen_is_refused():
    model = thinning("function")
    model.measurement("blind", likelihood=lambda loss: Bernoulli(1.0 * (loss > 1e6)))
    with pytest.raises(sd.InputError, match="impossible"):
        sd.service_life(model.condition("blind", True, at={"year": 2}), FAILURE)


def test_the_command_line_and_the_report(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.py").write_text(
        "from tests.lifetime.test_curves_and_plans import FAILURE as quantity, thinning\n"
        "model = thinning('history')\n"
        "plan = {'inspections': ['scan'], 'failure_cost': 1e4, 'repair': 'renew'}\n"
    )
    assert main(["life", "m.py", "c.db", "--budget", "6", "--plot", "life.png"]) == 0
    assert "fails in that period" in capsys.readouterr().out and (tmp_path / "life.png").exists()
    assert main(["plan", "m.py", "c.db"]) == 1 and "--repair-cost" in capsys.readouterr().err
    line = "plan m.py c.db --method surrogate-only --repair-cost 30 --schedule 7=scan --json"
    assert main(line.split()) == 0
    assert json.loads(capsys.readouterr().out)["schedule"] == [[7, "scan"]]

    assert main(["ask", "m.py", "c.db", "--force", "--out", "todo.csv"]) == 0
    header, row = (
        line.split(",") for line in (tmp_path / "todo.csv").read_text("utf-8-sig").splitlines()
    )
    cells = dict(zip(header, row, strict=True))
    cells |= {f"loss@{year}": str(float(cells["rate"]) * year**1.1) for year in range(1, 11)}
    (tmp_path / "todo.csv").write_text(f"{','.join(cells)}\n{','.join(cells.values())}\n")
    assert main(["tell", "c.db", "--from", "todo.csv"]) == 0
    (tmp_path / "m.py").write_text((tmp_path / "m.py").read_text() + "plan['repair_cost'] = 30")
    assert main(["report", "m.py", "c.db"]) == 0
    page = (tmp_path / "report.html").read_text()
    assert "Over the service life" in page and "doing nothing" in page
