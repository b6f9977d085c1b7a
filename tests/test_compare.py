"""compare, against refits and against ArviZ."""

import arviz as az
import hierarchies
import numpy as np
import pymc as pm
import pytest
import zoo
from helpers import changed, regression, table

import pymc_cpp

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
