"""How well a surrogate predicts runs that it has not seen."""

from dataclasses import dataclass

import numpy as np
import torch

from seqdesign.errors import SeqdesignError
from seqdesign.inference.state import State
from seqdesign.probability.streams import stream
from seqdesign.probability.tensors import Array, as_array, as_tensor
from seqdesign.surrogates.stochastic.modes import TwoModes
from seqdesign.surrogates.stochastic.predictor import Scattering

# The number of folds, and the smaller number for more than _MANY runs. Each fold needs a fresh fit,
# which is slow with many runs.
_FOLDS, _FOLDS_IF_MANY, _MANY = 10, 4, 200
_FEWEST = 5  # The fewest runs to validate. With fewer, the rest hardly make a surrogate.
STDS = 2.0  # 95% of the errors should lie within this many standard deviations.


@dataclass(frozen=True)
class Validation:
    """The ordinary results of one output, each with its prediction from other runs.

    The standard deviation of a prediction includes the noise.

    Attributes:
        scores: each result as a normal score of its prediction. It is NaN unless the output is
            stochastic.
    """

    observed: Array
    predicted: Array
    std: Array
    scores: Array

    def __len__(self) -> int:
        return len(self.observed)

    def __getitem__(self, rows: Array) -> "Validation":
        return Validation(*(column[rows] for column in vars(self).values()))

    @property
    def errors(self) -> Array:
        return np.abs(self.predicted - self.observed)

    @property
    def within(self) -> int:
        """The number of results that lie within ``STDS`` standard deviations of the prediction."""
        by_scores = np.abs(self.scores) <= STDS
        return int(np.where(np.isnan(self.scores), self.errors <= STDS * self.std, by_scores).sum())


@torch.no_grad()
def cross_validated(state: State, output: str) -> Validation | None:
    """Return the cross-validation of an output, or None if there are too few runs.

    Each fold is predicted by a surrogate that is fitted to the other runs. Its hyperparameters and
    its form are chosen afresh too.
    """
    runs = state.evidence.best_runs(output)
    judged = np.flatnonzero(runs.ordinary)
    if len(judged) < _FEWEST:
        return None
    folds = min(_FOLDS if len(runs) <= _MANY else _FOLDS_IF_MANY, len(judged))
    predicted, std, scores = np.full((3, len(runs)), np.nan)
    # The folds are random, because every fourth point of a Sobol' design lies in the same region.
    shuffled = stream(0, "folds").permutation(judged)
    for rows in (np.sort(shuffled[fold::folds]) for fold in range(folds)):
        try:
            predictor = state.with_evidence(state.evidence.without(output, rows)).predictor(output)
        except SeqdesignError:  # a learner may need every run that there is
            return None
        x, y = (as_tensor(each[rows], state.graph.device) for each in (runs.x, runs.y))
        value, spread = predictor.forecast(x)
        if isinstance(predictor, Scattering | TwoModes):
            scores[rows] = predictor.scores_at(x, y)
        noise = np.maximum(runs.noise_std[rows], predictor.findings.noise_std)
        predicted[rows], std[rows] = as_array(value), np.hypot(as_array(spread), noise)
    return Validation(runs.y, predicted, std, scores)[judged]
