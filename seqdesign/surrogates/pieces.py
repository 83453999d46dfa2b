"""The candidate that has a GP for each smooth piece of a response with kinks or a jump."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from seqdesign.probability.tensors import Array, as_array, as_tensor
from seqdesign.surrogates.classifier import fit_classifier
from seqdesign.surrogates.coordinates import fit_smooth
from seqdesign.surrogates.data import TrainingSet
from seqdesign.surrogates.default_fit import fitted_count
from seqdesign.surrogates.envelope import Envelope, Piece
from seqdesign.surrogates.evidence import PRICE_OF_A_PIECE, PRICE_OF_A_SEARCH, most_evident
from seqdesign.surrogates.gaussian_process import GaussianProcess
from seqdesign.surrogates.gradients.coordinates import in_coordinates
from seqdesign.surrogates.gradients.sorting import sort_by_gradients
from seqdesign.surrogates.piecewise import Jump
from seqdesign.surrogates.predictor import Learner, Predictor
from seqdesign.surrogates.residuals import SURPRISE
from seqdesign.surrogates.sorting import Join, Sorting, extend_sorting, sort_into_pieces

# The first search for pieces needs this many results. It is repeated whenever their number has
# grown by this factor.
_FEWEST_RUNS, _GROWTH = 10, 1.2
# From this many results on, a search can miss the pieces, so it also tries its previous answer.
_MANY = 40
_MOST_RUNS = 400  # With more results, the search takes seconds, so it is skipped.
# No pieces are sought if one GP's leave-one-out errors are all within this share of the results'
# std.
_EXACT = 0.01
# A piece with fewer than this times (inputs + 1) values and derivatives is taken to be nearly a
# plane.
_FEW = 3


def _is_exact(smooth: GaussianProcess) -> bool:
    residuals = smooth.residuals
    return not residuals.errors.abs().max() > _EXACT * residuals.values.std()


def _sorted(x: Array, data: TrainingSet, smooth: GaussianProcess) -> Sorting | None:
    """Return the assignment of the results to pieces, or None if one piece fits better.

    The full search is repeated only when the results have grown by a set factor, or after a result
    that does not fit the previous answer.
    """
    y = data.best.y

    def among_the_first(count: int) -> Sorting | None:
        first = x[:count], y[:count]

        def search() -> Sorting | None:
            fewer = fitted_count(count - 1, _FEWEST_RUNS, _GROWTH)
            earlier = among_the_first(fewer) if fewer >= _MANY else None
            return sort_into_pieces(*first, earlier)

        return data.memo.recall("pieces", first, search)

    if (count := fitted_count(len(y), _FEWEST_RUNS, _GROWTH)) < len(y):
        if earlier := among_the_first(count):
            return extend_sorting(x, y, earlier) or among_the_first(len(y))
        if (smooth.residuals.scores[count:] < SURPRISE).all():
            return None
    return among_the_first(len(y))


def _fit_piece(learner: Learner, piece: TrainingSet) -> GaussianProcess | None:
    gp = fit_smooth(learner, piece)
    if not isinstance(gp, GaussianProcess):  # A user's function may return any kind of model.
        return None
    gp.shows_its_range = False
    return gp


def _fit_each(
    learner: Learner, data: TrainingSet, masks: Array, outlines: Array
) -> list[GaussianProcess] | None:
    """Fit a GP to the results of each piece. The largest piece must come first."""
    gps: list[GaussianProcess] = []
    for own, outline in zip(masks, outlines, strict=True):
        piece = data.alone(data.best[own])
        # A few runs can show neither the piece's range nor the coordinates in which it is simplest.
        numbers = own.sum() + np.isfinite(piece.best.gradients).sum()
        if few := bool(numbers < _FEW * (data.best.x.shape[1] + 1)):
            piece = replace(piece, outline=outline, scaling=gps[0].scaling if gps else None)
        if (gp := _fit_piece(learner, piece)) is None:
            return None
        gp.sparse = few
        gps.append(gp)
    return gps


def _bounded(
    gp: GaussianProcess, data: TrainingSet, others: Array, side: int, smooth: GaussianProcess
) -> Piece:
    """Return a piece that is conditioned on lying beyond the results of the ``others``."""
    columns = data.best.x, data.best.y, data.known_noise_std
    x, limits, noise_std = (as_tensor(a[others], data.typical.device) for a in columns)
    mean, std = gp.marginals(x)
    telling = side * (mean - gp.output_map().to_latent(limits)) < SURPRISE * std
    if not telling.any():
        return Piece(gp, [])
    x, limits, noise_std = x[telling], limits[telling], noise_std[telling]
    # A piece that rises steeply, as past a yield point, has short length scales, with which it
    # could fail between any two safe runs. So the smooth GP, whose length scales come from all the
    # results, limits it too.
    touching = [gp.given_equal(x, limits, noise_std), smooth]
    return Piece(gp.given_beyond(x, limits, side, noise_std), touching)


def _height_of_the_jump(x: Array, sorting: Sorting) -> float:
    """Return the gap between the two pieces, from the runs that lie nearest to the other side.

    It is zero if the pieces meet between most of those runs and their neighbours across it.
    """
    across = np.where(sorting.labels[:, None] < sorting.labels, cdist(x, x), np.inf)
    nearest = np.argsort(across.min(1))[: x.shape[1] + 1]
    gaps = np.diff(sorting.outlines, axis=0)[0]
    here, there = gaps[nearest], gaps[across[nearest].argmin(1)]
    return float(np.median(np.minimum(abs(here), abs(there)) * (here * there > 0)))


def join_at_a_jump(
    data: TrainingSet,
    in_second: Array,
    branches: Sequence[Predictor],
    height: float,
    to_beat: float,
) -> Predictor | None:
    """Return a predictor that jumps between two branches, chosen by a classifier.

    Return None if its log evidence cannot reach ``to_beat``.
    """
    # The classifier can only lower the evidence, and it is slow to fit.
    if sum(branch.log_evidence for branch in branches) - PRICE_OF_A_SEARCH < to_beat:
        return None
    remark = (
        f"jumps by about {height:.2g} between its runs. Each side has a GP of its own, and where "
        "the jump lies is part of the interval. If it has no such jump, check those results."
    )
    first, second = branches
    jump = Jump(fit_classifier(data, in_second), first, second, [remark] if height else [])
    jump.log_evidence -= PRICE_OF_A_SEARCH
    return jump


def _is_scattered(x: Array, own: Array) -> bool:
    """Return whether most of a piece's runs lie nearer to another piece than to their own."""
    distances = cdist(x[own], x)
    distances[distances == 0] = np.inf
    return bool(own[distances.argmin(1)].mean() < 0.5)


