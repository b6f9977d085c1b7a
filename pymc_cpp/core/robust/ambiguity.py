"""Find pairs of rows that contradict each other, with no third row to say which is wrong.

With both rows in the fit, their leave-one-out residuals are correlated by ``rho``. Dropping row
``i`` lowers the misfit by ``z[i]**2``, so the odds that ``i`` is the wrong one are
``exp((z[i]**2 - z[j]**2) / 2)``. Both rows of an undecided pair are kept, with so much noise that
the prediction lies between them and its sd covers either.
"""

from dataclasses import replace

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.robust.fitting import Fitter, Verdict
from pymc_cpp.core.robust.noise_law import CLEAN

_LONELY_REACH = 0.3  # below it, more than three rows inform a row's mean
_CONTRADICTION = 3.0  # in sd
_DECISIVE_ODDS = 10.0
# Above this correlation only the prior tells two rows apart, and it is seldom meant to.
_INSEPARABLE, _DECISIVE_PRIOR_ODDS = 0.95, 1e10
_MOST_SUSPECTS = 100


def settle_ambiguous(fitter: Fitter, verdict: Verdict) -> tuple[Verdict, Array]:
    """Return the verdict with undecided pairs treated alike, and a mask of their rows."""
    ambiguous = np.zeros(len(verdict.sd), dtype=bool)
    doubted = (verdict.membership[CLEAN] < 0.9) | (verdict.weights < 0.3)
    suspects = np.flatnonzero(doubted & (verdict.rows.reach > _LONELY_REACH))[:_MOST_SUSPECTS]
    if not suspects.size:
        return verdict, ambiguous
    weights, offsets = verdict.weights.copy(), verdict.offsets.copy()
    weights[suspects], offsets[suspects] = 1.0, 0.0
    posterior = fitter.posterior(replace(verdict, weights=weights, offsets=offsets))
    loo = posterior.loo
    z, sd = loo.residual / np.sqrt(loo.variance), np.sqrt(loo.variance)
    influence = posterior.forecast(fitter.training.as_new(suspects)).influence(slice(None))
    weights, offsets = verdict.weights.copy(), verdict.offsets.copy()
    for i, own in zip(suspects, influence, strict=True):
        rho = -own * sd * sd[i] / verdict.working_sd[i] ** 2
        rho[i] = 0.0
        j = np.argmax(np.abs(rho))
        cured = (z[i] - rho[j] * z[j]) ** 2 <= _CONTRADICTION**2 * max(1 - rho[j] ** 2, 1e-6)
        odds = _DECISIVE_PRIOR_ODDS if abs(rho[j]) > _INSEPARABLE else _DECISIVE_ODDS
        undecided = abs(z[i] ** 2 - z[j] ** 2) < 2 * np.log(odds)
        if abs(z[i]) > _CONTRADICTION and cured and undecided:
            ambiguous[[i, j]], weights[[i, j]], offsets[[i, j]] = True, 1 / z[i] ** 2, 0.0
    return replace(verdict, weights=weights, offsets=offsets), ambiguous
