"""Hierarchies and shrinkage priors: read sparsely, and solved as finely as was promised."""

import gc
from dataclasses import replace

import dask.array as da
import hierarchies
import numpy as np
import oracle
import pymc as pm
import pytest
from helpers import changed, flat, groups, table, thinned
from hierarchies import N, Y
from pytensor.compile.mode import Mode
from scipy import sparse

import pymc_cpp
from pymc_cpp._tables import read_table
from pymc_cpp._util.arrays import to_dense
from pymc_cpp.core.draws import accuracy
from pymc_cpp.core.draws.estimator import Estimator
from pymc_cpp.core.draws.survey.shortcuts import Models
from pymc_cpp.core.gaussian.form import take_rows
from pymc_cpp.core.gaussian.posterior import Posterior
from pymc_cpp.readers import Fit, read_fit

pytestmark = pytest.mark.filterwarnings("ignore:.*look like outliers", "ignore:CPP departs")


@pytest.fixture(scope="module", params=list(hierarchies.CASES))
def name(request):
    return request.param


@pytest.fixture(scope="module")
def exact(name):
    model, idata, new = hierarchies.fitted(name)
    return pymc_cpp.predict(idata, new, model=model, tolerance=0, random_seed=0)


@pytest.fixture
def never_cheap(monkeypatch):
    monkeypatch.setattr(accuracy, "_CHEAP_PAIRS", 0)


def test_the_structure_is_found(name):
    model, idata, _ = hierarchies.fitted(name)
    estimator = Estimator(read_fit(Fit(groups(idata)), model, None, None).form)
    training = estimator.form.training(estimator.nodes.points[0])
    shrunk = name in ("horseshoe", "centred_shrinkage")
    assert sparse.issparse(training.design) != shrunk
    assert (estimator.shrinkage is not None) == shrunk


@pytest.mark.usefixtures("never_cheap")
@pytest.mark.parametrize("unit", [1.0, 1e12])
def test_a_shortcut_is_taken_only_where_it_equals_the_graph(name, unit):
    """In a large unit, a centred prior's rows are tiny beside the noise, and still count."""
    model, idata, new = hierarchies.fitted(name)
    reading = read_fit(Fit(groups(idata)), model, None, None)
    estimator, rows = Estimator(reading.form), reading.encode(reading.conform(read_table(new, "X")))
    points, first = estimator.nodes.points, estimator.survey.order[:18]
    later, some, asked = estimator.survey.order[200], np.array([3, 19]), []

    def training(hyper):
        asked.append(hyper)
        own = reading.form.training(hyper)
        prior = replace(own.prior, root=own.prior.root / unit)
        return replace(own, offset=own.offset + unit, noise=own.noise * unit**2, prior=prior)

    found = Models(training, points, first, estimator.shrinkage)(later)
    read = any(np.array_equal(x, points[later]) for x in asked)
    assert read == (name not in ("slopes", "horseshoe", "centred_shrinkage"))
    pairs = [(found, training(points[later]))]
    np.testing.assert_allclose(*(to_dense(x.prior.root) * unit for x in pairs[0]), atol=1e-9)
    describe = reading.form.new_rows
    if shortcut := Models(describe(rows), points, first, estimator.shrinkage).shortcut(some):
        pairs += [(shortcut(later), describe(take_rows(rows, some))(points[later]))]
    assert (shortcut is None) == (name == "slopes_after_a_knot")
    for pair in pairs:
        for part in ("offset", "design", "noise"):
            np.testing.assert_allclose(*(to_dense(getattr(x, part)) for x in pair), 1e-9, 1e-9)


def test_a_call_frees_its_posteriors_without_waiting_for_the_collector():
    model, idata, new = hierarchies.fitted("slopes")
    gc.collect()
    gc.disable()
    try:
        before = sum(issubclass(type(x), Posterior) for x in gc.get_objects())
        pymc_cpp.predict(idata, new, model=model)
        assert sum(issubclass(type(x), Posterior) for x in gc.get_objects()) == before
    finally:
        gc.enable()


def test_solving_every_draw_matches_brute_force(name, exact):
    idata = hierarchies.fitted(name)[1]
    assert exact["cpp"].attrs["accuracy"] == "every draw solved"
    for draw, row in [(3, 0), (400, 19)]:
        expected = oracle.minimiser(oracle.refits(*hierarchies.joint(name, idata, draw), Y, row))
        assert flat(exact, "cpp", "y")[draw, row] == pytest.approx(expected, abs=1e-8)


