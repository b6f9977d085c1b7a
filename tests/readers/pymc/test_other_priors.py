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
    assert np.all(np.abs(summary.plugin - means[:, N:].mean(axis=0)) < 0.08 * spread[N:])
    np.testing.assert_allclose(summary.sd, np.sqrt(spread[N:] ** 2 + np.mean(s**2)), rtol=0.01)
