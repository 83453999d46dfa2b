"""Showing that a long run is alive, and how far it has got."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.text import Text

Show = Callable[[Callable[[], str]], None]  # the status is put into words only if it is shown
_PATIENCE = 1.0  # seconds between lines where the output cannot be redrawn


@contextlib.contextmanager
def showing(progress: bool | None) -> Iterator[Show]:
    """Yield a function that displays a status on standard error.

    Args:
        progress: None shows it on a terminal only.
    """
    terminal = sys.stderr is not None and sys.stderr.isatty()
    if not (terminal if progress is None else progress):
        yield lambda status: None
    elif terminal:
        with Console(stderr=True).status("starting") as live:
            yield lambda status: live.update(Text(status()))
    else:
        last = -_PATIENCE

        def line(status: Callable[[], str]) -> None:
            nonlocal last
            if time.monotonic() - last >= _PATIENCE:
                last = time.monotonic()
                print(status().replace("\n", "; "), file=sys.stderr, flush=True)

        yield line
