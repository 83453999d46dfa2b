"""One record of runs, from which several quantities and designs are learned."""

from collections.abc import Collection, Mapping, Sequence

from seqdesign.acquisition.belief import BeliefState
from seqdesign.acquisition.settings import Criterion, Engine
from seqdesign.campaign.adapting import without_credit
from seqdesign.campaign.by_hand import without_lab_requests
from seqdesign.campaign.campaign import check_cheap_nodes
from seqdesign.campaign.policy import Policy
from seqdesign.campaign.provenance import stamp
from seqdesign.campaign.stopping import Converged
from seqdesign.campaign.store import Store
from seqdesign.campaign.structure import Conditioning, structure_of
from seqdesign.experiment import Experiment, settled_among
from seqdesign.graph.histories import in_their_periods
from seqdesign.inference.state import State
from seqdesign.inference.view import View
from seqdesign.sampling.measures import Quantity, measure_of
from seqdesign.sampling.target import Target, view_for


class Study:
    """A store of runs that several quantities and designs share.

    It does not change which model, quantity and design own the file's estimate.

    Args:
        free: the design variables that it ranges over.
    """

    def __init__(
        self,
        prior: State,
        quantities: Sequence[Quantity],
        free: Collection[str],
        store: Store,
        seed: int,
        criterion: Criterion,
        engine: Engine,
    ) -> None:
        self.criterion, self.engine = criterion, engine
        self.quantities, self.free, self.store, self.seed = quantities, free, store, seed
        self._graph = prior.graph
        self._conditioned = Conditioning(prior)
        check_cheap_nodes(View(prior, [quantity.node for quantity in quantities], free=free))
        with store.transaction():
            stamp(store, structure_of(prior), store.setting("seed", seed))

    def now(self) -> "Moment":
        experiments = without_lab_requests(self._graph, self.store.experiments())
        settled = settled_among(experiments)
        seen = in_their_periods(self._graph, experiments)
        needed = {
            name for q in self.quantities for name in (q.node, *self._graph.ancestors(q.node))
        }
        counted = without_credit(settled_among(seen), self.store.outputs_since(), needed)
        return Moment(self, seen, counted, self._conditioned(settled))


class Moment:
    """A study as it stands at one step."""

    def __init__(
        self, study: Study, experiments: list[Experiment], settled: list[Experiment], state: State
    ) -> None:
        self.study, self.experiments, self.state = study, experiments, state
        self._settled = settled
        timed = state.graph.time_name in study.free  # A sweep over the time asks about one period.
        views = (
            View(state, [q.node], free=study.free) if timed else view_for(state, q, study.free)
            for q in study.quantities
        )
        targets = map(Target, views, map(measure_of, study.quantities))
        beliefs = (self._belief(target) for target in targets if target.layout.joined().u_size)
        self._unstarted = [belief for belief in beliefs if not belief.started]

    def _belief(self, target: Target) -> BeliefState:
        study = self.study
        return BeliefState(
            target,
            self._settled,
            study.engine,
            study.seed,
            by_hand=False,
            criterion=study.criterion,
        )

    @property
    def started(self) -> bool:
        """Whether every simulator has its initial runs, which spread over the designs too."""
        return not self._unstarted

    def initial_run(self) -> Experiment | None:
        policies = (Policy(belief, self.experiments, Converged()) for belief in self._unstarted)
        return next(filter(None, (p.planner.next(p.pending) for p in policies)), None)

    def target(self, quantity: Quantity, design: Mapping[str, float]) -> Target:
        return Target(view_for(self.state.with_design(design), quantity), measure_of(quantity))

    def belief(self, quantity: Quantity, design: Mapping[str, float]) -> BeliefState:
        belief = self._belief(self.target(quantity, design))
        return belief.screened() if belief.view.layout.joined().u_size else belief
