"""Tied and rounded responses. Unchecked, a mixture takes the ties for the clean rows.

Rounding to a step ``h`` gives noise of variance up to ``h**2 / 4``, which no fit can remove.
"""

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.model.matrices import ModelMatrices

_COARSE = 0.6  # as for Normal noise whose sd is 0.6 steps


def rounding_step(response: Array) -> float:
    """Return the least gap between repeated responses, if most are repeated; else 0."""
    values, counts = np.unique(response, return_counts=True)
    repeated = values[counts > 1]
    tied = len(repeated) > 1 and len(values) <= 2 * len(response) / 3
    return float(np.diff(repeated).min()) if tied else 0.0


def least_noise(matrices: ModelMatrices, response: Array) -> float:
    """Return a floor under the noise variance, so that ties and exact fits cannot collapse it."""
    n, centre = len(response), np.median(response)
    distance = np.abs(response - centre)
    spread = np.median(distance[distance > 0]) if distance.any() else np.sqrt(matrices.noise.mean())
    floor = max((1e-7 * spread) ** 2, (1e-13 * centre) ** 2)  # rounding
    if matrices.kernel is not None:
        floor = max(floor, 1e-10 * np.diag(matrices.kernel).mean())
    values, counts = np.unique(response, return_counts=True)
    if 1 < len(values) <= 2 * n / 3:
        untied, grain = response != values[np.argmax(counts)], rounding_step(response) ** 2 / 4
        if 0.15 < untied.mean() < 0.6:  # one value, such as 0, could pass for all the clean rows
            gap = np.median(np.abs(response - np.median(response[~untied]))[untied])
            grain = max(grain, (gap - np.sqrt(grain)) ** 2)  # rounding explains half a step of it
        floor = max(floor, min(grain, matrices.noise.mean()))
    return float(floor)


def coarse_step(response: Array, residual: Array) -> float:
    """Return the step of the responses, if most residuals lie within half of it; else 0.

    Such residuals are peaked and uneven through rounding alone. Weights that followed them would
    favour the commonest value, and flatten the mean.
    """
    step = rounding_step(response)
    return step if np.mean(np.abs(residual - np.median(residual)) < step / 2) > _COARSE else 0.0
