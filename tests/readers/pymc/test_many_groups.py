"""Hierarchies and shrinkage priors: read sparsely, and solved as finely as was promised."""

import gc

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
from pymc_cpp.core.draws import accuracy
from pymc_cpp.core.draws.every_draw import Batched
from pymc_cpp.core.draws.solver import DrawSolver
from pymc_cpp.core.linalg.gaussian import GaussianPosterior
from pymc_cpp.core.posterior import central_posterior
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
    own = read_fit(Fit(groups(idata)), model, None, None).model
    shrunk = name in ("horseshoe", "centred_shrinkage")
    assert sparse.issparse(own.latent(own.hyper.centre()).design) != shrunk
    assert isinstance(DrawSolver(central_posterior(own)).joint, Batched) == shrunk


def test_a_call_frees_its_posteriors_without_waiting_for_the_collector():
    model, idata, new = hierarchies.fitted("slopes")
    gc.collect()
    gc.disable()
    try:
        before = sum(issubclass(type(x), GaussianPosterior) for x in gc.get_objects())
        pymc_cpp.predict(idata, new, model=model)
        assert sum(issubclass(type(x), GaussianPosterior) for x in gc.get_objects()) == before
    finally:
        gc.enable()


@pytest.mark.many_cases(stacks=1)
def test_solving_every_draw_matches_brute_force(name, exact):
    idata = hierarchies.fitted(name)[1]
    assert exact["cpp"].attrs["accuracy"] == "every draw solved"
    for draw, row in [(3, 0), (400, 19)]:
        expected = oracle.minimiser(oracle.refits(*hierarchies.joint(name, idata, draw), Y, row))
        assert flat(exact, "cpp", "y")[draw, row] == pytest.approx(expected, abs=1e-8)


@pytest.mark.usefixtures("never_cheap")
def test_the_default_is_within_a_hundredth_of_an_sd(name, exact):
    model, idata, new = hierarchies.fitted(name)
    result = pymc_cpp.predict(idata, new, model=model)
    found, truth = pymc_cpp.summary(result), pymc_cpp.summary(exact)
    error = np.abs(found.prediction - truth.prediction) / truth.sd
    assert error.max() <= result["cpp"].attrs["checked_error"] <= 0.01
    # That is no mere plug-in: most of the shift is found.
    assert np.linalg.norm(error) < 0.2 * np.linalg.norm(
        (truth.prediction - truth.plugin) / truth.sd
    )
    assert result["cpp"].attrs["tolerance"] == "monte carlo"
    np.testing.assert_allclose(found.sd, truth.sd, rtol=2e-3)
    # A shrinkage prior is conditioned at every draw. Elsewhere the plug-in is interpolated too.
    allowed = 1e-7 if name in ("horseshoe", "centred_shrinkage") else 0.01
    assert np.all(np.abs(found.plugin - truth.plugin) <= allowed * truth.sd)
    for key in ("loo_mean", "loo_sd"):
        np.testing.assert_allclose(*(x["cpp_diagnostics"][key] for x in (result, exact)), atol=0.06)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4])
@pytest.mark.many_cases(stacks=1)
def test_a_tolerance_holds_at_every_draw(name, exact, tolerance):
    model, idata, new = hierarchies.fitted(name)
    result = pymc_cpp.predict(idata, new, model=model, tolerance=tolerance)
    error = np.abs(flat(result, "cpp", "y") - flat(exact, "cpp", "y"))
    assert np.all(error <= tolerance * pymc_cpp.summary(exact).sd.to_numpy())


@pytest.mark.parametrize("name", ["slopes", "horseshoe"])
@pytest.mark.usefixtures("never_cheap")
def test_the_default_gives_a_row_the_same_alone_and_lazily(name):
    model, idata, new = hierarchies.fitted(name)
    predictor = pymc_cpp.Predictor(idata, model=model)
    whole = predictor.predict(new, random_seed=0)
    alone = predictor.predict({key: value[5:6] for key, value in new.items()})
    np.testing.assert_allclose(flat(alone, "cpp", "y"), flat(whole, "cpp", "y")[:, 5:6], atol=1e-9)
    lazy = predictor.predict({k: da.from_array(v, 23) for k, v in new.items()}, random_seed=0)
    np.testing.assert_allclose(*(x["cpp_predictive"]["y"] for x in (lazy, whole)), atol=1e-9)


