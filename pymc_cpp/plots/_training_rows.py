"""Plots of how the training rows conform, and of how they shape one prediction."""

from typing import Any

import numpy as np

from pymc_cpp._results.containers import Container
from pymc_cpp._results.groups import result_group
from pymc_cpp._util.arrays import Array
from pymc_cpp.plots._common import (
    CPP,
    DATA,
    FLAGGED,
    PLUGIN,
    ROBUST,
    Coords,
    axes_for,
    dot_style,
    select,
)
from pymc_cpp.theory import Objective

_LABELS = 8


def plot_conformity(result: Container, *, coords: Coords = None, ax: Any = None) -> Any:
    """Plot each training row's leave-one-out residual against its leverage, shaded by weight.

    Parameters
    ----------
    result : InferenceData or DataTree
    coords : dict, optional
        Selects training rows.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    group = select(result_group(result, "cpp_diagnostics"), coords)
    rows = group.to_dataframe()
    rows["z"] = (rows["response"] - rows["loo_mean"]) / rows["loo_sd"]
    (axis,) = axes_for(ax)
    axis.axhline(0, color=DATA, lw=0.8, zorder=0)
    dots = axis.scatter(
        rows["leverage"],
        rows["z"],
        c=rows["weight"],
        vmin=0,
        vmax=1,
        cmap="viridis_r",
        **dot_style(len(rows)),
    )
    axis.figure.colorbar(dots, ax=axis, label="weight").solids.set_alpha(1)
    flagged = rows[rows["outlier"]]
    if len(flagged):
        ring = {"facecolors": "none", "edgecolors": FLAGGED, "lw": 1 if len(flagged) < 200 else 0.3}
        axis.scatter(
            flagged["leverage"],
            flagged["z"],
            3 * dot_style(len(rows))["s"],
            label="flagged",
            **ring,
        )
        axis.legend(fontsize="small")
    if rows["z"].abs().max() > 30:
        axis.set_yscale("symlog", linthresh=3)
    axis.margins(0.08)
    axis.set(xlabel="leverage", ylabel="leave-one-out residual / sd")
    worst = flagged.iloc[np.argsort(-flagged["z"].abs().to_numpy())[:_LABELS]]
    _label_points(axis, worst.index, worst[["leverage", "z"]].to_numpy())
    return axis


def _label_points(axis: Any, labels: Any, points: Array) -> None:
    """Label points in turn, leaving out any label that would cover an earlier one."""
    axis.get_xlim(), axis.get_ylim()  # settles the limits, on which positions depend
    taken: list[Any] = []
    for label, point in zip(labels, points, strict=True):
        for side, alignment in ((6, "left"), (-6, "right")):
            style = {"textcoords": "offset points", "fontsize": "small", "ha": alignment}
            text = axis.annotate(str(label), point, (side, 0), va="center", **style)
            box = text.get_window_extent()
            if not box.count_overlaps(taken):
                taken.append(box)
                break
            text.remove()


def plot_objective(objective: Objective, *, ax: Any = None) -> Any:
    """Plot the objective of one new row, above its least value, with its minima and the plug-in.

    Parameters
    ----------
    objective : pymc_cpp.theory.Objective
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    minima = _checked(objective).minima()
    marks = np.r_[minima, objective.plugin]
    margin = max(2 * objective.sd, 0.4 * np.ptp(marks))
    grid = np.union1d(np.linspace(marks.min() - margin, marks.max() + margin, 400), minima)
    least = objective.value(minima[0])
    (axis,) = axes_for(ax)
    axis.plot(grid, objective.value(grid) - least, color=CPP)
    axis.plot(minima[:1], [0.0], "o", color=CPP, label="CPP: the global minimum")
    if len(minima) > 1:
        heights = objective.value(minima[1:]) - least
        axis.plot(minima[1:], heights, "o", color=CPP, mfc="white", label="other minima")
    axis.axvline(objective.plugin, color=PLUGIN, ls="--", label="plug-in")
    axis.set(xlabel="candidate response a", ylabel="J(a) - J(a*)")
    axis.legend(fontsize="small")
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
    """
    sd = _checked(objective).sd
    curve = objective.influence_curve(
        row, sd * np.linspace(-12, 12, 49) if shifts is None else shifts
    )
    (axis,) = axes_for(ax)
    axis.plot(curve["cpp"], color=CPP, label="the paper's CPP")
    axis.plot(curve["plugin"], color=PLUGIN, ls="--", label="plug-in")
    axis.plot(curve["robust"], color=ROBUST, label="robust CPP")
    axis.set(xlabel=f"added to the response of row {row}", ylabel="prediction")
    axis.legend(fontsize="small")
    return axis


def _checked(objective: Any) -> Objective:
    if not isinstance(objective, Objective):
        raise TypeError("This plot needs the model. Pass pymc_cpp.theory.Objective(idata, x_new).")
    return objective
