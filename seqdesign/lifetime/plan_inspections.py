"""``plan_inspections``: when to inspect and with which tool, for the least expected cost."""

import math
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

import numpy as np

from seqdesign.campaign.active_learning import ActiveLearning
from seqdesign.costs import Cost
from seqdesign.errors import InputError, check_choice, check_count, check_number
from seqdesign.estimators.method import Method
from seqdesign.estimators.surrogate_only import SurrogateOnly
from seqdesign.evaluation.ledger import Ledger
from seqdesign.graph.nodes import Measurement, Time
from seqdesign.inference.state import State
from seqdesign.inference.view import View
from seqdesign.lifetime.cohorts import Inspected
from seqdesign.lifetime.plan import InspectionPlan
from seqdesign.lifetime.plan_uncertainty import PlanPolicy, PlanUncertainty, Terms
from seqdesign.lifetime.pricing import PARTS, Prices, Pricing, Schedule, Visit, in_order, per_period
from seqdesign.lifetime.result import FailureInAPeriod, at_time
from seqdesign.lifetime.service_life import Known, known_by, usual_method
from seqdesign.model.lives import life_of
from seqdesign.model.model import Model, state_of
from seqdesign.probability.tensors import TINY, Array
from seqdesign.probability.threads import one_thread
from seqdesign.progress import showing
from seqdesign.sampling.quantities import Failure
from seqdesign.storage.database import FilePath

# The size and the number of the batches of samples. Their scatter gives the sampling error.
_BATCH, _BATCHES = 2**12, 16
# Each period's probability is kept this many standard deviations inside its limit.
_SPARE_STDS = 2.0
_ATTEMPTS = 3  # The search has this many attempts to meet that limit on the final samples.
_EVEN = 1e-6  # Periods whose lengths differ by less than this share count as equally long.


def _tools(state: State, inspections: object) -> list[Measurement]:
    names = [inspections] if isinstance(inspections, str) else inspections
    if not isinstance(names, Iterable) or not (names := list(dict.fromkeys(names))):
        raise InputError(f"inspections must list the names of measurements, and not be {names!r}.")
    tools = [state.graph.node(name, Measurement) for name in names]
    for tool in tools:
        if tool.name not in state.graph.timed:
            raise InputError(
                f"{tool.name!r} measures nothing that changes with time, so it has no place in a "
                "schedule. To value such a test, see Choice."
            )
        if not tool.available:
            raise InputError(f"{tool.name!r} is declared with available=False. Leave it out.")
    return tools


def _given(state: State, schedule: object, names: list[str], times: Sequence[float]) -> Schedule:
    axis, visits = state.graph.node(state.graph.time_name, Time), []
    try:
        pairs = [(time, name) for time, name in schedule]  # type: ignore[attr-defined]
    except (TypeError, ValueError):
        raise InputError("schedule must be a list such as [(10, 'eddy'), (15, 'eddy')].") from None
    for time, name in pairs:
        check_choice("A tool of the schedule", name, names)
        if (time := axis.checked(time)) not in times:
            raise InputError(
                f"The schedule has an inspection at {time:g}, but the periods that are left end at "
                f"{times[0]:g} to {times[-1]:g}. Give a past one to model.condition instead."
            )
        visits.append(Visit(times.index(time), names.index(name)))
    return in_order(visits)


def _check_can_renew(axis: Time) -> None:
    lengths = np.diff(axis.times)
    if len(lengths) and np.ptp(lengths) > _EVEN * lengths.mean():
        raise InputError(
            f"A renewed structure starts again at the first period of {axis.name!r}, so "
            "repair='renew' needs periods of equal length. Space the times evenly."
        )


