"""Other ways to write or hold a model, against formulas at hand-made draws."""

import pickle

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from helpers import changed, container, flat, groups, table, unfitted
from pymc.model.transform import optimization
from scipy import stats

import pymc_cpp
from pymc_cpp.readers import Fit, read_fit

pytestmark = [
    pytest.mark.filterwarnings("ignore:The draws of"),
    pytest.mark.filterwarnings("ignore:.*(look like outliers|CPP departs|overdispersed)"),
    pytest.mark.filterwarnings("ignore:Data in y contains missing"),
]
N = 24
X, Z = np.linspace(-1, 1, N), np.random.default_rng(0).normal(size=N)
Y = 0.75 + 0.75 * X + 0.3 * Z
COUNTS = np.round(np.exp(Y))
NEW = {"x": np.array([-0.5, 0.8])}


def line(x=X):
    return pm.Normal("a") + pm.Normal("b") * pm.Data("x", x)


def eta(idata, x=NEW["x"]):
    return flat(idata, "posterior", "a") + flat(idata, "posterior", "b") * x[:, None]


def test_each_new_row_has_its_own_degrees_of_freedom():
    def body():
        nu = pm.HalfNormal("k") * pt.as_tensor([60.0, 5.0])[pm.Data("g", np.arange(N) % 2)]
        pm.StudentT("y", nu=nu, mu=line(), sigma=0.3, observed=Y)

    model, idata = unfitted(body)
    new, y_new = NEW | {"g": [0, 1]}, np.array([3.0, 4.0])
    found = table(idata, new, model=model, y_new=y_new, interval="predictive", ci_prob=0.99)
    nu = flat(idata, "posterior", "k") * np.array([[60.0], [5.0]])
    density = stats.t.pdf(y_new[:, None], nu, eta(idata), 0.3).mean(axis=1)
    np.testing.assert_allclose(found.plugin_log_density, np.log(density))
    noise = stats.t.var(np.median(nu, axis=1), scale=0.3)
    np.testing.assert_allclose(found.sd**2, eta(idata).var(axis=1) + noise, rtol=0.02)
    upper = (found.upper - found.prediction + found.plugin).to_numpy()[:, None]
    np.testing.assert_allclose(stats.t.sf(upper, nu, eta(idata), 0.3).mean(1), 0.005, rtol=0.05)
    with pytest.warns(pymc_cpp.CPPWarning, match="nu varies by row"):
        table(idata, new, model=model, robust=True)


def kernels(h):
    noise = 0.25 * pm.gp.cov.Matern32(1, 0.2) + pm.gp.cov.WhiteNoise(0.1)
    return h * pm.gp.cov.ExpQuad(1, 1.0), noise


@pytest.mark.parametrize("kind", ["marginal", "copied", "by hand"])
def test_only_the_noise_kernel_of_a_marginal_gp_is_drawn_afresh(kind):
    def body():
        (signal, noise), x = kernels(pm.HalfNormal("h")), pm.Data("x", X[:, None])
        if kind == "by hand":
            pm.MvNormal("y", np.zeros(N), pm.gp.util.stabilize(signal(x) + noise(x)), observed=Y)
        else:
            pm.gp.Marginal(cov_func=signal).marginal_likelihood("y", x, Y, sigma=noise)

    model, idata = unfitted(body)
    if kind == "copied":
        model = model.copy()
    found = table(idata, NEW, model=model)
    both = np.r_[X, NEW["x"]]
    distance = np.abs(both[:, None] - both)
    scaled = np.sqrt(3) * distance / 0.2
    noise = 0.25 * (1 + scaled) * np.exp(-scaled) + 0.01 * np.eye(N + 2)
    means, variances = [], []
    for h in flat(idata, "posterior", "h"):
        signal = h * np.exp(-0.5 * distance**2)
        total = signal + noise
        cross = (total if kind == "by hand" else signal)[N:, :N]
        weights = np.linalg.solve(total[:N, :N], cross.T).T
        means.append(weights @ Y)
        variances.append(np.diag(total[N:, N:] - weights @ cross.T))
    np.testing.assert_allclose(found.plugin, np.mean(means, axis=0), atol=1e-3)
    np.testing.assert_allclose(found.sd**2, np.mean(variances, 0) + np.var(means, 0), rtol=5e-3)


