"""Refuse an account of the draws that a linear regression with Normal noise could not give."""

from dataclasses import dataclass

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp.readers.fit import Fit
from pymc_cpp.readers.no_model.coefficient_search import (
    Match,
    Regression,
)

MEND = "Pass the model that was sampled as model=; a rebuilt one will do."

# In its own sd: no believable prior is centred further than this from the posterior.
_FARTHEST_PRIOR = 5.0
OTHER_DATA = (
    "If constant_data no longer holds the training predictors, as after pm.set_data and predictive "
    "sampling, pass them as X=."
)
_SIGMA_DEGREE = 6
_MOST_FEATURES = 300


@dataclass(frozen=True)
class Guess:
    """One account of the draws: matches of coefficients, best first, and the noise."""

    matches: list[Match]
    formula: str
    log_sigma: Array
    misfit: float
    vague_misfit: float  # with that of the intercept added, as if its prior were flat


def refusal(reason: str) -> ValueError:
    """Word the error for draws that a linear regression does not explain."""
    return ValueError(
        f"The draws do not look like those of a linear regression with Normal noise on these "
        f"predictors: {reason}. {MEND} {OTHER_DATA}"
    )


def is_function_of(draws: Array, other: Array) -> bool:
    """Tell whether a scalar rises or falls strictly with another."""
    if draws.shape[1] > 1 or np.ptp(other) == 0:
        return False
    steps = np.diff(draws[np.argsort(other), 0])
    return bool(np.all(steps >= 0) or np.all(steps <= 0))


def stack(variables: dict[str, Array], match: Match) -> Array:
    """Return the draws, of shape (T, s), of the matched variables side by side."""
    return np.hstack([variables[name] for name in match.names])


def check_fit(guess: Guess, beta: Array, regression: Regression) -> None:
    """Refuse draws that no Gaussian prior could explain."""
    n, columns, variance = regression.n, guess.matches[0].columns, np.exp(2 * guess.log_sigma)
    ratio = regression.squares(beta, columns).mean() / n / variance.mean()
    if abs(np.log(ratio + 1e-300)) > 0.05 + 3 / np.sqrt(n):
        raise refusal(
            f"the residuals of {list(guess.matches[0].names)} are {np.sqrt(ratio):.3g} times the "
            f"likeliest sigma, {guess.formula}"
        )
    # A prior can only narrow the posterior that the likelihood alone would give.
    deviations = (beta - beta.mean(axis=0)) @ regression.root[:, columns].T
    widest = np.linalg.norm(deviations, 2) ** 2 / len(beta) / variance.mean()
    if widest > 1.25 * (1 + 3 * np.sqrt(beta.shape[1] / len(beta))) ** 2:
        raise refusal(f"{list(guess.matches[0].names)} vary more than that likelihood allows")


def check_pull(guess: Guess, beta: Array, regression: Regression) -> None:
    """Refuse draws that lie off the likelihood's peak, yet are no narrower than the likelihood.

    A prior that pulls must narrow too. Draws from other data are moved and not narrowed.
    """
    columns, variance = guess.matches[0].columns, np.exp(2 * guess.log_sigma)
    root = regression.root[:, columns]
    pull = (regression.residuals(beta, columns) / variance[:, None]).mean(axis=0) @ root
    spread = np.linalg.cholesky(
        np.cov(beta.T).reshape(len(columns), -1) + 1e-12 * np.diag(beta.var(0) + 1e-200)
    )
    # From here on the draws have covariance I, which the two precisions must add up to.
    shares, axes = np.linalg.eigh((root @ spread).T @ (root @ spread) * np.mean(1 / variance))
    prior = (
        np.maximum(1 - shares, 0) + 4 * np.sqrt((len(columns) + 2) / len(beta)) + 4 / regression.n
    )
    distance = np.abs(pull @ spread @ axes) / np.sqrt(prior)
    if np.any((distance > _FARTHEST_PRIOR) & (shares > 0.5)):
        raise refusal(f"{list(guess.matches[0].names)} lie further off than a prior would put them")


