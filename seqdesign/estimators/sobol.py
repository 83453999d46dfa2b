"""Sobol' indices from the surrogates, by the estimators of Saltelli and others (2010)."""

import math
from collections.abc import Iterator, Sequence

import networkx as nx
import numpy as np
from scipy import stats

from seqdesign.errors import InputError, check_count
from seqdesign.estimators.sobol_result import SobolIndices
from seqdesign.inference.validation import cross_validated
from seqdesign.inference.view import View
from seqdesign.model.lives import lasts
from seqdesign.model.model import Model, state_of
from seqdesign.probability.streams import sobol_normal, stream
from seqdesign.probability.tensors import TINY, Array
from seqdesign.probability.threads import one_thread

_REPLICATES = 16  # independently scrambled Sobol' sets, whose scatter gives the sampling error
# The fewest samples in one replicate, and the most in all of them together.
_FEWEST_ROWS, _MOST_SAMPLES = 32, 2**20
# This many sample paths of the surrogates' errors are enough for the ends of a 95% interval.
_PATHS = 100
# The most points on a path, since each needs its covariance with several hundred others.
_PATH_POINTS = 2**14
_ENDS = (0.025, 0.975)
# An index may be off by this share of the variance that the surrogates miss in cross-validation. It
# is not all of it, since the runs lie further out than the inputs usually do, and are predicted
# worse.
_MISPLACED = 0.5
_VAGUE = 0.2  # An interval wider than this is of little use for ranking the inputs.
# The test for round-off uses so many points, and a step of so many standard deviations.
_TRIAL_POINTS, _TINY_STEP = 1024, 1e-6

Groups = dict[str, list[int]]


def _independent_groups(view: View) -> Groups:
    """Return the mutually independent groups of columns of ``u``, named after their nodes."""
    layout = view.layout
    owners = layout.u_nodes
    ties = nx.disjoint_union(
        view.graph.dependence(layout.inputs).ties(),
        view.state.posterior.ties if layout.parameters else nx.Graph(),
    )
    ties.add_edges_from((owners.index(name), column) for column, name in enumerate(owners))
    used = {node.name for node in view.nodes}
    groups = {}
    for columns in sorted(map(sorted, nx.connected_components(ties))):
        if names := dict.fromkeys(owners[i] for i in columns if owners[i] in used):
            groups[" & ".join(names)] = columns
    return groups


def _design(view: View, groups: Groups, rows: int, rng: np.random.Generator) -> Array:
    """Return ``(2 + k) x rows x d`` points for ``k`` groups of inputs.

    They are two independent samples, and then a copy of the first for each group, with that group's
    columns taken from the second.
    """
    first, second = np.split(sobol_normal(rows, 2 * view.layout.u_size, rng), 2, axis=1)
    for sample in (first, second) if view.layout.parameters else ():
        columns = view.layout.joint_parameter_columns
        sample[:, columns] = view.state.posterior.draws(sample[:, columns], rng, sampling=True)
    design = np.array([first, second, *[first] * len(groups)])
    for swapped, own in zip(design[2:], groups.values(), strict=True):
        swapped[:, own] = second[:, own]
    return design


def _indices(values: Array) -> Array:
    """Return ``s x 2 x k`` first-order and total indices, from ``s`` sets of values at a design."""
    centred = values - values[:, :2].mean((1, 2), keepdims=True)
    first, second, swapped = centred[:, :1], centred[:, 1:2], centred[:, 2:]
    changes = swapped - first
    parts = np.stack([(second * changes).mean(-1), (changes**2).mean(-1) / 2], 1)
    return parts / np.maximum(centred[:, :2].var((1, 2), keepdims=True), TINY)


def _values(view: View, design: Array, e: Array | None = None) -> Array:
    values = view.output(
        design.reshape(-1, design.shape[-1]), e, if_crashed=np.inf, strict=e is None
    )
    return values.reshape(design.shape[:-1])


def _over_paths(view: View, design: Array, rng: np.random.Generator) -> Array:
    """Return ``2 x k`` bounds on how far the surrogates' errors may move the indices."""
    rows = max(2 ** int(np.log2(_PATH_POINTS / len(design))), _FEWEST_ROWS)
    design = design[:, :rows]
    u = design.reshape(-1, design.shape[-1])
    e = np.stack([view.path_scores(name, u, _PATHS, rng) for name in view.layout.epistemic], -1)
    medians = _values(view, design)
    paths = np.array([_values(view, design, errors) for errors in e])
    shifts = _indices(np.where(np.isfinite(paths), paths, medians)) - _indices(medians[None])
    low, high = np.quantile(shifts, _ENDS, axis=0)
    # Sample paths are rougher than their mean, so they shift the indices in one direction. The
    # truth may lie in either direction, so take the larger shift for both.
    return np.maximum(-low, high)


