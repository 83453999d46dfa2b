"""The part of a graph that a measurement depends on, with the errors of its surrogates."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy.special import log_softmax
from torch import Tensor

from seqdesign.graph.graph import Graph
from seqdesign.graph.node import Values
from seqdesign.graph.nodes import Measurement, Surrogate
from seqdesign.graph.subgraph import Subgraph
from seqdesign.probability.tensors import Array
from seqdesign.surrogates.predictor import Predictor

# The values of the surrogates' error, in standard deviations, at which a likelihood is evaluated.
# Fewer are enough if the variation of a random input smooths the likelihood.
_ERRORS, _FEW_ERRORS = np.linspace(-4.2, 4.2, 15), np.linspace(-2.6, 2.6, 5)
# The standard deviation of the narrowest normals at those values that add up to a smooth density,
# as a share of their spacing.
BLUR = 0.55


class Measured(Subgraph):
    """The nodes that a measurement depends on, at given ``settings``.

    The parameters' columns hold ``z``, their normal scores under the priors.

    The errors of all the surrogates' outputs are taken as fully correlated, each with the sign that
    raises the measured value. The error is the same in every result at these settings, so repeating
    a test does not shrink it.

    Args:
        widening: the factor on that error.

    Attributes:
        errors, log_weights: a quadrature rule for that error. It is a single zero if there is no
            surrogate.
    """

    def __init__(
        self,
        graph: Graph,
        measurement: Measurement,
        settings: Sequence[float],
        predictor: Callable[[str], Predictor],
        widening: float,
    ) -> None:
        design = dict(zip(measurement.settings.names, settings, strict=False))
        super().__init__(graph, measurement.inputs, design)
        self._predictor, self._widening = predictor, widening
        errors = (_FEW_ERRORS if self.layout.aleatory else _ERRORS) if self.surrogates else [0.0]
        self.errors = np.array(errors)
        self.log_weights = log_softmax(-0.5 * self.errors**2)
        self.blurred = bool(self.surrogates) and not (
            self.layout.aleatory or measurement.likelihood
        )
        if self.blurred:  # the blur adds the rest of the variance
            self.errors = self.errors / np.hypot(1, BLUR * np.diff(self.errors)[0])

    def _prior_scores(self, e: Tensor) -> Tensor:
        return e

    def _predict(self, scores: Values | None, node: Surrogate, x: Tensor) -> Values:
        errors = scores or dict.fromkeys(self.emulated[node], x.new_zeros(()))
        return {k: self._predictor(k).value(x, errors[k]) for k in self.emulated[node]}

    @cached_property
    def senses(self) -> Array:
        """For each surrogate output, the sign of the error that raises the measured value."""
        axes = np.eye(self.layout.e_size)[self.layout.surrogate_columns]
        low, high = self.output(np.zeros(self.layout.u_size), np.array([-axes, axes]))
        return np.where(high < low, -1.0, 1.0)

    def unknowns(self, z: Array) -> Array:
        """Return the ``errors x 1 x n x m`` values of ``e`` for ``n`` points ``z``."""
        e = np.empty((len(self.errors), 1, len(z), self.layout.e_size))
        e[..., self.layout.parameter_columns] = z
        if self.surrogates:
            shifts = self._widening * np.outer(self.errors, self.senses)
            e[..., self.layout.surrogate_columns] = shifts[:, None, None]
        return e