def check_rivals(guess: Guess, variables: dict[str, Array], regression: Regression) -> None:
    """Refuse a match of variables to columns that another, which predicts otherwise, rivals."""

    def coefficients(match: Match) -> Array:
        full = np.zeros(regression.width)
        full[match.columns] = stack(variables, match).mean(axis=0)
        return full

    best, variance = guess.matches[0], np.exp(2 * guess.log_sigma).mean()
    spread = np.full(regression.width, stack(variables, best).std(axis=0).min())
    spread[best.columns] = stack(variables, best).std(axis=0)
    for rival in guess.matches[1:]:
        if rival.excess - best.excess > min(3 * best.excess, 4 * variance):
            break
        if np.any(np.abs(coefficients(rival) - coefficients(best)) > 0.15 * spread):
            raise ValueError(
                f"It is ambiguous which variable multiplies which predictor: {list(best.names)} "
                f"and {list(rival.names)} fit about equally well. {MEND}"
            )


def check_log_likelihood(fit: Fit, name: str, residual: Array, log_sigma: float) -> None:
    """Compare the first draw with the stored log likelihood, which settles the matter."""
    stored = fit.log_likelihood.get(name)
    if stored is None or stored.size != fit.size * len(residual):
        return
    ours = -0.5 * (residual / np.exp(log_sigma)) ** 2 - log_sigma - 0.5 * np.log(2 * np.pi)
    theirs = stored.isel(chain=0, draw=0, missing_dims="ignore").to_numpy()
    if not np.allclose(ours, theirs, rtol=1e-3, atol=1e-3):
        raise refusal("they do not reproduce the log_likelihood group")


def unexplained(guess: Guess, variables: dict[str, Array], beta: Array) -> list[str]:
    """Name the variables that are neither used nor computed from those that are."""
    basis = np.linalg.qr(beta - beta.mean(axis=0))[0]
    names = []
    for name, draws in variables.items():
        centred = draws[:, :50] - draws[:, :50].mean(axis=0)
        linear = np.abs(centred - basis @ (basis.T @ centred)).max() <= 1e-4 * np.abs(centred).max()
        if not linear and not is_function_of(draws, guess.log_sigma):
            names.append(name)
    return names


def check_record(record: Array, guess: Guess, beta: Array, regression: Regression) -> None:
    """Refuse data that leave, of the sampler's log density, a remainder that no prior could be.

    A prior ties the coefficients to sigma only by a concave term over ``sigma**2``. Other data
    leave the difference of two sums of squares there, which is not concave, or has no peak nearby.
    """
    (total, p), log_sigma = beta.shape, guess.log_sigma
    if (p + 1) * (p + 2) + _SIGMA_DEGREE > min(total / 2, _MOST_FEATURES) or not np.ptp(log_sigma):
        return
    if not np.isfinite(record).all():
        return
    precision = np.exp(-2 * log_sigma)
    remainder = record + 0.5 * precision * regression.squares(beta, guess.matches[0].columns)
    z = np.linalg.qr(beta - beta.mean(axis=0))[0] * np.sqrt(total)
    first, second = np.triu_indices(p)
    quadratic = np.hstack([z, z[:, first] * z[:, second]])
    level = (log_sigma - log_sigma.mean()) / np.ptp(log_sigma)
    tied = (precision / precision.mean())[:, None] * quadratic
    features = np.column_stack(
        [tied, quadratic, precision / precision.mean(), np.vander(level, _SIGMA_DEGREE + 1)]
    )
    fitted = np.linalg.lstsq(features, remainder)[0]
    noise = 1e-4 + 10 * np.std(remainder - features @ fitted) / np.std(log_sigma)
    curvature = np.zeros((p, p))
    curvature[first, second] = -fitted[p : p + len(first)]
    curvatures, axes = np.linalg.eigh(curvature + curvature.T)
    # Sigma grows until the prior's term is at most about n.
    if np.any(np.square(fitted[:p] @ axes) > (curvatures + noise) * 2 * (regression.n + 25)):
        raise refusal("they do not give the log density that the sampler recorded")
