"""The kinds of node, one to a file. Each file's ``declare`` becomes a method of ``Model``."""

from seqdesign.graph.nodes.constant import Constant
from seqdesign.graph.nodes.design_variable import DesignVariable
from seqdesign.graph.nodes.field import Field
from seqdesign.graph.nodes.function import Function
from seqdesign.graph.nodes.measurement import Measurement
from seqdesign.graph.nodes.output import Output
from seqdesign.graph.nodes.parameter import Parameter
from seqdesign.graph.nodes.random import Random
from seqdesign.graph.nodes.scatter import Scatter
from seqdesign.graph.nodes.surrogate import Surrogate
from seqdesign.graph.nodes.time import Time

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
