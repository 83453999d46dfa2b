"""What any kind of campaign does at one step: take up a request, make one, or stop and say why."""

from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

from seqdesign.campaign.claims import live_claims
from seqdesign.campaign.runner import Runner
from seqdesign.campaign.stopping import Budget, Goal, Standing, StopRule, cost_limit, reason_to_stop
from seqdesign.campaign.store import Store, spending
from seqdesign.experiment import MAX_RESULTS, Experiment, each_of, settled_among
from seqdesign.probability.threads import one_thread
from seqdesign.progress import Show

# The relative slack on a budget, so that costs which add up to it exactly are within it.
_ROUNDING = 1e-12


class Steering(ABC):
    """One step of a campaign under a stop rule.

    A subclass says whether its goals are reached, and what to ask for.

    Args:
        experiments: every request, as it stood when the step began.
    """

    def __init__(self, experiments: Sequence[Experiment], stop: StopRule) -> None:
        self.experiments, self.stop = experiments, stop
        self.pending = [e for e in experiments if e.state == "pending"]
        self.settled = settled_among(experiments)
        self.last_id = max((e.id for e in experiments), default=0)

    @abstractmethod
    def reached(self, goal: Goal) -> bool:
        """Return whether a goal is met and has passed all of its checks."""

    @abstractmethod
    def new_request(self, under_way: Sequence[Experiment]) -> Experiment | None:
        """Return a new request, or None if none would help or pending ones must end first."""

    @abstractmethod
    def headline(self) -> str:
        """Return a short summary of the present answer, for the live status."""

    def standing(self, under_way: Sequence[Experiment] = ()) -> Standing:
        over = sum(e.reason != "given" for e in self.settled)
        spent = spending(self.experiments)
        cost = sum(total["cost"] for total in spent.values()) + sum(e.cost for e in under_way)
        running = Counter(e.label for e in under_way)
        # Count by name, which leaves out the cheaper models, since their labels differ from it.
        names = {e.name for e in self.experiments}
        calls = (spent.get(name, {}).get("calls", 0) + running[name] for name in names)
        return Standing(over + len(under_way), cost, max(calls, default=0), self.reached)

    def allowance(self, under_way: Sequence[Experiment]) -> float:
        """Return the cost that is left in the budget."""
        return cost_limit(self.stop) * (1 + _ROUNDING) - self.standing(under_way).cost

    def reason(self, under_way: Sequence[Experiment] = ()) -> str | None:
        return reason_to_stop(self.stop | Budget(MAX_RESULTS), self.standing(under_way))

    def would_stop(self, under_way: Sequence[Experiment], reached: bool) -> bool:
        """Return whether the rule would stop if all goals were ``reached``, or if none was."""
        standing = replace(self.standing(under_way), reached=lambda _: reached)
        return reason_to_stop(self.stop, standing) is not None

    def step(self, running: Collection[int] = (), begun: Collection[int] = ()) -> Experiment | str:
        """Return the experiment to start, or the reason to start none. A new one has no id.

        Args:
            running: the ids of the requests that some process is running.
            begun: the ids of the requests that were started. One that is no longer running may have
                finished on disk, so it is taken up even if the goal is met.
        """
        under_way = [e for e in self.pending if e.id in running]
        idle = [e for e in self.pending if e.id not in running]
        left = [e for e in idle if e.id in begun]
        take_up = left and not self.would_stop(under_way, reached=False)
        if (reason := self.reason(under_way)) and not take_up:
            return reason
        waiting = next(iter(left or idle), None)
        if (request := waiting or self.new_request(under_way)) is None:
            return "stalled"
        return "budget" if request.cost > self.allowance(under_way) else request

    def affordable(self, request: Experiment, running: Collection[int]) -> list[Experiment]:
        """Return a step's request, with as many of the rest of its batch as the rule allows."""
        first, *rest = each_of(request)
        chosen = [*(e for e in self.pending if e.id in running), first]
        for following in rest:
            is_full = len(self.settled) + len(chosen) >= MAX_RESULTS
            is_too_dear = following.cost > self.allowance(chosen)
            if is_full or is_too_dear or self.would_stop(chosen, reached=False):
                break
            chosen.append(following)
        return [e for e in chosen if e.id not in running]


S = TypeVar("S", bound=Steering)


def _status(steering: Steering, step: Experiment | str) -> str:
    doing = f"running {step.label} ({step.reason})" if isinstance(step, Experiment) else "finishing"
    return f"{steering.headline()}\n{len(steering.settled)} experiments done; {doing}"


def run_until_stopped(
    store: Store, runner: Runner, steer: Callable[[], S], show: Show
) -> tuple[S, str]:
    """Run experiments until a step says to stop, and return that step's steering and reason.

    Args:
        steer: reads the results so far, and returns the steering for the next step.
    """
    # Each request waits here with the last id that it expects. If another process asks for
    # something meanwhile, the rest of the batch is dropped, and is chosen again.
    waiting: deque[tuple[int, Experiment]] = deque()
    while True:
        runner.collect()
        if not runner.has_room:
            runner.collect(block=True)
            continue
        if waiting:
            last_id, request = waiting.popleft()
            if not runner.start(request, last_id):
                waiting.clear()
            continue
        situation = runner.situation()
        # Read the claims before the results, so that a run which ends in between is not missed.
        running = live_claims(store)
        begun = {row["experiment"] for row in store.claims()}
        with one_thread():
            steering = steer()
            step = steering.step(running, begun)
            show(partial(_status, steering, step))
            over = not (running or runner.busy) and runner.situation() == situation
        if isinstance(step, Experiment):
            waiting.extend(enumerate(steering.affordable(step, running), steering.last_id))
        elif over:
            return steering, step
        else:
            runner.wait(situation)
