"""The designs of a problem, as points of the unit cube."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from seqdesign.errors import InputError
from seqdesign.graph.nodes import DesignVariable
from seqdesign.inference.state import State
from seqdesign.inference.view import View
from seqdesign.probability.tensors import Array
from seqdesign.sampling.measures import Quantity
from seqdesign.sampling.quantities import VaR
from seqdesign.sampling.target import Target


@dataclass(frozen=True, repr=False)
class Plain(VaR):
    """A node that depends on the design alone: every quantile of it is its value."""

    def __str__(self) -> str:
        return self.node


def view_of(state: State, quantity: Quantity | str) -> View:
    if not isinstance(quantity, str):
        return Target.of(state, quantity).view
    state.graph.check_scalar(quantity)
    view = View(state, [quantity])
    if view.layout.aleatory or view.parameters:
        raise InputError(
            f"{quantity!r} is uncertain. Ask for a quantity of it, such as CVaR({quantity!r})."
        )
    return view


class DesignSpace:
    """The space of the free design variables on which any of the ``quantities`` depends."""

    def __init__(self, state: State, quantities: Sequence[Quantity | str]) -> None:
        self._state = state
        used = {n.name for quantity in quantities for n in view_of(state, quantity).nodes}
        self.names = [name for name in state.free_design if name in used]
        self.variables = [state.graph.node(name, DesignVariable) for name in self.names]
        if not self.names:
            raise InputError(
                f"{quantities[0]} depends on no free design variable: see model.design_variable()."
            )

    def design(self, point: Array) -> dict[str, float]:
        ends = np.transpose([(variable.low, variable.high) for variable in self.variables])
        values = np.clip(ends[0] + point * (ends[1] - ends[0]), *ends).tolist()
        return {variable.name: x for variable, x in zip(self.variables, values, strict=True)}

    def point(self, design: Mapping[str, float]) -> Array:
        """Return a design as a point of the unit cube, with any variable that it lacks centred."""
        self._state.with_design(design)
        return np.array(
            [
                (design.get(v.name, (v.low + v.high) / 2) - v.low) / (v.high - v.low)
                for v in self.variables
            ]
        )
