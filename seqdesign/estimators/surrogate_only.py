"""The estimate from the surrogates alone."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from seqdesign.errors import InputError, check_count
from seqdesign.estimators.cross_entropy import CrossEntropy, everywhere
from seqdesign.estimators.method import Method, Task
from seqdesign.model.model import Model
from seqdesign.model.nodes import Surrogate
from seqdesign.probability.tensors import Array, as_array, as_tensor
from seqdesign.sampling.double_loop import MAX_SAMPLES, refined
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.quantities import Failure
from seqdesign.sampling.survey import take_survey
from seqdesign.surrogates.chaos import Chaos, ChaosBasis
from seqdesign.surrogates.scaling import InputScaling


class _Expansion:
    """A chaos expansion of one node, fitted to its best rung's results by least squares."""

    def __init__(self, model: Model, node: Surrogate, chaos: Chaos) -> None:
        samples = model._typical_inputs(node, 2**14)
        self._scaling = InputScaling(samples)
        self._basis = ChaosBasis(chaos, self._scaling(samples))
        runs = model._runs[node.name][max(model._runs[node.name])]
        x, y = self._scaling(as_tensor(runs.x, model.device)), as_tensor(runs.y, model.device)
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
        check_count("samples", self.samples or 20, 20, MAX_SAMPLES)
        if self.chaos is not None and not isinstance(self.chaos, Chaos):
            raise InputError(f"chaos must be a Chaos, such as Chaos(order=3), not {self.chaos!r}.")

    def _estimate(self, task: Task) -> Estimate:
        view, rng = task.view, task.rng("surrogate")
        for node in view.surrogates:
            if node.top not in view.model._known_runs(node.name):
                task.warnings.append(
                    f"{node.name!r} has results from a cheaper model only, so this is the answer "
                    "for that model. Use MFIS for the simulator's."
                )
        if self.chaos is not None:
            return self._by_chaos(task, self.chaos)
        survey = take_survey(view, task.quantity, 4096, rng)
        return refined(
            survey, rng, 0.05 if isinstance(task.quantity, Failure) else 0.005, self.samples
        )

    @torch.no_grad()
    def _by_chaos(self, task: Task, chaos: Chaos) -> Estimate:
        view = task.view
        expansions = {node.name: _Expansion(view.model, node, chaos) for node in view.surrogates}

        def loss(v: Array, shift: float = 0.0) -> Array:
            def expanded(node: Surrogate, x: Tensor) -> Tensor:
                return expansions[node.name](x) + shift * expansions[node.name].error

            values = view.joined().values(v, expensive=expanded)
            return task.quantity._sign * as_array(values[view.targets[0]])

        climber = CrossEntropy(level_samples=4000)
        proposal = climber._final(task, *climber._climb(task, everywhere(loss), None, "chaos", []))
        middle, *shifted = (
            task.importance_sample(partial(loss, shift=shift), proposal, self.samples or 2**16)
            for shift in (0.0, -1.0, 1.0)
        )
        doubt = max(abs(other.value - middle.value) for other in shifted)
        return replace(
            middle, epistemic_std=float(np.hypot(middle.epistemic_std, doubt)), _doubt=doubt
        )
