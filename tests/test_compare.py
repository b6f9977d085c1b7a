"""compare, against refits and against ArviZ."""

from dataclasses import replace

import arviz as az
import awkward
import hierarchies
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import zoo
from helpers import changed, recorded, regression, table
from scipy import stats
from scipy.special import logsumexp, softmax

import pymc_cpp
from pymc_cpp._results.pareto import pareto_smooth

pytestmark = pytest.mark.filterwarnings("ignore::pymc_cpp.CPPWarning")


def conjugate(X, y):
    return pymc_cpp.sample_conjugate(X, y, draws=50, random_seed=0)


def spoiled(kind, n=80):
    X, y, _, beta = regression(n, seed=3)
    rng = np.random.default_rng(1)
    if kind == "skewed":
        y = X @ beta + rng.exponential(size=n)
    y[:6] += {"shifted": 9, "wild": 12 * rng.normal(size=6), "one": [40, 0, 0, 0, 0, 0]}.get(
        kind, 0
    )
    return X, y


@pytest.mark.brute_force
@pytest.mark.parametrize("kind", ["clean", "skewed", "shifted", "wild", "one"])
def test_it_agrees_with_refits(kind):
    X, y = spoiled(kind)
    lines = []
    for i in range(80):
        fit = conjugate(np.delete(X, i, 0), np.delete(y, i))
        options = dict(y_new=y[[i]], per_draw=False, interval="predictive", ci_prob=0.8)
        plain, robust = (table(fit, X[[i]], robust=x, **options).iloc[0] for x in (False, True))
        lines.append(
            [
                [plain.plugin_log_density, y[i] - plain.plugin, plain.lower < y[i] < plain.upper],
                [plain.log_density, y[i] - plain.prediction, plain.lower < y[i] < plain.upper],
                [robust.log_density, y[i] - robust.prediction, robust.lower < y[i] < robust.upper],
            ]
        )
    density, error, inside = np.transpose(lines)
    found = pymc_cpp.compare(conjugate(X, y), ci_prob=0.8).loc[["plugin", "cpp", "robust"]]
    # No refit has draws of sigma large enough to score a lone gross error.
    rows = slice(2 * (kind == "one"), None)
    np.testing.assert_allclose(found.elpd[rows] / 80, density.mean(axis=1)[rows], atol=0.05)
    np.testing.assert_allclose(found.rmse, np.sqrt(np.mean(error**2, axis=1)), rtol=0.02)
    np.testing.assert_allclose(found.mae, np.abs(error).mean(axis=1), rtol=0.03)
    np.testing.assert_allclose(found.coverage, inside.mean(axis=1), atol=0.04)


@pytest.mark.parametrize("name", ["slope_vector", "centred_intercepts"])
def test_the_plugin_agrees_with_arviz(name):
    model, idata = zoo.fitted(name)
    scored = pm.compute_log_likelihood(changed(idata), model=model, progressbar=False)
    loo = az.loo(scored)
    expected = loo.elpd_loo if az.__version__.startswith("0.") else loo.elpd
    assert pymc_cpp.compare(idata, model=model).elpd["plugin"] == pytest.approx(expected, abs=0.7)


def test_robust_mode_gains_nothing_from_the_rows_part_in_a_shrinkage_prior():
    model, idata, _ = hierarchies.fitted("horseshoe")
    found = pymc_cpp.compare(idata, model=model)
    assert found.elpd["robust"] < found.elpd["plugin"] + 1


def test_the_table():
    found = pymc_cpp.compare(conjugate(*spoiled("wild")))
    assert list(found) == ["elpd", "elpd_diff", "dse", "rmse", "mae", "coverage"]
    assert found.index[0] == "robust"
    np.testing.assert_allclose(found.elpd_diff, found.elpd.max() - found.elpd)
    assert found.dse.iloc[0] == 0 < found.dse.iloc[1] < found.elpd_diff.iloc[1]


