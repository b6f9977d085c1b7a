"""High-breakdown starts: guesses at the outliers that the outliers themselves cannot steer.

Least trimmed squares minimises the sum of the smallest half of the squared residuals. The shortest
half of the plain residuals gives a second guess, for designs that are too wide for the first.
"""

import numpy as np
from scipy.special import ndtri

from pymc_cpp._util.arrays import Array, to_dense
from pymc_cpp.core.model.matrices import ModelMatrices

_FEW_ROWS = 60
_MAX_ROWS = 300
_MAX_COLUMNS = 25
_MAD_TO_SD = 1.4826
OUTLYING = 2.5
"""In sd: the usual cut after least trimmed squares (Rousseeuw and Leroy, 1987)."""
_HIGH_LEVERAGE = 4.0  # in robust sd from a column's median
_CLUSTER_WIDTH = 0.3  # as a share of its distance
_REFITS = 3
# In a large sample, a start is tried only if it would set this share of the rows aside.
_MANY_ROWS, _NOVEL_SHARE = 200, 0.035
_MODAL_SHARE = 0.45  # under a half, so that one of two equal populations is found
_RIDGE = 1e-11  # it only rescues subsets that miss a category


def _smallest(values: Array, count: int) -> Array:
    """Mark the `count` smallest values along the last axis, and any that tie with them."""
    return values <= np.partition(values, count - 1, axis=-1)[..., count - 1, None]


def robust_sd(residual: Array, share: float = 0.5) -> float:
    """Return the sd of Normal residuals whose sizes have the same quantile at `share`."""
    return float(np.quantile(np.abs(residual), share) / ndtri(0.5 + share / 2))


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


def _outlyingness(columns: Array) -> Array:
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


def high_leverage_rows(training: ModelMatrices) -> Array:
    """Mark the rows that are far from most others in some predictor, with shape (n,)."""
    return _outlyingness(slope_columns(training)) > _HIGH_LEVERAGE


def densest_cluster(residual: Array, outlying: Array) -> Array:
    """Mark the outlying rows that lie near the size which most of them have."""
    if outlying.sum() < 2:
        return np.zeros(len(residual), dtype=bool)
    sizes = np.sort(residual[outlying])
    above, below = (
        np.searchsorted(sizes, sizes + s * _CLUSTER_WIDTH * abs(sizes)) for s in (1, -1)
    )
    centre = sizes[np.argmax((above - below) * np.log1p(np.abs(sizes / np.abs(sizes).min())))]
    return outlying & (np.abs(residual - centre) < 2 * _CLUSTER_WIDTH * abs(centre))


def _outlying(residual: Array, rank: int, share: float = 0.5) -> Array:
    """Cut at `OUTLYING` sd of the majority, which a fit of some `rank` has made look too tight."""
    sd, n = robust_sd(residual, share) * (1 + 5 / max(len(residual) - rank, 1)), len(residual)
    for _ in range(_REFITS):
        within = np.abs(residual) <= OUTLYING * sd
        sd = min(sd, np.sqrt(np.sum(residual[within] ** 2) / max(within.sum() - rank, n / 4)))
    return ~within


def around_the_mode(residual: Array, sd: Array) -> tuple[Array, Array]:
    """Return the rows far from the densest part of some residuals, and the residuals from it."""
    ordered, half = np.sort(residual), int(_MODAL_SHARE * len(residual))
    first = np.argmin(ordered[half:] - ordered[: len(ordered) - half])
    centred = residual - np.median(ordered[first : first + half + 1])
    return _outlying(centred / sd, 1, _MODAL_SHARE), centred


def is_novel(outlying: Array, others: list[Array]) -> bool:
    """Tell whether a guess at the outliers differs enough from some others to be worth a fit."""
    least = _NOVEL_SHARE * len(outlying) if len(outlying) > _MANY_ROWS else 1
    return all(np.sum(outlying != other) >= least for other in others)


def trimmed_fits(training: ModelMatrices, response: Array) -> list[tuple[Array, Array]]:
    """Return the outlying rows and the residuals of the best few least trimmed squares fits."""
    n, scale = len(response), 1 / np.sqrt(training.noise)
    design = slope_columns(training)
    design = design[:, design.any(axis=0)] * scale[:, None]
    if not design.size:
        return []
    design = design / np.abs(design).max(axis=0)
    spreads, axes = np.linalg.eigh(design.T @ design)
    clear = spreads > 1e-13 * spreads[-1]
    basis = design @ (axes[:, clear] / np.sqrt(spreads[clear]))
    target, rank = (response - training.offset) * scale, int(clear.sum())
    residual = target - basis @ (basis.T @ target)
    guides = np.stack([residual, -residual, _outlyingness(target[:, None]), _outlyingness(design)])
    fits = list(_trimmed_squares(basis, target, guides, 0.5, keep=3 if n <= _FEW_ROWS else 1))
    if n <= _FEW_ROWS:  # half of a few rows can fit well by chance
        fits += list(_trimmed_squares(basis, target, guides, 0.75, keep=2))
    found = []
    for fit in fits:
        for _ in range(_REFITS):
            within = ~(outlying := _outlying(target - basis @ fit, rank))
            gram = basis[within].T @ basis[within] + _RIDGE * np.eye(rank)
            fit = fit + np.linalg.solve(gram, (target - basis @ fit)[within] @ basis[within])
        found.append((outlying, (target - basis @ fit) / scale))
    return found
