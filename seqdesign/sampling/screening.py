"""Choosing which outputs of a simulator need a GP of their own.

The outputs that cannot affect the quantity are called minor. They share one cheap fit, so that the
effort goes to the others.
"""

from dataclasses import replace

import numpy as np

from seqdesign.model.lives import resolved
from seqdesign.probability.tensors import Array
from seqdesign.sampling.population import first_proposal
from seqdesign.sampling.proposals import draw
from seqdesign.sampling.target import Target

_FEW = 4  # with up to this many outputs, fitting a GP to each costs less than screening them
_SAMPLES = 2048
# Each output is moved by this many standard deviations of the cheap fit's error. That is cautious,
# since the fit already states its worst error.
_STDS = 3.0
_NEGLIGIBLE = 0.02  # all minor outputs together may change the quantity by at most this share
_CHUNK = 2**22  # the most node values that are held at a time, to bound the memory


def _candidates(target: Target) -> list[str]:
    view, state, found = target.view, target.state, []
    for node in view.surrogates:
        names = view.emulated[node]
        known = len(view.points(node, node.simulator.fidelity)) > node.dimension + 1
        if len(names) > _FEW and known and state.learner_of(node).any_units:
            found += [name for name in names if name in state.screen(node).names]
    return found


def _effects(rough: Target, names: list[str], rng: np.random.Generator) -> tuple[Array, float]:
    """Return how much each output's error could change the quantity, and a scale for that.

    The scale is the sum of the samples' contributions. For a probability it is the value itself.
    """
    layout, measure = rough.layout, rough.measure
    proposal, _ = first_proposal(rough, rng, box=False)
    u, log_weights, *_ = draw(proposal, _SAMPLES, rng, rough.view.u_correction, sobol=True)
    weights = np.exp(log_weights)
    base = np.nan_to_num(rough.loss(u))
    usual = measure.influence(base, weights)
    axes = _STDS * np.eye(layout.e_size)[list(map(layout.e_column, names))]
    size = max(1, _CHUNK // (2 * _SAMPLES * len(rough.view.nodes)))
    effects = []
    for start in range(0, len(names), size):
        e = np.stack([axes[start : start + size], -axes[start : start + size]])
        losses = np.nan_to_num(rough.loss(u, e[..., None, :]), nan=base.max())
        effects.append(np.abs(measure.influence(losses, weights) - usual).sum((0, 2)))
    return np.concatenate(effects), float(usual.sum())


def screened(target: Target, rng: np.random.Generator) -> Target:
    """Return a target in which only the outputs that can matter have a GP and a column of ``e``."""
    if target.view.life and target.view.surrogates:
        target = replace(target, view=resolved(target.view))
    if not (names := _candidates(target)):
        return target
    rough = replace(target, view=target.view.screening(names, errors=True)).joined()
    effects, size = _effects(rough, names, rng)
    order = np.argsort(effects, kind="stable")[:-1]  # one is always kept
    negligible = np.cumsum(effects[order]) <= _NEGLIGIBLE * (size or effects.max())
    minor = [names[i] for i in order[negligible]]
    return replace(target, view=target.view.screening(minor, errors=False))
