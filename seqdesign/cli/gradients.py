"""The columns of a sheet that hold derivatives, such as ``d sag/d load``."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from seqdesign.cli.notation import TOO_LONG, Notation, vector_cell
from seqdesign.cli.tables import Cell, key
from seqdesign.errors import InputError
from seqdesign.experiment import Experiment, gradients_of
from seqdesign.with_gradient import Gradient, WithGradient

Place = tuple[str, str]  # an output, and an input
Structure = Mapping[str, Mapping[str, Any]]


def cells_of(experiment: Experiment, structure: Structure) -> dict[str, Cell]:
    """Return an experiment's derivatives by their titles, with a blank for each missing one."""
    node, known = structure.get(experiment.name, {}), gradients_of(experiment)
    owed = (node.get("outputs") or [experiment.name]) if node.get("gradients") else []
    varying = [name for name in experiment.inputs if name not in node.get("constants", ())]
    cells: dict[str, Cell] = {f"d {output}/d {name}": None for output in owed for name in varying}
    for output, gradient in known.items():
        for name, x in gradient.items():
            cells[f"d {output}/d {name}"] = vector_cell(x) if isinstance(x, tuple) else x
    return cells


def _squeezed(text: Cell) -> str:
    return re.sub(r"\s", "", key(text).replace("\u2202", "d"))


def columns_in(header: Sequence[Cell], structure: Structure) -> dict[Place, int]:
    """Return the column of each derivative. Spaces in a title do not count.

    Nor does its case, unless two names of the model differ in that alone.
    """
    titles = list(map(_squeezed, header))
    if not any("/d" in title.casefold() for title in titles):
        return {}
    places: dict[str, Place] = {}
    for name, node in structure.items():
        own = {k: k for k in node.get("outputs") or ()} or {name: name, "result": name}
        for title, output in own.items() if node["kind"] == "surrogate" else ():
            places |= {_squeezed(f"d{title}/d{k}"): (output, k) for k in node["inputs"]}
    spellings = Counter(map(str.casefold, places))
    places |= {k.casefold(): place for k, place in places.items() if spellings[k.casefold()] == 1}
    found = (
        (places.get(title) or places.get(title.casefold()), i) for i, title in enumerate(titles)
    )
    return {place: i for place, i in found if place}


def read(
    cells: Mapping[Place, Cell], name: str, node: Mapping[str, Any], notation: Notation
) -> dict[str, Gradient]:
    """Return the derivatives that these cells hold of the surrogate ``name``, by output."""
    found: dict[str, Gradient] = {}
    for (output, by), cell in cells.items():
        is_own = output in (node.get("outputs") or [name])
        if is_own and key(cell).casefold() not in ("", "nan", TOO_LONG):
            is_field = by in node.get("sizes", ())
            try:
                slope = notation.vector(cell) if is_field else float(notation.number(cell))
            except InputError as error:
                raise InputError(f"for the derivative by {by!r}, {error}") from None
            found.setdefault(output, {})[by] = slope
    return found


def completed(results: Any, name: str, gradients: Mapping[str, Gradient]) -> Any:
    """Return the results of the surrogate ``name``, each with its gradient if it has one."""
    if isinstance(results, dict):
        return {output: completed(each, output, gradients) for output, each in results.items()}
    return WithGradient(results, gradients[name]) if name in gradients else results
