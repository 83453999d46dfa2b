"""Random fields, against dense matrices and closed forms, and through files and solvers."""

import sys

import gpytorch
import numpy as np
import pytest
import torch
from scipy.special import ndtr

import seqdesign as sd
from seqdesign.cli.main import main
from tests.helpers import assert_near, warned

G, X = sd.Failure("g"), np.linspace(0, 10, 20)
CORRELATION = np.exp(-(((X[:, None] - X) / 3) ** 2))
MEAN_FAILS = ndtr(-4.2 / 2 / CORRELATION.mean() ** 0.5)
PLANE = np.random.default_rng(0).uniform(0, 4, (30, 2))
APART = PLANE[:, None] - PLANE


def soil(marginal=None, **options):
    model = sd.Model()
    options = {"at": X, "length": 3.0} | options
    model.field("soil", marginal or sd.Normal(mean=10, std=2), **options)
    return model


def mean_of_soil(kind="surrogate", **options):
    model = soil()
    getattr(model, kind)("g", lambda soil: soil.mean(-1) - 5.8, **options)
    return model


def rbf(length):
    kernel = gpytorch.kernels.RBFKernel()
    kernel.lengthscale = length
    return gpytorch.kernels.ScaleKernel(kernel)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, CORRELATION),
        ({"kernel": "exponential"}, np.exp(-np.abs(X[:, None] - X) / 3)),
        ({"at": PLANE, "length": [4, 1]}, np.exp(-((APART / [4, 1]) ** 2).sum(-1))),
        ({"kernel": rbf(3 / 2**0.5), "length": None}, CORRELATION),
    ],
)
def test_a_field_has_its_marginal_and_its_correlation(options, expected):
    marginal = sd.Weibull(mean=30, cov=0.3)
    drawn = soil(marginal, **options).sample(40_000)["soil"]
    assert drawn.shape == (40_000, len(expected))
    assert drawn.mean(0) == pytest.approx(30, abs=0.2) and drawn.std(0) == pytest.approx(9, abs=0.2)
    assert np.corrcoef(marginal.to_normal(drawn).T) == pytest.approx(expected, abs=0.025)


@pytest.mark.parametrize("share", [0.8, 0.99, 0.9999])
def test_it_keeps_the_fewest_modes_that_hold_the_share(share):
    held = np.cumsum(np.linalg.eigvalsh(CORRELATION)[::-1]) / len(X)
    assert len(soil(share=share).aleatory) == np.searchsorted(held, share) + 1


def test_a_coarse_expansion_is_warned_of():
    model = soil(share=0.9)
    model.function("g", lambda soil: soil.amin(-1) - 3)
    assert warned(sd.estimate(model, G), "hold only")


@pytest.mark.parametrize(
    "f",
    [
        lambda soil, c: soil.mean(-1) - c,
        lambda soil, c: np.asarray(soil).mean(axis=-1) - np.asarray(c),
        lambda soil, c: soil.mean() - c,  # on a batch this would mix the samples
        lambda soil, c: sum(soil[i] for i in range(20)) / 20 - c,
    ],
)
def test_a_function_gets_it_on_the_last_axis_however_it_is_written(f):
    model = soil()
    model.constant("c", 5.8)
    model.function("g", f)
    for count in (1, 20, 50):
        drawn = model.sample(count)
        assert drawn["g"] == pytest.approx(drawn["soil"].mean(-1) - 5.8)
    u = torch.ones(2, len(model.aleatory), dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda u: model.evaluate(u)["g"], u, atol=1e-4)


@pytest.mark.parametrize("method", [sd.CrossEntropy(), sd.FORM(), sd.Hybrid()])
@pytest.mark.parametrize("vectorized", [False, True])
def test_the_methods_serve_it(method, vectorized):
    estimate = sd.estimate(mean_of_soil(vectorized=vectorized), G, method)
    assert estimate.value == pytest.approx(MEAN_FAILS, rel=0.01, abs=3 * estimate.std)
    assert estimate.cov < 0.06 and estimate.sensitivity == {"soil": pytest.approx(1)}


