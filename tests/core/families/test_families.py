"""Each family's density, quantiles, variance and draws, against SciPy's."""

import numpy as np
import pytest
from scipy import stats

from pymc_cpp.core.families import FAMILIES, Moments

CASES = {"normal": ([], stats.norm(1, 2)), "t": ([np.array([6.0])], stats.t(6, 1, 2))}


@pytest.mark.parametrize("name", CASES)
def test_a_family_with_known_parameters(name):
    (shape, truth), y = CASES[name], np.array([-9.0, 0.5, 4.0])
    found = FAMILIES[name].log_likelihood((y - 1) / 2, *shape) - np.log(2)
    np.testing.assert_allclose(found, truth.logpdf(y))

    family, working = FAMILIES[name].fit(y, [[*shape, 1.0, 2.0]])
    assert (working.precisions is None) == family.exact == (not family.approximation())
    moments = Moments(*(np.full((3, 4000), value) for value in (1.0, 4.0, 4.0)))
    np.testing.assert_allclose(family.log_density(moments, y), truth.logpdf(y), atol=1e-4)
    np.testing.assert_allclose(family.quantile(moments, 0.9), truth.ppf(0.9), atol=1e-4)
    np.testing.assert_allclose(family.variance(moments.variance, moments.noise), truth.var())
    family.sample(moments, 0, 5, draws := np.random.default_rng(0).normal(size=(3, 4000)))
    assert stats.kstest(draws.ravel(), truth.cdf).pvalue > 0.001
