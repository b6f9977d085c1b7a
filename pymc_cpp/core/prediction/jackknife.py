"""The jackknife+ interval of Barber, Candès, Ramdas and Tibshirani (2021), with no refit."""

import math

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.slices import cached_runs
from pymc_cpp.core.draws.estimator import Estimator
from pymc_cpp.core.gaussian.form import Rows, count_rows
from pymc_cpp.core.linked.sites import Sites

_DRAWS = 8


def jackknife_rank(n: int, level: float) -> int:
    """Return which order statistic bounds the interval; above n, the interval is infinite."""
    return math.ceil(level * (n + 1) - 1e-9)


def jackknife_plus(estimator: Estimator, rows: Rows, level: float) -> tuple[Array, Array]:
    """Return the lower and upper bounds, each of shape (m,).

    The predictor whose rows are left out is the plug-in mean averaged over a few draws.
    """
    m, n = count_rows(rows), len(estimator.form.response)
    bounds = np.full(m, -np.inf), np.full(m, np.inf)
    rank = jackknife_rank(n, level)
    if rank > n:
        return bounds
    chosen = estimator.nodes.inverse[estimator.form.hyper.sample(_DRAWS)]
    points, counts = np.unique(chosen, return_counts=True)
    forecasts = estimator.sweep(points, rows, lambda _, forecast: forecast)
    fits = [
        (estimator.posterior(i).loo.residual, x) for i, x in zip(points, forecasts, strict=True)
    ]
    parts = list(zip(counts / counts.sum(), fits, strict=True))
    recentred = 0.0 if estimator.form.recentred is None else estimator.form.recentred
    margin = np.abs(sum(share * residual for share, (residual, _) in parts) + recentred)
    for block in cached_runs(m, n):
        left_out = sum(
            share * (forecast.mean[block, None] - forecast.influence(block) * residual)
            for share, (residual, forecast) in parts
        )
        bounds[0][block], bounds[1][block] = _order_statistics(np.asarray(left_out), margin, rank)
    return bounds


def _order_statistics(left_out: Array, margin: Array, rank: int) -> tuple[Array, Array]:
    low = len(margin) - rank
    return (
        np.partition(left_out - margin, low, axis=1)[:, low],
        np.partition(left_out + margin, rank - 1, axis=1)[:, rank - 1],
    )


def linked_jackknife_plus(sites: Sites, rows: Rows, level: float) -> tuple[Array, Array]:
    """The same for a linked form, at its central draw, and cut to what a response can be."""
    form, m, n = sites.form, count_rows(rows), len(sites.weights)
    forecast = sites.posterior.forecast(form.latent.new_rows(rows)(sites.hyper))
    link, rank = form.new_link(rows)(sites.hyper[None]), jackknife_rank(n, level)
    lower, upper = np.full(m, -np.inf), np.full(m, np.inf)
    margin = np.abs(form.response - sites.link(sites.cavity[0][:, None]).mean()[:, 0])
    for block in cached_runs(m * (rank <= n), n):
        moves = forecast.influence(block) * sites.posterior.loo.residual
        left_out = link.rows(block)(forecast.mean[block, None] - moves).mean()
        lower[block], upper[block] = _order_statistics(left_out, margin, rank)
    law = link(forecast.mean[:, None])
    if law.discrete:
        lower, upper = np.minimum(np.ceil(lower), np.floor(upper)), np.floor(upper)
    low, high = map(np.ravel, law.bounds())
    return np.clip(lower, low, high), np.clip(upper, low, high)
