"""Models and fits that cannot be read get an error that says why."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import zoo
from helpers import changed, groups, table, unfitted
from zoo import NEW, TRAIN, N, Y, data, observe

import pymc_cpp
from pymc_cpp.readers.pymc.matrices import coefficients

pytestmark = pytest.mark.filterwarnings("ignore:.*look like outliers")
x_train = TRAIN.x.to_numpy()


def line():
    return pm.Normal("a") + pm.Normal("b") * data(TRAIN, "x")[0]


def minibatches():
    u, v = pm.Minibatch(x_train, Y, batch_size=8)
    pm.Normal("y", pm.Normal("b") * u, 1, observed=v, total_size=N)


def two_observed():
    mean = line()
    observe(TRAIN, mean)
    pm.Normal("other", mean, 0.5, observed=TRAIN.z.to_numpy())


def bounded(kind, base):
    kind("y", base, None, 9, observed=np.arange(N) % 3)


def extra_zeros():
    parts = [pm.DiracDelta.dist(0), pm.Geometric.dist(pm.math.invlogit(line()))]
    pm.Mixture("y", [0.2, 0.8], parts, observed=np.arange(N) % 3)


def volatility():
    walk = pm.GaussianRandomWalk("walk", init_dist=pm.Normal.dist(), shape=N)
    observe(TRAIN, line(), pt.exp(walk))


def masked(*, inside=True):
    kept = x_train > np.median(x_train)
    mean = pm.Normal("b") * pm.Data("x", x_train if inside else x_train[kept])
    sd = 1 + pm.Data("extra", 0 * x_train[kept]) if inside else 1
    pm.Normal("y", mean[kept] if inside else mean, sd, observed=Y[kept])


def inducing_points():
    gp = pm.gp.MarginalApprox(cov_func=pm.gp.cov.ExpQuad(1, 1.0))
    gp.marginal_likelihood("y", x_train[:, None], x_train[:5, None], Y, pm.HalfNormal("s"))


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (lambda: pm.Moyal("y", line(), 1, observed=Y), "Moyal.*supports.*pm.Normal"),
        (lambda: bounded(pm.Censored, pm.Moyal.dist(line(), 1)), r"Moyal \(inside Censored"),
        (lambda: bounded(pm.Truncated, pm.Moyal.dist(line(), 1)), r"Moyal \(inside Truncated"),
        (lambda: bounded(pm.Censored, pm.Bernoulli.dist(pt.sigmoid(line()))), "Censored of a Bern"),
        (extra_zeros, r"Geometric \(with extra zeros"),
        (lambda: pm.Normal("y", x_train, pm.HalfNormal("s"), observed=Y), "no parameter"),
        (
            lambda: pm.AR("y", pm.Normal("rho", shape=2), init_dist=pm.Normal.dist(), observed=Y),
            "lags of the response.*pm.Data",
        ),
        (minibatches, "Minibatch.*full data"),
        (two_observed, "several observed.*var_name="),
        (line, "no observed variable"),
        (inducing_points, "MarginalApprox.*HSGP"),
        (lambda: pm.Normal("y", line(), 1, observed=Y[:, None]), "one dimension"),
        (lambda: observe(TRAIN, pt.cumsum(line())), "depends on other rows"),
        (
            lambda: observe(TRAIN, line() + pm.Laplace("steps", 0, 1, shape=N).cumsum()),
            "Gaussian ser",
        ),
        (volatility, "noise depends on 'walk'.*Gaussian series"),
        (masked, "by a mask or a slice"),
        (lambda: pm.MvNormal("y", line(), np.eye(N) + 0.5, observed=Y), "fixed .* matrix"),
        (lambda: observe(TRAIN, line() * pt.arange(N)), "its position"),
        (lambda: observe(TRAIN, pt.concatenate([[0.0], line()[:-1]])), "lags"),
        (lambda: observe(TRAIN, line()[::-1]), "which one was not found"),
        (lambda: observe(TRAIN, line() + pm.Normal("c") * TRAIN.z.to_numpy()), "NumPy.*X="),
        (lambda: observe(TRAIN, line() + TRAIN.z.to_numpy()), "NumPy.*X="),
        (lambda: observe(TRAIN, line(), np.exp(TRAIN.z.to_numpy())), "NumPy.*X="),
    ],
)
@pytest.mark.filterwarnings("ignore:The draws of")
def test_unsupported_models_get_an_error(body, message):
    model, idata = unfitted(body)
    with pytest.raises(ValueError, match=message):
        pymc_cpp.predict(idata, {"x": x_train[::-1]}, model=model)


@pytest.mark.filterwarnings("ignore:(The draws of|CPP departs)")
def test_the_advice_of_a_refusal_works():
    (_, idata), (mended, _) = unfitted(masked), unfitted(lambda: masked(inside=False))
    kept = x_train > np.median(x_train)
    slope = x_train[kept] @ Y[kept] / (x_train[kept] @ x_train[kept] + 1)
    assert table(idata, {"x": [1.0]}, model=mended).plugin[0] == pytest.approx(slope)

    def indexed():
        walk = pm.Normal("steps", shape=N + 1).cumsum()
        pm.Normal("y", walk[pm.Data("t", np.arange(N))], 1, observed=Y)

    model, idata = unfitted(indexed)
    covariance = np.minimum.outer(np.arange(N + 1), np.arange(N)) + 1.0
    expected = covariance[N] @ np.linalg.solve(covariance[:N] + np.eye(N), Y)
    assert table(idata, {"t": [N]}, model=model).plugin[0] == pytest.approx(expected)


@pytest.mark.parametrize("with_model", [True, False])
@pytest.mark.parametrize("sign", ["every draw is the same", "lie far"])
def test_a_stuck_chain_is_named(sign, with_model):
    model, idata = zoo.fitted("slope_vector")
    good = groups(idata)["posterior"].isel(chain=[0, 1, 0]).assign_coords(chain=[0, 1, 2])
    stuck = good + 30 if sign == "lie far" else 0 * good + good.isel(draw=0, drop=True) + 30
    idata = changed(idata, posterior=good.where(good.chain < 2, stuck), sample_stats=None)
    advice = rf"stuck in chain\(s\) \[2\].*{sign}.*idata.sel\(chain=\[0, 1\]\)"
    options = {"model": model if with_model else None}
    with pytest.raises((ValueError, pymc_cpp.CPPWarning), match=advice):
        table(idata, zoo.XZ[N:], **options)
    table(idata.sel(chain=[0, 1]), zoo.XZ[N:], **options)


@pytest.mark.parametrize("culprit", ["y", "w"])
def test_a_misreading_is_caught_and_named(culprit, monkeypatch):
    model, idata = zoo.fitted("slope_vector")
    split = coefficients.Coefficients.split

    def faulty(self, probed):
        offset, matrix = split(self, probed)
        return offset, matrix * (1.01 if (len(offset) == 2) == (culprit == "w") else 1)

    monkeypatch.setattr(coefficients.Coefficients, "split", faulty)
    with pytest.raises(ValueError, match=f"does not reproduce its log density of '{culprit}'"):
        pymc_cpp.predict(idata, zoo.XZ[N:], model=model)


def test_a_fit_of_another_model_is_refused():
    model, idata = zoo.fitted("slope_vector")
    with pytest.raises(ValueError, match=r"(no draws of|has shape).*another model"):
        pymc_cpp.predict(idata, NEW, model=zoo.CASES["centred_intercepts"].build(TRAIN))
    _, numpy_fit = zoo.fitted("numpy_with_scaled_multivariate_prior")
    for rows in (TRAIN[::-1].assign(y=Y + 1), TRAIN[3:]):
        other = zoo.CASES["numpy_with_scaled_multivariate_prior"].build(rows)
        with pytest.raises(ValueError, match=r"other values.*another model"):
            pymc_cpp.predict(numpy_fit, zoo.XZ[N:], model=other)
    posterior = groups(idata)["posterior"]
    moved = changed(idata, posterior=posterior.assign(a=posterior.a + 9))
    with pytest.raises(ValueError, match="did not come from this model"):
        table(moved, zoo.XZ[N:], model=model)
    with pytest.warns(pymc_cpp.CPPWarning, match="far from the posterior"):
        table(changed(moved, sample_stats=None), zoo.XZ[N:], model=model)