@pytest.mark.usefixtures("never_cheap")
@pytest.mark.parametrize("name", ["slopes", "horseshoe"])
def test_the_averaged_objective_is_within_a_hundredth_of_an_sd(name):
    model, idata, new = hierarchies.fitted(name)
    found, truth = (table(idata, new, model=model, approach="II", tolerance=t) for t in (None, 0))
    assert np.all(np.abs(found.prediction - truth.prediction) <= 0.01 * truth.sd)
    drawwise = table(idata, new, model=model, tolerance=0).prediction
    gaps = (np.linalg.norm(x - truth.prediction) for x in (found.prediction, drawwise))
    assert next(gaps) < 0.5 * next(gaps)


@pytest.mark.simulation
def test_totals_have_the_spread_of_each_draws_own_posterior(name):
    model, idata, new = hierarchies.fitted(name)
    picked, predictor = np.arange(1200) % hierarchies.M, pymc_cpp.Predictor(idata, model=model)
    # Many copies of the rows drown their noise, and leave what they share.
    copies, contrast = (
        {k: x[picked] for k, x in new.items()},
        np.resize([1.0, 1, -0.5], hierarchies.M),
    )
    means, variances = [], []
    for draw in range(500):
        mean, cov = hierarchies.joint(name, idata, draw)
        noise = flat(idata, "posterior", "s")[draw] ** 2 * (1 - hierarchies.M / len(picked))
        means.append(contrast @ cov[N:, :N] @ np.linalg.solve(cov[:N, :N], Y - mean[:N]))
        variances.append(
            contrast @ oracle.new_covariance(cov, N) @ contrast - noise * contrast @ contrast
        )
    totals = [
        flat(predictor.predict(copies, random_seed=seed), "cpp_predictive", "y") @ contrast[picked]
        for seed in range(6)
    ]
    expected = np.sqrt(np.var(means) + np.mean(variances)) * len(picked) / hierarchies.M
    assert np.std(totals) == pytest.approx(expected, rel=0.05)


@pytest.mark.usefixtures("never_cheap")
def test_a_new_row_that_uses_a_column_which_no_training_row_does():
    """The batch cannot know how that column scales, so the row is conditioned draw by draw."""
    _, idata, new = hierarchies.fitted("horseshoe")
    rng, posterior = np.random.default_rng(0), groups(idata)["posterior"]
    more = {"local": np.abs(rng.standard_t(5, (2, 250, 1))), "z": rng.normal(size=(2, 250, 1))}
    for key, values in more.items():
        joined = np.concatenate([posterior[key], values], axis=-1)
        posterior = posterior.drop_vars(key).assign({key: (("chain", "draw", "wider"), joined)})
    with pm.Model() as model:
        scale = pm.HalfNormal("tau", 0.3) * pm.HalfStudentT("local", 5, 1, shape=15)
        X = pm.Data("X", np.c_[hierarchies.WIDE[:N], np.zeros(N)])
        mean = pm.Normal("m", 0, 2) + X @ (scale * pm.Normal("z", shape=15))
        pm.Normal("y", mean, pm.HalfNormal("s", 2), observed=Y)
    idata = changed(idata, posterior=posterior, sample_stats=None, constant_data=None)
    rows = np.c_[new["X"][:3], [0.0, 30, 30]]
    found, exact = (
        pymc_cpp.predict(idata, rows, model=model, tolerance=x, random_seed=0) for x in (None, 0)
    )
    sd = pymc_cpp.summary(exact).sd
    assert sd[1] > 2 * sd[0]
    np.testing.assert_allclose(pymc_cpp.summary(found).sd, sd, rtol=2e-3)
    np.testing.assert_allclose(*(x["cpp_predictive"]["y"] for x in (found, exact)), atol=0.3)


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
