"""An answer, with how far it can be trusted."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

from scipy.optimize import bisect
from scipy.special import ndtr, ndtri, stdtrit

from seqdesign import summary
from seqdesign.errors import check_number
from seqdesign.probability.tensors import Array
from seqdesign.sampling.design_values import DesignPoint
from seqdesign.sampling.measures import Probability, Quantity, measure_of
from seqdesign.sampling.spread import Spread
from seqdesign.wording import as_text, estimate_rows, html_table

_DRAWS = 1000  # enough for a histogram
_SUREST = 6.0  # standard deviations: no confidence is claimed beyond 1 - 1e-9
_SCORE_TOLERANCE = 1e-4  # A confidence is found to this precision, as a normal score.
_WIDEST = 1e100  # relative error, so that its square stays finite


@dataclass(frozen=True)
class ErrorModel:
    """What an estimate's interval rests on, beside its two standard deviations.

    Attributes:
        spread: the quantity's distribution over what is unknown, with its far tails.
        std_floor: on the epistemic std, from the guards against too sure a GP.
        drift: how far the latest results moved the answer. The floor includes it.
        trials: if the event happened always or never, in how many plain samples.
        unconfirmed: the share of the event that lies where no simulator can be run.
        degrees_of_freedom: those of the sampling error.
    """

    spread: Spread | None = field(default=None, compare=False)
    std_floor: float = 0.0
    drift: float = 0.0
    trials: float = 0.0
    unconfirmed: float = 0.0
    degrees_of_freedom: float = math.inf


@dataclass(frozen=True, kw_only=True, repr=False)
class Estimate:
    """The value of a quantity, with its error.

    Attributes:
        quantity: what was asked.
        value: for a failure probability, its posterior mean: the probability over the inputs and
            everything unknown together.
        epistemic_std: the part of ``std`` that only experiments can reduce.
        sampling_std: the part that more samples would reduce.
        method: the name of the one that was used.
        calls: simulator runs and tests by name; ``name[i]`` is a node's i-th cheaper model.
        cost: what those calls cost.
        warnings: reasons to distrust it, in words.
        uncertainty: each unknown node's share of the epistemic uncertainty.
        sensitivity: each random input's share in reaching the event or the tail.
        design_points: where it fails, or where the tail begins; the most important first.
        mode_probabilities: if the margin is the least of several criteria, the probability that
            each one fails, by its name.
        diagnostics: what the method found on its way, such as its levels.
        draws: the distribution of the quantity over what is unknown, where it was computed.
        unexplored_parts: ``unexplored`` by its cause: ``"beyond"`` the runs,
            outside ``"bounds"``, where the simulator ``"crashes"``, gives ``"markers"`` or is
            ``"censored"`` or ``"undefined"``, within the ``"rounding"`` of its results, or beyond
            an input's ``"data"`` or the reach of its ``"copula"``.
        guarantee: which hidden failure regions a campaign would have found, in one sentence.
        extrapolated: for a CVaR from surrogates, the share of the value that comes from results
            worse than any run has given. Otherwise it is None.
    """

    quantity: Quantity
    value: float
    epistemic_std: float = 0.0
    sampling_std: float = 0.0
    method: str = ""
    calls: dict[str, int] = field(default_factory=dict)
    cost: float = 0.0
    warnings: tuple[str, ...] = ()
    uncertainty: dict[str, float] = field(default_factory=dict)
    sensitivity: dict[str, float] = field(default_factory=dict)
    diagnostics: dict[str, Any] = field(default_factory=dict, compare=False)
    draws: Array | None = field(default=None, compare=False)
    unexplored_parts: dict[str, float] = field(default_factory=dict)
    guarantee: str = ""
    extrapolated: float | None = None
    design_points: tuple[DesignPoint, ...] = ()
    mode_probabilities: dict[str, float] = field(default_factory=dict)
    _errors: ErrorModel = field(default_factory=ErrorModel)

    @property
    def std(self) -> float:
        """The standard error, of both kinds together."""
        return math.hypot(self.epistemic_std, self.sampling_std)

    @property
    def cov(self) -> float:
        """The coefficient of variation, ``std / abs(value)``."""
        return self.std / abs(self.value) if self.value else math.inf

    @property
    def reliability_index(self) -> float | None:
        """Beta, for a failure probability; None for another quantity."""
        return float(-ndtri(self.value)) if is_probability(self) else None

    @property
    def unexplored(self) -> float:
        """The probability that has not been looked at. Any of it may fail in truth."""
        return min(math.fsum(self.unexplored_parts.values()), 1.0)

    def _bound(self, level: float, epistemic: bool = True) -> float:
        """Return a quantile from the sampling error, and from the ``epistemic`` spread too."""
        value, errors = self.value, self._errors
        z = float(ndtri(level))
        sampling = self.sampling_std * abs(float(stdtrit(errors.degrees_of_freedom, level)))
        if errors.spread is not None and epistemic:
            centre, end = errors.spread.quantiles([0.5, level]).tolist()
            offset = max(abs(end - centre), abs(z) * errors.std_floor)
            if is_probability(self) and value:  # its sampling error is relative
                sampling *= min(1.0, end / value)
            return centre + math.copysign(math.hypot(offset, sampling), z)
        width = math.hypot(z * self.epistemic_std * epistemic, sampling)
        if is_probability(self) and 0 < value < 0.5:  # such errors are skewed: use a lognormal
            ratio = min(width / (abs(z) or 1) / value, _WIDEST)
            return value * math.exp(z * math.sqrt(math.log1p(ratio**2)))
        return value + math.copysign(width, z)

    def quantile(self, level: float) -> float:
        """A one-sided bound.

        Args:
            level: a probability between 0 and 1.

        Returns:
            The value that the truth lies below with that probability.
        """
        level = check_number("level", level, above=0, below=1)
        if math.isnan(self.value):
            return (
                float(level > 0.5) if is_probability(self) else math.copysign(math.inf, level - 0.5)
            )
        bound, trials = self._bound(level), self._errors.trials
        if trials and self.value < 0.5 < level:  # the exact binomial bound
            bound = max(bound, self.value - math.expm1(math.log1p(-level) / trials))
        elif trials and level < 0.5 < self.value:
            bound = min(bound, float(level ** (1 / trials)))
        return min(max(bound, 0.0), 1.0) if is_probability(self) else bound

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The range that holds the truth, over both kinds of error.

        It is widened, if need be, to hold ``value`` and its own error. If the event happened
        always or never, it is one-sided.

        Args:
            level: the probability with which it holds the truth.

        Returns:
            Its two ends.
        """
        sides = 1 if self._errors.trials else 2
        tail = (1 - check_number("level", level, above=0, below=1)) / sides
        low, high = self.quantile(tail), self.quantile(1 - tail)
        if math.isnan(self.value):
            return low, high
        low = min(low, self._bound(tail, epistemic=False))
        high = max(high, self._bound(1 - tail, epistemic=False))
        if (of_the_value := self._value_std) and not self._errors.trials:
            alone = Estimate(quantity=self.quantity, value=self.value, sampling_std=of_the_value)
            low, high = min(low, alone.quantile(tail)), max(high, alone.quantile(1 - tail))
        return (max(low, 0.0), min(high, 1.0)) if is_probability(self) else (low, high)

    @property
    def _value_std(self) -> float | None:
        """The error of the posterior mean, without the parameters' spread. None if it has none."""
        from_surrogates = self.diagnostics.get("surrogate_std")
        if from_surrogates in (None, self.epistemic_std):
            return None
        return math.hypot(self.sampling_std, from_surrogates)

    def to_dict(self) -> dict[str, Any]:
        """Return plain data for JSON, with None for a number that is not finite."""

        def finite(number: float | None) -> float | None:
            return float(number) if number is not None and math.isfinite(number) else None

        numbers = ("value", "std", "epistemic_std", "sampling_std", "reliability_index", "cost")
        return {
            "quantity": str(self.quantity),
            **{name: finite(getattr(self, name)) for name in numbers},
            "value_std": finite(self._value_std),
            "interval": [finite(end) for end in self.interval()],
            "unexplored": self.unexplored,
            "unexplored_parts": dict(self.unexplored_parts),
            "guarantee": self.guarantee,
            "extrapolated": self.extrapolated,
            "method": self.method,
            "calls": dict(self.calls),
            "uncertainty": dict(self.uncertainty),
            "sensitivity": dict(self.sensitivity),
            "design_points": [point.to_dict() for point in self.design_points],
            "mode_probabilities": dict(self.mode_probabilities),
            "warnings": list(self.warnings),
        }

    def details(self) -> str:
        """Return all that is known of it as text, of which printing shows only the main lines."""
        return as_text(estimate_rows(self.to_dict()))

    def __repr__(self) -> str:
        return as_text(summary.of_estimate(self.to_dict()))

    def _repr_html_(self) -> str:
        return html_table((), summary.of_estimate(self.to_dict()))


