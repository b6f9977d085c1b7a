"""Tied and rounded responses. Unchecked, the ties would pass for clean rows with no noise at all.

Rounding to a step ``h`` gives noise of sd up to ``h / 2``, which no fit can remove.
"""

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.model.matrices import ModelMatrices

_TIED = 2 / 3  # with fewer distinct values for each row, ties are the rule
_FEW = 0.1  # as a share of the ties: so few rows beside them may all be errors
_COARSE = 0.6  # the share of Normal noise within half a step, if its sd is 0.6 steps


def rounding_step(response: Array) -> float:
    """Estimate the rounding step: the gap from the median to nearby values; 0 if ties are few."""
    values = np.unique(response)
    if len(values) > _TIED * len(response):
        return 0.0
    distance = np.abs(response - np.quantile(response, 0.5, method="lower"))
    others = np.sort(distance[distance > 0])
    ties, step = len(response) - len(others), 0.0
    if len(others) > _FEW * ties:  # the median of unique distances resists a repeated code
        step = min(others[min(ties, len(others)) // 2], np.median(np.unique(others)))
    if np.all(values % 1 == 0):  # two whole numbers do not show the step; one may be a code
        return 1.0 if len(values) <= 2 else max(step, 1.0)
    return float(step)


def least_noise(matrices: ModelMatrices, response: Array) -> float:
    """Return a floor under the noise variance, so that ties and exact fits cannot collapse it."""
    centre = np.median(response)
    distance = np.abs(response - centre)
    spread = np.median(distance[distance > 0]) if distance.any() else np.sqrt(matrices.noise.mean())
    floor = max((1e-7 * spread) ** 2, (1e-13 * centre) ** 2)  # the digits of a float
    if matrices.kernel is not None:
        floor = max(floor, 1e-10 * np.diag(matrices.kernel).mean())
    return float(max(floor, min(rounding_step(response) ** 2 / 4, matrices.noise.mean())))


def is_coarse(response: Array, residual: Array) -> bool:
    """Tell whether most residuals lie within half a step of the responses.

    Such residuals are peaked and uneven through rounding alone. Weights that followed them would
    favour the commonest value, and flatten the mean.
    """
    near = np.abs(residual - np.median(residual)) < rounding_step(response) / 2
    return bool(near.mean() > _COARSE)
