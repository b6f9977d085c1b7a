"""Matplotlib plots of `pymc_cpp.predict`'s groups. Colours and sizes follow the current style."""

from pymc_cpp.plots._new_rows import plot_curve, plot_gain, plot_predictive
from pymc_cpp.plots._training_rows import plot_conformity, plot_influence, plot_objective

__all__ = [
    "plot_conformity",
    "plot_curve",
    "plot_gain",
    "plot_influence",
    "plot_objective",
    "plot_predictive",
]
