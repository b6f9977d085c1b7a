"""The shift from the true predictive distributions, where parabolas fall short.

For each training row ``i`` that matters to a new row, and a candidate ``a``:

    p[i](y) = integral of p(y | eta) q(eta) over eta,   q the leave-one-out marginal of eta[i]
    the new row's predictor is tilted by the candidate's likelihood, on a grid
    eta[i] follows by quadratic regression on it, which gives the swapped predictive

The two predictives are compared cell by cell. All other rows keep their parabolas. A row that
moves the fit by much is left out by a refit, and not by one Newton step.
"""

import threading
from dataclasses import dataclass

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.cached import cached_property
from pymc_cpp.core.laplace.approximation import MASSES, SCORES, LaplaceApproximation
from pymc_cpp.core.laplace.cumulants import OneStepLeaveOneOut
from pymc_cpp.core.laplace.information import Cells
from pymc_cpp.core.linalg.gaussian import Forecast
from pymc_cpp.core.model.matrices import NewMatrices
from pymc_cpp.core.model.observation import ObservationModel
from pymc_cpp.core.objective.divergences import BHATTACHARYYA, DPD, GaussianWell
from pymc_cpp.core.objective.first_order import Parabolas, TrainingTerms

_REFITTED_ERROR, _REFIT_BYTES, _FEWEST_REFITS, _MOST_REFITS = 0.25, 2e7, 3, 24
_LEFT_OUT = 1e-9  # a weight; at 0 the row's covariance with others would be lost
_GRID = np.linspace(-7, 7, 41)
"""Where a training row's likelihood is tabulated, in leave-one-out sd of its predictor."""
_POINTS, _REACH = 81, 6.0  # of the grid, and its reach in sd
_WIDEST_SPACING = 1.2  # in sd of the tilted predictor; up to here the sums are accurate
_SKEWS = 1e-3, 1.0  # the least that can be divided by, and the most that is believed
_NEAR_ROWS, _FEW_ROWS = 12, 24  # with few training rows, all are near
_LEAST_NEED = 0.02  # so that a deep well is near even if its row is predicted well
_OWN_REACH = 3.5  # the largest move of a training row's predictor that its grid holds, in sd
_COARSE, _FINE = np.linspace(0, 1, 13), np.linspace(0, 1, 7)
_LAST_STEP, _MOST_ZOOMS = 0.2, 12  # in sd; a parabola through three points does the rest


