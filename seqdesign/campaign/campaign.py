"""``Campaign``: the public interface to a sequence of experiments."""

import copy
import os
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

from seqdesign.acquisition.candidates import candidates, look_ahead
from seqdesign.acquisition.residual import residual_uncertainty
from seqdesign.acquisition.settings import LOOK_AHEAD, Criterion, Engine, check_criterion
from seqdesign.campaign.choice import Choice, failures_of
from seqdesign.campaign.choice_loop import ChoiceLoop
from seqdesign.campaign.flags import flag_warnings
from seqdesign.campaign.forecast import experiments_needed
from seqdesign.campaign.loop import Loop
from seqdesign.campaign.result import CampaignResult
from seqdesign.campaign.runner import Runner
from seqdesign.campaign.stopping import Converged, StopRule, checked_stop, goals_of, usual_budget
from seqdesign.campaign.store import Store
from seqdesign.campaign.structure import check_fit
from seqdesign.errors import InputError, check_count, warn
from seqdesign.experiment import Experiment, settled_among
from seqdesign.inference.view import View
from seqdesign.model.model import Model, state_of, with_state
from seqdesign.probability.streams import stream
from seqdesign.probability.threads import one_thread
from seqdesign.progress import showing
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.measures import Quantity
from seqdesign.sampling.target import Target

# The most requests in one call of ask, since each is chosen in view of all those before it.
_MOST_ASKED = 500
# The number of samples on which the cheap nodes are tried out. They reach about three standard
# deviations.
_TRIAL_SAMPLES = 256


