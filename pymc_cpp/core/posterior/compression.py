"""Put p + 1 rows in place of a tall design, where the hyperparameters only rescale it.

With Normal noise, the likelihood needs only ``R`` of the QR factorisation of the whitened
``[design, response - offset]``. If the hyperparameters multiply the columns and the noise's
variance by factors, they do the same to ``R``. Each of its rows counts ``n / (p + 1)`` times, so
that the noise keeps its degrees of freedom. The evidence and the coefficients are then the same.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.linalg import qr

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.model.matrices import ModelMatrices
from pymc_cpp.core.posterior.base import ConditionalPosterior
from pymc_cpp.core.posterior.exact import ExactPosterior

_PROBES = 4  # draws at which the rescaling must hold


def compressed(posterior: ConditionalPosterior) -> ConditionalPosterior:
    """Return such a posterior, whose rows mean nothing by themselves; or the same one."""
    model, base = posterior.model, posterior.model.latent(posterior.theta)
    n, p = base.design.shape
    plain = base.kernel is None and not sparse.issparse(base.design)
    if not (posterior.closed_form and plain and n > 2 * (p + 1)):
        return posterior
    pivots = np.abs(base.design).argmax(axis=0), np.arange(p)
    largest = base.design[pivots]

    def factors(matrices: ModelMatrices) -> tuple[Array, float]:
        columns = np.divide(matrices.design[pivots], largest, np.ones(p), where=largest != 0)
        return columns, matrices.noise[0] / base.noise[0]

    for other in map(model.latent, model.hyper.draws[model.hyper.sample(_PROBES)]):
        columns, noise = factors(other)
        mixed = np.random.default_rng(0).normal(size=p) / np.where(largest, largest, 1.0)
        pairs = (other.design @ mixed, base.design @ (columns * mixed)), (other.offset, base.offset)
        for first, second in (*pairs, (other.noise, noise * base.noise)):
            if np.abs(first - second).max() > 1e-10 * np.abs(second).max():
                return posterior

    weights = model.row_weights()
    stacked = np.empty((n, p + 1), order="F")
    stacked[:, :p], stacked[:, p] = base.design, model.response - model.skew_offsets - base.offset
    stacked *= np.sqrt(weights / base.noise)[:, None]
    count = weights.sum() / (p + 1)
    root = np.triu(qr(stacked, overwrite_a=True, mode="raw")[1]) / np.sqrt(count)

    def latent(theta: Array) -> ModelMatrices:
        columns, noise = factors(matrices := model.latent(theta))
        return ModelMatrices(
            np.zeros(p + 1), root[:, :p] * columns, matrices.prior, np.full(p + 1, noise)
        )

    rows = {"response": root[:, p], "weights": np.full(p + 1, count), "skew_offsets": 0.0}
    return ExactPosterior(replace(model, latent=latent, **rows), posterior.theta)  # type: ignore[arg-type]
