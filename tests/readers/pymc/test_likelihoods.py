"""Every likelihood and link, sampled for real, against PyMC's own draws and densities."""

import pickle

import dask.array as da
import glms
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import changed, flat, groups, kept, sample, table, unfitted
from pytensor.compile.mode import Mode
from scipy.special import logsumexp

import pymc_cpp
from pymc_cpp.core.model.likelihoods import counts

UNCOMPILED = {"mode": Mode(linker="py", optimizer="fast_compile")}


@pytest.fixture(scope="module", params=list(glms.CASES))
def name(request):
    return request.param


def by_pymc(name, idata):
    """PyMC's predictive draws and log densities for the new rows."""
    # An HSGP centres its inputs on the first that it is given, so the extreme ones go along.
    rows = np.r_[glms.x[: glms.N].argmin(), glms.x[: glms.N].argmax(), glms.N + np.arange(glms.M)]
    model, posterior = glms.build(name, rows), groups(idata)["posterior"]
    free = pm.model.transform.conditioning.remove_value_transforms(model)
    density = free.compile_fn(
        free.logp(free["y"], sum=False),
        inputs=free.value_vars,
        on_unused_input="ignore",
        mode="FAST_COMPILE",
    )
    draws = {rv.name: flat(idata, "posterior", rv.name) for rv in model.free_RVs}
    each = [density({key: x[t] for key, x in draws.items()})[0] for t in range(400)]
    drawn = pm.sample_posterior_predictive(
        posterior.isel(draw=np.tile(np.arange(200), 2)).assign_coords(draw=np.arange(400)),
        model=model,
        random_seed=0,
        progressbar=False,
        compile_kwargs=UNCOMPILED,
    )
    return flat(drawn, "posterior_predictive", "y")[:, 2:], logsumexp(each, axis=0)[2:] - np.log(
        400
    )


@pytest.mark.many_cases(stacks=2)
def test_the_plugin_is_pymcs_and_the_outputs_agree(name):
    model, idata, new, y_new = glms.fitted(name)
    options = dict(y_new=y_new, interval="predictive", ci_prob=0.8, random_seed=0)
    result = pymc_cpp.predict(idata, new, model=model, **options)
    found, (theirs, density) = pymc_cpp.summary(result), by_pymc(name, idata)
    assert result["cpp"].attrs["data_check"] == "sampler's log density"
    assert "Laplace" in result["cpp"].attrs["approximation"]
    assert {"b", "z", "f_hsgp_coeffs"} & set(result["cpp"].attrs["coefficients"].split(", "))
    assert found.converged.all()
    assert np.all(np.abs(found.plugin - theirs.mean(axis=0)) < 4 * theirs.std(axis=0) / 800**0.5)
    np.testing.assert_allclose(found.sd, theirs.std(axis=0), rtol=0.2)
    np.testing.assert_allclose(found.plugin_log_density, density, atol=1e-6)
    np.testing.assert_allclose(found.log_density, density, atol=0.1)
    assert np.all(np.abs(found.prediction - found.plugin) < 0.1 * found.sd)
    np.testing.assert_allclose(flat(result, "cpp", "y").mean(axis=0), found.prediction)

    ours = flat(result, "cpp_predictive", "y")
    assert ours.dtype.kind == theirs.dtype.kind
    assert np.all(np.abs(ours.mean(axis=0) - found.prediction) < 4 * found.sd / 400**0.5)
    again = pymc_cpp.predict(idata, new, model=model, random_seed=1)
    for drawn in np.r_[ours, flat(again, "cpp_predictive", "y")], theirs:
        for bound, level in (found.lower.to_numpy(), 0.1), (found.upper.to_numpy(), 0.9):
            assert np.all((drawn < bound).mean(axis=0) < level + 0.05)
            assert np.all((drawn <= bound).mean(axis=0) > level - 0.05)
    # Every value that was drawn is one that the likelihood can give.
    for row in ours.min(axis=0), ours.max(axis=0):
        assert np.isfinite(
            table(idata, new, model=model, y_new=row, per_draw=False).log_density
        ).all()


