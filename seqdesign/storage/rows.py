"""Converting an experiment to a row of the campaign file, and back."""

import functools
import json
import math
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from seqdesign.censoring import Censored, Result
from seqdesign.experiment import Experiment

_SINCE_FORMAT_3 = ("purpose", "check", "period", "seed", "gradient")
_FIELDS = [field.name for field in fields(Experiment) if field.name not in _SINCE_FORMAT_3]
_PREDICTIONS = ("predicted", "predicted_std")  # these are JSON for a run with several outputs
# The number of parsed inputs and gradients that are cached. Every step reads them, and those of a
# field are long.
_REMEMBERED = 512


def _bounds(result: Censored) -> dict[str, float]:
    return {side: float(limit) for side, limit in vars(result).items() if limit is not None}


def result_to_json(result: Result) -> Any:
    """Return a result in a form that JSON can hold, with infinities and NaN as text."""
    if isinstance(result, Censored):
        return _bounds(result)
    return result if math.isfinite(result) else str(result)


def result_from_json(data: Any) -> Result:
    return Censored(**data) if isinstance(data, Mapping) else float(data)


def to_row(experiment: Experiment) -> dict[str, Any]:
    value = experiment.value
    row = {**vars(experiment), "inputs": json.dumps(experiment.inputs)}
    # The column is called check_name, because CHECK is a keyword of SQL.
    row.update(censored=None, upper=None, outputs=None, check_name=row.pop("check"))
    row.update({k: json.dumps(row[k]) for k in _PREDICTIONS if isinstance(row[k], Mapping)})
    row.update(gradient=json.dumps(experiment.gradient) if experiment.gradient else None)
    if isinstance(value, Censored):
        (side, limit), *upper = _bounds(value).items()
        row.update(value=limit, censored=side, upper=upper[0][1] if upper else None)
    elif isinstance(value, Mapping):
        outputs = {name: result_to_json(result) for name, result in value.items()}
        row.update(value=None, outputs=json.dumps(outputs))
    return row


def to_json(experiment: Experiment) -> str:
    row = to_row(experiment)
    return json.dumps(row | {"value": row["value"] and result_to_json(row["value"])})


def _numbers(data: Any) -> Any:
    if isinstance(data, Mapping):
        return {name: _numbers(each) for name, each in data.items()}
    return tuple(map(float, data)) if isinstance(data, list) else float(data)


@functools.lru_cache(maxsize=_REMEMBERED)
def _by_name(text: str) -> Mapping[str, Any]:
    return dict(_numbers(json.loads(text)))


def from_row(row: Mapping[str, Any]) -> Experiment:
    known = {name: row[name] for name in _FIELDS}
    # Formats 1 and 2 lack these, and a migrated row has NULL.
    known.update(purpose=row.get("purpose") or "", check=row.get("check_name") or "")
    known.update(period=row.get("period"), seed=row.get("seed"))
    known["inputs"] = dict(_by_name(row["inputs"]))
    known["gradient"] = dict(_by_name(row["gradient"])) if row.get("gradient") else None
    known.update({k: json.loads(row[k]) for k in _PREDICTIONS if isinstance(row[k], str)})
    if isinstance(row["value"], str) and row["value"] in ("inf", "-inf"):  # from to_json
        known["value"] = float(row["value"])
    elif row["censored"]:
        known["value"] = Censored(**{"below": row.get("upper"), row["censored"]: row["value"]})
    elif row.get("outputs"):
        outputs = json.loads(row["outputs"])
        known["value"] = {name: result_from_json(data) for name, data in outputs.items()}
    if (known["state"] == "done") != isinstance(known["value"], float | Censored | dict):
        raise ValueError(f"experiment {known['id']} is {known['state']} with value {row['value']}")
    return Experiment(**known)
