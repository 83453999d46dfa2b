"""The loop behind a ``Campaign``: update, choose, evaluate, record."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from seqdesign.acquisition.belief import BeliefState
from seqdesign.acquisition.settings import Criterion, Engine
from seqdesign.campaign import cautions, provenance
from seqdesign.campaign.adapting import without_credit
from seqdesign.campaign.by_hand import tests_that_would_help, without_lab_requests
from seqdesign.campaign.flags import flag_warnings
from seqdesign.campaign.independent_estimates import IndependentEstimate, independent_estimates
from seqdesign.campaign.policy import Policy
from seqdesign.campaign.result import CampaignResult
from seqdesign.campaign.runner import Runner
from seqdesign.campaign.steering import run_until_stopped
from seqdesign.campaign.stopping import StopRule
from seqdesign.campaign.store import Store
from seqdesign.campaign.structure import Conditioning, check_fit, structure_of
from seqdesign.errors import InputError
from seqdesign.experiment import Experiment, settled_among
from seqdesign.graph.histories import as_whole_run, in_their_periods
from seqdesign.graph.nodes import Measurement
from seqdesign.inference.checksums import model_checksum, question_checksum
from seqdesign.inference.state import State
from seqdesign.probability.threads import one_thread
from seqdesign.progress import Show
from seqdesign.sampling.estimate import Estimate, with_warnings
from seqdesign.sampling.quantities import Failure
from seqdesign.sampling.target import Target


class Loop:
    """A target as it was before any stored result, with the store and settings to learn about it.

    Attributes:
        stop: the stop rule in force.
        made_by: the model, quantity and design, which are stored with each estimate.
    """

    def __init__(
        self,
        prior: Target,
        store: Store,
        seed: int,
        criterion: Criterion,
        engine: Engine,
        stop: StopRule,
    ) -> None:
        self.prior, self.store = prior, store
        self.seed, self.criterion, self.engine, self.stop = seed, criterion, engine, stop
        self.structure = structure_of(prior.state)
        self.made_by: dict[str, Any] = {
            "model": model_checksum(prior.state),
            "quantity": str(prior.quantity),
            "design": dict(prior.state.design),
        }
        self._conditioned = Conditioning(prior.state)
        self._latest: tuple[list[Experiment], BeliefState] | None = None
        self._revision = store.revision()
        self._by_hand = True  # whether a test may be asked for that has no function to call

    # Which model, quantity and design own the file

    def take_charge(self) -> None:
        """Make this model, quantity and design the file's own."""
        with self.store.transaction():
            check_fit(self.store, self.prior.state)
            provenance.stamp(self.store, self.structure, self.seed)
            self.store.set(made_by=self.made_by)

    @property
    def what_if(self) -> bool:
        return provenance.is_what_if(self.store, self.made_by)

    # Updating

    def state(self, experiments: Sequence[Experiment]) -> State:
        """Return the prior state, conditioned on the results among ``experiments``."""
        return self._conditioned(settled_among(experiments))

    def belief(self, settled: Sequence[Experiment]) -> BeliefState:
        """Return what is known after these experiments."""
        target = self.prior.on(self.state(settled))
        needed = {node.name for node in target.view.nodes}
        seen = in_their_periods(target.state.graph, settled)
        seen = without_credit(seen, self.store.outputs_since(), needed)
        belief = BeliefState(target, seen, self.engine, self.seed, self._by_hand, self.criterion)
        return belief.screened()

    def policy(self) -> Policy:
        """Read the results so far from the store, and return the policy for this step."""
        with self.store.reading():
            self._revision = self.store.revision()
            experiments = self.store.experiments()
        if not self._by_hand:
            experiments = without_lab_requests(self.prior.state.graph, experiments)
        settled = settled_among(experiments)
        if self._latest is None or self._latest[0] != settled:
            self._latest = settled, self.belief(settled)
        return self._policy(self._latest[1], in_their_periods(self.prior.state.graph, experiments))

    def _policy(self, belief: BeliefState, experiments: Sequence[Experiment]) -> Policy:
        return Policy(belief, experiments, self.stop)

    # The record of estimates

    def _own(self, rows: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
        return [row for row in rows if provenance.same_maker(row["made_by"], self.made_by)]

    def _note_step(self, policy: Policy) -> None:
        if policy.belief.started and not self._own(self.store.history(self._revision)):
            # A step's rough estimate takes no account of the unexplored probability.
            rough = policy.billed(policy.belief.rough).to_dict() | {"unexplored": None}
            self.store.note(self._revision, rough, self.made_by)

    def may_note(self) -> bool:
        """Return whether an estimate that the user merely looks at may be stored.

        It may not if it is a what-if or would replace a verdict, or if the file is read-only.
        """
        noted, current = provenance.latest(self.store)
        concluded = noted is not None and current and provenance.has_verdict(noted)
        return self.store.writable and not (concluded or self.what_if)

    def _earlier_values(self) -> list[float]:
        """Return the failure probability at each step so far, or nothing for another quantity."""
        if not isinstance(self.prior.quantity, Failure):
            return []
        own = self._own(self.store.history())
        return [row["value"] for row in own if row["value"] is not None]

    def independent_estimates(
        self, estimate: Estimate, policy: Policy
    ) -> list[IndependentEstimate]:
        if not self.store.setting("checks"):
            return []
        return independent_estimates(
            self.store, estimate.to_dict(), question_checksum(policy.belief.state)
        )

    def _conclude(self, policy: Policy, stopped_by: str | None, note: bool) -> CampaignResult:
        result = policy.result(stopped_by)
        # With parameters, a test's result may rightly move the estimate far.
        if stopped_by == "converged" and not self.prior.view.parameters:
            unsteady = cautions.unsteady(result.estimate, self._earlier_values())
            result = replace(result, estimate=with_warnings(result.estimate, *unsteady))
        if note and policy.belief.ready:
            verdict = {k: value for k, value in result.to_dict().items() if k in provenance.VERDICT}
            self.store.note(self._revision, result.estimate.to_dict() | verdict, self.made_by)
        # These warnings are not stored with the estimate, since they can change while it does not.
        disputes = [
            c.warning for c in self.independent_estimates(result.estimate, policy) if c.disagrees
        ]
        warnings = (*flag_warnings(self.store), *disputes, *result.estimate.warnings)
        return replace(result, estimate=replace(result.estimate, warnings=warnings))

    @one_thread()
    def result(self, note: bool) -> CampaignResult:
        policy = self.policy()
        step = policy.reason() or policy.step()
        return self._conclude(policy, step if isinstance(step, str) else None, note)

    # Choosing and evaluating

    @one_thread()
    def ask(self, count: int) -> list[Experiment]:
        while True:
            policy = self._noted_policy()
            if len(chosen := policy.requests(count)) < count:
                raise InputError(
                    f"{self.prior.quantity.node!r} depends on no surrogate, and the model has no "
                    "measurement, so there is nothing to ask for. Use estimate()."
                )
            with self.store.transaction():
                # If another process has just made a request, choose again.
                if self.store.last_id() == policy.last_id:
                    graph = self.prior.state.graph
                    return self.store.request([as_whole_run(graph, each) for each in chosen])

    def _noted_policy(self) -> Policy:
        policy = self.policy()
        self._note_step(policy)
        return policy

    def _allow_by_hand(self, allowed: bool) -> None:
        self._by_hand = allowed
        if any(test.sources[0].run is None for test in self.prior.state.graph.of_kind(Measurement)):
            self._latest = None

    def run(self, runner: Runner, show: Show) -> CampaignResult:
        self._allow_by_hand(False)
        try:
            policy, reason = run_until_stopped(self.store, runner, self._noted_policy, show)
        finally:
            self._allow_by_hand(True)
        with one_thread():
            result = self._conclude(policy, reason, note=True)
            if reason not in ("stalled", "budget"):
                return result
            advice = tests_that_would_help(self.policy().belief)
            return replace(result, estimate=with_warnings(result.estimate, *advice))
