"""The estimate from the surrogates alone: the double loop of Agrell and Dahl (2021), section 4."""

from dataclasses import dataclass

from seqdesign.errors import InputError, check_count
from seqdesign.estimators.method import FEWEST_SAMPLES, Method, Task
from seqdesign.probability.streams import stream
from seqdesign.sampling.estimate import (
    Estimate,
    event_probability,
    with_warnings,
)
from seqdesign.sampling.extrapolation import with_extrapolation
from seqdesign.sampling.findings import with_findings
from seqdesign.sampling.measures import Probability
from seqdesign.sampling.modes import with_design_points
from seqdesign.sampling.population import Population, draw_population
from seqdesign.sampling.refinement import MAX_SAMPLES, refined
from seqdesign.sampling.screening import screened
from seqdesign.sampling.target import Target
from seqdesign.sampling.unexplored import beyond_runs, resting_on_runs, with_unexplored
from seqdesign.surrogates.chaos import Chaos
from seqdesign.surrogates.expansion import ExpansionLearner

# The sampling error is to be small compared with these relative errors, for a probability and for a
# tail. A tail's error is relative to the node's whole size, and not to its spread.
_TOLERANCE, _TAIL_TOLERANCE = 0.05, 0.005
_PILOT_SAMPLES = 4096  # This many samples locate the event.


@dataclass(frozen=True, kw_only=True)
class SurrogateOnly(Method):
    """An estimate from the surrogates alone, which calls no simulator.

    Its interval includes the uncertainty of the surrogates.

    Args:
        samples: the number of samples. By default there are enough to make the sampling error
            minor.
        chaos: use this expansion (DD-GPCE) by itself, in place of each GP. Its leave-one-out
            error stands for its error near the runs, and says little far from them.
    """

    samples: int | None = None
    chaos: Chaos | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("samples", self.samples or FEWEST_SAMPLES, FEWEST_SAMPLES, MAX_SAMPLES)
        if self.chaos is not None and not isinstance(self.chaos, Chaos):
            raise InputError(f"chaos must be a Chaos, such as Chaos(order=3), not {self.chaos!r}.")

    def __call__(self, task: Task) -> Estimate:
        target = task.target
        if self.chaos is not None:
            target = target.on(target.state.with_learner(ExpansionLearner(self.chaos)))
        estimate, _ = from_surrogates(target, task.seed, self.samples, not task.searching)
        beyond = beyond_runs(task.view) if self.chaos and task.view.surrogates else 0.0
        if beyond > event_probability(estimate):
            task.warnings.append(
                "The expansion's error is known only near its runs, and the event may lie beyond "
                "them, so the truth may be outside the interval. Check it with Hybrid or MFIS."
            )
        return estimate


def from_surrogates(
    target: Target, seed: int, samples: int | None, design_points: bool = False
) -> tuple[Estimate, Population]:
    """Return the estimate and its samples, which have any parameters among their inputs."""
    view, rng = target.view, stream(seed, "estimate", "surrogate")
    for name in view.layout.surrogates:
        target.state.check_has_runs(name)
    if view.parameters:
        view.state.check_readings()
    target = screened(target, stream(seed, "estimate", "screen"))
    tolerance = _TOLERANCE if isinstance(target.measure, Probability) else _TAIL_TOLERANCE
    population = draw_population(target, _PILOT_SAMPLES, rng)
    estimate, population = refined(population, rng, tolerance, samples)
    if design_points:
        estimate = with_design_points(estimate, population)
    if not view.surrogates:
        return estimate, population
    estimate = with_findings(estimate, population)
    runs = {node: view.points(node) for node in view.surrogates}
    estimate = with_extrapolation(estimate, population, runs)
    beyond = beyond_runs(view)
    estimate = resting_on_runs(with_unexplored(estimate, beyond=beyond), population, beyond)
    return with_warnings(estimate, *target.state.cheaper_only(view.surrogates)), population
