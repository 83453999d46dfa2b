"""Training every surrogate on a space-filling design."""

from concurrent.futures import Executor

import numpy as np

from seqdesign.errors import InputError, check_count
from seqdesign.evaluation.ledger import Ledger
from seqdesign.evaluation.response import Response
from seqdesign.experiment import MAX_RESULTS
from seqdesign.graph.nodes import Surrogate
from seqdesign.inference.state import State
from seqdesign.inference.view import View
from seqdesign.model.model import Model, state_of, with_state
from seqdesign.probability.streams import sobol_normal, stream
from seqdesign.progress import showing
from seqdesign.storage.database import FilePath

# The factor on the scores of the training points. A surrogate is asked about the tails, and
# extrapolates badly.
_SPREAD = 1.4
WIDE_SPREAD = 2.0  # the same factor, for a surrogate that has to guide the search for a rare event


def starting_runs(dimension: int) -> int:
    """Return enough runs for a slope and a curvature in each input, and a few to check them."""
    return 2 * dimension + 4


def ladder_index(view: View, fidelity: int | None) -> int | None:
    """Return ``fidelity`` as a non-negative index into the longest list of cheaper models.

    An index that is out of range is refused. None, which stands for the simulator, stays None.
    """
    longest = max(view.surrogates, key=lambda node: len(node.cheaper))
    return longest.source(fidelity).cheaper


def trained(
    view: View,
    ledger: Ledger,
    samples: int,
    rng: np.random.Generator,
    fidelity: int | None,
    spread: float = _SPREAD,
) -> State:
    """Return the state after runs at Sobol' points, whose scores are multiplied by ``spread``."""
    check_count("samples", samples, 1, MAX_RESULTS)
    for node in view.surrogates:  # before anything is spent
        have = view.state.evidence.count(node.name)
        needed = view.state.learner_of(node).fewest_runs(node.dimension)
        if samples + have < needed:
            raise InputError(
                f"The GP of {node.name!r} needs at least {needed} samples, not {samples}. A trend "
                "needs two more than it has terms."
            )
    response = Response(view.living(None), ledger, ladder_index(view, fidelity), record=True)
    v = spread * sobol_normal(samples, response.dimension, rng)
    if any(node.outputs or node.crash_fails for node in view.surrogates):
        response.run(v)
    else:
        response(v)
    return response.teach(view.state)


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
    """Run every surrogate at Sobol' points.

    The points follow the inputs' joint distribution, widened 1.4 times to reach its tails. A design
    variable that is not fixed is spread over its range.

    Args:
        model: a model with a function to run for each surrogate.
        samples: how many points.
        seed: the seed for scrambling the points.
        fidelity: the index of a cheaper model to run in place of the simulator.
        executor: runs the simulators side by side.
        progress: show a live count of calls. By default only on a terminal.
        path: a file that keeps every simulator result, so that the same call resumes.
        retries: how often a run that fails is tried again before that is an error.

    Returns:
        A new model that knows the results.

    Example:
        >>> model = sd.Model()
        >>> model.random("load", sd.Normal(mean=10, std=1))
        >>> model.surrogate("sag", lambda load: load**2 / 50)
        >>> median, std = sd.train(model, 8).predict("sag", at={"load": 11})
        >>> round(float(median), 2)
        2.42
    """
    state = state_of(model)
    if not state.graph.names(Surrogate):
        raise InputError("The model has no surrogate to train: see model.surrogate().")
    outputs = [k for node in state.graph.of_kind(Surrogate) for k in node.results]
    view = View(state, outputs, free=state.free_design)
    with showing(progress) as show, Ledger(executor, show, path=path, retries=retries) as ledger:
        return with_state(model, trained(view, ledger, samples, stream(seed, "train"), fidelity))
