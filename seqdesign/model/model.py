"""The model: a directed acyclic graph of what is random, unknown, cheap and expensive."""

import copy
import inspect
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Concatenate, ParamSpec, TypeVar

import networkx as nx
import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from seqdesign import wording
from seqdesign.errors import InputError, check_count, warn
from seqdesign.graph import nodes
from seqdesign.graph.graph import Graph
from seqdesign.graph.node import LABELS, Node
from seqdesign.graph.nodes import Parameter, Random, Surrogate, Time
from seqdesign.graph.nodes.random import Paired
from seqdesign.graph.nodes.surrogate import Trained
from seqdesign.inference.parameter_posterior import MarginalPosterior
from seqdesign.inference.runs import check_named
from seqdesign.inference.state import State
from seqdesign.inference.view import View
from seqdesign.model import description, networks
from seqdesign.model.correlation import correlated
from seqdesign.model.lives import life_of
from seqdesign.probability.distribution import Distribution
from seqdesign.probability.memory import check_memory
from seqdesign.probability.streams import stream
from seqdesign.probability.tensors import Array, as_array, as_tensor
from seqdesign.surrogates.data import Runs

P = ParamSpec("P")
N = TypeVar("N", bound=Node)
MAX_SAMPLES = 10**7  # the most samples at a time, since each takes 8 bytes for every node
_MOST_NUMBERS = 2 * 10**8  # the most values of fields and of histories at a time
_COPIES = 1.5  # about how many copies of the samples are in memory at once
_LABELS_DOC = "unit, description: labels for tables and pictures. Nothing is converted."
_KINDS: dict[str, type[Node]] = {}


def declaring(
    kind: type[Node], declare: Callable[Concatenate[Graph, P], Node | Trained | Paired]
) -> Callable[..., None]:
    """Return the method that adds a kind of node, with the signature and docs of ``declare``."""

    def method(self: "Model", /, *args: P.args, **kwargs: P.kwargs) -> None:
        labels = {key: kwargs.pop(key) for key in LABELS if key in kwargs}
        self._add(declare(self._state.graph, *args, **kwargs), labels)

    first, *rest = inspect.signature(declare).parameters.values()
    own = first.replace(name="self", annotation=first.empty)
    rest += [own.replace(name=key, kind=own.KEYWORD_ONLY, default="") for key in LABELS]
    vars(method)["__signature__"] = inspect.Signature([own, *rest], return_annotation=None)
    method.__doc__ = f"{inspect.cleandoc(declare.__doc__ or '')}\n    {_LABELS_DOC}"
    method.__name__, method.__qualname__ = kind.kind, f"Model.{kind.kind}"
    _KINDS[kind.kind] = kind
    return method


def _labelled(node: N, labels: Mapping[str, Any]) -> N:
    """Return the node with these labels. A surrogate's may map each output to a text."""
    for key, label in labels.items():
        texts = label if isinstance(label, Mapping) else {node.name: label}
        known = {node.name, *(other.name for other in node.companions)}
        if not (texts.keys() <= known and all(isinstance(text, str) for text in texts.values())):
            raise InputError(
                f"The {key} of {node.name!r} must be text, or for a surrogate a text for each "
                f"output, and not {label!r:.80}."
            )
    return replace(node, **labels) if labels else node


