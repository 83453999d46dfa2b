"""A polynomial chaos expansion that a few wild results do not spoil.

Least squares spreads the error at a pole or a steep corner over the whole expansion. Here each run
is weighted by Cauchy's function of its error, so the expansion follows the runs that a polynomial
can follow. Its stated error leaves the other runs out, so it is fit only for a method that checks
it against the simulator.
"""

import torch
from torch import Tensor

from seqdesign.surrogates.data import TrainingSet
from seqdesign.surrogates.expansion import Expansion, ExpansionLearner, least_squares
from seqdesign.surrogates.predictor import TINY_VARIANCE

# At this width of the weights, in standard deviations, the fit is 95% as efficient as least squares
# when the errors are normal.
_CAUCHY_WIDTH = 2.385
_STD_PER_MAD = 1.4826  # a normal error's standard deviation, over its median absolute value
_REWEIGHTINGS = 30  # The weights change little after this many fits.


class RobustExpansion(Expansion):
    def _fit(self, x: Tensor, z: Tensor) -> None:
        terms, weights = self._basis(x), torch.ones_like(z)
        for _ in range(_REWEIGHTINGS):
            self._factor, self._coefficients, errors = least_squares(terms, z, weights)
            self._variance = float(_STD_PER_MAD * errors.abs().median()) ** 2 + TINY_VARIANCE
            weights = 1 / (1 + errors.square() / (_CAUCHY_WIDTH**2 * self._variance))


class RobustExpansionLearner(ExpansionLearner):
    def fit(self, data: TrainingSet) -> RobustExpansion:
        return RobustExpansion(self._chaos, data)
