"""Bayesian sequential experimental design for reliability and risk.

Names are imported on first use, so that commands which need no torch start at once.
"""

import importlib
from typing import TYPE_CHECKING, Any

from seqdesign.version import __version__ as __version__

if TYPE_CHECKING:
    from seqdesign import plot as plot
    from seqdesign.acquisition.lookahead import LookAhead
    from seqdesign.acquisition.settings import Engine
    from seqdesign.campaign.campaign import Campaign
    from seqdesign.campaign.result import CampaignResult
    from seqdesign.campaign.stopping import Budget, Converged, Decided
    from seqdesign.censoring import Censored
    from seqdesign.errors import (
        CampaignFileError,
        EvaluationError,
        InputError,
        SeqdesignError,
        SimulationError,
    )
    from seqdesign.estimators.cross_entropy import CrossEntropy
    from seqdesign.estimators.form import FORM
    from seqdesign.estimators.hybrid import Hybrid
    from seqdesign.estimators.importance import ImportanceSampling
    from seqdesign.estimators.mfce import MFCE
    from seqdesign.estimators.mfis import MFIS
    from seqdesign.estimators.monte_carlo import MonteCarlo
    from seqdesign.estimators.run import estimate
    from seqdesign.estimators.subset import SubsetSimulation
    from seqdesign.estimators.surrogate_only import SurrogateOnly
    from seqdesign.experiment import Experiment
    from seqdesign.model.interop import as_botorch
    from seqdesign.model.model import Model
    from seqdesign.model.training import train
    from seqdesign.optimization.constraint import Constraint
    from seqdesign.optimization.minimize import minimize
    from seqdesign.optimization.optimum import Optimum
    from seqdesign.probability.composite import Mixture, Truncated
    from seqdesign.probability.families import (
        Beta,
        Exponential,
        Gamma,
        Gumbel,
        LogNormal,
        Normal,
        Uniform,
        Weibull,
    )
    from seqdesign.sampling.estimate import Estimate
    from seqdesign.sampling.quantities import CVaR, Failure, VaR
    from seqdesign.simulators.calls import Fidelity
    from seqdesign.simulators.command import Command
    from seqdesign.surrogates.chaos import Chaos
    from seqdesign.surrogates.options import GP

_HOMES = {
    "acquisition.lookahead": "LookAhead",
    "acquisition.settings": "Engine",
    "campaign.campaign": "Campaign",
    "campaign.result": "CampaignResult",
    "campaign.stopping": "Budget Converged Decided",
    "censoring": "Censored",
    "errors": "CampaignFileError EvaluationError InputError SeqdesignError SimulationError",
    "estimators.cross_entropy": "CrossEntropy",
    "estimators.form": "FORM",
    "estimators.hybrid": "Hybrid",
    "estimators.importance": "ImportanceSampling",
    "estimators.mfce": "MFCE",
    "estimators.mfis": "MFIS",
    "estimators.monte_carlo": "MonteCarlo",
    "estimators.run": "estimate",
    "estimators.subset": "SubsetSimulation",
    "estimators.surrogate_only": "SurrogateOnly",
    "experiment": "Experiment",
    "model.interop": "as_botorch",
    "model.model": "Model",
    "model.training": "train",
    "optimization.constraint": "Constraint",
    "optimization.minimize": "minimize",
    "optimization.optimum": "Optimum",
    "probability.composite": "Mixture Truncated",
    "probability.families": "Beta Exponential Gamma Gumbel LogNormal Normal Uniform Weibull",
    "sampling.estimate": "Estimate",
    "sampling.quantities": "CVaR Failure VaR",
    "simulators.calls": "Fidelity",
    "simulators.command": "Command",
    "surrogates.chaos": "Chaos",
    "surrogates.options": "GP",
}

__all__ = [
    "FORM",
    "GP",
    "MFCE",
    "MFIS",
    "Beta",
    "Budget",
    "CVaR",
    "Campaign",
    "CampaignFileError",
    "CampaignResult",
    "Censored",
    "Chaos",
    "Command",
    "Constraint",
    "Converged",
    "CrossEntropy",
    "Decided",
    "Engine",
    "Estimate",
    "EvaluationError",
    "Experiment",
    "Exponential",
    "Failure",
    "Fidelity",
    "Gamma",
    "Gumbel",
    "Hybrid",
    "ImportanceSampling",
    "InputError",
    "LogNormal",
    "LookAhead",
    "Mixture",
    "Model",
    "MonteCarlo",
    "Normal",
    "Optimum",
    "SeqdesignError",
    "SimulationError",
    "SubsetSimulation",
    "SurrogateOnly",
    "Truncated",
    "Uniform",
    "VaR",
    "Weibull",
    "as_botorch",
    "estimate",
    "minimize",
    "train",
]


def __getattr__(name: str) -> Any:
    if name == "plot":
        return importlib.import_module("seqdesign.plot")
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(importlib.import_module(f"seqdesign.{home}"), name)
    raise AttributeError(f"module 'seqdesign' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
