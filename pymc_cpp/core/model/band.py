"""Order the coefficients of a Markov prior so that their precision matrix is banded.

A step of a series, or a place on a map, is tied only to its neighbours. The reverse Cuthill-McKee
order puts neighbours side by side (Rue and Held, 2005, section 2.4). All other coefficients are
shared.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pymc_cpp._util.arrays import Array, Matrix


@dataclass(frozen=True)
class Band:
    """Where each of p coefficients belongs.

    Attributes
    ----------
    order : ndarray of shape (q,)
        The coefficients in the band.
    shared : ndarray of shape (r,)
        The others.
    """

    order: Array
    shared: Array

    def with_shared(self, count: int) -> "Band":
        """Append some shared coefficients."""
        more = len(self.order) + len(self.shared) + np.arange(count)
        return replace(self, shared=np.r_[self.shared, more])


def find_band(matrices: Sequence[Matrix], variables: Sequence[Array]) -> Band | None:
    """Take the largest variables into the band, each if that saves work; None if none does.

    Parameters
    ----------
    matrices : sequence of csr_array
        The design and the roots of the priors, each with p columns.
    variables : sequence of ndarray
        The columns of each candidate.
    """
    touched = sparse.vstack(matrices, format="csr")
    touched.data = np.ones_like(touched.data)
    rows, p = touched.shape
    order, least_work = np.empty(0, dtype=int), float(rows) * p**2
    for variable in sorted(variables, key=np.size, reverse=True):
        columns = np.r_[order, variable.ravel()]
        ties = sparse.csr_array(touched[:, columns].T @ touched[:, columns])
        permutation = reverse_cuthill_mckee(ties, symmetric_mode=True)
        places, entries = np.argsort(permutation), ties.tocoo()
        width = 1.0 + np.abs(places[entries.row] - places[entries.col]).max(initial=0)
        work = len(columns) * width**2 + rows * float(p - len(columns)) ** 2
        if work < least_work:
            order, least_work = columns[permutation], work
    return Band(order, np.setdiff1d(np.arange(p), order)) if order.size else None