def test_a_noise_kernel_of_unknown_origin_is_warned_of():
    def body():
        signal, noise = kernels(pm.HalfNormal("h"))
        gp = pm.gp.Marginal(cov_func=signal)
        gp.marginal_likelihood("y", pm.Data("x", X[:, None]), Y, sigma=noise)

    expected = table((fitted := unfitted(body))[1], NEW, model=fitted[0])
    with pytensor.config.change_flags(traceback__limit=0):
        model, idata = unfitted(body)
    with pytest.warns(pymc_cpp.CPPWarning, match="second kernel is taken for noise"):
        np.testing.assert_allclose(table(idata, NEW, model=model).plugin, expected.plugin)


def missing(y):
    return np.ma.masked_array(y, np.arange(N) == 3)


CUTS = np.array([0.5, 1.2])
MISSING = {
    "Weibull": (lambda y: pm.Weibull("y", 3, pt.exp(line()), observed=y), COUNTS),
    "AsymmetricLaplace": (
        lambda y: pm.AsymmetricLaplace("y", mu=line(), b=2, kappa=1.5, observed=y),
        Y,
    ),
    "Censored": (
        lambda y: pm.Censored("y", pm.Normal.dist(line(), 0.3), 0.2, None, observed=y),
        np.maximum(Y, 0.2),
    ),
    "Truncated": (
        lambda y: pm.Truncated("y", pm.Gamma.dist(5, 5 / pt.exp(line())), 0.5, None, observed=y),
        np.exp(Y),
    ),
    "ZeroInflated": (
        lambda y: pm.ZeroInflatedPoisson("y", 0.9, pt.exp(line()), observed=y),
        COUNTS - 1,
    ),
    "Hurdle": (lambda y: pm.HurdlePoisson("y", 0.8, pt.exp(line()), observed=y), COUNTS - 1),
    "HurdleGamma": (
        lambda y: pm.HurdleGamma("y", 0.8, 2, 2 / pt.exp(line()), observed=y),
        COUNTS - 1,
    ),
    "Ordered": (
        lambda y: pm.OrderedLogistic("y", line(), CUTS, observed=y),
        np.digitize(Y, CUTS),
    ),
}


@pytest.mark.parametrize("kind", MISSING)
@pytest.mark.many_cases(stacks=2)
def test_a_missing_response_is_as_good_as_no_row(kind, monkeypatch):
    build, y = MISSING[kind]
    model, idata = unfitted(lambda: build(missing(y)))
    posterior = xr.Dataset({x: idata["posterior"][x] for x in ("a", "b", "y_unobserved")})
    posterior["y_unobserved"] = xr.full_like(posterior.y_unobserved, y[3], model["y"].dtype)
    found = table(changed(idata, posterior=posterior), NEW, model=model)
    monkeypatch.setattr(line, "__defaults__", (np.delete(X, 3),))
    without, _ = unfitted(lambda: build(np.delete(y, 3)))
    expected = table(changed(idata, posterior=posterior[["a", "b"]]), NEW, model=without)
    np.testing.assert_allclose(found.astype(float), expected.astype(float), rtol=1e-6)


