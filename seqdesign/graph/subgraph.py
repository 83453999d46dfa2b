"""Part of a graph as a function of two standard normal vectors, before any evidence."""

import contextlib
import copy
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, partial, reduce
from itertools import takewhile
from typing import Any, Self

import numpy as np
import torch
from scipy.special import log_ndtr, ndtri
from torch import Tensor

from seqdesign.errors import EvaluationError, SeqdesignError, UndefinedError
from seqdesign.graph.graph import Graph
from seqdesign.graph.layout import Layout
from seqdesign.graph.life import Evaluate, Life, Periods
from seqdesign.graph.node import Node, Scope, Uncertainty, Values
from seqdesign.graph.nodes import DesignVariable, Output, Parameter, Random, Surrogate, Time
from seqdesign.probability.families import impossible_as_nan
from seqdesign.probability.streams import sobol_normal
from seqdesign.probability.tensors import Array, as_array, as_tensor, normal_cdf
from seqdesign.simulators.calls import describe_point

Expensive = Callable[[Surrogate, Tensor], Values]


class Subgraph:
    """The nodes that ``outputs`` depend on. Parameters have their priors.

    Args:
        design: the design variables that are set.
        free: design variables to treat as uniform random inputs.
        given: nodes whose values the caller supplies, so that their parents do not matter.
        until: the last time that is of interest. Unless the design sets the time, it has a column
            of ``u``, which picks one of the periods up to then.
        life: if given, :meth:`output` is for this whole life. :meth:`values` is still for one
            period.

    Attributes:
        emulated: for each surrogate, the names of its outputs that are needed. They include its
            crash output if a crash means failure.
    """

    def __init__(
        self,
        graph: Graph,
        outputs: Iterable[str],
        design: Mapping[str, float] | None = None,
        *,
        free: Iterable[str] = (),
        given: Iterable[str] = (),
        until: float = math.inf,
        life: Life | None = None,
    ) -> None:
        self._until, self.life = until, life
        self._periods: Periods | None = None
        self.graph, self.outputs, self._design = graph, tuple(outputs), design or {}
        self.free, given = frozenset(free), set(given)
        needed = set(self.outputs).union(*(graph.ancestors(name, given) for name in self.outputs))
        needed -= given
        self.surrogates = [node for node in graph.of_kind(Surrogate) if node.name in needed]
        self._crashes = [node.crash_name for node in self.surrogates if node.crash_fails]
        needed.update(self._crashes)
        self.nodes = [node for name, node in graph.nodes.items() if name in needed]
        self.emulated = {
            node: [k for k in node.results if k in needed] + [node.crash_name] * node.crash_fails
            for node in self.surrogates
        }
        unknowns = [node for node in graph.unknowns if node.name in needed]
        self.used_parameters = [name for node in unknowns for name in node.score_names]
        # A copula maps all of its variables at once.
        drawn = needed.union(*(c.names for c in graph.copulas if needed.intersection(c.names)))
        free = self.free | ({graph.time_name} - self._design.keys())
        inputs = [
            node
            for name, node in graph.nodes.items()
            if name in drawn and (node.uncertainty is Uncertainty.INPUT or name in free)
            if node not in graph.unknowns
        ]
        columns = tuple(name for node in inputs for name in node.score_names)
        # Results can correlate a parameter that is needed with one that is not, so the layout has
        # either all of the parameters or none.
        parameters = graph.parameters if self.used_parameters else []
        emulated = (name for names in self.emulated.values() for name in names)
        owners = tuple(node.name for node in inputs for _ in node.score_names)
        self.layout = Layout(columns, tuple(parameters), tuple(emulated), owners)
        self._dependence = graph.dependence(columns)

    def changed(self, design: Mapping[str, float] | None = None, node: Node | None = None) -> Self:
        """Return a copy with another design, or with ``node`` replacing the node of that name."""
        other = copy.copy(self)
        other._design, other._periods = {**self._design, **(design or {})}, None  # noqa: SLF001
        other.nodes = [node if node and node.name == own.name else own for own in self.nodes]
        return other

    def _prior_scores(self, e: Tensor) -> Tensor:
        """Return the parameters' scores under their priors, from their ``... x k`` columns."""
        return self.graph.dependence(self.layout.parameters)(e)

    def _scores(self, u: Tensor, e: Tensor) -> Values:
        scores = self.layout.scores(u, e)
        parameters = e[..., self.layout.parameter_columns]
        if e.ndim > 1 and not torch.is_grad_enabled() and (parameters == parameters[:1]).all():
            # The parameters are the same all along the first axis, so keep one copy. Whatever
            # depends on them alone, above all a GP's inputs, is then computed only once.
            names = self.layout.epistemic[self.layout.parameter_columns]
            scores.update({name: scores[name][:1] for name in names})
        if self._dependence:
            mixed = self._dependence(u[..., self.layout.input_columns])
            scores.update(zip(self.layout.inputs, mixed.unbind(-1), strict=True))
        if tied := self.layout.parameters:
            moved = self._prior_scores(torch.stack([scores[name] for name in tied], -1))
            scores.update(zip(tied, moved.unbind(-1), strict=True))
        return scores

    @cached_property
    def _with_point_masses(self) -> list[Node]:
        drawn = (node for node in self.nodes if isinstance(node, Random | Parameter))
        return [node for node in drawn if not _is_continuous(self.graph, node)]

    @property
    def stepped(self) -> list[str]:
        """The inputs and parameters that have point masses, so that no slope shows their effect."""
        # A life integrates over the periods and the fresh inputs, so those have no steps.
        if self.life:
            return [node.name for node in self._with_point_masses if not node.is_fresh]
        time = [self.graph.time_name] * (self.graph.time_name in self.layout.inputs)
        return [node.name for node in self._with_point_masses] + time

    @cached_property
    def uncertain_count(self) -> int:
        """The number of nodes whose values depend on ``e``."""
        unknown = {node.name for node in (*self.graph.unknowns, *self.surrogates)}
        return len(
            unknown.union(*map(self.graph.descendants, unknown)) & {n.name for n in self.nodes}
        )

    def _predict(self, scores: Values | None, node: Surrogate, x: Tensor) -> Values:
        """Return a surrogate's outputs at their ``scores``, or their medians if that is None."""
        raise TypeError(f"{node.name!r} needs expensive=, or a View of its evidence")

    def values(
        self,
        u: Any,
        e: Any = None,
        *,
        expensive: Expensive | None = None,
        given: Values | None = None,
        strict: bool = True,
        before: Node | None = None,
    ) -> Values:
        """Evaluate every node. The batch shapes of ``u`` and ``e`` broadcast.

        Args:
            e: the scores of what is unknown. If left out, they are zero, which is the median.
            expensive: computes a surrogate's outputs from its inputs, in place of the predictors.
            strict: raise at a NaN. Otherwise it is passed on to the caller.
            before: the node before which to stop. Its parents will have been evaluated.
        """
        scores, evaluate = self._prepared(u, e, expensive, strict)
        nodes = list(takewhile(lambda node: node is not before, self.nodes))
        return evaluate(nodes, given or {}, scores)

    def _prepared(
        self, u: Any, e: Any, expensive: Expensive | None, strict: bool
    ) -> tuple[Values, Evaluate]:
        """Return each node's scores at these points, and a function that evaluates nodes."""
        at_median, device = e is None, self.graph.device
        u = as_tensor(u, device)
        e = u.new_zeros(self.layout.e_size) if at_median else as_tensor(e, device)

        def evaluate(nodes: Sequence[Node], known: Values, scores: Values) -> Values:
            values = dict(known)
            predict = expensive or partial(self._predict, None if at_median else scores)
            scope = Scope(values, scores, self._design, predict, self._until)
            with contextlib.nullcontext() if strict else impossible_as_nan():
                for node in nodes:
                    values.update({k: v.to(device) for k, v in node.evaluate(scope).items()})
                    if strict and node.has_value:
                        self._check_defined(node, values)
            return values

        return self._scores(u, e), evaluate

    def _check_defined(self, node: Node, values: Values) -> None:
        undefined = values[node.name].isnan()
        if undefined.any() and (undefined := undefined & ~self.crashed(values)).any():
            raise _nan_error(self.graph, node, undefined, values)

    def crashed(self, values: Values) -> Tensor:
        """Return where an evaluated simulator crashes, among those whose crash means failure."""
        flags = (values[name] > 0 for name in self._crashes if name in values)
        return reduce(torch.logical_or, flags, torch.tensor(False, device=self.graph.device))

    def _first(self, values: Values, if_crashed: float | None) -> Tensor:
        """Return the first output, or ``if_crashed`` where a crash means failure."""
        value = values[self.outputs[0]]
        if if_crashed is None or not self._crashes:
            return value
        return torch.where(self.crashed(values), if_crashed, value)

    def first(
        self,
        u: Any,
        e: Any = None,
        *,
        expensive: Expensive | None = None,
        strict: bool = False,
        if_crashed: float | None = None,
    ) -> Tensor:
        """Return the first output.

        For a life, return a substitute that reaches the life's limit where the life fails.
        """
        if not self.life:
            return self._first(self.values(u, e, expensive=expensive, strict=strict), if_crashed)
        scores, evaluate = self._prepared(u, e, expensive, strict)
        fresh = as_tensor(u, self.graph.device)[..., self.fresh_columns]
        return self.periods.value(evaluate, scores, fresh.sum(-1) / math.sqrt(fresh.shape[-1] or 1))

    @torch.no_grad()
    def output(
        self,
        u: Array,
        e: Array | None = None,
        strict: bool = False,
        if_crashed: float | None = None,
    ) -> Array:
        """Return :meth:`first` as an array, broadcast to the full batch shape."""
        value = as_array(self.first(u, e, strict=strict, if_crashed=if_crashed))
        shape = np.broadcast_shapes(u.shape[:-1], () if e is None else e.shape[:-1])
        return np.broadcast_to(value, shape)

    @torch.no_grad()
    def inputs_of(self, node: Surrogate, u: Array, e: Array | None = None) -> Array:
        """Return a surrogate's ``n x d`` inputs at ``n`` points, before its bounds are applied."""
        u = self.critical(u, e) if node.name in self.graph.timed else u
        x = as_array(node.signature.points(self.values(u, e, strict=False, before=node)))
        return np.broadcast_to(x, (len(u), node.dimension))

    # A life

    @property
    def periods(self) -> Periods:
        assert self.life is not None
        if self._periods is None or self._periods.life is not self.life:
            self._periods = Periods(self.graph, self.nodes, self._crashes, self.life)
        return self._periods

    @property
    def fresh_columns(self) -> list[int]:
        """The columns of ``u`` that hold the inputs which are drawn afresh in each period."""
        return list(map(self.layout.u_column, self.periods.fresh))

    @torch.no_grad()
    def log_survivals(
        self, u: Array, e: Array | None = None, expensive: Expensive | None = None
    ) -> Array:
        """Return the ``... x periods`` log probabilities to survive each period."""
        return self.log_survivals_at(self.period_indices(u, e, expensive))

    def log_survivals_at(self, indices: Array) -> Array:
        """Return the log probabilities of survival from the result of :meth:`period_indices`.

        NaN counts as failure.
        """
        if self.periods.fresh:
            return log_ndtr(np.where(np.isnan(indices), -np.inf, indices))
        return np.where(indices > 0, 0.0, -np.inf)

    @torch.no_grad()
    def period_indices(
        self, u: Array, e: Array | None = None, expensive: Expensive | None = None
    ) -> Array:
        """Return ``... x periods`` reliability indices; with no fresh input, the margins."""
        scores, evaluate = self._prepared(u, e, expensive, strict=False)
        indices = as_array(self.periods.by_period(evaluate, scores).beta.movedim(0, -1))
        shape = np.broadcast_shapes(u.shape[:-1], () if e is None else e.shape[:-1])
        return np.broadcast_to(indices, (*shape, indices.shape[-1]))

    @torch.no_grad()
    def critical(self, u: Array, e: Array | None = None, period: Array | None = None) -> Array:
        """Return ``n`` points, each moved to a period that is critical to whether its life fails.

        The fresh inputs are moved to where that period is likeliest to begin failing.

        Args:
            period: for each point, the index of that period among the life's, if it is known.
        """
        if not (self.life and len(u)):
            return u
        scores, evaluate = self._prepared(u, e, None, strict=False)
        found = self.periods.by_period(evaluate, scores)
        if period is None:
            share = normal_cdf(scores[self.graph.time_name])
            period = as_array(self.periods.critical(found, share))
        period = np.broadcast_to(period, len(u)).astype(int)
        points = as_array(found.point.expand(-1, len(u), -1))
        return self._moved(u, period, points[period, np.arange(len(u))])

    @torch.no_grad()
    def in_every_period(self, u: Array) -> Array:
        """Return ``n x periods x d`` points, moved to every period as :meth:`critical` does."""
        scores, evaluate = self._prepared(u, None, None, strict=False)
        points = as_array(self.periods.by_period(evaluate, scores).point.expand(-1, len(u), -1))
        moved = np.repeat(u[:, None], len(points), 1)
        return self._moved(moved, np.arange(len(points)), points.swapaxes(0, 1))

    def _moved(self, u: Array, period: Array, fresh: Array) -> Array:
        axis = self.graph.node(self.graph.time_name, Time).up_to(self._until)
        places = np.searchsorted(axis, self.periods.life.times)[period]
        moved = u.copy()
        moved[..., self.time_column] = ndtri((places + 0.5) / len(axis))
        moved[..., self.fresh_columns] = fresh
        return moved

    @property
    def time_column(self) -> int:
        return self.layout.u_column(self.graph.time_name)

    @torch.no_grad()
    def own_scores(self, u: Array) -> Array:
        """Return the ``n x d`` scores that the nodes get from ``u``.

        These are the scores after any dependence and any posterior have been applied.
        """
        points = as_tensor(u, self.graph.device)
        scores = self._scores(points, points.new_zeros(self.layout.e_size))
        return as_array(torch.stack([scores[name] for name in self.layout.aleatory], -1))

    @torch.no_grad()
    def at_point(self, u: Array, predicted: bool = False) -> dict[str, Any]:
        """Return the value of every node at one point.

        Unless ``predicted`` is true, a node that depends on a simulator is NaN.
        """

        def unknown(node: Surrogate, x: Tensor) -> Values:
            return dict.fromkeys(self.emulated[node], x[..., 0] * torch.nan)

        values = self.values(u, expensive=None if predicted else unknown, strict=False)
        return {name: value.tolist() for name, value in self.expanded(values).items()}

    def expanded(self, values: Values) -> Values:
        """Return ``values`` broadcast to one batch shape, with each field given at its points."""
        nodes = [self.graph.nodes[name] for name in values]
        shapes = (values[n.name].shape[: -1 if n.vector_size else None] for n in nodes)
        batch = torch.broadcast_shapes(*shapes)
        return {
            n.name: n.from_coordinates(value).expand(*batch, -1)
            if n.vector_size
            else value.expand(batch)
            for n, value in zip(nodes, values.values(), strict=True)
        }

    @torch.no_grad()
    def sample(
        self,
        count: int,
        rng: np.random.Generator,
        expensive: Expensive | None = None,
        widened: float = 1.0,
    ) -> Values:
        """Return ``count`` draws of every node, with each surrogate at its median.

        Args:
            widened: the factor on the scores of the nodes that are :attr:`stepped`.
        """
        normals = sobol_normal(count, self.layout.u_size + self.layout.e_size, rng)
        names = [*self.layout.aleatory, *self.layout.epistemic]
        normals[:, [name in self.stepped for name in names]] *= widened
        u, e = np.split(normals, [self.layout.u_size], axis=1)
        e[:, self.layout.surrogate_columns] = 0.0
        values = self.values(u, e, expensive=expensive)
        vectors = {node.name for node in self.nodes if node.vector_size}
        return {k: value if k in vectors else value.expand(count) for k, value in values.items()}


