"""A surrogate against runs that it has not seen."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from scipy import stats
from scipy.special import ndtri

from seqdesign.acquisition.belief import BeliefState
from seqdesign.campaign.campaign import Campaign, loop_of
from seqdesign.errors import InputError, suggest
from seqdesign.inference.validation import STDS, Validation, cross_validated
from seqdesign.inference.view import View
from seqdesign.probability.tensors import Array
from seqdesign.report.canvas import BLUE, GREY, RED, axes, titled
from seqdesign.sampling.margins import margins

_NEAR_ONE_IN, _FEWEST_NEAR = 3, 5  # A third of the runs count as near the limit, or at least 5.
# An output with less than this share of the error at a design point has no part in that mode.
_TAKES_PART = 1e-6
_BAND = np.array([0.025, 0.5, 0.975])
_MARGIN = 0.08  # the share of an axis that is left around what is shown


@dataclass(frozen=True)
class Validated:
    """One output's results, and their predictions by fits that have not seen them.

    Attributes:
        limit: the output's value at the nearest design point in which it has a part, if any.
    """

    title: str
    runs: Validation
    limit: float | None

    @property
    def near(self) -> Validation | None:
        if self.limit is None:
            return None
        count = max(len(self.runs) // _NEAR_ONE_IN, _FEWEST_NEAR)
        # To pick results that scatter by their own values would distort their shape.
        values = self.runs.predicted if self.scatters else self.runs.observed
        return self.runs[np.argsort(np.abs(values - self.limit))[:count]]

    @property
    def scatters(self) -> bool:
        return bool(np.isfinite(self.runs.scores).any())


def _limit(belief: BeliefState, name: str) -> float | None:
    population = belief.searched.population
    if name == belief.target.quantity.node:
        return belief.target.measure.sign * population.threshold
    centres, target = population.design_points, population.target
    if not len(centres) or name not in target.layout.epistemic:
        return None
    parts = margins(target, population.threshold, centres)[1].direction
    centres = centres[np.abs(parts[:, target.layout.e_column(name)]) > _TAKES_PART]
    if not len(centres):
        return None
    (value,) = View(target.state, [name, *belief.view.outputs]).joined().output(centres[:1])
    return float(value) if np.isfinite(value) else None


def validated(belief: BeliefState, name: str) -> Validated | None:
    """Return an output's validation, or None if it has too few ordinary results."""
    if not belief.started or (runs := cross_validated(belief.state, name)) is None:
        return None
    return Validated(titled(belief.state.graph, name), runs, _limit(belief, name))


def _draw_scatter(scores: Array, title: str, ax: Axes) -> None:
    """Draw a normal probability plot, with a band that should hold 19 points in 20."""
    scores = np.sort(scores[np.isfinite(scores)])
    ranks = np.arange(1, len(scores) + 1)
    low, expected, high = ndtri(stats.beta.ppf(_BAND[:, None], ranks, ranks[::-1]))
    ax.fill_between(expected, low, high, color=GREY, alpha=0.25, lw=0, label="95% band")
    ax.plot(expected, expected, color=GREY, linewidth=0.8)
    outside = (scores < low) | (scores > high)
    for rows, colour, label in ((~outside, BLUE, "within the band"), (outside, RED, "outside it")):
        if rows.any():
            ax.plot(expected[rows], scores[rows], "o", ms=3, color=colour, label=label)
    ax.set(xlabel="normal score that is expected at its rank", ylabel=f"normal score of {title}")
    ax.legend(edgecolor="none", framealpha=0.9, fontsize=8, loc="upper left")


def draw(found: Validated, near: bool, ax: Axes) -> None:
    runs = found.near if near and found.near else found.runs
    if found.scatters:
        _draw_scatter(runs.scores, f"{found.title}{', near the limit' * near}", ax)
        return
    runs = runs[np.isfinite(runs.predicted) & np.isfinite(runs.std)]
    outside = runs.errors > STDS * runs.std
    for rows, colour, label in ((~outside, BLUE, "within its bar"), (outside, RED, "outside it")):
        if len(some := runs[rows]):
            bars = STDS * some.std
            ax.errorbar(
                some.observed,
                some.predicted,
                bars,
                fmt="o",
                ms=3,
                lw=0.7,
                color=colour,
                label=label,
            )
    shown = [*runs.observed, *runs.predicted, *([] if found.limit is None else [found.limit])]
    margin = _MARGIN * (np.ptp(shown) or 1.0)
    ends = min(shown) - margin, max(shown) + margin
    ax.plot(ends, ends, color=GREY, linewidth=0.8, zorder=0)
    if found.limit is not None:
        ax.axvline(found.limit, color=GREY, linestyle="--", linewidth=0.8, label="at failure")
    ax.locator_params(nbins=4)
    ax.set(xlim=ends, ylim=ends, ylabel="predicted")
    ax.set_xlabel(f"observed {found.title}{', near the limit' * near}")
    ax.legend(edgecolor="none", framealpha=0.9, fontsize=8, loc="upper left")


def validation(
    campaign: Campaign, name: str, *, near: bool = False, ax: Axes | None = None
) -> Axes:
    """Draw each result against its prediction by a fit that has not seen it.

    Each bar is two stated standard deviations, so about 19 in 20 should reach the diagonal.

    For a stochastic output it draws where each result fell within its predicted scatter, in rising
    order. Points that leave the band at one end show that the tail on that side does not fit.

    Args:
        campaign: a campaign whose initial runs are done.
        name: the name of the surrogate, or of one of its outputs.
        near: show only the third of the results that are nearest to its value at failure.
        ax: the axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    belief = loop_of(campaign).policy().belief
    outputs = [k for node in belief.view.surrogates for k in belief.view.emulated[node]]
    if name not in outputs:
        raise InputError(f"The quantity uses no surrogate {name!r}. {suggest(name, outputs)}")
    if (found := validated(belief, name)) is None:
        raise InputError(f"{name!r} has too few results to leave any out. Add runs.")
    ax = axes(ax, (4.6, 4.4))
    draw(found, near, ax)
    return ax
