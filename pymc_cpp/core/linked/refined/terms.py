"""The refined terms of the objective, and the search for their least sum."""

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.criterion.divergences import BHATTACHARYYA, DPD, GaussianWell
from pymc_cpp.core.gaussian.form import NewRows
from pymc_cpp.core.gaussian.posterior import Forecast
from pymc_cpp.core.linked.form import Link
from pymc_cpp.core.linked.refined.left_out import GRID, LeftOut
from pymc_cpp.core.linked.refined.tilt import Tilt
from pymc_cpp.core.linked.shift import MEAN_BEND, RESIDUAL, ROUGH, VARIANCE, Parabolas, heights
from pymc_cpp.core.linked.sites import MASSES, SCORES

_NEAR_ROWS, _FEW_ROWS = 12, 24  # with few training rows, all are near
_LEAST_NEED = 0.02  # so that a deep well is near even if its row is predicted well
_OWN_REACH = 3.5  # the largest move of a training row's predictor that its grid holds, in sd
_COARSE, _FINE = np.linspace(0, 1, 13), np.linspace(0, 1, 7)
_LAST_STEP, _MOST_ZOOMS = 0.2, 12  # in sd; a parabola through three points does the rest


def _normal_weights(shift: Array, variance: Array) -> Array:
    """Return weights on `GRID`, along a new last axis."""
    least = (0.7 * (GRID[1] - GRID[0])) ** 2
    weights = np.square(GRID - shift[..., None])
    weights *= -0.5 / np.maximum(variance, least)[..., None]
    np.exp(weights, out=weights)
    weights /= weights.sum(axis=-1, keepdims=True)
    return weights


def _divergence(divergence: GaussianWell, p: Array, q: Array, width: Array, beyond: Array) -> Array:
    """Compare cells' masses along the last axis; `beyond` scales the squared gap in the means."""
    if divergence.code != DPD:
        distance = 0.5 * np.square(np.sqrt(p) - np.sqrt(q)).sum(axis=-1)
        log_affinity = beyond * np.log1p(-np.minimum(distance, 1 - 1e-15))
        return -log_affinity if divergence.code == BHATTACHARYYA else -np.expm1(log_affinity)
    alpha = divergence.alpha
    own, other = (p / width) ** alpha, (q / width) ** alpha
    value = np.maximum(np.sum(own * (p - q) + q * (other - own) / alpha, axis=-1), 0.0)
    ceiling = np.sum(own * p + q * other / alpha, axis=-1) + 1e-300
    return -ceiling * np.expm1(beyond * np.log1p(-np.minimum(value / ceiling, 1 - 1e-15)))


