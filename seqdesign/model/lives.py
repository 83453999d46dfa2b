"""Finding the periods that a ``Failure`` covers, if its node changes with time."""

from dataclasses import replace
from typing import Any

import numpy as np

from seqdesign.errors import InputError
from seqdesign.graph.life import Life
from seqdesign.graph.nodes import Time
from seqdesign.inference.state import State
from seqdesign.inference.view import View
from seqdesign.probability.streams import sobol_normal, stream

# The usual and the finer rule for integrating a period's inputs are compared at this many points.
# Their scores are multiplied by the second number.
_COMPARED, _SPREAD = 32, 1.5
_AGREED = 0.03  # the mean relative difference in probability up to which the usual rule is kept
# A probability that is too small for either rule to resolve. Differences below it are ignored.
_NIL = 1e-13


def lasts(state: State, name: str) -> bool:
    """Return whether a node has one value for the whole life, or is asked about at one time."""
    return name not in state.graph.timed or state.graph.time_name in state.design


def life_of(state: State, failure: Any, until: float | None = None, past: bool = False) -> Life:
    """Return the life of a ``Failure``, with the periods that are not known to be survived.

    Args:
        until: the end of its last period; by default the failure's own, or the end of the axis.
        past: whether the life is one that was survived, so that it starts with the first period.
    """
    if not hasattr(failure, "above"):
        raise InputError(f"A life needs a Failure, such as Failure('margin'), and not {failure!r}.")
    graph, name = state.graph, failure.node
    graph.check_scalar(name)
    if lasts(state, name):
        cause = "is asked about at one fixed time" if name in graph.timed else "does not change"
        raise InputError(
            f"{name!r} {cause}, so it has no life to speak of. It must depend on the time axis, "
            "or on an input with each=: see model.time()."
        )
    time = graph.node(graph.time_name, Time)
    until = failure.until if until is None else until
    times = time.times if until is None else time.up_to(time.checked(until))
    sign, limit = (-1.0, -failure.below) if failure.above is None else (1.0, failure.above)
    survived = state.survived_until(Life(name, sign, limit, times))
    if not (left := tuple(each for each in times if past or each > survived)):
        raise InputError(
            f"{failure} is known to be zero, since the model has survived until {survived:g}. Ask "
            "about a later time."
        )
    return Life(name, sign, limit, left)


def resolved(view: View) -> View:
    """Return the view with the finer rule for each period's inputs, if the usual one misses much.

    That happens where only a narrow band of a load is harmful, as at a resonance.
    """
    if not (view.life and view.periods.fresh) or view.life.fine or not view.has_runs:
        return view
    if {node.name for node in view.nodes} & {*view.state.free_design} - view.free:
        return view
    times = view.life.times
    some = replace(
        view.life, times=tuple(dict.fromkeys([times[0], times[len(times) // 2], times[-1]]))
    )
    plain = view.on(view.state.without_readings()).joined()
    u = _SPREAD * sobol_normal(_COMPARED, plain.layout.u_size, stream(0, "lines"))
    rules = (plain.living(replace(some, fine=fine)) for fine in (False, True))
    usual, finer = (-np.expm1(each.log_survivals(u)) for each in rules)
    differences = np.abs(usual - finer) / (np.maximum(usual, finer) + _NIL)
    return view.living(replace(view.life, fine=True)) if differences.mean() > _AGREED else view
