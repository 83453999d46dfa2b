"""Flags for stored results that look like mistakes. This module imports no numerical library."""

import math
import shlex
import statistics
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from seqdesign.campaign.store import EVERY_ID, Store
from seqdesign.experiment import Experiment, by_output, results_of

# A value is an outlier if its gap to the other results exceeds this multiple of their range. There
# is one factor for typed results and one for those of a run. A few results can lie close together
# by chance, so the factor is then raised to keep false alarms to one in _ODDS.
_GAP_BY_HAND, _GAP_BY_RUN, _ODDS = 5.0, 1000.0, 1000.0
# About one result in this many may be an outlier, and no more. A campaign's runs gather at the
# limit state, and that must not make the others look like outliers.
_ONE_IN = 10
_ROUNDING = 1e-6  # Values with a smaller relative difference than this count as equal.
# A typed result is flagged if it is this many standard deviations from its prediction.
_SURPRISE = 10.0
_MISS = 0.5  # It must also be off by this share of the range of the other results.
# A value is atypical if it lies outside a node's usual range by this many times that range's width.
_ATYPICAL = 3.0
# Another probe confirms a probe if each input is within the share _BESIDE of its usual range, and
# their results differ by less than the share _ALIKE of the prediction's error.
_BESIDE, _ALIKE = 0.1, 0.5
_UNREPEATABLE = 10  # Two results with scatter never agree to more than this many digits by chance.
# A test with scatter is taken to be stuck if it has this many results and all are equal.
_STUCK = 5
# A largest or smallest result suggests a test's limit if it occurs _PILED times as often as is
# usual among the other values, and there are at least _OTHERS of those.
_PILED, _OTHERS = 4, 3
# One result is judged only against this many ids to each side, so that tell stays fast.
_NEIGHBOURS = 100
_MOST_SHOWN = 10
_PREDICTION = ("predicted", "predicted_std")


@dataclass(frozen=True)
class Flag:
    """A stored result that looks like a mistake, and the reason why.

    Attributes:
        experiment: the experiment, reduced to the one result that is flagged.
        inputs: the names of the inputs that may be at fault.
        output: the name of the flagged result, if the run has several.
    """

    experiment: Experiment
    cause: str
    inputs: tuple[str, ...] = ()
    output: str = ""


def _number(experiment: Experiment) -> float:
    assert isinstance(experiment.value, float)
    return experiment.value


