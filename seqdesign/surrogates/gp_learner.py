"""Fitting the Gaussian process that a ``GP`` describes, one fidelity after another.

Each fidelity is a slope times the one below, plus a discrepancy. With a ``Chaos`` trend, this is
the DD-GPCE-Kriging of Lee and Kramer, sections 3.1 and 3.2.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.means import Mean
from torch import Tensor

from seqdesign.errors import InputError
from seqdesign.probability.tensors import Array, as_array, as_tensor
from seqdesign.surrogates.chaos import MOMENT_SAMPLES, ChaosBasis
from seqdesign.surrogates.data import Runs, TrainingSet
from seqdesign.surrogates.default_fit import CLEAR_LEAD, fit_default, fitted_count, fitted_rows
from seqdesign.surrogates.evidence import FEWEST_VALUES
from seqdesign.surrogates.findings import Findings
from seqdesign.surrogates.gaussian_process import GaussianProcess, with_fidelity, without_fidelity
from seqdesign.surrogates.gradients.fit import fit_to_gradients
from seqdesign.surrogates.groups import folds_by_group, variance_between_groups
from seqdesign.surrogates.hyperparameters import LEAST_NOISE
from seqdesign.surrogates.intervals import given_intervals
from seqdesign.surrogates.kernel_fit import fit_kernel
from seqdesign.surrogates.kernels import LadderKernel, LowerMean, Rescaled
from seqdesign.surrogates.options import GP
from seqdesign.surrogates.posterior import Posterior, Prior
from seqdesign.surrogates.precision import FIT_JITTER
from seqdesign.surrogates.predictor import Learner
from seqdesign.surrogates.scaling import InputScaling
from seqdesign.surrogates.warping import Warp, standardiser

_SPARE_RUNS = 2  # runs needed beyond a trend's terms, so that the kernel has something to fit
# A fitted noise variance is widened by a share of this number over its degrees of freedom, as in a
# Student-t distribution. The number is generous, since a campaign tends to stop when the noise
# looks small.
_NOISE_STUDENT = 8
_LEAST_FREEDOM = 2  # With this many degrees of freedom or fewer, a Student-t has no variance.
# If a result's interval is wider than this share of the results' std, the warp is kept linear. A
# nonlinear one would make the intervals too uneven.
_COARSE = 0.02
_NARROW = 1e-4  # The half-width, in latent units, of the interval that stands for an exact result.
# The next numbers govern the link between two fidelities.
_SIGNIFICANT = 3.0  # standard deviations by which the slope must differ from zero
# The prior size of the discrepancy is the first number times the std of its residuals, and at least
# the second, in latent units.
_GENEROUS, _SMALLEST_DISCREPANCY = 3.0, 0.1


class _Data(NamedTuple):
    x: Tensor
    y: Tensor
    noise_std: Tensor


class _Fit(NamedTuple):
    """One fidelity's own GP, the warp of its results, and its slope on the one below."""

    prior: Prior
    warp: Warp
    slope: float = 0.0
    noise: float = 0.0  # the latent variance of the noise that was found, beyond any declared
    noise_lead: float = -math.inf  # the lead in log posterior of a noisy fit over an exact one
    widened_noise: float = 0.0  # the noise variance that the posterior uses


class GPLearner(Learner):
    def __init__(self, gp: GP) -> None:
        self._gp = gp
        self.refits = gp.fit == "map" and not gp.trend
        self.adaptive = self.any_units = self.refits and gp.mean is None
        self.takes_cheaper = gp.fit != "fixed"
        self.takes_gradients = vars(gp) == vars(GP())
        if gp.trend:
            self.typical_count = MOMENT_SAMPLES

    def check(self, inputs: int) -> None:
        _check_length_scales(self._gp.kernel, inputs)

    def fewest_runs(self, inputs: int) -> int:
        return self._gp.trend.terms(inputs) + _SPARE_RUNS if self._gp.trend else 0

    def fit(self, data: TrainingSet) -> GaussianProcess:
        def fit_to(rows: Array) -> GaussianProcess:
            return self._fit(data.only(rows))

        gp = self._fit(data)
        x, y = (as_tensor(a, data.typical.device) for a in (data.best.x, data.best.y))
        if self.refits and (folds := folds_by_group(x)) is not None:
            gp.between_groups = partial(
                variance_between_groups, x, y, folds, gp.output_map(), fit_to
            )
        return gp

    def _fit(self, data: TrainingSet) -> GaussianProcess:
        """Return a GP of the values, or of the values and the gradients if there are any.

        A GP with gradients cannot use cheaper models. If both are available, both GPs are fitted,
        and the one with more evidence is returned.
        """
        if not (self.takes_gradients and data.best.has_gradient.any()):
            return _Ladder(self._gp, data).climb()
        gps = [_WithGradients(self._gp, data.alone(data.best)).climb()]
        gps += [_Ladder(self._gp, data).climb()] if len(data.runs) > 1 else []
        return max(gps, key=lambda gp: gp.log_evidence)


