"""An expensive function, for which a predictor stands in."""

import contextlib
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from gpytorch.models import ExactGP
from torch import Tensor

from seqdesign.errors import InputError, check_choice, check_number, suggest
from seqdesign.experiment import period_label
from seqdesign.graph.graph import Graph, naming
from seqdesign.graph.node import DERIVED, Node, Scope, Uncertainty, Values
from seqdesign.graph.nodes.output import Output
from seqdesign.graph.nodes.scatter import Scatter
from seqdesign.graph.nodes.time import Time, axis_named
from seqdesign.graph.signature import Signature
from seqdesign.graph.source import Source
from seqdesign.probability.discrete import score_before
from seqdesign.probability.tensors import Array, as_tensor
from seqdesign.simulators.calls import Fidelity
from seqdesign.simulators.command import Command
from seqdesign.simulators.seeds import SEED, takes_seed, without_seed
from seqdesign.simulators.templates import as_written
from seqdesign.surrogates.adoption import adopt
from seqdesign.surrogates.data import Runs
from seqdesign.surrogates.learners import learner_for
from seqdesign.surrogates.options import GP
from seqdesign.surrogates.predictor import Learner
from seqdesign.surrogates.stochastic.learner import StochasticLearner

# The limit bounds the work, since each output is passed at every sample to the functions that take
# it.
MAX_OUTPUTS = 500
# The most outputs of a stochastic simulator. Each adds a random input, and is fitted after all
# those before it.
_MOST_STOCHASTIC = 20


