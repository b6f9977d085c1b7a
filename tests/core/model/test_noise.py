"""Additive noise as a mixture of Normals, against SciPy's distributions and quadrature."""

import numpy as np
import pytest
from scipy import integrate, stats

from pymc_cpp.core.model.likelihoods import LIKELIHOODS, mixture
from pymc_cpp.core.model.likelihoods.errors_seen import ErrorsSeen
from pymc_cpp.core.model.likelihoods.noise import AdditiveNoise, Outliers

CASES = {"normal": ([], stats.norm(1, 2)), "t": ([6.0], stats.t(6, 1, 2))}
Y = np.array([-9.0, 0.5, 4.0])


def filled(*values):
    return [np.full((3, 1), value) for value in values]


@pytest.mark.parametrize("name", CASES)
def test_noise_with_known_parameters(name):
    shape, truth = CASES[name]
    np.testing.assert_allclose(LIKELIHOODS[name](*shape, 1.0, 2.0).log_density(Y), truth.logpdf(Y))
    noise = LIKELIHOODS[name].noise(*shape)
    assert LIKELIHOODS[name].gaussian == (not noise.approximation)
    marginal = noise.marginal(*filled(1.0, 0.0, 4.0))
    np.testing.assert_allclose(mixture.log_density(marginal, Y), truth.logpdf(Y), atol=1e-4)
    np.testing.assert_allclose(mixture.quantile(marginal, 3, 0.9), truth.ppf(0.9), atol=1e-4)
    np.testing.assert_allclose(marginal.variance(), truth.var())
    assert (
        stats.kstest(1 + 2 * noise.sample(0, np.arange(3), 4000).ravel(), truth.cdf).pvalue > 1e-3
    )


def test_a_gaussian_predictor_is_integrated_out():
    marginal = LIKELIHOODS["t"].noise(4.0).marginal(*filled(1.0, 2.25, 4.0))
    expected = [
        integrate.quad(lambda x, y=y: stats.t.pdf(y, 4, x, 2) * stats.norm.pdf(x, 1, 1.5), -15, 15)[
            0
        ]
        for y in Y
    ]
    np.testing.assert_allclose(mixture.log_density(marginal, Y), np.log(expected), atol=1e-4)


def test_draws_of_skewed_noise_with_outliers_follow_its_cdf():
    parts = np.array([[0.7, 0.3], [-0.5, 1.0], [0.3, 1.5]])
    seen = ErrorsSeen.of(np.array([-9.0, 20.0]), np.array([1.0, 3.0]))
    noise = AdditiveNoise(*parts, outliers=Outliers(0.1, seen, 8.0))
    drawn, marginal = (
        noise.sample(1, np.arange(5), 4000).ravel(),
        noise.marginal(*np.eye(3)[2, :, None]),
    )
    assert stats.kstest(drawn, marginal.cdf).pvalue > 1e-3
    assert np.mean(drawn > 10) == pytest.approx(0.075, abs=0.007)
    assert np.abs(drawn).max() < 25
