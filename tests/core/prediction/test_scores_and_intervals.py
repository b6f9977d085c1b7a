"""Scores and intervals, against exact predictives and MAPIE."""

import numpy as np
import oracle
import pandas as pd
import pytest
from helpers import REFERENCE_X, REFERENCE_Y, regression, table
from mapie.regression import CrossConformalRegressor
from scipy import stats
from sklearn.linear_model import Ridge
from sklearn.model_selection import LeaveOneOut

import pymc_cpp

pytestmark = pytest.mark.filterwarnings("ignore:.*look like outliers")


def contaminated(n, m, seed):
    X, y, X_new, beta = regression(n, 3, m, seed)
    rng = np.random.default_rng([seed, 1])
    y_new = X_new @ beta + rng.normal(size=m)
    for values in (y, y_new):
        values += 15 * rng.normal(size=len(values)) * (rng.random(len(values)) < 0.1)
    return pymc_cpp.sample_conjugate(X, y, draws=25, random_seed=0), X_new, y_new


def test_scores_and_interval_match_the_exact_student_t_predictive():
    X, y, X_new, _ = regression(12)
    y_new = np.array([0.0, 1.0, np.nan, -3.0, 4.0])
    fit = pymc_cpp.sample_conjugate(X, y, draws=10_000, random_seed=0)
    found = table(fit, X_new, y_new=y_new, interval="predictive", ci_prob=0.8)
    joint = oracle.linear_joint(X, X_new, 0, 100, 1)
    mean, variance = np.transpose([oracle.plugin(*joint, y, row) for row in range(5)])
    b_n = 0.1 + y @ np.linalg.solve(joint[1][:12, :12], y) / 2
    plugin, cpp = (
        stats.t(12.2, c, np.sqrt(variance * b_n / 6.1)) for c in (mean, found.prediction)
    )
    np.testing.assert_allclose(found.plugin_log_density, plugin.logpdf(y_new), rtol=0.01)
    np.testing.assert_allclose(found.log_density, cpp.logpdf(y_new), rtol=0.01)
    np.testing.assert_allclose([found.lower, found.upper], cpp.interval(0.8), atol=0.01)


def test_y_new_is_matched_by_label():
    fit, X_new, y_new = contaminated(30, 4, 0)
    X_new, labelled = pd.DataFrame(X_new, index=list("abcd")), pd.Series(y_new, index=list("abcd"))
    unlabelled = {"X": X_new.to_numpy()}
    assert table(fit, unlabelled, y_new=labelled).equals(table(fit, unlabelled, y_new=y_new))
    numbered, shuffled = X_new.reset_index(drop=True), pd.Series(y_new)[::-1]
    assert table(fit, numbered, y_new=shuffled).equals(table(fit, numbered, y_new=y_new))
    assert table(fit, X_new, y_new=labelled[::-1]).equals(table(fit, X_new, y_new=y_new))


@pytest.mark.simulation
def test_only_robust_mode_gains_under_contamination():
    gains = []
    for seed in range(10):
        fit, X_new, y_new = contaminated(150, 200, seed)
        scored = [table(fit, X_new, y_new=y_new, robust=robust) for robust in (False, True)]
        gains.append([np.mean(s.log_density - s.plugin_log_density) for s in scored])
    plain, robust = np.mean(gains, axis=0)
    assert abs(plain) < 0.01
    assert robust > 0.5


@pytest.mark.parametrize("level", [0.8, 0.9])
def test_jackknife_plus_matches_mapie(level):
    X, y, X_new, _ = regression(42)
    mapie = CrossConformalRegressor(
        Ridge(alpha=2.0, fit_intercept=False), confidence_level=level, cv=LeaveOneOut()
    )
    expected = mapie.fit_conformalize(X, y).predict_interval(X_new)[1][..., 0]
    fit = pymc_cpp.sample_conjugate(X, y, prior_cov=0.5)
    found = table(fit, X_new, interval="jackknife+", ci_prob=level)
    np.testing.assert_allclose(found[["lower", "upper"]], expected, atol=1e-9)


@pytest.mark.parametrize("interval", ["jackknife+", "predictive"])
@pytest.mark.simulation
@pytest.mark.filterwarnings("ignore:The training rows have two readings")
@pytest.mark.filterwarnings("ignore::pymc_cpp.MisfitWarning")  # a few samples earn it by chance
def test_coverage_under_contamination(interval):
    outcomes = []
    for seed in range(40):
        fit, X_new, y_new = contaminated(100, 100, seed)
        both = [table(fit, X_new, interval=interval, ci_prob=0.8, robust=r) for r in (False, True)]
        outcomes.append(
            [
                [np.mean((s.lower < y_new) & (y_new < s.upper)), np.mean(s.upper - s.lower)]
                for s in both
            ]
        )
    (plain_cover, plain_width), (robust_cover, robust_width) = np.mean(outcomes, axis=0)
    assert robust_cover == pytest.approx(0.8, abs=0.03)
    assert robust_width < 0.9 * plain_width
    assert (
        plain_cover == pytest.approx(0.8, abs=0.03)
        if interval == "jackknife+"
        else plain_cover > 0.85
    )


def test_jackknife_plus_is_infinite_with_too_few_rows():
    fit = pymc_cpp.sample_conjugate(REFERENCE_X, REFERENCE_Y)
    with pytest.warns(pymc_cpp.CPPWarning, match="infinite"):
        found = table(fit, [[1, 2]], interval="jackknife+", ci_prob=0.9)
    assert (found.lower.item(), found.upper.item()) == (-np.inf, np.inf)
    assert np.isfinite(table(fit, [[1, 2]], interval="jackknife+", ci_prob=6 / 7).upper).all()
