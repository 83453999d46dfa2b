"""The campaign file: one SQLite database, described in docs/campaign-file.md.

This module imports no numerical library, so that telling a result is instant.
"""

import contextlib
import json
import math
import os
import sqlite3
import threading
import weakref
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from seqdesign.censoring import Censored, Result
from seqdesign.errors import CampaignFileError, InputError, check_count, check_number, suggest
from seqdesign.experiment import Experiment

FORMAT = 1
_APPLICATION = 0x53514453  # "SQDS"
_SCHEMA = (
    "CREATE TABLE settings (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
    """CREATE TABLE experiments (
        id INTEGER PRIMARY KEY, name TEXT NOT NULL, inputs TEXT NOT NULL, fidelity INTEGER,
        cost REAL NOT NULL, state TEXT NOT NULL, value REAL, censored TEXT, reason TEXT NOT NULL,
        predicted REAL, predicted_std REAL, attempts INTEGER NOT NULL, message TEXT NOT NULL,
        asked_at TEXT NOT NULL, told_at TEXT NOT NULL)""",
    """CREATE TABLE changes (
        id INTEGER PRIMARY KEY, experiment INTEGER NOT NULL REFERENCES experiments,
        at TEXT NOT NULL, action TEXT NOT NULL, before TEXT NOT NULL)""",
    """CREATE TABLE history (
        revision INTEGER PRIMARY KEY, at TEXT NOT NULL, experiments INTEGER NOT NULL,
        estimate TEXT NOT NULL)""",
    f"PRAGMA application_id = {_APPLICATION}",
    f"PRAGMA user_version = {FORMAT}",
)


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def _to_row(experiment: Experiment) -> dict[str, Any]:
    row = {**vars(experiment), "inputs": json.dumps(experiment.inputs), "censored": None}
    if isinstance(value := experiment.value, Censored):
        row.update(value=float(value.limit), censored="below" if value.above is None else "above")
    return row


def _from_row(row: Mapping[str, Any]) -> Experiment:
    known = {field.name: row[field.name] for field in fields(Experiment)}
    known["inputs"] = {name: float(x) for name, x in json.loads(row["inputs"]).items()}
    if row["censored"]:
        known["value"] = Censored(**{row["censored"]: row["value"]})
    if (known["state"] == "done") != isinstance(known["value"], float | Censored):
        raise ValueError(f"experiment {known['id']} is {known['state']} with value {row['value']}")
    return Experiment(**known)


