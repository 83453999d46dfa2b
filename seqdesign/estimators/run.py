"""``estimate``: one entry point for every method."""

import math
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import replace

from seqdesign.errors import InputError, check_count
from seqdesign.estimators.cross_entropy import CrossEntropy
from seqdesign.estimators.form import FORM
from seqdesign.estimators.method import Method, Sequential, Task
from seqdesign.estimators.mfce import MFCE
from seqdesign.estimators.mfis import MFIS
from seqdesign.estimators.surrogate_only import SurrogateOnly
from seqdesign.evaluation.ledger import Ledger
from seqdesign.inference.checksums import question_checksum
from seqdesign.model.model import Model, state_of
from seqdesign.progress import showing
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.measures import Quantity
from seqdesign.sampling.refinement import parameter_spread
from seqdesign.sampling.target import Target
from seqdesign.sampling.unexplored import bounded_probabilities, with_bounds, with_input_limits
from seqdesign.storage.database import FilePath

# With no simulator to pay for, samples are cheap enough for an error of about 1%.
_FOR_CHEAP_MODELS = CrossEntropy(samples=50_000, level_samples=5000)
_FOR_SCATTER = MFIS(samples=2000)  # It takes as many samples as the other methods do.


def choose(task: Task) -> Method:
    """Return a sound default method, which makes use of what the model has."""
    surrogates = task.view.surrogates
    if not surrogates:
        return SurrogateOnly() if task.view.parameters or task.view.stepped else _FOR_CHEAP_MODELS
    if any(node.run is None for node in surrogates):
        return SurrogateOnly()
    if task.scatters:  # A stochastic simulator follows a cheaper model too loosely for MFCE.
        return _FOR_SCATTER if task.trained else CrossEntropy()
    cheaper = [fidelity.run for node in surrogates for fidelity in node.cheaper]
    return MFCE() if (task.trained or cheaper) and all(cheaper) else CrossEntropy()


def _cautions(task: Task) -> Iterator[str]:
    view = task.view
    for node in view.surrogates:
        if any(map(node.noise_of, view.emulated[node])) and task.responses:
            yield (
                f"{node.name!r} is noisy, and this method counts its noise as part of the "
                "response, which makes a rare event more likely. For the noise-free response, "
                "use a campaign or SurrogateOnly."
            )
    if view.parameters:
        yield from view.state.posterior.warnings


def _completed(task: Task, method: Method) -> Estimate:
    """Return the method's estimate, with the spread, limits and warnings that the model adds."""
    view = task.view
    if view.parameters:
        view.state.check_readings()
    result = method(task)
    if view.parameters and not (view.surrogates or isinstance(method, SurrogateOnly | FORM)):
        result = parameter_spread(result, task.target, task.rng("spread"))  # it costs no run
    if view.parameters and task.responses:
        # The mean comes from the simulators, so unless the method says so, no surrogate adds to it.
        result = replace(result, diagnostics={"surrogate_std": 0.0} | result.diagnostics)
    result = with_bounds(result, task.outside | bounded_probabilities(view))
    task.warnings += _cautions(task)
    return with_input_limits(result, view)


def carry_out(task: Task, method: Method | None) -> Estimate:
    """Run a method, and add to its estimate what it cost and what went wrong."""
    if method is not None and not isinstance(method, Method):
        raise InputError(f"method must be an object such as CrossEntropy(), not {method!r}.")
    method = method or choose(task)
    ledger = task.ledger
    calls, cost = ledger.calls.copy(), ledger.cost
    result = method(task) if isinstance(method, Sequential) else _completed(task, method)
    return replace(
        result,
        method=type(method).__name__,
        calls=dict(ledger.calls - calls),
        cost=ledger.cost - cost,
        warnings=tuple(dict.fromkeys([*result.warnings, *task.warnings])),
    )


def estimate(
    model: Model,
    quantity: Quantity,
    method: Method | None = None,
    *,
    seed: int = 0,
    executor: Executor | None = None,
    budget: int | None = None,
    progress: bool | None = None,
    path: FilePath | None = None,
    retries: int = 1,
) -> Estimate:
    """Estimate a failure probability, a VaR or a CVaR.

    Args:
        model: the model, with any results so far.
        quantity: a ``Failure``, a ``VaR`` or a ``CVaR``.
        method: if left out, one is chosen and named in ``Estimate.method``.
        seed: the seed of the random numbers.
        executor: runs the simulators side by side.
        budget: the most calls that any one true simulator may get. A method that would need
            more raises an error before it makes them.
        progress: show a live count of calls. By default only on a terminal.
        path: a file that keeps every simulator result, so that the same call resumes. In a
            campaign's file the estimate is kept too, as a check on the campaign's.
        retries: how often a run that fails is tried again before that is an error.

    Returns:
        The value, with its error, its warnings and what it cost.

    Example:
        >>> model = sd.Model()
        >>> model.random("load", sd.Normal(mean=10, std=1))
        >>> model.function("margin", lambda load: 14 - load)
        >>> round(sd.estimate(model, sd.Failure("margin")).reliability_index, 1)
        4.0
    """
    target = Target.of(state_of(model), quantity)
    limit = math.inf if budget is None else check_count("budget", budget, 0)
    with showing(progress) as show, Ledger(executor, show, limit, path, retries) as ledger:
        task = Task(target, check_count("seed", seed, 0), ledger)
        result = carry_out(task, method)
        # The estimate rests on the simulators and not on their GPs, so it can check a campaign.
        if path is not None and task.responses:
            settings = f"{quantity!r} by {method or result.method}, seed {seed}"
            ledger.keep_check(question_checksum(target.state), settings, result.to_dict())
        return result
