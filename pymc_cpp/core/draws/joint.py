"""Joint draws of new rows' predictors, less their means.

    deviation = shared @ z + own . z[keys] + (root of a process's covariance) @ z[rows]

The `Loadings` are those of a draw's posterior, or of the medoid that stands for it. Each standard
Normal ``z`` has a random stream that is named by what it stands for. So rows share it wherever they
are: in any chunk, and in any call with the same seed.
"""

import threading
from collections.abc import Callable

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.jit import compiled
from pymc_cpp._util.streams import Stream, normals
from pymc_cpp._util.threads import thread_map
from pymc_cpp.core.draws.medoids import Medoids
from pymc_cpp.core.linalg.gaussian import Loadings
from pymc_cpp.core.posterior.predictive import Deviations

PROCESS_ROWS = 4096
"""The most rows of an exact Gaussian process whose covariance is factorised at once."""


class _Normals:
    """One stream's draws, made when a key first asks for them."""

    def __init__(self, entropy: int, stream: Stream, total: int) -> None:
        self._source, self._total, self._lock = (entropy, stream), total, threading.Lock()
        self._keys, self._values = np.empty(0, dtype=int), np.empty((0, total), np.float32)

    def lookup(self, keys: Array, draws: Array) -> tuple[Array, Array]:
        """Return each key's line in a table of some draws, and that table."""
        with self._lock:
            if not np.isin(keys, self._keys).all():
                self._keys = np.union1d(self._keys, keys)
                self._values = normals(*self._source, self._keys, self._total)
            known, values = self._keys, self._values
        return np.searchsorted(known, keys), np.take(values, draws, axis=1)

    def __call__(self, keys: Array, draws: Array) -> Array:
        lines, table = self.lookup(keys, draws)
        return table[lines].astype(float)


@compiled
def _add_keyed(own: Array, lines: Array, table: Array, first: int, out: Array) -> None:
    """Add each row's `own` loadings times its `lines` of the table, from column `first` on."""
    for i in range(len(own)):
        for k in range(own.shape[1]):
            loading, line = own[i, k], np.uint64(lines[i, k])
            for t in range(table.shape[1]):
                out[i, np.uint64(first + t)] += loading * table[line, t]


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


def draw_deviations(
    loadings_at: Callable[[int], tuple[Loadings, Array | None]],
    medoids: Medoids,
    entropy: int,
    first_row: int,
    out: Array,
    *,
    standardise: bool,
) -> Deviations:
    """Draw into `out`, of shape (m, T), in which the draws of one medoid lie side by side.

    Parameters
    ----------
    loadings_at : callable
        Maps a medoid's draw to the rows' loadings, and the prior covariance of any process.
    medoids : Medoids
    entropy, first_row : int
        The seed, and the rows' position among all new rows.
    out : ndarray
    standardise : bool
        Give each row a variance of 1, so that each draw can scale it to its own.
    """
    m, total = out.shape
    coefficients, groups, rows = (
        _Normals(entropy, x, total) for x in (Stream.COEFFICIENTS, Stream.GROUPS, Stream.PROCESS)
    )

    order = np.argsort(medoids.labels, kind="stable")
    ends = np.r_[0, np.cumsum(np.bincount(medoids.labels))]

    def draw(loadings: Loadings, scale: Array, draws: Array, table: Array, first: int) -> None:
        """Write to a table's columns, from the `first` on."""
        part = table[:, first : first + len(draws)]
        shared = coefficients(np.arange(loadings.shared.shape[1]), draws)
        np.matmul(scale * loadings.shared, shared, out=part)
        if loadings.keys.size:
            lines, keyed = groups.lookup(loadings.keys, draws)
            own = np.ascontiguousarray(scale * loadings.own)
            _add_keyed(own, np.ascontiguousarray(lines), keyed, first, table)
        if loadings.less is not None:
            gain, whiten, sums = loadings.less
            draw(sums, np.ones(1), draws, drawn := np.empty((len(whiten), len(draws))), 0)
            part -= (scale * gain) @ (whiten @ drawn)

    def fill(number: int) -> None:
        draws, part = (
            order[ends[number] : ends[number + 1]],
            out[:, ends[number] : ends[number + 1]],
        )
        loadings, kernel = loadings_at(medoids.draws[number])
        variance, root = loadings.variances(), None
        if kernel is not None:
            assert loadings.explained is not None
            root = _process_root(kernel, loadings.explained)
            variance = variance + np.square(root).sum(axis=1)
        scale = 1 / np.sqrt(np.where(standardise & (variance > 0), variance, 1.0))[:, None]
        draw(loadings, scale, draws, out, ends[number])
        if root is not None:
            part += (scale * root) @ rows(first_row + np.arange(m), draws)
        if standardise and not variance.all():  # certain at the medoid, but perhaps not elsewhere
            certain = np.flatnonzero(variance == 0)
            part[certain] = rows(first_row + certain, draws)

    list(thread_map(fill, range(len(medoids.draws)), parallel=standardise))
    return Deviations(out, np.argsort(order), standardise)
