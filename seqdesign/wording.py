"""Estimates and campaigns in words, for the terminal, notebooks and the report alike."""

import html
import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from statistics import NormalDist
from typing import Any

Rows = list[tuple[str, str]]  # a label and a text for each line

STOP_REASONS = {
    "converged": "the estimate is as precise as was asked",
    "decided": "the estimate is clearly on one side of the target",
    "budget": "the budget is spent",
    "stalled": "no experiment that it can make would reduce the remaining uncertainty",
}
NOTHING_PAYS = "no further experiment is worth more than it costs"
UNEXPLORED = {
    "beyond": "beyond the runs",
    "bounds": "outside the bounds",
    "crashes": "where it crashes",
    "markers": "where it gives no result",
    "rounding": "within the rounding",
    "censored": "where it is censored",
    "undefined": "where it gives NaN",
    "data": "beyond the data",
    "copula": "beyond the copula's reach",
}
WHAT_IF = (
    "This is a what-if: the model, the quantity or the design is not the campaign's own, so the "
    "stored estimate is left alone. To go on with this one, use run or ask."
)
_MOST_POINTS, _MOST_INPUTS = 4, 6  # design points in a printed result, and inputs of each
_SLIGHT = 0.05  # an alpha that is too small to list
_LEAST_SHARE = 1e-4  # A smaller extrapolated share of a value is not given as a figure.
_TRACE = 1e-3  # A smaller share of what is not looked at does not show in two digits.


def number(value: float | None, digits: int = 4) -> str:
    if value is None:
        return "unknown"
    return f"{value:.{digits - 1}e}" if 0 < abs(value) < 0.01 else f"{value:.{digits}g}"


def probability(value: float | None) -> str:
    """Return it in one notation, so that a column of them can be compared."""
    return f"{value:.2e}" if value else number(value)


def cost(found: Mapping[str, Any]) -> str:
    """Return one line for ``Cost.to_dict()``."""
    if found["value"] is None:
        return "not known"
    value, low, high = (
        f"{x:,.4g}" if abs(x) < 1e3 else f"{x:,.0f}" for x in (found["value"], *found["interval"])
    )
    return value if low == high else f"{value}  (95% interval {low} to {high})"


def stopped(reason: str | None) -> str:
    return f"{reason}: {STOP_REASONS[reason]}" if reason else ""


def answer(estimate: Mapping[str, Any]) -> str:
    """Return one line for ``Estimate.to_dict()``, with enough digits to tell the ends apart."""
    value, (low, high), digits = estimate["value"], estimate["interval"], 3
    while (
        digits < 9
        and value
        and estimate["std"]
        and estimate["std"] < abs(value) / 10 ** (digits - 1)
    ):
        digits += 1
    if value is None:
        return f"{estimate['quantity']} is not known yet"
    if value and low == high:
        return f"{estimate['quantity']} = {number(value, 6)}"
    return (
        f"{estimate['quantity']} = {number(value, digits)}  "
        f"(95% interval {number(low, digits)} to {number(high, digits)})"
    )


def _shares(shares: Mapping[str, float]) -> str:
    largest = sorted(shares.items(), key=lambda item: -item[1])[:6]
    return ", ".join(f"{name} {share:.0%}" for name, share in largest if share >= 0.005)


def design_value(value: float | list[float] | None) -> str:
    if isinstance(value, list):
        return f"[{min(value):.4g} to {max(value):.4g}]"
    return "unknown" if value is None else f"{value:.4g}"


def design_point(point: Mapping[str, Any]) -> str:
    """Return one line for ``DesignPoint.to_dict()``, with each alpha in brackets."""
    ranked = sorted(point["alpha"].items(), key=lambda item: -abs(item[1]))[:_MOST_INPUTS]
    inputs = ", ".join(
        f"{name}={design_value(point['inputs'].get(name))} ({alpha:+.2f})"
        for name, alpha in ranked
        if abs(alpha) >= _SLIGHT
    )
    index, share = point["reliability_index"], point["share"]
    mode = f"mode {name!r}, " if (name := point.get("mode")) else ""
    return f"{mode}index {index:.2f}, {share:.0%} of the probability: {inputs}"


