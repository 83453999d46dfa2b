"""A state as the layers above see it: ``evaluate(u, e)`` and ``log_weight(e)``."""

import copy
import math
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from seqdesign.errors import InputError
from seqdesign.model.correction import Correction
from seqdesign.model.node import Values
from seqdesign.model.nodes import Surrogate
from seqdesign.model.state import State
from seqdesign.model.subgraph import Subgraph
from seqdesign.probability.tensors import Array, as_array, as_tensor


class View(Subgraph):
    """The part of ``state`` that ``outputs`` depend on, given its evidence.

    A parameter's column of ``e`` is mapped to its posterior. A surrogate's is its error in
    standard deviations, taken as fully correlated across its inputs (Agrell and Dahl, eq. 14).
    """

    def __init__(
        self,
        state: State,
        outputs: Iterable[str],
        *,
        free: Iterable[str] = (),
        given: Iterable[str] = (),
    ) -> None:
        super().__init__(state.graph, outputs, state.design, free=free, given=given)
        self.state = state

    @classmethod
    def whole(cls, state: State) -> "View":
        return cls(state, (name for name, node in state.graph.nodes.items() if node.has_value))

    def on(self, state: State) -> "View":
        """The same part of a state that has other evidence."""
        view = copy.copy(self)
        view.state = state
        return view

    def joined(self) -> "View":
        """The same with the parameters moved to the end of ``u``.

        There they have the coordinates that suit sampling: see ``ParameterPosterior``.
        """
        view = copy.copy(self)
        view.layout = self.layout.joined()
        return view

    def feeding(self, node: Surrogate) -> "View":
        """The joined part of the model that gives ``node`` its inputs."""
        return View(self.state, node.inputs).joined()

    @property
    def parameters(self) -> list[str]:
        """Those that have a column of ``e``."""
        return self.layout.epistemic[self.layout.parameter_columns]

    def _scores(self, u: Tensor, e: Tensor) -> Values:
        scores = super()._scores(u, e)
        if names := self.layout.parameters:
            own = torch.stack([scores[name] for name in names], -1)
            moved = self.state.posterior.transport(own, sampling=self.layout.joint)
            scores.update(zip(names, moved.unbind(-1), strict=True))
        return scores

    def _predict(self, scores: Values | None, node: Surrogate, x: Tensor) -> Tensor:
        predictor = self.state.predictor(node.name)
        return predictor.median(x) if scores is None else predictor.value(x, scores[node.name])

    # The weights that the parameters need

    def e_correction(self, sampling: bool = True) -> Correction | None:
        """For standard normal draws of ``e``; None if they need none."""
        if not self.used_parameters:
            return None
        return self.state.posterior.correction(self.used_parameters, sampling=sampling)

    @property
    def u_correction(self) -> Correction | None:
        """Likewise for draws of ``u``, if it holds the parameters."""
        if not (self.used_parameters and self.layout.joint):
            return None
        first = self.layout.joint_parameter_columns.start
        return self.state.posterior.correction(self.used_parameters, first, sampling=True)

    def log_weight(self, e: Array) -> Array:
        """The log of the weight that makes standard normal ``e`` a draw from the posterior."""
        if e.shape[-1:] != (self.layout.e_size,):
            raise InputError(
                f"e needs a last column for each of {self.layout.epistemic}, and not {e.shape}."
            )
        if correction := self.e_correction(sampling=False):
            return correction(e.reshape(-1, e.shape[-1])).reshape(e.shape[:-1])
        return np.zeros(e.shape[:-1])

    # Surrogates, for the layers that work in NumPy

    @torch.no_grad()
    def path_scores(self, node: Surrogate, u: Array, count: int, rng: np.random.Generator) -> Array:
        """``count x n`` values of a surrogate's column of ``e``, on joint paths through ``u``."""
        x = as_tensor(node.clip(np.nan_to_num(self.inputs_of(node, u))), self.graph.device)
        return as_array(self.state.predictor(node.name).path_scores(x, count, rng))

    def predict(self, node: Surrogate, x: Array, fidelity: int) -> tuple[float, float]:
        """The median and the standard deviation of a result at one point, its noise included."""
        predictor = self.state.predictor(node.name)
        median, std = predictor.predict(as_tensor(x[None], self.graph.device), fidelity)
        return float(median), math.hypot(std, max(node.noise_std, predictor.noise_std))
