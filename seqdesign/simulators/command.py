"""A simulator made from an external program."""

import contextlib
import os
import re
import shlex
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from inspect import Parameter, Signature
from pathlib import Path

from seqdesign.errors import InputError, SimulationError, check_number, suggest

_PLACEHOLDER = re.compile(r"\{\{\s*([^{}:]+?)\s*(?::([^{}]*?))?\s*\}\}")
_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[eEdD]([-+]?\d+)|([-+]\d{3}))?")
_LOG = "run.log"


class Command:
    """Runs a program for each point, in a new folder, and reads one number back.

    ``{{name}}`` or ``{{name:.6e}}`` in an argument or a template becomes the input's value. No
    shell is involved. The folder keeps the inputs, and the program's output in ``run.log``.

    Args:
        command: the program and its arguments, as a list.
        inputs: the names of the inputs, in the order in which they are passed.
        templates: maps the name of each file to write to its text, or to a ``Path`` to read.
        output: the file to read the result from; by default the log.
        read: a regular expression, whose last match's first group is the result, or a function
            from the file's text to the result. By default the last line must be a number.
        folder: where the runs' folders are made.
        timeout: seconds after which the program, and all that it started, is ended.
    """

    def __init__(
        self,
        command: Sequence[str | os.PathLike[str]],
        *,
        inputs: Sequence[str],
        templates: Mapping[str, str | os.PathLike[str]] | None = None,
        output: str = _LOG,
        read: str | Callable[[str], float] | None = None,
        folder: str | os.PathLike[str] = "runs",
        timeout: float | None = None,
    ) -> None:
        if isinstance(command, str) or not command:
            raise InputError(
                f"command must be a list, since no shell is used: {shlex.split(str(command))}."
            )
        self._arguments = [os.fspath(argument) for argument in command]
        # The program runs in its own folder, so a relative path must be resolved here.
        found = shutil.which(self._arguments[0])
        self._arguments[0] = os.path.abspath(found) if found else self._arguments[0]
        self._inputs, self._output, self._folder = tuple(inputs), output, Path(folder).absolute()
        self._timeout = None if timeout is None else check_number("timeout", timeout, above=0)
        self._read = read if read is None or callable(read) else _pattern(read)
        self._templates = {name: _template(source) for name, source in (templates or {}).items()}
        for name in (*self._templates, output):
            if Path(name).is_absolute() or ".." in Path(name).parts:
                raise InputError(f"{name!r} must be a path inside the run's folder.")
        texts = [*self._arguments, *self._templates.values()]
        for text in texts:
            _fill(text, dict.fromkeys(self._inputs, 1.0))
        used = {match[1] for text in texts for match in _PLACEHOLDER.finditer(text)}
        if unused := [name for name in self._inputs if name not in used]:
            raise InputError(
                f"No argument or template contains {{{{{unused[0]}}}}}, so it cannot be used."
            )
        if all(
            name.isidentifier() for name in self._inputs
        ):  # so that a model can read its parents
            self.__signature__ = Signature(
                [Parameter(n, Parameter.POSITIONAL_ONLY) for n in self._inputs]
            )

    def __call__(self, *point: float) -> float:
        values = dict(zip(self._inputs, map(float, point), strict=True))
        self._folder.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=time.strftime("%Y%m%d-%H%M%S-"), dir=self._folder))
        folder.chmod(self._folder.stat().st_mode)
        for name, text in self._templates.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(_fill(text, values).encode(errors="surrogateescape"))
        arguments = [_fill(argument, values) for argument in self._arguments]
        (folder / "command.txt").write_text(
            f"{shlex.join(arguments)}\n{values}\n", encoding="utf-8"
        )
        self._execute(arguments, folder)
        return self._result(folder / self._output)

    def _execute(self, arguments: list[str], folder: Path) -> None:
        log = folder / _LOG
        with log.open("wb") as sink:
            try:
                process = subprocess.Popen(
                    arguments,
                    cwd=folder,
                    stdin=subprocess.DEVNULL,
                    stdout=sink,
                    stderr=sink,
                    start_new_session=True,
                )
            except OSError as error:
                raise SimulationError(f"{arguments[0]} could not be started: {error}") from error
            try:
                code = process.wait(self._timeout)
            except subprocess.TimeoutExpired:
                raise SimulationError(
                    f"it was ended after {self._timeout:g} s. See {log}"
                ) from None
            finally:
                _end_group(process)
        if code:
            raise SimulationError(f"{Path(arguments[0]).name} exited with status {code}. See {log}")

    def _result(self, path: Path) -> float:
        if not path.is_file():
            raise SimulationError(f"the program wrote no {path}. See {_LOG} in its folder.")
        data = path.read_bytes()
        wide = data.startswith((b"\xff\xfe", b"\xfe\xff"))
        text = data.decode("utf-16" if wide else "utf-8-sig", errors="replace")
        text = text.replace("\r\n", "\n").replace("\r", "\n")
        if callable(self._read):
            return self._read(text)
        found = self._read.findall(text) if self._read else text.strip().splitlines()
        if not found or not (number := _NUMBER.fullmatch(found[-1].strip())):
            seen = f"{found[-1][:60]!r} is not a number" if found else "there is no match"
            raise SimulationError(f"no result could be read from {path}: {seen}.")
        return float(f"{number[1]}e{number[2] or number[3] or 0}")  # Fortran: 1.5D+03, 1.5-100


def _pattern(text: str) -> re.Pattern[str]:
    try:
        pattern = re.compile(text, re.MULTILINE)
    except re.error as error:
        raise InputError(f"read is not a regular expression: {error}") from None
    if pattern.groups > 1:
        raise InputError("read must have one group, around the number. Write others as (?:...).")
    return pattern


def _template(source: str | os.PathLike[str]) -> str:
    if isinstance(source, str):
        return source
    try:
        data = Path(source).read_bytes()
    except OSError as error:
        raise InputError(f"The template cannot be read: {error}") from None
    return data.decode(errors="surrogateescape")  # every other byte is written back as it was


def _fill(text: str, values: Mapping[str, float]) -> str:
    def value(match: re.Match[str]) -> str:
        if match[1] not in values:
            raise InputError(f"{match[0]} names no input. {suggest(match[1], values)}")
        try:
            return format(values[match[1]], match[2] or "")
        except ValueError as error:
            raise InputError(f"{match[0]} has a bad format: {error}") from None

    return _PLACEHOLDER.sub(value, text)


def _end_group(process: subprocess.Popen[bytes]) -> None:
    """End the program and whatever it started."""
    if hasattr(os, "killpg"):
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    elif process.poll() is None:
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(process.pid)], capture_output=True)
    process.wait()
