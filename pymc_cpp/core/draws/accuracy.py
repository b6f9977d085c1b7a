"""How finely to solve over the draws. The choice looks at the model, never at the new rows."""

from math import comb

import numpy as np

from pymc_cpp.core.posterior import ConditionalPosterior

STRICT = 1e-6
"""The default error of each draw's result, in predictive sd, where that is cheap."""
PREDICTION_ERROR = 0.01
"""Otherwise, the error of their mean. It raises a mean squared error by one part in 10,000."""

# Below either size, even solving every draw is cheap.
_FEW_ROWS, _FEW_DRAWS = 64, 100
_SMALL_DATA = 200  # rows, on which a few hundred solves take under a second
_STRICT_DEGREE, _STRICT_HYPERPARAMETERS = 8, 3  # together, a few hundred solves
# The cost of a solve, counted in pairs of a new row and a training row: a fixed part, that of a
# training row where only near rows are paired, and the most that counts as cheap for all solves.
_FIXED_PAIRS, _PAIRS_PER_SPARSE_ROW, _CHEAP_PAIRS = 2e5, 50, 2.5e7
_TYPICAL_NEW_ROWS = 1000


def varying_columns(draws: np.ndarray) -> int:
    """Count the hyperparameters whose draws, of shape (T, D), are not all the same."""
    return int(np.sum(np.ptp(draws, axis=0) > 0))


def default_tolerance(posterior: ConditionalPosterior) -> float | None:
    """Return `STRICT` where that is cheap, and else None, which stands for `PREDICTION_ERROR`."""
    model = posterior.model
    if not posterior.closed_form:
        return None
    draws, n, width = model.hyper.draws, len(model.response), varying_columns(model.hyper.draws)
    if width <= 1 or n <= _FEW_ROWS or len(np.unique(draws.sum(axis=1))) <= _FEW_DRAWS:
        return STRICT
    # PyMC must factorise a kernel at every draw, so beside it a few hundred solves are cheap.
    if width <= _STRICT_HYPERPARAMETERS and (model.kernel_among is not None or n <= _SMALL_DATA):
        return STRICT
    per_row = _PAIRS_PER_SPARSE_ROW if posterior.gaussian.pairs_near_rows else _TYPICAL_NEW_ROWS
    cost = comb(width + _STRICT_DEGREE, width) * (_FIXED_PAIRS + n * per_row)
    return STRICT if cost <= _CHEAP_PAIRS else None


def describe(tolerance: float | None, *, closed_form: bool) -> dict[str, float | str]:
    """Return the attrs that state the promise."""
    if tolerance is None:
        text = f"prediction within {PREDICTION_ERROR:g} predictive sd, checked at held-out draws"
    elif tolerance:
        text = f"each draw within {tolerance:g} predictive sd, checked at held-out draws"
    else:
        text = "every draw solved"
    default = "monte carlo" if closed_form else "approximate"
    return {
        "tolerance": default if tolerance is None else tolerance,
        "accuracy": text if closed_form else f"{text}; each solve is approximate",
    }
