"""The GP that is told gradients, and the check of those against the values."""

import gpytorch
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import seqdesign as sd
from benchmarks.differentiable import adjoint
from seqdesign.model.model import state_of
from seqdesign.surrogates.gradients.kernel import (
    Bowl,
    Derivatives,
    Matern,
    Polynomial,
    Powers,
    SumOfTerms,
)
from tests.helpers import fixed_data, flat, standard, warned

NAMES = [f"x{i}" for i in range(12)]


def curved(*x):
    x = np.array(x)
    return 3.5 - x.sum(0) / len(x) ** 0.5 + 0.3 * np.sin(x[0] - x[1]) + 0.01 * (x**2).sum(0)


def told(g, x, names=NAMES, factors=None, **options):
    at = dict(zip(names, x.T, strict=True))
    return flat(None, names, **options).condition("g", adjoint(g, names, factors)(*x.T), at=at)


def errors(model, g, x, names=NAMES):
    median, std = (a.numpy() for a in model.predict("g", at=dict(zip(names, x.T, strict=True))))
    return median - g(*x.T), std


def rms(values):
    return np.sqrt(np.mean(values**2))


@given(st.integers(0, 10**6))
def test_the_covariances_of_derivatives_are_the_derivatives_of_the_covariance(seed):
    rng = fixed_data(seed)
    metric, x, others, directions = (
        torch.tensor(rng.normal(size=shape)) for shape in ((3, 3), (4, 3), (5, 3), (6, 3))
    )
    kernel = SumOfTerms(
        [
            Powers(1.0, torch.tensor(rng.random((3, 3))), x[0]),
            Bowl(metric[0], 0.3),
            Polynomial(metric, {2: 0.2, 3: 0.1}),
            Matern(metric, {2.0: 0.7, 0.9: 0.4}),
        ]
    )
    at, step = Derivatives(x, torch.tensor([0, 0, 1, 2, 3, 3]), directions), 1e-5
    ahead, behind = (x[at.runs] + shift * directions for shift in (step, -step))
    cross = (kernel.forward(others, ahead) - kernel.forward(others, behind)) / (2 * step)
    among = (kernel.with_derivatives(ahead, at) - kernel.with_derivatives(behind, at)) / (2 * step)
    assert torch.allclose(kernel.with_derivatives(others, at), cross, rtol=1e-5, atol=1e-5)
    assert torch.allclose(kernel.among_derivatives(at), among, rtol=1e-4, atol=1e-4)
    assert torch.allclose(kernel.forward(x, x, diag=True), kernel.forward(x, x).diagonal())


def test_the_matern_term_is_gpytorchs_derivative_kernel():
    x, identity = torch.tensor(fixed_data().normal(size=(4, 3))), torch.eye(3).double()
    theirs = gpytorch.kernels.Matern52KernelGrad().double()
    theirs.lengthscale = torch.tensor(1.7, dtype=torch.float64)
    blocks = theirs(x).to_dense().detach().reshape(4, 4, 4, 4)
    at = Derivatives(x, torch.arange(4).repeat_interleave(3), identity.repeat(4, 1))
    ours = Matern(identity, {1.7: 1.0})
    assert torch.allclose(ours.among_derivatives(at), blocks[:, 1:, :, 1:].reshape(12, 12))
    assert torch.allclose(ours.with_derivatives(x, at), blocks[:, 0, :, 1:].reshape(4, 12))


def test_a_run_is_validated_with_its_gradient_left_out_too():
    model = told(curved, fixed_data().normal(size=(7, 12)))
    posterior = state_of(model).predictor("g").posterior
    matrix, count = posterior.factor @ posterior.factor.T, len(posterior.prior.misses)
    misses = posterior.factor @ posterior.innovations
    others = torch.cat([posterior.prior.at.runs, torch.arange(7)]) != 3
    weights = torch.linalg.solve(matrix[others][:, others], matrix[others, count + 3])
    error, variance = (float(each[3]) for each in posterior.leave_one_out())
    assert error == pytest.approx(float(misses[count + 3] - weights @ misses[others]), rel=1e-4)
    explained = weights @ matrix[others, count + 3]
    assert variance == pytest.approx(float(matrix[count + 3, count + 3] - explained), rel=1e-4)


def test_gradients_make_a_few_runs_worth_many_and_the_error_stays_honest():
    x, new = fixed_data().normal(size=(10, 12)), fixed_data(1).normal(size=(300, 12))
    plain = flat(None, NAMES).condition("g", curved(*x.T), at=dict(zip(NAMES, x.T, strict=True)))
    misses, stds = errors(told(curved, x), curved, new)
    assert rms(misses) < rms(errors(plain, curved, new)[0]) / 4
    assert 0.3 < rms(misses / stds) < 2.5


def test_with_more_derivatives_than_it_can_hold_every_input_is_still_learned():
    names = [f"x{i}" for i in range(60)]
    x, new = fixed_data().normal(size=(30, 60)), fixed_data(1).normal(size=(100, 60))
    model = told(curved, x, names)
    assert len(state_of(model).predictor("g").posterior.factor) < 30 * 60 / 2
    misses, stds = errors(model, curved, new, names)
    assert rms(misses) < 0.06 and rms(misses / stds) < 2.5


