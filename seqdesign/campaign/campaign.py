"""The loop: update, choose, evaluate, record."""

import copy
import os
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

from seqdesign import wording
from seqdesign.acquisition import offers
from seqdesign.acquisition.knowledge import Knowledge
from seqdesign.acquisition.settings import CRITERIA, Engine
from seqdesign.campaign import provenance
from seqdesign.campaign.claims import live_claims
from seqdesign.campaign.flags import flag_warnings
from seqdesign.campaign.judge import Judge
from seqdesign.campaign.result import CampaignResult
from seqdesign.campaign.runner import Runner
from seqdesign.campaign.stopping import Budget, Converged, Decided, StopRule
from seqdesign.campaign.store import Store
from seqdesign.campaign.structure import check_fit, model_checksum, structure_of, with_results
from seqdesign.errors import InputError, check_choice, check_count, warn
from seqdesign.experiment import Experiment
from seqdesign.model.model import Model, state_of, with_state
from seqdesign.model.state import State
from seqdesign.model.view import View
from seqdesign.probability.streams import stream
from seqdesign.probability.threads import one_thread
from seqdesign.progress import showing
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.quantities import Failure, Quantity
from seqdesign.sampling.survey import view_of
from seqdesign.version import __version__


class Campaign:
    """A sequence of experiments, each chosen to learn the most about ``quantity`` for its cost.

    Args:
        seed: by default the file's, or 0.
        path: the campaign file, which is created or resumed. Without it, memory. A model,
            quantity or design other than the file's own is a what-if, whose estimates are not
            stored, until it is given to :meth:`run` or :meth:`ask`.
        criterion: ``"H3"``, ``"H2"`` or ``"H1"``; for comparison also ``"U"``, ``"EFF"`` and
            ``"space-filling"``.
        stop: the rule that :meth:`run` uses unless given another. By default: converged to 5%,
            or 200 experiments. :meth:`ask` and :meth:`result` go by it, or by the latest run's.
    """

    def __init__(
        self,
        model: Model,
        quantity: Quantity,
        *,
        seed: int | None = None,
        path: str | os.PathLike[str] | None = None,
        criterion: str = "H3",
        stop: StopRule | None = None,
        engine: Engine | None = None,
    ) -> None:
        _check_cheap_nodes(view_of(model, quantity))
        check_choice("criterion", criterion, CRITERIA)
        if criterion in ("H1", "U", "EFF") and not isinstance(quantity, Failure):
            raise InputError(f"The criterion {criterion} is for a failure probability. Use H3.")
        self.quantity, self._prior, self._criterion = quantity, state_of(model), criterion
        self._like = copy.copy(model)
        self._engine = Engine() if engine is None else engine
        if not isinstance(self._engine, Engine) or (
            self._engine.horizon > 1 and criterion[0] != "H"
        ):
            raise InputError(
                "engine must be an Engine, and its horizon needs criterion H1, H2 or H3."
            )
        self._default_stop = Converged() | Budget(experiments=200) if stop is None else stop
        self._use(self._default_stop)
        seed = None if seed is None else check_count("seed", seed, 0)
        self._store = store = Store(path, create=True)
        check_fit(store, self._prior)
        self.seed: int = store.setting("seed", 0) if seed is None else seed
        self._made_by: dict[str, Any] = {
            "model": model_checksum(self._prior),
            "quantity": str(quantity),
            "design": dict(self._prior.design),
        }
        self._structure = structure_of(self._prior)
        self._learned: tuple[list[Experiment], State] = ([], self._prior)
        self._known: Knowledge | None = None
        self._revision = store.revision()
        if store.writable and store.setting("structure") is None:
            self._take_charge()

    def _take_charge(self) -> None:
        """Make this model, quantity and design the file's own."""
        with self._store.transaction():
            check_fit(self._store, self._prior)
            self._store.set(
                structure=self._structure,
                seed=self.seed,
                made_by=self._made_by,
                created_by=self._store.setting("created_by", __version__),
            )

    @property
    def _what_if(self) -> bool:
        return provenance.is_what_if(self._store, self._made_by)

    def _use(self, stop: StopRule) -> None:
        if not isinstance(stop, StopRule):
            raise InputError(
                f"stop must be a rule such as Converged() | Budget(100), not {stop!r}."
            )
        targets = [goal.target for goal in stop._goals() if isinstance(goal, Decided)]
        if isinstance(self.quantity, Failure) and not all(0 < target < 1 for target in targets):
            raise InputError(f"The target of a probability must lie between 0 and 1: {targets}.")
        self._stop = stop

    # What is known

    @property
    def experiments(self) -> list[Experiment]:
        """Every request so far, in any state, oldest first."""
        return self._store.experiments()

    @property
    def history(self) -> list[dict[str, Any]]:
        """Each step's ``Estimate.to_dict()``, with its time and its count of ``experiments``."""
        rows = (row for row in self._store.history() if row["quantity"] == str(self.quantity))
        return list({(row["revision"], row["experiments"]): row for row in rows}.values())

    @property
    def model(self) -> Model:
        """The model, conditioned on every result so far."""
        return with_state(self._like, self._conditioned(self.experiments))

    def _conditioned(self, experiments: Sequence[Experiment]) -> State:
        done = [e for e in experiments if e.state == "done"]
        before, model = self._learned
        if done[: len(before)] != before:
            before, model = [], self._prior
        model = with_results(model, done[len(before) :])
        self._learned = (done, model)
        return model

    def _judge(self) -> Judge:
        """Take in the results so far."""
        with self._store.reading():
            self._revision, experiments = self._store.revision(), self.experiments
        settled = [e for e in experiments if e.state in ("done", "failed")]
        if self._known is None or self._known.settled != settled:
            view = view_of(self._conditioned(settled), self.quantity)
            self._known = Knowledge(view, self.quantity, settled, self._engine, self.seed)
        return Judge(self._known, experiments, self._stop, self._criterion)

    # The record of estimates

    def _note_step(self, judge: Judge) -> None:
        noted = self._store.history(self._revision)
        if judge.known.started and not any(
            provenance.same_maker(row["made_by"], self._made_by) for row in noted
        ):
            # A step's own estimate takes no account of what has not been looked at.
            rough = judge.billed(judge.known.rough).to_dict() | {"unexplored": None}
            self._store.note(self._revision, rough, self._made_by)

    def _may_note(self) -> bool:
        """Whether a mere look at the results may be recorded. It never replaces a verdict."""
        noted, current = provenance.latest(self._store)
        concluded = noted is not None and current and provenance.has_verdict(noted)
        return self._store.writable and not (concluded or self._what_if)

    def _conclude(self, judge: Judge, stopped_by: str | None, note: bool) -> CampaignResult:
        result = judge.result(stopped_by)
        if note and judge.known.ready:
            verdict = {key: getattr(result, key) for key in provenance.VERDICT}
            self._store.note(self._revision, result.estimate.to_dict() | verdict, self._made_by)
        # Flags are not stored with the estimate, since confirming a result lifts one.
        warnings = (*flag_warnings(self._store), *result.estimate.warnings)
        return replace(result, estimate=replace(result.estimate, warnings=warnings))

    @one_thread()
    def _result(self, note: bool) -> CampaignResult:
        judge = self._judge()
        step = judge.reason() or judge.step()
        return self._conclude(judge, step if isinstance(step, str) else None, note)

    def result(self) -> CampaignResult:
        """The campaign as it stands. ``stopped_by`` is None while the stop rule says to go on."""
        return self._result(note=self._may_note())

    def estimate(self) -> Estimate:
        """The answer as it stands, from enough fresh samples to make sampling error minor."""
        return self.result().estimate

    @one_thread()
    def value_of_information(self) -> list[dict[str, Any]]:
        """For each kind of experiment, what the best one is expected to buy; best value first.

        Each row has its ``label``, ``inputs`` and ``cost``, its ``gain`` as a share of the
        remaining uncertainty (H3, unless the campaign's criterion is H1 or H2), and its
        ``gain_per_cost``. Pending experiments are taken as done.
        """
        judge, criterion = self._judge(), self._criterion if self._criterion[0] == "H" else "H3"
        if not judge.known.started:
            raise InputError(
                "Nothing can be valued until each surrogate has its initial runs, which are needed "
                "whatever they cost. Ask for them first."
            )
        if not judge.known.view.layout.epistemic:
            return []
        found = offers.offers(
            judge.known, offers.outlook_for(judge.known, criterion, judge.pending)
        )
        return [
            {key: getattr(offer.experiment, key) for key in ("label", "inputs", "cost")}
            | {"gain": max(offer.gain, 0.0), "gain_per_cost": max(offer.rate, 0.0)}
            for offer in sorted(found, key=lambda offer: -offer.rate)
        ]

    # By hand

    @one_thread()
    def ask(self, n: int = 1) -> list[Experiment]:
        """Request ``n`` more experiments, chosen with those still pending in mind."""
        count = check_count("n", n, 1, 500)
        self._take_charge()
        self._warn_of_flags()
        while True:
            judge = self._judge()
            self._note_step(judge)
            if len(chosen := judge.requests(count)) < count:
                raise InputError(
                    f"{self.quantity.node!r} depends on no surrogate, and the model has no "
                    "measurement, so there is nothing to ask for. Use estimate()."
                )
            with self._store.transaction():
                if self._store.last_id() == judge.last_id:  # or another process has just asked
                    return self._store.request(chosen)

    def _warn_of_flags(self, id: int | None = None) -> None:
        for text in flag_warnings(self._store, id):
            warn(text)

    def tell(self, id: int, value: Any, *, inputs: Mapping[str, float] | None = None) -> None:
        """Store a result, durably. NaN marks the run as failed.

        A result that looks wrong is stored too, with a warning that names it.

        Args:
            inputs: those that differed from the request.
        """
        self._store.tell(id, value, inputs)
        self._warn_of_flags(id)

    def add(
        self,
        name: str,
        value: Any,
        *,
        inputs: Mapping[str, float] | None = None,
        fidelity: int | None = None,
    ) -> Experiment:
        """Store a result that nobody asked for, such as an existing run. It is free of cost."""
        with self._store.transaction():  # the file may not know that node yet
            self._store.set(structure=self._structure | self._store.setting("structure", {}))
        added = self._store.add(name, value, inputs or {}, fidelity)
        self._warn_of_flags(added.id)
        return added

    def correct(self, id: int, value: Any, *, inputs: Mapping[str, float] | None = None) -> None:
        """Replace a result. The old one stays on record. The same one again lifts its flag."""
        self._store.correct(id, value, inputs)
        self._warn_of_flags(id)

    def fail(self, id: int, message: str = "") -> None:
        """Record that a run gave no result. The campaign keeps away from its inputs."""
        self._store.fail(id, str(message))

    def cancel(self, id: int) -> None:
        """Close a request that will not be run, or withdraw a result, which stays on record."""
        self._store.cancel(id)

    def close(self) -> None:
        """Release the file. Nothing is lost if this is never called."""
        self._store.close()

    def __enter__(self) -> "Campaign":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    # By itself

    def run(
        self,
        stop: StopRule | None = None,
        *,
        executor: Executor | None = None,
        workers: int | None = None,
        retries: int = 1,
        progress: bool | None = None,
    ) -> CampaignResult:
        """Choose and run experiments until ``stop`` holds, starting with any that are pending.

        Several processes may run one file at once, and each request is run by one of them.

        Args:
            executor: runs experiments side by side; each is chosen as a worker comes free.
            workers: how many to keep running. By default, as many as the executor has.
            retries: how often a run that fails is tried again before it is recorded as failed.
            progress: show a live status. By default only on a terminal.
        """
        self._use(self._default_stop if stop is None else stop)
        self._store.check_writable()
        runner = Runner(self._prior.graph, self._store, executor, workers, retries)
        self._take_charge()
        with runner.running(), showing(progress) as show:
            while True:
                runner.collect()
                if not runner.has_room:
                    runner.collect(block=True)
                    continue
                situation = runner.situation()
                # Claims come first: a run that ends in between then has its result counted.
                running, begun = live_claims(self._store), self._store.claims()
                with one_thread():
                    judge = self._judge()
                    self._note_step(judge)
                    step = judge.step(running, {row["experiment"] for row in begun})
                    show(partial(_status, judge, step))
                    over = not (running or runner.busy) and runner.situation() == situation
                    if isinstance(step, str) and over:
                        return self._conclude(judge, step, note=True)
                if isinstance(step, Experiment):
                    runner.start(step, judge.last_id)
                else:
                    runner.wait(situation)

    def __repr__(self) -> str:
        done = sum(e.state == "done" for e in self.experiments)
        return f"Campaign for {self.quantity}: {done} results, in {self._store.path or 'memory'}"


def _status(judge: Judge, step: Experiment | str) -> str:
    known = judge.known
    answer = wording.answer(known.rough.to_dict()) if known.started else "initial design"
    doing = f"running {step.label} ({step.reason})" if isinstance(step, Experiment) else "finishing"
    return f"{answer}\n{len(known.settled)} experiments done; {doing}"


def _check_cheap_nodes(view: View) -> None:
    """Find a broken function or distribution before any experiment is paid for."""
    model = view.state
    cheap = [node.name for node in view.nodes if not View(model, [node.name]).surrogates]
    View(model, cheap).sample(256, stream(0, "check"))
