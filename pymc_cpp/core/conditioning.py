"""Condition a Gaussian form on its responses, giving the five arrays of ``docs/method.md``."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from pymc_cpp.core.form import Array, GaussianForm, NewRows, Training
from pymc_cpp.core.triangular import times_lower, whiten_in_place

# Small enough to silence any outlier, large enough that noise / weight stays finite.
MIN_WEIGHT = 1e-60
# Above this leverage, the other rows say next to nothing about a row.
ISOLATED = 0.9
# Below this, 1 - leverage has lost too many digits to be found by subtraction.
_SMALL_SLACK = 1e-4
# A row that alone fixes a coefficient with a flat prior has no slack but rounding error.
_MIN_SLACK = 1e-24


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


class _LeastSquares:
    """QR solution of the whitened data stacked on the prior; safe for collinear columns."""

    def __init__(self, design: Array, response: Array, training: Training) -> None:
        n, p = design.shape
        prior = training.prior
        stacked = np.zeros((max(n + len(prior.target), p + 1), p + 1), order="F")
        stacked[:n, :p], stacked[:n, p] = design, response
        below = slice(n, n + len(prior.target))
        stacked[below, :p], stacked[below, p] = prior.root, prior.target
        # The blocked routine is several times faster than dgeqrf on tall matrices.
        self._reflectors, self._blocks, _ = lapack.dgeqrt(min(p + 1, 8), stacked, overwrite_a=True)
        triangle = np.triu(self._reflectors[: p + 1])
        pivots = np.abs(np.diag(triangle)[:p])
        if not np.isfinite(triangle).all():
            raise ValueError(
                "The model's mean, noise or prior is not finite at one of the draws. "
                "Check the predictors for NaN, and the fit for divergences."
            )
        if np.any(pivots <= 1e-15 * np.abs(triangle[:, :p]).max(axis=0)):
            raise ValueError(
                "The data and the prior leave a coefficient undetermined. Drop the collinear "
                "columns, or give the coefficients proper priors on the scale of the data."
            )
        self.covariance_root = lapack.dtrtri(triangle[:p, :p])[0] if p else np.empty((0, 0))
        self.coefficients = self.covariance_root @ triangle[:p, p]
        self.misfit = triangle[p, p]
        self.log_evidence = prior.log_norm - np.log(pivots).sum() - 0.5 * self.misfit**2

    def exact_rows(self, index: Array) -> tuple[Array, Array, Array]:
        """Return 1 - leverage, whitened residuals and loadings of rows, free of cancellation."""
        units = np.zeros((len(self._reflectors), len(index)), order="F")
        units[index, np.arange(len(index))] = 1.0
        rotated = lapack.dgemqrt(self._reflectors, self._blocks, units, trans="T")[0]
        head, tail = np.split(rotated, [len(self.coefficients)])
        return np.square(tail).sum(axis=0), tail[0] * self.misfit, head


def _row_norms(matrix: Array) -> Array:
    return np.einsum("ij,ij->i", matrix, matrix)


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


class _BasisPosterior(Posterior):
    """Independent noise around a finite basis: nothing here has shape (n, n)."""

    def __init__(self, training: Training, response: Array, weights: Array) -> None:
        precision = weights / training.noise
        scale = np.sqrt(precision)
        centred = response - training.offset
        fit = _LeastSquares(training.design * scale[:, None], centred * scale, training)
        self.coefficients, self.covariance_root = fit.coefficients, fit.covariance_root
        self.log_evidence = fit.log_evidence - 0.5 * weights @ np.log(training.noise)

        loadings = fit.covariance_root.T @ training.design.T
        fitted_variance = _row_norms(loadings.T)
        slack = 1.0 - precision * fitted_variance
        residual = centred - training.design @ fit.coefficients
        tight = np.flatnonzero(slack < _SMALL_SLACK)
        if tight.size:
            exact_slack, whitened, exact_loadings = fit.exact_rows(tight)
            loadings[:, tight] = exact_loadings / scale[tight]
            slack[tight] = np.maximum(exact_slack, _MIN_SLACK)
            residual[tight] = whitened / scale[tight]
        self.loo = LeaveOneOut(
            residual / slack, fitted_variance / slack, training.noise, 1.0 / (precision * slack)
        )
        loadings *= precision
        self._gain = loadings
        self.nbytes = loadings.nbytes + 4 * slack.nbytes + fit.covariance_root.nbytes
        self.values_per_row = len(loadings)

    def forecast(self, new: NewRows) -> Forecast:
        loadings = new.design @ self.covariance_root
        return Forecast(
            new.offset + new.design @ self.coefficients,
            _row_norms(loadings) + new.variance,
            new.noise,
            lambda block: loadings[block] @ self._gain,
        )


class _KernelPosterior(Posterior):
    """A process beside the basis, by generalised least squares."""

    def __init__(self, training: Training, response: Array, weights: Array) -> None:
        assert training.kernel is not None
        noise = training.noise / weights
        self._whiten = whiten = np.array(training.kernel, float, order="C")
        whiten.flat[:: len(noise) + 1] += noise
        if not whiten_in_place(whiten):
            raise ValueError(
                "The covariance of the responses is not positive definite at one of the draws. "
                "Give the Gaussian process some noise, or a larger jitter."
            )
        log_determinant = -np.log(np.diag(whiten) ** 2 * noise).sum()
        self._design = whiten @ training.design
        centred = whiten @ (response - training.offset)
        fit = _LeastSquares(self._design, centred, training)
        self.coefficients, self.covariance_root = fit.coefficients, fit.covariance_root
        self.log_evidence = fit.log_evidence - 0.5 * (
            log_determinant + weights @ np.log(training.noise)
        )
        self._loadings = self._design @ fit.covariance_root
        self._residual = centred - self._design @ fit.coefficients

        own = _row_norms(whiten.T)
        precision = np.maximum(own - _row_norms(whiten.T @ self._loadings), 1e-15 * own)
        latent = np.maximum(1.0 / precision - noise, 0.0)
        # That difference cancels where a small weight has inflated the noise.
        light = np.flatnonzero(weights < 1e-3)
        if light.size:
            fitted_variance = self.forecast(training.as_new(light)).latent
            latent[light] = fitted_variance / (noise * precision)[light]
        residual = (self._residual @ whiten) / precision
        self.loo = LeaveOneOut(residual, latent, training.noise, 1.0 / precision)
        self.nbytes = whiten.nbytes + 2 * self._design.nbytes
        self.values_per_row = sum(self._design.shape)

    def forecast(self, new: NewRows) -> Forecast:
        assert new.cross is not None
        cross = times_lower(new.cross, self._whiten, transpose=True)
        loadings = (new.design - cross @ self._design) @ self.covariance_root

        def influence(block: slice) -> Array:
            shared = loadings[block] @ self._loadings.T if loadings.size else None
            return times_lower(
                cross[block] if shared is None else cross[block] + shared, self._whiten
            )

        return Forecast(
            new.offset + new.design @ self.coefficients + cross @ self._residual,
            np.maximum(new.variance - _row_norms(cross), 0.0) + _row_norms(loadings),
            new.noise,
            influence,
        )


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
    kind = _BasisPosterior if training.kernel is None else _KernelPosterior
    return kind(training, response, weights)


def central_loo(form: GaussianForm) -> LeaveOneOut:
    """Return the leave-one-out predictives at the central draw of the hyperparameters."""
    return condition(form.training(form.hyper.centre()), form.response, form.weights).loo
