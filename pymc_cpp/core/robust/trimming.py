"""Guesses at the wrong rows, from residuals that the errors themselves cannot steer.

Least trimmed squares minimises the sum of the smallest half of the squared residuals. `cut` and
`split` then ask how many of the worst rows would pay for being errors, were the noise Normal.
"""

import numpy as np
from scipy.linalg import orth

from pymc_cpp._util.arrays import Array, to_dense
from pymc_cpp.core.model.matrices import ModelMatrices
from pymc_cpp.core.robust.prior import ErrorPrior

_FEW_ROWS = 60
_MAX_ROWS = 300
_MAX_COLUMNS = 25
_MAD_TO_SD = 1.4826
_OUTLYING, _REFITS = 2.5, 3  # in sd: the usual cut (Rousseeuw and Leroy, 1987)
_CLUSTER_WIDTH = 0.3  # as a share of its distance
_RIDGE = 1e-11  # it only rescues subsets that miss a category
_SLACK = 2.0  # in nats: a guess that loses no more still matters to the probabilities


def _smallest(values: Array, count: int) -> Array:
    """Mark the `count` smallest values along the last axis, and any that tie with them."""
    return values <= np.partition(values, count - 1, axis=-1)[..., count - 1, None]


def _trimmed_squares(
    basis: Array, response: Array, guides: Array, share: float, keep: int
) -> Array:
    """Return the coefficients, of shape (keep, p), of the best least trimmed squares fits.

    This is the FAST-LTS scheme of Rousseeuw and Van Driessen (2006), on all subsets at once.
    Beside random subsets it starts from the lower half of each of `guides`, of shape (g, n),
    since with many columns a random subset is seldom clean.
    """
    generator = np.random.default_rng(0)
    if len(basis) > _MAX_ROWS:
        sample = generator.choice(len(basis), _MAX_ROWS, replace=False)
        basis, response, guides = basis[sample], response[sample], guides[:, sample]
    n, p = basis.shape
    products = (basis[:, :, None] * basis[:, None, :]).reshape(n, -1)
    ridge = _RIDGE * np.eye(p) * np.square(basis).sum() / n
    subsets = _smallest(generator.random((int(np.clip(20_000 / n, 150, 800)), n)), p)
    subsets = np.vstack([_smallest(guides, (n + p + 1) // 2), subsets])
    for survivors in (len(subsets) // 3, 30, 30, 10, 10, 10):
        gram = (subsets @ products).reshape(-1, p, p) + ridge
        fits = np.linalg.solve(gram, ((subsets * response) @ basis)[..., None])[..., 0]
        squares = np.square(response - fits @ basis.T)
        subsets = _smallest(squares, max((n + p + 1) // 2, int(share * n)))
        order = np.argsort((squares * subsets).sum(axis=1), kind="stable")[:survivors]
        subsets, fits = subsets[order], fits[order]
    keys = [subset.tobytes() for subset in subsets]
    return fits[[keys.index(key) for key in dict.fromkeys(keys)][:keep]]


def outlyingness(columns: Array) -> Array:
    """Return each row's largest distance from a column's median, in that column's robust sd."""
    sample = slice(None, None, len(columns) // 1000 + 1)
    distance = np.abs(columns - np.median(columns[sample], axis=0))
    spread = _MAD_TO_SD * np.median(distance[sample], axis=0)
    return np.max(distance / np.where(spread > 0, spread, np.inf), axis=1, initial=0.0)


def slope_columns(training: ModelMatrices) -> Array:
    """Return the columns that can hide a distant point: not group indicators or local bases."""
    n, p = training.design.shape
    if training.kernel is None and training.sparsity is None and p <= min(_MAX_COLUMNS, n / 2):
        return to_dense(training.design)
    common = np.flatnonzero((training.design != 0).sum(axis=0) > n / 2)
    return to_dense(training.design[:, common[: min(_MAX_COLUMNS, n // 3)]])


def densest_cluster(residual: Array, outlying: Array) -> Array:
    """Mark the outlying rows that lie near the size which most of them have."""
    if outlying.sum() < 2:
        return np.zeros(len(residual), dtype=bool)
    sizes = np.sort(residual[outlying])
    above, below = np.searchsorted(sizes, sizes + np.c_[1, -1].T * _CLUSTER_WIDTH * abs(sizes))
    centre = sizes[np.argmax((above - below - 1) * np.log1p(np.abs(sizes / np.abs(sizes).min())))]
    return outlying & (np.abs(residual - centre) < 2 * _CLUSTER_WIDTH * abs(centre))


def trimmed_residuals(training: ModelMatrices, target: Array, noise: Array, kept: Array) -> Array:
    """Return the residuals, of shape (k, n), of the best few least trimmed squares fits."""
    scale = 1 / np.sqrt(noise[kept])
    design = slope_columns(training)[kept]
    if not (design := design[:, design.any(axis=0)] * scale[:, None]).size:
        return np.empty((0, len(kept)))
    basis = orth(design := design / np.abs(design).max(axis=0), 1e-12)
    (n, rank), target = basis.shape, (target - training.offset)[kept] * scale
    residual = target - basis @ (basis.T @ target)
    guides = np.stack([residual, -residual, outlyingness(target[:, None]), outlyingness(design)])
    fits = list(_trimmed_squares(basis, target, guides, 0.5, keep=3 if n <= _FEW_ROWS else 1))
    if n <= _FEW_ROWS:  # half of a few rows can fit well by chance
        fits += list(_trimmed_squares(basis, target, guides, 0.75, keep=2))
    residuals = np.zeros((len(fits), len(kept)))
    for place, fit in enumerate(fits):
        for _ in range(_REFITS):  # half of the rows fit too tightly, most of all in a small sample
            sizes = np.abs(residual := target - basis @ fit)
            sd = _MAD_TO_SD * np.median(sizes) * (1 + 5 / max(n - rank, 1))
            within = basis * (sizes <= _OUTLYING * sd)[:, None]
            gram = within.T @ within + _RIDGE * np.eye(rank)
            fit = fit + np.linalg.solve(gram, residual @ within)
        residuals[place, kept] = target - basis @ fit
    return residuals


def _normal_fit(squares: Array, count: Array | int, least_sd: float) -> Array:
    """Return the log density of some Normal rows with this sum of squares, at their best sd."""
    variance = np.maximum(squares / count, least_sd**2)
    return -(count * np.log(2 * np.pi * variance) + squares / variance) / 2


def cut(z: Array, least_sd: float, prior: ErrorPrior) -> Array:
    """Mark the largest scores, as many as do best as lone errors; none if they all lose."""
    n, sizes = len(z), np.sort(np.abs(z))
    k, sd = np.arange(n // 2 + 1), max(_MAD_TO_SD * sizes[(n - 1) // 2], least_sd)
    totals = _normal_fit(np.cumsum(sizes**2)[n - 1 - k], n - k, least_sd) + prior.log_rows(k, n)
    totals[1:] += np.cumsum(prior.log_size(sizes[n - k[1:]], sd)) + _SLACK
    return np.abs(z) > sizes[n - 1 - np.argmax(totals)]


def split(z: Array, least_sd: float, prior: ErrorPrior) -> Array:
    """Mark the scores at one end that do best as a cluster; none if they all lose."""
    n, ordered = len(z), np.sort(z := z - z.mean())
    k = np.arange(1, n)
    shift, size = -np.cumsum(ordered)[:-1] * n / (k * (n - k)), np.minimum(k, n - k)
    squares = np.maximum(z @ z - shift**2 * k * (n - k) / n, 0.0)
    gains = _normal_fit(squares, n, least_sd) - _normal_fit(z @ z, n, least_sd)
    gains += prior.log_rows(size, n) - prior.log_rows(0, n) - prior.together
    apart = shift > prior.least_shift * np.maximum(np.sqrt(squares / n), least_sd)
    if not (gains := np.where(apart & (size > 1), gains, 0.0)).max(initial=0.0) > 0:
        return np.zeros(n, dtype=bool)
    lower = z <= ordered[np.argmax(gains)]
    return lower if lower.mean() <= 0.5 else ~lower
