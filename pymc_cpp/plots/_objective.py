"""How the training rows shape one prediction."""

from typing import Any

import numpy as np

from pymc_cpp.plots._common import (
    CPP,
    DATA,
    METHODS,
    PLUGIN,
    ROBUST,
    axes_for,
)
from pymc_cpp.theory import Objective

_WELLS = 12
_ALL_WELLS = 2000  # with more, a well's depth is judged near the minimum alone


def plot_objective(objective: Objective, *, ax: Any = None) -> Any:
    """Plot the objective of one new row, and the wells that add up to it.

    Each training row adds a well, centred on the prediction without that row. The deepest few are
    drawn, magnified by the factor that the legend gives.

    Parameters
    ----------
    objective : pymc_cpp.theory.Objective
    ax : Axes, optional

    Returns
    -------
    Axes

    Raises
    ------
    ValueError
        If `ax` holds more than one Axes.
    TypeError
        If `objective` is not a `pymc_cpp.theory.Objective`.

    See Also
    --------
    pymc_cpp.theory.Objective : The values and the minima behind the plot.
    plot_influence : How one training response moves the minimum.

    References
    ----------
    Roy, A. and Ghosh, M. (2026). "Conformity-Based Bayesian Projective Prediction".
    arXiv:2605.24601. https://arxiv.org/abs/2605.24601

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import pymc_cpp
    >>> X = [[1, 0], [1, 1], [1, 2], [1, 3], [1, 4], [1, 5]]
    >>> fit = pymc_cpp.sample_conjugate(X, [0.1, 1.2, 1.9, 3.2, 3.9, 5.3], sigma=0.2)
    >>> objective = pymc_cpp.theory.Objective(fit, [[1, 6]])
    >>> ax = pymc_cpp.plots.plot_objective(objective)
    >>> plt.close(ax.figure)
    """
    minima, centres = _checked(objective).minima(), objective._curve.centres
    label, colour = METHODS["robust" if objective._robust else "cpp"]
    near = np.nan_to_num(
        objective._curve.wells(minima[0] + objective.sd * np.array([-0.1, 0, 0.1]))
    )
    near = near[:, : len(centres)]
    floors = np.diagonal(objective._curve.wells(centres)) if len(centres) <= _ALL_WELLS else near[1]
    shown = np.argsort(-np.abs(near[0] + near[2] - 2 * near[1]) - np.nan_to_num(near[1] - floors))[
        :_WELLS
    ]
    marks = np.r_[minima, objective.plugin, centres[shown]]
    margin = max(0.6 * np.ptp(marks), 1e-3 * objective.sd)
    grid = np.union1d(np.linspace(marks.min() - margin, marks.max() + margin, 400), marks)
    total, wells = objective.value(grid), objective._curve.wells(grid)[:, shown]
    least, wells = objective.value(minima[0]), wells - np.nanmin(wells, axis=0)
    factor = max(float(f"{0.8 * np.nanmax(total - least) / (np.nanmax(wells) + 1e-300):.1g}"), 1.0)

    (axis,) = axes_for(ax)
    axis.plot(grid, total - least, color=colour, lw=2.5, zorder=3, label="the sum of all wells")
    lines = axis.plot(grid, factor * wells, color=DATA, lw=0.8)
    lines[0].set_label(
        f"the {len(shown)} deepest wells" + (f", times {factor:g}" if factor > 1 else "")
    )
    axis.plot(
        centres[shown], 0 * shown, "|", color=DATA, ms=10, label="predictions without one row"
    )
    axis.plot(minima[:1], [0.0], "o", color=colour, zorder=4, label=f"{label}: the global minimum")
    if len(minima) > 1:
        heights = objective.value(minima[1:]) - least
        axis.plot(
            minima[1:], heights, "o", color=colour, mfc="white", zorder=4, label="other minima"
        )
    axis.axvline(objective.plugin, color=PLUGIN, ls="--", label="plug-in")
    axis.set(xlabel="candidate response", ylabel="disturbance, above its least")
    axis.legend(fontsize="small", loc="upper center")
    return axis


def plot_influence(objective: Objective, row: Any, shifts: Any = None, *, ax: Any = None) -> Any:
    """Plot the plug-in, the paper's CPP and robust CPP as one training response moves.

    Parameters
    ----------
    objective : pymc_cpp.theory.Objective
    row : label
        The training row that moves.
    shifts : array of shape (k,), optional
        What to add to its response; by default up to 12 predictive sd either way.
    ax : Axes, optional

    Returns
    -------
    Axes

    Raises
    ------
    ValueError
        If `row` does not label one training row, `shifts` is not finite, or `ax` holds more than
        one Axes.
    TypeError
        If `objective` is not a `pymc_cpp.theory.Objective`.

    See Also
    --------
    pymc_cpp.theory.Objective.influence_curve : The numbers behind the plot.
    plot_objective : The objective that CPP minimises.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import pymc_cpp
    >>> X = [[1, 0], [1, 1], [1, 2], [1, 3], [1, 4], [1, 5]]
    >>> fit = pymc_cpp.sample_conjugate(X, [0.1, 1.2, 1.9, 3.2, 3.9, 5.3], sigma=0.2)
    >>> objective = pymc_cpp.theory.Objective(fit, [[1, 6]])
    >>> ax = pymc_cpp.plots.plot_influence(objective, row=3, shifts=[-2, 0, 2])
    >>> plt.close(ax.figure)
    """
    if shifts is None:
        shifts = _checked(objective)._possible_shifts(row)
    curve = _checked(objective).influence_curve(row, shifts).dropna()
    (axis,) = axes_for(ax)
    marker = "o" if len(curve) < _WELLS else ""
    axis.plot(curve["cpp"], color=CPP, marker=marker, label="the paper's CPP")
    axis.plot(curve["plugin"], color=PLUGIN, marker=marker, ls="--", label="plug-in")
    axis.plot(curve["robust"], color=ROBUST, marker=marker, label="robust CPP")
    axis.set(xlabel=f"added to the response of row {row}", ylabel="prediction")
    axis.legend(fontsize="small")
    return axis


def _checked(objective: Any) -> Objective:
    if not isinstance(objective, Objective):
        raise TypeError("This plot needs the model. Pass pymc_cpp.theory.Objective(idata, x_new).")
    return objective
