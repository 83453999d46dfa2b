"""The part of a state that some outputs depend on, as a function of ``u`` and ``e``."""

import copy
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from seqdesign.errors import InputError, SeqdesignError
from seqdesign.graph.life import Life
from seqdesign.graph.node import Values
from seqdesign.graph.nodes import Scatter, Surrogate
from seqdesign.graph.subgraph import Subgraph
from seqdesign.inference.correction import Correction
from seqdesign.inference.state import State
from seqdesign.probability.tensors import Array, among, as_array, as_tensor
from seqdesign.surrogates.piecewise import side_score
from seqdesign.surrogates.predictor import Predictor


class View(Subgraph):
    """The part of ``state`` that ``outputs`` depend on, given its evidence.

    A parameter's column of ``e`` is mapped to its posterior. A surrogate's column is its error in
    standard deviations, which is taken as fully correlated across its inputs (Agrell and Dahl, eq.
    14).

    Attributes:
        minor: the outputs that are predicted by their simulator's ``Screen``, and have no GP of
            their own.
    """

    def __init__(
        self,
        state: State,
        outputs: Iterable[str],
        *,
        free: Iterable[str] = (),
        given: Iterable[str] = (),
        life: Life | None = None,
    ) -> None:
        graph, design, until = state.graph, state.design, state.until
        super().__init__(graph, outputs, design, free=free, given=given, until=until, life=life)
        self.state = state
        self.minor: frozenset[str] = frozenset()

    @classmethod
    def whole(cls, state: State) -> "View":
        return cls(state, (name for name, node in state.graph.nodes.items() if node.has_value))

    def on(self, state: State) -> "View":
        """Return the same view of another state, which may have other evidence."""
        view = copy.copy(self)
        view.state = state if state.until == self._until else replace(state, until=self._until)
        return view

    def joined(self) -> "View":
        """Return the view with the parameters moved to the end of ``u``.

        There they have the coordinates that suit sampling: see ``ParameterPosterior``.
        """
        view = copy.copy(self)
        view.layout = self.layout.joined()
        return view

    def living(self, life: Life | None) -> "View":
        """Return the view for another life of the same node, or for one random period if None."""
        view = copy.copy(self)
        view.life = life
        return view

    @property
    def exposure(self) -> int:
        """The number of periods in which a simulator's results can lead to failure.

        An event with some probability in one random period can add up to this many times that
        probability to a life.
        """
        is_timed = any(node.name in self.graph.timed for node in self.surrogates)
        return len(self.life.times) if self.life and is_timed else 1

    def screening(self, minor: Collection[str], errors: bool) -> "View":
        """Return the view in which these outputs are predicted by their simulator's ``Screen``.

        Unless ``errors`` is true, they lose their columns of ``e``.
        """
        view = copy.copy(self)
        view.minor = frozenset(minor)
        kept = (name for name in self.layout.surrogates if errors or name not in minor)
        view.layout = replace(self.layout, surrogates=tuple(kept))
        return view

    def feeding(self, node: Surrogate) -> "View":
        """Return the joint view of the nodes that feed a surrogate, without its scatter nodes."""
        needs = [name for name in node.needs if not isinstance(self.graph.nodes[name], Scatter)]
        return View(self.state, needs, free=self.free).joined()

    @property
    def parameters(self) -> list[str]:
        """The names of the parameters that have a column of ``e``."""
        return self.layout.epistemic[self.layout.parameter_columns]

    def _prior_scores(self, e: Tensor) -> Tensor:
        return self.state.posterior.transport(e, sampling=self.layout.joint)

    def major(self, node: Surrogate) -> list[str]:
        """Return the needed outputs of a surrogate that have a predictor of their own."""
        return [name for name in self.emulated[node] if name not in self.minor]

    def _predict(self, scores: Values | None, node: Surrogate, x: Tensor) -> Values:
        minor = [name for name in self.emulated[node] if name in self.minor]
        found = self.state.screen(node).values(x, minor, scores or {}) if minor else {}
        for name in self.major(node):
            predictor = self.state.predictor(name)
            found[name] = (
                predictor.median(x) if scores is None else predictor.value(x, scores[name])
            )
        return found

    @property
    def predictors(self) -> dict[str, Predictor]:
        """The predictor of each output that is not :attr:`minor`, by name."""
        names = (name for node in self.surrogates for name in self.major(node))
        return {name: self.state.predictor(name) for name in names}

    @property
    def has_runs(self) -> bool:
        """Whether every output that is needed has results."""
        return all(
            self.state.evidence.runs_of(k) for names in self.emulated.values() for k in names
        )

    # The weights that the parameters need

    def e_correction(self, sampling: bool = True) -> Correction | None:
        """Return the weights for standard normal draws of ``e``, or None if they need none."""
        if not self.used_parameters:
            return None
        return self.state.posterior.correction(self.used_parameters, sampling=sampling)

    @property
    def u_correction(self) -> Correction | None:
        """The weights for draws of a ``u`` that holds the parameters; None if it needs none."""
        if not (self.used_parameters and self.layout.joint):
            return None
        first = self.layout.joint_parameter_columns.start
        return self.state.posterior.correction(self.used_parameters, first, sampling=True)

    def log_weight(self, e: Array) -> Array:
        """Return the log weight that makes standard normal ``e`` a draw from the posterior."""
        if e.shape[-1:] != (self.layout.e_size,):
            raise InputError(
                f"e needs a last column for each of {self.layout.epistemic}, and not {e.shape}."
            )
        if correction := self.e_correction(sampling=False):
            return correction(e.reshape(-1, e.shape[-1])).reshape(e.shape[:-1])
        return np.zeros(e.shape[:-1])

    # Surrogates, for the layers that work in NumPy

    def _tensor(self, x: Array) -> Tensor:
        return as_tensor(x, self.graph.device)

    def runnable(self, node: Surrogate, u: Array) -> Tensor:
        """Return the inputs that a run at each of ``u`` would have, with the scatter of ``u``."""
        x = np.nan_to_num(self.inputs_of(node, u))
        return self._tensor(node.clip(x) + (x - node.without_scatter(x)))

    def expected_of(self, node: Surrogate, fidelity: int) -> list[str]:
        """Return the outputs that a run at this fidelity is expected to give.

        A cheaper model is expected to give only those that it has given before.
        """
        names = [name for name in self.emulated[node] if name in node.results]
        if fidelity == node.simulator.fidelity:
            return names
        return [name for name in names if fidelity in self.state.evidence.runs_of(name)]

    def points(self, node: Surrogate, fidelity: int | None = None) -> Array:
        """Return the points at which a simulator has given all the outputs that are needed.

        By default, the fidelity is the highest that has results.
        """
        evidence = self.state.evidence
        if fidelity is None:
            fidelity = max(evidence.runs_of(self.emulated[node][0]))
        told = evidence.points(node, fidelity)
        for runs in (evidence.runs_of(k).get(fidelity) for k in self.expected_of(node, fidelity)):
            if runs is None or len(runs) < len(told):
                told = told[among(told, runs.x)] if runs else told[:0]
        return told

    def explored(self, node: Surrogate) -> Array:
        """Return the highest fidelity's :meth:`points`, and its crashes if they mean failure."""
        fidelity = max(self.state.evidence.runs_of(self.emulated[node][0]))
        crashes = [self.state.evidence.points(node, fidelity, crashed=True)] * node.crash_fails
        return np.vstack([self.points(node, fidelity), *crashes])

    @torch.no_grad()
    def path_scores(self, output: str, u: Array, count: int, rng: np.random.Generator) -> Array:
        """Return ``count x n`` scores of an output's error, on sample paths at the points ``u``."""
        x = self.runnable(self.state.simulator_of(output), u)
        return as_array(self.state.predictor(output).path_scores(x, count, rng))

    @torch.no_grad()
    def error_correlation(self, output: str, u: Array, e: Array) -> Array:
        """Return the ``n x n`` correlation of an output's errors at ``u``, given scores ``e``.

        The share of the prior variance that the runs have not removed counts as common to all the
        points. Far from any run the prediction is the prior's, and if that is wrong, it is wrong in
        the same way everywhere.
        """
        x = self.runnable(self.state.simulator_of(output), u)
        correlation, rest = x.new_zeros(len(x), len(x)), x.new_ones(len(x))
        for predictor, rho in self.state.predictor(output).parts(x, self._tensor(e)):
            points = predictor.project(x)
            slopes = rho / predictor.variance(points).sqrt()
            own = torch.outer(slopes, slopes) * predictor.covariance(points, points)
            unlearned = rho * (predictor.variance(points) / predictor.prior_variance(points)).sqrt()
            correlation += torch.maximum(own, torch.outer(unlearned, unlearned))
            rest -= rho**2
        # The error that no GP accounts for is taken as fully correlated.
        rest = rest.clamp_min(0).sqrt()
        return as_array(correlation + torch.outer(rest, rest)).clip(-1, 1)

    @torch.no_grad()
    def slope_errors(self, output: str, u: Array, views: Sequence["View"], stencil: Array) -> Array:
        """Return the ``n x n`` covariance of the errors in an output's finite differences at ``u``.

        Each error is in units of the standard deviation of the output's own value there.

        Args:
            views: changed copies of this view. The difference is the sum over these, and then this
                view itself, weighted by ``stencil``.
        """
        node, weights = self.state.simulator_of(output), self._tensor(stencil)
        points = (np.nan_to_num(view.inputs_of(node, u)) for view in (*views, self))
        x = node.clamp(self._tensor(np.vstack(list(points))))
        here, total = x[-len(u) :], x.new_zeros(len(u), len(u))
        for predictor, rho in self.state.predictor(output).parts(here, here.new_zeros(len(u))):
            at = predictor.project(x)
            scale = rho / predictor.variance(at)[-len(u) :].sqrt()
            blocks = predictor.covariance(at, at).reshape(len(weights), len(u), len(weights), -1)
            total += torch.einsum("a,aibj,b->ij", weights, blocks, weights) * scale.outer(scale)
        return as_array(total)

    @torch.no_grad()
    def pieces(self, output: str, u: Array, e: Array) -> list[tuple[Predictor, Array]]:
        """Return each piece of a kinked output, and a mask of where it applies at errors ``e``."""
        x = self.runnable(self.state.simulator_of(output), u)
        parts = self.state.predictor(output).parts(x, self._tensor(e))
        return [(piece, as_array(rho) > 0.5) for piece, rho in parts]

    @torch.no_grad()
    def as_observed(
        self, node: Surrogate, u: Array, results: Mapping[str, Array], if_crashed: float
    ) -> Array:
        """Return the first output at the points of some runs, using their actual ``results``."""

        def observed(other: Surrogate, x: Tensor) -> Values:
            if other is not node:
                return self._predict(None, other, x)
            return {name: self._tensor(results[name]) for name in self.emulated[node]}

        value = self.first(u, expensive=observed, if_crashed=if_crashed)
        return np.broadcast_to(as_array(value), len(u))

    @torch.no_grad()
    def misfits(self, node: Surrogate, x: Array) -> Array:
        """Return the worst of ``Predictor.misfits`` over the results that matter."""
        names = (name for name in self.major(node) if name in node.results)
        each = [as_array(self.state.predictor(name).misfits(self._tensor(x))) for name in names]
        return np.max([np.zeros(len(x)), *each], axis=0)

    @torch.no_grad()
    def left_out(self, name: str, x: Array) -> Array:
        """Return ``Predictor.left_out`` for one result."""
        return as_array(self.state.predictor(name).left_out(self._tensor(x)))

    @torch.no_grad()
    def refitted_without(self, name: str, x: Array) -> Array:
        """Return what a surrogate that is fitted afresh without the runs ``x`` predicts at them.

        Unlike ``left_out``, this chooses the hyperparameters without those runs too. The values
        are NaN if no surrogate can be fitted without them.
        """
        evidence = self.state.evidence
        rows = np.flatnonzero(among(evidence.best_runs(name).x, x))
        try:
            predictor = self.state.with_evidence(evidence.without(name, rows)).predictor(name)
        except SeqdesignError:  # A learner may need every run that there is.
            return np.full(len(x), np.nan)
        return as_array(predictor.median(self._tensor(x)))

    @torch.no_grad()
    def with_errors(self, u: Array, errors: Mapping[str, Array]) -> Array:
        """Return the first output, with ``errors`` added to the medians of those outputs."""

        def with_error(node: Surrogate, x: Tensor) -> Values:
            found = self._predict(None, node, x)
            return {k: y + self._tensor(errors[k]) if k in errors else y for k, y in found.items()}

        return as_array(self.first(u, expensive=with_error))

    @torch.no_grad()
    def within_ranges(self, u: Array, ranges: Mapping[str, tuple[Array, Array]]) -> Array:
        """Return the first output, with the medians of some outputs kept between two limits."""

        def limited(node: Surrogate, x: Tensor) -> Values:
            found = self._predict(None, node, x)
            for name in found.keys() & ranges.keys():
                found[name] = found[name].clamp(*map(self._tensor, ranges[name]))
            return found

        return as_array(self.first(u, expensive=limited))

    @torch.no_grad()
    def as_rounded(self, u: Array, if_crashed: float) -> Array:
        """Return the first output at the medians, each rounded as its simulator rounds results."""

        def rounded(node: Surrogate, x: Tensor) -> Values:
            found = self._predict(None, node, x)
            for name in self.major(node):
                if step := self.state.predictor(name).findings.step:
                    found[name] = step * (found[name] / step).round()
            return found

        return as_array(self.first(u, expensive=rounded, if_crashed=if_crashed))

    @property
    def boundaries(self) -> list[tuple[Surrogate, Predictor]]:
        """The latent functions at whose zero some output jumps, each with its surrogate."""
        pairs = self.predictors.items()
        return [(self.state.simulator_of(k), b) for k, p in pairs for b in p.boundaries]

    @torch.no_grad()
    def latent(self, node: Surrogate, boundary: Predictor, u: Array) -> Array:
        """Return the mean of a boundary's latent function at ``u``."""
        return as_array(boundary.median(self.runnable(node, u)))

    @torch.no_grad()
    def side_scores(self, node: Surrogate, boundary: Predictor, u: Array) -> Array:
        """Return how surely each point lies on a boundary's positive side, as a normal score."""
        return as_array(side_score(boundary, self.runnable(node, u)))

    @torch.no_grad()
    def side_scores_at(self, boundary: Predictor, x: Array) -> Array:
        """Return :meth:`side_scores` at a simulator's own inputs ``x``."""
        return as_array(side_score(boundary, self._tensor(x)))

    @torch.no_grad()
    def gives_no_result(self, outputs: Iterable[str], x: Array) -> Array:
        """Return at which of the inputs ``x`` a marker is expected in place of some output."""
        regions = [r for name in outputs for r in self.state.predictor(name).findings.no_result]
        return np.any([as_array(region(self._tensor(x))) > 0 for region in regions], axis=0)

    @torch.no_grad()
    def forecast(self, node: Surrogate, x: Array, fidelity: int) -> dict[str, tuple[float, float]]:
        """Return the predicted value and standard deviation of each result of a run at ``x``.

        The standard deviation includes the noise. Results without a finite prediction are left out,
        and so are all of them if the run may well crash.
        """
        found = {}
        for name in self.major(node):
            predictor = self.state.predictor(name)
            if predictor.knows(fidelity):
                value, std = map(float, predictor.forecast(self._tensor(x[None]), fidelity))
                found[name] = (
                    value,
                    math.hypot(std, max(node.noise_of(name), predictor.findings.noise_std)),
                )
        crash, crash_std = found.pop(node.crash_name, (0.0, 0.0))
        if crash + crash_std >= 0.5:  # The run may well crash.
            return {}
        return {name: pair for name, pair in found.items() if np.isfinite(pair).all()}
