"""A node's definition in full, with the code of its functions."""

import ast
import functools
import inspect
import linecache
import textwrap
from collections.abc import Iterator
from typing import Any

from seqdesign.graph.node import Node
from seqdesign.graph.nodes import Measurement, Surrogate
from seqdesign.inference.state import State
from seqdesign.surrogates.options import GP

KINDS = {
    "random": ("A random input", "varies by nature."),
    "field": ("A field", "is a random input that varies from place to place."),
    "parameter": ("A parameter", "is fixed but unknown."),
    "design_variable": ("A design variable", "is chosen."),
    "time": ("The time", "runs through the periods of the life."),
    "function": ("A function", "is computed exactly."),
    "output": ("An output", "is one of several results of a simulator's run."),
    "measurement": ("A measurement", "is a test or an inspection that teaches about parameters."),
}
_LONGEST = 200  # The text of an object is cut at this many characters.
_MOST_LINES = 12  # A function's code is cut at this many lines.


@functools.lru_cache(maxsize=8)
def _lambdas(text: str) -> list[ast.Lambda]:
    return [node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Lambda)]


def _lambda_code(function: Any) -> str:
    """Return the code of a lambda alone. ``inspect`` would give the whole statement."""
    code = function.__code__
    names = list(code.co_varnames[: code.co_argcount])
    (found,) = (
        node
        for node in _lambdas("".join(linecache.getlines(code.co_filename)))
        if node.lineno == code.co_firstlineno and [a.arg for a in node.args.args] == names
    )
    return ast.unparse(found)


def code_of(function: Any) -> str:
    if isinstance(function, functools.partial):
        fixed = [*map(repr, function.args), *(f"{k}={v!r}" for k, v in function.keywords.items())]
        return f"{code_of(function.func)}\nwith {textwrap.shorten(', '.join(fixed), _LONGEST)}"
    if not inspect.isfunction(function):
        return repr(function)
    try:
        if function.__name__ == "<lambda>":
            return _lambda_code(function)
        lines = textwrap.dedent(inspect.getsource(function)).splitlines()
    except (OSError, SyntaxError, ValueError):
        return f"{function.__qualname__}, whose code is not at hand"
    if len(lines) > _MOST_LINES:
        lines[_MOST_LINES - 1 :] = [f"... and {len(lines) - _MOST_LINES + 1} more lines"]
    return "\n".join(lines)


def _of_a_surrogate(node: Surrogate) -> Iterator[str]:
    for name, (low, high) in node.bounds.items():
        yield f"{name} is held between {low:g} and {high:g}"
    if node.gp not in (None, GP()):
        yield f"fitted by {code_of(node.gp)}"
    for source in node.sources[:-1]:
        yield f"{source.label} is a cheaper model, at a cost of {source.cost:g}"


def _dependence(state: State, node: Node) -> Iterator[str]:
    pairs = state.graph.correlations.items()
    if partners := [f"{rho:.4g} with {b}" for (a, b), rho in pairs if a == node.name != b and rho]:
        yield f"its normal score has a correlation of {', '.join(partners)}"
    for copula in (copula for copula in state.graph.copulas if node.name in copula.names):
        kind = textwrap.shorten(str(copula.source), _LONGEST)
        yield f"in a copula of {', '.join(copula.names)}: {kind}"


def definition(state: State, node: Node) -> str:
    lines = [f"of {', '.join(node.inputs)}"] * bool(node.inputs) + node.details()
    lines += _of_a_surrogate(node) if isinstance(node, Surrogate) else ()
    lines += _dependence(state, node)
    if node.name in state.design:
        lines.append(f"set to {state.design[node.name]:.10g}")
    if isinstance(node, Surrogate | Measurement) and node.run is None:
        lines.append("its results are entered by hand")
    arguments = node.arguments
    functions = (arguments.get(key) for key in ("f", "distribution", "likelihood", "run"))
    code = [code_of(f) for f in functions if callable(f) and not hasattr(f, "cdf")]
    return "\n".join(filter(None, ["; ".join(lines), *code]))
