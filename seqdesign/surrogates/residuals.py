"""Leave-one-out residuals: how far each result is from what a GP predicts without it."""

from dataclasses import dataclass

from torch import Tensor

from seqdesign.surrogates.posterior import Posterior

SURPRISE = 4.0  # A result that misses by this many standard deviations refutes its prediction.
CHANCE = 1.0  # The mean of a few squared scores can exceed 1 by about this much by chance.
# A spike is an error of more than this many stds. Normal errors go that far once in a thousand sets
# of 2,000 results.
_SPIKE_STDS = 5.0
# A spike must also exceed this share of the results' range, since a nearly exact GP has tiny errors
# that are many stds.
_SPIKE_SIZE = 0.1


@dataclass(frozen=True)
class Residuals:
    """A GP's leave-one-out residuals, with one row for each result, in its own coordinates.

    Attributes:
        inputs: where each was run.
        values: the results.
        errors: each result minus its prediction from the others.
        variances: those that the GP states for these errors.
        known_noise: the part of each variance that is due to a declared noise or to rounding.
    """

    inputs: Tensor
    values: Tensor
    errors: Tensor
    variances: Tensor
    known_noise: Tensor

    @classmethod
    def of(cls, posterior: Posterior, latest: int, fitted_noise: float = 0.0) -> "Residuals":
        """Leave out each of the ``latest`` results, which are those of the best fidelity."""
        known_noise = (posterior.noise - fitted_noise).clamp_min(0)
        columns = posterior.x[:, :-1], posterior.y, *posterior.leave_one_out(), known_noise
        return cls(*(column[len(column) - latest :] for column in columns))

    @property
    def scores(self) -> Tensor:
        """The size of each error, in its own standard deviations."""
        return self.errors.abs() / self.variances.sqrt()

    @property
    def spikes(self) -> int:
        """The number of results that normal errors cannot explain."""
        large = self.errors.abs() > _SPIKE_SIZE * (self.values.max() - self.values.min())
        return int((large & (self.scores > _SPIKE_STDS)).sum())
