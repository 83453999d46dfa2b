"""A test or an inspection, whose results teach about the parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torch import Tensor

from seqdesign.censoring import Censored, Result
from seqdesign.errors import InputError, check_number
from seqdesign.model.functions import accepts
from seqdesign.model.graph import Graph, naming
from seqdesign.model.node import Node, Scope, Source


@dataclass(frozen=True, eq=False)
class Measurement(Node):
    kind = "measurement"
    parents_keyword = "of"

    noise_std: float
    cost: float
    run: Callable[[], Any] | None
    likelihood: Callable[..., Any] | None

    def value(self, scope: Scope) -> Tensor:
        raise InputError(self.why_no_value())

    @property
    def has_value(self) -> bool:
        return False

    def why_no_value(self) -> str:
        return f"{self.name!r} is a measurement. Ask about the node it measures."

    @cached_property
    def sources(self) -> tuple[Source["Measurement"]]:
        return (Source(self, 0, None, self.cost, self.run),)

    def details(self) -> list[str]:
        return [f"noise {self.noise_std:g}"] * bool(self.noise_std) + [f"cost {self.cost:g}"]

    def checked(self, values: Any) -> list[Result]:
        """One result, or a list or an array of them, as a list."""
        items = values if isinstance(values, list | tuple) else [values]
        flat = (item.reshape(-1).tolist() if hasattr(item, "reshape") else [item] for item in items)
        what = f"A result of {self.name!r}"
        return [x if isinstance(x, Censored) else check_number(what, x) for xs in flat for x in xs]


def declare(
    graph: Graph,
    name: str,
    *,
    of: str | Sequence[str] | None = None,
    noise_std: float = 0,
    cost: float = 1,
    run: Callable[[], Any] | None = None,
    likelihood: Callable[..., Any] | None = None,
) -> Measurement:
    """Add a test that observes a parameter, or one fresh draw of a node that depends on some.

    Args:
        name: of the test.
        of: the node. With ``likelihood`` it may be several, or left to its argument names.
        noise_std: of the normal error in each result.
        cost: of one test, in the same units as every other cost.
        run: performs the test and returns a float, a bool or a ``Censored``.
        likelihood: maps the values of ``of`` to the distribution of the result, in place of
            normal noise.
    """
    parents = graph.parents_for(name, likelihood, of)
    with naming(name):
        noise_std = check_number("noise_std", noise_std, at_least=0)
        if likelihood is None and len(parents) != 1:
            raise InputError("give one node as of=, or else a likelihood=.")
        if likelihood is not None and noise_std:
            raise InputError("give noise_std or a likelihood, not both.")
        if run is not None and not (callable(run) and accepts(run, 0)):
            raise InputError("run must be a function of no arguments.")
        cost = check_number("cost", cost, above=0)
    return Measurement(name, parents, noise_std, cost, run, likelihood)
