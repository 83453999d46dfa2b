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
    """Attributes:
    runs: of each simulator's output that has some, by fidelity.
    attempts: every run of each simulator, by fidelity, with a value of 1 if it crashed.
    results: of each measurement that has some.
    survivals: the lives that are known to have been survived.
    """

    runs: Mapping[str, ByFidelity] = field(default_factory=dict)
    attempts: Mapping[str, ByFidelity] = field(default_factory=dict)
    results: Mapping[str, tuple[Reading, ...]] = field(default_factory=dict)
    survivals: tuple[Life, ...] = ()

    def runs_of(self, output: str) -> ByFidelity:
        return self.runs.get(output, {})

    def best_runs(self, output: str) -> Runs:
        """Those of the highest fidelity that has any."""
        return self.runs[output][max(self.runs[output])]

    def points(self, node: Surrogate, fidelity: int, crashed: bool = False) -> Array:
        """Where a simulator has given some result; or where it has ``crashed``."""
        attempts = self.attempts.get(node.name, {}).get(fidelity)
        return attempts.x[attempts.y == crashed] if attempts else np.zeros((0, node.dimension))

    def count(self, name: str) -> int:
        """Of the experiments on a node that gave a result."""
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
        """Without the latest of an output's best results."""
        return self.without(output, np.array([len(self.best_runs(output)) - 1]))

    def without(self, output: str, rows: Array) -> "Evidence":
        """Without these of an output's best results."""
        runs = self.best_runs(output)
        kept = ~np.isin(np.arange(len(runs)), rows)
        shorter = {**self.runs[output], max(self.runs[output]): runs[kept]}
        return replace(self, runs={**self.runs, output: shorter})

    def below(self, node: Surrogate, fidelity: int) -> "Evidence":
        """With only those runs of a surrogate that are of a lower fidelity."""

        def lower(known: Mapping[str, ByFidelity], names: Collection[str]) -> dict[str, ByFidelity]:
            own = ((name, known.get(name, {})) for name in names)
            return {**known, **{n: {k: r[k] for k in r if k < fidelity} for n, r in own}}

        runs = lower(self.runs, [*node.results, *[node.crash_name] * node.crash_fails])
        return replace(self, runs=runs, attempts=lower(self.attempts, [node.name]))

    def differing_runs(self, other: "Evidence") -> Collection[str]:
        """The outputs whose runs are not those that ``other`` has."""
        names = self.runs.keys() | other.runs.keys()
        return [name for name in names if self.runs.get(name) is not other.runs.get(name)]
