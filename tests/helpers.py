"""Small models with known answers."""

import functools
import inspect
import itertools
import runpy
from pathlib import Path

import numpy as np
import pytest

import seqdesign as sd

ROOT = Path(__file__).parent.parent


def slow(case):
    """A parameter of a test, with which it is left to `make test-slow`."""
    return pytest.param(case, marks=pytest.mark.slow)


def fixed_data(seed=0):
    """Return a generator of a test's own data, which shifting the seeds leaves as it is."""
    return np.random.Generator(np.random.PCG64(seed))


def over_seeds(test):
    """Test a claim that holds for most seeds. The test takes the seed as its argument `seed`.

    This is Wald's sequential test. It tries the seeds in turn, passes as soon as the claim has held
    more often than not, and fails once the claim has failed three times more often than it has
    held. So a claim that holds 19 times in 20 fails one time in 7,000, and one that holds one time
    in 20 fails 19 times in 20. Only a failed assertion counts against a seed: any other error fails
    the test at once.
    """

    @functools.wraps(test)
    def sequential(**arguments):
        lead = 0
        for seed in itertools.count():
            try:
                test(seed=seed, **arguments)
            except AssertionError:
                if (lead := lead - 1) == -3:
                    raise
            else:
                if (lead := lead + 1) == 1:
                    return

    signature = inspect.signature(test)
    others = [parameter for name, parameter in signature.parameters.items() if name != "seed"]
    sequential.__signature__ = signature.replace(parameters=others)
    return sequential


def model_file(name):
    return runpy.run_path(str(ROOT / "models" / f"{name}.py"))


def standard(*names):
    model = sd.Model()
    for name in names:
        model.random(name, sd.Normal(mean=0, std=1))
    return model


def flat(g, names=("a", "b"), **options):
    """Standard normal inputs and one surrogate, called g."""
    model = standard(*names)
    model.surrogate("g", g, inputs=list(names), **options)
    return model


def plane(a, b):
    """Fails with the probability of a standard normal passing 3."""
    return 3 - 0.6 * a - 0.8 * b


def matern(variance, lengths):
    import gpytorch
    import torch

    base = gpytorch.kernels.MaternKernel(2.5, ard_num_dims=len(lengths))
    kernel = gpytorch.kernels.ScaleKernel(base).double()
    kernel.outputscale = torch.tensor(variance, dtype=torch.float64)
    base.lengthscale = torch.tensor(lengths, dtype=torch.float64)
    return kernel


def unknown(model, *names):
    """Add standard normal parameters to a model."""
    for name in names:
        model.parameter(name, sd.Normal(mean=0, std=1))
    return model


def cheap(g, inputs="a", parameters="p"):
    """Standard normal inputs and parameters, and one cheap function, called g."""
    model = unknown(standard(*inputs), *parameters)
    model.function("g", g)
    return model


def warned(result, words):
    return any(words in warning for warning in result.warnings)


def assert_near(estimate, truth, sigmas=4, cov=0.1):
    """The truth is within the stated error, and that is at most ``cov`` times the truth."""
    assert estimate.std <= cov * abs(truth), estimate
    assert abs(estimate.value - truth) <= sigmas * estimate.std + 1e-4 * abs(truth), estimate


def assert_mean_near(estimate, truth, cov=0.1):
    """Likewise for a posterior mean, whose error does not include the parameters' spread."""
    error = np.hypot(estimate.sampling_std, estimate.diagnostics.get("surrogate_std", 0))
    assert error <= cov * abs(truth), estimate
    assert abs(estimate.value - truth) <= 4 * error + 1e-3 * abs(truth), estimate
