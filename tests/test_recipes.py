"""The five recipes of docs/architecture.md, followed to the letter, work with everything else."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from scipy import stats

import seqdesign as sd
from seqdesign.checks import ordered
from seqdesign.checks.check import Check
from seqdesign.estimators.method import Method
from seqdesign.graph.node import Node, Uncertainty
from seqdesign.model.model import declaring
from seqdesign.probability.mixtures import NormalMixture
from seqdesign.sampling.measures import TailRisk, measure_of
from seqdesign.sampling.quantities import Tail, tail_risk
from seqdesign.surrogates.findings import Findings
from seqdesign.surrogates.learners import LEARNERS
from seqdesign.surrogates.predictor import Learner, Predictor, Projection
from seqdesign.surrogates.warping import Warp
from tests.helpers import assert_near, flat, plane

G = sd.Failure("g")


@dataclass(frozen=True, eq=False)
class Wobble(Node):
    kind = "wobble"
    uncertainty = Uncertainty.INPUT
    size: float

    def value(self, scope):
        return self.size * scope.scores[self.name]


def test_a_node():
    class Extended(sd.Model):
        wobble = declaring(Wobble, lambda graph, name, size: Wobble(name, (), size))

    model = Extended()
    model.wobble("a", 2.0)
    model.surrogate("g", lambda a: 6 - a)
    model = Extended.from_networkx(model.graph)
    assert_near(sd.Campaign(model, G).run().estimate, stats.norm.sf(3))
    assert "wobble" in repr(model)
    assert "wobble" in [text.get_text() for text in sd.plot.graph(model).get_legend().get_texts()]


class Plane:
    """Bayesian linear regression, as a choice of gp=."""


class PlanePredictor(Predictor):
    findings = Findings(noise_std=0.01)

    def __init__(self, data):
        self.typical_input = data.typical.mean(0)
        rows = self.terms(torch.tensor(data.best.x)) / self.findings.noise_std
        self.spread = torch.linalg.inv(rows.T @ rows + 1e-4 * torch.eye(rows.shape[1]))
        self.slopes = self.spread @ rows.T @ torch.tensor(data.best.y) / self.findings.noise_std

    def terms(self, x):
        return torch.cat([x, torch.ones_like(x[..., :1])], -1)

    def project(self, x, fidelity=None):
        return Projection(self.terms(x), self.terms(x) @ self.slopes)

    def variance(self, points):
        return (points.x @ self.spread * points.x).sum(-1)

    def covariance(self, a, b):
        return a.x @ self.spread @ b.x.mT

    def output_map(self, fidelity=None):
        return Warp(0.0, 1.0)


class PlaneLearner(Learner):
    def __init__(self, options):
        self.options = options

    def fit(self, data):
        return PlanePredictor(data)


def test_a_surrogate(monkeypatch):
    monkeypatch.setitem(LEARNERS, Plane, PlaneLearner)
    result = sd.Campaign(flat(plane, gp=Plane()), G).run()
    assert result.stopped_by == "converged"
    assert_near(result.estimate, stats.norm.sf(3))


@dataclass(frozen=True, kw_only=True)
class Wide(Method):
    samples: int = 20_000

    def __call__(self, task):
        proposal = NormalMixture.nominal(task.dimension).defended(0.9, 3.0)
        return task.importance_sample(task.loss(), proposal, self.samples)


def test_a_method():
    estimate = sd.estimate(flat(plane, vectorized=True), G, Wide())
    assert_near(estimate, stats.norm.sf(3))
    assert (estimate.method, estimate.calls) == ("Wide", {"g": 20_000})


@dataclass(frozen=True)
class MeanExcess(Tail):
    """Over the VaR."""


class MeanExcessRisk(TailRisk):
    def influence(self, loss, weights):
        excess = np.maximum(loss - self.threshold(loss, weights)[..., None], 0)
        return excess * weights / self.probability

    def value(self, loss, weights):
        return self.influence(loss, weights).sum(-1)


measure_of.register(MeanExcess, lambda quantity: tail_risk(MeanExcessRisk, quantity))


def test_a_quantity():
    model, quantity = flat(plane, vectorized=True), MeanExcess("g", 0.99)
    truth = stats.norm.pdf(stats.norm.ppf(0.99)) / 0.01 - stats.norm.ppf(0.99)
    assert_near(sd.estimate(model, quantity), truth)
    assert sd.Campaign(model, quantity).run().estimate.value == pytest.approx(truth, rel=0.03)


class AtTheNominalLoad(Check):
    name = "nominal load"
    purpose = "This run repeats the hand calculation."

    def _of_simulator(self, belief, node, pending):
        if not any(run.check == self.name for run in (*belief.settled, *pending)):
            yield self._request(belief, node.simulator, np.array([1.0, 2.0]))


def test_a_check(monkeypatch):
    monkeypatch.setattr(ordered, "CHECKS", (*ordered.CHECKS, AtTheNominalLoad))
    campaign = sd.Campaign(flat(plane), G)
    assert campaign.run().stopped_by == "converged"
    (run,) = (e for e in campaign.experiments if e.check == "nominal load")
    assert (run.inputs, run.purpose) == ({"a": 1, "b": 2}, AtTheNominalLoad.purpose)