class LeaveOneOutPredictives:
    """The training rows' predictives without them, each built when it is first needed.

    It may use a `share` of the most refits.
    """

    def __init__(self, fit: LaplaceApproximation, step_error: Array, share: float = 1.0) -> None:
        self.fit, self._arguments = fit, (fit, step_error, share)
        count = int(
            np.clip(_REFIT_BYTES / fit.gaussian.nbytes, _FEWEST_REFITS, share * _MOST_REFITS)
        )
        worst = np.argsort(-step_error, kind="stable")[:count]
        self.refitted = worst[step_error[worst] > _REFITTED_ERROR]
        self._refits: dict[int, LaplaceApproximation] = {}
        self._cells: dict[int, tuple[Array, Array]] = {}
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[type, tuple[LaplaceApproximation, Array, float]]:
        return LeaveOneOutPredictives, self._arguments

    @cached_property
    def one_step(self) -> OneStepLeaveOneOut:
        """What stands for a refit in all other rows than the `refitted` ones."""
        return OneStepLeaveOneOut(self.fit)

    def without(self, row: int) -> LaplaceApproximation:
        """Return the fit without one of the `refitted` rows."""
        with self._lock:
            if row not in self._refits:
                weights = self.fit.weights.copy()
                weights[row] = _LEFT_OUT
                self._refits[row] = self.fit.iterate(weights=weights)
            return self._refits[row]

    def loo_marginal(self, rows: Array) -> tuple[Array, Array]:
        """Return the mean and the variance of some rows' predictors, each without its row."""
        mean, variance = (x[rows] for x in self.one_step.marginal)
        for row in np.intersect1d(rows, self.refitted).tolist():
            mean[rows == row], variance[rows == row] = (
                x[row] for x in self.without(row).loo_marginal
            )
        return mean, variance

    def cells(self, rows: Array) -> tuple[Array, Array]:
        """Return masses (..., grid, J) and widths (..., J) around some rows' marginals."""
        with self._lock:
            if (fresh := np.setdiff1d(rows, list(self._cells))).size:
                (mean, variance), observation = (
                    self.loo_marginal(fresh),
                    self.fit.observation.rows(fresh),
                )
                sd = np.sqrt(variance)
                ends = observation(mean[:, None] + sd[:, None] * [-1, 1]).cuts(
                    np.array([-1e-9, 1e-9])
                )
                sign = np.where(ends[:, -1] >= ends[:, 0], 1, -1)
                slant = sign * sd * np.sqrt(self.fit.leverage[fresh])
                cells = Cells.of(observation, mean[:, None] + sd[:, None] * _GRID, slant)
                pairs = zip(cells.mass.transpose(1, 2, 0), cells.width.T, strict=True)
                self._cells |= dict(zip(fresh.tolist(), pairs, strict=True))
        mass, width = zip(*map(self._cells.__getitem__, rows.ravel().tolist()), strict=True)
        return np.reshape(mass, (*rows.shape, *mass[0].shape)), np.reshape(width, (*rows.shape, -1))


@dataclass(frozen=True)
class _Tilt:
    """The new rows' predictors, on a grid around their means, without each of K rows.

    Attributes
    ----------
    offset, variance : ndarray of shape (m, K)
    natural, cumulant : ndarray of shape (m, G)
        A candidate ``a`` has log likelihood ``a * natural - cumulant``. It is a mean response in
        an exponential family, and in any other a Normal observation of the predictor's shift.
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
        cls,
        observation: ObservationModel,
        mean: Array,
        fisher: Array,
        linear_score: bool,
        skew: Array,
        offset: Array,
        variance: Array,
    ) -> "_Tilt":
        """In an exponential family, integrate the score ``(a - mean) mean' / variance``."""
        sd = np.sqrt(variance)
        low, high = (offset - _REACH * sd).min(axis=1), (offset + _REACH * sd).max(axis=1)
        grid = np.linspace(low, high, _POINTS, axis=1)
        if linear_score:
            likelihood = observation(mean[:, None] + (grid[:, 1:] + grid[:, :-1]) / 2)
            ends = np.broadcast_to(observation(mean[:, None] + grid).mean(), grid.shape)
            steps = np.diff(ends, axis=1) / (likelihood.variance() + 1e-290)
            natural, cumulant = (
                np.pad(x.cumsum(axis=1), ((0, 0), (1, 0)))
                for x in (steps, steps * likelihood.mean())
            )
        else:
            natural, cumulant = fisher[:, None] * grid, fisher[:, None] * grid**2 / 2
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


