"""Runs of a simulator whose surrogate is used to calibrate the parameters against tests.

Such a run improves what is learned from the test results that are already in.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from seqdesign.acquisition.belief import BeliefState
from seqdesign.experiment import Experiment
from seqdesign.inference.calibration_bias import BiasTerm, bias_terms
from seqdesign.probability.tensors import TINY, Array

# A run this near to a pending one gives much the same information, so its gain is scaled down. The
# unit is the radius of the region that the priors cover.
_CLOSE = 0.05


def _best(
    belief: BeliefState, term: BiasTerm, pending: Sequence[Experiment]
) -> tuple[Array, float]:
    """Return the run that would remove the largest share of a term's variance, and that share."""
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
    """Yield runs that would narrow the posterior of the parameters.

    Each comes with the correlation of its result with each of the parameters' axes, given the test
    results so far.
    """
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
    """Return the run that removes the most calibration bias from the mean, for its cost."""
    best, best_rate = None, 0.0
    for term in joint.population.calibration_bias.terms:
        x, share = _best(joint, term, pending)
        if (rate := share * term.variance / term.node.cost) > best_rate:
            best, best_rate = (term.node.simulator, x), rate
    return best and joint.request(*best, "gain")
