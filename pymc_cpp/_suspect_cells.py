"""Which cell is wrong, and what it probably was."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pymc_cpp._results.containers import Container, read_groups
from pymc_cpp._review import Review
from pymc_cpp._tables import read_table
from pymc_cpp._util.arrays import Array
from pymc_cpp._util.progress import progress_bar
from pymc_cpp._util.threads import single_threaded_blas
from pymc_cpp.core.posterior import central_posterior
from pymc_cpp.core.review.expected import clean_quantiles
from pymc_cpp.core.review.slips import Slip, likeliest_slip
from pymc_cpp.core.robust.driver import RobustFit, robust_fit
from pymc_cpp.readers import Fit, read_fit

_COLUMNS = ["row", "column", "value", "suggested", "lower", "upper", "reason"]
_LEVELS = np.array([0.025, 0.975])


def suspect_cells(
    idata: Container,
    *,
    model: Any = None,
    X: Any = None,
    var_name: str | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """List the cells of the training data that look wrong, with what each probably was.

    It covers the response and the numeric predictors. A value is judged by its column and by the
    rest of its row, so it can be listed though the row's response fits. Nothing is changed.

    Parameters
    ----------
    idata, model, var_name, progressbar
        As for `predict`.
    X : DataFrame, optional
        The training table. Where the model holds a scaled or transformed copy of one of its
        columns, cells are given in that column.

    Returns
    -------
    DataFrame of shape (cells, 7)
        A line for each cell, in the order of the data. The columns are:

        - ``row``: its label in `outliers`.
        - ``column`` and ``value``: in your own names and units.
        - ``suggested``: the value with a slip undone, or else what the rest of the row suggests.
        - ``lower`` and ``upper``: an interval that holds about 95% of the right values.
        - ``reason``: what is wrong. It names a code for "missing", a swapped pair, a slipped
          decimal point, a lost sign or another unit.

    Raises
    ------
    ValueError
        If the model is not supported, or the draws did not come from the model and its data.
    TypeError
        If `idata` is not an InferenceData or a DataTree, or another argument is of a type that
        cannot be used.

    See Also
    --------
    outliers : The rows, and which of them robust mode drops.

    References
    ----------
    Raymaekers, J. and Rousseeuw, P. J. (2024). "The cellwise minimum covariance determinant
    estimator". Journal of the American Statistical Association 119(548).

    Examples
    --------
    >>> import numpy as np, pandas as pd, pymc_cpp
    >>> X = pd.DataFrame({"one": 1.0, "height": np.arange(150.0, 200.0)})
    >>> weight = X["height"] - 100 + np.random.default_rng(0).normal(0, 4, 50)
    >>> X.loc[20, "height"] = 17.0
    >>> cells = pymc_cpp.suspect_cells(pymc_cpp.sample_conjugate(X, weight, random_seed=0))
    >>> cells[["row", "column", "value", "suggested"]].to_numpy().tolist()
    [[20, 'height', 17.0, 170.0]]
    """
    with single_threaded_blas(), progress_bar(progressbar):
        training = None if X is None else read_table(X, "X")
        specification = read_fit(Fit(read_groups(idata)), model, var_name, training)
        with np.errstate(all="ignore"):  # a likelihood is often evaluated far in its tails
            plain = central_posterior(specification.model)
            robust = robust_fit(plain, specification.linearise_without)
            lines = list(_lines(Review(specification, robust.accounts, robust.findings), robust))
    table = pd.DataFrame(lines, columns=_COLUMNS).astype(dict.fromkeys(_COLUMNS[2:6], float))
    return table.assign(row=specification.labels[table["row"].to_numpy(int)])


def _lines(review: Review, robust: RobustFit) -> Iterator[tuple[Any, ...]]:
    """Yield the table's lines, with each row's position for its label."""
    rows, cells = review.all_cells
    if not (listed := np.flatnonzero(cells.wrong.any(axis=1))).size:
        return
    scores = np.r_[0, ndtri(_LEVELS)][:, None, None]
    guesses = review.cell_model.from_normal(cells.mean[listed] + scores * cells.sd[listed])
    # While its predictors are right, the user's model knows best what a response should be.
    alone = ~cells.wrong[listed, 1:].any(axis=1)
    if alone.any():
        expected = clean_quantiles(robust, rows[listed[alone]], _LEVELS)
        guesses[:, alone, 0] = review.in_own_units(expected)
    for j, column in enumerate(review.columns):  # amounts that are never negative stay so
        if column.values[np.setdiff1d(rows, rows[cells.wrong[:, j]])].min(initial=0) >= 0:
            guesses[:, :, j] = guesses[:, :, j].clip(0)
    values = np.column_stack([x.values[rows[listed]] for x in review.columns])
    wrong, code = cells.wrong[listed], cells.code[listed]
    # Several cells of a column can show a slip that each alone leaves in doubt.
    shared = [_slip(x, guesses[:, :, j], (wrong & ~code)[:, j]) for j, x in enumerate(values.T)]
    for i, j in np.argwhere(wrong):
        value, guess, row = values[i, j], guesses[:, i], rows[listed[i]]
        partners = [k for k in np.flatnonzero(wrong[i]) if k != j and _fits(value, guess[:, k])]
        partners = [k for k in partners if _fits(values[i, k], guess[:, j])]
        slip = shared[j] if shared[j] and _fits(shared[j].mend(value), guess[:, j]) else None
        slip = slip or _slip(values[:, j], guesses[:, :, j], [i])
        suggested, cause = guess[0, j], ""
        if code[i, j]:
            cause = "a code for missing"
        elif partners:
            suggested, cause = (
                values[i, partners[0]],
                f"swapped with {review.columns[partners[0]].name}",
            )
        elif slip and (slip.of_digits or (cells.far[listed] & wrong)[:, j].any()):
            suggested, cause = slip.mend(value), slip.words
        reason = review.describe_cell(row, j, far=cells.far[listed[i], j])
        reason += f"; it may be {cause}" * bool(cause)
        ends = min(guess[1, j], suggested), max(guess[2, j], suggested)
        yield row, review.columns[j].name, value, suggested, *ends, reason


def _fits(value: Array, guess: Array) -> bool:
    """Tell whether a value lies within twice the interval of a guess: (middle, lower, upper)."""
    return bool(2 * guess[1] - guess[0] <= value <= 2 * guess[2] - guess[0])


def _slip(values: Array, guesses: Array, chosen: Any) -> Slip | None:
    """Return any slip that explains the `chosen` of m values, given their guesses, (3, m)."""
    middle, lower, upper = guesses[:, chosen]
    sd = (upper - lower) / np.ptp(ndtri(_LEVELS))
    return likeliest_slip(values[chosen], middle, sd) if sd.size else None
