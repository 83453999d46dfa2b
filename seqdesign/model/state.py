"""A graph, its evidence and a design, frozen. New evidence makes a new state."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from seqdesign.errors import InputError, SeqdesignError
from seqdesign.model.evidence import ByFidelity, Evidence, Reading
from seqdesign.model.graph import Graph, naming
from seqdesign.model.likelihoods import Likelihood
from seqdesign.model.measured import Measured
from seqdesign.model.node import Node, Values
from seqdesign.model.nodes import DesignVariable, Measurement, Output, Parameter, Random, Surrogate
from seqdesign.model.nodes.surrogate import Solver
from seqdesign.model.parameter_posterior import ParameterPosterior
from seqdesign.model.runs import checked_runs, with_runs
from seqdesign.model.subgraph import Subgraph
from seqdesign.probability.distribution import Distribution
from seqdesign.probability.families import Normal
from seqdesign.probability.streams import stream
from seqdesign.probability.tensors import Array
from seqdesign.simulators.returns import Table
from seqdesign.surrogates.classifier import fit_classifier
from seqdesign.surrogates.data import Memo, TrainingSet
from seqdesign.surrogates.predictor import Learner, Predictor
from seqdesign.surrogates.screen import Screen
from seqdesign.surrogates.selection import fit_two_values, select

_FEWEST_TO_SPARE_ONE = 3  # runs: with fewer, the rest would not show a slope
_WIDENED = 2.0  # the scores of a discrete input, so that its rare values set a GP's scale too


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
    swept: the design variable of a sweep. An intensity or an age often acts by its logarithm, so a
        GP may take it so. Offered for a place along a beam, that would mislead.
    """

    graph: Graph
    evidence: Evidence = field(default_factory=Evidence)
    design: Mapping[str, float] = field(default_factory=dict)
    learner: Learner | None = None
    swept: DesignVariable | None = None
    _derived: _Derived = field(default_factory=_Derived)

    # New states

    def with_graph(self, graph: Graph) -> "State":
        return replace(self, graph=graph, _derived=_Derived(memos=self._derived.memos))

    def with_node(self, node: Node) -> "State":
        if isinstance(node, Measurement):
            with naming(node.name):
                self.likelihood(node).check()
        return self.with_graph(self.graph.with_node(node))

    def with_design(self, design: Mapping[str, float]) -> "State":
        checked = {k: self.graph.node(k, DesignVariable).checked(x) for k, x in design.items()}
        return replace(self, design={**self.design, **checked})

    def with_learner(self, learner: Learner) -> "State":
        return replace(
            self, learner=learner, _derived=replace(self._derived, predictors={}, posterior=[])
        )

    def sweeping(self, variable: DesignVariable) -> "State":
        return replace(self, swept=variable, _derived=_Derived())

    def with_evidence(self, evidence: Evidence) -> "State":
        changed = evidence.differing_runs(self.evidence)
        stale = set(changed).union(*map(self.graph.descendants, changed))
        predictors = {k: p for k, p in self._derived.predictors.items() if k not in stale}
        same = evidence.results is self.evidence.results and stale.isdisjoint(evidence.results)
        posterior = self._derived.posterior if same else []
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
        if isinstance(node, Measurement) and cheaper is None:
            results = node.checked(values)
            settings = map(tuple, node.checked_settings(at, self.design, len(results)).tolist())
            readings = list(map(Reading, results, settings))
            return self.with_evidence(self.evidence.adding_results(name, readings))
        raise InputError(
            f"{name!r} is a {node.kind} node. Only a surrogate or a measurement takes results, "
            "and only a surrogate has a fidelity."
        )

    def before_last(self) -> "State":
        """Without the latest result of each output that it made refit, and that can spare it."""
        evidence = self.evidence
        for name in filter(evidence.runs_of, evidence.runs):
            refits = self.learner_of(self.simulator_of(name)).refits
            if refits and len(evidence.best_runs(name)) >= _FEWEST_TO_SPARE_ONE:
                evidence = evidence.without_last(name)
        before = self.with_evidence(evidence)
        # The posterior stays, so that the same ``e`` gives the same parameters.
        return before.keeping(self._derived.posterior)

    def keeping(self, posterior: list[ParameterPosterior]) -> "State":
        return replace(self, _derived=replace(self._derived, posterior=posterior))

    def without_readings(self) -> "State":
        """Without the results that say nothing until a surrogate has been learned."""
        waiting = {test.name for test in self.emulated_tests}
        results = {k: own for k, own in self.evidence.results.items() if k not in waiting}
        same = len(results) == len(self.evidence.results)
        return self if same else self.with_evidence(replace(self.evidence, results=results))

    # What follows from it

    @property
    def free_design(self) -> list[str]:
        """The design variables that are not set."""
        return [name for name in self.graph.names(DesignVariable) if name not in self.design]

    @cached_property
    def emulated_tests(self) -> dict[Measurement, Subgraph]:
        """The measurements that depend on a surrogate, each with what it depends on."""
        tests = self.graph.of_kind(Measurement)
        views = {test: Subgraph(self.graph, test.inputs) for test in tests}
        return {test: view for test, view in views.items() if view.surrogates}

    def _lacking(self, test: Measurement) -> list[str]:
        """The outputs that it depends on, and that have too few runs for a predictor."""
        view = self.emulated_tests.get(test)
        return [
            name
            for node, names in (view.emulated.items() if view else ())
            for name in names
            if not self.evidence.runs_of(name)
            or len(self.evidence.best_runs(name)) < node.fewest_runs
        ]

    def check_readings(self) -> None:
        """Refuse to answer without results that only a surrogate could interpret."""
        for test in (test for test in self.emulated_tests if test.name in self.evidence.results):
            for name in self._lacking(test):
                raise InputError(
                    f"The results of {test.name!r} are read through the surrogate of {name!r}, "
                    "which has too few runs. Run a campaign, or use train, first."
                )

    def _settings_of(self, test: Measurement) -> list[tuple[float, ...]]:
        readings = self.evidence.results.get(test.name, ())
        return list(dict.fromkeys(reading.settings for reading in readings))

    def likelihood(self, test: Measurement, settings: tuple[float, ...] = ()) -> Likelihood:
        """With its results so far at these settings.

        A surrogate's errors at ``r`` places are taken as independent, and ``r`` times the variance.
        That bounds their covariance, however they are correlated in truth.
        """
        places = {(test, settings)}
        for other, view in self.emulated_tests.items() if test in self.emulated_tests else ():
            if {*view.layout.surrogates} & {*self.emulated_tests[test].layout.surrogates}:
                places.update((other, own) for own in self._settings_of(other))
        measured = Measured(self.graph, test, settings, self.predictor, math.sqrt(len(places)))
        readings = self.evidence.results.get(test.name, ())
        return Likelihood(test, measured, [r.result for r in readings if r.settings == settings])

    @property
    def posterior(self) -> ParameterPosterior:
        """Given all the results that can be read yet."""
        if not self._derived.posterior:
            tests = (test for test in self.graph.of_kind(Measurement) if not self._lacking(test))
            likelihoods = [self.likelihood(t, own) for t in tests for own in self._settings_of(t)]
            names = self.graph.names(Parameter)
            posterior = ParameterPosterior(names, self.graph.dependence(names), likelihoods)
            self._derived.posterior.append(posterior)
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

    def classifier(self, solver: Solver, labels: Array) -> Predictor:
        """Return the latent function that is positive at the attempts with a true label."""
        attempts = {0: self.evidence.attempts[solver.node.name][solver.fidelity]}
        data = self._training_set(solver.node, solver.node.crash_name, attempts)
        with torch.no_grad():
            return fit_classifier(data, labels)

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

        values = feeding.sample(count, stream(0, "scale"), medians, _WIDENED)
        typical = node.signature.points(values)
        if not feeding.surrogates:  # otherwise they change with the results
            self._derived.typical[node.name, count] = typical
        return typical

    def _skewing_law(self, node: Node) -> Distribution | None:
        """The law by whose normal score a GP may take an input."""
        if self.swept is not None and node is self.swept:
            return self.swept.logarithmic
        return node.marginal if isinstance(node, Random) else None

    def _training_set(self, node: Surrogate, output: str, runs: ByFidelity) -> TrainingSet:
        laws = map(self._skewing_law, node.signature.owners)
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
                return select(self.learner_of(node), data)
        except (RuntimeError, IndexError) as error:
            raise SeqdesignError(
                f"The GP of {output!r} could not be fitted. Check that its kernel and mean are "
                f"made for {node.dimension} input(s). {error}"
            ) from error
