"""The scatter of a stochastic simulator, as a random input of the model."""

from dataclasses import dataclass

from seqdesign.graph.nodes.random import Random
from seqdesign.probability.families import Normal


@dataclass(frozen=True, eq=False)
class Scatter(Random):
    """A standard normal score, which says how high a result lies within its own scatter.

    Its surrogate declares it. No run can be given a value of it, since the simulator draws its own.
    """

    @classmethod
    def of(cls, output: str, each: str) -> "Scatter":
        """Return the scatter node of an output.

        ``each`` names the time axis if the simulator is run afresh for each period, and is
        otherwise empty.
        """
        return cls(f"{output} scatter", (), Normal(mean=0, std=1), each=each)

    def details(self) -> list[str]:
        return ["the normal score of a result within its scatter", *super().details()[1:]]
