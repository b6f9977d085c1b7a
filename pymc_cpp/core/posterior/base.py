"""What the rest of the package may ask of a posterior, whether it is exact or approximate."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.slices import FOLDS, folds
from pymc_cpp.core.linalg.gaussian import Forecast, GaussianPosterior
from pymc_cpp.core.model.latent_gaussian import LatentGaussianModel
from pymc_cpp.core.model.likelihoods import Likelihood
from pymc_cpp.core.model.likelihoods.wrapped import Wrapped
from pymc_cpp.core.model.matrices import NewMatrices, Rows, count_rows
from pymc_cpp.core.model.observation import ObservationModel
from pymc_cpp.core.objective.divergences import Divergence
from pymc_cpp.core.posterior.predictive import GaussianPredictor, Predictive

MEAN, LATENT, NOISE, SHIFT, MINIMISER = QUANTITIES = range(5)
"""What a solve gives for a new row: its predictor's mean and two parts of its variance, CPP's shift
of that mean, and the expected response after the shift."""

_SCORED_ERROR = 1e-3  # of a shift that is only scored, in predictive sd

Evidence = Callable[[Array], float]
"""Maps hyperparameters, of shape (D,), to the log marginal likelihood up to a constant."""


class Solution(NamedTuple):
    """The `QUANTITIES` of m new rows at one draw.

    Attributes
    ----------
    values : ndarray of shape (5, m)
    units : ndarray of shape (5, m)
        The error in each that counts as one predictive sd.
    status : ndarray of shape (m,)
        As from `minimiser.minimise`.
    """

    values: Array
    units: Array
    status: Array


class LeaveOneOutScores(NamedTuple):
    """How each training row is predicted without it. All shapes are (n,).

    Attributes
    ----------
    error : ndarray
        The response less its prediction.
    log_density : ndarray
    below, up_to : ndarray
        The predictive probability of less than the response, and of at most it.
    """

    error: Array
    log_density: Array
    below: Array
    up_to: Array

    @classmethod
    def of(
        cls, y: Array, means: Array, parts: Likelihood, masses: Array, log_density: Array
    ) -> "LeaveOneOutScores":
        """Score n responses under mixtures, whose k `parts` have `means` of shape (n, k)."""
        up_to = below = parts.cdf(y[:, None]) @ masses
        if parts.discrete:
            below = up_to - np.exp(parts.log_density(y[:, None])) @ masses
        elif isinstance(parts, Wrapped):  # a bound or a zero may have mass of its own
            below = parts.cdf(np.nextafter(y[:, None], -np.inf)) @ masses
        return cls(y - means @ masses, log_density, below, up_to)


class ObjectiveCurve(Protocol):
    """The objective of one new row, as a function of its expected response.

    Attributes
    ----------
    plugin, sd, minimiser : float
    centres : ndarray of shape (k,)
        Of the wells that are one row's each.
    """

    plugin: float
    sd: float
    minimiser: float
    centres: Array

    def wells(self, a: Array) -> Array:
        """Return the terms along a new last axis; one more may hold all other rows."""

    def score(self, a: Array) -> Array:
        """Return the derivative of their sum."""

    def minima(self) -> Array:
        """Return the local minima, from the best to the worst."""


class ShiftSolver(ABC):
    """Minimises the objectives of some new rows, at any draw's posterior.

    Attributes
    ----------
    non_normality : ndarray of shape (m,)
        How far from Normal the predictors are that each row rests on; 0 if they are Normal.
    """

    def __init__(self, model: LatentGaussianModel, rows: Rows) -> None:
        self._latent_at, self.non_normality = model.latent_at(rows), np.zeros(count_rows(rows))

    def forecast(self, posterior: "ConditionalPosterior") -> Forecast:
        """Return the posterior of the rows' predictors."""
        return posterior.forecast(self._latent_at(posterior.theta))

    @abstractmethod
    def solve(self, posterior: "ConditionalPosterior") -> Solution:
        """Find the global minimisers. A solver with no divergence leaves the shift at 0."""

    @abstractmethod
    def slopes(self, posterior: "ConditionalPosterior", points: Array) -> Array:
        """Differentiate the objectives in the predictor, as `minimiser.slopes` does."""

    @abstractmethod
    def minimise_sum(
        self, posteriors: Iterable["ConditionalPosterior"], labels: Array
    ) -> tuple[Array, Array]:
        """Search the sum of the objectives at ``posteriors[labels]``; return as `minimise` does."""


