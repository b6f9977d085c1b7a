"""Find the coefficients that can be eliminated block by block, such as a group's effects.

Two such coefficients are in one block if a row of the design or of the prior touches both. All
other coefficients are shared.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_cpp._util.arrays import Array, Matrix
from pymc_cpp._util.cached import cached_property

# A block's work for each row grows with the square of its width.
WIDEST_BLOCK = 12
FEWEST_BLOCKS = 12
"""With fewer, dense algebra is as fast."""


@dataclass(frozen=True)
class Blocks:
    """Where each of p coefficients belongs.

    Attributes
    ----------
    block : ndarray of shape (p,)
        Its block, or -1 if it is shared.
    slot : ndarray of shape (p,)
        Its position in its block, or among the shared ones.
    count, width : int
        The number of blocks, and the size of the largest.
    shared : ndarray of shape (r,)
        The shared coefficients.
    """

    block: Array
    slot: Array
    count: int
    width: int
    shared: Array

    def with_shared(self, count: int) -> "Blocks":
        """Append some shared coefficients."""
        more = np.arange(count)
        return replace(
            self,
            block=np.r_[self.block, np.full(count, -1)],
            slot=np.r_[self.slot, len(self.shared) + more],
            shared=np.r_[self.shared, len(self.block) + more],
        )

    @cached_property
    def padding(self) -> Array:
        """Ones on the diagonal where a block is short of the width, with shape (G, q, q)."""
        unused = np.arange(self.width) >= np.bincount(self.block + 1)[1:, None]
        return unused[:, None] * np.eye(self.width)


def _components(touched: Matrix, variables: Sequence[Array]) -> Array | None:
    """Label the blocks of some variables' columns; return None unless they are many and small."""
    if not variables:
        return None
    part = touched[:, np.concatenate([variable.ravel() for variable in variables])]
    if np.diff(part.indptr).max() > WIDEST_BLOCK**2:
        return None
    count, labels = connected_components(part.T @ part, directed=False)
    return labels if count >= FEWEST_BLOCKS and np.bincount(labels).max() <= WIDEST_BLOCK else None


def find_blocks(matrices: Sequence[Matrix], variables: Sequence[Array]) -> Blocks | None:
    """Take the largest variables whose blocks stay small; return None if there are none.

    Parameters
    ----------
    matrices : sequence of csr_array
        The design and the roots of the priors, each with p columns.
    variables : sequence of ndarray
        The columns of each candidate, of shape (effects, levels).
    """
    touched = sparse.vstack(matrices, format="csr")
    touched.data = np.ones_like(touched.data)
    chosen: list[Array] = []
    for variable in sorted(variables, key=np.size, reverse=True):
        if _components(touched, [*chosen, variable]) is not None:
            chosen.append(variable)
    if (labels := _components(touched, chosen)) is None:
        return None
    # No training row joins the effects of a level that has none, but a new row will.
    effects = [effect for variable in chosen for effect in variable]
    for pair in combinations(effects, 2):
        if len(pair[0]) == len(pair[1]):
            own = np.full(touched.shape[1], -1)
            own[np.concatenate(effects)] = labels
            if 0.5 < np.mean(own[pair[0]] == own[pair[1]]) < 1:
                columns = np.column_stack(pair).ravel()
                parts = np.ones(len(columns)), columns, np.arange(0, len(columns) + 1, 2)
                ties = sparse.csr_array(parts, shape=(len(pair[0]), touched.shape[1]))
                tied = sparse.vstack([touched, ties], format="csr")
                if (merged := _components(tied, chosen)) is not None:
                    touched, labels = tied, merged

    local = np.concatenate(effects)
    block, slot = np.full(touched.shape[1], -1), np.empty(touched.shape[1], dtype=int)
    block[local], sizes, order = labels, np.bincount(labels), np.argsort(labels, kind="stable")
    slot[local[order]] = np.arange(len(local)) - (np.cumsum(sizes) - sizes)[labels[order]]
    shared = np.flatnonzero(block < 0)
    slot[shared] = np.arange(len(shared))
    return Blocks(block, slot, len(sizes), int(sizes.max()), shared)
