"""A campaign's requests, results and estimates, in the file that docs/campaign-file.md describes.

This module imports no numerical library, so that telling a result is instant.
"""

import contextlib
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

from seqdesign.campaign.told import (
    checked_gradients,
    checked_inputs,
    checked_results,
    inputs_of,
    only_adds,
)
from seqdesign.censoring import in_words, is_missing
from seqdesign.errors import InputError, check_count, suggest
from seqdesign.experiment import Experiment, label_of
from seqdesign.simulators.seeds import seed_from
from seqdesign.storage.database import Database, FilePath, now
from seqdesign.storage.rows import from_row, to_json, to_row

if TYPE_CHECKING:
    from seqdesign.campaign.adapting import Adaptation

EVERY_ID = range(2**62)
_MOST_LISTED = 20  # The most pending ids that an error message lists.


class Revision(NamedTuple):
    """Which results an estimate includes.

    Attributes:
        revision: a count of the results that were told, corrected or withdrawn.
        experiments: how many had ended, with a result or without.
    """

    revision: int
    experiments: int


class Store(Database):
    """The requests, results and estimates of a campaign, in a file or in memory.

    Attributes:
        adaptation: how to read the file under a model that has gained inputs or outputs. The file
            itself is changed only when something is next stored, so reading leaves it as it is.
    """

    adaptation: "Adaptation | None" = None

    def __init__(self, path: FilePath | None, create: bool = False) -> None:
        super().__init__(path, create)
        self.experiments()  # Read every row, so that a damaged one is found at once.

    # A model that has gained inputs or outputs

    def _due(self) -> "Adaptation | None":
        """Return the adaptation if it has not yet been applied to the file, and otherwise None."""
        is_due = self.adaptation and self.setting("structure") == self.adaptation.stored
        return self.adaptation if is_due else None

    def _from_row(self, row: Any) -> Experiment:
        experiment = from_row(dict(row))
        return self.adaptation(experiment) if self.adaptation else experiment

    def outputs_since(self) -> dict[str, dict[str, int]]:
        """Return, by surrogate, the last id before each of its later outputs was added."""
        since: dict[str, dict[str, int]] = self.setting("outputs_since", {})
        for name, outputs in due.new_outputs.items() if (due := self._due()) else ():
            since[name] = since.get(name, {}) | dict.fromkeys(outputs, self.last_id())
        return since

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        with super().transaction():
            if adaptation := self._due():
                since, self.adaptation = self.outputs_since(), None
                try:
                    self._adapt_rows(adaptation)
                    self.set(structure=adaptation.structure, outputs_since=since)
                finally:
                    self.adaptation = adaptation
            yield

    def _adapt_rows(self, adaptation: "Adaptation") -> None:
        sources = self.sources()
        for old in self.experiments():
            if (new := adaptation(old)) != old:
                self._keep_record("adapt", old)
                self._write(new, sources.get(old.id))

    # Reading

    def experiments(self, ids: range = EVERY_ID) -> list[Experiment]:
        statement = "SELECT * FROM experiments WHERE id >= ? AND id < ? ORDER BY id"
        rows = self._query(statement, [ids.start, ids.stop])
        with self._translating():
            return list(map(self._from_row, rows))

    def last_id(self) -> int:
        return int(self._query("SELECT coalesce(max(id), 0) FROM experiments")[0][0])

    def get(self, id: int) -> Experiment:
        id = check_count("An experiment's id", id, 0, EVERY_ID.stop)
        if rows := self._query("SELECT * FROM experiments WHERE id = ?", [id]):
            return self._from_row(rows[0])
        statement = "SELECT id FROM experiments WHERE state = 'pending' ORDER BY id LIMIT ?"
        pending = ", ".join(str(row[0]) for row in self._query(statement, [_MOST_LISTED]))
        raise InputError(f"There is no experiment {id}. Pending: {pending or 'none'}.")

    def revision(self) -> Revision:
        statement = """SELECT
            (SELECT count(*) FROM changes WHERE action IN ('tell', 'correct', 'withdraw')),
            (SELECT count(*) FROM experiments WHERE state IN ('done', 'failed'))"""
        return Revision(*self._query(statement)[0])

    def corrections(self) -> list[tuple[str, Experiment]]:
        """Return the time of each correction or withdrawal, and the experiment before it."""
        rows = self._query(
            "SELECT * FROM changes WHERE action IN ('correct', 'withdraw') ORDER BY id"
        )
        with self._translating():
            return [(row["at"], from_row(json.loads(row["before"]))) for row in rows]

    def sources(self, ids: range = EVERY_ID) -> dict[int, str | None]:
        """Return how each result came: by ``"run"``, by ``"hand"``, or ``"confirmed"`` by hand."""
        statement = "SELECT id, source FROM experiments WHERE id >= ? AND id < ?"
        rows = self._query_since(2, statement, [ids.start, ids.stop])
        return {row["id"]: row["source"] for row in rows}

    def history(self, revision: Revision | None = None) -> list[dict[str, Any]]:
        """Return the stored estimates, oldest first: all of them, or those of one revision."""
        where = "" if revision is None else "WHERE revision = ? AND experiments = ?"
        rows = self._query(f"SELECT * FROM history {where} ORDER BY rowid", revision or ())
        with self._translating():
            return [_estimate(dict(row)) for row in rows]

    def recorded_runs(self) -> dict[str, int]:
        """Count each simulator's runs stored by ``train``, ``estimate`` and ``minimize``."""
        statement = "SELECT name, fidelity, sum(runs) FROM batches GROUP BY name, fidelity"
        return {
            label_of(name, fidelity): runs
            for name, fidelity, runs in self._query_since(2, statement)
        }

    def claims(self) -> list[dict[str, Any]]:
        """Return the claims on pending requests, whether or not their runner is still alive."""
        statement = """SELECT claims.* FROM claims JOIN experiments ON id = experiment
            WHERE state = 'pending'"""
        return [dict(row) for row in self._query_since(2, statement)]

    def imports(self) -> list[tuple[str, list[Any]]]:
        """Return the name of each imported sheet that had rows with no id, and those rows."""
        rows = self._query_since(2, "SELECT * FROM imports ORDER BY id")
        with self._translating():
            return [(row["file"], json.loads(row["rows"])) for row in rows]

    # Writing

    def note(
        self, revision: Revision, estimate: Mapping[str, Any], made_by: Mapping[str, Any]
    ) -> None:
        """Store an estimate, replacing any for the same results, model, quantity and design."""
        maker = json.dumps(made_by, sort_keys=True)
        with self.transaction():
            self._query(
                "DELETE FROM history WHERE revision = ? AND experiments = ? AND made_by = ?",
                [*revision, maker],
            )
            row = [revision.revision, now(), revision.experiments, json.dumps(estimate), maker]
            self._query("INSERT INTO history VALUES (NULL, ?, ?, ?, ?, ?)", row)

    def note_import(self, file: str, rows: Sequence[Any]) -> None:
        with self.transaction():
            self._query(
                "INSERT INTO imports VALUES (NULL, ?, ?, ?)", [now(), file, json.dumps(rows)]
            )

    def claim(self, id: int, runner: str, host: str, pid: int) -> None:
        with self.transaction():
            row = [id, runner, host, pid, now()]
            self._query("INSERT OR REPLACE INTO claims VALUES (?, ?, ?, ?, ?)", row)

    def release(self, id: int) -> None:
        with self.transaction():
            self._query("DELETE FROM claims WHERE experiment = ?", [id])

    def _write(self, experiment: Experiment, source: str | None = None) -> Experiment:
        row = {**to_row(experiment), "id": experiment.id or None, "source": source}
        columns, marks = ", ".join(row), ", ".join("?" * len(row))
        with self.transaction():
            self._query(
                f"INSERT OR REPLACE INTO experiments ({columns}) VALUES ({marks})", [*row.values()]
            )
            return replace(experiment, id=self._query("SELECT last_insert_rowid()")[0][0])

    def request(self, experiments: Sequence[Experiment]) -> list[Experiment]:
        with self.transaction():
            new = (replace(e, id=0, seed=self._seed_for(e), asked_at=now()) for e in experiments)
            return list(map(self._write, new))

    def _seed_for(self, request: Experiment) -> int | None:
        """Return the seed of the next request, derived from its id and the campaign's seed.

        A given result keeps its own seed, and a simulator that takes no seed gets None.
        """
        node = self.setting("structure", {}).get(request.name, {})
        if request.reason == "given":
            return request.seed
        if not node.get("seeded"):
            return None
        return seed_from(f"{self.setting('seed', 0)} {self.last_id() + 1}".encode())

    def _keep_record(self, action: str, old: Experiment) -> None:
        row = [old.id, now(), action, to_json(old)]
        self._query("INSERT INTO changes VALUES (NULL, ?, ?, ?, ?)", row)

    def _change(
        self, action: str, old: Experiment, source: str | None = None, **changes: Any
    ) -> Experiment:
        self._keep_record(action, old)
        return self._write(replace(old, told_at=now(), **changes), source)

    def tell(
        self,
        id: int,
        value: Any,
        inputs: Mapping[str, Any] | None = None,
        correct: bool = False,
        source: str = "hand",
    ) -> Experiment:
        """Store a result. Telling the same again changes nothing; NaN marks the run as failed."""
        with self.transaction():
            old = self.get(id)
            node = self.setting("structure", {}).get(old.name, {})
            value, gradient = checked_results(old, value, node), checked_gradients(old, value, node)
            ran_at = checked_inputs(old, inputs)
            is_same = (value, gradient, ran_at) == (old.value, old.gradient, old.inputs)
            if old.state == "done" and is_same:
                return old
            same_run = ran_at == old.inputs and only_adds(old.value, value)
            completes = same_run and only_adds(old.gradient, gradient)
            if old.state == "done" and same_run and not (correct or completes):
                raise InputError(
                    f"Experiment {id} already has other derivatives. To replace them, use "
                    "correct() or tell --correct; the old ones stay on record."
                )
            if old.state == "done" and not (correct or completes):
                raise InputError(
                    f"Experiment {id} already has the result {in_words(old.value)}"
                    f"{'' if ran_at == old.inputs else ' at other inputs'}. To replace it with "
                    f"{in_words(value)}, use correct() or tell --correct; the old one stays on "
                    "record."
                )
            if correct and old.state != "done":
                raise InputError(
                    f"Experiment {id} is {old.state}, with nothing to correct: use tell."
                )
            if is_missing(value):
                return self.fail(id, "the result was no number", inputs=ran_at)
            action = "correct" if correct else "tell"
            changes: dict[str, Any] = {"state": "done", "value": value, "inputs": ran_at}
            changes.update(gradient=gradient)
            if ran_at != old.inputs:  # the prediction was for another point
                changes.update(predicted=None, predicted_std=None)
            return self._change(action, old, source, **changes)

    def correct(self, id: int, value: Any, inputs: Mapping[str, Any] | None = None) -> Experiment:
        """Replace a result. Giving the same one again confirms it, which lifts its flag."""
        with self.transaction():
            old, new = self.get(id), self.tell(id, value, inputs, correct=True)
            if new == old and self.sources()[old.id] != "confirmed":
                return self._change("confirm", old, "confirmed")
            return new

    def add(
        self, name: str, value: Any, inputs: Mapping[str, Any], fidelity: int | None, **record: Any
    ) -> Experiment:
        """Store a result that nobody asked for. It costs the campaign nothing.

        Args:
            record: its ``seed`` or ``period``, if it comes from another campaign's export.
        """
        kinds = self.setting("structure", {})
        if name not in kinds:
            raise InputError(
                f"There is no surrogate or measurement {name!r}. {suggest(name, kinds)}"
            )
        names, constants = inputs_of(kinds[name]), kinds[name].get("constants", {})
        if {*inputs, *constants} != set(names):
            raise InputError(
                f"A result of {name!r} needs exactly these inputs: {', '.join(names) or 'none'}."
            )
        if fidelity is not None:
            check_count(f"The fidelity of {name!r}", fidelity, 0, kinds[name]["cheaper"] - 1)
        vectors = {k: (0.0,) * size for k, size in kinds[name].get("sizes", {}).items()}
        blank = dict.fromkeys(names, 0.0) | constants | vectors
        given = Experiment(name=name, inputs=blank, fidelity=fidelity, cost=0.0, reason="given")
        with self.transaction():
            return self.tell(self.request([replace(given, **record)])[0].id, value, inputs)

    def fail(self, id: int, message: str, retry: bool = False, **changes: Any) -> Experiment:
        """Record a failed attempt. With ``retry`` the request stays pending."""
        with self.transaction():
            old = self.get(id)
            if old.state == "done":
                raise InputError(f"Experiment {id} has a result. To withdraw it, cancel it.")
            if old.state == "failed":
                return old
            changes.update(message=message, attempts=old.attempts + 1)
            return self._change("fail", old, state="pending" if retry else "failed", **changes)

    def cancel(self, id: int) -> Experiment:
        """Close a request, or withdraw its result, which stays on record."""
        with self.transaction():
            old = self.get(id)
            if old.state == "cancelled":
                return old
            action = "withdraw" if old.state == "done" else "cancel"
            return self._change(action, old, state="cancelled", value=None, gradient=None)


def _estimate(row: Mapping[str, Any]) -> dict[str, Any]:
    when = {key: row[key] for key in ("at", "revision", "experiments")}
    made_by = json.loads(row.get("made_by") or "null")  # Format 1 did not record this.
    return {**json.loads(row["estimate"]), **when, "made_by": made_by}


def spending(experiments: Sequence[Experiment]) -> dict[str, dict[str, float]]:
    """Return the calls and cost of each kind of requested experiment, including failed attempts."""
    totals: dict[str, dict[str, float]] = {}
    for experiment in experiments:
        calls = experiment.attempts + (experiment.state == "done")
        if calls and experiment.reason != "given":
            total = totals.setdefault(experiment.label, {"calls": 0, "cost": 0.0})
            total["calls"] += calls
            total["cost"] += calls * experiment.cost
    return totals
