"""A surrogate node's fitted GP, in the node's own units."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from gpytorch.means import Mean
from torch import Tensor

from seqdesign.probability.distribution import Distribution
from seqdesign.probability.streams import sobol_normal
from seqdesign.probability.tensors import Array, as_array, as_tensor
from seqdesign.surrogates.calibration import LocalCalibration
from seqdesign.surrogates.chaos import ChaosBasis
from seqdesign.surrogates.default_fit import fit_default, fitted_count
from seqdesign.surrogates.kernel_fit import fit_kernel
from seqdesign.surrogates.kernels import LadderKernel, Rescaled, TrendedMatern
from seqdesign.surrogates.options import GP
from seqdesign.surrogates.posterior import Posterior, Prior, Projection, chunks
from seqdesign.surrogates.scaling import InputScaling
from seqdesign.surrogates.warping import Warp

_TRACKING = 0.995  # the correlation at which a cheaper model is taken to follow the simulator
_ANCHORS = 384  # inputs at which joint paths are exact: their cost grows with the cube of this
_FAINT = 1e-5  # of the largest mode of a path: a fainter one is rounding error


@dataclass(frozen=True, eq=False)
class Runs:
    """Results of one simulator: ``n x d`` inputs, ``n`` values and their ``n`` noise stds."""

    x: Array
    y: Array
    noise_std: Array

    def __len__(self) -> int:
        return len(self.y)

    def __add__(self, other: "Runs") -> "Runs":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Runs(*map(np.concatenate, pairs))


def _without_rung(points: Tensor) -> Tensor:
    return points[..., :-1]


class Emulator:
    """A GP over the inputs and, in a last column, the rung of fidelity.

    Args:
        runs: the data by rung, cheapest first. Predictions are for the last rung.
        samples: ``n x d`` typical inputs, which set the scale of each.
        marginals: by column, the distributions of the inputs that have one of their own.
    """

    def __init__(
        self, gp: GP, runs: dict[int, Runs], samples: Tensor, marginals: Mapping[int, Distribution]
    ) -> None:
        self.gp, self.rung, self.scaling = gp, max(runs), InputScaling(samples)
        self._basis = ChaosBasis(gp.trend, self.scaling(samples)) if gp.trend else None
        self._fixed_mean = self._given_mean(samples)
        self._default = gp.fit in ("map", "mle") and not (
            gp.kernel or gp.trend or (isinstance(gp.mean, Mean) and not self._fixed_mean)
        )
        self._bendable = self._default and gp.mean is None
        alone = self._bendable and len(runs) == 1
        scored = self.scaling.by_normal_score(marginals) if alone else None
        self._scalings = [self.scaling, *([scored] if scored else [])]
        self._warps: dict[int, Warp] = {}
        self.slopes: dict[int, float] = {}  # of each rung on the one below, standardised
        below = None
        for rung, data in sorted(runs.items()):
            count = fitted_count(len(data)) if self._default else len(data)
            posterior = self._add_rung(below, rung, data, count)
            if count < len(data) and posterior.innovations[count - len(data) :].abs().max() > 3:
                del self._warps[rung]  # a result since the last fit calls it into question
                posterior = self._add_rung(below, rung, data, len(data))
            below = posterior
        assert below is not None
        self.posterior = below
        calibrated = gp.fit == "map" and not below.noise.any()
        self._calibration = LocalCalibration(below, len(runs[self.rung])) if calibrated else None

    # Fitting

    def _given_mean(self, like: Tensor) -> Callable[[Tensor], Tensor] | None:
        """The prior mean in the node's units, if it is given and not to be fitted."""
        mean = self.gp.mean
        if not isinstance(mean, Mean):
            return None if mean is None else lambda x: x.new_full(x.shape[:-1], float(mean))
        if self.gp.fit == "fixed" or not any(p.requires_grad for p in mean.parameters()):
            return copy.deepcopy(mean).to(like).requires_grad_(False)
        return None

    def _raw(self, points: Tensor) -> Tensor:
        return self.scaling.undo(_without_rung(points))

    def _standardiser(self, y: Tensor, bend: bool) -> Warp:
        shift = float(y.mean()) if self._fixed_mean is None and self.gp.fit != "fixed" else 0.0
        scale = float((y - shift).square().mean().sqrt())
        if (
            bend
            and 0
            < (usual := float((y - y.median()).abs().quantile(0.8, interpolation="lower")))
            < scale / 50
        ):
            return Warp(float(y.median()), 3 * usual)  # a few huge values: leave them to the bend
        return Warp(shift, scale if scale > 1e-13 * abs(shift) else abs(shift) or 1.0)

    def _add_rung(self, below: Posterior | None, rung: int, runs: Runs, count: int) -> Posterior:
        """Condition on all of ``runs``, with hyperparameters fitted to the first ``count``."""
        x, y, noise_std = (as_tensor(a, self.scaling.centre.device) for a in vars(runs).values())
        given = self._fixed_mean
        if self._basis and below is None:
            self._basis.check_determined(self.scaling(x), spare=2)
        residual, bend = y - given(x) if given else y, self._bendable and not noise_std.any()
        fitted = x[:count], residual[:count], noise_std[:count]
        warp, slope = self._standardiser(fitted[1], bend), 0.0
        if below is not None and (linked := self._fit_above(below, *fitted, rung)):
            own, warp, slope = linked
        elif self.gp.fit == "fixed":
            kernel = copy.deepcopy(self.gp.kernel).to(x).requires_grad_(False).eval()
            own = Prior(Rescaled(kernel, self.scaling.undo, warp.scale**-2))
        else:
            known = ((fitted[2] / warp.scale) ** 2).diag()
            own, centre, amount = self._fit(fitted[0], warp.to_latent(fitted[1]), known, bend)
            warp = replace(warp, centre=centre, bend=amount)
        self.slopes[rung], noise = slope, (noise_std / warp.scale) ** 2
        self._warps[rung] = warp
        data = [self._points(x, rung), warp.to_latent(y), noise]
        if below is not None:
            old = (below.x, below.y, below.noise)
            data = [torch.cat(pair) for pair in zip(old, data, strict=True)]

        def mean(points: Tensor) -> Tensor:
            top = own.mean(points) + (given(self._raw(points)) / warp.scale if given else 0.0)
            if below is None:
                return top
            lower = below.prior.mean(points)
            return (top + slope * lower).where(points[..., -1] >= rung, lower)

        # Widen a GP whose hyperparameters come from few points, as a Student-t would be.
        widening = 1 + 4 / len(y) if self.gp.fit == "map" else 1.0
        kernel = Rescaled(own.kernel, _without_rung, widening)
        if below is not None:
            kernel = LadderKernel(
                below.prior, Prior(kernel), rung, slope, lambda p: below.project(p).mean
            )
        trend = self._basis if below is None else None
        return Posterior(Prior(kernel, mean, trend and (lambda p: trend(p[..., :-1]))), *data)

    def _fit(
        self, x: Tensor, y: Tensor, known: Tensor, bend: bool = False
    ) -> tuple[Prior, float, float]:
        """Fit one rung's own GP, given ``known``, a covariance that the data also carry.

        Returns it with the centre and the bend of the output's warp.
        """
        gp = self.gp
        if self._default:
            spaces = [as_array(scaling(x)) for scaling in self._scalings]
            space, fit = fit_default(spaces, as_array(y), as_array(known), bend, gp.fit == "map")
            self.scaling = self._scalings[space]
            kernel = TrendedMatern(as_tensor(fit.metric, x.device), fit.variances, fit.roughness)
            return Prior(kernel), *(fit.warp if bend else (0.0, 0.0))
        mean = gp.mean if isinstance(gp.mean, Mean) and not self._fixed_mean else None
        prior = fit_kernel(
            gp.kernel, mean, self._basis, gp.fit, (self.scaling(x), y, known.diagonal())
        )
        return Prior(prior.kernel, lambda points: prior.mean(_without_rung(points))), 0.0, 0.0

    def _fit_above(
        self, below: Posterior, x: Tensor, y: Tensor, noise_std: Tensor, rung: int
    ) -> tuple[Prior, Warp, float] | None:
        """Fit ``slope * below + discrepancy``. None if the slope could be zero."""
        points, warp = self._points(x, rung), self._standardiser(y, False)
        cheap = below.project(points)
        feature, inherited = cheap.mean, below.covariance(cheap, cheap)
        if len(y) < 3 or feature.std() < 1e-9:
            return None
        if (lower := self._warps[max(self._warps)]).bend and not noise_std.any():
            warp = lower.matched(feature, y)
        z = warp.to_latent(y)
        slope = float((feature - feature.mean()) @ z / (feature.var(correction=0) * len(z)))
        known = (
            ((noise_std / warp.scale) ** 2).diag()
            + torch.outer(feature, feature)
            + slope**2 * inherited
        )
        # The discrepancy's priors go by its own size, taken generously.
        size = max(3 * float((z - slope * feature).std()), 0.1) if self._default else 1.0
        own = self._fit(x, (z - slope * feature) / size, known / size**2)[0]
        own = replace(own, kernel=Rescaled(own.kernel, lambda p: p, size**2))
        matrix = own.covariance(self.scaling(x), self.scaling(x)) + known
        solved = torch.linalg.solve(matrix + 1e-9 * torch.eye(len(y)).to(y), feature)
        slope += float(solved @ (z - slope * feature - own.mean(points)))
        return (own, warp, slope) if slope**2 > 9 * float(1 - solved @ feature) else None

    # Predicting

    def _points(self, x: Tensor, rung: int | None = None) -> Tensor:
        column = x.new_full((*x.shape[:-1], 1), self.rung if rung is None else rung)
        return torch.cat([self.scaling(x), column], -1)

    def is_simple(self, rung: int) -> bool:
        """Whether most results of a rung can be predicted almost exactly from the others."""
        own = self.posterior.x[:, -1] == rung
        errors = self.posterior.leave_one_out()[0][own].abs()
        return bool(errors.quantile(0.8) < 0.02 * self.posterior.y[own].std())

    def tracks_cheaper(self) -> bool:
        """Whether the rung below, rescaled, accounts for nearly all of the top rung's results."""
        if not self.slopes.get(self.rung):
            return False
        top = self.posterior.x[:, -1] == self.rung
        points = self.posterior.x[top].clone()
        points[:, -1] = max(rung for rung in self._warps if rung < self.rung)
        pair = torch.stack([self.posterior.project(points).mean, self.posterior.y[top]])
        return bool(torch.corrcoef(pair)[0, 1].abs() > _TRACKING)

    def _widening(self, points: Tensor) -> Tensor | float:
        return self._calibration(points) if self._calibration else 1.0

    def warp(self, rung: int | None = None) -> Warp:
        return self._warps[self.rung if rung is None else rung]

    def project(self, x: Tensor, rung: int | None = None) -> Projection:
        return self.posterior.project(self._points(x, rung))

    def median(self, x: Tensor) -> Tensor:
        """The node at ``... x d`` inputs, without the work of finding its variance."""
        parts = chunks(self._points(x), len(self.posterior.x))
        mean = torch.cat([self.posterior.project(part).mean for part in parts])
        return self.warp().from_latent(mean.reshape(x.shape[:-1]))

    def value(self, x: Tensor, e: Tensor, rung: int | None = None) -> Tensor:
        """The node at ``... x d`` inputs, where the GP lies ``e`` stds above its mean."""
        points = self._points(x, rung)
        mean, variance = self.posterior.marginals(points)
        return self.warp(rung).from_latent(mean + variance.sqrt() * self._widening(points) * e)

    def predict(self, x: Tensor, rung: int | None = None) -> tuple[Tensor, Tensor]:
        """The median, and half the range from one standard deviation below it to one above."""
        offsets = x.new_tensor([-1.0, 0.0, 1.0]).reshape(3, *[1] * (x.ndim - 1))
        low, median, high = self.value(x, offsets, rung)
        return median, (high - low) / 2

    def draw(self, x: Tensor, normals: Tensor) -> Tensor:
        """Joint draws at ``... x q x d`` inputs from ``s x ... x q`` standard normals."""
        p = self.project(x)
        floor = 1e-12 * self.posterior.prior.covariance(p.x, p.x, diag=True) + 1e-30
        factor = torch.linalg.cholesky(self.posterior.covariance(p, p) + torch.diag_embed(floor))
        return self.warp().from_latent(
            p.mean + self._widening(p.x) * (factor @ normals.unsqueeze(-1))[..., 0]
        )

    def path_scores(self, x: Tensor, count: int, rng: np.random.Generator) -> Tensor:
        """How many stds above its mean each of ``count`` joint paths lies, at ``n x d`` inputs.

        The paths are exact at the first inputs. Elsewhere, what those leave open is independent.
        """
        points, anchors = self.project(x), self.project(x[:_ANCHORS])
        anchor_stds = self.posterior.variance(anchors).sqrt()
        scale = torch.outer(self.posterior.variance(points).sqrt(), anchor_stds)
        correlation = (self.posterior.covariance(points, anchors) / scale).clamp(-1, 1)
        sizes, shapes = torch.linalg.eigh(correlation[:_ANCHORS])
        kept = (sizes > _FAINT * sizes[-1]).nonzero()[:, 0].flip(0)
        loadings = correlation @ (shapes[:, kept] / sizes[kept].sqrt())
        loadings /= loadings.norm(dim=1, keepdim=True).clamp_min(1.0)  # rounding, next to a run
        rest = (1 - loadings.square().sum(1)).clamp_min(0).sqrt()
        shared = as_tensor(sobol_normal(count, len(kept), rng), x.device)
        own = as_tensor(rng.standard_normal((count, len(x))), x.device)
        return shared @ loadings.T + rest * own
