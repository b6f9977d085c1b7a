"""A direction gives the same results on either side of the cut at pi."""

import numpy as np
import pymc as pm
import pytest
from helpers import changed, flat, groups, kept, sample

import pymc_cpp

X, NEW = np.linspace(-1, 1, 60), np.array([-0.8, 0.1, 0.9])
ANGLES = np.random.default_rng(0).vonmises(0.6 * X, 30) + 2.5 * (np.arange(60) % 20 == 3)


def wrapped(angle):
    return np.angle(np.exp(1j * np.asarray(angle)))


def build(turn):
    with pm.Model() as model:
        direction = pm.Normal("a", turn, 1) + pm.Normal("b") * pm.Data("x", X)
        pm.VonMises("y", direction, pm.LogNormal("kappa", 2, 1.5), observed=wrapped(ANGLES + turn))
    return model


@pytest.mark.filterwarnings("ignore:.*look like outliers")
@pytest.mark.parametrize("robust", [False, True])
def test_turning_the_data_turns_the_results(robust):
    idata = changed(kept("angles", lambda: sample(build(0.0), 200)), observed_data=None)
    posterior, results = groups(idata)["posterior"], []
    for turn in 0.0, 3.1:
        fit = changed(idata, posterior=posterior.assign(a=posterior.a + turn))
        options = dict(y_new=wrapped(0.6 * NEW + 0.2 + turn), interval="predictive", robust=robust)
        results.append(pymc_cpp.predict(fit, NEW, model=build(turn), random_seed=0, **options))
    first, second = map(pymc_cpp.summary, results)
    for name in "prediction", "plugin", "lower", "upper":
        np.testing.assert_allclose(wrapped(second[name] - first[name]), 3.1, atol=1e-3)
    for name in "sd", "log_density", "tail_probability":
        np.testing.assert_allclose(second[name], first[name], atol=2e-3)
    assert np.abs(flat(results[1], "cpp_predictive", "y")).max() <= np.pi
    assert np.abs(second.prediction).max() <= np.pi
    np.testing.assert_allclose(first.prediction, 0.6 * NEW, atol=0.08 if robust else 0.2)
    for result in results:  # by chance, row 31 is 3.5 sd off
        assert set(np.flatnonzero(result["cpp_diagnostics"]["outlier"])) | {31} == {3, 23, 31, 43}
