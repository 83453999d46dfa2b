"""A choice between actions, each with a cost in money."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType

from seqdesign.errors import InputError, check_number
from seqdesign.sampling.quantities import Failure


@dataclass(frozen=True, kw_only=True)
class Action:
    """One thing that could be done, such as to repair a structure or to leave it.

    Args:
        cost: what it costs for certain, in the same unit as the experiments.
        failure: what may still happen if this action is taken.
        failure_cost: what it costs if that does happen.
    """

    cost: float = 0
    failure: Failure | None = None
    failure_cost: float | None = None

    def __post_init__(self) -> None:
        check_number("The cost of an Action", self.cost)
        if not isinstance(self.failure, Failure | None):
            raise InputError(
                f"failure must be a Failure, such as Failure('g'), not {self.failure!r}."
            )
        if (self.failure is None) != (self.failure_cost is None):
            raise InputError("An Action takes failure= and failure_cost= together, or neither.")
        if self.failure_cost is not None:
            check_number("failure_cost", self.failure_cost, above=0)


class Choice:
    """Which of several actions has the least expected cost. Give it to a ``Campaign``.

    The campaign buys experiments for as long as one, or a short sequence of them, is expected to
    save more than it costs.

    Args:
        actions: two or more, by name. At least one must have a failure.

    Attributes:
        actions: the actions, by name.

    Example:
        >>> model = sd.Model()
        >>> model.parameter("strength", sd.Normal(mean=10, std=1.5))
        >>> model.random("load", sd.Normal(mean=5.5, std=1))
        >>> model.function("margin", lambda strength, load: strength - load)
        >>> model.measurement("test", of="strength", noise_std=0.5, cost=50, run=lambda: 11.0)
        >>> leave = sd.Action(failure=sd.Failure("margin"), failure_cost=1e5)
        >>> result = sd.Campaign(model, sd.Choice(leave=leave, repair=sd.Action(cost=500))).run()
        >>> result.decision, result.estimate.calls
        ('leave', {'test': 1})
    """

    def __init__(self, /, **actions: Action) -> None:
        if len(actions) < 2 or not all(isinstance(each, Action) for each in actions.values()):
            raise InputError(
                "A Choice takes two or more actions by name, as in "
                "Choice(leave=Action(failure=..., failure_cost=1e5), repair=Action(cost=500))."
            )
        if not any(action.failure for action in actions.values()):
            raise InputError(
                "No action has a failure=, so there is nothing to learn. Take the cheapest."
            )
        self.actions: Mapping[str, Action] = MappingProxyType(actions)

    def __repr__(self) -> str:
        return f"Choice({', '.join(f'{k}={action!r}' for k, action in self.actions.items())})"

    def __str__(self) -> str:
        return f"the choice between {' and '.join(self.actions)}"


def failures_of(choice: Choice) -> list[Failure]:
    """Return the distinct failures of the actions. A campaign's ``estimate`` is of the first."""
    return list(dict.fromkeys(a.failure for a in choice.actions.values() if a.failure))
