"""Pictures of distributions, estimates and searches."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullFormatter
from scipy.ndimage import gaussian_filter1d

from seqdesign.errors import InputError
from seqdesign.estimators.run import estimate as estimate_by
from seqdesign.estimators.surrogate_only import SurrogateOnly
from seqdesign.graph.nodes import Parameter
from seqdesign.model.model import Model, state_of
from seqdesign.probability.distribution import Distribution
from seqdesign.probability.streams import stream
from seqdesign.probability.tensors import Array, as_array
from seqdesign.report.canvas import BLUE, GREY, ORANGE, RED, axes, legend_above, plain, titled
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.measures import Probability, measure_of
from seqdesign.sampling.population import draw_population
from seqdesign.sampling.quantities import CVaR, Failure, Tail, VaR
from seqdesign.sampling.target import Target
from seqdesign.wording import number

_LEVELS = (np.arange(1000) + 0.5) / 1000  # evenly spread, and enough for a histogram
_WIDE = 100  # If a distribution's ends have this ratio, two decades are sure to be labelled.
_TAIL_SAMPLES = 2**15  # enough for a smooth curve a hundred times beyond the tail
_CELLS = 2000  # A density has enough cells for two narrow peaks that lie far apart.
# The bandwidth is this number divided by the highest density. That is 0.15 of a normal peak's
# standard deviation, which widens the peak by 1%.
_BANDWIDTH = 0.06


def _smoothed_density(law: Distribution, low: float, high: float) -> tuple[Array, Array]:
    """Return points and their densities, smoothing out the samples that ``law`` is made of."""
    edges, width = np.linspace(low, high, _CELLS + 1, retstep=True)
    densities = np.diff(as_array(law.cdf(edges))) / width
    bandwidth = _BANDWIDTH / densities.max()
    return edges[:-1] + width / 2, gaussian_filter1d(densities, bandwidth / width)


def posterior(model: Model, name: str, *, ax: Axes | None = None) -> Axes:
    """Draw a parameter's density before the results and after them.

    Args:
        model: the model, with those results.
        name: the name of the parameter.
        ax: the axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    prior = state_of(model).graph.node(name, Parameter).prior
    laws = {"prior": prior, "posterior": model.posterior(name)}
    sampled = state_of(model).posterior.correction([name], sampling=False) is not None
    ax = axes(ax)
    for (label, law), colour in zip(laws.items(), (GREY, BLUE), strict=True):
        x = as_array(law.from_normal(np.linspace(-3.2, 3.2, 300)))
        if np.ptp(x) <= 1e-6 * laws["prior"].std:
            ax.axvline(x[0], color=colour, label=f"{label}: known exactly")
        elif not law.continuous:
            values = np.unique(x)
            ax.plot(values, as_array(law.pdf(values)), "o", color=colour, label=label)
        else:
            if sampled and law is not prior:
                x, density = _smoothed_density(law, x[0], x[-1])
            else:
                density = as_array(law.pdf(x))
            ax.fill_between(
                x,
                density,
                color=colour,
                alpha=0.4,
                label=f"{label}: {law.mean:.4g} ± {law.std:.2g}",
            )
    height = "density" if prior.continuous else "probability"
    ax.set(xlabel=titled(state_of(model).graph, name), ylabel=height, ylim=(0, None))
    legend_above(ax)
    return ax


