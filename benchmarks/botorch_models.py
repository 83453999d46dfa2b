"""BoTorch's own models, as functions that a surrogate takes as ``gp=``."""

import warnings
from typing import Any


def fitted(gp: Any) -> Any:
    from botorch.fit import fit_gpytorch_mll
    from gpytorch.mlls import ExactMarginalLogLikelihood

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit_gpytorch_mll(ExactMarginalLogLikelihood(gp.likelihood, gp))
    return gp


def single_task(x: Any, y: Any) -> Any:
    from botorch.models import SingleTaskGP
    from botorch.models.transforms import Normalize

    return fitted(SingleTaskGP(x, y, input_transform=Normalize(x.shape[1])))


def saas(x: Any, y: Any) -> Any:
    """An ensemble of GPs with sparse length scales, whose posterior is a mixture."""
    from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
    from botorch.models.transforms import Normalize

    return fitted(EnsembleMapSaasSingleTaskGP(x, y, input_transform=Normalize(x.shape[1])))