class _Priced:
    """Fresh samples of the lives, in independent batches, on which schedules are priced."""

    def __init__(self, plan: PlanUncertainty) -> None:
        self._plan = plan
        self.batches = [self._batch(index) for index in range(_BATCHES)]

    def _batch(self, index: int) -> Pricing:
        cohorts = {}
        for uncertainty in dict.fromkeys(self._plan.uncertainties):
            lives = uncertainty.space.draw(
                uncertainty.proposal, _BATCH, uncertainty.rng(f"prices {index}")
            )
            cohorts[uncertainty] = Inspected(
                uncertainty.space, lives, self._plan.terms.tools
            ).cohort
        return self._plan.pricing_of(
            [cohorts[uncertainty] for uncertainty in self._plan.uncertainties]
        )

    def cost(self, schedule: Schedule) -> Cost:
        parts = np.array([batch.parts(schedule) for batch in self.batches])
        sampling = parts.sum(1).std(ddof=1) / math.sqrt(len(parts))
        std = math.hypot(sampling, self._plan.errors(schedule)[0])
        return Cost(dict(zip(PARTS, parts.mean(0).tolist(), strict=True)), std)

    def risks(self, schedule: Schedule) -> Array:
        """Return each period's probability, its sampling error and the surrogates' error."""
        each = np.array([per_period(batch.course(schedule)) for batch in self.batches])
        sampling = each.std(0, ddof=1) / math.sqrt(len(each))
        return np.array([each.mean(0), sampling, self._plan.errors(schedule)[1]])


def _upper_bounds(risks: Array) -> Array:
    return risks[0] + _SPARE_STDS * np.hypot(*risks[1:])


def _cheapest(plan: PlanUncertainty, priced: _Priced) -> Schedule:
    """Return the cheapest schedule that meets the limit on the fresh samples, errors included."""
    limit, pricing = plan.terms.at_most, priced.batches[0]
    schedule = plan.search(pricing).improved(plan.schedule)
    if math.isinf(limit):
        return min([schedule, plan.schedule], key=priced.cost)
    everything = plan.search(pricing).everything
    if (least := _upper_bounds(priced.risks(everything))).max() > limit:
        period = int(np.argmax(least > limit))
        raise InputError(
            f"No plan can meet at_most={limit:g}. With every tool in every period, the probability "
            f"in the period that ends at {plan.uncertainty.space.times[period]:g} may still be "
            f"{least[period]:.2g}. Raise the limit, or add a better tool."
        )
    for attempt in range(1, _ATTEMPTS + 1):
        bounds = _upper_bounds(priced.risks(schedule))
        if bounds.max() <= limit and attempt > 1:
            return schedule
        # The search uses only one batch of samples, so tighten its limit by as much as that batch
        # falls short of the upper bounds.
        spare = (bounds + TINY) / (per_period(pricing.course(schedule)) + TINY) - 1
        schedule = plan.search(pricing, attempt * spare.clip(0, 1)).best(schedule)
    return schedule if _upper_bounds(priced.risks(schedule)).max() <= limit else everything


@one_thread()
def _conclude(known: Known, terms: Terms, ledger: Ledger, method: Method) -> InspectionPlan:
    plan = PlanUncertainty(known.uncertainty, terms)
    priced, times = _Priced(plan), known.uncertainty.space.times
    schedule = _cheapest(plan, priced) if terms.given is None else terms.given
    risks, warnings = priced.risks(schedule), list(known.summary.warnings)
    if (bounds := _upper_bounds(risks)).max() > terms.at_most:
        warnings.append(
            f"This schedule does not meet at_most={terms.at_most:g}: the probability in the period "
            f"that ends at {times[bounds.argmax()]:g} may be {bounds.max():.2g}."
        )
    calls, graph = dict(ledger.calls), known.uncertainty.space.view.graph
    summary = replace(known.summary, method=type(method).__name__, calls=calls, cost=ledger.cost)
    estimates = {}
    for time, (value, sampling, epistemic) in zip(times, risks.T.tolist(), strict=True):
        quantity = at_time(FailureInAPeriod, summary.quantity, time)
        errors = {"sampling_std": sampling, "epistemic_std": epistemic}
        estimates[time] = replace(summary, quantity=quantity, value=value, **errors)
    return InspectionPlan(
        schedule=[(times[period], terms.tools[tool].name) for period, tool in schedule],
        expected_cost=priced.cost(schedule),
        without_inspections=priced.cost(()),
        per_period=estimates,
        per_period_without=dict(zip(times, priced.risks(())[0].tolist(), strict=True)),
        at_most=None if math.isinf(terms.at_most) else terms.at_most,
        over=graph.time_name,
        unit=graph.nodes[graph.time_name].label("unit"),
        stopped_by=known.stopped_by,
        calls=calls,
        cost=ledger.cost,
        warnings=tuple(dict.fromkeys(warnings)),
    )


