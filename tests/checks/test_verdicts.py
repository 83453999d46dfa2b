"""What a verdict or a stated figure needs, beyond a surrogate that is sure of it."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

import seqdesign as sd
from benchmarks.scorecard import search_faults
from seqdesign.model.model import state_of
from seqdesign.probability.streams import stream
from seqdesign.sampling.population import draw_population
from seqdesign.sampling.target import Target
from tests.helpers import flat, over_seeds, standard

G = sd.Failure("g")


@over_seeds
def test_a_probability_is_above_its_target_only_once_a_run_has_failed_that_near(seed):
    campaign = sd.Campaign(flat(lambda *x: 2 - sum(x) / 2, "abcd"), G, seed=seed)
    assert campaign.run(sd.Decided(1e-3)).decision == "above"
    failing = [e for e in campaign.experiments if e.value <= 0]
    nearest = min(math.hypot(*e.inputs.values()) for e in failing)
    assert nearest <= 1.06 * stats.norm.isf(1e-3)


@over_seeds
def test_a_distant_failure_does_not_put_the_probability_above_its_target(seed):
    """A plane through the median inputs and the failing corners would cross zero far too early."""

    def g(a, b):
        return min(1.0, 20 * (3.6 - 0.6 * a - 0.8 * b))

    result = sd.Campaign(flat(g), G, seed=seed).run(sd.Decided(20 * ndtr(-3.6)) | sd.Budget(50))
    assert result.decision == "below"


@over_seeds
def test_the_interval_of_a_mean_holds_that_mean_s_own_error(seed):
    outcome = search_faults.rare_event_of_a_parameter(seed)
    assert outcome.right, outcome.remark


def test_every_design_point_of_many_yearly_margins_lies_on_the_limit_state():
    outcome = search_faults.design_point_of_many_years(0)
    assert outcome.right, outcome.remark


def test_a_step_s_samples_fit_an_event_that_curves_towards_the_origin():
    names = [f"x{i}" for i in range(10)]
    model = standard(*names)
    model.function(
        "g", lambda first, *rest: 5 - first - 0.09 * sum(x**2 for x in rest), inputs=names
    )
    squares = np.linspace(0, 120, 6001)
    truth = np.trapezoid(stats.chi2(9).pdf(squares) * ndtr(0.09 * squares - 5), squares)
    target = Target.of(state_of(model), G)
    found = [draw_population(target, None, stream(seed, "curved")) for seed in range(8)]
    errors = [population.event_weights.sum() / truth - 1 for population in found]
    assert np.median(np.abs(errors)) == pytest.approx(0, abs=0.1)


@over_seeds
def test_a_band_of_failure_between_the_median_and_the_corners_is_found(seed):
    model = flat(lambda a: 1 - 0.12 * a - 2 * math.exp(-2 * (a + 2.2) ** 2), "a")
    assert sd.Campaign(model, G, seed=seed).run().estimate.value > 0.03
