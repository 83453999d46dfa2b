"""Any node of a model as a BoTorch model."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import torch
from botorch.models.model import Model as BoTorchModel
from botorch.posteriors import Posterior
from botorch.sampling import MCSampler, SobolQMCNormalSampler
from botorch.sampling.get_sampler import GetSampler
from scipy.linalg import polar
from torch import Tensor

from seqdesign.errors import InputError
from seqdesign.graph.node import Values
from seqdesign.graph.nodes import DesignVariable, Output, Random, Surrogate
from seqdesign.inference.state import State
from seqdesign.inference.view import View
from seqdesign.model.model import Model, state_of, warn_if_cheaper
from seqdesign.probability.streams import sobol_normal, stream
from seqdesign.probability.tensors import as_tensor
from seqdesign.surrogates.predictor import Observed

_MOMENT_DRAWS = 64  # The moments use at least this many draws, and their mirror images too.
# Samples for the default bounds. They span about three standard deviations to each side.
_RANGE_SAMPLES = 1024


class NodePosterior(Posterior):
    """The joint distribution of a node at ``b x q x d`` inputs, known by its samples.

    Each point has a base sample for every random input and every unknown. A surrogate uses its base
    samples at all ``q`` points, to draw from its GP jointly. Every other base sample is taken from
    the first point, and is shared by all ``q``.
    """

    def __init__(
        self,
        view: View,
        inputs: Sequence[str],
        X: Tensor,
        noise_std: float,
        observed: Observed | None,
    ) -> None:
        self._view, self._X = view, X
        self._noise_std, self._observed = noise_std, observed
        self._given = dict(zip(inputs, as_tensor(X, view.graph.device).unbind(-1), strict=True))
        self._columns = [*view.layout.aleatory, *view.layout.epistemic, "noise"]

    @property
    def device(self) -> torch.device:
        return self._X.device

    @property
    def dtype(self) -> torch.dtype:
        return self._X.dtype

    @property
    def base_sample_shape(self) -> torch.Size:
        return torch.Size([*self._X.shape[:-1], len(self._columns)])

    @property
    def batch_range(self) -> tuple[int, int]:
        return 0, -2

    def _extended_shape(self, sample_shape: torch.Size = torch.Size()) -> torch.Size:  # noqa: B008
        return torch.Size([*sample_shape, *self._X.shape[:-1], 1])

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        """Return ``sample_shape x b x q x 1`` draws."""
        view, normals = self._view, as_tensor(base_samples, self._view.graph.device)

        def draw(node: Surrogate, x: Tensor) -> Values:
            x = torch.atleast_2d(x)
            found = {}
            for name in view.emulated[node]:
                own = normals[..., : x.shape[-2], self._columns.index(name)]
                observed = self._observed if name == view.outputs[0] else None
                found[name] = view.state.predictor(name).draw(x, own, observed)
            return found

        u, e, _ = normals[..., :1, :].split([view.layout.u_size, view.layout.e_size, 1], -1)
        if view.e_correction():
            e = view.state.posterior.matched(e)
        value = view.values(u, e, expensive=draw, given=self._given)[view.outputs[0]]
        value = value + self._noise_std * normals[..., -1]
        return value.unsqueeze(-1).expand(self._extended_shape(sample_shape)).to(self._X)

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        shape = torch.Size([1] if sample_shape is None else sample_shape)
        normals = torch.randn(shape + self.base_sample_shape, dtype=torch.float64)
        return self.rsample_from_base_samples(shape, normals)

    @cached_property
    def _draws(self) -> Tensor:
        """Fixed draws whose base samples have exactly zero mean and unit covariance."""
        *batch, q, k = self.base_sample_shape
        count = max(_MOMENT_DRAWS, q * k)
        half, _ = polar(sobol_normal(count, q * k, stream(0, "moments")))
        normals = as_tensor(np.sqrt(count) * np.vstack([half, -half]))
        normals = normals.reshape(-1, *[1] * len(batch), q, k)
        return self.rsample_from_base_samples(normals.shape[:1], normals)

    @property
    def distribution(self) -> NoReturn:
        raise InputError(
            "A node's posterior is known by its samples, and this acquisition function needs a "
            "normal distribution. Use a Monte Carlo one, such as qKnowledgeGradient."
        )

    @property
    def mean(self) -> Tensor:
        return self._draws.mean(0)

    @property
    def variance(self) -> Tensor:
        return self._draws.var(0, correction=0)


@GetSampler.register(NodePosterior)
def _sampler(
    posterior: NodePosterior, sample_shape: torch.Size, *, seed: int | None = None
) -> SobolQMCNormalSampler:
    return SobolQMCNormalSampler(sample_shape, seed=seed)


def _simulator_of(state: State, name: str) -> Surrogate | None:
    return (
        state.simulator_of(name) if isinstance(state.graph.node(name), Surrogate | Output) else None
    )


class NodeModel(BoTorchModel):
    """One node of a model, presented as a BoTorch model with one output.

    Attributes:
        inputs: the names of the columns of ``X``.
        bounds: a ``2 x d`` tensor with the range of each design variable, and the likely range of
            each other input.
    """

    def __init__(self, state: State, node: str, inputs: Sequence[str]) -> None:
        super().__init__()
        self.inputs, self._view = list(inputs), View(state, [node], given=inputs)
        self._name, self._simulator = node, _simulator_of(state, node)
        self.observed: Observed | None = None
        spread = View(state, inputs, free=state.graph.names(DesignVariable)).sample(
            _RANGE_SAMPLES, stream(0)
        )
        self.bounds = torch.stack([torch.stack(spread[name].aminmax()) for name in inputs], 1)
        for column, name in zip(self.bounds.T, inputs, strict=True):
            if isinstance(variable := state.graph.nodes[name], DesignVariable):
                column.copy_(as_tensor([variable.low, variable.high]))
            for surrogate in self._view.surrogates:
                column.clamp_(*surrogate.bounds.get(name, (-torch.inf, torch.inf)))

    @property
    def num_outputs(self) -> int:
        return 1

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size() if self.observed is None else self.observed.y.shape[:-1]

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> Posterior:
        if X.ndim < 2 or X.shape[-1] != len(self.inputs) or output_indices not in (None, [0]):
            raise InputError(
                f"X must be b x q x d, with columns {self.inputs}, and not {tuple(X.shape)}; there "
                "is one output. A campaign gives a criterion only one simulator's inputs, so "
                "there use as_botorch(model, name)."
            )
        if posterior_transform is not None or isinstance(observation_noise, Tensor):
            raise InputError("Transform the node with model.function(), or with an MC objective.")
        X = X.expand(*torch.broadcast_shapes(self.batch_shape, X.shape[:-2]), -1, -1)
        noise_std = self._noise_std if observation_noise else 0.0
        return NodePosterior(self._view, self.inputs, X, noise_std, self.observed)

    @property
    def _noise_std(self) -> float:
        if self._simulator is None:
            return 0.0
        inferred = self._view.state.predictor(self._name).findings.noise_std
        return max(self._simulator.noise_of(self._name), inferred)

    # Looking ahead

    def _surrogate(self) -> Surrogate:
        if self._simulator is None or {*self.inputs} != {*self._simulator.signature.columns}:
            raise InputError(
                f"This acquisition function imagines results of {self._name!r}, and only a "
                "surrogate, over its own inputs, can take results. Use such a node, a myopic "
                "function such as qLogExpectedImprovement, or seqdesign's LookAhead."
            )
        return self._simulator

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **_: Any
    ) -> "NodeModel":
        """Return the model that also knows ``... x n x 1`` results at ``... x n x d`` inputs."""
        node, device = self._surrogate(), self._view.graph.device
        if noise is not None:
            raise InputError("A surrogate has its own noise_std. Leave out the results' noise.")
        x = as_tensor(X, device)[..., [self.inputs.index(name) for name in node.signature.columns]]
        x, y = node.clamp(x), as_tensor(Y, device)[..., 0]
        if self.observed is not None:
            x = _joined(self.observed.x, x, 2)
            y = _joined(self.observed.y, y, 1)
        conditioned = copy.copy(self)
        conditioned.observed = Observed(x, y, self._noise_std)
        return conditioned

    def fantasize(
        self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, **_: Any
    ) -> "NodeModel":
        """Return a batch of models, each of which knows one draw of the results at ``X``."""
        self._surrogate()
        Y = sampler(self.posterior(X, observation_noise=True))
        return self.condition_on_observations(X, Y, observation_noise)


def _joined(first: Tensor, second: Tensor, own: int) -> Tensor:
    """Concatenate two tensors along axis ``-own``, and broadcast the axes before it."""
    batch = torch.broadcast_shapes(first.shape[:-own], second.shape[:-own])
    return torch.cat([part.expand(*batch, *[-1] * own) for part in (first, second)], -own)


def as_botorch(model: Model, node: str, *, inputs: Sequence[str] | None = None) -> NodeModel:
    """Return one node as a BoTorch ``Model``, for stock acquisition functions.

    Acquisition functions that look ahead, such as the knowledge gradient, work only if the node is
    a surrogate and ``inputs`` are its own inputs.

    Args:
        model: a model that has results for each surrogate that the node depends on.
        node: the name of the node.
        inputs: the nodes that are the columns of ``X``. By default a surrogate's own inputs; for
            any other node, the random inputs and free design variables that it depends on.
            Whatever else the node depends on adds to the posterior's spread.

    Example:
        >>> from botorch.acquisition import qLogExpectedImprovement
        >>> model = sd.Model()
        >>> model.design_variable("depth", 1, 3)
        >>> model.surrogate("profit", lambda depth: depth * (4 - depth))
        >>> profit = sd.as_botorch(sd.train(model, 6), "profit")
        >>> qLogExpectedImprovement(profit, best_f=3.9)(profit.bounds[:, None]).shape
        torch.Size([2])
    """
    state = state_of(model)
    state.graph.check_scalar(node)
    state.check_readings()
    target = state.graph.node(node)
    ancestors = [n for n in View(state, [node]).nodes if n.has_value and n is not target]
    if inputs is None:
        free = [n for n in ancestors if isinstance(n, Random | DesignVariable)]
        names = [n.name for n in free if n.name not in state.design]
        if simulator := _simulator_of(state, node):
            own = simulator.signature.owners[simulator.signature.own_columns]
            names = [parent.name for parent in own if not parent.vector_size]
        inputs = names
    for name in inputs:
        state.graph.check_scalar(name)
    strangers = [name for name in inputs if state.graph.node(name) not in ancestors]
    if strangers or not inputs:
        raise InputError(
            f"inputs must name nodes that {node!r} depends on, not {list(strangers or inputs)}."
        )
    warn_if_cheaper(state, View(state, [node], given=inputs).surrogates)
    return NodeModel(state, node, inputs)
