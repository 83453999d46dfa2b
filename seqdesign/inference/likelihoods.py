"""How probable a measurement's results are, as a function of the parameters.

Parameters appear as ``z``, their normal scores under the prior.
"""

import contextlib
import math
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

from seqdesign.censoring import Censored, Result
from seqdesign.errors import InputError
from seqdesign.graph.functions import call_flexibly
from seqdesign.graph.nodes import Measurement, Parameter, Random
from seqdesign.inference.averaging import Averaging, main_direction, reaching_far
from seqdesign.inference.measured import BLUR, Measured
from seqdesign.probability.discrete import middle_score
from seqdesign.probability.distribution import Distribution
from seqdesign.probability.families import Normal, impossible_as_nan
from seqdesign.probability.foreign import as_distribution
from seqdesign.probability.streams import sobol_normal, stream
from seqdesign.probability.tensors import TINY, Array, as_array, as_tensor, seeded_torch

# A node with no density of its own is smoothed by normal kernels. This is their bandwidth, in
# standard deviations along the direction in which the node changes fastest.
_BANDWIDTH = 0.3
# A kernel's least width, as a share of the node's standard deviation. It matters where the node is
# flat.
_NARROWEST = 0.02
# Factors on the points at which a node is checked for linearity, so that they lie both near and
# far.
_STRETCHES = np.linspace(0.3, 3.0, 64)
# The departure from linearity that is allowed, relative to the node's slopes and to its value.
_STRAIGHT, _ROUNDING = 1e-9, 1e-13
_ENDLESS = 1e100  # This replaces an infinite value, which may still agree with a censored result.
_NEEDS_NOISE = "an exact result of a nonlinear function needs a small noise_std."


class _Predictive(NamedTuple):
    """The distribution of a test's result, for each error of the surrogates and each particle.

    It is a mixture over draws of the random inputs.

    Attributes:
        laws: an ``errors x draws x particles`` batch of distributions.
        noise: the measurement noise that is added to a sample of each distribution.
        log_weights: the ``draws x 1`` log weights of the mixture.
        centre, blur: set only if the results are normal about one value. ``centre`` is that value,
            and ``blur`` is the standard deviation of an error that is common to all the results.
    """

    laws: Any
    noise: Tensor
    log_weights: Tensor
    centre: Tensor | None = None
    blur: Tensor | None = None


