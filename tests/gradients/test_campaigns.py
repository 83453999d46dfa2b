"""Gradients through campaigns, estimators, commands, sheets and the file."""

import math
import shlex
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.special import ndtr

import seqdesign as sd
from benchmarks.differentiable import adjoint
from seqdesign.campaign.store import Store
from seqdesign.cli.main import main
from seqdesign.model.model import state_of
from tests.helpers import assert_near, flat, over_seeds, plane, standard, warned

NAMES, FAILURE = [f"x{i}" for i in range(30)], sd.Failure("g")


def wide(*x):
    return 3 - sum(x) / len(x) ** 0.5


def gradients_of(model, name="g"):
    runs = state_of(model).evidence.best_runs(name)
    return runs.x, runs.gradients


@over_seeds
def test_many_inputs_need_fewer_runs_than_there_are_inputs_to_be_right(seed):
    campaign = sd.Campaign(flat(wide, NAMES, gradients=True), FAILURE, seed=seed)
    assert_near(campaign.run(sd.Budget(6)).estimate, ndtr(-3))
    assert [e.reason for e in campaign.experiments].count("initial") == 3
    assert [e.check for e in campaign.experiments].count("gradient") == 1


@over_seeds
def test_a_hidden_mode_is_found_without_a_simplex(seed):
    def g(*x):
        return torch.minimum(3.3 - x[0], 40 * (3.1 - (x[1] + x[2] - x[3] + x[4]) / 2))

    campaign = sd.Campaign(flat(g, NAMES[:8], gradients=True), FAILURE, seed=seed)
    result = campaign.run(sd.Converged() | sd.Budget(40))
    assert result.stopped_by == "converged"
    assert_near(result.estimate, 1 - ndtr(3.3) * ndtr(3.1))
    assert [e.check for e in campaign.experiments].count("follow-up") <= 3


@over_seeds
def test_a_campaign_with_a_wrong_sign_names_the_input_and_is_right(seed):
    run = adjoint(lambda a, b, c: 3 - (2 * a + 2 * b + c) / 3, "abc", {"b": -1})
    campaign = sd.Campaign(flat(run, "abc", vectorized=True), FAILURE, seed=seed)
    estimate = campaign.run(sd.Converged() | sd.Budget(30)).estimate
    assert warned(estimate, "wrong derivative by 'b'")
    assert_near(estimate, ndtr(-3))


@pytest.mark.parametrize("vectorized", [False, True])
def test_autograd_gives_the_gradient_of_each_output_but_none_of_a_collapse(vectorized):
    def run(a, k, b):
        a *= 1  # in place
        assert a.dtype == k.dtype == torch.float64
        return {"p": k * a * b, "q": a**2, "r": torch.full_like(a, math.inf)}

    model = standard("a", "b")
    model.constant("k", 3)
    model.surrogate("fe", run, outputs=["p", "q", "r"], gradients=True, vectorized=vectorized)
    with ThreadPoolExecutor(2) as workers:
        trained = sd.train(model, 5, executor=workers)
    x, of_p = gradients_of(trained, "p")
    assert of_p == pytest.approx(3 * x[:, ::-1])
    assert gradients_of(trained, "q")[1] == pytest.approx(x * [2, 0])
    assert np.isnan(gradients_of(trained, "r")[1]).all()


def test_a_fields_gradient_reaches_its_modes():
    def mean_flexibility(e):
        return (1 / e).mean()

    model = sd.Model()
    model.field("e", sd.Gamma(mean=2, cov=0.2), at=np.linspace(0, 1, 30), length=0.5)
    model.surrogate("g", mean_flexibility, gradients=True)
    trained = sd.train(model, 2)
    (x, _), (gradient, _) = gradients_of(trained)
    values = state_of(trained).graph.nodes["e"].from_coordinates
    ends = (values(torch.tensor(x + step * np.eye(len(x)))) for step in (1e-4, -1e-4))
    high, low = ((1 / each).mean(1).numpy() for each in ends)
    assert gradient == pytest.approx((high - low) / 2e-4, abs=1e-6)


