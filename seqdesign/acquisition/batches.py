"""Choosing many runs of a stochastic simulator in one step.

Each such run gives a little information about the centre, the size and the shape of the scatter. To
first order, the answer is linear in the errors of the weights that model these, so its variance
after any set of runs follows from their Fisher information. The runs are chosen one by one to lower
that variance, which is the c-optimal design of Elfving (1952).
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from seqdesign.acquisition.belief import BeliefState
from seqdesign.experiment import Batch, Experiment
from seqdesign.graph.nodes import Surrogate
from seqdesign.graph.nodes.surrogate import Solver
from seqdesign.probability.streams import systematic_choice
from seqdesign.probability.tensors import TINY, Array, as_array, as_tensor
from seqdesign.sampling.measures import ConditionalValueAtRisk
from seqdesign.surrogates.stochastic.predictor import Scattering

# A batch adds the share _GROWTH to the runs so far, and has at least _FEWEST runs. A campaign of
# hundreds of runs then has tens of steps, and ends only a few per cent later than it had to.
_GROWTH, _FEWEST = 0.12, 4
# The number of samples that represent the answer. They are drawn from those for which it is
# uncertain on which side of the limit they lie.
_POINTS = 256
# The weight of the variance at single points, which is added to that of the answer. Errors that
# cancel in the answer cancel only to first order, and runs that are spread over the event would
# reveal a wrong fit.
_POINTWISE = 0.15
_CANDIDATES = 192  # The number of candidate inputs of each of the three kinds in _places.
# Some candidates are moved at random by this many standard deviations, because a slope can only be
# learned from runs that lie apart.
_SPREAD = 0.7
_PURPOSE = (
    "This is one of a batch of runs, which teach the centre and the scatter of the result where "
    "they matter most to the answer."
)


class Chosen(NamedTuple):
    """A batch, and the share of the whole uncertainty that each of its runs should remove."""

    batch: Batch
    gain: float


class _Errors:
    """The errors of one output's weights, updated as each run is added to the batch.

    Args:
        aims: ``a x k`` linear combinations of those errors. The sum of their variances is to be
            lowered.
        information: ``c x 4 x k``; a square root of the Fisher information of each candidate.
    """

    def __init__(self, aims: Tensor, information: Tensor) -> None:
        self._information = information
        self._moved = information.clone()  # the information times the errors' covariance
        self._with_aims = information @ aims.T
        self.variance = float(aims.square().sum())

    def _of_results(self) -> Tensor:
        noise = torch.eye(self._moved.shape[1]).to(self._moved)
        return noise + self._moved @ self._information.mT

    def gains(self) -> Tensor:
        products = self._with_aims @ self._with_aims.mT
        return torch.linalg.solve(self._of_results(), products).diagonal(dim1=1, dim2=2).sum(1)

    def take(self, index: int) -> None:
        own = self._of_results()[index]
        shares = torch.linalg.solve(own, self._information @ self._moved[index].T, left=False)
        self._with_aims = self._with_aims - shares @ self._with_aims[index]
        self._moved = self._moved - shares @ self._moved[index]


def _sensitivities(belief: BeliefState) -> Array:
    """Return how much each sample adds to the answer, for one standard deviation of its loss."""
    population = belief.population
    eta, sigma, _ = population.margins
    if isinstance(belief.target.measure, ConditionalValueAtRisk):
        return population.weights * ndtr(-eta) * sigma
    # Use the standard deviation of each sample's contribution. The density at the limit would
    # ignore a region of high probability that is three standard deviations from it.
    return population.point_stds


def _places(belief: BeliefState, node: Surrogate, doubt: Array) -> Array:
    """Return candidate inputs: at uncertain samples, around them, and far out in any direction."""
    rng, u = belief.rng("batch", node.name), belief.population.u
    near = u[systematic_choice(doubt, _CANDIDATES, rng)]
    moved = near + _SPREAD * rng.standard_normal(near.shape)
    x = belief.view.inputs_of(node, np.vstack([near, moved]))
    return np.vstack([node.clip(x[np.isfinite(x).all(1)]), belief.region(node).x[:_CANDIDATES]])


def _aims(
    belief: BeliefState, node: Surrogate, doubt: Array
) -> Iterator[tuple[Scattering, Tensor]]:
    """Yield each fit of the simulator, with the combinations of its errors that matter."""
    view, population = belief.view, belief.population
    index = systematic_choice(doubt, _POINTS, belief.rng("aims"))
    eta, _, direction = (as_tensor(each[index], view.graph.device) for each in population.margins)
    x = view.runnable(node, population.u[index])
    for name in view.major(node):
        shares = direction[:, view.layout.e_column(name)]
        for part, rho in belief.state.predictor(name).parts(x, eta * shares):
            if isinstance(part, Scattering):
                points = part.project(x)
                each = points.x * (shares * rho / part.variance(points).sqrt())[:, None]
                pointwise = each * math.sqrt(_POINTWISE / _POINTS)
                aims = torch.cat([each.mean(0, keepdim=True), pointwise])
                yield part, torch.linalg.qr(aims, mode="r")[1]


def _share_of(belief: BeliefState, node: Surrogate, sensitivities: Array) -> Array:
    columns = list(map(belief.view.layout.e_column, belief.view.major(node)))
    return sensitivities * (belief.population.margins.direction[:, columns] ** 2).sum(1)


@torch.no_grad()
def best_batch(
    belief: BeliefState, node: Surrogate, pending: Sequence[Experiment]
) -> Chosen | None:
    """Return the runs, of any fidelity, that lower the answer's variance most for their cost."""
    sensitivities = _sensitivities(belief)
    if not (doubt := _share_of(belief, node, sensitivities)).any():
        return None
    places = _places(belief, node, doubt)
    solvers = [solver for solver in node.sources if len(belief.points(solver))]
    options = [(solver, places[~belief.crashes(solver, places)]) for solver in solvers]
    count = sum(len(x) for _, x in options)
    for solver in solvers:  # Pending runs are listed after the candidates, but are taken first.
        awaited = (run for run in pending if run.label == solver.label)
        options.append((solver, solver.signature.of_runs(awaited)))
    runs = [(solver, point) for solver, x in options for point in x]

    def information(part: Scattering, solver: Solver, x: Array) -> Tensor:
        found = part.information(as_tensor(x, belief.view.graph.device), solver.fidelity)
        return found * part.knows(solver.fidelity)

    errors = [
        _Errors(aims, torch.cat([information(part, *option) for option in options]))
        for part, aims in _aims(belief, node, doubt)
    ]
    if not (errors and count):
        return None
    for index in range(count, len(runs)):
        for each in errors:
            each.take(index)
    costs = np.array([solver.cost for solver, _ in runs[:count]])
    so_far = sum(len(belief.points(solver)) for solver in solvers)
    requests, rates = [], []
    for _ in range(max(math.ceil(_GROWTH * so_far), _FEWEST)):
        gain = np.sum([as_array(each.gains()[:count]) for each in errors], axis=0)
        best = int(np.argmax(gain / costs))
        for each in errors:
            each.take(best)
        rates.append(gain[best] / costs[best])
        requests.append(replace(belief.request(*runs[best], "gain"), purpose=_PURPOSE))
    share = doubt.sum() / sensitivities.sum() / (sum(each.variance for each in errors) + TINY)
    return Chosen(Batch.of(requests), float(share * np.mean(rates) * requests[0].cost))
