"""A graph, its evidence and a design, frozen. New evidence makes a new state."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from seqdesign.errors import InputError, SeqdesignError
from seqdesign.model.evidence import ByFidelity, Evidence
from seqdesign.model.graph import Graph, naming
from seqdesign.model.likelihoods import Likelihood
from seqdesign.model.node import Node, Values
from seqdesign.model.nodes import DesignVariable, Measurement, Output, Parameter, Random, Surrogate
from seqdesign.model.nodes.surrogate import Solver
from seqdesign.model.parameter_posterior import ParameterPosterior
from seqdesign.model.runs import checked_runs, with_runs
from seqdesign.model.subgraph import Subgraph
from seqdesign.probability.families import Normal
from seqdesign.probability.streams import stream
from seqdesign.probability.tensors import Array
from seqdesign.simulators.returns import Table
from seqdesign.surrogates.data import Memo, TrainingSet
from seqdesign.surrogates.predictor import Learner, Predictor
from seqdesign.surrogates.regimes import fit_regimes, fit_two_values
from seqdesign.surrogates.screen import Screen

_FEWEST_TO_SPARE_ONE = 3  # runs: with fewer, the rest would not show a slope


@dataclass(frozen=True)
class _Derived:
    """What follows from a state, once worked out. A later state shares what still holds.

    Attributes:
        posterior: empty, or the parameters' one.
        typical: draws of those surrogates' inputs that no other surrogate feeds.
    """

    predictors: dict[str, Predictor] = field(default_factory=dict)
    screens: dict[str, Screen] = field(default_factory=dict)
    posterior: list[ParameterPosterior] = field(default_factory=list)
    typical: dict[tuple[str, int], Tensor] = field(default_factory=dict)
    memos: defaultdict[str, Memo] = field(default_factory=lambda: defaultdict(Memo))


@dataclass(frozen=True, eq=False)
class State:
    """Attributes:
    learner: one that every surrogate uses in place of its own.
    """

    graph: Graph
    evidence: Evidence = field(default_factory=Evidence)
    design: Mapping[str, float] = field(default_factory=dict)
    learner: Learner | None = None
    _derived: _Derived = field(default_factory=_Derived)

    # New states

    def with_graph(self, graph: Graph) -> "State":
        return replace(self, graph=graph, _derived=_Derived(memos=self._derived.memos))

    def with_node(self, node: Node) -> "State":
        if isinstance(node, Measurement):
            with naming(node.name):
                Likelihood(self.graph, node).check()
        return self.with_graph(self.graph.with_node(node))

    def with_design(self, design: Mapping[str, float]) -> "State":
        checked = {k: self.graph.node(k, DesignVariable).checked(x) for k, x in design.items()}
        return replace(self, design={**self.design, **checked})

    def with_learner(self, learner: Learner) -> "State":
        return replace(self, learner=learner, _derived=replace(self._derived, predictors={}))

    def with_evidence(self, evidence: Evidence) -> "State":
        changed = evidence.differing_runs(self.evidence)
        stale = set(changed).union(*map(self.graph.descendants, changed))
        predictors = {k: p for k, p in self._derived.predictors.items() if k not in stale}
        posterior = self._derived.posterior if evidence.results is self.evidence.results else []
        derived = replace(self._derived, predictors=predictors, screens={}, posterior=posterior)
        return replace(self, evidence=evidence, _derived=derived)

    def with_runs(self, solver: Solver, x: Array, table: Table) -> "State":
        """A row of the table with no result is a crash."""
        return self.with_evidence(with_runs(self.evidence, solver.node, solver.fidelity, x, table))

    def conditioned(
        self,
        name: str,
        values: Any,
        at: Mapping[str, Any] | None = None,
        cheaper: int | None = None,
    ) -> "State":
        """With these results of a surrogate or a measurement, once they are checked."""
        node = self.graph.node(name)
        if isinstance(node, Output) and name in (owner := self.simulator_of(name)).outputs:
            node, values = owner, {name: values}
        if isinstance(node, Surrogate):
            return self.with_runs(node.source(cheaper), *checked_runs(node, values, at))
        if isinstance(node, Measurement) and not at and cheaper is None:
            return self.with_evidence(self.evidence.adding_results(name, node.checked(values)))
        raise InputError(
            f"{name!r} is a {node.kind} node. Only a surrogate (with at=) or a measurement "
            "(without) takes results."
        )

    def before_last(self) -> "State":
        """Without the latest result of each output that it made refit, and that can spare it."""
        evidence = self.evidence
        for name in filter(evidence.runs_of, evidence.runs):
            refits = self.learner_of(self.simulator_of(name)).refits
            if refits and len(evidence.best_runs(name)) >= _FEWEST_TO_SPARE_ONE:
                evidence = evidence.without_last(name)
        return self.with_evidence(evidence)

    # What follows from it

    @property
    def free_design(self) -> list[str]:
        """The design variables that are not set."""
        return [name for name in self.graph.names(DesignVariable) if name not in self.design]

    @property
    def posterior(self) -> ParameterPosterior:
        if not self._derived.posterior:
            tested = (n for n in self.graph.of_kind(Measurement) if n.name in self.evidence.results)
            results = {Likelihood(self.graph, n): self.evidence.results[n.name] for n in tested}
            self._derived.posterior.append(ParameterPosterior(self.graph.names(Parameter), results))
        return self._derived.posterior[0]

    def simulator_of(self, output: str) -> Surrogate:
        """The surrogate whose runs give an output, which may be that surrogate itself."""
        if isinstance(node := self.graph.node(output), Output):
            return self.graph.node(node.inputs[0], Surrogate)
        if not (node := self.graph.node(output, Surrogate)).has_value:
            raise InputError(node.why_no_value())
        return node

    def predictor(self, output: str) -> Predictor:
        if output not in self._derived.predictors:
            self._derived.predictors[output] = self._fit(output)
        return self._derived.predictors[output]

    def crash_predictor(self, solver: Solver) -> Predictor:
        """It is 1 where that solver crashes, and otherwise 0."""
        attempts = {0: self.evidence.attempts[solver.node.name][solver.fidelity]}
        with torch.no_grad():
            return fit_two_values(self._training_set(solver.node, solver.node.crash_name, attempts))

    def screen(self, node: Surrogate) -> Screen:
        """One cheap fit of all of a simulator's outputs that it can serve."""
        if node.name not in self._derived.screens:
            fidelity = node.simulator.fidelity
            runs = {k: own for k in node.results if (own := self.evidence.runs_of(k).get(fidelity))}
            typical = self._typical_inputs(node, Learner.typical_count)
            self._derived.screens[node.name] = Screen(runs, typical)
        return self._derived.screens[node.name]

    def check_has_runs(self, output: str) -> None:
        if not self.evidence.runs_of(output):
            raise InputError(
                f"The surrogate {output!r} has no results yet. Run a campaign, or use train or "
                "model.condition."
            )

    def cheaper_only(self, nodes: Iterable[Surrogate]) -> list[str]:
        """A warning for each of these surrogates that has results, but none from its simulator."""
        return [
            f"{node.name!r} has results from a cheaper model only, so this is the answer for that "
            "model. Add results of the simulator, or use MFIS."
            for node in nodes
            if self.evidence.count(node.name)
            and not len(self.evidence.points(node, node.simulator.fidelity))
        ]

    def learner_of(self, node: Surrogate) -> Learner:
        return self.learner or node.learner

    def _typical_inputs(self, node: Surrogate, count: int) -> Tensor:
        """Inputs of a surrogate under the priors, over the whole range of designs."""
        if (node.name, count) in self._derived.typical:
            return self._derived.typical[node.name, count]
        feeding = Subgraph(self.graph, node.inputs, free=self.graph.names(DesignVariable))

        def medians(upstream: Surrogate, x: Tensor) -> Values:
            return {k: self.predictor(k).median(x) for k in feeding.emulated[upstream]}

        values = feeding.sample(count, stream(0, "scale"), medians)
        typical = node.stacked(values)
        if not feeding.surrogates:  # otherwise they change with the results
            self._derived.typical[node.name, count] = typical
        return typical

    def _training_set(self, node: Surrogate, output: str, runs: ByFidelity) -> TrainingSet:
        parents = (self.graph.nodes[name] for name in node.inputs)
        laws = (parent.marginal if isinstance(parent, Random) else None for parent in parents)
        return TrainingSet(
            runs=runs,
            typical=self._typical_inputs(node, self.learner_of(node).typical_count),
            marginals={i: law for i, law in enumerate(laws) if law and not isinstance(law, Normal)},
            memo=self._derived.memos[output],
        )

    def _fit(self, output: str) -> Predictor:
        node = self.simulator_of(output)
        self.check_has_runs(output)
        data = self._training_set(node, output, self.evidence.runs_of(output))
        try:
            with naming(output), torch.no_grad():
                if output not in node.results:
                    return fit_two_values(data)
                return fit_regimes(self.learner_of(node), data)
        except (RuntimeError, IndexError) as error:
            raise SeqdesignError(
                f"The GP of {output!r} could not be fitted. Check that its kernel and mean are "
                f"made for {len(node.inputs)} input(s). {error}"
            ) from error
