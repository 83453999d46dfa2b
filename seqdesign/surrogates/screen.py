"""One cheap GP for all of a simulator's outputs, to find the few that can matter.

The outputs share a kernel that is not fitted, so fifty cost about as much as one. Each output's
standard deviation is scaled to the worst of its leave-one-out errors.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from seqdesign.probability.tensors import as_tensor
from seqdesign.surrogates.data import Runs
from seqdesign.surrogates.hyperparameters import LEAST_NOISE, Fit
from seqdesign.surrogates.hyperpriors import Slots, stiff_hyperpriors
from seqdesign.surrogates.posterior import Posterior, Prior, chunks
from seqdesign.surrogates.scaling import InputScaling


class Screen:
    """A GP with one fixed kernel that predicts many outputs at once.

    Attributes:
        names: the outputs that it predicts, which are those with a plain, exact number from every
            run.
    """

    def __init__(self, runs: Mapping[str, Runs], typical: Tensor) -> None:
        longest = max(runs.values(), key=len)
        self.names = [
            name
            for name, own in runs.items()
            if own.x.tobytes() == longest.x.tobytes() and (own.ordinary & (own.widths == 0)).all()
        ]
        self._scaling = InputScaling(typical)
        x = self._scaling(as_tensor(longest.x, typical.device))
        count, d = x.shape
        # Most responses are nearly planes, so the kernel is the one that a stiff GP starts from.
        usual = np.array([prior.mean for prior in stiff_hyperpriors(d)])
        kernel = Fit(Slots.of(d), usual, noisy=False).kernel(x.device)
        noise = x.new_full([count], LEAST_NOISE**2)
        self._posterior = Posterior(Prior(kernel), x, x.new_zeros(count), noise)

        y = as_tensor([runs[name].y for name in self.names], x.device).reshape(-1, count).T
        self._centres = y.mean(0)
        precision = torch.cholesky_inverse(self._posterior.factor)
        self._weights = precision @ (y - self._centres)
        self._sizes = (self._weights.abs() / precision.diagonal()[:, None].sqrt()).amax(0)

    def values(
        self, x: Tensor, names: Sequence[str], scores: Mapping[str, Tensor]
    ) -> dict[str, Tensor]:
        """Return each output at ``... x d`` inputs, at its normal score or else at its mean."""
        posterior, points = self._posterior, self._scaling(x)
        columns = [self.names.index(name) for name in names]
        weights = self._weights[:, columns]
        parts = (posterior.prior.covariance(p, posterior.x) for p in chunks(points, len(weights)))
        means = torch.cat([part @ weights for part in parts]) + self._centres[columns]
        found = dict(zip(names, means.T.reshape(len(names), *x.shape[:-1]), strict=True))
        if scored := [name for name in names if name in scores]:
            std = posterior.marginals(points)[1].sqrt()
            for name in scored:
                found[name] = found[name] + self._sizes[self.names.index(name)] * std * scores[name]
        return found
