"""The base class of the checks, each of which has a name, a purpose and runs to ask for."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

from seqdesign.acquisition.belief import BeliefState
from seqdesign.experiment import Experiment
from seqdesign.graph.nodes import Surrogate
from seqdesign.graph.nodes.surrogate import Solver
from seqdesign.probability.tensors import Array
from seqdesign.sampling.reach import MISSED


class Scope(NamedTuple):
    """The question that the checks are made for.

    Attributes:
        radius: the distance from the median inputs, in standard deviations, within which a failure
            region would matter.
        tolerance: the relative error that the answer may have.
        search: whether a hidden region could change the answer, so that it must be searched for.
        strict: whether the search must use the simulator itself, and not a cheaper model.
        missed: the share of all directions that the search may leave out.
        exceeded: the target that a failure probability is about to be declared above, or zero.
        neighbours: in a sweep, the searched designs on either side of this one.
    """

    radius: float
    tolerance: float
    search: bool = True
    strict: bool = False
    missed: float = MISSED
    exceeded: float = 0.0
    neighbours: tuple["Neighbour", ...] = ()

    def searched_solver(self, belief: BeliefState, node: Surrogate) -> Solver:
        """Return the solver with which to search for hidden regions.

        That is the best cheaper model if it tracks the simulator, and otherwise the simulator.
        """
        if self.strict or not node.cheaper or node.crash_fails:
            return node.simulator
        cheaper = node.source(-1)
        predictors = (belief.state.predictor(name) for name in belief.view.major(node))
        is_faithful = not len(belief.failed(cheaper)) and all(
            p.tracks_cheaper() for p in predictors
        )
        return cheaper if is_faithful else node.simulator


class Neighbour(NamedTuple):
    """Another design of a sweep, and the scope to which it is searched."""

    belief: BeliefState
    scope: Scope


@dataclass(frozen=True)
class Check(ABC):
    """One way in which an answer could be wrong, and the runs that would show it.

    Attributes:
        name: a short name, which is stored with each request as ``Experiment.check``.
        purpose: one sentence, which is stored as ``Experiment.purpose``.
    """

    scope: Scope
    name: ClassVar[str]
    purpose: ClassVar[str]

    def requests(self, belief: BeliefState, pending: Sequence[Experiment]) -> Iterator[Experiment]:
        """Yield the runs that this check still needs, assuming that no result is a surprise.

        The parameters are checked like the inputs, as far out as they could cause the event.
        """
        for node in belief.searched.view.surrogates:
            yield from self._of_simulator(belief.searched, node, pending)

    @abstractmethod
    def _of_simulator(
        self, belief: BeliefState, node: Surrogate, pending: Sequence[Experiment]
    ) -> Iterator[Experiment]:
        """Yield the runs needed for one surrogate. ``belief`` treats the parameters as inputs."""

    def _request(self, belief: BeliefState, solver: Solver, x: Array) -> Experiment:
        return replace(belief.request(solver, x, "probe"), check=self.name, purpose=self.purpose)
