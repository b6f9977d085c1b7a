"""The oracles are refits without the wrong rows, and quadrature."""

import copy

import arviz as az
import bambi as bmb
import glms
import hierarchies
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import spoiled
import xarray as xr
import zoo
from helpers import but_one_sided, changed, flat, groups, kept, recorded, regression, sample
from scipy import special, stats

import pymc_cpp
from pymc_cpp._routes import fast
from pymc_cpp.readers import Fit, read_fit


def robust(fit, model=None, **options):
    options |= dict(model=model, random_seed=0, progressbar=False)
    return recorded(pymc_cpp.robust_posterior, fit, **options)


def gaps_and_ratios(ours, theirs):
    """Compare each element's mean and sd, in the sd of `theirs`."""
    names = [x for x in groups(theirs)["posterior"] if x in groups(ours)["posterior"]]
    pairs = [(flat(ours, "posterior", x), flat(theirs, "posterior", x)) for x in names]
    pairs = [pair for pair in pairs if pair[0].shape[1:] == pair[1].shape[1:]]
    first, second = (
        np.hstack([x.reshape(len(x), -1) for x in side]) for side in zip(*pairs, strict=True)
    )
    first, second = (x[:, second.std(axis=0) > 1e-9] for x in (first, second))
    # A few far draws of a heavy tail would decide the sd of so short a fit.
    first, second = (np.clip(x, *np.quantile(x, [0.01, 0.99], axis=0)) for x in (first, second))
    sd = second.std(axis=0)
    return np.abs(first.mean(axis=0) - second.mean(axis=0)) / sd, first.std(axis=0) / sd


def assert_alike(ours, theirs, gap=0.3, ratio=1.25):
    gaps, ratios = gaps_and_ratios(ours, theirs)
    assert np.mean(gaps < gap) >= 0.9
    assert np.mean((1 / ratio < ratios) & (ratios < ratio)) >= 0.9


@pytest.mark.parametrize("sigma", [None, 1.0])
def test_a_conjugate_fit_gets_the_exact_posterior_of_the_other_rows(sigma):
    X, y, _, _ = regression(30)
    y[:3] += 25
    ours, said = robust(pymc_cpp.sample_conjugate(X, y, sigma=sigma, random_seed=0))
    exact = pymc_cpp.sample_conjugate(X[3:], y[3:], sigma=sigma, draws=5000, random_seed=1)
    assert not said
    assert ours["posterior"].attrs["dropped_rows"].tolist() == [0, 1, 2]
    for found, wanted in zip(
        *(
            np.c_[flat(x, "posterior", "beta"), flat(x, "posterior", "sigma")].T
            for x in (ours, exact)
        ),
        strict=True,
    ):
        assert stats.ks_2samp(found, wanted).statistic < 0.04
    assert len(np.unique(ours["posterior"]["sigma"])) == (1 if sigma else 2000)


@pytest.mark.parametrize("kind", spoiled.KINDS)
@pytest.mark.many_cases(stacks=2)
def test_it_equals_a_refit_for_each_kind_of_error(kind):
    case, model, fit = spoiled.fitted(kind)
    ours, said = robust(fit, model)
    with pm.Model() as clean_model:
        case.build(case.data.drop(ours["posterior"].attrs["dropped_rows"]))
    free = [x.name for x in clean_model.free_RVs]
    refit = kept(
        f"errors {kind.__name__} long refit",
        lambda: spoiled.thinned_sample(clean_model, var_names=free),
    )
    assert "cannot be trusted" not in said
    assert_alike(ours, refit)
    assert gaps_and_ratios(fit, refit)[0].max() > 1


