"""High-breakdown starts: subsets of the rows that are likely to be free of outliers."""

import numpy as np

from pymc_cpp._util.arrays import Array, to_dense
from pymc_cpp.core.gaussian.form import Training

_FEW_ROWS = 60
_MAX_ROWS = 300
_MAX_COLUMNS = 25


def _smallest(values: Array, count: int) -> Array:
    """Mark the `count` smallest values along the last axis, and any that tie with them."""
    return values <= np.partition(values, count - 1, axis=-1)[..., count - 1, None]


def nearest_rows(residual: Array, rank: float) -> Array:
    """Mark the majority with the smallest residuals, for a fit with `rank` free coefficients."""
    n = len(residual)
    return _smallest(np.abs(residual), min(n, int(n + min(rank, n / 2) + 1) // 2))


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
    # The ridge only rescues subsets that miss a category.
    ridge = 1e-11 * np.eye(p) * np.square(basis).sum() / n
    subsets = _smallest(generator.random((int(np.clip(20_000 / n, 150, 800)), n)), p)
    subsets = np.vstack([_smallest(guides, (n + p + 1) // 2), subsets])
    for survivors in (len(subsets) // 3, 30, 30, 10, 10, 10):
        gram = (subsets @ products).reshape(-1, p, p) + ridge
        fits = np.linalg.solve(gram, ((subsets * response) @ basis)[..., None])[..., 0]
        squares = np.square(response - fits @ basis.T)
        subsets = _smallest(squares, max((n + p + 1) // 2, int(share * n)))
        order = np.argsort((squares * subsets).sum(axis=1), kind="stable")[:survivors]
        subsets, fits = subsets[order], fits[order]
    first = np.sort(np.unique(subsets, axis=0, return_index=True)[1])
    return fits[first[:keep]]


def _remoteness(columns: Array) -> Array:
    """Return each row's largest distance from a column's median, in that column's MADs."""
    distance = np.abs(columns - np.median(columns[:: len(columns) // 1000 + 1], axis=0))
    spread = np.median(distance[:: len(columns) // 1000 + 1], axis=0)
    return np.max(distance / np.where(spread > 0, spread, np.inf), axis=1)


def starting_subsets(training: Training, response: Array) -> list[Array]:
    """Return masks of shape (n,), each holding a little over half the rows."""
    n = len(response)
    scale = 1 / np.sqrt(training.noise)
    centred, design = response - training.offset, training.design
    subsets = []
    whole = training.kernel is None and design.shape[1] <= min(_MAX_COLUMNS, n / 2)
    if not whole:
        subsets += [np.ones(n, dtype=bool), nearest_rows(centred - np.median(centred), 1)]
        # Group indicators and local basis functions cannot hide a distant point; slopes can.
        common = np.flatnonzero((design != 0).sum(axis=0) > n / 2)
        design = design[:, common[: min(_MAX_COLUMNS, n // 3)]]
    design = to_dense(design)
    design = design[:, design.any(axis=0)] * scale[:, None]
    if design.size:
        design = design / np.abs(design).max(axis=0)
        spreads, axes = np.linalg.eigh(design.T @ design)
        clear = spreads > 1e-13 * spreads[-1]
        basis = design @ (axes[:, clear] / np.sqrt(spreads[clear]))
        target = centred * scale
        residual = target - basis @ (basis.T @ target)
        guides = np.stack([residual, -residual, _remoteness(target[:, None]), _remoteness(design)])
        fits = list(_trimmed_squares(basis, target, guides, 0.5, keep=3 if n <= _FEW_ROWS else 1))
        if n <= _FEW_ROWS:  # half of a few rows can fit well by chance
            fits += list(_trimmed_squares(basis, target, guides, 0.75, keep=2))
        subsets += [nearest_rows(target - basis @ fit, basis.shape[1]) for fit in fits]
    return list({subset.tobytes(): subset for subset in subsets}.values())


def smaller_mode(residual: Array) -> Array:
    """Mark the smaller of two clear modes, which no majority start finds in an even split."""
    centred = residual - residual.mean()
    z = centred / (centred.std() + 1e-300)
    # Sarle's coefficient: 1/3 for Normal residuals, 5/9 for uniform ones, 1 for two points.
    if len(z) < 20 or np.mean(z**3) ** 2 + 1 < 0.7 * np.mean(z**4):
        return np.zeros(len(z), dtype=bool)
    return z * np.mean(z**3) > 0
