"""Noise that is Normal at one of several scales, and its predictive, mixed over the draws."""

import numpy as np
from scipy.optimize.elementwise import find_root
from scipy.special import ndtr, ndtri

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.families.family import Family, Moments

# Each run of this many new rows has its own random stream, so chunking cannot change a draw.
STREAM_ROWS = 16


class ScaleMixture(Family):
    """Noise that is Normal with its variance times ``inflation[k]``, with probability ``share[k]``.

    The wider parts stand for outliers, so `variance` is that of a clean response.

    Parameters
    ----------
    share, inflation : ndarray of shape (k,)
    """

    def __init__(self, share: Array, inflation: Array) -> None:
        self.share, self.inflation = share, inflation

    def variance(self, total: Array, noise: Array) -> Array:
        """Return the variance of a clean response."""
        return total

    def sample(self, moments: Moments, entropy: int, first_row: int, out: Array) -> None:
        """Fill `out`, of shape (rows, T), with responses; `first_row` is the block's position."""
        rows, draws = out.shape
        thresholds, extra = np.cumsum(self.share)[:-1], self.inflation - 1
        for start in range(-(first_row % STREAM_ROWS), rows, STREAM_ROWS):
            key = (first_row + start) // STREAM_ROWS
            seed = np.random.SeedSequence(entropy, spawn_key=(key,))
            generator = np.random.Generator(np.random.SFC64(seed))
            ours = slice(max(start, 0), min(start + STREAM_ROWS, rows))
            within = slice(ours.start - start, ours.stop - start)
            # Single precision is twice as fast, and ample for a standardised random number.
            normal = generator.standard_normal((STREAM_ROWS, draws), np.float32)[within]
            variance, values = moments.variance[ours], out[ours]
            if thresholds.size and extra[0]:
                variance = variance + extra[0] * moments.noise[ours]
            np.sqrt(variance, out=values)
            if thresholds.size:
                uniform = generator.random((STREAM_ROWS, draws), np.float32)[within].ravel()
                wide = np.flatnonzero(uniform > np.float32(thresholds[0]))
                steps = extra[1:][np.searchsorted(thresholds[1:], uniform[wide])] - extra[0]
                widened = variance.take(wide) + steps * moments.noise[ours].take(wide)
                values.put(wide, np.sqrt(widened))
            values *= normal
            values += moments.centre[ours]

    def _variances(self, moments: Moments) -> list[tuple[float, Array]]:
        parts = zip(self.share, self.inflation - 1, strict=True)
        return [(share, moments.variance + extra * moments.noise) for share, extra in parts]

    def log_density(self, moments: Moments, response: Array) -> Array:
        """Return the log density of one response for each row; NaN where it is missing."""
        squared = (response[:, None] - moments.centre) ** 2
        total = np.full(len(response), -np.inf)
        for share, variance in self._variances(moments):
            log = -0.5 * (squared / variance + np.log(2 * np.pi * variance))
            peak = log.max(axis=1)
            part = peak + np.log(share * np.exp(log - peak[:, None]).mean(axis=1))
            with np.errstate(invalid="ignore"):
                total = np.logaddexp(total, part)
        return total

    def quantile(self, moments: Moments, level: float) -> Array:
        """Return one quantile for each row."""
        parts = [(share, np.sqrt(variance)) for share, variance in self._variances(moments)]
        origin, unit = moments.centre.mean(axis=1), np.sqrt(moments.variance).mean(axis=1)

        def excess(standardised: Array, row: Array) -> Array:
            gap = (origin[row] + unit[row] * standardised)[:, None] - moments.centre[row]
            return np.sum([w * ndtr(gap / sd[row]).mean(axis=1) for w, sd in parts], axis=0) - level

        # A mixture's quantile lies between the quantiles of its parts.
        own = np.hstack([moments.centre + ndtri(level) * parts[end][1] for end in (0, -1)])
        bracket = (own.min(axis=1) - origin) / unit - 1e-3, (own.max(axis=1) - origin) / unit + 1e-3
        found = find_root(
            excess, bracket, args=(np.arange(len(origin)),), tolerances={"xatol": 1e-9}
        )
        return origin + unit * found.x
