"""Read a linear regression from its draws alone, with no model."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pymc_cpp._tables import Table
from pymc_cpp._util.arrays import Array
from pymc_cpp._util.warning import warn
from pymc_cpp.core.model.columns import column_names, matrix_columns
from pymc_cpp.core.model.latent_gaussian import SampledPredictor
from pymc_cpp.core.model.likelihoods.noise import Normal
from pymc_cpp.core.model.matrices import Prior, Rows
from pymc_cpp.core.model.observation import ObservationModel
from pymc_cpp.core.posterior.recovered_prior import draws_needed, with_recovered_prior
from pymc_cpp.readers.fit import Fit, choose_observed
from pymc_cpp.readers.linear_model import linear_model
from pymc_cpp.readers.matching import Covariate, match, require_training_rows
from pymc_cpp.readers.no_model.coefficient_search import (
    SCALES,
    Regression,
    noise_misfit,
    search_coefficients,
)
from pymc_cpp.readers.no_model.plausibility import (
    MEND,
    OTHER_DATA,
    Guess,
    check_fit,
    check_log_likelihood,
    check_pull,
    check_record,
    check_rivals,
    is_function_of,
    refusal,
    stack,
    unexplained,
)
from pymc_cpp.readers.specification import ModelSpecification

_TRUSTED_DRAWS = 200
_GOOD_MISFIT = 0.15


def _predictors(fit: Fit, response: Array, training: Table | None) -> list[Covariate]:
    n = len(response)
    if training is not None:
        require_training_rows(training, n)
        return [Covariate(None, training.matrix(), training.labels())]
    covariates = []
    for name, variable in fit.constants.data_vars.items():
        if n in variable.shape and variable.ndim <= 2 and variable.dtype.kind in "biuf":
            axis = variable.shape.index(n)
            values = np.moveaxis(variable.to_numpy(), axis, 0).reshape(n, -1).astype(float)
            if np.isfinite(values).all() and not np.array_equal(values.ravel(), response):
                covariates.append(Covariate(str(name), values, fit.column_labels(str(name), axis)))
    if not covariates:
        raise ValueError(
            "idata holds no predictors in constant_data, as happens when a model uses NumPy arrays "
            "instead of pm.Data. Pass the training predictors as X=, or the model as model=."
        )
    return covariates


def _layouts(widths: list[int]) -> Iterator[list[Array]]:
    """Yield the ways to split the design, whose column 0 is the intercept, among variables."""
    columns = np.arange(1 + sum(widths))
    yield np.split(columns, np.cumsum([1, *widths[:-1]]))
    if max(widths) > 1:
        yield list(columns[:, None])
    if len(widths) == 1:
        yield [columns]


def _guesses(
    fit: Fit, variables: dict[str, Array], regression: Regression, widths: list[int]
) -> Iterator[Guess]:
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
            if not is_function_of(values, draws)
        }
        layouts = [search_coefficients(regression, blocks, means) for blocks in _layouts(widths)]
        matches = min(layouts, key=lambda layout: (-len(layout[0].columns), layout[0].excess))
        if not matches[0].columns.any():
            continue
        beta, columns = stack(variables, matches[0]), matches[0].columns
        squares = regression.squares(beta, columns)
        for formula, to_log_sigma in SCALES.items():
            if draws.min() > 0 or formula.startswith("exp"):
                log_sigma = np.clip(to_log_sigma(draws), -100, 100)
                misfit = noise_misfit(log_sigma, squares, regression.n, len(columns))
                vague = misfit + regression.intercept_misfit(beta, columns, log_sigma)
                yield Guess(matches, formula.format(name), log_sigma, misfit, vague)


def _choose_noise(guesses: list[Guess]) -> tuple[Guess, Guess | None]:
    """Return the likeliest account, and a rival with another variable as sigma if one is near."""
    # Where vague priors explain the draws fully, the intercept tells sigma from a look-alike.
    vague = min(guess.vague_misfit for guess in guesses) < _GOOD_MISFIT / 2
    ranked = sorted(guesses, key=lambda guess: guess.vague_misfit if vague else guess.misfit)
    best = ranked[0]
    for rival in ranked[1:]:
        if np.array_equal(rival.log_sigma, best.log_sigma) or is_function_of(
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


def read_inferred(fit: Fit, var_name: str | None, training: Table | None) -> ModelSpecification:
    """Infer the intercept, slopes, sigma and prior of a linear regression from its draws."""
    try:
        return _read(fit, var_name, training, None)
    except ValueError:
        if training is not None and fit.constants.data_vars:
            # X may hold more than the model's columns, such as raw ones beside scaled ones.
            with suppress(ValueError):
                specification = _read(fit, var_name, None, training)
                specification.encode(training)
                return specification
        raise


def _read(
    fit: Fit, var_name: str | None, training: Table | None, layout: Table | None
) -> ModelSpecification:
    """Regress on `training`, or else on the fit's constants, which `layout` may help to find."""
    name = choose_observed(list(map(str, fit.observed.data_vars)), var_name)
    response = fit.observed[name].to_numpy().astype(float)
    response = response.ravel() if response.size in response.shape else response
    if response.ndim != 1 or not np.isfinite(response).all():
        raise refusal(f"{name!r} is not a vector of finite numbers")
    predictors = _predictors(fit, response, training)
    widths = [predictor.values.shape[1] for predictor in predictors]
    design = np.hstack([np.ones((len(response), 1)), *(p.values for p in predictors)])
    if fit.size < draws_needed(design.shape[1]):
        raise ValueError(f"{fit.size} draw(s) are too few to recover the prior from. {MEND}")
    # Of a long variable, such as a stored mean, a few elements tell enough.
    variables = {
        str(key): fit.draws(str(key)).reshape(fit.size, -1)[:, : design.shape[1] + 1].astype(float)
        for key, variable in fit.posterior.data_vars.items()
        if {"chain", "draw"} <= set(variable.dims) and variable.size
    }

    regression = Regression(design, response)
    guesses = list(_guesses(fit, variables, regression, widths))
    if not guesses:
        raise refusal(
            f"no slopes for {sum(widths)} column(s) and a sigma are among {list(variables)}"
        )
    guess, rival = _choose_noise(guesses)
    best = guess.matches[0]
    beta = stack(variables, best)
    check_fit(guess, beta, regression)
    if rival is not None:
        raise ValueError(
            f"It is ambiguous whether sigma is {guess.formula} or {rival.formula}. {MEND} "
            f"{OTHER_DATA}"
        )
    check_rivals(guess, variables, regression)
    check_pull(guess, beta, regression)
    for record in fit.log_densities()[:1]:
        check_record(record, guess, beta, regression)
    used = design[:, best.columns]
    check_log_likelihood(fit, name, response - used @ beta[0], guess.log_sigma[0])
    if left_over := unexplained(guess, variables, beta):
        warn(
            f"Read without its model, the fit was taken for a linear regression with Normal noise "
            f"on {list(best.names)}. That ignores {left_over}, which is safe only if they belong "
            f"to the prior. {MEND}"
        )
    if fit.size < _TRUSTED_DRAWS:
        warn(f"The prior was recovered from only {fit.size} draws, so it is rough. {MEND}")

    flat = Prior(np.empty((0, used.shape[1])), np.empty(0))
    log_prior = (lambda sigma: -float(np.log(sigma[0]))) if np.ptp(guess.log_sigma) else None
    model = linear_model(used, response, np.exp(guess.log_sigma), lambda _: flat, log_prior)
    model = with_recovered_prior(model, np.arange(used.shape[1]), beta)
    observation = ObservationModel(Normal.around, [np.exp(guess.log_sigma)[None]])

    def at_training(draws: Array, rows: Array) -> tuple[Array, ObservationModel]:
        inputs = [x[:, draws] for x in observation.inputs]
        return used[rows] @ beta[draws].T, replace(observation, inputs=inputs)

    own_draws = SampledPredictor(lambda x: x["design"] @ beta.T, lambda _: observation, at_training)
    every = ["intercept"]
    for x in predictors:
        every += column_names(x.name or "X", x.width, x.labels)
    columns = matrix_columns("X", used, [every[j] for j in best.columns], "design")
    model = replace(model, own_draws=own_draws, columns=columns)

    owner = np.repeat(np.arange(-1, len(widths)), [1, *widths])
    needed = [p for i, p in enumerate(predictors) if i in owner[best.columns]]
    present = np.flatnonzero(np.isin(owner, [-1, *owner[best.columns]]))

    def encode(table: Table) -> Rows:
        full = np.hstack([np.ones((len(table.index), 1)), *match(needed, table, layout)])
        return {"design": full[:, np.searchsorted(present, best.columns)]}

    attrs = {
        "reader": "inferred",
        "likelihood": "Normal",
        "data_check": "test of the draws",
        "inferred_intercept": best.names[0] if best.columns[0] == 0 else "none",
        "inferred_coefficients": ", ".join(best.names),
        "inferred_predictors": ", ".join(predictor.name or "X" for predictor in needed),
        "inferred_sigma": guess.formula,
        "approximation": "Gaussian prior recovered from the draws",
    }
    names, width = [x for p in needed for x in p.names()], max(p.width for p in needed)
    return ModelSpecification(
        model, encode, name, fit.row_labels(name, len(response)), attrs, names, width
    )
