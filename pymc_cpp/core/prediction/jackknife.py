"""The jackknife+ interval of Barber, Candès, Ramdas and Tibshirani (2021), with no refit.

With ``f[i]`` the plug-in without training row ``i``, and ``R[i] = |y[i] - f[i](x[i])|``,

    lower = the k-th largest of f[i](x) - R[i]      upper = the k-th smallest of f[i](x) + R[i]

for ``k = ceil(level * (n + 1))``. Leaving row ``i`` out takes ``w[i] e[i]`` from the predictor.
"""

import math

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.slices import cached_runs
from pymc_cpp.core.draws.posteriors import Posteriors
from pymc_cpp.core.model.likelihoods import mixture
from pymc_cpp.core.model.matrices import Rows, count_rows

_DRAWS = 8  # the guarantee holds for any predictor, so a few draws are enough


def jackknife_rank(n: int, level: float) -> int:
    """Return which order statistic bounds the interval; above n, the interval is infinite."""
    return math.ceil(level * (n + 1) - 1e-9)


def jackknife_plus(posteriors: Posteriors, rows: Rows, level: float) -> tuple[Array, Array]:
    """Return the lower and upper bounds, each of shape (m,), cut to what a response can be.

    The linear predictor is averaged over a few draws, and the central draw's link is applied.
    """
    central, model = posteriors.central, posteriors.central.model
    m, n, observation = count_rows(rows), len(model.response), central.observation_at(rows)
    points, counts = np.unique(posteriors.inverse[model.hyper.sample(_DRAWS)], return_counts=True)
    latent_at, shares = model.latent_at(rows), counts / counts.sum()
    fits = list(posteriors.map(lambda x: (x, x.forecast(latent_at(x.theta))), points))
    mean = shares @ np.array([forecast.mean for _, forecast in fits])
    loo = shares @ np.array([posterior.loo_predictor() for posterior, _ in fits])
    margin = np.abs(model.response - central.observation(loo[:, None]).mean()[:, 0])

    lower, upper, rank = np.full(m, -np.inf), np.full(m, np.inf), jackknife_rank(n, level)
    for block in cached_runs(m, n) if rank <= n else ():
        changes = sum(
            forecast.influence(block) * (share * posterior.gaussian.loo.residual)
            for share, (posterior, forecast) in zip(shares, fits, strict=True)
        )
        left_out = observation.rows(block)(mean[block, None] - changes).mean()
        lower[block] = np.partition(left_out - margin, n - rank, axis=1)[:, n - rank]
        upper[block] = np.partition(left_out + margin, rank - 1, axis=1)[:, rank - 1]
    likelihood = observation(mean[:, None])
    if likelihood.discrete:
        lower, upper = np.minimum(np.ceil(lower), np.floor(upper)), np.floor(upper)
    low, high = mixture.support(likelihood, m)
    return np.clip(lower, low, high), np.clip(upper, low, high)
