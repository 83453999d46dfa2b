"""Conditioning a GP on results that say only that a value lies between two ends.

A rounded result is such an interval, and so is an infinite one. So is a run on one piece of a
kinked response, which gives a bound on each of the other pieces.
"""

import numpy as np
import torch
from scipy.special import log_ndtr
from torch import Tensor

from seqdesign.probability.tensors import as_array, as_tensor
from seqdesign.surrogates.posterior import Posterior
from seqdesign.surrogates.precision import INTERVAL_JITTER
from seqdesign.surrogates.propagation import Sites, propagate


def given_intervals(
    known: Posterior, points: Tensor, low: Tensor, high: Tensor, noise: Tensor | float = 0.0
) -> tuple[Posterior, float]:
    """Condition on the latent values at ``points``, plus ``noise``, lying between two ends.

    Returns the new posterior, and the log probability of the intervals under the ``known`` one.
    """
    at = known.project(points)
    noise = noise + INTERVAL_JITTER * known.prior.covariance(points, points, diag=True)
    covariance = as_array(known.covariance(at, at) + noise.diag())
    ends = as_array(low - at.mean), as_array(high - at.mean)
    sites, constant = propagate(covariance, *ends, Sites.uniform(*ends))
    values, variances = (as_tensor(a, points.device) for a in (sites.values, 1 / sites.precision))
    columns = (known.x, points), (known.y, at.mean + values), (known.noise, noise + variances)
    posterior = known.prior.given(*map(torch.cat, columns))
    # EP is inaccurate on an interval that the GP rules out. So its probability is capped: all the
    # intervals together cannot be likelier than meeting any one of their ends.
    stds = np.sqrt(covariance.diagonal())
    at_most = float(log_ndtr(np.minimum(-ends[0], ends[1]) / stds).min())
    return posterior, min(constant + posterior.log_density(len(points)), at_most)
