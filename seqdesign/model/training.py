"""Training every surrogate on a space-filling design."""

from concurrent.futures import Executor

import numpy as np

from seqdesign.errors import InputError, check_count
from seqdesign.experiment import MAX_RESULTS
from seqdesign.model.ledger import Ledger
from seqdesign.model.model import Model
from seqdesign.model.nodes import DesignVariable, Surrogate
from seqdesign.model.response import Response
from seqdesign.model.view import View
from seqdesign.probability.streams import sobol_normal, stream
from seqdesign.progress import showing
from seqdesign.storage.database import FilePath

_SPREAD = 1.4  # a surrogate is asked about the tails, and extrapolates badly


def ladder_index(view: View, fidelity: int | None) -> int | None:
    """Check an index against the longest ladder of cheaper models, and count it from the start."""
    longest = max(view.surrogates, key=lambda node: node.top)
    return None if fidelity is None else longest.rung(fidelity)


def trained(
    view: View,
    ledger: Ledger,
    samples: int,
    rng: np.random.Generator,
    fidelity: int | None,
    spread: float = _SPREAD,
) -> Model:
    """Condition on Sobol' points of the inputs' distribution, widened ``spread`` times."""
    check_count("samples", samples, 1, MAX_RESULTS)
    for node in view.surrogates:  # before anything is spent
        have = sum(map(len, view.model._runs[node.name].values()))
        if samples + have < (needed := node.runs_for_trend):
            raise InputError(
                f"The trend of {node.name!r}, {node.gp.trend}, has {needed - 2} terms, so it needs "
                f"at least {needed} samples, not {samples}."
            )
    response = Response(view, ledger, ladder_index(view, fidelity), record=True)
    response(spread * sobol_normal(samples, response.dimension, rng))
    return response.teach(view.model)


def train(
    model: Model,
    samples: int,
    *,
    seed: int = 0,
    fidelity: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    path: FilePath | None = None,
    retries: int = 1,
) -> Model:
    """Run every surrogate at ``samples`` Sobol' points, and return the conditioned model.

    The points follow the inputs' joint distribution, widened 1.4 times to reach its tails. A design
    variable that is not fixed is spread over its range.

    Args:
        fidelity: the index of a cheaper model to run in place of the simulator.
        path: a file that keeps every simulator result, so that the same call resumes.
        retries: how often a run that fails is tried again before that is an error.
    """
    if not (names := model._names(Surrogate)):
        raise InputError("The model has no surrogate to train: see model.surrogate().")
    free = set(model._names(DesignVariable)) - set(model._design)
    with showing(progress) as show, Ledger(executor, show, path=path, retries=retries) as ledger:
        return trained(
            View(model, names, free=free), ledger, samples, stream(seed, "train"), fidelity
        )
