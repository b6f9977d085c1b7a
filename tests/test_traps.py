"""Models and fits that could give a wrong number in silence."""

import numpy as np
import oracle
import pymc as pm
import pytensor.tensor as pt
import pytest
import zoo
from helpers import changed, flat, groups, kept, sample, table, thinned, unfitted
from zoo import NEW, TRAIN, N, Y, brute_force, data, observe

import pymc_cpp
from pymc_cpp.readers.graph import affine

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


def inducing_points():
    gp = pm.gp.MarginalApprox(cov_func=pm.gp.cov.ExpQuad(1, 1.0))
    gp.marginal_likelihood("y", x_train[:, None], x_train[:5, None], Y, pm.HalfNormal("s"))


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (lambda: pm.Poisson("y", pt.exp(line()), observed=TRAIN.g), "Poisson.*supports pm.Normal"),
        (lambda: pm.LogNormal("y", line(), 1, observed=np.exp(Y)), "LogNormal.*not supported"),
        (lambda: pm.TruncatedNormal("y", line(), 1, lower=-9, observed=Y), "TruncatedNormal"),
        (lambda: pm.Censored("y", pm.Normal.dist(line()), -9, 9, observed=Y), "Censored"),
        (lambda: observe(TRAIN, pt.tanh(line())), "not linear in any"),
        (lambda: observe(TRAIN, pt.abs(50 + line())), "not linear in any"),
        (minibatches, "Minibatch.*full data"),
        (two_observed, "several observed.*var_name="),
        (line, "no observed variable"),
        (inducing_points, "MarginalApprox.*HSGP"),
        (lambda: pm.Normal("y", line(), 1, observed=Y[:, None]), "one dimension"),
        (lambda: observe(TRAIN, pt.cumsum(line())), "depends on other rows"),
        (lambda: observe(TRAIN, line() + pm.Normal("steps", shape=N).cumsum()), "random walks"),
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


@pytest.mark.filterwarnings("ignore:The draws of")
def test_a_second_gaussian_observation_informs_the_coefficients():
    model, idata = unfitted(two_observed)
    design = np.c_[zoo.ONE, zoo.x]
    cov = np.linalg.inv(np.eye(2) + design[:N].T @ design[:N] / 0.25)
    mean = cov @ design[:N].T @ TRAIN.z / 0.25
    result = pymc_cpp.predict(idata, NEW, model=model, var_name="y")
    expected = brute_force(
        idata, lambda h: oracle.linear_joint(design[:N], design[N:], mean, cov, h["s"] ** 2)
    )
    np.testing.assert_allclose(flat(result, "cpp", "y")[0], expected, atol=1e-7)


@pytest.mark.filterwarnings("ignore:The draws of")
@pytest.mark.parametrize("kind", ["centred latent", "row effects", "noise by row", "nested"])
def test_further_graphs_match_brute_force(kind):
    def body():
        (u,) = data(TRAIN, "x")
        kernel = pm.gp.cov.Matern52(1, pm.HalfNormal("ell"))
        if kind == "centred latent":
            observe(
                TRAIN, pm.gp.Latent(cov_func=kernel).prior("f", u[:, None], reparameterize=False)
            )
        elif kind == "row effects":
            observe(TRAIN, pm.Normal("f", pm.Normal("b") * u, 0.5, shape=N))
        elif kind == "noise by row":
            noise = pm.gp.cov.WhiteNoise(1.0) * pm.gp.cov.Linear(1, -3.0)
            pm.gp.Marginal(cov_func=kernel).marginal_likelihood("y", u[:, None], Y, noise)
        else:
            with pm.Model("part"):
                mean = pt.einsum("i,ij->j", pm.Normal("b", shape=2), pt.stack([u, u / u.max()]))
            observe(TRAIN, mean)

    def joint(h):
        covariance = {
            "centred latent": lambda: zoo.matern(zoo.x, h["ell"]) + (h["s"] ** 2 + 1e-6) * zoo.EYE,
            "row effects": lambda: zoo.outer(zoo.x) + (0.25 + h["s"] ** 2) * zoo.EYE,
            "noise by row": lambda: zoo.matern(zoo.x, h["ell"]) + np.diag((zoo.x + 3) ** 2 + 1e-6),
            "nested": lambda: zoo.outer(zoo.x, zoo.x / x_train.max()) + h["s"] ** 2 * zoo.EYE,
        }
        return 0 * zoo.x, covariance[kind]()

    model, idata = unfitted(body)
    result = pymc_cpp.predict(idata, NEW, model=model)
    np.testing.assert_allclose(flat(result, "cpp", "y")[0], brute_force(idata, joint), atol=1e-6)


@pytest.mark.filterwarnings("ignore:The draws of", "ignore:Data in")
@pytest.mark.parametrize("kind", ["line", "noise by row", "gp"])
def test_missing_responses_are_left_out(kind):
    seen = np.arange(N) % 7 != 2
    gappy = np.where(seen, Y, np.nan)

    def body():
        if kind == "gp":
            gp = pm.gp.Marginal(cov_func=pm.gp.cov.ExpQuad(1, 1.0))
            gp.marginal_likelihood("y", data(TRAIN, "x")[0][:, None], gappy, pm.HalfNormal("s"))
        else:
            mean, sigma = line(), pm.HalfNormal("s")
            if kind == "noise by row":
                sigma *= pt.exp(pm.modelcontext(None)["x"])
            pm.Normal("y", mean, sigma, observed=gappy)

    def joint(h):
        x = zoo.x[np.r_[seen, [True] * zoo.M]]
        noise = h["s"] ** 2 * np.exp(2 * x * (kind == "noise by row")) + 1e-6 * (kind == "gp")
        signal = zoo.exp_quad(x, 1) if kind == "gp" else 1 + zoo.outer(x)
        return 0 * x, signal + np.diag(noise)

    model, idata = unfitted(body)
    result = pymc_cpp.predict(idata, NEW, model=model)
    expected = brute_force(idata, joint, Y[seen])
    np.testing.assert_allclose(flat(result, "cpp", "y")[0], expected, atol=1e-7)
    np.testing.assert_array_equal(result["cpp_diagnostics"]["y_dim_0"], np.flatnonzero(seen))


