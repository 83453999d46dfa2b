"""One request for a simulation, a test or an inspection, and what came of it."""

from dataclasses import dataclass, field
from typing import Any

from seqdesign.censoring import Censored, Result

MAX_RESULTS = 2000  # of one surrogate: the GP's time grows with the cube of this


def label_of(name: str, fidelity: int | None) -> str:
    return name if fidelity is None else f"{name}[{fidelity}]"


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """A request for a simulation, a test or an inspection, and what came of it.

    Attributes:
        id: its number in the campaign.
        name: the surrogate or the measurement.
        inputs: where to run a surrogate; once told, where it was run.
        fidelity: the index of the cheaper model to run, or None for the simulator itself.
        cost: of one attempt.
        state: ``"pending"``, ``"done"``, ``"failed"`` or ``"cancelled"``.
        value: its result, once it is done.
        reason: ``"initial"``, ``"gain"``, ``"probe"`` (a try at refuting the answer), or
            ``"given"`` for a result that nobody asked for.
        predicted, predicted_std: what the GP expected when the request was made; None if it was
            run somewhere else.
        attempts: how many times it has failed.
        message: why it last failed.
        asked_at, told_at: ISO 8601 times, in UTC.
    """

    id: int = 0
    name: str
    inputs: dict[str, float] = field(default_factory=dict)
    fidelity: int | None = None
    cost: float
    state: str = "pending"
    value: Result | None = None
    reason: str = "gain"
    predicted: float | None = None
    predicted_std: float | None = None
    attempts: int = 0
    message: str = ""
    asked_at: str = field(default="", compare=False)
    told_at: str = field(default="", compare=False)

    @property
    def label(self) -> str:
        """The key of this kind of experiment in ``Estimate.calls``."""
        return label_of(self.name, self.fidelity)

    def to_dict(self) -> dict[str, Any]:
        """Return plain data for JSON. A censored result is text, such as ``">400.0"``."""
        value = str(self.value) if isinstance(self.value, Censored) else self.value
        return {**vars(self), "value": value}

    def __str__(self) -> str:
        inputs = ", ".join(f"{name}={x:.10g}" for name, x in self.inputs.items())
        return f"{self.id} {self.label}{inputs and f' at {inputs}'} (cost {self.cost:g})"

    @property
    def surprise(self) -> float | None:
        """The size of the prediction's error, in its own standard deviations."""
        if self.predicted is None or not self.predicted_std or not isinstance(self.value, float):
            return None
        return abs(self.value - self.predicted) / self.predicted_std
