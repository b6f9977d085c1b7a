"""The predictive of new responses: a mixture over the draws and over scales of the noise."""

from dataclasses import dataclass, field

import numpy as np
from scipy.optimize.elementwise import find_root
from scipy.special import gammainccinv, gammaincinv, ndtr, ndtri

from pymc_cpp.core.form import Array

# Each run of this many new rows has its own random stream, so chunking cannot change a draw.
STREAM_ROWS = 16


@dataclass(frozen=True)
class NoiseMixture:
    """Noise that is Normal with its variance times ``inflation[k]``, with probability ``share[k]``.

    Attributes
    ----------
    share, inflation : ndarray of shape (k,)
    excess : float
        By how much the variance of a clean response's noise exceeds 1; infinite for very heavy
        tails. It is 0 where the wider parts stand for outliers.
    """

    share: Array = field(default_factory=lambda: np.ones(1))
    inflation: Array = field(default_factory=lambda: np.ones(1))
    excess: float = 0.0

    @classmethod
    def student_t(cls, nu: float) -> "NoiseMixture":
        """Discretise the Gamma mixture of precisions that makes a Student-t distribution."""
        half = nu / 2
        ends = max(gammaincinv(half, 1e-9), 1e-30), gammainccinv(half, 1e-6)
        precision = np.geomspace(*ends, 32) / half
        log_share = half * (np.log(precision) - precision + 1)
        excess = 2 / (nu - 2) if nu > 2 else np.inf
        return cls(np.exp(log_share) / np.exp(log_share).sum(), 1 / precision, excess)


@dataclass(frozen=True)
class Predictive:
    """The predictive of a block of new rows.

    Attributes
    ----------
    centre, variance : ndarray of shape (rows, T)
        For each draw, the mean and the variance of a clean response.
    noise : ndarray of shape (rows, T)
        The part of that variance which the mixture inflates.
    mixture : NoiseMixture
    """

    centre: Array
    variance: Array
    noise: Array
    mixture: NoiseMixture

    def sample(self, entropy: int, first_row: int, out: Array) -> None:
        """Fill `out`, of shape (rows, T), with responses; `first_row` is the block's position."""
        rows, draws = out.shape
        thresholds, extra = np.cumsum(self.mixture.share)[:-1], self.mixture.inflation - 1
        for start in range(-(first_row % STREAM_ROWS), rows, STREAM_ROWS):
            key = (first_row + start) // STREAM_ROWS
            seed = np.random.SeedSequence(entropy, spawn_key=(key,))
            generator = np.random.Generator(np.random.SFC64(seed))
            ours = slice(max(start, 0), min(start + STREAM_ROWS, rows))
            within = slice(ours.start - start, ours.stop - start)
            # Single precision is twice as fast, and ample for a standardised random number.
            normal = generator.standard_normal((STREAM_ROWS, draws), np.float32)[within]
            variance, values = self.variance[ours], out[ours]
            if thresholds.size and extra[0]:
                variance = variance + extra[0] * self.noise[ours]
            np.sqrt(variance, out=values)
            if thresholds.size:
                uniform = generator.random((STREAM_ROWS, draws), np.float32)[within].ravel()
                wide = np.flatnonzero(uniform > np.float32(thresholds[0]))
                steps = extra[1:][np.searchsorted(thresholds[1:], uniform[wide])] - extra[0]
                widened = variance.take(wide) + steps * self.noise[ours].take(wide)
                values.put(wide, np.sqrt(widened))
            values *= normal
            values += self.centre[ours]

    def _variances(self) -> list[tuple[float, Array]]:
        parts = zip(self.mixture.share, self.mixture.inflation - 1, strict=True)
        return [(share, self.variance + extra * self.noise) for share, extra in parts]

    def log_density(self, response: Array) -> Array:
        """Return the log density of one response for each row; NaN where it is missing."""
        squared = (response[:, None] - self.centre) ** 2
        total = np.full(len(response), -np.inf)
        for share, variance in self._variances():
            log = -0.5 * (squared / variance + np.log(2 * np.pi * variance))
            peak = log.max(axis=1)
            part = peak + np.log(share * np.exp(log - peak[:, None]).mean(axis=1))
            with np.errstate(invalid="ignore"):
                total = np.logaddexp(total, part)
        return total

    def quantile(self, level: float) -> Array:
        """Return one quantile for each row."""
        parts = [(share, np.sqrt(variance)) for share, variance in self._variances()]
        origin, unit = self.centre.mean(axis=1), np.sqrt(self.variance).mean(axis=1)

        def excess(standardised: Array, row: Array) -> Array:
            gap = (origin[row] + unit[row] * standardised)[:, None] - self.centre[row]
            return np.sum([w * ndtr(gap / sd[row]).mean(axis=1) for w, sd in parts], axis=0) - level

        # A mixture's quantile lies between the quantiles of its parts.
        own = np.hstack([self.centre + ndtri(level) * parts[end][1] for end in (0, -1)])
        bracket = (own.min(axis=1) - origin) / unit - 1e-3, (own.max(axis=1) - origin) / unit + 1e-3
        found = find_root(
            excess, bracket, args=(np.arange(len(origin)),), tolerances={"xatol": 1e-9}
        )
        return origin + unit * found.x