class Likelihood:
    """The likelihood of a measurement at given settings, with its ``results`` so far."""

    def __init__(
        self, measurement: Measurement, view: Measured, results: Sequence[Result] = ()
    ) -> None:
        self.measurement, self.view, self.results = measurement, view, list(results)
        self.node = view.graph.nodes[measurement.inputs[0]]
        self.name, self.used_parameters = measurement.name, view.used_parameters
        self.surrogates = view.surrogates
        self.pins = isinstance(self.node, Parameter) and not (
            measurement.noise_std or measurement.likelihood
        )

    def check(self) -> None:
        """Refuse a measurement whose results could not be learned from."""
        view, measurement = self.view, self.measurement
        if not view.used_parameters:
            raise InputError(
                "it depends on no parameter, so it can teach nothing. See parameter()."
            )
        if not (self._smooth or measurement.settings.names or view.surrogates or self.linear):
            raise InputError(_NEEDS_NOISE)

    @property
    def _smooth(self) -> bool:
        measurement = self.measurement
        return bool(self.view.layout.aleatory or measurement.noise_std or measurement.likelihood)

    @property
    def is_exact(self) -> bool:
        """Whether the parameters alone fix its result."""
        return not (self._smooth or self.surrogates)

    def check_inexact(self, result: Result) -> None:
        """Refuse a result that would confine the parameters to a curve."""
        discrete = set(self.used_parameters) <= set(self.view.stepped)
        if not (self._smooth or discrete or isinstance(result, Censored)):
            raise InputError(f"{self.measurement.name!r} gave {result:g}, but {_NEEDS_NOISE}")

    @cached_property
    def linear(self) -> tuple[float, Array, float] | None:
        """``(offset, slopes, std)`` if the result is linear and normal, and otherwise None.

        Such a result is ``offset + slopes @ z``, plus normal noise of standard deviation ``std``.
        """
        if self.pins:
            return 0.0, np.equal(self.view.layout.parameters, self.node.name).astype(float), 0.0
        if self.measurement.likelihood or self.view.surrogates:
            return None
        split = self.view.layout.u_size
        size = split + self.view.layout.e_size
        checks = _STRETCHES[:, None] * sobol_normal(len(_STRETCHES), size, stream(0))
        points = np.vstack([np.zeros(size), np.eye(size), checks])
        values = self.view.output(points[:, :split], points[:, split:])
        if not np.isfinite(values).all():
            return None
        slopes = values[1 : size + 1] - values[0]
        tolerance = _STRAIGHT * np.abs(slopes).sum() + _ROUNDING * abs(values[0])
        if not np.abs(values[0] + points @ slopes - values).max() <= tolerance:
            return None
        return values[0], slopes[split:], math.hypot(self.measurement.noise_std, *slopes[:split])

    def exact(self, result: Result) -> tuple[Array, float, float] | None:
        """Return a result as ``(slopes, value, std)``, a noisy observation of ``slopes @ z``.

        Return None if the result is censored, or if the measurement is not :attr:`linear`.
        """
        if self.linear is None or isinstance(result, Censored):
            return None
        offset, slopes, std = self.linear
        if isinstance(self.node, Parameter) and self.pins:
            result = float(middle_score(self.node.prior, result))
        return slopes, result - offset, std

    @cached_property
    def _kernel_draws(self) -> tuple[Array, Tensor]:
        """The ``2 x draws`` points a bandwidth to each side of each draw, and the log weights."""
        direction = main_direction(self.view)
        u, _, log_weights = reaching_far(direction, 1 - _BANDWIDTH**2)
        sides = np.array([u - _BANDWIDTH * direction, u + _BANDWIDTH * direction])
        return sides, as_tensor(log_weights, self.view.graph.device)

    def _by_kernels(self, e: Array) -> _Predictive:
        """Return a mixture of normal kernels, for a node that has no density of its own.

        The node is taken to be linear across each kernel's bandwidth.
        """
        u, log_weights = self._kernel_draws
        values = self.view.values(u[:, None, :, None], e, strict=False)[self.node.name]
        low, high = values.expand(2, len(e), len(log_weights), e.shape[2])
        middle, weights = (low + high) / 2, log_weights.exp()
        offsets = middle - (weights * middle).nansum(1, True)
        spread = (weights * offsets**2).nansum(1, True).sqrt()
        variance = ((high - low) / 2) ** 2 + (_NARROWEST * spread) ** 2
        std = (variance + self.measurement.noise_std**2).sqrt().clamp_min(TINY)
        return _Predictive(Normal(mean=middle, std=std), as_tensor(0.0), log_weights)

    @cached_property
    def _own_density(self) -> bool:
        """Whether the node's own distribution is smoother than the noise that is added to it."""
        if not isinstance(self.node, Random) or self.measurement.likelihood:
            return False
        if self.node.name in self.view.stepped:
            return not self.measurement.noise_std
        steps = np.outer([-1.0, 1.0], np.equal(self.view.layout.aleatory, self.node.name))
        low, high = self.view.output(steps, np.zeros(self.view.layout.e_size))
        return not self.measurement.noise_std > abs(high - low) / 2

    @cached_property
    def _plain_draws(self) -> Averaging:
        """The draws over which the likelihood is averaged, or just one if nothing is random."""
        direction = main_direction(self.view, self.node.name if self._own_density else None)
        if direction.any() or (self._own_density and self.measurement.noise_std):
            return reaching_far(direction)
        return Averaging(direction[None], np.zeros((1, 1)), np.zeros((1, 1)))

    def _about_one_value(self, centre: Tensor, log_weights: Tensor) -> _Predictive:
        """Return the distribution of a result that is ``centre`` plus normal noise.

        The surrogates' error is taken at only a few values. Each is blurred, so that it covers the
        gap to its neighbours.
        """
        centre, noise = centre.clamp(-_ENDLESS, _ENDLESS), self.measurement.noise_std
        blur = torch.zeros_like(centre)
        if self.view.blurred:
            steps = centre.diff(dim=0).abs()
            blur = BLUR * torch.minimum(
                torch.cat([steps[:1], steps]), torch.cat([steps, steps[-1:]])
            )
        laws = Normal(mean=centre, std=(noise**2 + blur**2).sqrt().clamp_min(TINY))
        return _Predictive(laws, as_tensor(0.0), log_weights, centre, blur)

    def _predictive(self, z: Array) -> _Predictive:
        measurement, node, e = self.measurement, self.node, self.view.unknowns(z)
        if self.view.layout.aleatory and not (self._own_density or measurement.likelihood):
            return self._by_kernels(e)
        u, noise, _ = self._plain_draws
        log_weights = as_tensor(self._plain_draws.log_weights, self.view.graph.device)
        values = self.view.values(u[:, None], e, strict=False)
        shape = len(e), len(u), len(z)
        if make := measurement.likelihood:
            parents = [values[name].expand(shape) for name in measurement.inputs]
            made = call_flexibly(
                measurement.name, lambda: make(*parents), lambda: make(*map(as_array, parents))
            )
            return _Predictive(_ours_if_continuous(made), as_tensor(0.0), log_weights)
        if isinstance(node, Random):
            laws = node.given([values[name].expand(shape) for name in node.inputs])
            return _Predictive(laws, as_tensor(measurement.noise_std * noise), log_weights)
        return self._about_one_value(values[node.name].expand(shape), log_weights)

    def _of_one(self, predictive: _Predictive, result: Result) -> Tensor:
        laws, noise, log_weights, *_ = predictive
        try:
            terms = _log_probability(laws, result, noise.to(self.view.graph.device))
        except (ValueError, NotImplementedError) as error:
            raise InputError(
                f"{self.measurement.name!r} cannot have the result {result}: "
                f"{str(error).splitlines()[0] if str(error) else 'its likelihood has no CDF'}"
            ) from error
        return (terms.nan_to_num(-math.inf, math.inf, -math.inf) + log_weights).logsumexp(-2)

    def _by_error(self, predictive: _Predictive, results: Sequence[Result], count: int) -> Array:
        """Return the ``errors x particles`` logs of each error's weight times the likelihood."""
        total = np.repeat(self.view.log_weights[:, None], count, 1)
        numbers = [result for result in results if not isinstance(result, Censored)]
        if numbers and predictive.centre is not None and predictive.blur is not None:
            # The mean of these results is a sufficient statistic. Averaging shrinks the noise, but
            # not the blur, which they share.
            variance = self.measurement.noise_std**2 / len(numbers) + predictive.blur**2
            laws = Normal(mean=predictive.centre, std=variance.sqrt().clamp_min(TINY))
            total += as_array(self._of_one(predictive._replace(laws=laws), float(np.mean(numbers))))
            results = [result for result in results if isinstance(result, Censored)]
        for result, repeats in Counter(results).items():
            total += repeats * as_array(self._of_one(predictive, result))
        return total

    @torch.no_grad()
    @impossible_as_nan()
    def log_likelihood(self, z: Array, results: Sequence[Result]) -> Array:
        """Return the joint log likelihood of ``results`` at each particle, up to a constant."""
        return _log_sum(self._by_error(self._predictive(z), results, len(z)))

    @torch.no_grad()
    @impossible_as_nan()
    def log_predictive(self, z: Array, outcomes: Sequence[Result]) -> Array:
        """Return the ``outcomes x particles`` log likelihoods of one further result.

        Each row is correct up to a constant.
        """
        predictive = self._predictive(z)
        # Earlier results matter only because they are evidence about the surrogates' error.
        earlier = self.results if self.view.surrogates else []
        before = _log_sum(self._by_error(predictive, earlier, len(z)))
        before[~np.isfinite(before)] = np.inf
        after = {
            outcome: _log_sum(self._by_error(predictive, [*earlier, outcome], len(z)))
            for outcome in set(outcomes)
        }
        return np.array([after[outcome] - before for outcome in outcomes])

    @torch.no_grad()
    @impossible_as_nan()
    def chances(self, z: Array, result: float) -> Array:
        """Return the ``errors x particles`` probabilities of one of a few possible results."""
        logs = self._of_one(self._predictive(z), result)
        return np.broadcast_to(as_array(logs.exp()), (len(self.view.errors), len(z)))

    def _error_chances(self, predictive: _Predictive, count: int) -> Array:
        logs = self._by_error(predictive, self.results if self.view.surrogates else [], count)
        return softmax(np.where(np.isfinite(logs).any(0), logs, 0.0), axis=0)

    @torch.no_grad()
    @impossible_as_nan()
    def error_moments(self, z: Array) -> tuple[Array, Array]:
        """Return the mean and the variance of the surrogates' error at each particle.

        Both are conditional on the results so far.
        """
        chances = self._error_chances(self._predictive(z), len(z))
        mean = self.view.errors @ chances
        return mean, self.view.errors**2 @ chances - mean**2

    @torch.no_grad()
    @impossible_as_nan()
    def simulate(self, z: Array, rng: np.random.Generator) -> Array:
        """Return one simulated result for each particle."""
        predictive = self._predictive(z)
        laws, noise, log_weights, *_ = predictive
        if isinstance(laws, Distribution):
            drawn = laws.from_normal(sobol_normal(len(z), 1, rng)[:, 0])
        else:
            with seeded_torch(int(rng.integers(2**62))):  # torch's distributions take no generator
                drawn = laws.sample()
        shape = len(self.view.errors), len(log_weights), len(z)
        options = np.broadcast_to(as_array(drawn) + as_array(noise), shape)
        draw = rng.choice(shape[1], len(z), p=as_array(log_weights.exp())[:, 0])
        error = (self._error_chances(predictive, len(z)).cumsum(0)[:-1] < rng.random(len(z))).sum(0)
        return options[error, draw, np.arange(len(z))]


