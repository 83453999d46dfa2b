"""The joint posterior of a model's parameters, as a weighted map from standard normal ``e``."""

import math
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import torch
from scipy.special import ndtr, softmax
from torch import Tensor

from seqdesign.censoring import Result
from seqdesign.errors import InputError
from seqdesign.inference.correction import Correction
from seqdesign.inference.joint_posterior import Chart, JointPosterior
from seqdesign.inference.likelihoods import Likelihood
from seqdesign.inference.particles import Impossible
from seqdesign.inference.scalar_posterior import scalar_posterior
from seqdesign.inference.survival import Survival
from seqdesign.probability.copulas import Dependence
from seqdesign.probability.dependence import matrix_root
from seqdesign.probability.discrete import score_before
from seqdesign.probability.distribution import Distribution
from seqdesign.probability.score_table import ScoreTable
from seqdesign.probability.streams import sobol_normal, stream
from seqdesign.probability.tensors import HUGE, TINY, Array, as_array, as_tensor, normal_cdf

Results = Mapping[Likelihood | Survival, Sequence[Result]]

# A warning is given if a posterior's median is more than this many prior standard deviations from
# the prior's.
_CONFLICT = 3.5
# The points at a time in a likelihood. This bounds the memory, since it may average many draws for
# each.
_CHUNK = 4096
# The spacing of the knots of a reported marginal. It is fine enough to show two peaks.
_MARGINAL_SPACING = 0.02
# If the posterior would keep less than this share of standard normal draws, its ridge is too thin
# to sample.
_THINNEST = 1e-3
_KNOWN = 1e-14  # A result with less than this share of its prior variance left is known exactly.
# An exact result that misses such a known value by more than this share of its prior standard
# deviation is a contradiction.
_CONTRADICTION = 1e-6
# For estimating what a further measurement would reveal:
_CLOUD, _OUTCOMES = 1024, 96  # draws of the parameters, and results simulated at some of them
_ROUGHER = 3  # A rough estimate uses this many times fewer of both.
_LEAST_VARIANCE = 1e-10  # Below this share of the prior variance, nothing is left to learn.


class _Group(NamedTuple):
    """Parameters whose posterior is not normal, and is independent of all the others."""

    columns: list[int]
    posterior: ScoreTable | JointPosterior

    def chart(self, sampling: bool) -> ScoreTable | Chart:
        if isinstance(self.posterior, ScoreTable):
            return self.posterior
        return self.posterior.covering if sampling else self.posterior.close


