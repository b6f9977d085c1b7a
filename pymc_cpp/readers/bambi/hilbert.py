"""The basis of a Bambi ``hsgp()`` term."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_cpp._util.arrays import Array


@dataclass(frozen=True)
class HilbertBasis:
    """Laplacian eigenfunctions on a box, with a block of columns for each of g levels of ``by``.

    Attributes
    ----------
    centre, half_width : ndarray of shape (g, d)
        The centre of each box in the data's units, and its half-width in those of `unit`.
    unit : float
    orders : ndarray of shape (functions, d)
    by : bool
        Whether the term's last column is the level.
    """

    centre: Array
    half_width: Array
    unit: float
    orders: Array
    by: bool

    @classmethod
    def of_term(cls, term: Any) -> "HilbertBasis":
        """Copy what is needed from Bambi's term."""
        by = term.by_levels is not None
        processes = [term.hsgp[level] for level in term.by_levels] if by else [term.hsgp]
        unit = float(term.maximum_distance) if term.scale_predictors else 1.0
        # PyMC centres its inputs again, on their midrange.
        midranges = np.array([process._X_center for process in processes], dtype=float)
        grids = np.meshgrid(*(np.arange(1, size + 1) for size in term.m))
        orders = np.column_stack([grid.ravel() for grid in grids])[int(term.drop_first) :]
        centre = np.atleast_2d(term.mean) + unit * midranges
        return cls(centre, np.asarray(term.L, dtype=float), unit, orders, by)

    def _in_box(self, values: Array) -> tuple[Array, Array]:
        level = values[:, -1].astype(int) if self.by else np.zeros(len(values), dtype=int)
        inputs = values[:, : self.orders.shape[1]] - self.centre[level]
        return inputs / self.unit / self.half_width[level], level

    def outside(self, values: Array) -> int:
        """Count the rows that lie outside their box."""
        return int(np.any(np.abs(self._in_box(values)[0]) > 1, axis=1).sum())

    def __call__(self, values: Array) -> Array:
        """Map the term's values, of shape (m, d) or (m, d + 1), to shape (m, functions * g)."""
        inputs, level = self._in_box(values)
        waves = np.sin(np.pi / 2 * self.orders * (inputs[:, None] + 1)).prod(axis=2)
        basis = np.zeros((len(values), len(self.orders), len(self.centre)))
        norm = np.sqrt(self.half_width[level].prod(axis=1, keepdims=True))
        basis[np.arange(len(values)), :, level] = waves / norm
        return basis.reshape(len(values), -1)