def _is_continuous(graph: Graph, node: Random | Parameter) -> bool:
    """Return whether the node's distribution is continuous.

    A node with parents is judged at their medians, with 1 in place of any simulator's result.
    """
    if isinstance(node, Parameter) or not node.inputs:
        return node.marginal is None or node.marginal.continuous
    feeding = Subgraph(graph, node.inputs, free=graph.names(DesignVariable))

    def ones(upstream: Surrogate, x: Tensor) -> Values:
        return dict.fromkeys(feeding.emulated[upstream], torch.ones_like(x[..., 0]))

    with contextlib.suppress(SeqdesignError), impossible_as_nan():
        values = feeding.values(np.zeros((1, feeding.layout.u_size)), expensive=ones, strict=False)
        return node.given(node.parents(values)).continuous
    return True


def _nan_error(graph: Graph, node: Node, undefined: Tensor, values: Values) -> EvaluationError:
    if isinstance(node, Output):
        return UndefinedError(
            f"A run of {node.inputs[0]!r} gave no {node.name!r}, which this method needs from "
            "every run. Make the simulator return it, or use a campaign, which can do without some."
        )
    names = [name for name in node.inputs if not graph.nodes[name].vector_size]
    undefined, *parents = torch.broadcast_tensors(undefined, *(values[name] for name in names))
    point = describe_point(names, [parent.detach()[undefined][0] for parent in parents])
    return UndefinedError(
        f"Node {node.name!r} is NaN at {point or 'some values of its field'}. Make it return a "
        "number there, or give its inputs distributions that cannot reach such values."
    )
