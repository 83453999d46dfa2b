"""Checksums that show whether a model has changed."""

from typing import Any

import numpy as np

from seqdesign.graph.node import LABELS, Node
from seqdesign.inference.state import State
from seqdesign.probability.distribution import Distribution
from seqdesign.simulators.references import checksum

_SCORES = np.arange(-5.0, 5.5, 0.5)  # at which distributions are compared
# No estimate depends on these arguments of a node.
_NOT_BELIEFS = ("run", "cost", "vectorized", "cheaper", "available", "was", *LABELS)


def _belief(node: Node) -> str:
    def comparable(value: Any) -> Any:
        # Compare quantiles, which do not depend on how the class stores the distribution.
        if isinstance(value, Distribution):
            return [f"{x:.9g}" for x in value.from_normal(_SCORES).tolist()]
        return value

    fields = {k: comparable(v) for k, v in node.arguments.items() if k not in _NOT_BELIEFS}
    return checksum([node.kind, node.name, node.inputs, fields])


def _of(state: State, runs: Any, results: Any) -> str:
    copulas = [(c.names, c.trial.round(6).tolist()) for c in state.graph.copulas]
    given = checksum([state.graph.correlations, copulas, runs, results])
    survivals = map(repr, state.evidence.survivals)
    return checksum([given, *map(_belief, state.graph.nodes.values()), *survivals])


def model_checksum(state: State) -> str:
    """Return a checksum of all that an estimate depends on in a model, except the design."""
    return _of(state, state.evidence.runs, state.evidence.results)


def question_checksum(state: State) -> str:
    """Return a checksum of what the true answer depends on.

    It covers the model, the tests' results and the design, but not the simulators' runs.
    """
    results = sorted((k, sorted(map(repr, own))) for k, own in state.evidence.results.items())
    return checksum([_of(state, None, results), sorted(state.design.items())])
