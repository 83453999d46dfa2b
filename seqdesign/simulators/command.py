"""A simulator made from an external program."""

import hashlib
import itertools
import json
import os
import re
import shlex
import shutil
import tempfile
import threading
import time
from collections.abc import Mapping, Sequence
from inspect import Parameter, Signature
from pathlib import Path
from typing import Any

import numpy as np

from seqdesign.censoring import is_missing
from seqdesign.errors import InputError, SimulationError, check_number
from seqdesign.experiment import Inputs
from seqdesign.simulators import tickets
from seqdesign.simulators.reading import GradientReader, Read, Unreadable, reader_for
from seqdesign.simulators.run_folder import RunFolder
from seqdesign.simulators.seeds import SEED
from seqdesign.simulators.supervisor import LOG
from seqdesign.simulators.templates import fill, formats_in
from seqdesign.with_gradient import value_of

_LONGEST_LABEL = 40  # A folder's name takes at most this many characters of the node's name.


class Command:
    """A simulator that runs a program in a new folder for each point, and reads its results.

    ``{{name}}`` or ``{{name:.6e}}`` in an argument or a template becomes the input's value, and
    ``{{name:d}}`` a count's. A field's values come one to a line, and ``{{name[3]}}`` is one of
    them. For a stochastic simulator, ``{{seed}}`` becomes the run's seed.

    No shell is involved. The folder is named after the experiment. It keeps the inputs, the
    program's output in ``run.log``, and how it ended in ``seqdesign.json``. So a call that resumes
    from a file takes up a run that has finished, or waits for one that is still going.

    Args:
        command: the program and its arguments, as a list.
        inputs: the names of the inputs, in the order in which they are passed.
        templates: maps the name of each file to write to its text, or to a ``Path`` to read.
        output: the file to read the result from; by default the log.
        read: a regular expression, whose last match's first group is the result, or a function
            from the file's text to the result. By default the last line must be a number.
            For several outputs, a mapping with one of those for each; an output that is not
            found is missing from the result.
        gradient: for an adjoint solver, maps the name of each input to a pattern or a function, as
            for ``read``, that reads the derivative with respect to it. A field's derivatives are
            the last matches, one for each point. For several outputs, it maps each output to such a
            mapping.
        folder: where the runs' folders are made.
        timeout: seconds after which the program, and all that it started, is ended.
    """

    def __init__(
        self,
        command: Sequence[str | os.PathLike[str]],
        *,
        inputs: Sequence[str],
        templates: Mapping[str, str | os.PathLike[str]] | None = None,
        output: str = LOG,
        read: Read | Mapping[str, Read] | None = None,
        gradient: Mapping[str, Any] | None = None,
        folder: str | os.PathLike[str] = "runs",
        timeout: float | None = None,
    ) -> None:
        if isinstance(command, str) or not command:
            raise InputError(
                f"command must be a list, since no shell is used: {shlex.split(str(command))}."
            )
        program, *arguments = (os.fspath(argument) for argument in command)
        # The program runs in its own folder, so a relative path must be resolved here.
        found = shutil.which(program)
        self._arguments = (os.path.abspath(found) if found else program, *arguments)
        self._inputs, self._folder = tuple(inputs), Path(folder).absolute()
        self._output = str(Path(output))
        self._timeout = None if timeout is None else check_number("timeout", timeout, above=0)
        self._read = reader_for(read)
        self._gradient = gradient and GradientReader(gradient, self._inputs)
        self._templates = tuple(
            (str(Path(name)), _template(source)) for name, source in (templates or {}).items()
        )
        for name in (*dict(self._templates), self._output):
            if Path(name).is_absolute() or ".." in Path(name).parts:
                raise InputError(f"{name!r} must be a path inside the run's folder.")
        texts = [*self._arguments, *dict(self._templates).values()]
        for text in texts:
            fill(text, {SEED: 1} | dict.fromkeys(self._inputs, 1.0), trial=True)
        self._formats = formats_in(texts, [*self._inputs, SEED])
        if unused := [name for name in self._inputs if name not in self._formats]:
            raise InputError(
                f"No argument or template contains {{{{{unused[0]}}}}}, so it cannot be used."
            )
        if all(
            name.isidentifier() for name in self._inputs
        ):  # so that a model can read its parents
            self.__signature__ = Signature(
                [Parameter(n, Parameter.POSITIONAL_ONLY) for n in self._inputs]
            )

    @property
    def formats(self) -> dict[str, set[str]]:
        """The formats in which each input is written. The empty one writes every digit."""
        return {name: set(self._formats[name]) for name in self._inputs}

    @property
    def takes_seed(self) -> bool:
        """Whether some argument or template contains ``{{seed}}``."""
        return SEED in self._formats

    def __call__(self, *point: Any, seed: int | None = None) -> Any:
        given = dict(zip(self._inputs, point, strict=True))
        values = {name: np.asarray(value, float).tolist() for name, value in given.items()}
        if isinstance(seed := given.get(SEED, seed), int | np.integer):
            values[SEED] = int(seed)
        elif self.takes_seed and SEED not in values:
            raise InputError("This command contains {{seed}}, so call it with seed=.")
        arguments = [fill(argument, values) for argument in self._arguments]
        files = {name: fill(text, values) for name, text in self._templates}
        files["command.txt"] = f"{shlex.join(arguments)}\n{values}\n"
        order = {"arguments": arguments, "files": files, "output": self._output}
        self._folder.mkdir(parents=True, exist_ok=True)
        if (active := tickets.current.get()) is None:
            return self._run_afresh(order, values)
        active.awaits_program = True
        try:
            return self._run_for(active, order, values)
        finally:
            active.awaits_program = False

    def _run_afresh(self, order: dict[str, Any], inputs: Inputs) -> Any:
        """Run the program for a direct call, in a folder named by the time.

        Such a call belongs to no experiment.
        """
        path = Path(tempfile.mkdtemp(prefix=time.strftime("%Y%m%d-%H%M%S-"), dir=self._folder))
        path.chmod(self._folder.stat().st_mode)
        order |= {"timeout": self._timeout, "durable": False}
        return self._result(path, RunFolder(path).finish(order, threading.Event()), inputs)

    def _run_for(self, active: tickets.ActiveJob, order: dict[str, Any], inputs: Inputs) -> Any:
        """Return the result of an experiment's run, resuming an earlier attempt if there is one.

        Each attempt has a folder. Those that were interrupted, or whose failure is already on
        record, are skipped.
        """
        stem, known_failures = _folder_name(active, order), active.ticket.failures
        order |= {"timeout": self._timeout, "durable": active.ticket.durable}
        failures = 0
        for attempt in itertools.count(1):
            folder = RunFolder(self._folder / (stem if attempt == 1 else f"{stem}-{attempt}"))
            self._make(folder.path)
            status = folder.finish(order, active.halted)
            if status["state"] == "interrupted" and not folder.started:
                continue
            # Report an earlier failure only if it is missing from the record of failures.
            news = folder.started or folder.watched
            news |= known_failures is not None and failures >= known_failures
            try:
                result = self._result(folder.path, status, inputs)
            except Exception:  # the user's `read` may raise anything
                if news:
                    raise
            else:
                if news or _is_result(result):
                    return result
            failures += 1
        raise AssertionError("the attempts have no end")

    def _make(self, path: Path) -> None:
        if not path.exists():
            path.mkdir(exist_ok=True)
            path.chmod(self._folder.stat().st_mode)

    def _check(self, folder: Path, status: Mapping[str, Any]) -> None:
        program, log = Path(self._arguments[0]).name, folder / LOG
        if status["state"] == "not started":
            raise SimulationError(f"{self._arguments[0]} could not be started: {status['error']}")
        if status["state"] == "timed out":
            seconds = self._timeout or status["ended"] - status["started"]
            raise SimulationError(f"it was ended after {seconds:g} s. See {log}")
        if status["state"] == "interrupted":
            raise SimulationError(f"{program} was ended by a signal from outside. See {log}")
        if status["code"]:
            raise SimulationError(f"{program} exited with status {status['code']}. See {log}")
        path = folder / self._output
        if not path.is_file():
            raise SimulationError(f"the program wrote no {path}. See {LOG} in its folder.")
        if not status["wrote_output"]:
            raise SimulationError(
                f"the program did not write to {path}, which still holds its input. See {log}"
            )

    def _result(self, folder: Path, status: Mapping[str, Any], inputs: Inputs) -> Any:
        self._check(folder, status)
        path = folder / self._output
        data = path.read_bytes()
        wide = data.startswith((b"\xff\xfe", b"\xfe\xff"))
        text = data.decode("utf-16" if wide else "utf-8-sig", errors="replace")
        text = text.replace("\r\n", "\n").replace("\r", "\n")
        try:
            result = self._read(text)
        except Unreadable as error:
            raise SimulationError(f"no result could be read from {path}: {error}.") from None
        return self._gradient(result, text, inputs) if self._gradient else result


def _is_result(result: Any) -> bool:
    result = value_of(result)
    if isinstance(result, Mapping):
        return any(map(_is_result, result.values()))
    return result is not None and not is_missing(result)


def _folder_name(active: tickets.ActiveJob, order: Mapping[str, Any]) -> str:
    """Return a folder name made of the run's number, its node's label and a digest.

    The digest covers the name of the results file and all that the program is given.
    """
    given = json.dumps([active.ticket.record, active.label, order], sort_keys=True)
    active.calls[given] += 1
    digest = hashlib.sha256(f"{given}{active.calls[given]}".encode()).hexdigest()[:10]
    label = re.sub(r"\W+", "_", active.label, flags=re.ASCII).strip("_")[:_LONGEST_LABEL]
    return f"{active.number:04d}-{label}-{digest}"


def _template(source: str | os.PathLike[str]) -> str:
    if isinstance(source, str):
        return source
    try:
        data = Path(source).read_bytes()
    except OSError as error:
        raise InputError(f"The template cannot be read: {error}") from None
    # Bytes that are not UTF-8 are written back unchanged.
    return data.decode(errors="surrogateescape")
