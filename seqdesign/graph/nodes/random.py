"""A random input."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from seqdesign.errors import InputError, SeqdesignError
from seqdesign.graph.functions import call_flexibly
from seqdesign.graph.graph import Graph, naming
from seqdesign.graph.node import Node, Scope, Uncertainty
from seqdesign.graph.nodes.time import axis_named
from seqdesign.probability.discrete import Empirical, columns_of
from seqdesign.probability.distribution import Distribution
from seqdesign.probability.foreign import as_distribution, as_scalar_distribution, is_data
from seqdesign.probability.records import Records
from seqdesign.probability.tabulated import tabulated
from seqdesign.probability.tensors import as_array
from seqdesign.simulators.calls import describe_point


@dataclass(frozen=True, eq=False)
class Random(Node):
    kind = "random"
    most = 200
    uncertainty = Uncertainty.INPUT

    distribution: Distribution | Callable[..., Any]
    each: str = field(default="", kw_only=True)

    @property
    def clock(self) -> str:
        return "" if self.each in self.inputs else self.each

    @property
    def is_fresh(self) -> bool:
        return bool(self.each)

    @cached_property
    def marginal(self) -> Distribution | None:
        """The input's distribution, or None if that depends on parents."""
        return tabulated(self.distribution) if isinstance(self.distribution, Distribution) else None

    def _made(self, parents: Sequence[Tensor]) -> Distribution:
        make = self.distribution
        assert callable(make)
        return call_flexibly(
            self.name,
            lambda: as_distribution(make(*parents)),
            lambda: as_distribution(make(*map(as_array, parents))),
        )

    def _culprit(self, parents: Sequence[Tensor]) -> str:
        """Describe one point of the parents at which the distribution is invalid.

        The point is found by repeatedly halving the batch.
        """
        points = [parent.detach().reshape(-1) for parent in torch.broadcast_tensors(*parents)]
        while (half := len(points[0]) // 2) > 0:
            try:
                self._made([column[:half] for column in points])
                points = [column[half:] for column in points]
            except SeqdesignError:
                points = [column[:half] for column in points]
        return describe_point(self.inputs, [column[0] for column in points])

    def given(self, parents: Sequence[Tensor]) -> Distribution:
        try:
            return self.marginal or self._made(parents)
        except SeqdesignError as error:
            if not parents:
                raise
            raise type(error)(
                f"{error} That is at {self._culprit(parents)}: keep its parents from such values."
            ) from error

    def value(self, scope: Scope) -> Tensor:
        return self.given(self.parents(scope.values)).from_normal(scope.scores[self.name])

    def details(self) -> list[str]:
        fresh = [f"drawn afresh for each {self.each}"] * self.is_fresh
        return fresh if self.inputs else [repr(self.distribution), *fresh]


class Paired(NamedTuple):
    """Inputs that are declared together, and the copula that draws their records whole."""

    nodes: list[Random]
    copula: Records


def _paired(graph: Graph, names: Sequence[str], records: Any, each: str | None) -> Paired:
    if not isinstance(records, Empirical) or len(names) < 2:
        raise InputError(
            "random takes a list of names only for paired records: two or more, with "
            "Empirical(rows). Declare any other inputs one by one, and see correlate()."
        )
    rows = columns_of(records, names)
    each = "" if each is None else axis_named(graph, each, "each").name
    columns = zip(names, rows.T, strict=True)
    return Paired([Random(k, (), Empirical(own), each=each) for k, own in columns], Records(rows))


def declare(
    graph: Graph,
    name: str | Sequence[str],
    distribution: Any,
    *,
    inputs: Sequence[str] | None = None,
    each: str | None = None,
) -> Random | Paired:
    """Add an input that varies by nature, so that no experiment can pin it down.

    Args:
        name: the name of the new node. For paired records, it is a list with a name for each column
            of an ``Empirical``, whose rows are then drawn whole.
        distribution: a distribution of seqdesign, SciPy or torch, or a function of other nodes that
            returns one.
        inputs: those parents, if they are not the function's argument names.
        each: the name of the time axis, if the input is drawn independently in each period, as a
            yearly maximum is. Without it, the input keeps one value for the whole life.
    """
    if isinstance(name, list | tuple):
        return _paired(graph, name, None if inputs else distribution, each)
    name = cast(str, name)
    with naming(name):
        each = "" if each is None else axis_named(graph, each, "each").name
    if callable(distribution) and not (hasattr(distribution, "cdf") or is_data(distribution)):
        return Random(name, graph.parents_for(name, distribution, inputs), distribution, each=each)
    if inputs:
        raise InputError(f"{name!r} has inputs, so give a function that returns a distribution.")
    with naming(name):
        return Random(name, (), as_scalar_distribution(distribution), each=each)