def test_a_campaign_learns_the_modes_and_resumes_from_the_values(tmp_path):
    path, whole = tmp_path / "c.db", sd.Campaign(mean_of_soil(), G)
    assert_near(whole.run().estimate, MEAN_FAILS, cov=0.05)
    assert sum(e.reason == "initial" for e in whole.experiments) == len(soil().aleatory) + 2
    for stop in (sd.Budget(10), None):
        with sd.Campaign(mean_of_soil(), G, path=path) as campaign:
            campaign.run(stop)
            assert campaign.experiments == whole.experiments[: len(campaign.experiments)]
    run = whole.experiments[1]
    assert whole.model.predict("g", at=run.inputs)[0] == pytest.approx(run.value, abs=1e-3)
    assert sd.plot.surrogate(whole, "g").get_xlabel().splitlines()[0] == "soil mode 1"
    with pytest.raises(sd.CampaignFileError, match="has 30 points"):
        other = soil(at=np.linspace(0, 10, 30))
        other.surrogate("g", lambda soil: 0)
        sd.Campaign(other, G, path=path)


def test_stored_runs_of_a_field_are_not_made_again(tmp_path):
    calls, model = [], soil()
    model.surrogate("g", lambda soil: calls.append(soil) or soil.min())
    sd.train(model, 12, path=tmp_path / "r.db")
    known = sd.train(model, 12, path=tmp_path / "r.db")
    assert len(calls) == 12 and calls[0].shape == (20,)
    again = model.condition("g", np.min(calls, 1), at={"soil": np.array(calls)})
    at = {"soil": np.full(20, 9.0)}
    first, second = (float(each.predict("g", at=at)[0]) for each in (known, again))
    assert first == pytest.approx(second, rel=1e-3)


def test_a_command_writes_it_out(tmp_path):
    script = "import sys; print(sum(map(float, open('in'))) - float(sys.argv[1]))"
    command = sd.Command(
        [sys.executable, "-c", script, "{{soil[1]}}"],
        inputs=["soil"],
        templates={"in": "{{soil:.6e}}"},
        folder=tmp_path,
    )
    assert command(np.array([1.0, 20.0, 300.0])) == 301


MODEL = """
import numpy as np, seqdesign as sd
model = sd.Model()
model.constant("span", 24)
model.field("soil", sd.Normal(mean=10, std=2), at=np.linspace(0, 10, POINTS), length=30)
model.surrogate("g", inputs=["span", "soil"])
quantity = sd.Failure("g")
"""


@pytest.mark.parametrize(("points", "suffix"), [(5, "csv"), (5, "xlsx"), (3000, "xlsx")])
def test_it_goes_through_sheets_and_the_report(tmp_path, points, suffix):
    model, file, sheet = (str(tmp_path / k) for k in ("m.py", "c.db", f"s.{suffix}"))
    (tmp_path / "m.py").write_text(MODEL.replace("POINTS", str(points)))
    assert not main(["ask", model, file, "-n", "4"])
    for id in "1234":
        assert not main(["tell", file, id, f"{id}.5"])
    assert not main(["export", file, "--out", sheet])
    namespace = {}
    exec(MODEL.replace("POINTS", str(points)), namespace)
    with sd.Campaign(namespace["model"], G, path=file) as campaign:
        before = campaign.experiments
        assert not main(["tell", file, "--from", sheet])
        assert campaign.experiments == before
        (tmp_path / "old.csv").write_text("soil,g\n9 9.5 10 10.5 11,4.25\n")
        assert bool(main(["tell", file, "--from", str(tmp_path / "old.csv")])) == (points != 5)
        if points == 5:
            assert campaign.experiments[-1].inputs == {"span": 24, "soil": (9, 9.5, 10, 10.5, 11)}
    assert not main(["report", model, file, "--out", str(tmp_path / "r.html")])
    assert f"soil=[{points:,} values" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: soil(length=None), "length must be"),
        (lambda: soil(kernel="gausian"), "Did you mean 'gaussian'"),
        (lambda: soil(at=[[0, 1], [2]]), "n x k array"),
        (lambda: soil(share=99), "such as 0.99"),
        (lambda: soil(sd.Discrete([1, 2])), "must be continuous"),
        (lambda: soil(at=np.arange(900), length=0.1), "100 modes hold only"),
        (lambda: sd.estimate(soil(), sd.Failure("soil")), "one number is needed"),
        (lambda: soil().measurement("core", of="soil"), "one number is needed"),
        (lambda: soil().surrogate("g", lambda soil: 1, bounds={"soil": (0, 1)}), "Truncate"),
    ],
)
def test_bad_fields_are_refused(declare, message):
    with pytest.raises(sd.InputError, match=message):
        declare()


def test_a_function_must_reduce_it():
    model = soil()
    model.function("g", lambda soil: 2 * soil)
    with pytest.raises(sd.EvaluationError, match="one number for each sample"):
        model.sample(5)
