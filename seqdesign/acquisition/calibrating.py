"""Runs of a simulator through which tests are read. They sharpen the results already taken."""

from collections.abc import Iterator, Sequence

import numpy as np

from seqdesign.acquisition.belief import BeliefState
from seqdesign.experiment import Experiment
from seqdesign.model.misreading import Lever, levers_on
from seqdesign.probability.tensors import TINY, Array

_CLOSE = 0.05  # of the priors' reach: a run this near to another teaches the same


def _best(belief: BeliefState, lever: Lever, pending: Sequence[Experiment]) -> tuple[Array, float]:
    """The run that would remove the largest share of a lever's variance, and that share."""
    solver = lever.node.simulator
    waiting = lever.node.signature.of_runs(e for e in pending if e.label == solver.label)
    shares = lever.shares * ~belief.crashes(solver, lever.x)
    if len(waiting):
        shares = shares * (belief.region(lever.node).gaps(lever.x, waiting) / _CLOSE).clip(max=1)
        shares = shares / (1 + len(waiting))
    return lever.x[shares.argmax()], float(shares.max())


def runs_for_the_spread(
    belief: BeliefState, pending: Sequence[Experiment]
) -> Iterator[tuple[Experiment, Array]]:
    """Each with the correlation of its result with the parameters' axes, given the readings."""
    if not (belief.view.parameters and belief.state.posterior.emulated):
        return
    e, z = belief.state.posterior.cloud
    for likelihood in belief.state.posterior.emulated:
        errors, variances = likelihood.error_moments(z)
        std = np.sqrt(errors.var() + variances.mean() + TINY)
        correlations = (e - e.mean(0)).T @ errors / len(e) / std
        for lever in levers_on(belief.view, likelihood, z, (e @ correlations) * errors / len(e)):
            x, share = _best(belief, lever, pending)
            if share:
                yield belief.request(lever.node.simulator, x, "gain"), correlations * share**0.5


def run_for_the_mean(joint: BeliefState, pending: Sequence[Experiment]) -> Experiment | None:
    """The one that removes most of the error which misread results leave in the mean."""
    best, best_rate = None, 0.0
    for lever in joint.population.misreading.levers:
        x, share = _best(joint, lever, pending)
        if (rate := share * lever.variance / lever.node.cost) > best_rate:
            best, best_rate = (lever.node.simulator, x), rate
    return best and joint.request(*best, "gain")
