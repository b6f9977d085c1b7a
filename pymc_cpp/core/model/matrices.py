"""The model matrices of some rows, at one vector of hyperparameters.

    eta   = offset + design @ coefficients + process
    z     = eta + N(0, noise), independently in each row

The coefficients have a Gaussian prior, and the optional process has covariance ``kernel``. With
Normal noise, ``z`` is the response. Under a link, it is the linear predictor, and ``noise`` is the
variance of a random effect for each row: usually 0.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_cpp._util.arrays import Array, Matrix, stack_rows
from pymc_cpp._util.slices import runs
from pymc_cpp.core.model.band import Band
from pymc_cpp.core.model.blocks import Blocks

Rows = dict[str, Array]
"""A reader's encoding of new rows: arrays whose first axis runs over the rows."""
BEYOND = "beyond_the_model"
"""The key of the rows that are of a group or a step for which the model has no element."""
UNSEEN = "unseen_group"
"""The key under which a reader marks the rows of groups that had no training rows."""
CENSORING = "censoring"
"""The key under which it marks held-out responses that are only an upper (-1) or lower (1) limit of
the true one; exact ones have 0."""


def count_rows(rows: Rows) -> int:
    """Return the number of encoded rows."""
    return len(next(iter(rows.values())))


def take_rows(rows: Rows, index: Array | slice) -> Rows:
    """Select some of the encoded rows."""
    return {name: values[index] for name, values in rows.items()}


def pieces(rows: Rows, size: int) -> list[Rows]:
    """Split the encoded rows into runs of at most `size`."""
    return [take_rows(rows, run) for run in runs(count_rows(rows), size)]


def _widened(matrix: Matrix, columns: Array) -> Matrix:
    if sparse.issparse(matrix):
        return sparse.hstack([matrix, sparse.csr_array(columns)], format="csr")
    return np.hstack([matrix, columns])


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
    sums : ndarray of shape (k, p), optional
        A few more rows, with a target of 0. They are dense, and so are kept from sparse algebra.
    """

    root: Matrix
    target: Array
    log_norm: float = 0.0
    sums: Array | None = None

    @classmethod
    def product(cls, factors: Sequence["Prior"]) -> "Prior":
        """Multiply Gaussian factors on the same coefficients."""
        sums = [factor.sums for factor in factors if factor.sums is not None]
        return cls(
            stack_rows([factor.root for factor in factors]),
            np.concatenate([factor.target for factor in factors]),
            sum(factor.log_norm for factor in factors),
            np.vstack(sums) if sums else None,
        )

    def with_sums_as_rows(self) -> "Prior":
        """Return the same prior with all its rows in `root`."""
        if self.sums is None:
            return self
        target = np.r_[self.target, np.zeros(len(self.sums))]
        return Prior(stack_rows([self.root, self.sums]), target, self.log_norm)

    def mapped(self, function: Callable[[Matrix], Matrix]) -> "Prior":
        """Change the columns of all rows."""
        sums = None if self.sums is None else function(self.sums)
        return replace(self, root=function(self.root), sums=sums)


@dataclass(frozen=True)
class NewMatrices:
    """The model matrices of new rows, at one vector of hyperparameters.

    Attributes
    ----------
    offset : ndarray of shape (m,)
    design : ndarray or csr_array of shape (m, p)
    noise : ndarray of shape (m,)
        The variance of what each row has to itself.
    variance : ndarray of shape (m,) or float
        Prior variance outside the design: that of a process, an unseen group or future steps.
    cross : ndarray of shape (m, n), optional
        Covariance of the process with the training rows.
    fresh : callable, optional
        Returns the keys of unseen groups' effects and of future steps, and the rows' loadings on
        them, both of shape (m, s); see `Loadings`.
    """

    offset: Array
    design: Matrix
    noise: Array
    variance: Array | float = 0.0
    cross: Array | None = None
    fresh: Callable[[], tuple[Array, Array]] | None = None

    def with_columns(self, columns: Array) -> "NewMatrices":
        """Append columns of shape (m, k) to the design."""
        return replace(self, design=_widened(self.design, columns))


@dataclass(frozen=True)
class ModelMatrices:
    """The model matrices of the training rows, at one vector of hyperparameters.

    Attributes
    ----------
    offset : ndarray of shape (n,)
    design : ndarray or csr_array of shape (n, p)
    prior : Prior
    noise : ndarray of shape (n,)
        The variance of what each row has to itself.
    kernel : ndarray of shape (n, n), optional
        Covariance of the process, without the noise.
    sparsity : Blocks or Band, optional
        For a sparse design and prior, the coefficients to eliminate first.
    """

    offset: Array
    design: Matrix
    prior: Prior
    noise: Array
    kernel: Array | None = None
    sparsity: Blocks | Band | None = None

    def with_more_noise(self, variance: Array) -> "ModelMatrices":
        """Add to each row's noise variance."""
        return replace(self, noise=self.noise + variance)

    def with_columns(self, columns: Array, sd: Array) -> "ModelMatrices":
        """Append columns, (n, k), whose coefficients are Normal around 0 with these `sd`."""
        k, p = len(sd), self.design.shape[1]
        own = Prior(np.c_[np.zeros((k, p)), np.diag(1 / sd)], np.zeros(k), -np.log(sd).sum())
        prior = self.prior.mapped(lambda x: _widened(x, np.zeros((x.shape[0], k))))
        return replace(
            self,
            design=_widened(self.design, columns),
            prior=Prior.product([prior, own]),
            sparsity=self.sparsity and self.sparsity.with_shared(k),
        )

    def rarest_columns(self) -> Array:
        """Number the rows, (n,), by the least used column that each has, such as its group's."""
        used = sparse.csr_array(self.design != 0)
        if not used.shape[1]:
            return np.zeros(used.shape[0])
        ranks = 1 + np.argsort(np.argsort(-used.sum(axis=0), kind="stable"))
        return used.multiply(ranks).max(axis=1).toarray().ravel()

    def as_new(self, index: Array) -> NewMatrices:
        """Describe fresh responses at the predictors of some training rows."""
        rows = NewMatrices(self.offset[index], self.design[index], self.noise[index])
        if self.kernel is None:
            return rows
        return replace(rows, variance=self.kernel[index, index], cross=self.kernel[index])


class Scalings(NamedTuple):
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
