"""A survey's regressions against refits, and its bound against functions known at every draw."""

import numpy as np
import pytest

from pymc_cpp.core.draws.nodes import Nodes
from pymc_cpp.core.draws.survey.expansion import Expansion
from pymc_cpp.core.draws.survey.regression import regressions
from pymc_cpp.core.draws.survey.sampling import Survey
from pymc_cpp.core.draws.survey.shrinkage import _solve_scaled
from pymc_cpp.core.draws.survey.table import Table
from pymc_cpp.core.gaussian.form import NewRows

T, ROWS = 1000, 60


def shrunk(scales, rng):
    """How a group's effect shrinks. The scale's draws reach down to 0, as in a funnel."""
    counts = rng.uniform(1, 30, (ROWS, 1))
    return 1 / (1 + scales[:, 2] ** 2 / (counts * scales[:, 0] ** 2 + scales[:, 1] ** 2))


def kinked(scales, rng):
    return np.maximum(rng.uniform(0.2, 1, (ROWS, 1)) - scales[:, 1], 0) + scales[:, 2]


def noisy(scales, rng):
    return scales[:, 2] + 1e-3 * rng.normal(size=(ROWS, T))


def survey_of(draws, values, allowed, **options):
    """Return the table, the bounds and the number of solves."""
    nodes = Nodes(draws, None)
    at_points, solved = values[:, np.unique(nodes.inverse, return_index=True)[1]], {}

    def evaluate(points, active):
        for point in points:
            solved[point] = at_points[:, point]
            yield at_points[None, active, point], np.ones(len(active), bool)

    out = [np.empty(values.shape)]
    bounds = Survey(nodes, solved, **options).estimate(
        evaluate, out, lambda error, _, __, active: error[0] <= allowed[active]
    )
    return Table(out), bounds[0], len(solved)


def scale_draws(rng):
    spreads = rng.normal(size=(T, 3)) * [0.15, 0.25, 0.03]
    return np.c_[np.abs(0.2 + spreads[:, 0]), np.exp(spreads[:, 1:]) * [0.6, 1]]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("function", [shrunk, kinked, noisy])
def test_the_mean_is_within_a_tenth_of_its_monte_carlo_error(function, seed):
    rng = np.random.default_rng(seed)
    draws = scale_draws(rng)
    values = function(draws, rng)
    allowed = 0.1 * values.std(axis=1) / np.sqrt(T)
    table, bounds, solves = survey_of(draws, values, allowed)
    errors = np.sort(np.abs(table.mean(0) - values.mean(axis=1)) / allowed)
    # The bound is statistical. Where the errors are pure noise, one row in 1,000 just misses it.
    assert errors[-2] <= 1
    assert errors[-1] <= (1.3 if function is noisy else 1)
    assert np.all(bounds <= allowed)
    np.testing.assert_allclose(table.variance(0), values.var(axis=1), rtol=0.02)
    assert function is not shrunk or solves < T / 3


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("tolerance", [3e-2, 3e-3])
def test_a_tolerance_holds_at_the_most_remote_draws(tolerance, seed):
    rng = np.random.default_rng(seed)
    draws = 0.2 * rng.standard_t(6, (T, 7))
    values = np.tanh(rng.normal(0, 0.4, (ROWS, 7)) @ draws.T + rng.normal(size=(ROWS, 1))) / 4
    # As in a call, the check may use up 0.3 of the tolerance.
    table, bounds, _ = survey_of(draws, values, np.full(ROWS, 0.3 * tolerance), each_draw=True)
    assert bounds.any()
    assert np.abs(table.values[0] - values).max() <= tolerance


def test_repeated_draws_on_a_lattice_far_from_zero():
    rng = np.random.default_rng(0)
    draws = np.c_[rng.integers(2, size=T), rng.integers(1, 200, size=T), np.ones(T)]
    values = 1e7 + np.outer([1, -2], draws[:, 0] + np.sin(draws[:, 1] / 100))
    table, _, solves = survey_of(draws, values, np.full(2, 1e-2), each_draw=True)
    np.testing.assert_allclose(table.draws(0, slice(2)), values, rtol=0, atol=2e-2)
    assert solves < 200


@pytest.mark.parametrize("smooth", [False, True])
def test_held_out_errors_are_those_of_a_fit_that_ignores_the_point(smooth):
    """A fit ignores a point exactly when the point's value is what the others predict for it."""
    rng = np.random.default_rng(1)
    places, points = rng.normal(size=(3, 200)), np.arange(30)
    weights, share = rng.dirichlet(np.full(30, 5)), np.full(200, 1 / 200)
    trend = np.vstack([np.ones(200), places[:2], places[0] + places[1]])
    values = np.sin(places[:, points]).sum(axis=0)
    for fit in regressions(trend, places, points, weights, share, smooth=smooth):
        everywhere = np.matmul(*fit.factors(values, np.arange(200)))
        assert values @ fit.averaging == pytest.approx(everywhere.mean(), abs=1e-6)
        for point in (0, 17):
            predicted = values.copy()
            predicted[point] -= (values @ fit.held_out)[point]
            # With that value, the point has no pull: the fit passes through it, whatever its ridge.
            assert (predicted @ fit.held_out)[point] == pytest.approx(0, abs=1e-6)
            found = np.matmul(*fit.factors(predicted, points))[point]
            assert found == pytest.approx(predicted[point], abs=1e-6)


@pytest.mark.parametrize("p", [1, 7, 40])
def test_the_coefficients_at_all_draws_solve_their_normal_equations(p):
    rng = np.random.default_rng(p)
    X, factors, right = rng.normal(size=(30, p)), *rng.lognormal(size=(2, 9, p))
    prior = rng.uniform(1, 2, (9, 1, 1)) * (np.eye(p) + 0.3)
    matrices = factors[:, :, None] * (X.T @ X) * factors[:, None] + prior
    expected = np.linalg.solve(matrices, right[..., None])[..., 0]
    _solve_scaled(X.T @ X, factors, np.arange(p * p), prior.reshape(9, -1), right)
    np.testing.assert_allclose(right, expected, atol=1e-10)


def test_the_expansion_follows_exact_ridge_regressions():
    rng = np.random.default_rng(2)
    n, p = 400, 20
    X, new = np.split(rng.normal(size=(n + 30, p)) + 0.5 * rng.normal(size=(n + 30, 1)), [n])
    y, information = X[:, 0] + rng.normal(size=n), np.square(X).sum(axis=0)
    factors = rng.beta(2, 2, (150, p))
    shifts, variances = np.empty((2, 30, 150))
    for draw, own in enumerate(factors):
        covariance = np.linalg.inv(X.T @ X + np.diag(information * (1 / own - 1)))
        hat, weights = X @ covariance @ X.T, new @ covariance @ X.T
        residual = (y - hat @ y) / (1 - hat.diagonal())
        shifts[:, draw] = -(weights**3) @ residual / np.square(weights).sum(axis=1)
        variances[:, draw] = np.log(1 + np.sum(new @ covariance * new, axis=1))
    expansion, rows = Expansion(X, y, factors), NewRows(np.zeros(30), new, np.ones(30))
    for exact, slopes, left in [
        (shifts, expansion.shifts(rows), 0.6),
        (variances, expansion.log_variances(rows), 0.2),
    ]:
        missed = (exact - slopes @ expansion.steps).std(axis=1) / exact.std(axis=1)
        assert np.median(missed) < left
