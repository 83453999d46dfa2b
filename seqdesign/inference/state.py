"""A graph, its evidence and a design, frozen. New evidence makes a new state."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqdesign.errors import InputError, SeqdesignError
from seqdesign.graph.graph import Graph, naming
from seqdesign.graph.histories import as_rows
from seqdesign.graph.life import Life
from seqdesign.graph.node import Node, Values
from seqdesign.graph.nodes import DesignVariable, Measurement, Output, Parameter, Random, Surrogate
from seqdesign.graph.nodes.surrogate import Solver
from seqdesign.graph.subgraph import Subgraph
from seqdesign.inference.evidence import ByFidelity, Evidence, Reading
from seqdesign.inference.likelihoods import Likelihood
from seqdesign.inference.measured import Measured
from seqdesign.inference.parameter_posterior import ParameterPosterior
from seqdesign.inference.particles import Impossible
from seqdesign.inference.runs import checked_runs, with_runs
from seqdesign.inference.survival import Survival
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
from seqdesign.surrogates.stochastic.learner import StochasticLearner

# The fewest runs of which one can be left out. With fewer, the rest would not show a slope.
_FEWEST_TO_SPARE_ONE = 3
# The factor on the scores of a discrete input, so that its rare values also set a GP's scale.
_WIDENED = 2.0


@dataclass(frozen=True)
class _Derived:
    """A cache of what is computed from a state. A later state shares the parts that still hold.

    Attributes:
        posterior: a list that holds the parameters' posterior once it has been computed.
        typical: draws of a surrogate's inputs, by its name and their number. They are kept only if
            no other surrogate feeds it.
    """

    predictors: dict[str, Predictor] = field(default_factory=dict)
    screens: dict[str, Screen] = field(default_factory=dict)
    posterior: list[ParameterPosterior] = field(default_factory=list)
    typical: dict[tuple[str, int], Tensor] = field(default_factory=dict)
    memos: defaultdict[str, Memo] = field(default_factory=lambda: defaultdict(Memo))


@dataclass(frozen=True, eq=False)
class State:
    """A graph, with its evidence and its design.

    Attributes:
        learner: if given, every surrogate uses this learner in place of its own.
        swept: the design variable of a sweep. An intensity or an age often acts through its
            logarithm, so a GP may take the logarithm of this variable. Other design variables do
            not get that option, since it would mislead for one such as a position along a beam.
        until: the last time that the question is about.
    """

    graph: Graph
    evidence: Evidence = field(default_factory=Evidence)
    design: Mapping[str, float] = field(default_factory=dict)
    learner: Learner | None = None
    swept: DesignVariable | None = None
    until: float = math.inf
    _derived: _Derived = field(default_factory=_Derived)

    # New states

    def with_graph(self, graph: Graph) -> "State":
        return replace(self, graph=graph, _derived=_Derived(memos=self._derived.memos))

    def with_node(self, node: Node) -> "State":
        state = self.with_graph(self.graph.with_node(node))
        if isinstance(node, Measurement):
            with naming(node.name):
                state.likelihood(node).check()
        return state

    def with_design(self, design: Mapping[str, float]) -> "State":
        checked = {k: self.graph.node(k, DesignVariable).checked(x) for k, x in design.items()}
        state = replace(self, design={**self.design, **checked})
        moved = checked.keys() - {self.graph.time_name}
        survived = (self.graph.ancestors(life.node) for life in self.evidence.survivals)
        return state.keeping([]) if any(moved & names for names in survived) else state

    def having_survived(self, life: Life) -> "State":
        graph = replace(self.graph, survived=self.graph.survived | {life.node})
        # Survivals of the same event overlap, and only the longest counts.
        same = [k for k in self.evidence.survivals if k.rules_out(life) and life.rules_out(k)]
        others = [k for k in self.evidence.survivals if k not in same]
        longest = max([life, *same], key=lambda each: len(each.times))
        evidence = replace(self.evidence, survivals=(*others, longest))
        return replace(self, evidence=evidence).with_graph(graph)

    def without_survivals(self, gone: Collection[Life]) -> "State":
        """Return the state without the survivals in ``gone``.

        The inputs that they were evidence on remain unknowns, so the columns do not change.
        """
        kept = tuple(life for life in self.evidence.survivals if life not in gone)
        if len(kept) == len(self.evidence.survivals):
            return self
        return self.with_evidence(replace(self.evidence, survivals=kept))

    def survived_until(self, life: Life) -> float:
        """Return the time up to which that event is known not to have happened."""
        ends = (known.times[-1] for known in self.evidence.survivals if known.rules_out(life))
        return max(ends, default=-math.inf)

    @property
    def inspections(self) -> list[tuple[float, str]]:
        """The time and the name of each test that has a result at some time, earliest first."""
        time, tests = self.graph.time_name, self.graph.of_kind(Measurement)
        return sorted(
            (settings[test.settings.names.index(time)], test.name)
            for test in tests
            if time in test.settings.names
            for settings in self._settings_of(test)
        )

    @property
    def now(self) -> float:
        """The latest time at which the structure was inspected, or was known to stand."""
        survived = [life.times[-1] for life in self.evidence.survivals]
        return max([*survived, *(time for time, _ in self.inspections)], default=-math.inf)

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
        same = evidence.results is self.evidence.results
        same &= evidence.survivals == self.evidence.survivals
        same &= stale.isdisjoint([*evidence.results, *(life.node for life in evidence.survivals)])
        posterior = self._derived.posterior if same else []
        derived = replace(self._derived, predictors=predictors, screens={}, posterior=posterior)
        return replace(self, evidence=evidence, _derived=derived)

    def with_runs(
        self, solver: Solver, x: Array, table: Table, asked: Array | None = None
    ) -> "State":
        """Return the state with these runs added. A row of the table with no result is a crash.

        Args:
            x: the runs' inputs. For whole histories they lack the time.
            asked: for whole histories, the time for which each run was requested.
        """
        if x.shape[1] < solver.node.dimension:
            x, table = as_rows(solver.node, x, table, asked)
        return self.with_evidence(with_runs(self.evidence, solver.node, solver.fidelity, x, table))

    def conditioned(
        self,
        name: str,
        values: Any,
        at: Mapping[str, Any] | None = None,
        cheaper: int | None = None,
    ) -> "State":
        """Check results of a surrogate or a measurement, and return the state with them added."""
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
        """Return the state without the latest result of each output.

        An output keeps that result if its learner does not refit, or if it has too few runs.
        """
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
        """Return the state without the test results and survivals that depend on a surrogate."""
        waiting = {test.name for test in self.emulated_tests}
        results = {k: own for k, own in self.evidence.results.items() if k not in waiting}
        same = len(results) == len(self.evidence.results)
        state = self if same else self.with_evidence(replace(self.evidence, results=results))
        return state.without_survivals([k.life for k in self._survivals if k.life and k.surrogates])

    # What is computed from the state

    @property
    def free_design(self) -> list[str]:
        """The design variables that are not set."""
        fixed = {*self.design, self.graph.time_name}
        return [name for name in self.graph.names(DesignVariable) if name not in fixed]

    @cached_property
    def _survivals(self) -> list[Survival]:
        design = {k: value for k, value in self.design.items() if k != self.graph.time_name}
        return [Survival(self.graph, k, design, self.predictor) for k in self.evidence.survivals]

    @cached_property
    def emulated_tests(self) -> dict[Measurement, Subgraph]:
        """The measurements that depend on a surrogate, each with what it depends on."""
        tests = self.graph.of_kind(Measurement)
        views = {test: Subgraph(self.graph, test.inputs) for test in tests}
        return {test: view for test, view in views.items() if view.surrogates}

    def _lacking(self, view: Subgraph | None) -> list[str]:
        """Return the outputs that ``view`` needs and that have too few runs for a predictor."""
        return [
            name
            for node, names in (view.emulated.items() if view else ())
            for name in names
            if not self.evidence.runs_of(name)
            or len(self.evidence.best_runs(name)) < node.fewest_runs
        ]

    def check_readings(self) -> None:
        """Raise an error if a test result or a survival needs a surrogate that has too few runs."""
        tests = {k.name: view for k, view in self.emulated_tests.items()}
        read = {name: view for name, view in tests.items() if name in self.evidence.results}
        for evidence, view in (read | {each.name: each for each in self._survivals}).items():
            for name in self._lacking(view):
                raise InputError(
                    f"The results of {evidence!r} are read through the surrogate of {name!r}, "
                    "which has too few runs. Run a campaign, or use train, first."
                )

    def check_survivals(self) -> None:
        """Refuse a survival that the model rules out, if that can be seen without any run."""
        for survival in self._survivals:
            needed = {node.name for node in survival.nodes}
            if not (survival.surrogates or needed & {*self.free_design}):
                try:
                    self.without_readings().posterior  # noqa: B018
                except Impossible:
                    raise InputError(
                        f"The model gives {survival.name} no chance. Check the failure's limit and "
                        "its sign, the priors, and the results so far."
                    ) from None

    def _settings_of(self, test: Measurement) -> list[tuple[float, ...]]:
        readings = self.evidence.results.get(test.name, ())
        return list(dict.fromkeys(reading.settings for reading in readings))

    def likelihood(self, test: Measurement, settings: tuple[float, ...] = ()) -> Likelihood:
        """Return the likelihood of a test at these settings, with its results there so far.

        If tests use a surrogate at ``r`` places, its errors there are taken as independent, each
        with ``r`` times its variance. That is an upper bound on their covariance, however they are
        really correlated.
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
        """The parameters' posterior. It omits results whose surrogate has too few runs."""
        if not self._derived.posterior:
            tests = self.graph.of_kind(Measurement)
            tests = [test for test in tests if not self._lacking(self.emulated_tests.get(test))]
            likelihoods = [self.likelihood(t, own) for t in tests for own in self._settings_of(t)]
            survivals = [k for k in self._survivals if k.used_parameters and not self._lacking(k)]
            names = self.graph.parameters
            dependence = self.graph.dependence(names)
            posterior = ParameterPosterior(names, dependence, likelihoods, survivals)
            self._derived.posterior.append(posterior)
        return self._derived.posterior[0]

    def simulator_of(self, output: str) -> Surrogate:
        """Return the surrogate whose runs give ``output``, which may name the surrogate itself."""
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
        """Return the simulator's ``Screen``, one cheap fit to all the outputs that it can serve."""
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
        """Return a warning for each of these surrogates that has only a cheaper model's results."""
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
        """Return draws of a surrogate's inputs under the priors, over all possible designs."""
        if (node.name, count) in self._derived.typical:
            return self._derived.typical[node.name, count]
        feeding = Subgraph(self.graph, node.needs, free=self.graph.names(DesignVariable))

        def medians(upstream: Surrogate, x: Tensor) -> Values:
            return {k: self.predictor(k).median(x) for k in feeding.emulated[upstream]}

        values = feeding.sample(count, stream(0, "scale"), medians, _WIDENED)
        typical = node.signature.points(values)
        if not feeding.surrogates:  # otherwise they change with the results
            self._derived.typical[node.name, count] = typical
        return typical

    def _skewing_law(self, node: Node) -> Distribution | None:
        """Return the distribution whose normal score a GP may use in place of an input, if any."""
        if self.swept is not None and node is self.swept:
            return self.swept.logarithmic
        return node.marginal if isinstance(node, Random | Parameter) else None

    def _training_set(self, node: Surrogate, output: str, runs: ByFidelity) -> TrainingSet:
        laws = map(self._skewing_law, node.signature.owners)
        return TrainingSet(
            runs=runs,
            typical=self._typical_inputs(node, self.learner_of(node).typical_count),
            marginals={i: law for i, law in enumerate(laws) if law and not isinstance(law, Normal)},
            memo=self._derived.memos[output],
            names=[owner.name for owner in node.signature.owners],
        )

    def _with_usable_gradients(self, node: Surrogate, data: TrainingSet) -> TrainingSet:
        """Return ``data`` without the derivatives by inputs that depend on a discrete node.

        Such an input changes in steps, and a derivative says nothing about the next step.
        """
        if not data.best.has_gradient.any():
            return data
        feeding = Subgraph(self.graph, node.needs, free=self.graph.names(DesignVariable))
        families = ({name, *self.graph.ancestors(name)} for name in data.names)
        stepped = np.array([not family.isdisjoint(feeding.stepped) for family in families])
        return data.with_best(data.best.without_derivatives(stepped))

    def _fit_stochastic(self, node: Surrogate, output: str, data: TrainingSet) -> Predictor:
        if not isinstance(learner := self.learner_of(node), StochasticLearner):
            raise InputError(
                "an expansion cannot stand in for a stochastic simulator. Drop chaos=."
            )
        index = [*node.results, node.crash_name].index(output)
        earlier = filter(self.evidence.runs_of, node.results[:index])
        return learner.fit(data, index, list(map(self.predictor, earlier)))

    def _fit(self, output: str) -> Predictor:
        node = self.simulator_of(output)
        self.check_has_runs(output)
        data = self._training_set(node, output, self.evidence.runs_of(output))
        try:
            with naming(output), torch.no_grad():
                if node.stochastic:
                    return self._fit_stochastic(node, output, data)
                if output not in node.results:
                    return fit_two_values(data)
                return select(self.learner_of(node), self._with_usable_gradients(node, data))
        except (RuntimeError, IndexError) as error:
            raise SeqdesignError(
                f"The GP of {output!r} could not be fitted. Check that its kernel and mean are "
                f"made for {node.dimension} input(s). {error}"
            ) from error
