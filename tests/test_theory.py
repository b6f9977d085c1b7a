"""The theory module, against brute force, finite differences and simulation."""

import numpy as np
import oracle
import pytest
import zoo
from helpers import REFERENCE_X, REFERENCE_Y, flat, regression, table, with_sigma
from scipy.optimize import minimize_scalar

import pymc_cpp
from pymc_cpp.theory import Objective, minimise_criterion

pytestmark = pytest.mark.filterwarnings("ignore:CPP departs", "ignore:.*look like outliers")


def known(X, y, sigma=1.0):
    return pymc_cpp.sample_conjugate(X, y, sigma=sigma, draws=1, chains=1)


def reference_refits(sigma):
    joint = oracle.linear_joint(REFERENCE_X, [[1, 6]], 0, 100 * sigma**2, sigma**2)
    return oracle.refits(*joint, REFERENCE_Y, 0)


@pytest.mark.parametrize(("name", "alpha"), oracle.DIVERGENCES)
def test_value_and_score_match_refits(name, alpha):
    objective = Objective(
        known(REFERENCE_X, REFERENCE_Y, 0.25), [1, 6], divergence=name, alpha=alpha
    )
    grid = np.linspace(0, 8, 33)
    expected = oracle.objective(reference_refits(0.25), grid + 1e-30j, name, alpha)
    np.testing.assert_allclose(np.diff(objective.value(grid)), np.diff(expected.real), atol=1e-10)
    np.testing.assert_allclose(objective.score(grid), expected.imag / 1e-30, atol=1e-10)


def test_minima_and_uniqueness():
    several = Objective(known(REFERENCE_X, REFERENCE_Y, 0.05), [1, 6], divergence="hellinger")
    np.testing.assert_allclose(several.minima(), [2.397, 5.88], atol=0.005)
    assert not several.is_provably_unique()
    X, y, X_new, _ = regression()
    usual = Objective(known(X, y), X_new[0])
    assert usual.is_provably_unique()
    assert usual.minima() == pytest.approx([table(known(X, y), X_new[0]).prediction.item()])


@pytest.mark.parametrize("name", ["hellinger", "dpd"])
def test_each_term_turns_concave_at_the_edge_of_its_region(name):
    regions = Objective(known(REFERENCE_X, REFERENCE_Y), [1, 6], divergence=name).convex_regions()
    for term, (centre, lower, upper) in zip(reference_refits(1), regions.to_numpy(), strict=True):
        for edge in (lower, upper):
            points = centre + (edge - centre) * np.add.outer([0.98, 1.02], [-0.01, 0, 0.01])
            inside, outside = oracle.objective(term[None], points, name) @ [1, -2, 1]
            assert inside > 0 > outside


@pytest.mark.parametrize("name", ["slope_vector", "centred_intercepts", "gp_marginal"])
def test_sensitivity_matches_finite_differences(name):
    case, (model, idata) = zoo.CASES[name], zoo.fitted(name)
    hyper = {key: flat(idata, "posterior", key)[3] for key in idata["posterior"].data_vars}
    found = Objective(idata, case.new[:1], model=model, draw=3).sensitivity()

    def solve(y):
        return oracle.minimiser(oracle.refits(*case.joint(hyper), y, 0))

    expected = [(solve(zoo.Y + step) - solve(zoo.Y - step)) / 2e-3 for step in 1e-3 * np.eye(zoo.N)]
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_the_delta_method_holds_in_simulation_and_the_sandwich_does_not():
    X, _, X_new, beta = regression(100, 3)
    noise = np.random.default_rng(1).normal(size=(400, 100))
    runs = [Objective(known(X, X @ beta + e), X_new[0]) for e in noise]
    simulated = np.var([run.minimiser for run in runs])
    assert np.mean([run.sampling_variance() for run in runs]) == pytest.approx(simulated, rel=0.2)
    sandwich = np.mean([run.sandwich_variance() for run in runs])
    assert sandwich < simulated / 100
    assert 1 < sandwich / np.var([run.minimiser - run.plugin for run in runs]) < 5


def test_the_contamination_bias_is_the_part_that_acts_through_sigma():
    fit = pymc_cpp.sample_conjugate(REFERENCE_X, REFERENCE_Y)
    objective = Objective(with_sigma(fit, [1.0]), [1, 6])
    inflated = oracle.minimiser(reference_refits(np.sqrt(0.999 + 0.001 * 25)))
    expected = inflated - objective.minimiser
    assert objective.contamination_bias(0.001, 25) == pytest.approx(expected, rel=0.05)


def test_the_influence_curve_matches_refits():
    X, y, X_new, _ = regression(100, seed=1)
    curve = Objective(pymc_cpp.sample_conjugate(X, y), X_new[0]).influence_curve(
        7, [0, 3, 1e2, 1e4]
    )
    for shift, line in curve.iterrows():
        refit = pymc_cpp.sample_conjugate(X, y + shift * (np.arange(100) == 7), random_seed=0)
        plain, robust = (table(refit, X_new[0], robust=r).iloc[0] for r in (False, True))
        expected = [plain.plugin, plain.prediction, robust.prediction]
        np.testing.assert_allclose(line, expected, rtol=1e-4, atol=1e-3)


def test_the_general_criterion_on_the_linear_model():
    gap, slope, loo_var, swapped_var = reference_refits(0.25).T
    found = minimise_criterion(gap, loo_var, lambda a: -slope * a, swapped_var, (-20, 20))
    expected = table(known(REFERENCE_X, REFERENCE_Y, 0.25), [1, 6]).prediction.item()
    assert found == pytest.approx(expected, abs=1e-7)


def test_the_general_criterion_with_a_swapped_mean_that_is_not_affine():
    rng = np.random.default_rng(0)
    mean, rate, loo_var = rng.normal(1, 0.2, 8), rng.uniform(0.5, 2, 8), rng.uniform(0.5, 1, 8)

    def swapped(a):
        return np.tanh(rate * a) + 0.1 * a**2

    def direct(a):
        return oracle.varying_part(mean - swapped(a), loo_var, 0.9 * loo_var, "hellinger", 1).sum()

    start = min(np.linspace(-6, 6, 1201), key=direct)
    expected = minimize_scalar(direct, (start - 0.01, start, start + 0.01), tol=1e-12).x
    arguments = mean, loo_var, swapped, 0.9 * loo_var
    found = minimise_criterion(*arguments, (-6, 6), divergence="hellinger")
    assert found == pytest.approx(expected, abs=1e-6)
    with pytest.warns(pymc_cpp.CPPWarning, match="edge of the bounds"):
        assert minimise_criterion(*arguments, (0, 0.3)) == 0.3


def test_bad_arguments():
    fit = known(REFERENCE_X, REFERENCE_Y)
    with pytest.raises(ValueError, match="Pass one"):
        Objective(fit, REFERENCE_X)
    with pytest.raises(ValueError, match="out of range"):
        Objective(fit, [1, 6], draw=5)
    with pytest.raises(ValueError, match="does not label"):
        Objective(fit, [1, 6]).influence_curve(99, [1])
    with pytest.raises(ValueError, match="one entry for each row"):
        minimise_criterion([0, 1], [1], lambda a: [a, a], [1, 1], (0, 1))
