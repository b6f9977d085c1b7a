"""The Student-t likelihood, as a Normal whose precision is Gamma(nu / 2, nu / 2) in each row."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import stats
from scipy.special import gammainccinv, gammaincinv

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.families.family import Family, WorkingResponse
from pymc_cpp.core.families.scale_mixture import ScaleMixture

_SCALES = 32
# The Gamma's mass that the grid leaves out. Low precisions make the tails, so less goes there.
_LOWER_TAIL, _UPPER_TAIL = 1e-9, 1e-6
_LEAST_PRECISION = 1e-30


class StudentT(ScaleMixture):
    """New noise with `nu` degrees of freedom, on a geometric grid of precisions."""

    exact = False
    expects_outliers = True

    def __init__(self, nu: float) -> None:
        self.nu, half = nu, nu / 2
        ends = (
            max(gammaincinv(half, _LOWER_TAIL), _LEAST_PRECISION),
            gammainccinv(half, _UPPER_TAIL),
        )
        precision = np.geomspace(*ends, _SCALES) / half
        share = np.exp(half * (np.log(precision) - precision + 1))
        super().__init__(share / share.sum(), 1 / precision)

    @classmethod
    def log_likelihood(cls, standardised: Array, *shape: Array) -> Array:
        """Return the log density of a standard t, whose one shape parameter is nu."""
        return stats.t.logpdf(standardised, shape[0].astype(float))

    @classmethod
    def fit(
        cls, response: Array, draws: Iterable[Sequence[Array]]
    ) -> tuple[Family, WorkingResponse]:
        """Average each row's expected precision, ``(nu + 1) / (nu + z**2)``, over the draws."""
        total, degrees = np.zeros(len(response)), []
        for nu, mean, scale in draws:
            total += (nu + 1.0) / (nu + ((response - mean) / scale) ** 2)
            degrees.append(np.median(nu))
        return cls(float(np.median(degrees))), WorkingResponse(response, total / len(degrees))

    def approximation(self) -> str:
        """Say what is fixed."""
        return (
            "Student-t likelihood as a Normal scale mixture, with each row's precision fixed at "
            f"its posterior mean and nu at {self.nu:.3g} for new rows"
        )

    def variance(self, total: Array, noise: Array) -> Array:
        """Widen the noise by ``nu / (nu - 2)``; up to 2 degrees of freedom it is infinite."""
        return total + noise * (2 / (self.nu - 2) if self.nu > 2 else np.inf)