# What the package does with an estimate, and users need not


def is_probability(estimate: Estimate) -> bool:
    return isinstance(measure_of(estimate.quantity), Probability)


def event_probability(estimate: Estimate) -> float:
    """Return the probability of the event, or of the tail, that an estimate is about."""
    return measure_of(estimate.quantity).event_probability(estimate.value)


def errors_of(estimate: Estimate) -> ErrorModel:
    return estimate._errors  # noqa: SLF001


def with_errors(estimate: Estimate, **changes: Any) -> Estimate:
    """Return the estimate with these fields of its ``ErrorModel`` changed."""
    return replace(estimate, _errors=replace(errors_of(estimate), **changes))


def with_spread(estimate: Estimate, spread: Spread) -> Estimate:
    """Return the same value, with this distribution over what is unknown."""
    std = max(spread.std, errors_of(estimate).std_floor)
    spread_out = replace(estimate, epistemic_std=std, draws=spread.evenly(_DRAWS))
    return with_errors(spread_out, spread=spread)


def with_warnings(estimate: Estimate, *warnings: str) -> Estimate:
    return replace(estimate, warnings=(*estimate.warnings, *warnings))


def chance_below(estimate: Estimate, target: float) -> float:
    """Return the posterior probability that the truth is below ``target``."""

    def excess(z: float) -> float:
        return estimate.quantile(float(ndtr(z))) - target

    if excess(-_SUREST) >= 0:
        return float(ndtr(-_SUREST))
    if excess(_SUREST) <= 0:
        return float(ndtr(_SUREST))
    return float(ndtr(bisect(excess, -_SUREST, _SUREST, xtol=_SCORE_TOLERANCE)))
