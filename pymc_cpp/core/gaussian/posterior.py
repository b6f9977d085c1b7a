"""What every conditioning gives: the five arrays of ``docs/method.md``."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.gaussian.form import NewRows

# Above this leverage, the other rows say next to nothing about a row.
ISOLATED = 0.9


@dataclass(frozen=True)
class LeaveOneOut:
    """What the other rows predict for each training row. All shapes are (n,).

    Attributes
    ----------
    residual : ndarray
        The response minus its leave-one-out mean.
    latent : ndarray
        Leave-one-out variance of the noise-free response.
    noise : ndarray
        Noise variance of a clean response.
    variance : ndarray
        Leave-one-out variance under the row weights: ``latent + noise / weight``.
    """

    residual: Array
    latent: Array
    noise: Array
    variance: Array

    @property
    def leverage(self) -> Array:
        """The weight of each response in its own fitted value."""
        return np.minimum(self.latent / self.variance, 1.0)

    def anchor(self, rows: Array | None) -> "LeaveOneOut":
        """Centre some rows' terms of the objective on the plug-in mean."""
        return self if rows is None else replace(self, residual=np.where(rows, 0.0, self.residual))


@dataclass(frozen=True)
class Forecast:
    """The plug-in predictive of new rows.

    Attributes
    ----------
    mean, latent, noise : ndarray of shape (m,)
        The mean, and the two parts of the variance.
    influence : callable
        Maps a slice of the new rows to the weights, of shape (rows, n), that the training
        responses have in their means.
    """

    mean: Array
    latent: Array
    noise: Array
    influence: Callable[[slice], Array]

    @property
    def variance(self) -> Array:
        """Predictive variance, of shape (m,)."""
        return self.latent + self.noise


class Posterior:
    """A model conditioned on its responses, at one vector of hyperparameters.

    Attributes
    ----------
    loo : LeaveOneOut
    coefficients : ndarray of shape (p,)
        Their posterior mean.
    covariance_root : ndarray of shape (p, p)
        A matrix ``S`` such that ``S @ S.T`` is their posterior covariance.
    log_evidence : float
        Log marginal likelihood up to a constant, each row counting as much as its weight.
    nbytes : int
        Roughly the memory held.
    values_per_row : int
        Roughly how many numbers a forecast holds for each new row.
    """

    loo: LeaveOneOut
    coefficients: Array
    covariance_root: Array
    log_evidence: float
    nbytes: int
    values_per_row: int

    def forecast(self, new: NewRows) -> Forecast:
        """Return the plug-in predictive of new rows."""
        raise NotImplementedError
