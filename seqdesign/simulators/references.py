"""What a user's function depends on: its closure, the globals that it names, and theirs in turn."""

import contextlib
import functools
import hashlib
import inspect
import itertools
import re
import site
import sys
import sysconfig
from collections import deque
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

# This many objects are enough for any script, and take a few milliseconds to visit.
_MOST_OBJECTS = 5000
_MOST_ITEMS = 1000  # At most this many items of one container are followed, which bounds the time.
# At most this many numbers of one array enter a checksum, for the same reason.
_MOST_NUMBERS = 10**6
_VOLATILE = re.compile("_hooks|^training$")
_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.generic)
_MUTABLE = (list, dict, set, deque, np.ndarray)
_LIBRARIES = (
    sysconfig.get_path("stdlib"),
    *site.getsitepackages(),
    site.getusersitepackages(),
    str(Path(__file__).parents[1] / "_")[:-1],  # this package, with a closing separator
    "<frozen",
)


def _is_users(function: object) -> bool:
    code = function.__code__ if isinstance(function, FunctionType) else None
    return code is not None and not code.co_filename.startswith(_LIBRARIES)


def _names_in(code: CodeType) -> list[str]:
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return [*code.co_names, *itertools.chain.from_iterable(map(_names_in, inner))]


def _named(names: list[str], values: Iterable[Any]) -> Iterator[Any]:
    """Yield the values, with each module replaced by its attributes that have these names."""
    queue, seen = deque(values), set()
    while queue:
        if not isinstance(value := queue.popleft(), ModuleType):
            yield value
        elif value not in seen:
            seen.add(value)
            queue.extend(vars(value)[name] for name in names if name in vars(value))


def _of_function(function: FunctionType) -> Iterator[Any]:
    yield from (function.__defaults__, *(function.__kwdefaults__ or {}).values())
    values = []
    for cell in function.__closure__ or ():
        try:
            values.append(cell.cell_contents)
        except ValueError:  # not assigned yet
            continue
    names = _names_in(function.__code__) if _is_users(function) else []
    values += [function.__globals__[name] for name in names if name in function.__globals__]
    yield from _named(names, values)
    yield function.__code__ if _is_users(function) else function.__qualname__


def _children(item: Any) -> Iterable[Any]:
    if isinstance(item, FunctionType):
        return _of_function(item)
    if isinstance(item, CodeType):
        return item.co_code, item.co_names, item.co_consts
    if isinstance(item, slice):  # From Python 3.14 on, one with fixed ends is a constant.
        return item.start, item.stop, item.step
    if isinstance(item, functools.partial):
        return item.func, item.args, tuple(item.keywords.items())
    if inspect.ismethod(item) or inspect.isbuiltin(item):
        return item.__self__, getattr(item, "__func__", item.__name__)
    if isinstance(item, type):
        return [f for kind in item.__mro__ for f in vars(kind).values() if _is_users(f)]
    if isinstance(item, dict):
        return itertools.chain.from_iterable(item.items())
    if isinstance(item, list | tuple | deque):
        return item
    if isinstance(item, ModuleType):
        return ()
    attributes = getattr(item, "__dict__", {})
    # Skip torch's hooks, which are numbered by a process-wide counter, and its `training` flag,
    # which any call may switch.
    return type(item), *(value for name, value in attributes.items() if not _VOLATILE.search(name))


def reachable(root: Any, skip: tuple[type, ...] = ()) -> Iterator[Any]:
    """Yield ``root`` and what it refers to, nearest first, leaving out libraries' globals."""
    # Holding on to each object keeps its id from being reused.
    queue, seen = deque([root]), dict[int, Any]()
    while queue and len(seen) < _MOST_OBJECTS:
        item = queue.popleft()
        if issubclass(type(item), _PLAIN):
            yield item
        elif id(item) not in seen and not issubclass(type(item), skip):
            seen[id(item)] = item
            yield item
            with contextlib.suppress(Exception):  # the user's objects may raise anything
                queue.extend(itertools.islice(_children(item), _MOST_ITEMS))


def _content(item: Any) -> bytes:
    if isinstance(item, _PLAIN):
        return repr(item).encode(errors="backslashreplace")
    if (torch := sys.modules.get("torch")) and isinstance(item, torch.Tensor):
        item = item.detach().flatten()[:_MOST_NUMBERS].cpu().double().numpy()
    if isinstance(item, np.ndarray) and not item.dtype.hasobject:
        return item.flat[:_MOST_NUMBERS].tobytes()
    if isinstance(item, set | frozenset):
        return b",".join(sorted(map(_content, item)))
    named = isinstance(item, type | np.ufunc)
    return (item.__name__ if named else type(item).__name__).encode()


def checksum(root: Any, data: bool = True) -> str:
    """Return twelve hex digits that change with the code, and with the values that it refers to.

    Comments and line numbers do not count. Another version of Python gives other digits.

    Args:
        data: whether to include lists, dictionaries and arrays, in which a simulator may keep a log
            or a cache.
    """
    digest = hashlib.sha256()
    for item in reachable(root, () if data else _MUTABLE):
        with contextlib.suppress(Exception):  # such as a tensor that holds no numbers
            digest.update(_content(item) + b"\0")
    return digest.hexdigest()[:12]
