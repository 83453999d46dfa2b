"""A test or an inspection, whose results are evidence about the parameters."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from seqdesign.censoring import Censored, Result
from seqdesign.errors import InputError, check_number
from seqdesign.graph.functions import accepts, argument_names
from seqdesign.graph.graph import Graph, naming
from seqdesign.graph.node import DERIVED, Node, Scope
from seqdesign.graph.nodes.design_variable import DesignVariable
from seqdesign.graph.nodes.time import Time
from seqdesign.graph.signature import Signature
from seqdesign.graph.source import Source
from seqdesign.probability.tensors import Array, as_array


@dataclass(frozen=True, eq=False)
class Measurement(Node):
    """A test that observes other nodes. It has no value of its own.

    Attributes:
        settings: the design variables that it depends on. Each result is stored with their values.
        passed: the names of the settings that ``run`` takes.
    """

    kind = "measurement"
    parents_keyword = "of"

    noise_std: float
    cost: float
    run: Callable[..., Any] | None
    likelihood: Callable[..., Any] | None
    settings: Signature = field(metadata=DERIVED)
    passed: tuple[str, ...] = field(metadata=DERIVED)
    available: bool = field(default=True, kw_only=True)

    def value(self, scope: Scope) -> Tensor:
        raise InputError(self.why_no_value())

    @property
    def has_value(self) -> bool:
        return False

    def why_no_value(self) -> str:
        return f"{self.name!r} is a measurement. Ask about the node it measures."

    @cached_property
    def sources(self) -> tuple[Source["Measurement"]]:
        return (Source(self, 0, None, self.cost, self.run, self.settings, passed=self.passed),)

    def details(self) -> list[str]:
        price = f"cost {self.cost:g}" if self.available else "no longer available"
        return [f"noise {self.noise_std:g}"] * bool(self.noise_std) + [price]

    def checked(self, values: Any) -> list[Result]:
        """Check one result, or a list or an array of them, and return them as a list."""
        items = values if isinstance(values, list | tuple) else [values]
        flat = (item.reshape(-1).tolist() if hasattr(item, "reshape") else [item] for item in items)
        what = f"A result of {self.name!r}"
        return [x if isinstance(x, Censored) else check_number(what, x) for xs in flat for x in xs]

    def checked_settings(self, at: Any, design: Mapping[str, float], count: int) -> Array:
        """Return the ``count x k`` settings, taken from ``at`` or else from the design."""
        given, names = dict(at or {}), self.settings.names
        values = {**design, **given}
        if given.keys() - set(names) or set(names) - values.keys():
            wanted = f"at= with exactly these settings: {', '.join(names)}" if names else "no at="
            raise InputError(f"Results of {self.name!r} need {wanted}.")
        try:
            rows = [np.broadcast_to(as_array(values[k]).reshape(-1), count) for k in names]
        except (TypeError, ValueError):
            rows = [np.full(count, np.nan)]
        if not np.isfinite(rows).all():
            raise InputError(f"Each setting of {self.name!r} must be a number, or one a result.")
        for row, node in enumerate(self.settings.nodes):
            if isinstance(node, Time):
                rows[row] = np.array(list(map(node.checked, rows[row].tolist())))
        return np.reshape(rows, (len(names), count)).T


def _passed(name: str, run: Any, settings: tuple[str, ...]) -> tuple[str, ...]:
    """Return the settings that ``run`` names as arguments, or else all of them in order."""
    if run is None:
        return settings
    if callable(run):
        with contextlib.suppress(InputError):
            if set(named := argument_names(name, run, settings)) <= set(settings):
                return named
        if accepts(run, len(settings)):
            return settings
    wanted = f"its settings, {', '.join(settings)}" if settings else "no arguments"
    raise InputError(f"run must be a function of {wanted}.")


def declare(
    graph: Graph,
    name: str,
    *,
    of: str | Sequence[str] | None = None,
    noise_std: float = 0,
    cost: float = 1,
    run: Callable[..., Any] | None = None,
    likelihood: Callable[..., Any] | None = None,
    available: bool = True,
) -> Measurement:
    """Add a test that observes a parameter, or one fresh draw of a node that depends on some.

    The observed node may depend on a surrogate, whose error is then allowed for. If it depends on a
    design variable that is not fixed, that variable is a setting of the test, which a campaign
    chooses. If it changes with time, the time of the inspection is a setting too.

    Args:
        name: the name of the test.
        of: the node that is observed. With ``likelihood``, it may list several nodes, and by
            default they are that function's argument names.
        noise_std: the standard deviation of the normal error in each result.
        cost: the cost of one test, in the same units as every other cost.
        run: takes any settings, performs the test, and returns a float, a bool or a ``Censored``.
        likelihood: maps the values of ``of`` to the distribution of the result, in place of
            normal noise.
        available: False for a past test, which takes results but cannot be bought again.
    """
    parents = graph.parents_for(name, likelihood, of)
    with naming(name):
        noise_std = check_number("noise_std", noise_std, at_least=0)
        if likelihood is None and len(parents) != 1:
            raise InputError("give one node as of=, or else a likelihood=.")
        if likelihood is not None and noise_std:
            raise InputError("give noise_std or a likelihood, not both.")
        upstream = set(parents).union(*map(graph.ancestors, parents))
        settings = graph.signature(k for k in graph.names(DesignVariable) if k in upstream)
        passed = _passed(name, run, settings.names)
        cost = check_number("cost", cost, above=0)
    arguments = noise_std, cost, run, likelihood, settings, passed
    return Measurement(name, parents, *arguments, available=bool(available))