@dataclass(frozen=True, eq=False)
class Surrogate(Node):
    """The node of a simulator, which is evaluated through its surrogate.

    Its fidelities count from 0: first the cheaper models, and then the simulator itself.
    """

    kind = "surrogate"
    most = 25
    uncertainty = Uncertainty.SURROGATE

    run: Callable[..., Any] | None
    cost: float
    noise_std: float | Mapping[str, float]
    vectorized: bool
    bounds: Mapping[str, tuple[float, float]]
    gp: Any
    cheaper: tuple[Fidelity, ...]
    outputs: tuple[str, ...]
    on_crash: str
    signature: Signature = field(metadata=DERIVED)
    over: str = field(default="", kw_only=True)
    stochastic: bool = field(default=False, kw_only=True)
    gradients: bool = field(default=False, kw_only=True)

    def evaluate(self, scope: Scope) -> Values:
        """Return the results by name, with each input clamped to its bounds.

        The bounds apply to the predictor and to the simulator alike.
        """
        return scope.expensive(self, self.clamp(self.signature.points(scope.values)))

    def value(self, scope: Scope) -> Tensor:
        return self.evaluate(scope)[self.name]

    def details(self) -> list[str]:
        noisy = {name: std for name in self.results if (std := self.noise_of(name))}
        noise = [f"noise {std:g}{f' in {k}' * bool(self.outputs)}" for k, std in noisy.items()]
        history = [f"a run gives its history over {self.over}"] * bool(self.over)
        crashes = ["a crash means failure"] * self.crash_fails
        return [
            *history,
            *["stochastic"] * self.stochastic,
            *["with gradients"] * self.gradients,
            *noise,
            *crashes,
            f"cost {self.cost:g}",
        ]

    @property
    def clock(self) -> str:
        return self.over

    @property
    def times(self) -> tuple[float, ...]:
        """The end of each period if a run gives its whole history, and otherwise empty.

        For a history, the time is the last column of ``x``.
        """
        last = self.signature.nodes[-1]
        return last.times if self.over and isinstance(last, Time) else ()

    # What a run gives

    @property
    def results(self) -> tuple[str, ...]:
        """The names of the nodes that a run gives: its outputs, or itself."""
        return self.outputs or (self.name,)

    @property
    def has_value(self) -> bool:
        return not self.outputs

    @property
    def companions(self) -> list[Node]:
        crash = [self.crash_name] * self.crash_fails
        units = (
            self.unit if isinstance(self.unit, Mapping) else dict.fromkeys(self.outputs, self.unit)
        )
        texts = self.description if isinstance(self.description, Mapping) else {}
        own = [
            Output(k, (self.name,), unit=units.get(k, ""), description=texts.get(k, ""))
            for k in self.outputs
        ]
        return [*own, *(Output(name, (self.name,)) for name in crash)]

    @property
    def forerunners(self) -> Sequence[Node]:
        return self.signature.scatters

    def why_no_value(self) -> str:
        return f"{self.name!r} has several outputs. Name one of them: {', '.join(self.outputs)}."

    def noise_of(self, name: str) -> float:
        """Return the declared standard deviation of the noise in one of its results."""
        noise = self.noise_std
        return noise.get(name, 0.0) if isinstance(noise, Mapping) else noise

    @property
    def crash_fails(self) -> bool:
        return self.on_crash == "failure"

    @property
    def crash_name(self) -> str:
        """The name of the output that is 1 where the simulator crashes, and 0 elsewhere.

        That output exists only if a crash means failure.
        """
        return f"{self.name} crash region"

    def crashes_by_chance(self, solver: Source["Surrogate"]) -> bool:
        """Return whether retrying a crash would make a new random draw, and so hide a failure."""
        return self.stochastic and self.crash_fails and not solver.seeded

    @cached_property
    def learner(self) -> Learner:
        if self.stochastic:
            return StochasticLearner(len(self.signature.scatters))
        return learner_for(self.gp)

    @property
    def fewest_runs(self) -> int:
        return self.learner.fewest_runs(self.dimension)

    @property
    def dimension(self) -> int:
        """The number of columns of the points ``x`` that its GP works on."""
        return len(self.signature.columns)

    # Its experiments

    @cached_property
    def sources(self) -> list[Source["Surrogate"]]:
        calling = self.signature, self.vectorized, self.outputs
        cheaper = [Source(self, i, i, f.cost, f.run, *calling) for i, f in enumerate(self.cheaper)]
        sources = [*cheaper, Source(self, len(cheaper), None, self.cost, self.run, *calling)]
        return [
            replace(source, in_torch=self.gradients and not isinstance(source.run, Command))
            for source in sources
        ]

    @property
    def simulator(self) -> Source["Surrogate"]:
        return self.sources[-1]

    def as_run(self, solver: Source["Surrogate"]) -> Source["Surrogate"]:
        """Return a solver in the form in which it is called and stored.

        If a run gives a whole history, that form does not take the time, and has an output for each
        result in each period. Any other solver is returned unchanged.
        """
        return self._whole_runs[solver.fidelity] if self.over else solver

    @cached_property
    def _whole_runs(self) -> list[Source["Surrogate"]]:
        signature = Signature(self.signature.nodes[:-1])
        labels = tuple(period_label(name, time) for name in self.results for time in self.times)
        return [replace(source, signature=signature, outputs=labels) for source in self.sources]

    def source(self, cheaper: int | None) -> Source["Surrogate"]:
        """Return the cheaper model with this index, or the simulator if the index is None."""
        if cheaper is None:
            return self.simulator
        if cheaper not in range(-len(self.cheaper), len(self.cheaper)):
            raise InputError(
                f"{self.name!r} has {len(self.cheaper)} cheaper model(s), so there is no fidelity "
                f"{cheaper!r}. Give an index into cheaper=, or None for the simulator itself."
            )
        return self.sources[int(cheaper) % len(self.cheaper)]

    # Where it can be run

    @property
    def limits(self) -> Array:
        """The ``2 x d`` bounds, infinite where there are none."""
        unbounded = (-math.inf, math.inf)
        return np.transpose([self.bounds.get(name, unbounded) for name in self.signature.columns])

    def clip(self, points: Array) -> Array:
        """Move ``... x d`` points to the nearest ones that the simulator can be given.

        Such points lie inside the bounds, have a time that is on the time axis, and have no more
        digits than a ``Command`` writes. Their scatter scores are zero, because a run cannot be
        given its scatter.
        """
        points = self.without_scatter(np.clip(points, *self.limits))
        for column, owner in enumerate(self.signature.owners):
            if isinstance(owner, Time):
                points[..., column] = owner.nearest(points[..., column])
        for column, formats in self.formats.items():
            written = as_written(points[..., column], formats)
            points[..., column] = written.clip(*self.limits[:, column])
        return points

    def without_scatter(self, points: Array) -> Array:
        if not self.stochastic:
            return points
        return np.where(np.arange(self.dimension) < self.signature.own_columns.stop, points, 0.0)

    @cached_property
    def formats(self) -> dict[int, set[str]]:
        """The formats in which a ``Command`` writes each scalar input, by column."""
        formats = self.run.formats if isinstance(self.run, Command) else {}
        own = (each for name, each in formats.items() if not (self.stochastic and name == SEED))
        by_name = dict(zip(self.signature.names, own, strict=False))
        owners = enumerate(self.signature.owners)
        return {i: by_name[n.name] for i, n in owners if n.name in by_name and not n.vector_size}

    def clamp(self, points: Tensor) -> Tensor:
        """Move a tensor of points inside the bounds."""
        return points.clamp(*as_tensor(self.limits, points.device)) if self.bounds else points

    def outside(self, points: Array) -> Array:
        """Return which of the ``... x d`` points lie outside the bounds."""
        low, high = self.limits
        return np.asarray(((points < low) | (points > high)).any(-1))


