"""The frozen results that a model knows."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from seqdesign.censoring import Result
from seqdesign.surrogates.predictor import Runs


@dataclass(frozen=True, eq=False)
class Evidence:
    """Attributes:
    runs: of each surrogate that has some, by fidelity.
    results: of each measurement that has some.
    """

    runs: Mapping[str, Mapping[int, Runs]] = field(default_factory=dict)
    results: Mapping[str, tuple[Result, ...]] = field(default_factory=dict)

    def runs_of(self, name: str) -> Mapping[int, Runs]:
        return self.runs.get(name, {})

    def best_runs(self, name: str) -> Runs:
        """Those of the highest fidelity that has any."""
        return self.runs[name][max(self.runs[name])]

    def count(self, name: str) -> int:
        return len(self.results.get(name, ())) + sum(map(len, self.runs_of(name).values()))

    def _with(self, name: str, by_fidelity: Mapping[int, Runs]) -> "Evidence":
        return replace(self, runs={**self.runs, name: by_fidelity})

    def adding_runs(self, name: str, fidelity: int, runs: Runs) -> "Evidence":
        if not len(runs):
            return self
        earlier = self.runs_of(name)
        joined = earlier[fidelity] + runs if fidelity in earlier else runs
        return self._with(name, {**earlier, fidelity: joined})

    def adding_results(self, name: str, results: Sequence[Result]) -> "Evidence":
        joined = (*self.results.get(name, ()), *results)
        return replace(self, results={**self.results, name: joined})

    def without_last(self, name: str) -> "Evidence":
        """Without the latest of a surrogate's best runs."""
        return self._with(
            name, {**self.runs[name], max(self.runs[name]): self.best_runs(name)[:-1]}
        )

    def below(self, name: str, fidelity: int) -> "Evidence":
        """With only those runs of a surrogate that are of a lower fidelity."""
        return self._with(name, {k: runs for k, runs in self.runs_of(name).items() if k < fidelity})

    def differing_runs(self, other: "Evidence") -> Collection[str]:
        """The surrogates whose runs are not those that ``other`` has."""
        names = self.runs.keys() | other.runs.keys()
        return [name for name in names if self.runs.get(name) is not other.runs.get(name)]
