"""The last part of the report: the model, the experiments, and what made them."""

import hashlib
import platform
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from functools import partial
from importlib import metadata
from importlib.util import decode_source
from pathlib import Path

from seqdesign import wording
from seqdesign.campaign.campaign import Campaign, loop_of
from seqdesign.campaign.result import CampaignResult
from seqdesign.censoring import in_words
from seqdesign.experiment import Experiment, describe_inputs
from seqdesign.model.model import Model, state_of
from seqdesign.report import campaign_plots, graph_plot
from seqdesign.report.definitions import KINDS, definition
from seqdesign.report.markup import defined, picture, table, tag
from seqdesign.version import __version__

_WIDEST, _TALLEST = 14.0, 40.0  # the largest size of the graph, in inches


def nodes(model: Model) -> Iterator[str]:
    state = state_of(model)
    yield tag("h2", "The model")
    width, height = graph_plot.natural_size(model)
    size = min(width, _WIDEST), min(height, _TALLEST)
    yield picture("The model's graph", partial(graph_plot.graph, model), size)
    kinds = {node.kind for node in state.graph.nodes.values()}
    yield defined(dict(KINDS[kind] for kind in KINDS if kind in kinds))
    rows = [
        (
            name,
            node.kind.replace("_", " "),
            *map(node.label, ("unit", "description")),
            definition(state, node),
        )
        for name, node in state.graph.nodes.items()
    ]
    yield table(("node", "kind", "unit", "description", "definition"), rows, "nodes")


def spending(campaign: Campaign, result: CampaignResult) -> Iterator[str]:
    yield tag("h2", "What was spent")
    spent = [(label, own["calls"], f"{own['cost']:,.6g}") for label, own in result.spent.items()]
    total = ("in all", sum(result.estimate.calls.values()), f"{result.estimate.cost:,.6g}")
    yield table(("experiment", "calls", "cost"), [*spent, total], "short")
    if sum(row["value"] is not None for row in campaign.history) > 1:
        draw = partial(campaign_plots.convergence, campaign, against="cost")
        yield picture("The estimate against cost", draw)


def _row(e: Experiment) -> Sequence[object]:
    inputs = describe_inputs(e.inputs, ".6g")
    value = e.message if e.value is None else in_words(e.value, ".8g")
    told = e.told_at[:16].replace("T", "\u00a0").replace("-", "\u2011")  # so that it is not broken
    return e.id, e.label, inputs, value, e.state, e.check or e.reason, f"{e.cost:g}", told


def experiments(campaign: Campaign) -> Iterator[str]:
    yield tag("h2", "Every experiment")
    purposes = {e.purpose: e.check or e.reason for e in campaign.experiments}
    yield table(("reason", "purpose"), [(name, text) for text, name in purposes.items()], "short")
    header = ("id", "experiment", "inputs", "result", "state", "reason", "cost", "told (UTC)")
    yield table(header, map(_row, campaign.experiments), "log")
    if corrections := loop_of(campaign).store.corrections():
        yield tag("p", "These results were later corrected or withdrawn:")
        yield table(header, (_row(old) for _, old in corrections), "log")


def source(path: Path) -> Iterator[str]:
    data = path.read_bytes()
    yield tag("h2", "The model file")
    meaning = (
        "is a fingerprint of its bytes, which sha256sum prints too. It does not cover the files "
        "that it reads or imports."
    )
    yield defined({"Its SHA-256 checksum": meaning})
    yield table((), [("file", path.name), ("SHA-256", hashlib.sha256(data).hexdigest())])
    yield tag("pre", decode_source(data))


def provenance(campaign: Campaign) -> Iterator[str]:
    loop = loop_of(campaign)
    yield tag("h2", "Seed and versions")
    meaning = "covers what the estimate depends on, and so not comments, costs or simulators."
    yield defined({"The model's checksum": meaning, "The seed": "fixes the random numbers."})
    made = [
        ("made by", wording.maker(loop.made_by)),
        ("seed", campaign.seed),
        ("written", f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC"),
        ("seqdesign", f"{__version__} (campaign begun with {loop.store.setting('created_by')})"),
        ("Python", platform.python_version()),
        *((name, metadata.version(name)) for name in ("torch", "gpytorch", "numpy", "scipy")),
    ]
    yield table((), made, "short")
