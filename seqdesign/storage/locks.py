"""Locks that show whether a process is alive.

The operating system releases them when the process ends, however it ends. They are SQLite's own
locks, so they work wherever a campaign file does, including between machines.
"""

import contextlib
import sqlite3
from pathlib import Path, PurePath
from urllib.parse import quote


def uri(path: PurePath, options: str) -> str:
    """Return SQLite's URI for an absolute path.

    SQLite accepts no host in a URI, so a UNC share is written as part of the path.
    """
    text = path.as_posix()
    start = "file://" if text.startswith("/") else "file:///"
    return f"{start}{quote(text, safe='/:', errors='surrogateescape')}?{options}"


def is_busy(error: sqlite3.Error) -> bool:
    return getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY


def acquire(path: Path, patience: float) -> sqlite3.Connection:
    """Lock ``path`` until the connection is closed, waiting up to ``patience`` seconds for it."""
    connection = sqlite3.connect(
        path, timeout=patience, isolation_level=None, check_same_thread=False
    )
    try:
        connection.execute("PRAGMA journal_mode = OFF")
        connection.execute("BEGIN EXCLUSIVE")
    except sqlite3.Error:
        connection.close()
        raise
    return connection


def is_held(path: Path) -> bool:
    try:
        address = uri(path.absolute(), "mode=ro")
        with contextlib.closing(sqlite3.connect(address, timeout=0, uri=True)) as connection:
            connection.execute("PRAGMA schema_version")
    except sqlite3.Error as error:
        return is_busy(error)
    return False
