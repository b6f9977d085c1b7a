"""All else that a fit holds follows its cleaning, and bounds on coefficients are kept."""

import warnings

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from helpers import changed, flat, groups, kept, recorded, sample, table
from scipy import stats

import pymc_cpp
from pymc_cpp.core.posterior import central_posterior
from pymc_cpp.core.posterior.compression import compressed
from pymc_cpp.readers import Fit, read_fit

X = np.linspace(2, -2, 50)
NOISE = 0.4 * np.random.default_rng(0).normal(size=50)
WRONG = np.isin(np.arange(50), [10, 27])


def clean(fit, model, **options):
    return recorded(pymc_cpp.robust_posterior, fit, model=model, random_seed=0, **options)


def with_more(fit, **variables):
    return changed(fit, posterior=groups(fit)["posterior"].assign(variables))


def test_a_conditional_process_follows_the_kept_rows_and_a_later_one_is_warned_of():
    y, new = np.sin(2 * X) + NOISE + 12 * WRONG, X[WRONG] + 0.02
    with pm.Model() as model:
        gp = pm.gp.Marginal(cov_func=pm.gp.cov.ExpQuad(1, 1.0))
        gp.marginal_likelihood("y", X[:, None], y, sigma=pm.HalfNormal("s", 2))
        gp.conditional("g", new[:, None])
    result, said = clean(kept("follows conditional", lambda: sample(model, 200)), model)
    points, s = np.r_[X[~WRONG], new], flat(result, "posterior", "s").mean()
    kernel = np.exp(-(np.subtract.outer(points, points) ** 2) / 2)
    gain = np.linalg.solve(kernel[:48, :48] + s**2 * np.eye(48), kernel[:48, 48:]).T
    f, sd = (
        flat(result, "posterior", "g"),
        np.sqrt(np.diag(kernel[48:, 48:] - gain @ kernel[:48, 48:])),
    )
    np.testing.assert_allclose(f.mean(axis=0), gain @ y[~WRONG], atol=0.03)
    np.testing.assert_allclose(f.std(axis=0), sd, rtol=0.15)
    assert "gp.conditional" in said


def line(dim="row"):
    with pm.Model(coords={dim: range(50), "k": list("uv")}) as model:
        y = pm.Data("responses", 2 * X + NOISE + 12 * WRONG, dims=dim)
        mean = pm.Normal("b", 0, 5) * pm.Data("x", X, dims=dim)
        pm.Normal("y", mean, pm.HalfNormal("s", 2), observed=y, dims=dim)
    fit = kept(f"follows {dim}", lambda: sample(model, 200))
    return model, fit, groups(fit)["posterior"].b


def test_what_rests_on_the_dropped_responses_is_named_and_a_residual_is_not():
    model, fit, b = line()
    y, x = groups(fit)["observed_data"].y, groups(fit)["constant_data"].x
    with model:
        pm.Deterministic("residual", model["responses"] - model["b"] * model["x"], dims="row")
        pm.Deterministic("running", model["b"] * model["responses"].cumsum(), dims="row")
    fit = with_more(fit, residual=-b * x + y, running=b * y.cumsum())
    assert "['running'] still" in clean(fit, model)[1]


def test_an_idle_variable_keeps_its_order():
    model, fit, b = line()
    with model:
        pm.Normal("o", model["b"], shape=3, transform=pm.distributions.transforms.ordered)
    start = np.sort(b.values[..., None] + np.random.default_rng(1).normal(size=(*b.shape, 3)))
    fit = changed(with_more(fit, o=(("chain", "draw", "three"), start)), sample_stats=None)
    drawn = flat(clean(fit, model)[0], "posterior", "o")
    assert np.all(np.diff(drawn) > 0)
    np.testing.assert_allclose(drawn.mean(axis=0), 2 + np.array([-0.85, 0, 0.85]), atol=0.2)


@pytest.mark.filterwarnings("ignore:Duplicate dimension")
def test_awkward_dims_and_changed_data_lose_no_variable():
    model, fit, b = line("sample")
    with model:
        pm.Deterministic("curve", model["b"] * pm.Data("grid", np.arange(3.0)))
        pm.Deterministic("square", model["b"] * np.eye(2), dims=("k", "k"))
        pm.set_data({"grid": np.ones(5)})
    square = ("chain", "draw", "k", "k"), b.values[..., None, None] * np.eye(2)
    fit = with_more(fit, curve=b * (grid := xr.DataArray(np.arange(3.0), dims="g")), square=square)
    result, said = clean(
        changed(fit, constant_data=groups(fit)["constant_data"].assign(grid=grid)), model
    )
    posterior = groups(result)["posterior"]
    assert not said
    np.testing.assert_allclose(posterior.curve, posterior.b * grid)
    assert posterior.square.dims == square[0]
    np.testing.assert_allclose(posterior.square.values[..., 1, 1], posterior.b)


