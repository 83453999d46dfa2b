"""Finding a jump from values and gradients, where the gradient is the same on both sides."""

import numpy as np
import pytest

from seqdesign.surrogates.gradients.sorting import sort_by_gradients
from seqdesign.surrogates.sorting import Join
from tests.helpers import fixed_data


def curved(x):
    """The values and gradients of a response that is far from a plane in its first input."""
    y = 3 - 2 * np.log(x[:, 0] + 3) - 0.7 * x[:, 1] - 0.5 * x[:, 2]
    slopes = np.broadcast_arrays(-2 / (x[:, 0] + 3), -0.7, -0.5)
    return y, np.column_stack(slopes)


def jumps(x, y, gradients):
    return [each for each in sort_by_gradients(x, y, gradients) if each.join is Join.JUMP]


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("across", [0, 1])
def test_a_step_is_found_from_a_dozen_runs(seed, across):
    x = fixed_data(seed).uniform(-2, 4, (12, 3))
    y, gradients = curved(x)
    beyond = x[:, across] > np.median(x[:, across])
    found = jumps(x, y + 1.2 * beyond, gradients)
    assert any((each.labels == beyond).all() for each in found)


@pytest.mark.parametrize("seed", range(8))
def test_neither_a_bowl_nor_a_kink_is_taken_for_a_step(seed):
    x = fixed_data(seed).normal(size=(30, 3))
    assert not jumps(x, (x**2).sum(1), 2 * x)
    slopes = np.array([[1.0, 0, 2], [-3, 1, 0]])
    least = (x @ slopes.T).argmin(1)
    assert not jumps(x, (x @ slopes.T).min(1), slopes[least])


def test_a_missing_derivative_is_not_taken_for_a_step():
    x = fixed_data().normal(size=(20, 2))
    assert not jumps(x, x @ [1.0, 2.0], np.tile([1.0, np.nan], (20, 1)))
