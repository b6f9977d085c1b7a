"""Standard Normal draws, for each new row and draw, that are correlated as the rows' means are.

Each row keeps its own variance at every draw. The correlations come from the nearest of a few
central draws, the anchors. Every independent variable has a random stream that is named by what it
stands for, so rows share it wherever they are: in any chunk, or in any call with the same seed.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.jit import compiled
from pymc_cpp._util.slices import runs
from pymc_cpp._util.streams import Stream, normals
from pymc_cpp._util.threads import thread_map
from pymc_cpp.core.gaussian.posterior import Loadings

PROCESS_ROWS = 4096
"""The most rows of an exact Gaussian process whose covariance is factorised at once."""
_LEAST_ROWS, _RUN_VALUES = 64, 2**19


def _process_root(kernel: Array, explained: Array) -> Array:
    """Factorise a covariance that is nearly singular, with the least jitter that works."""
    covariance, scale = kernel - explained @ explained.T, np.diag(kernel).max() + 1e-300
    for jitter in 10.0 ** np.arange(-12, -4, 2):
        try:
            return np.linalg.cholesky(covariance + jitter * scale * np.eye(len(kernel)))
        except np.linalg.LinAlgError:
            continue
    variances, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(np.maximum(variances, 0.0))


@compiled
def _add_keyed(own: Array, lines: Array, keyed: Array, start: int, stop: int, out: Array) -> None:
    for i in range(len(own)):
        for k in range(own.shape[1]):
            loading, line = own[i, k], np.uint64(lines[i, k])
            for t in range(start, stop):
                out[i, np.uint64(t)] += loading * keyed[line, np.uint64(t)]


def fill_latent(
    found: Sequence[Loadings],
    kernel: Callable[[int], Array] | None,
    ends: Array,
    entropy: int,
    first_row: int,
    out: Array,
) -> None:
    """Fill `out`, of shape (m, T), with the draws sorted by anchor.

    Parameters
    ----------
    found : sequence of Loadings
        One for each anchor.
    kernel : callable, optional
        Maps an anchor's number to the prior covariance of a process among the rows.
    ends : ndarray
        As in `Anchors`.
    """
    m, total = out.shape
    width = max(x.shared.shape[1] for x in found)
    shared = normals(entropy, Stream.COEFFICIENTS, np.arange(width), total)
    keys = np.unique(np.concatenate([x.keys.ravel() for x in found]))
    keyed = normals(entropy, Stream.GROUPS, keys, total)
    # One of these serves a process, and a row whose mean is certain.
    variances = [x.variances() for x in found]
    lone = kernel or not np.all(variances)
    own = normals(entropy, Stream.PROCESS, first_row + np.arange(m if lone else 0), total)

    def fill(j: int, rows: slice) -> None:
        loadings, span = found[j], slice(*ends[j : j + 2])
        variance, part = variances[j][rows], out[rows, span]
        if kernel is not None:
            assert loadings.explained is not None
            root = _process_root(kernel(j), loadings.explained)
            variance = variance + np.square(root).sum(axis=1)
        scale = 1 / np.sqrt(np.where(variance > 0, variance, 1.0))[:, None]
        common = shared[: loadings.shared.shape[1], span].astype(float)
        np.matmul(loadings.shared[rows] * scale, common, out=part)
        if keys.size:
            lines = np.searchsorted(keys, loadings.keys[rows])
            _add_keyed(loadings.own[rows] * scale, lines, keyed, span.start, span.stop, out[rows])
        if kernel is not None:
            part += (root * scale) @ own[:, span].astype(float)
        if not variance.all():
            part[variance == 0] = own[rows][variance == 0, span]

    def fill_rows(rows: slice) -> None:
        for j in range(len(found)):
            fill(j, rows)

    if kernel is None:
        list(thread_map(fill_rows, runs(m, max(_LEAST_ROWS, _RUN_VALUES // total)), heavy=True))
    else:  # a process joins all rows
        list(thread_map(partial(fill, rows=slice(m)), range(len(found))))