class ConditionalPosterior(ABC):
    """The posterior of a model's linear predictor, given one vector of hyperparameters.

    Attributes
    ----------
    closed_form : bool
        Whether it takes no iteration, so that solving to many digits is cheap and meaningful.
    model : LatentGaussianModel
    theta : ndarray of shape (D,)
    """

    closed_form: ClassVar[bool]
    model: LatentGaussianModel
    theta: Array

    @property
    @abstractmethod
    def gaussian(self) -> GaussianPosterior:
        """Given the responses, or the pseudo-observations that stand for them."""

    @property
    @abstractmethod
    def observation(self) -> ObservationModel:
        """Of the training rows."""

    @abstractmethod
    def observation_at(self, rows: Rows) -> ObservationModel:
        """Return that of encoded rows."""

    @abstractmethod
    def at(self, theta: Array) -> Self:
        """Condition at other hyperparameters."""

    @abstractmethod
    def with_model(self, model: LatentGaussianModel) -> Self:
        """Condition a model that differs in its weights, its draws or what it expects of errors."""

    def with_draws(self, draws: Array) -> Self:
        """Give the model other hyperparameter draws, (T, D), and move to the central one."""
        model = self.model.with_draws(draws)
        return self.with_model(model).at(model.hyper.centre())

    @abstractmethod
    def check_options(self, divergence: Divergence, *, transforms_variance: bool = False) -> None:
        """Refuse options that have no meaning for this likelihood."""

    @abstractmethod
    def evidence(self) -> Evidence:
        """Return the marginal likelihood of the weighted rows."""

    @abstractmethod
    def log_evidence(self) -> float:
        """Return the log density of the weighted rows at `theta`, but for the prior's constant."""

    @abstractmethod
    def dispersion_columns(self, columns: Array) -> Array:
        """Return those of some hyperparameters that set the spread of a single row."""

    @abstractmethod
    def loo_predictor(self) -> Array:
        """Return the mean of each training row's predictor without that row, of shape (n,)."""

    @abstractmethod
    def loo_moments(self) -> Array:
        """Return each clean response's mean and variance without it, and its leverage: (3, n)."""

    @abstractmethod
    def loo_log_density(self, shift: Array | float = 0.0) -> Array:
        """Return each response's log density without it, its predictor moved by `shift`."""

    @abstractmethod
    def loo_scores(self, shift: Array | float = 0.0) -> LeaveOneOutScores:
        """Return that density with the other scores."""

    def loo_diagnostics(self) -> Array:
        """Return how far each row's leave-one-out predictor may be off, with shape (2, n).

        First comes a bound on its skewness, and then the error of its mean, in its sd.
        """
        return np.zeros((2, len(self.model.response)))

    def without(self, rows: Array | int) -> Self:
        """Condition on all rows but some."""
        weights = self.model.row_weights()
        weights[rows] = 0.0
        return self.with_model(replace(self.model, weights=weights))

    def non_normality(self) -> Array:
        """Return how far from Normal each training row's predictor is, of shape (n,)."""
        return np.zeros(len(self.model.response))

    def loo_shifts(self, divergence: Divergence) -> Array:
        """Return the shift of each training row, were it new, with shape (n,).

        It is found without the row's fold, which holds as few as may be of the rows in its group.
        The rows that lose most with their fold are left out alone.
        """
        n = len(self.model.response)
        shifts, kept = np.empty(n), np.empty(n)

        def leave_out(rows: Array) -> None:
            forecast, shift = self.without(rows).training_shifts(rows, divergence, _SCORED_ERROR)
            # A shift is in proportion to the predictor's sd, which the fold's other rows widen.
            kept[rows] = np.fmin(self.gaussian.loo.latent[rows] / forecast.latent, 1)
            shifts[rows] = shift * np.sqrt(kept[rows])

        for held in folds(self.model.latent(self.theta).rarest_columns()):
            leave_out(np.flatnonzero(held))
        for row in np.argsort(kept)[: min(np.sum(kept < 0.5), FOLDS)]:
            leave_out(np.array([row]))
        return shifts

    @abstractmethod
    def training_shifts(
        self, index: Array, divergence: Divergence, tolerance: float = 1e-13
    ) -> tuple[Forecast, Array]:
        """Return the forecast and the shifts of new rows that are copies of training rows."""

    @abstractmethod
    def forecast(self, new: NewMatrices) -> Forecast:
        """Return the posterior of new rows' predictors, or an error if it is not finite."""

    @abstractmethod
    def solver(
        self, rows: Rows, divergence: Divergence | None, tolerance: float | None
    ) -> ShiftSolver:
        """Prepare to solve encoded rows; `tolerance` is for one solve, in predictive sd."""

    @abstractmethod
    def objective(self, rows: Rows, divergence: Divergence) -> ObjectiveCurve:
        """Return the objective of one encoded row."""

    @abstractmethod
    def predictive(
        self, rows: Rows, predictor: GaussianPredictor, draws: Array
    ) -> Callable[[slice], Predictive]:
        """Return a map from a block of the rows to their predictive, at hyperparameters (T, D)."""
