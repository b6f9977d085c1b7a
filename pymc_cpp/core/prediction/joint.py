"""Standard Normal draws, for each new row and draw, that are correlated as the rows' means are.

Each row keeps its own variance at every draw. The correlations come from the nearest of a few
central draws, the anchors. Every independent variable has a random stream that is named by what it
stands for, so rows share it wherever they are: in any chunk, or in any call with the same seed.
"""

from dataclasses import dataclass

import numpy as np
from scipy.cluster.vq import vq

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.streams import Stream, normals
from pymc_cpp._util.threads import thread_map
from pymc_cpp.core.draws.coordinates import whitened
from pymc_cpp.core.draws.estimator import Estimator
from pymc_cpp.core.gaussian.form import Rows
from pymc_cpp.core.gaussian.posterior import Loadings

PROCESS_ROWS = 4096
"""The most rows of an exact Gaussian process whose covariance is factorised at once."""
_ANCHORS_PER_HYPERPARAMETER, _MOST_ANCHORS = 3, 8
_CLUSTERING_STEPS = 3


@dataclass(frozen=True)
class Anchors:
    """A few of an estimator's points, each with the draws that lie nearest to it.

    Attributes
    ----------
    points : ndarray of shape (k,)
    ends : ndarray of shape (k + 1,)
        With the draws sorted by anchor, those of anchor ``j`` are ``ends[j]:ends[j + 1]``.
    position : ndarray of shape (T,)
        Each draw's place in that order.
    """

    points: Array
    ends: Array
    position: Array

    @classmethod
    def of(cls, estimator: Estimator) -> "Anchors":
        """Cluster the draws by k-means, and take a draw near each centre."""
        nodes, width = estimator.nodes, estimator.form.hyper.draws.shape[1]
        survey = estimator.survey
        coordinates = whitened(nodes.points) if survey is None else survey.coordinates
        places = np.c_[coordinates.T, np.zeros(len(nodes.points))]
        count = int(np.clip(_ANCHORS_PER_HYPERPARAMETER * width, 1, _MOST_ANCHORS))
        centres = places[nodes.inverse[estimator.form.hyper.sample(count)]]
        for _ in range(_CLUSTERING_STEPS):
            labels = vq(places, centres, check_finite=False)[0]
            centres = np.array([places[labels == k].mean(axis=0) for k in np.unique(labels)])
        # A survey has conditioned on its first draws already.
        among = np.arange(len(places)) if survey is None else next(survey.stages()).points
        points = np.unique(among[vq(centres, places[among], check_finite=False)[0]])
        labels = vq(places, places[points], check_finite=False)[0][nodes.inverse]
        ends = np.r_[0, np.cumsum(np.bincount(labels, minlength=len(points)))]
        return cls(points, ends, np.argsort(np.argsort(labels, kind="stable")))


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


def fill_latent(
    estimator: Estimator, anchors: Anchors, rows: Rows, entropy: int, first_row: int, out: Array
) -> None:
    """Fill `out`, of shape (m, T), with the draws in the order of ``anchors.position``."""
    (m, total), form = out.shape, estimator.form
    found = list(estimator.sweep(anchors.points, rows, lambda _, forecast: forecast.loadings()))
    width = max(x.shared.shape[1] for x in found)
    shared = normals(entropy, Stream.COEFFICIENTS, np.arange(width), total)
    keys = np.unique(np.concatenate([x.keys.ravel() for x in found]))
    keyed = normals(entropy, Stream.GROUPS, keys, total)
    # One of these serves a process, and a row whose mean is certain.
    lone = form.kernel_among or any(not x.variances().all() for x in found)
    own = normals(entropy, Stream.PROCESS, first_row + np.arange(m if lone else 0), total)
    kernel = form.kernel_among(rows) if form.kernel_among else None

    def fill(j: int) -> None:
        loadings: Loadings = found[j]
        span, variance = slice(*anchors.ends[j : j + 2]), loadings.variances()
        if kernel is not None:
            assert loadings.explained is not None
            among = kernel(estimator.nodes.points[anchors.points[j]])
            root = _process_root(among, loadings.explained)
            variance += np.square(root).sum(axis=1)
        scale = 1 / np.sqrt(np.where(variance > 0, variance, 1.0))[:, None]
        part = out[:, span]
        common = shared[: loadings.shared.shape[1], span].astype(float)
        np.matmul(loadings.shared * scale, common, out=part)
        for key, values in zip(loadings.keys.T, loadings.own.T, strict=True):
            part += values[:, None] * scale * keyed[np.searchsorted(keys, key), span]
        if kernel is not None:
            part += (root * scale) @ own[:, span].astype(float)
        if not variance.all():
            part[variance == 0] = own[variance == 0, span]

    list(thread_map(fill, range(len(found))))
