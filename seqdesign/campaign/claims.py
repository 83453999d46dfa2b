"""Who is running which request, so that no other process starts it too."""

import contextlib
import os
import re
import secrets
import socket
import sqlite3
from dataclasses import dataclass
from pathlib import Path

from seqdesign.campaign.store import Store
from seqdesign.errors import CampaignFileError
from seqdesign.storage import locks

_TOKEN_BYTES = 6
# Seconds to wait for a new lock. Other processes hold it only briefly, to see whether it is free.
_LOCK_PATIENCE = 10.0
# The tokens of this process's own claimants, which are known to be alive without a lock file.
_HERE: set[str] = set()


@dataclass(frozen=True)
class Claim:
    host: str
    pid: int
    since: str

    def __str__(self) -> str:
        return f"process {self.pid} on {self.host} since {self.since}"


def _lock_file(store: Store, token: str) -> Path | None:
    if store.location is None or not re.fullmatch("[0-9a-f]+", token):
        return None
    return store.location.with_name(f"{store.location.name}-running-{token}")


def _is_alive(store: Store, token: str) -> bool:
    path = _lock_file(store, token)
    return token in _HERE or (path is not None and locks.is_held(path))


def live_claims(store: Store) -> dict[int, Claim]:
    """Return the claims that living processes have on pending requests, by request id."""
    rows = store.claims()
    alive = {token for token in {row["runner"] for row in rows} if _is_alive(store, token)}
    return {
        row["experiment"]: Claim(row["host"], row["pid"], row["at"])
        for row in rows
        if row["runner"] in alive
    }


class Claimant:
    """The identity under which a runner claims requests.

    Its claims are valid for as long as it holds the lock on a file beside the campaign file.
    """

    def __init__(self, store: Store) -> None:
        self._store, self._token = store, secrets.token_hex(_TOKEN_BYTES)
        self._path = _lock_file(store, self._token)
        # The transaction keeps the sweep from removing a file that another runner has created but
        # not yet locked.
        with store.transaction():
            self._sweep()
            try:
                self._lock = self._path and locks.acquire(self._path, _LOCK_PATIENCE)
            except sqlite3.Error as error:
                raise CampaignFileError(
                    f"{self._path} cannot be locked: {error}. Keep the campaign file on a disk "
                    "that has file locks, in a folder that can be written."
                ) from error
        _HERE.add(self._token)

    def _sweep(self) -> None:
        """Remove the lock files of runners that were killed."""
        for path in self._path.parent.iterdir() if self._path else ():
            token = path.name[-2 * _TOKEN_BYTES :]
            if path == _lock_file(self._store, token) and not _is_alive(self._store, token):
                with contextlib.suppress(OSError):
                    path.unlink()

    def claim(self, id: int) -> None:
        self._store.claim(id, self._token, socket.gethostname(), os.getpid())

    def leave(self) -> None:
        """Let every claim lapse."""
        _HERE.discard(self._token)
        if self._path and self._lock:
            self._lock.close()
            self._path.unlink(missing_ok=True)
