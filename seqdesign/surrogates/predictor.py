"""The interfaces of a surrogate: a predictor, and the learner that fits it."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

import numpy as np
import torch
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from seqdesign.probability.streams import sobol_normal
from seqdesign.probability.tensors import as_tensor
from seqdesign.surrogates.data import TrainingSet
from seqdesign.surrogates.findings import Findings
from seqdesign.surrogates.precision import JITTER

# points at a time. This bounds memory, since each needs a number per result or term.
_CHUNK = 2**12
_ANCHORS = 384  # the number of inputs at which joint paths are exact. The cost grows with its cube.
_FAINT = 1e-5  # A path's eigenvalues below this share of the largest are rounding error.
TINY_VARIANCE = 1e-30  # keeps a square root and its gradient finite


class Projection(NamedTuple):
    """``... x n`` points in a predictor's own coordinates, with the latent mean there.

    ``explained`` and ``trend_error`` are optional ``... x n x k`` factors, from which any
    covariance follows by a matrix product.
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
        findings: what it has found in its results.
        log_evidence: the log probability that it gives to the results of the best fidelity, in
            their own units, up to a constant. It is NaN if its learner does not compute it.
        sparse: whether it is a piece of a kinked response, with too few results to show how it
            curves.
    """

    typical_input: Tensor
    findings = Findings()
    log_evidence = math.nan
    sparse = False

    @abstractmethod
    def project(self, x: Tensor, fidelity: int | None = None) -> Projection: ...

    @abstractmethod
    def variance(self, points: Projection) -> Tensor: ...

    @abstractmethod
    def covariance(self, a: Projection, b: Projection) -> Tensor:
        """Return the ``... x n x m`` latent covariance between two sets of points."""

    @abstractmethod
    def output_map(self, fidelity: int | None = None) -> OutputMap: ...

    def marginals(self, x: Tensor, fidelity: int | None = None) -> tuple[Tensor, Tensor]:
        """Return the latent mean and standard deviation, in bounded memory."""
        parts = (self.project(part, fidelity) for part in x.reshape(-1, x.shape[-1]).split(_CHUNK))
        pairs = [torch.stack([p.mean, self.variance(p).sqrt()]) for p in parts]
        mean, std = torch.cat(pairs, 1).reshape(2, *x.shape[:-1])
        return mean, std

    def prior_variance(self, points: Projection) -> Tensor:
        """Return the scale against which a variance is judged to be rounding error.

        The default is one, because latent values are about one in size.
        """
        return torch.ones_like(points.mean)

    def inflation(self, points: Projection) -> Tensor | float:
        """Return the factor on the std that ``marginals`` includes, and ``variance`` does not."""
        return 1.0

    def knows(self, fidelity: int) -> bool:
        """Return whether it can learn from a run at this fidelity."""
        return True

    def tracks_cheaper(self) -> bool:
        """Return whether the fidelity below, rescaled, nearly explains the best one's results."""
        return False

    def misfits(self, x: Tensor) -> Tensor:
        """Return how far each run at ``x`` is from what the others predict; NaN if it cannot say.

        It is a share of the range of all the results, in the coordinates that are fitted.
        """
        return torch.full_like(x[:, 0], torch.nan)

    def left_out(self, x: Tensor) -> Tensor:
        """Return what the other runs predict at the runs ``x``, with all of these left out.

        The values are in the node's units. They are NaN if the predictor cannot say.
        """
        return torch.full_like(x[:, 0], torch.nan)

    # A predictor that is made of several others overrides these methods.

    def parts(self, x: Tensor, e: Tensor) -> list[tuple["Predictor", Tensor]]:
        """Return the normal predictors that it is made of, each with its correlation with ``e``."""
        return [(self, torch.ones_like(e))]

    def revealed_shares(self, x: Tensor) -> list[Tensor]:
        """Return, for each part, the share of its variance at ``x`` that a run there reveals."""
        return [torch.ones_like(x[..., 0])]

    @property
    def boundaries(self) -> list["Predictor"]:
        """The parts that are classifiers. The value jumps where one of them crosses zero."""
        return []

    # These methods are derived from those above.

    def median(self, x: Tensor) -> Tensor:
        return self.output_map().from_latent(self.marginals(x)[0])

    def value(self, x: Tensor, e: Tensor, fidelity: int | None = None) -> Tensor:
        """Return the node's value where the latent function lies ``e`` stds above its mean."""
        mean, std = self.marginals(x, fidelity)
        return self.output_map(fidelity).from_latent(mean + std * e)

    def predict(self, x: Tensor, fidelity: int | None = None) -> tuple[Tensor, Tensor]:
        """Return the median, and half the range from one std below it to one std above."""
        offsets = x.new_tensor([-1.0, 0.0, 1.0]).reshape(3, *[1] * (x.ndim - 1))
        low, median, high = self.value(x, offsets, fidelity)
        return median, ((high - low) / 2).where(high != low, 0.0)  # both may be infinite

    def forecast(self, x: Tensor, fidelity: int | None = None) -> tuple[Tensor, Tensor]:
        """Return the result expected of a run, and the std by which to judge its error.

        Either may be infinite.
        """
        median, std = self.predict(x, fidelity)
        return median, (std**2 + self.findings.step**2 / 12).sqrt()

    def draw(self, x: Tensor, normals: Tensor, given: Observed | None = None) -> Tensor:
        """Return joint draws at ``... x q x d`` inputs, from ``s x ... x q`` standard normals.

        Args:
            given: further results to condition on, whose batch shape broadcasts with that of ``x``.
        """
        known = 0 if given is None else given.x.shape[-2]
        if given is not None:
            batch = torch.broadcast_shapes(x.shape[:-2], given.x.shape[:-2])
            x = torch.cat([part.expand(*batch, -1, -1) for part in (given.x, x)], -2)
        points = self.project(x)
        scale = torch.ones_like(points.mean) * self.inflation(points)
        nugget = JITTER * self.prior_variance(points) + TINY_VARIANCE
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
        """Return the normal scores of ``count`` joint sample paths at ``n x d`` inputs.

        The paths are exact at the first ``_ANCHORS`` inputs. At the others, the variance that those
        inputs do not explain is drawn independently.
        """
        points = self.project(x)
        anchors = self.project(x[:_ANCHORS])
        scale = torch.outer(self.variance(points).sqrt(), self.variance(anchors).sqrt())
        correlation = (self.covariance(points, anchors) / scale).clamp(-1, 1)
        sizes, shapes = torch.linalg.eigh(correlation[:_ANCHORS])
        kept = (sizes > _FAINT * sizes[-1]).nonzero()[:, 0].flip(0)
        loadings = correlation @ (shapes[:, kept] / sizes[kept].sqrt())
        # Next to a run, rounding can take the norm of the loadings above one.
        loadings /= loadings.norm(dim=1, keepdim=True).clamp_min(1.0)
        rest = (1 - loadings.square().sum(1)).clamp_min(0).sqrt()
        shared = as_tensor(sobol_normal(count, len(kept), rng), x.device)
        own = as_tensor(rng.standard_normal((count, len(x))), x.device)
        return shared @ loadings.T + rest * own


class Learner(ABC):
    """An object that fits a predictor to runs.

    A new kind of surrogate needs one learner and one predictor, which can share a file.

    Attributes:
        typical_count: how many draws of the inputs it needs, to know their distribution.
        refits: whether one more result can change its fit, so that the size of the change indicates
            the surrogate's error.
        takes_cheaper: whether it can learn from several fidelities.
        takes_gradients: whether it can learn from the gradients of the runs.
        adaptive: whether it may be given a subset of the results, such as one piece of a kinked
            response or all the results that are not markers.
        any_units: whether it may be given the results in another form, such as their logarithms
            or the intervals that rounded ones stand for.
    """

    typical_count = 1024  # This many draws give each input's mean and spread to a few per cent.
    refits = True
    takes_cheaper = False
    takes_gradients = False
    adaptive = False
    any_units = False

    @abstractmethod
    def fit(self, data: TrainingSet) -> Predictor: ...

    def check(self, inputs: int) -> None:  # noqa: B027
        """Refuse a surrogate with this many inputs, if it cannot be learned."""

    def fewest_runs(self, inputs: int) -> int:
        """Return the fewest runs that a fit needs, or 0 if any one result will do."""
        return 0
