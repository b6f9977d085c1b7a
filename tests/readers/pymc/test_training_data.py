"""A fit is read with the data that its draws came from, or is refused."""

from functools import cache

import glms
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
import zoo
from helpers import changed, container, groups, kept, sample, table, thinned
from pytensor.compile.mode import Mode

import pymc_cpp

rng = np.random.default_rng(11)
N = 50
TRAIN = {"x": rng.uniform(0, 10, N), "treated": 1.0 * (np.arange(N) % 3 == 0)}
TRAIN["obs"] = 1 + 2 * TRAIN["x"] - 3 * TRAIN["treated"] + rng.uniform(-1.5, 1.5, N)
NEW = {"x": [1.0, 9.0], "treated": [1.0, 0.0]}
WHAT_IFS = {
    "nudged": {"x": 1.001 * TRAIN["x"]},
    "flipped": {"treated": 1 - TRAIN["treated"]},
    "resized": {key: values[:7] for key, values in TRAIN.items()},
    "dummy response": {"obs": np.zeros(N)},
}


def build(kind="normal", slope_sd=5, **data):
    values = TRAIN | data
    with pm.Model() as model:
        prior = pm.Laplace if kind == "laplace" else pm.Normal
        mean = pm.Normal("a", 0, 10) + prior("b", 0, slope_sd) * pm.Data("x", values["x"])
        mean += pm.Normal("c", 0, 5) * pm.Data("treated", values["treated"])
        likelihood, extra = (pm.StudentT, {"nu": 5}) if kind == "t" else (pm.Normal, {})
        observed = pm.Data("obs", values["obs"])
        likelihood("y", mu=mean, sigma=pm.HalfNormal("s", 2), observed=observed, **extra)
    return model


@cache
def fitted(kind="normal"):
    return (
        sample(build()) if kind == "normal" else kept(f"{kind} line", lambda: sample(build(kind)))
    )


def overwritten(idata, data):
    """What predictive sampling leaves behind on PyMC 6."""
    values = {key: (f"{key}_dim_0", x) for key, x in (TRAIN | data).items()}
    observed = xr.Dataset({"y": values.pop("obs")})
    return changed(idata, constant_data=xr.Dataset(values), observed_data=observed)


def evidence(idata, **options):
    return pymc_cpp.predict(idata, NEW, **options)["cpp_summary"].attrs["data_check"]


@pytest.mark.parametrize("kind", ["normal", "t", "laplace"])
@pytest.mark.parametrize("change", WHAT_IFS.values(), ids=WHAT_IFS)
@pytest.mark.many_cases(stacks=2)
def test_any_source_that_has_the_training_data_serves(kind, change):
    idata, intact, moved = fitted(kind), build(kind), build(kind, **change)
    expected, spoiled = table(idata, NEW, model=intact), overwritten(idata, change)
    for found in (
        table(idata, NEW, model=moved),
        table(spoiled, NEW, model=intact),
        table(spoiled, NEW, model=moved, X=pd.DataFrame(TRAIN)),
    ):
        pd.testing.assert_frame_equal(found, expected)
    with pytest.raises(ValueError, match=r"constant_data.*pm\.set_data.*X="):
        table(spoiled, NEW, model=moved)


def test_each_source_may_hold_a_part():
    spoiled, moved = overwritten(fitted(), WHAT_IFS["nudged"]), build(**WHAT_IFS["flipped"])
    assert table(spoiled, NEW, model=moved).equals(table(fitted(), NEW, model=build()))


def test_after_real_predictive_sampling():
    idata, expected = fitted().copy(), table(fitted(), NEW, model=build())
    with build():
        pm.set_data(WHAT_IFS["resized"])
        pm.sample_posterior_predictive(idata, extend_inferencedata=True, progressbar=False)
        assert table(idata, NEW, X=TRAIN).equals(expected)
        pm.set_data(TRAIN)
        result = pymc_cpp.predict(idata, NEW)
    assert pymc_cpp.summary(result).equals(expected)
    np.testing.assert_array_equal(result["cpp_diagnostics"]["response"], TRAIN["obs"])


