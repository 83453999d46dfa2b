"""Dependence, as a map from independent normal scores to the variables' dependent scores."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import networkx as nx
import numpy as np
from scipy.special import ndtr, ndtri
from torch import Tensor

from seqdesign.errors import InputError
from seqdesign.probability.dependence import matrix_root
from seqdesign.probability.records import Records
from seqdesign.probability.streams import sobol_normal, stream
from seqdesign.probability.tensors import Array, as_tensor, rows_through_numpy

_EDGE = 2.0**-53  # uniform numbers stay this far from 0 and 1: as near to 1 as float64 comes
_TRIAL_POINTS = 512  # the number of fixed points at which a copula is tried
_UNEVEN = 0.25  # the scores at those points may miss a mean of 0 and a std of 1 by this much
_FAR = 8.0  # a score that a copula reaches if it keeps all the digits of a probability


@dataclass(frozen=True, eq=False)
class Copula:
    """The user's copula object, ``source``, and the ``names`` of the variables that it joins."""

    names: tuple[str, ...]
    source: Any

    def _dependent(self, uniform: Array) -> Array:
        uniform = np.asfortranarray(uniform)
        if hasattr(self.source, "inverse_rosenblatt"):
            return np.asarray(self.source.inverse_rosenblatt(uniform), float)
        return np.c_[uniform[:, 0], self.source.hinv1(uniform)]  # a pair copula

    def scores(self, independent: Array) -> Array:
        """Return the dependent normal scores for ``n x k`` independent ones."""
        known = np.isfinite(independent).all(1, keepdims=True)
        uniform = ndtr(np.where(known, independent, 0.0)).clip(_EDGE, 1 - _EDGE)
        dependent = self._dependent(uniform) if len(uniform) else uniform
        return np.where(known, ndtri(dependent.clip(_EDGE, 1 - _EDGE)), np.nan)

    @property
    def trial(self) -> Array:
        """The scores at fixed points, which are used to check the copula and to identify it."""
        return self.scores(sobol_normal(_TRIAL_POINTS, len(self.names), stream(0, "copula")))

    @cached_property
    def unreached(self) -> float:
        """The probability of the tails that the copula cuts off, as by rounding its arguments."""
        if isinstance(self.source, Records):
            return 0.0  # What lies beyond the data is counted for each column.
        size = len(self.names)
        corners = _FAR * np.vstack([np.ones(size), -np.ones(size), np.eye(size), -np.eye(size)])
        scores = self.scores(corners)
        return float(ndtr(scores.min(0)).sum() + ndtr(-scores.max(0)).sum())

    def check(self) -> None:
        kind, size = type(self.source).__name__, len(self.names)
        pair = hasattr(self.source, "hinv1")
        if not (pair or hasattr(self.source, "inverse_rosenblatt")):
            raise InputError(
                f"A {kind} has no inverse_rosenblatt. Give a copula such as pyvinecopulib's, which "
                "the extra seqdesign[copulas] installs."
            )
        dimension = getattr(self.source, "dim", 2 if pair else size)
        if isinstance(dimension, int) and dimension != size:
            raise InputError(f"The copula is of {dimension} variables, and {size} are named.")
        try:
            scores = self.trial.reshape(_TRIAL_POINTS, size)
        except Exception as error:  # the user's object may raise anything
            raise InputError(f"The copula failed on an n x {size} array: {error}") from error
        if isinstance(self.source, Records):  # The scores of a few rows are far from normal.
            return
        if not (np.abs([scores.mean(0), scores.std(0) - 1]) < _UNEVEN).all():
            raise InputError(
                f"The {kind} is no copula: inverse_rosenblatt must map uniform numbers to uniform "
                "numbers. The marginals are those of the nodes."
            )


class Dependence:
    """The map from independent normal scores to the dependent scores of ``names``.

    Some of the scores have a ``correlation``, and others are joined by ``copulas``.

    Attributes:
        root: the map itself, as a matrix, for the columns that have no copula.
    """

    def __init__(self, names: Sequence[str], correlation: Array, copulas: Sequence[Copula]) -> None:
        self._correlation = correlation
        self._mixed = not np.array_equal(correlation, np.eye(len(names)))
        self.root = matrix_root(correlation) if self._mixed else correlation
        self._copulas = [(list(map(names.index, c.names)), c) for c in copulas]

    def __bool__(self) -> bool:
        return self._mixed or bool(self._copulas)

    @property
    def bent(self) -> list[int]:
        """The columns that have a copula."""
        return [column for columns, _ in self._copulas for column in columns]

    def ties(self) -> nx.Graph:
        """Return a graph in which the columns that depend on each other are connected."""
        ties: nx.Graph = nx.from_numpy_array(self._correlation)
        for columns, _ in self._copulas:
            nx.add_path(ties, columns)
        return ties

    def __call__(self, independent: Tensor) -> Tensor:
        """Return the dependent normal scores for ``... x k`` independent ones."""
        if not self:
            return independent
        scores = independent @ as_tensor(self.root, independent.device)
        for columns, copula in self._copulas:
            own = independent[..., columns]
            found = rows_through_numpy(copula.scores, own.reshape(-1, len(columns)))
            scores[..., columns] = found.reshape(own.shape)
        return scores
