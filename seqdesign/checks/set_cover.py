"""Choosing a few sets that together hold nearly all of some items.

The greedy choice leaves thin gaps between its sets, and covering each costs a run. So its last set
is dropped repeatedly, for as long as exchanging the others, one at a time, can make up for it.
"""

import numpy as np

from seqdesign.probability.tensors import Array

# A further set is chosen only if it adds at least this share of the items that may be left out.
_WORTHWHILE = 0.1
_SWEEPS = 3  # The number of rounds of exchanges. More rounds seldom gain anything.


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
    """Replace each chosen set in turn by the best one, given all the others."""
    chosen = list(chosen)
    for place in list(range(len(chosen))) * _SWEEPS:
        others = chosen[:place] + chosen[place + 1 :]
        chosen[place] = int((worth * holds[~holds[:, others].any(1)].sum(0)).argmax())
    return chosen


def small_cover(holds: Array, worth: Array, share_left: float) -> list[int]:
    """Return the indices of a few sets that leave out less than ``share_left`` of the items.

    If no choice achieves that, the greedy one is returned. The most valuable set comes first.

    Args:
        holds: ``items x sets``; whether each set holds each item.
        worth: the weight of each set, by which its count of items is multiplied.
    """
    allowed = share_left * len(holds)
    chosen = _greedy(holds, worth, allowed)
    while len(chosen) > 1:
        fewer = _exchanged(holds, worth, chosen[:-1])
        if (~holds[:, fewer].any(1)).sum() >= allowed:
            break
        chosen = fewer
    return sorted(chosen, key=lambda index: -worth[index] * holds[:, index].sum())
