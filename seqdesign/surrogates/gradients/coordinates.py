"""Choosing coordinates by the gradients: the best are those in which they change the least."""

import numpy as np
import torch

from seqdesign.probability.tensors import TINY, Array, as_array, as_tensor
from seqdesign.surrogates.data import TrainingSet
from seqdesign.surrogates.precision import FIT_JITTER
from seqdesign.surrogates.scaling import InputScaling

# The step in a coordinate over which its slope is taken. It equals the spacing of a table of normal
# scores.
_STEP = 0.02
_REWEIGHTINGS = 3  # rounds of reweighting the runs, after which the weights hardly change


def in_coordinates(scaling: InputScaling, x: Array, gradients: Array) -> tuple[Array, Array]:
    """Return the runs' scaled inputs, and the gradients by those. NaN stands for an unknown one."""
    with torch.enable_grad():
        points = as_tensor(x, scaling.centre.device).clone().requires_grad_()
        scaled = scaling(points)
        (rough,) = torch.autograd.grad(scaled.sum(), points)
    steps, points = _STEP / rough, points.detach()
    slopes = (scaling(points + steps.nan_to_num()) - scaling(points - steps.nan_to_num())) / steps
    slopes = (slopes / 2).where(rough > 0, torch.nan)
    return as_array(scaled), gradients / as_array(slopes)


def nearness(x: Array) -> Array:
    """Return a weight for each run, which is small for those that lie far from the others."""
    return 1 / (1 + np.square(x - np.median(x, axis=0)).mean(1))


class Variation:
    """How much the runs' gradients differ from each other, in each of the inputs' coordinates."""

    def __init__(self, data: TrainingSet) -> None:
        runs, self._has_one = data.best, data.best.has_gradient
        x, gradients = runs.x[self._has_one], runs.gradients[self._has_one]
        if data.scaling is None:
            plain = InputScaling(data.typical)
            others = (
                plain.by_normal_score(data.marginals),
                plain.by_logarithm(data.marginals, pure=True),
            )
            self._scalings = [plain, *filter(None, others)]
        else:
            self._scalings = [data.scaling]
        spaces, each = zip(*(in_coordinates(s, x, gradients) for s in self._scalings), strict=True)
        self._nearness, self._known = nearness(spaces[0]), np.isfinite(each).all(0)
        self._gradients = np.where(self._known, each, 0.0)  # scalings x n x d

    def _fit(self, slopes: Array) -> tuple[Array, Array]:
        """Fit one gradient to all the runs, for each of ``k`` maps with these ``k x n`` slopes.

        A response may soar at a few far runs, so it is a robust fit, by reweighted least squares.

        Returns:
            The index of the best scaling for each input, and each run's squared miss.
        """
        gradients, known = self._gradients, self._known
        sizes = slopes**2 * np.square(gradients).sum(-1).min(0)
        weights = self._nearness / (sizes + np.median(sizes, axis=1, keepdims=True) + TINY)
        for _ in range(_REWEIGHTINGS):
            sums = (weights * slopes) @ gradients
            means = sums / (weights @ known + TINY)
            choices = ((weights * slopes**2) @ gradients**2 - sums * means).argmin(0)
            chosen = choices == np.arange(len(gradients))[:, None, None]
            sizes = slopes**2 * (chosen @ np.square(gradients).swapaxes(1, 2)).sum(0)
            along = slopes * ((chosen * means) @ gradients.swapaxes(1, 2)).sum(0)
            misses = sizes - 2 * along + (chosen * means**2).sum(0) @ known.T
            misses = np.maximum(misses, FIT_JITTER * sizes) + TINY
            misses += np.median(misses, axis=1, keepdims=True)
            weights = 1 / misses
        return choices, misses

    def scalings(self) -> list[InputScaling]:
        """Return the first scaling, and one that has the best coordinate for each input."""
        (choices,), _ = self._fit(np.ones((1, self._has_one.sum())))
        first = self._scalings[0]
        return [first, first.by_column(self._scalings, choices)] if choices.any() else [first]

    def __call__(self, mapped: Array, log_slopes: Array) -> Array:
        """Score ``k`` transforms of the results by a log likelihood that counts each run once."""
        log_slopes = log_slopes[:, self._has_one]
        _, misses = self._fit(np.exp(log_slopes - log_slopes.mean(1, keepdims=True)))
        return np.nan_to_num(-np.log(misses).sum(1) / 2, nan=-np.inf)
