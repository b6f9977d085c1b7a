"""The Normal likelihood, which the Gaussian form holds exactly."""

from collections.abc import Iterable, Sequence

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.families.family import Family, WorkingResponse
from pymc_cpp.core.families.scale_mixture import ScaleMixture


class Normal(ScaleMixture):
    """A mixture of one scale."""

    def __init__(self) -> None:
        super().__init__(np.ones(1), np.ones(1))

    @classmethod
    def log_likelihood(cls, standardised: Array, *shape: Array) -> Array:
        """Return the standard Normal log density."""
        return -0.5 * (standardised**2 + np.log(2 * np.pi))

    @classmethod
    def fit(
        cls, response: Array, draws: Iterable[Sequence[Array]]
    ) -> tuple[Family, WorkingResponse]:
        """Return the responses as they are."""
        return cls(), WorkingResponse(response)
