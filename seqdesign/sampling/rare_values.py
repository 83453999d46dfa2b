"""The rare values of discrete inputs, whose design points no slope leads to.

The search for those design points holds the input's score fixed, at each of a few values in turn.
"""

from typing import NamedTuple

import numpy as np

from seqdesign.inference.view import View
from seqdesign.probability.discrete import slabs
from seqdesign.probability.mixtures import Component
from seqdesign.probability.tensors import Array, as_array

_SCORES = np.arange(0.0, 8.0)  # the scores tried; one apart, so that unit normals cover the gaps
_THIN = 0.03  # a value whose scores span less than this is hit by about 1% of the samples near it
SECANT = 0.6  # the difference step for a discrete input: wider than most values of a count span


class Held(NamedTuple):
    """A ``score`` in one ``column`` of ``u``, and the std that covers that value's scores."""

    column: int
    score: float
    std: float = 1.0

    def component(self, weight: float, point: Array) -> Component:
        axis = np.eye(len(point))[:, [self.column]]
        return Component(weight, point, 1.0, axis, np.array([self.std]))


def stepped_columns(view: View) -> list[int]:
    return [view.layout.u_column(k) for k in view.stepped if k in view.layout.aleatory]


def thin_values(view: View, width: float = _THIN) -> list[Held]:
    """Return the values whose scores span less than ``width``, so that samples step over them."""
    laws = {k: view.graph.nodes[k].marginal for k in view.stepped if k in view.layout.inputs}
    return [
        Held(view.layout.u_column(name), (low + high) / 2, (high - low) / 2)
        for name, law in laws.items()
        for low, high in (slabs(law) if law else ())
        if 0 < high - low < width
    ]


def rare_values(view: View) -> list[Held]:
    found = thin_values(view, SECANT)
    for column in stepped_columns(view):
        u = np.zeros((2, len(_SCORES), view.layout.u_size))
        u[..., column] = [_SCORES, -_SCORES]
        own = as_array(view.values(u, strict=False)[view.layout.aleatory[column]])
        changes = np.diff(np.broadcast_to(own, u.shape[:-1])) != 0
        found += [Held(column, score) for score in u[:, 1:, column][changes]]
    return found
