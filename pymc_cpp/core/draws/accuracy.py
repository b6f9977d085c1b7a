"""How finely to solve over the draws. The choice looks at the model, never at the new rows."""

from dataclasses import dataclass
from math import comb

import numpy as np

from pymc_cpp.core.gaussian.form import GaussianForm
from pymc_cpp.core.gaussian.posterior import NARROW

STRICT = 1e-6
"""The default error of each draw's result, in predictive sd, where that is cheap."""
MONTE_CARLO_SHARE = 0.1
"""Otherwise, the error of the mean over the draws, as a share of its Monte Carlo error."""

# Below either size, even solving every draw is cheap.
_FEW_ROWS, _FEW_DRAWS = 64, 100
# With more hyperparameters, an interpolant needs about as many nodes as there are draws.
_INTERPOLATED = 4
_SMALL_DATA = 200  # rows, on which a few hundred solves take under a second
_STRICT_DEGREE = 8
# The cost of a solve, counted in pairs of a new row and a training row: a fixed part, that of a
# training row where only near rows are paired, and the most that counts as cheap for all solves.
_FIXED_PAIRS, _PAIRS_PER_SPARSE_ROW, _CHEAP_PAIRS = 2e5, 50, 2.5e7
_TYPICAL_NEW_ROWS = 1000


@dataclass(frozen=True)
class Accuracy:
    """What is promised, and by which scheme.

    Attributes
    ----------
    tolerance : float or None
        The error allowed at each draw, in predictive sd; None for `MONTE_CARLO_SHARE`.
    surveyed : bool
        Whether `survey` joins the solves, or else `interpolation`.
    """

    tolerance: float | None
    surveyed: bool

    def attrs(self) -> dict[str, float | str]:
        """Describe the promise."""
        if self.tolerance is None:
            text = "prediction within a tenth of its Monte Carlo error, checked at held-out draws"
            return {"tolerance": "monte carlo", "accuracy": text}
        text = f"each draw within {self.tolerance:g} predictive sd, checked at held-out draws"
        return {
            "tolerance": self.tolerance,
            "accuracy": text if self.tolerance else "every draw solved",
        }


def choose_accuracy(form: GaussianForm, tolerance: float | None) -> Accuracy:
    """Honour a `tolerance`; with none, be strict wherever that is cheap."""
    draws, n = form.hyper.draws, len(form.response)
    width = int(np.sum(np.ptp(draws, axis=0) > 0))
    if width <= 1 or n <= _FEW_ROWS or len(np.unique(draws.sum(axis=1))) <= _FEW_DRAWS:
        return Accuracy(STRICT if tolerance is None else tolerance, surveyed=False)
    if tolerance is not None:
        return Accuracy(tolerance, surveyed=tolerance > 0 and width > _INTERPOLATED)
    training = form.training(form.hyper.centre())
    sparse = training.blocks is not None and len(training.blocks.shared) <= NARROW
    pairs = _FIXED_PAIRS + n * (_PAIRS_PER_SPARSE_ROW if sparse else _TYPICAL_NEW_ROWS)
    cheap = comb(width + _STRICT_DEGREE, width) * pairs <= _CHEAP_PAIRS
    # PyMC must factorise a kernel at every draw, so beside it a few hundred solves are cheap.
    if cheap or (width < _INTERPOLATED and (training.kernel is not None or n <= _SMALL_DATA)):
        return Accuracy(STRICT, surveyed=False)
    return Accuracy(None, surveyed=True)
