"""What the rest of the package knows of a surrogate: a predictor, and the learner that makes it."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

import numpy as np
import torch
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from seqdesign.probability.streams import sobol_normal
from seqdesign.probability.tensors import as_tensor
from seqdesign.surrogates.data import TrainingSet

_CHUNK = 2**12  # points at a time, each with a number for every result or every term
_DRAW_JITTER = 1e-12  # of the prior variance, so that equal points can be drawn together
_ANCHORS = 384  # inputs at which joint paths are exact: their cost grows with the cube of this
_FAINT = 1e-5  # of the largest mode of a path: a fainter one is rounding error
# A function is simple if this share of its results can be predicted from the rest to within
# this share of their standard deviation.
_SIMPLE_SHARE, _SIMPLE_ERROR = 0.8, 0.02
TINY_VARIANCE = 1e-30  # keeps a square root and its gradient finite


class Projection(NamedTuple):
    """``... x n`` points in a predictor's own coordinates, with the latent mean there.

    It may add ``... x n x k`` parts, from which any covariance follows by one product.
    """

    x: Tensor
    mean: Tensor
    explained: Tensor | None = None
    trend_error: Tensor | None = None

    def only(self, index: int) -> "Projection":
        return Projection._make(None if part is None else part[index, None] for part in self)


class Observed(NamedTuple):
    """Results that no fit has seen: ``... x n x d`` inputs, and ``... x n`` values."""

    x: Tensor
    y: Tensor
    noise_std: float


class OutputMap(Protocol):
    """An increasing map from latent values to the node's own. ``scale`` is its typical slope."""

    @property
    def scale(self) -> float: ...

    def from_latent(self, z: Tensor) -> Tensor: ...

    def to_latent(self, y: Tensor) -> Tensor: ...


