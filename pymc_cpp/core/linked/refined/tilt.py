"""What a candidate does to the posterior of a new row's predictor, in an exponential family."""

from dataclasses import dataclass

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.linked.form import Link

_POINTS, _REACH = 81, 6.0  # of the grid, and its reach in sd
_WIDEST_SPACING = 1.2  # in sd of the tilted predictor; up to here the sums are accurate
_SKEWS = 1e-3, 1.0  # the least that can be divided by, and the most that is believed


@dataclass(frozen=True)
class Tilt:
    """The new rows' predictors, on a grid around their means, without each of K rows.

    Attributes
    ----------
    offset, variance : ndarray of shape (m, K)
    natural, cumulant : ndarray of shape (m, G)
        A candidate mean ``a`` has log likelihood ``a * natural - cumulant``.
    powers : ndarray of shape (3, m, K, G)
        The density times the standardised predictor to the powers 0, 1 and 2.
    resolved : ndarray of bool, shape (m,)
    """

    offset: Array
    variance: Array
    natural: Array
    cumulant: Array
    powers: Array
    resolved: Array

    @classmethod
    def of(
        cls, link: Link, mean: Array, fisher: Array, skew: Array, offset: Array, variance: Array
    ) -> "Tilt":
        """Integrate the score ``(a - mean) mean' / variance`` along the grid."""
        sd = np.sqrt(variance)
        low, high = (offset - _REACH * sd).min(axis=1), (offset + _REACH * sd).max(axis=1)
        grid = np.linspace(low, high, _POINTS, axis=1)
        law = link(mean[:, None] + (grid[:, 1:] + grid[:, :-1]) / 2)
        ends = np.broadcast_to(link(mean[:, None] + grid).mean(), grid.shape)
        steps = np.diff(ends, axis=1) / (law.variance() + 1e-290)
        natural, cumulant = (
            np.pad(x.cumsum(axis=1), ((0, 0), (1, 0))) for x in (steps, steps * law.mean())
        )
        # A log-Gamma shape with that skew, which is exact for a Poisson rate.
        slant = np.where(np.abs(skew) < _SKEWS[0], _SKEWS[0], -np.clip(skew, -_SKEWS[1], _SKEWS[1]))
        slant = slant[:, None, None]
        u = (grid[:, None] - offset[..., None]) / sd[..., None]
        x = np.minimum(slant * (u - slant / 2), 50)
        density = np.exp((x - np.expm1(x)) / slant**2) + 1e-300
        density /= density.sum(axis=-1, keepdims=True)
        u -= np.sum(density * u, axis=-1, keepdims=True)
        u /= np.sqrt(np.sum(density * u**2, axis=-1, keepdims=True)) + 1e-300
        tilted = 1 / np.sqrt(1 / variance.min(axis=1) + fisher)
        resolved = grid[:, 1] - grid[:, 0] < _WIDEST_SPACING * tilted
        resolved &= np.isfinite(natural + cumulant).all(axis=1)
        powers = np.stack([density, density * u, density * u**2])
        return cls(offset, variance, natural, cumulant, powers, resolved)

    def moments(self, candidates: Array) -> tuple[Array, Array]:
        """Return the tilted mean and variance, standardised, (m, K, A), for candidates (m, A)."""
        log = self.natural[..., None] * candidates[:, None] - self.cumulant[..., None]
        total, first, second = self.powers @ np.exp(log - log.max(axis=1, keepdims=True))
        return first / total, second / total - np.square(first / total)
