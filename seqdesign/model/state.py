"""A graph, its evidence and a design, frozen. New evidence makes a new state."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from seqdesign.errors import InputError, SeqdesignError
from seqdesign.model.evidence import Evidence
from seqdesign.model.graph import Graph, naming
from seqdesign.model.likelihoods import Likelihood
from seqdesign.model.node import Node
from seqdesign.model.nodes import DesignVariable, Measurement, Parameter, Random, Surrogate
from seqdesign.model.parameter_posterior import ParameterPosterior
from seqdesign.model.runs import as_runs, check_runs
from seqdesign.model.subgraph import Subgraph
from seqdesign.probability.families import Normal
from seqdesign.probability.streams import stream
from seqdesign.surrogates.predictor import Learner, Memo, Predictor, TrainingSet

_FEWEST_TO_SPARE_ONE = 3  # runs: with fewer, the rest would not show a slope


@dataclass(frozen=True)
class _Derived:
    """What follows from a state, once worked out. A later state shares what still holds.

    Attributes:
        posterior: empty, or the parameters' one.
        typical: draws of those surrogates' inputs that no other surrogate feeds.
    """

    predictors: dict[str, Predictor] = field(default_factory=dict)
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
        derived = replace(self._derived, predictors=predictors, posterior=posterior)
        return replace(self, evidence=evidence, _derived=derived)

    def conditioned(
        self,
        name: str,
        values: Any,
        at: Mapping[str, Any] | None = None,
        cheaper: int | None = None,
    ) -> "State":
        """With these results of a surrogate or a measurement, once they are checked."""
        node = self.graph.node(name)
        if isinstance(node, Surrogate):
            fidelity = node.source(cheaper).fidelity
            evidence = self.evidence.adding_runs(name, fidelity, as_runs(node, values, at))
            if fidelity in evidence.runs_of(name):
                check_runs(node, evidence.runs_of(name)[fidelity])
            return self.with_evidence(evidence)
        if isinstance(node, Measurement) and not at and cheaper is None:
            return self.with_evidence(self.evidence.adding_results(name, node.checked(values)))
        raise InputError(
            f"{name!r} is a {node.kind} node. Only a surrogate (with at=) or a measurement "
            "(without) takes results."
        )

    def before_last(self) -> "State":
        """Without the latest result of each surrogate that it made refit, and that can spare it."""
        evidence = self.evidence
        for name in filter(evidence.runs_of, evidence.runs):
            refits = self.learner_of(self.graph.node(name, Surrogate)).refits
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

    def predictor(self, name: str) -> Predictor:
        if name not in self._derived.predictors:
            self._derived.predictors[name] = self._fit(self.graph.node(name, Surrogate))
        return self._derived.predictors[name]

    def check_has_runs(self, name: str) -> None:
        if not self.evidence.runs_of(name):
            raise InputError(
                f"The surrogate {name!r} has no results yet. Run a campaign, or use train or "
                "model.condition."
            )

    def cheaper_only(self, nodes: Iterable[Surrogate]) -> list[str]:
        """A warning for each of these surrogates that has results, but none from its simulator."""
        runs_of = self.evidence.runs_of
        return [
            f"{node.name!r} has results from a cheaper model only, so this is the answer for that "
            "model. Add results of the simulator, or use MFIS."
            for node in nodes
            if runs_of(node.name) and node.simulator.fidelity not in runs_of(node.name)
        ]

    def learner_of(self, node: Surrogate) -> Learner:
        return self.learner or node.learner

    def _typical_inputs(self, node: Surrogate, count: int) -> Tensor:
        """Inputs of a surrogate under the priors, over the whole range of designs."""
        if (node.name, count) in self._derived.typical:
            return self._derived.typical[node.name, count]
        feeding = Subgraph(self.graph, node.inputs, free=self.graph.names(DesignVariable))
        values = feeding.sample(
            count, stream(0, "scale"), lambda n, x: self.predictor(n.name).median(x)
        )
        typical = node.stacked(values)
        if not feeding.surrogates:  # otherwise they change with the results
            self._derived.typical[node.name, count] = typical
        return typical

    def _fit(self, node: Surrogate) -> Predictor:
        self.check_has_runs(node.name)
        learner = self.learner_of(node)
        parents = (self.graph.nodes[name] for name in node.inputs)
        laws = (parent.marginal if isinstance(parent, Random) else None for parent in parents)
        data = TrainingSet(
            runs=self.evidence.runs_of(node.name),
            typical=self._typical_inputs(node, learner.typical_count),
            marginals={i: law for i, law in enumerate(laws) if law and not isinstance(law, Normal)},
            memo=self._derived.memos[node.name],
        )
        try:
            with naming(node.name), torch.no_grad():
                return learner.fit(data)
        except (RuntimeError, IndexError) as error:
            raise SeqdesignError(
                f"The GP of {node.name!r} could not be fitted. Check that its kernel and mean are "
                f"made for {len(node.inputs)} input(s). {error}"
            ) from error