class Predictor(ABC):
    """A normal distribution over a latent function, and the map from that to the node's values.

    ``x`` is always ``... x d`` inputs in their own units. A ``fidelity`` of None is the best one
    that has results.

    Attributes:
        typical_input: ``d``; a point at which it is safe to predict.
        noise_std: of a result, in the node's units, if it was inferred and not declared.
        noise_found: the typical size of that noise, if the results clearly show it.
        noise_suspected: whether they hint at noise, and do not settle it.
        step: to which the results are rounded, if they are.
        kinked: whether it is made of pieces, of which a run shows only one.
        sparse: whether it is such a piece, and has too few results to show how it curves.
        findings: what it found in the results that a reader must be told, as the rest of a
            sentence that starts with the output's name.
        smooth_error: whether its error varies so slowly that it may be taken as the same number of
            stds everywhere. If not, it is drawn along paths.
    """

    typical_input: Tensor
    noise_std = 0.0
    smooth_error = True
    noise_found = 0.0
    noise_suspected = False
    step = 0.0
    kinked = False
    sparse = False
    findings: tuple[str, ...] = ()

    @abstractmethod
    def project(self, x: Tensor, fidelity: int | None = None) -> Projection: ...

    @abstractmethod
    def variance(self, points: Projection) -> Tensor: ...

    @abstractmethod
    def covariance(self, a: Projection, b: Projection) -> Tensor:
        """``... x n x m``, between two sets of points."""

    @abstractmethod
    def output_map(self, fidelity: int | None = None) -> OutputMap: ...

    def marginals(self, x: Tensor, fidelity: int | None = None) -> tuple[Tensor, Tensor]:
        """The latent mean and standard deviation, in bounded memory."""
        parts = (self.project(part, fidelity) for part in x.reshape(-1, x.shape[-1]).split(_CHUNK))
        pairs = [torch.stack([p.mean, self.variance(p).sqrt()]) for p in parts]
        mean, std = torch.cat(pairs, 1).reshape(2, *x.shape[:-1])
        return mean, std

    def prior_variance(self, points: Projection) -> Tensor:
        """The size against which a variance is rounding error. Latent values are about one."""
        return torch.ones_like(points.mean)

    def calibration(self, points: Projection) -> Tensor | float:
        """The factor on the std that ``marginals`` includes, and ``variance`` does not."""
        return 1.0

    def leave_one_out(self, fidelity: int) -> tuple[Tensor, Tensor] | None:
        """The latent results, and the error in each when predicted from the rest; if known."""
        return None

    def spikes(self) -> int:
        """How many results its normal errors cannot explain, when predicted from the rest."""
        return 0

    def knows(self, fidelity: int) -> bool:
        """Whether a run at this fidelity can teach it."""
        return True

    def tracks_cheaper(self) -> bool:
        """Whether the fidelity below, rescaled, nearly accounts for the best one's results."""
        return False

    # For one that is made of several

    def parts(self, x: Tensor, e: Tensor) -> list[tuple["Predictor", Tensor]]:
        """The normal predictors that it rests on, with the correlation of each with score ``e``."""
        return [(self, torch.ones_like(e))]

    def lessons(self, x: Tensor) -> list[Tensor]:
        """For each of its parts, the share of the variance at ``x`` that a run there reveals."""
        return [torch.ones_like(x[..., 0])]

    @property
    def boundaries(self) -> list["Predictor"]:
        """Those parts at whose zero its value jumps."""
        return []

    # What follows from those

    def is_simple(self, fidelity: int) -> bool:
        """Whether most results can be predicted almost exactly from the others."""
        if (left_out := self.leave_one_out(fidelity)) is None:
            return False
        values, errors = left_out
        return bool(errors.abs().quantile(_SIMPLE_SHARE) < _SIMPLE_ERROR * values.std())

    def median(self, x: Tensor) -> Tensor:
        return self.output_map().from_latent(self.marginals(x)[0])

    def value(self, x: Tensor, e: Tensor, fidelity: int | None = None) -> Tensor:
        """The node's value where the latent function lies ``e`` stds above its mean."""
        mean, std = self.marginals(x, fidelity)
        return self.output_map(fidelity).from_latent(mean + std * e)

    def predict(self, x: Tensor, fidelity: int | None = None) -> tuple[Tensor, Tensor]:
        """The median, and half the range from one standard deviation below it to one above."""
        offsets = x.new_tensor([-1.0, 0.0, 1.0]).reshape(3, *[1] * (x.ndim - 1))
        low, median, high = self.value(x, offsets, fidelity)
        return median, ((high - low) / 2).where(high != low, 0.0)  # both may be infinite

    def forecast(self, x: Tensor, fidelity: int | None = None) -> tuple[Tensor, Tensor]:
        """What a run should give, and the std by which to judge its error. They may be infinite."""
        return self.predict(x, fidelity)

    def draw(self, x: Tensor, normals: Tensor, given: Observed | None = None) -> Tensor:
        """Joint draws at ``... x q x d`` inputs, from ``s x ... x q`` standard normals.

        Args:
            given: further results to condition on, whose batch shape broadcasts with that of ``x``.
        """
        known = 0 if given is None else given.x.shape[-2]
        if given is not None:
            batch = torch.broadcast_shapes(x.shape[:-2], given.x.shape[:-2])
            x = torch.cat([part.expand(*batch, -1, -1) for part in (given.x, x)], -2)
        points = self.project(x)
        scale = torch.ones_like(points.mean) * self.calibration(points)
        nugget = _DRAW_JITTER * self.prior_variance(points) + TINY_VARIANCE
        if given is not None:
            noise = (given.noise_std / self.output_map().scale / scale) ** 2
            nugget = nugget + noise * (torch.arange(x.shape[-2]).to(x) < known)
        factor = psd_safe_cholesky(self.covariance(points, points) + torch.diag_embed(nugget))
        errors = (factor[..., known:, known:] @ normals.unsqueeze(-1))[..., 0]
        if given is not None:
            misses = self.output_map().to_latent(given.y) - points.mean[..., :known]
            misses = (misses / scale[..., :known]).unsqueeze(-1)
            scores = torch.linalg.solve_triangular(factor[..., :known, :known], misses, upper=False)
            errors = errors + (factor[..., known:, :known] @ scores)[..., 0]
        latent = points.mean[..., known:] + scale[..., known:] * errors
        return self.output_map().from_latent(latent)

    def path_scores(self, x: Tensor, count: int, rng: np.random.Generator) -> Tensor:
        """How many stds above its mean each of ``count`` joint paths lies, at ``n x d`` inputs.

        The paths are exact at the first inputs. Elsewhere, what those leave open is independent.
        """
        points = self.project(x)
        anchors = self.project(x[:_ANCHORS])
        scale = torch.outer(self.variance(points).sqrt(), self.variance(anchors).sqrt())
        correlation = (self.covariance(points, anchors) / scale).clamp(-1, 1)
        sizes, shapes = torch.linalg.eigh(correlation[:_ANCHORS])
        kept = (sizes > _FAINT * sizes[-1]).nonzero()[:, 0].flip(0)
        loadings = correlation @ (shapes[:, kept] / sizes[kept].sqrt())
        loadings /= loadings.norm(dim=1, keepdim=True).clamp_min(1.0)  # rounding, next to a run
        rest = (1 - loadings.square().sum(1)).clamp_min(0).sqrt()
        shared = as_tensor(sobol_normal(count, len(kept), rng), x.device)
        own = as_tensor(rng.standard_normal((count, len(x))), x.device)
        return shared @ loadings.T + rest * own


class Learner(ABC):
    """Makes a predictor from runs. A new kind of surrogate is one of each, in one file.

    Attributes:
        typical_count: how many draws of the inputs it needs, to know their distribution.
        refits: whether one more result can change its fit, so that the change shows an error.
        takes_cheaper: whether it can learn from several fidelities.
        adaptive: whether the data may choose its form: jumps, or a cheap fit of a minor output.
    """

    typical_count = 1024  # the mean and the spread of each input, to a few per cent
    refits = True
    takes_cheaper = False
    adaptive = False

    @abstractmethod
    def fit(self, data: TrainingSet) -> Predictor: ...

    def check(self, inputs: int) -> None:  # noqa: B027
        """Refuse a surrogate with this many inputs, if it cannot be learned."""

    def fewest_runs(self, inputs: int) -> int:
        """Below this there is no predictor. It is 0 if any one result will do."""
        return 0
