"""Read a linear regression from its draws alone, with no model."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pymc_cpp._tables import Table
from pymc_cpp._warnings import warn
from pymc_cpp.core.form import Array, Prior, Rows
from pymc_cpp.core.recovery import draws_needed, with_recovered_prior
from pymc_cpp.readers.assignment import SCALES, Assignment, Regression, assign, noise_misfit
from pymc_cpp.readers.fit import Fit, Reading, choose_observed
from pymc_cpp.readers.linear import linear_form
from pymc_cpp.readers.matching import Covariate, match, require_training_rows

_MEND = "Pass the model that was sampled as model=; a rebuilt one will do."
OTHER_DATA = (
    "If constant_data no longer holds the training predictors, as after pm.set_data and predictive "
    "sampling, pass them as X=."
)
_SIGMA_DEGREE = 6
_MOST_FEATURES = 300
_TRUSTED_DRAWS = 200
_GOOD_MISFIT = 0.15
# In its own sd: no believable prior is centred further than this from the posterior.
_FARTHEST_PRIOR = 5.0


@dataclass(frozen=True)
class _Guess:
    """One account of the draws: matches of coefficients, best first, and the noise."""

    matches: list[Assignment]
    formula: str
    log_sigma: Array
    misfit: float
    vague_misfit: float  # with that of the intercept added, as if its prior were flat


def _refuse(reason: str) -> ValueError:
    return ValueError(
        f"The draws do not look like those of a linear regression with Normal noise on these "
        f"predictors: {reason}. {_MEND} {OTHER_DATA}"
    )


def _predictors(fit: Fit, response: Array, training: Table | None) -> list[Covariate]:
    n = len(response)
    if training is not None:
        require_training_rows(training, n)
        return [Covariate(None, training.matrix(), training.labels())]
    found = []
    for name, variable in fit.constants.data_vars.items():
        if n in variable.shape and variable.ndim <= 2 and variable.dtype.kind in "biuf":
            axis = variable.shape.index(n)
            values = np.moveaxis(variable.to_numpy(), axis, 0).reshape(n, -1).astype(float)
            if np.isfinite(values).all() and not np.array_equal(values.ravel(), response):
                found.append(Covariate(str(name), values, fit.column_labels(str(name), axis)))
    if not found:
        raise ValueError(
            "idata holds no predictors in constant_data, as happens when a model uses NumPy arrays "
            "instead of pm.Data. Pass the training predictors as X=, or the model as model=."
        )
    return found


def _layouts(widths: list[int]) -> Iterator[list[Array]]:
    """Yield the ways to split the design, whose column 0 is the intercept, among variables."""
    columns = np.arange(1 + sum(widths))
    yield np.split(columns, np.cumsum([1, *widths[:-1]]))
    if max(widths) > 1:
        yield list(columns[:, None])
    if len(widths) == 1:
        yield [columns]


def _is_function_of(draws: Array, other: Array) -> bool:
    """Tell whether a scalar rises or falls strictly with another."""
    if draws.shape[1] > 1 or np.ptp(other) == 0:
        return False
    steps = np.diff(draws[np.argsort(other), 0])
    return bool(np.all(steps >= 0) or np.all(steps <= 0))


def _stack(variables: dict[str, Array], found: Assignment) -> Array:
    return np.hstack([variables[name] for name in found.names])


def _guesses(
    fit: Fit, variables: dict[str, Array], regression: Regression, widths: list[int]
) -> Iterator[_Guess]:
    scalars = {name: draws[:, 0] for name, draws in variables.items() if draws.shape[1] == 1}
    known = {
        str(name): np.full(fit.size, variable.item())
        for name, variable in fit.constants.data_vars.items()
        if variable.size == 1 and variable.dtype.kind in "iuf"
    }
    for name, draws in (known | scalars).items():
        means = {
            other: values.mean(axis=0)
            for other, values in variables.items()
            if not _is_function_of(values, draws)
        }
        layouts = [assign(regression, blocks, means) for blocks in _layouts(widths)]
        matches = min(layouts, key=lambda found: (-len(found[0].columns), found[0].excess))
        if not matches[0].columns.any():
            continue
        beta, columns = _stack(variables, matches[0]), matches[0].columns
        squares = regression.squares(beta, columns)
        for formula, to_log_sigma in SCALES.items():
            if draws.min() > 0 or formula.startswith("exp"):
                log_sigma = np.clip(to_log_sigma(draws), -100, 100)
                misfit = noise_misfit(log_sigma, squares, regression.n, len(columns))
                vague = misfit + regression.intercept_misfit(beta, columns, log_sigma)
                yield _Guess(matches, formula.format(name), log_sigma, misfit, vague)


def _check_fit(guess: _Guess, beta: Array, regression: Regression) -> None:
    """Refuse draws that no Gaussian prior could explain."""
    n, columns, variance = regression.n, guess.matches[0].columns, np.exp(2 * guess.log_sigma)
    ratio = regression.squares(beta, columns).mean() / n / variance.mean()
    if abs(np.log(ratio + 1e-300)) > 0.05 + 3 / np.sqrt(n):
        raise _refuse(
            f"the residuals of {list(guess.matches[0].names)} are {np.sqrt(ratio):.3g} times the "
            f"likeliest sigma, {guess.formula}"
        )
    # A prior can only narrow the posterior that the likelihood alone would give.
    deviations = (beta - beta.mean(axis=0)) @ regression.root[:, columns].T
    widest = np.linalg.norm(deviations, 2) ** 2 / len(beta) / variance.mean()
    if widest > 1.25 * (1 + 3 * np.sqrt(beta.shape[1] / len(beta))) ** 2:
        raise _refuse(f"{list(guess.matches[0].names)} vary more than that likelihood allows")


def _check_pull(guess: _Guess, beta: Array, regression: Regression) -> None:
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
        raise _refuse(f"{list(guess.matches[0].names)} lie further off than a prior would put them")


def _check_record(record: Array, guess: _Guess, beta: Array, regression: Regression) -> None:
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
    found = np.linalg.lstsq(features, remainder)[0]
    noise = 1e-4 + 10 * np.std(remainder - features @ found) / np.std(log_sigma)
    curvature = np.zeros((p, p))
    curvature[first, second] = -found[p : p + len(first)]
    curvatures, axes = np.linalg.eigh(curvature + curvature.T)
    # Sigma grows until the prior's term is at most about n.
    if np.any(np.square(found[:p] @ axes) > (curvatures + noise) * 2 * (regression.n + 25)):
        raise _refuse("they do not give the log density that the sampler recorded")


def _choose_noise(guesses: list[_Guess]) -> tuple[_Guess, _Guess | None]:
    """Return the likeliest account, and a rival with another variable as sigma if one is near."""
    # Where vague priors explain the draws fully, the intercept tells sigma from a look-alike.
    vague = min(guess.vague_misfit for guess in guesses) < _GOOD_MISFIT / 2
    ranked = sorted(guesses, key=lambda guess: guess.vague_misfit if vague else guess.misfit)
    best = ranked[0]
    for rival in ranked[1:]:
        if np.array_equal(rival.log_sigma, best.log_sigma) or _is_function_of(
            rival.log_sigma[:, None], best.log_sigma
        ):
            continue
        if vague:
            near = rival.vague_misfit < 2 * best.vague_misfit + 0.02
        elif best.misfit < _GOOD_MISFIT and not best.formula.startswith("exp"):
            near = rival.misfit < best.misfit + _GOOD_MISFIT and not rival.formula.startswith("exp")
        else:  # a prior can spoil the true variable's fit, so another may win by chance
            plain = not best.formula.endswith(")") and rival.misfit > 10 * best.misfit
            near = not plain and not rival.formula.startswith("exp")
        if near:
            return best, rival
    return best, None


def _check_rivals(guess: _Guess, variables: dict[str, Array], regression: Regression) -> None:
    def coefficients(found: Assignment) -> Array:
        full = np.zeros(regression.width)
        full[found.columns] = _stack(variables, found).mean(axis=0)
        return full

    best, variance = guess.matches[0], np.exp(2 * guess.log_sigma).mean()
    spread = np.full(regression.width, _stack(variables, best).std(axis=0).min())
    spread[best.columns] = _stack(variables, best).std(axis=0)
    for rival in guess.matches[1:]:
        if rival.excess - best.excess > min(3 * best.excess, 4 * variance):
            break
        if np.any(np.abs(coefficients(rival) - coefficients(best)) > 0.15 * spread):
            raise ValueError(
                f"It is ambiguous which variable multiplies which predictor: {list(best.names)} "
                f"and {list(rival.names)} fit about equally well. {_MEND}"
            )


def _check_log_likelihood(fit: Fit, name: str, residual: Array, log_sigma: float) -> None:
    """Compare the first draw with the stored log likelihood, which settles the matter."""
    stored = fit.log_likelihood.get(name)
    if stored is None or stored.size != fit.size * len(residual):
        return
    ours = -0.5 * (residual / np.exp(log_sigma)) ** 2 - log_sigma - 0.5 * np.log(2 * np.pi)
    theirs = stored.isel(chain=0, draw=0, missing_dims="ignore").to_numpy()
    if not np.allclose(ours, theirs, rtol=1e-3, atol=1e-3):
        raise _refuse("they do not reproduce the log_likelihood group")


def _unexplained(guess: _Guess, variables: dict[str, Array], beta: Array) -> list[str]:
    """Name the variables that are neither used nor computed from those that are."""
    basis = np.linalg.qr(beta - beta.mean(axis=0))[0]
    names = []
    for name, draws in variables.items():
        centred = draws[:, :50] - draws[:, :50].mean(axis=0)
        linear = np.abs(centred - basis @ (basis.T @ centred)).max() <= 1e-4 * np.abs(centred).max()
        if not linear and not _is_function_of(draws, guess.log_sigma):
            names.append(name)
    return names


def read_inferred(fit: Fit, var_name: str | None, training: Table | None) -> Reading:
    """Infer the intercept, slopes, sigma and prior of a linear regression from its draws."""
    try:
        return _read(fit, var_name, training, None)
    except ValueError:
        if training is not None and fit.constants.data_vars:
            # X may hold more than the model's columns, such as raw ones beside scaled ones.
            with suppress(ValueError):
                reading = _read(fit, var_name, None, training)
                reading.encode(training)
                return reading
        raise


def _read(fit: Fit, var_name: str | None, training: Table | None, layout: Table | None) -> Reading:
    """Regress on `training`, or else on the fit's constants, which `layout` may help to find."""
    name = choose_observed(list(map(str, fit.observed.data_vars)), var_name)
    response = fit.observed[name].to_numpy().astype(float)
    response = response.ravel() if response.size in response.shape else response
    if response.ndim != 1 or not np.isfinite(response).all():
        raise _refuse(f"{name!r} is not a vector of finite numbers")
    predictors = _predictors(fit, response, training)
    widths = [predictor.values.shape[1] for predictor in predictors]
    design = np.hstack([np.ones((len(response), 1)), *(p.values for p in predictors)])
    if fit.size < draws_needed(design.shape[1]):
        raise ValueError(f"{fit.size} draw(s) are too few to recover the prior from. {_MEND}")
    # Of a long variable, such as a stored mean, a few elements tell enough.
    variables = {
        str(key): fit.draws(str(key)).reshape(fit.size, -1)[:, : design.shape[1] + 1].astype(float)
        for key, variable in fit.posterior.data_vars.items()
        if {"chain", "draw"} <= set(variable.dims) and variable.size
    }

    regression = Regression(design, response)
    guesses = list(_guesses(fit, variables, regression, widths))
    if not guesses:
        raise _refuse(
            f"no slopes for {sum(widths)} column(s) and a sigma are among {list(variables)}"
        )
    guess, rival = _choose_noise(guesses)
    best = guess.matches[0]
    beta = _stack(variables, best)
    _check_fit(guess, beta, regression)
    if rival is not None:
        raise ValueError(
            f"It is ambiguous whether sigma is {guess.formula} or {rival.formula}. {_MEND} "
            f"{OTHER_DATA}"
        )
    _check_rivals(guess, variables, regression)
    _check_pull(guess, beta, regression)
    for record in fit.log_densities()[:1]:
        _check_record(record, guess, beta, regression)
    used = design[:, best.columns]
    _check_log_likelihood(fit, name, response - used @ beta[0], guess.log_sigma[0])
    if left_over := _unexplained(guess, variables, beta):
        warn(
            f"Read without its model, the fit was taken for a linear regression with Normal noise "
            f"on {list(best.names)}. That ignores {left_over}, which is safe only if they belong "
            f"to the prior. {_MEND}"
        )
    if fit.size < _TRUSTED_DRAWS:
        warn(f"The prior was recovered from only {fit.size} draws, so it is rough. {_MEND}")

    flat = Prior(np.empty((0, used.shape[1])), np.empty(0))
    log_prior = (lambda sigma: -float(np.log(sigma[0]))) if np.ptp(guess.log_sigma) else None
    form = linear_form(used, response, np.exp(guess.log_sigma), lambda _: flat, log_prior)
    form = with_recovered_prior(form, np.arange(used.shape[1]), beta)

    owner = np.repeat(np.arange(-1, len(widths)), [1, *widths])
    needed = [p for i, p in enumerate(predictors) if i in owner[best.columns]]
    present = np.flatnonzero(np.isin(owner, [-1, *owner[best.columns]]))

    def encode(table: Table) -> Rows:
        full = np.hstack([np.ones((len(table.index), 1)), *match(needed, table, layout)])
        return {"design": full[:, np.searchsorted(present, best.columns)]}

    attrs = {
        "reader": "inferred",
        "data_check": "test of the draws",
        "inferred_intercept": best.names[0] if best.columns[0] == 0 else "none",
        "inferred_coefficients": ", ".join(best.names),
        "inferred_predictors": ", ".join(predictor.name or "X" for predictor in needed),
        "inferred_sigma": guess.formula,
        "approximation": "Gaussian prior recovered from the draws",
    }
    names, width = [x for p in needed for x in p.names()], max(p.width for p in needed)
    return Reading(form, encode, name, fit.row_labels(name, len(response)), attrs, names, width)
