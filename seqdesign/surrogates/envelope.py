"""A predictor that is the least, or the greatest, of several GPs: a response with kinks.

Each run gives one of them its value, and tells the others that they lie beyond it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from seqdesign.probability.tensors import Array, as_array, as_tensor, normal_cdf
from seqdesign.surrogates.data import Memo, TrainingSet
from seqdesign.surrogates.default_fit import fitted_count
from seqdesign.surrogates.findings import Findings
from seqdesign.surrogates.gaussian_process import GaussianProcess
from seqdesign.surrogates.kinks import Sorting, extend_sorting, sort_into_pieces
from seqdesign.surrogates.predictor import Learner, Observed, OutputMap, Predictor, Projection

_FEWEST_RUNS, _GROWTH = 10, 1.2  # of the results: at the first search, and from one to the next
_MOST_RUNS = 400  # with more, the search takes seconds, and one GP serves
_EXACT = 0.01  # of the results' std: one GP that predicts each from the rest so well has no kink
_GROSS = 4.0  # stds by which it misses a new result that calls for a new search
_FEW = 3  # results for each input and one more, below which a piece is taken to be nearly a plane
# A power on the chance that a run shows a piece. A bound on it leaves its hyperparameters as vague
# as they were, which the look-ahead cannot see.
_SHOWING = 2
_PLAIN = 5.0  # stds by which a piece lies beyond a run, which then tells it nothing
_PRICE = 3.0  # in log likelihood, for each further GP
_NORMAL_UP_TO = 2.0  # stds, beyond which a piece's tail is held back by the runs that bound it


class Piece(NamedTuple):
    """Attributes:
    gp: knows its own results, and by expectation propagation that it lies beyond the others.
    touching: GPs of how it would be if it touched those others. There are none if they tell it
        nothing.
    """

    gp: GaussianProcess
    touching: Sequence[GaussianProcess]

    def value(self, x: Tensor, e: Tensor, side: int) -> Tensor:
        """A bound cuts the true posterior off, and EP's normal goes on.

        So a vague piece would keep a chance of failing beside a safe run, which can outweigh a
        rare event. It goes no further than if it had only just met its bounds.
        """
        value = side * self.gp.value(x, e)
        if self.touching and bool((side * e < -_NORMAL_UP_TO).any()):
            usual = side * self.gp.value(x, x.new_tensor(-side * _NORMAL_UP_TO))
            for other in self.touching:
                value = value.maximum(usual.minimum(side * other.value(x, e)))
        return side * value


class Envelope(Predictor):
    """``side`` is 1 for the least of the ``pieces``, and -1 for the greatest.

    ``smooth`` is the one GP through all the results.
    """

    def __init__(self, pieces: Sequence[Piece], side: int, smooth: GaussianProcess) -> None:
        self._bounded, self._side, self._smooth = pieces, side, smooth
        self._pieces = [piece.gp for piece in pieces]
        self._main = self._pieces[0]
        self.typical_input = self._main.typical_input
        found = (piece.findings for piece in self._pieces)
        self.findings = Findings.combined([Findings(kinked=True), *found])
        self.log_evidence = sum(gp.log_evidence for gp in self._pieces) - _PRICE * (len(pieces) - 1)

    def _values(self, x: Tensor, e: Tensor) -> list[Tensor]:
        return [piece.value(x, e, self._side) for piece in self._bounded]

    def _extreme(self, values: Sequence[Tensor]) -> Tensor:
        return self._side * (self._side * torch.stack(list(values))).amin(0)

    def value(self, x: Tensor, e: Tensor, fidelity: int | None = None) -> Tensor:
        return self._extreme(self._values(x, e))

    def median(self, x: Tensor) -> Tensor:
        return self._extreme([piece.median(x) for piece in self._pieces])

    def _scores(self, x: Tensor, value: Tensor) -> Tensor:
        """At which each piece takes that value."""
        moments = (piece.marginals(x) for piece in self._pieces)
        pairs = zip(self._pieces, moments, strict=True)
        return torch.stack([(p.output_map().to_latent(value) - m) / s for p, (m, s) in pairs])

    def parts(self, x: Tensor, e: Tensor) -> list[tuple[Predictor, Tensor]]:
        active = (self._side * torch.stack(self._values(x, e))).argmin(0)
        return [(piece, (active == k).to(x)) for k, piece in enumerate(self._pieces)]

    def lessons(self, x: Tensor) -> list[Tensor]:
        """A piece learns from a run if it is the one that shows there."""
        medians, stds = map(torch.stack, zip(*(p.predict(x) for p in self._pieces), strict=True))
        leads = self._side * (medians - medians[:, None]) / torch.hypot(stds, stds[:, None])
        shows = 2 * normal_cdf(leads.nan_to_num()).prod(1)  # each also meets itself
        revealed = torch.stack([piece.lessons(x)[0] for piece in self._pieces])
        return list(shows**_SHOWING * revealed)

    def path_scores(self, x: Tensor, count: int, rng: np.random.Generator) -> Tensor:
        paths = self._extreme([p.value(x, p.path_scores(x, count, rng)) for p in self._pieces])
        return -self._extreme(list(-self._scores(x, paths)))

    def draw(self, x: Tensor, normals: Tensor, given: Observed | None = None) -> Tensor:
        if given is not None:  # Nothing says on which piece an imagined result lies.
            return self._smooth.draw(x, normals, given)
        return self._extreme([piece.draw(x, normals) for piece in self._pieces])

    def project(self, x: Tensor, fidelity: int | None = None) -> Projection:
        return self._main.project(x)

    def variance(self, points: Projection) -> Tensor:
        return self._main.variance(points)

    def covariance(self, a: Projection, b: Projection) -> Tensor:
        return self._main.covariance(a, b)

    def output_map(self, fidelity: int | None = None) -> OutputMap:
        return self._main.output_map()

    def knows(self, fidelity: int) -> bool:
        return self._main.knows(fidelity)


def _piece(
    learner: Learner,
    data: TrainingSet,
    smooth: GaussianProcess,
    sorting: Sorting,
    label: int,
    side: int,
) -> Piece:
    runs, own = data.best, sorting.labels == label
    # A few runs close together say little of the piece's range.
    few = own.sum() < _FEW * (runs.x.shape[1] + 1)
    outline = side * sorting.outlines[label] if few else None
    gp = learner.fit(replace(data.alone(runs[own]), outline=outline))
    assert isinstance(gp, GaussianProcess)
    columns = runs.x, runs.y, data.known_noise_std
    x, limits, noise_std = (as_tensor(a[~own], data.typical.device) for a in columns)
    mean, std = gp.marginals(x)
    telling = side * (mean - gp.output_map().to_latent(limits)) < _PLAIN * std
    touching = []
    if telling.any():
        # A piece that soars, as past a yield point, has short length scales, by which it could
        # fail between any two safe runs. The smooth GP has those of all the results.
        touching = [gp.given_equal(x[telling], limits[telling], noise_std[telling]), smooth]
        gp = gp.given_beyond(x[telling], limits[telling], side, noise_std[telling])
    gp.sparse = bool(few)
    return Piece(gp, touching)


def _in_trouble(smooth: GaussianProcess, data: TrainingSet) -> bool:
    count, d = data.best.x.shape
    searchable = max(2 * (d + 1), _FEWEST_RUNS) <= count <= _MOST_RUNS
    residuals = smooth.residuals
    return searchable and bool(residuals.errors.abs().max() > _EXACT * residuals.values.std())


def _search(x: Array, y: Array, memo: Memo) -> tuple[Sorting, int] | None:
    """The best sorting and its side, if there is one."""

    def search() -> list[tuple[Sorting | None, int]]:
        return [(sort_into_pieces(x, side * y), side) for side in (1, -1)]

    found = [(sorting, side) for sorting, side in memo.recall("kinks", [x, y], search) if sorting]
    return max(found, key=lambda pair: pair[0].score, default=None)


def _sorted(x: Array, data: TrainingSet, smooth: GaussianProcess) -> tuple[Sorting, int] | None:
    """The search is repeated as the results grow, and after a result that does not fit in."""
    y = data.best.y
    count = fitted_count(len(y), _FEWEST_RUNS, _GROWTH)
    if count < len(y):
        if (earlier := _search(x[:count], y[:count], data.memo)) is None:
            if smooth.residuals.scores[count:].max() < _GROSS:
                return None
        else:
            sorting, side = earlier
            if extended := extend_sorting(x, side * y, sorting):
                return extended, side
    return _search(x, y, data.memo)


def fit_envelope(learner: Learner, data: TrainingSet, smooth: GaussianProcess) -> Envelope | None:
    """None unless the results suggest kinks. ``smooth`` is the one GP through all of them."""
    if not _in_trouble(smooth, data):
        return None
    x = as_array(smooth.residuals.inputs)
    if (found := _sorted(x, data, smooth)) is None:
        return None
    sorting, side = found
    labels = np.argsort(-np.bincount(sorting.labels))
    pieces = [_piece(learner, data, smooth, sorting, label, side) for label in labels]
    return Envelope(pieces, side, smooth)
