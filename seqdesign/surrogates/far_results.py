"""Finding a few results that lie beyond a gap which dwarfs the range of all the others.

A solver that converges on the collapsed structure gives such results. They may be too few for the
search for pieces, and they would ruin one GP through them all.
"""

import numpy as np

from seqdesign.probability.tensors import Array

# A gap counts if the result after it is this many times further from the median than the result
# before it.
_GAP = 10.0
_NEARER = 0.75  # At least this share of the results must lie before the gap.


def far_results(y: Array) -> Array | None:
    """Return a mask of the results beyond such a gap, or None if there is no gap.

    Only results on the same side of the median as the furthest one are included.
    """
    offsets = y - np.median(y)
    distances = np.sort(np.abs(offsets))[int(_NEARER * len(y)) :]
    before_a_gap = distances[:-1][(distances[1:] > _GAP * distances[:-1]) & (distances[:-1] > 0)]
    if not len(before_a_gap):
        return None
    side = np.sign(offsets[np.abs(offsets).argmax()])
    return side * offsets > before_a_gap[-1]
