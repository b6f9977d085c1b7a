"""Give each of a model's predictors its values for the new rows, and warn of odd ones."""

from collections.abc import Sequence

import numpy as np

from pymc_cpp._tables import Table
from pymc_cpp._util.arrays import Array
from pymc_cpp._util.warning import warn
from pymc_cpp.readers.matching.by_name import match_by_name
from pymc_cpp.readers.matching.by_value import match_by_value
from pymc_cpp.readers.matching.covariate import Covariate

SPLINE_WARNING = (
    "X_new has rows beyond the knots of {}, where predictions mean little. Refit with wider "
    "boundary knots, or drop those rows."
)
_GLANCE_ROWS = 1000


def _check_spline(training: Array, new: Array) -> None:
    """Recognise a B-spline basis, whose rows are weights, and warn of rows that are not."""
    sums = training.sum(axis=1)
    local = (
        training.shape[1] > 3 and np.mean(training == 0) > 0.1 and np.mean(training % 1 > 0) > 0.1
    )
    if local and training.min() >= 0 and sums.max() < 1 + 1e-6 and np.mean(sums > 1 - 1e-6) > 0.3:
        outside = (new.min(axis=1) < -1e-9) | (new.sum(axis=1) < min(sums.min(), 1) - 0.5)
        if outside.any():
            warn(SPLINE_WARNING.format(f"a spline basis ({outside.sum()} of {len(new)})"))


def _check_indicators(covariate: Covariate, new: Array) -> None:
    """Warn of negative values in a column of 0 and 1: NumPy and PyMC turn booleans into those."""
    if covariate.is_index:
        return
    head = covariate.values[:_GLANCE_ROWS]
    for j in np.flatnonzero(((head == 0) | (head == 1)).all(axis=0) & (new.min(axis=0) < 0)):
        if np.array_equal(np.unique(covariate.values[:, j]), [0, 1]):
            name = repr(covariate.labels[j]) if covariate.labels else covariate.describe()
            warn(
                f"X_new has {new[:, j].min():g} for {name}, which holds only 0 and 1 in the fit. "
                "It is taken as a number. If it marks missing values, drop those rows."
            )


def match(
    covariates: Sequence[Covariate], new: Table, training: Table | None = None
) -> list[Array]:
    """Return each covariate's values for the new rows, of shape (m, k).

    Parameters
    ----------
    covariates : sequence of Covariate
    new : Table
    training : Table, optional
        The training predictors laid out like `new`. With it, columns are matched by value.
    """
    if not covariates:
        return []
    if training is None:
        matched = match_by_name(covariates, new)
    else:
        matched = match_by_value(covariates, new, training)
    for covariate, values in zip(covariates, matched, strict=True):
        _check_spline(covariate.values[:_GLANCE_ROWS], values)
        _check_indicators(covariate, values)
    return matched
