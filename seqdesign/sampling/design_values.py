"""A design point as an engineer reads it: in the inputs' own units, with signed importance."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqdesign import wording
from seqdesign.errors import InputError, check_number, suggest
from seqdesign.graph.nodes import Field
from seqdesign.inference.view import View
from seqdesign.probability.tensors import Array

IDLE = 0.01  # an alpha that is too small for its sign to be known
_STEP = 1e-3  # the step of the differences that show how the inputs depend on each other


@dataclass(frozen=True, kw_only=True, repr=False)
class DesignPoint:
    """The likeliest values at which one mode of failure sets in, or a tail begins.

    Attributes:
        inputs: each random input and parameter there, in its own units. A field is a list.
        alpha: each one's importance, whose squares sum to one. It is positive for a resistance and
            negative for a load, as in EN 1990.
        reliability_index: its distance from the medians, in standard normal space. It is negative
            if the medians fail.
        share: the share of the probability that lies nearer to this design point than to any other.
        mode: the criterion that governs there, if the margin is the least of several. Otherwise
            it is empty.

    Example:
        >>> model = sd.Model()
        >>> model.random("strength", sd.Normal(mean=30, std=3))
        >>> model.random("load", sd.Normal(mean=15, std=4))
        >>> model.function("margin", lambda strength, load: strength - load)
        >>> (point,) = sd.estimate(model, sd.Failure("margin")).design_points
        >>> point
        index 3.00, 100% of the probability: load=24.6 (-0.80), strength=24.6 (+0.60)
        >>> round(point.partial_factors({"load": 20})["load"], 2)
        1.23
    """

    inputs: dict[str, Any]
    alpha: dict[str, float]
    reliability_index: float
    share: float
    mode: str = ""

    def partial_factors(self, characteristic: Mapping[str, float]) -> dict[str, float]:
        """Find the factors that take characteristic values to this design point.

        They belong to its own reliability index. For a target's, use a design that just meets it.

        Args:
            characteristic: the value of each input that is to have a factor, such as the 5%
                quantile of a strength.

        Returns:
            By name, the design value over the characteristic one for a load, and the reverse for a
            resistance. For negative values the two change places, so that over 1 is always
            cautious. An input whose alpha is under 0.01 is neither, and gets NaN.
        """
        if not isinstance(characteristic, Mapping):
            raise InputError("characteristic must map names to values, as in {'strength': 355}.")
        return {name: self._partial_factor(name, value) for name, value in characteristic.items()}

    def _partial_factor(self, name: str, characteristic: float) -> float:
        numbers = [k for k, value in self.inputs.items() if not isinstance(value, list)]
        if name not in numbers:
            raise InputError(
                f"{name!r} is not a random input or a parameter of this design point, or is a "
                f"field. {suggest(name, numbers)}"
            )
        design = self.inputs[name]
        if design * check_number(f"The characteristic {name!r}", characteristic) <= 0:
            raise InputError(
                f"No factor takes {name!r} from {characteristic:g} to {design:.4g}. Give a value "
                "of the same sign, or use their difference, as for a tolerance."
            )
        if abs(self.alpha[name]) < IDLE:
            return math.nan
        worse_if_smaller = (self.alpha[name] > 0) == (design > 0)
        return characteristic / design if worse_if_smaller else design / characteristic

    def to_dict(self) -> dict[str, Any]:
        """Return plain data for JSON."""
        return {**vars(self), "inputs": dict(self.inputs), "alpha": dict(self.alpha)}

    def __repr__(self) -> str:
        return wording.design_point(self.to_dict())


def _importance_vector(view: View, u: Array, normal: Array) -> Array:
    """Return Der Kiureghian's gamma (2005), which is ``normal`` for independent inputs.

    It is the margin's slope in each variable with the others held, times that variable's spread. So
    a load keeps its sign however strongly it is correlated with a strength.
    """
    steps = _STEP * np.eye(len(u))
    jacobian = (view.own_scores(u + steps) - view.own_scores(u - steps)).T / (2 * _STEP)
    if not np.isfinite(jacobian).all():
        return normal
    gamma = np.linalg.norm(jacobian, axis=1) * np.linalg.lstsq(jacobian.T, normal)[0]
    return gamma / (np.linalg.norm(gamma) or 1.0)


def _in_the_critical_period(view: View, u: Array, normal: Array) -> tuple[Array, Array]:
    """Return a life's design point with its likeliest period and that period's own inputs.

    The weight of the score that decides the life goes to those inputs.
    """
    (point,) = view.critical(u[None], period=view.period_indices(u[None]).argmin(-1))
    normal, fresh = normal.copy(), view.fresh_columns
    size = normal[fresh].sum() / math.sqrt(len(fresh) or 1)
    normal[fresh] = abs(size) * point[fresh] / (np.linalg.norm(point[fresh]) or 1.0)
    normal[view.time_column] = 0.0
    return point, normal


def described(
    view: View, u: Array, normal: Array, beta: float, share: float, predicted: bool
) -> DesignPoint:
    """Return the design point at ``u`` of a joined view.

    Args:
        normal: the limit state's normal, which points away from the medians. It is ``u`` if that is
            standard normal.
        predicted: the surrogates may be asked, for an input whose distribution depends on one.
    """
    hidden: list[str] = []
    if view.life and view.surrogates and not view.has_runs:
        hidden = [view.graph.time_name, *view.periods.fresh]  # Only further runs would tell them.
    elif view.life:
        u, normal = _in_the_critical_period(view, u, normal)
    here, medians = (view.at_point(point, predicted) for point in (u, np.zeros_like(u)))
    gamma = _importance_vector(view, u, -normal / (beta or 1.0))
    owners = np.array(view.layout.u_nodes)
    inputs, alpha = {}, {}
    for name in dict.fromkeys(view.layout.u_nodes):
        if name not in here:  # it is only tied to one that matters
            continue
        own = gamma[owners == name]
        if isinstance(view.graph.nodes[name], Field):  # a field resists if it is low where it fails
            side = beta * (np.mean(medians[name]) - np.mean(here[name]))
            alpha[name] = math.copysign(np.linalg.norm(own), side)
        else:
            alpha[name] = float(own[0])
        if np.isfinite(here[name]).all() and name not in hidden:
            inputs[name] = here[name]
    size = math.hypot(*alpha.values()) or 1.0
    alpha = {name: value / size for name, value in alpha.items()}
    return DesignPoint(inputs=inputs, alpha=alpha, reliability_index=beta, share=share)