def _check_length_scales(kernel: object, inputs: int) -> None:
    """Refuse a kernel whose number of length scales does not match the inputs.

    GPyTorch makes this check in ``__call__``, which the posterior bypasses.
    """
    if not isinstance(kernel, Kernel):
        return
    count = inputs if kernel.active_dims is None else len(kernel.active_dims)
    if kernel.ard_num_dims not in (None, count):
        raise InputError(
            f"its kernel has {kernel.ard_num_dims} length scales for {count} input(s)."
        )
    if isinstance(kernel, ScaleKernel):
        _check_length_scales(kernel.base_kernel, count)


def _widened_noise(posterior: Posterior, count: int, noise: float) -> float:
    """Return a fitted noise variance of the latest ``count`` results, widened for its own error.

    The widening depends on the residual degrees of freedom of those results. A GP that has mistaken
    much of the noise for signal leaves few, and its fitted noise is then far too small.
    """
    freedom = float((noise / posterior.leave_one_out()[1][-count:]).sum())
    return noise * (1 + _NOISE_STUDENT / max(freedom - _LEAST_FREEDOM, _LEAST_FREEDOM))


def _given_mean(gp: GP, like: Tensor) -> Callable[[Tensor], Tensor] | None:
    """Return the prior mean in the node's units, or None unless it is given and fixed."""
    mean = gp.mean
    if not isinstance(mean, Mean):
        return None if mean is None else lambda x: x.new_full(x.shape[:-1], float(mean))
    if gp.fit == "fixed" or not any(p.requires_grad for p in mean.parameters()):
        return copy.deepcopy(mean).to(like).requires_grad_(False)
    return None


