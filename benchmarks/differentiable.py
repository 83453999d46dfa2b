"""Simulators that give their gradients, by autograd or as an adjoint solver would."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

import seqdesign as sd
from benchmarks import hidden_modes, real_inputs
from benchmarks.published import PUBLISHED

_STEP = 1e-6  # of a central difference, relative
_HIDDEN_FAMILY = 3  # The engine was developed on other families.


class Case(NamedTuple):
    model: sd.Model
    quantity: Any
    truth: float


def adjoint(
    g: Callable[..., Any], names: Sequence[str], factors: Mapping[str, float] | None = None
) -> Callable[..., sd.WithGradient]:
    """Return a vectorised ``g`` that gives its gradient too. ``factors`` make that wrong."""

    def run(*x: Any) -> sd.WithGradient:
        gradient = {}
        for i, name in enumerate(names):
            step = _STEP * np.where(x[i] != 0, np.abs(x[i]), 1.0)
            high, low = (g(*x[:i], x[i] + shift, *x[i + 1 :]) for shift in (step, -step))
            gradient[name] = (high - low) / (2 * step) * (factors or {}).get(name, 1.0)
        return sd.WithGradient(g(*x), gradient)

    return run


def published(name: str, factors: Mapping[str, float] | None = None) -> Case:
    problem, model = PUBLISHED[name], sd.Model()
    names = [f"x{i}" for i in range(len(problem.inputs))]
    for each, law in zip(names, problem.inputs, strict=True):
        model.random(each, law)
    if problem.copula is not None:
        model.correlate(names, problem.copula, kind="copula")
    model.surrogate("g", adjoint(problem.g, names, factors), inputs=names, vectorized=True)
    return Case(model, sd.Failure("g"), problem.truth)


def hidden_curved_mode(index: int, family: int = _HIDDEN_FAMILY) -> Case:
    """Two curved modes in 40 inputs, of which the likelier is far steeper."""
    period = 2 * len(hidden_modes.DIMENSIONS)
    problem, model = hidden_modes.hidden(period * (index + 1) - 1, family), sd.Model()
    names = [f"x{i}" for i in range(len(problem.inputs))]
    for name in names:
        model.random(name, sd.Normal(mean=0, std=1))
    model.surrogate("g", adjoint(problem.g, names), inputs=names, vectorized=True)
    return Case(model, sd.Failure("g"), problem.truth)


def beam(points: int = 1000) -> Case:
    """The beam on a field of ``real_inputs``, in torch."""
    x = torch.linspace(0, 1, points, dtype=torch.float64)
    moments = x * (1 - x) * torch.minimum(x, 1 - x)

    def sag(stiffness: torch.Tensor, load: torch.Tensor) -> torch.Tensor:
        return load * (moments / stiffness).sum() / moments.sum()

    model, law = sd.Model(), sd.LogNormal(mean=1, cov=real_inputs.STIFFNESS_COV)
    model.field("stiffness", law, at=real_inputs.SPAN * x, length=real_inputs.CORRELATION)
    model.random("load", sd.LogNormal(mean=1, cov=0.1))
    model.surrogate("sag", sag, gradients=True)
    return Case(model, sd.Failure("sag", above=real_inputs.SAG_LIMIT), real_inputs.beam_truth())


_STOREYS = 20
# By sampling, to 3%. The last load is that of the roof.
BUILDING_DERIVATIVES = {"d": -3.43e-4, "load20.mean": 2.72e-6, "load20.std": 7.91e-6}


def roof_displacement(d: torch.Tensor, *inputs: torch.Tensor) -> torch.Tensor:
    """Of a shear building whose storeys soften. The inputs are stiffness factors, then loads."""
    factors, loads = torch.stack(inputs).split(_STOREYS)
    stiffnesses = d * factors * torch.linspace(4000, 1000, _STOREYS, dtype=torch.float64)
    elastic = loads.flip(0).cumsum(0).flip(0) / stiffnesses
    return (elastic + 60 * elastic**3).sum()


def building() -> Case:
    model = sd.Model()
    model.design_variable("d", 0.8, 1.3)
    laws = {"factor": sd.LogNormal(mean=1, cov=0.15), "load": sd.Gumbel(mean=10, std=3)}
    names = {f"{kind}{i + 1}": law for kind, law in laws.items() for i in range(_STOREYS)}
    for name, law in names.items():
        model.random(name, law)
    model.surrogate("roof", roof_displacement, inputs=["d", *names], gradients=True)
    return Case(model.fix(d=1.0), sd.Failure("roof", above=1.47), 7.76e-6)