@pytest.mark.parametrize(
    "told",
    [
        {"p": sd.WithGradient(1.0, {"a": 2, "b": 3}), "q": sd.WithGradient(4.0, {"a": 5})},
        sd.WithGradient({"p": 1.0, "q": 4.0}, {"p": {"a": 2, "b": 3}, "q": {"a": 5}}),
        sd.WithGradient({"p": 1.0, "q": 4.0}, {"a": [2, 5], "b": np.array([3, np.nan])}),
    ],
)
def test_each_form_for_several_outputs_is_taken_by_run_tell_and_condition(told, tmp_path):
    model = standard("a", "b")
    model.surrogate("fe", lambda a, b: told, outputs=["p", "q"])
    with sd.Campaign(model, sd.Failure("p"), path=tmp_path / "c.db") as campaign:
        campaign.tell(campaign.ask()[0].id, told)
        campaign.run(sd.Budget(2))
    for run in Store(tmp_path / "c.db").experiments():
        assert run.value == {"p": 1, "q": 4}
        assert run.gradient == {"p": {"a": 2, "b": 3}, "q": {"a": 5}}
    known = model.condition("fe", told, at={"a": 0, "b": 0})
    np.testing.assert_equal(gradients_of(known, "q")[1], [[5, np.nan]])


def test_a_gradient_may_be_told_later_and_is_replaced_only_by_a_correction():
    campaign = sd.Campaign(flat(None), FAILURE)
    (request,) = campaign.ask()
    campaign.tell(request.id, 3.0)
    campaign.tell(request.id, sd.WithGradient(3.0, {"a": -0.6}))
    campaign.tell(request.id, sd.WithGradient(3.0, {"a": -0.6, "b": torch.tensor(0.5)}))
    with pytest.raises(sd.InputError, match="other derivatives"):
        campaign.tell(request.id, sd.WithGradient(3.0, {"a": -0.6, "b": -0.8}))
    with pytest.raises(sd.InputError, match="'c', which is no input"):
        campaign.correct(request.id, sd.WithGradient(3.0, {"c": 1}))
    campaign.correct(request.id, sd.WithGradient(3.0, {"a": -0.6, "b": -0.8}))
    campaign.correct(request.id, 3.1)
    assert gradients_of(campaign.model)[1].tolist() == [[-0.6, -0.8]]


@pytest.mark.parametrize("gradient", [{"A": 1.0}, {"a": "steep"}, {"a": [1.0, 2.0]}])
def test_a_run_whose_gradient_is_unfit_keeps_its_result(gradient):
    campaign = sd.Campaign(flat(lambda a, b: sd.WithGradient(plane(a, b), gradient)), FAILURE)
    with pytest.warns(UserWarning, match="kept without its gradient"):
        campaign.run(sd.Budget(1))
    assert [(e.state, e.gradient) for e in campaign.experiments] == [("done", None)]


def test_a_simulator_that_leaves_torch_is_told_so():
    model = flat(lambda a, b: plane(a, b).item(), gradients=True)
    assert warned(sd.Campaign(model, FAILURE).run(sd.Budget(5)).estimate, "gave a gradient")


def test_a_stochastic_simulator_takes_no_gradients():
    with pytest.raises(sd.InputError, match="a gradient would scatter"):
        flat(plane, stochastic=True, gradients=True)


def test_a_stored_batch_gives_its_gradients_again(tmp_path):
    calls = []
    model = flat(lambda a, b: calls.append(a) or a * b, gradients=True)
    first, again = (sd.train(model, 4, path=tmp_path / "runs.db") for _ in range(2))
    assert len(calls) == 4
    x, gradients = gradients_of(again)
    assert gradients.tolist() == gradients_of(first)[1].tolist() == x[:, ::-1].tolist()


def test_a_history_has_a_gradient_in_each_period():
    model = standard("a")
    model.time("year", [1, 2, 3])
    model.surrogate("g", lambda a: 4 - a * torch.arange(1, 4), over="year", gradients=True)
    x, gradients = gradients_of(sd.train(model, 3))
    assert gradients[:, 0].tolist() == (-x[:, 1]).tolist()