def _normal_weights(shift: Array, variance: Array) -> Array:
    """Return weights on `_GRID`, along a new last axis."""
    least = (0.7 * (_GRID[1] - _GRID[0])) ** 2
    weights = np.square(_GRID - shift[..., None])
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
    loo : LeaveOneOutPredictives
    training : TrainingTerms
    divergence : GaussianWell
    new, observation, parabolas
        Of a batch of new rows.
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
        loo: LeaveOneOutPredictives,
        training: TrainingTerms,
        divergence: GaussianWell,
        new: NewMatrices,
        observation: ObservationModel,
        parabolas: Parabolas,
        chosen: Array,
        forecasts: dict[int, Forecast],
    ) -> None:
        self._divergence, self._observation = divergence, observation.rows(chosen)
        self._mean, self._variance = parabolas.forecast.mean[chosen], parabolas.variance[chosen]
        self._fisher, n = parabolas.information.fisher[chosen], len(training.residual)
        v, influence = self._variance[:, None], parabolas.forecast.influence(chosen)
        offset, variance, covariance, coskewness = loo.one_step.without(influence, v)
        height = training.height * np.square(covariance / (variance + 1 / self._fisher[:, None]))
        count = n if n <= _FEW_ROWS else _NEAR_ROWS
        need = height * (np.abs(offset) / np.sqrt(v) * training.step_error + _LEAST_NEED)
        self.near = near = np.sort(np.argpartition(-need, count - 1, axis=1)[:, :count], axis=1)
        centre = (
            offset
            + covariance * (training.relative_curvature + coskewness / (covariance**2 + 1e-300)) / 2
        )
        np.put_along_axis(height, near, 0.0, axis=1)
        self._far = height.sum(axis=1)
        self._far_centre = np.sum(height * centre, axis=1) / np.maximum(self._far, 1e-300)

        variance, covariance, offset, coskewness = (
            np.take_along_axis(x, near, axis=1) for x in (variance, covariance, offset, coskewness)
        )
        # The quadratic term of each near row's regression on the new one, both standardised.
        self._quadratic_term = coskewness / (2 * v * np.sqrt(loo.fit.marginal[1][near]))
        for row in np.intersect1d(near, loo.refitted).tolist():
            fit, (which, place) = loo.without(row), np.nonzero(near == row)
            if row not in forecasts:
                forecasts[row] = fit.gaussian.forecast(new)
            refitted, own = forecasts[row], chosen[which]
            offset[which, place] = refitted.mean[own] - self._mean[which]
            variance[which, place] = refitted.latent[own] + new.noise[own] + 1e-18 * v[which, 0]
            covariance[which, place] = (
                refitted.influence(own)[:, row] * fit.gaussian.loo.variance[row]
            )
        self._correlation = np.clip(
            covariance / np.sqrt(variance * loo.loo_marginal(near)[1]), -1, 1
        )
        self._mass, self._width = loo.cells(near)
        self._before = (
            _normal_weights(np.zeros(1), np.ones(1)) @ self._mass,
            self._width[:, :, None],
        )
        # A last column stands for all the far rows, which leave the posterior as it is.
        self._offset, self._spread = np.c_[offset, 0 * v], np.c_[variance, v]
        self._linear_score = parabolas.information.linear_score
        self._tilt = _Tilt.of(
            self._observation,
            self._mean,
            self._fisher,
            self._linear_score,
            parabolas.skew[chosen],
            self._offset,
            self._spread,
        )

    def _tilted(self, shifts: Array) -> tuple[Array, Array]:
        odds = (self._spread * self._fisher[:, None])[..., None]
        gaps = (shifts[:, None] - self._offset[..., None]) / np.sqrt(self._spread)[..., None]
        mean, variance = gaps * odds / (1 + odds), 1 / (1 + odds) + 0 * gaps
        candidates = shifts
        if self._linear_score:
            spread = np.outer(np.sqrt(self._variance), SCORES)
            points = (self._mean[:, None] + shifts)[..., None] + spread[:, None]
            means = self._observation(points.reshape(len(points), -1)).mean()
            candidates = means.reshape(points.shape) @ MASSES
        exact = self._tilt.moments(candidates)
        usable = self._tilt.resolved[:, None, None] & np.isfinite(exact[0] + exact[1])
        return np.where(usable, exact[0], mean), np.where(usable, exact[1], variance)

    def terms(self, shifts: Array) -> Array:
        """Return the near rows' terms and the sum of the rest, (m, K + 1, A), at shifts (m, A)."""
        (mean, variance), rho = self._tilted(shifts), self._correlation[..., None]
        gap = rho * mean[:, :-1] + self._quadratic_term[..., None] * (variance[:, :-1] - 1)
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