class _Ladder:
    """One fit of a GP, which adds the fidelities one at a time from the cheapest."""

    def __init__(self, gp: GP, data: TrainingSet) -> None:
        self._gp, self._data = gp, data
        self._scaling = InputScaling(data.typical)
        self._basis = ChaosBasis(gp.trend, self._scaling(data.typical)) if gp.trend else None
        self._given_mean = _given_mean(gp, data.typical)
        self._fitted_mean = gp.mean if isinstance(gp.mean, Mean) and not self._given_mean else None
        custom = gp.kernel or gp.trend or self._fitted_mean is not None
        self._default = gp.fit in ("map", "mle") and not custom
        self._bendable = self._default and gp.mean is None
        self._scalings = [self._scaling]  # the coordinates from which the default fit chooses
        if self._bendable and len(data.runs) == 1:
            self._scalings = data.scalings
        self._warps: dict[int, Warp] = {}

    def climb(self) -> GaussianProcess:
        below: Posterior | None = None
        for fidelity, runs in sorted(self._data.runs.items()):
            total, inputs = runs.x.shape
            in_steps = self._default and self._data.outline is None
            count = fitted_count(total) if in_steps else total
            rows = fitted_rows(count, inputs) if self._default else np.arange(total)
            posterior, fit = self._add(below, fidelity, runs, rows)
            below, self._warps[fidelity] = posterior, fit.warp
        return self._predictor(posterior, fit)

    def _predictor(self, posterior: Posterior, fit: _Fit) -> GaussianProcess:
        runs = self._data.best
        slopes = fit.warp.slope(posterior.y[-len(runs) :])
        # The fit ignores any misfit that is smaller than its jitter, and so must the evidence.
        as_fitted = posterior.with_jitter(FIT_JITTER)
        log_evidence = as_fitted.log_evidence(len(runs)) - float(slopes.log().sum())
        if self._data.widths.any():
            posterior = self._within_steps(posterior, fit, slopes)
        inflates_variance = self._gp.fit == "map"
        gp = GaussianProcess(
            posterior,
            self._scaling,
            self._warps,
            bool(fit.slope),
            inflates_variance,
            fit.widened_noise,
        )
        gp.log_evidence = log_evidence
        gp.findings = self._findings(fit, float(slopes.median()), gp.residuals.spikes)
        return gp

    def _within_steps(self, posterior: Posterior, fit: _Fit, slopes: Tensor) -> Posterior:
        """Return the posterior with each result treated as an interval instead of as noisy."""
        runs, columns = self._data.best, (self._data.widths / 2, self._data.best.noise_std)
        y, half, noise_std = (as_tensor(a, slopes.device) for a in (runs.y, *columns))
        noise = (noise_std / slopes) ** 2 + fit.noise
        # An exact result is treated as an interval that is far narrower than any noise.
        half = half.where(half > 0, _NARROW * slopes)
        low, high = fit.warp.to_latent(y - half), fit.warp.to_latent(y + half)
        known, points = posterior.without_latest(len(runs)), posterior.x[-len(runs) :]
        return given_intervals(known, points, low, high, noise)[0]

    def _findings(self, fit: _Fit, slope: float, spikes: int) -> Findings:
        """Return the findings. ``slope`` is the typical size of a latent unit in node units."""
        declared, step = float(self._data.best.noise_std.max()), self._data.step
        is_declared = declared > LEAST_NOISE * fit.warp.scale
        fitted, is_clear = math.sqrt(fit.noise), fit.noise_lead > CLEAR_LEAD
        return Findings(
            noise_std=math.hypot(fitted * fit.warp.scale, declared) if fitted else 0.0,
            noise_found=fitted * slope if is_clear else 0.0,
            noise_suspected=abs(fit.noise_lead) <= CLEAR_LEAD and not (is_declared or step),
            step=step,
            spikes=spikes,
            rough_error=is_clear or (is_declared and self._gp.fit == "map"),
        )

    def _coarse(self, y: Tensor) -> bool:
        return float(self._data.widths.max()) > _COARSE * float(y.std(correction=0))

    def _standardiser(self, y: Tensor) -> Warp:
        centred = self._given_mean is None and self._gp.fit != "fixed"
        return standardiser(y, centred)

    def _add(
        self, below: Posterior | None, fidelity: int, runs: Runs, rows: Array
    ) -> tuple[Posterior, _Fit]:
        """Condition on all of ``runs``, with hyperparameters fitted to those ``rows``."""
        device = self._data.typical.device
        known_std = self._data.known_noise_std if runs is self._data.best else runs.known_std()
        x, y, noise_std = (as_tensor(a, device) for a in (runs.x, runs.y, known_std))
        if self._basis and below is None:
            self._basis.check_determined(self._scaling(x), _SPARE_RUNS)
        bend = self._bendable and not self._coarse(y)
        residual = y - self._given_mean(x) if self._given_mean else y
        first = _Data(x[rows], residual[rows], noise_std[rows])
        fit = None if below is None else self._fit_above(below, first, fidelity, bend)
        fit = fit or self._fit_alone(first, bend, self._basis if below is None else None)

        points = with_fidelity(self._scaling(x), fidelity)
        latent = fit.warp.to_latent(y)
        known_noise = (noise_std / fit.warp.slope(latent)) ** 2
        prior = self._joint_prior(below, fit, fidelity)

        def conditioned(fitted_noise: float) -> Posterior:
            own = points, latent, known_noise + fitted_noise
            if below is None:
                return prior.given(*own)
            lower = below.x, below.y, below.noise
            return Posterior(prior, *map(torch.cat, zip(lower, own, strict=True)))

        if fit.noise:
            widened = _widened_noise(conditioned(fit.noise), len(y), fit.noise)
            fit = fit._replace(widened_noise=widened)
        return conditioned(fit.widened_noise), fit

    def _joint_prior(self, below: Posterior | None, fit: _Fit, fidelity: int) -> Prior:
        """Return the joint prior of this fidelity and all those below it.

        A trend belongs to the cheapest fidelity. The others inherit it through their slopes.
        """
        given, scaling, basis = self._given_mean, self._scaling, self._basis

        def own_mean(points: Tensor) -> Tensor:
            if given is None:
                return fit.prior.mean(points)
            inputs = scaling.undo(without_fidelity(points))
            return fit.prior.mean(points) + given(inputs) / fit.warp.scale

        kernel = Rescaled(fit.prior.kernel, without_fidelity, 1.0)
        if below is None:
            return Prior(kernel, own_mean, basis and (lambda p: basis(without_fidelity(p))))

        def mean(points: Tensor) -> Tensor:
            lower = below.prior.mean(points)
            return (own_mean(points) + fit.slope * lower).where(points[..., -1] >= fidelity, lower)

        def trend(points: Tensor) -> Tensor:
            assert below.prior.basis is not None
            lower = below.prior.basis(points)
            return (fit.slope * lower).where(points[..., -1:] >= fidelity, lower)

        ladder = LadderKernel(below.prior, Prior(kernel), fidelity, fit.slope, LowerMean(below))
        return Prior(ladder, mean, basis and trend)

    def _fit_alone(self, data: _Data, bend: bool, basis: ChaosBasis | None) -> _Fit:
        outline = self._data.outline
        warp = self._standardiser(data.y if outline is None else as_tensor(outline))
        if self._gp.fit == "fixed":
            kernel = copy.deepcopy(self._gp.kernel).to(data.x).requires_grad_(False).eval()
            return _Fit(Prior(Rescaled(kernel, self._scaling.undo, warp.scale**-2)), warp)
        noise = ((data.noise_std / warp.scale) ** 2).diag()
        fit = self._fit_kernel(data.x, warp.to_latent(data.y), noise, bend, basis)
        return fit._replace(warp=replace(warp, centre=fit.warp.centre, bend=fit.warp.bend))

    def _fit_kernel(
        self,
        x: Tensor,
        y: Tensor,
        known: Tensor,
        bend: bool = False,
        basis: ChaosBasis | None = None,
    ) -> _Fit:
        """Fit one GP to standardised ``y``, whose covariance includes the fixed ``known``."""
        gp = self._gp
        if not self._default:
            data = self._scaling(x), y, known.diagonal()
            prior = fit_kernel(gp.kernel, self._fitted_mean, basis, gp.fit, data)
            on_points = Prior(prior.kernel, lambda points: prior.mean(without_fidelity(points)))
            return _Fit(on_points, Warp(0.0, 1.0))
        spaces = [as_array(scaling(x)) for scaling in self._scalings]
        space, fit = fit_default(
            spaces,
            as_array(y),
            as_array(known),
            bend,
            gp.fit == "map",
            self._data.memo,
            stiff=self._data.outline is not None,
        )
        self._scaling = self._scalings[space]
        kernel = fit.kernel(x.device)
        warp = Warp(0.0, 1.0, *(fit.warp if bend else ()))
        return _Fit(Prior(kernel), warp, 0.0, fit.noise_variance, fit.noise_lead)

    def _fit_above(self, below: Posterior, data: _Data, fidelity: int, bend: bool) -> _Fit | None:
        """Fit ``slope * below + discrepancy``, or return None if the slope could be zero."""
        x, y, noise_std = data
        points = with_fidelity(self._scaling(x), fidelity)
        projection = below.project(points)
        cheap = projection.mean
        if len(y) < FEWEST_VALUES or cheap.std() < FIT_JITTER:
            return None
        lower = self._warps[max(self._warps)]
        warp = lower.matched(cheap, y) if bend and lower.bend else self._standardiser(y)
        z = warp.to_latent(y)

        # Estimate the slope by least squares. The residual is the discrepancy, plus three errors
        # whose covariances are known.
        slope = float((cheap - cheap.mean()) @ z / (cheap.var(correction=0) * len(z)))
        residual = z - slope * cheap
        noise = ((noise_std / warp.scale) ** 2).diag()
        error_of_slope = torch.outer(cheap, cheap)
        error_of_cheap = slope**2 * below.covariance(projection, projection)
        known = noise + error_of_slope + error_of_cheap

        size = (
            max(_GENEROUS * float(residual.std()), _SMALLEST_DISCREPANCY) if self._default else 1.0
        )
        fit = self._fit_kernel(x, residual / size, known / size**2)
        own = replace(fit.prior, kernel=Rescaled(fit.prior.kernel, lambda p: p, size**2))
        found = fit.noise * size**2

        # Then find the slope's posterior, under the fitted covariance of the discrepancy.
        matrix = own.covariance(self._scaling(x), self._scaling(x)) + known
        solved = torch.linalg.solve(matrix + (found + FIT_JITTER) * torch.eye(len(y)).to(y), cheap)
        slope += float(solved @ (residual - own.mean(points)))
        variance = float(1 - solved @ cheap)
        is_linked = slope**2 > _SIGNIFICANT**2 * variance
        return _Fit(own, warp, slope, found, fit.noise_lead) if is_linked else None


class _WithGradients(_Ladder):
    """One fit of a GP to the values and the gradients of a single fidelity."""

    def _add(
        self, below: Posterior | None, fidelity: int, runs: Runs, rows: Array
    ) -> tuple[Posterior, _Fit]:
        latest_gradient = np.flatnonzero(runs.has_gradient)[-1:]
        rows = rows if runs.has_gradient[rows].any() else np.union1d(rows, latest_gradient)
        found = fit_to_gradients(self._data.only(rows))
        self._scaling, prior = found.scaling, found.prior(runs)
        points, latent, noise = found.values_of(replace(runs, noise_std=self._data.known_noise_std))
        points[:, -1], fitted = fidelity, found.noise_variance
        fit = _Fit(prior, found.warp, 0.0, fitted, found.noise_lead)
        if fitted:
            widened = _widened_noise(prior.given(points, latent, noise), len(runs), fitted)
            fit, noise = fit._replace(widened_noise=widened), noise + widened - fitted
        return prior.given(points, latent, noise), fit
