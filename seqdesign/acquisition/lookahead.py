"""The look-ahead as a BoTorch acquisition function."""

import copy

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from seqdesign.acquisition.outlook import Outlook
from seqdesign.acquisition.settings import Engine
from seqdesign.errors import InputError, check_choice
from seqdesign.model.model import Model
from seqdesign.model.nodes import Measurement, Surrogate
from seqdesign.probability.streams import stream
from seqdesign.probability.tensors import as_tensor
from seqdesign.sampling.quantities import Failure, Quantity
from seqdesign.sampling.survey import take_survey, view_of


class LookAhead(AcquisitionFunction):
    """The share of the remaining uncertainty that an experiment should remove, per unit cost.

    Args:
        name: the surrogate or the measurement. A measurement has no inputs, so ``d`` is 0.
        criterion: ``"H1"``, the variance of the failure probability over the sigma points;
            ``"H2"``, the mean of gamma, the variance of a point's failure indicator; or
            ``"H3"``, the squared mean of its square root.
        fidelity: the index of a cheaper model to run instead.

    Attributes:
        uncertainty: the criterion now.
        bounds: ``2 x d``; the box of inputs that matter, within the node's bounds.
    """

    def __init__(
        self,
        model: Model,
        quantity: Quantity,
        name: str,
        *,
        criterion: str = "H3",
        fidelity: int | None = None,
        seed: int = 0,
        engine: Engine | None = None,
    ) -> None:
        view, engine = view_of(model, quantity), engine or Engine()
        super().__init__(model)  # type: ignore[arg-type]
        check_choice(
            "criterion", criterion, ("H1", "H2", "H3")[not isinstance(quantity, Failure) :]
        )
        node = view.graph.node(name)
        if not (node in view.surrogates or (isinstance(node, Measurement) and view.parameters)):
            raise InputError(f"{name!r} is no surrogate or measurement that {quantity} depends on.")
        rng = stream(seed, "look-ahead")
        survey = take_survey(view, quantity, engine.samples, rng, engine.proposal == "box")
        self._outlook = Outlook(survey, criterion, engine.kept, rng, nodes=31)
        self.uncertainty = float(self._outlook.expected())
        self.set_X_pending(None)
        self.bounds = torch.zeros(2, 0, dtype=torch.float64, device=model.device)
        self._node = node
        if isinstance(node, Surrogate):
            self._rung = node.source(fidelity).fidelity
            if self._rung not in view.state.evidence.runs_of(name):
                raise InputError(
                    f"{node.sources[self._rung].label!r} has no results yet: see train()."
                )
            x = as_tensor(node.clip(self._outlook.inputs(node)[0]), model.device)
            self.bounds, self._cost = torch.stack(x.aminmax(dim=0)), node.sources[self._rung].cost
        elif isinstance(node, Measurement):
            self._cost = node.cost

    def _after(self, x: Tensor, pending: Tensor) -> Tensor:
        outlook, node = copy.copy(self._outlook), self._node
        outlook.taken = []
        options = [
            outlook.measurement(node)
            if isinstance(node, Measurement)
            else outlook.runs(node, points, self._rung)
            for points in (*pending[:, None], x)
        ]
        for earlier in options[:-1]:
            outlook.take(earlier)
        return outlook.expected(options[-1]).expand(len(x))

    def expected_uncertainty(self, X: Tensor) -> Tensor:
        """The criterion expected after each of ``b x q x d`` batches, and ``X_pending``."""
        X = as_tensor(X, self.bounds.device)
        if X.ndim < 2 or X.shape[-1] != self.bounds.shape[1]:
            raise InputError(f"X must be b x q x {self.bounds.shape[1]}, not {tuple(X.shape)}.")
        batches = X.flatten(0, -3) if X.ndim > 2 else X[None]
        pending = batches[0, :0] if self.X_pending is None else self.X_pending.to(X)
        if X.shape[-2] == 1:
            after = [self._after(part[:, 0], pending) for part in batches.split(64)]
        else:
            after = [self._after(batch[-1:], torch.cat([pending, batch[:-1]])) for batch in batches]
        return torch.cat(after).reshape(X.shape[:-2] or (1,))

    def forward(self, X: Tensor) -> Tensor:
        """Map ``b x q x d`` inputs, in the node's own units, to ``b`` gains per cost."""
        gain = 1 - self.expected_uncertainty(X) / max(self.uncertainty, 1e-300)
        return gain / (self._cost * X.shape[-2])