def test_some_runs_and_some_inputs_may_lack_their_derivatives():
    x, new = fixed_data().normal(size=(12, 12)), fixed_data(1).normal(size=(200, 12))
    whole = adjoint(curved, NAMES)(*x.T)
    gradient = {k: np.where(np.arange(12) % 3, v, np.nan) for k, v in whole.gradient.items()}
    del gradient["x5"]
    at = dict(zip(NAMES, x.T, strict=True))
    model = flat(None, NAMES).condition("g", sd.WithGradient(whole.value, gradient), at=at)
    misses, stds = errors(model, curved, new)
    assert rms(misses) < 0.2 and rms(misses / stds) < 2.5


def test_a_product_of_skewed_inputs_is_learned_from_a_few_runs():
    model = sd.Model()
    for name in "abc":
        model.random(name, sd.LogNormal(mean=2, cov=0.3))
    model.surrogate("y", lambda a, b, c: a * b**2 / c, gradients=True)
    median, _ = sd.train(model, 8).predict("y", at={"a": 4, "b": 4, "c": 1})
    assert median == pytest.approx(64, rel=0.03)


def test_one_run_on_another_piece_shows_that_piece():
    def kinked(*x):
        return np.minimum(3 - x[0], 20 * (3 - x[1]))

    x = fixed_data().normal(size=(6, 12))
    x[-1, 1] = 4
    model, new = told(kinked, x), x[-1:] - 0.9 * np.eye(12)[1]
    assert state_of(model).predictor("g").findings.kinked
    assert abs(errors(model, kinked, new)[0]) < 0.1 * 20


def test_the_derivative_by_a_count_is_not_believed():
    model = standard("a")
    model.random("k", sd.Discrete([0, 1], [0.5, 0.5]))
    model.surrogate("g", lambda a, k: 3 - a - 2 * (k > 0.5), gradients=True)
    trained = sd.train(model, 8)
    median, _ = trained.predict("g", at={"a": 0.3, "k": [0, 1]})
    assert median.tolist() == pytest.approx([2.7, 0.7], abs=0.02)
    assert np.isnan(state_of(trained).predictor("g").findings.audit.runs.gradients[:, 1]).all()


def test_a_design_variable_that_was_never_varied_may_still_curve():
    model = standard("a")
    model.design_variable("d", 0, 4)
    model.surrogate("g", lambda a, d: d**2 - a, gradients=True)
    median, std = sd.train(model.fix(d=2), 6).predict("g", at={"a": 0, "d": [2, 2.1, 3.5]})
    assert median[:2].tolist() == pytest.approx([4, 4.41], abs=0.02)
    assert std[0] < 0.01 and abs(median[2] - 12.25) < 3 * std[2]


def audited(g, factors=None, noise=0.0):
    """Make the runs that the check asks for, and return how many those were and its remarks."""
    x, rng = fixed_data().normal(size=(4, 12)), fixed_data(2)
    model = flat(None, NAMES)
    for count in range(5):
        exact = adjoint(g, NAMES, factors)(*x.T)
        noisy = sd.WithGradient(exact.value + noise * rng.normal(size=len(x)), exact.gradient)
        model = model.condition("g", noisy, at=dict(zip(NAMES, x.T, strict=True)))
        audit = state_of(model).predictor("g").findings.audit
        if count and audit.next_test is None:
            return count, " ".join(audit.remarks), model
        x = (audit.next_test if count else audit.first_test)[None]
    raise AssertionError("The check does not end.")


def test_a_right_gradient_costs_one_run():
    assert audited(curved)[:2] == (1, "")
    assert audited(curved, {"x3": 1.01})[:2] == (1, "")


@pytest.mark.parametrize(
    ("name", "factor", "words"),
    [
        ("x0", -1, "is -1 times"),
        ("x7", 1000, "is 0.001 times"),
        ("x11", 1e-3, "is 1e+03 times"),
        ("x4", 0, "is not zero"),
    ],
)
def test_a_wrong_derivative_is_named_and_dropped(name, factor, words):
    count, remark, model = audited(curved, {name: factor})
    assert count == 3 and f"by {name!r}" in remark and words in remark
    dropped = np.isnan(state_of(model).predictor("g").findings.audit.runs.gradients).all(0)
    assert np.flatnonzero(dropped).tolist() == [NAMES.index(name)]


def test_several_wrong_derivatives_drop_the_whole_gradient():
    _, remark, model = audited(curved, {"x1": -1, "x8": 3, "x9": -20})
    assert "Its gradients are not used" in remark
    assert warned(sd.estimate(model, sd.Failure("g"), sd.SurrogateOnly(samples=500)), "disagrees")


def test_noise_is_not_taken_for_a_wrong_gradient():
    count, remark, _ = audited(curved, noise=0.02)
    assert (count, remark) == (2, "")


def test_gradients_that_no_run_has_tested_are_warned_of():
    model = told(curved, fixed_data().normal(size=(5, 12)))
    assert warned(sd.estimate(model, sd.Failure("g"), sd.SurrogateOnly(samples=500)), "has tested")


def test_it_is_not_exported_as_a_gp_without_its_gradients():
    with pytest.raises(sd.InputError, match="gradients"):
        sd.as_gpytorch(told(curved, fixed_data().normal(size=(4, 12))), "g")
