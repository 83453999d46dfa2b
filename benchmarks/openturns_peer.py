"""One run of OpenTURNS's active learning: a separate program, in its own environment.

Usage: python -m benchmarks.openturns_peer PROBLEM common|rare SEED

The algorithm has no default for its Gaussian process or its sampler, so both are chosen here.
A common event is sampled by Monte Carlo. A rare one is sampled by nonparametric adaptive importance
sampling (NAIS), from a wider initial design and with a linear trend. On rare events that did better
than subset simulation and cross-entropy, and than the design and the trend for common events.
"""

import json
import math
import sys
import time
from typing import Any

import numpy as np
import openturns as ot
from openturns import experimental

from benchmarks.problems import SUITE, Problem

_Algorithm = experimental.ActiveLearningReliabilityAlgorithm
# The sampler raises one of these if it finds no failure on the Gaussian process.
_GAVE_UP = ("NotDefinedException", "TimeoutException")
_STARTING_RUNS = 12  # as in the paper that proposed the U function (Echard et al., 2011)
_MAX_RUNS = 200  # the default budget of a campaign
_U_THRESHOLD = 2.0  # the usual one: no sample is within two standard deviations of the limit
_MONTE_CARLO_SAMPLES = 40_000
_LEVEL_SAMPLES = 1_000  # at each level of NAIS, whose time grows with their square
_WIDE = 3.0  # For a rare event, the initial design is spread this many times as widely.
_SAMPLER_SECONDS = 10.0  # NAIS does not end if the Gaussian process has no failure region.
_LENGTH_BOUNDS = (0.1, 100.0)  # of the kernel's length scales, in standard deviations
# The widest that the bounds of the probability may be. Two errors of 5%, either way, span 20%.
_PROBABILITY_SPAN = 0.2


def _marginal(family: str, mean: float, std: float) -> Any:
    if family == "Normal":
        return ot.Normal(mean, std)
    return ot.LogNormalMuSigma(mean, std).getDistribution()


def _limit_state(problem: Problem, calls: list[int]) -> Any:
    """Return the limit state as a function of standard normal inputs, which suits the kernel."""
    inputs = ot.JointDistribution([_marginal(*law) for law in problem.inputs])
    physical = inputs.getInverseIsoProbabilisticTransformation()

    def g(points: Any) -> Any:
        calls.append(len(points))
        return problem.g(*np.array(physical(ot.Sample(points))).T)[:, None]

    return ot.PythonFunction(len(problem.inputs), 1, func_sample=g)


def _fitter(settings: str, g: Any, normal: Any) -> Any:
    size = normal.getDimension()
    x = ot.LHSExperiment(normal, max(_STARTING_RUNS, 2 * size)).generate()
    trend = ot.ConstantBasisFactory(size)
    if settings == "rare":
        x, trend = x * _WIDE, ot.LinearBasisFactory(size)
    kernel = ot.SquaredExponential([1.0] * size)
    fitter = ot.GaussianProcessFitter(x, g(x), kernel, trend.build())
    fitter.setOptimizationBounds(ot.Interval(*([bound] * size for bound in _LENGTH_BOUNDS)))
    return fitter


def _sampler(settings: str, event: Any) -> Any:
    if settings == "common":
        sampler = ot.ProbabilitySimulationAlgorithm(event, ot.MonteCarloExperiment())
        sampler.setMaximumCoefficientOfVariation(0.0)
        size = _MONTE_CARLO_SAMPLES
    else:
        sampler = ot.NAIS(event)
        sampler.setMaximumTimeDuration(_SAMPLER_SECONDS)
        size = _LEVEL_SAMPLES
    sampler.setMaximumOuterSampling(1)
    sampler.setBlockSize(size)
    return sampler


def main(name: str, settings: str, seed: int) -> None:
    problem, calls = SUITE[name], []
    ot.Log.Show(ot.Log.NONE)
    ot.TBB.Disable()  # one thread, like the others
    ot.RandomGenerator.SetSeed(seed)
    start = time.process_time()
    g, normal = _limit_state(problem, calls), ot.Normal(len(problem.inputs))
    event = ot.ThresholdEvent(ot.CompositeRandomVector(g, ot.RandomVector(normal)), ot.Less(), 0.0)
    criterion = experimental.ActiveLearningUFunction(0.0, _U_THRESHOLD)
    algorithm = _Algorithm(_fitter(settings, g, normal), _sampler(settings, event), criterion)
    algorithm.setSimulationAlgorithmSeed(seed)
    algorithm.setMaximumIterations(_MAX_RUNS - sum(calls))
    if settings == "common":
        algorithm.setConvergenceCriterion(_Algorithm.PROBABILITY_UNCERTAINTY)
        algorithm.setConvergenceCriterionThreshold(_PROBABILITY_SPAN)
    else:
        algorithm.setConvergenceCriterion(_Algorithm.ACTIVE_LEARNING)
    try:
        algorithm.run()
    except RuntimeError as error:
        if not any(name in str(error) for name in _GAVE_UP):
            raise
        converged, probability = False, math.inf  # no answer ranks below any answer
    else:
        converged = bool(algorithm.getHasConverged())
        probability = algorithm.getResult().getProbabilityEstimate()
    row = {
        "cpu": time.process_time() - start,
        "calls": sum(calls),
        "converged": converged,
        "error": probability / problem.truth - 1,
    }
    print(json.dumps(row))


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], int(sys.argv[3]))
