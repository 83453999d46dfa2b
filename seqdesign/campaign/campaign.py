"""The loop: update, choose, evaluate, record."""

import itertools
import os
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

from seqdesign import wording
from seqdesign.acquisition import offers
from seqdesign.acquisition.knowledge import Knowledge
from seqdesign.acquisition.settings import CRITERIA, Engine
from seqdesign.campaign.judge import Judge
from seqdesign.campaign.result import CampaignResult
from seqdesign.campaign.runner import Runner
from seqdesign.campaign.stopping import Budget, Converged, Decided, StopRule
from seqdesign.campaign.store import Store
from seqdesign.campaign.structure import differences, structure_of
from seqdesign.errors import CampaignFileError, InputError, check_choice, check_count
from seqdesign.experiment import Experiment
from seqdesign.model.model import Model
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
        path: the campaign file, which is created or resumed. Without it, memory.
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
        self.quantity, self._prior, self._criterion = quantity, model._copy(), criterion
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
        with store.transaction():
            structure = structure_of(model)
            if changes := differences(store.setting("structure"), structure, store.experiments()):
                raise CampaignFileError(
                    f"The model no longer fits {path}: {'; '.join(changes)}. Undo that change, or "
                    "start another campaign file."
                )
            self.seed: int = store.setting("seed", 0) if seed is None else seed
            created_by = store.setting("created_by", __version__)
            store.set(structure=structure, seed=self.seed, created_by=created_by)
        self._learned: tuple[list[Experiment], Model] = ([], self._prior)
        self._known: Knowledge | None = None
        self._revision = 0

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
        return [row for row in self._store.history() if row["quantity"] == str(self.quantity)]

    @property
    def model(self) -> Model:
        """The model, conditioned on every result so far."""
        return self._conditioned(self.experiments)._copy()

    def _conditioned(self, experiments: Sequence[Experiment]) -> Model:
        done = [e for e in experiments if e.state == "done"]
        before, model = self._learned
        if done[: len(before)] != before:
            before, model = [], self._prior
        new = sorted(done[len(before) :], key=lambda e: e.label)
        for _, group in itertools.groupby(new, key=lambda e: e.label):
            same = list(group)
            at = {name: [e.inputs[name] for e in same] for name in same[0].inputs}
            values = [e.value for e in same]
            model = model.condition(same[0].name, values, at=at, fidelity=same[0].fidelity)
        self._learned = (done, model)
        return model

    def _judge(self) -> Judge:
        """Take in the results so far, and record the estimate that follows from them."""
        with self._store.transaction():
            self._revision, experiments = self._store.revision(), self.experiments
        settled = [e for e in experiments if e.state in ("done", "failed")]
        if self._known is None or self._known.settled != settled:
            view = view_of(self._conditioned(settled), self.quantity)
            self._known = Knowledge(view, self.quantity, settled, self._engine, self.seed)
        judge = Judge(self._known, experiments, self._stop, self._criterion)
        if self._known.started and self._store.noted(self._revision).get("quantity") != str(
            self.quantity
        ):
            # A step's own estimate takes no account of what has not been looked at.
            rough = judge.billed(self._known.rough).to_dict() | {"unexplored": None}
            self._store.note(self._revision, len(settled), rough)
        return judge

    def _conclude(self, judge: Judge, stopped_by: str | None) -> CampaignResult:
        result = judge.result(stopped_by)
        if judge.known.ready:
            verdict = {
                "stopped_by": result.stopped_by,
                "decision": result.decision,
                "target": result.target,
                "confidence": result.confidence,
            }
            self._store.note(
                self._revision, len(judge.known.settled), result.estimate.to_dict() | verdict
            )
        return result

    @one_thread()
    def result(self) -> CampaignResult:
        """The campaign as it stands. ``stopped_by`` is None while the stop rule says to go on."""
        judge = self._judge()
        step = judge.reason() or judge.step([])
        return self._conclude(judge, step if isinstance(step, str) else None)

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
        if not judge.known.view.epistemic:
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
        if len(chosen := self._judge().requests(count)) < count:
            raise InputError(
                f"{self.quantity.node!r} depends on no surrogate, and the model has no "
                "measurement, so there is nothing to ask for. Use estimate()."
            )
        return self._store.request(chosen)

    def tell(self, id: int, value: Any, *, inputs: Mapping[str, float] | None = None) -> None:
        """Store a result, durably. NaN marks the run as failed.

        Args:
            inputs: those that differed from the request.
        """
        self._store.tell(id, value, inputs)

    def add(
        self,
        name: str,
        value: Any,
        *,
        inputs: Mapping[str, float] | None = None,
        fidelity: int | None = None,
    ) -> Experiment:
        """Store a result that nobody asked for, such as an existing run. It is free of cost."""
        return self._store.add(name, value, inputs or {}, fidelity)

    def correct(self, id: int, value: Any, *, inputs: Mapping[str, float] | None = None) -> None:
        """Replace a result. The old one stays on record."""
        self._store.tell(id, value, inputs, correct=True)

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

        Args:
            executor: runs experiments side by side; each is chosen as a worker comes free.
            workers: how many to keep running. By default, as many as the executor has.
            retries: how often a run that fails is tried again before it is recorded as failed.
            progress: show a live status. By default only on a terminal.
        """
        self._use(self._default_stop if stop is None else stop)
        runner = Runner(self._prior, self._store, executor, workers, retries)
        try:
            with showing(progress) as show:
                while True:
                    runner.collect(block=not runner.idle)
                    with one_thread():
                        judge = self._judge()
                        step = judge.step(list(runner.running.values()))
                        show(partial(_status, judge, step))
                        if isinstance(step, str) and not runner.running:
                            return self._conclude(judge, step)
                    if isinstance(step, Experiment):
                        runner.start(step if step.id else self._store.request([step])[0])
                    else:
                        runner.collect()
        except Exception:
            runner.drain()
            raise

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
    model = view.model
    cheap = [node.name for node in view.nodes if not View(model, [node.name]).surrogates]
    View(model, cheap).sample(256, stream(0, "check"))
