"""ArviZ's Pareto-smoothed importance sampling, which its two versions spell differently."""

from contextlib import suppress

import arviz as az
import numpy as np
from scipy.special import log_softmax

from pymc_cpp._util.arrays import Array

_FEWEST_DRAWS = 25  # the tail is a fifth of them, and needs five
_FLAT = 1e-6  # in nats


def _smooth_row(log_density: Array) -> tuple[Array, float]:
    if az.__version__.startswith("0."):
        return az.psislw(-log_density)
    from arviz_stats.base import array_stats

    return array_stats.psislw(log_density)


def pareto_smooth(log_density: Array) -> tuple[Array, Array]:
    """Return the log weights that leave each row out, (rows, draws), and its Pareto k, (rows,).

    Where no tail can be fitted, the weights are raw, and k is infinite unless they are bounded.
    """
    log_weights, k = log_softmax(-log_density, axis=1), np.full(len(log_density), np.inf)
    if log_density.shape[1] < _FEWEST_DRAWS:
        return log_weights, k
    largest = np.sort(log_weights, axis=1)[:, -5:]
    k[bounded := largest[:, -1] - largest[:, 0] < _FLAT] = 0.0
    for row in np.flatnonzero(~bounded & np.isfinite(largest[:, 0])):
        with suppress(ValueError):
            log_weights[row], k[row] = _smooth_row(log_density[row])
    return log_softmax(log_weights, axis=1), np.nan_to_num(k, nan=np.inf)
