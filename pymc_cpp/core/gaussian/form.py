"""The Gaussian form: all that a reader tells the core about a fit.

Given one vector of hyperparameters, the responses are

    y = offset + design @ coefficients + process + noise

where the coefficients have a Gaussian prior and the optional process has covariance ``kernel``.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pymc_cpp._util.arrays import Array, Matrix, stack_rows
from pymc_cpp._util.slices import runs
from pymc_cpp.core.families import Family, Normal
from pymc_cpp.core.gaussian.sparse.blocks import Blocks

Rows = dict[str, Array]
"""A reader's encoding of new rows: arrays whose first axis runs over the rows."""
UNSEEN = "unseen_group"
"""The key under which a reader marks the rows of groups that had no training rows."""


def count_rows(rows: Rows) -> int:
    """Return the number of encoded rows."""
    return len(next(iter(rows.values())))


def take_rows(rows: Rows, index: Array | slice) -> Rows:
    """Select some of the encoded rows."""
    return {name: values[index] for name, values in rows.items()}


def pieces(rows: Rows, size: int) -> list[Rows]:
    """Split the encoded rows into runs of at most `size`."""
    return [take_rows(rows, run) for run in runs(count_rows(rows), size)]


@dataclass(frozen=True)
class Prior:
    """A Gaussian prior, written as ``root @ coefficients ~ N(target, I)``.

    This form holds flat priors (no rows) and Normal hyper-means without special cases.

    Attributes
    ----------
    root : ndarray or csr_array of shape (r, p)
    target : ndarray of shape (r,)
    log_norm : float
        Log of the normalising constant, up to terms free of the hyperparameters.
    """

    root: Matrix
    target: Array
    log_norm: float = 0.0

    @classmethod
    def product(cls, factors: Sequence["Prior"]) -> "Prior":
        """Multiply Gaussian factors on the same coefficients."""
        return cls(
            stack_rows([factor.root for factor in factors]),
            np.concatenate([factor.target for factor in factors]),
            sum(factor.log_norm for factor in factors),
        )


@dataclass(frozen=True)
class NewRows:
    """The model of new responses at one vector of hyperparameters.

    Attributes
    ----------
    offset : ndarray of shape (m,)
    design : ndarray or csr_array of shape (m, p)
    noise : ndarray of shape (m,)
        Noise variances.
    variance : ndarray of shape (m,) or float
        Prior variance outside the design: that of a process, or of an unseen group.
    cross : ndarray of shape (m, n), optional
        Covariance of the process with the training rows.
    fresh : pair of ndarray of shape (m, s), optional
        The keys of unseen groups' effects, and the rows' loadings on them; see `Loadings`.
    """

    offset: Array
    design: Matrix
    noise: Array
    variance: Array | float = 0.0
    cross: Array | None = None
    fresh: tuple[Array, Array] | None = None


@dataclass(frozen=True)
class Training:
    """The model of the training responses at one vector of hyperparameters.

    Attributes
    ----------
    offset : ndarray of shape (n,)
    design : ndarray or csr_array of shape (n, p)
    prior : Prior
    noise : ndarray of shape (n,)
        Noise variances.
    kernel : ndarray of shape (n, n), optional
        Covariance of the process, without the noise.
    blocks : Blocks, optional
        For a sparse design and prior, the coefficients to eliminate first.
    """

    offset: Array
    design: Matrix
    prior: Prior
    noise: Array
    kernel: Array | None = None
    blocks: Blocks | None = None

    def as_new(self, index: Array) -> NewRows:
        """Describe fresh responses at the predictors of some training rows."""
        rows = NewRows(self.offset[index], self.design[index], self.noise[index])
        if self.kernel is None:
            return rows
        return replace(rows, variance=self.kernel[index, index], cross=self.kernel[index])


@dataclass(frozen=True)
class Hyperparameters:
    """The draws of everything that is conditioned on, not integrated out.

    Attributes
    ----------
    draws : ndarray of shape (T, D)
    names : tuple of str
        For each column, the variable that it belongs to.
    bounds : ndarray of shape (D, 2)
        The support of each column; NaN where it is not an interval, as for a simplex.
    log_prior : callable
        Log prior density of one vector of shape (D,), up to a constant.
    """

    draws: Array
    names: tuple[str, ...]
    bounds: Array
    log_prior: Callable[[Array], float]

    def centre(self) -> Array:
        """Return the draw, of shape (D,), that lies nearest to the median of all."""
        return self.draws[self._central]

    @cached_property
    def _central(self) -> int:
        spread = self.draws.std(axis=0)
        distance = (self.draws - np.median(self.draws, axis=0)) / np.where(spread > 0, spread, 1)
        return int(np.argmin(np.square(distance).sum(axis=1)))

    def sample(self, size: int) -> Array:
        """Return indices of at most `size` draws, stratified on the first hyperparameter."""
        total, width = self.draws.shape
        order = np.argsort(self.draws[:, 0], kind="stable") if width else np.arange(total)
        size = min(size, total)
        return order[((np.arange(size) + 0.5) * total / size).astype(int)]


@dataclass(frozen=True)
class Scalings:
    """How the models at K vectors of hyperparameters differ from the first, if only by factors.

    Attributes
    ----------
    columns : ndarray of shape (K, p)
        Factors on the design's columns.
    prior : ndarray of shape (K, r)
        Factors on the first r rows of the prior.
    noise : ndarray of shape (K,)
        Factors on the noise variance.
    """

    columns: Array
    prior: Array
    noise: Array


@dataclass(frozen=True)
class GaussianForm:
    """A fit, as a Gaussian model for each draw of its hyperparameters.

    Attributes
    ----------
    response : ndarray of shape (n,)
    hyper : Hyperparameters
    training : callable
        Maps hyperparameters of shape (D,) to a `Training`.
    new_rows : callable
        Maps encoded rows to a function from hyperparameters to `NewRows`. The two steps let a
        reader do once whatever the hyperparameters do not affect.
    family : Family
        The distribution of new responses.
    precisions : ndarray of shape (n,), optional
        The family's working precisions, such as those of a Student-t.
    robust_weights : ndarray of shape (n,), optional
        How well each row conforms, from 0 to 1.
    recentred : ndarray of shape (n,), optional
        What robust mode has added to the training rows' offsets, on account of skewed noise.
    anchored : ndarray of bool, shape (n,), optional
        Rows whose terms of the objective are centred on the plug-in mean.
    kernel_among : callable, optional
        Like `new_rows`, but gives the covariance of the process among them, of shape (m, m).
    scalings : callable, optional
        Maps hyperparameters of shape (K, D) to a guess at their `Scalings`, all at once.
    """

    response: Array
    hyper: Hyperparameters
    training: Callable[[Array], Training]
    new_rows: Callable[[Rows], Callable[[Array], NewRows]]
    family: Family = field(default_factory=Normal)
    precisions: Array | None = None
    robust_weights: Array | None = None
    recentred: Array | None = None
    anchored: Array | None = None
    kernel_among: Callable[[Rows], Callable[[Array], Array]] | None = None
    scalings: Callable[[Array], Scalings] | None = None

    def row_weights(self) -> Array:
        """Return what divides each row's noise variance, as a new array of shape (n,)."""
        weights = np.ones(len(self.response))
        for factor in (self.precisions, self.robust_weights):
            weights *= 1.0 if factor is None else factor
        return weights

    def with_draws(self, draws: Array) -> "GaussianForm":
        """Return the same model with other hyperparameter draws, of shape (T, D)."""
        return replace(self, hyper=replace(self.hyper, draws=draws))
