"""Correct a guess at all T draws by its mean error at a random sample of K of them.

    estimate = guess + mean of (truth - guess),     standard error = its sd * sqrt(1 / K - 1 / T)

The sampled draws are held out: they have no part in the guess. The sample grows until Student's
bound on the error of the mean over all draws is within what is allowed.
"""

import numpy as np
from scipy.special import stdtrit

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.draws.estimate import Estimate, Evaluate, stacked
from pymc_cpp.core.linalg.by_draw import ByDraw, Offset

FIRST_SAMPLE = 16  # a smaller one could not judge its own error
_GROWTH = 1.3
# A guess that needs more misses enough of the variation between draws to make sd too small.
_LARGEST_SAMPLE = 500
_CONFIDENCE = 0.9995  # on each side, so that one in a thousand rows at the limit is beyond it


def sampling_order(count: int) -> Array:
    """Return the order in which to solve `count` draws. It does not depend on the new rows."""
    return np.random.default_rng(0).permutation(count)


def correct_by_sample(guess: Estimate, evaluate: Evaluate, inverse: Array) -> Estimate:
    """Correct the pending rows; `inverse` gives each draw's point.

    Each row is accepted on its own error, so its result does not depend on the other rows.
    """
    order, size, active = sampling_order(len(inverse)), FIRST_SAMPLE, guess.pending
    corrections, errors = np.zeros((len(guess.quantities), len(guess.error))), guess.error.copy()
    gaps = allowed = np.empty((len(corrections), len(active), 0))
    smooth = np.ones(len(active), dtype=bool)
    while smooth.any() and size <= min(inverse.max() / _GROWTH, _LARGEST_SAMPLE):
        draws = order[gaps.shape[-1] : size]
        fresh = stacked(evaluate(inverse[draws], active))
        guessed = [x.at(draws)[active] for x in guess.quantities]
        gaps = np.dstack([gaps, [*map(np.subtract, fresh.values, guessed)]])
        allowed, smooth = np.dstack([allowed, fresh.allowed]), smooth & fresh.smooth
        mean, sd = gaps.mean(axis=-1), gaps.std(axis=-1, ddof=1)
        bound = stdtrit(size - 1, _CONFIDENCE) * sd * np.sqrt(1 / size - 1 / len(order))
        error = np.max(bound / allowed.mean(axis=-1), axis=0)
        passed = smooth & (error <= 1)
        corrections[:, active[passed]], errors[active[passed]] = mean[:, passed], error[passed]
        active, smooth = active[~passed], smooth[~passed]
        gaps, allowed, size = gaps[:, ~passed], allowed[:, ~passed], round(size * _GROWTH)
    pairs = zip(guess.quantities, corrections, strict=True)
    quantities: list[ByDraw] = [Offset(x, offset) if offset.any() else x for x, offset in pairs]
    return Estimate(quantities, errors, active)


def check_spread(estimate: Estimate, evaluate: Evaluate, inverse: Array, quantity: int) -> Estimate:
    """Make pending the rows whose misses in one quantity have a larger sd than is allowed.

    Misses cancel in a mean over the draws, but need not in a median.
    """
    draws, rows = sampling_order(len(inverse))[:FIRST_SAMPLE], np.arange(len(estimate.error))
    fresh = stacked(evaluate(inverse[draws], rows))
    gaps = fresh.values[quantity] - estimate.quantities[quantity].at(draws)
    return estimate._replace(
        pending=rows[gaps.std(axis=-1) > fresh.allowed[quantity].mean(axis=-1)]
    )
