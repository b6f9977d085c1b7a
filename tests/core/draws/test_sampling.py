"""The sampled mean and its bound, against values that are known at every draw."""

import numpy as np
import pytest

from pymc_cpp.core.draws.estimate import Estimate, Evaluation, solve_pending
from pymc_cpp.core.draws.sampling import correct_by_sample
from pymc_cpp.core.linalg.by_draw import Lookup

U, ROWS, ALLOWED = 1000, 400, 0.01


def sampled(values, inverse, smooth=True):
    """Return the estimate, and how often each row was solved."""
    solves = np.zeros(len(values))

    def evaluate(points, rows):
        for point in points:
            solves[rows] += 1
            allowed = np.full((1, len(rows)), ALLOWED)
            yield Evaluation(
                values[None, rows, point], allowed, np.resize(smooth, len(values))[rows]
            )

    m = len(values)
    guess = Estimate([Lookup.constant(np.full(m, 4.0))], np.zeros(m), np.arange(m))
    return solve_pending(correct_by_sample(guess, evaluate, inverse), evaluate, inverse), solves


@pytest.mark.parametrize("repeats", [1, 6])
@pytest.mark.parametrize("shape", [100.0, 4.0], ids=["symmetric", "skewed"])
def test_the_mean_keeps_its_bound_and_takes_the_solves_that_its_spread_needs(shape, repeats):
    rng = np.random.default_rng(0)
    spread = np.geomspace(1e-3, 0.05, ROWS)[:, None]
    values = 5 + spread * rng.gamma(shape, shape**-0.5, (ROWS, U))
    inverse = np.repeat(np.arange(U), rng.integers(1, repeats + 1, U))
    estimate, solves = sampled(values, inverse)
    errors = np.sort(np.abs(estimate.quantities[0].mean() - values[:, inverse].mean(axis=1)))
    # The bound is statistical: about one row in a thousand that are at the limit just misses it.
    assert errors[-2] <= ALLOWED
    assert errors[-1] <= 1.3 * ALLOWED
    assert 0 < estimate.error.max() <= 1
    assert solves[0] == 16
    assert 150 < solves[-1] < U / 2


def test_rows_that_jump_or_never_pass_are_solved_at_every_draw():
    values = np.random.default_rng(1).normal(size=(3, U)) * [[1e-3], [1e-3], [1.0]]
    estimate, solves = sampled(values, np.arange(U), smooth=[True, False, True])
    assert solves[0] == 16
    np.testing.assert_array_equal(estimate.quantities[0].values()[1:], values[1:])
