"""Minimise the objective for blocks of new rows, at one draw of the hyperparameters.

    J(a) = sum over training rows of a well centred on mean - w[i] e[i]

Each row takes the first method that can prove its answer: the far field, Newton's method where all
wells are convex, or branch and bound.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.slices import cached_runs
from pymc_cpp.core.linalg.gaussian import Forecast, LeaveOneOut
from pymc_cpp.core.objective import branch_and_bound, far_field
from pymc_cpp.core.objective.divergences import DPD, Divergence, GaussianWell
from pymc_cpp.core.objective.terms import Terms
from pymc_cpp.core.objective.wells import fill_wells, minimise_convex, slopes_convex

FAILED, SEVERAL, UNIQUE = range(3)
_SPARSE_RUN = 256  # a sparse product vectorises over the new rows
_LARGE_WEIGHT = 2  # times the root mean square of all
_ROUNDING, _SCORING_ERROR = 1e-13, 1e-6  # in predictive sd


def each_row(loo: LeaveOneOut, forecast: Forecast) -> Iterator[Terms]:
    """Yield the terms of each new row's objective."""
    variance = forecast.variance
    for block in cached_runs(len(variance), len(loo.residual)):
        for row, influence in enumerate(forecast.influence(block), block.start):
            yield Terms.of_row(loo, influence, forecast.mean[row], variance[row])


def minimise_terms(divergence: Divergence, terms: Terms) -> tuple[float, int]:
    """Return the global minimiser of one objective, and its status."""
    if isinstance(divergence, GaussianWell):
        wells = terms.wells(divergence)
        origin = np.median(terms.centre)
        wells[2] -= origin
        shift, status = _search(wells)
        return origin + shift, status
    minima = terms.local_minima(divergence)
    if minima.size == 0:
        return float(np.median(terms.centre)), FAILED
    return minima[0], UNIQUE if minima.size == 1 else SEVERAL


def _search(wells: Array) -> tuple[float, int]:
    minimiser, unique, ended = branch_and_bound.global_minimum(wells)
    return minimiser, UNIQUE if unique else SEVERAL if ended else FAILED


def _pack(divergence: GaussianWell, loo: LeaveOneOut, unit: float) -> Array:
    """Stack what the compiled passes need of the training rows; `unit` is a typical variance."""
    power = divergence.alpha / 2 if divergence.code == DPD else 0.0
    return np.array([loo.residual, loo.variance, unit * (unit / loo.variance) ** power])


def _wells(divergence: GaussianWell, influence: Array, variance: float, training: Array) -> Array:
    wells = np.empty_like(training)
    fill_wells(influence, variance, training, divergence.code, divergence.alpha, wells)
    return wells


def _runs(rows: Array, forecast: Forecast, n: int) -> Iterator[Array]:
    """Split some new rows into the runs whose weights on n training rows are found together."""
    if forecast.sparse_influence:
        return (rows[run] for run in cached_runs(len(rows), n, _SPARSE_RUN))
    return (rows[run] for run in cached_runs(len(rows), n))


def _few_are_near(loo: LeaveOneOut, tolerance: float) -> bool:
    """Tell whether most weights are small enough to be far, for a typical new row."""
    typical = np.sqrt(loo.leverage.mean() / len(loo.leverage))
    return tolerance > _ROUNDING and bool(_LARGE_WEIGHT * typical < far_field.far_limit(tolerance))