@pytest.mark.parametrize(
    "link",
    [
        lambda column: pt.exp(column).ravel(),
        lambda column: pt.exp(column).reshape((N,)),
        lambda column: pt.exp(column)[:, 0],
        lambda column: pt.exp(column).squeeze(1),
        lambda column: (pt.exp(2 * column) / pt.exp(column)).T.flatten(),
    ],
)
def test_a_link_may_come_before_a_change_of_shape(link):
    def body():
        column = pt.dot(pm.Data("x", np.c_[X**0, X]), pm.Normal("w", shape=(2, 1)))
        pm.Poisson("y", link(column), observed=COUNTS)

    (model, idata), new = unfitted(body), np.c_[np.ones(2), NEW["x"]]
    rates = np.exp(flat(idata, "posterior", "w")[..., 0] @ new.T)
    np.testing.assert_allclose(table(idata, new, model=model).plugin, rates.mean(axis=0))


@pytest.mark.parametrize("name", ["freeze_dims_and_data", "freeze_model"])
def test_a_frozen_model_keeps_the_names_of_its_data(name):
    def body():
        mean = line() + pm.Normal("c") * pm.Data("z", Z) * pm.Data("unit", 2.0)
        pm.Normal("y", mean, 0.3, observed=Y)

    if not hasattr(optimization, name):
        pytest.skip("only in PyMC 6")
    (model, idata), new = unfitted(body), {"z": [1.0, 2.0]} | NEW
    frozen = getattr(optimization, name)(model)
    np.testing.assert_allclose(
        table(idata, new, model=frozen).prediction, table(idata, new, model=model).prediction
    )
    with pytest.raises(ValueError, match="X_new sets 'unit'"):
        table(idata, new | {"unit": [3.0, 3.0]}, model=frozen)


def test_a_deterministic_with_dims_may_lie_inside_the_mean():
    pmd = pytest.importorskip("pymc.dims")
    design, w = np.c_[X**0, X], np.random.default_rng(0).normal(0.75, 0.05, (1, 50, 2))
    with pm.Model(coords={"row": range(N), "column": ["u", "v"]}) as model:
        parts = pmd.Data("X", design, dims=("row", "column")) * pmd.Normal("w", dims=("column",))
        mean = pmd.Deterministic("mean", pmd.Deterministic("parts", parts).sum(dim="column"))
        pmd.Normal("y", mean, 0.3, observed=pmd.Data("seen", Y, dims=("row",)), dims=("row",))
    idata = container({"posterior": xr.Dataset({"w": (("chain", "draw", "column"), w)})})
    expected = np.linalg.solve(design.T @ design + 0.09 * np.eye(2), design.T @ Y)
    np.testing.assert_allclose(table(idata, np.eye(2), model=model).plugin, expected)


FAR = np.r_[60.0, X[1:]]
EVENTS = np.r_[0, (Y > 0.75)[1:]].astype(int)


