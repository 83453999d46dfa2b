"""Sobol' indices against closed forms and OpenTURNS."""

import json

import numpy as np
import openturns as ot
import pytest

import seqdesign as sd
from seqdesign.cli.main import main
from tests.helpers import ROOT, cheap, flat, plane, standard, warned


def assert_holds(found, first, total, width):
    for intervals, truths in ((found.first_interval, first), (found.total_interval, total)):
        for (low, high), truth in zip(intervals.values(), truths, strict=True):
            spare = (high - low) / 2  # each is a 95% interval, and there are many
            assert low - spare <= truth <= high + spare and high - low < width


# The parts of the variance of Ishigami's function: of x1, of x2, and of x1 together with x3.
PARTS = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 7**2 / 8, 8 * 0.1**2 * np.pi**8 / 225])
ISHIGAMI_FIRST = np.array([PARTS[0], PARTS[1], 0]) / PARTS.sum()
ISHIGAMI_TOTAL = np.array([PARTS[0] + PARTS[2], PARTS[1], PARTS[2]]) / PARTS.sum()


def ishigami_model(kind="surrogate"):
    model = sd.Model()
    for name in ("x1", "x2", "x3"):
        model.random(name, sd.Uniform(low=-np.pi, high=np.pi))
    getattr(model, kind)(
        "y", lambda x1, x2, x3: np.sin(x1) * (1 + x3**4 / 10) + 7 * np.sin(x2) ** 2
    )
    return model


def test_ishigami_s_function():
    found = sd.sobol_indices(ishigami_model("function"), "y")
    assert_holds(found, ISHIGAMI_FIRST, ISHIGAMI_TOTAL, 0.02)
    assert (found.mean, found.std**2) == pytest.approx((3.5, 13.8446), rel=0.005)


def test_a_surrogate_s_error_is_in_the_intervals():
    few, many = (sd.sobol_indices(sd.train(ishigami_model(), n), "y") for n in (30, 250))
    assert_holds(few, ISHIGAMI_FIRST, ISHIGAMI_TOTAL, 1.01)
    assert_holds(many, ISHIGAMI_FIRST, ISHIGAMI_TOTAL, 0.12)
    assert warned(few, "need runs all over") and not many.warnings


def test_skewed_inputs_agree_with_openturns():
    laws = [ot.LogNormalMuSigma(3, 1).getDistribution(), ot.Uniform(0, 2), ot.Normal(1, 0.5)]
    design = ot.SobolIndicesExperiment(ot.JointDistribution(laws), 200_000).generate()
    values = ot.SymbolicFunction(["a", "b", "c"], ["a * b + b * c^2"])(design)
    peer = ot.MartinezSensitivityAlgorithm(design, values, 200_000)
    model = sd.Model()
    model.random("a", sd.LogNormal(mean=3, std=1))
    model.random("b", sd.Uniform(low=0, high=2))
    model.random("c", sd.Normal(mean=1, std=0.5))
    model.function("y", lambda a, b, c: a * b + b * c**2)
    found = sd.sobol_indices(model, "y")
    assert list(found.first.values()) == pytest.approx(list(peer.getFirstOrderIndices()), abs=0.01)
    assert list(found.total.values()) == pytest.approx(list(peer.getTotalOrderIndices()), abs=0.01)


def test_inputs_that_depend_on_each_other_and_a_field_get_one_index_each():
    model = standard("a", "b", "c", "unused")
    model.correlate(["a", "b"], 0.5)
    model.field("soil", sd.Normal(mean=0, std=1), at=np.linspace(0, 1, 9), length=0.5, share=0.9999)
    model.function("y", lambda a, b, c, soil: a + b + c + soil[..., 4])
    expected = {"a & b": 0.6, "c": 0.2, "soil": 0.2}
    assert sd.sobol_indices(model, "y").total == pytest.approx(expected, abs=0.01)


def test_parameters_vary_by_their_posterior_and_together_if_a_test_ties_them():
    model = cheap(lambda a, p, q: a + p + q, "a", "pq")
    model.measurement("of_p", of="p", noise_std=1)
    model.function("total", lambda p, q: p + q)
    model.measurement("of_both", of="total", noise_std=2**0.5)
    alone = sd.sobol_indices(model.condition("of_p", 0.3), "g")
    assert alone.first == pytest.approx({"a": 0.4, "p": 0.2, "q": 0.4}, abs=0.01)
    tied = sd.sobol_indices(model.condition("of_both", 0.3), "g")
    assert tied.first == pytest.approx({"a": 0.5, "p & q": 0.5}, abs=0.01)


def test_a_posterior_that_needs_weights():
    model = cheap(lambda a, p, q: a + p**2 + q**2, "a", "pq")
    model.function("radius", lambda p, q: (p**2 + q**2) ** 0.5)
    model.measurement("gauge", of="radius", noise_std=0.05)
    found = sd.sobol_indices(model.condition("gauge", 2.0), "g")
    assert found.total["p & q"] == pytest.approx(0.04 / 1.04, abs=0.008)


def test_one_input_has_it_all():
    assert sd.sobol_indices(cheap(lambda a: a**2), "g").total == pytest.approx({"a": 1}, abs=0.02)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (flat(plane), "no results yet"),
        (cheap(lambda a: 0 * a), "does not vary"),
        (cheap(lambda a: 1 / (a > 1)), "infinite"),
    ],
)
def test_what_has_no_indices_says_why(model, words):
    with pytest.raises(sd.InputError, match=words):
        sd.sobol_indices(model, "g")


def test_the_command_takes_any_node_of_a_campaign(tmp_path, capsys):
    files = [str(ROOT / "models" / "cantilever.py"), str(tmp_path / "c.db")]
    assert main(["run", *files, "--budget", "12"]) == 0
    capsys.readouterr()
    assert main(["sobol-indices", *files, "--json", "--samples", "4096"]) == 0
    assert sum(json.loads(capsys.readouterr().out)["first"].values()) == pytest.approx(1, abs=0.1)
