import numpy as np
import pytest
from scipy import special, stats

from pymc_cpp.core.sampling.hamiltonian import CHAINS, correct


@pytest.mark.parametrize("width", [3, 150])
def test_biased_starts_reach_a_skewed_and_correlated_target(width):
    """The target is a linear map of the logarithms of Gamma variables."""
    rng = np.random.default_rng(0)
    mixing = np.geomspace(0.01, 100, width)[:, None] * (np.eye(width) + 3 / width)
    unmixing = np.linalg.inv(mixing).T

    def density(points):
        logs = points @ unmixing
        return np.sum(3 * logs - np.exp(logs), axis=1), (3 - np.exp(logs)) @ unmixing.T

    starts = rng.normal(0, 0.3, (CHAINS, width)) @ mixing.T
    with np.errstate(all="ignore"):
        found = correct(density, starts, 4000, rng, forget=False)
    logs, sd = found.draws @ unmixing, np.sqrt(special.polygamma(1, 3))
    assert not found.doubtful.any()
    np.testing.assert_allclose(logs.mean(axis=0), special.digamma(3), atol=0.2 * sd)
    np.testing.assert_allclose(logs.std(axis=0), sd, rtol=0.15)
    assert stats.skew(logs.ravel()) == pytest.approx(special.polygamma(2, 3) / sd**3, abs=0.15)


def test_chains_that_cannot_cross_between_modes_are_in_doubt_if_they_should_forget():
    rng = np.random.default_rng(0)

    def density(points):
        gaps = points - 30 * np.sign(points)
        return -np.square(gaps).sum(axis=1) / 2, -gaps

    starts = rng.choice([-30, 30], (CHAINS, 2)) + rng.normal(size=(CHAINS, 2))
    assert correct(density, starts, 100, rng, forget=True).doubtful.all()


def test_chains_that_a_wrong_gradient_holds_still_are_in_doubt():
    rng = np.random.default_rng(0)

    def density(points):
        return -np.square(points).sum(axis=1) / 2, 1e4 * points

    with np.errstate(all="ignore"):
        found = correct(density, rng.normal(0, 0.5, (CHAINS, 2)), 100, rng, forget=False)
    assert found.doubtful.all()
