"""The optimisers. Each tries points of the unit cube until done, or until ``SearchOver``.

One that gives up before it is done returns its reason. COBYQA is that of Ragonneau (2022), and
the noisy expected improvement that of Ament et al. (2023).
"""

import warnings
from operator import itemgetter

import cobyqa as cobyqa_package
import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint
from scipy.stats import qmc

from seqdesign.optimization.problem import Problem
from seqdesign.probability.streams import stream
from seqdesign.probability.tensors import TINY, Array, as_array, as_tensor, seeded_torch

_RADIUS_REACHED = 0  # COBYQA's status when its trust region has shrunk to the final size
# The violation that is accepted at the end, as a share of the constraint's change over a quarter of
# the ranges.
_VIOLATION = 0.02
# The first and last trust radii, as shares of the ranges. A finer step is lost in sampling error.
_FIRST_RADIUS, _LAST_RADIUS = 0.25, 2e-3
_UNLIMITED = 10**6  # COBYQA gets no real limit on evaluations, since the problem counts its own.
_LEAST_NOISE = 2e-6  # a standardised variance, just over the least that GPyTorch accepts
# These small settings suffice to search for the next design, since it has few variables.
_RESTARTS, _RAW_SAMPLES = 4, 128


def cobyqa(problem: Problem, start: Array) -> str | None:
    """Minimise by quadratic models in a shrinking trust region.

    The region starts wide, so that noise does not trap the search.
    """
    first = problem(start)
    # The steps of the first stencil show the size of each function, whatever its units.
    for step in _FIRST_RADIUS * np.eye(len(start)):
        problem(start + step if (start + step).max() <= 1 else start - step)
    size = np.ptp(problem.table(), axis=0)
    size = np.where(size > 0, size, np.abs(first.values) + TINY)

    def values(point: Array) -> Array:
        trial = problem(point)
        return problem.table()[problem.trials.index(trial)] / size

    limits = [NonlinearConstraint(lambda point: values(point)[1:], -np.inf, 0)]
    # SciPy's copy of COBYQA holds a lock, so a simulator that also called it would hang.
    result = cobyqa_package.minimize(
        lambda point: values(point)[0],
        start,
        bounds=Bounds(np.zeros(len(start)), np.ones(len(start))),
        constraints=limits if problem.constraints else (),
        options={"radius_init": _FIRST_RADIUS, "radius_final": _LAST_RADIUS, "maxfev": _UNLIMITED},
    )
    # Its own `success` also asks for constraints met to 1e-8, which noisy estimates never are.
    if result.status != _RADIUS_REACHED:
        return str(result.message)
    return "It ended outside the constraints." if result.maxcv > _VIOLATION else None


def bayesian(problem: Problem, start: Array) -> None:
    """Minimise by noisy expected improvement, on GPs that know each estimate's standard error."""
    from botorch.acquisition.logei import qLogNoisyExpectedImprovement
    from botorch.acquisition.objective import GenericMCObjective
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import ModelListGP, SingleTaskGP
    from botorch.optim import optimize_acqf
    from gpytorch.mlls import SumMarginalLogLikelihood

    d = len(start)
    rng = stream(problem.seed, "bayesian")
    device = problem.state.graph.device
    for point in (start, *qmc.LatinHypercube(d, rng=rng).random(2 * d + 2)):
        problem(point)
    for _ in range(problem.designs):
        x = as_tensor([trial.point for trial in problem.trials], device)
        table = problem.table()
        size = table.std(0) + TINY
        stds = np.nan_to_num([trial.stds for trial in problem.trials], posinf=0) / size
        y = as_tensor(table / size, device)
        noise = as_tensor(stds**2 + _LEAST_NOISE, device)
        with seeded_torch(int(rng.integers(2**62))), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # BoTorch's notes on restarts and small noise
            gps = ModelListGP(
                *(SingleTaskGP(x, y[:, [i]], noise[:, [i]]) for i in range(len(size)))
            )
            fit_gpytorch_mll(SumMarginalLogLikelihood(gps.likelihood, gps))
            acquisition = qLogNoisyExpectedImprovement(
                gps,
                x,
                objective=GenericMCObjective(lambda samples, *_, **__: -samples[..., 0]),
                constraints=[itemgetter((..., i)) for i in range(1, len(size))] or None,
            )
            cube = as_tensor([[0.0] * d, [1.0] * d], device)
            best, _ = optimize_acqf(
                acquisition, cube, q=1, num_restarts=_RESTARTS, raw_samples=_RAW_SAMPLES
            )
        problem(as_array(best[0]))
