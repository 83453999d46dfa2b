"""How probable a measurement's results are, as a function of the parameters.

Parameters appear as ``z``, their normal scores under the prior.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from seqdesign.censoring import Censored, Result
from seqdesign.errors import InputError
from seqdesign.model.averaging import Averaging, main_direction, reaching_far
from seqdesign.model.functions import call_flexibly
from seqdesign.model.graph import Graph
from seqdesign.model.nodes import DesignVariable, Measurement, Parameter, Random, Surrogate
from seqdesign.model.subgraph import Subgraph
from seqdesign.probability.distribution import Distribution
from seqdesign.probability.families import Normal, impossible_as_nan
from seqdesign.probability.foreign import as_distribution
from seqdesign.probability.streams import sobol_normal, stream
from seqdesign.probability.tensors import TINY, Array, as_array, as_tensor

_BANDWIDTH = 0.3  # of the kernels of a node with no density, in stds along its main direction
_NARROWEST = 0.02  # of such a node's own std: a kernel's least width, where the node is flat
_STRETCHES = np.linspace(0.3, 3.0, 64)  # of the points at which a node is checked to be linear
_STRAIGHT, _ROUNDING = 1e-9, 1e-13  # the error that it may have: of its slopes, and of its size


class _Predictive(NamedTuple):
    """A mixture over draws, for each particle.

    Attributes:
        laws: a ``draws x particles`` batch of distributions.
        noise: what to add to a sample of each.
        log_weights: ``draws x 1``.
    """

    laws: Any
    noise: Tensor
    log_weights: Tensor


class Likelihood:
    def __init__(self, graph: Graph, measurement: Measurement) -> None:
        self.measurement = measurement
        self.view = Subgraph(graph, measurement.inputs)
        self.node = graph.nodes[measurement.inputs[0]]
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
        if not view.used_parameters:
            raise InputError(
                "it depends on no parameter, so it can teach nothing. See parameter()."
            )
        smooth = view.layout.aleatory or measurement.noise_std or measurement.likelihood
        if not smooth and self.linear is None:
            raise InputError("an exact result of a nonlinear function needs a small noise_std.")

    @cached_property
    def linear(self) -> tuple[float, Array, float] | None:
        """``(offset, slopes, std)`` if a result is ``offset + slopes @ z`` plus normal noise."""
        if self.pins:
            return 0.0, np.equal(self.view.layout.parameters, self.node.name).astype(float), 0.0
        if self.measurement.likelihood:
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
        """``(slopes, value, std)`` of the equivalent noisy observation of ``slopes @ z``."""
        if self.linear is None or isinstance(result, Censored):
            return None
        offset, slopes, std = self.linear
        if isinstance(self.node, Parameter) and self.pins:
            result = float(self.node.prior.to_normal(result))
        return slopes, result - offset, std

    @cached_property
    def _kernel_draws(self) -> tuple[Array, Tensor]:
        """``2 x draws`` points, a bandwidth to either side of each draw, and the log weights."""
        direction = main_direction(self.view)
        u, _, log_weights = reaching_far(direction, 1 - _BANDWIDTH**2)
        sides = np.array([u - _BANDWIDTH * direction, u + _BANDWIDTH * direction])
        return sides, as_tensor(log_weights, self.view.graph.device)

    def _by_kernels(self, z: Array) -> _Predictive:
        """For a node with no density of its own: it is taken as linear across each bandwidth."""
        u, log_weights = self._kernel_draws
        values = self.view.values(u[:, :, None], z, strict=False)[self.node.name]
        low, high = values.expand(2, len(log_weights), len(z))
        middle, weights = (low + high) / 2, log_weights.exp()
        spread = (weights * (middle - (weights * middle).nansum(0)) ** 2).nansum(0).sqrt()
        variance = ((high - low) / 2) ** 2 + (_NARROWEST * spread) ** 2
        std = (variance + self.measurement.noise_std**2).sqrt().clamp_min(TINY)
        return _Predictive(Normal(mean=middle, std=std), as_tensor(0.0), log_weights)

    @cached_property
    def _own_density(self) -> bool:
        """Whether the node's own distribution is smoother than the noise that is added to it."""
        if not isinstance(self.node, Random) or self.measurement.likelihood:
            return False
        steps = np.outer([-1.0, 1.0], np.equal(self.view.layout.aleatory, self.node.name))
        low, high = self.view.output(steps, np.zeros(self.view.layout.e_size))
        return not self.measurement.noise_std > abs(high - low) / 2

    @cached_property
    def _plain_draws(self) -> Averaging:
        """One will do if nothing is left to average."""
        direction = main_direction(self.view, self.node.name if self._own_density else None)
        if direction.any() or (self._own_density and self.measurement.noise_std):
            return reaching_far(direction)
        return Averaging(direction[None], np.zeros((1, 1)), np.zeros((1, 1)))

    def _predictive(self, z: Array) -> _Predictive:
        measurement, node = self.measurement, self.node
        if self.view.layout.aleatory and not (self._own_density or measurement.likelihood):
            return self._by_kernels(z)
        u, noise, _ = self._plain_draws
        log_weights = as_tensor(self._plain_draws.log_weights, self.view.graph.device)
        values = self.view.values(u[:, None], z, strict=False)
        if make := measurement.likelihood:
            parents = torch.broadcast_tensors(*(values[name] for name in measurement.inputs))
            made = call_flexibly(
                measurement.name, lambda: make(*parents), lambda: make(*map(as_array, parents))
            )
            return _Predictive(_continuous_if_possible(made), as_tensor(0.0), log_weights)
        if isinstance(node, Random):
            laws = node.given([values[name] for name in node.inputs])
            return _Predictive(laws, as_tensor(measurement.noise_std * noise), log_weights)
        laws = Normal(mean=values[node.name].expand(1, len(z)), std=measurement.noise_std or TINY)
        return _Predictive(laws, as_tensor(0.0), log_weights)

    @torch.no_grad()
    @impossible_as_nan()
    def log_probabilities(self, z: Array, results: Sequence[Result]) -> Array:
        """The ``results x particles`` log likelihoods."""
        predictive, noise, log_weights = self._predictive(z)
        rows = {}
        for result in set(results):
            try:
                terms = _log_probability(predictive, result, noise.to(self.view.graph.device))
            except (ValueError, NotImplementedError) as error:
                raise InputError(
                    f"{self.measurement.name!r} cannot have the result {result}: "
                    f"{str(error).splitlines()[0] if str(error) else 'its likelihood has no CDF'}"
                ) from error
            terms = torch.atleast_2d(terms).nan_to_num(-math.inf, math.inf, -math.inf)
            rows[result] = as_array((terms + log_weights).logsumexp(0).expand(len(z)))
        return np.array([rows[result] for result in results])

    @torch.no_grad()
    @impossible_as_nan()
    def simulate(self, z: Array, rng: np.random.Generator) -> Array:
        """One possible result for each particle."""
        predictive, noise, log_weights = self._predictive(z)
        if isinstance(predictive, Distribution):
            drawn = predictive.from_normal(sobol_normal(len(z), 1, rng)[:, 0])
        else:
            with torch.random.fork_rng(devices=[]):  # torch's distributions take no generator
                torch.default_generator.manual_seed(int(rng.integers(2**62)))
                drawn = predictive.sample()
        options = np.broadcast_to(as_array(drawn) + as_array(noise), (len(log_weights), len(z)))
        chosen = rng.choice(len(options), len(z), p=as_array(log_weights.exp())[:, 0])
        return options[chosen, np.arange(len(z))]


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
