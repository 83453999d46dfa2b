"""Mixtures of normals in standard normal space, to draw importance samples from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_ndtr, softmax

from seqdesign.probability.streams import sobol_normal, systematic_choice
from seqdesign.probability.tensors import TINY, Array

_EVEN_SHARE = 0.3  # this share of the weight is spread evenly, so a far design point gets samples
_LEAST_RADIUS = 2.5  # a wide density reaches at least this many standard deviations
_WIDE_ODDS = 3  # the wide density has this many times the weight of the inputs' own density
# For an event that curves, the first is the share of the weight that moves towards the origin. The
# moved components keep at least the second share of their distance from it.
_CURVED_SHARE, _INWARD = 0.3, 0.6
_WIDEST = 1.35  # the largest std of a moved component, since a simulator may crash much further out
_CHUNK = 4096  # the points whose density is computed at a time, to bound the memory


@dataclass(frozen=True, eq=False)
class Component:
    """One weighted normal of a mixture.

    Its standard deviations are ``stds`` along the orthonormal ``d x r`` ``axes``, and ``scale`` in
    every other direction.
    """

    weight: float
    mean: Array
    scale: float = 1.0
    axes: Array | None = None
    stds: Array | None = None

    @classmethod
    def with_covariance(cls, weight: float, mean: Array, covariance: Array) -> "Component":
        variances, axes = np.linalg.eigh(covariance)
        return cls(weight, mean, 1.0, axes, np.sqrt(variances))

    def placed(self, columns: Sequence[int], dimension: int) -> "Component":
        placing = np.eye(dimension)[:, columns]
        axes = None if self.axes is None else placing @ self.axes
        return replace(self, mean=placing @ self.mean, axes=axes)

    def marginal(self, columns: slice | list[int]) -> "Component":
        if self.axes is None or self.stds is None:
            return Component(self.weight, self.mean[columns], self.scale)
        axes = self.axes[columns]
        excess = (axes * (self.stds**2 - self.scale**2)) @ axes.T
        covariance = self.scale**2 * np.eye(len(axes)) + excess
        return Component.with_covariance(self.weight, self.mean[columns], covariance)


class NormalMixture:
    """A mixture of normals. The components' weights are scaled to sum to one."""

    def __init__(self, components: Sequence[Component]) -> None:
        total = sum(component.weight for component in components)
        self.components = [replace(c, weight=c.weight / total) for c in components]
        self.weights = np.array([component.weight for component in self.components])
        self.means = np.array([component.mean for component in components])
        self.scales = np.array([component.scale for component in components])
        self.dimension = self.means.shape[1]

    @classmethod
    def nominal(cls, dimension: int) -> "NormalMixture":
        return cls([Component(1.0, np.zeros(dimension))])

    @classmethod
    def around(cls, points: Array) -> "NormalMixture":
        """Return unit normals at design points, weighted mostly by the probability beyond each."""
        shares = softmax(log_ndtr(-np.linalg.norm(points, axis=1)))
        weights = (1 - _EVEN_SHARE) * shares + _EVEN_SHARE / len(points)
        return cls([Component(w, point) for w, point in zip(weights, points, strict=True)])

    def blend(self, other: "NormalMixture", share: float) -> "NormalMixture":
        """Return a mixture of both, in which ``other`` has ``share`` of the weight."""
        parts = ((self, 1 - share), (other, share))
        return NormalMixture(
            [replace(c, weight=c.weight * k) for m, k in parts for c in m.components]
        )

    def marginal(self, columns: slice | list[int]) -> "NormalMixture":
        """Return the marginal density of some of the columns."""
        return NormalMixture([component.marginal(columns) for component in self.components])

    def placed(self, columns: Sequence[int], dimension: int) -> "NormalMixture":
        """Embed the mixture in these columns of a larger space, centred on zero in the others."""
        return NormalMixture([c.placed(columns, dimension) for c in self.components])

    def curved(self) -> "NormalMixture":
        """Add a wider normal nearer the origin for each one, in case its event curves that way.

        A unit normal at the design point suits a plane, and a wide one at the origin suits a
        sphere. The new ones lie between those two, and reach as far.
        """
        squares = (self.means**2).sum(1) / max(self.dimension, 1)
        widening = np.minimum((1 - _INWARD**2) * squares, _WIDEST**2 - 1)
        means = np.sqrt(1 - widening / (squares + TINY))[:, None] * self.means
        triples = zip(self.weights, means, np.sqrt(1 + widening), strict=True)
        return self.blend(NormalMixture([Component(*each) for each in triples]), _CURVED_SHARE)

    def defended(self, share: float, radius: float | None = None) -> "NormalMixture":
        """Add the inputs' own density, and a wide one that reaches ``radius`` in any direction."""
        if radius is None:
            radius = float(self.weights @ np.linalg.norm(self.means, axis=1))
        origin = np.zeros(self.dimension)
        wide = math.sqrt(1 + max(radius, _LEAST_RADIUS) ** 2 / max(self.dimension, 2))
        return self.blend(
            NormalMixture([Component(1, origin), Component(_WIDE_ODDS, origin, wide)]), share
        )

    @property
    def floor(self) -> float:
        """A lower bound, at every point, on the ratio of this density to the standard normal."""
        covering = [c for c in self.components if not c.mean.any() and c.axes is None]
        return sum(c.weight * c.scale**-self.dimension for c in covering)

    def log_ratio(self, u: Array) -> Array:
        """Return the log of the standard normal density over this one, at ``n x d`` points."""
        return np.concatenate(
            [self._log_ratio(u[i : i + _CHUNK]) for i in range(0, len(u), _CHUNK)]
        )

    def _log_ratio(self, u: Array) -> Array:
        norms = np.einsum("ij,ij->i", u, u)
        logs = self.means @ u.T - 0.5 * norms - 0.5 * (self.means**2).sum(1)[:, None]
        logs /= self.scales[:, None] ** 2
        logs += (np.log(self.weights) - self.dimension * np.log(self.scales))[:, None]
        for row, c in zip(logs, self.components, strict=True):
            if c.axes is not None and c.stds is not None:
                along = (u @ c.axes - c.mean @ c.axes) ** 2
                row -= 0.5 * along @ (c.stds**-2 - c.scale**-2) + np.log(c.stds / c.scale).sum()
        top = logs.max(0)
        return -0.5 * norms - top - np.log(np.exp(logs - top).sum(0))

    def points(self, count: int, rng: np.random.Generator, sobol: bool = False) -> Array:
        """Return ``count`` samples, in random order."""
        shape = (count, self.dimension)
        normals = sobol_normal(*shape, rng) if sobol else rng.standard_normal(shape)
        owner = systematic_choice(self.weights, count, rng)
        u = self.means[owner] + self.scales[owner, None] * normals
        for k, c in enumerate(self.components):
            if c.axes is not None and c.stds is not None:
                u[owner == k] += (normals[owner == k] @ c.axes * (c.stds - c.scale)) @ c.axes.T
        return u[rng.permutation(count)]

    def sample(
        self, count: int, rng: np.random.Generator, sobol: bool = False
    ) -> tuple[Array, Array]:
        """Return points, in random order, and their log weights, which include ``1 / count``."""
        u = self.points(count, rng, sobol)
        return u, self.log_ratio(u) - math.log(count)
