"""The close repeat of a run, which every campaign makes before it stops."""

import math

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import seqdesign as sd
from benchmarks.real_solvers import parabola, wobble
from tests.helpers import flat, plane, standard

G = sd.Failure("g")


def close_pairs(experiments):
    x = np.array([list(e.inputs.values()) for e in experiments if e.fidelity is None])
    return int((pdist(x) < 0.04).sum())


@pytest.mark.parametrize(
    "stop", [sd.Converged(), sd.Decided(1e-2), sd.Decided(1e-4)], ids=["value", "below", "above"]
)
def test_no_campaign_stops_without_one(stop):
    campaign = sd.Campaign(flat(plane), G)
    assert campaign.run(stop | sd.Budget(40)).stopped_by in ("converged", "decided")
    assert close_pairs(campaign.experiments) >= 1


def test_a_declared_noise_does_not_spare_it():
    campaign = sd.Campaign(flat(plane, noise_std=1e-6), G)
    assert campaign.run().stopped_by == "converged" and close_pairs(campaign.experiments) >= 1


def test_it_is_made_beside_a_number_and_not_in_a_collapse():
    campaign = sd.Campaign(flat(lambda a, b: plane(a, b) if plane(a, b) > -0.3 else -math.inf), G)
    campaign.run(sd.Decided(1e-2) | sd.Budget(60))
    assert close_pairs(e for e in campaign.experiments if math.isfinite(e.value)) >= 1


def test_the_same_inputs_at_two_designs_are_no_pair(tmp_path):
    model = standard("a", "b")
    model.design_variable("size", 2.5, 3.5)
    model.surrogate("g", lambda a, b, size: size - 3 + plane(a, b))
    curve = sd.sweep(model, G, "size", [2.5, 3.5], path=tmp_path / "c.db")
    with sd.Campaign(model.fix(size=3), G, path=tmp_path / "c.db") as campaign:
        assert curve.stopped_by == "converged" and close_pairs(campaign.experiments) >= 1


def test_noise_is_reported_by_nearly_every_campaign():
    reported = 0
    for seed in range(5):
        model = flat(lambda a, b, seed=seed: parabola(a, b) + 0.03 * wobble(seed, a, b))
        result = sd.Campaign(model, G, seed=seed).run(sd.Converged() | sd.Budget(40))
        reported += "noise_std" in result.estimate.diagnostics
    assert reported >= 4
