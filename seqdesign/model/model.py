"""The model: a directed acyclic graph of what is random, unknown, cheap and expensive."""

import contextlib
import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeVar, overload

import networkx as nx
import numpy as np
import torch
from gpytorch.models import ExactGP
from torch import Tensor

from seqdesign.censoring import Result
from seqdesign.errors import InputError, SeqdesignError, check_count, check_number, suggest, warn
from seqdesign.model import data, graphs
from seqdesign.model.beliefs import Beliefs, ParameterPosterior
from seqdesign.model.functions import accepts, argument_names
from seqdesign.model.likelihoods import Likelihood
from seqdesign.model.modules import as_module
from seqdesign.model.nodes import (
    DesignVariable,
    Function,
    Measurement,
    Node,
    Parameter,
    Random,
    Surrogate,
)
from seqdesign.model.view import View, stack_inputs
from seqdesign.probability.dependence import copula_correlation
from seqdesign.probability.distribution import Distribution
from seqdesign.probability.families import Normal
from seqdesign.probability.foreign import as_distribution
from seqdesign.probability.streams import stream
from seqdesign.probability.tensors import Array, as_array, as_tensor
from seqdesign.simulators.calls import Fidelity
from seqdesign.surrogates.adoption import adopt
from seqdesign.surrogates.learners import learner_for
from seqdesign.surrogates.options import GP
from seqdesign.surrogates.predictor import Memo, Predictor, Runs, TrainingSet

N = TypeVar("N", bound=Node)
MAX_SAMPLES = 10**7  # at a time: each takes 8 bytes for every node
_LIMITS = {Random: 200, Parameter: 50, Surrogate: 25}


@contextlib.contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"Node {name!r}: {error}") from None


def _is_recipe(distribution: Any) -> bool:
    return callable(distribution) and not hasattr(distribution, "cdf")


