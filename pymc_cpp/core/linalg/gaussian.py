"""What every conditioning gives: the five arrays of ``docs/method.md``."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pymc_cpp._util.arrays import Array, Matrix, to_dense
from pymc_cpp.core.model.matrices import ModelMatrices, NewMatrices

NARROW = 48
"""The most shared coefficients for which a forecast has a `Coupling`."""


class NeedsDenseError(ArithmeticError):
    """Sparse algebra cannot give an accurate answer."""


@dataclass(frozen=True)
class LeaveOneOut:
    """What the other rows predict for each training row. All shapes are (n,).

    Attributes
    ----------
    residual : ndarray
        The response minus its leave-one-out mean.
    latent : ndarray
        Leave-one-out variance of the noise-free response.
    noise : ndarray
        Noise variance of a clean response.
    variance : ndarray
        Leave-one-out variance under the row weights: ``latent + noise / weight``.
    """

    residual: Array
    latent: Array
    noise: Array
    variance: Array

    @property
    def leverage(self) -> Array:
        """The weight of each response in its own fitted value."""
        return np.minimum(self.latent / self.variance, 1.0)

    def centred_on_plugin(self, rows: Array | None) -> "LeaveOneOut":
        """Centre some rows' wells on the plug-in mean."""
        return self if rows is None else replace(self, residual=np.where(rows, 0.0, self.residual))


@dataclass(frozen=True)
class Loadings:
    """The noise-free part of m new responses, as sums of independent standard Normal variables.

    Attributes
    ----------
    shared : ndarray of shape (m, r)
        On variables that all rows share.
    keys, own : ndarray of shape (m, s)
        On variables that only the rows with the same key share, such as a group's effects.
    explained : ndarray of shape (m, n), optional
        A process adds a part whose covariance is its kernel less ``explained @ explained.T``.
    less : tuple, optional
        Matrices ``H`` and ``W``, of shape (m, k) and (k, k), and the `Loadings` of k sums. The
        rows lose ``H W`` times those, and with that the covariance ``H H'``.
    """

    shared: Array
    keys: Array
    own: Array
    explained: Array | None = None
    less: "tuple[Array, Array, Loadings] | None" = None

    @classmethod
    def of_shared(cls, shared: Array) -> "Loadings":
        """Describe rows that have no variables of their own."""
        return cls(shared, np.empty((len(shared), 0), dtype=int), np.empty((len(shared), 0)))

    def with_fresh(self, new: NewMatrices) -> "Loadings":
        """Add the effects of the groups, and of the steps, that the model lacks."""
        if new.fresh is None:
            return self
        keys, own = new.fresh()
        return replace(self, keys=np.hstack([self.keys, keys]), own=np.hstack([self.own, own]))

    def keyed(self) -> tuple[Array, Matrix]:
        """Return the d distinct keys, and `own` as a sparse matrix of shape (m, d)."""
        distinct, places = np.unique(self.keys, return_inverse=True)
        m, s = self.keys.shape
        entries = self.own.ravel(), places.ravel(), s * np.arange(m + 1)
        return distinct, sparse.csr_array(entries, (m, len(distinct)))

    def variances(self) -> Array:
        """Return the variances without any process, of shape (m,)."""
        lost = 0.0 if self.less is None else np.square(self.less[0]).sum(axis=1)
        whole = np.square(self.shared).sum(axis=1) + np.square(self.own).sum(axis=1)
        return np.maximum(whole - lost, 0.0)


class Combinations(NamedTuple):
    """The posterior of k linear combinations of the coefficients.

    Attributes
    ----------
    mean : ndarray of shape (k,)
    covariances : ndarray of shape (p, k)
        With each coefficient.
    loadings : Loadings
    """

    mean: Array
    covariances: Array
    loadings: Loadings


