"""Whole campaigns on BoTorch's own models, given as ``gp=make``, beside the default GP."""

import warnings
from typing import Any

from benchmarks import study
from benchmarks.campaigns import HEADER, scored, summary
from benchmarks.problems import SUITE
from benchmarks.study import Row

PROBLEMS = ["wavy", "parabola_and_line", "four_branch", "cantilever"]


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


MODELS = {"default": None, "SingleTaskGP": single_task, "EnsembleMapSaasSingleTaskGP": saas}


def campaign(name: str, gp: str, seed: int) -> Row:
    import seqdesign as sd

    model, quantity = SUITE[name].model()
    graph = model.graph
    graph.nodes[quantity.node]["gp"] = MODELS[gp]
    run = sd.Campaign(sd.Model.from_networkx(graph), quantity, seed=seed)
    return scored(run, SUITE[name].truth, sd.Converged() | sd.Budget(100))


def main() -> None:
    args = study.options(__doc__, 3, ["botorch"])
    results = study.run("botorch", campaign, [(n, gp) for n in PROBLEMS for gp in MODELS], args)
    rows = [[*case, *summary(runs)] for case, runs in results.items()]
    study.publish("botorch", ["problem", "model", *HEADER], rows)


if __name__ == "__main__":
    main()
