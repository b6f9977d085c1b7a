"""Condition model matrices on responses, giving the five arrays of ``docs/method.md``."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.linalg.banded import BandedPosterior
from pymc_cpp.core.linalg.block_sparse import BlockSparsePosterior, Factorisation
from pymc_cpp.core.linalg.constrained import ConstrainedPosterior
from pymc_cpp.core.linalg.dense import DensePosterior
from pymc_cpp.core.linalg.gaussian import GaussianPosterior, NeedsDenseError
from pymc_cpp.core.linalg.kernel import KernelPosterior
from pymc_cpp.core.model.blocks import Blocks
from pymc_cpp.core.model.matrices import ModelMatrices

# Small enough to silence any outlier, large enough that noise / weight stays finite.
MIN_WEIGHT = 1e-60


def condition(
    training: ModelMatrices, response: Array, weights: Array | None = None
) -> GaussianPosterior:
    """Condition a model on its responses.

    Parameters
    ----------
    training : ModelMatrices
    response : ndarray of shape (n,)
    weights : ndarray of shape (n,), optional
        Each divides its row's noise variance. A weight of 0 leaves the row out.

    Returns
    -------
    GaussianPosterior
    """
    if not np.all(training.noise > 0):
        raise ValueError(
            "The noise variance is zero or NaN at one of the draws. CPP needs a likelihood "
            "whose sigma is positive in every row."
        )
    weights = np.ones(len(response)) if weights is None else np.maximum(weights, MIN_WEIGHT)
    if training.sparsity is not None:
        with suppress(NeedsDenseError):
            return _sparse(training, response, weights)
    kind = DensePosterior if training.kernel is None else KernelPosterior
    return kind(replace(training, prior=training.prior.with_sums_as_rows()), response, weights)


def _sparse(training: ModelMatrices, response: Array, weights: Array) -> GaussianPosterior:
    kind = BlockSparsePosterior if isinstance(training.sparsity, Blocks) else BandedPosterior
    posterior = kind(training, response, weights)
    if training.prior.sums is None:
        return posterior
    return ConstrainedPosterior(posterior, training, weights)


def log_evidence(training: ModelMatrices, response: Array, weights: Array) -> float:
    """Return that of `condition`, which for blocks takes about half of the work."""
    plain_blocks = isinstance(training.sparsity, Blocks) and training.prior.sums is None
    if plain_blocks and np.all(training.noise > 0):
        with suppress(NeedsDenseError):
            return Factorisation(training, response, np.maximum(weights, MIN_WEIGHT)).log_evidence
    return condition(training, response, weights).log_evidence
