"""Matplotlib plots of the results.

They share their colours: grey for data, and from the current style C1 for the plug-in, C0 for
CPP, C2 for robust CPP and C3 for flagged rows.
"""

from pymc_cpp.plots._conformity import plot_conformity
from pymc_cpp.plots._curve import plot_curve
from pymc_cpp.plots._objective import plot_influence, plot_objective
from pymc_cpp.plots._predictive import plot_predictive
from pymc_cpp.plots._scores import plot_compare, plot_gain
from pymc_cpp.plots._sensitivity import plot_sensitivity
from pymc_cpp.plots._suspects import plot_suspects

__all__ = [
    "plot_compare",
    "plot_conformity",
    "plot_curve",
    "plot_gain",
    "plot_influence",
    "plot_objective",
    "plot_predictive",
    "plot_sensitivity",
    "plot_suspects",
]
