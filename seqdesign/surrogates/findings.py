"""The record of what a surrogate has found in its results."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from seqdesign.probability.tensors import Array
from seqdesign.surrogates.data import Runs

RunKey = tuple[bytes, int]  # A run's inputs as bytes, and which repeat at those inputs it is.


class ScatterFound(NamedTuple):
    """The scatter seen in a stochastic output's results, with which other outputs may correlate.

    Attributes:
        scores: the normal score of each result of the best fidelity.
        direction: the unit vector whose product with the simulator's scatter scores is this
            output's score.
    """

    scores: Mapping[RunKey, float]
    direction: Array


@dataclass(frozen=True, eq=False)
class Audit:
    """What the check of an output's gradients against its values has shown.

    Attributes:
        runs: the runs of the best fidelity, without the derivatives that were found to be wrong.
        next_test: the inputs of the run that would settle a disagreement, if one is open.
        remarks: as for ``Findings``.
        first_test: the inputs of a run that would show whether there is a disagreement at all.
    """

    runs: Runs
    next_test: Array | None
    remarks: tuple[str, ...]
    first_test: Array | None = None


@dataclass(frozen=True)
class Findings:
    """What the stated error, the search and the warnings need to know of a surrogate's results.

    Attributes:
        noise_std: the noise of a result in the node's units, if it was inferred from the results.
            It includes any noise that was declared.
        noise_found: the typical size of the noise that was not declared, if it is clearly there.
        noise_suspected: whether the results leave it open if there is such noise.
        step: the step to which the results are rounded, or zero.
        kinked: whether the response is made of smooth pieces, of which a run shows only one.
        caps: the values at which the response is cut off.
        spikes: the number of results that are far from what the others predict.
        rough_error: whether the surrogate's error changes quickly from point to point, as it does
            with noise. It must then be drawn as joint paths, and not as one common shift.
        no_result: the regions in which a marker stands in for the result. Each is a function of
            the inputs, which says how surely they lie in it, as a normal score.
        remarks: what else a reader must be told. Each completes a sentence that starts with the
            output's name.
        scatter: what a stochastic output that gives numbers has shown of its scatter.
        audit: the check of its gradients against its values, if it has gradients.
    """

    noise_std: float = 0.0
    noise_found: float = 0.0
    noise_suspected: bool = False
    step: float = 0.0
    kinked: bool = False
    caps: tuple[float, ...] = ()
    spikes: int = 0
    rough_error: bool = False
    no_result: tuple[Callable[[Tensor], Tensor], ...] = ()
    remarks: tuple[str, ...] = ()
    scatter: ScatterFound | None = None
    audit: Audit | None = None

    @classmethod
    def combined(cls, each: Iterable["Findings"]) -> "Findings":
        """Return the findings of a surrogate that is made of parts. Nothing is dropped."""
        parts = list(each)
        return cls(
            noise_std=max(part.noise_std for part in parts),
            noise_found=max(part.noise_found for part in parts),
            noise_suspected=any(part.noise_suspected for part in parts),
            step=max(part.step for part in parts),
            kinked=any(part.kinked for part in parts),
            caps=tuple(cap for part in parts for cap in part.caps),
            spikes=sum(part.spikes for part in parts),
            rough_error=any(part.rough_error for part in parts),
            no_result=tuple(region for part in parts for region in part.no_result),
            remarks=tuple(remark for part in parts for remark in part.remarks),
            scatter=next((part.scatter for part in parts if part.scatter), None),
            audit=next((part.audit for part in parts if part.audit), None),
        )