def test_a_constant_parameter_that_bambi_repeats_for_each_row_follows():
    frame = pd.DataFrame({"x": X, "y": 2 * X + NOISE + 12 * WRONG})
    model = bmb.Model(bmb.Formula("y ~ x", "sigma ~ 1"), frame)
    model.build()
    fit = kept("follows bambi", lambda: model.fit(200, chains=2, cores=1, random_seed=0))
    model.predict(fit)
    posterior = groups(clean(fit, model)[0])["posterior"]
    np.testing.assert_allclose(posterior.sigma / np.exp(posterior.sigma_Intercept), 1)


@pytest.mark.parametrize("kind", ["leverage against the bound", "a bound that binds once clean"])
def test_robust_predictions_have_the_slope_of_a_refit_under_its_bound(kind):
    wrong, slope = np.arange(50) < 4, 1.0 if "leverage" in kind else -0.4
    x, y = np.where(wrong & (slope > 0), -3 * X, X), slope * X + NOISE + 12 * wrong * (slope < 0)

    def build(rows):
        with pm.Model() as model:
            mean = pm.Normal("a", 0, 10) + pm.HalfNormal("b", 3) * pm.Data("x", x[rows])
            pm.Normal("y", mean, pm.HalfNormal("s", 3), observed=y[rows])
        return model

    model = build(slice(None))
    fit = kept(f"follows bound {slope}", lambda: sample(model, 500))
    refit = flat(
        kept(f"follows bound {slope} refit", lambda: sample(build(~wrong), 500)), "posterior", "b"
    )
    found = recorded(table, fit, {"x": [-1.0, 1.0]}, model=model, robust=True)[0]
    assert np.diff(found.prediction)[0] / 2 == pytest.approx(refit.mean(), abs=refit.std())
    assert np.diff(found.plugin)[0] / 2 != pytest.approx(refit.mean(), abs=4 * refit.std())


def test_an_infinite_bound_may_come_with_the_training_table():
    time = np.random.default_rng(2).exponential(np.exp(X / 2))
    frame = pd.DataFrame({"x": X, "end": np.where(WRONG, np.inf, 1.5 + X**2)})
    with pm.Model() as model:
        waiting = pm.Exponential.dist(scale=pm.math.exp(pm.Normal("b") * X))
        pm.Censored("y", waiting, None, frame.end.to_numpy(), observed=np.minimum(time, frame.end))
    fit = kept("follows censored", lambda: sample(model))
    found = table(fit, pd.DataFrame({"x": [1.0], "end": np.inf}), model=model, X=frame)
    assert found.plugin[0] == pytest.approx(np.exp(flat(fit, "posterior", "b")).mean())


def test_compressed_rows_keep_the_evidence_and_the_coefficients():
    design = np.c_[X**0, X, X**2]
    fit = pymc_cpp.sample_conjugate(design, X + NOISE, random_seed=0)
    tall = central_posterior(read_fit(Fit(groups(fit)), None, None, None).model).without(WRONG)
    short = compressed(tall)
    assert len(short.model.response) == 4
    for sigma in np.array([[0.2], [3.0]]):
        marginal = sigma**2 * (
            np.eye(48)
            + design[~WRONG] @ groups(fit)["constant_data"].prior_cov.values @ design[~WRONG].T
        )
        exact = stats.multivariate_normal(cov=marginal).logpdf((X + NOISE)[~WRONG])
        ours = short.at(sigma)
        np.testing.assert_allclose(ours.gaussian.coefficients, tall.at(sigma).gaussian.coefficients)
        if sigma < 1:
            constant = exact - ours.log_evidence()
        assert exact - ours.log_evidence() == pytest.approx(constant)


@pytest.mark.simulation
def test_the_sd_of_a_funnel_hardly_depends_on_the_seed():
    y = np.random.default_rng(3).poisson(np.exp(2 + 0.3 * X)) * np.where(WRONG, 12, 1)
    with pm.Model() as model:
        effects = pm.HalfNormal("tau") * pm.Normal("z", shape=3)
        eta = pm.Normal("a", 0, 3) + effects[pm.Data("g", np.arange(50) % 3)]
        pm.Poisson("y", pm.math.exp(eta + pm.Normal("b") * pm.Data("x", X)), observed=y)
    fit = kept("follows funnel", lambda: sample(model, 500))
    with warnings.catch_warnings(action="ignore"):
        results = [
            pymc_cpp.robust_posterior(fit, model=model, random_seed=x, refit="never")
            for x in range(8)
        ]
    sds = [flat(x, "posterior", "tau").std() for x in results]
    assert max(sds) < 1.5 * np.median(sds)
