"""What a method is given, and what it must do."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields, replace

import numpy as np

from seqdesign.errors import InputError, check_count
from seqdesign.model.ledger import Ledger
from seqdesign.model.model import MAX_SAMPLES
from seqdesign.model.response import Response
from seqdesign.model.state import State
from seqdesign.model.view import View
from seqdesign.probability.mixtures import NormalMixture
from seqdesign.probability.streams import stream
from seqdesign.sampling.climbing import Loss
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.proposals import Draws, draw
from seqdesign.sampling.quantities import Failure, Quantity
from seqdesign.sampling.weighted import WeightedSamples


@dataclass
class Task:
    """One estimate to be made. Its points have a column for each input, then each parameter.

    Attributes:
        proposal: the biasing density of a similar task to start from; a method leaves its own.
        searching: the estimate only steers a search, so a slight bias is worth fewer calls.
        outside: the weight of the final samples that lay outside each surrogate's bounds.
    """

    view: View
    quantity: Quantity
    seed: int
    ledger: Ledger
    proposal: NormalMixture | None = None
    searching: bool = False
    warnings: list[str] = field(default_factory=list)
    responses: list[Response] = field(default_factory=list)
    outside: dict[str, float] = field(default_factory=dict)

    @property
    def dimension(self) -> int:
        return self.view.layout.u_size + len(self.view.parameters)

    @property
    def trained(self) -> bool:
        """Whether every surrogate has results, and there is one."""
        runs = [self.view.state.evidence.runs_of(node.name) for node in self.view.surrogates]
        return bool(runs) and all(runs)

    def rng(self, *purpose: str | int) -> np.random.Generator:
        return stream(self.seed, "estimate", *purpose)

    def draw(
        self, proposal: NormalMixture, count: int, rng: np.random.Generator, sobol: bool = False
    ) -> Draws:
        """Samples of ``proposal``, weighted by the inputs' density and the true posterior."""
        return draw(proposal, count, rng, self.view.joined().u_correction, sobol)

    def response(self, fidelity: int | None = None, record: bool = False) -> Response:
        self.responses.append(Response(self.view, self.ledger, fidelity, record))
        return self.responses[-1]

    def loss(self, fidelity: int | None = None) -> Loss:
        """The loss by the true simulators, or by their cheaper models."""
        response = self.response(fidelity)
        return lambda v: self.quantity._sign * response(v)

    def surrogate_loss(self, model: State) -> Loss:
        """The loss with each surrogate at its GP's median. NaN counts as the worst."""
        view = self.view.on(model).joined()
        return lambda v: np.nan_to_num(self.quantity._sign * view.output(v), nan=1e300)

    def conclude(self, samples: WeightedSamples, **diagnostics: object) -> Estimate:
        for name in (node.name for node in self.view.surrogates if node.bounds and self.responses):
            clipped = [response.was_outside(name, samples.points) for response in self.responses]
            self.outside[name] = float(samples.weights @ np.any(clipped, axis=0))
        estimate = samples.estimate(self.quantity, self.view.layout.aleatory, self.view.parameters)
        return replace(estimate, diagnostics=diagnostics)

    def importance_sample(
        self, loss: Loss, proposal: NormalMixture, count: int, **diagnostics: object
    ) -> Estimate:
        """The estimate from fresh samples of ``proposal``."""
        draws = self.draw(proposal, count, self.rng("final"))
        return self.conclude(WeightedSamples.of(draws, loss(draws.points)), **diagnostics)


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """A way to estimate a quantity. A new one is one file with one ``_estimate``."""

    def __post_init__(self) -> None:
        for option in fields(self):
            value = getattr(self, option.name)
            if option.name.endswith("samples") and value is not None:
                object.__setattr__(
                    self, option.name, check_count(option.name, value, 20, MAX_SAMPLES)
                )

    @abstractmethod
    def _estimate(self, task: Task) -> Estimate: ...

    def _require_failure(self, task: Task) -> Failure:
        if not isinstance(task.quantity, Failure):
            raise InputError(
                f"{type(self).__name__} estimates a failure probability, not a "
                f"{type(task.quantity).__name__}. Use CrossEntropy, MFCE or MFIS."
            )
        return task.quantity
