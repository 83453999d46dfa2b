"""Discrete distributions: listed values, empirical data, and counts."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from seqdesign.errors import InputError
from seqdesign.probability.distribution import Distribution, ScipyDistribution
from seqdesign.probability.families import is_lenient
from seqdesign.probability.tensors import Array, as_array, as_tensor, through_numpy

_TOTAL = 1e-3  # probabilities that were rounded by hand may miss a sum of one by this much
_MOST_SHOWN = 6  # the most values that a repr lists
_FURTHEST = 37.0  # the score at which a tail's probability underflows
_DOUBLINGS = 53  # the most doublings of a search step: a float holds whole numbers up to 2**53
# ``slabs`` goes through the values one by one, so it limits their number and the score it goes to.
_FEW_VALUES, _LAST_SLAB = 64, 8.0


def _stacked(what: str, items: Any) -> Tensor:
    """Stack ``items`` along a last axis. An item may be an array, such as a parent's values."""
    try:
        if isinstance(items, Sequence) and any(hasattr(item, "shape") for item in items):
            return torch.stack(torch.broadcast_tensors(*map(as_tensor, items)), -1)
        return torch.atleast_1d(as_tensor(items))
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{what} must be a list of numbers, not {items!r:.80}.") from None


def _take(table: Tensor, index: Tensor) -> Tensor:
    table = table.to(index.device)
    if table.ndim == 1:
        return table[index]
    return table.expand(*index.shape, -1).gather(-1, index[..., None])[..., 0]


def _count_below(ordered: Tensor, x: Tensor, inclusive: bool) -> Tensor:
    ordered = ordered.to(x.device)
    if ordered.ndim == 1:
        return torch.searchsorted(ordered, x.contiguous(), right=inclusive)
    return (ordered <= x[..., None] if inclusive else ordered < x[..., None]).sum(-1)


class Discrete(Distribution):
    """A distribution over a few values, such as the scenarios of a load.

    Args:
        values: the values that it can take.
        probabilities: one for each value. They must sum to one, and are equal by default.

    Example:
        >>> bolts = sd.Discrete([4, 3, 2], [0.9, 0.09, 0.01])
        >>> round(float(bolts.cdf(3)), 6)
        0.1
    """

    def __init__(self, values: Any, probabilities: Any = None) -> None:
        name = type(self).__name__
        values = _stacked(f"{name}: values", values)
        count = values.shape[-1]
        even = [1 / max(count, 1)] * count
        masses = _stacked(
            f"{name}: probabilities", even if probabilities is None else probabilities
        )
        if not count or masses.shape[-1] != count:
            raise InputError(f"{name} needs at least one value, and one probability for each.")
        values, masses = torch.broadcast_tensors(values, masses.detach().to(values.device))
        finite = values.isfinite().all(-1)
        self._possible = finite & (masses >= 0).all(-1) & ((masses.sum(-1) - 1).abs() <= _TOTAL)
        if not (self._possible.all() or is_lenient()):
            fault = "probabilities must be at least 0, and sum to 1"
            raise InputError(f"{name}: {fault if finite.all() else 'values must be finite'}.")
        self._values, order = values.sort(dim=-1)
        self._masses = (masses / masses.sum(-1, True)).gather(-1, order)
        # The score at which each value ends. It is computed from the nearer tail, for precision.
        below = self._masses.cumsum(-1)
        above = self._masses.flip(-1).cumsum(-1).flip(-1).roll(-1, -1)
        above[..., -1] = 0.0
        score = torch.special.ndtri(torch.minimum(below, above))
        self._ends = score.where(below < above, -score)

    @property
    def continuous(self) -> bool:
        return False

    def _defined(self, result: Tensor, argument: Tensor) -> Tensor:
        return result.where(self._possible.to(result.device) & ~argument.isnan(), math.nan)

    def from_normal(self, u: Any) -> Tensor:
        u = as_tensor(u)
        index = _count_below(self._ends, u.detach().clamp_min(-_FURTHEST), inclusive=False)
        return self._defined(_take(self._values, index.clamp_max(self._ends.shape[-1] - 1)), u)

    def to_normal(self, x: Any) -> Tensor:
        x = as_tensor(x)
        count = _count_below(self._values.detach(), x.detach(), inclusive=True)
        score = _take(self._ends, (count - 1).clamp_min(0))
        return self._defined(score.where(count > 0, -math.inf), x)

    def log_prob(self, x: Any) -> Tensor:
        x = as_tensor(x).detach()
        total = torch.nn.functional.pad(self._masses.cumsum(-1), (1, 0))
        start, end = (_count_below(self._values.detach(), x, side) for side in (False, True))
        alone = _take(self._masses, start.clamp_max(self._masses.shape[-1] - 1))
        repeated = _take(total, end) - _take(total, start)
        return self._defined(alone.where(end - start == 1, repeated).log(), x)

    @property
    def mean(self) -> float:
        return float(self._values @ self._masses)

    @property
    def std(self) -> float:
        return math.sqrt((self._values - self.mean) ** 2 @ self._masses)

    def __repr__(self) -> str:
        if self._values.ndim > 1:
            return "Discrete(...)"
        if len(self._values) > _MOST_SHOWN:
            return f"Discrete({len(self._values):,} values, mean={self.mean:.6g})"
        lists = (", ".join(f"{x:.6g}" for x in row) for row in (self._values, self._masses))
        return "Discrete([{}], [{}])".format(*lists)