def _unexplained(view: View, u: Array, rng: np.random.Generator) -> float:
    """Return the share of the node's variance that the surrogates miss in cross-validation.

    A GP with few runs can overlook an input's effect, and its paths then do so too.
    """
    errors = {}
    for name in (k for node in view.surrogates for k in view.major(node) if k in node.results):
        if (runs := cross_validated(view.state, name)) is None:
            return math.inf
        errors[name] = rng.choice(runs.observed - runs.predicted, len(u))
    values = view.output(u)
    share = np.nanmean((view.with_errors(u, errors) - values) ** 2) / values.var()
    return float(np.fmin(share, math.inf))  # NaN is treated as the worst case.


def _cautions(
    view: View, names: Sequence[str], sampling: Array, surrogates: Array
) -> Iterator[str]:
    yield from view.state.cheaper_only(view.surrogates)
    if view.layout.parameters:
        yield from view.state.posterior.warnings
    widths = 2 * np.hypot(sampling, surrogates).max(0)
    if widths.max() > _VAGUE:
        cure = (
            "The surrogates need runs all over the inputs' range, as from train: a campaign learns "
            "them mainly near failure."
            if surrogates.max() > sampling.max()
            else "Use more samples. If that does not help, the node's variance may be infinite."
        )
        yield f"The interval of {names[widths.argmax()]!r} is too wide to rank it. {cure}"


def _check_finite(node: str, values: Array) -> None:
    if not np.isfinite(values).all():
        raise InputError(
            f"{node!r} can be infinite or collapse, so it has no variance to share out. Add a "
            "function that bounds it, or see an estimate's design_points."
        )


def _check_varies(view: View, node: str, rng: np.random.Generator) -> None:
    """Refuse a node that varies only by round-off or noise.

    Unlike a smooth function, those change as much over a tiny step as over the inputs' whole range.
    """
    u = sobol_normal(_TRIAL_POINTS, view.layout.u_size, rng)
    here, beside = (
        _values(view, u + step * rng.standard_normal(u.shape)) for step in (0, _TINY_STEP)
    )
    if here.std() and (here - beside).std() > here.std() / 2:
        raise InputError(
            f"{node!r} does not vary but for round-off or noise, of about {here.std():.1g}. So it "
            "has no variance to share out."
        )


@one_thread()
def sobol_indices(model: Model, node: str, *, samples: int = 2**15, seed: int = 0) -> SobolIndices:
    """Share out a node's variance among the random inputs and the parameters.

    No simulator is called. Inputs that depend on each other get one index together, as does a
    field. Parameters vary by their posterior.

    Args:
        model: a model with results for each surrogate, such as ``campaign.model`` or one from
            ``train``.
        node: the name of any node whose value is a single number.
        samples: the least number of samples. Each is evaluated once for each index, and twice more.
        seed: the seed of the random numbers.

    Returns:
        The first-order and the total indices, with intervals.

    Example:
        >>> model = sd.Model()
        >>> model.random("strength", sd.Normal(mean=30, std=3))
        >>> model.random("load", sd.Normal(mean=15, std=4))
        >>> model.function("margin", lambda strength, load: strength - load)
        >>> round(sd.sobol_indices(model, "margin").total["load"], 2)
        0.64
    """
    state = state_of(model)
    state.graph.check_scalar(node)
    if not lasts(state, node):
        raise InputError(
            f"{node!r} has a value in each period. Choose one with "
            f"model.fix({state.graph.time_name}=...)."
        )
    samples = check_count("samples", samples, _REPLICATES * _FEWEST_ROWS, _MOST_SAMPLES)
    rng = stream(check_count("seed", seed, 0), "sobol indices")
    view = View(state, [node]).joined()
    if not view.layout.u_size:
        raise InputError(f"{node!r} depends on no random input or parameter: see model.random().")
    if view.layout.parameters:
        state.check_readings()
    groups = _independent_groups(view)
    rows = 2 ** int(np.ceil(np.log2(samples / _REPLICATES)))
    values = np.array([_values(view, _design(view, groups, rows, rng)) for _ in range(_REPLICATES)])
    _check_finite(node, values)
    if not np.ptp(values):
        raise InputError(f"{node!r} does not vary, so it has no variance to share out.")
    _check_varies(view, node, stream(seed, "sobol round-off"))

    # Pool all the replicates for the value, since a ratio of variances is biased in a small sample.
    (indices,) = _indices(np.concatenate(values, axis=1)[None])
    sampling = stats.t.ppf(_ENDS[1], _REPLICATES - 1) * stats.sem(_indices(values))
    surrogates = np.zeros_like(sampling)
    if view.surrogates:
        design = _design(view, groups, rows, rng)
        surrogates = np.maximum(
            _over_paths(view, design, rng), _MISPLACED * _unexplained(view, design[0], rng)
        )
    margin = np.hypot(sampling, surrogates)
    first, total = (dict(zip(groups, row.tolist(), strict=True)) for row in indices.clip(0, 1))
    ends = np.stack([indices - margin, indices + margin], -1).clip(0, 1).tolist()
    first_ends, total_ends = (dict(zip(groups, map(tuple, row), strict=True)) for row in ends)
    return SobolIndices(
        node=node,
        first=first,
        total=total,
        first_interval=first_ends,
        total_interval=total_ends,
        mean=float(values[:, :2].mean()),
        std=float(values[:, :2].std()),
        warnings=tuple(_cautions(view, list(groups), sampling, surrogates)),
    )
