"""``derivatives``: how a quantity changes with a design variable, or with an input's moments."""

import math
from collections.abc import Iterable
from typing import Any

from seqdesign import wording
from seqdesign.errors import InputError, check_count, suggest
from seqdesign.estimators.surrogate_only import from_surrogates
from seqdesign.inference.changes import Change, changes_of
from seqdesign.model.model import Model, state_of
from seqdesign.probability.streams import stream
from seqdesign.probability.threads import one_thread
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.measures import Quantity
from seqdesign.sampling.sensitivities import Derivative, Sensitivities
from seqdesign.sampling.target import Target

SAMPLES = 2**16  # This many samples leave an error of about 1% in a large derivative.
# How many samples are evaluated again for all the derivatives together, which bounds the time, and
# the fewest for any one derivative.
_EVALUATIONS, _FEWEST = 2**19, 2**13


class Derivatives(dict[str, Derivative]):
    """A mapping from each name, such as ``"load.mean"``, to the derivative with respect to it.

    Attributes:
        estimate: the estimate of the quantity itself. Its warnings hold for the derivatives too.
    """

    estimate: Estimate

    def to_dict(self) -> dict[str, Any]:
        """Return plain data for JSON, with None for a number that is not known."""

        def plain(x: float | str) -> float | str | None:
            return x if isinstance(x, str) or math.isfinite(x) else None

        each = {name: {k: plain(x) for k, x in vars(d).items()} for name, d in self.items()}
        return {"derivatives": each, "estimate": self.estimate.to_dict()}

    def __repr__(self) -> str:
        table = wording.text_table(*table_of(self))
        return f"{table}\n\n{wording.as_text(notes_of(self))}"

    def _repr_html_(self) -> str:
        return wording.html_table(*table_of(self)) + wording.html_table((), notes_of(self))


def table_of(found: Derivatives) -> tuple[list[str], list[list[str]]]:
    def cells(derivative: Derivative) -> list[str]:
        if derivative.note:
            return ["unknown", "", ""]
        share = derivative.value * abs(derivative.at) / (abs(found.estimate.value) or math.inf)
        numbers = wording.number(derivative.value, 3), wording.number(derivative.std, 2)
        return [*numbers, f"{share:+.2g}%" if derivative.at else ""]

    header = ["by", "now at", "derivative", "standard error", "effect of 1% more"]
    return header, [[name, f"{d.at:.4g}", *cells(d)] for name, d in found.items()]


def notes_of(found: Derivatives) -> list[tuple[str, str]]:
    unknown = [("unknown", f"{name}: {d.note}") for name, d in found.items() if d.note]
    warnings = [("warning", text) for text in found.estimate.warnings]
    return [("estimate", wording.answer(found.estimate.to_dict())), *unknown, *warnings]


class AtOneDesign:
    """The surrogates' estimate at one design, with the samples needed to differentiate it.

    Attributes:
        changes: everything with respect to which it can be differentiated, by name.
    """

    @one_thread()
    def __init__(self, target: Target, seed: int, samples: int = SAMPLES) -> None:
        self._seed = seed
        self.estimate, self._population = from_surrogates(target, seed, samples)
        self.changes = changes_of(self._population.target.view)

    @one_thread()
    def derivatives(self, changes: list[Change]) -> Derivatives:
        samples = max(_EVALUATIONS // max(len(changes), 1), _FEWEST)
        rng = stream(self._seed, "derivatives")
        sensitivities = Sensitivities(self._population, self.estimate, samples, rng)
        found = Derivatives({change.name: sensitivities.by(change) for change in changes})
        found.estimate = self.estimate
        return found


def derivatives(
    model: Model, quantity: Quantity, *, by: Iterable[str] | None = None, seed: int = 0
) -> Derivatives:
    """Differentiate a quantity by each design variable, and by each input's mean and std.

    It makes no run, and uses the surrogates as they are. Give it ``campaign.model``.

    Args:
        model: a model with its results, and with its design variables set.
        quantity: a ``Failure``, a ``VaR`` or a ``CVaR``.
        by: the names to differentiate by. By default they are all the design variables, and
            ``"load.mean"`` and ``"load.std"`` for each continuous input that has no parents.
        seed: the seed of the random numbers.

    Returns:
        The derivative by each name, with its ``value`` and its ``std``.

    Example:
        >>> model = sd.Model()
        >>> model.design_variable("strength", 10, 20)
        >>> model.random("load", sd.Normal(mean=10, std=1))
        >>> model.function("margin", lambda strength, load: strength - load)
        >>> found = sd.derivatives(model.fix(strength=12), sd.Failure("margin"))
        >>> round(found["strength"].value, 2), round(found["load.mean"].value, 2)
        (-0.05, 0.05)
    """
    target = Target.of(state_of(model), quantity)
    known = changes_of(target.view)
    names = list(known) if by is None else [by] if isinstance(by, str) else list(by)
    for name in (name for name in names if name not in known):
        raise InputError(f"There is no derivative by {name!r}. {suggest(name, known)}")
    here = AtOneDesign(target, check_count("seed", seed, 0))
    return here.derivatives([known[name] for name in names])
