"""Formats that round an input."""

import numpy as np
import pytest
from scipy import stats

import seqdesign as sd
from seqdesign.simulators.templates import as_written, fill
from tests.helpers import assert_near, over_seeds, standard, warned


@pytest.mark.parametrize("spec", ["8.4f", ".0f", ".2e", "+10.3G", ""])
def test_a_number_as_written_is_written_unchanged(spec):
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=(20, 5)) * 10.0 ** rng.integers(-4, 4, (20, 5))
    for number, written in zip(numbers.flat, as_written(numbers, {spec}).flat, strict=True):
        read = [float(fill(f"{{{{x:{spec}}}}}", {"x": float(x)})) for x in (number, written)]
        assert read == [written, written]


def test_a_short_format_in_a_title_does_not_round_the_input():
    numbers = np.array([0.00312345, np.inf])
    assert as_written(numbers, {".1f", ".3e"}).tolist() == [0.003123, np.inf]
    assert as_written(numbers, {".1f", ""}).tolist() == numbers.tolist()
    assert as_written(numbers, {".1%"}).tolist() == numbers.tolist()


@pytest.mark.parametrize(("spec", "coarse"), [("8.4f", True), (".6e", False)])
@over_seeds
def test_a_campaign_learns_from_the_numbers_that_were_written(tmp_path, spec, coarse, seed):
    model = standard("a")
    model.random("t", sd.Normal(mean=0.003, std=0.0001))
    margin = "3 + 6000 * ({{t:" + spec + "}} - 0.003) - 0.8 * ({{a}})"
    program = ["awk", 'BEGIN { printf "%.15g", ' + margin + " }"]
    model.surrogate("g", sd.Command(program, inputs=["t", "a"], folder=tmp_path))
    campaign = sd.Campaign(model, sd.Failure("g"), seed=seed)
    result = campaign.run(sd.Converged() | sd.Budget(30))
    assert result.stopped_by == "converged"
    assert_near(result.estimate, stats.norm.cdf(-3))
    assert all(e.inputs["t"] == float(format(e.inputs["t"], spec)) for e in campaign.experiments)
    assert warned(result.estimate, "writes 't' is coarse") == coarse
    assert len(result.estimate.warnings) == coarse
