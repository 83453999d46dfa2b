"""Pictures. Each function draws on ``ax``, or on a new figure, and returns the axes."""

from seqdesign.report.campaign_plots import acquisition, convergence, surrogate
from seqdesign.report.design_plots import optimization, sweep
from seqdesign.report.distribution_plots import distribution, levels, posterior, tail
from seqdesign.report.graph_plot import graph

__all__ = [
    "acquisition",
    "convergence",
    "distribution",
    "graph",
    "levels",
    "optimization",
    "posterior",
    "surrogate",
    "sweep",
    "tail",
]
