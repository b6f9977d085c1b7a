"""The Fisher information of a response about its linear predictor, for any likelihood.

    exponential family     I = mean'(eta)**2 / variance(eta)
    any other              I = sum over cells of mass'(eta)**2 / mass(eta)

A change in the predictor's variance alters the response's distribution about as ``B / 2`` times
that change in its mean would, where

    exponential family     B = mean''(eta) / mean'(eta)
    any other              B = (sum over cells of mass'(eta) mass''(eta) / mass(eta)) / I

Cutting the responses into cells serves densities, counts and atoms alike. Derivatives are taken
over Gauss and Hermite's three nodes: the predictor's mean, and ``sqrt(3)`` sd to either side. So
they are averaged over its uncertainty, and a kink does no harm.
"""

from dataclasses import dataclass

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.model.observation import ObservationModel

NODES, MASSES = np.sqrt(3) * np.array([-1.0, 0.0, 1.0]), np.array([1, 4, 1]) / 6
_CUT_SCORES = np.linspace(-3.8, 3.8, 23)
_TINY = 1e-290
_CLOSE = 0.01  # a factor on the variance, where cells are compared; wide steps would blur them


def nodes(mean: Array, variance: Array, predictor_scale: float) -> tuple[Array, Array]:
    """Return the three values for each row, of shape (rows, 3), and their spacing, (rows,)."""
    sd = np.maximum(np.sqrt(variance), 1e-6 * predictor_scale + 1e-9 * np.abs(mean))
    return mean[:, None] + sd[:, None] * NODES, sd * NODES[2]


@dataclass(frozen=True)
class Cells:
    """Some rows' likelihoods, cut into J cells, so that any has finitely many outcomes.

    Attributes
    ----------
    mass : ndarray of shape (J, rows, k)
        At each of k values of the predictor.
    width : ndarray of shape (J, rows)
        The length of a cell, or how many whole numbers it has.
    """

    mass: Array
    width: Array

    @classmethod
    def of(cls, observation: ObservationModel, predictor: Array, drift: Array) -> "Cells":
        """Cut the likelihoods at `predictor`, (rows, k), in the same places for all k.

        The cuts follow the predictor by `drift`, of shape (rows,), for each sd of the response.
        """
        rows, centre = len(predictor), predictor.mean(axis=1, keepdims=True)
        cuts = observation(centre + drift[:, None] * _CUT_SCORES).cuts(_CUT_SCORES)
        cuts = np.sort(np.broadcast_to(cuts, (rows, cuts.shape[1])), axis=1).T
        likelihood = observation(predictor)
        below = np.broadcast_to(likelihood.cdf(cuts[..., None]), (len(cuts), *predictor.shape))
        low, high = (
            np.broadcast_to(np.ravel(x)[:: np.atleast_2d(x).shape[1]], (1, rows))
            for x in observation(centre).bounds()
        )
        width = np.diff(cuts, axis=0, prepend=low - likelihood.discrete, append=high)
        if not likelihood.discrete:  # an atom counts as a typical cell
            typical = np.ptp(cuts, axis=0) / len(cuts) + _TINY
            width = np.where(width > 1e-6 * typical, width, typical)
        mass = np.diff(np.nan_to_num(below), axis=0, prepend=0.0, append=1.0)
        return cls(np.maximum(mass, 0.0), np.where(width > 0, width, 1.0))

    def terms(self, first: int, last: int, step: Array, masses: Array) -> Array:
        """Return each cell's share of the Fisher information, of shape (J, rows)."""
        change = self.mass[..., last] - self.mass[..., first]
        # Cells far in a tail hold rounding errors only.
        return np.square(change / step) / np.maximum(self.mass @ masses, 1e-14)

    def moments(self, step: Array, alpha: float = 0.0) -> tuple[Array, Array]:
        """Return ``I`` and ``B``, each (rows,), with the cells weighted by ``density**alpha``.

        The masses must be those at the three `nodes`, which are `step` apart.
        """
        (left, middle, right), mass = np.moveaxis(self.mass, -1, 0), self.mass @ MASSES
        slope, second = (right - left) / (2 * step), (right - 2 * middle + left) / step**2
        score = (mass / self.width) ** alpha * slope / np.maximum(mass, 1e-14)
        fisher = np.sum(score * slope, axis=0)
        return fisher, np.nan_to_num(np.sum(score * second, axis=0) / (fisher + _TINY))


@dataclass(frozen=True)
class Information:
    """The information of some rows, and how it changes. All shapes are (rows,).

    Attributes
    ----------
    fisher : ndarray
        The expected information.
    log_slope : ndarray
        The slope of its logarithm.
    relative_curvature : ndarray
        ``B``.
    linear_score : bool
        Whether the likelihood is an exponential family.
    """

    fisher: Array
    log_slope: Array
    relative_curvature: Array
    linear_score: bool

    @classmethod
    def at(
        cls, observation: ObservationModel, mean: Array, variance: Array, predictor_scale: float
    ) -> "Information":
        """Measure it around a predictor with this mean and variance."""
        predictor, step = nodes(mean, variance, predictor_scale)
        likelihood = observation(predictor)
        if linear := likelihood.linear_score:
            means, variances = (
                np.broadcast_to(x, predictor.shape)
                for x in (likelihood.mean(), likelihood.variance())
            )
            slopes = np.abs(np.diff(means, axis=1)) / step[:, None] + _TINY
            fisher = slopes.mean(axis=1) ** 2 / (variances @ MASSES + _TINY)
            sd = np.sqrt(variances) + np.sqrt(_TINY)
            left, right = (slopes / sd[:, 1:] * slopes / sd[:, :-1]).T
            relative_curvature = np.log(slopes[:, 1] / slopes[:, 0]) / step
        else:
            predictor, step = nodes(mean, _CLOSE * variance, predictor_scale)
            cells = Cells.of(observation, predictor, 0 * mean)
            fisher, relative_curvature = cells.moments(step)
            left = cells.terms(0, 1, step, np.array([0.5, 0.5, 0])).sum(axis=0)
            right = cells.terms(1, 2, step, np.array([0, 0.5, 0.5])).sum(axis=0)
        least = 1e-12 / predictor_scale**2
        log_slope = np.log((right + least) / (left + least)) / step
        return cls(
            np.fmax(fisher, least),
            np.nan_to_num(log_slope),
            np.nan_to_num(relative_curvature),
            linear,
        )


def emphasis(
    observation: ObservationModel,
    mean: Array,
    variance: Array,
    predictor_scale: float,
    alpha: float,
) -> tuple[Array, Array]:
    """Weight the responses by ``density**alpha``, as the density power divergence does.

    Returns
    -------
    share, relative_curvature : ndarray of shape (rows,)
        The weighted ``I`` over the plain one, and the weighted ``B``.
    """
    predictor, step = nodes(mean, _CLOSE * variance, predictor_scale)
    cells = Cells.of(observation, predictor, 0 * mean)
    weighted, relative_curvature = cells.moments(step, alpha)
    return weighted / (cells.terms(0, 2, 2 * step, MASSES).sum(axis=0) + _TINY), relative_curvature
