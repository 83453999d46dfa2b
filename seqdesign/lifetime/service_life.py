"""``service_life``: the probability of failure by each period, and in each."""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from seqdesign.campaign.active_learning import ActiveLearning
from seqdesign.campaign.stopping import Converged, StopRule
from seqdesign.campaign.study import Moment
from seqdesign.errors import InputError, check_count
from seqdesign.estimators.cross_entropy import CrossEntropy, levels_of
from seqdesign.estimators.method import Method, Task
from seqdesign.estimators.monte_carlo import MonteCarlo
from seqdesign.estimators.surrogate_only import SurrogateOnly
from seqdesign.evaluation.ledger import Ledger
from seqdesign.inference.view import View
from seqdesign.lifetime.curve_uncertainty import CurveUncertainty
from seqdesign.lifetime.curves import Curves, sampled_curves
from seqdesign.lifetime.learning import LifePolicy, learn
from seqdesign.lifetime.lives import LifeSpace
from seqdesign.lifetime.result import FailureInAPeriod, ServiceLife, at_time
from seqdesign.model.lives import life_of
from seqdesign.model.model import Model, state_of
from seqdesign.probability.mixtures import NormalMixture
from seqdesign.probability.tensors import TINY, Array
from seqdesign.probability.threads import one_thread
from seqdesign.progress import showing
from seqdesign.sampling.climbing import everywhere
from seqdesign.sampling.estimate import Estimate, with_errors, with_warnings
from seqdesign.sampling.quantities import Failure
from seqdesign.sampling.target import Target
from seqdesign.sampling.unexplored import (
    beyond_runs,
    bounded_probabilities,
    with_bounds,
    with_input_limits,
    with_unexplored,
)
from seqdesign.sampling.weighted import NO_FAILURE
from seqdesign.storage.database import FilePath


class Known(NamedTuple):
    """What is known of a life, once any runs are made.

    Attributes:
        errors: the surrogates' relative error at each point of the curves.
        summary: the estimate for the whole life, with its warnings and its unexplored parts.
    """

    uncertainty: CurveUncertainty
    errors: Array
    summary: Estimate
    stopped_by: str | None = None


def usual_method(view: View) -> Method:
    can_run = view.surrogates and all(node.run for node in view.surrogates)
    return ActiveLearning() if can_run else SurrogateOnly()


def _summary(space: LifeSpace, value: float) -> Estimate:
    view = space.view
    summary = with_input_limits(Estimate(quantity=space.target.quantity, value=value), view)
    warnings = view.state.posterior.warnings if view.used_parameters else ()
    return with_warnings(with_bounds(summary, bounded_probabilities(view)), *warnings)


@one_thread()
def _as_it_stands(view: View, failure: Failure, seed: int) -> Known:
    state = view.state
    for name in view.layout.surrogates:
        state.check_has_runs(name)
    state.check_readings()
    uncertainty = CurveUncertainty(LifeSpace.of(state, failure), seed, Converged().cov)
    summary = _summary(uncertainty.space, float(uncertainty.curves[0, -1]))
    if view.surrogates:
        summary = with_unexplored(summary, beyond=beyond_runs(uncertainty.space.view))
    summary = with_warnings(summary, *state.cheaper_only(view.surrogates))
    return Known(uncertainty, uncertainty.errors / (uncertainty.curves + TINY), summary)


def known_by(
    method: Method,
    view: View,
    failure: Failure,
    seed: int,
    ledger: Ledger,
    policy: Callable[[Moment, StopRule], LifePolicy] = LifePolicy,
) -> Known:
    """Return what the surrogates know, after a campaign if the method is ``ActiveLearning``.

    Args:
        view: a view of all the nodes that are needed.
    """
    if not (isinstance(method, ActiveLearning) and view.surrogates):
        return _as_it_stands(view, failure, seed)
    last, reason, warnings = learn(view.state, failure, method, seed, ledger, policy)
    with one_thread():
        view = last.uncertainty.space.view
        posterior = view.state.posterior.warnings if view.used_parameters else ()
        summary = with_warnings(last.summary, *posterior, *warnings)
        return Known(last.uncertainty, last.errors, summary, reason)


def _by_the_simulators(
    space: LifeSpace, method: MonteCarlo | CrossEntropy, seed: int, ledger: Ledger
) -> Curves:
    task = Task(space.target, seed, ledger)
    if space.view.used_parameters:
        space.view.state.check_readings()
    proposal = NormalMixture.nominal(space.dimension)
    if isinstance(method, CrossEntropy) and space.dimension:
        levels = levels_of(method, task)
        proposal = space.marginal(
            levels.finish(everywhere(task.loss(sampled=False)), None, "simulator")
        )
    rng, log_survivals = task.rng("final"), task.response().log_survivals
    return sampled_curves(space, proposal, rng, method.samples, log_survivals)


