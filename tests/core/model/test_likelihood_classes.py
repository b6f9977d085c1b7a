"""Each likelihood's density, cdf, moments and draws describe one distribution."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pymc_cpp.core.model.likelihoods import LIKELIHOODS, mixture
from pymc_cpp.core.model.likelihoods.bounded_counts import CensoredCount, TruncatedCount
from pymc_cpp.core.model.likelihoods.contamination import Contaminated, gross_errors
from pymc_cpp.core.model.likelihoods.ordered import Ordered
from pymc_cpp.core.model.likelihoods.wrapped import Censored, Truncated, ZeroInflated, ZeroTruncated

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def likelihood(name, *parameters):
    return LIKELIHOODS[name](*(np.full((1, 1), float(x)) for x in parameters))


def one(value):
    return np.full((1, 1), float(value))


MAKERS = {
    "binomial": lambda u: likelihood("binomial", 12, u),
    "beta-binomial": lambda u: likelihood("beta_binomial", 12, 5 * u, 2),
    "many trials": lambda u: likelihood("beta_binomial", 2000, 2 + 5 * u, 3),
    "negative binomial": lambda u: likelihood("negative_binomial", 3, u),
    "wald": lambda u: likelihood("wald", 2 * u, 3, 0.5),
    "asymmetric Laplace": lambda u: likelihood("asymmetriclaplace", 2, 2 * u, 1),
    "skew-normal": lambda u: likelihood("skewnormal", 1, 2, 10 * u - 5),
    "far tail": lambda u: Truncated(likelihood("normal", 0, 1), one(10 * u), one(np.inf)),
    "truncated beta": lambda u: Truncated(likelihood("beta", 2, 3), one(u / 2), one(0.9)),
    "censored": lambda u: Censored(likelihood("lognormal", 0, 0.7), one(u), one(3)),
    "hurdle": lambda u: ZeroInflated(ZeroTruncated(likelihood("poisson", 5 * u**3)), one(0.6)),
    "gumbel": lambda u: likelihood("gumbel", 3, u),
    "logistic": lambda u: likelihood("logistic", 3, u),
    "capped": lambda u: CensoredCount(likelihood("negative_binomial", 3, u), one(1), one(6)),
    "capped trials": lambda u: CensoredCount(
        likelihood("beta_binomial", 12, 5 * u, 2), one(-np.inf), one(7)
    ),
    "truncated count": lambda u: TruncatedCount(likelihood("poisson", 9 * u), one(12), one(np.inf)),
    "truncated overdispersed": lambda u: TruncatedCount(
        likelihood("negative_binomial", 2, u), one(2), one(30)
    ),
    "truncated trials": lambda u: TruncatedCount(likelihood("binomial", 12, u), one(3), one(8)),
    "ordered": lambda u: Ordered(np.array([[[u / 2, 0.5, (1 - u) / 2]]])),
}


@pytest.mark.parametrize("name", MAKERS)
@settings(max_examples=4)
@given(u=st.floats(0.1, 0.9))
def test_draws_have_the_stated_moments_and_quantiles(name, u):
    own = MAKERS[name](u)
    drawn = own.map(lambda x: x[0]).sample(np.random.default_rng(0), 20_000)
    assert own.possible(1.0 * drawn[:, None]).all()
    assert drawn.mean() == pytest.approx(own.mean().item(), abs=4 * drawn.std() / 20_000**0.5)
    assert drawn.var() == pytest.approx(own.variance().item(), rel=0.15)
    for level in 0.1, 0.7:
        found = mixture.quantile(own, 1, level)
        assert np.mean(drawn < found) - 0.015 < level < np.mean(drawn <= found) + 0.015


@pytest.mark.parametrize("name", [x for x in MAKERS if MAKERS[x](0.5).discrete])
def test_probabilities_add_up_to_the_cdf_with_gross_errors_too(name):
    clean = MAKERS[name](0.4)
    spoiled = Contaminated(clean, gross_errors(clean, np.array([0, 1, 2, 2.0]))(clean), one(0.2))
    values = np.arange(min(np.max(clean.bounds()[1]), 900) + 1.0)[:, None]
    for own in clean, spoiled:
        np.testing.assert_allclose(
            np.exp(own.log_density(values)).cumsum(axis=0), own.cdf(values), atol=2e-3
        )
