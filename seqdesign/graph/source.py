"""A kind of experiment that a node offers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np

from seqdesign.errors import InputError
from seqdesign.experiment import Experiment, label_of
from seqdesign.graph.autograd import call_with_autograd, call_with_tensors
from seqdesign.graph.node import Node, Uncertainty
from seqdesign.graph.signature import Signature
from seqdesign.probability.tensors import Array
from seqdesign.simulators.calls import Simulator
from seqdesign.simulators.seeds import SEED, seed_from, takes_seed

N = TypeVar("N", bound=Node, covariant=True)


@dataclass(frozen=True, eq=False)
class Source(Generic[N]):
    """A kind of experiment that can be bought: a simulator, a cheaper model of one, or a test.

    Attributes:
        fidelity: its index among its node's sources, of which the simulator or the test is the
            last.
        cheaper: its index among the cheaper models, as users give it. It is None for the simulator
            and for a test.
        signature: what a run is given: a simulator's inputs, or a test's settings.
        passed: the names of the settings that ``run`` takes, or None if it takes all the inputs.
        outputs: the names of what it gives, unless that is the node's own value.
        in_torch: whether ``run`` takes tensors, so that autograd can give its gradient.
    """

    node: N
    fidelity: int
    cheaper: int | None
    cost: float
    run: Callable[..., Any] | None
    signature: Signature = field(default_factory=Signature)
    vectorized: bool = False
    outputs: tuple[str, ...] = ()
    passed: tuple[str, ...] | None = None
    in_torch: bool = False

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.signature.names

    @property
    def is_test(self) -> bool:
        return self.node.uncertainty is not Uncertainty.SURROGATE

    @property
    def label(self) -> str:
        return label_of(self.node.name, self.cheaper)

    @property
    def seeded(self) -> bool:
        """Whether its function is given a seed."""
        return bool(self.signature.scatters) and takes_seed(self.run)

    def request(self, x: Array | Sequence[float] = (), reason: str = "gain") -> Experiment:
        inputs = self.signature.named(x)
        return Experiment(
            name=self.node.name, inputs=inputs, fidelity=self.cheaper, cost=self.cost, reason=reason
        )

    def simulator(self, autograd: bool = True) -> Simulator:
        """Return the ``Simulator`` that calls this source's function.

        With ``autograd=False``, no gradient is taken of a simulator that is written in torch.
        """
        if self.run is None:
            then = "" if self.is_test else " and use SurrogateOnly"
            raise InputError(
                f"{self.label!r} has no function to call. Give it run=, or enter its results "
                f"yourself with ask and tell{then}."
            )
        inputs = self.inputs + (SEED,) * self.seeded
        calling = inputs, self.vectorized, self.outputs, self.signature.sizes + (0,) * self.seeded
        caller = call_with_autograd if autograd and self.cheaper is None else call_with_tensors
        kind = self.passed, self.is_test, self.seeded, caller if self.in_torch else None
        return Simulator(self.label, self.run, *calling, *kind)

    def rows(self, x: Array) -> Array:
        """Return ``n x d`` points as its ``Simulator`` takes them.

        If the function takes a seed, that is derived from the scatter's scores. The same random
        numbers then give the same results, as they do for any other input.
        """
        flat = self.signature.flat(x)
        if not self.seeded:
            return flat
        scores = x[:, self.signature.own_columns.stop :]
        return np.column_stack([flat, [seed_from(row.tobytes()) for row in scores]])
