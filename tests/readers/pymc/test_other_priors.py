"""Priors that are not Gaussian, against refits."""

import numpy as np
import pymc as pm
import pytest
import zoo
from helpers import flat, kept, sample
from zoo import TRAIN, N, Y, observe

import pymc_cpp

pytestmark = pytest.mark.filterwarnings("ignore:.*look like outliers")


def awkward_prior(kind):
    if kind == "laplace":
        return pm.Laplace("b", 0, 0.1, shape=2)
    if kind == "student":
        return pm.StudentT("b", nu=3, sigma=pm.HalfNormal("t", 0.2), shape=2)
    if kind == "bounded":
        return pm.Uniform("b", 0, 0.4, shape=2)
    if kind == "ordered":
        ordered = pm.distributions.transforms.ordered
        return pm.Normal("b", shape=2, transform=ordered, initval=[0, 1])
    slopes = pm.Normal("b", shape=2)
    pm.Potential("penalty", -50 * (slopes[0] + slopes[1]) ** 2)
    return slopes


@pytest.mark.parametrize("kind", ["laplace", "student", "bounded", "ordered", "potential"])
def test_other_priors_are_approximated_and_match_refits(kind):
    """The refits are done by importance sampling on the draws, which is exact in the limit."""
    with pm.Model() as model:
        observe(TRAIN, pm.Normal("a", 0, 2) + pm.Data("X", zoo.XZ[:N]) @ awkward_prior(kind))
    idata = kept(f"{kind} prior", lambda: sample(model, draws=2000, target_accept=0.9))
    result = pymc_cpp.predict(idata, zoo.XZ[N:], model=model)
    assert "approximation to the prior of b" in result["cpp"].attrs["approximation"]

    a, b, s = (flat(idata, "posterior", name) for name in "abs")
    means = a[:, None] + b @ zoo.XZ.T
    weights = s[:, None] * np.exp(0.5 * ((Y - means[:, :N]) / s[:, None]) ** 2)
    loo_mean = (weights * means[:, :N]).sum(axis=0) / weights.sum(axis=0)
    spread = means.std(axis=0)
    assert np.all(np.abs(result["cpp_diagnostics"]["loo_mean"] - loo_mean) < 0.3 * spread[:N])
    summary = pymc_cpp.summary(result)
    np.testing.assert_allclose(summary.plugin, means[:, N:].mean(axis=0))
    np.testing.assert_allclose(summary.sd, np.sqrt(spread[N:] ** 2 + np.mean(s**2)), rtol=0.01)


def test_a_process_is_conditioned_on_each_draw_of_such_coefficients():
    x, new = zoo.XZ[:N, :1], zoo.XZ[N:, :1]
    with pm.Model() as model:
        line = pm.gp.mean.Linear(pm.Laplace("b", 0, 0.2, shape=1))
        gp = pm.gp.Marginal(mean_func=line, cov_func=pm.gp.cov.ExpQuad(1, 0.5))
        gp.marginal_likelihood("y", pm.Data("X", x), Y, pm.HalfNormal("s"))
    idata = kept("laplace prior beside a process", lambda: sample(model, draws=100))
    means, variances = [], []
    for b, s in zip(flat(idata, "posterior", "b"), flat(idata, "posterior", "s"), strict=True):
        cross = np.exp(-2 * (new - x.T) ** 2)
        weights = cross @ np.linalg.inv(np.exp(-2 * (x - x.T) ** 2) + (s**2 + 1e-6) * np.eye(N))
        means.append(new @ b + weights @ (Y - x @ b))
        variances.append(1 + s**2 + 1e-6 - np.sum(weights * cross, axis=1))
    result = pymc_cpp.predict(idata, new, model=model, random_seed=0)
    summary, sd = pymc_cpp.summary(result), np.sqrt(np.mean(variances, 0) + np.var(means, 0))
    np.testing.assert_allclose(summary.plugin, np.mean(means, axis=0), atol=1e-6)
    np.testing.assert_allclose(summary.sd, sd, rtol=0.01)
    np.testing.assert_allclose(flat(result, "cpp", "y").mean(axis=0), summary.prediction)
    np.testing.assert_allclose(flat(result, "cpp_predictive", "y").std(axis=0), sd, rtol=0.2)
