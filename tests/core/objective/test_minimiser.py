"""The paper's estimator, against reference values, brute force and quadrature."""

import numpy as np
import oracle
import pytest
from helpers import REFERENCE_X, REFERENCE_Y, flat, regression, table, with_sigma
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import pymc_cpp
from pymc_cpp.core.objective.divergences import resolve_divergence

pytestmark = pytest.mark.filterwarnings("ignore:CPP departs", "ignore:.*look like outliers")

SETTINGS = [("bhattacharyya", 1), ("hellinger", 1), ("dpd", 1), ("dpd", 0.5)]
# Computed elsewhere, by refitting for every row and searching the whole line.
REFERENCE = {
    (1.0,): [5.20066052, 5.19065034, 4.83151892, 4.98428543],
    (0.25,): [5.20066052, 5.33794565, 2.39477240, 2.40475255],
    (0.05,): [5.20066052, 2.39723684, 2.39636063, 2.39696833],
    (0.25, 1.0): [5.20066052, 5.32218609, 2.45639162, 2.60717590],
}


def conjugate_refits(X, y, X_new, sigma, row=0, prior_cov=100.0, prior_mean=0.0):
    joint = oracle.linear_joint(X, X_new, prior_mean, prior_cov * sigma**2, sigma**2)
    return oracle.refits(*joint, y, row)


@pytest.mark.parametrize("sigmas", REFERENCE)
def test_reference_values(sigmas):
    fit = with_sigma(pymc_cpp.sample_conjugate(REFERENCE_X, REFERENCE_Y), sigmas)
    refits = np.vstack([conjugate_refits(REFERENCE_X, REFERENCE_Y, [[1, 6]], s) for s in sigmas])
    for (divergence, alpha), expected in zip(SETTINGS, REFERENCE[sigmas], strict=True):
        found = table(fit, [[1, 6]], divergence=divergence, alpha=alpha, approach="averaged")
        assert found.prediction.item() == pytest.approx(expected, abs=1e-8)
        assert found.plugin.item() == pytest.approx(2.74811089, abs=1e-8)
        assert oracle.minimiser(refits, divergence, alpha) == pytest.approx(expected, abs=1e-8)


@pytest.mark.filterwarnings("ignore:.*far outside the training rows")
@given(
    seed=st.integers(0, 10**6),
    n=st.integers(3, 14),
    p=st.integers(1, 6),
    sigma=st.sampled_from([0.01, 0.05, 0.3, 1.0, 5.0]),
    setting=st.sampled_from([*SETTINGS, ("dpd", 0.02), ("dpd", 6.0)]),
    approach=st.sampled_from(["I", "II"]),
)
def test_the_minimum_is_global(seed, n, p, sigma, setting, approach):
    rng = np.random.default_rng(seed)
    X, y, X_new = rng.standard_t(2, (n, p)), rng.standard_t(2, n), 2 * rng.normal(size=(1, p))
    sigmas = [sigma] if approach == "I" else [sigma, 1.3 * sigma, 1.3 * sigma, 3 * sigma]
    fit = with_sigma(pymc_cpp.sample_conjugate(X, y, prior_cov=4.0, prior_mean=0.3), sigmas)
    found = table(fit, X_new, divergence=setting[0], alpha=setting[1], approach=approach)
    refits = np.vstack([conjugate_refits(X, y, X_new, s, 0, 4.0, 0.3) for s in sigmas])
    assert found.converged.all()
    assert found.prediction.item() == pytest.approx(oracle.minimiser(refits, *setting), abs=1e-6)


@pytest.mark.parametrize("divergence", ["dpd", "hellinger"])
def test_draws_on_both_sides_of_a_jump_are_exact(divergence):
    sigmas = np.random.default_rng(0).permutation(np.geomspace(0.04, 1.5, 300))
    fit = with_sigma(pymc_cpp.sample_conjugate(REFERENCE_X, REFERENCE_Y), sigmas)
    X_new = np.array([[1, 6], [1, 2.5]])
    found = flat(pymc_cpp.predict(fit, X_new, divergence=divergence), "cpp", "y")
    for row in range(2):
        refits = (conjugate_refits(REFERENCE_X, REFERENCE_Y, X_new, s, row) for s in sigmas)
        expected = [oracle.minimiser(t, divergence) for t in refits]
        np.testing.assert_allclose(found[:, row], expected, rtol=0, atol=1e-6)


def test_many_draws_match_brute_force_in_both_approaches():
    X, y, X_new, _ = regression(n=12, m=2)
    fit = pymc_cpp.sample_conjugate(X, y, draws=60, random_seed=0)
    sigmas = flat(fit, "posterior", "sigma")
    refits = [conjugate_refits(X, y, X_new, s) for s in sigmas]
    each = [oracle.minimiser(t) for t in refits]
    np.testing.assert_allclose(
        flat(pymc_cpp.predict(fit, X_new), "cpp", "y")[:, 0], each, atol=1e-8
    )
    assert table(fit, X_new).prediction[0] == pytest.approx(np.mean(each), abs=1e-9)
    median = table(fit, X_new, point_estimate="median").prediction[0]
    assert median == pytest.approx(np.median(each), abs=1e-9)
    averaged = table(fit, X_new, approach="II").prediction[0]
    assert averaged == pytest.approx(oracle.minimiser(np.vstack(refits)), abs=1e-8)


