"""Scores and probabilities from log densities alone."""

import numpy as np
import pytest
from scipy import stats

from pymc_cpp.core.robust import tails
from pymc_cpp.core.robust.driver import KnownRows


@pytest.mark.parametrize("size", [1, 5])
@pytest.mark.parametrize("simulated", [True, False])
def test_the_scores_of_normal_vectors_are_those_of_their_chi_squares(size, simulated):
    rng = np.random.default_rng(0)
    squares = np.r_[rng.chisquare(size, 2000), 30, 60, 1e5]
    densities = np.tile(-squares / 2, (3, 1))
    reference = tails.Reference.of_other_rows(densities, size, 0.88)
    if simulated:
        reference = tails.Reference.of_replicates(-rng.chisquare(size, (4000, len(squares))) / 2)
    scores = tails.loo_scores(densities, reference, squares > 0, discrete=False)
    exact = stats.norm.isf(stats.chi2.sf(squares, size) / 2)
    far = (exact > 2) & np.isfinite(exact)
    np.testing.assert_allclose(scores[far], exact[far], rtol=0.1)
    assert scores[-1] > 250


def test_a_row_that_the_others_hardly_predict_is_not_far():
    residuals = np.random.default_rng(0).normal([200.0, 200.0], [300.0, 1.0], (400, 2))
    reference = tails.Reference(np.array(-0.5), np.sqrt(np.array(0.5)), np.sqrt(8))
    wide, sharp = tails.loo_scores(
        -(residuals**2) / 2, reference, np.zeros(2, bool), discrete=False
    )
    assert wide < 2
    assert sharp > 150


@pytest.mark.parametrize("noise", [stats.norm, stats.t(4)])
def test_errors_are_found_and_a_heavy_tail_is_kept(noise):
    scores, rows = noise.rvs(size=1000, random_state=0), np.arange(1000)
    known = KnownRows(rows < 0, rows == 2)
    assert np.mean(tails.error_probability(scores, known) > 0.5) < 0.003
    scores[:3] = 60, -1e5, 8
    assert tails.error_probability(scores, known)[:3] == pytest.approx([1, 1, 0], abs=0.02)


def test_the_signed_scores_of_right_counts_are_normal():
    counts = np.random.default_rng(1).poisson(2, (401, 3000))
    densities = stats.poisson.logpmf(counts, 2)
    reference = tails.Reference.of_replicates(densities[1:])
    sizes = tails.loo_scores(densities[:1], reference, counts[0] >= 0, discrete=True)
    assert stats.kstest(tails.signed(sizes, counts[0], counts[1:]), "norm").statistic < 0.03