def _ordinary_range(values: Sequence[float], gap: float) -> tuple[float, float]:
    """Return the range of ``values`` without their outliers.

    It starts as the narrowest range that holds all but a few, and grows to take in each next value
    that is near enough, as ``gap`` defines it.
    """
    ordered, count = sorted(values), len(values)
    # Leave out two or more if possible, so that two mistakes do not hide each other.
    few = min(max(2, count // _ONE_IN), count // 3)
    low = min(range(few + 1), key=lambda i: ordered[i + count - few - 1] - ordered[i])
    high = low + count - few - 1
    while (width := ordered[high] - ordered[low]) > _ROUNDING * abs(ordered[high]):
        reach = width * max(gap, _ODDS ** (1 / (high - low)))
        if low > 0 and ordered[low] - ordered[low - 1] <= reach:
            low -= 1
        elif high + 1 < count and ordered[high + 1] - ordered[high] <= reach:
            high += 1
        else:
            return ordered[low], ordered[high]
    return ordered[0], ordered[-1]  # Most values are equal, so there is no scale to judge by.


def _atypical(value: float, usual: Sequence[float] | None) -> bool:
    if not usual or usual[0] == usual[1]:
        return False
    margin = _ATYPICAL * (usual[1] - usual[0])
    return not usual[0] - margin <= value <= usual[1] + margin


def _about_inputs(experiment: Experiment, node: Mapping[str, Any], typed: bool) -> Iterator[Flag]:
    for name, x in experiment.inputs.items():
        if isinstance(x, tuple):
            continue
        low, high = node.get("bounds", {}).get(name, (None, None))
        low, high = -math.inf if low is None else low, math.inf if high is None else high
        usual = node.get("usual_inputs", {}).get(name)
        if not math.isclose(
            x, constant := node.get("constants", {}).get(name, x), rel_tol=_ROUNDING
        ):
            yield Flag(experiment, f"was run at {name}={x:g}, but that is {constant:g}", (name,))
        elif not low <= x <= high:
            cause = f"was run at {name}={x:g}, outside the bounds {low:g} to {high:g}"
            yield Flag(experiment, cause, (name,))
        # A campaign may request unusual inputs, so flag only a result without a prediction, such as
        # one that was run at other inputs than were asked for.
        elif typed and experiment.predicted is None and _atypical(x, usual):
            cause = f"was run at {name}={x:g}, which is usually {usual[0]:.3g} to {usual[1]:.3g}"
            yield Flag(experiment, cause, (name,))


def _borne_out(e: Experiment, results: Sequence[Experiment], node: Mapping[str, Any]) -> bool:
    """Return whether a nearby probe gave a similar result, and so confirms a surprising probe.

    That happens when a campaign follows up a failure region that it did not expect.
    """
    usual = node.get("usual_inputs", {})
    if e.reason != "probe" or not isinstance(e.predicted, float) or not usual:
        return False
    error = abs(_number(e) - e.predicted)

    def beside(other: Experiment) -> bool:
        pairs = ((e.inputs.get(k), other.inputs.get(k), ends) for k, ends in usual.items() if ends)
        return all(
            abs(a - b) <= _BESIDE * max(high - low, abs(a - (low + high) / 2))
            for a, b, (low, high) in pairs
            if isinstance(a, float) and isinstance(b, float)
        )

    others = (other for other in results if other.reason == "probe" and other.id != e.id)
    return any(abs(_number(o) - _number(e)) < _ALIKE * error and beside(o) for o in others)


def _about_values(
    results: Sequence[Experiment], node: Mapping[str, Any], typed: set[int]
) -> Iterator[Flag]:
    values, usual = [_number(e) for e in results], node.get("usual_result")
    repeats = Counter(values)
    ranges = {
        True: _ordinary_range(values, _GAP_BY_HAND),
        False: _ordinary_range(values, _GAP_BY_RUN),
    }
    for e, value in zip(results, values, strict=True):
        low, high = ranges[e.id in typed]
        foreseen = e.surprise is not None and e.surprise < _SURPRISE
        # A repeated value from a run may be a solver's marker for a collapse.
        marker = e.id not in typed and repeats[value] > 1
        if not (low <= value <= high or foreseen or marker):
            yield Flag(e, f"is far from the other results, of {low:.4g} to {high:.4g}")
        elif e.id not in typed:
            continue
        elif usual and _atypical(value, usual):
            yield Flag(e, f"is far from what the model expects, {usual[0]:.3g} to {usual[1]:.3g}")
        elif isinstance(e.predicted, float) and e.surprise is not None and not foreseen:
            others = [other for other in values if other != value] or [value]
            if abs(value - e.predicted) > _MISS * (max(others) - min(others)):
                yield Flag(e, f"was predicted as {e.predicted:.4g} +- {e.predicted_std:.2g}")


def _repeats(results: Sequence[Experiment], typed: set[int]) -> Iterator[Flag]:
    """Yield a flag for each test result that seems to be a copy of an earlier one."""
    first: dict[float, int] = {}
    stuck = len(results) >= _STUCK and len(set(map(_number, results))) == 1
    for e in results:
        value = _number(e)
        earlier = first.setdefault(value, e.id)
        detailed = float(f"{value:.{_UNREPEATABLE}g}") != value
        if earlier != e.id and (detailed or (stuck and e.id not in typed)):
            yield Flag(
                e,
                f"repeats experiment {earlier} exactly, although the test scatters. If a function "
                "makes these results, its state is being copied or restarted",
            )


def _piled_up(results: Sequence[Experiment], typed: set[int]) -> Iterator[Flag]:
    """Yield a flag if many test results are exactly equal to the largest or the smallest.

    They may be run-outs that were entered as failures, or readings at a limit of detection.
    """
    counts = Counter(map(_number, results))
    for end, word, sign in ((max(counts), "largest", ">"), (min(counts), "smallest", "<")):
        first, *same = (e for e in results if _number(e) == end)
        others = [count for value, count in counts.items() if value != end]
        stands_out = len(others) >= _OTHERS and counts[end] >= _PILED * statistics.median(others)
        if stands_out and end and counts[end] > 2 * max(others) and first.id in typed:
            ids = ", ".join(str(e.id) for e in same[:_MOST_SHOWN]) + ", ..." * (
                len(same) > _MOST_SHOWN
            )
            yield Flag(
                first,
                f"is the {word} result, and {len(same)} others ({ids}) are exactly the same. If "
                f"they only reached a limit, as a run-out does, each is a bound: '{sign}{end:.8g}'",
            )


def _numbers(experiment: Experiment) -> Iterator[tuple[str, Experiment]]:
    """Yield each output that is a finite number, with the experiment reduced to that output.

    The name that comes with it is empty if the experiment has only one output.
    """
    several = isinstance(experiment.value, dict)
    predicted, stds = (by_output(experiment, getattr(experiment, k)) for k in _PREDICTION)
    for name, value in results_of(experiment).items():
        if isinstance(value, float) and math.isfinite(value):
            one: dict[str, Any] = {
                "value": value,
                "predicted": predicted.get(name),
                "predicted_std": stds.get(name),
            }
            yield (name, replace(experiment, **one)) if several else ("", experiment)


def flags(store: Store, ids: range = EVERY_ID) -> list[Flag]:
    """Return the flags in order of id: at most one for each result that is not confirmed."""
    with store.reading():
        experiments, sources = store.experiments(ids), store.sources(ids)
        structure = store.setting("structure", {})
    typed = {e.id for e in experiments if e.reason == "given" or sources.get(e.id) == "hand"}
    by_label = defaultdict(list)
    for e in experiments:
        for output, alone in _numbers(e):
            by_label[e.label, output].append(alone)
    found: list[Flag] = []
    for (_, output), results in by_label.items():
        node = structure.get(results[0].name, {})
        own = [flag for e in results for flag in _about_inputs(e, node, e.id in typed)]
        if not node.get("likelihood"):
            wild = _about_values(results, node, typed)
            own += (flag for flag in wild if not _borne_out(flag.experiment, results, node))
        if node.get("kind") == "measurement" and not node.get("likelihood"):
            own += _repeats(results, typed)
        if node.get("kind") == "measurement" or node.get("noise_std") or "seeded" in node:
            own += _piled_up(results, typed)
        found += (replace(flag, output=output) for flag in own)
    by_id = {flag.experiment.id: flag for flag in reversed(found)}
    return [by_id[id] for id in sorted(by_id) if sources.get(id) != "confirmed"]


def _in_words(flag: Flag, store: Store) -> str:
    e = flag.experiment
    value = repr(e.value) if flag.inputs else "VALUE"
    if store.path is None:
        value = f"{{{flag.output!r}: {value}}}" if flag.output else value
        inputs = "".join(f", inputs={{{name!r}: VALUE}}" for name in flag.inputs)
        cure = f"campaign.correct({e.id}, {value}{inputs})"
    else:
        value = f"--output {shlex.quote(f'{flag.output}={value}')}" if flag.output else value
        inputs = "".join(f" --input {shlex.quote(f'{name}=VALUE')}" for name in flag.inputs)
        cure = f"seqdesign tell {shlex.quote(str(store.path))} {e.id} {value}{inputs} --correct"
    return (
        f"Check experiment {e.id}: {flag.output or e.label} = {e.value:.8g} {flag.cause}. It is "
        "stored and in use. Correct it, or confirm it by giving the same value again, with: "
        f"{cure}"
    )


def flag_warnings(store: Store, id: int | None = None) -> list[str]:
    """Return a warning for each flag, or only for that of ``id``, which says how to correct it."""
    ids = EVERY_ID if id is None else range(int(id) - _NEIGHBOURS, int(id) + _NEIGHBOURS)
    found = [flag for flag in flags(store, ids) if id in (None, flag.experiment.id)]
    lines = [_in_words(flag, store) for flag in found[:_MOST_SHOWN]]
    if rest := found[_MOST_SHOWN:]:
        listed = ", ".join(str(flag.experiment.id) for flag in rest[: 10 * _MOST_SHOWN])
        lines.append(f"Check {len(rest):,} more experiments likewise: {listed}.")
    return lines
