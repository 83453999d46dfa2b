"""Having survived some periods, as a likelihood of the parameters."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from seqdesign.graph.graph import Graph
from seqdesign.graph.life import Life
from seqdesign.graph.node import Values
from seqdesign.graph.nodes import Surrogate
from seqdesign.graph.subgraph import Subgraph
from seqdesign.probability.tensors import Array
from seqdesign.surrogates.predictor import Predictor


class Survival(Subgraph):
    """The likelihood of the parameters, given that a life was survived.

    The parameters' columns hold their normal scores under the priors. Each surrogate is taken at
    its median.

    Attributes:
        name: a description of this evidence, for use in messages.
    """

    def __init__(
        self,
        graph: Graph,
        life: Life,
        design: Mapping[str, float],
        predictor: Callable[[str], Predictor],
    ) -> None:
        super().__init__(graph, [life.node], design, life=life)
        self._predictor = predictor
        self.name = f"the survival of {life.node} until {life.times[-1]:g}"

    def _prior_scores(self, e: Tensor) -> Tensor:
        return e

    def _predict(self, scores: Values | None, node: Surrogate, x: Tensor) -> Values:
        return {name: self._predictor(name).median(x) for name in self.emulated[node]}

    @torch.no_grad()
    def log_likelihood(self, z: Array, results: Sequence[object] = ()) -> Array:
        e = np.zeros((len(z), self.layout.e_size))
        e[:, self.layout.parameter_columns] = z
        return self.log_survivals(np.zeros((1, self.layout.u_size)), e).sum(-1)
