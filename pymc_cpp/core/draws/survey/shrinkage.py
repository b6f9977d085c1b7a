"""The plug-in mean at every draw of a shrinkage prior, from one Gram matrix.

With dozens of local scales, no polynomial follows the mean. But where the hyperparameters only
scale the design's columns by ``c``, the prior's rows by ``r`` and the noise by ``s``, the
coefficients solve ``(c G c / s + P' r**2 P) b = c g / s + P' r**2 t``, with ``G`` and ``g`` fixed.
`survey` takes the result as a first guess, and checks it like any other.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pymc_cpp._util.arrays import Array, to_dense
from pymc_cpp._util.jit import compiled
from pymc_cpp._util.slices import runs
from pymc_cpp._util.threads import thread_map
from pymc_cpp.core.draws.survey.expansion import Expansion
from pymc_cpp.core.gaussian.conditioning import condition
from pymc_cpp.core.gaussian.form import GaussianForm, Scalings, Training

_FEWEST_HYPERPARAMETERS = 3  # with fewer, a polynomial is as fast
MANY_HYPERPARAMETERS = 12
"""With more, a survey's sample is too small to follow each of them."""
_MOST_COLUMNS = 1000
_SPARSE_HYPERPARAMETERS = 8  # a sparse model's own solves are cheap, and up to here few
_BATCH_VALUES = 2**18
_CHECKED_ROWS = 16
_PRIOR_ENTRIES = 16  # for each coefficient, in the prior's precision


@dataclass(frozen=True)
class Shrinkage:
    """The posterior means of the coefficients at U points.

    Attributes
    ----------
    reference : ndarray of shape (D,)
        The hyperparameters whose design they multiply.
    coefficients : ndarray of shape (p, U)
    factors : ndarray of shape (U, p)
        Roughly the share of each coefficient's precision that comes from the data.
    scalings : Scalings
        Of each point, relative to the reference.
    expansion : Expansion, optional
        Only where the hyperparameters are many.
    """

    reference: Array
    coefficients: Array
    factors: Array
    scalings: Scalings
    expansion: Expansion | None = None

    @property
    def summaries(self) -> Array:
        """The log of the noise and the number of effective coefficients, of shape (2, U)."""
        return np.stack([np.log(self.scalings.noise), self.factors.sum(axis=1)])


def _solve_all(form: GaussianForm, training: Training, scalings: Scalings) -> tuple[Array, Array]:
    design, root = to_dense(training.design), sparse.csr_array(training.prior.root)
    weighted = design.T * (form.row_weights() / training.noise)
    gram, moment, p = weighted @ design, weighted @ (form.response - training.offset), len(weighted)
    outer = _outer(root)
    precisions = np.ones((len(scalings.noise), root.shape[0]))
    precisions[:, : scalings.prior.shape[1]] = scalings.prior**2
    used = np.unique(outer.indices).astype(np.int64)
    added = np.ascontiguousarray(precisions @ outer[:, used])
    factors = scalings.columns / np.sqrt(scalings.noise)[:, None]
    right = factors * moment / np.sqrt(scalings.noise)[:, None]
    right += (precisions * training.prior.target) @ root

    def solve(batch: slice) -> None:
        _solve_scaled(gram, factors[batch], used, added[batch], right[batch])

    list(thread_map(solve, runs(len(right), max(1, _BATCH_VALUES // p**2)), heavy=True))
    informed = factors**2 * np.diag(gram)
    return (right * scalings.columns).T, informed / (informed + precisions @ root.power(2))


@compiled
def _solve_scaled(gram: Array, factors: Array, places: Array, added: Array, right: Array) -> None:
    """Solve in place with each ``outer(factors, factors) * gram``, plus `added` at flat `places`.

    Cholesky's method is twice as fast as NumPy's batched solver, which also needs all the matrices.
    """
    p = len(gram)
    lower, inverse = np.zeros((p + 1, p)), np.empty(p)
    flat = lower.reshape(-1)
    for draw in range(len(right)):
        for i in range(p):
            for j in range(i + 1):
                lower[i, j] = factors[draw, i] * gram[i, j] * factors[draw, j]
            lower[p, i] = right[draw, i]  # as a further row, it is solved for on the way
        for k in range(places.size):
            flat[places[k]] += added[draw, k]
        for j in range(p):
            for i in range(j, p + 1):
                row, rest = np.uint64(i), 0.0
                for k in range(j):
                    rest += lower[row, k] * lower[j, k]
                lower[row, j] -= rest
            inverse[j] = 1 / np.sqrt(lower[j, j])
            for i in range(j + 1, p + 1):
                lower[np.uint64(i), j] *= inverse[j]
        for i in range(p - 1, -1, -1):
            right[draw, i] = found = lower[p, i] * inverse[i]
            for k in range(i):
                lower[p, k] -= found * lower[i, k]


def _outer(root: sparse.csr_array) -> sparse.csr_array:
    """Return a matrix whose row k is the outer product of row k with itself, flattened."""
    entries, (rows, p) = root.tocoo(), root.shape
    owner = sparse.csr_array((np.ones(entries.nnz), (np.arange(entries.nnz), entries.row)))
    left, right = (owner @ owner.T).nonzero()
    places = entries.row[left], entries.col[left].astype(int) * p + entries.col[right]
    return sparse.csr_array((entries.data[left] * entries.data[right], places), shape=(rows, p * p))


def find_shrinkage(form: GaussianForm, points: Array) -> Shrinkage | None:
    """Solve at points of shape (U, D); return None if the model is not of this kind."""
    if form.scalings is None or points.shape[1] < _FEWEST_HYPERPARAMETERS:
        return None
    reference = form.hyper.centre()
    training = form.training(reference)
    p = training.design.shape[1]
    entries = np.square(np.diff(sparse.csr_array(training.prior.root).indptr)).sum()
    if training.kernel is not None or p > _MOST_COLUMNS or entries > p * _PRIOR_ENTRIES:
        return None

    if training.blocks is not None and points.shape[1] <= _SPARSE_HYPERPARAMETERS:
        return None

    def solved(chosen: Array) -> Shrinkage:
        assert form.scalings is not None
        every = form.scalings(np.vstack([reference, chosen]))
        coefficients, factors = _solve_all(form, training, every)
        return Shrinkage(
            reference,
            coefficients[:, 1:],
            factors[1:],
            Scalings(*(x[1:] for x in vars(every).values())),
        )

    with np.errstate(all="ignore"), suppress(ValueError, np.linalg.LinAlgError):
        rows = np.linspace(0, len(form.response) - 1, _CHECKED_ROWS).astype(int)
        other = form.training(points[0])
        true = condition(other, form.response, form.row_weights()).forecast(other.as_new(rows))
        guess = (
            training.offset[rows] + training.design[rows] @ solved(points[:1]).coefficients[:, 0]
        )
        if np.all(np.abs(guess - true.mean) <= 1e-5 * np.sqrt(true.variance)):
            found = solved(points)
            if not np.isfinite(found.coefficients.sum() + found.summaries.sum()):
                return None
            if points.shape[1] <= MANY_HYPERPARAMETERS:
                return found
            scale = np.sqrt(form.row_weights() / training.noise)
            design, response = to_dense(training.design), form.response - training.offset
            expansion = Expansion(design * scale[:, None], response * scale, found.factors)
            return replace(found, expansion=expansion)
    return None
