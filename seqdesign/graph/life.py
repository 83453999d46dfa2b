"""Failure in any period of a life, as a function of a few standard normal scores.

Inputs that are drawn afresh in each period ("fresh" inputs) are integrated out, period by period.
Given all the inputs that keep their values for the whole life, the periods are independent, so the
life has a reliability index of its own. The life fails if one further standard normal score exceeds
that index. A life of any length therefore adds only one dimension to a problem, and every method
for an ordinary failure probability applies to it.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from seqdesign.graph.graph import Graph
from seqdesign.graph.lines import Crossings, index_by_lines
from seqdesign.graph.node import Node, Values
from seqdesign.probability.tensors import as_tensor

# The most cells to evaluate at a time, which bounds the memory. A cell is one sample in one period.
_CHUNK = 2**18
# The largest reliability index that is used. Beyond it, the probability soon underflows.
_SUREST = 37.0

# A function that evaluates some nodes, given their parents' values and all the scores. It returns
# the given values together with the new ones.
Evaluate = Callable[[Sequence[Node], Values, Values], Values]


@dataclass(frozen=True)
class Life:
    """The event that ``sign * node`` reaches ``limit`` at any of the ``times``.

    Attributes:
        fine: whether the inputs of a period are integrated by the finer and slower rule.
    """

    node: str
    sign: float
    limit: float
    times: tuple[float, ...]
    fine: bool = False

    def rules_out(self, other: "Life") -> bool:
        """Return whether surviving this event in a period implies surviving ``other`` in it."""
        return (self.node, self.sign) == (other.node, other.sign) and self.limit <= other.limit


def index_of_a_life(indices: Tensor) -> Tensor:
    """Return the reliability index of a life, from those of its independent periods.

    The periods lie along the first axis of ``indices``.
    """
    log_survival = torch.special.log_ndtr(indices).sum(0)
    failing, surviving = -log_survival.expm1(), log_survival.exp()
    index = torch.where(
        failing < 0.5, -torch.special.ndtri(failing), torch.special.ndtri(surviving)
    )
    return index.clamp(-_SUREST, _SUREST)


class Periods:
    """Evaluates the ``nodes`` of a life in each of its periods.

    Args:
        crashes: the names of the nodes that are positive where a crash means failure.

    Attributes:
        fresh: the names of the inputs that are drawn afresh in each period.
    """

    def __init__(
        self, graph: Graph, nodes: Sequence[Node], crashes: Iterable[str], life: Life
    ) -> None:
        self.life, self._time, self._crashes = life, graph.time_name, list(crashes)
        needed = {life.node, *self._crashes}
        needed = needed.union(*map(graph.ancestors, needed))
        nodes = [node for node in nodes if node.name in needed]
        self.fresh = [node.name for node in nodes if node.is_fresh]
        after_fresh = set(self.fresh).union(*map(graph.descendants, self.fresh))
        self._lasting = [node for node in nodes if node.name not in graph.timed]
        self._timed = [n for n in nodes if n.name in graph.timed and n.name not in after_fresh]
        self._after_fresh = [node for node in nodes if node.name in after_fresh]
        # A copula maps all of its variables at once.
        tied = (c.names for c in graph.copulas if {*c.names} & {*self.fresh})
        self.fresh = [name for name in graph.nodes if name in set(self.fresh).union(*tied)]
        self._dependence = graph.dependence(self.fresh)
        self._vectors = {node.name for node in nodes if node.vector_size}
        self._lasting_scores = [k for n in nodes if not n.is_fresh for k in n.score_names]

    def _margin(self, values: Values) -> Tensor:
        """Return the margin of a period, which is positive where the period is survived."""
        margin = self.life.limit - self.life.sign * values[self.life.node]
        crashed = (values[name] > 0 for name in self._crashes)
        return reduce(lambda found, flag: found.where(~flag, -math.inf), crashed, margin)

    def _crossings(self, evaluate: Evaluate, values: Values, scores: Values) -> Crossings:
        """Integrate the fresh inputs out, given the ``values`` of the nodes before them."""
        parents = {name for node in self._after_fresh for name in node.needs} | {*self._crashes}
        values = {name: value for name, value in values.items() if name in parents}
        own = (name for node in self._after_fresh for name in node.score_names)
        scores = {name: scores[name] for name in own if name in scores and name not in self.fresh}
        shapes = (v.shape[: -1 if k in self._vectors else None] for k, v in values.items())
        shape = torch.broadcast_shapes(*shapes, *(score.shape for score in scores.values()))

        def picked(tensors: Values, cells: tuple[Tensor, ...]) -> Values:
            full = {k: (*shape, -1) if k in self._vectors else shape for k in tensors}
            return {name: tensor.expand(full[name])[cells] for name, tensor in tensors.items()}

        def margin(points: Tensor, cells: tuple[Tensor, ...] | None) -> Tensor:
            known = (
                (values, scores)
                if cells is None
                else (picked(values, cells), picked(scores, cells))
            )
            fresh = dict(zip(self.fresh, self._dependence(points).unbind(-1), strict=True))
            return self._margin(evaluate(self._after_fresh, known[0], known[1] | fresh))

        return index_by_lines(margin, shape, len(self.fresh), self.life.fine, values[self._time])

    def _chunks(self, evaluate: Evaluate, scores: Values) -> Iterator[Crossings]:
        like = next(iter(scores.values()))
        scores = {name: score for name, score in scores.items() if name != self._time}
        lasting = evaluate(self._lasting, {}, scores)
        shapes = (scores[name].shape for name in self._lasting_scores if name in scores)
        size = max(_CHUNK // max(torch.broadcast_shapes((), *shapes).numel(), 1), 1)
        axes = max([like.ndim, *(score.ndim for score in scores.values())])
        for times in as_tensor(self.life.times, like.device).split(size):
            known = lasting | {self._time: times.reshape(-1, *[1] * axes)}
            values = evaluate(self._timed, known, scores)
            if self.fresh:
                yield self._crossings(evaluate, values, scores)
            else:
                margin, _ = torch.broadcast_tensors(self._margin(values), values[self._time])
                yield Crossings(margin, margin[..., None][..., :0])

    def by_period(self, evaluate: Evaluate, scores: Values) -> Crossings:
        """Return each period's reliability index, or with no fresh input its margin."""
        return Crossings(*map(torch.cat, zip(*self._chunks(evaluate, scores), strict=True)))

    def value(self, evaluate: Evaluate, scores: Values, deciding: Tensor) -> Tensor:
        """Return a substitute for the node's value, which reaches the limit if the life fails.

        Args:
            deciding: the standard normal score that is compared with the life's reliability index.
                It is unused if there is no fresh input.
        """
        each = (found.beta for found in self._chunks(evaluate, scores))
        if self.fresh:
            margin = index_of_a_life(torch.stack(list(map(index_of_a_life, each)))) - deciding
        else:
            margin = reduce(torch.minimum, (margins.amin(0) for margins in each))
        return self.life.sign * (self.life.limit - margin)

    def critical(self, found: Crossings, share: Tensor) -> Tensor:
        """Return the index of a period that is critical to whether the life fails.

        Without fresh inputs, it is the period of the least margin. Otherwise it is drawn in
        proportion to each period's effect on the life's failure probability.

        Args:
            share: the uniform random number for that draw.
        """
        indices = found.beta.nan_to_num(nan=-math.inf)
        if not self.fresh:
            return indices.argmin(0)
        indices = indices.clamp(-_SUREST, _SUREST)
        # These weights are proportional to the effect of each period's index on the life's failure
        # probability. Of several periods that are sure to fail, only the first gets weight, because
        # the structure does not reach the others.
        log_survival = torch.special.log_ndtr(indices)
        effects = (-(indices**2) / 2 + log_survival.cumsum(0) - log_survival).softmax(0)
        return (effects.cumsum(0)[:-1] < share).sum(0)