class Campaign:
    """A sequence of experiments, each chosen to learn the most about a quantity for its cost.

    Args:
        model: what is believed before the campaign's own results.
        quantity: a ``Failure``, a ``VaR`` or a ``CVaR``; or a ``Choice`` between actions.
        seed: the seed of the random numbers. The default is the file's, or else 0.
        path: the campaign file, which is created or resumed. By default it is in memory. A model,
            quantity or design other than the file's own is a what-if, whose estimates are not
            stored, until it is given to :meth:`run` or :meth:`ask`.
        criterion: ``"H3"``, ``"H2"`` or ``"H1"``; for comparison also ``"U"``, ``"EFF"`` and
            ``"space-filling"``. It may also be a function ``make(model, quantity, name)`` that
            returns any BoTorch acquisition function of a surrogate's inputs, as ``LookAhead`` does.
            That is then maximised for each run, and the checks before a stop are still made.
        stop: the rule that :meth:`run` uses unless given another. By default: converged to 5%,
            or 200 experiments; 1,000 with a stochastic simulator. :meth:`ask` and :meth:`result`
            use it too, or the rule of the latest call of :meth:`run`.
        engine: settings for comparisons; the defaults need no tuning.

    Example:
        >>> model = sd.Model()
        >>> model.random("load", sd.Normal(mean=10, std=1))
        >>> model.surrogate("margin", lambda load: 13 - load)
        >>> result = sd.Campaign(model, sd.Failure("margin")).run()
        >>> result.stopped_by, round(result.estimate.reliability_index, 1)
        ('converged', 3.0)
    """

    def __init__(
        self,
        model: Model,
        quantity: Quantity | Choice,
        *,
        seed: int | None = None,
        path: str | os.PathLike[str] | None = None,
        criterion: Criterion = "H3",
        stop: StopRule | None = None,
        engine: Engine | None = None,
    ) -> None:
        asked = failures_of(quantity) if isinstance(quantity, Choice) else [quantity]
        target, *others = (Target.of(state_of(model), each) for each in asked)
        engine = Engine() if engine is None else engine
        for each in (target, *others):
            check_cheap_nodes(each.view)
        check_criterion(criterion, engine, target.quantity)
        self.quantity = quantity
        self._like = copy.copy(model)
        budget = usual_budget(target.state.graph.is_stochastic)
        usual = budget if isinstance(quantity, Choice) else Converged() | budget
        self._usual_stop = self._checked(usual if stop is None else stop)
        seed = None if seed is None else check_count("seed", seed, 0)

        self._store = store = Store(path, create=True)
        check_fit(store, target.state)
        self.seed: int = store.setting("seed", 0) if seed is None else seed
        arguments = target, store, self.seed, criterion, engine, self._usual_stop
        self._loop = (
            ChoiceLoop(quantity, *arguments) if isinstance(quantity, Choice) else Loop(*arguments)
        )
        if store.writable and store.setting("structure") is None:
            self._loop.take_charge()

    def _checked(self, stop: StopRule) -> StopRule:
        if not isinstance(self.quantity, Choice):
            return checked_stop(stop, self.quantity)
        if goals_of(checked_stop(stop)):
            raise InputError(
                "A Choice stops once no experiment is worth its cost, so stop can only be a Budget."
            )
        return stop

    # What is known

    @property
    def experiments(self) -> list[Experiment]:
        """Every request so far, in any state, oldest first."""
        return self._store.experiments()

    @property
    def history(self) -> list[dict[str, Any]]:
        """Each step's ``Estimate.to_dict()``, with its time and its count of ``experiments``."""
        own = str(self._loop.prior.quantity)
        rows = (row for row in self._store.history() if row["quantity"] == own)
        return list({(row["revision"], row["experiments"]): row for row in rows}.values())

    @property
    def model(self) -> Model:
        """The model, conditioned on every result so far."""
        return with_state(self._like, self._loop.state(self.experiments))

    def result(self) -> CampaignResult:
        """Return the campaign as it stands. ``stopped_by`` is None while the rule says to go on."""
        return self._loop.result(note=self._loop.may_note())

    def estimate(self) -> Estimate:
        """Return the answer as it stands, from enough fresh samples to make their error minor."""
        return self.result().estimate

    @one_thread()
    def experiments_needed(self) -> int | None:
        """Return about how many more results the campaign needs to reach its goal.

        It is a rough guide for planning. It counts the requests that are pending, and it takes no
        account of a budget, or of surprises that would have to be followed up.

        Returns:
            The count. None if no experiment on offer would bring the goal nearer, or for a
            ``Choice``, which has no fixed goal.
        """
        return (
            None if isinstance(self.quantity, Choice) else experiments_needed(self._loop.policy())
        )

    @one_thread()
    def value_of_information(self) -> list[dict[str, Any]]:
        """Return the expected gain of the best experiment of each kind, given the pending ones.

        Returns:
            A row for each, best value first: its ``label``, ``inputs`` and ``cost``, its ``gain``
            as a share of the remaining uncertainty (H3, unless the campaign's criterion is H1 or
            H2), and its ``gain_per_cost``. For a ``Choice``, its ``worth`` is the saving in money
            that is expected of it, before its own cost.
        """
        policy = self._loop.policy()
        belief = policy.belief
        if not belief.started:
            raise InputError(
                "Nothing can be valued until each surrogate has its initial runs, which are needed "
                "whatever they cost. Ask for them first."
            )
        if not belief.view.layout.epistemic:
            return policy.valued([])
        if belief.criterion not in LOOK_AHEAD:
            belief = belief.about(belief.target, criterion="H3")
        ahead = look_ahead(belief, policy.pending)
        found = candidates(belief, ahead, policy.pending, policy.planner.aim.target)
        rows = [
            {key: getattr(candidate.experiment, key) for key in ("label", "inputs", "cost")}
            | {"gain": max(candidate.gain, 0.0), "gain_per_cost": max(candidate.rate, 0.0)}
            for candidate in sorted(found, key=lambda candidate: -candidate.rate)
        ]
        return policy.valued(rows)

    @one_thread()
    def criteria(self, after: int | None = None) -> dict[str, float]:
        """Return the measures of residual uncertainty of Agrell and Dahl (2021), eqs. 30 to 33.

        They are worked out afresh from the results, so any step can be asked for at any time.

        Args:
            after: use only this many of the experiments that have ended, oldest first. By default
                all of them are used.

        Returns:
            ``"H1"`` is the variance of the quantity, by the unscented transform on the pruned
            samples, and ``"value"`` is its mean, likewise. ``"H2"`` is the mean of gamma, the
            variance of whether a point fails. ``"H3"`` is the squared mean of the root of gamma.
            ``"samples"`` counts the importance samples, ``"doubtful"`` those that pruning leaves,
            and ``"experiments"`` the experiments that were used.
        """
        settled = settled_among(self.experiments)
        count = len(settled) if after is None else check_count("after", after, 0, len(settled))
        belief = self._loop.belief(settled[:count])
        if not belief.started:
            raise InputError(
                f"After {count} experiments some surrogate still lacks its initial runs, so there "
                "is no uncertainty to measure yet. Ask for a later step."
            )
        return {"experiments": count, **residual_uncertainty(belief)}

    # Running experiments by hand

    def ask(self, n: int = 1) -> list[Experiment]:
        """Request more experiments, chosen with those still pending in mind.

        Args:
            n: the number of experiments to request.

        Returns:
            The requests, which are stored.
        """
        count = check_count("n", n, 1, _MOST_ASKED)
        self._loop.take_charge()
        self._warn_of_flags()
        return self._loop.ask(count)

    def _warn_of_flags(self, id: int | None = None) -> None:
        for text in flag_warnings(self._store, id):
            warn(text)

    def tell(self, id: int, value: Any, *, inputs: Mapping[str, Any] | None = None) -> None:
        """Store a result, durably. One that looks wrong is stored too, with a warning.

        Args:
            id: the id of the request.
            value: its result, or for several outputs a mapping of some or all of them. NaN marks
                the run as failed. A ``WithGradient`` also gives its derivatives, which may come
                later.
            inputs: the actual values of any inputs that differed from the request.
        """
        self._store.tell(id, value, inputs)
        self._warn_of_flags(id)

    def add(
        self,
        name: str,
        value: Any,
        *,
        inputs: Mapping[str, Any] | None = None,
        fidelity: int | None = None,
    ) -> Experiment:
        """Store a result that nobody asked for, such as an existing run. It is free of cost.

        Args:
            name: the name of the surrogate or the measurement.
            value: the result.
            inputs: for a surrogate, where it was run. For a test, its settings.
            fidelity: the index of the cheaper model that gave it, if one did.

        Returns:
            The experiment, with its new id.
        """
        with self._store.transaction():  # The file may not have a record of that node yet.
            self._store.set(structure=self._loop.structure | self._store.setting("structure", {}))
        added = self._store.add(name, value, inputs or {}, fidelity)
        self._warn_of_flags(added.id)
        return added

    def correct(self, id: int, value: Any, *, inputs: Mapping[str, Any] | None = None) -> None:
        """Replace a result. The old one stays on record.

        Args:
            id: the id of the experiment.
            value: its true result. Giving the stored value again confirms it, and lifts its flag.
            inputs: the actual values of any inputs that differ from the stored ones.
        """
        self._store.correct(id, value, inputs)
        self._warn_of_flags(id)

    def fail(self, id: int, message: str = "") -> None:
        """Record that a run gave no result. Its surrogate's ``on_crash`` says what that means.

        Args:
            id: the id of the request.
            message: what went wrong, for the record.
        """
        self._store.fail(id, str(message))

    def cancel(self, id: int) -> None:
        """Close a request that will not be run, or withdraw a result, which stays on record.

        Args:
            id: the id of the experiment.
        """
        self._store.cancel(id)

    def close(self) -> None:
        """Release the file. Nothing is lost if this is never called."""
        self._store.close()

    def __enter__(self) -> "Campaign":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    # Running experiments automatically

    def run(
        self,
        stop: StopRule | None = None,
        *,
        executor: Executor | None = None,
        workers: int | None = None,
        retries: int = 1,
        progress: bool | None = None,
    ) -> CampaignResult:
        """Choose and run experiments, starting with any that are pending.

        Several processes may run one file at once, and each request is run by one of them.

        Args:
            stop: when to stop; by default the campaign's own rule.
            executor: runs experiments side by side; each is chosen as a worker comes free.
            workers: how many to keep running. By default, as many as the executor has.
            retries: how often a run that fails is tried again before it is recorded as failed.
            progress: show a live status. By default only on a terminal.

        Returns:
            The estimate, why it stopped, and what was spent.
        """
        loop = self._loop
        loop.stop = self._usual_stop if stop is None else self._checked(stop)
        self._store.check_writable()
        runner = Runner(loop.prior.state.graph, self._store, executor, workers, retries)
        loop.take_charge()
        with runner.running(), showing(progress) as show:
            return loop.run(runner, show)

    def __repr__(self) -> str:
        done = sum(e.state == "done" for e in self.experiments)
        return f"Campaign for {self.quantity}: {done} results, in {self._store.path or 'memory'}"


def loop_of(campaign: Campaign) -> Loop:
    """Return a campaign's loop, for the command line and the report, which need its internals."""
    return campaign._loop  # noqa: SLF001


def check_cheap_nodes(view: View) -> None:
    """Sample the nodes that need no simulator, to find errors before any experiment is paid for."""
    cheap = [node.name for node in view.nodes if not View(view.state, [node.name]).surrogates]
    View(view.state, cheap, free=view.free).sample(_TRIAL_SAMPLES, stream(0, "check"))
