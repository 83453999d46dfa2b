"""Experiments as the rows of a spreadsheet."""

from collections.abc import Sequence

from seqdesign.censoring import plain
from seqdesign.cli import gradients, labels
from seqdesign.cli.columns import RECORD, Structure, output_title, outputs_of, title_of, units_of
from seqdesign.cli.notation import vector_cell
from seqdesign.cli.tables import Rows
from seqdesign.experiment import Experiment
from seqdesign.simulators.seeds import SEED


def to_rows(
    experiments: Sequence[Experiment],
    structure: Structure,
    record: bool = False,
    purposes: bool = False,
) -> Rows:
    """Return a header and a row for each experiment.

    Args:
        record: add the state, the cost and the times.
        purposes: add each experiment's purpose, even if the model has no units or descriptions.
            By default the requests of such a model have no column of text after their results,
            since programs read those rows by position.
    """
    inputs = [title_of(name) for e in experiments for name in e.inputs]
    results = [title for e in experiments for title in _result_titles(e, structure)] or ["result"]
    notes = {e.name: _notes(e.name, structure) for e in experiments}
    noted = [k for k in (labels.UNIT, labels.DESCRIPTION) if any(own[k] for own in notes.values())]
    periods = [labels.PERIOD] * (record and any(e.period is not None for e in experiments))
    explained = [labels.PURPOSE] * (purposes or record or bool(noted))
    seeds = [SEED] * any(e.seed is not None for e in experiments)
    slopes = [title for e in experiments for title in gradients.cells_of(e, structure)]
    titles = [
        "id",
        "experiment",
        *inputs,
        *seeds,
        *results,
        *slopes,
        *noted,
        *(RECORD if record else ()),
        *periods,
        *explained,
    ]
    header = list(dict.fromkeys(titles))
    units = _units(experiments, structure)
    rows: Rows = [[labels.with_unit(title, units.get(title, "")) for title in header]]
    for e in experiments:
        value = plain(e.value)
        told = value if isinstance(value, dict) else {}
        cells = {"id": e.id, "experiment": e.label, "result": None if told else value}
        cells |= {SEED: e.seed, labels.PURPOSE: e.purpose, labels.PERIOD: e.period}
        cells |= {
            title_of(k): vector_cell(x) if isinstance(x, tuple) else x for k, x in e.inputs.items()
        }
        cells |= {output_title(name): x for name, x in told.items()}
        cells |= gradients.cells_of(e, structure)
        cells |= {name: getattr(e, name) for name in RECORD} | notes[e.name]
        rows.append([cells.get(title) for title in header])
    return rows


def _notes(name: str, structure: Structure) -> dict[str, str | None]:
    node = structure.get(name, {})
    return {
        labels.UNIT: labels.unit_of(node, name) or None,
        labels.DESCRIPTION: labels.description_of(node, name) or None,
    }


def _units(experiments: Sequence[Experiment], structure: Structure) -> dict[str, str]:
    return units_of({e.name: structure[e.name] for e in experiments if e.name in structure})


def _result_titles(experiment: Experiment, structure: Structure) -> list[str]:
    told = experiment.value if isinstance(experiment.value, dict) else ()
    names = [*outputs_of(structure.get(experiment.name, {})), *told]
    return list(map(output_title, names)) or ["result"]
