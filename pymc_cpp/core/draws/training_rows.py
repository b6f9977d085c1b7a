"""Average the training rows' leave-one-out predictives over the draws."""

from collections.abc import Iterator

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.threads import thread_map
from pymc_cpp.core.draws.estimator import Estimator
from pymc_cpp.core.draws.interpolation import average

_TOLERANCE = 1e-5  # relative; these are diagnostics


def training_summary(estimator: Estimator) -> tuple[Array, Array, Array]:
    """Summarise each training row. In a survey, a small sample of the draws stands for all.

    Returns
    -------
    mean, sd : ndarray of shape (n,)
        Of the leave-one-out predictive of a clean response, as a mixture over the draws.
    leverage : ndarray of shape (n,)
        The weight of each response in its own fitted value, were its row at full weight.
    """
    form, nodes = estimator.form, estimator.nodes
    origin = estimator.some_posterior().loo.residual

    def moments(point: int) -> Array:
        loo = estimator.loo(point)
        shift, variance = loo.residual - origin, loo.latent + loo.noise
        return np.stack([variance, shift, shift**2, loo.latent / variance])

    def evaluate(points: Array) -> Iterator[Array]:
        return thread_map(moments, points, heavy=estimator.heavy)

    def tolerance(values: Array) -> Array:
        variance = values[0]
        scales = np.stack([variance, np.sqrt(variance), variance, np.ones_like(variance)])
        return max(_TOLERANCE, estimator.accuracy.tolerance or 0) * scales

    if estimator.survey is None:
        variance, shift, squared, leverage = average(nodes, evaluate, tolerance, [1, 0, 0, 0])
        spread = squared - shift**2
    else:
        stage = next(estimator.survey.stages())
        found = list(evaluate(stage.points))
        weights = stage.averaging()
        variance, shift, squared, leverage = np.asarray(sum(map(np.multiply, weights, found)))
        spread = squared - shift**2
        if (known := estimator.shrinkage) is not None:
            missed = (
                known.coefficients @ nodes.share - known.coefficients[:, stage.points] @ weights
            )
            slack = 1 - estimator.some_posterior().loo.leverage
            # The fitted values are known at every draw, and a residual is theirs over the slack.
            shift -= form.training(known.reference).design @ missed / np.maximum(slack, 0.5)
    sd = np.sqrt(variance + np.maximum(spread, 0.0))
    origin = origin if form.recentred is None else origin + form.recentred
    return form.response - origin - shift, sd, np.clip(leverage, 0, 1)
