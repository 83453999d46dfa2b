"""Runs of a simulator through which tests are read. They sharpen the results already taken."""

from collections.abc import Iterator, Sequence

import numpy as np

from seqdesign.acquisition.belief import BeliefState
from seqdesign.experiment import Experiment
from seqdesign.inference.calibration_bias import BiasTerm, bias_terms
from seqdesign.probability.tensors import TINY, Array

_CLOSE = 0.05  # of the priors' reach: a run this near to another teaches the same


def _best(
    belief: BeliefState, term: BiasTerm, pending: Sequence[Experiment]
) -> tuple[Array, float]:
    """The run that would remove the largest share of a lever's variance, and that share."""
    solver = term.node.simulator
    waiting = term.node.signature.of_runs(e for e in pending if e.label == solver.label)
    shares = term.shares * ~belief.crashes(solver, term.x)
    if len(waiting):
        shares = shares * (belief.region(term.node).gaps(term.x, waiting) / _CLOSE).clip(max=1)
        shares = shares / (1 + len(waiting))
    return term.x[shares.argmax()], float(shares.max())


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
        for term in bias_terms(belief.view, likelihood, z, (e @ correlations) * errors / len(e)):
            x, share = _best(belief, term, pending)
            if share:
                yield belief.request(term.node.simulator, x, "gain"), correlations * share**0.5


def run_for_the_mean(joint: BeliefState, pending: Sequence[Experiment]) -> Experiment | None:
    """The one that removes most of the error which misread results leave in the mean."""
    best, best_rate = None, 0.0
    for term in joint.population.calibration_bias.terms:
        x, share = _best(joint, term, pending)
        if (rate := share * term.variance / term.node.cost) > best_rate:
            best, best_rate = (term.node.simulator, x), rate
    return best and joint.request(*best, "gain")
