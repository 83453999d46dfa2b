"""A criterion of the user's own: any BoTorch acquisition function, maximised for the next run."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from botorch.exceptions import UnsupportedError
from scipy.optimize import minimize
from torch import Tensor

from seqdesign.acquisition.belief import BeliefState
from seqdesign.errors import InputError
from seqdesign.experiment import Experiment
from seqdesign.graph.nodes import Surrogate
from seqdesign.model.model import Model, with_state
from seqdesign.probability.tensors import Array, as_array, as_tensor, seeded_torch

# This many of the best starting points are refined, each by this many steps of L-BFGS-B.
_POLISHED, _ITERATIONS = 2, 25
# A point this near to an earlier run is skipped, since it would add nothing. The unit is the radius
# of the ball of likely inputs.
_RUN_ALREADY = 1e-3


def _most_doubtful_output(belief: BeliefState, node: Surrogate) -> str:
    population, layout = belief.population, belief.view.layout
    doubt = population.point_stds @ population.margins.direction**2
    names = [name for name in belief.view.major(node) if name in node.results]
    return max(names, key=lambda name: doubt[layout.e_column(name)], default=node.results[0])


class _Acquisition:
    """The user's acquisition function for one surrogate, wrapped to take NumPy arrays."""

    def __init__(self, belief: BeliefState, node: Surrogate, waiting: Array) -> None:
        make = belief.criterion
        assert callable(make)
        self._device = belief.state.graph.device
        model, name = with_state(Model(), belief.state), _most_doubtful_output(belief, node)
        self._function: Callable[[Tensor], Any] = make(model, belief.target.quantity, name)
        if not callable(self._function):
            raise InputError(
                "criterion(model, quantity, name) must return a BoTorch acquisition function, and "
                f"not {self._function!r:.200}."
            )
        if len(waiting) and hasattr(self._function, "set_X_pending"):
            # An analytic acquisition function cannot take pending points.
            with contextlib.suppress(UnsupportedError):
                self._function.set_X_pending(as_tensor(waiting, self._device))

    def _values(self, x: Tensor) -> Tensor:
        values = self._function(x[:, None])
        if not isinstance(values, Tensor) or values.numel() != len(x):
            found = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
            raise InputError(
                f"The criterion was given points of shape {(len(x), 1, x.shape[1])}, so it must "
                f"return a tensor of {len(x)} values, and not {found}."
            )
        return values.reshape(-1)

    @torch.no_grad()
    def values(self, x: Array) -> Array:
        """Return the criterion at each point, with minus infinity in place of NaN."""
        values = as_array(self._values(as_tensor(x, self._device)))
        return np.where(np.isnan(values), -np.inf, values)

    def polished(self, start: Array, low: Array, high: Array, scale: float) -> Array:
        """Return the local maximum within a box, or the start if there is no gradient.

        Args:
            scale: the size of the criterion's differences, which the optimiser's tolerances need.
        """
        width = high - low

        def negated(shares: Array) -> tuple[float, Array]:
            x = as_tensor(low + shares * width, self._device).requires_grad_()
            value = self._values(x[None])[0] / scale
            gradient = None
            if value.requires_grad:
                (gradient,) = torch.autograd.grad(value, x, allow_unused=True)
            slopes = 0 * shares if gradient is None else np.nan_to_num(as_array(gradient)) * width
            return -float(value.detach()), -slopes

        shares = (start - low) / np.where(width > 0, width, 1.0)
        box, options = [(0, 1)] * len(start), {"maxiter": _ITERATIONS}
        found = minimize(negated, shares, jac=True, bounds=box, options=options)
        return low + found.x * width


@torch.enable_grad()  # The user's function may fit a model of its own.
def maximiser(
    belief: BeliefState, node: Surrogate, starts: Array, pending: Sequence[Experiment]
) -> Array:
    """Return the inputs at which the user's criterion is greatest, as a row.

    The search stays within the box of the ``starts``. It keeps the discrete inputs and the design
    of each start, and avoids runs that were made already or that would crash. If nothing is left,
    there is no row.
    """
    solver = node.simulator
    waiting = node.signature.of_runs(e for e in pending if e.label == solver.label)
    tried, movable = belief.tried(solver, pending), belief.movable(node)

    def allowed(x: Array) -> Array:
        x = x[np.isfinite(x).all(1)]
        return x[(belief.region(node).gaps(x, tried) > _RUN_ALREADY) & ~belief.crashes(solver, x)]

    if not len(starts := allowed(starts)):
        return starts
    # A Monte Carlo criterion must repeat when a campaign is resumed.
    with seeded_torch(int(belief.rng("criterion").integers(2**31))):
        acquisition = _Acquisition(belief, node, waiting)
        values = acquisition.values(starts)
        if not len(finite := values[np.isfinite(values)]):
            raise InputError(f"The criterion has no finite value at any input of {node.name!r}.")
        scale = float(finite.max() - np.median(finite)) or 1.0
        best = starts[np.argsort(-values)[:_POLISHED]]
        low, high = (np.where(movable, end, best) for end in (starts.min(0), starts.max(0)))
        polished = [acquisition.polished(*box, scale) for box in zip(best, low, high, strict=True)]
        finalists = allowed(np.vstack([best, node.clip(np.array(polished))]))
        return finalists[[acquisition.values(finalists).argmax()]]