Solver = Source[Surrogate]  # the simulator, or one of its cheaper models


class Trained(NamedTuple):
    """A surrogate that is declared with runs of its simulator."""

    node: Surrogate
    runs: Runs


def _within_values(node: Node, low: float, high: float) -> tuple[float, float]:
    """Return the bounds, moved inwards to values that the input can take if it is discrete."""
    if (law := node.marginal) is None or law.continuous:
        return low, high
    first = score_before(law, low).nextafter(as_tensor(math.inf))
    inner = law.from_normal(first), law.from_normal(law.to_normal(high))
    pairs = zip((low, high), inner, strict=True)
    low, high = (float(value) if math.isfinite(end) else end for end, value in pairs)
    return low, high


def _input_range(name: str, pair: Any, signature: Signature) -> tuple[float, float]:
    if name not in (inputs := signature.names):
        raise InputError(f"bounds names {name!r}, which is no input. {suggest(name, inputs)}")
    if (node := signature.nodes[inputs.index(name)]).vector_size:
        raise InputError(f"the {node.kind} {name!r} takes no bounds. Truncate its marginal.")
    with contextlib.suppress(TypeError, ValueError):
        low, high = pair
        low = -math.inf if low is None else float(low)
        high = math.inf if high is None else float(high)
        if low < high:
            return _within_values(node, low, high)
    raise InputError(f"the bounds of {name!r} must be (low, high) with low < high, not {pair!r}.")


def _outputs(outputs: Any) -> tuple[str, ...]:
    if isinstance(outputs, str) or not isinstance(outputs, Iterable):
        raise InputError(f"outputs must be a list of names, not {outputs!r}.")
    if len(names := tuple(outputs)) > MAX_OUTPUTS:
        raise InputError(f"it has {len(names):,} outputs, and the limit is {MAX_OUTPUTS}.")
    return names


def _noise(noise_std: Any, outputs: Sequence[str]) -> float | dict[str, float]:
    if not isinstance(noise_std, Mapping):
        return check_number("noise_std", noise_std, at_least=0)
    for name in (name for name in noise_std if name not in outputs):
        raise InputError(f"noise_std names {name!r}, which is no output. {suggest(name, outputs)}")
    return {k: check_number("noise_std", std, at_least=0) for k, std in noise_std.items()}


def _checked_history(graph: Graph, parents: Sequence[str], over: str) -> str:
    time = axis_named(graph, over, "over")
    for parent in (parent for parent in parents if parent in graph.timed):
        raise InputError(
            f"one run gives its whole history, so it cannot take {parent!r}, which changes with "
            f"{over!r}. Drop over= to run it for one period at a time. To give it a whole random "
            "process, declare that as a field whose at= lists the times."
        )
    return time.name


def _parents(graph: Graph, name: str, run: Any, inputs: Any, stochastic: bool) -> tuple[str, ...]:
    if stochastic and SEED in graph.nodes:
        raise InputError(
            f"{name!r} is stochastic, so the name {SEED!r} stands for the seed of each run. "
            "Rename the node that has that name."
        )
    try:
        own = without_seed(run) if stochastic else run
        parents = graph.parents_for(name, own, inputs, vectors=True)
        if isinstance(run, Command) and run.takes_seed and not (stochastic or SEED in run.formats):
            raise InputError(f"The command of {name!r} contains {{{{{SEED}}}}}, which is no input.")
    except InputError as error:
        if stochastic or SEED in graph.nodes or not takes_seed(run):
            raise
        raise InputError(f"{error} To give each run a seed, declare stochastic=True.") from None
    return parents


def _is_default(gp: Any) -> bool:
    return isinstance(gp, GP) and vars(gp) == vars(GP())


def _with_scatter(graph: Graph, node: Surrogate) -> Surrogate:
    """Return the surrogate as a stochastic one, with a scatter node for each output.

    If a crash means failure, the crash gets a scatter node too.
    """
    if node.noise_std or not _is_default(node.gp):
        raise InputError(
            "a stochastic simulator takes no noise_std and no gp=, since it has a surrogate of its "
            "own, which learns all of its scatter. Leave that argument out."
        )
    if node.gradients:
        raise InputError(
            "a stochastic simulator takes no gradients=True, since a gradient would scatter too. "
            "To use gradients, declare its random numbers as inputs, and drop stochastic=True."
        )
    if node.over:
        raise InputError(
            "a stochastic simulator takes no over=. Return one number, such as the largest value, "
            "or take the time as an input."
        )
    if len(node.outputs) > _MOST_STOCHASTIC:
        raise InputError(
            f"a stochastic simulator takes no more than {_MOST_STOCHASTIC} outputs. Return only "
            "those that failure depends on."
        )
    each = graph.time_name if graph.timed & {*node.inputs} else ""
    scatters = (Scatter.of(k, each) for k in (*node.results, *[node.crash_name] * node.crash_fails))
    return replace(node, stochastic=True, signature=Signature(node.signature.nodes, scatters))


