"""Judge the training rows from several starts, and weight them. See ``docs/robust.md``."""

import numpy as np
from scipy.linalg import orth
from scipy.special import betainc, gammaln

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.gaussian.form import Training
from pymc_cpp.core.gaussian.posterior import LeaveOneOut
from pymc_cpp.core.robust.fitting import Fitter, Verdict
from pymc_cpp.core.robust.noise_law import CLEAN
from pymc_cpp.core.robust.starts import around_the_mode, slope_columns, trimmed_fits

Start = tuple[Array, Array]

# In a large sample, a start is tried only if it would set this share of the rows aside.
_MANY_ROWS, _NOVEL_SHARE = 200, 0.035
# In nats. A category lies apart too, so that alone must not decide.
_MOST_SEPARATION = 6.0
_MARGIN = 1.0  # a further coefficient, for the law's own parameters


def least_noise(training: Training, response: Array) -> float:
    """Return a floor under the noise variance, so that ties and exact fits cannot collapse it."""
    n, centre = len(response), np.median(response)
    distance = np.abs(response - centre)
    spread = np.median(distance[distance > 0]) if distance.any() else np.sqrt(training.noise.mean())
    floor = max((1e-7 * spread) ** 2, (1e-13 * centre) ** 2)  # rounding
    if training.kernel is not None:
        floor = max(floor, 1e-10 * np.diag(training.kernel).mean())
    values, counts = np.unique(response, return_counts=True)
    if 1 < len(values) <= 2 * n / 3:
        untied = response != values[np.argmax(counts)]
        grain = np.diff(values).min() ** 2 / 4 if np.sum(counts > 1) > 1 else 0.0
        if 0.15 < untied.mean() < 0.6:  # one value, such as 0, could pass for all the clean rows
            grain = max(grain, np.median((response - np.median(response[~untied]))[untied] ** 2))
        floor = max(floor, min(grain, training.noise.mean()))
    return float(floor)


def find_starts(training: Training, response: Array, plain: LeaveOneOut) -> list[Start]:
    """Return guesses at the outliers, each with its residuals; the first is that there are none."""
    residual = plain.residual * np.sqrt(plain.noise / plain.variance)
    none = np.zeros(len(response), dtype=bool), residual
    return [
        none,
        *trimmed_fits(training, response),
        around_the_mode(residual, np.sqrt(plain.noise)),
    ]


def is_novel(outlying: Array, others: list[Array]) -> bool:
    """Tell whether a guess at the outliers differs enough from some others to be worth a fit."""
    least = max(1, _NOVEL_SHARE * len(outlying) * (len(outlying) > _MANY_ROWS))
    return all(np.sum(outlying != other) >= least for other in others)


def fit_from_all_starts(
    fitter: Fitter, starts: list[Start], plain: LeaveOneOut, known: list[Verdict]
) -> list[Verdict]:
    """Return the fits of the law, the best first; none if the model leaves no noise to fit."""
    fits, tried = list(known), list[Array]()
    for outlying, residual in starts:
        if not tried or is_novel(outlying, [*tried, *(x.membership[CLEAN] < 0.5 for x in fits)]):
            tried.append(outlying)
            fits += filter(None, [fitter.fit(fitter.start(outlying, residual), fits)])
    return ranked(fitter, fits, plain)


def _separation(basis: Array, outlying: Array) -> float:
    """Return the evidence, in nats, that some rows lie apart in the predictors, as no set would."""
    (n, p), k = basis.shape, int(outlying.sum())
    if not (1 < k < n and 0 < p < n - 1):
        return 0.0
    explained = np.square(outlying @ basis).sum() / (k * (1 - k / n))
    chance = betainc((n - p - 1) / 2, p / 2, np.clip(1 - explained, 0, 1))
    sets = gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)
    return float(np.clip(-np.log(chance + 1e-300) - sets, 0, _MOST_SEPARATION))


def ranked(fitter: Fitter, fits: list[Verdict], plain: LeaveOneOut) -> list[Verdict]:
    """Sort fits of the law, the best first.

    Dropping rows lets p coefficients fit the rest by chance. The marginal likelihood charges p
    times the log of the factor by which they tighten, and leave-one-out scores do not.
    """
    if len(fits) < 2:
        return fits
    slopes = slope_columns(fitter.training)
    basis = orth((slopes - slopes.mean(axis=0)) / (np.abs(slopes).max(axis=0) + 1e-300), 1e-9)

    def score(fit: Verdict) -> float:
        clean = (fit.membership[CLEAN] > 0.5) & (fit.rows.counted > 0)
        apart = _separation(basis, ~clean & (fit.rows.counted > 0))
        before, after = (
            x[clean].var() + fit.rows.least_sd**2 for x in (plain.residual, fit.rows.value)
        )
        return (
            fit.score
            + apart
            - (plain.leverage.sum() + _MARGIN) * max(np.log(before / after) / 2, 0.0)
        )

    return sorted(fits, key=score, reverse=True)
