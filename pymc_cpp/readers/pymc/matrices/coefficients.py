"""Read matrices off expressions that are affine in the coefficients."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from scipy import sparse
from scipy.linalg import solve_triangular

from pymc_cpp._util.arrays import Array, Matrix
from pymc_cpp._util.memory import require_memory
from pymc_cpp.core.model.matrices import Prior
from pymc_cpp.readers.interpreter.program import Values, sources
from pymc_cpp.readers.pymc.matrices.sparsity import STEP
from pymc_cpp.readers.pymc.model.graph import ModelGraph
from pymc_cpp.readers.pymc.model.priors import Factor

_DENSE_COPIES = 10  # of the probes and the design, measured at the peak
# Spectral densities underflow to 0, and such a coefficient is as good as fixed.
_LEAST_SCALE = 1e-100
_FROM_SCALE = pt.constant(np.nan)

Split = Callable[[Array], tuple[Array, Matrix]]
"""Turns a value at the probes, of shape (probes, k), into an offset (k,) and a matrix (k, p)."""


class Coefficients:
    """The coefficients as one vector, and the means to probe expressions in them.

    Attributes
    ----------
    size : int
    columns : dict
        By name, each variable's positions in the vector.
    """

    def __init__(self, graph: ModelGraph, names: Sequence[str]) -> None:
        self._draws = {name: graph.draws(name) for name in names}
        self._placeholder = graph.placeholder
        self._lay_out()
        self._batches = {
            x: pt.tensor(dtype=x.dtype, shape=(None, *x.type.shape))
            for x in map(graph.placeholder.__getitem__, names)
        }
        self._observed = {
            x.name: graph.data[x].shape for x in graph.placeholder.values() if x in graph.data
        }

    def _lay_out(self) -> None:
        ends = np.cumsum([0, *(x[0].size for x in self._draws.values())])
        self.size = int(ends[-1])
        self.columns = {name: np.arange(ends[i], ends[i + 1]) for i, name in enumerate(self._draws)}

    def resized(self, shapes: Mapping[str, tuple[int, ...]]) -> "Coefficients":
        """Give some variables other shapes, and no draws. Expressions in them stay valid."""
        twin = copy.copy(self)
        twin._draws = self._draws | {name: np.zeros((1, *x)) for name, x in shapes.items()}
        twin._lay_out()
        return twin

    def shape(self, name: str) -> tuple[int, ...]:
        """Return the shape of a coefficient, or of an observed variable."""
        return self._draws[name].shape[1:] if name in self._draws else self._observed[name]

    def point(self, vectors: Array) -> Values:
        """Split vectors of shape (..., size) into the values of the variables."""
        return {
            self._placeholder[name]: vectors[..., columns].reshape(
                vectors.shape[:-1] + self.shape(name)
            )
            for name, columns in self.columns.items()
        }

    def probes(self, steps: Array) -> Values:
        """Return what `batched` expressions take, for probes of shape (probes, size)."""
        return {self._batches[x]: value for x, value in self.point(steps).items()}

    def dense_probes(self, rows: int) -> Values:
        """Probe at zero and along each axis, if a design for so many rows fits in memory."""
        require_memory(
            8 * _DENSE_COPIES * (rows + self.size) * self.size,
            f"A model with {rows:,} rows and a {rows:,} x {self.size:,} design",
            "Use a finite basis with fewer columns, such as pm.gp.HSGP, or fewer rows.",
        )
        return self.probes(STEP * np.eye(self.size + 1, self.size, k=-1))

    def batched(self, expression: Any) -> Any:
        """Give an expression a leading axis over the probes."""
        if self._batches.keys().isdisjoint(sources([expression])):
            return expression[None]
        return vectorize_graph(expression, self._batches)

    def residual(self, factor: Factor) -> list[Any]:
        """Return what `read_prior` needs: value minus mean, batched; scale; and constant."""
        value = self._placeholder[factor.name] if factor.value is None else factor.value
        log_norm = _FROM_SCALE if factor.log_norm is None else factor.log_norm
        return [self.batched(value - factor.mean), factor.scale, log_norm]

    def shapes(self) -> Values:
        """Return stand-ins for the coefficients, for expressions that only ask their shape."""
        return {self._placeholder[name]: draws[0, ...] for name, draws in self._draws.items()}

    def vector(self, draws: Any, names: Sequence[str] | None = None) -> Array:
        """Return some draws of the coefficients, of shape (draws, size)."""
        parts = [self._draws[name][draws] for name in names or self.columns]
        return np.hstack([np.empty((len(draws), 0)), *(x.reshape(len(draws), -1) for x in parts)])

    def split(self, probed: Array) -> tuple[Array, Array]:
        """Read a value at the `dense_probes`; see `Split`."""
        probed = np.broadcast_to(probed, (self.size + 1, probed.shape[1]))
        slopes = probed[1:] - 1.0 * probed[0]
        slopes /= STEP
        return probed[0].astype(float), slopes.T


def read_prior(
    factor: Factor, residual: Array, scale: Array, constant: Array, split: Split
) -> Prior:
    """Whiten a factor, given the values of its `Coefficients.residual` expressions."""
    shape = residual.shape[1:]
    offset, matrix = split(residual.reshape(len(residual), -1))
    if not factor.dense:
        sd = np.maximum(np.broadcast_to(scale, shape).ravel(), _LEAST_SCALE)
        if sparse.issparse(matrix):
            matrix.data /= np.repeat(sd, np.diff(matrix.indptr))
        else:
            matrix = matrix / sd[:, None]
        return Prior(
            matrix, -offset / sd, -np.log(sd).sum() if factor.log_norm is None else float(constant)
        )
    k, roots = shape[-1], np.linalg.cholesky(scale)
    factors = np.broadcast_to(roots, (*shape, k)).reshape(-1, k, k)
    log_norm = -np.log(np.diagonal(factors, axis1=1, axis2=2)).sum()
    if sparse.issparse(matrix):
        inverses = np.broadcast_to(np.linalg.inv(roots), (*shape, k)).reshape(-1, k, k)
        target = -(inverses * offset.reshape(-1, 1, k)).sum(axis=-1).ravel()
        places = np.arange(len(inverses) + 1)
        whiten = sparse.bsr_array((inverses.copy(), places[:-1], places)).tocsr()
        return Prior(whiten @ matrix, target, log_norm)
    stacked = np.column_stack([matrix, -offset]).reshape(len(factors), k, -1)
    if len(factors) == 1:
        whitened = solve_triangular(factors[0], stacked[0], lower=True)
    else:
        whitened = np.linalg.solve(factors, stacked).reshape(len(offset), -1)
    return Prior(whitened[:, :-1], whitened[:, -1], log_norm)


def integrate_out(
    prior: Prior, columns: Array, offset: Array, design: Array
) -> tuple[Array, Array, Array]:
    """Replace some coefficients by fresh draws from their prior, given the other coefficients.

    Parameters
    ----------
    prior : Prior
        The factor of those coefficients alone: one row for each.
    columns : ndarray of shape (s,)
    offset : ndarray of shape (rows,)
    design : ndarray of shape (rows, p)

    Returns
    -------
    offset : ndarray of shape (rows,)
    design : ndarray of shape (rows, p)
        Zero in `columns`.
    loadings : ndarray of shape (rows, s)
        The rows' dependence on independent standard Normal variables.
    """
    local_root = prior.root[:, columns]
    if np.count_nonzero(local_root) == len(local_root):
        loadings = design[:, columns] / np.diag(local_root)
    else:
        loadings = np.linalg.solve(local_root.T, design[:, columns].T).T
    others = np.setdiff1d(np.arange(design.shape[1]), columns)
    remaining = np.zeros_like(design)
    remaining[:, others] = design[:, others] - loadings @ prior.root[:, others]
    return offset + loadings @ prior.target, remaining, loadings
