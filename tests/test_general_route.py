"""Models that only a refit can serve, against exact posteriors and the user's own refits."""

import logging
import signal
from contextlib import suppress

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import changed, flat, groups, kept, recorded, sample, unfitted
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from scipy import special, stats

import pymc_cpp
from pymc_cpp._routes import open_route
from pymc_cpp.refit.sampler import _interruptible

QUIET = {"progressbar": False}
rng = np.random.default_rng(0)
X = rng.normal(size=60)
Y = 1 + 2 * X + rng.normal(size=60)
WRONG = [4, 31]
SPOILED = Y + np.isin(np.arange(60), WRONG) * np.where(X > 0, 40, -25)


def clean(fit, model, **options):
    return recorded(pymc_cpp.robust_posterior, fit, model=model, random_seed=0, **QUIET, **options)


def assert_agree(ours, mean, sd):
    np.testing.assert_array_less(np.abs(ours.mean(axis=0) - mean), 0.35 * sd)
    np.testing.assert_allclose(ours.std(axis=0), sd, rtol=0.25)


def flat_prior_posterior(design, y):
    beta, squares = np.linalg.lstsq(design, y)[:2]
    return beta, np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * squares / (len(y) - 5))


@pytest.mark.slow
def test_vectors_are_judged_whole_and_the_model_is_left_alone(caplog):
    covariance = np.array([[1, 0.95], [0.95, 1]])
    y = np.random.default_rng(1).multivariate_normal([1, 2], covariance, 50)
    y[7] = 3, 0  # each element is ordinary
    with pm.Model(coords={"id": [f"r{i}" for i in range(50)], "k": list("ab")}) as model:
        mean = pm.Normal("mean", 0, 100, dims="k", initval=[1, 1])
        pm.Deterministic("gap", mean[1] - mean[0])
        pm.MvNormal("y", mean, covariance, observed=y, dims=("id", "k"))
    fit, before = kept("general vectors", lambda: sample(model)), model.str_repr()
    with model, caplog.at_level(logging.INFO, "pymc_cpp"):
        result, said = clean(fit, None)
    attrs = result["posterior"].attrs
    assert not said
    assert model.str_repr() == before
    assert caplog.messages[0].startswith("Refitting the model with PyMC, since")
    assert "Dropped 1 of 50 rows (r7)" in caplog.text
    assert (attrs["route"], attrs["refits"], attrs["trusted"]) == ("general", 3, 1)
    assert_agree(
        flat(result, "posterior", "mean"), np.delete(y, 7, 0).mean(axis=0), np.full(2, 1 / 7)
    )
    assert flat(result, "posterior", "gap").std() == pytest.approx(np.sqrt(0.1 / 49), rel=0.2)


@pytest.mark.slow
def test_both_routes_agree_and_use_the_data_of_the_fit(tmp_path):
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 100, shape=2)
        mean = beta[0] + beta[1] * pm.Data("x", X)
        pm.Normal("y", mean, pm.HalfNormal("sigma", 20), observed=SPOILED)
    fit = kept("general line", lambda: sample(model))
    pm.set_data({"x": X[::-1]}, model=model)
    fast, general = (
        pymc_cpp.outliers(fit, model=model, refit=x, **QUIET) for x in ("auto", "always")
    )
    assert (fast.attrs["route"], general.attrs["route"]) == ("fast", "general")
    assert sorted(general.index[general.outlier]) == sorted(fast.index[fast.outlier]) == WRONG
    assert ((general.expected - fast.expected) / fast.sd).abs().max() < 0.4
    np.testing.assert_array_equal(model["x"].get_value(), X[::-1])


