"""The report: one HTML page that needs no other file and runs no script."""

import base64
import io
import platform
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import UTC, datetime
from functools import partial
from html import escape
from importlib import metadata, resources

from matplotlib.figure import Figure

from seqdesign import wording
from seqdesign.campaign.campaign import Campaign, loop_of
from seqdesign.campaign.result import CampaignResult
from seqdesign.censoring import in_words
from seqdesign.experiment import Experiment, describe_inputs
from seqdesign.model import description
from seqdesign.model.model import state_of
from seqdesign.model.nodes import Parameter
from seqdesign.report import campaign_plots, distribution_plots, graph_plot
from seqdesign.version import __version__
from seqdesign.wording import html_table

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_ASSURANCE = ("confidence", "not looked at", "guarantee")
_NOT_LOOKED_AT = (
    "What was not looked at is a probability, and is not part of the interval. Beyond the runs, it "
    "is the most that one failure region behind a plane could add, if it set in so steeply that it "
    "left no trace at any run."
)


def _tag(name: str, text: object, style: str = "") -> str:
    return f"<{name}{style and f' class={style}'}>{escape(str(text))}</{name}>"


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return f"<div class=scroll>{html_table(header, rows)}</div>"


def _picture(text: str, draw: Callable[..., object], size: tuple[float, float] = (7, 3.4)) -> str:
    figure, data = Figure(figsize=size, layout="constrained"), io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the tables show every name in full
        draw(ax=figure.subplots())
        figure.savefig(data, format="png", dpi=150)
    source = f"data:image/png;base64,{base64.b64encode(data.getvalue()).decode()}"
    return f'<img alt="{escape(text)}" width="{size[0] * 96:.0f}" src="{source}">'


def _verdict(campaign: Campaign, result: CampaignResult) -> Iterator[str]:
    estimate = result.estimate
    value, _, interval = wording.answer(estimate.to_dict()).rpartition("  ")
    yield _tag("p", value or interval, "answer")
    if value:
        beta = estimate.reliability_index
        index = (
            f"; reliability index {beta:.2f}" if beta is not None and 0 < estimate.value < 1 else ""
        )
        yield _tag("p", interval.strip("()") + index, "interval")
    if result.decision:
        yield _tag("p", f"This is {result.decision} the target of {result.target:g}.", "interval")
    rows = wording.result_rows(result.to_dict())
    if assurance := [row for row in rows if row[0] in _ASSURANCE]:
        yield _table((), assurance)
    if estimate.unexplored_parts:
        yield _tag("p", _NOT_LOOKED_AT)
    yield _tag("h2", "Why it stopped")
    if reason := result.stopped_by:
        yield _tag("p", f"{reason.capitalize()}: {wording.STOP_REASONS[reason]}.")
    else:
        yield _tag("p", "It has not stopped: this is an interim result.", "warning")
    yield _tag("p", f"Stop rule: {loop_of(campaign).stop}.")
    yield _tag("h2", "Warnings")
    cautions = [wording.WHAT_IF] * loop_of(campaign).what_if + list(estimate.warnings)
    yield "".join(_tag("p", text, "warning") for text in cautions) or _tag("p", "None.")


def _uncertainty(campaign: Campaign, result: CampaignResult) -> Iterator[str]:
    estimate, model = result.estimate, campaign.model
    yield _table(
        (), [row for row in wording.estimate_rows(estimate.to_dict()) if row[0] == "standard error"]
    )
    for title, shares in (
        (("unknown", "share of what remains"), estimate.uncertainty),
        (("random input", "share in the event"), estimate.sensitivity),
    ):
        ranked = sorted(shares.items(), key=lambda item: -item[1])
        yield _table(title, [(name, f"{share:.1%}") for name, share in ranked]) if shares else ""
    if estimate.draws is not None:
        yield _picture(
            "The distribution of the answer",
            lambda ax: distribution_plots.distribution(estimate, ax=ax),
        )
    for name in state_of(model).graph.names(Parameter):
        yield _picture(
            f"Prior and posterior of {name}",
            partial(distribution_plots.posterior, model, name),
            (4.8, 2.6),
        )


def _row(e: Experiment) -> Sequence[object]:
    inputs = describe_inputs(e.inputs, ".6g")
    value = e.message if e.value is None else in_words(e.value, ".8g")
    return (
        e.id,
        e.label,
        inputs,
        value,
        e.state,
        e.reason,
        f"{e.cost:g}",
        e.told_at[:16].replace("T", "\u00a0").replace("-", "\u2011"),
    )


def _sections(campaign: Campaign) -> Iterator[str]:
    result, model = campaign.result(), campaign.model
    yield from _verdict(campaign, result)
    yield _tag("h2", "The model")
    tallest = max(map(len, graph_plot.columns_of(model.graph)))
    yield _picture(
        "The model's graph",
        lambda ax: graph_plot.graph(model, ax=ax),
        (9, max(2.5, 0.42 * tallest + 1)),
    )
    yield _table(description.HEADER, description.rows(state_of(model)))
    yield _tag("h2", "What was spent")
    spent = [
        (label, total["calls"], f"{total['cost']:,.6g}") for label, total in result.spent.items()
    ]
    total = ("in all", sum(result.estimate.calls.values()), f"{result.estimate.cost:,.6g}")
    yield _table(("experiment", "calls", "cost"), [*spent, total])
    if len(campaign.history) > 1:
        yield _picture(
            "The estimate against cost",
            lambda ax: campaign_plots.convergence(campaign, against="cost", ax=ax),
        )
    yield _tag("h2", "What uncertainty remains")
    yield from _uncertainty(campaign, result)
    yield _tag("h2", "Every experiment")
    header = ("id", "experiment", "inputs", "result", "state", "reason", "cost", "told (UTC)")
    yield _table(header, map(_row, campaign.experiments))
    if corrections := loop_of(campaign).store.corrections():
        yield _tag("p", "These results were later corrected or withdrawn:")
        yield _table(header, (_row(old) for _, old in corrections))
    yield _tag("h2", "Seed and versions")
    versions = [(name, metadata.version(name)) for name in ("torch", "gpytorch", "numpy", "scipy")]
    made = [
        ("made by", wording.maker(loop_of(campaign).made_by)),
        ("seed", campaign.seed),
        ("written", f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC"),
        (
            "seqdesign",
            f"{__version__} (campaign begun with {loop_of(campaign).store.setting('created_by')})",
        ),
        ("Python", platform.python_version()),
    ]
    yield _table((), made + versions)


def render(campaign: Campaign, title: str) -> str:
    style = (resources.files("seqdesign.report") / "page.css").read_text()
    heading = f"Reliability report: {title}"
    return "\n".join(
        [
            '<!doctype html><html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            f"{_tag('title', heading)}<style>{style}</style></head><body>{_tag('h1', heading)}",
            *_sections(campaign),
            "</body></html>",
        ]
    )
