"""The predictive draws of different rows are joint."""

import dask.array as da
import numpy as np
import oracle
import pytest
import zoo
from helpers import flat, regression, thinned
from scipy import stats

import pymc_cpp


@pytest.mark.parametrize("robust", [False, True])
def test_the_mean_of_many_like_rows_keeps_its_uncertainty(robust):
    X, y, X_new, _ = regression(20, m=1)
    fit = pymc_cpp.sample_conjugate(X, y, sigma=1.0, prior_cov=9.0, random_seed=0)
    result = pymc_cpp.predict(fit, np.repeat(X_new, 200, axis=0), robust=robust, random_seed=0)
    drawn = flat(result, "cpp_predictive", "y")
    latent = oracle.plugin(*oracle.linear_joint(X, X_new, 0, 9.0, 1.0), y, 0)[1] - 1
    centre = np.median(drawn, axis=1) if robust else drawn.mean(axis=1)
    assert centre.std() == pytest.approx(np.sqrt(latent + 1 / 200), rel=0.15 if robust else 0.05)


def test_each_row_keeps_its_own_distribution():
    X, y, X_new, _ = regression(8, m=3)
    X_new[2] = 0  # its mean is certain
    fit = pymc_cpp.sample_conjugate(X, y, sigma=0.7, prior_cov=9.0, draws=2000, random_seed=0)
    result = pymc_cpp.predict(fit, X_new, random_seed=0)
    summary = pymc_cpp.summary(result)
    z = (flat(result, "cpp_predictive", "y") - summary.prediction.values) / summary.sd.values
    assert min(stats.kstest(column, "norm").pvalue for column in z.T) > 0.001


@pytest.mark.parametrize("name", ["gp_marginal_numpy", "gp_latent"])
@pytest.mark.filterwarnings("ignore:.*far outside the training rows")
def test_a_process_is_shared_by_rows_far_from_the_data(name):
    model, idata = zoo.fitted(name)
    idata, new = thinned(idata, slice(100)), np.array([[9.0], [9.01], [-30.0]])
    result = pymc_cpp.predict(idata, new, model=model, random_seed=0)
    drawn, noise = flat(result, "cpp_predictive", "y"), flat(idata, "posterior", "s").mean()
    assert np.std(drawn[:, 0] - drawn[:, 1]) == pytest.approx(np.sqrt(2) * noise, rel=0.25)
    assert result["cpp"].attrs["joint_draws"] == "all rows"
    lazy = pymc_cpp.predict(idata, da.from_array(new, 1), model=model)
    assert "Dask chunk" in lazy["cpp"].attrs["joint_draws"]
