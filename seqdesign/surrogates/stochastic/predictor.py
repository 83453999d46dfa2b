"""The predictor of a stochastic output, which takes the scatter's scores as further inputs."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from seqdesign.probability.streams import sobol_normal
from seqdesign.probability.tensors import Array, as_array, as_tensor, interpolate
from seqdesign.surrogates.findings import Findings
from seqdesign.surrogates.predictor import TINY_VARIANCE, Predictor, Projection
from seqdesign.surrogates.stochastic.regression import LOG_SIZES, Regression, split
from seqdesign.surrogates.stochastic.scales import Scale
from seqdesign.surrogates.stochastic.shape import NORMAL, SCORES, Shape

Functions = Callable[[Tensor, int | None], Tensor]  # the basis, at inputs and at a fidelity
_CHUNK = 2**12  # points at a time. This bounds memory, since each needs a number for every weight.


class Scattering(Predictor):
    """The predictor of ``centre(x) + size(x) * shape(score)``, linearised in the weights.

    The last columns of ``x`` are the standard normal scores of the simulator's scatter.

    Attributes:
        direction: the unit vector whose product with those scores is this output's own score.
        censored: the latent limits beyond which a run is expected to give no number.
        hidden_by: another response and a side. Where that response lies further to that side, a run
            gives its value and not this one's.
    """

    def __init__(
        self,
        functions: Functions,
        fit: Regression,
        scale: Scale,
        fidelities: list[int],
        direction: Array,
        typical_input: Tensor,
    ) -> None:
        self._functions, self._scale, self._fidelities = functions, scale, fidelities
        self.typical_input, self.direction = typical_input, direction
        self.findings = Findings(rough_error=True)
        self.censored = (-math.inf, math.inf)
        self.hidden_by: tuple[Scattering, int] | None = None
        device = typical_input.device
        centre, size, shape = split(fit.weights)
        self._shape, self._scores = Shape(shape), as_tensor(SCORES, device)
        self._weights = as_tensor(np.column_stack([centre, size]), device)
        self._roots = [as_tensor(rows, device) for rows in split(fit.root)]
        self._latest: tuple[Tensor, int | None, tuple[Tensor, Tensor]] | None = None

    def _is_best(self, fidelity: int | None) -> bool:
        return fidelity in (None, self._fidelities[-1])

    def _shape_of(self, fidelity: int | None) -> Shape:
        return self._shape if self._is_best(fidelity) else NORMAL

    def _centre_and_size(self, functions: Tensor) -> tuple[Tensor, Tensor]:
        centre, log_size = (functions @ self._weights).unbind(-1)
        return centre, log_size.clamp(*LOG_SIZES).exp()

    def _effect(self, x: Tensor, row: int, fidelity: int | None) -> Tensor:
        """Return one row of the shape's ``effects``, at the score that ``x`` gives."""
        score = x[..., -len(self.direction) :] @ as_tensor(self.direction, x.device)
        table = as_tensor(self._shape_of(fidelity).effects[row], x.device)
        return interpolate(score, self._scores, table)

    def project(self, x: Tensor, fidelity: int | None = None) -> Projection:
        """Return a projection whose ``x`` holds loadings on independent standard normal errors."""
        functions = self._functions(x, fidelity)
        centre, size = self._centre_and_size(functions)
        offset, *by_shape = (size * self._effect(x, row, fidelity) for row in (1, 2, 3))
        of_centre, of_size, of_shape = self._roots
        loadings = functions @ of_centre + offset[..., None] * (functions @ of_size)
        if self._is_best(fidelity):
            loadings = loadings + torch.stack(by_shape, -1) @ of_shape
        return Projection(loadings, centre + offset)

    def variance(self, points: Projection) -> Tensor:
        return points.x.square().sum(-1) + TINY_VARIANCE

    def covariance(self, a: Projection, b: Projection) -> Tensor:
        return a.x @ b.x.mT

    def output_map(self, fidelity: int | None = None) -> Scale:
        return self._scale

    def marginals(self, x: Tensor, fidelity: int | None = None) -> tuple[Tensor, Tensor]:
        """Return the latent mean and standard deviation.

        The latest are cached, because a double loop repeats its points in each draw.
        """
        reusable, latest = not torch.is_grad_enabled(), self._latest
        if reusable and latest and latest[1] == fidelity and torch.equal(latest[0], x):
            return latest[2]
        moments = super().marginals(x, fidelity)
        self._latest = (x, fidelity, moments) if reusable else None
        return moments

    def median(self, x: Tensor) -> Tensor:
        def latent(part: Tensor) -> Tensor:
            centre, size = self._centre_and_size(self._functions(part, None))
            return centre + size * self._effect(part, 1, None)

        parts = x.reshape(-1, x.shape[-1]).split(_CHUNK)
        return self._scale.from_latent(torch.cat(list(map(latent, parts))).reshape(x.shape[:-1]))

    def forecast(self, x: Tensor, fidelity: int | None = None) -> tuple[Tensor, Tensor]:
        """Return the median, and a std that includes the scatter on its wider side."""
        mean, std = self.marginals(x, fidelity)
        size = self._centre_and_size(self._functions(x, fidelity))[1]
        low, high = np.interp([-2, 2], SCORES, self._shape_of(fidelity).values) / 2
        median = self._scale.from_latent(mean)
        above = self._scale.from_latent(mean + std.hypot(size * high)) - median
        below = median - self._scale.from_latent(mean - std.hypot(size * low))
        return median, torch.maximum(above, below)

    def path_scores(self, x: Tensor, count: int, rng: np.random.Generator) -> Tensor:
        loadings = torch.cat([self.project(part).x for part in x.split(_CHUNK)])
        loadings /= loadings.norm(dim=1, keepdim=True) + TINY_VARIANCE
        # A few Sobol draws are evenly spread only along their first axes, so align those with the
        # directions that matter most.
        axes = torch.linalg.svd(loadings[:_CHUNK].T @ loadings[:_CHUNK])[2]
        return as_tensor(sobol_normal(count, len(axes), rng), x.device) @ axes @ loadings.T

    def knows(self, fidelity: int) -> bool:
        return fidelity in self._fidelities

    def scores_at(self, x: Tensor, y: Tensor) -> Array:
        """Return the normal scores of results that it has not seen, allowing for its own error."""
        functions = self._functions(x, None)
        centre, size = self._centre_and_size(functions)
        widened = size.hypot((functions @ self._roots[0]).norm(dim=-1))
        return self._shape.scores_of(as_array((self._scale.to_latent(y) - centre) / widened))

    def information(self, x: Tensor, fidelity: int) -> Tensor:
        """Return ``n x 4 x k`` square roots of the Fisher information of a run at each of ``x``.

        The information is about the ``k`` independent errors on which ``project`` gives loadings.
        """
        functions, shape = self._functions(x, fidelity), self._shape_of(fidelity)
        centre, size = self._centre_and_size(functions)
        low, high = (torch.full_like(centre, end) for end in self.censored)
        if self.hidden_by:
            other, side = self.hidden_by
            rival = other.project(x, fidelity).mean.clamp(low, high)
            low, high = (rival, high) if side > 0 else (low, rival)
        limits = (shape.scores_of(as_array((end - centre) / size)) for end in (low, high))
        sizes, axes = torch.linalg.eigh(as_tensor(shape.information_between(*limits), x.device))
        of_centre, of_size, of_shape = self._roots
        by_shape = (of_shape * self._is_best(fidelity)).expand(len(x), -1, -1)
        own = torch.stack([functions @ of_centre / size[:, None], functions @ of_size], 1)
        return sizes.clamp_min(0).sqrt()[..., None] * (axes.mT @ torch.cat([own, by_shape], 1))
