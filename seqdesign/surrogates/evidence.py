"""The one measure by which a surrogate's candidates are compared.

The evidence of a candidate is the log probability that it gives to the results of the best
fidelity, in the node's own units. A candidate that was found by a search pays a price for that.
"""

from collections.abc import Iterable

from seqdesign.surrogates.predictor import Predictor

# The penalty in log evidence for a transform or a jump. Each is the best of many that were tried,
# and the best of so many gains about this much by chance.
PRICE_OF_A_SEARCH = 8.0
PRICE_OF_A_PIECE = 3.5  # the penalty in log evidence for the hyperparameters of each further GP
# A search needs this many results beyond one for each input. With fewer, anything would fit.
SPARE_RESULTS = 6
FEWEST_VALUES = 3  # Fewer distinct values show no range, no spacing and no scatter about a line.


def most_evident(candidates: Iterable[Predictor | None]) -> Predictor:
    """Return the candidate with the highest evidence, ignoring any that are None."""
    return max(filter(None, candidates), key=lambda candidate: candidate.log_evidence)