def distribution(estimate: Estimate, *, ax: Axes | None = None) -> Axes:
    """Draw how probable each value of the quantity is, given what is still unknown.

    Args:
        estimate: an estimate that has ``draws``.
        ax: the axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    if estimate.draws is None:
        raise InputError("This estimate has no distribution. Use a campaign's, or SurrogateOnly's.")
    # The draws lack the sampling error and the floor on the error. The interval has both.
    ax, draws = axes(ax), np.array([estimate.quantile(level) for level in _LEVELS])
    low, high = np.quantile(draws, [0.005, 0.995])
    wide = isinstance(estimate.quantity, Failure) and high > _WIDE * low and high > 0
    low = max(low, 1e-6 * high) if wide else low
    edges = np.geomspace(low, high, 25).tolist() if wide else 24
    ax.hist(
        draws.clip(low, high),
        edges,
        weights=np.full(len(draws), 1 / len(draws)),
        color=BLUE,
        alpha=0.5,
    )
    for value, label, colour in (
        (estimate.value, "estimate", BLUE),
        (estimate.quantile(0.95), "95th percentile", RED),
    ):
        ax.axvline(value, color=colour, label=f"{label}: {number(value, 3)}")
    ax.set(
        xlabel=plain(estimate.quantity), ylabel="probability", xscale="log" if wide else "linear"
    )
    if wide:
        ax.xaxis.set_minor_formatter(NullFormatter())
    else:  # long numbers need room
        ax.locator_params("x", nbins=5)
        ax.ticklabel_format(axis="x", scilimits=(-2, 5), useOffset=False, useMathText=True)
    legend_above(ax)
    return ax


def tail(model: Model, quantity: Tail, *, seed: int = 0, ax: Axes | None = None) -> Axes:
    """Draw the probability of passing each value, with the VaR and the CVaR.

    Args:
        model: a model with results for each surrogate. No simulator is called.
        quantity: a ``VaR`` or a ``CVaR``.
        seed: the seed of the samples.
        ax: the axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    if not isinstance(quantity, Tail):
        raise InputError(f"tail draws a VaR or a CVaR, not {quantity}.")
    target = Target.of(state_of(model), quantity)
    population = draw_population(target, _TAIL_SAMPLES, stream(seed, "tail"))
    probability = target.measure.event_probability(0.0)
    order = np.argsort(-population.loss)
    values = target.measure.sign * population.loss[order]
    beyond = np.cumsum(population.weights[order])
    floor = probability / 100
    shown = (beyond > floor) & (beyond < min(1e3 * probability, 0.9))
    ax = axes(ax)
    ax.plot(values[shown], beyond[shown], color=BLUE)
    ax.fill_between(
        values,
        floor,
        beyond,
        where=shown & (beyond <= probability),
        color=BLUE,
        alpha=0.18,
        label="the tail",
    )
    for kind, colour in ((VaR, ORANGE), (CVaR, RED)):
        value = estimate_by(
            model,
            kind(quantity.node, quantity.level, quantity.tail),
            SurrogateOnly(samples=_TAIL_SAMPLES),
            seed=seed,
        ).value
        ax.axvline(value, color=colour, label=f"{kind.__name__} {value:.4g}")
    side = "above" if quantity.tail == "upper" else "below"
    ax.set(
        xlabel=titled(state_of(model).graph, quantity.node),
        ylabel=f"probability of a value {side}",
        yscale="log",
        ylim=(floor, None),
    )
    ax.legend(frameon=False)
    return ax


def levels(estimate: Estimate, *, ax: Axes | None = None) -> Axes:
    """Draw the levels that a method climbed, and the model that climbed each.

    Args:
        estimate: an estimate by a cross-entropy method, or by subset simulation.
        ax: the axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    if not (steps := estimate.diagnostics.get("levels")):
        raise InputError(
            "This estimate has no levels. Use CrossEntropy, MFCE, Hybrid or SubsetSimulation."
        )
    ax, index = axes(ax), np.arange(1, len(steps) + 1)
    heights, names = np.array([s["level"] for s in steps]), np.array([s["fidelity"] for s in steps])
    ax.plot(index, heights, color=GREY, linewidth=0.8)
    for name in dict.fromkeys(names):
        ax.plot(index[names == name], heights[names == name], "o", label=name)
    if isinstance(measure := measure_of(estimate.quantity), Probability):
        ax.axhline(
            measure.sign * measure.limit,
            color=RED,
            linestyle="--",
            linewidth=1,
            label="limit",
            zorder=0,
        )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="level", ylabel=plain(estimate.quantity.node))
    ax.legend(frameon=False)
    return ax
