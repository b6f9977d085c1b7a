"""One sample of the draws: which regression serves each row best, and how well.

This is the regression estimator of survey sampling (Särndal, Swensson and Wretman, 1992). Let a
draw enter with chance ``p``, have weight ``a`` in the mean of the fit over all draws, and error
``e`` when it is held out. That mean then has variance ``sum((1 - p) (a e)**2)``.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from scipy.special import stdtrit

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.slices import cached_runs, runs
from pymc_cpp._util.threads import thread_map
from pymc_cpp.core.draws.survey.regression import Regression, regressions, stretched
from pymc_cpp.core.draws.survey.shrinkage import MANY_HYPERPARAMETERS

_CONFIDENCE = 0.9995  # so that few of a thousand rows pass by luck
# A small sample tends to miss the rare large errors, as if it had this many draws too few.
_MISSED_DRAWS = 12
_UNSEEN_WORST = 1.5  # the largest error at the draws outside a sample, over that within it
_TREND_SHARE = 0.5  # of the sample, that a trend in all coordinates may use up
_ROUNDING = 1e-10  # of the values' variation; below it, the cheapest fit is as good as any
_FILLED_POINTS, _LEAST_BLOCK, _HEAVY_VALUES = 4096, 128, 2**19


def _write(left: Array, right: Array, out: Array, rows: Array) -> None:
    """Write a product to some rising `rows`, with no large array in between."""
    for block in cached_runs(len(rows), right.shape[1], _LEAST_BLOCK):
        some = rows[block]
        if some[-1] - some[0] < len(some):
            np.matmul(left[block], right, out=out[some[0] : some[-1] + 1])
        else:
            out[some] = left[block] @ right


class Stage:
    """A sample of K points.

    Parameters
    ----------
    points, chance : ndarray of shape (K,)
    share : ndarray of shape (U,)
    coordinates, summaries : ndarray of shape (rank, U)
        The summaries are few, so the trend always has them.
    probed : mapping
        For each point that has been solved, what some training rows predict there.

    Attributes
    ----------
    points, weights : ndarray of shape (K,)
        The weights sum to 1.
    """

    def __init__(
        self,
        points: Array,
        chance: Array,
        share: Array,
        coordinates: Array,
        summaries: Array,
        probed: Mapping[int, Array],
    ) -> None:
        self.points, self._chance, self._share, self._probed = points, chance, share, probed
        self.weights = share[points] / chance / np.sum(share[points] / chance)
        self._coordinates, self._trend = coordinates, np.vstack([np.ones(len(share)), *summaries])
        self._linear = len(coordinates) <= MANY_HYPERPARAMETERS and (
            len(self._trend) + len(coordinates) <= _TREND_SHARE * len(points)
        )
        if self._linear:
            self._trend = np.vstack([self._trend, coordinates])

    def _probes(self) -> Array:
        return np.array([self._probed[point] for point in self.points])

    @cached_property
    def _regressions(self) -> list[Regression]:
        if self._linear:
            places = stretched(self._coordinates, self.points, self._probes())
        else:
            places = self._coordinates / np.sqrt(len(self._coordinates))
        sample = self.points, self.weights, self._share
        return regressions(self._trend, places, *sample, smooth=not self._linear)

    def spread(self, values: Array) -> Array:
        """Estimate the sd over all draws, from values of shape (..., K)."""
        return np.sqrt(np.square(values - (values @ self.weights)[..., None]) @ self.weights)

    def fit(self, values: Array, *, each_draw: bool, summed: bool = False) -> tuple[Array, Array]:
        """Choose for values of shape (q, m, K) the regressions that do best at held-out draws.

        If `summed`, the errors are scaled to add up to the bound for the quantities' sum.

        Returns
        -------
        choice : ndarray of shape (q, m)
        error : ndarray of shape (q, m)
            A bound on the error of the mean or, if `each_draw`, on that of any draw.
        """
        size = len(self.points)
        factor = stdtrit(size - len(self._trend), _CONFIDENCE) * (1 + _MISSED_DRAWS / size)
        factor *= np.sqrt(1 - self._chance)
        scales = [_UNSEEN_WORST if each_draw else factor * x.averaging for x in self._regressions]
        maps = np.array([x.held_out * k for x, k in zip(self._regressions, scales, strict=True)])

        def bound(gaps: Array) -> Array:
            if each_draw:
                return np.abs(gaps).max(axis=-1)
            return np.sqrt(np.einsum("...k,...k->...", gaps, gaps))

        choice, error = np.empty(values.shape[:2], dtype=int), np.empty(values.shape[:2])
        rows, whole = np.arange(values.shape[1]), np.zeros(values.shape[1:])
        for quantity, own in enumerate(values):
            centred = own - own[:, :1]
            gaps = np.empty((len(maps), *own.shape))
            errors = bound(np.matmul(centred, maps[:1], out=gaps[:1]))
            rounding = _ROUNDING * bound(centred)
            if np.any(errors > rounding):
                errors = np.vstack([errors, bound(np.matmul(centred, maps[1:], out=gaps[1:]))])
            choice[quantity] = np.maximum(errors, rounding).argmin(axis=0)
            error[quantity] = errors[choice[quantity], rows]
            if summed:
                whole += gaps[choice[quantity], rows]
        if summed:
            error *= np.minimum(bound(whole) / (error.sum(axis=0) + 1e-300), 1.0)
        return choice, error

    def fill(
        self, values: Array, choice: Array, points: Array, rows: Array, out: list[Array]
    ) -> None:
        """Write the fits to values of shape (q, k, K), at some points, to k `rows` of `out`."""
        for columns in runs(len(points), _FILLED_POINTS):
            jobs = []
            for chosen in np.unique(choice):
                quantities, own = np.nonzero(choice == chosen)
                left, right = self._regressions[chosen].factors(
                    values[quantities, own], points[columns]
                )
                for quantity in np.unique(quantities):
                    mine = quantities == quantity
                    jobs.append((left[mine], right, out[quantity][:, columns], rows[own[mine]]))
            heavy = len(rows) * len(points) > _HEAVY_VALUES
            list(thread_map(lambda job: _write(*job), jobs, heavy=heavy))

    def averaging(self) -> Array:
        """Return the weights, of shape (K,), that best average a training row over all draws."""
        choice = self.fit(self._probes().T[None], each_draw=False)[0]
        return self._regressions[np.bincount(choice[0]).argmax()].averaging
