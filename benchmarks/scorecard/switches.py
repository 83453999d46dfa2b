"""Switching off one mechanism of the engine by name, to measure what it buys.

Each switch replaces a private name of the package for the time of one campaign. So the package has
no code for this, and none of it is public. A test fails if a name here no longer exists.
"""

import contextlib
import math
import pkgutil
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any
from unittest import mock

import numpy as np


@dataclass(frozen=True)
class Switch:
    """Attributes:
    families: those on which the mechanism acts.
    replacements: by the dotted path of each name below ``seqdesign``, what takes its place.
    """

    families: tuple[str, ...]
    replacements: dict[str, Any]


@dataclass(frozen=True)
class Wrapping:
    """A replacement that is made from the original."""

    wrap: Callable[[Any], Any]


def _returning(value: Any) -> Callable[..., Any]:
    return lambda *args, **kwargs: value


_NONE, _NOTHING = _returning(None), _returning(())


def _off(families: str, path: str, replacement: Any) -> Switch:
    return Switch(tuple(families.split(", ")), {path: replacement})


def _without_check(families: str, path: str) -> Switch:
    return _off(families, f"checks.{path}.requests", _NOTHING)


def _without_curved_trend(variances: property) -> property:
    return property(lambda fit: (*variances.fget(fit)[:2], 0.0, 0.0))


def _without_bounds(gp: Any, *args: Any) -> Any:
    from seqdesign.surrogates.envelope import Piece

    return Piece(gp, [])


def _as_plain_posterior(at_one_scale: type) -> type:
    return at_one_scale.__base__


_FIT, _LEARNER = "surrogates.default_fit.", "surrogates.gp_learner."
_SELECTION, _ENVELOPE = "surrogates.selection.", "surrogates.envelope."
_POPULATION = "sampling.population."
_CANDIDATES, _ERROR = "acquisition.candidates.", "sampling.stated_error."

OF_THE_SURROGATE = {
    "normal-scores": _off("smooth", "surrogates.scaling.InputScaling.by_normal_score", _NONE),
    "logarithms": _off("smooth", "surrogates.scaling.InputScaling.by_logarithm", _NONE),
    "output-warp": _off("smooth", _LEARNER + "_Ladder._coarse", _returning(True)),
    "transforms": _off("smooth, yielding", "surrogates.coordinates._fit_best_transform", _NONE),
    "curved-trend": _off(
        "smooth", "surrogates.hyperparameters.Fit.variances", Wrapping(_without_curved_trend)
    ),
    "roughness": _off("kinked", "surrogates.hyperparameters.Fit.roughness", 0.0),
    "learned-directions": _off("smooth", _FIT + "_MOST_DIRECTIONS", 0),
    "local-calibration": _off(
        "yielding", "surrogates.variance_inflation.LocalInflation.__call__", _returning(1.0)
    ),
    "extrapolation": _off(
        "tails", "surrogates.variance_inflation.LocalInflation._beyond_the_results", _returning(1.0)
    ),
    "noise": _off("noise", _FIT + "_with_noise", lambda _, exact: exact),
    "noise-widening": _off("noise", _LEARNER + "_NOISE_STUDENT", 0),
    "rounding": _off("noise", _SELECTION + "step_of", _returning(0.0)),
    "kinks": _off("kinked", "surrogates.sorting._KinkSearch.best", _NONE),
    "stiff-pieces": _off("hidden modes", "surrogates.pieces._FEW", 0),
    "bounds-on-pieces": _off("kinked", "surrogates.pieces._bounded", _without_bounds),
    "tails-of-pieces": _off("kinked", _ENVELOPE + "NORMAL_UP_TO", math.inf),
    "jumps": _off("collapse", "surrogates.sorting._JumpSearch.best", _NONE),
    "jumps-by-gradients": _off("gradients", "surrogates.gradients.sorting._sides_of_a_jump", _NONE),
    "far-results": _off("collapse", _SELECTION + "far_results", _NONE),
    "markers": _off(
        "collapse", "surrogates.labels._outer_markers", lambda runs, _: np.zeros(len(runs), bool)
    ),
    "runaway": _off("collapse", _SELECTION + "fit_runaway", _NONE),
    "two-values": _off("collapse", _SELECTION + "has_two_values", _returning(False)),
    "classifier-scale": _off(
        "collapse", "surrogates.classifier._AtOneScale", Wrapping(_as_plain_posterior)
    ),
    "classifier-tails": _off("collapse", "surrogates.piecewise.NORMAL_UP_TO", math.inf),
    "inner-markers": _off("surrogate faults", _SELECTION + "inner_marker", _NONE),
    "groups": _off("surrogate faults", _LEARNER + "folds_by_group", _NONE),
    "screening-of-outputs": _off("smooth", "sampling.screening._FEW", math.inf),
}

