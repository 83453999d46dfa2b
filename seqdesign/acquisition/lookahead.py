"""The look-ahead as a BoTorch acquisition function (Agrell and Dahl, 2021, section 5)."""

from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from seqdesign.acquisition.measuring import loading
from seqdesign.acquisition.preposterior import Outcomes, Preposterior
from seqdesign.acquisition.settings import Engine
from seqdesign.errors import InputError, check_choice
from seqdesign.graph.nodes import Measurement, Output, Surrogate
from seqdesign.graph.source import Source
from seqdesign.model.model import Model, state_of
from seqdesign.probability.streams import stream
from seqdesign.probability.tensors import TINY, as_tensor
from seqdesign.sampling.measures import Quantity
from seqdesign.sampling.population import draw_population
from seqdesign.sampling.quantities import Failure
from seqdesign.sampling.target import Target

# Gauss-Hermite nodes for a result: enough to make the value smooth for an optimiser.
_OUTCOMES = 31
_CHUNK = 64  # Points are evaluated this many at a time, to bound the memory of their gradients.


class LookAhead(AcquisitionFunction):
    """The share of the remaining uncertainty that an experiment should remove, per unit cost.

    Args:
        model: a model that has results for each surrogate.
        quantity: a ``Failure``, a ``VaR`` or a ``CVaR``.
        name: the surrogate or the measurement. A measurement has no inputs, so ``d`` is 0.
        criterion: ``"H1"``, the variance of the failure probability over the sigma points;
            ``"H2"``, the mean of gamma, the variance of a point's failure indicator; or
            ``"H3"``, the squared mean of its square root.
        fidelity: the index of a cheaper model to run instead.
        seed: the seed of the importance samples.
        engine: sets the number of samples, and how they are drawn.

    Attributes:
        uncertainty: the value of the criterion before any new experiment.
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
        target = Target.of(state_of(model), quantity)
        view = target.view
        engine = engine or Engine()
        super().__init__(model)  # type: ignore[arg-type]
        criteria = ("H1", "H2", "H3") if isinstance(quantity, Failure) else ("H2", "H3")
        check_choice("criterion", criterion, criteria)
        node = view.graph.node(name)
        node = view.state.simulator_of(name) if isinstance(node, Output) else node
        if not (node in view.surrogates or (isinstance(node, Measurement) and view.parameters)):
            raise InputError(f"{name!r} is no surrogate or measurement that {quantity} depends on.")
        self._state = view.state
        if isinstance(node, Measurement) and not {*node.settings.names} <= {*view.state.design}:
            raise InputError(
                f"{name!r} has settings. Set them with model.fix(), to value it there."
            )
        rng = stream(seed, "look-ahead")
        population = draw_population(target, engine.samples, rng, engine.proposal == "box")
        self._ahead = Preposterior(population, criterion, engine.kept, rng, _OUTCOMES)
        self.uncertainty = float(self._ahead.expected())
        self.set_X_pending(None)
        self.bounds = torch.zeros(2, 0, dtype=torch.float64, device=model.device)
        self._source: Source[Any] = node.sources[-1]
        if isinstance(node, Surrogate):
            self._source = node.source(fidelity)
            if not len(view.points(node, self._source.fidelity)):
                raise InputError(f"{self._source.label!r} has no results yet: see train().")
            x = as_tensor(self._ahead.inputs(node), model.device)
            self.bounds = torch.stack(x.aminmax(dim=0))

    def _outcomes(self, x: Tensor) -> Outcomes:
        if isinstance(self._source.node, Measurement):
            settings = self._source.node.checked_settings(None, self._state.design, 1)[0]
            return self._ahead.measurement(loading(self._state, self._source.node, settings))
        return self._ahead.runs(self._source, x)

    def _after(self, x: Tensor, pending: Tensor) -> Tensor:
        ahead = self._ahead
        for point in pending[:, None]:
            ahead = ahead.awaiting(self._outcomes(point))
        return ahead.expected(self._outcomes(x)).expand(len(x))

    def expected_uncertainty(self, X: Tensor) -> Tensor:
        """Return the uncertainty that is expected to remain after each batch of experiments.

        Args:
            X: ``b x q x d`` inputs, in the node's own units.

        Returns:
            The criterion after each of the ``b`` batches, together with ``X_pending``.
        """
        X = as_tensor(X, self.bounds.device)
        if X.ndim < 2 or X.shape[-1] != self.bounds.shape[1]:
            raise InputError(f"X must be b x q x {self.bounds.shape[1]}, not {tuple(X.shape)}.")
        batches = X.flatten(0, -3) if X.ndim > 2 else X[None]
        pending = batches[0, :0] if self.X_pending is None else self.X_pending.to(X)
        if X.shape[-2] == 1:
            after = [self._after(part[:, 0], pending) for part in batches.split(_CHUNK)]
        else:
            after = [self._after(batch[-1:], torch.cat([pending, batch[:-1]])) for batch in batches]
        return torch.cat(after).reshape(X.shape[:-2] or (1,))

    def forward(self, X: Tensor) -> Tensor:
        """Return the expected gain per unit cost of each batch of experiments.

        Args:
            X: ``b x q x d`` inputs, in the node's own units.

        Returns:
            The gain for cost of each of the ``b`` batches.
        """
        gain = 1 - self.expected_uncertainty(X) / max(self.uncertainty, TINY)
        return gain / (self._source.cost * X.shape[-2])
