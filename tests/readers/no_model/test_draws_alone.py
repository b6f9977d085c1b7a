"""Predicting from idata alone, against predicting with the model."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
import zoo
from helpers import changed, flat, groups, kept, regression, sample, table, thinned

import pymc_cpp

rng = np.random.default_rng(4)
COLUMNS = ["u", "v", "w"]
X, X_NEW = rng.normal(size=(80, 3)), rng.normal(size=(20, 3))
Y = 2 + X @ [1.0, -1.0, 0.4] + rng.normal(size=80)


@pytest.fixture(scope="module", params=[10.0, 0.05], ids=["vague", "tight"])
def misnamed(request):
    with pm.Model(coords={"column": COLUMNS, "row": range(100, 180)}) as model:
        slopes = pm.Normal("intercept", 0.1, request.param, dims="column")
        linear = pm.Data("y", X, dims=("row", "column")) @ slopes
        mean = pm.Deterministic("mu", pm.Normal("sigma", 0, request.param) + linear)
        noise = pm.Deterministic("slope", pm.InverseGamma("beta", 2, 1) ** 0.5)
        pm.Normal("X", mean, noise, observed=pm.Data("target", Y), dims="row")
    stored = ["intercept", "sigma", "beta", "slope"]
    idata = kept(f"misnamed {request.param}", lambda: sample(model, draws=1000, var_names=stored))
    posterior = groups(idata)["posterior"]
    design = groups(idata)["constant_data"].y
    posterior["mu"] = posterior.sigma + xr.dot(posterior.intercept, design, dim="column")
    return model, changed(idata, posterior=posterior)


def test_finds_the_parts_by_fit_and_recovers_the_prior(misnamed):
    model, idata = misnamed
    alone = pymc_cpp.predict(idata, pd.DataFrame(X_NEW, columns=COLUMNS)[["w", "u", "v"]])
    ours, theirs = pymc_cpp.summary(alone), table(idata, X_NEW, model=model)
    means = (
        flat(idata, "posterior", "intercept") @ X_NEW.T + flat(idata, "posterior", "sigma")[:, None]
    )
    assert np.all(np.abs(ours.prediction - theirs.prediction) < 0.15 * means.std(axis=0))
    np.testing.assert_allclose(ours.sd, theirs.sd, rtol=0.02)
    attrs = alone["cpp_summary"].attrs
    assert attrs["inferred_intercept"] == "sigma"
    assert attrs["inferred_sigma"] in ("slope", "sqrt(beta)")
    assert list(alone["cpp_diagnostics"]["row"][:2]) == [100, 101]


@pytest.mark.slow
def test_in_a_new_process(misnamed, tmp_path):
    _, idata = misnamed
    idata.to_netcdf(tmp_path / "fit.nc")
    code = (
        "import arviz, pymc_cpp;"
        "result = pymc_cpp.predict(arviz.from_netcdf('fit.nc'), [[1, 2, 3]]);"
        "print(pymc_cpp.summary(result).prediction.item())"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert float(printed) == pytest.approx(table(idata, [[1, 2, 3]]).prediction.item())


@pytest.mark.parametrize(
    ("name", "options", "sigma"),
    [
        ("slope_vector", {}, "s"),
        ("scalar_slopes_and_precision", {}, "1 / sqrt(tau)"),
        ("numpy_with_scaled_multivariate_prior", {"X": zoo.XZ[: zoo.N]}, "sqrt(v)"),
    ],
)
def test_other_ways_to_write_the_model(name, options, sigma):
    (model, idata), new = zoo.fitted(name), zoo.CASES[name].new
    alone = pymc_cpp.predict(idata, new, **options)
    assert alone["cpp"].attrs["inferred_sigma"] == sigma
    theirs = table(idata, new, model=model)
    np.testing.assert_allclose(pymc_cpp.summary(alone).prediction, theirs.prediction, atol=0.03)


@pytest.mark.parametrize(
    "name",
    [
        "numpy_with_scaled_multivariate_prior",
        "standardised_offset_integer_and_unused",
        "basis_inside_with_learnt_scale",
        "centred_intercepts",
        "noncentred_slopes_and_group_noise",
        "partly_nonlinear",
        "gp_marginal",
        "hsgp",
    ],
)
def test_other_models_are_never_read_in_silence(name):
    with pytest.raises((ValueError, pymc_cpp.CPPWarning), match="model="):
        pymc_cpp.predict(zoo.fitted(name)[1], zoo.CASES[name].new)


def test_doubts_name_the_argument_that_settles_them(misnamed):
    _, idata = misnamed
    with pytest.raises(ValueError, match=r"too few.*model="):
        pymc_cpp.predict(thinned(idata, [0]), X_NEW)
    with pytest.raises(ValueError, match="X="):
        pymc_cpp.predict(changed(idata, constant_data=None), X_NEW)
    observed = groups(idata)["observed_data"]
    with pytest.raises(ValueError, match="var_name="):
        pymc_cpp.predict(changed(idata, observed_data=observed.assign(other=observed.X)), X_NEW)
    with pytest.raises(ValueError, match="do not look like"):
        pymc_cpp.predict(idata, X_NEW, X=50 * X[::-1])


def test_slopes_that_could_be_swapped_are_ambiguous():
    basis = np.linalg.qr(np.c_[np.ones(80), X[:, :2], Y])[0] * 9
    design, y = basis[:, 1:3], basis[:, 1:].sum(axis=1)
    fit = pymc_cpp.sample_conjugate(design, y, prior_mean=[0.8, 1.2], prior_cov=0.01, random_seed=0)
    posterior = groups(fit)["posterior"]
    scalars = posterior.assign(a=posterior.beta[..., 0], b=posterior.beta[..., 1]).drop_vars("beta")
    with pytest.raises(ValueError, match=r"ambiguous.*model="):
        pymc_cpp.predict(changed(fit, posterior=scalars, constant_data=None), design, X=design)


@pytest.mark.parametrize(
    ("n", "p", "prior_cov", "scalars", "most_refusals"),
    [
        (100, 3, 100, False, 0),
        (15, 5, 100, False, 0),
        (10, 14, 1, False, 1),
        (100, 3, 0.0025, False, 2),
        (100, 2, 0.0025, True, 15),
    ],
)
@pytest.mark.filterwarnings("ignore:.*look like outliers", "ignore:CPP departs")
@pytest.mark.simulation
def test_an_intercept_is_never_taken_for_sigma(n, p, prior_cov, scalars, most_refusals):
    refusals = 0
    for seed in range(15):
        design, y, new, _ = regression(n, p, 3, seed)
        fit = pymc_cpp.sample_conjugate(design, y, prior_cov=prior_cov, random_seed=seed)
        posterior = groups(fit)["posterior"]
        beta = posterior.beta.drop_vars("coef")
        slopes = (
            {f"b{j}": beta[..., j] for j in range(1, p + 1)} if scalars else {"b": beta[..., 1:]}
        )
        renamed = xr.Dataset({"a": beta[..., 0], "s": posterior.sigma, **slopes})
        try:
            found = table(
                changed(fit, posterior=renamed, constant_data=None), new[:, 1:], X=design[:, 1:]
            )
        except ValueError:
            refusals += 1
            continue
        means = flat(fit, "posterior", "beta") @ new.T
        assert np.all(np.abs(found.plugin - means.mean(axis=0)) < 0.05 * means.std(axis=0))
    assert refusals <= most_refusals