@pytest.mark.many_cases(stacks=1)
def test_robust_mode_leaves_clean_rows_alone(name):
    model, idata, new, y_new = glms.fitted(name)
    options = dict(y_new=y_new, interval="jackknife+", divergence="hellinger", approach="II")
    result = pymc_cpp.predict(idata, new, model=model, robust=True, **options)
    found = pymc_cpp.summary(result)
    assert not result["cpp_diagnostics"]["outlier"].any()
    assert np.all(np.abs(found.prediction - found.plugin) < 0.1 * found.sd)
    np.testing.assert_allclose(found.log_density, found.plugin_log_density, atol=0.3)
    assert np.all((found.lower <= found.upper) & np.isfinite(found.upper))


@pytest.mark.parametrize("name", ["groups", "survival", "ordered_logit"])
@pytest.mark.parametrize("robust", [False, True])
def test_lazy_pickled_and_single_rows_give_the_same(name, robust):
    model, idata, new, _ = glms.fitted(name)
    predictor = pymc_cpp.Predictor(idata, model=model, robust=robust)
    eager = predictor.predict(new, random_seed=1)
    chunked = {key: da.from_array(new[key].to_numpy(), 2) for key in new}
    lazy = pickle.loads(pickle.dumps(predictor)).predict(chunked, random_seed=1)
    np.testing.assert_allclose(
        flat(lazy, "cpp_predictive", "y"), flat(eager, "cpp_predictive", "y")
    )
    alone = pymc_cpp.summary(predictor.predict(new[3:4])).prediction
    np.testing.assert_allclose(alone, pymc_cpp.summary(eager).prediction[3:4], rtol=1e-9)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("logit", 2),
        ("logit", 0.5),
        ("poisson", -1),
        ("cloglog", 99),
        ("gamma", 0),
        ("beta", 1.2),
        ("tobit", -0.1),
        ("truncated_gamma", 0.5),
        ("ordered_logit", 4),
    ],
)
def test_an_impossible_response_is_an_error(name, value):
    model, idata, new, y_new = glms.fitted(name)
    with pytest.raises(ValueError, match=f"y_new holds {value} at position 2"):
        table(idata, new, model=model, y_new=np.r_[y_new[:2], value, np.nan, y_new[4]])


def test_what_has_no_meaning_is_refused():
    class Square:
        def value(self, delta, loo_var, swapped_var):
            return delta**2

        def derivative(self, delta, loo_var, swapped_var):
            return 2 * delta

    model, idata, new, _ = glms.fitted("identity")
    with pytest.raises(ValueError, match="variance_transform needs a noise variance"):
        table(idata, new, model=model, variance_transform="scale")
    with pytest.raises(TypeError, match="not Normal"):
        table(idata, new, model=model, divergence=Square())
    with pytest.raises(ValueError, match="mu of the Poisson likelihood leaves its range"):
        table(idata, {"x": [-30.0]}, model=model)
    model, idata, new, _ = glms.fitted("cloglog")
    with pytest.raises(ValueError, match="trials"):
        table(idata, new.assign(trials=2.5), model=model)


def test_the_proofs_apply(monkeypatch):
    _, idata, new, _ = glms.fitted("poisson")
    with glms.build("poisson") as model:
        pm.set_data({"hours": glms.hours[: glms.N] * 1.01})
    with pytest.raises(ValueError, match="did not come from this model"):
        table(changed(idata, constant_data=None), new, model=model)
    monkeypatch.setattr(counts.Poisson, "log_density", lambda self, y: -((y - self.mu) ** 2))
    with pytest.raises(ValueError, match="does not reproduce its log density of 'y'"):
        table(idata, new, model=model)


