"""The inner loop: a quantity over a population's samples, at each draw of what is unknown."""

import math
from collections.abc import Iterator

import numpy as np

from seqdesign.probability.tensors import Array
from seqdesign.sampling.measures import Probability, TailRisk, exceeded_with
from seqdesign.sampling.population import Population
from seqdesign.sampling.pruning import Pruning

_CHUNK = 2**21  # the most node values that are held at a time, to bound the memory
# A VaR or CVaR keeps this many times more samples than a probability does. It needs all the points
# of its tail, and not only those near its threshold.
_TAIL_FACTOR = 4
_MAX_PATH_POINTS = 2**15  # bounds the memory, since paths hold a number for each draw and point
# The worst samples are evaluated up to this multiple of the tail's probability, in case a draw
# moves the threshold down.
_FRINGE = 2
_TEMPORARIES = 4  # temporary arrays the size of a node's values, counted when sizing a chunk
_CHECKED = 0.25  # the number of settled samples that are checked, as a share of the limit


def prune(population: Population, tau: float, limit: int, check: bool = False) -> Pruning:
    """Choose the samples that are evaluated again at each draw.

    With ``check``, a probability also evaluates some of the samples that seem settled, in case
    their ``eta`` is wrong.
    """
    measure, eta = population.target.measure, population.margins.eta
    if not isinstance(measure, TailRisk):
        return Pruning(np.abs(eta) < tau, limit, math.ceil(check * _CHECKED * limit))
    limit *= _TAIL_FACTOR
    if population.target.view.surrogates:
        limit = min(limit, _MAX_PATH_POINTS)
    if population.target.view.parameters:  # the parameters can move the tail anywhere
        return Pruning(np.ones(len(eta), bool), limit)
    known = population.defined_loss
    (fringe,) = exceeded_with([_FRINGE * measure.probability], known, population.weights)
    return Pruning((eta < tau) | (known >= fringe), limit)


def towards_failure(population: Population, pruning: Pruning, e: Array) -> Iterator[Array]:
    """Yield the ``k x m`` draws ``e`` for every point, with fully correlated surrogate errors.

    In one draw a surrogate errs towards failure everywhere, or away from it everywhere, even where
    its effect on the loss changes sign. Otherwise errors in two regions could cancel.
    """
    signs = np.where(population.margins.direction[pruning.evaluated] < 0, -1.0, 1.0)
    signs[:, population.target.layout.parameter_columns] = 1.0
    signs = signs[:1] if (signs == signs[:1]).all() else signs
    return (e[rows, None] * signs for rows in _chunks(population, pruning, len(e)))


def along_paths(
    population: Population, pruning: Pruning, e: Array, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield the draws for every point, with each surrogate's error as a joint path of its GP.

    A tail is made of the points at which a path happens to be worst. Fully correlated errors would
    only shift the tail, and so understate it.
    """
    view, u = population.target.view, population.u[pruning.evaluated]
    paths = [view.path_scores(name, u, len(e), rng) for name in view.layout.surrogates]
    for rows in _chunks(population, pruning, len(e)):
        columns = [
            *e[rows, view.layout.parameter_columns].T[..., None],
            *(path[rows] for path in paths),
        ]
        yield np.stack(np.broadcast_arrays(*columns), -1) if columns else e[rows, None]


def as_given(population: Population, pruning: Pruning, e: Array) -> Iterator[Array]:
    """Yield the draws with the same ``e`` at every point, as in the paper."""
    return (e[rows, None] for rows in _chunks(population, pruning, len(e)))


def _chunks(population: Population, pruning: Pruning, count: int) -> Iterator[slice]:
    width = population.target.view.uncertain_count + _TEMPORARIES
    size = max(1, _CHUNK // (max(len(pruning.evaluated), 1) * width))
    return (slice(start, start + size) for start in range(0, count, size))


def values_at(
    population: Population, pruning: Pruning, draws: Iterator[Array], draw_weights: Array
) -> tuple[Array, float]:
    """Return the quantity at each draw, and the inner loop's error in their weighted mean.

    Args:
        draws: chunks of ``k x n x m`` values of ``e``, for the samples that are evaluated.
    """
    measure, kept = population.target.measure, len(pruning.kept)
    at_median = population.weights * (population.margins.eta < 0)
    settled = at_median[pruning.settled]
    if not len(pruning.evaluated):
        return np.full(len(draw_weights), min(settled.sum(), 1.0)), pruning.error(
            settled, np.zeros(0)
        )

    weights = population.weights[pruning.evaluated]
    weights[:kept] *= pruning.boost
    weights[kept:] *= pruning.check_boost
    assumed = pruning.check_boost * at_median[pruning.checked]
    values, influence, done = [], np.zeros(len(weights)), 0
    for e in draws:
        loss = population.target.loss(population.u[pruning.evaluated], e)
        if np.isnan(loss).any():
            loss = np.where(np.isnan(loss), np.nanmax(loss, initial=population.threshold), loss)
        parts = measure.influence(loss, weights)
        if isinstance(measure, Probability):
            values.append((parts.sum(1) + settled.sum() - assumed.sum()).clip(0, 1))
        else:
            values.append(measure.value(loss, weights))
        influence += draw_weights[done : done + len(e)] @ parts
        done += len(e)
    inner = pruning.error(settled, influence[:kept] / (pruning.boost or 1.0))
    surprises = np.hypot.reduce(np.abs(influence[kept:] - assumed), initial=0.0)
    common = population.scale_error * (influence[:kept].sum() + settled.sum())
    return np.concatenate(values), math.hypot(inner, surprises, common)
