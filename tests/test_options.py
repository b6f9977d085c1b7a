"""Each option means the same for every likelihood, and fails here if it is ignored."""

from functools import cache

import glms
import numpy as np
import pymc as pm
import pytest
import zoo
from helpers import flat, table, thinned

import pymc_cpp

pytestmark = pytest.mark.filterwarnings("ignore::pymc_cpp.CPPWarning")


@cache
def fitted(name):
    """A hierarchy with Normal noise, and one of counts."""
    if name == "counts":
        model, idata, new, _ = glms.fitted("groups")
    else:
        (model, idata), new = zoo.fitted("centred_intercepts"), zoo.NEW
    return thinned(idata, slice(100)), new, model


@cache
def result(name, **options):
    idata, new, model = fitted(name)
    return pymc_cpp.predict(idata, new, model=model, random_seed=0, **options)


@pytest.fixture(params=["normal", "counts"])
def name(request):
    return request.param


@pytest.mark.parametrize("robust", [False, True])
def test_the_point_estimate_summarises_the_cpp_draws_and_changes_nothing_else(name, robust):
    mean, median = (result(name, point_estimate=x, robust=robust) for x in ("mean", "median"))
    draws, first, second = flat(mean, "cpp", "y"), pymc_cpp.summary(mean), pymc_cpp.summary(median)
    np.testing.assert_allclose(first.prediction, draws.mean(axis=0))
    np.testing.assert_allclose(second.prediction, np.median(draws, axis=0))
    assert not np.allclose(first.prediction, second.prediction, rtol=1e-4)
    assert first.drop(columns="prediction").equals(second.drop(columns="prediction"))
    for group in "cpp", "cpp_predictive":
        assert mean[group]["y"].equals(median[group]["y"])
    idata, new, model = fitted(name)
    alone = table(idata, new, model=model, point_estimate="median", robust=robust, per_draw=False)
    np.testing.assert_allclose(alone.prediction, second.prediction)


def test_no_tolerance_solves_every_draw_and_cpp_holds_each_draws_minimiser(name):
    (idata, new, model), exact = fitted(name), result(name, tolerance=0)
    assert exact["cpp"].attrs["accuracy"].startswith("every draw solved")
    row = int(np.argmax(flat(exact, "cpp", "y").std(axis=0) / pymc_cpp.summary(exact).sd))
    draws, x_new = flat(exact, "cpp", "y")[:, row], new[row : row + 1]
    chosen = np.argsort(draws)[[0, 30, 70, -1]]
    alone = [pymc_cpp.theory.Objective(idata, x_new, model=model, draw=x).minimiser for x in chosen]
    # Under a link all are moved alike, and take what quadrature adds at the central draw.
    np.testing.assert_allclose(np.diff(draws[chosen]), np.diff(alone), rtol=0.1)
    usual, truth = pymc_cpp.summary(result(name)), pymc_cpp.summary(exact)
    assert np.all(np.abs(usual.prediction - truth.prediction) <= 0.01 * truth.sd)


def test_a_tolerance_holds_at_each_draw(name):
    exact, loose = result(name, tolerance=0), result(name, tolerance=1e-3)
    assert loose["cpp"].attrs["tolerance"] == 1e-3
    gaps = np.abs(flat(loose, "cpp", "y") - flat(exact, "cpp", "y"))
    assert np.all(gaps <= 1e-3 * pymc_cpp.summary(exact).sd.to_numpy())


def test_the_averaged_objective_is_least_at_the_prediction(name):
    """The oracle adds up each draw's whole objective, on a grid around both approaches."""
    idata, new, model = fitted(name)
    idata = thinned(idata, slice(0, 100, 8))
    drawwise, averaged = (table(idata, new, model=model, approach=x) for x in ("I", "II"))
    row = int(np.argmax(np.abs(averaged.prediction - drawwise.prediction) / drawwise.sd))
    each = [
        pymc_cpp.theory.Objective(idata, new[row : row + 1], model=model, draw=x) for x in range(13)
    ]
    minimisers = np.array([x.minimiser for x in each])
    grid = np.linspace(minimisers.min(), minimisers.max(), 400)
    expected = grid[np.argmin(sum(x.value(grid) for x in each))] - minimisers.mean()
    found = (averaged.prediction - drawwise.prediction).iloc[row]
    assert found == pytest.approx(expected, rel=0.3)
    assert "cpp" not in result(name, approach="II")