def _estimates(
    kind: type[Failure], summary: Estimate, times: tuple[float, ...], rows: Array, trials: float
) -> dict[float, Estimate]:
    """Return the estimate at each time of one curve.

    ``rows`` holds the curve's values, their sampling errors and the surrogates' errors.
    """
    found = {}
    for time, (value, sampling, epistemic) in zip(times, rows.T.tolist(), strict=True):
        quantity = at_time(kind, summary.quantity, time)
        estimate = replace(summary, quantity=quantity, value=value, epistemic_std=epistemic)
        # Where no sample has failed, only a bound is known.
        estimate = replace(estimate, sampling_std=sampling if value else 1 / trials)
        found[time] = with_errors(estimate, trials=0.0 if value else trials)
    return found


def service_life(
    model: Model,
    quantity: Failure,
    *,
    method: Method | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    budget: int | None = None,
    progress: bool | None = None,
    path: FilePath | None = None,
    retries: int = 1,
) -> ServiceLife:
    """Estimate the probability of failure by each period of a life, and in each.

    Args:
        model: a model with a time axis, and with any inspections and survival so far.
        quantity: a ``Failure`` of a node that changes with time.
        method: ``ActiveLearning`` learns both curves from one set of runs, and is the default if
            there are simulators that can be run. ``SurrogateOnly`` makes no run. ``MonteCarlo``
            and ``CrossEntropy`` call the simulators for every sample and every period.
        seed: the seed of the random numbers.
        executor: runs the simulators side by side.
        budget: the most calls of any one true simulator, in all.
        progress: show a live status. By default only on a terminal.
        path: a file that keeps every simulator result, so that the same call resumes.
        retries: how often a run that fails is tried again.

    Returns:
        Both curves, for the periods that are not known to be survived.

    Example:
        >>> model = sd.Model()
        >>> model.time("year", range(1, 11))
        >>> model.random("load", sd.Normal(mean=10, std=1), each="year")
        >>> model.function("margin", lambda load, year: 14 - 0.1 * year - load)
        >>> life = sd.service_life(model, sd.Failure("margin"))
        >>> round(life.per_period[10].reliability_index, 2)
        3.0
    """
    state, seed = state_of(model), check_count("seed", seed, 0)
    life_of(state, quantity)
    view = View(state, [quantity.node])
    method = usual_method(view) if method is None else method
    if not isinstance(method, ActiveLearning | SurrogateOnly | MonteCarlo | CrossEntropy):
        raise InputError(
            "service_life takes ActiveLearning(), SurrogateOnly(), MonteCarlo() or CrossEntropy() "
            f"as its method, and not {method!r}. For one point of the curve by any other, give "
            "estimate a Failure with until=."
        )
    limit, stopped_by = math.inf if budget is None else check_count("budget", budget, 0), None
    with showing(progress) as show, Ledger(executor, show, limit, path, retries) as ledger:
        if isinstance(method, MonteCarlo | CrossEntropy):
            space = LifeSpace(Target.of(state, quantity))
            curves = _by_the_simulators(space, method, seed, ledger)
            errors, summary = 0 * curves.values, _summary(space, float(curves.values[0, -1]))
        else:
            uncertainty, errors, summary, stopped_by = known_by(
                method, view, quantity, seed, ledger
            )
            space, samples = uncertainty.space, getattr(method, "samples", None)
            with one_thread():
                curves = sampled_curves(
                    space, uncertainty.proposal, uncertainty.rng("final"), samples
                )
    warnings = tuple(dict.fromkeys([*summary.warnings, *[NO_FAILURE] * (not curves.values.any())]))
    calls, name = dict(ledger.calls), type(method).__name__
    summary = replace(summary, method=name, calls=calls, cost=ledger.cost, warnings=warnings)
    rows = np.stack([curves.values, curves.errors, errors * curves.values], 1)
    graph = state.graph
    return ServiceLife(
        over=graph.time_name,
        unit=graph.nodes[graph.time_name].label("unit"),
        cumulative=_estimates(Failure, summary, space.times, rows[0], curves.trials),
        per_period=_estimates(FailureInAPeriod, summary, space.times, rows[1], curves.trials),
        inspections=tuple(space.view.state.inspections),
        stopped_by=stopped_by,
        calls=calls,
        cost=ledger.cost,
        warnings=warnings,
    )
