"""Results interpolated over the draws, against solving at every draw."""

import numpy as np
import pytest
from scipy import stats

from pymc_cpp.core.criterion.divergences import DensityPower
from pymc_cpp.core.draws.drawwise import MEAN, MINIMISER, NOISE, VARIANCE, solve_drawwise
from pymc_cpp.core.draws.estimator import Estimator
from pymc_cpp.core.draws.interpolation import average, interpolate
from pymc_cpp.core.draws.nodes import Nodes
from pymc_cpp.core.gaussian.form import GaussianForm, Hyperparameters, NewRows, Prior, Training


def flat_probe(points):
    return np.ones((len(points), 4, 1))


@pytest.mark.parametrize("width", [1, 2, 3])
def test_interpolation_is_sparing_where_smooth_and_exact_where_not(width):
    draws = np.exp(0.1 * np.random.default_rng(0).normal(size=(3000, width)))
    nodes, calls = Nodes(draws, flat_probe), np.zeros(2)

    def truth(point):
        return np.stack([1 / (1 + point.prod(-1)), np.abs(point[..., 0] - 1.05)])

    def evaluate(points, rows):
        for point in nodes.points[points]:
            calls[rows] += 1
            yield truth(point)[None, rows], np.ones(len(rows), dtype=bool)

    field = interpolate(nodes, evaluate, (1, 2), lambda _: 1e-8, [0])
    np.testing.assert_allclose(field.draws(0, slice(0, 2)), truth(draws), rtol=0, atol=1e-8)
    np.testing.assert_allclose(field.variance(0), truth(draws).var(axis=1), rtol=1e-6)
    assert calls[0] < 300 < calls[1] == 3000


@pytest.mark.parametrize("truth", [np.tanh, lambda x: np.abs(x - 1.05)], ids=["smooth", "kinked"])
def test_averages_count_repeated_draws(truth):
    rng = np.random.default_rng(0)
    draws = np.repeat(np.exp(0.1 * rng.normal(size=(500, 2))), rng.integers(1, 5, 500), axis=0)
    nodes = Nodes(draws, flat_probe)
    found = average(nodes, lambda i: iter(truth(nodes.points[i, None])), lambda _: 1e-8, [0])
    np.testing.assert_allclose(found[0], truth(draws).mean(axis=0), rtol=0, atol=1e-8)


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
        return Training(0 * x, np.empty((n, 0)), prior, noise, kernel(hyper, x))

    def new_rows(rows):
        u = rows["x"]
        return lambda hyper: NewRows(
            0 * u,
            np.empty((len(u), 0)),
            np.where(u > 10, hyper[3], 1.0) * hyper[2] ** 2,
            hyper[0] ** 2,
            kernel(hyper, u),
        )

    hyper = Hyperparameters(np.exp(logs), tuple("abcd"), np.tile([0, np.inf], (4, 1)), np.sum)
    return GaussianForm(np.sin(2 * x) + 0.3 * rng.normal(size=n), hyper, training, new_rows)


def without_the_last(form):
    return form.with_draws(np.c_[form.hyper.draws[:, :3], np.ones(len(form.hyper.draws))])


def solve(form, x):
    field = solve_drawwise(Estimator(form), {"x": x}, DensityPower(1.0)).field
    return np.stack([field.draws(q, slice(0, len(x))) for q in range(4)]), field


def error_in_sd(form, x, monkeypatch):
    found, field = solve(form, x)
    with monkeypatch.context() as patch:
        patch.setattr("pymc_cpp.core.draws.nodes._MAX_NODES", 0)
        exact, every_draw = solve(form, x)
    assert len(every_draw.exact_rows) == len(x)
    error, variance = np.abs(found - exact), exact[VARIANCE]
    means = error[[MEAN, MINIMISER]] / np.sqrt(variance)
    return max(means.max(), (error[[VARIANCE, NOISE]] / (2 * variance)).max()), field


@pytest.mark.simulation
@pytest.mark.parametrize("matern", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_no_draw_is_off_by_a_millionth_of_an_sd(seed, matern, monkeypatch):
    form = without_the_last(gaussian_process(seed, matern=matern))
    error, field = error_in_sd(form, np.linspace(0, 10, 30), monkeypatch)
    assert len(field.exact_rows) < 30
    assert error < 1e-6


def test_a_hyperparameter_that_only_new_rows_feel_is_not_missed(monkeypatch):
    form = gaussian_process(0, n=30)
    assert error_in_sd(form, np.array([5.0, 10.2]), monkeypatch)[0] < 1e-6


def test_a_row_does_not_depend_on_the_other_rows():
    form, x = without_the_last(gaussian_process(0, n=60, matern=True)), np.array([1.0, 4.0, 12.0])
    alone, field = solve(form, x[1:2])
    assert field.exact_rows.size == 0
    np.testing.assert_allclose(solve(form, x)[0][:, 1:2], alone, rtol=0, atol=1e-11)
