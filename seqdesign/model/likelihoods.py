"""How probable a measurement's results are, as a function of the parameters.

Parameters appear as ``z``, their normal scores under the prior.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from seqdesign.censoring import Censored, Result
from seqdesign.errors import InputError
from seqdesign.model.functions import call_flexibly
from seqdesign.model.nodes import DesignVariable, Measurement, Parameter, Random, Surrogate
from seqdesign.model.view import View
from seqdesign.probability.distribution import Distribution
from seqdesign.probability.families import Normal, impossible_as_nan
from seqdesign.probability.foreign import as_distribution
from seqdesign.probability.streams import sobol_normal, stream
from seqdesign.probability.tensors import Array, as_array, as_tensor

if TYPE_CHECKING:
    from seqdesign.model.model import Model

_DRAWS = 128  # of whatever is random in a measurement and has to be averaged out
_BANDWIDTH = 0.3  # of the kernel density of a node that has no density, in its own stds


class Likelihood:
    def __init__(self, model: "Model", measurement: Measurement) -> None:
        self.measurement = measurement
        self.view = View(model, measurement.inputs, prior=True)
        self.node = model._nodes[measurement.inputs[0]]
        self.parameters = self.view.used_parameters
        self.pins = isinstance(self.node, Parameter) and not (
            measurement.noise_std or measurement.likelihood
        )

    def check(self) -> None:
        """Refuse a measurement whose results could not be learned from."""
        view, measurement = self.view, self.measurement
        for node in view.nodes:
            if isinstance(node, Surrogate | DesignVariable):
                raise InputError(
                    f"it depends on {node.name!r}, and measuring through a {node.kind} node is "
                    "not supported. Measure a node that does not."
                )
        if not view.parameters:
            raise InputError(
                "it depends on no parameter, so it can teach nothing. See parameter()."
            )
        smooth = view.aleatory or measurement.noise_std or measurement.likelihood
        if not smooth and self.linear is None:
            raise InputError("an exact result of a nonlinear function needs a small noise_std.")

    @cached_property
    def linear(self) -> tuple[float, Array, float] | None:
        """``(offset, slopes, std)`` if a result is ``offset + slopes @ z`` plus normal noise."""
        if self.pins:
            return 0.0, np.equal(self.view.parameters, self.node.name).astype(float), 0.0
        if self.measurement.likelihood:
            return None
        split, size = len(self.view.aleatory), len(self.view.aleatory) + len(self.view.epistemic)
        checks = np.linspace(0.3, 3.0, 64)[:, None] * sobol_normal(64, size, stream(0))
        points = np.vstack([np.zeros(size), np.eye(size), checks])
        values = self.view.output(points[:, :split], points[:, split:])
        if not np.isfinite(values).all():
            return None
        slopes = values[1 : size + 1] - values[0]
        tolerance = 1e-9 * np.abs(slopes).sum() + 1e-13 * abs(values[0])
        if not np.abs(values[0] + points @ slopes - values).max() <= tolerance:
            return None
        return values[0], slopes[split:], math.hypot(self.measurement.noise_std, *slopes[:split])

    def exact(self, result: Result) -> tuple[Array, float, float] | None:
        """``(slopes, value, std)`` of the equivalent noisy observation of ``slopes @ z``."""
        if self.linear is None or isinstance(result, Censored):
            return None
        offset, slopes, std = self.linear
        if isinstance(self.node, Parameter) and self.pins:
            result = float(self.node.prior.to_normal(result))
        return slopes, result - offset, std

    def _predictive(self, z: Array) -> tuple[Any, Tensor]:
        """A ``draws x particles`` batch of distributions, and what to add to each one's draw."""
        measurement, node, view = self.measurement, self.node, self.view
        own = isinstance(node, Random) and not measurement.likelihood
        single = len(view.aleatory) == own and not (own and measurement.noise_std)
        normals = sobol_normal(_DRAWS, len(view.aleatory) + 1, stream(0))
        normals = (normals - normals.mean(0)) / normals.std(0)
        u = np.zeros((1, len(view.aleatory))) if single else normals[:, 1:]
        values = view.values(u[:, None], z, strict=False)
        nothing = as_tensor(0.0)
        if make := measurement.likelihood:
            parents = torch.broadcast_tensors(*(values[name] for name in measurement.inputs))
            made = call_flexibly(
                measurement.name, lambda: make(*parents), lambda: make(*map(as_array, parents))
            )
            return _continuous_if_possible(made), nothing
        value = values[node.name].expand(len(u), len(z))
        spread = value.std(0, correction=0)
        if isinstance(node, Random) and (single or measurement.noise_std < spread.median()):
            noise = nothing if single else as_tensor(measurement.noise_std * normals[:, :1])
            return node.given([values[name] for name in node.inputs]), noise
        width = (_BANDWIDTH * spread).clamp_min(measurement.noise_std or 1e-300)
        # Pull the draws together by as much as the kernel spreads them.
        shrink = (1 - (width**2 - measurement.noise_std**2) / spread**2).nan_to_num(1.0).sqrt()
        return Normal(mean=value.mean(0) + shrink * (value - value.mean(0)), std=width), nothing

    @torch.no_grad()
    @impossible_as_nan()
    def log_probabilities(self, z: Array, results: Sequence[Result]) -> Array:
        """The ``results x particles`` log likelihoods."""
        predictive, noise = self._predictive(z)
        rows = {}
        for result in set(results):
            try:
                terms = _log_probability(predictive, result, noise.to(self.view.model.device))
            except (ValueError, NotImplementedError) as error:
                raise InputError(
                    f"{self.measurement.name!r} cannot have the result {result}: "
                    f"{str(error).splitlines()[0] if str(error) else 'its likelihood has no CDF'}"
                ) from error
            terms = torch.atleast_2d(terms).nan_to_num(-math.inf, math.inf, -math.inf)
            rows[result] = as_array(terms.logsumexp(0).expand(len(z))) - math.log(len(terms))
        return np.array([rows[result] for result in results])

    @torch.no_grad()
    @impossible_as_nan()
    def simulate(self, z: Array, rng: np.random.Generator) -> Array:
        """One possible result for each particle."""
        predictive, noise = self._predictive(z)
        if isinstance(predictive, Distribution):
            drawn = predictive.from_normal(sobol_normal(len(z), 1, rng)[:, 0])
        else:
            with torch.random.fork_rng(devices=[]):  # torch's distributions take no generator
                torch.default_generator.manual_seed(int(rng.integers(2**62)))
                drawn = predictive.sample()
        options = np.atleast_2d(as_array(drawn) + as_array(noise))
        return options[rng.integers(len(options), size=len(z)), np.arange(len(z))]


def _continuous_if_possible(distribution: Any) -> Any:
    try:
        return as_distribution(distribution)
    except InputError:
        if isinstance(distribution, torch.distributions.Distribution):
            return distribution
        raise


def _log_probability(predictive: Any, result: Result, noise: Tensor) -> Tensor:
    if not isinstance(result, Censored):
        ours = isinstance(predictive, Distribution)
        if not ours and not predictive.support.check(as_tensor(result)).any():
            raise ValueError(f"it is outside the support of its {type(predictive).__name__}.")
        return predictive.log_prob(result - noise)
    if isinstance(predictive, Distribution):
        score = predictive.to_normal(result.limit - noise)
    else:
        score = torch.special.ndtri(predictive.cdf(result.limit - noise))
    return torch.special.log_ndtr(score if result.above is None else -score)