def line():
    return pm.Normal("a") + pm.Normal("b") * pm.Data("x", glms.x)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (
            lambda: pm.Categorical(
                "y", logit_p=line()[:, None] * np.arange(3), observed=glms.g % 3
            ),
            "Categorical",
        ),
        (
            lambda: pm.Multinomial(
                "y",
                3,
                pt.special.softmax(line()[:, None] * np.arange(3), -1),
                observed=np.ones((125, 3)),
            ),
            "Multinomial",
        ),
        (
            lambda: pm.Censored(
                "y", pm.Geometric.dist(pt.sigmoid(line())), 1, 20, observed=glms.g + 1
            ),
            "Geometric .inside Censored",
        ),
        (
            lambda: pm.Poisson("y", pt.exp(line()).cumsum(), observed=glms.g),
            "other rows.*running sum",
        ),
        (
            lambda: pm.Poisson(
                "y", pt.exp(line()) + pm.Data("z", glms.hours).cumsum(), observed=glms.g
            ),
            "other rows",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:The draws of")
def test_other_forms_are_refused(body, message):
    model, idata = unfitted(body)
    with pytest.raises(ValueError, match=message):
        table(idata, {"x": [0.0], "z": [1.0]}, model=model)


def test_a_latent_process_agrees_with_its_conditional():
    X, new = glms.x[:30, None], np.array([[-1.0], [-0.9], [0.4], [2.5]])
    with pm.Model() as model:
        gp = pm.gp.Latent(cov_func=pm.gp.cov.Matern52(1, pm.Gamma("ell", 8, 8)))
        mean = pt.exp(pm.Normal("a", 1, 1) + gp.prior("f", pm.Data("X", X)))
        pm.Poisson("y", mean, observed=glms.CASES["hsgp"][1][:30])
    idata = kept("glm latent", lambda: sample(model, 120, target_accept=0.9))
    result = pymc_cpp.predict(idata, new, model=model, random_seed=0)
    with model:
        pm.Deterministic("mean", pt.exp(model["a"] + gp.conditional("f_new", new)))
        drawn = pm.sample_posterior_predictive(
            idata, var_names=["mean"], random_seed=0, progressbar=False, compile_kwargs=UNCOMPILED
        )
    theirs, found = flat(drawn, "posterior_predictive", "mean"), pymc_cpp.summary(result)
    assert np.all(np.abs(found.plugin - theirs.mean(axis=0)) < 0.25 * theirs.std(axis=0))
    np.testing.assert_allclose(found.sd[:3], np.sqrt(theirs.mean(0) + theirs.var(0))[:3], rtol=0.05)
    assert np.all(np.abs(found.prediction - found.plugin) < 0.6 * theirs.std(axis=0))


def test_a_rows_own_random_effect_is_drawn_afresh():
    y = np.random.default_rng(0).poisson(np.exp(2 + glms.ETA + 0.5 * glms.NOISE)[:40])
    with pm.Model() as model:
        eta = pm.Normal("a", 0, 3) + pm.Normal("b") * pm.Data("x", glms.x[:40])
        pm.Poisson("y", pt.exp(pm.Normal("own", eta, pm.HalfNormal("s"))), observed=y)
    idata = kept("glm own effects", lambda: sample(model, 120))
    a, b, s = (flat(idata, "posterior", key) for key in "abs")
    means, found = np.exp(a + 0.5 * b + s**2 / 2), table(idata, [0.5], model=model)
    assert found.plugin.item() == pytest.approx(means.mean(), rel=0.03)
    assert found.sd.item() ** 2 == pytest.approx(
        np.mean(means + means**2 * np.expm1(s**2)) + means.var(), rel=0.2
    )


def test_a_plain_array_that_marks_censoring_leaves_new_rows_uncensored():
    _, idata, new, _ = glms.fitted("survival")
    y = glms.CASES["survival"][1][: glms.N]
    with pm.Model() as model:
        scale = glms.spread(), pt.exp(glms.line(lambda key: pm.Data(key, glms.x[: glms.N])))
        pm.Censored(
            "y",
            pm.Weibull.dist(*scale),
            None,
            np.where(y == glms.limit[: glms.N], y, np.inf),
            observed=y,
        )
    unbounded = table(idata, new.assign(limit=np.inf), model=glms.build("survival"))
    np.testing.assert_allclose(table(idata, new[["x"]], model=model).plugin, unbounded.plugin)


def test_missing_counts_and_a_column_of_them():
    y = glms.CASES["poisson"][1][: glms.N]
    expected = glms.fitted("poisson")
    with pm.Model() as model:
        data = lambda key: pm.Data(key, glms.ALL[key].to_numpy()[: glms.N])  # noqa: E731
        pm.Poisson("y", (data("hours") * pt.exp(glms.line(data)))[:, None], observed=y[:, None])
    found = table(changed(expected[1], observed_data=None), expected[2], model=model)
    np.testing.assert_allclose(
        found.prediction, table(expected[1], expected[2], model=expected[0]).prediction
    )
    with pytest.warns(pm.exceptions.ImputationWarning):
        model = glms.build("poisson", y=np.ma.array(y, mask=np.arange(glms.N) < 3))
    result = pymc_cpp.predict(
        kept("glm missing", lambda: sample(model, 200)), expected[2], model=model
    )
    assert result["cpp_diagnostics"]["weight"].size == glms.N - 3
    np.testing.assert_allclose(pymc_cpp.summary(result).prediction, found.prediction, rtol=0.05)
