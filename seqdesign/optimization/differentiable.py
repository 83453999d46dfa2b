"""``differentiable``: a quantity as a torch function of the design variables."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from seqdesign.errors import InputError, SeqdesignError, check_count, warn
from seqdesign.estimators.derivatives import AtOneDesign
from seqdesign.model.model import Model, state_of
from seqdesign.probability.tensors import as_tensor
from seqdesign.sampling.estimate import Estimate, is_probability
from seqdesign.sampling.measures import Quantity
from seqdesign.sampling.target import Target

# This many samples at each design leave an error of about 2%, which is enough to steer by.
_SAMPLES = 2**14
# A design is too far from the runs if the surrogates' relative error exceeds these values, for a
# probability and for a tail.
_VAGUE, _VAGUE_TAIL = 0.3, 0.05


class _Quantity(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, here: AtOneDesign, names: Sequence[str], *values: Tensor) -> Tensor:
        ctx.here, ctx.names, ctx.devices = here, names, [value.device for value in values]
        return as_tensor(here.estimate.value)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        pairs = zip(ctx.names, ctx.needs_input_grad[2:], strict=True)
        found = ctx.here.derivatives([ctx.here.changes[name] for name, needed in pairs if needed])
        for name, derivative in found.items():
            if derivative.note:
                raise SeqdesignError(f"The derivative by {name!r} is not known. {derivative.note}")
        slopes = (
            (upstream[0] * found[name].value).to(device) if name in found else None
            for name, device in zip(ctx.names, ctx.devices, strict=True)
        )
        return None, None, *slopes


class Differentiable:
    """What ``differentiable`` returns. Call it with the design variables as keywords.

    Attributes:
        estimate: the estimate from the latest call, with its error and its warnings.
    """

    def __init__(self, model: Model, quantity: Quantity, seed: int) -> None:
        self._state, self._quantity, self._seed = state_of(model), quantity, seed
        Target.of(self._state, quantity)  # A bad quantity is refused at once.
        self._said: set[str] = set()
        self.estimate: Estimate | None = None

    def _warn_once(self, estimate: Estimate) -> None:
        error = estimate.diagnostics.get("surrogate_std", estimate.epistemic_std)
        is_vague = error > (_VAGUE if is_probability(estimate) else _VAGUE_TAIL) * abs(
            estimate.value
        )
        uncertain = (
            f"The surrogates know {self._quantity} only roughly at this design, and so its "
            "gradient too. Run a campaign at it, and go on from that campaign's model."
        )
        for text in (*estimate.warnings, *[uncertain] * is_vague):
            if (start := "".join(filter(str.isalpha, text))) not in self._said:
                self._said.add(start)  # The same warning with other figures is not said again.
                warn(text)

    def _at(self, design: dict[str, Tensor]) -> Tensor:
        state = self._state.with_design({name: value.item() for name, value in design.items()})
        if state.graph.time_name in design:
            raise InputError("The time has no derivative. Choose a period with model.fix().")
        here = AtOneDesign(Target.of(state, self._quantity), self._seed, _SAMPLES)
        self.estimate = here.estimate
        self._warn_once(here.estimate)
        return _Quantity.apply(here, list(design), *design.values())

    def __call__(self, /, **design: Any) -> Tensor:
        """Return the quantity, as a float64 tensor in the shape to which the values broadcast."""
        if not design:
            return self._at({})
        values = torch.broadcast_tensors(*map(as_tensor, design.values()))
        rows = zip(*(value.reshape(-1) for value in values), strict=True)
        each = [self._at(dict(zip(design, row, strict=True))) for row in rows]
        return torch.stack(each).reshape(values[0].shape).to(values[0].device)


def differentiable(model: Model, quantity: Quantity, *, seed: int = 0) -> Differentiable:
    """Return a quantity as a torch function of the design variables, for a loss of your own.

    It makes no run, and uses the surrogates as they are. So it warns at a design that they do not
    know well. It has first derivatives only.

    Args:
        model: a model with its results. A design variable that a call leaves out must be set in it.
        quantity: a ``Failure``, a ``VaR`` or a ``CVaR``.
        seed: the seed of the random numbers, which are the same at every call.

    Returns:
        A function that takes each design variable by keyword, as a number or a tensor.

    Example:
        >>> import torch
        >>> model = sd.Model()
        >>> model.design_variable("strength", 10, 20)
        >>> model.random("load", sd.Normal(mean=10, std=1))
        >>> model.function("margin", lambda strength, load: strength - load)
        >>> probability = sd.differentiable(model, sd.Failure("margin"))
        >>> strength = torch.tensor(12.0, requires_grad=True)
        >>> (strength + 1000 * probability(strength=strength)).backward()
        >>> bool(strength.grad < 0)
        True
    """
    return Differentiable(model, quantity, check_count("seed", seed, 0))
