"""The noise that robust mode expects of new responses: a Normal mixture, and a Cauchy tail."""

import math

import numpy as np
from scipy.optimize.elementwise import bracket_root, find_root
from scipy.special import ndtr, ndtri

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.jit import compiled
from pymc_cpp._util.streams import Stream, normals, uniforms
from pymc_cpp.core.families.family import Family, Moments, thinned

WILD_WIDTH = 8.0
"""The half-width of wild errors, in sd of clean noise."""


@compiled
def _respond(moments: tuple[Array, ...], random: tuple[Array, ...], law: Array, out: Array) -> None:
    (centre, variance, noise), (uniform, normal) = moments, random
    count, width, size = law.shape[1], law[3, 0], out.shape[1]
    errors, parts = np.empty(size), np.empty(size, np.uint32)
    for i in range(out.shape[0]):
        # In separate loops, all but the look-up vectorise.
        for t in range(size):
            parts[t] = 0
        for part in range(count):
            end = np.float32(law[0, part])
            for t in range(size):
                parts[t] += uniform[i, t] > end
        for t in range(size):
            if parts[t] < count:
                errors[t] = law[1, parts[t]] + law[2, parts[t]] * normal[i, t]
            else:
                errors[t] = width * np.tan(np.pi / 2 * math.erf(normal[i, t] / np.sqrt(2.0)))
        for t in range(size):
            latent = np.sqrt(max(variance[i, t] - noise[i, t], 0.0))
            out[i, t] = centre[i, t] + latent * out[i, t] + np.sqrt(noise[i, t]) * errors[t]


class FittedNoise(Family):
    """Noise in units of the form's own noise sd.

    Parameters
    ----------
    shares, means, variances : ndarray of shape (K,)
        Of the Normal parts. What their shares leave is wild.
    clean_variance : float
    """

    def __init__(
        self, shares: Array, means: Array, variances: Array, clean_variance: float
    ) -> None:
        self._shares, self._means, self._variances = shares, means, variances
        self._clean_variance, self._wild = clean_variance, 1 - shares.sum()
        self._width = WILD_WIDTH * np.sqrt(clean_variance)

    def variance(self, total: Array, noise: Array) -> Array:
        """Return the variance of a clean response."""
        return total + (self._clean_variance - 1) * noise

    def sample(self, moments: Moments, entropy: int, first_row: int, out: Array) -> None:
        """Turn standard Normal draws of the means, of shape (rows, T), into responses."""
        keys, draws = first_row + np.arange(len(out)), out.shape[1]
        random = (
            uniforms(entropy, Stream.SCALE, keys, draws),
            normals(entropy, Stream.NOISE, keys, draws),
        )
        law = np.broadcast_arrays(
            self._shares.cumsum(), self._means, self._variances**0.5, self._width
        )
        arrays = np.ascontiguousarray(moments.centre), moments.variance, moments.noise
        _respond(arrays, random, np.array(law), out)

    def _parts(self, moments: Moments) -> tuple[Array, Array, Array, Array]:
        """Return the Normal parts' means and sd, (rows, T, K), and the wild one's, (rows, T)."""
        few = thinned(moments)
        latent, noise = np.maximum(few.variance - few.noise, 0.0), few.noise
        means = few.centre[..., None] + np.sqrt(noise)[..., None] * self._means
        sds = np.sqrt(latent[..., None] + noise[..., None] * self._variances)
        return means, sds, few.centre, np.sqrt(latent + self._width**2 * noise)

    def log_density(self, moments: Moments, response: Array) -> Array:
        """Return the log density of one response for each row; NaN where it is missing."""
        means, sds, centre, width = self._parts(moments)
        z = (response[:, None, None] - means) / sds
        normal = (np.exp(-0.5 * z**2) / sds) @ self._shares / np.sqrt(2 * np.pi)
        wild = self._wild / np.pi * width / (width**2 + (response[:, None] - centre) ** 2)
        return np.log(np.mean(normal + wild, axis=1))

    def _below(self, at: Array, means: Array, sds: Array, centre: Array, width: Array) -> Array:
        normal = ndtr((at[..., None, None] - means) / sds) @ self._shares
        wild = self._wild * (0.5 + np.arctan((at[..., None] - centre) / width) / np.pi)
        return np.mean(normal + wild, axis=-1)

    def cdf(self, moments: Moments, response: Array) -> Array:
        """Return the probability of less than one response for each row."""
        return self._below(response, *self._parts(moments))

    def quantile(self, moments: Moments, level: float) -> Array:
        """Return one quantile for each row."""
        parts, rows = self._parts(moments), np.arange(len(moments.centre))
        origin, unit = parts[2].mean(axis=1), np.sqrt(moments.variance.mean(axis=1))

        def excess(z: Array, row: Array) -> Array:
            return self._below(origin[row] + unit[row] * z, *(x[row] for x in parts)) - level

        near = np.full(len(rows), ndtri(level))
        bracket = bracket_root(excess, near - 0.5, near + 0.5, args=(rows,)).bracket
        return (
            origin + unit * find_root(excess, bracket, args=(rows,), tolerances={"xatol": 1e-7}).x
        )
