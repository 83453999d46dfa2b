"""Checking the results that a surrogate is given."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from seqdesign.errors import InputError
from seqdesign.experiment import MAX_RESULTS
from seqdesign.model.nodes import Surrogate
from seqdesign.probability.tensors import TINY, as_array
from seqdesign.simulators.calls import describe_point
from seqdesign.surrogates.predictor import Runs

_SAME_POINT = 1e-10  # of each input's range
_LEAST_RANGE = 1e-3  # of an input's size, for one that hardly varies
_SAME_RESULT, _ROUNDING = 1e-6, 1e-12  # of the results' range, and of their size


def as_runs(node: Surrogate, values: Any, at: Mapping[str, Any] | None) -> Runs:
    if not hasattr(at, "keys") or at is None or set(at.keys()) != set(node.inputs):
        raise InputError(
            f"Results of {node.name!r} need at=, with the values of exactly these inputs: "
            f"{', '.join(node.inputs)}."
        )
    try:
        y = as_array(values).reshape(-1)
        columns = [np.broadcast_to(as_array(at[name]).reshape(-1), y.shape) for name in node.inputs]
    except (TypeError, ValueError):
        raise InputError(
            f"The results of {node.name!r} and each input in at= must be numbers, in arrays of "
            "the same length."
        ) from None
    x = np.stack(columns, 1)
    for i in np.flatnonzero(~np.isfinite(np.c_[x, y]).all(1))[:1]:
        raise InputError(
            f"{node.name!r} is {y[i]} at {describe_point(node.inputs, x[i])}. Inputs and results "
            "must be finite: leave failed runs out."
        )
    return Runs(x, y.copy(), np.full(len(y), node.noise_std))


def check_runs(node: Surrogate, runs: Runs) -> None:
    """Refuse too many results, and noise-free ones that disagree at one point."""
    if len(runs) > MAX_RESULTS:
        raise InputError(
            f"{node.name!r} would have {len(runs):,} results, and the limit is {MAX_RESULTS:,}. "
            "Keep those nearest the limit state."
        )
    exact = runs.noise_std == 0
    x, y = runs.x[exact], runs.y[exact]
    if len(y) < 2:
        return
    scale = np.ptp(x, axis=0) + TINY + _LEAST_RANGE * np.abs(x).max(0)
    for i, j in sorted(KDTree(x / scale).query_pairs(_SAME_POINT)):
        if abs(y[i] - y[j]) > _SAME_RESULT * np.ptp(y) + _ROUNDING * abs(y[i]):
            raise InputError(
                f"{node.name!r} has two different results, {y[i]:.12g} and {y[j]:.12g}, at "
                f"{describe_point(node.inputs, x[i])}. Correct the wrong one, or give the "
                "surrogate a noise_std if its results scatter."
            )
