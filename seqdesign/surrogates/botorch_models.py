"""Any BoTorch model as a predictor, refitted by the user's function as results arrive."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from gpytorch.models import ExactGP
from linear_operator import to_dense
from torch import Tensor

from seqdesign.errors import InputError
from seqdesign.probability.tensors import as_tensor, seeded_torch
from seqdesign.surrogates.adoption import adopt, copy_of
from seqdesign.surrogates.data import TrainingSet
from seqdesign.surrogates.findings import Findings
from seqdesign.surrogates.gp_learner import GPLearner
from seqdesign.surrogates.precision import JITTER
from seqdesign.surrogates.predictor import TINY_VARIANCE, Learner, Predictor, Projection
from seqdesign.surrogates.warping import standardiser

KINDS_OF_GP = (
    "gp must be a GP; or, without cheaper=, a fitted exact GP or a function make(X, Y) that "
    "returns a fitted BoTorch model."
)
_FEWEST_RUNS = 2  # the fewest from which a model can standardise its results
_BLOCK = 256  # the most points in one joint posterior, whose cost grows with their square
_DRAWS = 512  # samples from which the moments of a posterior are estimated, if it gives none


def _joint_moments(posterior: Any) -> tuple[Tensor, Tensor]:
    """Return the ``... x q`` mean and ``... x q x q`` covariance of a single-output posterior."""
    if hasattr(posterior, "mixture_covariance_matrix"):  # a mixture over hyperparameters
        return posterior.mixture_mean[..., 0], to_dense(posterior.mixture_covariance_matrix)
    if hasattr(getattr(posterior, "distribution", None), "covariance_matrix"):
        return posterior.mean[..., 0], posterior.distribution.covariance_matrix
    if hasattr(posterior, "ensemble_size"):
        draws = posterior.values[..., 0].movedim(-2, 0)
    else:
        with seeded_torch(0):
            draws = posterior.rsample(torch.Size([_DRAWS]))[..., 0]
    errors = (draws - draws.mean(0)).movedim(0, -1)
    return draws.mean(0), errors @ errors.mT / max(len(draws) - 1, 1)


class _OutputMap:
    """The output map that applies a model's outcome transform, and then standardises."""

    def __init__(self, transform: Any, y: Tensor) -> None:
        self._transform = transform
        self.standard = standardiser(self._transformed(y))
        self.scale = float(y.std()) or 1.0

    def _transformed(self, y: Tensor) -> Tensor:
        if self._transform is None:
            return y
        return self._transform(y.reshape(-1, 1))[0].reshape(y.shape)

    def to_latent(self, y: Tensor) -> Tensor:
        return self.standard.to_latent(self._transformed(y))

    def from_latent(self, z: Tensor) -> Tensor:
        z = self.standard.from_latent(z)
        if self._transform is None:
            return z
        return self._transform.untransform(z.reshape(-1, 1))[0].reshape(z.shape)


class PosteriorPredictor(Predictor):
    """A normal approximation with the mean and the covariance of a BoTorch model's posterior.

    The moments are those of the latent values, before any nonlinear outcome transform is undone.

    Args:
        model: a private copy of the model, because this class modifies it.
    """

    def __init__(self, model: Any, data: TrainingSet) -> None:
        x, y = (as_tensor(a, data.typical.device) for a in (data.best.x, data.best.y))
        self._model = model.eval().requires_grad_(False)
        transform = getattr(model, "outcome_transform", None)
        bent = transform is not None and type(transform).__name__ != "Standardize"
        self._map = _OutputMap(transform if bent else None, y)
        if bent:
            del model.outcome_transform
        self.typical_input = data.typical.mean(0)
        noisy, exact = (self._moments(x[:1], noise)[1] for noise in (True, False))
        noise_std = float((noisy - exact).clamp_min(0).sqrt()) * self._map.scale
        self.findings = Findings(noise_std=noise_std)

    def _moments(self, x: Tensor, noise: bool = False) -> tuple[Tensor, Tensor]:
        with warnings.catch_warnings():
            # These warn of rounding, and of points that have been run.
            warnings.simplefilter("ignore")
            mean, covariance = _joint_moments(self._model.posterior(x, observation_noise=noise))
        standard = self._map.standard
        return standard.to_latent(mean), covariance / standard.scale**2

    def project(self, x: Tensor, fidelity: int | None = None) -> Projection:
        """Return the projection, with each point's variance as the one column of ``explained``."""
        means, variances = [], []
        for block in x.reshape(-1, x.shape[-1]).split(_BLOCK):
            finite = block.isfinite().all(-1)
            mean, covariance = self._moments(block.where(finite[:, None], self.typical_input))
            means.append(mean.where(finite, torch.nan))
            variances.append(covariance.diagonal())
        shape = x.shape[:-1]
        return Projection(
            x, torch.cat(means).reshape(shape), torch.cat(variances).reshape(*shape, 1)
        )

    def variance(self, points: Projection) -> Tensor:
        assert points.explained is not None
        return points.explained[..., 0].clamp_min(JITTER) + TINY_VARIANCE

    def covariance(self, a: Projection, b: Projection) -> Tensor:
        if a is b:
            return self._moments(a.x)[1]
        rows = []
        for block in a.x.split(_BLOCK, -2):
            count = block.shape[-2]
            rows.append(self._moments(torch.cat([block, b.x], -2))[1][..., :count, count:])
        return torch.cat(rows, -2)

    def output_map(self, fidelity: int | None = None) -> _OutputMap:
        return self._map


class BoTorchLearner(Learner):
    """A learner that calls the user's function to fit a BoTorch model.

    Args:
        make: a function that takes ``n x d`` inputs and ``n x 1`` results, in the node's own units,
            and returns a fitted model.
    """

    adaptive = True

    def __init__(self, make: Callable[[Tensor, Tensor], Any]) -> None:
        if isinstance(make, type | torch.nn.Module):
            raise InputError(KINDS_OF_GP)
        self._make = make

    def fewest_runs(self, inputs: int) -> int:
        return _FEWEST_RUNS

    def _made(self, data: TrainingSet) -> Any:
        x, y = (as_tensor(a, data.typical.device).clone() for a in (data.best.x, data.best.y))
        try:
            # The same results must give the same model, or a resumed campaign would go astray.
            with seeded_torch(len(y)), torch.enable_grad():
                model = self._make(x, y[:, None])
        except Exception as error:  # the user's code may raise anything
            raise InputError(
                f"its gp= function failed on {len(y)} results, which are kept. "
                f"{type(error).__name__}: {error}"
            ) from error
        if not hasattr(model, "posterior") or getattr(model, "num_outputs", 1) != 1:
            raise InputError(
                f"its gp= function must return a BoTorch model of one output, not {model!r:.80}."
            )
        return model

    def fit(self, data: TrainingSet) -> Predictor:
        """Return a predictor for the model that the user's function fits to the data.

        An exact GP is converted to our own kind if possible, which predicts many times faster.
        """
        model = data.memo.recall("BoTorch", [data.best.x, data.best.y], lambda: self._made(data))
        if isinstance(model, ExactGP):
            try:
                prior, runs = adopt(model, data.best.x.shape[1], data.typical.device)
            except InputError:
                pass
            else:
                predictor = GPLearner(prior).fit(TrainingSet({0: runs}, data.typical))
                # Its hyperparameters were fitted to these results.
                predictor.inflates_variance = True
                noise_std = float(runs.noise_std.mean())
                predictor.findings = replace(predictor.findings, noise_std=noise_std)
                return predictor
        return PosteriorPredictor(copy_of(model), data)
