"""A predictor with two branches, between which a classifier chooses.

Its one normal score runs through the quantiles of the branches' mixture: first all of the low
branch, then all of the high one. So the rest of the package needs no further column of ``e`` for
the choice.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from seqdesign.errors import InputError
from seqdesign.probability.normal_moments import normal_pdf
from seqdesign.probability.tensors import TINY, as_tensor, normal_cdf
from seqdesign.surrogates.data import Runs, TrainingSet
from seqdesign.surrogates.findings import Findings
from seqdesign.surrogates.gaussian_process import GaussianProcess
from seqdesign.surrogates.precision import FURTHEST_SCORE
from seqdesign.surrogates.predictor import Observed, OutputMap, Predictor, Projection
from seqdesign.surrogates.propagation import NORMAL_UP_TO
from seqdesign.surrogates.residuals import SURPRISE
from seqdesign.surrogates.scaling import InputScaling
from seqdesign.surrogates.warping import Warp

# The error at a score within about this distance of the switch between branches is attributed to
# the classifier. Margins are not resolved more finely than that.
_AT_THE_SWITCH = 0.3
# The std by which a result on a constant branch is judged, as a share of the jump's height.
_LEAST_STD = 1e-3
# The log std of how far a censored value lies past its limit. It is large, because nothing is known
# of that.
_IGNORANCE = 2.0


class Plateau(Predictor):
    """A predictor that gives the result of the nearest of some runs, such as the collapsed ones.

    Nothing is known past the limit of a censored result, and no run will tell. So the distance past
    it is lognormal, with median ``scale`` and a spread of several decades.
    """

    log_evidence = 0.0  # Given the region that they lie in, its results have probability one.

    def __init__(self, runs: Runs, data: TrainingSet, scale: float = 0.0) -> None:
        self._scaling = InputScaling(data.typical)
        self.typical_input = self._scaling.centre
        alike = len({*zip(runs.y, runs.sides, strict=True)}) == 1
        runs = runs[:1] if alike else runs
        x, self._y, sides = (
            as_tensor(a, data.typical.device) for a in (runs.x, runs.y, runs.sides)
        )
        self._x = self._scaling(x)
        self._excess = scale * sides

    def value(self, x: Tensor, e: Tensor, fidelity: int | None = None) -> Tensor:
        nearest = torch.zeros_like(x[..., 0], dtype=torch.long)
        if len(self._x) > 1:
            points = self._scaling(x).reshape(-1, x.shape[-1])
            nearest = torch.cdist(points, self._x).argmin(-1).reshape(nearest.shape)
        excess = self._excess[nearest]
        return self._y[nearest] + excess * (_IGNORANCE * excess.sign() * e).exp()

    def median(self, x: Tensor) -> Tensor:
        return self.value(x, x.new_zeros(()))

    def draw(self, x: Tensor, normals: Tensor, given: Observed | None = None) -> Tensor:
        _refuse(given)
        return self.value(x, normals[..., :1])

    def project(self, x: Tensor, fidelity: int | None = None) -> Projection:
        return Projection(x, torch.zeros_like(x[..., 0]))

    def variance(self, points: Projection) -> Tensor:
        return torch.ones_like(points.mean)

    def covariance(self, a: Projection, b: Projection) -> Tensor:
        return self.variance(a).unsqueeze(-1) * self.variance(b).unsqueeze(-2)

    def output_map(self, fidelity: int | None = None) -> OutputMap:
        return Warp(0.0, 1.0)

    def parts(self, x: Tensor, e: Tensor) -> list[tuple[Predictor, Tensor]]:
        return []

    def revealed_shares(self, x: Tensor) -> list[Tensor]:
        return []


def _refuse(given: Observed | None) -> None:
    if given is not None:
        raise InputError(
            "Results cannot be imagined for a surrogate that jumps or collapses. Use a myopic "
            "acquisition function, or seqdesign's LookAhead."
        )


def _below(e: Tensor, switch: Tensor) -> Tensor:
    """Return the normal score of ``e``, conditional on ``e < switch``."""
    lower = normal_cdf(e) / normal_cdf(switch)
    upper = (normal_cdf(-e) - normal_cdf(-switch)) / normal_cdf(switch)
    upper = upper.where(switch > 0, 1 - lower)  # each form is exact in one tail
    score = torch.special.ndtri(torch.minimum(lower, upper).clamp_min(TINY))
    return score.where(lower < upper, -score).clamp(-FURTHEST_SCORE, FURTHEST_SCORE)


def side_score(classifier: Predictor, x: Tensor) -> Tensor:
    """Return the normal score of the probability that a classifier's latent function is positive.

    Large scores are stretched further. Labels truncate the true posterior, but EP's normal
    approximation keeps its tail. So among many runs of one class, it would still give the other
    class a chance that those labels have ruled out.
    """
    mean, std = classifier.marginals(x)
    z = (mean / std).clamp(-FURTHEST_SCORE, FURTHEST_SCORE)
    return (z + z.sign() * (z.abs() - NORMAL_UP_TO).clamp_min(0) ** 2).clamp(
        -FURTHEST_SCORE, FURTHEST_SCORE
    )


class Piecewise(Predictor):
    """A predictor that is ``high`` where the ``classifier`` is above zero, and ``low`` elsewhere.

    Its own latent function is that of the classifier.
    """

    def __init__(
        self, classifier: Predictor, low: Predictor, high: Predictor, remarks: Sequence[str] = ()
    ) -> None:
        self._classifier, self._low, self._high = classifier, low, high
        self.typical_input = classifier.typical_input
        own = Findings(remarks=tuple(remarks))
        self.findings = Findings.combined([own, low.findings, high.findings])
        self.log_evidence = classifier.log_evidence + low.log_evidence + high.log_evidence

    def _switch(self, x: Tensor) -> Tensor:
        """Return the normal score above which the high branch holds."""
        return -side_score(self._classifier, x)

    def _order(self, x: Tensor) -> Tensor | float:
        """Return 1 where the branch called high has the greater values, and -1 elsewhere."""
        return 1.0

    def _branch_scores(self, x: Tensor, e: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return how far ``e`` lies towards the high branch, and its score within each branch."""
        switch, order = self._switch(x), self._order(x)
        e = order * e
        return e - switch, order * _below(e, switch), -order * _below(-e, -switch)

    def value(self, x: Tensor, e: Tensor, fidelity: int | None = None) -> Tensor:
        past_the_switch, in_low, in_high = self._branch_scores(x, e)
        low, high = self._low.value(x, in_low, fidelity), self._high.value(x, in_high, fidelity)
        return torch.where(past_the_switch < 0, low, high)

    def median(self, x: Tensor) -> Tensor:
        return self.value(x, x.new_zeros(()))

    def forecast(self, x: Tensor, fidelity: int | None = None) -> tuple[Tensor, Tensor]:
        switch = self._switch(x)
        (low, low_std), (high, high_std) = (
            b.forecast(x, fidelity) for b in (self._low, self._high)
        )
        gap = (high - low).abs()
        std = torch.where(switch > 0, low_std, high_std)
        std = std.where(std > 0, _LEAST_STD * gap)
        std = std.where(switch.abs() > SURPRISE, torch.maximum(std, gap / 2))
        return torch.where(switch > 0, low, high), std

    def draw(self, x: Tensor, normals: Tensor, given: Observed | None = None) -> Tensor:
        _refuse(given)
        mean, std = self._classifier.marginals(x)
        return self.value(x, self._order(x) * (self._classifier.draw(x, normals) - mean) / std)

    def project(self, x: Tensor, fidelity: int | None = None) -> Projection:
        return self._classifier.project(x)

    def variance(self, points: Projection) -> Tensor:
        return self._classifier.variance(points)

    def covariance(self, a: Projection, b: Projection) -> Tensor:
        return self._classifier.covariance(a, b)

    def output_map(self, fidelity: int | None = None) -> OutputMap:
        return self._classifier.output_map()

    def knows(self, fidelity: int) -> bool:
        return self._classifier.knows(fidelity)

    @property
    def boundaries(self) -> list[Predictor]:
        return [self._classifier, *self._low.boundaries, *self._high.boundaries]

    def parts(self, x: Tensor, e: Tensor) -> list[tuple[Predictor, Tensor]]:
        past_the_switch, in_low, in_high = self._branch_scores(x, e)
        choice = (-((past_the_switch / _AT_THE_SWITCH) ** 2) / 2).exp()
        branch, is_low = (1 - choice**2).sqrt(), past_the_switch < 0
        return [
            (self._classifier, self._order(x) * choice),
            *((part, rho * branch * is_low) for part, rho in self._low.parts(x, in_low)),
            *((part, rho * branch * ~is_low) for part, rho in self._high.parts(x, in_high)),
        ]

    def revealed_shares(self, x: Tensor) -> list[Tensor]:
        """Return the revealed shares of the classifier, and then of the branches' parts.

        A label reveals at most 2 / pi of the classifier's variance. A branch learns only from a run
        that falls on it, so its shares are weighted by the probability of that.
        """
        mean, std = self._classifier.marginals(x)
        noise_std = self._classifier.findings.noise_std
        z = (mean / (std**2 + noise_std**2).sqrt()).clamp(-FURTHEST_SCORE, FURTHEST_SCORE)
        high, low = normal_cdf(z), normal_cdf(-z)
        return [
            normal_pdf(z) ** 2 / (high * low),
            *(low * revealed_share for revealed_share in self._low.revealed_shares(x)),
            *(high * revealed_share for revealed_share in self._high.revealed_shares(x)),
        ]


class Jump(Piecewise):
    """Two smooth branches. The jump between them may change its height, and even its sign."""

    def _order(self, x: Tensor) -> Tensor:
        zero = x.new_zeros(())  # Unlike `median`, `value` reuses the moments that follow anyway.
        is_in_order = self._high.value(x, zero) >= self._low.value(x, zero)
        return 2 * is_in_order.to(x) - 1

    def misfits(self, x: Tensor) -> Tensor:
        """Return infinity for the runs that are outliers, and NaN for the others.

        The outliers are the runs of a branch with too few results to determine a plane, since
        nothing else predicts them.
        """
        found = super().misfits(x)
        for branch in (self._low, self._high):
            if isinstance(branch, GaussianProcess) and len(branch.residuals.values) <= x.shape[-1]:
                found = found.where(branch.misfits(x).isnan(), torch.inf)
        return found
