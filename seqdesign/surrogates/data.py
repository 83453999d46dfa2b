"""What a learner is given: runs, typical inputs, and a memo of its own earlier fits."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from seqdesign.probability.distribution import Distribution
from seqdesign.probability.tensors import Array, as_array
from seqdesign.surrogates.scaling import InputScaling

T = TypeVar("T")

# The number of fits that a memo keeps. That is enough for a few fidelities and pieces, with and
# without the latest run.
_REMEMBERED = 48
_REMEMBERED_PREDICTORS = 3  # Few whole predictors are kept, because each holds a matrix.
# The standard deviation of a rounding error, in steps, where it is treated as noise. It is more
# than that of a uniform error, since a campaign's runs gather at the edges between steps.
_ROUNDING_STD = 0.4


@dataclass(frozen=True, eq=False)
class Runs:
    """Results of one output of one simulator.

    Attributes:
        x, y, noise_std: ``n x d`` inputs, ``n`` values, which may be infinite, and their noise.
        sides: 1 or -1 where the truth is known only to lie above or below ``y``; otherwise 0.
        gradients: ``n x d`` derivatives of the values by the inputs; NaN where one is not known.
        widths: the width of the interval about ``y`` in which each result is known to lie. It is
            zero for an exact result.
    """

    x: Array
    y: Array
    noise_std: Array
    sides: Array
    gradients: Array
    widths: Array

    @classmethod
    def of(
        cls,
        x: Array,
        y: Array,
        noise_std: Array | float = 0.0,
        sides: Array | int = 0,
        gradients: Array | float = np.nan,
        widths: Array | float = 0.0,
    ) -> "Runs":
        zeros = np.zeros(len(y), np.int8)
        optional = gradients + np.zeros(x.shape), widths + 1.0 * zeros
        return cls(x, y, noise_std + 1.0 * zeros, sides + zeros, *optional)

    def __len__(self) -> int:
        return len(self.y)

    def __add__(self, other: "Runs") -> "Runs":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Runs(*map(np.concatenate, pairs))

    def __getitem__(self, rows: slice | Array) -> "Runs":
        return Runs(*(column[rows] for column in vars(self).values()))

    @property
    def ordinary(self) -> Array:
        """A mask of the results that are plain numbers: finite and not censored on one side."""
        return np.isfinite(self.y) & (self.sides == 0)

    @property
    def has_gradient(self) -> Array:
        """A mask of the results that are plain numbers and have at least one derivative."""
        return self.ordinary & np.isfinite(self.gradients).any(1)

    def known_std(self, step: float = 0.0) -> Array:
        """Return the std of each result's declared noise, including its rounding or interval."""
        return np.hypot(self.noise_std, _ROUNDING_STD * np.maximum(self.widths, step))

    def without_derivatives(self, columns: Array | slice = slice(None)) -> "Runs":
        """Return a copy without the derivatives by these inputs, or by default without any."""
        gradients = self.gradients.copy()
        gradients[:, columns] = np.nan
        return replace(self, gradients=gradients)


class Memo:
    """A cache of one surrogate's latest fits, keyed by their data. It changes no result."""

    def __init__(self, size: int = _REMEMBERED) -> None:
        self._size = size
        self._fits: dict[bytes, Any] = {}

    @cached_property
    def predictors(self) -> "Memo":
        """A smaller memo, for whole predictors."""
        return Memo(_REMEMBERED_PREDICTORS)

    def recall(self, kind: str, data: Sequence[Array], fit: Callable[[], T]) -> T:
        """Return the cached fit of this ``kind`` to these data, or else make it with ``fit``."""
        key = hashlib.sha256(b"".join([kind.encode(), *(a.tobytes() for a in data)])).digest()
        found = self._fits.pop(key) if key in self._fits else fit()
        self._fits = dict([*self._fits.items(), (key, found)][-self._size :])
        return found


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """Everything that a learner needs to fit one output.

    Attributes:
        runs: the results by fidelity, cheapest first. Predictions are for the last.
        typical: ``n x d`` draws of the inputs, which set the scale of each.
        marginals: the distributions of the skewed inputs, by column.
        outline: rough values of the function, which set the scale of the results if the runs cover
            too little for that. The function is then taken to be nearly a plane.
        scaling: the coordinates for the inputs, if the runs are too few to choose them.
        step: the step to which the results of the best fidelity are rounded, or zero.
        names: the name of the input that each column belongs to.
    """

    runs: Mapping[int, Runs]
    typical: Tensor
    marginals: Mapping[int, Distribution] = field(default_factory=dict)
    memo: Memo = field(default_factory=Memo)
    outline: Array | None = None
    scaling: InputScaling | None = None
    step: float = 0.0
    names: Sequence[str] = ()

    @property
    def best(self) -> Runs:
        return self.runs[max(self.runs)]

    @property
    def widths(self) -> Array:
        """The width of each best-fidelity result's interval, whether given or due to rounding."""
        return np.maximum(self.best.widths, self.step)

    @property
    def known_noise_std(self) -> Array:
        """The std of each best-fidelity result's declared noise, combined with its interval."""
        return self.best.known_std(self.step)

    @property
    def key(self) -> list[Array]:
        """The arrays on which a fit to plain numbers depends, for use as a key in the memo."""
        columns = (a for runs in self.runs.values() for a in vars(runs).values())
        return [as_array(self.typical), np.array([self.step, *self.runs]), *columns]

    @property
    def scalings(self) -> list[InputScaling]:
        """The coordinates for the inputs from which a fit may choose, the plain ones first."""

        def every() -> list[InputScaling]:
            plain = InputScaling(self.typical)
            others = plain.by_normal_score(self.marginals), plain.by_logarithm(self.marginals)
            apart = plain.with_point_masses_apart(self.marginals)
            return [plain, *filter(None, [*others, apart])]

        if self.scaling is not None:
            return [self.scaling]
        return self.memo.recall("scalings", [as_array(self.typical)], every)

    def only(self, rows: Array) -> "TrainingSet":
        """Return a copy that keeps only these rows of the best fidelity's results."""
        return self.with_best(self.best[rows])

    def with_best(self, runs: Runs) -> "TrainingSet":
        """Return a copy with these runs as the results of the best fidelity."""
        return replace(self, runs={**self.runs, max(self.runs): runs})

    def alone(self, runs: Runs) -> "TrainingSet":
        """Return a copy with these runs as the best fidelity's, and with no cheaper results."""
        return replace(self, runs={max(self.runs): runs})
