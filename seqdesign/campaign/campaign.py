"""The loop: update, choose, evaluate, record."""

import itertools
import math
import os
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import seqdesign
from seqdesign import wording
from seqdesign.acquisition.planner import Planner
from seqdesign.acquisition.settings import CRITERIA, Engine
from seqdesign.campaign import cautions
from seqdesign.campaign.runner import Runner
from seqdesign.campaign.stopping import Budget, Converged, Decided, Goal, Standing, StopRule
from seqdesign.campaign.store import Store, spending
from seqdesign.campaign.structure import differences, structure_of
from seqdesign.errors import CampaignFileError, InputError, check_choice, check_count
from seqdesign.experiment import Experiment
from seqdesign.model.data import MAX_RESULTS
from seqdesign.model.graphs import html_table
from seqdesign.model.model import Model
from seqdesign.model.view import View
from seqdesign.probability.streams import stream
from seqdesign.probability.threads import one_thread
from seqdesign.progress import showing
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.quantities import Failure, Quantity
from seqdesign.sampling.survey import view_of


@dataclass(frozen=True, kw_only=True, repr=False)
class CampaignResult:
    """Attributes:
    stopped_by: ``"converged"``, ``"decided"``, ``"budget"`` or ``"stalled"``.
    decision: ``"below"`` or ``"above"`` the ``target`` of a ``Decided`` rule that was met.
    spent: the ``calls`` and ``cost`` of each kind of experiment.
    """

    estimate: Estimate
    stopped_by: str
    decision: str | None
    target: float | None
    spent: dict[str, dict[str, float]]

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON."""
        return {**vars(self), "estimate": self.estimate.to_dict()}

    def __repr__(self) -> str:
        return wording.as_text(wording.result_rows(self.to_dict()))

    def _repr_html_(self) -> str:
        return html_table((), wording.result_rows(self.to_dict()))


class Campaign:
    """A sequence of experiments, each chosen to learn the most about ``quantity`` for its cost.

    Args:
        seed: by default the file's, or 0.
        path: the campaign file, which is created or resumed. Without it, memory.
        criterion: ``"H3"``, ``"H2"`` or ``"H1"``; for comparison also ``"U"``, ``"EFF"`` and
            ``"space-filling"``.
        stop: the rule that :meth:`run` uses unless given another, and that :meth:`ask` works
            towards. By default: converged to 5%, or 200 experiments.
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
        self._engine = engine or Engine()
        self._use(Converged() | Budget(experiments=200) if stop is None else stop)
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
            created_by = store.setting("created_by", seqdesign.__version__)
            store.set(structure=structure, seed=self.seed, created_by=created_by)
        self._known: tuple[list[Experiment], Model] = ([], self._prior)
        self._planned: tuple[list[Experiment], int, Planner] | None = None

    def _use(self, stop: StopRule) -> None:
        if not isinstance(stop, StopRule):
            raise InputError(
                f"stop must be a rule such as Converged() | Budget(100), not {stop!r}."
            )
        goals = stop._goals() or [Converged()]
        targets = [goal.target for goal in goals if isinstance(goal, Decided)]
        probability = isinstance(self.quantity, Failure)
        if probability and not all(0 < target < 1 for target in targets):
            raise InputError(f"The target of a probability must lie between 0 and 1: {targets}.")
        self._stop, self._goals = stop, goals
        covs = [goal.cov for goal in goals if isinstance(goal, Converged)]
        self._tolerance = min([0.05 if probability else 0.01, *covs])
        self._floor = min(targets) if probability and not covs else 0.0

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
        before, model = self._known
        if done[: len(before)] != before:
            before, model = [], self._prior
        new = sorted(done[len(before) :], key=lambda e: e.label)
        for _, group in itertools.groupby(new, key=lambda e: e.label):
            same = list(group)
            at = {name: [e.inputs[name] for e in same] for name in same[0].inputs}
            values = [e.value for e in same]
            model = model.condition(same[0].name, values, at=at, fidelity=same[0].fidelity)
        self._known = (done, model)
        return model

    def _planner(self) -> Planner:
        revision, experiments = self._store.revision(), self.experiments
        settled = [e for e in experiments if e.state in ("done", "failed")]
        if self._planned is None or self._planned[0] != settled:
            view = view_of(self._conditioned(settled), self.quantity)
            planner = Planner(
                view, self.quantity, settled, self._criterion, self._engine, self.seed
            )
            self._planned = (settled, revision, planner)
        return self._planned[2]

    def _pending(self) -> list[Experiment]:
        """What the current planner has no result for, even if one has arrived since."""
        known = {e.id for e in self._planned[0]} if self._planned else set()
        return [e for e in self.experiments if e.state != "cancelled" and e.id not in known]

    def _looks_done(self, estimate: Estimate, goals: Sequence[Goal] = ()) -> bool:
        """Whether a goal would be met if sampling error were made as small as it can be."""
        sampling = self._tolerance * estimate.value / 5 if self._engine.guards else 0.0
        std = math.hypot(estimate.epistemic_std, sampling)
        return any(goal._met(estimate.value, std) for goal in goals or self._goals)

    def _verified(self, planner: Planner) -> bool:
        return planner.started and next(planner.probes([], self._floor), None) is None

    def _reached(self, planner: Planner, goal: Goal) -> bool:
        if not (
            planner.started and self._looks_done(planner.rough, [goal]) and self._verified(planner)
        ):
            return False
        estimate = planner.precise(self._tolerance)
        return not self._engine.guards or goal._met(estimate.value, estimate.std)

    def _billed(self, estimate: Estimate) -> Estimate:
        spent = spending(self.experiments)
        return replace(
            estimate,
            method="campaign",
            calls={label: int(total["calls"]) for label, total in spent.items()},
            cost=sum(total["cost"] for total in spent.values()),
        )

    def _note(self, estimate: Estimate, stopped_by: str | None = None) -> None:
        assert self._planned is not None
        settled, revision, _ = self._planned
        self._store.note(revision, len(settled), estimate.to_dict(), stopped_by)

    def _estimate(self, planner: Planner) -> Estimate:
        if not planner.ready:
            warning = "Not every surrogate has enough results yet, so there is no estimate."
            unknown = Estimate(quantity=self.quantity, value=math.nan, epistemic_std=math.inf)
            return self._billed(replace(unknown, warnings=(warning,)))
        estimate = planner.precise(self._tolerance)
        warnings = [*estimate.warnings, *cautions.about_surrogates(planner)]
        warnings += [] if self._verified(planner) else [cautions.UNVERIFIED]
        return self._billed(replace(estimate, warnings=tuple(warnings)))

    def _standing(self, planner: Planner, running: Sequence[Experiment] = ()) -> Standing:
        experiments = [e for e in self.experiments if e.reason != "given"]
        busy = {e.id for e in running}
        cost = sum(total["cost"] for total in spending(experiments).values())
        cost += sum(e.cost for e in experiments if e.id in busy and e.state == "pending")
        count = sum(e.id in busy or e.state in ("done", "failed") for e in experiments)
        return Standing(count, cost, lambda goal: self._reached(planner, goal))

    @one_thread()
    def estimate(self) -> Estimate:
        """The answer as it stands, from enough fresh samples to make sampling error minor."""
        planner = self._planner()
        estimate = self._estimate(planner)
        if planner.ready:
            self._note(estimate, self._stop._reason(self._standing(planner)))
        return estimate

    @property
    def stopped_by(self) -> str | None:
        """Why the stop rule would stop now, or None. For campaigns that are run by hand."""
        with one_thread():
            return self._stop._reason(self._standing(self._planner()))

    @one_thread()
    def value_of_information(self) -> list[dict[str, Any]]:
        """For each kind of experiment, what the best one is expected to buy; best value first.

        Each row has its ``label``, ``inputs`` and ``cost``, its ``gain`` as a share
        of the remaining uncertainty (H3, unless the campaign's criterion is H1 or H2), and its
        ``gain_per_cost``. Pending experiments are taken as done.
        """
        planner = self._planner()
        if not planner.started:
            raise InputError(
                "The initial design comes first: its runs are needed whatever they cost."
            )
        criterion = self._criterion if self._criterion.startswith("H") else "H3"
        offers = (
            planner.offers(planner.outlook(self._pending(), criterion))
            if planner.view.epistemic
            else []
        )
        rows = [
            {key: getattr(offer.experiment, key) for key in ("label", "inputs", "cost")}
            | {
                "gain": max(offer.gain, 0),
                "gain_per_cost": max(offer.gain, 0) / offer.experiment.cost,
            }
            for offer in offers
        ]
        return sorted(rows, key=lambda row: -row["gain_per_cost"])

    # By hand

    @one_thread()
    def ask(self, n: int = 1) -> list[Experiment]:
        """Request ``n`` more experiments, chosen with those still pending in mind."""
        planner, pending, chosen = self._planner(), self._pending(), list[Experiment]()
        allowance = self._stop._cost_limit() - self._standing(planner, pending).cost
        for _ in range(check_count("n", n, 1, 500)):
            request = planner.next(
                pending + chosen,
                self._looks_done,
                floor=self._floor,
                allowance=allowance,
                insist=True,
            )
            if request is None:
                raise InputError(
                    f"{self.quantity.node!r} depends on no surrogate, and the model has no "
                    "measurement, so there is nothing to ask for. Use estimate()."
                )
            chosen.append(request)
            allowance -= request.cost
        self._note_step(planner)
        return self._store.request(chosen)

    def _note_step(self, planner: Planner) -> None:
        assert self._planned is not None
        if planner.started and not self._store.noted(self._planned[1]):
            self._note(self._billed(planner.rough))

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
        self._use(self._stop if stop is None else stop)
        runner = Runner(self._prior, self._store, executor, workers, retries)
        try:
            with showing(progress) as show:
                while True:
                    runner.collect(block=not runner.idle)
                    with one_thread():
                        planner = self._planner()
                        self._note_step(planner)
                        step = self._step(planner, list(runner.running.values()))
                    show(self._status(planner, step))
                    if isinstance(step, Experiment):
                        runner.start(step)
                    elif runner.running:
                        runner.collect()
                    else:
                        return self._finish(planner, step)
        finally:
            runner.abandon()

    def _step(self, planner: Planner, running: Sequence[Experiment]) -> Experiment | str:
        """The experiment to start, or the reason to start none."""
        standing = self._standing(planner, running)
        if reason := (self._stop | Budget(MAX_RESULTS))._reason(standing):
            return reason
        pending, busy = self._pending(), {e.id for e in running}
        allowance = self._stop._cost_limit() * (1 + 1e-12) - standing.cost
        request = next((e for e in pending if e.id not in busy and e.state == "pending"), None)
        if (
            request is None
            and running
            and planner.started
            and self._awaits_probes(planner, pending)
        ):
            return "waiting"
        # A precise answer does not end a rule that asks for a set number of experiments.
        insist = planner.started and self._looks_done(planner.rough) and self._wants_more(standing)
        request = request or planner.next(
            pending, self._looks_done, floor=self._floor, allowance=allowance, insist=insist
        )
        if request is None:
            return "stalled"
        if request.cost > allowance:
            return "budget"
        return request if request.id else self._store.request([request])[0]

    def _wants_more(self, standing: Standing) -> bool:
        return self._stop._reason(replace(standing, reached=lambda goal: True)) is None

    def _awaits_probes(self, planner: Planner, pending: Sequence[Experiment]) -> bool:
        return self._looks_done(planner.rough) and not any(planner.probes(pending, self._floor))

    def _status(self, planner: Planner, step: Experiment | str) -> str:
        answer = wording.answer(planner.rough.to_dict()) if planner.started else "initial design"
        if isinstance(step, Experiment):
            return f"{answer}\nexperiment {step.id}: {step.label} ({step.reason})"
        return f"{answer}\nfinishing"

    @one_thread()
    def _finish(self, planner: Planner, stopped_by: str) -> CampaignResult:
        estimate = self._estimate(planner)
        if stopped_by == "stalled":
            met = replace(
                self._standing(planner),
                reached=lambda goal: goal._met(estimate.value, estimate.std),
            )
            stopped_by = self._stop._reason(met) or stopped_by
        if stopped_by == "stalled" and estimate.value:
            estimate = replace(estimate, warnings=(*estimate.warnings, cautions.stalled(estimate)))
        self._note(estimate, stopped_by)
        targets = [goal for goal in self._goals if isinstance(goal, Decided)]
        met_targets = [g.target for g in targets if g._met(estimate.value, estimate.std)]
        target = met_targets[0] if met_targets and stopped_by in ("decided", "converged") else None
        return CampaignResult(
            estimate=estimate,
            stopped_by=stopped_by,
            decision=None if target is None else "below" if estimate.value < target else "above",
            target=target,
            spent=spending(self.experiments),
        )


def _check_cheap_nodes(view: View) -> None:
    """Find a broken function or distribution before any experiment is paid for."""
    model = view.model
    cheap = [node.name for node in view.nodes if not View(model, [node.name]).surrogates]
    View(model, cheap).sample(256, stream(0, "check"))
