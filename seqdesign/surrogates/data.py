"""What a learner is given: runs, typical inputs, and a memo of its own earlier fits."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from seqdesign.probability.distribution import Distribution
from seqdesign.probability.tensors import Array

T = TypeVar("T")

_REMEMBERED = 32  # fits: those of a few fidelities and regimes, with and without the latest run
_REMEMBERED_PREDICTORS = 3  # each holds a matrix


@dataclass(frozen=True, eq=False)
class Runs:
    """Results of one output of one simulator.

    Attributes:
        x, y, noise_std: ``n x d`` inputs, ``n`` values, which may be infinite, and their noise.
        sides: 1 or -1 where the truth is known only to lie above or below ``y``; otherwise 0.
        aside: which lie so far out that they are kept from a smooth fit.
    """

    x: Array
    y: Array
    noise_std: Array
    sides: Array
    aside: Array

    @classmethod
    def of(
        cls, x: Array, y: Array, noise_std: Array | float = 0.0, sides: Array | int = 0
    ) -> "Runs":
        zeros = np.zeros(len(y), np.int8)
        return cls(x, y, noise_std + 1.0 * zeros, sides + zeros, zeros != 0)

    def __len__(self) -> int:
        return len(self.y)

    def __add__(self, other: "Runs") -> "Runs":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Runs(*map(np.concatenate, pairs))

    def __getitem__(self, rows: slice | Array) -> "Runs":
        return Runs(*(column[rows] for column in vars(self).values()))

    @property
    def ordinary(self) -> Array:
        """Which are plain numbers."""
        return np.isfinite(self.y) & (self.sides == 0)


class Memo:
    """The latest fits of one surrogate, by their data. It saves time, and changes no result."""

    def __init__(self, size: int = _REMEMBERED) -> None:
        self._size = size
        self._fits: dict[bytes, Any] = {}

    @cached_property
    def predictors(self) -> "Memo":
        """A smaller one, for whole predictors."""
        return Memo(_REMEMBERED_PREDICTORS)

    def recall(self, data: Sequence[Array], fit: Callable[[], T]) -> T:
        key = hashlib.sha256(b"".join(part.tobytes() for part in data)).digest()
        found = self._fits.pop(key, None) or fit()
        self._fits = dict([*self._fits.items(), (key, found)][-self._size :])
        return found


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """Attributes:
    runs: by fidelity, cheapest first. Predictions are for the last.
    typical: ``n x d`` draws of the inputs, which set the scale of each.
    marginals: by column, the distributions of the inputs that are skewed.
    outline: values that set the scale of the results, if the runs cover too little for that. The
        function is then taken to be nearly a plane.
    """

    runs: Mapping[int, Runs]
    typical: Tensor
    marginals: Mapping[int, Distribution] = field(default_factory=dict)
    memo: Memo = field(default_factory=Memo)
    outline: Array | None = None

    @property
    def best(self) -> Runs:
        return self.runs[max(self.runs)]
