"""One run of pystra's active learning: a separate program, in its own environment.

Usage: python -m benchmarks.pystra_peer PROBLEM defaults|best SEED
"""

import json
import math
import sys
import time
import warnings
from typing import Any

import numpy as np
import pystra
from pystra import active_learning as learning

from benchmarks.problems import SUITE

_GAVE_UP = "did not converge"  # of its fit; on which seeds depends on SciPy's version


def _best() -> dict[str, Any]:
    """A chaos trend, subset simulation to reach rare events, and a stricter rule to stop."""
    return {
        "surrogate": "pc_kriging",
        "estimator": learning.SubsetSimulationEstimator(n_samples=5000),
        "stopping_criterion": learning.AllCriteria(
            criteria=(learning.BetaBounds(), learning.BetaStability())
        ),
    }


def main(name: str, settings: str, seed: int) -> None:
    problem, model, calls = SUITE[name], pystra.StochasticModel(), []
    for i, (family, mean, std) in enumerate(problem.inputs):
        model.add_variable(getattr(pystra, family.capitalize())(f"x{i}", mean, std))

    def limit_state(**x: Any) -> Any:
        calls.append(np.size(x["x0"]))
        return problem.g(*(x[f"x{i}"] for i in range(len(x))))

    warnings.simplefilter("ignore")
    start = time.process_time()
    options = _best() if settings == "best" else {}
    analysis = pystra.ActiveLearning(model, pystra.LimitState(limit_state), rng=seed, **options)
    try:
        result = analysis.run()
    except RuntimeError as error:
        if _GAVE_UP not in str(error):
            raise
        converged, probability = False, math.inf  # no answer ranks below any answer
    else:
        converged, probability = bool(result.converged), float(result.failure_probability)
    row = {
        "cpu": time.process_time() - start,
        "calls": int(sum(calls)),
        "converged": converged,
        "error": probability / problem.truth - 1,
    }
    print(json.dumps(row))


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], int(sys.argv[3]))
