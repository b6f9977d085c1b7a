"""The cleaned fit in ArviZ, against refits and SciPy's densities."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from helpers import flat, groups, kept, sample
from scipy import stats

import pymc_cpp

rng = np.random.default_rng(0)
X = rng.normal(size=50)
Y = 1 + 2 * X + rng.normal(size=50) + np.isin(np.arange(50), [4, 31]) * np.sign(X) * 40
RIGHT = ~np.isin(np.arange(50), [4, 31])


def line(name, rows=slice(None), dims=None, y=Y):
    with pm.Model(coords={"day": 100 + np.arange(50)[rows]}) as model:
        mean = pm.Normal("a", 0, 10) + pm.Normal("b", 0, 10) * pm.Data("x", X[rows], dims=dims)
        pm.Normal("y", mean, pm.HalfNormal("sigma", 10), observed=y[rows], dims=dims)
    return scored(kept(f"kept {name}", lambda: sample(model)), model), model


def scored(fit, model):
    fit = fit.copy()
    pm.compute_log_likelihood(fit, model=model, progressbar=False)
    return fit


def cleaned(fit, model, **options):
    return pymc_cpp.robust_posterior(fit, model=model, random_seed=0, progressbar=False, **options)


def elpd(fit):
    score = az.loo(fit)
    return score.elpd_loo if hasattr(score, "elpd_loo") else score.elpd


@pytest.mark.parametrize("dims", [None, "day"])
def test_scores_and_checks_are_those_of_a_refit(dims):
    fit, model = line(f"line {dims}", dims=dims)
    clean = cleaned(fit, model)
    a, b, sigma = (flat(clean, "posterior", x)[:, None] for x in ("a", "b", "sigma"))
    np.testing.assert_allclose(
        flat(clean, "log_likelihood", "y"), stats.norm.logpdf(Y, a + b * X, sigma)[:, RIGHT]
    )
    pm.sample_posterior_predictive(clean, model, extend_inferencedata=True, progressbar=False)
    options = {"extend_inferencedata": True, "predictions": True, "progressbar": False}
    pm.sample_posterior_predictive(clean, model, **options)
    cut = pymc_cpp.kept_rows(clean)
    assert cut["predictions"]["y"].shape[2] == 50
    assert elpd(cut) == pytest.approx(elpd(line("refit", RIGHT)[0]), abs=0.7)
    np.testing.assert_array_equal(cut["observed_data"]["y"], Y[RIGHT])
    np.testing.assert_array_equal(cut["constant_data"]["x"], X[RIGHT])
    whole = flat(clean, "posterior_predictive", "y")
    np.testing.assert_array_equal(flat(cut, "posterior_predictive", "y"), whole[:, RIGHT])
    assert clean["observed_data"]["y"].size == 50
    with pytest.raises(ValueError, match="not been cut before"):
        pymc_cpp.kept_rows(cut)


def test_two_fits_are_compared_on_the_rows_that_both_kept():
    fit, model = line("line day", dims="day")
    fits = {"one": cleaned(fit, model), "two": cleaned(fit, model, drop=[109]), "all": fit}
    cut = {name: pymc_cpp.kept_rows(x, *fits.values()) for name, x in fits.items()}
    days = np.delete(100 + np.arange(50), [4, 9, 31])
    for name, x in fits.items():
        np.testing.assert_array_equal(
            cut[name]["log_likelihood"]["y"], x["log_likelihood"]["y"].sel(day=days)
        )
    assert az.compare(cut).index[-1] == "all"
    other = fit.copy()
    other["observed_data"]["y"] = other["observed_data"]["y"].copy(data=Y[::-1])
    with pytest.raises(ValueError, match="cannot be matched"):
        pymc_cpp.kept_rows(fits["one"], other)


@pytest.mark.filterwarnings("ignore:Data in y contains missing")
def test_rows_without_a_response_shift_nothing():
    y = np.where(np.arange(50) < 2, np.nan, Y)
    cut = pymc_cpp.kept_rows(cleaned(*line("missing", dims="day", y=y)))
    np.testing.assert_array_equal(cut["observed_data"]["y_observed"], Y[2:][RIGHT[2:]])
    assert cut["log_likelihood"]["y_observed"].shape[2:] == (46,)


@pytest.mark.slow
def test_the_cells_of_a_table(tmp_path):
    y = np.random.default_rng(2).normal([0, 5, 9], 1, (20, 3))
    y[3, 1], y[8, 0] = 60, -50
    with pm.Model(coords={"day": range(1, 21), "gauge": list("abc")}) as model:
        level = pm.Normal("level", 0, 50, dims="gauge")
        pm.Normal("y", level, 1, observed=y, dims=("day", "gauge"))
    cut = pymc_cpp.kept_rows(cleaned(scored(kept("general table", None), model), model))
    terms = stats.norm.logpdf(y, flat(cut, "posterior", "level")[:, None])[:, np.abs(y) < 20]
    np.testing.assert_allclose(flat(cut, "log_likelihood", "y"), terms)
    np.testing.assert_array_equal(cut["observed_data"]["y"], y[np.abs(y) < 20])
    xr.DataTree.from_dict(groups(cut)).to_netcdf(tmp_path / "cut.nc", engine="h5netcdf")
