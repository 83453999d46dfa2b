"""One request for a simulation, a test or an inspection, and what came of it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from seqdesign.censoring import Result, Results, plain, split
from seqdesign.with_gradient import Gradient

T = TypeVar("T")
# The most results of one surrogate, since a GP's time grows with the cube of their number.
MAX_RESULTS = 2000
Inputs = dict[str, Any]  # By name, a number for each input, or a tuple of numbers for a field.
# The default purpose of an experiment, by its reason.
_USUAL_PURPOSES = {
    "initial": "This run is part of the initial design, which gives a surrogate its first results.",
    "gain": "This experiment is expected to remove the most uncertainty for its cost.",
    "probe": "This run tries to refute the answer before it is trusted.",
    "given": "This result was not asked for, but was added to the campaign.",
}


def describe_inputs(inputs: Mapping[str, Any], spec: str = ".8g") -> str:
    """Return the inputs as ``name=value`` text. A field is shown by its size and range."""

    def shown(x: Any) -> str:
        if getattr(x, "ndim", 0) or isinstance(x, tuple):
            return f"[{len(x):,} values, {min(x):.4g} to {max(x):.4g}]"
        return format(float(x), spec)

    return ", ".join(f"{name}={shown(x)}" for name, x in inputs.items())


def label_of(name: str, fidelity: int | None) -> str:
    return name if fidelity is None else f"{name}[{fidelity}]"


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """A request for a simulation, a test or an inspection, and what came of it.

    Attributes:
        id: its number in the campaign.
        name: the surrogate or the measurement.
        inputs: where to run a surrogate, or a test's settings; once told, where it was run. A field
            is a tuple of its values.
        fidelity: the index of the cheaper model to run, or None for the simulator itself.
        cost: the cost of one attempt.
        state: ``"pending"``, ``"done"``, ``"failed"`` or ``"cancelled"``.
        value: its result, once it is done; a mapping, for a surrogate with several outputs.
        gradient: the derivative of its result by each input, if it came with any. With several
            outputs, it maps each of them to its own derivatives.
        reason: ``"initial"``, ``"gain"``, ``"probe"`` (a try at refuting the answer), or
            ``"given"`` for a result that nobody asked for.
        purpose: one plain sentence on why it was asked for.
        check: the name of the check that it belongs to, such as ``"corner"`` or ``"repeat"``. It
            is empty for any other experiment.
        predicted, predicted_std: the GP's prediction at the request, in the form of ``value``. None
            if it was run somewhere else, or if it might well have collapsed.
        period: for a simulator that returns its whole history, the time that the run was asked for.
        seed: for a stochastic simulator, the seed that the run is to use. The same inputs and
            the same seed repeat it.
        attempts: how many times it has failed.
        message: why it last failed.
        asked_at, told_at: ISO 8601 times, in UTC.
    """

    id: int = 0
    name: str
    inputs: Inputs = field(default_factory=dict)
    fidelity: int | None = None
    cost: float
    state: str = "pending"
    value: Results | None = None
    gradient: dict[str, Any] | None = None
    reason: str = "gain"
    purpose: str = ""
    check: str = ""
    predicted: float | dict[str, float] | None = None
    predicted_std: float | dict[str, float] | None = None
    period: float | None = None
    seed: int | None = None
    attempts: int = 0
    message: str = ""
    asked_at: str = field(default="", compare=False)
    told_at: str = field(default="", compare=False)

    def __post_init__(self) -> None:
        if not self.purpose:
            object.__setattr__(self, "purpose", _USUAL_PURPOSES.get(self.reason, ""))

    @property
    def label(self) -> str:
        """The key of this kind of experiment in ``Estimate.calls``."""
        return label_of(self.name, self.fidelity)

    def to_dict(self) -> dict[str, Any]:
        """Return plain data for JSON. A censored result is text, such as ``">400.0"``."""
        return {**vars(self), "value": plain(self.value)}

    def __str__(self) -> str:
        inputs = describe_inputs(self.inputs, ".10g")
        seed = "" if self.seed is None else f" with seed {self.seed}"
        return f"{self.id} {self.label}{inputs and f' at {inputs}'}{seed} (cost {self.cost:g})"

    @property
    def surprise(self) -> float | None:
        """The largest prediction error of any output, in predicted standard deviations."""
        return max((miss.stds for miss in misses(self).values()), default=None)


@dataclass(frozen=True, kw_only=True)
class Batch(Experiment):
    """A new request, with the ``rest`` of those that were chosen together with it."""

    rest: tuple[Experiment, ...]

    @classmethod
    def of(cls, requests: Sequence[Experiment]) -> "Batch":
        return cls(**vars(requests[0]), rest=tuple(requests[1:]))


def each_of(request: Experiment) -> list[Experiment]:
    """Return the plain requests of a batch, or any other request by itself."""
    if not isinstance(request, Batch):
        return [request]
    own = {name: value for name, value in vars(request).items() if name != "rest"}
    return [Experiment(**own), *request.rest]


def period_label(output: str, time: float) -> str:
    """Return the name under which a history's value at one time is stored."""
    return f"{output}@{time:.12g}"


def by_period(results: Any, outputs: Sequence[str]) -> Any:
    """Return a mapping in which each whole history is replaced by its values under their labels."""
    if not hasattr(results, "keys"):
        return results
    found: dict[str, Any] = {}
    for name in results.keys():  # noqa: SIM118
        value, labels = results[name], [k for k in outputs if k.rpartition("@")[0] == name]
        # A 2-D value has a row for each run.
        value = value.T if getattr(value, "ndim", 0) == 2 else value
        is_history = labels and hasattr(value, "__len__") and len(value) == len(labels)
        found |= dict(zip(labels, value, strict=True)) if is_history else {name: value}
    return found


def settled_among(experiments: Iterable[Experiment]) -> list[Experiment]:
    """Return the experiments that have ended, with a result or with a crash."""
    return [e for e in experiments if e.state in ("done", "failed")]


def by_output(experiment: Experiment, field: T | dict[str, T] | None) -> dict[str, T]:
    """Return a field of an experiment, such as its value, as a mapping by output."""
    if isinstance(field, dict):
        return field
    return {} if field is None else {experiment.name: field}


def results_of(experiment: Experiment) -> dict[str, Result]:
    return by_output(experiment, experiment.value)


def gradients_of(experiment: Experiment) -> dict[str, Gradient]:
    """Return the derivatives of each output that has some."""
    if not experiment.gradient:
        return {}
    several = isinstance(experiment.value, dict)
    return experiment.gradient if several else {experiment.name: experiment.gradient}


class Miss(NamedTuple):
    error: float
    stds: float


def misses(experiment: Experiment) -> dict[str, Miss]:
    """Return how far each result was from its prediction, by output.

    For a censored result, this is the least distance that its limits allow.
    """
    results = results_of(experiment)
    stds = by_output(experiment, experiment.predicted_std)
    found = {}
    for name, predicted in by_output(experiment, experiment.predicted).items():
        if name in results and stds.get(name):
            number, side, upper = split(results[name])
            error = max(side * (number - predicted), 0.0) if side else abs(number - predicted)
            error = predicted - upper if predicted > upper else error
            found[name] = Miss(error, error / stds[name])
    return found
