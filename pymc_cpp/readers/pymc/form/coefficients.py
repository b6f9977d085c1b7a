"""Read matrices off expressions that are affine in the coefficients."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from scipy.linalg import solve_triangular

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.gaussian.form import Prior
from pymc_cpp.readers.interpreter.program import Values, sources
from pymc_cpp.readers.pymc.model.distributions import Factor
from pymc_cpp.readers.pymc.model.graph import ModelGraph

# An affine map has one slope over any step; over this one, no offset can cancel its digits.
_STEP = 2.0**64
# Spectral densities underflow to 0, and such a coefficient is as good as fixed.
_LEAST_SCALE = 1e-100


class Coefficients:
    """The coefficients as one vector, probed at zero and along each axis in one batch.

    Attributes
    ----------
    size : int
    columns : dict
        By name, each variable's positions in the vector.
    probes : dict
        The values to give to `batched` expressions.
    """

    def __init__(self, graph: ModelGraph, names: Sequence[str]) -> None:
        self._draws = {name: graph.draws(name) for name in names}
        self._placeholder = graph.placeholder
        shapes = {name: graph.draws(name).shape[1:] for name in names}
        ends = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in shapes.values())])
        self.size = int(ends[-1])
        self.columns = {name: np.arange(ends[i], ends[i + 1]) for i, name in enumerate(names)}
        steps = _STEP * np.eye(self.size + 1, self.size, k=-1)
        self._batches, self.probes = {}, {}
        for name, shape in shapes.items():
            single = graph.placeholder[name]
            batch = pt.tensor(dtype=single.dtype, shape=(None, *single.type.shape))
            self._batches[single] = batch
            self.probes[batch] = steps[:, self.columns[name]].reshape(-1, *shape)

    def batched(self, expression: Any) -> Any:
        """Give an expression a leading axis over the probes."""
        if self._batches.keys().isdisjoint(sources([expression])):
            return expression[None]
        return vectorize_graph(expression, self._batches)

    def residual(self, factor: Factor) -> list[Any]:
        """Return what `prior_of` needs: the value minus the mean, batched, and the scale."""
        return [self.batched(self._placeholder[factor.name] - factor.mean), factor.scale]

    def shapes(self) -> Values:
        """Return stand-ins for the coefficients, for expressions that only ask their shape."""
        return {self._placeholder[name]: draws[0, ...] for name, draws in self._draws.items()}

    def vector(self, draws: Any, names: Sequence[str] | None = None) -> Array:
        """Return some draws of the coefficients, of shape (draws, size)."""
        parts = [self._draws[name][draws] for name in names or self.columns]
        return np.hstack([np.empty((len(draws), 0)), *(x.reshape(len(draws), -1) for x in parts)])

    def split(self, probed: Array) -> tuple[Array, Array]:
        """Turn a batched value (size + 1, k) into an offset (k,) and a matrix (k, size)."""
        probed = np.broadcast_to(probed, (self.size + 1, probed.shape[1]))
        slopes = probed[1:] - 1.0 * probed[0]
        slopes /= _STEP
        return probed[0].astype(float), slopes.T

    def prior_of(self, factor: Factor, residual: Array, scale: Array) -> Prior:
        """Whiten a factor, given the values of its `residual` expressions."""
        shape = residual.shape[1:]
        offset, matrix = self.split(residual.reshape(len(residual), -1))
        if not factor.dense:
            sd = np.maximum(np.broadcast_to(scale, shape).ravel(), _LEAST_SCALE)
            return Prior(matrix / sd[:, None], -offset / sd, -np.log(sd).sum())
        k = shape[-1]
        factors = np.broadcast_to(np.linalg.cholesky(scale), (*shape, k)).reshape(-1, k, k)
        stacked = np.column_stack([matrix, -offset]).reshape(len(factors), k, -1)
        if len(factors) == 1:
            whitened = solve_triangular(factors[0], stacked[0], lower=True)
        else:
            whitened = np.linalg.solve(factors, stacked).reshape(len(offset), -1)
        log_norm = -np.log(np.diagonal(factors, axis1=1, axis2=2)).sum()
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
    own = prior.root[:, columns]
    if np.count_nonzero(own) == len(own):
        loadings = design[:, columns] / np.diag(own)
    else:
        loadings = np.linalg.solve(own.T, design[:, columns].T).T
    others = np.setdiff1d(np.arange(design.shape[1]), columns)
    remaining = np.zeros_like(design)
    remaining[:, others] = design[:, others] - loadings @ prior.root[:, others]
    return offset + loadings @ prior.target, remaining, loadings