class Store:
    """Requests, results and estimates. Every change is one transaction, synced before it returns.

    Args:
        path: None keeps the database in memory.
        create: whether a missing file is made.
    """

    def __init__(self, path: str | os.PathLike[str] | None, create: bool = False) -> None:
        self.path = None if path is None else Path(path)
        self._lock = threading.RLock()
        if self.path is not None:
            self._check_header(self.path, create)
        with self._translating():
            self._connection = sqlite3.connect(
                self.path.absolute() if self.path else ":memory:",
                timeout=120,
                isolation_level=None,
                check_same_thread=False,
            )
            self.close = weakref.finalize(self, self._connection.close)
            self._connection.row_factory = sqlite3.Row
            # EXTRA also syncs the journal's removal, which is the moment of commit.
            self._connection.execute("PRAGMA synchronous = EXTRA")
            self._connection.execute("PRAGMA trusted_schema = OFF")
        if not self._query("PRAGMA user_version")[0][0]:
            if not create and self.path is not None:
                raise CampaignFileError(f"{self.path} is empty. Start it with run or ask.")
            with self.transaction():
                if not self._query("PRAGMA user_version")[0][0]:  # or another process has won
                    for statement in _SCHEMA:
                        self._query(statement)
        if (verdict := self._query("PRAGMA quick_check(1)")[0][0]) != "ok":
            raise self._damaged(" ".join(verdict.split()))
        self.experiments()

    @staticmethod
    def _check_header(path: Path, create: bool) -> None:
        """Refuse what is not ours before SQLite, which may write to it, has seen it."""
        if not path.exists():
            if create and path.parent.is_dir():
                return
            raise CampaignFileError(
                f"The folder {path.parent} does not exist. Create it first."
                if create
                else f"There is no campaign file {path}. Start one with run or ask."
            )
        if path.is_file() and not path.stat().st_size:
            return
        # Closing a plain handle would drop the POSIX locks of this process's other connections.
        address = f"{path.absolute().as_uri()}?immutable=1"
        try:
            with contextlib.closing(sqlite3.connect(address, uri=True)) as peek:
                peek.execute("PRAGMA writable_schema = ON")  # read the header of a torn file too
                application, version = (
                    peek.execute(f"PRAGMA {key}").fetchone()[0]
                    for key in ("application_id", "user_version")
                )
        except sqlite3.Error as error:
            raise CampaignFileError(
                f"{path} is damaged, or is not a campaign file ({error}). Check the path, or "
                "restore a backup."
            ) from None
        if application != _APPLICATION or version < 1:
            raise CampaignFileError(f"{path} is not a campaign file. Choose another path.")
        if version > FORMAT:
            raise CampaignFileError(
                f"{path} has format {version}, and this release reads formats up to {FORMAT}. "
                "Upgrade seqdesign."
            )

    def _damaged(self, cause: object) -> CampaignFileError:
        return CampaignFileError(f"{self.path} is damaged ({cause}). Restore it from a backup.")

    @contextlib.contextmanager
    def _translating(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.OperationalError, sqlite3.ProgrammingError) as error:
            raise CampaignFileError(
                f"{self.path or 'The campaign'} cannot be used: {error}."
            ) from error
        except (sqlite3.Error, ValueError, TypeError, LookupError, AttributeError) as error:
            raise self._damaged(error) from error

    def _query(self, statement: str, values: Any = ()) -> list[sqlite3.Row]:
        with self._lock, self._translating():
            return self._connection.execute(statement, values).fetchall()

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """Everything in the block happens, or nothing does. Blocks may nest."""
        with self._lock:
            with self._translating():
                nested = self._connection.in_transaction
            if nested:
                yield
                return
            try:
                self._query("BEGIN IMMEDIATE")
                yield
                self._query("COMMIT")
            except BaseException:
                self._connection.rollback()
                raise

    # Reading

    def setting(self, key: str, default: Any = None) -> Any:
        rows = self._query("SELECT value FROM settings WHERE key = ?", [key])
        with self._translating():
            return json.loads(rows[0][0]) if rows else default

    def experiments(self) -> list[Experiment]:
        rows = self._query("SELECT * FROM experiments ORDER BY id")
        with self._translating():
            return [_from_row(dict(row)) for row in rows]

    def get(self, id: int) -> Experiment:
        id = check_count("An experiment's id", id, 0, 2**62)
        if rows := self._query("SELECT * FROM experiments WHERE id = ?", [id]):
            return _from_row(dict(rows[0]))
        pending = [str(e.id) for e in self.experiments() if e.state == "pending"]
        raise InputError(f"There is no experiment {id}. Pending: {', '.join(pending) or 'none'}.")

    def revision(self) -> int:
        """A number that grows whenever the set of results changes."""
        statement = "SELECT count(*) FROM changes WHERE action IN ('tell', 'correct', 'withdraw')"
        return int(self._query(statement)[0][0])

    def corrections(self) -> list[tuple[str, Experiment]]:
        """The time of each correction or withdrawal, and the experiment as it was before."""
        rows = self._query(
            "SELECT * FROM changes WHERE action IN ('correct', 'withdraw') ORDER BY id"
        )
        with self._translating():
            return [(row["at"], _from_row(json.loads(row["before"]))) for row in rows]

    def history(self, revision: int | None = None) -> list[dict[str, Any]]:
        statement = "SELECT * FROM history WHERE ? IS NULL OR revision = ? ORDER BY revision"
        rows, keys = self._query(statement, [revision, revision]), ("at", "revision", "experiments")
        with self._translating():
            return [{**json.loads(row["estimate"]), **{k: row[k] for k in keys}} for row in rows]

    def noted(self, revision: int) -> dict[str, Any]:
        return next(iter(self.history(revision)), {})

    # Writing

    def set(self, **settings: Any) -> None:
        for key, value in settings.items():
            if self.setting(key) != value:
                self._query(
                    "INSERT OR REPLACE INTO settings VALUES (?, ?)", [key, json.dumps(value)]
                )

    def note(self, revision: int, experiments: int, estimate: Mapping[str, Any]) -> None:
        """Record the estimate for this revision of the results, in place of an earlier one."""
        row = [revision, _now(), experiments, json.dumps(estimate)]
        self._query("INSERT OR REPLACE INTO history VALUES (?, ?, ?, ?)", row)

    def _write(self, experiment: Experiment) -> Experiment:
        row = {**_to_row(experiment), "id": experiment.id or None}
        columns, marks = ", ".join(row), ", ".join("?" * len(row))
        with self.transaction():
            self._query(
                f"INSERT OR REPLACE INTO experiments ({columns}) VALUES ({marks})", [*row.values()]
            )
            return replace(experiment, id=self._query("SELECT last_insert_rowid()")[0][0])

    def request(self, experiments: Sequence[Experiment]) -> list[Experiment]:
        with self.transaction():
            return [self._write(replace(e, id=0, asked_at=_now())) for e in experiments]

    def _change(self, action: str, old: Experiment, **changes: Any) -> Experiment:
        row = [old.id, _now(), action, json.dumps(_to_row(old))]
        self._query("INSERT INTO changes VALUES (NULL, ?, ?, ?, ?)", row)
        return self._write(replace(old, told_at=_now(), **changes))

    def tell(
        self, id: int, value: Any, inputs: Mapping[str, Any] | None = None, correct: bool = False
    ) -> Experiment:
        """Store a result. Telling the same again changes nothing; NaN marks the run as failed."""
        with self.transaction():
            old = self.get(id)
            value, ran_at = _checked_result(old, value), _checked_inputs(old, inputs)
            if old.state == "done" and (value, ran_at) == (old.value, old.inputs):
                return old
            if old.state == "done" and not correct:
                raise InputError(
                    f"Experiment {id} already has the result {old.value}"
                    f"{'' if ran_at == old.inputs else ' at other inputs'}. To replace it with "
                    f"{value}, use correct() or tell --correct; the old one stays on record."
                )
            if correct and old.state != "done":
                raise InputError(
                    f"Experiment {id} is {old.state}, with nothing to correct: use tell."
                )
            if isinstance(value, float) and not math.isfinite(value):
                return self.fail(id, f"the result was {value}", inputs=ran_at)
            action = "correct" if correct else "tell"
            changes: dict[str, Any] = {"state": "done", "value": value, "inputs": ran_at}
            if ran_at != old.inputs:  # the prediction was for another point
                changes.update(predicted=None, predicted_std=None)
            return self._change(action, old, **changes)

    def add(
        self, name: str, value: Any, inputs: Mapping[str, Any], fidelity: int | None
    ) -> Experiment:
        """Store a result that nobody asked for. It costs the campaign nothing."""
        kinds = self.setting("structure", {})
        if name not in kinds:
            raise InputError(
                f"There is no surrogate or measurement {name!r}. {suggest(name, kinds)}"
            )
        names = kinds[name]["inputs"] if kinds[name]["kind"] == "surrogate" else []
        if set(inputs) != set(names):
            raise InputError(
                f"A result of {name!r} needs exactly these inputs: {', '.join(names) or 'none'}."
            )
        if fidelity is not None:
            check_count(f"The fidelity of {name!r}", fidelity, 0, kinds[name]["cheaper"] - 1)
        blank = dict.fromkeys(names, 0.0)
        given = Experiment(name=name, inputs=blank, fidelity=fidelity, cost=0.0, reason="given")
        with self.transaction():
            return self.tell(self.request([given])[0].id, value, inputs)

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
            return self._change(action, old, state="cancelled", value=None)