def test_a_skewed_posterior_is_corrected_though_a_dropped_row_overflows():
    x = np.r_[np.full(4, 9999.0), np.linspace(-1, 1, 60)]
    y = np.r_[np.ones(4), np.isin(np.arange(60), [45, 56, 59])]
    a, b = np.meshgrid(np.linspace(-14, 2, 300), np.linspace(-5, 16, 300))
    eta = a[..., None] + b[..., None] * x[4:]
    log_density = np.sum(y[4:] * eta - np.exp(eta), axis=-1) - (a**2 + b**2) / 50
    masses = special.softmax(log_density)
    with pm.Model() as model:
        eta = pm.Normal("a", 0, 5) + pm.Normal("b", 0, 5) * pm.Data("x", x)
        pm.Poisson("y", pm.math.exp(eta), observed=y)
    fit = kept("errors overflow", lambda: sample(model, 1000, init="adapt_diag"))
    ours, said = robust(fit, model, drop=range(4), detect=False)
    assert not said
    for name, grid in ("a", a), ("b", b):
        drawn, mean = flat(ours, "posterior", name), np.sum(masses * grid)
        sd = np.sqrt(np.sum(masses * (grid - mean) ** 2))
        assert drawn.mean() == pytest.approx(mean, abs=0.15 * sd)
        assert drawn.std() == pytest.approx(sd, rel=0.12)
        assert stats.skew(drawn) == pytest.approx(
            np.sum(masses * ((grid - mean) / sd) ** 3), abs=0.3
        )


MODELS = [(source, name) for source in (zoo, glms, hierarchies) for name in source.CASES]


@pytest.mark.parametrize(
    ("source", "name"),
    [
        pytest.param(*x, marks=pytest.mark.sweep(half=i % 2), id=f"{x[0].__name__} {x[1]}")
        for i, x in enumerate(MODELS)
    ],
)
def test_with_all_rows_it_draws_what_pymc_drew(source, name, monkeypatch):
    model, fit = source.fitted(name)[:2]
    draw = fast._draw
    monkeypatch.setattr(fast, "_draw", lambda v, rows, *x: draw(v, rows | True, *x))
    first = recorded(pymc_cpp.outliers, fit, model=model, detect=False)[0].index[:1]
    ours, said = robust(fit, model, drop=first, detect=False, refit="never")
    assert "cannot be trusted" not in said
    assert list(groups(ours)["posterior"]) == list(groups(fit)["posterior"])
    for variable in (x.name for x in model.free_RVs if x.name in groups(fit)["posterior"]):
        new, old = (flat(x, "posterior", variable) for x in (ours, fit))
        assert np.isin(new[new != new[:1]], old).mean() < 0.1  # they are not the user's draws
    # These fits are short, and have an effective size of about 100.
    assert_alike(ours, fit, gap=0.4, ratio=1.45)


@pytest.mark.parametrize(
    ("source", "name"),
    [
        pytest.param(*x, marks=pytest.mark.sweep(half=1 - i % 2), id=f"{x[0].__name__} {x[1]}")
        for i, x in enumerate(MODELS)
    ],
)
def test_the_gradient_is_that_of_the_density(source, name):
    model, fit = source.fitted(name)[:2]
    fit = Fit(groups(fit))
    variables = read_fit(fit, model, None, None, with_variables=True).variables()
    density = variables.density(np.arange(len(variables.model.response)) > 2)
    (point,) = density.forward(
        {x.name: fit.draws(x.name)[:1] for x in model.free_RVs if x.name in density.owners}
    )
    steps = 1e-6 * np.random.default_rng(0).normal(size=(3, len(point)))
    slopes = (density(point + steps)[0] - density(point - steps)[0]) / 2
    np.testing.assert_allclose(steps @ density(point[None])[1][0], slopes, rtol=1e-3, atol=1e-10)


