"""Condition a Gaussian form on its responses, giving the five arrays of ``docs/method.md``."""

from contextlib import suppress

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.gaussian.dense import DensePosterior
from pymc_cpp.core.gaussian.form import GaussianForm, Training
from pymc_cpp.core.gaussian.kernel import KernelPosterior
from pymc_cpp.core.gaussian.posterior import LeaveOneOut, Posterior
from pymc_cpp.core.gaussian.sparse.blocked import BlockedPosterior, Factorisation
from pymc_cpp.core.gaussian.sparse.shared_fit import NeedsDenseError

# Small enough to silence any outlier, large enough that noise / weight stays finite.
MIN_WEIGHT = 1e-60


def condition(training: Training, response: Array, weights: Array | None = None) -> Posterior:
    """Condition a model on its responses.

    Parameters
    ----------
    training : Training
    response : ndarray of shape (n,)
    weights : ndarray of shape (n,), optional
        Each divides its row's noise variance. A weight of 0 leaves the row out.

    Returns
    -------
    Posterior
    """
    if not np.all(training.noise > 0):
        raise ValueError(
            "The noise variance is zero or NaN at one of the draws. CPP needs a likelihood "
            "whose sigma is positive in every row."
        )
    weights = np.ones(len(response)) if weights is None else np.maximum(weights, MIN_WEIGHT)
    if training.blocks is not None:
        with suppress(NeedsDenseError):
            return BlockedPosterior(training, response, weights)
    kind = DensePosterior if training.kernel is None else KernelPosterior
    return kind(training, response, weights)


def log_evidence(training: Training, response: Array, weights: Array) -> float:
    """Return that of `condition`, which for a sparse design takes about half of the work."""
    if training.blocks is not None and np.all(training.noise > 0):
        with suppress(NeedsDenseError):
            return Factorisation(training, response, np.maximum(weights, MIN_WEIGHT)).log_evidence
    return condition(training, response, weights).log_evidence


def central_loo(form: GaussianForm) -> LeaveOneOut:
    """Return the leave-one-out predictives at the central draw of the hyperparameters."""
    return condition(form.training(form.hyper.centre()), form.response, form.row_weights()).loo