class Model:
    """What we believe about a structure. Declare each node after its parents.

    The declaring methods change the model. :meth:`condition` and :meth:`fix` return a new one.

    Args:
        device: the torch device on which nodes, GPs and the look-ahead are evaluated.
    """

    def __init__(self, *, device: str | torch.device = "cpu") -> None:
        try:
            self.device = torch.empty(0, dtype=torch.float64, device=device).device
        except (RuntimeError, AssertionError, TypeError, ImportError) as error:
            raise InputError(f"Torch cannot use float64 on device {device!r}: {error}") from None
        self._graph: nx.DiGraph = nx.DiGraph()
        self._nodes: dict[str, Node] = {}
        self._correlations: dict[tuple[str, str], float] = {}
        self._design: dict[str, float] = {}
        self._runs: dict[str, dict[int, Runs]] = {}
        self._results: dict[str, tuple[Result, ...]] = {}
        self._emulators: dict[str, Predictor] = {}
        self._memos: dict[str, Memo] = {}
        self._typical: dict[tuple[str, int], Tensor] = {}

    # Declaring

    def random(self, name: str, distribution: Any, *, inputs: Sequence[str] | None = None) -> None:
        """Add an aleatory input: a distribution, or a function of parents that returns one."""
        if _is_recipe(distribution):
            self._add(Random(name, self._parents(name, distribution, inputs), distribution))
        elif inputs:
            raise InputError(
                f"{name!r} has inputs, so give a function that returns a distribution."
            )
        else:
            self._add(Random(name, (), self._scalar(name, distribution)))

    def parameter(self, name: str, prior: Any) -> None:
        """Add a quantity that is fixed but unknown, and that measurements can teach us."""
        self._add(Parameter(name, (), self._scalar(name, prior)))

    def design_variable(self, name: str, low: float, high: float) -> None:
        """Add a quantity that the designer chooses: see :meth:`fix` and ``minimize``."""
        with _naming(name):
            low = check_number("low", low)
            node = DesignVariable(name, (), low, check_number("high", high, above=low))
        self._add(node)

    def function(
        self, name: str, f: Callable[..., Any], *, inputs: Sequence[str] | None = None
    ) -> None:
        """Add a cheap, elementwise function: torch, NumPy, or a ``torch.nn.Module``."""
        if f is None:
            raise InputError(f"{name!r} needs a function.")
        f = as_module(f)
        self._add(Function(name, self._parents(name, f, inputs), f))

    def surrogate(
        self,
        name: str,
        run: Callable[..., Any] | None = None,
        *,
        inputs: Sequence[str] | None = None,
        cost: float = 1,
        noise_std: float = 0,
        vectorized: bool = False,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        gp: GP | ExactGP | None = None,
        cheaper: Sequence[Fidelity] = (),
    ) -> None:
        """Add an expensive function, for which a Gaussian process stands in.

        Args:
            run: takes floats, or 1-d arrays if ``vectorized``. Without it, use ask and tell.
            bounds: ``(low, high)`` for any input; no run is requested outside them.
            gp: the prior, or an exact GP fitted elsewhere, whose data come with it.
            cheaper: low-fidelity versions of ``run``, cheapest first.
        """
        parents, runs = self._parents(name, run, inputs), None
        with _naming(name):
            if not parents:
                raise InputError("a surrogate needs inputs=. For one unknown, use parameter().")
            if not isinstance(cheaper, Sequence) or any(type(f) is not Fidelity for f in cheaper):
                raise InputError("cheaper must be a list such as [Fidelity(coarse, cost=0.01)].")
            if cheaper and getattr(gp, "fit", None) == "fixed":
                raise InputError("cheaper= needs a GP that is fitted, to learn the discrepancy.")
            if isinstance(gp, ExactGP) and not cheaper:
                gp, runs = adopt(gp, len(parents), self.device)
                noise_std = noise_std or float(runs.noise_std.mean())
            if not isinstance(gp := gp or GP(), GP):
                raise InputError("gp must be a GP, or (without cheaper=) a fitted exact GP.")
            learner_for(gp).check(len(parents))
            node = Surrogate(
                name,
                parents,
                run,
                check_number("cost", cost, above=0),
                check_number("noise_std", noise_std, at_least=0),
                bool(vectorized),
                {key: data.input_range(key, pair, parents) for key, pair in (bounds or {}).items()},
                gp,
                tuple(cheaper),
            )
        self._add(node)
        self._runs[name] = {node.top: runs} if runs else {}
        self._memos[name] = Memo()

    def measurement(
        self,
        name: str,
        *,
        of: str | Sequence[str] | None = None,
        noise_std: float = 0,
        cost: float = 1,
        run: Callable[[], Any] | None = None,
        likelihood: Callable[..., Any] | None = None,
    ) -> None:
        """Add a test that observes a parameter, or one fresh draw of a node that depends on some.

        Args:
            of: the node. With ``likelihood`` it may be several, or left to its argument names.
            run: performs the test and returns a float, a bool or a ``Censored``.
            likelihood: maps the values of ``of`` to the distribution of the result, in place of
                normal noise.
        """
        parents = self._parents(name, likelihood, of)
        with _naming(name):
            noise_std = check_number("noise_std", noise_std, at_least=0)
            if likelihood is None and len(parents) != 1:
                raise InputError("give one node as of=, or else a likelihood=.")
            if likelihood is not None and noise_std:
                raise InputError("give noise_std or a likelihood, not both.")
            if run is not None and not (callable(run) and accepts(run, 0)):
                raise InputError("run must be a function of no arguments.")
            node = Measurement(
                name, parents, noise_std, check_number("cost", cost, above=0), run, likelihood
            )
            Likelihood(self, node).check()
        self._add(node)

    def correlate(self, names: Sequence[str], rho: Any, *, kind: str = "pearson") -> None:
        """Correlate random inputs through a Gaussian copula (the Nataf model).

        Args:
            rho: one correlation for every pair, or a matrix.
            kind: ``"pearson"``, ``"spearman"``, ``"kendall"``, or ``"copula"`` for the
                correlation of the normal scores.
        """
        if isinstance(names, str) or len(set(names)) != len(names) or len(names) < 2:
            raise InputError(f"correlate takes a list of two or more different names: {names!r}.")
        marginals = [self._node(name, Random).distribution for name in names]
        plain = [marginal for marginal in marginals if isinstance(marginal, Distribution)]
        if len(plain) < len(names):
            raise InputError(f"Inputs that have parents cannot be correlated: {names!r}.")
        matrix = copula_correlation(names, plain, rho, kind)
        changed = self._copy()
        changed._correlations.update(
            {(a, b): float(matrix[i, j]) for i, a in enumerate(names) for j, b in enumerate(names)}
        )
        if np.linalg.eigvalsh(changed._copula(self._names(Random)))[0] < 1e-10:
            raise InputError(
                f"The correlations of {', '.join(names)} cannot hold together, with those given "
                "before: their matrix is not positive definite. Declare them in one call."
            )
        self._correlations, self._emulators, self._typical = changed._correlations, {}, {}
        vars(self).pop("_beliefs", None)

    def _scalar(self, name: str, source: Any) -> Distribution:
        with _naming(name):
            distribution = as_distribution(source)
            if distribution.from_normal(0.0).ndim:
                raise InputError("its distribution must be scalar. Add a node for each component.")
        return distribution

    def _parents(
        self, name: str, function: Any, inputs: str | Sequence[str] | None
    ) -> tuple[str, ...]:
        if function is not None and not callable(function):
            raise InputError(f"{name!r} needs a function, not {function!r}.")
        if inputs is None:
            inputs = () if function is None else argument_names(name, function, self._nodes)
        parents = (inputs,) if isinstance(inputs, str) else tuple(inputs)
        for parent in parents:
            if parent == name:
                raise InputError(f"{name!r} cannot be its own parent: that is a cycle.")
            if parent not in self._nodes:
                raise InputError(
                    f"{name!r} depends on {parent!r}, which has not been declared. "
                    f"{suggest(parent, self._nodes)}"
                )
            if isinstance(self._nodes[parent], Measurement) or parents.count(parent) > 1:
                raise InputError(f"{name!r} cannot take {parent!r}: a measurement, or repeated.")
        if function is not None and not accepts(function, len(parents)):
            raise InputError(f"The function of {name!r} cannot take the inputs {list(parents)}.")
        return parents

    def _add(self, node: Node) -> None:
        if not isinstance(node.name, str) or not node.name.strip():
            raise InputError(f"A node's name must be some text, not {node.name!r}.")
        if node.name in self._nodes:
            raise InputError(f"There is already a node called {node.name!r}. Choose another name.")
        if len(self._names(type(node))) >= (limit := _LIMITS.get(type(node), math.inf)):
            raise InputError(
                f"{node.name!r} is one too many: the limit is {limit} {node.kind} nodes."
            )
        self._nodes[node.name] = node
        self._graph.add_node(node.name)
        self._graph.add_edges_from((parent, node.name) for parent in node.inputs)
        vars(self).pop("_beliefs", None)

    # New models from this one

    def condition(
        self,
        name: str,
        values: Any,
        *,
        at: Mapping[str, Any] | None = None,
        fidelity: int | None = None,
    ) -> "Model":
        """Return a model that also knows these results of a surrogate or a measurement.

        Args:
            at: for a surrogate, each input's values.
            fidelity: the index of the cheaper model that gave the results, if one did.
        """
        node, model = self._node(name), self._copy()
        if isinstance(node, Surrogate):
            rung = node.rung(fidelity)
            runs = data.surrogate_runs(node, values, at, node.noise_std)
            runs = self._runs[name][rung] + runs if rung in self._runs[name] else runs
            data.check_runs(node, runs)
            model._runs[name] = {**self._runs[name], **({rung: runs} if runs else {})}
            for stale in (name, *nx.descendants(self._graph, name)):
                model._emulators.pop(stale, None)
        elif isinstance(node, Measurement) and not at and fidelity is None:
            results = data.measurement_results(name, values)
            model._results[name] = (*self._results.get(name, ()), *results)
            vars(model).pop("_beliefs", None)
        else:
            raise InputError(
                f"{name!r} is a {node.kind} node. Only a surrogate (with at=) or a measurement "
                "(without) takes results."
            )
        return model

    def fix(self, /, **design: float) -> "Model":
        """Return a model in which these design variables are set."""
        model = self._copy()
        for name, value in design.items():
            node = self._node(name, DesignVariable)
            if not node.low <= check_number(repr(name), value) <= node.high:
                raise InputError(f"{name!r} must lie from {node.low:g} to {node.high:g}: {value}.")
            model._design[name] = float(value)
        return model

    def _copy(self) -> "Model":
        model = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, dict | nx.DiGraph):
                setattr(model, name, value.copy())
        return model

    # Looking at it

    @property
    def graph(self) -> nx.DiGraph:
        """A copy of the graph. A node's attributes are its ``kind`` and its declaring arguments."""
        return graphs.to_networkx(self)

    @classmethod
    def from_networkx(cls, graph: nx.DiGraph, *, device: str | torch.device = "cpu") -> "Model":
        """Declare a model from a graph like :attr:`graph`; edges run from parent to child."""
        return graphs.declare(cls(device=device), graph)

    @property
    def aleatory(self) -> list[str]:
        """The names of the columns of ``u`` in :meth:`evaluate`."""
        return self._whole().aleatory

    @property
    def epistemic(self) -> list[str]:
        """The names of the columns of ``e`` in :meth:`evaluate`."""
        return self._whole().epistemic

    def evaluate(self, u: Any, e: Any = None) -> dict[str, Tensor]:
        """Evaluate every node, differentiably, at standard normal ``u`` and ``e`` (default 0).

        Their batch shapes broadcast. No simulator is called: the GPs stand in. To average over
        random ``e``, weight it by :meth:`log_weight`.
        """
        self._warn_if_cheaper(self._names(Surrogate))
        return self._evaluate(u, e)

    def _evaluate(self, u: Any, e: Any) -> dict[str, Tensor]:
        values = self._whole().values(u, e)
        return dict(zip(values, torch.broadcast_tensors(*values.values()), strict=True))

    def log_weight(self, e: Any) -> Tensor:
        """The log of the weight that makes standard normal ``e`` a draw from the posterior.

        It is zero unless measurements tie parameters together in a way that is not normal.
        """
        view, points = self._whole(), as_array(e)
        if points.shape[-1:] != (len(view.epistemic),):
            raise InputError(
                f"e needs a last column for each of {view.epistemic}; its shape is {points.shape}."
            )
        logs = np.zeros(points.shape[:-1])
        if correction := view.correction(0, sampling=False):
            logs = correction(points.reshape(-1, points.shape[-1])).reshape(logs.shape)
        return as_tensor(logs, self.device)

    def sample(self, samples: int, *, seed: int = 0) -> dict[str, Array]:
        """Draw every node, with what is unknown drawn afresh for each sample."""
        view, rng = self._whole(), stream(seed, "sample")
        count = check_count("samples", samples, 1, MAX_SAMPLES)
        u, e = (rng.standard_normal((count, len(x))) for x in (view.aleatory, view.epistemic))
        e[:, : len(view.parameters)] = self._beliefs.draws(e[:, : len(view.parameters)], rng)
        self._warn_if_cheaper(self._names(Surrogate))
        return {name: as_array(value).copy() for name, value in self._evaluate(u, e).items()}

    def posterior(self, name: str) -> Distribution:
        """The distribution of a parameter, given the results so far."""
        return ParameterPosterior(self._node(name, Parameter).prior, self._beliefs.marginal(name))

    def predict(self, name: str, *, at: Mapping[str, Any]) -> tuple[Tensor, Tensor]:
        """The median and the standard deviation of a surrogate at the given inputs."""
        node, emulator = self._node(name, Surrogate), self._emulator(name)
        if set(at) != set(node.inputs):
            raise InputError(f"at= must give exactly these inputs: {', '.join(node.inputs)}.")
        x = stack_inputs(node, {key: as_tensor(at[key], self.device) for key in node.inputs})
        self._warn_if_cheaper([name])
        return emulator.predict(x)

    def __repr__(self) -> str:
        return "\n".join(["Model", *("  " + "  ".join(row) for row in graphs.aligned(self))])

    def _repr_html_(self) -> str:
        return graphs.html_table(("node", "kind", "definition"), graphs.describe(self))

    # For the package

    def _whole(self) -> View:
        return View(self, (k for k, n in self._nodes.items() if not isinstance(n, Measurement)))

    def _names(self, kind: type[Node]) -> list[str]:
        return [name for name, node in self._nodes.items() if isinstance(node, kind)]

    @overload
    def _node(self, name: str) -> Node: ...
    @overload
    def _node(self, name: str, kind: type[N]) -> N: ...
    def _node(self, name: str, kind: type[Node] = Node) -> Node:
        if name not in self._nodes:
            raise InputError(f"There is no node {name!r}. {suggest(name, self._names(kind))}")
        node = self._nodes[name]
        if not isinstance(node, kind):
            raise InputError(f"{name!r} is a {node.kind} node, and a {kind.kind} node is needed.")
        return node

    def _copula(self, names: Sequence[str]) -> Array:
        matrix, index = np.eye(len(names)), {name: i for i, name in enumerate(names)}
        for (a, b), rho in self._correlations.items():
            if a in index and b in index:
                matrix[index[a], index[b]] = rho
        return matrix

    @cached_property
    def _beliefs(self) -> Beliefs:
        results = {
            Likelihood(self, self._node(name, Measurement)): self._results[name]
            for name in self._names(Measurement)
            if name in self._results
        }
        return Beliefs(self._names(Parameter), results)

    def _before_last(self) -> "Model":
        """The model without each fitted surrogate's latest result, where it can spare one."""
        model = self._copy()
        for name, rungs in self._runs.items():
            gp = self._node(name, Surrogate).gp
            if rungs and len(runs := rungs[max(rungs)]) > 2 and gp.fit == "map" and not gp.trend:
                model._runs[name] = {
                    **rungs,
                    max(rungs): Runs(*(a[:-1] for a in vars(runs).values())),
                }
                model._emulators.pop(name, None)
        return model

    def _typical_inputs(self, node: Surrogate, count: int = 1024) -> Tensor:
        """Inputs of a surrogate under the priors, over the whole range of designs."""
        if (node.name, count) in self._typical:
            return self._typical[node.name, count]
        view = View(self, node.inputs, free=self._names(DesignVariable), prior=True)
        samples = stack_inputs(node, view.sample(count, stream(0, "scale")))
        if not view.surrogates:  # otherwise they change with the results
            self._typical[node.name, count] = samples
        return samples

    def _known_runs(self, name: str) -> dict[int, Runs]:
        if not self._runs[name]:
            raise InputError(
                f"The surrogate {name!r} has no results yet. Run a campaign, or use train or "
                "model.condition."
            )
        return self._runs[name]

    def _cheaper_only(self, names: Sequence[str]) -> list[str]:
        """A warning for each of these surrogates that has results, but none from its simulator."""
        return [
            f"{name!r} has results from a cheaper model only, so this is the answer for that "
            "model. Add results of the simulator, or use MFIS."
            for name in names
            if self._runs[name] and self._node(name, Surrogate).top not in self._runs[name]
        ]

    def _warn_if_cheaper(self, names: Sequence[str]) -> None:
        for text in self._cheaper_only(names):
            warn(text)

    def _emulator(self, name: str) -> Predictor:
        if name not in self._emulators:
            node, runs = self._node(name, Surrogate), self._known_runs(name)
            samples = self._typical_inputs(node, 2**14 if node.gp.trend else 1024)
            laws = [getattr(self._nodes[parent], "distribution", None) for parent in node.inputs]
            marginals = {
                i: law
                for i, law in enumerate(laws)
                if isinstance(law, Distribution) and not isinstance(law, Normal)
            }
            try:
                with _naming(name), torch.no_grad():
                    self._emulators[name] = learner_for(node.gp).fit(
                        TrainingSet(runs, samples, marginals, self._memos[name])
                    )
            except (RuntimeError, IndexError) as error:
                raise SeqdesignError(
                    f"The GP of {name!r} could not be fitted. Check that its kernel and mean are "
                    f"made for {len(node.inputs)} input(s). {error}"
                ) from error
        return self._emulators[name]