def modes(estimate: Mapping[str, Any], most: int | None = None) -> str:
    """Return each named failure mode with its own probability, the likeliest first."""
    every = estimate.get("mode_probabilities") or {}
    seen = [f"{name} {value:.1e}" for name, value in every.items() if value]
    shown = seen[:most]
    rest = f", and {len(seen) - len(shown)} more" * (len(seen) > len(shown))
    unseen = [name for name, value in every.items() if not value]
    others = ", ".join(unseen) if most is None or len(unseen) <= most else f"{len(unseen)} others"
    return ", ".join(shown) + rest + f"; not seen to fail: {others}" * bool(unseen)


def _design_point_rows(points: Sequence[Mapping[str, Any]]) -> Rows:
    rows = [("design point", design_point(point)) for point in points[:_MOST_POINTS]]
    if rest := points[_MOST_POINTS:]:
        rows.append(("", f"and {len(rest)} more, with {sum(p['share'] for p in rest):.0%}"))
    return rows


def target(value: float, quantity: str) -> str:
    """Return a target in words. That of a probability comes with its reliability index."""
    if not quantity.startswith("P("):
        return f"{value:g}"
    return f"{value:.4g} (reliability index {-NormalDist().inv_cdf(value):.2f})"


def unexplored(estimate: Mapping[str, Any]) -> str:
    parts = estimate.get("unexplored_parts") or {}  # older campaign files have none
    parts = {cause: p for cause, p in parts.items() if p > _TRACE * sum(parts.values())}
    if len(parts) < 2:
        return "".join(f"{number(p, 2)} {UNEXPLORED[cause]}" for cause, p in parts.items())
    causes = ", ".join(f"{number(p, 2)} {UNEXPLORED[cause]}" for cause, p in parts.items())
    return f"{number(estimate['unexplored'], 2)} ({causes})"


def _extrapolated(share: float | None) -> str:
    if share is None:
        return ""
    size = f"{100 * share:.3g}%" if share >= _LEAST_SHARE else f"under {_LEAST_SHARE:.2%}"
    return f"{size} of the value comes from results worse than any run has given"


def confidence(probability: float) -> str:
    """Return it as a percentage, rounded down so that it never reads as more than was reached."""
    return "over 99.99%" if probability > 0.9999 else f"{math.floor(1000 * probability) / 10:g}%"


def error_rows(estimate: Mapping[str, Any]) -> Rows:
    """Return the lines that say how large the error is, and where it comes from."""
    std, epistemic, sampling = (
        number(estimate[key], 2) for key in ("std", "epistemic_std", "sampling_std")
    )
    if (of_the_mean := estimate.get("value_std")) is None:
        parts = f"experiments can reduce {epistemic} of it, and more samples {sampling}"
        return [("standard error", f"{std}  ({parts})")]
    skewed = (estimate["std"] or 0) > abs(estimate["value"] or 0) > 0
    why = " That is more than the mean, since a few unlikely parameters would give far more."
    return [
        ("error of the mean", f"{number(of_the_mean, 2)}, from the surrogates and the sampling"),
        ("true value", f"Its standard deviation about that mean is {std}.{why * skewed}"),
    ]


def estimate_rows(estimate: Mapping[str, Any]) -> Rows:
    """Return every labelled line for ``Estimate.to_dict()``."""
    beta = estimate["reliability_index"]
    rows = [
        ("estimate", answer(estimate)),
        ("reliability index", "" if beta is None else f"{beta:.3f}"),
        *error_rows(estimate),
        ("not looked at", unexplored(estimate)),
        ("extrapolated", _extrapolated(estimate.get("extrapolated"))),
        ("guarantee", estimate.get("guarantee", "")),
        ("method", estimate["method"]),
        ("calls", calls(estimate["calls"], estimate["cost"]) if estimate["calls"] else ""),
        ("still uncertain", _shares(estimate["uncertainty"])),
        ("driven by", _shares(estimate["sensitivity"])),
        ("failure modes", modes(estimate)),
        *_design_point_rows(estimate.get("design_points", ())),
        *(("warning", warning) for warning in estimate["warnings"]),
    ]
    return [row for row in rows if row[1]]