class ParameterPosterior:
    """The posterior of ``z``, the parameters' normal scores under their priors.

    The priors' ``dependence`` maps independent scores to ``z``. Results that are linear in those
    scores, with normal noise, update them exactly, to ``mean + t @ root`` with standard normal
    ``t``. All other results change the distribution of ``t``, separately for each independent group
    of columns.

    A group with a ``JointPosterior`` has two charts. ``sampling=True`` selects the coordinates of
    its ``covering`` chart, and ``sampling=False`` those of its ``close`` one.
    """

    def __init__(
        self,
        names: Sequence[str],
        dependence: Dependence,
        likelihoods: Sequence[Likelihood],
        survivals: Sequence[Survival] = (),
    ) -> None:
        self.names, self._dependence = list(names), dependence
        self._mean, covariance = np.zeros(len(names)), np.eye(len(names))
        self._unexplained: list[str] = []
        inexact: dict[Likelihood | Survival, list[Result]] = {k: [] for k in survivals}
        self.ties = ties = dependence.ties()
        observed: list[Likelihood | Survival] = [*likelihoods, *survivals]
        for evidence in observed:
            nx.add_path(ties, map(self.names.index, evidence.used_parameters))
        for likelihood in likelihoods:
            for result in likelihood.results:
                if not self._is_bent(likelihood) and (exact := likelihood.exact(result)):
                    slopes, value, std = exact
                    name = likelihood.measurement.name
                    covariance = self._update(
                        covariance, dependence.root @ slopes, value, std, name
                    )
                else:
                    likelihood.check_inexact(result)
                    inexact.setdefault(likelihood, []).append(result)
        self._root = matrix_root(covariance)
        self._groups: list[_Group] = []
        for tied in map(sorted, nx.connected_components(ties)):
            own = {
                k: v for k, v in inexact.items() if self.names.index(k.used_parameters[0]) in tied
            }
            self._add_group(tied, own)
        read = (k for k in likelihoods if k in inexact and k.surrogates)
        self.emulated = [k for k in read if k.name not in self._unexplained]
        self.warnings = self._warnings()

    def _is_bent(self, likelihood: Likelihood) -> bool:
        """Return whether any of the likelihood's parameters is in a copula."""
        return any(self.names[i] in likelihood.used_parameters for i in self._dependence.bent)

    def _add_group(self, columns: list[int], results: Results) -> None:
        try:
            if results:
                self._groups.append(_Group(columns, self._reshaped(columns, results)))
        except Impossible:
            direct = {k: own for k, own in results.items() if not k.surrogates}
            if len(direct) == len(results):
                raise
            # Leave out the results that depend on a surrogate, since further runs may explain them.
            self._unexplained += (k.name for k in results if k not in direct)
            self._add_group(columns, direct)

    def _scores(self, t: Array, columns: list[int]) -> Array:
        """Return ``z`` for the values ``t`` of these ``columns``, with all others at zero."""
        return as_array(self._dependence(as_tensor(self._mean + t @ self._root[columns])))

    def _update(
        self, covariance: Array, slopes: Array, value: float, std: float, name: str
    ) -> Array:
        gain, error = covariance @ slopes, value - slopes @ self._mean
        variance = slopes @ gain + std**2
        known = variance <= _KNOWN * (slopes @ slopes)
        if not math.isfinite(value) or (
            known and abs(error) > _CONTRADICTION * np.abs(slopes).sum()
        ):
            raise InputError(
                f"{name!r} has no noise, and one of its results contradicts the prior or another "
                "result. Correct the result, or give the measurement a noise_std."
            )
        if known:
            return covariance
        self._mean = self._mean + gain * error / variance
        return covariance - np.outer(gain, gain) / variance

    def _reshaped(self, columns: list[int], results: Results) -> ScoreTable | JointPosterior:
        def of_chunk(t: Array) -> Array:
            z = self._scores(t, columns)
            return np.sum([k.log_likelihood(z, own) for k, own in results.items()], axis=0)

        def log_likelihood(t: Array) -> Array:
            logs = np.concatenate([of_chunk(t[i : i + _CHUNK]) for i in range(0, len(t), _CHUNK)])
            return np.where(np.isfinite(logs), logs, -np.inf)

        if len(columns) == 1:
            return scalar_posterior(log_likelihood)
        costly = any(likelihood.surrogates for likelihood in results)
        return JointPosterior(log_likelihood, len(columns), stream(0, "posterior"), costly)

    def _warnings(self) -> list[str]:
        found = [
            f"The results of {name!r} are left out: as far as the surrogates know, no values of "
            "the parameters could give them. Check them, widen the priors, or add runs."
            for name in dict.fromkeys(self._unexplained)
        ]
        if not all(joint.reliable for _, joint in self._joints):
            found.append(
                "The particles that hold the parameters' posterior mixed poorly, so it may be too "
                "narrow. Look for parameters that the measurements cannot tell apart."
            )
        if (
            correction := self.correction(self.names, sampling=True)
        ) and correction.efficiency < _THINNEST:
            found.append(
                "The measurements confine the parameters' posterior to a ridge too thin to sample "
                "well, so the stated error may be too small. Declare what was measured as a "
                "parameter of its own."
            )
        medians = as_array(self.transport(as_tensor(np.zeros(len(self.names)))))
        return found + [
            f"The measurements put {name!r} {abs(z):.1f} standard deviations from its prior. "
            "Check the prior, the results and their units."
            for name, z in zip(self.names, medians, strict=True)
            if abs(z) > _CONFLICT
        ]

    def _groups_of(self, names: Collection[str]) -> list[_Group]:
        return [g for g in self._groups if any(self.names[i] in names for i in g.columns)]

    @property
    def _joints(self) -> list[tuple[list[int], JointPosterior]]:
        return [(c, p) for c, p in self._groups if isinstance(p, JointPosterior)]

    def _charts(self, names: Collection[str], sampling: bool) -> list[tuple[list[int], Chart]]:
        charts = ((group.columns, group.chart(sampling)) for group in self._groups_of(names))
        return [(columns, chart) for columns, chart in charts if isinstance(chart, Chart)]

    def correction(
        self, names: Collection[str], first_column: int = 0, *, sampling: bool
    ) -> Correction | None:
        """Return the weights that these parameters need, or None if they need none.

        They need none if :meth:`transport` is exact for them. ``first_column`` is the column at
        which the parameters start in the points that are to be weighted.
        """
        groups = [([first_column + i for i in c], k) for c, k in self._charts(names, sampling)]
        return Correction(groups) if groups else None

    def marginal(self, name: str) -> ScoreTable:
        """Return the map from a standard normal score to one parameter's ``z``."""
        index = self.names.index(name)
        for columns, posterior in self._groups_of([name]):
            if isinstance(posterior, JointPosterior):
                z = self._scores(posterior.points, columns)[:, index]
                return ScoreTable.of_samples(z, posterior.weights, _MARGINAL_SPACING)
            z = self._scores(posterior.values[:, None], columns)[:, index]
            return ScoreTable.through(posterior.scores, z)
        mixing = self._dependence.root[index]
        return ScoreTable.normal(mixing @ self._mean, float(np.linalg.norm(self._root @ mixing)))

    def transport(self, e: Tensor, sampling: bool = False) -> Tensor:
        """Map ``... x k`` standard normal points to ``z``."""
        t = e.clone() if self._groups else e
        for group in self._groups:
            t[..., group.columns] = group.chart(sampling).from_normal(e[..., group.columns])
        mean, root = as_tensor(self._mean, e.device), as_tensor(self._root, e.device)
        return self._dependence(mean + t @ root)

    def from_sampling(self, e: Array) -> Array:
        """Convert ``n`` points ``e`` from the ``covering`` charts to the ``close`` ones."""
        e = e.copy()
        for columns, joint in self._joints:
            points = as_array(joint.covering.from_normal(as_tensor(e[:, columns])))
            e[:, columns] = joint.close.map.to_normal(points)
        return e

    def draws(self, normals: Array, rng: np.random.Generator, sampling: bool = False) -> Array:
        """Return equally weighted posterior draws of ``e``.

        Columns that need no weights are copied from ``normals``, and the others are drawn afresh.
        """
        e = normals.copy()
        for columns, chart in self._charts(self.names, sampling):
            e[:, columns] = chart.map.to_normal(chart.posterior.draws(len(e), rng))
        return e

    def matched(self, normals: Tensor) -> Tensor:
        """Return draws like :meth:`draws`, as a fixed function of the ``... x k`` ``normals``."""
        e = normals.clone()
        for columns, chart in self._charts(self.names, sampling=False):
            rank = ndtr(as_array(normals[..., columns[0]])) * len(chart.particles)
            chosen = chart.particles[rank.astype(int).clip(max=len(chart.particles) - 1)]
            e[..., columns] = as_tensor(chosen, e.device)
        return e

    @cached_property
    def cloud(self) -> tuple[Array, Array]:
        """Equally weighted draws of ``e``, and their ``z``."""
        rng = stream(0, "information")
        e = self.draws(sobol_normal(_CLOUD, len(self.names), rng), rng)
        return e, as_array(self.transport(as_tensor(e)))

    def loading(self, likelihood: Likelihood, rough: bool = False) -> Array:
        """Return the correlation of a measurement's next result with each axis of ``e``.

        A result that is not linear and normal is replaced by a linear one. That moves the posterior
        mean equally far, along the direction in which the real result moves it most. With
        ``rough``, fewer samples are used, which is good enough to compare settings.
        """
        normal = not (self._groups_of(likelihood.used_parameters) or self._is_bent(likelihood))
        if normal and likelihood.linear is not None:
            _, slopes, std = likelihood.linear
            covariance = self._root @ self._dependence.root @ slopes
            variance = covariance @ covariance + std**2
            return covariance / math.sqrt(max(variance, _LEAST_VARIANCE * (slopes @ slopes), TINY))
        fewer = _ROUGHER if rough else 1
        e, z = (draws[: _CLOUD // fewer] for draws in self.cloud)
        if likelihood.pins:
            column = z[:, self.names.index(likelihood.node.name)]
            return np.cov(column, e.T)[0, 1:] / max(column.std(ddof=1), math.sqrt(_LEAST_VARIANCE))
        outcomes = likelihood.simulate(z[: _OUTCOMES // fewer], stream(0, "outcomes"))
        logs = likelihood.log_predictive(z, outcomes[np.isfinite(outcomes)].tolist() or [0.0])
        means = softmax(logs.clip(min=-HUGE), axis=1) @ e - e.mean(0)
        sizes, directions = np.linalg.eigh(means.T @ means / len(means))
        return directions[:, -1] * math.sqrt(min(max(sizes[-1], 0.0), 1.0))


class MarginalPosterior(Distribution):
    """The marginal posterior of one parameter, given the ``table`` of its prior score."""

    # The density is averaged over this step in the score to each side, since a table has corners.
    _STEP = 0.05

    def __init__(self, prior: Distribution, table: ScoreTable) -> None:
        self._prior, self._table = prior, table

    @property
    def continuous(self) -> bool:
        return self._prior.continuous

    def from_normal(self, u: Any) -> Tensor:
        return self._prior.from_normal(self._table.from_normal(as_tensor(u)))

    def to_normal(self, x: Any) -> Tensor:
        return self._table.to_normal(self._prior.to_normal(x))

    def log_prob(self, x: Any) -> Tensor:
        if not self.continuous:
            return (self.cdf(x) - normal_cdf(score_before(self, x))).log()
        z = self._prior.to_normal(x)
        u = self._table.to_normal(z)
        high, low = (self._table.from_normal(u + step) for step in (self._STEP, -self._STEP))
        slope = (high - low) / (2 * self._STEP)
        return self._prior.log_prob(x) + 0.5 * (z**2 - u**2) - torch.log(slope)

    def __repr__(self) -> str:
        return f"Posterior(mean={self.mean:.6g}, std={self.std:.6g})"
