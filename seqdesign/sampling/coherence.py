"""How much of a GP's error is common to the whole limit state.

The double loop lets a surrogate err the same way everywhere. In truth it errs to one side here and
to the other there, and part of that cancels in a probability.
"""

import numpy as np

from seqdesign.probability.streams import stream, systematic_choice
from seqdesign.sampling.population import Population

_POINTS = 128  # their pairs give the mean correlation to about 0.02
# The GP's own word would be a power of 1. It is fitted to few results, and a campaign stops when it
# happens to be sure, so it is trusted less.
_TRUST = 0.8
# A piece of a kinked surrogate has few results, rounded results leave a common offset, and the
# outputs of one simulator err alike. No GP sees those errors.
_LOW_TRUST = 0.3
_LEAST = 0.2  # of the factor: a fit has errors in common, such as its trend, that it cannot see


def coherence(population: Population) -> float:
    """The factor on a probability's std, for errors that are correlated as the GPs say."""
    view, stds = population.target.view, population.point_stds
    if not (view.layout.surrogates and stds.sum() > 0):
        return 1.0
    index = systematic_choice(stds, _POINTS, stream(0, "coherence"))
    eta, _, direction = (values[index] for values in population.margins)
    pairs, common, whole = ~np.eye(_POINTS, dtype=bool), 0.0, 0.0
    for name in view.layout.surrogates:
        shares = direction[:, view.layout.e_column(name)]
        if shares.any():
            correlation = view.error_correlation(name, population.u[index], eta * shares)
            products = np.abs(np.outer(shares, shares))  # errors are turned towards failure
            common += (products * correlation)[pairs].clip(min=0).sum()
            whole += products[pairs].sum()
    pieced = any(p.findings.kinked or p.findings.step for p in view.predictors.values())
    shared = any(len(view.emulated[node]) > 1 + node.crash_fails for node in view.surrogates)
    trust = _LOW_TRUST if pieced or shared else _TRUST
    return max(float(np.sqrt(common / whole)) ** trust, _LEAST) if whole else 1.0
