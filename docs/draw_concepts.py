"""Draw the pictures of the page on concepts, in docs/images."""

import math
from pathlib import Path

import numpy as np
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy import stats

import seqdesign as sd

IMAGES = Path(__file__).parent / "images"
BLUE, RED = "#2a6fb0", "#c8402f"


def margin(load: float) -> float:
    return 2.6 - 0.2 * load - 0.18 * load**2 + 0.5 * math.sin(1.3 * load)


def surrogate_learning() -> Figure:
    """One surrogate, with four runs and with two more beside the limit state."""
    model = sd.Model()
    model.random("load", sd.Normal(mean=0, std=1))
    model.surrogate("margin", margin)
    loads = np.linspace(-1, 4.5, 200)
    figure, panels = pyplot.subplots(1, 2, figsize=(8.4, 3), sharey=True, layout="constrained")
    first = [-1.0, 0.0, 1.2, 4.5]
    for ax, runs in zip(panels, (first, [*first, 2.7, 3.3]), strict=True):
        results = list(map(margin, runs))
        known = model.condition("margin", results, at={"load": runs})
        middle, std = known.predict("margin", at={"load": loads})
        band = middle - 2 * std, middle + 2 * std
        ax.fill_between(loads, *band, color=BLUE, alpha=0.2, lw=0, label="where it may lie")
        ax.plot(loads, middle, color=BLUE, label="surrogate")
        ax.plot(loads, list(map(margin, loads)), "k:", label="simulator")
        ax.plot(runs, results, "ko", label="runs")
        ax.axhline(0, color=RED, lw=1, label="failure below this")
        ax.set(xlabel="load", title=f"after {len(runs)} runs", ylim=(-2.6, 3.6))
    panels[0].set_ylabel("margin")
    panels[1].legend(frameon=False, fontsize=8, loc="lower left")
    return figure


def two_uncertainties() -> Figure:
    """Tests narrow what is believed of a mean strength. The load varies as it did."""
    model = sd.Model()
    model.parameter("strength", sd.Normal(mean=16, std=2))
    model.measurement("test", of="strength", noise_std=1)
    x = np.linspace(5, 22, 400)
    figure, panels = pyplot.subplots(1, 2, figsize=(8.4, 2.6), sharey=True, layout="constrained")
    tested = model.condition("test", [15.2, 16.9, 16.1, 14.8, 15.9])
    for ax, known, title in zip(panels, (model, tested), ("before", "after five"), strict=True):
        ax.fill_between(x, stats.norm.pdf(x, 10, 1.3), color=RED, alpha=0.4, label="load: varies")
        belief = known.posterior("strength")
        density = stats.norm.pdf(x, belief.mean, belief.std)
        ax.fill_between(x, density, color=BLUE, alpha=0.4, label="strength: unknown")
        ax.set(xlabel="kN", yticks=[], title=f"{title} tests")
    panels[0].legend(frameon=False, fontsize=8)
    return figure


if __name__ == "__main__":
    for draw in (surrogate_learning, two_uncertainties):
        draw().savefig(IMAGES / f"{draw.__name__}.png", dpi=90)