def minimise(
    divergence: Divergence, loo: LeaveOneOut, forecast: Forecast, tolerance: float = _ROUNDING
) -> tuple[Array, Array]:
    """Find the global minimiser for each new row, to within `tolerance` predictive sd.

    Returns
    -------
    minimiser : ndarray of shape (m,)
    status : ndarray of shape (m,)
        `UNIQUE`, `SEVERAL` where there may be worse minima too, or `FAILED`.
    """
    if not isinstance(divergence, GaussianWell):
        found = np.array([minimise_terms(divergence, terms) for terms in each_row(loo, forecast)])
        return found[:, 0], found[:, 1]

    training = _pack(divergence, loo, loo.variance.min())
    variance = forecast.variance
    m, n = len(variance), len(loo.residual)
    shift, certain, status = np.zeros(m), np.zeros(m), np.full(m, UNIQUE)
    if forecast.coupling is not None:
        shift, _, certain = far_field.solve_by_group(
            divergence, forecast.coupling, variance, training, tolerance
        )
    pending = np.flatnonzero(certain == 0)
    if forecast.sparse_influence and _few_are_near(loo, tolerance):
        for block in _runs(pending, forecast, n):
            shift[block], _, certain[block] = far_field.solve_by_weight(
                divergence, forecast.sparse_influence(block), variance[block], training, tolerance
            )
        pending = np.flatnonzero(certain == 0)
    for block in _runs(pending, forecast, n):
        weights = forecast.influence(block)
        out = np.empty((2, len(block)))
        minimise_convex(
            weights, variance[block], training, divergence.code, divergence.alpha, tolerance, out
        )
        shift[block] = out[0]
        for within in np.flatnonzero(out[1] == 0):
            row = block[within]
            wells = _wells(divergence, weights[within], variance[row], training)
            shift[row], status[row] = _search(wells)
    return forecast.mean + shift, status


def minimise_each(
    divergence: Divergence, loo: LeaveOneOut, influence: Array, variance: Array
) -> Array:
    """Return the shifts of m new rows that each have training rows of their own.

    The residuals and variances of `loo` have shape (m, n), like `influence`.
    """
    shifts, out = np.empty(len(variance)), np.empty((2, 1))
    for row, weights in enumerate(influence):
        own = replace(loo, residual=loo.residual[row], variance=loo.variance[row])
        if isinstance(divergence, GaussianWell):
            training = _pack(divergence, own, own.variance.min())
            options = divergence.code, divergence.alpha, _SCORING_ERROR
            minimise_convex(weights[None], variance[row : row + 1], training, *options, out)
            if out[1, 0]:
                shifts[row] = out[0, 0]
                continue
        shifts[row] = minimise_terms(divergence, Terms.of_row(own, weights, 0.0, variance[row]))[0]
    return shifts


def slopes(
    divergence: Divergence,
    loo: LeaveOneOut,
    forecast: Forecast,
    points: Array,
    unit: float,
    tolerance: float,
) -> Array:
    """Differentiate each new row's objective.

    Parameters
    ----------
    divergence, loo, forecast
    points : ndarray of shape (3, m)
        For each row a point, then the ends of an interval around it.
    unit : float
        A typical variance. Results for one `unit` share a factor, so they add up over draws.
    tolerance : float
        The error allowed in slope over curvature, in predictive sd.

    Returns
    -------
    ndarray of shape (3, m)
        Slope and curvature at the point, and 1 where the objective is convex on the interval.
    """
    variance = forecast.variance
    result = np.empty_like(points)
    if not isinstance(divergence, GaussianWell):
        for row, terms in enumerate(each_row(loo, forecast)):
            at, low, high = points[:, row]
            step = 1e-4 * np.sqrt(variance[row])
            grid = np.r_[at, at - step, at + step, np.linspace(low - step, high + step, 9)]
            score = terms.scores(divergence, grid).sum(axis=-1)
            convex = bool(np.all(np.diff(score[3:]) >= 0))
            result[:, row] = score[0], (score[2] - score[1]) / (2 * step), convex
        return result

    training = _pack(divergence, loo, unit)
    pending = np.arange(len(variance))
    if forecast.coupling is not None:
        local = np.ascontiguousarray(points - forecast.mean)
        result = far_field.solve_by_group(
            divergence, forecast.coupling, variance, training, tolerance, local
        )
        pending = pending[result[2] == 0]
    for block in _runs(pending, forecast, len(loo.residual)):
        influence = forecast.influence(block)
        local = np.ascontiguousarray(points[:, block] - forecast.mean[block])
        out = np.empty_like(local)
        slopes_convex(
            influence, variance[block], training, divergence.code, divergence.alpha, local, out
        )
        for within in np.flatnonzero(out[2] == 0):
            wells = _wells(divergence, influence[within], variance[block][within], training)
            at, low, high = local[:, within]
            convex = branch_and_bound.curvature_range(wells, low, high)[0] > 0
            out[:, within] = *branch_and_bound.slope_at(wells, at), convex
        result[:, block] = out
    return result
