"""The report: one HTML page that needs no other file and runs no script."""

from collections.abc import Iterator, Mapping
from importlib import resources
from pathlib import Path
from typing import Any

from matplotlib import style

from seqdesign.campaign.campaign import Campaign
from seqdesign.errors import InputError, check_number, suggest
from seqdesign.graph.graph import Graph
from seqdesign.graph.nodes import Parameter, Random
from seqdesign.model.model import state_of
from seqdesign.report import assurance, findings, life, record
from seqdesign.report.markup import tag

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def _checked(characteristic: object, graph: Graph) -> dict[str, float]:
    if not isinstance(characteristic, Mapping):
        raise InputError("characteristic must map names to values, as in {'strength': 355}.")
    names = graph.names(Random) + graph.names(Parameter)
    for name in (name for name in characteristic if name not in names):
        raise InputError(
            f"characteristic names {name!r}, which is no random input or parameter. "
            f"{suggest(name, names)}"
        )
    return {k: check_number(f"The characteristic {k!r}", x) for k, x in characteristic.items()}


def _sections(
    campaign: Campaign,
    model_file: Path | None,
    characteristic: object,
    plan: Mapping[str, Any] | None,
) -> Iterator[str]:
    model = campaign.model
    graph = state_of(model).graph
    values = _checked({} if characteristic is None else characteristic, graph)
    result = campaign.result()
    validated = assurance.cross_validation(campaign, result.estimate)
    yield from findings.verdict(campaign, result, validated.warnings())
    yield from life.actions(result)
    yield from life.over_the_life(campaign, plan)
    yield from findings.unexplored(result.estimate)
    yield from findings.design_points(result.estimate, graph, values)
    yield from findings.derivatives(campaign, result.estimate)
    yield from assurance.validation(campaign, validated)
    yield from assurance.checks(campaign, result.estimate)
    yield from findings.uncertainty(campaign, result.estimate)
    yield from record.nodes(model)
    yield from record.spending(campaign, result)
    yield from record.experiments(campaign)
    yield from record.source(model_file) if model_file else ()
    yield from record.provenance(campaign)


def render(
    campaign: Campaign,
    title: str,
    model_file: Path | None = None,
    characteristic: object = None,
    plan: Mapping[str, Any] | None = None,
) -> str:
    css = (resources.files("seqdesign.report") / "page.css").read_text()
    heading = f"Reliability report: {title}"
    with style.context("default"):  # whatever the user's matplotlib settings are
        sections = list(_sections(campaign, model_file, characteristic, plan))
    return "\n".join(
        [
            '<!doctype html><html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            f"{tag('title', heading)}<style>{css}</style></head><body>{tag('h1', heading)}",
            *sections,
            "</body></html>",
        ]
    )
