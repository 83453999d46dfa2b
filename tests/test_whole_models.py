"""Random whole models against their exact answers: a seeded part of benchmarks/trust.py."""

import numpy as np
import pytest

from benchmarks import trust
from benchmarks.whole_inputs import KINDS
from benchmarks.whole_models import SOLVERS, WholeModel

FAMILY = 2  # neither the one that was tuned on, nor the one that is reported


def is_near(row):
    """Whether the truth is within the stated error. What is outside the bounds may all fail."""
    return abs(row["ratio"] - 1) < 4 * row["error"] + row["outside"]


def check(rows, imprecise):
    """A warning excuses nothing here: with one or without, the stated error must hold.

    One miss is allowed for chance. So that a huge error cannot pass for honesty, all but
    `imprecise` of the means must also be known to 20%, and right to that.
    """
    missed = [row for row in rows if not is_near(row)]
    assert len(missed) <= 1 and all(row["in interval"] or row["alarmed"] for row in missed), missed
    vague = [row for row in rows if row["error"] > 0.2 or not 0.5 < row["ratio"] < 1.5]
    assert len(vague) <= imprecise, vague


@pytest.mark.parametrize("method", ["default", "CrossEntropy"])
def test_a_method_holds_the_true_mean(method):
    indices = range(0, trust.MEANS, 23)  # This step meets each posterior, effect and twist.
    check([trust.mean(index, method, FAMILY, seed=0) for index in indices], imprecise=2)


@pytest.mark.parametrize(
    "indices", [(0, 1, 2, 5), pytest.param((3, 4, 6, 7), marks=pytest.mark.slow)], ids=str
)
def test_a_campaign_holds_the_true_mean(indices):
    check([trust.mean(index, "campaign", FAMILY, seed=0) for index in indices], imprecise=2)


def test_a_method_holds_the_true_mean_with_any_solver():
    rows = [trust.mean_with(i, "CrossEntropy", FAMILY, k, seed=0) for i, k in enumerate(SOLVERS)]
    check(rows, imprecise=2)


def test_the_default_method_holds_the_true_mean_with_any_kind_of_input():
    cases = [kind(index, FAMILY) for index, kind in enumerate(KINDS.values())]
    check([trust.scored_mean(case, "default", seed=0) for case in cases], imprecise=2)


@pytest.mark.parametrize(("ratio", "error"), [(1.3, 0.03), (3, 5)], ids=["wrong", "vague"])
def test_the_check_is_not_satisfied_by_a_warning(ratio, error):
    row = {"ratio": ratio, "error": error, "outside": 0, "alarmed": True, "in interval": True}
    with pytest.raises(AssertionError):
        check([row] * 4, imprecise=2)


@pytest.mark.parametrize("index", range(7))
def test_the_oracle_agrees_with_plain_sampling(index):
    case, count = WholeModel(index, FAMILY), 100_000
    case.structure, case.limit = "cheap", 1.0
    failing, truth = case.model().sample(count)["g"] <= 0, case.mean()
    std = np.sqrt(max(truth * (1 - truth), 1 / count) / count)
    assert np.mean(failing) == pytest.approx(truth, abs=4.5 * std)
