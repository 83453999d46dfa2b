"""A polynomial chaos expansion by itself, fitted by least squares (Lee and Kramer, section 2.5).

Its error is taken to be normal, with the size of its leave-one-out errors. Away from the runs, the
error of the coefficients adds to that.
"""

import torch
from torch import Tensor

from seqdesign.probability.tensors import as_tensor
from seqdesign.surrogates.chaos import MOMENT_SAMPLES, Chaos, ChaosBasis
from seqdesign.surrogates.data import TrainingSet
from seqdesign.surrogates.findings import Findings
from seqdesign.surrogates.predictor import TINY_VARIANCE, Learner, Predictor, Projection
from seqdesign.surrogates.scaling import InputScaling
from seqdesign.surrogates.warping import Warp, standardiser

_SPARE_RUNS = 1  # runs that are needed beyond the number of terms, so that one can be left out
# The share of the error's variance that is common to all points. Nothing says how the error is
# correlated. An independent error makes a tail worse, and a common one makes it uncertain, so each
# gets half of the variance.
_COMMON = 0.5
_LEAST_FREEDOM = 1e-12  # keeps a run with a leverage of one from dividing by zero


def least_squares(terms: Tensor, z: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the factor R of a QR fit, its coefficients times R, and the leave-one-out errors."""
    roots = weights.sqrt()
    q, factor = torch.linalg.qr(roots[:, None] * terms)
    coefficients = q.T @ (roots * z)
    freedom = (1 - q.square().sum(1)).clamp_min(_LEAST_FREEDOM)
    return factor, coefficients, (z - q @ coefficients / roots) / freedom


class Expansion(Predictor):
    findings = Findings(rough_error=True)

    def __init__(self, chaos: Chaos, data: TrainingSet) -> None:
        self._scaling = InputScaling(data.typical)
        self._basis = ChaosBasis(chaos, self._scaling(data.typical))
        self.typical_input = self._scaling.centre
        x = self._scaling(as_tensor(data.best.x, data.typical.device))
        y = as_tensor(data.best.y, x.device)
        self._basis.check_determined(x, _SPARE_RUNS)
        self._warp = standardiser(y)
        self._fit(x, self._warp.to_latent(y))

    def _fit(self, x: Tensor, z: Tensor) -> None:
        fit = least_squares(self._basis(x), z, torch.ones_like(z))
        self._factor, self._coefficients, errors = fit
        self._variance = float(errors.square().mean()) + TINY_VARIANCE

    def project(self, x: Tensor, fidelity: int | None = None) -> Projection:
        points = self._scaling(x)
        # In this basis the coefficients are independent, and each has the variance of a result.
        terms = torch.linalg.solve_triangular(
            self._factor, self._basis(points), upper=True, left=False
        )
        return Projection(points, terms @ self._coefficients, terms)

    def variance(self, points: Projection) -> Tensor:
        assert points.explained is not None
        return self._variance * (1 + points.explained.square().sum(-1))

    def covariance(self, a: Projection, b: Projection) -> Tensor:
        assert a.explained is not None and b.explained is not None
        same = torch.cdist(a.x, b.x, p=torch.inf) == 0
        residual = _COMMON + (1 - _COMMON) * same.to(a.x)
        return self._variance * (residual + a.explained @ b.explained.mT)

    def output_map(self, fidelity: int | None = None) -> Warp:
        return self._warp


class ExpansionLearner(Learner):
    typical_count = MOMENT_SAMPLES
    refits = False

    def __init__(self, chaos: Chaos) -> None:
        self._chaos = chaos

    def fit(self, data: TrainingSet) -> Expansion:
        return Expansion(self._chaos, data)