def spending_rows(spent: Mapping[str, Mapping[str, float]]) -> Rows:
    lines = [calls({name: int(own["calls"])}, own["cost"]) for name, own in spent.items()]
    if len(spent) != 1:
        count, cost = (sum(total[key] for total in spent.values()) for key in ("calls", "cost"))
        lines.insert(0, f"{count:,} experiments for a cost of {cost:,.6g}")
    return [("" if i else "spent", line) for i, line in enumerate(lines)]


def choice_rows(result: Mapping[str, Any]) -> Rows:
    """Return the best action of a ``Choice``, and what each action is expected to cost."""
    if not (costs := result.get("expected_costs")):
        return []
    lines = [f"{name}: {cost(own)}" for name, own in costs.items()]
    listed = [("" if i else "expected costs", line) for i, line in enumerate(lines)]
    return [("decision", result["decision"] or "none yet"), *listed]


def verdict_rows(result: Mapping[str, Any]) -> Rows:
    """Return any decision about a target, and why the campaign stopped."""
    rows, is_choice = [], bool(result.get("expected_costs"))
    sure = result.get("confidence")
    if result.get("decision") and not is_choice:
        aim = target(result["target"], result["estimate"]["quantity"])
        how = "" if sure is None else f", with {confidence(sure)} confidence"
        rows.append(("decision", f"{result['decision']} the target of {aim}{how}"))
    elif sure is not None:
        side = "that the truth is on the same side of the target as the estimate"
        rows.append(("decision", f"none yet: the confidence is {confidence(sure)} {side}"))
    if not (reason := result["stopped_by"]):
        return [*rows, ("stopped", "not yet: this is an interim estimate")]
    why = NOTHING_PAYS if is_choice and reason == "decided" else STOP_REASONS[reason]
    return [*rows, ("stopped", f"{reason}: {why}")]


def result_rows(result: Mapping[str, Any]) -> Rows:
    """Return every labelled line for ``CampaignResult.to_dict()``."""
    first, *rest = estimate_rows({**result["estimate"], "method": "", "calls": {}})
    details, warnings = ([row for row in rest if (row[0] == "warning") == k] for k in (False, True))
    verdict = [*choice_rows(result), first, *verdict_rows(result)]
    return [*verdict, *warnings, *details, *spending_rows(result["spent"])]


def maker(made_by: Mapping[str, Any] | None) -> str:
    """Return the model and the design of a stored estimate."""
    if made_by is None:
        return "a model that was not recorded"
    design = ", ".join(f"{name}={x:.8g}" for name, x in made_by["design"].items())
    model = f"{made_by.get('file', 'the model')} with checksum {made_by['model']}"
    return f"{model}, at {design}" if design else model


def calls(counts: Mapping[str, int], cost: float) -> str:
    spent = ", ".join(f"{count:,} of {name}" for name, count in counts.items())
    total = sum(counts.values())
    if len(counts) == 1:
        spent = f"{total:,} call{'s' * (total != 1)} of {next(iter(counts))}"
    elif counts:
        spent = f"{total:,} calls ({spent})"
    return f"{spent or 'no calls'}, for a cost of {cost:,.6g}"


def text_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = ("   ".join(map(str.ljust, row, widths)).rstrip() for row in (header, *rows))
    return "\n".join(lines)


def html_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a table in which every cell is text, whatever it holds."""

    def line(cells: Sequence[object], tag: str) -> str:
        start = f'<{tag} style="text-align:left">'
        return f"<tr>{''.join(f'{start}{html.escape(str(cell))}</{tag}>' for cell in cells)}</tr>"

    head = f"<thead>{line(header, 'th')}</thead>" if header else ""
    return f"<table>{head}<tbody>{''.join(line(row, 'td') for row in rows)}</tbody></table>"


def as_text(rows: Rows) -> str:
    indent = " " * 19
    return "\n".join(
        textwrap.fill(
            text,
            100,
            initial_indent=f"{key:<18} ",
            subsequent_indent=indent,
            break_long_words=False,
            break_on_hyphens=False,
        )
        for key, text in rows
    )


def still_needed(count: int | None) -> str:
    if count is None:
        return "unknown, since no experiment on offer would bring the goal much nearer"
    if not count:
        return "none"
    rounded = int(float(f"{count:.2g}"))
    return f"roughly {rounded:,} more result{'s' * (count > 1)}"