@pytest.mark.slow
def test_cells_of_a_table_are_named_and_can_be_overruled():
    y = np.random.default_rng(2).normal([0, 5, 9], 1, (20, 3))
    y[3, 1], y[8, 0] = 60, -50
    with pm.Model(coords={"day": range(1, 21), "gauge": list("abc")}) as model:
        pm.Normal(
            "y", pm.Normal("level", 0, 50, dims="gauge"), 1, observed=y, dims=("day", "gauge")
        )
    fit = kept("general table", lambda: sample(model))
    table = pymc_cpp.outliers(fit, model=model, drop=[(1, "c")], **QUIET)
    assert table.reason[table.outlier].to_dict() == {
        (1, "c"): "dropped by the user",
        (4, "b"): "response is far above what is expected",
        (9, "a"): "response is far below what is expected",
    }


class WithoutGradient(Op):
    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = inputs[0].copy()


@pytest.mark.slow
def test_a_density_with_no_sampler_no_gradient_and_a_support_that_moves():
    y = np.r_[np.random.default_rng(3).uniform(0, 2, 59), 500]

    def density(y, top):
        return pt.switch(y < top, -pt.log(top), -np.inf)

    with pm.Model() as model:
        top = WithoutGradient()(pm.LogNormal("top", 0, 30, initval=600))
        pm.CustomDist("y", top, logp=density, observed=y)
    draws = flat(clean(kept("general bound", lambda: sample(model)), model)[0], "posterior", "top")
    # Given the other rows, it is Pareto above their maximum.
    assert draws.min() > y[:-1].max()
    assert draws.mean() == pytest.approx(y[:-1].max() * 59 / 58, rel=0.015)


def series():
    y, noise = np.zeros(60), np.random.default_rng(4).normal(size=60)
    for t in range(1, 60):
        y[t] = 0.8 * y[t - 1] + noise[t]
    return y + 50 * (np.arange(60) == 30)


def with_lags():
    def density(y, rho):
        return -((y - rho * pt.concatenate([[0.0], y[:-1]])) ** 2) / 2

    with pm.Model() as model:
        pm.CustomDist("y", pm.Normal("rho", 0, 10), logp=density, observed=series())
    return kept("general lags", lambda: sample(model)), model


def exact_rho(seen):
    """The posterior mean and sd, from the joint Normal distribution of the rows that are seen."""
    rho, scores = np.linspace(0.01, 1.1, 300), []
    for root in np.linalg.inv(np.eye(60) - rho[:, None, None] * np.eye(60, k=-1))[:, seen]:
        scores.append(stats.multivariate_normal.logpdf(series()[seen], cov=root @ root.T))
    mean = rho @ (weights := special.softmax(scores))
    return mean, np.sqrt((rho - mean) ** 2 @ weights)


@pytest.mark.slow
def test_a_response_that_enters_the_next_term_is_treated_as_missing():
    result, said = clean(*with_lags())
    assert (list(result["posterior"].attrs["dropped_rows"]), said) == ([30], "")
    assert_agree(flat(result, "posterior", "rho"), *exact_rho(np.arange(60) != 30))


@pytest.mark.slow
def test_a_log_likelihood_that_saw_the_dropped_responses_is_warned_of():
    fit, model = with_lags()
    fit = pm.compute_log_likelihood(fit, model=model, **QUIET)
    result = clean(fit, model, drop=[30], detect=False)[0]
    assert pymc_cpp.kept_rows(result)["log_likelihood"]["y"].mean(("chain", "draw")).min() > -10
    late = changed(result, log_likelihood=groups(fit)["log_likelihood"])
    with pytest.warns(pymc_cpp.CPPWarning, match="computed after cleaning"):
        pymc_cpp.kept_rows(late)


@pytest.mark.slow
@pytest.mark.parametrize("derived", ["centred", "in a matrix", "neither"])
def test_data_that_were_computed_from_the_responses_are_warned_of(derived):
    columns = {"centred": [1 - SPOILED], "in a matrix": [X, SPOILED], "neither": [X, X**0]}
    design = np.transpose(columns[derived])
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a", 0, 10) + pm.Normal("b", 0, 10) * X, 1, observed=SPOILED)
        pm.Normal("z", design @ pm.Normal("c", 0, 10, shape=design.shape[1]), 1, observed=3 * Y)
    fit = kept(f"general derived {derived}", lambda: sample(model, 150))
    result, said = clean(fit, model, var_name="y", drop=WRONG, detect=False)
    assert ("computed from the dropped" in said) == (derived != "neither")
    assert result["posterior"].attrs["trusted"] == (derived == "neither")