@pytest.mark.parametrize("stats", [{}, {"sample_stats": None}], ids=["recorded", "stripped"])
def test_an_intervention_is_refused(stats):
    with pytest.raises(ValueError, match=r"draws of 'b'.*pm\.do"):
        table(changed(fitted(), **stats), NEW, model=pm.do(build(), {"b": 1.5}))


@pytest.mark.parametrize("other", [{"slope_sd": 1}, {"kind": "t"}, {"kind": "laplace"}])
def test_a_model_rebuilt_differently_is_refused(other):
    with pytest.raises(ValueError, match="another model, or has other priors"):
        table(fitted(), NEW, model=build(**other))


@pytest.mark.parametrize("kind", ["normal", "t", "laplace"])
def test_without_the_samplers_record_the_draws_are_tested(kind):
    stripped, change = changed(fitted(kind), sample_stats=None), {"x": 1.03 * TRAIN["x"]}
    assert evidence(stripped, model=build(kind)) == "test of the draws"
    spoiled = overwritten(stripped, change)
    assert table(spoiled, NEW, model=build(kind)).equals(table(stripped, NEW, model=build(kind)))
    with pytest.warns(pymc_cpp.CPPWarning, match="far from the posterior.*constant_data"):
        assert evidence(spoiled, model=build(kind, **change)) == "failed"


def test_a_stored_log_likelihood_notices_what_the_test_cannot():
    posterior = groups(fitted())["posterior"]

    def with_log_likelihood(data):
        x, treated, y = (xr.DataArray(values, dims="row") for values in data.values())
        z = (y - posterior.a - posterior.b * x - posterior.c * treated) / posterior.s
        stored = xr.Dataset({"y": -0.5 * z**2 - np.log(posterior.s * np.sqrt(2 * np.pi))})
        return changed(fitted(), sample_stats=None, log_likelihood=stored)

    idata, change = with_log_likelihood(TRAIN), WHAT_IFS["nudged"]
    assert evidence(overwritten(idata, change), model=build()) == "log likelihood"
    with pytest.warns(pymc_cpp.CPPWarning, match="do not reproduce the log_likelihood"):
        table(overwritten(idata, change), NEW, model=build(**change))
    # Computed later, on held-out rows, it must not lead to those.
    held_out = WHAT_IFS["flipped"]
    found = table(with_log_likelihood(TRAIN | held_out), NEW, model=build(**held_out))
    assert found.equals(table(idata, NEW, model=build()))


def test_harmless_changes_raise_no_alarm():
    idata, model = fitted(), build()
    posterior, stats = groups(idata)["posterior"], groups(idata)["sample_stats"]
    with build() as extended:
        pm.Normal("forecast", extended["a"], extended["s"])
    for fit, own in [
        (idata, extended),
        (thinned(idata, [3]), model),
        (changed(idata, posterior=posterior.isel(draw=slice(5, None, 7))), model),
        (changed(idata, posterior=posterior.astype("float32")), model),
        (changed(idata, posterior=posterior.assign(ratio=posterior.a / posterior.b)), model),
        (changed(idata, sample_stats=stats.assign(lp=7 - stats.lp)), model),
    ]:
        assert evidence(fit, model=own) == "sampler's log density"


def test_a_record_from_one_of_several_steps_is_not_held_against_the_fit():
    model = build()

    def sampler():
        with model:
            return sample(model, step=[pm.NUTS(model.free_RVs[:3]), pm.Slice([model["s"]])])

    assert evidence(kept("two steps", sampler), model=model) == "test of the draws"


@pytest.mark.parametrize("name", zoo.CASES)
@pytest.mark.filterwarnings("ignore:.*look like outliers")
@pytest.mark.many_cases(stacks=2)
def test_no_false_alarm_on_the_zoo(name):
    case, (model, idata) = zoo.CASES[name], zoo.fitted(name)
    recorded = "lp" in groups(idata)["sample_stats"]
    for fit, expected in [
        (thinned(idata, slice(10)), "sampler's log density" if recorded else "test of the draws"),
        (changed(idata, sample_stats=None), "test of the draws"),
    ]:
        result = pymc_cpp.predict(fit, case.new, model=model, per_draw=False, **case.options)
        assert result["cpp_summary"].attrs["data_check"] == expected


