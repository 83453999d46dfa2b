"""One run of pystra's active learning at its defaults: a separate program, in its own environment.

Usage: python -m benchmarks.pystra_peer PROBLEM SEED
"""

import json
import sys
import time
import warnings
from typing import Any

import numpy as np
import pystra

from benchmarks.problems import SUITE


def main(name: str, seed: int) -> None:
    problem, model, calls = SUITE[name], pystra.StochasticModel(), []
    for i, (family, mean, std) in enumerate(problem.inputs):
        model.add_variable(getattr(pystra, family.capitalize())(f"x{i}", mean, std))

    def limit_state(**x: Any) -> Any:
        calls.append(np.size(x["x0"]))
        return problem.g(*(x[f"x{i}"] for i in range(len(x))))

    warnings.simplefilter("ignore")
    start = time.process_time()
    result = pystra.ActiveLearning(model, pystra.LimitState(limit_state), rng=seed).run()
    row = {
        "cpu": time.process_time() - start,
        "calls": int(sum(calls)),
        "converged": bool(result.converged),
        "error": float(result.failure_probability) / problem.truth - 1,
    }
    print(json.dumps(row))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