def test_diagnostics_match_refits():
    X, y, X_new, _ = regression(n=15)
    fit = pymc_cpp.sample_conjugate(X, y, random_seed=0)
    found = pymc_cpp.predict(fit, X_new)["cpp_diagnostics"]
    joint = oracle.linear_joint(X, X_new, 0, 100, 1)
    others = [np.delete(np.arange(15), i) for i in range(15)]
    mean, var = np.transpose(
        [oracle.conditional(*joint, i, o, y[o])[:2] for i, o in enumerate(others)]
    )
    hat = np.diag(X @ np.linalg.solve(X.T @ X + np.eye(3) / 100, X.T))
    np.testing.assert_allclose(found["loo_mean"], mean, atol=1e-9)
    noise = np.mean(flat(fit, "posterior", "sigma") ** 2)
    np.testing.assert_allclose(found["loo_sd"], np.sqrt(noise * var), rtol=1e-6)
    np.testing.assert_allclose(found["leverage"], hat, atol=1e-9)
    assert np.all(found["weight"] == 1)


@pytest.mark.parametrize(("name", "alpha"), SETTINGS)
def test_divergences_match_quadrature(name, alpha):
    loo, swapped = stats.norm(0.8, 1.3).pdf, stats.norm(0, 0.9).pdf

    def integral(f):
        return integrate.quad(f, -30, 30)[0]

    affinity = integral(lambda t: np.sqrt(loo(t) * swapped(t)))
    power = integral(
        lambda t: (
            loo(t) ** (1 + alpha)
            - (1 + 1 / alpha) * swapped(t) * loo(t) ** alpha
            + swapped(t) ** (1 + alpha) / alpha
        )
    )
    expected = {"bhattacharyya": -np.log(affinity), "hellinger": 1 - affinity, "dpd": power}[name]
    value = resolve_divergence(name, alpha).value
    assert value(0.8, 1.69, 0.81) == pytest.approx(expected)
    rise = oracle.varying_part(0.8, 1.69, 0.81, name, alpha)
    assert value(0.8, 1.69, 0.81) - value(0.0, 1.69, 0.81) == pytest.approx(rise)


def test_a_row_that_no_training_row_informs_gets_the_plugin():
    X, y, _, _ = regression()
    fit = pymc_cpp.sample_conjugate(np.c_[X, np.zeros(40)], y, prior_mean=[0, 0, 0, 1.5])
    for approach in ("I", "II"):
        found = table(fit, [[0, 0, 0, 2], [0, 0, 0, 0]], approach=approach)
        np.testing.assert_allclose(found.prediction, [3, 0], atol=1e-12)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
@pytest.mark.parametrize("shape", ["tall", "collinear", "wide"])
def test_awkward_designs_at_extreme_scales(shape, scale):
    X, y, X_new, _ = regression(n=10, p=14 if shape == "wide" else 2, m=1)
    if shape == "collinear":
        X, X_new = np.c_[X, X[:, 1]], np.c_[X_new, X_new[:, 1]]
    fit = pymc_cpp.sample_conjugate(X, scale * y, sigma=scale, prior_cov=1e4, draws=1, chains=1)
    expected = oracle.minimiser(conjugate_refits(X, y, X_new, 1.0, prior_cov=1e4))
    assert table(fit, X_new).prediction.item() / scale == pytest.approx(expected, abs=1e-6)


def test_wide_design_under_a_nearly_flat_prior_keeps_its_digits():
    X, y, X_new, _ = regression(n=8, p=12, m=1)
    fit = pymc_cpp.sample_conjugate(X, y, sigma=1e-8, prior_cov=1e16)
    expected = oracle.minimiser(oracle.refits(*oracle.linear_joint(X, X_new, 0, 1, 0), y, 0))
    assert table(fit, X_new).prediction.item() == pytest.approx(expected, abs=1e-6)


def test_conjugate_draws_have_the_known_posterior():
    X, y, _, _ = regression(n=12)
    mean, cov = np.array([1.0, 0, -1]), np.array([[2, 0.5, 0], [0.5, 1, 0], [0, 0, 0.1]])
    options = dict(prior_mean=mean, prior_cov=cov, a0=2, b0=3, draws=2000, random_seed=0)
    fit = pymc_cpp.sample_conjugate(X, y, **options)
    marginal, residual = X @ cov @ X.T + np.eye(12), y - X @ mean
    variance = stats.invgamma(2 + 6, scale=3 + residual @ np.linalg.solve(marginal, residual) / 2)
    sigma, gain = flat(fit, "posterior", "sigma"), cov @ X.T @ np.linalg.inv(marginal)
    assert stats.kstest(sigma**2, variance.cdf).pvalue > 0.01
    scaled = (flat(fit, "posterior", "beta") - mean - gain @ residual) / sigma[:, None]
    white = np.linalg.solve(np.linalg.cholesky(cov - gain @ X @ cov), scaled.T)
    np.testing.assert_allclose(white @ white.T / 8000, np.eye(3), atol=0.05)
    assert fit["posterior"].equals(pymc_cpp.sample_conjugate(X, y, **options)["posterior"])