@pytest.mark.slow
def test_a_later_refit_may_have_more_missing_responses_and_holds_only_those():
    word, options = (None, None, False), dict(with_variables=True, **QUIET)
    route = open_route(*with_lags(), None, None, word, "always", **options)
    for rows in [30], np.r_[3:31:3, 31, 32, 59]:
        seen = ~np.isin(np.arange(60), rows)
        posterior = route.condition(seen, np.random.default_rng(0)).posterior
        assert_agree(posterior["rho"].to_numpy().ravel(), *exact_rho(seen))
    refit = route._refit(seen, 0, draws=20, tune=20, chains=1)
    assert refit.fit.posterior["pymc_cpp_missing"].shape[2] < 2 * len(rows)
    np.testing.assert_array_equal(np.ptp(refit.fill(slice(None)), axis=0)[:, 0] == 0, seen)


@pytest.mark.slow
def test_a_copy_of_the_response_among_the_predictors_is_warned_of():
    with pm.Model() as model:
        pm.Moyal(
            "y", pm.Normal("rho") * series()[:-1], pm.HalfNormal("s", 9), observed=series()[1:]
        )
    fit = kept("general copies", lambda: sample(model))
    result, said = clean(fit, model, drop=[29], detect=False)
    assert "also among the predictors" in said
    assert (result["posterior"].attrs["trusted"], result["posterior"].attrs["refits"]) == (0, 1)


@pytest.mark.slow
def test_bambis_unordered_categories_equal_its_own_refit():
    scores = np.outer(X, [0, 1.5, -1.5]) + np.random.default_rng(5).gumbel(size=(60, 3))
    frame = pd.DataFrame({"x": X + 10, "y": np.array(list("abc"))[scores.argmax(axis=1)]})
    frame.index, priors = frame.index + 100, {"x": bmb.Prior("Normal", mu=0, sigma=3)}
    priors["Intercept"] = bmb.Prior("Normal", mu=0, sigma=30)
    rows = list(frame.x.nlargest(12).index)
    whole, part = (
        bmb.Model("y ~ x", x, family="categorical", priors=priors)
        for x in (frame, frame.drop(rows))
    )
    fit, refit = (
        kept(
            f"general categories {len(x.data)}",
            lambda x=x: x.fit(500, chains=2, cores=1, random_seed=1),
        )
        for x in (whole, part)
    )
    result = clean(fit, whole, drop=rows, detect=False)[0]
    for name in "Intercept", "x":
        theirs = flat(refit, "posterior", name)
        assert_agree(flat(result, "posterior", name), theirs.mean(axis=0), theirs.std(axis=0))


def with_a_switch():
    with pm.Model() as model:
        mean = pm.Normal("a", 0, 10) + pm.Bernoulli("on", 0.5) * X**2 + pm.HalfNormal("b", 3) * X
        pm.Normal("y", mean, pm.HalfNormal("sigma", 20), observed=SPOILED - 2.2 * X)
    return kept("general switch", lambda: sample(model)), model


def test_without_a_refit_a_failed_check_is_said_and_no_draw_leaves_its_support():
    result, said = clean(*with_a_switch(), refit="never")
    assert "cannot be trusted" in said
    assert (result["posterior"].attrs["trusted"], result["posterior"].attrs["route"]) == (0, "fast")
    assert flat(result, "posterior", "b").min() > 0


@pytest.mark.slow
def test_a_failed_check_brings_a_refit():
    result = clean(*with_a_switch())[0]
    assert (result["posterior"].attrs["route"], result["posterior"].attrs["refits"]) == (
        "general",
        1,
    )
    assert flat(result, "posterior", "sigma").mean() == pytest.approx(np.std(Y - 2.2 * X), rel=0.1)
    assert 0 < flat(result, "posterior", "b").min() < flat(result, "posterior", "b").mean() < 0.15


