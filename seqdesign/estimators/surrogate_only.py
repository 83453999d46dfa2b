"""The estimate from the surrogates alone: the double loop of Agrell and Dahl (2021), section 4."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from seqdesign.errors import InputError, check_count
from seqdesign.estimators.levels import Levels
from seqdesign.estimators.method import FEWEST_SAMPLES, Method, Task
from seqdesign.model.nodes import Surrogate
from seqdesign.model.state import State
from seqdesign.probability.tensors import Array, as_array, as_tensor
from seqdesign.sampling.climbing import Climber, everywhere
from seqdesign.sampling.estimate import Estimate, with_errors
from seqdesign.sampling.measures import Probability
from seqdesign.sampling.population import draw_population
from seqdesign.sampling.refinement import MAX_SAMPLES, refined
from seqdesign.sampling.unexplored import beyond_runs, resting_on_runs, with_unexplored
from seqdesign.surrogates.chaos import Chaos, ChaosBasis
from seqdesign.surrogates.scaling import InputScaling

# Relative errors beside which that of the sampling is to be minor. A tail's is relative to the
# node's whole size, and not to its spread.
_TOLERANCE, _TAIL_TOLERANCE = 0.05, 0.005
_PILOT_SAMPLES = 4096  # that find the event


class _Expansion:
    """A chaos expansion of one node, fitted to its best rung's results by least squares."""

    def __init__(self, model: State, node: Surrogate, chaos: Chaos) -> None:
        samples = model._typical_inputs(node, 2**14)
        self._scaling = InputScaling(samples)
        self._basis = ChaosBasis(chaos, self._scaling(samples))
        runs = model.evidence.best_runs(node.name)
        x, y = (
            self._scaling(as_tensor(runs.x, model.graph.device)),
            as_tensor(runs.y, model.graph.device),
        )
        self._basis.check_determined(x, spare=1)
        q, r = torch.linalg.qr(self._basis(x))
        self._coefficients = torch.linalg.solve(r, q.T @ y)
        left_out = (y - q @ (q.T @ y)) / (1 - q.square().sum(1))
        self.error = float(left_out.square().mean().sqrt())

    def __call__(self, x: Tensor) -> Tensor:
        return self._basis(self._scaling(x)) @ self._coefficients


@dataclass(frozen=True, kw_only=True)
class SurrogateOnly(Method):
    """Calls no simulator. The interval includes what the surrogates do not know.

    Args:
        samples: by default, enough to make the sampling error minor.
        chaos: use this expansion (DD-GPCE) by itself, in place of each GP. Its leave-one-out
            error stands for its error everywhere.
    """

    samples: int | None = None
    chaos: Chaos | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("samples", self.samples or FEWEST_SAMPLES, FEWEST_SAMPLES, MAX_SAMPLES)
        if self.chaos is not None and not isinstance(self.chaos, Chaos):
            raise InputError(f"chaos must be a Chaos, such as Chaos(order=3), not {self.chaos!r}.")

    def __call__(self, task: Task) -> Estimate:
        view, rng = task.view, task.rng("surrogate")
        for node in view.surrogates:
            view.state.check_has_runs(node.name)
        task.warnings += view.state.cheaper_only(view.surrogates)
        if self.chaos is not None:
            return with_unexplored(self._by_chaos(task, self.chaos), beyond=beyond_runs(view))
        tolerance = _TOLERANCE if isinstance(task.measure, Probability) else _TAIL_TOLERANCE
        population = draw_population(task.target, _PILOT_SAMPLES, rng)
        estimate, population = refined(population, rng, tolerance, self.samples)
        if not view.surrogates:
            return estimate
        beyond = beyond_runs(view)
        return resting_on_runs(with_unexplored(estimate, beyond=beyond), population, beyond)

    @torch.no_grad()
    def _by_chaos(self, task: Task, chaos: Chaos) -> Estimate:
        view = task.view
        expansions = {node.name: _Expansion(view.state, node, chaos) for node in view.surrogates}

        def loss(v: Array, shifts: Mapping[str, float] | None = None) -> Array:
            """An error scatters from point to point, unless ``shifts`` fixes it, in stds."""
            scatter = task.rng("scatter")

            def expanded(node: Surrogate, x: Tensor) -> Tensor:
                scores = as_tensor(scatter.standard_normal(x.shape[:-1]), x.device)
                expansion = expansions[node.name]
                return expansion(x) + (shifts or {}).get(node.name, scores) * expansion.error

            values = view.joined().values(v, expensive=expanded)
            return task.measure.sign * as_array(values[view.outputs[0]])

        levels = Levels(task, Climber(task.target.joined(), 4000))
        proposal = levels.finish(everywhere(loss), None, "chaos")

        def shifted(**shifts: float) -> Estimate:
            count = self.samples or 2**16
            return task.importance_sample(partial(loss, shifts=shifts), proposal, count)

        middle = shifted()
        # One at a time: in a difference of two nodes, a common shift would cancel.
        effects = [
            max(abs(shifted(**{name: side}).value - middle.value) for side in (-1.0, 1.0))
            for name in expansions
        ]
        doubt = math.hypot(*effects)
        return replace(
            with_errors(middle, std_floor=doubt),
            epistemic_std=math.hypot(middle.epistemic_std, doubt),
        )
