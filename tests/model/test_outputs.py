"""Several outputs of one run, through everything."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy import stats

import seqdesign as sd
from benchmarks import real_solvers
from seqdesign.report.page import render
from tests.helpers import assert_near, standard, warned

G = sd.Failure("g")
TRUTH = 1 - stats.norm.cdf(2.8) * stats.norm.cdf(3.0)
OUTPUTS = ["stress", "sag"]


def solver(a, b):
    return {"stress": 215 + 50 * a, "sag": 0.05 + 0.01 * b}


def frame(run=solver, **options):
    model = standard("a", "b")
    model.surrogate("fe", run, inputs=["a", "b"], outputs=OUTPUTS, **options)
    model.function("g", lambda stress, sag: torch.minimum(355 - stress, 0.08 - sag))
    return model


def test_a_run_is_paid_once_and_teaches_every_output(tmp_path):
    campaign = sd.Campaign(frame(cost=3), G, path=tmp_path / "c.db")
    result = campaign.run()
    assert_near(result.estimate, TRUTH, cov=0.05)
    runs = campaign.experiments
    assert result.spent == {"fe": {"calls": len(runs), "cost": 3 * len(runs)}} and len(runs) < 18
    assert runs[-1].value == solver(**runs[-1].inputs)
    assert runs[-1].predicted == pytest.approx(runs[-1].value, rel=0.05)
    assert sd.Campaign(frame(cost=3), G, path=tmp_path / "c.db").experiments == runs
    assert "stress=" in render(campaign, "frame")
    assert sd.plot.surrogate(campaign, "sag").get_xlabel() == "a"
    json.dumps([run.to_dict() for run in runs], allow_nan=False)


@pytest.mark.parametrize(
    "run",
    [
        solver,
        lambda a, b: list(solver(a, b).values()),
        lambda a, b: np.array(list(solver(a, b).values())),
        lambda a, b: np.array(list(solver(a, b).values())).T,
        lambda a, b: torch.tensor(np.array(list(solver(a, b).values()))).t(),
        lambda a, b: solver(a, b) | {"iterations": 3},
    ],
)
@pytest.mark.parametrize(("vectorized", "count"), [(False, 3), (True, 2), (True, 5)])
def test_every_form_of_result_is_read_alike(run, vectorized, count):
    model = sd.train(frame(run, vectorized=vectorized), count)
    reference = sd.train(frame(), count)
    for name in OUTPUTS:
        ours, theirs = (m.predict(name, at={"a": 0.3, "b": 1})[0] for m in (model, reference))
        assert float(ours) == pytest.approx(float(theirs))


@pytest.mark.parametrize(
    "method",
    [
        sd.MonteCarlo(samples=100_000),
        sd.FORM(),
        sd.ImportanceSampling(),
        sd.SubsetSimulation(samples=10_000),
        sd.CrossEntropy(),
        sd.MFCE(train=10),
        sd.MFIS(train=10, samples=400),
        sd.Hybrid(),
        sd.Hybrid(surrogate=sd.Chaos(order=1)),
    ],
    ids=lambda method: type(method).__name__,
)
def test_every_estimator_counts_one_call_for_all_outputs(method):
    calls = []

    def counted(a, b):
        calls.append(len(a))
        return solver(a, b)

    model = standard("a", "b")
    model.surrogate("fe", counted, outputs=OUTPUTS, vectorized=True)
    model.function("g", lambda stress, sag: torch.minimum(1 - stress / 355, 1 - sag / 0.08))
    estimate = sd.estimate(model, G, method)
    assert_near(
        estimate, stats.norm.sf([2.8, 3]).sum() if estimate.method == "FORM" else TRUTH, cov=0.15
    )  # it adds the two
    assert estimate.calls == {"fe": sum(calls)}


def test_a_tail_of_one_output_needs_no_other():
    model = sd.train(frame(lambda a, b: {"stress": 215 + 50 * a}), 8)
    estimate = sd.estimate(model, sd.VaR("stress", 0.99), sd.SurrogateOnly())
    assert_near(estimate, 215 + 50 * stats.norm.ppf(0.99), cov=0.01)
    with pytest.raises(sd.InputError, match="'sag' has no results yet"):
        sd.estimate(model, G, sd.SurrogateOnly())


def test_fidelities_and_executors():
    coarse = sd.Fidelity(lambda a, b: [200 + 45 * a, 0.045 + 0.0095 * b], cost=0.01)
    with ThreadPoolExecutor(2) as pool:
        result = sd.Campaign(frame(cheaper=[coarse]), G).run(executor=pool)
    assert_near(result.estimate, TRUTH, cov=0.05)
    assert result.spent.keys() == {"fe", "fe[0]"}


def test_minimize():
    model = standard("a", "b")
    model.design_variable("size", 1, 10)
    model.surrogate(
        "fe", lambda a, b, size: (a - size, b - size / 2), outputs=OUTPUTS, vectorized=True
    )
    limits = [sd.Constraint(sd.Failure(name, above=0), at_most=0.01) for name in OUTPUTS]
    best = sd.minimize(model, "size", constraints=limits)
    assert best.feasible and best.design["size"] == pytest.approx(2 * 2.326, rel=0.04)


def test_a_command_reads_each_output_and_leaves_out_one_that_is_not_there(tmp_path):
    script = "import sys; a = float(sys.argv[1]); print('S =', 2 * a); a > 0 and print('D =', a)"
    command = sd.Command(
        [sys.executable, "-c", script, "{{a}}"],
        inputs=["a"],
        read={"stress": r"S = (\S+)", "sag": r"D = (\S+)"},
        folder=tmp_path,
    )
    assert command(2.0) == {"stress": 4.0, "sag": 2.0}
    assert command(-1.0) == {"stress": -2.0}


def test_an_estimator_resumes_with_outputs_and_censored_results(tmp_path):
    calls = []

    def run(a, b):
        calls.append(a)
        return solver(a, b) | ({"stress": sd.Censored(above=355)} if a > 2.8 else {})

    first = sd.estimate(frame(run), G, sd.CrossEntropy(samples=500), path=tmp_path / "runs.db")
    made = len(calls)
    again = sd.estimate(frame(run), G, sd.CrossEntropy(samples=500), path=tmp_path / "runs.db")
    assert (again.value, len(calls)) == (first.value, made) and not again.unexplored


def test_outputs_may_be_told_apart_and_only_corrected_on_purpose():
    campaign = sd.Campaign(frame(None), G)
    (request,) = campaign.ask()
    campaign.tell(request.id, {"stress": 210})
    campaign.tell(request.id, {"sag": 0.03})
    with pytest.raises(sd.InputError, match=r"already has the result stress=210.0, sag=0.03"):
        campaign.tell(request.id, {"stress": 211})
    campaign.correct(request.id, {"stress": 211})
    assert campaign.experiments[0].value == {"stress": 211, "sag": 0.03}
    for value, words in (({"strss": 1}, "Did you mean 'stress'"), (5.0, "outputs stress, sag")):
        with pytest.raises(sd.InputError, match=words):
            campaign.correct(request.id, value)


def test_a_wild_output_is_flagged_by_name():
    campaign = sd.Campaign(frame(None), G)
    for request in campaign.ask(8):
        campaign.tell(request.id, solver(**request.inputs))
    with pytest.warns(UserWarning, match=r"sag = 50 .*correct\(9, \{'sag': VALUE\}\)"):
        campaign.add("fe", {"stress": 215, "sag": 50}, inputs={"a": 0, "b": 0.01})


def test_a_campaign_does_without_an_output_that_is_sometimes_missing():
    def patchy(a, b):
        return {"stress": 215 + 50 * a} if a > 1 else solver(a, b)

    assert_near(sd.Campaign(frame(patchy), G).run().estimate, TRUTH, cov=0.05)
    with pytest.raises(sd.EvaluationError, match="gave no 'sag'"):
        sd.estimate(frame(patchy), G, sd.CrossEntropy())


def test_an_output_that_never_comes_ends_the_run_and_loses_nothing():
    campaign = sd.Campaign(frame(lambda a, b: {"stress": a, "sga": b}), G)
    with pytest.raises(sd.InputError, match="gave 'sag', which the quantity needs"):
        campaign.run()
    assert [e.state for e in campaign.experiments] == ["done"] * 6


def test_a_file_keeps_its_runs_when_an_output_is_added_but_not_when_they_all_go(tmp_path):
    path = tmp_path / "c.db"
    sd.Campaign(frame(), G, path=path).run(sd.Budget(5))
    more = standard("a", "b")
    more.surrogate("fe", inputs=["a", "b"], outputs=["stress", "weight"])
    known = sd.Campaign(more, sd.Failure("stress", above=355), path=path).model
    assert float(known.predict("stress", at={"a": 0, "b": 0})[0]) == pytest.approx(215)
    single = standard("a", "b")
    single.surrogate("fe", inputs=["a", "b"])
    with pytest.raises(sd.CampaignFileError, match="had the outputs"):
        sd.Campaign(single, sd.Failure("fe"), path=path)


def test_the_graph_and_botorch_see_each_output():
    model = sd.train(sd.Model.from_networkx(frame(noise_std={"sag": 1e-4}).graph), 8)
    assert list(model.graph.successors("fe")) == OUTPUTS == model.epistemic
    x = torch.tensor([[1.0, 2.0]], dtype=torch.float64)
    assert float(sd.as_botorch(model, "sag").posterior(x).mean) == pytest.approx(0.07, rel=0.02)
    assert sd.LookAhead(model, G, "fe")(x[None]) > 0


@pytest.mark.parametrize(
    ("act", "words"),
    [
        (lambda m: sd.estimate(m, sd.Failure("fe")), "Name one of them: stress, sag"),
        (lambda m: m.function("h", lambda fe: fe), "Name one of them"),
        (lambda m: m.surrogate("s", lambda a: a, outputs="xy"), "must be a list"),
        (lambda m: m.surrogate("s", lambda a: a, outputs=["sag"]), "already a node"),
        (lambda m: m.surrogate("s", lambda a: a, on_crash="fail"), "Did you mean 'failure'"),
        (lambda m: m.condition("fe", [1, 2], at={"a": 0, "b": 0}), "by name"),
    ],
)
def test_bad_input(act, words):
    with pytest.raises(sd.InputError, match=words):
        act(frame())


def test_the_narrow_corner_of_a_parallel_system_is_sampled_well():
    case = real_solvers.CASES["parallel_system, 4 outputs"]
    model, quantity = case.make(0)
    for seed in range(3):
        estimate = sd.estimate(sd.train(model, 24), quantity, sd.SurrogateOnly(), seed=seed)
        assert_near(estimate, case.truth, cov=0.025)


def test_of_sixty_outputs_only_those_that_matter_get_a_gp():
    case = real_solvers.CASES["60 outputs"]
    model, quantity = case.make(0)
    estimate = sd.estimate(sd.train(model, 100), quantity, sd.SurrogateOnly())
    assert_near(estimate, case.truth)
    assert {"g0", "g1", "g2"} <= estimate.uncertainty.keys() and len(estimate.uncertainty) < 12
    assert not warned(estimate, "scatters")
