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


def inducing_points():
    gp = pm.gp.MarginalApprox(cov_func=pm.gp.cov.ExpQuad(1, 1.0))
    gp.marginal_likelihood("y", x_train[:, None], x_train[:5, None], Y, pm.HalfNormal("s"))


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (lambda: pm.Gumbel("y", line(), 1, observed=Y), "Gumbel.*supports.*pm.Normal"),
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
