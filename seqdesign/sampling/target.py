"""The loss that a sampler evaluates, as defined by a state and a quantity."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from seqdesign.errors import InputError
from seqdesign.graph.layout import Layout
from seqdesign.inference.state import State
from seqdesign.inference.view import View
from seqdesign.model.lives import lasts, life_of, resolved
from seqdesign.probability.tensors import Array
from seqdesign.sampling.measures import (
    UNBOUNDED,
    Measure,
    Probability,
    Quantity,
    TailRisk,
    measure_of,
)


def view_for(state: State, quantity: Quantity, free: Iterable[str] = ()) -> View:
    """Return the part of a state that a quantity depends on, over its life if it has one."""
    state.graph.check_scalar(quantity.node)
    if lasts(state, quantity.node) and getattr(quantity, "until", None) is None:
        return View(state, [quantity.node], free=free)
    if not isinstance(measure_of(quantity), Probability):
        raise InputError(
            f"{quantity.node!r} has a value in each period, and {quantity} needs one. Choose a "
            f"period with model.fix({state.graph.time_name}=...), or ask for a Failure."
        )
    life = life_of(state, quantity)
    return View(replace(state, until=life.times[-1]), [quantity.node], free=free, life=life)


@dataclass(frozen=True, eq=False)
class Target:
    """A quantity's ``measure``, with the ``view`` of the state that the quantity depends on."""

    view: View
    measure: Measure

    @classmethod
    def of(cls, state: State, quantity: Quantity) -> "Target":
        measure, view = measure_of(quantity), view_for(state, quantity)
        collapsing = [node.name for node in view.surrogates if node.crash_fails]
        if collapsing and not isinstance(measure, Probability):
            raise InputError(
                f"A crash of {collapsing[0]!r} means failure, but gives {quantity.node!r} no "
                "value, which a tail needs. Ask for a Failure, or return a number for a collapse."
            )
        if not (view.layout.inputs or view.parameters):
            raise InputError(
                f"{quantity.node!r} depends on no random input or parameter: see model.random()."
            )
        return cls(view if view.surrogates else resolved(view), measure)

    @property
    def state(self) -> State:
        return self.view.state

    @property
    def layout(self) -> Layout:
        return self.view.layout

    @property
    def quantity(self) -> Quantity:
        return self.measure.quantity

    @property
    def needs_paths(self) -> bool:
        """Whether the surrogates' errors must be drawn as joint paths."""
        predictors = self.view.predictors.values()
        tail = isinstance(self.measure, TailRisk)
        return any(tail or predictor.findings.rough_error for predictor in predictors)

    def loss(self, u: Array, e: Array | None = None) -> Array:
        """Return the loss at ``u``, which may be NaN.

        What is unknown is held at its median, unless ``e`` is given.
        """
        return self.loss_of(self.view.output(u, e, if_crashed=self.worst))

    @property
    def worst(self) -> float:
        """The node's value that stands for a crash that means failure."""
        return self.measure.sign * math.inf

    def loss_of(self, values: Array) -> Array:
        """Convert values of the node to losses."""
        return np.clip(self.measure.sign * values, -UNBOUNDED, UNBOUNDED)

    def on(self, state: State) -> "Target":
        """Return the same target for a state that has other evidence."""
        return replace(self, view=self.view.on(state))

    def in_one_period(self) -> "Target":
        """Return the target for failure in one random period, or itself if it has no life."""
        return replace(self, view=self.view.living(None)) if self.view.life else self

    def joined(self) -> "Target":
        """Return the target with the parameters among the random inputs.

        A probability of that target is the mean over the parameters' posterior.
        """
        return replace(self, view=self.view.joined())
