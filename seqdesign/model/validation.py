"""How well a surrogate predicts runs that it has not seen."""

from dataclasses import dataclass

import numpy as np
import torch

from seqdesign.errors import SeqdesignError
from seqdesign.model.state import State
from seqdesign.probability.streams import stream
from seqdesign.probability.tensors import Array, as_array, as_tensor

_FOLDS, _FOLDS_IF_MANY, _MANY = 10, 4, 200  # each is a fresh fit, which is slow with many runs
_FEWEST = 5  # runs: with fewer, the rest hardly make a surrogate
STDS = 2.0  # within which 95% of the errors should lie


@dataclass(frozen=True)
class Validation:
    """Plain results of one output, each with its prediction and that's std, noise included."""

    observed: Array
    predicted: Array
    std: Array

    def __len__(self) -> int:
        return len(self.observed)

    def __getitem__(self, rows: Array) -> "Validation":
        return Validation(self.observed[rows], self.predicted[rows], self.std[rows])

    @property
    def errors(self) -> Array:
        return np.abs(self.predicted - self.observed)

    @property
    def within(self) -> int:
        """How many errors are no larger than was stated."""
        return int((self.errors <= STDS * self.std).sum())


@torch.no_grad()
def cross_validated(state: State, output: str) -> Validation | None:
    """Each fold is predicted by a fit to the rest, its hyperparameters and its form included.

    None if there are too few runs.
    """
    runs = state.evidence.best_runs(output)
    judged = np.flatnonzero(runs.ordinary)
    if len(judged) < _FEWEST:
        return None
    folds = min(_FOLDS if len(runs) <= _MANY else _FOLDS_IF_MANY, len(judged))
    predicted, std = np.full((2, len(runs)), np.nan)
    # Every fourth point of a Sobol' design makes up one whole region, so the folds are drawn.
    shuffled = stream(0, "folds").permutation(judged)
    for rows in (np.sort(shuffled[fold::folds]) for fold in range(folds)):
        try:
            predictor = state.with_evidence(state.evidence.without(output, rows)).predictor(output)
        except SeqdesignError:  # a learner may need every run that there is
            return None
        value, spread = predictor.forecast(as_tensor(runs.x[rows], state.graph.device))
        noise = np.maximum(runs.noise_std[rows], predictor.findings.noise_std)
        predicted[rows], std[rows] = as_array(value), np.hypot(as_array(spread), noise)
    return Validation(runs.y, predicted, std)[judged]