@pytest.fixture(scope="module")
def labelled():
    """Heavy tails, groups that sum to zero under a learnt scale, gaps, and a forecast."""
    rng = np.random.default_rng(0)
    site, x = np.arange(96) % 8, rng.normal(size=96)
    y = 2 * x + np.linspace(-1, 1, 8)[site] + 0.5 * rng.normal(size=96)
    y[[5, 40, 77]], y[[2, 60]] = 40, np.nan

    def build(rows):
        with pm.Model(coords={"site": list("abcdefgh"), "row": 100 + rows}) as model:
            effect = pm.ZeroSumNormal(
                "effect", pm.HalfNormal("tau", pm.HalfNormal("top", 3)), dims="site"
            )
            slope, sigma = pm.Normal("slope", 0, 5), pm.HalfNormal("sigma", 5)
            mean = effect[pm.Data("g", site[rows], dims="row")] + slope * pm.Data(
                "x", x[rows], dims="row"
            )
            pm.Normal(
                "y", pm.Deterministic("mu", mean, dims="row"), sigma, observed=y[rows], dims="row"
            )
            pm.Normal("forecast", 3 * slope, sigma)
        return model

    with pytest.warns(pm.exceptions.ImputationWarning):
        model, clean = build(np.arange(96)), build(np.flatnonzero(y != 40))
    fit = kept("errors labelled", lambda: sample(model, 200))
    return model, fit, kept("errors labelled refit", lambda: spoiled.thinned_sample(clean))


def test_every_variable_follows_and_the_inputs_stay(labelled):
    model, fit, refit = labelled
    before = copy.deepcopy(fit)
    ours, said = robust(fit, model)
    posterior = groups(ours)["posterior"]
    assert not said
    assert type(ours) is type(fit)
    assert set(groups(ours)) == {"posterior", "observed_data", "constant_data"}
    xr.testing.assert_identical(groups(fit)["posterior"], groups(before)["posterior"])
    xr.testing.assert_equal(0 * posterior, 0 * groups(fit)["posterior"])
    assert_alike(ours, refit)
    for name in "forecast", "y_unobserved", "sigma":
        assert posterior[name].std() < 0.3 * fit["posterior"][name].std()
    data = groups(fit)["constant_data"]
    mean = posterior.effect.isel(site=data.g.astype(int)) + posterior.slope * data.x
    np.testing.assert_allclose(posterior.mu, mean, atol=1e-12)
    np.testing.assert_allclose(posterior.effect.sum("site"), 0, atol=1e-9)
    xr.testing.assert_equal(posterior, groups(robust(fit, model)[0])["posterior"])


def test_the_ecosystem_takes_it_for_a_fit(tmp_path):
    case, model, fit = spoiled.fitted(spoiled.a_simplex)
    robust(fit, model)[0].to_netcdf(tmp_path / "clean.nc")
    ours = az.from_netcdf(tmp_path / "clean.nc")
    assert float(az.summary(ours, var_names="total")["mean"].iloc[0]) == pytest.approx(2, abs=0.6)
    drawn = pm.sample_posterior_predictive(
        ours, model, random_seed=0, progressbar=False, compile_kwargs={"mode": "FAST_COMPILE"}
    )
    misses = flat(drawn, "posterior_predictive", "y") - case.data.y.to_numpy()
    assert misses[:, ~case.wrong].std() == pytest.approx(0.5 * np.sqrt(2), rel=0.15)
    with pytest.raises(ValueError, match=r"comes from robust_posterior.*original fit"):
        pymc_cpp.predict(ours, case.new, model=model)


