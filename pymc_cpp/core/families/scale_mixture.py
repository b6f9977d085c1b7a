"""Noise that is Normal at one of several scales, and its predictive, mixed over the draws."""

import numpy as np
from scipy.optimize.elementwise import find_root
from scipy.special import ndtr, ndtri

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.jit import compiled
from pymc_cpp._util.streams import Stream, normals, uniforms
from pymc_cpp.core.families.family import Family, Moments


@compiled
def _combine(centre: Array, variance: Array, noise: Array, errors: Array, out: Array) -> None:
    """Turn the standardised draws of the means in `out` into responses, in one pass."""
    for i in range(out.shape[0]):
        for t in range(out.shape[1]):
            latent = np.sqrt(max(variance[i, t] - noise[i, t], 0.0))
            out[i, t] = centre[i, t] + latent * out[i, t] + np.sqrt(noise[i, t]) * errors[i, t]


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
        """Turn standard Normal draws of the means, of shape (rows, T), into responses."""
        keys, draws = first_row + np.arange(len(out)), out.shape[1]
        errors = normals(entropy, Stream.NOISE, keys, draws)
        if len(self.share) > 1:
            uniform = uniforms(entropy, Stream.SCALE, keys, draws).ravel()
            thresholds, scales = np.cumsum(self.share)[:-1], np.sqrt(self.inflation)
            errors *= scales[0]
            other = np.flatnonzero(uniform > np.float32(thresholds[0]))
            steps = scales[1:][np.searchsorted(thresholds[1:], uniform[other])] / scales[0]
            errors.ravel()[other] *= steps
        _combine(np.ascontiguousarray(moments.centre), moments.variance, moments.noise, errors, out)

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

    def cdf(self, moments: Moments, response: Array) -> Array:
        """Return the probability of less than one response for each row."""
        gap = response[:, None] - moments.centre
        return np.sum(
            [w * ndtr(gap / np.sqrt(x)).mean(axis=1) for w, x in self._variances(moments)], 0
        )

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
