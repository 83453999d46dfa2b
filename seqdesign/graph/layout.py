"""Which columns of ``u`` and ``e`` belong to which node. No other module works that out."""

from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor

from seqdesign.errors import InputError
from seqdesign.graph.node import Values


@dataclass(frozen=True)
class Layout:
    """The order of the columns of ``u`` and ``e``.

    ``u`` holds the ``inputs``. ``e`` holds the ``parameters``, and then the ``surrogates``.

    Attributes:
        joint: whether the parameters are at the end of ``u`` instead, to be sampled along with the
            inputs.
        owners: the name of the node that each of the ``inputs`` belongs to. A field has one column
            for each of its modes.
    """

    inputs: tuple[str, ...]
    parameters: tuple[str, ...]
    surrogates: tuple[str, ...]
    owners: tuple[str, ...]
    joint: bool = False

    def joined(self) -> "Layout":
        return replace(self, joint=True)

    @cached_property
    def aleatory(self) -> list[str]:
        """The name of each column of ``u``."""
        return [*self.inputs, *(self.parameters if self.joint else ())]

    @property
    def u_nodes(self) -> list[str]:
        """The node of each column of ``u``."""
        return [*self.owners, *self.aleatory[len(self.owners) :]]

    @cached_property
    def epistemic(self) -> list[str]:
        """The name of each column of ``e``."""
        return [*(() if self.joint else self.parameters), *self.surrogates]

    @property
    def u_size(self) -> int:
        return len(self.aleatory)

    @property
    def e_size(self) -> int:
        return len(self.epistemic)

    @property
    def input_columns(self) -> slice:
        """The columns of ``u`` that hold the inputs."""
        return slice(0, len(self.inputs))

    @property
    def joint_parameter_columns(self) -> slice:
        """The columns of ``u`` that hold the parameters in the joint layout."""
        return slice(len(self.inputs), len(self.inputs) + len(self.parameters))

    @property
    def parameter_columns(self) -> slice:
        """The columns of ``e`` that hold the parameters. There are none in a joint layout."""
        return slice(0, self.e_size - len(self.surrogates))

    @property
    def surrogate_columns(self) -> slice:
        """The columns of ``e`` that hold the surrogates' errors."""
        return slice(self.parameter_columns.stop, self.e_size)

    def u_column(self, name: str) -> int:
        return self.aleatory.index(name)

    def e_column(self, name: str) -> int:
        return self.epistemic.index(name)

    def scores(self, u: Tensor, e: Tensor) -> Values:
        """Return each column of ``u`` and ``e``, by name."""
        if u.shape[-1:] != (self.u_size,) or e.shape[-1:] != (self.e_size,):
            raise InputError(
                f"u needs a last column for each of {self.aleatory}, and e for each of "
                f"{self.epistemic}; their shapes are {tuple(u.shape)} and {tuple(e.shape)}."
            )
        return dict(zip(self.aleatory + self.epistemic, u.unbind(-1) + e.unbind(-1), strict=True))
