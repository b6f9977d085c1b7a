"""Give the rows of groups that a model lacks effects of their own, drawn from the prior."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pymc_cpp._util.arrays import Array, to_dense
from pymc_cpp._util.streams import Stream, normals
from pymc_cpp.core.model.matrices import NewMatrices, Prior


def fresh_draws(columns: Array, keys: Array, scales: Array) -> Array:
    """Return what unseen groups add to m rows at T draws, of shape (m, T).

    Like the user's own draws, they do not depend on the seed.

    Parameters
    ----------
    columns : ndarray of shape (m, q)
    keys : ndarray of shape (m,)
        A number for each unseen group, and 0 for the rows of the others.
    scales : ndarray of shape (T,) or (T, q)
    """
    total, groups = np.zeros((len(keys), len(scales))), np.unique(keys[keys > 0])
    scales = np.broadcast_to(scales.reshape(len(scales), -1), (len(scales), columns.shape[1]))
    for j, column in enumerate(columns.T):
        effects = normals(0, Stream.GROUPS, groups + j, len(scales)) * scales[:, j]
        total += (column * (keys > 0))[:, None] * effects[np.searchsorted(groups, keys)]
    return total


def with_fresh_effects(new: NewMatrices, prior: Prior, columns: Array, keys: Array) -> NewMatrices:
    """Integrate out the first group's effects, which stood in for those of unseen groups.

    Parameters
    ----------
    new : NewMatrices
    prior : Prior
        The factor of a term's effects, the first group's first.
    columns : ndarray of shape (q,)
        The first group's effects.
    keys : ndarray of shape (m,)
        A number for each unseen group, and 0 for the rows of the others.
    """
    q, fresh = len(columns), keys > 0
    root = sparse.csr_array(prior.root[:q])
    entries = to_dense(new.design[:, columns]) * fresh[:, None]
    loadings = np.linalg.solve(root[:, columns].toarray().T, entries.T).T
    selector = sparse.csr_array((np.ones(q), (np.arange(q), columns)), shape=root.shape)
    root.data = np.where(np.isin(root.indices, columns), 0.0, root.data)
    # Subtracting the entries themselves leaves exact zeros, and so no tie to the first group.
    design = new.design - (sparse.csr_array(entries) @ selector + sparse.csr_array(loadings) @ root)
    parts = keys[:, None] + np.arange(q), loadings
    if new.fresh is not None:
        earlier = new.fresh()
        parts = np.hstack([earlier[0], parts[0]]), np.hstack([earlier[1], loadings])
    return replace(
        new,
        offset=new.offset + loadings @ prior.target[:q],
        design=design,
        variance=new.variance + np.square(loadings).sum(axis=1),
        fresh=lambda: parts,
    )