class Empirical(Discrete):
    """The distribution of some data, in which every value or record is equally likely.

    It has no tails. An estimate reports the probability of a value beyond the data as not looked
    at, and warns if the event is too rare for this amount of data.

    Args:
        samples: one column of data. Or a table with a row for each record, which
            ``model.random(["wave", "surge"], ...)`` draws a row at a time.

    Attributes:
        size: how many values, or rows, it has.
    """

    def __init__(self, samples: Any) -> None:
        self._titles = [str(title) for title in getattr(samples, "columns", ())]
        try:
            data = np.squeeze(as_array(samples))
        except (TypeError, ValueError, RuntimeError):
            data = np.zeros(0)
        if data.ndim not in (1, 2) or len(data) < 2:
            raise InputError(
                "Empirical takes one column of two or more numbers, or a table of such columns."
            )
        if missing := int((~np.isfinite(data)).sum()):
            raise InputError(f"Empirical: {missing:,} samples are not finite. Leave them out.")
        self._rows = data.reshape(len(data), -1).copy()
        values, counts = np.unique(self._rows[:, 0], return_counts=True)
        super().__init__(values, counts / len(data))
        self.size = len(data)

    def _defined(self, result: Tensor, argument: Tensor) -> Tensor:
        if (columns := self._rows.shape[1]) > 1:
            raise InputError(
                f"This Empirical has {columns:,} columns, and one is needed. For paired records, "
                "give random() a name for each column, such as ['wave', 'surge']."
            )
        return super()._defined(result, argument)

    def __repr__(self) -> str:
        if self._rows.shape[1] > 1:
            return f"Empirical({self.size:,} rows of {self._rows.shape[1]:,})"
        return f"Empirical({self.size:,} samples, mean={self.mean:.6g}, std={self.std:.6g})"


def columns_of(records: Empirical, names: Sequence[str]) -> Array:
    """Return the table with a column for each name, matched by title or else by position."""
    rows, titles = records._rows, records._titles  # noqa: SLF001
    if {*names} <= {*titles}:
        return rows[:, list(map(titles.index, names))]
    if len(names) != rows.shape[1]:
        raise InputError(
            f"{len(names)} names are given for a table of {len(rows):,} rows and {rows.shape[1]:,} "
            "columns. It needs a row for each record, and a column for each name."
        )
    return rows


class ScipyCount(ScipyDistribution):
    """A ``scipy.stats`` family on the whole numbers, with its shapes, moved by ``loc``.

    SciPy's own inverse gives up in the far tails, so this one searches the CDF.
    """

    def __init__(self, family: Any, *shapes: Any, loc: Any = 0.0) -> None:
        super().__init__(family, *shapes)
        self._loc = as_tensor(loc)

    @property
    def continuous(self) -> bool:
        return False

    def _score(self, k: Array, *shapes: Array) -> Array:
        lower, upper = self._family.cdf(k, *shapes), self._family.sf(k, *shapes)
        return np.where(lower < upper, ndtri(lower), -ndtri(upper))

    def _invert(self, u: Array, *shapes: Array) -> Array:
        """Return the least count whose score reaches ``u``."""
        u = u.clip(-_FURTHEST, _FURTHEST)
        high = self._family.ppf(0.5, *shapes) + 0 * u
        low = high - 1
        for step in 2.0 ** np.arange(_DOUBLINGS):
            short, past = self._score(high, *shapes) < u, self._score(low, *shapes) >= u
            if not (short | past).any():
                break
            low, high = low - step * past, high + step * short
        for _ in range(_DOUBLINGS):
            if not (high - low > 1).any():
                break
            middle = np.ceil((low + high) / 2)
            reached = self._score(middle, *shapes) >= u
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return high

    def from_normal(self, u: Any) -> Tensor:
        arguments = (argument.detach() for argument in (as_tensor(u), *self._arguments))
        return self._loc + through_numpy(self._invert, *arguments)

    def to_normal(self, x: Any) -> Tensor:
        x = as_tensor(x).detach()
        count = (x - self._loc).round()
        return through_numpy(self._score, count - 1.0 * (count + self._loc > x), *self._arguments)

    def log_prob(self, x: Any) -> Tensor:
        return through_numpy(self._family.logpmf, as_tensor(x) - self._loc, *self._arguments)

    @property
    def mean(self) -> float:
        return super().mean + float(self._loc)

    def __repr__(self) -> str:
        return super().__repr__().replace(type(self).__name__, self._family.name)


def score_before(distribution: Distribution, x: Any) -> Tensor:
    """Return the lowest score of the value ``x``. ``to_normal`` returns its highest."""
    x = as_tensor(x).detach()
    return distribution.to_normal(x.nextafter(x.new_tensor(-math.inf)))


def slabs(distribution: Distribution) -> list[tuple[float, float]]:
    """Return the range of scores of each value, or an empty list unless the values are few."""
    ends, beyond = [-_FURTHEST], math.inf
    while not distribution.continuous and ends[-1] < _LAST_SLAB and len(ends) <= _FEW_VALUES:
        value = distribution.from_normal(np.nextafter(ends[-1], beyond))
        ends.append(float(distribution.to_normal(value)))
    return list(itertools.pairwise(ends)) if len(ends) <= _FEW_VALUES else []


def middle_score(distribution: Distribution, x: Any) -> Tensor:
    """Return a score safely inside the range that gives ``x``, or NaN if no score gives it."""
    if distribution.continuous:
        return distribution.to_normal(x)
    ends = torch.stack([score_before(distribution, x), distribution.to_normal(x)])
    low, high = ends.clamp(-_FURTHEST, _FURTHEST)
    nearest = torch.zeros_like(low).clamp(low, high)
    inset = ((high - low) / 2).clamp_max(0.5)
    possible = distribution.log_prob(x) > -math.inf
    return nearest.clamp(low + inset, high - inset).where(possible, math.nan)
