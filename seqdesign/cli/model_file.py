"""Loading a model file: Python that defines ``model`` and ``quantity``."""

import contextlib
import os
import runpy
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import seqdesign as sd
from seqdesign.campaign.store import Store
from seqdesign.campaign.structure import check_fit, structure_of
from seqdesign.errors import InputError
from seqdesign.interrupts import Terminated
from seqdesign.model.model import state_of


def load(path: Path) -> dict[str, Any]:
    """Run the file and return its names. A fault in it is reported with its line."""
    if not path.is_file():
        raise InputError(f"There is no model file {path}. Start one with: seqdesign new {path}")
    if path.suffix != ".py":
        raise InputError(f"{path} is not a Python file. The model file comes first.")
    sys.path.insert(0, str(path.resolve().parent))  # as Python does for a script
    try:
        names = runpy.run_path(str(path))
    except Terminated:
        raise
    except (Exception, SystemExit) as error:  # the user's code may raise anything
        frames = traceback.walk_tb(error.__traceback__)
        lines = [f", line {n}" for frame, n in frames if frame.f_code.co_filename == str(path)]
        raise InputError(f"{path}{''.join(lines[-1:])}: {type(error).__name__}: {error}") from error
    for required, example in (("model", "sd.Model()"), ("quantity", 'sd.Failure("margin")')):
        if required not in names:
            raise InputError(f"{path} does not define {required}. Add: {required} = {example}")
    if not isinstance(names["model"], sd.Model):
        raise InputError(f"In {path}, model must be an sd.Model, not {names['model']!r}.")
    return names


@contextlib.contextmanager
def user_code(path: Path) -> Iterator[dict[str, Any]]:
    """Load the model file. What it or its solvers print goes to standard error, clear of ours."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield load(path)
    finally:
        os.dup2(saved, 1)
        os.close(saved)


def learn_structure(store: Store, path: Path) -> None:
    """Let a file take results of every node of a model. Whose estimate it holds stays."""
    with user_code(path) as names, store.transaction():
        state = state_of(names["model"])
        check_fit(store, state)
        store.set(structure=structure_of(state))