def test_a_chosen_alpha_is_scored_and_then_used(name, monkeypatch):
    monkeypatch.setattr("pymc_cpp.core.validation.alpha.AlphaCurve.flat", False)
    monkeypatch.setattr("pymc_cpp.core.validation.alpha._LEAVE_ONE_OUT_ROWS", 0)
    idata, new, model = fitted(name)
    tuned = pymc_cpp.predict(idata, new, model=model, alpha="auto")
    attrs, found = tuned["cpp"].attrs, pymc_cpp.summary(tuned).prediction
    assert np.ptp(attrs["alpha_score"]) > 0
    assert attrs["alpha"] == attrs["alpha_grid"][np.argmax(attrs["alpha_score"])]
    held_out = (
        pymc_cpp.compare(idata, model=model).elpd["cpp"] / tuned["cpp_diagnostics"]["weight"].size
    )
    assert attrs["alpha_score"].mean() == pytest.approx(held_out, abs=0.15)
    for alpha in attrs["alpha"], 2 * attrs["alpha"]:
        same = np.allclose(table(idata, new, model=model, alpha=alpha).prediction, found, rtol=1e-7)
        assert same == (alpha == attrs["alpha"])


@pytest.mark.parametrize(
    ("name", "step", "value"),
    [
        ("counts", "laplace.approximation._CONVERGED", 0.0),
        ("normal", "objective.minimiser.UNIQUE", 0),
    ],
)
def test_an_unfinished_iteration_is_reported(name, step, value, monkeypatch):
    assert pymc_cpp.summary(result(name)).converged.all()
    idata, new, model = fitted(name)
    monkeypatch.setattr(f"pymc_cpp.core.{step}", value)
    with pytest.warns(
        pymc_cpp.CPPWarning, match={"counts": "Newton", "normal": "did not finish"}[name]
    ):
        assert not table(thinned(idata, slice(5)), new, model=model).converged.any()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["logistic", "normal"])
def test_with_many_hyperparameters_the_mean_and_the_median_keep_their_promise(name):
    """Under a horseshoe, guesses at single draws are poor, and can leave the range of a mean."""
    rng = np.random.default_rng(0)
    X, slopes = rng.normal(size=(100, 7)), np.array([2, -1.5, 0.4, 0, 0, 0, 0])
    with pm.Model() as model:
        x = pm.Data("X", X[:80])
        scales = pm.HalfCauchy("tau", 0.5) * pm.HalfCauchy("lam", 1, shape=7)
        mu = x @ (pm.Normal("z", shape=7) * scales)
        if name == "logistic":
            y = rng.logistic(X[:80] @ slopes) > 0
            pm.Bernoulli("y", logit_p=mu, observed=y, shape=x.shape[0])
        else:
            y = rng.normal(X[:80] @ slopes)
            pm.Normal("y", mu, pm.HalfNormal("sigma"), observed=y, shape=x.shape[0])
        idata = pm.sample(200, tune=200, chains=1, random_seed=0, progressbar=False)
    new = 1.5 * X[80:]
    usual = pymc_cpp.predict(idata, new, model=model)
    draws = flat(usual, "cpp", "y")
    np.testing.assert_allclose(draws.mean(axis=0), pymc_cpp.summary(usual).prediction, atol=1e-12)
    found, truth = (
        table(idata, new, model=model, point_estimate="median", tolerance=x) for x in (None, 0)
    )
    assert np.all(np.abs(found.prediction - truth.prediction) <= 0.01 * truth.sd)
