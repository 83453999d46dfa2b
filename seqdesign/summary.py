"""The few lines in which a result is printed. ``wording`` has the lines of its details."""

from collections.abc import Mapping
from typing import Any

from seqdesign import wording
from seqdesign.wording import Rows, number

_RARE = 0.1  # A smaller probability is easier to grasp as one in so many.
_MOST_MODES = 4
_FOR_DETAILS = "For design points and more, use details() or --details."
_ADVICE = {
    None: "Go on with run, or with ask and tell.",
    "budget": "Raise the budget and run again. Until then, go by the interval and not the value.",
    "stalled": "Deal with the cause that the warning names, or go by the interval.",
}
_UNCHECKED = "Raise the budget and run again. Do not rely on this until it has passed the checks."
_HEED = "Deal with the warnings before you rely on this."
_CHECK = "Before you sign it, check it against the simulator with the method MFIS."


def _index(estimate: Mapping[str, Any]) -> str:
    beta, value = estimate["reliability_index"], estimate["value"]
    if beta is None:
        return ""
    odds = float(f"{1 / value:.2g}")
    return f"{beta:.2f}" + f", or about one failure in {odds:,.0f}" * (value < _RARE)


def _error(std: float | None, value: float | None) -> str:
    if not (std and value):
        return number(std, 2)
    percent = float(f"{100 * std / abs(value):.2g}")
    return f"{number(std, 2)} ({percent:,g}%)"


def _sureness(estimate: Mapping[str, Any]) -> Rows:
    value, of_the_mean = estimate["value"], estimate.get("value_std")
    if not value:
        return []
    if of_the_mean is None:
        return [("how sure", f"The standard error is {_error(estimate['std'], value)}.")]
    noun = "probability" if estimate["quantity"].startswith("P(") else "value"
    unknown = estimate["uncertainty"]
    cause = (
        f", mostly because {max(unknown, key=unknown.get)!r} is not known exactly"
        if unknown
        else ""
    )
    return [
        ("how sure", f"The mean {noun} is known to within {_error(of_the_mean, value)}."),
        ("", f"The true {noun} could lie anywhere in the interval{cause}."),
    ]


def _unexplored(estimate: Mapping[str, Any]) -> str:
    size, _, where = wording.unexplored(estimate).partition(" ")
    if where.startswith("("):  # There are several causes.
        return f"Some inputs, with a probability of {size} {where}. Any of them may fail."
    return size and f"The inputs {where} have a probability of {size}. They may fail."


def _about_the_answer(estimate: Mapping[str, Any]) -> Rows:
    return [
        ("estimate", wording.answer(estimate)),
        ("reliability index", _index(estimate)),
        *_sureness(estimate),
        ("failure modes", wording.modes(estimate, _MOST_MODES)),
        ("not looked at", _unexplored(estimate)),
    ]


def _warnings(estimate: Mapping[str, Any]) -> Rows:
    return [("warning", text) for text in estimate["warnings"]]


def of_estimate(estimate: Mapping[str, Any]) -> Rows:
    """Return the labelled lines for ``Estimate.to_dict()``."""
    calls = estimate["calls"] and f", with {wording.calls(estimate['calls'], estimate['cost'])}"
    rows = [
        *_about_the_answer(estimate),
        ("method", estimate["method"] and f"{estimate['method']}{calls or ''}"),
        *_warnings(estimate),
        ("next", f"{_HEED} " * bool(estimate["warnings"]) + _FOR_DETAILS),
    ]
    return [row for row in rows if row[1]]


def _next(result: Mapping[str, Any]) -> str:
    if result["stopped_by"] == "budget" and result.get("checks_left"):
        return f"{_UNCHECKED} {_FOR_DETAILS}"
    estimate = result["estimate"]
    has_surrogate = "beyond" in estimate.get("unexplored_parts", {})
    needs_check = has_surrogate and not result.get("independent_estimates")
    usual = _HEED if estimate["warnings"] else _CHECK * needs_check
    return f"{_ADVICE.get(result['stopped_by'], usual)} {_FOR_DETAILS}".strip()


def of_result(result: Mapping[str, Any]) -> Rows:
    """Return the labelled lines for ``CampaignResult.to_dict()``."""
    spent = result["spent"]
    counts = {label: total["calls"] for label, total in spent.items()}
    rows = [
        *wording.choice_rows(result),
        *_about_the_answer(result["estimate"]),
        *wording.verdict_rows(result),
        ("spent", wording.calls(counts, sum(total["cost"] for total in spent.values()))),
        *_warnings(result["estimate"]),
        ("next", _next(result)),
    ]
    return [row for row in rows if row[1]]