@pytest.mark.parametrize("family", ["gaussian", "t", "gamma"])
def test_bambi_predicts_from_it_as_from_a_refit(family):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.normal(10, 1, 120), "site": np.repeat(list("abcdefgh"), 15)})
    data["y"] = 0.4 * data.x + np.repeat(rng.normal(0, 0.3, 8), 15) + 0.2 * rng.normal(size=120)
    data.loc[::20, "y"] *= 10
    half_normal = bmb.Prior("HalfNormal", sigma=2)
    priors = {x: bmb.Prior("Normal", mu=0, sigma=5) for x in ("Intercept", "x")}
    priors |= {"1|site": bmb.Prior("Normal", mu=0, sigma=half_normal)}
    priors |= (
        {"alpha": bmb.Prior("HalfNormal", sigma=500)}
        if family == "gamma"
        else {"sigma": half_normal}
    )
    options = dict(family=family, priors=priors, link="log" if family == "gamma" else None)
    model, clean = (
        bmb.Model("y ~ x + (1 | site)", x, **options) for x in (data, data[data.y < 20])
    )
    settings = dict(chains=2, cores=1, random_seed=0, progressbar=False, inference_method="pymc")
    model.build()
    fit = kept(f"errors bambi {family}", lambda: model.fit(250, **settings))
    refit = kept(
        f"errors bambi {family} refit", lambda: clean.fit(800, target_accept=0.9, **settings)
    )
    ours, said = robust(fit, model)
    assert not but_one_sided(said)
    assert list(groups(ours)["posterior"]) == list(groups(fit)["posterior"])
    assert_alike(ours, refit)
    new = pd.DataFrame({"x": [9.0, 11.0], "site": ["a", "h"]})
    found, wanted = (
        flat(model.predict(x, data=new, inplace=False), "posterior", "mu") for x in (ours, refit)
    )
    np.testing.assert_allclose(found.mean(axis=0), wanted.mean(axis=0), atol=0.02)
    np.testing.assert_allclose(found.std(axis=0), wanted.std(axis=0), rtol=0.2)


def test_without_errors_the_draws_are_the_users_own():
    _, model, fit = spoiled.fitted(spoiled.inflated_counts, clean=True)
    ours, said = robust(fit, model)
    assert not said
    assert set(groups(ours)) == set(groups(fit))
    xr.testing.assert_equal(groups(ours)["posterior"], groups(fit)["posterior"])
    assert "original draws" in ours["posterior"].attrs["method"]
    assert "method" not in fit["posterior"].attrs
    assert pymc_cpp.summary(pymc_cpp.predict(ours, {"x": [0.0]}, model=model)).converged.all()


def test_a_discrete_parameter_cannot_be_checked_and_it_says_how_to_refit():
    X, y, _, _ = regression(60)
    y[:3] += 30
    with pm.Model() as model:
        slopes = pm.Normal("b", 0, 3, shape=3) * pm.Bernoulli("included", 0.9, shape=3)
        pm.Normal("y", X @ slopes, pm.HalfNormal("sigma", 5), observed=y)
    ours, said = robust(kept("errors discrete", lambda: sample(model, 200)), model, refit="never")
    assert "cannot be trusted" in said
    assert "['included'] are discrete" in said
    assert "drop the rows flags.index[flags] from the data (0, 1, 2)" in said
    assert ours["posterior"].attrs["trusted"] == 0


def test_a_variable_that_the_model_does_not_give_is_left_out_with_a_warning(labelled):
    model, fit, _ = labelled
    posterior = groups(fit)["posterior"]
    edited = posterior.assign(mu=np.exp(posterior.mu), twice=2 * posterior.slope)
    ours, said = robust(changed(fit, posterior=edited), model)
    assert "lacks ['mu', 'twice']" in said
    assert set(posterior) - set(groups(ours)["posterior"]) == {"mu"}


def test_a_summary_over_the_rows_is_warned_of():
    case, _, fit = spoiled.fitted(spoiled.outcomes_with_a_code)
    with pm.Model() as model:
        case.build(case.data)
        pm.Deterministic("misfit", ((model["b"] * model["x"]) ** 2).mean())
        pm.Deterministic("per_sd", model["b"] * model["x"].std())
    b, x = groups(fit)["posterior"].b, case.data.x.to_numpy()
    posterior = groups(fit)["posterior"].assign(misfit=b**2 * np.mean(x**2), per_sd=b * x.std())
    assert "['misfit'] still summarise" in robust(changed(fit, posterior=posterior), model)[1]


def test_it_needs_the_model():
    with pytest.raises(ValueError, match="Pass the model that was sampled"):
        pymc_cpp.robust_posterior(zoo.fitted("slope_vector")[1])