@pytest.mark.slow
def test_a_refit_that_diverges_is_not_trusted():
    with pm.Model() as model:
        effects = pm.Normal("effects", 0, pm.LogNormal("spread", -2, 3), shape=20)
        pm.Moyal("y", effects, 5, observed=Y[:20])
    fit = kept("general funnel", lambda: sample(model))
    result, said = clean(fit, model, drop=[0], detect=False)
    assert result["posterior"].attrs["trusted"] == 0
    assert f"R-hat of {result['posterior'].attrs['r_hat']:.3g}" in said


@pytest.mark.filterwarnings("ignore:The draws of")
def test_what_cannot_be_served_is_explained():
    model, fit = unfitted(
        lambda: pm.MvNormal("y", pm.Normal("a") + 0 * X, np.eye(60) + 1, observed=Y)
    )
    with pytest.raises(ValueError, match="one total"):
        pymc_cpp.outliers(fit, model=model)
    model, fit = unfitted(lambda: pm.Moyal("y", pm.Normal("a"), 1, observed=Y))
    with pytest.raises(ValueError, match="Moyal, which is not supported"):
        pymc_cpp.outliers(fit, model=model, refit="never")
    with pytest.raises(ValueError, match=r"robust_posterior.*pm.sample_posterior_predictive"):
        pymc_cpp.predict(fit, [1.0], model=model)
    with pytest.raises(ValueError, match="refit"):
        pymc_cpp.outliers(fit, model=model, refit=True)
    with pytest.raises(ValueError, match="needs no refit"):
        pymc_cpp.outliers(pymc_cpp.sample_conjugate(X, Y), refit="always")


def test_a_fit_from_other_data_is_refused():
    with pm.Model() as model:
        pm.Moyal("y", pm.Normal("rho") * series()[1:], pm.HalfNormal("s", 9), observed=series()[1:])
    with pytest.raises(ValueError, match="did not come from this model"):
        pymc_cpp.outliers(kept("general copies", None), model=model)


@pytest.mark.slow
def test_a_dropped_response_leaves_the_variable_that_it_predicts_too():
    z = 3 * Y + np.random.default_rng(6).normal(size=60)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a", 0, 10) + pm.Normal("b", 0, 10) * X, 1, observed=SPOILED)
        pm.Normal("z", pm.Normal("c", 0, 10) * SPOILED, 1, observed=z)
    fit = kept("general mediator", lambda: sample(model))
    result = clean(fit, model, var_name="y", drop=WRONG, detect=False)[0]
    y, z = np.delete(Y, WRONG), np.delete(z, WRONG)
    assert flat(fit, "posterior", "c").mean() < 1
    assert_agree(flat(result, "posterior", "c"), y @ z / (y @ y), 1.1 / np.sqrt(y @ y))


@pytest.mark.slow
def test_simulated_responses_vary_under_named_dims_and_after_a_refit():
    dims = pytest.importorskip("pymc.dims")
    with pm.Model(coords={"row": range(60)}) as model:
        mean = dims.Normal("a", 0, 10) + dims.Normal("b", 0, 10) * dims.Data("x", X, dims="row")
        seen = dims.as_xtensor(SPOILED, dims=("row",))
        dims.StudentT("y", nu=30, mu=mean, sigma=1, observed=seen, dims="row")
    fit = kept("general dims", lambda: sample(model))
    table = pymc_cpp.outliers(fit, model=model, refit="always", **QUIET)
    assert sorted(table.index[table.outlier]) == WRONG
    assert table.sd.median() == pytest.approx(1.05, rel=0.1)


def test_an_interrupt_that_a_sampler_swallows_is_raised_again():
    def sampler():
        with _interruptible(), suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)

    before = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        sampler()
    assert signal.getsignal(signal.SIGINT) is before
