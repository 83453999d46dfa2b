"""Choosing few sets that together hold nearly all of some items.

The greedy choice leaves slivers between its sets, each of which costs a run. So its last set is
dropped for as long as exchanging the others, one at a time, can make up for it.
"""

import numpy as np

from seqdesign.probability.tensors import Array

_WORTHWHILE = 0.1  # of the items that may be left out: the least that a further set must add
_SWEEPS = 3  # of exchanges, after which there is seldom another gain


def _greedy(holds: Array, worth: Array, allowed: float) -> list[int]:
    chosen, left = list[int](), np.ones(len(holds), bool)
    while left.sum() >= allowed:
        gains = worth * holds[left].sum(0)
        if not gains.max(initial=0) >= _WORTHWHILE * allowed:
            break
        chosen.append(int(gains.argmax()))
        left &= ~holds[:, chosen[-1]]
    return chosen


def _exchanged(holds: Array, worth: Array, chosen: list[int]) -> list[int]:
    """Put the best set in the place of each chosen one, given all the others."""
    chosen = list(chosen)
    for place in list(range(len(chosen))) * _SWEEPS:
        others = chosen[:place] + chosen[place + 1 :]
        chosen[place] = int((worth * holds[~holds[:, others].any(1)].sum(0)).argmax())
    return chosen


def small_cover(holds: Array, worth: Array, share_left: float) -> list[int]:
    """Return the indices of few sets that leave less than that share of the items, if any do.

    Args:
        holds: ``items x sets``; whether each set holds each item.
        worth: of each set, by which its count of items is multiplied.
    """
    allowed = share_left * len(holds)
    chosen = _greedy(holds, worth, allowed)
    while len(chosen) > 1:
        fewer = _exchanged(holds, worth, chosen[:-1])
        if (~holds[:, fewer].any(1)).sum() >= allowed:
            break
        chosen = fewer
    return sorted(chosen, key=lambda index: -worth[index] * holds[:, index].sum())