def _fit_sorted(
    learner: Learner, data: TrainingSet, smooth: GaussianProcess, x: Array, sorting: Sorting
) -> Predictor | None:
    largest_first = np.argsort(-np.bincount(sorting.labels))
    masks, outlines = sorting.labels == largest_first[:, None], sorting.outlines[largest_first]
    if (gps := _fit_each(learner, data, masks, outlines)) is None:
        return None
    if _is_scattered(x, masks[-1]):  # Its results may be spikes, with more between the runs.
        gps[-1].findings = replace(gps[-1].findings, spikes=smooth.findings.spikes)
    if sorting.join is Join.JUMP:
        height = _height_of_the_jump(x, sorting)
        return join_at_a_jump(data, masks[1], gps, height, smooth.log_evidence)
    bounded = []
    for gp, own, outline in zip(gps, masks, outlines, strict=True):
        piece = _bounded(gp, data, ~own, sorting.join, smooth)
        # A piece's runs may all lie on one side, and its GP may then bend back into failure where
        # the other runs are safe. Bounds alone would leave it failing just beyond each of those.
        # So a fit that its bounds contradict must compete with a GP that is nearly a plane.
        if not gp.sparse and piece.gp.log_evidence < gp.log_evidence - PRICE_OF_A_SEARCH:
            planar = replace(data.alone(data.best[own]), outline=outline, scaling=gps[0].scaling)
            if stiff := _fit_piece(learner, planar):
                rival = _bounded(stiff, data, ~own, sorting.join, smooth)
                piece = max(piece, rival, key=lambda each: each.gp.log_evidence)
        bounded.append(piece)
    envelope = Envelope(bounded, sorting.join, smooth)
    envelope.log_evidence -= PRICE_OF_A_PIECE * (len(gps) - 1)
    return envelope


def fit_pieces(learner: Learner, data: TrainingSet, smooth: GaussianProcess) -> Predictor | None:
    """Return a candidate, if the results suggest pieces. ``smooth`` is one GP through them all."""
    runs, (count, d) = data.best, data.best.x.shape
    by_values = max(2 * (d + 1), _FEWEST_RUNS) <= count
    if count > _MOST_RUNS or not (by_values or runs.has_gradient.any()) or _is_exact(smooth):
        return None
    x = as_array(smooth.scaling(as_tensor(runs.x, data.typical.device)))
    sortings: list[Sorting] = []
    if runs.has_gradient.any():
        _, gradients = in_coordinates(smooth.scaling, runs.x, runs.gradients)
        sortings += sort_by_gradients(x, runs.y, gradients)
    # The values are sorted too, because a jump can leave the gradient the same on both sides.
    if by_values and (sorting := _sorted(x, data, smooth)):
        sortings.append(sorting)
    fits = [fit for each in sortings if (fit := _fit_sorted(learner, data, smooth, x, each))]
    return most_evident(fits) if fits else None