def declare(
    graph: Graph,
    name: str,
    run: Callable[..., Any] | None = None,
    *,
    inputs: Sequence[str] | None = None,
    cost: float = 1,
    noise_std: float | Mapping[str, float] = 0,
    vectorized: bool = False,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    gp: GP | ExactGP | Callable[..., Any] | None = None,
    cheaper: Sequence[Fidelity] = (),
    outputs: Sequence[str] = (),
    on_crash: str = "avoid",
    over: str | None = None,
    stochastic: bool = False,
    gradients: bool = False,
) -> Surrogate | Trained:
    """Add an expensive function, for which a Gaussian process stands in.

    Args:
        name: the name of the new node.
        run: the simulator. Without it, use ask and tell. A result may be a number, an infinity, a
            bool, a ``Censored`` or a ``WithGradient``.
        inputs: its parents, if they are not its argument names.
        cost: the cost of one run, in the same units as every other cost.
        noise_std: the standard deviation of the numerical noise in a result, as from meshing, or a
            mapping with one for each output. The answer is for the response without that noise.
        vectorized: whether ``run`` takes 1-d arrays, and not floats. A field is then a matrix.
        bounds: ``(low, high)`` for any input; no run is requested outside them.
        gp: a ``GP``, which sets the prior; an exact GP fitted elsewhere, with its data; or a
            function ``make(X, Y)`` that returns a fitted BoTorch model, called as results arrive.
        cheaper: low-fidelity versions of ``run``, cheapest first.
        outputs: the names of the several results of one run, each of which becomes a node. ``run``
            returns them as a mapping, in which some may be missing, or as a sequence.
        on_crash: what it means if a run still fails after its retries. With ``"avoid"`` it says
            nothing about the structure, so its region is avoided and reported. With ``"failure"``
            it means that the structure has failed.
        over: the name of the time axis, if one run returns the whole history: a sequence with a
            value for each period, or with ``outputs`` a mapping of such sequences.
        stochastic: whether the result scatters from run to run, as under a random earthquake, and
            that scatter is part of the risk. It is learned, and becomes the random input
            ``"<output> scatter"``. If ``run`` has an argument named ``seed``, or a ``Command`` has
            ``{{seed}}``, each run gets a fresh integer, which is stored.
        gradients: whether ``run`` is written in torch. It then gets float64 tensors, and autograd
            gives the gradient of each result, which saves most of the runs if there are many
            inputs. An adjoint solver needs no flag, and returns a ``WithGradient``.
    """
    parents, runs = _parents(graph, name, run, inputs, bool(stochastic)), None
    with naming(name):
        over = "" if over is None else _checked_history(graph, parents, over)
        signature = graph.signature([*parents, over] if over else parents)
        if len(signature.columns) <= bool(over):
            raise InputError(
                "a surrogate needs inputs= that vary. For an unknown, see parameter()."
            )
        if not isinstance(cheaper, Sequence) or any(type(f) is not Fidelity for f in cheaper):
            raise InputError("cheaper must be a list such as [Fidelity(coarse, cost=0.01)].")
        check_choice("on_crash", on_crash, ("avoid", "failure"))
        outputs = _outputs(outputs)
        if isinstance(gp, ExactGP) and outputs:
            raise InputError("a fitted GP has one output. Give gp= a function that makes one.")
        if isinstance(gp, ExactGP) and not cheaper:
            gp, runs = adopt(gp, len(signature.columns), graph.device)
            noise_std = noise_std or float(runs.noise_std.mean())
        node = Surrogate(
            name,
            parents,
            run,
            check_number("cost", cost, above=0),
            _noise(noise_std, outputs),
            bool(vectorized),
            {key: _input_range(key, pair, signature) for key, pair in (bounds or {}).items()},
            GP() if gp is None else gp,
            tuple(cheaper),
            outputs,
            on_crash,
            signature,
            over=over,
            gradients=bool(gradients),
        )
        node = _with_scatter(graph, node) if stochastic else node
        if cheaper and not node.learner.takes_cheaper:
            raise InputError("cheaper= needs a GP() that is fitted, to learn the discrepancy.")
        node.learner.check(node.dimension)
    return node if runs is None else Trained(node, runs)
