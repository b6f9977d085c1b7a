"""Several observations, missing responses, other samplers and changed data."""

import numpy as np
import oracle
import pymc as pm
import pytensor.tensor as pt
import pytest
import zoo
from helpers import changed, flat, groups, sample, table, thinned, unfitted
from zoo import NEW, TRAIN, N, Y, brute_force, data, observe

import pymc_cpp

pytestmark = pytest.mark.filterwarnings("ignore:.*look like outliers")
x_train = TRAIN.x.to_numpy()


def line():
    return pm.Normal("a") + pm.Normal("b") * data(TRAIN, "x")[0]


def two_observed():
    mean = line()
    observe(TRAIN, mean)
    pm.Normal("other", mean, 0.5, observed=TRAIN.z.to_numpy())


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


@pytest.mark.slow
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