def test_a_command_reads_derivatives_and_those_of_a_field(tmp_path):
    script = "import sys; x = float(sys.argv[1]); print('y', x * x, 'dx', 2 * x, 'df 1 df 2 df 3')"
    solver = sd.Command(
        [sys.executable, "-c", script, "{{x}}", "{{f}}"],
        inputs=["x", "f"],
        read=r"y (\S+)",
        gradient={"x": r"dx (\S+)", "f": r"df (\S+)"},
        folder=tmp_path,
    )
    assert solver(3.0, [7.0, 8.0]) == sd.WithGradient(9.0, {"x": 6.0, "f": [2.0, 3.0]})
    with pytest.raises(sd.InputError, match="'z', which is no input"):
        sd.Command(["echo", "{{x}}"], inputs=["x"], gradient={"z": "(.)"})


MODEL = """
import seqdesign as sd
model = sd.Model()
model.random("a", sd.Normal(mean=0, std=1))
model.field("f", sd.Normal(mean=0, std=1), at=[0, 1], length=1)
model.surrogate("g", inputs=["a", "f"], gradients=True)
quantity = sd.Failure("g")
"""


def test_derivatives_go_through_sheets_and_the_command_line(tmp_path, monkeypatch, capfd):
    def cli(line):
        assert main(shlex.split(line)) == 0
        return capfd.readouterr().out

    monkeypatch.chdir(tmp_path)
    Path("m.py").write_text(MODEL)
    cli("ask m.py c.db -n 3 --out todo.csv")
    assert "result,d g/d a,d g/d f" in Path("todo.csv").read_text("utf-8-sig")
    Path("s.csv").write_text("id;result;\u2202g/\u2202a;d result/d f\n1;3,5;-0,25;[1 2,5]\n2;4;;\n")
    assert "Ignored" not in cli("tell c.db --from s.csv")
    cli("tell c.db 3 2.5 --gradient a=-0.123456789012345678")
    expected = [{"a": -0.25, "f": (1.0, 2.5)}, None, {"a": -0.123456789012345678}]
    for name in ("all.csv", "all.xlsx"):
        cli(f"export c.db --out {name}")
        assert "3 already there" in cli(f"tell c.db --from {name}")
        assert [e.gradient for e in Store("c.db").experiments()] == expected


def bent(*x):
    return 3.2 - sum(x) / len(x) ** 0.5 + 0.02 * x[0] ** 2


def test_form_and_importance_sampling_take_a_run_for_each_gradient():
    exact, plain = flat(bent, NAMES, gradients=True), flat(bent, NAMES)
    quick, slow = (sd.estimate(model, FAILURE, sd.FORM(starts=1)) for model in (exact, plain))
    assert quick.value == pytest.approx(slow.value, rel=0.01)
    assert quick.calls["g"] < 25 < 60 < slow.calls["g"]
    method = sd.ImportanceSampling(samples=100, starts=1)
    assert sd.estimate(exact, FAILURE, method).calls["g"] < 110


def test_form_differentiates_a_function_node_and_differences_only_what_is_missing():
    sizes = []
    model = standard(*NAMES)
    model.function("g", lambda *x: sizes.append(len(x[0])) or bent(*x), inputs=NAMES)
    full = sd.estimate(model, FAILURE, sd.FORM(starts=1)).value
    assert max(sizes) < len(NAMES)

    def partly(*x):
        return sd.WithGradient(bent(*x), dict.fromkeys(NAMES[1:], -(30**-0.5)))

    estimate = sd.estimate(flat(partly, NAMES), FAILURE, sd.FORM(starts=1))
    assert estimate.value == pytest.approx(full, rel=0.01) and estimate.calls["g"] < 30


def test_form_is_not_misled_by_a_wrong_gradient_or_a_detached_term():
    wrong = flat(adjoint(plane, "ab", {"a": 0.2}), vectorized=True)
    estimate = sd.estimate(wrong, FAILURE, sd.FORM())
    assert warned(estimate, "disagrees with its own values")
    detached = standard("a", "b")
    detached.function("g", lambda a, b: plane(a.detach(), b))
    for each in (estimate, sd.estimate(detached, FAILURE, sd.FORM())):
        assert each.value == pytest.approx(ndtr(-3), rel=0.01)
