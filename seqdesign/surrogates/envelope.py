"""A predictor that is the least, or the greatest, of several GPs: a response with kinks.

Each run gives the value of one piece, and a bound on each of the others.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from seqdesign.probability.tensors import normal_cdf
from seqdesign.surrogates.findings import Findings
from seqdesign.surrogates.gaussian_process import GaussianProcess
from seqdesign.surrogates.predictor import Observed, OutputMap, Predictor, Projection
from seqdesign.surrogates.propagation import NORMAL_UP_TO

# The probability that a run reveals a piece is raised to this power, to discount it. A run that
# only bounds the piece leaves its hyperparameters as uncertain as before, and the look-ahead does
# not account for that.
_SHOWING = 2


class Piece(NamedTuple):
    """One smooth piece of a response with kinks.

    Attributes:
        gp: the GP of the piece's own results. It is also conditioned, by expectation propagation,
            on lying beyond the results of the other pieces.
        touching: GPs of the piece as it would be if it passed through those other results. There
            are none if those results say nothing about it.
    """

    gp: GaussianProcess
    touching: Sequence[GaussianProcess]

    def value(self, x: Tensor, e: Tensor, side: int) -> Tensor:
        """Return the piece's value at the normal score ``e``, clipped by its bounds.

        Expectation propagation overstates a truncated tail. Without the clip, an uncertain piece
        would keep a chance of failing beside a safe run, which can outweigh a rare event. So the
        far tail goes no further than if the piece had only just met its bounds.
        """
        value = side * self.gp.value(x, e)
        if self.touching and bool((side * e < -NORMAL_UP_TO).any()):
            usual = side * self.gp.value(x, x.new_tensor(-side * NORMAL_UP_TO))
            for other in self.touching:
                value = value.maximum(usual.minimum(side * other.value(x, e)))
        return side * value


class Envelope(Predictor):
    """The least of the ``pieces`` if ``side`` is 1, and the greatest if it is -1.

    ``smooth`` is the single GP through all the results.
    """

    def __init__(self, pieces: Sequence[Piece], side: int, smooth: GaussianProcess) -> None:
        self._bounded, self._side, self._smooth = pieces, side, smooth
        self._pieces = [piece.gp for piece in pieces]
        self._main = self._pieces[0]
        self.typical_input = self._main.typical_input
        found = (piece.findings for piece in self._pieces)
        self.findings = Findings.combined([Findings(kinked=True), *found])
        self.log_evidence = sum(gp.log_evidence for gp in self._pieces)

    def _values(self, x: Tensor, e: Tensor) -> list[Tensor]:
        return [piece.value(x, e, self._side) for piece in self._bounded]

    def _extreme(self, values: Sequence[Tensor]) -> Tensor:
        return self._side * (self._side * torch.stack(list(values))).amin(0)

    def value(self, x: Tensor, e: Tensor, fidelity: int | None = None) -> Tensor:
        return self._extreme(self._values(x, e))

    def median(self, x: Tensor) -> Tensor:
        return self._extreme([piece.median(x) for piece in self._pieces])

    def _scores(self, x: Tensor, value: Tensor) -> Tensor:
        """Return the normal score at which each piece takes this value."""
        moments = (piece.marginals(x) for piece in self._pieces)
        pairs = zip(self._pieces, moments, strict=True)
        return torch.stack([(p.output_map().to_latent(value) - m) / s for p, (m, s) in pairs])

    def parts(self, x: Tensor, e: Tensor) -> list[tuple[Predictor, Tensor]]:
        active = (self._side * torch.stack(self._values(x, e))).argmin(0)
        return [(piece, (active == k).to(x)) for k, piece in enumerate(self._pieces)]

    def revealed_shares(self, x: Tensor) -> list[Tensor]:
        """Return each piece's revealed share, weighted by the chance that a run gives its value."""
        medians, stds = map(torch.stack, zip(*(p.predict(x) for p in self._pieces), strict=True))
        leads = self._side * (medians - medians[:, None]) / torch.hypot(stds, stds[:, None])
        # The 2 cancels the factor of 1/2 from comparing each piece with itself.
        shows = 2 * normal_cdf(leads.nan_to_num()).prod(1)
        revealed = torch.stack([piece.revealed_shares(x)[0] for piece in self._pieces])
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