@pytest.mark.usefixtures("never_cheap")
def test_the_default_is_within_a_tenth_of_the_monte_carlo_error(name, exact):
    model, idata, new = hierarchies.fitted(name)
    result = pymc_cpp.predict(idata, new, model=model)
    found, truth, draws = pymc_cpp.summary(result), pymc_cpp.summary(exact), flat(exact, "cpp", "y")
    error = np.abs(found.prediction - truth.prediction)
    assert np.all(error <= 0.1 * draws.std(axis=0) / np.sqrt(len(draws)) + 1e-6)
    assert np.max(error / truth.sd) <= result["cpp"].attrs["checked_error"] + 1e-6
    assert result["cpp"].attrs["tolerance"] == "monte carlo"
    np.testing.assert_allclose(found.sd, truth.sd, rtol=2e-3)
    for key in ("loo_mean", "loo_sd"):
        np.testing.assert_allclose(*(x["cpp_diagnostics"][key] for x in (result, exact)), atol=0.06)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4])
def test_a_tolerance_holds_at_every_draw(name, exact, tolerance):
    model, idata, new = hierarchies.fitted(name)
    result = pymc_cpp.predict(idata, new, model=model, tolerance=tolerance)
    error = np.abs(flat(result, "cpp", "y") - flat(exact, "cpp", "y"))
    assert np.all(error <= tolerance * pymc_cpp.summary(exact).sd.to_numpy())


@pytest.mark.parametrize("name", ["slopes", "horseshoe"])
@pytest.mark.usefixtures("never_cheap")
def test_a_survey_gives_a_row_the_same_alone_and_lazily(name):
    model, idata, new = hierarchies.fitted(name)
    predictor = pymc_cpp.Predictor(idata, model=model)
    whole = predictor.predict(new, random_seed=0)
    alone = predictor.predict({key: value[5:6] for key, value in new.items()})
    np.testing.assert_allclose(flat(alone, "cpp", "y"), flat(whole, "cpp", "y")[:, 5:6], atol=1e-9)
    lazy = predictor.predict({k: da.from_array(v, 23) for k, v in new.items()}, random_seed=0)
    np.testing.assert_allclose(*(x["cpp_predictive"]["y"] for x in (lazy, whole)), atol=1e-9)


@pytest.mark.usefixtures("never_cheap")
def test_a_survey_of_the_averaged_objective():
    model, idata, new = hierarchies.fitted("slopes")
    found, truth = (table(idata, new, model=model, approach="II", tolerance=t) for t in (None, 0))
    draws = flat(pymc_cpp.predict(idata, new, model=model), "cpp", "y")
    monte_carlo = draws.std(axis=0) / np.sqrt(len(draws))
    assert np.all(np.abs(found.prediction - truth.prediction) <= 0.1 * monte_carlo)


@pytest.mark.parametrize("name", ["slopes", "crossed"])
def test_the_rows_covary_as_pymcs_do(name):
    model, idata, new = hierarchies.fitted(name)
    many = groups(idata)["posterior"].isel(draw=np.tile(np.arange(250), 4))
    many = changed(idata, posterior=many.assign_coords(draw=range(1000)), sample_stats=None)
    ours = flat(pymc_cpp.predict(many, new, model=model, random_seed=0), "cpp_predictive", "y")
    with model.copy():
        pm.set_data(new)
        mode = {"mode": Mode(linker="py", optimizer="fast_compile")}
        theirs = pm.sample_posterior_predictive(
            many, random_seed=0, progressbar=False, compile_kwargs=mode
        )
    theirs = flat(theirs, "posterior_predictive", "y")
    np.testing.assert_allclose(np.corrcoef(ours.T), np.corrcoef(theirs.T), atol=0.15)
    assert np.corrcoef(ours.T)[19, 39] > 0.1  # these share the group that has no rows
    assert ours.sum(axis=1).std() == pytest.approx(theirs.sum(axis=1).std(), rel=0.08)


def test_new_rows_that_break_the_pattern_of_a_matrix():
    """Training rows are one-hot, so the design is sparse. New rows may mix the groups."""
    onehot = np.eye(hierarchies.LEVELS)[hierarchies.g[:N]]
    with pm.Model() as model:
        mean = pm.Data("Z", onehot) @ pm.Normal("u", 0, 2, shape=hierarchies.LEVELS)
        pm.Normal("y", mean, 1.5, observed=Y)
    conjugate = pymc_cpp.sample_conjugate(onehot, Y, prior_cov=4 / 1.5**2, sigma=1.5, random_seed=0)
    posterior = groups(conjugate)["posterior"][["beta"]].rename(beta="u")
    idata = changed(conjugate, posterior=posterior, constant_data=None, observed_data=None)
    new = np.random.default_rng(0).dirichlet(np.ones(hierarchies.LEVELS), 3)
    found = table(thinned(idata, slice(200)), new, model=model)
    np.testing.assert_allclose(found.prediction, table(conjugate, new).prediction, atol=1e-9)


@pytest.mark.parametrize("bad", [-1, np.nan, "tight", False])
def test_a_bad_tolerance(bad):
    model, idata, new = hierarchies.fitted("nested")
    with pytest.raises((ValueError, TypeError), match="tolerance"):
        table(idata, new, model=model, tolerance=bad)
