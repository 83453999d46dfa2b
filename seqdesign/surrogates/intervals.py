"""Conditioning a GP on results that say only that a value lies between two ends.

A rounded result is such an interval. So is an infinite one, and so is a run on one piece of a
kinked response, which tells the other pieces that they lie beyond it.
"""

import torch
from torch import Tensor

from seqdesign.probability.tensors import as_array, as_tensor
from seqdesign.surrogates.posterior import Posterior
from seqdesign.surrogates.propagation import Sites, propagate

# The least noise of such a result, as a share of the prior variance. Without it, two runs close
# together on either side of an end could not both be met.
_JITTER = 1e-8


def given_intervals(
    known: Posterior, points: Tensor, low: Tensor, high: Tensor, noise: Tensor | float = 0.0
) -> tuple[Posterior, float]:
    """Condition on the latent values at ``points``, plus ``noise``, lying between two ends.

    Returns the new posterior, and the log probability of the intervals under the ``known`` one.
    """
    at = known.project(points)
    noise = noise + _JITTER * known.prior.covariance(points, points, diag=True)
    covariance = as_array(known.covariance(at, at) + noise.diag())
    ends = as_array(low - at.mean), as_array(high - at.mean)
    sites, constant = propagate(covariance, *ends, Sites.uniform(*ends))
    values, variances = (as_tensor(a, points.device) for a in (sites.values, 1 / sites.precision))
    columns = (known.x, points), (known.y, at.mean + values), (known.noise, noise + variances)
    posterior = Posterior(known.prior, *map(torch.cat, columns))
    return posterior, constant + posterior.log_density(len(points))