def _checked_result(experiment: Experiment, value: Any) -> Result:
    if isinstance(value, Censored):
        if experiment.inputs:
            raise InputError(f"{experiment.name!r} is a surrogate: its result cannot be censored.")
        return value
    if not isinstance(value, str):
        with contextlib.suppress(TypeError, ValueError, RuntimeError):
            return float(value.item() if hasattr(value, "item") else value)
    raise InputError(f"The result of experiment {experiment.id} must be one number, not {value!r}.")


def _checked_inputs(experiment: Experiment, inputs: Mapping[str, Any] | None) -> dict[str, float]:
    ran_at = dict(experiment.inputs)
    if inputs is not None and not isinstance(inputs, Mapping):
        raise InputError(f"inputs must map names to numbers, not be {inputs!r}.")
    for name, value in (inputs or {}).items():
        if name not in ran_at:
            raise InputError(f"{experiment.name!r} has no input {name!r}. {suggest(name, ran_at)}")
        ran_at[name] = check_number(f"The input {name!r}", value)
    return ran_at


def spending(experiments: Sequence[Experiment]) -> dict[str, dict[str, float]]:
    """The calls and cost of each kind of experiment that was asked for, failed attempts too."""
    totals: dict[str, dict[str, float]] = {}
    for experiment in experiments:
        calls = experiment.attempts + (experiment.state == "done")
        if calls and experiment.reason != "given":
            total = totals.setdefault(experiment.label, {"calls": 0, "cost": 0.0})
            total["calls"] += calls
            total["cost"] += calls * experiment.cost
    return totals