class Model:
    """What we believe about a structure. Declare each node after its parents.

    The declaring methods change the model. :meth:`condition` and :meth:`fix` return a new one.

    Args:
        device: the torch device on which nodes, GPs and the look-ahead are evaluated.

    Example:
        >>> model = sd.Model()
        >>> model.random("load", sd.Normal(mean=10, std=1))
        >>> model.parameter("strength", sd.Normal(mean=15, std=2))
        >>> model.function("margin", lambda strength, load: strength - load)
        >>> model.measurement("test", of="strength", noise_std=2)
        >>> round(model.condition("test", 17).posterior("strength").mean, 3)
        16.0
    """

    def __init__(self, *, device: str | torch.device = "cpu") -> None:
        try:
            self.device = torch.empty(0, dtype=torch.float64, device=device).device
        except (RuntimeError, AssertionError, TypeError, ImportError) as error:
            raise InputError(f"Torch cannot use float64 on device {device!r}: {error}") from None
        self._state = State(Graph(self.device))

    # Declaring

    def _add_paired(self, paired: Paired, labels: Mapping[str, Any]) -> None:
        """Add paired inputs and their copula. A label may map each input to a text."""
        state = self._state
        for node in paired.nodes:
            own = {
                k: x.get(node.name, "") if isinstance(x, Mapping) else x for k, x in labels.items()
            }
            state = state.with_node(_labelled(node, own))
        names = [node.name for node in paired.nodes]
        self._state = state.with_graph(correlated(state.graph, names, None, "", paired.copula))

    def _add(self, declared: Node | Trained | Paired, labels: Mapping[str, Any]) -> None:
        if isinstance(declared, Paired):
            self._add_paired(declared, labels)
            return
        if isinstance(declared, Node):
            self._state = self._state.with_node(_labelled(declared, labels))
            return
        node, runs = _labelled(declared.node, labels), declared.runs
        attempts = Runs.of(runs.x, 0 * runs.y)
        given = {node.name: runs} | ({node.crash_name: attempts} if node.crash_fails else {})
        evidence = self._state.evidence.adding_runs(node, node.simulator.fidelity, given, attempts)
        self._state = self._state.with_node(node).with_evidence(evidence)

    def correlate(
        self, names: Sequence[str], rho: Any = None, *, kind: str = "pearson", copula: Any = None
    ) -> None:
        """Make random inputs, or the priors of parameters, depend on each other.

        Args:
            names: two or more inputs that have no parents, or two or more parameters.
            rho: one correlation for every pair, or a matrix, for a Gaussian copula (the Nataf
                model).
            kind: ``"pearson"``, ``"spearman"``, ``"kendall"``, or ``"copula"`` for the
                correlation of the normal scores.
            copula: in place of ``rho``, any object with ``inverse_rosenblatt``, such as
                pyvinecopulib's ``Vinecop``; or its ``Bicop``.
        """
        graph = correlated(self._state.graph, names, rho, kind, copula)
        self._state = self._state.with_graph(graph)

    # New models from this one

    def condition(
        self,
        name: str,
        values: Any,
        *,
        at: Mapping[str, Any] | None = None,
        fidelity: int | None = None,
    ) -> "Model":
        """Condition the model on results of a surrogate or a measurement.

        Args:
            name: the name of that node.
            values: one result, or several. For a surrogate with several outputs, give a mapping by
                name. NaN stands for a crash, if a crash means failure.
            at: for a surrogate, each input's values. For a measurement, its settings.
            fidelity: the index of the cheaper model that gave the results, if one did.

        Returns:
            A new model that also knows these results.
        """
        return with_state(self, self._state.conditioned(name, values, at, fidelity))

    def survived(self, quantity: Any, *, until: float) -> "Model":
        """Condition the model on the structure not having failed so far.

        A later ``Failure`` of the same kind is then about the periods that are left.

        Args:
            quantity: the ``Failure`` that has not happened. Its node must change with time.
            until: the end of the last period that was survived.

        Returns:
            A new model that also knows this.
        """
        state = self._state.having_survived(life_of(self._state, quantity, until, past=True))
        state.check_survivals()
        return with_state(self, state)

    def fix(self, /, **design: float) -> "Model":
        """Set design variables.

        Args:
            design: their values, by name.

        Returns:
            A new model in which they are set.
        """
        return with_state(self, self._state.with_design(design))

    # Inspecting the model

    @property
    def graph(self) -> nx.DiGraph:
        """A copy of the graph. A node's attributes are its ``kind`` and its declaring arguments."""
        return networks.to_networkx(self._state.graph)

    @classmethod
    def from_networkx(cls, graph: nx.DiGraph, *, device: str | torch.device = "cpu") -> "Model":
        """Declare a model from a networkx graph.

        Args:
            graph: like :attr:`graph`; edges run from parent to child.
            device: as for a new model.

        Returns:
            The model, with no results.
        """
        model = cls(device=device)
        for name, kind, arguments in networks.declarations(graph, _KINDS):
            try:
                getattr(model, kind)(name, **arguments)
            except TypeError as error:
                raise InputError(f"The attributes of node {name!r} do not fit: {error}") from None
        for correlation in graph.graph.get("correlations", ()):
            model.correlate(**correlation)
        return model

    @property
    def aleatory(self) -> list[str]:
        """The names of the columns of ``u`` in :meth:`evaluate`."""
        return View.whole(self._state).layout.aleatory

    @property
    def epistemic(self) -> list[str]:
        """The names of the columns of ``e`` in :meth:`evaluate`."""
        return View.whole(self._state).layout.epistemic

    def evaluate(self, u: Any, e: Any = None) -> dict[str, Tensor]:
        """Evaluate every node, differentiably. No simulator is called: the GPs stand in.

        A time axis that is not fixed has a column of ``u``, whose score picks one of the periods.

        Args:
            u: standard normal points, with a last column for each of :attr:`aleatory`.
            e: likewise for :attr:`epistemic`; by default 0. Its batch shape broadcasts with that
                of ``u``. To average over random ``e``, weight it by :meth:`log_weight`.

        Returns:
            Each node's values, by name.
        """
        view = View.whole(self._state)
        warn_if_cheaper(self._state, view.surrogates)
        self._state.check_readings()
        return view.expanded(view.values(u, e))

    def log_weight(self, e: Any) -> Tensor:
        """Return the log of the weight that makes standard normal ``e`` a draw from the posterior.

        Args:
            e: as for :meth:`evaluate`.

        Returns:
            Zeros, unless measurements tie parameters together in a way that is not normal.
        """
        return as_tensor(View.whole(self._state).log_weight(as_array(e)), self.device)

    def sample(self, samples: int, *, seed: int = 0) -> dict[str, Array]:
        """Draw every node, with what is unknown drawn afresh for each sample.

        Args:
            samples: the number of samples.
            seed: the seed of the random numbers.

        Returns:
            Each node's values, by name. A field's points are on a last axis, and so are the periods
            of a node that changes with time.
        """
        layout, rng = View.whole(self._state).layout, stream(seed, "sample")
        graph = self._state.graph
        times = graph.node(graph.time_name, Time).times if graph.time_name in layout.inputs else ()
        points = sum(node.vector_size for node in graph.nodes.values())
        points += len(times) * len(graph.timed)
        count = check_count("samples", samples, 1, min(MAX_SAMPLES, _MOST_NUMBERS // (points or 1)))
        numbers = _COPIES * count * (points + layout.u_size + len(graph.nodes))
        check_memory(numbers, f"{count:,} samples of every node", "Draw fewer at a time.")
        u = rng.standard_normal((count, layout.u_size))
        e = rng.standard_normal((count, layout.e_size))
        e[:, layout.parameter_columns] = self._state.posterior.draws(
            e[:, layout.parameter_columns], rng
        )
        found = {name: as_array(value).copy() for name, value in self.evaluate(u, e).items()}
        histories = []
        fresh = [layout.u_column(node.name) for node in graph.nodes.values() if node.is_fresh]
        for place in range(len(times)):
            u[:, layout.u_column(graph.time_name)] = ndtri((place + 0.5) / len(times))
            u[:, fresh] = rng.standard_normal((count, len(fresh)))
            values = self.evaluate(u, e)
            histories.append({k: as_array(values[k]).copy() for k in graph.timed & found.keys()})
        timed = histories[0] if histories else ()
        return found | {name: np.stack([each[name] for each in histories], -1) for name in timed}

    def posterior(self, name: str) -> Distribution:
        """Return the posterior distribution of a parameter.

        Args:
            name: the name of the parameter.

        Returns:
            Its distribution, given the results so far.
        """
        node = self._state.graph.node(name)
        is_learned = name in self._state.graph.parameters and isinstance(node, Random)
        prior = (is_learned and node.marginal) or self._state.graph.node(name, Parameter).prior
        self._state.check_readings()
        return MarginalPosterior(prior, self._state.posterior.marginal(name))

    def predict(self, name: str, *, at: Mapping[str, Any]) -> tuple[Tensor, Tensor]:
        """Return a surrogate's prediction at some inputs.

        Args:
            name: the name of the surrogate, or of one of its outputs.
            at: the values of each of its inputs, which broadcast. For a stochastic output it may
                also give the normal score ``"<name> scatter"``, which is 0 at the median.

        Returns:
            Its median and its standard deviation there.
        """
        node = self._state.simulator_of(name)
        predictor = self._state.predictor(name)
        check_named(node.signature, at, "at= must give")
        warn_if_cheaper(self._state, [node])
        return predictor.predict(node.signature.locate(at, self.device))

    def __repr__(self) -> str:
        return description.as_text(self._state)

    def _repr_html_(self) -> str:
        return wording.html_table(description.HEADER, description.rows(self._state))

    # The kinds of node

    time = declaring(nodes.Time, nodes.time.declare)
    constant = declaring(nodes.Constant, nodes.constant.declare)
    field = declaring(nodes.Field, nodes.field.declare)
    random = declaring(nodes.Random, nodes.random.declare)
    parameter = declaring(nodes.Parameter, nodes.parameter.declare)
    design_variable = declaring(nodes.DesignVariable, nodes.design_variable.declare)
    function = declaring(nodes.Function, nodes.function.declare)
    surrogate = declaring(nodes.Surrogate, nodes.surrogate.declare)
    measurement = declaring(nodes.Measurement, nodes.measurement.declare)


# The border between the public builder and the frozen state that the rest of the package sees


def state_of(model: Model) -> State:
    if not isinstance(model, Model):
        raise InputError(f"Give a Model, and not a {type(model).__name__}.")
    return model._state  # noqa: SLF001


def with_state(model: Model, state: State) -> Model:
    """Return a copy of the model that has this state, with its ``until`` reset."""
    changed = copy.copy(model)
    changed._state = replace(state, until=math.inf)  # noqa: SLF001
    return changed


def warn_if_cheaper(state: State, surrogates: Iterable[Surrogate]) -> None:
    for text in state.cheaper_only(surrogates):
        warn(text)