@pytest.mark.parametrize(
    "change", [{"x": 0.997 * TRAIN["x"]}, WHAT_IFS["nudged"], WHAT_IFS["flipped"]]
)
def test_with_no_model(change):
    expected, spoiled = table(fitted(), NEW), overwritten(fitted(), change)
    with pytest.raises(ValueError, match=r"constant_data.*X="):
        table(spoiled, NEW)
    found = table(spoiled, pd.DataFrame(NEW), X=pd.DataFrame(TRAIN)[list(NEW)])
    np.testing.assert_allclose(found.prediction, expected.prediction, atol=1e-6)


def test_a_conjugate_fit_whose_data_were_edited():
    fit = pymc_cpp.sample_conjugate(TRAIN["x"], TRAIN["obs"], random_seed=0)
    observed = groups(fit)["observed_data"]
    with pytest.warns(pymc_cpp.CPPWarning, match="far from the posterior"):
        table(changed(fit, observed_data=1.02 * observed), [1.0])


def mixture():
    return pm.NormalMixture("s", [0.5, 0.5], [1.0, 2.0], [0.1, 0.1])


AWKWARD_SCALES = {
    "simplex": lambda: pm.Dirichlet("s", np.ones(3))[0],
    "nested bounds": lambda: pm.Uniform("s", 0.1, 1 + pm.HalfNormal("top")),
    "truncated": lambda: pm.Truncated("s", pm.Gamma.dist(2, pm.Exponential("r", 1)), 0.1, 5),
    "derived": lambda: pm.CustomDist(
        "s", pm.Normal("m"), dist=lambda m, size: pm.math.exp(pm.Normal.dist(m, 0.1, size=size))
    ),
    "walk": lambda: pm.math.exp(
        pm.GaussianRandomWalk("s", 0, 0.1, init_dist=pm.Normal.dist(), steps=3)[-1]
    ),
    "mixture": mixture,
}


@pytest.mark.parametrize("name", AWKWARD_SCALES)
@pytest.mark.filterwarnings("ignore:.*look like outliers")
def test_the_density_is_pymcs_under_awkward_priors(name):
    with pm.Model() as model:
        slope = pm.Normal("b")
        pm.Potential("penalty", -(slope**2))
        pm.Normal(
            "y", slope * pm.Data("x", TRAIN["x"]), AWKWARD_SCALES[name](), observed=TRAIN["obs"]
        )
    slow = {"mode": Mode(linker="py", optimizer="fast_compile")}
    outputs = [model.logp(), *model.replace_rvs_by_values(model.free_RVs)]
    at = model.compile_fn(outputs, inputs=model.value_vars, on_unused_input="ignore", **slow)
    shapes = {x.name: x.type.shape for x in model.value_vars}
    points = [{k: rng.uniform(0.5, 1, shape) for k, shape in shapes.items()} for _ in range(20)]
    record, *draws = (np.array([x]) for x in zip(*map(at, points), strict=True))
    posterior = {
        rv.name: (["chain", "draw", "k"][: x.ndim], x)
        for rv, x in zip(model.free_RVs, draws, strict=True)
    }
    stats = xr.Dataset({"lp": (("chain", "draw"), record)})
    idata = container({"posterior": xr.Dataset(posterior), "sample_stats": stats})
    assert evidence(idata, model=model) == "sampler's log density"


def test_resized_data_that_no_source_can_restore_are_named_as_the_cause():
    _, idata, new, _ = glms.fitted("logit")
    with glms.build("logit") as model:
        pm.set_data({"x": glms.x[:7]})
    with pytest.raises(ValueError, match=r"any data at hand.*constant_data"):
        table(changed(idata, constant_data=None), new, model=model)
