"""Results that are stored but look wrong. This imports no numerical library."""

import math
import shlex
import statistics
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from seqdesign.campaign.store import EVERY_ID, Store
from seqdesign.experiment import Experiment, by_output, results_of

# A value is wild if its gap to the other results is so many times their range. A few results can
# lie close together by chance, so the factor is then larger, to keep that to one time in _ODDS.
_GAP_BY_HAND, _GAP_BY_RUN, _ODDS = 5.0, 1000.0, 1000.0
_ONE_IN = 10  # results may be wild. A campaign's own gather at the limit, and the rest are not.
_ROUNDING = 1e-6  # relative: results that differ by less are equal
_SURPRISE = 10.0  # standard deviations from its prediction, for a result that was typed
_MISS = 0.5  # of the other results' range, by which it must also be off
_ATYPICAL = 3.0  # widths of a node's usual range, beyond that range
# A probe is borne out by another within this share of each input's usual range, if their results
# differ by less than that share of its error.
_BESIDE, _ALIKE = 0.1, 0.5
_UNREPEATABLE = 10  # digits: no two results that scatter agree to so many by chance
_STUCK = 5  # equal results of a test that scatters, with no other among them
# So many equal results at one end, among so many others that all differ, suggest a test's limit.
_PILED, _OTHERS = 4, 3
_NEIGHBOURS = 100  # ids to each side that judge one result, so that telling stays instant
_MOST_SHOWN = 10
_PREDICTION = ("predicted", "predicted_std")


@dataclass(frozen=True)
class Flag:
    """Attributes:
    experiment: with only the one result that is meant.
    inputs: the names of those that may be at fault.
    output: the name of that result, if the run has several.
    """

    experiment: Experiment
    cause: str
    inputs: tuple[str, ...] = ()
    output: str = ""


def _number(experiment: Experiment) -> float:
    assert isinstance(experiment.value, float)
    return experiment.value


def _ordinary_range(values: Sequence[float], gap: float) -> tuple[float, float]:
    """The range of all but a few of ``values``, and of those few that chain on to the rest."""
    ordered, count = sorted(values), len(values)
    few = min(max(2, count // _ONE_IN), count // 3)  # so that two slips do not hide each other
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
    return ordered[0], ordered[-1]  # most of them are equal, which gives no scale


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
        # A request may lie anywhere. One that was run elsewhere has lost its prediction.
        elif typed and experiment.predicted is None and _atypical(x, usual):
            cause = f"was run at {name}={x:g}, which is usually {usual[0]:.3g} to {usual[1]:.3g}"
            yield Flag(experiment, cause, (name,))


def _borne_out(e: Experiment, results: Sequence[Experiment], node: Mapping[str, Any]) -> bool:
    """As when a campaign follows up a failure region that it did not expect."""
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
        marker = e.id not in typed and repeats[value] > 1  # as a solver gives for a collapse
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
    """Results of a test that are copies of one draw."""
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
    """Run-outs that were entered as failures, or readings at a limit of detection."""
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
    """The experiment once for each output that is a plain number, as if that were its only one."""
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
    """At most one for each result that has not been confirmed, in the order of their ids."""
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
    """A sentence for each flag, or for that of one result, with the command that corrects it."""
    ids = EVERY_ID if id is None else range(int(id) - _NEIGHBOURS, int(id) + _NEIGHBOURS)
    found = [flag for flag in flags(store, ids) if id in (None, flag.experiment.id)]
    lines = [_in_words(flag, store) for flag in found[:_MOST_SHOWN]]
    if rest := found[_MOST_SHOWN:]:
        listed = ", ".join(str(flag.experiment.id) for flag in rest[: 10 * _MOST_SHOWN])
        lines.append(f"Check {len(rest):,} more experiments likewise: {listed}.")
    return lines
