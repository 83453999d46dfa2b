"""Pictures. Each function draws on ``ax``, or on a new figure, and returns the axes."""

from seqdesign.report.campaign_plots import acquisition, convergence, criteria, surrogate
from seqdesign.report.design_plots import optimization, sweep
from seqdesign.report.distribution_plots import distribution, levels, posterior, tail
from seqdesign.report.graph_plot import graph
from seqdesign.report.importance_plots import design_points, sobol_indices
from seqdesign.report.life_plots import inspection_plan, service_life
from seqdesign.report.validation_plot import validation

__all__ = [
    "acquisition",
    "convergence",
    "criteria",
    "design_points",
    "distribution",
    "graph",
    "inspection_plan",
    "levels",
    "optimization",
    "posterior",
    "service_life",
    "sobol_indices",
    "surrogate",
    "sweep",
    "tail",
    "validation",
]
