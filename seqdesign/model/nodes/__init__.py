"""The kinds of node, one to a file. Each file's ``declare`` becomes a method of ``Model``."""

from seqdesign.model.nodes.constant import Constant
from seqdesign.model.nodes.design_variable import DesignVariable
from seqdesign.model.nodes.field import Field
from seqdesign.model.nodes.function import Function
from seqdesign.model.nodes.measurement import Measurement
from seqdesign.model.nodes.output import Output
from seqdesign.model.nodes.parameter import Parameter
from seqdesign.model.nodes.random import Random
from seqdesign.model.nodes.scatter import Scatter
from seqdesign.model.nodes.surrogate import Surrogate
from seqdesign.model.nodes.time import Time

__all__ = [
    "Constant",
    "DesignVariable",
    "Field",
    "Function",
    "Measurement",
    "Output",
    "Parameter",
    "Random",
    "Scatter",
    "Surrogate",
    "Time",
]
