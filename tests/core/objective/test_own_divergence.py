"""A divergence of the user's own."""

import numpy as np
import oracle
import pytest
from helpers import REFERENCE_X, REFERENCE_Y, flat, regression, table, with_sigma
from scipy.optimize import minimize_scalar

import pymc_cpp

pytestmark = pytest.mark.filterwarnings("ignore:CPP departs", "ignore:.*look like outliers")


class Hellinger:
    def value(self, delta, loo_var, swapped_var):
        return oracle.varying_part(delta, loo_var, swapped_var, "hellinger", 1)

    def derivative(self, delta, loo_var, swapped_var):
        return self.value(delta + 1e-30j, loo_var, swapped_var).imag / 1e-30


class Cauchy:
    def value(self, delta, loo_var, swapped_var):
        return np.log1p(delta**2 / loo_var)

    def derivative(self, delta, loo_var, swapped_var):
        return 2 * delta / (loo_var + delta**2)


@pytest.mark.parametrize("approach", ["I", "II"])
@pytest.mark.parametrize("sigmas", [[0.05, 0.25, 1.0], np.linspace(2, 3, 40)])
def test_an_own_divergence_reproduces_a_built_in_one(approach, sigmas):
    fit = with_sigma(pymc_cpp.sample_conjugate(REFERENCE_X, REFERENCE_Y), sigmas)
    ours, theirs = (
        table(fit, [[1, 6], [1, 1], [0, 0]], divergence=d, approach=approach).prediction
        for d in (Hellinger(), "hellinger")
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-7)


def test_an_own_divergence_matches_brute_force():
    X, y, X_new, _ = regression(10)
    result = pymc_cpp.predict(
        pymc_cpp.sample_conjugate(X, y, sigma=1.0), X_new, divergence=Cauchy()
    )
    gap, slope, *variances = oracle.refits(*oracle.linear_joint(X, X_new, 0, 100, 1), y, 0).T
    expected = minimize_scalar(lambda a: Cauchy().value(gap + slope * a, *variances).sum()).x
    assert flat(result, "cpp", "y")[0, 0] == pytest.approx(expected, abs=1e-6)
    assert result["cpp"].attrs["divergence"] == "Cauchy"


def test_a_wrong_derivative_is_refused():
    wrong = Cauchy()
    wrong.derivative = lambda *arguments: -Cauchy().derivative(*arguments)
    with pytest.raises(ValueError, match="does not match the slope"):
        table(pymc_cpp.sample_conjugate(REFERENCE_X, REFERENCE_Y), [[1, 6]], divergence=wrong)
