"""Any node of a model as a BoTorch model."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from botorch.models.model import Model as BoTorchModel
from botorch.posteriors import Posterior
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.get_sampler import GetSampler
from torch import Tensor

from seqdesign.errors import InputError
from seqdesign.model.model import Model, state_of, warn_if_cheaper
from seqdesign.model.nodes import DesignVariable, Measurement, Random, Surrogate
from seqdesign.model.state import State
from seqdesign.model.view import View
from seqdesign.probability.streams import sobol_normal, stream
from seqdesign.probability.tensors import as_tensor

_MOMENT_DRAWS = 64  # and as many mirrored


class NodePosterior(Posterior):
    """The joint distribution of a node at ``b x q x d`` inputs, known by its samples.

    Each point has a base sample for every random input and unknown. A surrogate uses all ``q`` of
    its own, to draw from its GP jointly. Everything else is common to the ``q`` points.
    """

    def __init__(self, view: View, inputs: Sequence[str], X: Tensor, noise_std: float) -> None:
        self._view, self._X, self._noise_std = view, X, noise_std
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

        def draw(node: Surrogate, x: Tensor) -> Tensor:
            x = torch.atleast_2d(x)
            own = normals[..., : x.shape[-2], self._columns.index(node.name)]
            return view.state.predictor(node.name).draw(x, own)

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
        """Fixed draws whose base samples have exactly zero mean and unit variance."""
        *batch, q, k = self.base_sample_shape
        half = sobol_normal(_MOMENT_DRAWS, q * k, stream(0, "moments"))
        normals = as_tensor(np.vstack([half, -half]) / np.sqrt((half**2).mean(0)))
        normals = normals.reshape(-1, *[1] * len(batch), q, k)
        return self.rsample_from_base_samples(normals.shape[:1], normals)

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


class NodeModel(BoTorchModel):
    """Attributes:
    inputs: the names of the columns of ``X``.
    bounds: ``2 x d``; design ranges, and for other inputs the range that is likely.
    """

    def __init__(self, state: State, node: str, inputs: Sequence[str]) -> None:
        super().__init__()
        self.inputs, self._view = list(inputs), View(state, [node], given=inputs)
        self._node = state.graph.node(node)
        spread = View(state, inputs, free=state.graph.names(DesignVariable)).sample(1024, stream(0))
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
        return torch.Size()

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> Posterior:
        if X.ndim < 2 or X.shape[-1] != len(self.inputs) or output_indices not in (None, [0]):
            raise InputError(
                f"X must be b x q x d, with columns {self.inputs}; there is one output."
            )
        if posterior_transform is not None or isinstance(observation_noise, Tensor):
            raise InputError("Transform the node with model.function(), or with an MC objective.")
        noise_std = getattr(self._node, "noise_std", 0.0) if observation_noise else 0.0
        return NodePosterior(self._view, self.inputs, X, noise_std)


def as_botorch(model: Model, node: str, *, inputs: Sequence[str] | None = None) -> NodeModel:
    """Return one node as a BoTorch ``Model``, for stock acquisition functions.

    Args:
        model: with results for each surrogate that the node depends on.
        node: its name.
        inputs: the nodes that are the columns of ``X``. By default a surrogate's own inputs; for
            any other node, the random inputs and free design variables that it depends on.
            Whatever else the node depends on adds to the posterior's spread.
    """
    state = state_of(model)
    target, ancestors = state.graph.node(node), View(state, [node]).nodes[:-1]
    if inputs is None:
        free = [n for n in ancestors if isinstance(n, Random | DesignVariable)]
        names = [n.name for n in free if n.name not in state.design]
        inputs = target.inputs if isinstance(target, Surrogate) else names
    strangers = [name for name in inputs if state.graph.node(name) not in ancestors]
    if strangers or not inputs or isinstance(target, Measurement):
        raise InputError(
            f"inputs must name nodes that {node!r} depends on, not {list(strangers or inputs)}."
        )
    warn_if_cheaper(state, View(state, [node], given=inputs).surrogates)
    return NodeModel(state, node, inputs)
