"""What Bambi predicts for new rows, against formulas at hand-made draws."""

import bambi as bmb
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import container, flat, table
from scipy import stats

import pymc_cpp

pytestmark = [
    pytest.mark.filterwarnings("ignore:The draws of"),
    pytest.mark.filterwarnings("ignore:.*(look like outliers|CPP departs|overdispersed)"),
]
N = 24
X, Z = np.linspace(-1, 1, N), np.random.default_rng(0).normal(size=N)
DATA = pd.DataFrame({"x": X, "z": Z, "y": 0.75 + 0.75 * X + 0.7 * Z, "g": list("abcd") * (N // 4)})
DATA["count"] = np.ceil(np.exp(0.5 + 0.75 * X + 0.3 * Z)).astype(int)
DATA["status"] = ["none", "right", "none", "left"] * (N // 4)
NEW = pd.DataFrame({"x": [-0.5, 0.2, 0.8], "z": [0.0, 1.0, 3.0], "g": ["a", "b", "c"]})


def unfitted(formula, draws=50, **options):
    model = bmb.Model(formula, DATA, center_predictors=False, **options)
    model.build()
    graph, rng, posterior = model.backend.model, np.random.default_rng(0), {}
    for rv in graph.free_RVs:
        dims = graph.named_vars_to_dims.get(rv.name, ())
        shape = [len(graph.coords[dim]) for dim in dims]
        posterior[rv.name] = ("chain", "draw", *dims), rng.uniform(0.5, 1, (1, draws, *shape))
    return model, container({"posterior": xr.Dataset(posterior)})


def eta(idata, prefix="", column="x"):
    a, b = (flat(idata, "posterior", prefix + name) for name in ("Intercept", column))
    return a + b * NEW[[column]].to_numpy()


@pytest.mark.parametrize("call", ["truncated", "constrained"])
def test_only_constrained_counts_are_predicted_without_zeros(call):
    model, idata = unfitted(f"{call}(count, 1) ~ x", family="poisson")
    result, rate = pymc_cpp.predict(idata, NEW, model=model, random_seed=0), np.exp(eta(idata))
    mean = rate if call == "truncated" else rate / -np.expm1(-rate)
    np.testing.assert_allclose(pymc_cpp.summary(result).plugin, mean.mean(axis=1))
    (drawn,) = result["cpp_predictive"].data_vars.values()
    assert drawn.min() == (call == "constrained")
    robust = table(idata, NEW, model=model, robust=True, interval="predictive", ci_prob=0.9)
    assert robust.lower[0] == (call == "constrained")


def test_a_formula_for_nu_gives_each_new_row_its_own():
    model, idata = unfitted(bmb.Formula("y ~ x", "nu ~ z"), family="t")
    nu, sigma = np.exp(eta(idata, "nu_", "z")), flat(idata, "posterior", "sigma")
    found = table(idata, NEW, model=model, y_new=[6.0] * 3)
    density = stats.t.pdf(6.0, nu, eta(idata), sigma).mean(axis=1)
    np.testing.assert_allclose(found.plugin_log_density, np.log(density))


def test_held_out_rows_are_scored_by_their_status():
    model, idata = unfitted("censored(y, status) ~ x")
    normal, y_new = stats.norm(eta(idata), flat(idata, "posterior", "sigma")), [1.0] * 3
    found = table(idata, NEW.assign(status=["left", "none", "right"]), model=model, y_new=y_new)
    expected = np.mean([normal.cdf(1.0)[0], normal.pdf(1.0)[1], normal.sf(1.0)[2]], axis=1)
    np.testing.assert_allclose(found.plugin_log_density, np.log(expected))
    np.testing.assert_allclose(found.plugin, eta(idata).mean(axis=1))


def test_an_unknown_status_matters_only_to_scores():
    model, idata = unfitted("censored(y, status) ~ x")
    predictor = pymc_cpp.Predictor(idata, model=model)
    predictor.predict(NEW)
    predictor.predict(NEW.assign(status="lost"))
    predictor.predict(NEW.assign(status=["none", None, "left"]), y_new=[1, np.nan, 1])
    with pytest.warns(pymc_cpp.CPPWarning, match=r"scored as exact events.*\['status'\]"):
        predictor.predict(NEW, y_new=[1.0] * 3)
    with pytest.raises(ValueError, match="censoring status 'lost'"):
        predictor.predict(NEW.assign(status="lost"), y_new=[1.0] * 3)


HYPER = bmb.Prior("Gamma", alpha=4, beta=1)


@pytest.mark.parametrize(
    "prior",
    [dict(mu=0, tau=HYPER), dict(mu=bmb.Prior("Normal"), sigma=0.5)],
    ids=["tau", "hyper-mean and fixed sigma"],
)
def test_an_unseen_group_draws_from_any_normal_prior(prior):
    priors = {"1|g": bmb.Prior("Normal", **prior)}
    options = dict(family="poisson", priors=priors, noncentered=False, draws=1000)
    model, idata = unfitted("count ~ x + (1|g)", **options)
    found = table(idata, NEW.assign(g=["a", "new", "new"]), model=model, per_draw=False).plugin
    variance = 1 / flat(idata, "posterior", "1|g_tau") if "tau" in prior else 0.25
    mean = flat(idata, "posterior", "1|g_mu") if prior["mu"] else 0.0
    seen = np.exp(eta(idata)[0] + flat(idata, "posterior", "1|g")[:, 0]).mean()
    assert found[0] == pytest.approx(seen)
    unseen = np.exp(eta(idata)[1:] + mean + variance / 2).mean(axis=1)
    np.testing.assert_allclose(found[1:], unseen, rtol=0.15 if "tau" in prior else 0.05)


@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("count", "poisson")])
def test_sparse_products_change_nothing(response, family, monkeypatch):
    found = []
    for sparse in (False, True):
        monkeypatch.setattr(bmb.config, "SPARSE_DOT", sparse)
        model, idata = unfitted(f"{response} ~ x + (x|g)", family=family)
        found.append(table(idata, NEW.assign(g=["a", "b", "new"]), model=model).astype(float))
    np.testing.assert_allclose(*found, rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "family", "cause"),
    [
        ("g ~ x", "categorical", "categorical family"),
        ("c(count, count) ~ x", "multinomial", "(?i:multinomial)"),
    ],
)
def test_an_unsupported_family_is_named(formula, family, cause):
    model, idata = unfitted(formula, family=family)
    with pytest.raises(ValueError, match=f"{cause}.*not supported"):
        table(idata, NEW, model=model)