OF_THE_SEARCH = {
    "initial-corners": _off("smooth", "acquisition.initial._corner", _NONE),
    "corners": _without_check("hidden modes", "corners.Corners"),
    "curved-cover": _off("kinked", "checks.searched_directions._CURVATURES", {}),
    "design-point-checks": _without_check("kinked", "design_points.AtDesignPoints"),
    "follow-up": _without_check("hidden modes", "follow_up.FollowUp"),
    "cross-validated-corners": _off(
        "hidden modes", "checks.observed.Observed.passes_cross_validation", _returning(True)
    ),
    "in-the-tail": _without_check("tails", "in_the_tail.InTheTail"),
    "caps": _off("collapse", "surrogates.caps.at_a_cap", _NONE),
    "near-misses": _without_check("kinked", "near_misses.NearMisses"),
    "gaps": _without_check("smooth", "gaps.Gaps"),
    "spot-checks": _without_check("yielding", "spot_checks.SpotChecks"),
    "repeat-before-a-stop": _without_check("noise", "repeats.Repeat"),
    "scenarios": _without_check("discrete inputs", "scenarios.Scenarios"),
    "posterior-checks": _without_check("parameters", "posterior.AtThePosterior"),
    "confirmed-failure": _without_check("decisions", "failure.ConfirmedFailure"),
    "deep-tail": _without_check("tails", "deep_tail.DeepTail"),
    "runs-for-pieces": _off("hidden modes", _CANDIDATES + "where_a_piece_shows", _NOTHING),
    "runs-in-the-event": _off("collapse", _CANDIDATES + "_in_the_event", _NOTHING),
    "early-probes": _off("smooth", "campaign.planner._ROUGHLY", 0.0),
    "cheap-start": _off("cheaper models", "campaign.planner.Planner._trusting_cheaper", _NONE),
    "cheap-search": _off("cheaper models", "surrogates.gaussian_process._TRACKING", math.inf),
    "steep-mode-samples": _off("hidden modes", _POPULATION + "_is_one_smooth_gp", _returning(True)),
    "rare-value-samples": _off("discrete inputs", _POPULATION + "_at_rare_values", _NONE),
    "redrawn-samples": _off("kinked", _POPULATION + "_POOR", 0.0),
}

OF_THE_ERROR = {
    "drift": _off("smooth", _ERROR + "_drift", _returning(0.0)),
    "floor-by-h3": _off("kinked", _ERROR + "_h3_std", _returning(0.0)),
    "floor-by-paths": _off("tails", _ERROR + "_path_std", _returning(0.0)),
    "cancelling-errors": _off("many inputs", _ERROR + "coherence", _returning(1.0)),
    "low-trust": _off("kinked", _ERROR + "_LOW_TRUST", 0.8),
}

MECHANISMS = OF_THE_SURROGATE | OF_THE_SEARCH | OF_THE_ERROR


# Faults that are planted on purpose, to show that the scorecard notices them.


def _halving_the_error(over_surrogates: Callable[..., Any]) -> Callable[..., Any]:
    from seqdesign.sampling.estimate import errors_of, with_errors, with_spread

    def halved(*args: Any) -> Any:
        estimate, inner_error = over_surrogates(*args)
        errors = errors_of(estimate)
        estimate = replace(estimate, sampling_std=estimate.sampling_std / 2)
        estimate = with_errors(estimate, std_floor=errors.std_floor / 2)
        if errors.spread is not None:
            estimate = with_spread(estimate, errors.spread.narrowed(0.5))
        return estimate, inner_error

    return halved


def _doubling(initial_size: Callable[..., int]) -> Callable[..., int]:
    return lambda *args: 2 * initial_size(*args)


PLANTED = {
    "no-corners": Switch(
        (), MECHANISMS["corners"].replacements | MECHANISMS["initial-corners"].replacements
    ),
    "halved-error": Switch(
        (),
        {
            "sampling.refinement.over_surrogates": Wrapping(_halving_the_error),
            "sampling.double_loop.over_surrogates": Wrapping(_halving_the_error),
        },
    ),
    "doubled-initial-design": Switch(
        (), {"acquisition.belief.BeliefState.initial_size": Wrapping(_doubling)}
    ),
}

SWITCHES = MECHANISMS | PLANTED


@contextlib.contextmanager
def switched(names: Iterable[str]) -> Iterator[None]:
    """Apply these switches within the block."""
    with contextlib.ExitStack() as stack:
        for name in names:
            for path, new in SWITCHES[name].replacements.items():
                original = pkgutil.resolve_name(f"seqdesign.{path}")
                new = new.wrap(original) if isinstance(new, Wrapping) else new
                stack.enter_context(mock.patch(f"seqdesign.{path}", new))
        yield
