"""Islands of failure between the corners, which show only as low results around them."""

import numpy as np
import pytest

import seqdesign as sd
from seqdesign.campaign.campaign import loop_of
from seqdesign.checks.check import Scope
from seqdesign.checks.ordered import owed
from tests.helpers import flat, over_seeds

RADIUS = 4.4
ANGLES = np.arange(6) * np.pi / 3
RING = 1.3 * RADIUS * np.c_[np.cos(ANGLES), np.sin(ANGLES)]
ON_THE_LIMIT = [(3.9, 0.0), (3.9, 1.2), (3.9, -1.2)]


def plane(a, b):
    return 3.9 - a


def with_island(a, b):
    """The island lies midway between two runs of the ring, and holds 40% of the probability."""
    return min(plane(a, b), np.hypot(a + 4.25, b - 2.45) - 1.2)


def near_misses(g):
    campaign = sd.Campaign(flat(g), sd.Failure("g"))
    for a, b in [(0.0, 0.0), *RING, *ON_THE_LIMIT]:
        campaign.add("g", float(g(a, b)), inputs={"a": a, "b": b})
    requests = owed(loop_of(campaign).policy().belief, (), Scope(RADIUS, 0.05))
    return [request.inputs for request in requests if request.check == "near miss"]


@pytest.mark.parametrize("scale", [lambda m: m, lambda m: 1e6 * np.expm1(0.15 * m)])
def test_a_run_is_asked_for_in_an_island_that_no_run_has_met(scale):
    assert all(with_island(*point) > 0 for point in RING[2:4])
    asked = near_misses(lambda a, b: scale(with_island(a, b)))
    assert min(with_island(**inputs) for inputs in asked) < 0


@over_seeds
def test_a_single_smooth_mode_costs_no_such_run(seed):
    model = flat(lambda a, b, c: np.expm1(3.5 - 0.6 * a - 0.8 * b) + 0.01 * c, names="abc")
    campaign = sd.Campaign(model, sd.Failure("g"), seed=seed)
    assert campaign.run().stopped_by == "converged"
    assert "near miss" not in {run.check for run in campaign.experiments}
