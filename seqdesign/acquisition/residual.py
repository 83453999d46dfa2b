"""The three measures of residual uncertainty of Agrell and Dahl (2021), section 4.5."""

import numpy as np

from seqdesign.acquisition.belief import BeliefState
from seqdesign.probability.normal_moments import on_arrays
from seqdesign.sampling.double_loop import unscented


def residual_uncertainty(belief: BeliefState) -> dict[str, float]:
    """Return H1, H2 and H3 on a step's own samples, as ``Campaign.criteria`` describes them."""
    population, engine = belief.population, belief.engine
    eta, sigma, _ = population.margins
    root_of_gamma = on_arrays(population.target.measure.point_std, eta, sigma)
    by_sigma_points = unscented(population, engine.kept, engine.tau)
    return {
        "value": by_sigma_points.value,
        "H1": by_sigma_points.epistemic_std**2,
        "H2": float(population.weights @ root_of_gamma**2),
        "H3": float(population.weights @ root_of_gamma) ** 2,
        "samples": len(eta),
        "doubtful": int((np.abs(eta) < engine.tau).sum()),
    }
