"""What every conditioning gives: the five arrays of ``docs/method.md``."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from pymc_cpp._util.arrays import Array, Matrix
from pymc_cpp.core.model.matrices import ModelMatrices, NewMatrices

# Above this leverage, the other rows say next to nothing about a row.
ISOLATED = 0.9
NARROW = 48
"""The most shared coefficients for which a forecast has a `Coupling`."""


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
    """

    shared: Array
    keys: Array
    own: Array
    explained: Array | None = None

    @classmethod
    def of_shared(cls, shared: Array) -> "Loadings":
        """Describe rows that have no variables of their own."""
        return cls(shared, np.empty((len(shared), 0), dtype=int), np.empty((len(shared), 0)))

    def with_fresh(self, new: NewMatrices) -> "Loadings":
        """Add the effects of the groups that the model lacks."""
        if new.fresh is None:
            return self
        keys, own = new.fresh
        return replace(self, keys=np.hstack([self.keys, keys]), own=np.hstack([self.own, own]))

    def sample(self, generator: np.random.Generator, size: int) -> Array:
        """Draw them without any process, with shape (size, m)."""
        distinct, places = np.unique(self.keys, return_inverse=True)
        keyed = generator.standard_normal((size, len(distinct)))[:, places.reshape(self.keys.shape)]
        shared = generator.standard_normal((size, self.shared.shape[1])) @ self.shared.T
        return shared + (keyed * self.own).sum(axis=-1)

    def variances(self) -> Array:
        """Return the variances without any process, of shape (m,)."""
        return np.square(self.shared).sum(axis=1) + np.square(self.own).sum(axis=1)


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

    def coefficient_forecast(self, training: ModelMatrices, columns: Array) -> Forecast:
        """Return the posterior of s coefficients, as that of new rows which hold one each."""
        (n, p), s = training.design.shape, len(columns)
        units = sparse.csr_array((np.ones(s), columns, np.arange(s + 1)), (s, p))
        new = NewMatrices(np.zeros(s), units, np.ones(s))
        if training.kernel is not None:
            new = replace(new, design=units.toarray(), cross=np.zeros((s, n)))
        return self.forecast(new)

    def coefficient_moments(self, training: ModelMatrices, columns: Array) -> tuple[Array, Array]:
        """Return their mean, of shape (s,), and their covariance."""
        forecast = self.coefficient_forecast(training, columns)
        found = forecast.loadings()
        covariance = found.shared @ found.shared.T
        for keys, own in zip(found.keys.T, found.own.T, strict=True):
            covariance += np.equal.outer(keys, keys) * np.outer(own, own)
        return forecast.mean, covariance
