"""Opening a campaign file, and transactions on it. This imports no numerical library."""

import contextlib
import json
import os
import sqlite3
import stat
import sys
import threading
import weakref
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from seqdesign.errors import CampaignFileError
from seqdesign.storage.locks import uri
from seqdesign.storage.schema import APPLICATION, FORMAT, STEPS

FilePath = str | os.PathLike[str]
_PATIENCE = 120  # seconds to wait for another writer
_MISTAKEN = {
    ".py": "a model file",
    ".csv": "a spreadsheet",
    ".xlsx": "a spreadsheet",
}


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def is_writable(path: Path) -> bool:
    """Return whether the file can be written, and its folder too, which holds the journal.

    A file or folder with no write permission counts as read-only even for root.
    """
    any_writer = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
    # Windows marks folders such as Documents read-only, and that means nothing for what is in them.
    folder = [] if sys.platform == "win32" else [path.resolve().parent]
    places = [place for place in (path, *folder) if place.exists()]
    return all(os.access(p, os.W_OK) and p.stat().st_mode & any_writer for p in places)


def _not_ours(path: Path, cause: str = "") -> CampaignFileError:
    if kind := _MISTAKEN.get(path.suffix.lower()):
        return CampaignFileError(
            f"{path} is {kind}, and not a campaign file. Give the file that run or ask made, "
            f"such as {path.with_suffix('.db')}."
        )
    if cause:
        return CampaignFileError(
            f"{path} is damaged, or is not a campaign file ({cause}). Check the path, or restore "
            "a backup."
        )
    return CampaignFileError(f"{path} is not a campaign file. Choose another path.")


def check_header(path: Path, create: bool) -> None:
    """Refuse a file that is not a readable campaign file, before SQLite can write to it."""
    if not path.exists():
        if not create:
            raise CampaignFileError(f"There is no campaign file {path}. Start one with run or ask.")
        if not path.parent.is_dir():
            raise CampaignFileError(f"The folder {path.parent} does not exist. Create it first.")
        return
    if path.is_file() and not path.stat().st_size:
        return
    # Closing a plain handle would drop the POSIX locks of this process's other connections.
    address = uri(path.absolute(), "immutable=1")
    try:
        with contextlib.closing(sqlite3.connect(address, uri=True)) as peek:
            peek.execute("PRAGMA writable_schema = ON")  # read the header of a torn file too
            application = peek.execute("PRAGMA application_id").fetchone()[0]
            version = peek.execute("PRAGMA user_version").fetchone()[0]
    except sqlite3.Error as error:
        raise _not_ours(path, str(error)) from None
    if application != APPLICATION or version < 1:
        raise _not_ours(path)
    if version > FORMAT:
        raise CampaignFileError(
            f"{path} has format {version}, and this release reads formats up to {FORMAT}. "
            "Upgrade seqdesign."
        )


class Database:
    """A connection to a campaign file.

    Every change is one transaction, which is synced to disk before it returns. Reading changes
    nothing. A file in an older format is migrated by the first change, within that change's
    transaction.

    Args:
        path: the file, or None to keep the database in memory.
        create: whether a missing file is made.
    """

    def __init__(self, path: FilePath | None, create: bool = False) -> None:
        self.path = None if path is None else Path(path)
        # An absolute path stays valid if the working directory changes.
        self.location = None if path is None else Path(path).resolve()
        self._lock = threading.RLock()
        if self.path is not None:
            check_header(self.path, create)
        self.writable = self.path is None or is_writable(self.path)
        if self.path is not None and not self.path.exists():
            self.check_writable()
        self._connect()
        if not self.format:
            if not create and self.path is not None:
                raise CampaignFileError(f"{self.path} is empty. Start it with run or ask.")
            self.migrate()
        if (verdict := self._query("PRAGMA quick_check(1)")[0][0]) != "ok":
            raise self._damaged(" ".join(verdict.split()))

    def _connect(self) -> None:
        mode = "mode=rwc" if self.writable else "mode=ro"
        with self._translating():
            self.connection = sqlite3.connect(
                uri(self.location, mode) if self.location else ":memory:",
                timeout=_PATIENCE,
                isolation_level=None,
                check_same_thread=False,
                uri=True,
            )
            self._finalize = weakref.finalize(self, self.connection.close)
            self._finalize.atexit = False  # a run that ends during the exit is still stored
            self.connection.row_factory = sqlite3.Row
            # EXTRA also syncs the journal's removal, which is the moment of commit.
            self.connection.execute("PRAGMA synchronous = EXTRA")
            self.connection.execute("PRAGMA fullfsync = ON")  # on macOS, fsync is not enough
            self.connection.execute("PRAGMA trusted_schema = OFF")

    def close(self) -> None:
        with self._lock:
            self._finalize()

    def copy_from(self, other: "Database") -> None:
        """Replace everything in this database by what ``other`` holds."""
        with self._translating():
            other.connection.backup(self.connection)

    @property
    def format(self) -> int:
        return int(self._query("PRAGMA user_version")[0][0])

    def check_writable(self) -> None:
        if not self.writable:
            raise CampaignFileError(
                f"{self.path} or its folder is read-only, so no result could be stored. Make it "
                "writable, or work on a copy."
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
            return self.connection.execute(statement, values).fetchall()

    def _query_since(self, format: int, statement: str, values: Any = ()) -> list[sqlite3.Row]:
        """Query a table that was added in this ``format``. An older file gives no rows."""
        return self._query(statement, values) if self.format >= format else []

    @contextlib.contextmanager
    def _block(self, begin: str) -> Iterator[None]:
        with self._lock:
            with self._translating():
                nested = self.connection.in_transaction
            if nested:
                yield
                return
            try:
                self._query(begin)
                yield
                self._query("COMMIT")
            except BaseException:
                self.connection.rollback()
                raise

    def reading(self) -> contextlib.AbstractContextManager[None]:
        """Return a context in which every read sees the same state of the file."""
        return self._block("BEGIN")

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """Commit all the changes in the block, or none of them. Blocks may nest."""
        self.check_writable()
        with self._block("BEGIN IMMEDIATE"):
            if (format := self.format) < FORMAT:
                for step in STEPS[format:]:
                    for statement in step:
                        self._query(statement)
                self._query(f"PRAGMA user_version = {FORMAT}")
            yield

    def migrate(self) -> None:
        """Bring the file to the present format, which also proves that it can be written."""
        with self.transaction():
            pass

    def setting(self, key: str, default: Any = None) -> Any:
        rows = self._query("SELECT value FROM settings WHERE key = ?", [key])
        with self._translating():
            return json.loads(rows[0][0]) if rows else default

    def set(self, **settings: Any) -> None:
        with self.transaction():
            for key, value in settings.items():
                if self.setting(key) != value:
                    row = [key, json.dumps(value)]
                    self._query("INSERT OR REPLACE INTO settings VALUES (?, ?)", row)
