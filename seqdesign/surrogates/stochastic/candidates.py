"""The candidates for a stochastic output, and the choice among them by their evidence."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from seqdesign.probability.tensors import Array, as_array, as_tensor
from seqdesign.surrogates.data import TrainingSet
from seqdesign.surrogates.scaling import InputScaling
from seqdesign.surrogates.stochastic.basis import Basis
from seqdesign.surrogates.stochastic.modes import HOPELESS, Modes, combined_scores, fit_modes
from seqdesign.surrogates.stochastic.regression import Results, regress
from seqdesign.surrogates.stochastic.scales import Scale

_TYPICAL = 256  # draws of the inputs that are added to the runs, to set the region the basis covers


class Functions:
    """The basis in one choice of coordinates for the first ``inputs`` columns."""

    def __init__(self, data: TrainingSet, scaling: InputScaling, inputs: int) -> None:
        self._scaling, self._inputs = scaling, inputs
        each = dict(sorted(data.runs.items()))
        x = {k: as_tensor(runs.x, data.typical.device) for k, runs in each.items()}
        places = scaling(torch.cat([data.typical[:_TYPICAL], *x.values()]))
        self.basis = Basis(places[:, :inputs].nan_to_num(), list(each)[:-1])
        first, *others = each.values()
        self.runs = sum(others, first)
        self.is_best = np.arange(len(self.runs)) >= len(self.runs) - len(data.best)
        self._at_the_runs = as_array(torch.cat([self(own, k) for k, own in x.items()]))

    def __call__(self, x: Tensor, fidelity: int | None) -> Tensor:
        return self.basis(self._scaling(x)[..., : self._inputs], fidelity)

    def log_stretch(self, scale: Scale) -> float:
        """Return the log Jacobian that converts a log evidence on ``scale`` to the node's units."""
        return float(scale.log_slopes(self.runs.y[self.runs.ordinary]).sum())

    def results(self, scale: Scale) -> Results:
        latent = as_array(scale.to_latent(as_tensor(self.runs.y)))
        return Results(self._at_the_runs, latent, self.runs.sides, self.is_best)


class Candidate(NamedTuple):
    """One response, or two, in some coordinates of the inputs and on some scale of the results."""

    functions: Functions
    scale: Scale
    modes: Modes

    @property
    def log_evidence(self) -> float:
        """The log evidence in the results' own units, or minus infinity if the fit broke down."""
        found = self.modes.log_evidence + self.functions.log_stretch(self.scale)
        return float(np.nan_to_num(found, nan=-np.inf))

    @property
    def scores(self) -> Array:
        """The normal score of each result of the best fidelity."""
        first, *others = (fit.scores[self.functions.is_best] for fit in self.modes.fits)
        return combined_scores([first, *others], self.modes.side) if others else first


def _of_one_response(functions: Functions, scale: Scale) -> Candidate:
    fit = regress(functions.results(scale), functions.basis)
    return Candidate(functions, scale, Modes([fit], 1, fit.log_evidence))


def _best(candidates: Sequence[Candidate]) -> Candidate:
    return max(candidates, key=lambda candidate: candidate.log_evidence)


def most_evident(data: TrainingSet, scales: Sequence[Scale], inputs: int) -> Candidate:
    """Choose the scale of the results, then the coordinates, and then the number of responses."""
    first, *others = (Functions(data, scaling, inputs) for scaling in reversed(data.scalings))
    by_scale = [_of_one_response(first, scale) for scale in scales]
    best = _best(by_scale)
    best = _best([best, *(_of_one_response(functions, best.scale) for functions in others)])
    candidates, functions = [best], best.functions
    # A second response distorts the choice of a scale, so the plain one is tried again too.
    has_a_chance = by_scale[0].log_evidence > best.log_evidence - HOPELESS
    for scale in dict.fromkeys([best.scale, *scales[: int(has_a_chance)]]):
        to_beat = best.log_evidence - functions.log_stretch(scale)
        for side in (1, -1):
            if modes := fit_modes(functions.results(scale), functions.basis, side, to_beat):
                candidates.append(Candidate(functions, scale, modes))
    return _best(candidates)
