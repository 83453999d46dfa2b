"""What a method is given, and what it must do."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace

import numpy as np
from scipy.special import ndtr

from seqdesign.errors import InputError, check_count
from seqdesign.evaluation.ledger import Ledger
from seqdesign.evaluation.response import Response
from seqdesign.inference.calibration_bias import calibration_bias
from seqdesign.inference.state import State
from seqdesign.inference.view import View
from seqdesign.model.model import MAX_SAMPLES
from seqdesign.probability.memory import check_memory
from seqdesign.probability.mixtures import NormalMixture
from seqdesign.probability.streams import stream
from seqdesign.probability.tensors import HUGE
from seqdesign.sampling.climbing import Loss
from seqdesign.sampling.estimate import Estimate, event_probability, with_warnings
from seqdesign.sampling.measures import Measure, Probability
from seqdesign.sampling.modes import with_modes
from seqdesign.sampling.population import UNDEFINED
from seqdesign.sampling.proposals import Draws, draw
from seqdesign.sampling.rare_values import thin_values
from seqdesign.sampling.target import Target
from seqdesign.sampling.unexplored import NEGLIGIBLE, with_unexplored
from seqdesign.sampling.weighted import WeightedSamples

FEWEST_SAMPLES = 20  # With fewer, their scatter says little about the error.
_COPIES = 3  # A method holds about this many copies of its samples at once.


@dataclass
class Task:
    """One estimate to be made. Its points have a column for each input, then each parameter.

    Attributes:
        proposal: the proposal of a similar task, to start from. A method leaves its own here.
        searching: whether the estimate only steers a search, so that a slight bias may be
            accepted to save calls.
        outside: the weight of the final samples that lay outside each surrogate's bounds.
    """

    target: Target
    seed: int
    ledger: Ledger
    proposal: NormalMixture | None = None
    searching: bool = False
    warnings: list[str] = field(default_factory=list)
    responses: list[Response] = field(default_factory=list)
    outside: dict[str, float] = field(default_factory=dict)

    @property
    def view(self) -> View:
        return self.target.view

    @property
    def measure(self) -> Measure:
        return self.target.measure

    @property
    def dimension(self) -> int:
        return self.target.layout.joined().u_size

    @property
    def trained(self) -> bool:
        """Whether the model has surrogates, and all of them have results."""
        return bool(self.view.surrogates) and self.view.has_runs

    @property
    def cheaper_models(self) -> int:
        """The largest number of cheaper models that any surrogate has."""
        return max((len(node.cheaper) for node in self.view.surrogates), default=0)

    @property
    def scatters(self) -> list[str]:
        """The inputs that stand for the scatter of stochastic simulators."""
        return [
            scatter.name for node in self.view.surrogates for scatter in node.signature.scatters
        ]

    def refuse_scatter(self, method: "Method") -> None:
        """Refuse a stochastic simulator, for a method that needs repeatable results."""
        for node in (node for node in self.view.surrogates if node.stochastic):
            raise InputError(
                f"{type(method).__name__} cannot follow a result that scatters, as that of "
                f"{node.name!r} does. Use a campaign, MFIS, CrossEntropy or MonteCarlo."
            )

    def rng(self, *purpose: str | int) -> np.random.Generator:
        return stream(self.seed, "estimate", *purpose)

    def draw(
        self, proposal: NormalMixture, count: int, rng: np.random.Generator, sobol: bool = False
    ) -> Draws:
        """Return samples of ``proposal``, weighted by the inputs' density and the true posterior.

        A simulator draws its own scatter, so the proposal is not followed in those columns.
        """
        check_memory(_COPIES * count * self.dimension, f"{count:,} samples", "Lower samples=.")
        if self.scatters:
            names = self.target.layout.joined().aleatory
            steered = [column for column, name in enumerate(names) if name not in self.scatters]
            proposal = proposal.marginal(steered).placed(steered, self.dimension)
        return draw(proposal, count, rng, self.view.joined().u_correction, sobol)

    def response(
        self, cheaper: int | None = None, record: bool = False, sampled: bool = False
    ) -> Response:
        """Return the function that runs the simulators, or their cheaper models, at points.

        Args:
            sampled: whether the points will end as weighted samples, among which a rare NaN can be
                accounted for. Until then a NaN counts as the worst loss, so that the samples are
                drawn to its region as they are to the event.
        """
        worst = self.target.worst
        limits = worst, worst if sampled else None
        self.responses.append(Response(self.view, self.ledger, cheaper, record, *limits))
        return self.responses[-1]

    def loss(self, cheaper: int | None = None, sampled: bool = True) -> Loss:
        """Return the loss by the true simulators, or by their cheaper models."""
        response = self.response(cheaper, sampled=sampled)
        return lambda v: self.target.loss_of(response(v))

    def surrogate_loss(self, state: State) -> Loss:
        """Return the loss with each surrogate at its median. NaN counts as the worst."""
        target = self.target.on(state).joined()
        return lambda v: np.nan_to_num(target.loss(v), nan=HUGE)

    def _without_undefined(self, samples: WeightedSamples) -> tuple[WeightedSamples, float]:
        """Return the samples with any NaN taken as safe, and its probability, if that is minor."""
        undefined = np.zeros(len(samples.loss), bool)
        for response in self.responses:
            undefined |= response.was_undefined(samples.points)
        if not undefined.any():
            return samples, 0.0
        loss = np.where(undefined, samples.loss.min(), samples.loss)
        event = ~undefined & (loss >= self.measure.threshold(loss, samples.weights))
        if (probability := samples.weights @ undefined) > UNDEFINED * samples.weights @ event:
            raise next(filter(None, (response.first_undefined for response in self.responses)))
        return replace(samples, loss=loss), float(probability)

    def conclude(self, samples: WeightedSamples, **diagnostics: object) -> Estimate:
        samples, undefined = self._without_undefined(samples)
        for name in (node.name for node in self.view.surrogates if node.bounds and self.responses):
            clipped = [response.was_outside(name, samples.points) for response in self.responses]
            self.outside[name] = float(samples.weights @ np.any(clipped, axis=0))
        estimate = samples.estimate(self.measure, self.view.layout.u_nodes, self.view.parameters)
        if self.scatters:
            # No sample says what its scatter was, so none shows where the event lies.
            estimate = replace(estimate, sensitivity={})
        elif not self.searching:
            arrays = samples.points, samples.loss, samples.weights
            estimate = with_modes(estimate, self.target.joined(), arrays, not self.view.surrogates)
        self.warnings += self._blind_spots(estimate, samples)
        estimate = with_unexplored(estimate, undefined=undefined)
        return self._allowing_for_censored(replace(estimate, diagnostics=diagnostics), samples)

    def _blind_spots(self, estimate: Estimate, samples: WeightedSamples) -> Iterator[str]:
        view, points = self.view.joined(), samples.points
        for column, score, reach in thin_values(view):
            chance = ndtr(score + reach) - ndtr(score - reach)
            seen = (np.abs(points[:, column] - score) < reach).sum()
            if seen < FEWEST_SAMPLES and chance > NEGLIGIBLE * event_probability(estimate):
                yield (
                    f"{view.layout.aleatory[column]!r} has a rare value between likelier ones, "
                    f"which only {seen} samples took. Use a campaign or SurrogateOnly, which look "
                    "at each value."
                )
        if view.state.emulated_tests:
            influence = self.measure.influence(samples.loss, samples.weights)
            error = calibration_bias(view, points, samples.weights, influence).std
            if error > estimate.sampling_std:
                yield (
                    "The measurements are read through a surrogate, whose error leaves the mean "
                    f"uncertain by a further {error:.2g}. Add runs by a campaign."
                )

    def _allowing_for_censored(self, estimate: Estimate, samples: WeightedSamples) -> Estimate:
        """Warn if results that were taken at their censoring limits could change the answer."""
        values = np.tile(self.measure.sign * samples.loss, (2, 1))
        for response in self.responses:
            values = response.past_limits(samples.points, values)
        far, near = self.target.loss_of(values), samples.loss
        threshold = self.measure.threshold(near, samples.weights)
        unsure = (far >= threshold) != (near >= threshold)
        if not isinstance(self.measure, Probability):
            unsure |= (far != near) & (near >= threshold)
        if not (probability := float(samples.weights @ unsure.any(0))):
            return estimate
        return with_warnings(
            with_unexplored(estimate, censored=probability),
            f"With a probability of {probability:.2g} a result is censored too early to settle the "
            "answer, and is taken at its limit. Make the simulator go on further.",
        )

    def importance_sample(
        self, loss: Loss, proposal: NormalMixture, count: int, **diagnostics: object
    ) -> Estimate:
        """Return the estimate from fresh samples of ``proposal``."""
        draws = self.draw(proposal, count, self.rng("final"))
        return self.conclude(WeightedSamples.of(draws, loss(draws.points)), **diagnostics)


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """A way to estimate a quantity. Its fields are its options, and calling it does the work."""

    def __post_init__(self) -> None:
        for option in fields(self):
            value = getattr(self, option.name)
            if option.name.endswith("samples") and value is not None:
                count = check_count(option.name, value, FEWEST_SAMPLES, MAX_SAMPLES)
                object.__setattr__(self, option.name, count)

    @abstractmethod
    def __call__(self, task: Task) -> Estimate: ...

    def _failure_limit(self, task: Task) -> float:
        """Return the loss at which failure starts, and refuse any other kind of quantity."""
        if not isinstance(task.measure, Probability):
            raise InputError(
                f"{type(self).__name__} estimates a failure probability, not a "
                f"{type(task.target.quantity).__name__}. Use CrossEntropy, MFCE or MFIS."
            )
        return task.measure.limit


class Sequential(Method):
    """A method that learns as it goes.

    Nothing is added to its estimate afterwards, since the task's own state is out of date by then.
    """