SATURATING = {
    "logit": lambda: pm.Bernoulli("y", logit_p=line(FAR), observed=EVENTS),
    "binomial": lambda: pm.Binomial("y", 3, pm.math.invlogit(line(FAR)), observed=3 * EVENTS),
    "cloglog": lambda: pm.Bernoulli("y", 1 - pt.exp(-pt.exp(line(FAR) / 10)), observed=EVENTS),
    "probit": lambda: pm.Bernoulli("y", pm.math.invprobit(-line(FAR)), observed=1 - EVENTS),
    "poisson": lambda: pm.Poisson("y", pt.exp(-line(np.r_[2000, X[1:]])), observed=COUNTS),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", SATURATING)
def test_a_row_whose_probability_saturates_does_not_hide_the_fit(kind):
    model, idata = unfitted(SATURATING[kind])
    a, b = (flat(idata, "posterior", x) for x in "ab")
    logp = model.compile_logp()
    lp = np.array([logp({"a": x, "b": y}) for x, y in zip(a, b, strict=True)])
    if np.isneginf(lp).all():
        pytest.skip("this PyTensor does not stabilise it, so no sampler goes there")
    idata = changed(idata, sample_stats=xr.Dataset({"lp": (("chain", "draw"), lp[None])}))
    attrs = read_fit(Fit(groups(idata)), model, None, None).attrs
    assert attrs["data_check"] == "sampler's log density"


@pytest.mark.parametrize(
    "name", ["logp", "model_logp", "sampler_0__model_logp", "potential_energy"]
)
def test_the_log_density_is_read_under_each_name(name):
    model, idata = unfitted(lambda: pm.Normal("y", line(), 0.3, observed=Y))
    lp = stats.norm.logpdf(Y[:, None], eta(idata, X), 0.3).sum(axis=0)
    lp += sum(stats.norm.logpdf(flat(idata, "posterior", x)) for x in "ab")
    lp = -lp if name == "potential_energy" else lp
    idata = changed(idata, sample_stats=xr.Dataset({name: (("chain", "draw"), lp[None])}))
    result = pymc_cpp.predict(idata, NEW, model=model)
    assert result["cpp"].attrs["data_check"] == "sampler's log density"


def test_a_dimension_with_a_slash_can_be_saved(tmp_path):
    with pm.Model(coords={"site/day": range(N)}) as model:
        pm.Normal("y", line(), 0.3, observed=Y, dims="site/day")
    result = pymc_cpp.predict(unfitted(line)[1], NEW, model=model)
    result.to_netcdf(str(tmp_path / "result.nc"))
    assert result["cpp_diagnostics"]["outlier"].dims == ("site_day",)


def test_bounds_that_only_mark_training_rows_leave_held_out_ones_in_doubt():
    y, y_new = np.minimum(Y, 1.2), np.array([1.2, 1.2])
    marks = np.where(Y > 1.2, y, np.inf)

    def censored(upper):
        pm.Censored("y", pm.Normal.dist(line(), 0.3), None, upper, observed=y)

    model, idata = unfitted(lambda: censored(marks))
    table(idata, NEW, model=model)
    with pytest.warns(pymc_cpp.CPPWarning, match="scored as exact events.*bounds in pm.Data"):
        table(idata, NEW, model=model, y_new=y_new)
    mended, _ = unfitted(lambda: censored(pm.Data("upper", marks)))
    found = table(idata, NEW | {"upper": [1.2, np.inf]}, model=mended, y_new=y_new)
    normal = stats.norm(eta(idata), 0.3)
    expected = [normal.sf(1.2)[0].mean(), normal.pdf(1.2)[1].mean()]
    np.testing.assert_allclose(found.plugin_log_density, np.log(expected))


@pytest.mark.slow
def test_a_predictor_of_a_model_with_inner_graphs_pickles():
    def body():
        u = pt.vector()
        twice = pytensor.compile.builders.OpFromGraph([u], [2 * u])
        curve = pytensor.scan(pt.tanh, sequences=[pm.Data("x", X)])[0]
        pm.Normal("y", pm.Normal("b") * twice(curve), 1.0, observed=Y)

    model, idata = unfitted(body)
    predictor = pickle.loads(pickle.dumps(pymc_cpp.Predictor(idata, model=model)))
    column = 2 * np.tanh(X)
    expected = 2 * np.tanh(NEW["x"]) * (column @ Y) / (column @ column + 1)
    np.testing.assert_allclose(pymc_cpp.summary(predictor.predict(NEW)).plugin, expected)


def test_robust_mode_names_a_hyperprior_without_a_density():
    def body(**density):
        sigma = pm.CustomDist(
            "s",
            random=lambda rng, size: rng.exponential(size=size),
            transform=pm.distributions.transforms.log,
            **density,
        )
        pm.Normal("y", line(), sigma, observed=Y + 20 * (np.arange(N) == 5))

    model, idata = unfitted(body)
    posterior = groups(idata)["posterior"]
    idata = changed(idata, posterior=posterior.assign(s=3.5 + posterior.s))
    with pytest.raises(TypeError, match=r"no density for 's'.*logp="):
        table(idata, NEW, model=model, robust=True)
    mended, _ = unfitted(lambda: body(logp=lambda value: -value))
    found = table(idata, NEW, model=mended, robust=True)
    np.testing.assert_allclose(found.prediction, 0.75 + 0.75 * NEW["x"], atol=0.2)