class Refinement:
    """The refined objectives of some new rows, as functions of the shift of their predictors.

    Parameters
    ----------
    left_out : LeftOut
    divergence : GaussianWell
    new, link, found
        The description, the law and the parabolas of a batch of new rows.
    chosen : ndarray of shape (m,)
        Those of them to refine.
    forecasts : dict
        Keeps the batch's forecasts without each refitted row, between instances.

    Attributes
    ----------
    near : ndarray of shape (m, K)
        The training rows that are treated one by one.
    """

    def __init__(
        self,
        left_out: LeftOut,
        divergence: GaussianWell,
        new: NewRows,
        link: Link,
        found: Parabolas,
        chosen: Array,
        forecasts: dict[int, Forecast],
    ) -> None:
        self._divergence, self._link, table = divergence, link.rows(chosen), left_out.table
        self._mean, self._variance = found.forecast.mean[chosen], found.variance[chosen]
        self._fisher, n = found.shape.fisher[chosen], table.shape[1]
        v, influence = self._variance[:, None], found.forecast.influence(chosen)
        covariance, offset = influence * table[VARIANCE], -influence * table[RESIDUAL]
        height = heights(table, influence, v + 1 / self._fisher[:, None])
        count = n if n <= _FEW_ROWS else _NEAR_ROWS
        need = height * (np.abs(offset) / np.sqrt(v) * table[ROUGH] + _LEAST_NEED)
        self.near = near = np.sort(np.argpartition(-need, count - 1, axis=1)[:, :count], axis=1)
        centre = offset + table[MEAN_BEND] * covariance / 2
        np.put_along_axis(height, near, 0.0, axis=1)
        self._far = height.sum(axis=1)
        self._far_centre = np.sum(height * centre, axis=1) / np.maximum(self._far, 1e-300)

        influence, covariance, offset = (
            np.take_along_axis(x, near, axis=1) for x in (influence, covariance, offset)
        )
        variance = v + influence * covariance
        for row in np.intersect1d(near, left_out.refitted):
            sites, (which, place) = left_out.without(row), np.nonzero(near == row)
            if row not in forecasts:
                forecasts[row] = sites.posterior.forecast(new)
            there, own = forecasts[row], chosen[which]
            offset[which, place] = there.mean[own] - self._mean[which]
            variance[which, place] = (
                there.latent[own] + sites.form.private(new.noise[own]) + 1e-18 * v[which, 0]
            )
            covariance[which, place] = (
                there.influence(own)[:, row] * sites.posterior.loo.variance[row]
            )
        self._correlation = np.clip(
            covariance / np.sqrt(variance * left_out.cavity(near)[1]), -1, 1
        )
        self._mass, self._width = left_out.cells(near)
        self._before = (
            _normal_weights(np.zeros(1), np.ones(1)) @ self._mass,
            self._width[:, :, None],
        )
        # A last column stands for all the far rows, which leave the posterior as it is.
        self._offset, self._spread = np.c_[offset, 0 * v], np.c_[variance, v]
        self._tilt = None
        if found.shape.linear_score:
            self._tilt = Tilt.of(
                self._link, self._mean, self._fisher, found.skew[chosen], self._offset, self._spread
            )

    def _tilted(self, shifts: Array) -> tuple[Array, Array]:
        odds = (self._spread * self._fisher[:, None])[..., None]
        gaps = (shifts[:, None] - self._offset[..., None]) / np.sqrt(self._spread)[..., None]
        mean, variance = gaps * odds / (1 + odds), 1 / (1 + odds) + 0 * gaps
        if self._tilt is None:
            return mean, variance
        spread = np.outer(np.sqrt(self._variance), SCORES)
        points = (self._mean[:, None] + shifts)[..., None] + spread[:, None]
        means = self._link(points.reshape(len(points), -1)).mean()
        exact = self._tilt.moments(means.reshape(points.shape) @ MASSES)
        usable = self._tilt.resolved[:, None, None] & np.isfinite(exact[0] + exact[1])
        return np.where(usable, exact[0], mean), np.where(usable, exact[1], variance)

    def terms(self, shifts: Array) -> Array:
        """Return the near rows' terms and the sum of the rest, (m, K + 1, A), at shifts (m, A)."""
        (mean, variance), rho = self._tilted(shifts), self._correlation[..., None]
        gap = rho * mean[:, :-1]
        within = np.clip(gap, -_OWN_REACH, _OWN_REACH)
        swapped = _normal_weights(within, 1 - rho**2 * (1 - variance[:, :-1])) @ self._mass
        beyond = np.maximum(np.abs(gap) / _OWN_REACH, 1.0) ** 2
        near = _divergence(self._divergence, self._before[0], swapped, self._before[1], beyond)
        odds = self._variance * self._fisher
        moved = mean[:, -1] * (np.sqrt(self._variance) * (1 + odds) / odds)[:, None]
        far = 0.5 * self._far[:, None] * (moved - self._far_centre[:, None]) ** 2
        return np.concatenate([near, far[:, None]], axis=1)

    def centres(self) -> Array:
        """Return roughly the shift at which each term is least, of shape (m, K + 1)."""
        return np.c_[self._offset[:, :-1], self._far_centre]

    def span(self) -> tuple[Array, Array]:
        """Return shifts, each of shape (m,), between which the minimum lies."""
        margin = np.sqrt(self._variance) * (
            0.3 + np.sqrt(self._variance * self._fisher).clip(max=1)
        )
        centres = np.c_[self.centres(), 0 * margin]
        return centres.min(axis=1) - margin, centres.max(axis=1) + margin

    def minimiser(self) -> Array:
        """Search a grid that holds the outermost centres, then ever closer to its best point."""
        low, high = self.span()
        spaced = low[:, None] + (high - low)[:, None] * _COARSE
        far_off = np.argsort(-np.abs(self._offset), axis=1)[:, :3]
        grid = np.sort(
            np.c_[spaced, np.take_along_axis(self._offset, far_off, axis=1), 0 * low], axis=1
        )
        rows, sd = np.arange(len(grid)), np.sqrt(self._variance)
        best = grid[rows, np.argmin(self.terms(grid).sum(axis=1), axis=1)]
        step = (high - low) * _COARSE[1]
        for turn in range(_MOST_ZOOMS):
            grid = best[:, None] + step[:, None] * (2 * _FINE - 1)
            values = self.terms(grid).sum(axis=1)
            at = np.clip(np.argmin(values, axis=1), 1, len(_FINE) - 2)
            left, middle, right = (values[rows, at + i] for i in (-1, 0, 1))
            vertex = np.clip(
                (left - right) / np.maximum(2 * (left - 2 * middle + right), 1e-300), -1, 1
            )
            # A row stops on its own step, so that its result does not depend on the others.
            going = (step > _LAST_STEP * sd) | (turn == 0)
            spacing = step * 2 * _FINE[1]
            best, step = (
                np.where(going, grid[rows, at] + vertex * spacing, best),
                np.where(going, spacing, step),
            )
            if not np.any(step > _LAST_STEP * sd):
                break
        return best
