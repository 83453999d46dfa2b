"""A generated problem while it is being put together, and its exact answer.

The margin is a shape in two standard normal variables, at a ``distance`` from the origin. The
shape's failure probability is a closed form or one quadrature. Features then change the draft in
ways that keep the answer exact: they move the distance by a known amount, add a failure mode in an
independent variable, or change what the simulator reports without changing its sign. The variables
are rotated, and given other distributions and units, so that the engine cannot see any of this.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.special import ndtr

import seqdesign as sd
from benchmarks import generator

Array = Any


class Point(NamedTuple):
    """Where a simulator is run: its inputs by name, and the standard normal variables ``v``."""

    inputs: dict[str, Array]
    v: Array


class Shift(NamedTuple):
    """Something that moves the distance, with the values that it takes and their probabilities."""

    at: Callable[[Point], Array]
    values: Array
    probabilities: Array


class Mode(NamedTuple):
    """A further failure mode, whose margin is ``steepness * (distance - v[variable])``."""

    variable: int
    distance: float
    steepness: float

    def margin(self, point: Point) -> Array:
        return self.steepness * (self.distance - point.v[self.variable])


@dataclass
class Draft:
    """Attributes:
    dimension: the least number of continuous inputs.
    variables: how many standard normal variables are in use.
    modes: those that are part of the margin.
    collapses: modes that show only in what the simulator reports.
    reports: the steps from the margin, in standard deviations, to the simulator's result.
    further_inputs: the names of the simulator's discrete inputs and parameters.
    options: the arguments of ``Model.surrogate``.
    """

    rng: np.random.Generator
    shape: generator.Shape
    distance: float
    dimension: int
    variables: int = 2
    model: sd.Model = field(default_factory=sd.Model)
    shifts: list[Shift] = field(default_factory=list)
    modes: list[Mode] = field(default_factory=list)
    collapses: list[Mode] = field(default_factory=list)
    reports: list[Callable[[Array, Point], Array]] = field(default_factory=list)
    further_inputs: list[str] = field(default_factory=list)
    options: dict[str, Any] = field(default_factory=dict)

    def new_variable(self) -> int:
        self.variables += 1
        return self.variables - 1

    def margin(self, point: Point) -> Array:
        distance = self.distance + sum(shift.at(point) for shift in self.shifts)
        own = self.shape[0](point.v, distance)
        return np.min([own, *(mode.margin(point) for mode in self.modes)], axis=0)

    def probability(self, level: float = 0.0) -> float:
        """Return the probability that the margin is at most ``level``.

        A level other than zero needs a shape whose margin is the distance plus something else.
        """
        choices = (zip(shift.values, shift.probabilities, strict=True) for shift in self.shifts)
        failing = 0.0
        for choice in itertools.product(*choices):
            distance = self.distance + sum(value for value, _ in choice) - level
            failing += math.prod(chance for _, chance in choice) * self.shape[1](distance)
        for mode in (*self.modes, *self.collapses):
            other = ndtr(level / mode.steepness - mode.distance)
            failing += other - failing * other
        return float(failing)

    def declare_inputs(self) -> tuple[list[str], Callable[..., Point]]:
        """Add the continuous inputs. Return all the simulator's inputs, and their map to points."""
        count = max(self.dimension, self.variables)
        rotation = stats.special_ortho_group.rvs(count, random_state=self.rng)
        to_normal = {}
        for index in range(count):
            (family, mean, std), to_normal[f"x{index}"] = generator.marginal(self.rng)
            self.model.random(f"x{index}", getattr(sd, family)(mean=mean, std=std))
        names = [*to_normal, *self.further_inputs]

        def point_at(*x: Array) -> Point:
            inputs = dict(zip(names, x, strict=True))
            return Point(inputs, rotation @ [f(inputs[name]) for name, f in to_normal.items()])

        return names, point_at
