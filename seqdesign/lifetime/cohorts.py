"""Samples of lives, with all that a plan of inspections needs to know of each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from seqdesign.errors import InputError
from seqdesign.graph.nodes import Measurement
from seqdesign.inference.likelihoods import Likelihood
from seqdesign.inference.state import State
from seqdesign.lifetime.curve_uncertainty import LEVELS
from seqdesign.lifetime.lives import LifeSpace, Lives
from seqdesign.lifetime.pricing import Cohort
from seqdesign.probability.streams import stream
from seqdesign.probability.tensors import TINY, Array, as_array, as_tensor

# This many simulated results show whether a tool gives anything but a detection or none.
_TRIALS = 256


def _likelihood(state: State, tool: Measurement, time: float) -> Likelihood:
    at = {state.graph.time_name: time}
    (settings,) = tool.checked_settings(at, state.design, 1).tolist()
    return state.likelihood(tool, tuple(settings))


def check_detects(state: State, tool: Measurement, time: float) -> None:
    """Refuse a tool whose results are anything but a detection or none."""
    if tool.likelihood:
        z = state.posterior.cloud[1][:_TRIALS]
        results = _likelihood(state, tool, time).simulate(z, stream(0, "outcomes"))
        if np.isin(results[np.isfinite(results)], (0, 1)).all():
            return
    raise InputError(
        f"{tool.name!r} measures a number, and a plan needs to know when it leads to a repair. "
        "Declare the tool with a likelihood that returns a Bernoulli distribution, whose "
        "probability is that of a result which calls for a repair."
    )


@dataclass(frozen=True, eq=False)
class Inspected:
    """Samples of lives, with the chance that each of the ``tools`` detects a defect in them."""

    space: LifeSpace
    lives: Lives
    tools: Sequence[Measurement]

    def _chances(self, levels: Array) -> Array:
        """Return ``levels x tools x periods x n`` detection chances at these surrogate errors."""
        view = self.space.view
        state, layout = view.state, view.layout
        e = np.zeros((len(self.lives.u), len(state.graph.parameters)))
        if layout.parameters:
            e = self.lives.u[:, layout.joint_parameter_columns]
        z = as_array(state.posterior.transport(as_tensor(e), sampling=True))

        def of_one(tool: Measurement, time: float) -> Array:
            likelihood = _likelihood(state, tool, time)
            errors = likelihood.view.errors
            # Each level is interpolated between the errors at which the likelihood is known.
            shares = [np.interp(levels, errors, unit) for unit in np.eye(len(errors))]
            return np.transpose(shares) @ likelihood.chances(z, 1.0)

        each = [[of_one(tool, time) for time in self.space.times] for tool in self.tools]
        return np.moveaxis(np.array(each, np.float32), 2, 0)

    @cached_property
    def by_level(self) -> Array:
        """The chances of a detection at each of the ``LEVELS`` of the surrogates' error."""
        return self._chances(LEVELS)

    @cached_property
    def cohort(self) -> Cohort:
        """The cohort of these lives, with the surrogates at their medians."""
        return cohort_of(self.lives, self._chances(np.zeros(1))[0])


def cohort_of(lives: Lives, detected: Array) -> Cohort:
    start = lives.standing[:, :1]
    weights = lives.weights * start[:, 0]
    failing, standing = (each / (start + TINY) for each in (lives.failing, lives.standing))
    return Cohort(
        weights / weights.sum(), failing.T.copy(), (standing - failing).T.copy(), detected
    )


def as_new(state: State) -> State:
    """Return the state of a new structure, for which there are no test results or survivals."""
    return state.with_evidence(replace(state.evidence, results={}, survivals=()))
