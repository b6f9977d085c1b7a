"""The reader's checks on itself, run at a few draws of every fit."""

from collections.abc import Callable
from dataclasses import fields, replace

import numpy as np
from scipy.linalg import solve_triangular

from pymc_cpp._util.arrays import Array, to_dense
from pymc_cpp._util.warning import warn
from pymc_cpp.core.linalg.conditioning import condition
from pymc_cpp.core.model.latent_gaussian import LatentGaussianModel
from pymc_cpp.core.model.matrices import NewMatrices, take_rows
from pymc_cpp.readers.interpreter.program import Program
from pymc_cpp.readers.probes import probe_batches
from pymc_cpp.readers.pymc.matrices.roles import Roles
from pymc_cpp.readers.pymc.matrices.row_model import RowModel, RowMoments
from pymc_cpp.readers.pymc.model.density import log_density
from pymc_cpp.readers.pymc.model.distributions import SUPPORTED, ObservedVariable
from pymc_cpp.readers.pymc.model.graph import ModelGraph
from pymc_cpp.readers.pymc.provenance.data_check import far_from_posterior

_COMPARED_COEFFICIENTS = 200
# In nats below the median row. Further out a probability may have been rounded to 0 or 1.
_SATURATED = 12.0


def check_draws(total: int) -> Array:
    """Choose the draws at which to check."""
    return np.unique([0, total // 2, total - 1])


def extends_to_new_rows(row_model: RowModel, draws: Array) -> bool:
    """Tell whether training rows, passed as new rows, get the arrays that they have in training."""
    rows = row_model.observed_rows()
    batches = probe_batches(np.column_stack(list(rows.values())))
    try:
        trainings = [row_model.training(hyper) for hyper in draws]
        together, *alone = (row_model.new_rows(take_rows(rows, index)) for index in batches)
        pairs = [(x.as_new(batches[0]), together(h)) for x, h in zip(trainings, draws, strict=True)]
        for index, new_rows in zip(batches[1:], alone, strict=True):
            pairs.append((trainings[0].as_new(index), new_rows(draws[0])))
    except (ValueError, IndexError, AssertionError):  # the graph's shapes are fixed
        return False
    for expected, actual in pairs:
        for part in fields(NewMatrices):
            wanted, got = getattr(expected, part.name), getattr(actual, part.name)
            if wanted is None or 0 in np.shape(wanted):
                continue
            axis = 0 if part.name == "design" else None
            wanted, got, usual = map(to_dense, (wanted, got, getattr(pairs[0][0], part.name)))
            typical = np.abs(usual).max(axis=axis)
            size = np.maximum(np.abs(wanted).max(axis=axis), typical)
            if part.name == "noise":
                size = size + np.max(expected.variance)
            if np.shape(got) != np.shape(wanted) or not np.all(np.abs(got - wanted) <= 1e-6 * size):
                return False
    return True


def _weighted(observed_var: ObservedVariable, terms: Array) -> Array:
    return terms if observed_var.weights is None else observed_var.weights * terms


def _log_likelihood(
    observed_var: ObservedVariable, moments: RowMoments, beta: Array, shape: list[Array]
) -> float:
    seen = observed_var.observed
    residual = observed_var.response - (moments.offset + moments.design @ beta)[seen]
    if observed_var.factor.dense:
        factor = np.linalg.cholesky(moments.spread[seen][:, seen])
        residual, sd = solve_triangular(factor, residual, lower=True), np.diag(factor)
    else:
        sd = np.sqrt(moments.spread[seen])
        residual = residual / sd
    assert observed_var.noise is not None
    inputs = [np.broadcast_to(x, seen.shape)[seen].astype(float) for x in shape]
    terms = observed_var.noise.around(np.zeros(1), [*inputs, np.ones(1)]).log_density(residual)
    return float(np.sum(_weighted(observed_var, terms - np.log(sd))))


def _unsaturated_sums(ours: Array, theirs: Array) -> tuple[float, float]:
    """Sum two log densities of shape (n,), but for rows that both put far out in a tail."""
    floor = np.median(ours) - _SATURATED
    kept = (ours >= floor) | (theirs >= floor)
    return float(ours[kept].sum()), float(theirs[kept].sum())


def check_density(
    graph: ModelGraph,
    observed_var: ObservedVariable,
    roles: Roles,
    row_model: RowModel,
    hyper: Array,
    log_likelihood: Callable[[Array, Array], Array] | None = None,
) -> None:
    """Raise an error unless each Gaussian term reproduces PyMC's own log density.

    Priors are compared by their change from one draw of the coefficients to another, since their
    constants play no part. Under a link, `log_likelihood` evaluates each row's term from
    the hyperparameters and the linear predictors.
    """
    names = [factor.name for factor in roles.factors]
    # PyMC's density for a partly observed MvNormal is that of the imputed whole.
    partial = observed_var.factor.dense and not observed_var.observed.all()
    rvs = [graph.model[name] for name in names] + ([] if partial else [observed_var.rv])
    terms = [log_density(graph, rv) for rv in rvs]
    if log_likelihood is not None:
        terms[-1] = terms[-1].owner.inputs[0]  # before it is summed over the rows
    program, needed = Program(terms).bind(graph.data), graph.needs(*terms)
    draws = check_draws(len(hyper))
    betas = row_model.coefficients.vector(draws)

    def require(name: str, ours: float, theirs: float, size: float) -> None:
        if not abs(ours - theirs) <= 1e-6 * (1 + size):
            raise ValueError(
                f"What was read from the model does not reproduce its log density of "
                f"{name!r}: {ours:.8g} against {theirs:.8g}. {SUPPORTED} Check how {name!r} "
                "depends on the coefficients, and that idata is this model's fit."
            )

    for i, draw in enumerate(draws):
        point = graph.point(needed, draw)
        at_draw = program(point)
        moments, local = row_model.raw_training(hyper[draw])
        if roles.from_draws:
            moments = replace(
                moments, offset=moments.offset + graph.evaluate([observed_var.factor.mean], draw)[0]
            )
        if not partial:
            if log_likelihood is None:
                shape = graph.evaluate(observed_var.shape, draw)
                ours, theirs = _log_likelihood(observed_var, moments, betas[i], shape), at_draw[-1]
            else:
                by_row = log_likelihood(hyper[draw], moments.offset + moments.design @ betas[i])
                ours, theirs = _unsaturated_sums(
                    _weighted(observed_var, by_row), np.ravel(at_draw[-1])
                )
            require(observed_var.name, ours, theirs, abs(ours) + len(observed_var.response))
        if names:
            at_other_draw = program(point | graph.point(roles.coefficients, draws[i - 1]))
            priors = row_model.priors(hyper[draw]) | local
            for name, first, second in zip(names, at_draw, at_other_draw, strict=False):
                prior = priors[name].with_sums_as_rows()
                misfit = np.square(betas[[i, i - 1]] @ prior.root.T - prior.target)
                ours = 0.5 * (misfit[1].sum() - misfit[0].sum())
                require(name, ours, first - second, misfit.sum())


def check_agreement(model: LatentGaussianModel, betas: Array, names: list[str]) -> None:
    """Warn of gross disagreement with the posterior, in draws too few for a calibrated test."""
    for draw, beta in zip(check_draws(len(model.hyper.draws)), betas, strict=True):
        training = model.latent(model.hyper.draws[draw])
        posterior = condition(training, model.response, model.row_weights())
        columns = np.arange(min(len(beta), _COMPARED_COEFFICIENTS))
        mean, covariance = posterior.coefficient_moments(training, columns)
        sd = np.sqrt(np.diag(covariance))
        gap = (beta[columns] - mean) / sd
        if gap @ np.linalg.lstsq(covariance / np.outer(sd, sd), gap)[0] < 100 + 10 * len(gap):
            return
    warn(far_from_posterior(names))
