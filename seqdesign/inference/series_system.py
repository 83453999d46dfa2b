"""Finding out whether a margin is the least of several criteria, and evaluating each by itself.

Nothing has to be declared. A parent of a function is tried as a criterion by making it harmless.
The margin is a series system if, at every trial point, it equals the worst of its criteria alone.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import torch

from seqdesign.errors import SeqdesignError
from seqdesign.graph.node import Scope, Values
from seqdesign.graph.nodes import Constant, DesignVariable, Function
from seqdesign.inference.view import View
from seqdesign.probability.tensors import Array, as_array

_FAR = 1e30  # A criterion at this value, with one of the two signs, can no longer govern.
_HARMLESS = (_FAR, -_FAR, 0.0)  # Zero serves a criterion that is judged by its absolute value.
_OUT_OF_PLAY = 1e15  # A loss this far below zero comes from a harmless value, and no real one.

Settings = Mapping[str, float]  # the harmless value of some parents


@dataclass(frozen=True)
class _Trial:
    """The loss at some points, with some parents of the function ``junction`` set by hand."""

    view: View
    sign: float
    junction: Function
    values: Values
    count: int

    def loss(self, settings: Settings) -> Array:
        changed = {name: self.values[name] * 0 + value for name, value in settings.items()}
        changed = {name: x.nan_to_num(settings[name]) for name, x in changed.items()}
        values = self.values | {self.junction.name: _value(self.junction, self.values | changed)}
        later = self.view.graph.descendants(self.junction.name)
        for node in (node for node in self.view.nodes if node.name in later):
            values[node.name] = _value(cast(Function, node), values)
        return self.sign * np.broadcast_to(as_array(values[self.view.outputs[0]]), self.count)

    def harmless_value(self, name: str, loss: Array) -> tuple[float, Array] | None:
        """Return the value that takes a parent out of play, and the loss that the others leave."""
        for value in _HARMLESS:
            left = self.loss({name: value})
            if (left <= loss).all() and np.median(left) > -_OUT_OF_PLAY:
                return value, left
        return None


def _value(node: Function, values: Values) -> torch.Tensor:
    return node.value(Scope(values, {}, {}, lambda *_: {}))


def _junctions(view: View) -> Iterator[Function]:
    """Yield the functions of several parents from which only functions lead to the output."""
    nodes = {node.name: node for node in view.nodes}
    for node in reversed(view.nodes):
        later = view.graph.descendants(node.name) & nodes.keys()
        is_cheap_from_here = all(isinstance(nodes[name], Function) for name in later)
        if isinstance(node, Function) and len(node.inputs) > 1 and is_cheap_from_here:
            yield node


def _criteria(trial: _Trial) -> list[dict[str, float]]:
    """Return the parents of each criterion. Those that remove the same mode form one together."""
    loss, groups = trial.loss({}), dict[object, dict[str, float]]()
    for name in trial.junction.inputs:
        parent = trial.view.graph.nodes[name]
        if parent.vector_size or isinstance(parent, Constant | DesignVariable):
            continue
        if found := trial.harmless_value(name, loss):
            value, left = found
            effect = name if np.array_equal(left, loss) else left.tobytes()
            groups.setdefault(effect, {})[name] = value
    return list(groups.values())


@dataclass(frozen=True)
class SeriesSystem:
    """A loss that is the worst of several criteria, which meet in the function ``junction``."""

    view: View
    sign: float
    junction: Function
    criteria: Sequence[Settings]

    @property
    def names(self) -> list[str]:
        return [" & ".join(parents) for parents in self.criteria]

    def _alone(self, trial: _Trial) -> Array:
        others = (
            {name: x for other in self.criteria if other is not own for name, x in other.items()}
            for own in self.criteria
        )
        return np.array(list(map(trial.loss, others)))

    @torch.no_grad()
    def losses(self, u: Array) -> Array:
        """Return ``criteria x n`` losses, each as if that criterion were the only one."""
        values = self.view.values(u, strict=False)
        return self._alone(_Trial(self.view, self.sign, self.junction, values, len(u)))

    @classmethod
    @torch.no_grad()
    def found_in(cls, view: View, sign: float, u: Array) -> "SeriesSystem | None":
        """Return the system that the points ``u`` bear out, if there is one.

        Args:
            sign: turns the view's first output into a loss.
        """
        junctions = [] if view.life else list(_junctions(view))
        values = view.values(u, strict=False) if junctions else {}
        for junction in junctions:
            trial = _Trial(view, sign, junction, values, len(u))
            try:
                with np.errstate(all="ignore"):
                    system = cls(view, sign, junction, _criteria(trial))
                    worst = system._alone(trial).max(0) if len(system.criteria) > 1 else None
            except SeqdesignError:  # The user's function may refuse such extreme values.
                continue
            if worst is not None and np.array_equal(worst, trial.loss({})):
                return system
        return None
