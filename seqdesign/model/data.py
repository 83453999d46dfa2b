"""Checking the numbers that a model is given: results, and bounds."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from seqdesign.censoring import Censored, Result
from seqdesign.errors import InputError, check_number, suggest
from seqdesign.experiment import MAX_RESULTS
from seqdesign.model.nodes import Surrogate
from seqdesign.probability.tensors import as_array
from seqdesign.simulators.calls import describe_point
from seqdesign.surrogates.predictor import Runs


def measurement_results(name: str, values: Any) -> tuple[Result, ...]:
    items = values if isinstance(values, list | tuple) else [values]
    results: list[Result] = []
    for item in items:
        for value in item.reshape(-1).tolist() if hasattr(item, "reshape") else [item]:
            censored = isinstance(value, Censored)
            results.append(value if censored else check_number(f"A result of {name!r}", value))
    return tuple(results)


def surrogate_runs(
    node: Surrogate, values: Any, at: Mapping[str, Any] | None, noise: float
) -> Runs:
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
    return Runs(x, y.copy(), np.full(len(y), noise))


def check_runs(node: Surrogate, runs: Runs) -> None:
    """Refuse too many results, and noise-free ones that disagree at one point."""
    if len(runs) > MAX_RESULTS:
        raise InputError(
            f"{node.name!r} would have {len(runs):,} results, and the limit is {MAX_RESULTS:,}. "
            "Keep those nearest the limit state."
        )
    x, y = runs.x[runs.noise_std == 0], runs.y[runs.noise_std == 0]
    if len(y) < 2:
        return
    pairs = KDTree(x / (np.ptp(x, axis=0) + 1e-300 + 1e-3 * np.abs(x).max(0))).query_pairs(1e-10)
    for i, j in sorted(pairs):
        if abs(y[i] - y[j]) > 1e-6 * np.ptp(y) + 1e-12 * abs(y[i]):
            raise InputError(
                f"{node.name!r} has two different results, {y[i]:.12g} and {y[j]:.12g}, at "
                f"{describe_point(node.inputs, x[i])}. Correct the wrong one, or give the "
                "surrogate a noise_std if its results scatter."
            )


def input_range(name: str, pair: Any, inputs: Sequence[str]) -> tuple[float, float]:
    if name not in inputs:
        raise InputError(f"bounds names {name!r}, which is no input. {suggest(name, inputs)}")
    with contextlib.suppress(TypeError, ValueError):
        low, high = (
            float(open_end if end is None else end)
            for end, open_end in zip(pair, (-math.inf, math.inf), strict=True)
        )
        if low < high:
            return low, high
    raise InputError(f"the bounds of {name!r} must be (low, high) with low < high, not {pair!r}.")