@dataclass(frozen=True)
class Neighbourhoods:
    """The training rows, by block; a dense design has none.

    Attributes
    ----------
    rows, starts : ndarray
        The rows of block ``g`` are ``rows[starts[g]:starts[g + 1]]``.
    local, shared : ndarray of shape (n, q) and (n, r)
        Their loadings times their precisions, in Fortran's order.
    sums : dict
        For the solver to keep its sums over all rows in.
    """

    rows: Array
    starts: Array
    local: Array
    shared: Array
    sums: dict[Any, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Coupling:
    """The weights of training rows in m new rows, by parts.

    Row ``i`` has weight ``shared . shared[i] + local . local[i]``, the last term only if it is in
    the new row's `group`.
    """

    training: Neighbourhoods
    group: Array
    local: Array
    shared: Array


@dataclass(frozen=True)
class Forecast:
    """The plug-in predictive of new rows.

    Attributes
    ----------
    mean, latent, noise : ndarray of shape (m,)
        The mean, and the two parts of the variance.
    influence : callable
        Maps an index into the new rows to the weights, of shape (rows, n), that the training
        responses have in their means.
    loadings : callable
        Returns the `Loadings`, which joint draws need.
    coupling : Coupling, optional
    sparse_influence : callable, optional
        Gives the transpose of `influence` as the product of a CSR matrix and a dense one.
    """

    mean: Array
    latent: Array
    noise: Array
    influence: Callable[[Array | slice], Array]
    loadings: Callable[[], Loadings]
    coupling: Coupling | None = None
    sparse_influence: Callable[[Array | slice], tuple[Matrix, Array]] | None = None

    @property
    def variance(self) -> Array:
        """Predictive variance, of shape (m,)."""
        return self.latent + self.noise


class GaussianPosterior:
    """A model conditioned on its responses, at one vector of hyperparameters.

    Attributes
    ----------
    loo : LeaveOneOut
    log_evidence : float
        Log marginal likelihood up to a constant, each row counting as much as its weight.
    nbytes : int
        Roughly the memory held.
    values_per_row : int
        Roughly how many numbers a forecast holds for each new row.
    pairs_near_rows : bool
        Whether a new row needs few of the training rows.
    """

    loo: LeaveOneOut
    log_evidence: float
    nbytes: int
    values_per_row: int
    pairs_near_rows: bool = False

    def forecast(self, new: NewMatrices) -> Forecast:
        """Return the plug-in predictive of new rows."""
        raise NotImplementedError

    def _of_coefficients(self, training: ModelMatrices, columns: Array | None = None) -> Forecast:
        """Return the posterior of some coefficients, as that of new rows which hold one each."""
        n, p = training.design.shape
        s = p if columns is None else len(columns)
        places = np.arange(p) if columns is None else columns
        units = sparse.csr_array((np.ones(s), places, np.arange(s + 1)), (s, p))
        new = NewMatrices(np.zeros(s), units, np.ones(s))
        if training.kernel is not None:
            new = replace(new, design=units.toarray(), cross=np.zeros((s, n)))
        return self.forecast(new)

    def coefficient_moments(self, training: ModelMatrices, columns: Array) -> tuple[Array, Array]:
        """Return the mean of s coefficients, of shape (s,), and their covariance."""
        forecast = self._of_coefficients(training, columns)
        loadings = forecast.loadings()
        own = loadings.keyed()[1]
        covariance = loadings.shared @ loadings.shared.T + to_dense(own @ own.T)
        if loadings.less is not None:
            covariance -= loadings.less[0] @ loadings.less[0].T
        return forecast.mean, covariance

    def draw_coefficients(
        self, training: ModelMatrices, generator: np.random.Generator, size: int
    ) -> tuple[Array, Array]:
        """Return the coefficients' mean, (p,), and draws of their deviations from it, (size, p)."""
        forecast = self._of_coefficients(training)
        loadings = forecast.loadings()
        parts = loadings.keyed()[1], loadings.shared
        first, second = (generator.standard_normal((size, x.shape[1])) @ x.T for x in parts)
        return forecast.mean, first + second

    def combinations(self, training: ModelMatrices, rows: Array) -> Combinations:
        """Return the posterior of ``rows @ coefficients``, for dense rows of shape (k, p)."""
        forecast = self._of_coefficients(training)
        each = forecast.loadings()
        keys, own = each.keyed()
        sums = Loadings(rows @ each.shared, np.tile(keys, (len(rows), 1)), rows @ own)
        covariances = each.shared @ sums.shared.T + own @ sums.own.T
        return Combinations(rows @ forecast.mean, covariances, sums)

    def covariance_of_sums(self, training: ModelMatrices, sums: Matrix, *, pairs: bool) -> Array:
        """Return the variances of k weighted `sums` of the training rows' predictors, (k, n).

        With `pairs`, return their covariance, of shape (k, k).
        """
        each = self.forecast(training.as_new(np.arange(sums.shape[1]))).loadings()
        shared, own = sums @ each.shared, sums @ each.keyed()[1]
        if not pairs and each.explained is None:
            return np.square(shared).sum(axis=1) + (own * own).sum(axis=1)
        covariance = shared @ shared.T + to_dense(own @ own.T)
        if each.explained is not None:
            explained = sums @ each.explained
            covariance += sums @ (sums @ training.kernel).T - explained @ explained.T
        return covariance if pairs else np.diag(covariance)