def plan_inspections(
    model: Model,
    quantity: Failure,
    inspections: Iterable[str],
    *,
    failure_cost: float,
    repair_cost: float,
    repair: str,
    discount: float = 0,
    at_most: float | None = None,
    schedule: Iterable[tuple[float, str]] | None = None,
    method: Method | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    budget: int | None = None,
    progress: bool | None = None,
    path: FilePath | None = None,
    retries: int = 1,
) -> InspectionPlan:
    """Find the schedule of inspections with the least expected cost, or price a given one.

    An inspection follows its period's load, and a detection leads to a repair. A failure ends the
    life. The schedule is fixed in advance, so plan again once an inspection has been made.

    Args:
        model: a model with a time axis, and with any inspections and survival so far.
        quantity: a ``Failure`` of a node that changes with time.
        inspections: the names of the tools. Each is a measurement whose likelihood is the
            Bernoulli distribution of a detection, and whose ``cost`` is that of one inspection.
        failure_cost, repair_cost: the cost of one failure and of one repair, in the same unit as
            the tools' costs.
        repair: with ``"perfect"``, a repaired structure never fails and is not inspected again.
            With ``"renew"``, it starts again at the first period, as a new draw from the priors.
        discount: the rate for each unit of time. A cost at time ``t`` is divided by
            ``(1 + discount) ** t``.
        at_most: a limit on the probability of failure in each period, given survival to its start.
            It is met with two standard errors to spare.
        schedule: pairs of a time and a tool's name, to be priced in place of the search.
        method: ``ActiveLearning`` runs the simulators where that could change the plan, and is the
            default if they can be run. ``SurrogateOnly`` makes no run.
        seed, executor, budget, progress, path, retries: as for ``service_life``.

    Returns:
        The schedule, its expected cost with its parts and its error, and the cost of doing nothing.

    Example:
        >>> from torch.distributions import Bernoulli
        >>> model = sd.Model()
        >>> model.time("year", range(1, 11))
        >>> model.parameter("rate", sd.LogNormal(mean=0.5, cov=0.5))
        >>> model.function("depth", lambda rate, year: rate * year)
        >>> model.measurement("scan", likelihood=lambda depth: Bernoulli(logits=3 * depth - 18))
        >>> costs = {"failure_cost": 1000, "repair_cost": 10, "repair": "perfect"}
        >>> plan = sd.plan_inspections(model, sd.Failure("depth", above=10), ["scan"], **costs)
        >>> plan.expected_cost < plan.without_inspections / 5
        True
    """
    state, seed = state_of(model), check_count("seed", seed, 0)
    times, tools = life_of(state, quantity).times, _tools(state, inspections)
    check_choice("repair", repair, ("perfect", "renew"))
    if repair == "renew":
        _check_can_renew(state.graph.node(state.graph.time_name, Time))
    prices = Prices(
        np.array([tool.cost for tool in tools]),
        check_number("repair_cost", repair_cost, at_least=0),
        check_number("failure_cost", failure_cost, at_least=0),
        (1 + check_number("discount", discount, above=-1)) ** -np.array(times),
    )
    terms = Terms(
        tools,
        prices,
        renews=repair == "renew",
        first=int(np.searchsorted(times, state.now, side="right")),
        at_most=math.inf if at_most is None else check_number("at_most", at_most, above=0, below=1),
        given=None if schedule is None else _given(state, schedule, [t.name for t in tools], times),
    )
    view = View(state, [quantity.node, *(name for tool in tools for name in tool.inputs)])
    method = usual_method(view) if method is None else method
    if not isinstance(method, ActiveLearning | SurrogateOnly):
        raise InputError(f"A plan takes ActiveLearning() or SurrogateOnly(), and not {method!r}.")
    limit = math.inf if budget is None else check_count("budget", budget, 0)
    with showing(progress) as show, Ledger(executor, show, limit, path, retries) as ledger:
        known = known_by(method, view, quantity, seed, ledger, partial(PlanPolicy, terms))
        return _conclude(known, terms, ledger, method)
