"""The engine's settings. The defaults suit every problem, and other values are for comparisons."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from seqdesign.errors import InputError, check_choice, check_count, check_number
from seqdesign.model.model import Model
from seqdesign.sampling.double_loop import TAU
from seqdesign.sampling.measures import Quantity
from seqdesign.sampling.quantities import Failure
from seqdesign.sampling.refinement import MAX_SAMPLES

# A criterion is a name, or a function of the model, the quantity and a surrogate's name that
# returns a BoTorch acquisition function.
Criterion = str | Callable[[Model, Any, str], Any]
LOOK_AHEAD = ("H1", "H2", "H3")
POINTWISE = ("U", "EFF")
_CRITERIA = (*LOOK_AHEAD, *POINTWISE, "space-filling")
# The least values of samples and kept. With fewer, a step's estimate is mostly noise.
_FEWEST_SAMPLES, _FEWEST_KEPT = 256, 16
_MOST_KEPT = 20_000  # The limit on kept, since each kept sample is paired with every candidate.
# The limit on horizon. Beyond it, treating several results as one is too inaccurate.
_LONGEST_HORIZON = 8
_MOST_INITIAL = 1000  # The limit on initial, which is half of the results that a GP can hold.


@dataclass(frozen=True, kw_only=True)
class Engine:
    """How a campaign samples and chooses. The defaults need no tuning.

    Args:
        samples: importance samples drawn at each step (the paper's N0). By default 2,048 for up
            to three random inputs, and 4,096 for more.
        kept: how many of the uncertain samples are used to score experiments (the paper's n).
        tau: a sample further than this many standard deviations from the limit is pruned.
        proposal: ``"design-points"``, or ``"box"`` for uniform samples in up to about 4 inputs.
        cost_rule: ``"gain"`` maximises gain per cost; ``"product"`` is the paper's rule, which
            minimises cost times the uncertainty left.
        initial: runs of each surrogate before the choosing starts; by default its inputs plus 2.
        guards: False stops on the paper's sigma-point spread alone, which can miss a whole
            failure region. A decision either way must then clear its target by ``sigmas``. Never
            sign a number that was computed so.
        horizon: plan this many steps ahead, within the remaining budget, and take the first.
    """

    samples: int | None = None
    kept: int = 512
    tau: float = TAU
    proposal: str = "design-points"
    cost_rule: str = "gain"
    initial: int | None = None
    guards: bool = True
    horizon: int = 1

    def __post_init__(self) -> None:
        if self.samples is not None:
            check_count("samples", self.samples, _FEWEST_SAMPLES, MAX_SAMPLES)
        check_count("kept", self.kept, _FEWEST_KEPT, _MOST_KEPT)
        check_number("tau", self.tau, above=1)
        check_choice("proposal", self.proposal, ("design-points", "box"))
        check_choice("cost_rule", self.cost_rule, ("gain", "product"))
        if (
            check_count("horizon", self.horizon, 1, _LONGEST_HORIZON) > 1
            and self.cost_rule != "gain"
        ):
            raise InputError("A horizon above 1 plans by gain, so it needs cost_rule='gain'.")
        if self.initial is not None:
            check_count("initial", self.initial, 1, _MOST_INITIAL)


def check_criterion(criterion: Criterion, engine: Engine, quantity: Quantity | None = None) -> None:
    """Refuse a criterion that is unknown, or that does not suit the engine or the quantity."""
    if isinstance(criterion, str) or not callable(criterion):
        check_choice("criterion", criterion, _CRITERIA)
    elif not isinstance(criterion, type) and hasattr(criterion, "set_X_pending"):
        raise InputError(
            "criterion must make a new acquisition function at each step. Give a function such as "
            "lambda model, quantity, name: UpperConfidenceBound(as_botorch(model, name), 4)."
        )
    if criterion in ("H1", *POINTWISE) and not isinstance(quantity, Failure | None):
        raise InputError(f"The criterion {criterion} is for a failure probability. Use H3.")
    if not isinstance(engine, Engine) or (engine.horizon > 1 and criterion not in LOOK_AHEAD):
        raise InputError("engine must be an Engine, and its horizon needs criterion H1, H2 or H3.")
