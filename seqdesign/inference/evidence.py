"""The frozen results that a model knows."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from seqdesign.censoring import Result
from seqdesign.graph.life import Life
from seqdesign.graph.nodes import Surrogate
from seqdesign.probability.tensors import Array
from seqdesign.surrogates.data import Runs

ByFidelity = Mapping[int, Runs]


class Reading(NamedTuple):
    """A measurement's result, and the settings at which it was taken."""

    result: Result
    settings: tuple[float, ...] = ()


def _adding(
    known: Mapping[str, ByFidelity], fidelity: int, new: Mapping[str, Runs]
) -> dict[str, ByFidelity]:
    found = dict(known)
    for name, runs in new.items():
        earlier = known.get(name, {})
        if len(runs):
            found[name] = {
                **earlier,
                fidelity: earlier[fidelity] + runs if fidelity in earlier else runs,
            }
    return found


@dataclass(frozen=True, eq=False)
class Evidence:
    """The results that a model has been given so far.

    Attributes:
        runs: for each simulator output that has results, those results by fidelity.
        attempts: every run of each simulator, by fidelity, with a value of 1 if it crashed.
        results: for each measurement that has results, those results.
        survivals: the lives that are known to have been survived.
    """

    runs: Mapping[str, ByFidelity] = field(default_factory=dict)
    attempts: Mapping[str, ByFidelity] = field(default_factory=dict)
    results: Mapping[str, tuple[Reading, ...]] = field(default_factory=dict)
    survivals: tuple[Life, ...] = ()

    def runs_of(self, output: str) -> ByFidelity:
        return self.runs.get(output, {})

    def best_runs(self, output: str) -> Runs:
        """Return an output's runs at the highest fidelity that has any."""
        return self.runs[output][max(self.runs[output])]

    def points(self, node: Surrogate, fidelity: int, crashed: bool = False) -> Array:
        """Return the points at which a simulator gave a result, or those where it ``crashed``."""
        attempts = self.attempts.get(node.name, {}).get(fidelity)
        return attempts.x[attempts.y == crashed] if attempts else np.zeros((0, node.dimension))

    def count(self, name: str) -> int:
        """Return the number of experiments on a node that gave a result."""
        attempts = self.attempts.get(name, {}).values()
        return len(self.results.get(name, ())) + sum(int((a.y == 0).sum()) for a in attempts)

    def adding_runs(
        self, node: Surrogate, fidelity: int, runs: Mapping[str, Runs], attempts: Runs
    ) -> "Evidence":
        return replace(
            self,
            runs=_adding(self.runs, fidelity, runs),
            attempts=_adding(self.attempts, fidelity, {node.name: attempts}),
        )

    def adding_results(self, name: str, results: Sequence[Reading]) -> "Evidence":
        joined = (*self.results.get(name, ()), *results)
        return replace(self, results={**self.results, name: joined})

    def without_last(self, output: str) -> "Evidence":
        """Return the evidence without the latest of an output's :meth:`best_runs`."""
        return self.without(output, np.array([len(self.best_runs(output)) - 1]))

    def without(self, output: str, rows: Array) -> "Evidence":
        """Return the evidence without these ``rows`` of an output's :meth:`best_runs`."""
        runs = self.best_runs(output)
        kept = ~np.isin(np.arange(len(runs)), rows)
        shorter = {**self.runs[output], max(self.runs[output]): runs[kept]}
        return replace(self, runs={**self.runs, output: shorter})

    def below(self, node: Surrogate, fidelity: int) -> "Evidence":
        """Return the evidence without the surrogate's runs at ``fidelity`` and above."""

        def lower(known: Mapping[str, ByFidelity], names: Collection[str]) -> dict[str, ByFidelity]:
            own = ((name, known.get(name, {})) for name in names)
            return {**known, **{n: {k: r[k] for k in r if k < fidelity} for n, r in own}}

        runs = lower(self.runs, [*node.results, *[node.crash_name] * node.crash_fails])
        return replace(self, runs=runs, attempts=lower(self.attempts, [node.name]))

    def differing_runs(self, other: "Evidence") -> Collection[str]:
        """Return the outputs whose runs are not the same objects as those of ``other``."""
        names = self.runs.keys() | other.runs.keys()
        return [name for name in names if self.runs.get(name) is not other.runs.get(name)]
