"""Results interpolated over the draws, against solving at every draw."""

import numpy as np
import pytest
from scipy import stats

from pymc_cpp.core.draws.coordinates import choose_coordinates
from pymc_cpp.core.draws.estimate import Evaluation, solve_pending
from pymc_cpp.core.draws.interpolation import Nodes, average, interpolate
from pymc_cpp.core.draws.solver import DrawSolver, Sweep
from pymc_cpp.core.model.hyperparameters import Hyperparameters
from pymc_cpp.core.model.latent_gaussian import LatentGaussianModel
from pymc_cpp.core.model.matrices import ModelMatrices, NewMatrices, Prior
from pymc_cpp.core.objective.divergences import DensityPower
from pymc_cpp.core.posterior import central_posterior


@pytest.mark.parametrize("width", [1, 2, 3])
def test_interpolation_is_sparing_where_smooth_and_exact_where_not(width):
    draws = np.exp(0.1 * np.random.default_rng(0).normal(size=(3000, width)))
    nodes, calls = Nodes(choose_coordinates(draws, None), np.arange(3000)), np.zeros(2)

    def truth(point):
        return np.stack([1 / (1 + point.prod(-1)), np.abs(point[..., 0] - 1.05)])

    def evaluate(points, rows):
        for point in draws[points]:
            calls[rows] += 1
            allowed = np.full((1, len(rows)), 1e-8)
            yield Evaluation(truth(point)[None, rows], allowed, np.ones(len(rows), dtype=bool))

    estimate = interpolate(nodes, evaluate, 2, [0])
    (found,) = solve_pending(estimate, evaluate, nodes.inverse).quantities
    np.testing.assert_allclose(found.values(), truth(draws), rtol=0, atol=1e-8)
    np.testing.assert_allclose(found.variance(), truth(draws).var(axis=1), rtol=1e-6)
    assert calls[0] < 300
    assert list(estimate.pending) == [1]


@pytest.mark.parametrize("truth", [np.tanh, lambda x: np.abs(x - 1.05)], ids=["smooth", "kinked"])
def test_averages_count_repeated_draws(truth):
    rng = np.random.default_rng(0)
    points = np.exp(0.1 * rng.normal(size=(500, 2)))
    inverse = np.repeat(np.arange(500), rng.integers(1, 5, 500))
    nodes = Nodes(choose_coordinates(points, None), inverse)
    found = average(nodes, lambda i: iter(truth(points[i, None])), lambda _: 1e-8, [0])
    np.testing.assert_allclose(found[0], truth(points[inverse]).mean(axis=0), rtol=0, atol=1e-8)


def gaussian_process(seed, n=120, total=1000, matern=False):
    """Its amplitude, length scale and sigma have the spread and correlation of a posterior.

    A last hyperparameter multiplies the noise beyond the training inputs, and so no probe sees it.
    """
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 10, n)
    covariance = [[0.1, 0.03, 0, 0], [0.03, 0.02, 0, 0], [0, 0, 0.5 / n, 0], [0, 0, 0, 0.003]]
    logs = stats.multivariate_normal(np.log([1.5, 1, 0.3, 1]), covariance).rvs(total, rng)

    def kernel(hyper, u):
        r = np.abs(u[:, None] - x) / hyper[1]
        return hyper[0] ** 2 * ((1 + r) * np.exp(-r) if matern else np.exp(-(r**2) / 2))

    def training(hyper):
        prior, noise = Prior(np.empty((0, 0)), np.empty(0)), np.full(n, hyper[2] ** 2)
        return ModelMatrices(0 * x, np.empty((n, 0)), prior, noise, kernel(hyper, x))

    def new_rows(rows):
        u = rows["x"]
        return lambda hyper: NewMatrices(
            0 * u,
            np.empty((len(u), 0)),
            np.where(u > 10, hyper[3], 1.0) * hyper[2] ** 2,
            hyper[0] ** 2,
            kernel(hyper, u),
        )

    hyper = Hyperparameters(np.exp(logs), tuple("abcd"), np.tile([0, np.inf], (4, 1)), np.sum)
    return LatentGaussianModel(np.sin(2 * x) + 0.3 * rng.normal(size=n), hyper, training, new_rows)


def without_the_last(model):
    return model.with_draws(np.c_[model.hyper.draws[:, :3], np.ones(len(model.hyper.draws))])


def solve(model, x, tolerance=1e-6):
    """Return the mean, two variances and the minimiser, and what the check found."""
    solver = DrawSolver(central_posterior(model), tolerance)
    each = solver.solve(Sweep(solver, {"x": x}, DensityPower(1.0)))
    mean, latent, noise = (x.values() for x in each.predictor)
    return np.stack([mean, latent + noise, noise, each.minimiser.values()]), each.error


def error_in_sd(model, x):
    (found, checked), (exact, unchecked) = solve(model, x), solve(model, x, 0.0)
    assert not unchecked.any()
    error, variance = np.abs(found - exact), exact[1]
    return max(
        (error[[0, 3]] / np.sqrt(variance)).max(), (error[1:3] / (2 * variance)).max()
    ), checked


@pytest.mark.simulation
@pytest.mark.parametrize("matern", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_no_draw_is_off_by_a_millionth_of_an_sd(seed, matern):
    model = without_the_last(gaussian_process(seed, matern=matern))
    error, checked = error_in_sd(model, np.linspace(0, 10, 30))
    assert checked.any()  # a row that was solved at every draw has no error
    assert error < 1e-6


def test_a_hyperparameter_that_only_new_rows_feel_is_not_missed():
    model = gaussian_process(0, n=30)
    assert error_in_sd(model, np.array([5.0, 10.2]))[0] < 1e-6


def test_a_row_does_not_depend_on_the_other_rows():
    model, x = without_the_last(gaussian_process(0, n=60, matern=True)), np.array([1.0, 4.0, 12.0])
    alone, checked = solve(model, x[1:2])
    assert checked.all()
    np.testing.assert_allclose(solve(model, x)[0][:, 1:2], alone, rtol=0, atol=1e-11)
