"""How the training rows conform."""

from typing import Any

import numpy as np

from pymc_cpp._results.containers import Container
from pymc_cpp._results.groups import result_group
from pymc_cpp.plots._common import (
    DATA,
    FLAGGED,
    LABELS,
    Coords,
    axes_for,
    dot_style,
    label_points,
    select,
)

_FULL_WEIGHT = 0.95


def plot_conformity(result: Container, *, coords: Coords = None, ax: Any = None) -> Any:
    """Plot each training row's leave-one-out residual against its leverage.

    Where the rows' weights differ, they shade the dots. The worst rows are labelled, as far as
    there is room.

    Parameters
    ----------
    result : InferenceData or DataTree
    coords : dict, optional
        Selects training rows.
    ax : Axes, optional

    Returns
    -------
    Axes

    Raises
    ------
    ValueError
        If `result` has no ``cpp_diagnostics`` group, `coords` matches nothing, or `ax` holds more
        than one Axes.
    TypeError
        If `result` is not an InferenceData or a DataTree.

    See Also
    --------
    plot_curve : The flagged rows along one predictor.
    plot_influence : How one training response moves a prediction.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import numpy as np, pymc_cpp
    >>> x = np.linspace(0, 1, 30)
    >>> y = x + np.random.default_rng(0).normal(0, 0.1, 30)
    >>> y[20] += 3
    >>> fit = pymc_cpp.sample_conjugate(np.c_[np.ones(30), x], y, draws=50, random_seed=0)
    >>> result = pymc_cpp.predict(fit, [[1, 0.5]], robust=True)
    >>> ax = pymc_cpp.plots.plot_conformity(result)
    >>> plt.close(ax.figure)
    """
    group = select(result_group(result, "cpp_diagnostics"), coords)
    rows = group.to_dataframe()
    rows["z"] = (rows["response"] - rows["loo_mean"]) / rows["loo_sd"]
    (axis,) = axes_for(ax)
    axis.axhline(0, color=DATA, lw=0.8, zorder=0)
    axis.axhspan(-2, 2, color=DATA, alpha=0.12, lw=0, zorder=0, label="within 2 sd")
    weighted = rows["weight"].min() < _FULL_WEIGHT
    shade = {"c": rows["weight"], "vmin": 0, "vmax": 1, "cmap": "Greys"}
    style = dot_style(len(rows)) | (
        shade | {"edgecolors": DATA, "lw": 0.4} if weighted else {"color": DATA}
    )
    dots = axis.scatter(rows["leverage"], rows["z"], **style)
    if weighted:  # inset, so that the axes keep the size that they have without it
        bar = axis.figure.colorbar(dots, cax=axis.inset_axes((1.02, 0, 0.03, 1)), label="weight")
        bar.solids.set_alpha(1)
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
    # Leverage starts at 0, and residuals go as far down as up.
    axis.update_datalim([(0, sign * max(rows["z"].abs().max(), 3)) for sign in (-1, 1)])
    if rows["z"].abs().max() > 30:
        axis.set_yscale("symlog", linthresh=3)
    axis.margins(0.08)
    axis.set(xlabel="leverage", ylabel="leave-one-out residual / sd")
    worst = flagged.iloc[np.argsort(-flagged["z"].abs().to_numpy())[:LABELS]]
    label_points(axis, worst.index, *(x[["leverage", "z"]].to_numpy() for x in (worst, flagged)))
    return axis
