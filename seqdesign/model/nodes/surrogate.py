"""An expensive function, for which a predictor stands in."""

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from gpytorch.models import ExactGP
from torch import Tensor

from seqdesign.errors import InputError, check_number, suggest
from seqdesign.model.graph import Graph, naming
from seqdesign.model.node import Node, Scope, Source, Uncertainty
from seqdesign.probability.tensors import Array, as_tensor
from seqdesign.simulators.calls import Fidelity
from seqdesign.surrogates.adoption import adopt
from seqdesign.surrogates.learners import learner_for
from seqdesign.surrogates.options import GP
from seqdesign.surrogates.predictor import Learner, Runs


@dataclass(frozen=True, eq=False)
class Surrogate(Node):
    """Its fidelities count from 0: the cheaper models, then the simulator itself."""

    kind = "surrogate"
    most = 25
    uncertainty = Uncertainty.SURROGATE

    run: Callable[..., Any] | None
    cost: float
    noise_std: float
    vectorized: bool
    bounds: Mapping[str, tuple[float, float]]
    gp: Any
    cheaper: tuple[Fidelity, ...]

    def value(self, scope: Scope) -> Tensor:
        """An input outside its bounds is held at the bound, for predictor and simulator alike."""
        return scope.expensive(self, self.clamp(self.stacked(scope.values)))

    def details(self) -> list[str]:
        return [f"noise {self.noise_std:g}"] * bool(self.noise_std) + [f"cost {self.cost:g}"]

    @cached_property
    def learner(self) -> Learner:
        return learner_for(self.gp)

    @property
    def fewest_runs(self) -> int:
        return self.learner.fewest_runs(len(self.inputs))

    # Its experiments

    @cached_property
    def sources(self) -> list[Source["Surrogate"]]:
        calling = self.inputs, self.vectorized
        cheaper = [Source(self, i, i, f.cost, f.run, *calling) for i, f in enumerate(self.cheaper)]
        return [*cheaper, Source(self, len(cheaper), None, self.cost, self.run, *calling)]

    @property
    def simulator(self) -> Source["Surrogate"]:
        return self.sources[-1]

    def source(self, cheaper: int | None) -> Source["Surrogate"]:
        """By an index into ``cheaper``, as users give it. None stands for the simulator."""
        if cheaper is None:
            return self.simulator
        if cheaper not in range(-len(self.cheaper), len(self.cheaper)):
            raise InputError(
                f"{self.name!r} has {len(self.cheaper)} cheaper model(s), so there is no fidelity "
                f"{cheaper!r}. Give an index into cheaper=, or None for the simulator itself."
            )
        return self.sources[int(cheaper) % len(self.cheaper)]

    # Where it can be run

    @property
    def limits(self) -> Array:
        """The ``2 x d`` bounds, infinite where there are none."""
        return np.transpose([self.bounds.get(name, (-math.inf, math.inf)) for name in self.inputs])

    def clip(self, points: Array) -> Array:
        """Move ``... x d`` points inside the bounds."""
        return np.clip(points, *self.limits)

    def clamp(self, points: Tensor) -> Tensor:
        """:meth:`clip` for a tensor."""
        return points.clamp(*as_tensor(self.limits, points.device)) if self.bounds else points

    def outside(self, points: Array) -> Array:
        """Which of ``... x d`` points lie outside the bounds."""
        low, high = self.limits
        return np.asarray(((points < low) | (points > high)).any(-1))


Solver = Source[Surrogate]  # the simulator, or one of its cheaper models


class Trained(NamedTuple):
    """A surrogate that is declared with runs of its simulator."""

    node: Surrogate
    runs: Runs


def _input_range(name: str, pair: Any, inputs: Sequence[str]) -> tuple[float, float]:
    if name not in inputs:
        raise InputError(f"bounds names {name!r}, which is no input. {suggest(name, inputs)}")
    with contextlib.suppress(TypeError, ValueError):
        low, high = pair
        low = -math.inf if low is None else float(low)
        high = math.inf if high is None else float(high)
        if low < high:
            return low, high
    raise InputError(f"the bounds of {name!r} must be (low, high) with low < high, not {pair!r}.")


def declare(
    graph: Graph,
    name: str,
    run: Callable[..., Any] | None = None,
    *,
    inputs: Sequence[str] | None = None,
    cost: float = 1,
    noise_std: float = 0,
    vectorized: bool = False,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    gp: GP | ExactGP | Callable[..., Any] | None = None,
    cheaper: Sequence[Fidelity] = (),
) -> Surrogate | Trained:
    """Add an expensive function, for which a Gaussian process stands in.

    Args:
        name: of the new node.
        run: the simulator. Without it, use ask and tell.
        inputs: its parents, if they are not its argument names.
        cost: of one run, in the same units as every other cost.
        noise_std: of a result, if the simulator scatters.
        vectorized: whether ``run`` takes 1-d arrays, and not floats.
        bounds: ``(low, high)`` for any input; no run is requested outside them.
        gp: a ``GP``, which sets the prior; an exact GP fitted elsewhere, with its data; or a
            function ``make(X, Y)`` that returns a fitted BoTorch model, called as results arrive.
        cheaper: low-fidelity versions of ``run``, cheapest first.
    """
    parents, runs = graph.parents_for(name, run, inputs), None
    with naming(name):
        if not parents:
            raise InputError("a surrogate needs inputs=. For one unknown, use parameter().")
        if not isinstance(cheaper, Sequence) or any(type(f) is not Fidelity for f in cheaper):
            raise InputError("cheaper must be a list such as [Fidelity(coarse, cost=0.01)].")
        if isinstance(gp, ExactGP) and not cheaper:
            gp, runs = adopt(gp, len(parents), graph.device)
            noise_std = noise_std or float(runs.noise_std.mean())
        node = Surrogate(
            name,
            parents,
            run,
            check_number("cost", cost, above=0),
            check_number("noise_std", noise_std, at_least=0),
            bool(vectorized),
            {key: _input_range(key, pair, parents) for key, pair in (bounds or {}).items()},
            GP() if gp is None else gp,
            tuple(cheaper),
        )
        if cheaper and not node.learner.takes_cheaper:
            raise InputError("cheaper= needs a GP() that is fitted, to learn the discrepancy.")
        node.learner.check(len(parents))
    return node if runs is None else Trained(node, runs)
