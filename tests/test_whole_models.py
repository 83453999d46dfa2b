"""Random whole models against their exact answers: a seeded part of benchmarks/trust.py."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import trust
from benchmarks.whole_inputs import KINDS
from benchmarks.whole_models import SOLVERS, WholeModel
from tests.helpers import slow

FAMILY = 2  # neither the one that was tuned on, nor the one that is reported
MODELS = st.integers(0, trust.MEANS - 1)


def check(row):
    """Right to within its stated error, which is small, or else it says why not."""
    assert row["alarmed"] or (abs(row["ratio"] - 1) < 4 * row["error"] < 0.8), row


@settings(max_examples=14)
@given(MODELS, st.sampled_from(["default", "CrossEntropy"]))
def test_a_method_holds_the_true_mean(index, method):
    check(trust.mean(index, method, FAMILY, seed=0))


@pytest.mark.parametrize("index", [0, 1, 2, slow(3), slow(4), 5])  # one for each twist
def test_a_campaign_holds_the_true_mean(index):
    check(trust.mean(index, "campaign", FAMILY, seed=0))


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_method_holds_the_true_mean_with_any_solver(solver):
    check(trust.mean_with(list(SOLVERS).index(solver), "CrossEntropy", FAMILY, solver, seed=0))


@pytest.mark.parametrize("kind", KINDS)
def test_the_default_method_holds_the_true_mean_with_any_kind_of_input(kind):
    case = KINDS[kind](list(KINDS).index(kind), FAMILY)
    check(trust.scored_mean(case, "default", seed=0))


@pytest.mark.parametrize("index", range(7))
def test_the_oracle_agrees_with_plain_sampling(index):
    case = WholeModel(index, FAMILY)
    case.structure, case.limit = "cheap", 1.0
    failing = case.model().sample(100_000)["g"] <= 0
    assert np.mean(failing) == pytest.approx(case.mean(), abs=4.5 * np.std(failing) / 100_000**0.5)