def test_the_warning_states_about_the_gain_that_compare_finds():
    X, y = spoiled("shifted")
    with pytest.warns(pymc_cpp.CPPWarning, match="look like outliers") as caught:
        table(conjugate(X, y), X[:1])
    stated = float(str(caught[0].message).split("score about ")[1].split()[0])
    assert stated == pytest.approx(
        pymc_cpp.compare(conjugate(X, y)).elpd_diff["cpp"] / 80, abs=0.15
    )


def exact_scores(case, axes):
    """The plug-in's leave-one-out log densities and errors, on a grid over all parameters."""
    grid = np.stack([x.ravel() for x in np.meshgrid(*axes)])
    with np.errstate(all="ignore"):
        likelihood = case.likelihood(grid, case.x)
        each, means = likelihood.log_density(case.y[:, None]), likelihood.mean()
    each = np.fmax(each, -1e6)  # so that a row can be subtracted again
    whole = each.sum(axis=0) - np.square(grid.T / case.prior_sd).sum(axis=1) / 2
    densities = logsumexp(whole) - logsumexp(whole - each, axis=1)
    return densities, case.y - np.sum(softmax(whole - each, axis=1) * means, axis=1)


@pytest.mark.parametrize(
    ("name", "kind", "nats"),
    [
        ("poisson", "rare events", 0.5),
        ("bernoulli", "a sentinel", 1.0),
        ("negative_binomial", "a sentinel", 2.0),
        ("weibull", "a sentinel", 2.0),
    ],
)
@pytest.mark.many_cases(stacks=1)
def test_the_plugin_agrees_with_quadrature_where_one_row_moves_everything(name, kind, nats):
    case = dict(awkward.cases(name))[kind]
    axes = np.linspace(-8, 8, 81), np.linspace(-4, 4, 81), np.linspace(-3.5, 2, 23)
    if name in ("poisson", "bernoulli"):
        axes = axes[0], np.linspace(-5, 5, 1001), np.zeros(1)
    densities, errors = exact_scores(case, axes)
    found = pymc_cpp.compare(case.fit(case.posterior()), model=case.model())
    assert found.elpd["plugin"] == pytest.approx(densities.sum(), abs=nats)
    if case.y.max() > 1000:
        assert found.index[0] == "robust"
        clean = replace(case, x=case.x[1:], y=case.y[1:])
        # The sentinel itself costs what an error of that size is worth.
        assert 15 < exact_scores(clean, axes)[0].sum() - found.elpd["robust"] < 35
    else:
        assert found.rmse["plugin"] == pytest.approx(np.sqrt(np.mean(errors**2)), rel=0.05)


def test_rows_that_nothing_can_score_are_named():
    case = dict(awkward.cases("poisson"))["all zeros"]
    case = replace(case, y=1.0 * (case.x == case.x.max()))
    with pytest.warns(pymc_cpp.CPPWarning, match=f"cannot be trusted.*{case.x.argmax()}"):
        pymc_cpp.compare(case.fit(case.posterior()), model=case.model())


def test_the_smoothed_weights_are_those_of_leaving_out():
    """Under a Normal posterior of sd 1, the density of a row of sd 2 at 1 has a known inverse."""
    theta = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    log_weights, k = pareto_smooth(stats.norm.logpdf([[1.0], [6.0]], theta, [[2.0], [1.02]]))
    assert np.exp(log_weights[0]) @ theta == pytest.approx(-1 / 3, abs=0.03)
    assert k[0] < 0.7 < k[1]


def test_each_row_has_its_pareto_k_and_tables_can_still_be_joined():
    x = np.linspace(0, 1, 20)
    y = x + np.random.default_rng(0).normal(0, 0.1, 20) + 5 * (np.arange(20) == 7)
    fit = pymc_cpp.sample_conjugate(np.c_[x**0, x], y, random_seed=0)
    first, second = (recorded(pymc_cpp.compare, fit)[0] for _ in range(2))
    k = np.array(first.attrs["pareto_k"])
    assert (len(k), np.nanargmax(k)) == (20, 7)
    assert k[7] > 0.7
    assert len(pd.concat([first, second])) == 6