def awkward_prior(kind):
    if kind == "laplace":
        return pm.Laplace("b", 0, 0.1, shape=2)
    if kind == "student":
        return pm.StudentT("b", nu=3, sigma=pm.HalfNormal("t", 0.2), shape=2)
    if kind == "bounded":
        return pm.Uniform("b", 0, 0.4, shape=2)
    if kind == "ordered":
        ordered = pm.distributions.transforms.ordered
        return pm.Normal("b", shape=2, transform=ordered, initval=[0, 1])
    slopes = pm.Normal("b", shape=2)
    pm.Potential("penalty", -50 * (slopes[0] + slopes[1]) ** 2)
    return slopes


@pytest.mark.parametrize("kind", ["laplace", "student", "bounded", "ordered", "potential"])
def test_other_priors_are_approximated_and_match_refits(kind):
    """The refits are done by importance sampling on the draws, which is exact in the limit."""
    with pm.Model() as model:
        observe(TRAIN, pm.Normal("a", 0, 2) + pm.Data("X", zoo.XZ[:N]) @ awkward_prior(kind))
    idata = kept(f"{kind} prior", lambda: sample(model, draws=2000, target_accept=0.9))
    result = pymc_cpp.predict(idata, zoo.XZ[N:], model=model)
    assert "approximation to the prior of b" in result["cpp"].attrs["approximation"]

    a, b, s = (flat(idata, "posterior", name) for name in "abs")
    means = a[:, None] + b @ zoo.XZ.T
    weights = s[:, None] * np.exp(0.5 * ((Y - means[:, :N]) / s[:, None]) ** 2)
    loo_mean = (weights * means[:, :N]).sum(axis=0) / weights.sum(axis=0)
    spread = means.std(axis=0)
    assert np.all(np.abs(result["cpp_diagnostics"]["loo_mean"] - loo_mean) < 0.3 * spread[:N])
    summary = pymc_cpp.summary(result)
    assert np.all(np.abs(summary.plugin - means[:, N:].mean(axis=0)) < 0.08 * spread[N:])
    np.testing.assert_allclose(summary.sd, np.sqrt(spread[N:] ** 2 + np.mean(s**2)), rtol=0.01)


@pytest.mark.parametrize("culprit", ["y", "w"])
def test_a_misreading_is_caught_and_named(culprit, monkeypatch):
    model, idata = zoo.fitted("slope_vector")
    split = affine.Coefficients.split

    def faulty(self, probed):
        offset, matrix = split(self, probed)
        return offset, matrix * (1.01 if (len(offset) == 2) == (culprit == "w") else 1)

    monkeypatch.setattr(affine.Coefficients, "split", faulty)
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


def test_a_model_after_set_data_is_read_as_it_was_fitted_and_left_alone():
    case, (model, idata) = (
        zoo.CASES["scalar_slopes_and_precision"],
        zoo.fitted("scalar_slopes_and_precision"),
    )
    with case.build(TRAIN) as rebuilt:
        pm.set_data({"x": [1.0, 2.0], "z": [3.0, 4.0], "obs": [0.0, 0.0]})
        names = list(rebuilt.named_vars)
        assert table(idata, NEW).equals(table(idata, NEW, model=model))
    assert list(rebuilt.named_vars) == names
    np.testing.assert_array_equal(rebuilt["x"].get_value(), [1, 2])


def test_other_samplers_and_slices():
    (model, idata), new = zoo.fitted("slope_vector"), zoo.XZ[N:]
    expected = table(idata, new, model=model).prediction
    with model:
        variational = pm.fit(15_000, random_seed=0, progressbar=False).sample(300, random_seed=0)
    for other in (
        sample(model, nuts_sampler="nutpie"),
        variational,
        idata.sel(draw=slice(100, None, 3)),
        changed(idata, posterior=groups(idata)["posterior"].isel(chain=1), observed_data=None),
    ):
        np.testing.assert_allclose(table(other, new, model=model).prediction, expected, atol=0.02)
    sliced = pymc_cpp.predict(thinned(idata, [5, 9]), new, model=model)
    assert list(sliced["cpp"]["draw"]) == [5, 9]


@pytest.mark.parametrize("name", ["gp_marginal_numpy", "gp_latent"])
def test_a_dense_grid_through_the_training_inputs_is_stable(name):
    model, idata = zoo.fitted(name)
    grid = np.r_[np.linspace(-2, 2, 300), x_train, NEW.x]
    idata = thinned(idata, [0])
    found = table(idata, grid, model=model)
    assert found.converged.all()
    assert np.abs(np.diff(found.plugin[:300])).max() < 0.05
    np.testing.assert_allclose(
        found.prediction[-4:], brute_force(idata, zoo.CASES[name].joint), atol=1e-6
    )
