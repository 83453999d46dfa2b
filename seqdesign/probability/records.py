"""The dependence between the columns of paired records, which are drawn a row at a time."""

import math

import numpy as np

from seqdesign.probability.tensors import Array


class Records:
    """A copula whose every draw has the ranks of one of the ``n x k`` rows, each equally often.

    The rows are cut into strips by the first column, each strip by the second, and so on down to
    single rows. Each uniform number picks one of those cuts. So a large number still means a large
    value, and design points and the search for failure regions keep their meaning.
    """

    def __init__(self, rows: Array) -> None:
        count, self.dim = rows.shape
        self._ranks = rows.argsort(0, kind="stable").argsort(0)
        # For each column, the start and size of the strip that holds each position in the order.
        self._cuts: list[tuple[Array, Array]] = []
        strips = [np.arange(count)]
        for column in range(self.dim):
            ordered = (own[self._ranks[own, column].argsort()] for own in strips)
            strips = [part for own in ordered for part in self._cut(own, self.dim - column)]
            sizes = np.array(list(map(len, strips)))
            self._cuts.append(((sizes.cumsum() - sizes).repeat(sizes), sizes.repeat(sizes)))
        self._order = np.concatenate(strips)

    @staticmethod
    def _cut(strip: Array, columns_left: int) -> list[Array]:
        return np.array_split(strip, math.ceil(len(strip) ** (1 / columns_left)))

    def inverse_rosenblatt(self, uniform: Array) -> Array:
        start, size = np.zeros(len(uniform), int), np.full(len(uniform), len(self._order))
        for column, (starts, sizes) in enumerate(self._cuts):
            place = start + np.minimum((uniform[:, column] * size).astype(int), size - 1)
            start, size = starts[place], sizes[place]
        return (self._ranks[self._order[start]] + 1 / 2) / len(self._order)

    def __repr__(self) -> str:
        return f"{len(self._order):,} paired records"
