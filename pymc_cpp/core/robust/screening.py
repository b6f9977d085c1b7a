"""The look that a plain call takes at the training rows, to tell whether robust mode would help."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.posterior import ConditionalPosterior
from pymc_cpp.core.robust import row_sets
from pymc_cpp.core.robust.driver import best_hypothesis, outlier_model
from pymc_cpp.core.robust.em import diagnose, extreme_residual
from pymc_cpp.core.robust.row_sets import RowSet

# In nats. Clean data give robust mode a larger total gain about once in a hundred times.
_DECISIVE_GAIN = 7.0
_FITTING_GAIN = 3.0  # about what the mixture gains by being fitted to the rows that it scores
_LARGEST_GAIN = 5.0  # for one row, so that a single one cannot carry the test
# To be worth a warning: the gain in nats a row and in its standard errors, and the factor by
# which the outliers raise the mean squared error.
_USEFUL_GAIN, _SURE_GAIN, _USEFUL_INFLATION = 0.05, 2.0, 1.25
_SURE_RATIO = 0.5  # so large a cut in the RMSE needs no test


@dataclass(frozen=True)
class Screening:
    """What a plain call finds.

    Attributes
    ----------
    outlier, ambiguous, standardised : ndarray of shape (n,)
        As in `OutlierDiagnostics`, but flagged only on evidence beyond chance.
    probability : ndarray of shape (n,)
        That each row is an error.
    variance_inflation : float
        As from the `OutlierModel`.
    sets : tuple of RowSet
        The rows that are wrong together, which the fit has absorbed.
    gain : float
        The nats a row that robust mode would gain; 0 if that is slight, unsure or not for outliers.
    error_ratio : float
        Its leave-one-out RMSE on the clean rows, over the plain one.
    """

    outlier: Array
    ambiguous: Array
    standardised: Array
    probability: Array
    variance_inflation: float
    sets: tuple[RowSet, ...] = ()
    gain: float = 0.0
    error_ratio: float = 1.0


def screen(plain: ConditionalPosterior) -> Screening:
    """Flag rows singly, and search for sets if any is proposed; change nothing."""
    single = _screen_singly(plain)
    if single.gain or not (proposals := row_sets.proposals(plain)):
        return single
    hypothesis = best_hypothesis(plain)
    # EM alone may find a predictor's far values, and leave-one-out scores gain little by that.
    found = [
        x
        for p in proposals
        for x in p.sets
        if x.kind == "predictor" and hypothesis.flags[x.rows].all()
    ]
    if not (sets := hypothesis.sets or tuple(found[:1])):
        return single
    return replace(
        single, outlier=hypothesis.flags, probability=hypothesis.error_probability(), sets=sets
    )


def _screen_singly(plain: ConditionalPosterior) -> Screening:
    """Run EM at the central draw."""
    outliers, y = outlier_model(plain), plain.model.response
    mean, variance, _ = outliers.plain.loo_moments()
    z, none = np.nan_to_num((y - mean) / np.sqrt(variance)), np.zeros(len(y), dtype=bool)
    if not outliers.suspicious():
        return Screening(none, none, z, expit(outliers.lone_error_odds()), 1.0)
    diagnostics = diagnose(outliers)
    inflation, clean = outliers.variance_inflation(diagnostics.best), ~diagnostics.outlier
    gains = diagnostics.best.log_density - outliers.plain.loo_log_density() - _FITTING_GAIN / len(y)
    if clean.all() or (gains.sum() < _DECISIVE_GAIN and np.abs(z).max() < extreme_residual(len(y))):
        return Screening(
            none, diagnostics.ambiguous, z, expit(outliers.lone_error_odds()), inflation
        )

    gains, squares = np.clip(gains, -_LARGEST_GAIN, _LARGEST_GAIN), (y - mean) ** 2
    robust_error = np.mean(diagnostics.residual[clean] ** 2)
    ratio = np.sqrt(robust_error / (squares[clean].mean() + 1e-300))
    sure = gains.mean() > _SURE_GAIN * gains.std() / np.sqrt(len(y))
    sure |= robust_error < _SURE_RATIO**2 * squares.mean()
    useful = (sure and gains.mean() > _USEFUL_GAIN) or ratio < _SURE_RATIO
    # Skewed or overdispersed noise gains too, but its few flagged rows add little to the error.
    useful &= squares.mean() > _USEFUL_INFLATION * robust_error
    gain = float(gains.mean()) if useful else 0.0
    return Screening(
        diagnostics.outlier,
        diagnostics.ambiguous,
        diagnostics.standardised,
        outliers.error_probability(diagnostics.best),
        inflation,
        (),
        gain,
        float(ratio),
    )
