"""Calling a cheap function of a field, which reduces its last axis to one number."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqdesign.graph.functions import call_flexibly
from seqdesign.graph.node import Values
from seqdesign.graph.signature import Signature
from seqdesign.probability.tensors import Array, as_array, as_tensor, rows_through_numpy

_CHUNK = 2**19  # The most values of the fields to compute at a time, which bounds the memory.
_SAME = 1e-6  # A relative tolerance, since a sum may round differently in a batch of another size.


def _for_each_row(call: Callable[[Tensor], Tensor], x: Tensor, sizes: tuple[int, ...]) -> Tensor:
    """Return ``call(x)``, after checking that it treats each sample independently."""
    padded = x
    # With as many samples as a field has points, reducing the wrong axis would go unnoticed.
    while len(padded) in sizes:
        padded = torch.cat([padded, x[:1]])
    result = call(padded)
    if result.shape not in ((len(padded),), (len(padded), 1)):
        raise ValueError("it must give one number for each sample, by reducing the last axis")
    result = result.reshape(-1)[: len(x)]
    alone = torch.stack([call(x[[row]]).reshape(()) for row in (0, -1)])
    rounding = _SAME * float(result.detach().nan_to_num(0, 0, 0).abs().max())
    if not torch.allclose(alone, result[[0, -1]], _SAME, rounding, equal_nan=True):
        raise ValueError("it mixes the samples, which lie along the first axis")
    return result


def call_on_vectors(
    name: str, function: Callable[..., Any], signature: Signature, values: Values
) -> Tensor:
    """Apply a function of fields to every sample.

    It is tried on a batch of tensors, then on a batch of NumPy arrays, and then on the 1-d arrays
    of one sample at a time.
    """
    x = signature.points(values)

    def on_batch(rows: Array) -> Array:
        return as_array(function(*map(as_array, signature.arguments(as_tensor(rows)))))

    def one_by_one(rows: Array) -> Array:
        samples = zip(*map(as_array, signature.arguments(as_tensor(rows))), strict=True)
        return np.array([function(*sample) for sample in samples], float)

    calls: list[Callable[[Tensor], Tensor]] = [
        lambda rows: as_tensor(function(*(a.clone() for a in signature.arguments(rows))), x.device),
        lambda rows: rows_through_numpy(on_batch, rows),
        lambda rows: rows_through_numpy(one_by_one, rows),
    ]
    chunks = x.reshape(-1, x.shape[-1]).split(max(_CHUNK // signature.width, 1))

    def way(call: Callable[[Tensor], Tensor]) -> Callable[[], Tensor]:
        return lambda: torch.cat([_for_each_row(call, rows, signature.sizes) for rows in chunks])

    if not x.numel():
        return x.new_zeros(x.shape[:-1])
    return call_flexibly(name, *map(way, calls)).reshape(x.shape[:-1])