def _log_sum(by_error: Array) -> Array:
    return by_error[0] if len(by_error) == 1 else as_array(as_tensor(by_error).logsumexp(0))


def _ours_if_continuous(distribution: Any) -> Any:
    """Convert a distribution to seqdesign's own type, unless it is a discrete one of torch's.

    Those are kept because they work with logits, which lose no precision. A torch distribution that
    cannot be converted is kept too.
    """
    if not isinstance(distribution, torch.distributions.Distribution):
        return as_distribution(distribution)
    with contextlib.suppress(InputError, NotImplementedError):
        if not getattr(distribution.support, "is_discrete", False):
            return as_distribution(distribution)
    return distribution


def _log_probability(predictive: Any, result: Result, noise: Tensor) -> Tensor:
    if not isinstance(result, Censored):
        ours = isinstance(predictive, Distribution)
        if not ours and not predictive.support.check(as_tensor(result)).any():
            raise ValueError(f"it is outside the support of its {type(predictive).__name__}.")
        if isinstance(predictive, torch.distributions.Bernoulli) and "probs" in vars(predictive):
            # Torch's own logarithm would give an impossible result a small chance.
            return (predictive.probs if result else 1 - predictive.probs).log() + 0 * noise
        return predictive.log_prob(result - noise)

    def score(limit: float) -> Tensor:
        if isinstance(predictive, Distribution):
            return predictive.to_normal(limit - noise)
        return torch.special.ndtri(predictive.cdf(limit - noise))

    if result.above is None or result.below is None:
        return torch.special.log_ndtr(score(result.limit) * (1 if result.above is None else -1))
    # The difference is taken in the nearer tail, where it loses no digits.
    low, high = score(result.above), score(result.below)
    is_upper = low + high > 0
    inner = torch.special.log_ndtr(torch.where(is_upper, -low, high))
    outer = torch.special.log_ndtr(torch.where(is_upper, -high, low))
    return inner + torch.log1p(-(outer - inner).exp())
