"""Block elimination, and the far field, against the dense path."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from pymc_cpp.core.linalg.block_sparse import BlockSparsePosterior
from pymc_cpp.core.linalg.conditioning import condition, log_evidence
from pymc_cpp.core.linalg.dense import DensePosterior
from pymc_cpp.core.model.blocks import find_blocks
from pymc_cpp.core.model.matrices import ModelMatrices, NewMatrices, Prior
from pymc_cpp.core.objective import far_field, minimiser
from pymc_cpp.core.objective.divergences import Bhattacharyya, DensityPower, Hellinger

DIVERGENCES = [Bhattacharyya(), Hellinger(), DensityPower(1.0), DensityPower(0.3)]


def hierarchy(seed, n=200, groups=30, q=1, second=0, shared=3, m=25):
    """Group effects of width q, a crossed factor, and priors that tie the groups to a mean."""
    rng = np.random.default_rng(seed)
    level = np.eye(groups)[np.r_[rng.integers(groups - 1, size=n), rng.integers(groups, size=m)]]
    parts = [level * rng.normal(1, k, size=(n + m, 1)) for k in range(q)]
    parts += [np.eye(second)[rng.integers(second, size=n + m)]] if second else []
    design = sparse.csr_array(np.hstack([*parts, rng.normal(size=(n + m, shared))]))
    p = design.shape[1]
    root = np.diag(rng.uniform(0.5, 2, p))
    root[:groups, -1] -= 0.7 * bool(shared)
    prior = Prior(sparse.csr_array(root), rng.normal(size=p))
    variables = np.split(np.arange(q * groups + second), groups * np.arange(1, q + bool(second)))
    blocks = find_blocks([design[:n], prior.root], [x[None] for x in variables])
    offset, noise = rng.normal(size=n + m), rng.uniform(0.5, 2, n + m)
    y = offset[:n] + design[:n] @ rng.normal(size=p) + rng.normal(size=n)
    training = ModelMatrices(offset[:n], design[:n], prior, noise[:n], sparsity=blocks)
    return training, y, NewMatrices(offset[n:], design[n:], noise[n:])


def covariance(loadings):
    same = loadings.keys[:, None] == loadings.keys
    return loadings.shared @ loadings.shared.T + (same * loadings.own[:, None] * loadings.own).sum(
        -1
    )


@given(
    seed=st.integers(0, 999),
    q=st.integers(1, 3),
    second=st.sampled_from([0, 5, 20, 55]),
    shared=st.sampled_from([0, 1, 4]),
)
def test_every_array_equals_the_dense_one(seed, q, second, shared):
    training, y, new = hierarchy(seed, 400, 60, q, second, shared)
    weights = np.random.default_rng(seed).choice([1e-60, 0.2, 1, 1], len(y))
    ours, dense = BlockSparsePosterior(training, y, weights), DensePosterior(training, y, weights)
    assert training.sparsity.width == q
    assert ours.log_evidence == pytest.approx(dense.log_evidence)
    assert log_evidence(training, y, weights) == pytest.approx(dense.log_evidence)
    for name in ("residual", "latent", "variance"):
        np.testing.assert_allclose(getattr(ours.loo, name), getattr(dense.loo, name), 1e-9, 1e-10)
    first, second = ours._forecast(new), dense.forecast(new)
    for part in (
        lambda x: x.mean,
        lambda x: x.variance,
        lambda x: x.influence(np.array([3, 0, 9])),
        lambda x: covariance(x.loadings()),
    ):
        np.testing.assert_allclose(part(first), part(second), atol=1e-10)


@pytest.mark.parametrize("divergence", DIVERGENCES)
@pytest.mark.parametrize("tolerance", [1e-3, 1e-6])
@pytest.mark.parametrize(
    "design", [dict(groups=300), dict(groups=900, q=2), dict(groups=200, second=100)]
)
@pytest.mark.many_cases(stacks=1)
def test_the_far_field_keeps_its_bound_and_the_global_minimum(design, tolerance, divergence):
    training, y, new = hierarchy(0, 3000, m=150, **design)
    y[::100] += 25
    posterior = condition(training, y)
    forecast = posterior.forecast(new)
    plain = replace(forecast, coupling=None, sparse_influence=None)
    exact, exact_status = minimiser.minimise(divergence, posterior.loo, plain)
    found, status = minimiser.minimise(divergence, posterior.loo, forecast, tolerance)
    assert np.all(np.abs(found - exact) <= tolerance * np.sqrt(forecast.variance))
    assert np.mean(status == exact_status) > 0.99

    points = exact + np.array([[0.01], [-0.02], [0.02]])
    ours, theirs = (
        minimiser.slopes(divergence, posterior.loo, x, points, 1.0, tolerance)
        for x in (forecast, plain)
    )
    convex = (ours[2] * theirs[2]) > 0
    gap = np.abs(ours[0] - theirs[0]) / theirs[1] / np.sqrt(forecast.variance)
    assert convex.mean() > 0.5
    assert gap[convex].max() <= 1.01 * tolerance


@pytest.mark.parametrize("divergence", DIVERGENCES)
@pytest.mark.parametrize("tolerance", [1e-4, 1e-7])
def test_sorting_by_weight_serves_most_rows_within_its_bound(tolerance, divergence):
    training, y, new = hierarchy(4, 3000, 60, second=55, m=100)
    y[::100] += 12
    weights = np.random.default_rng(0).choice([1e-60, 0.2, 1, 1], len(y))
    posterior = BlockSparsePosterior(training, y, weights)
    forecast, loo = posterior.forecast(new), posterior.loo
    influence = forecast.sparse_influence(slice(None))
    packed = minimiser._pack(divergence, loo, 1.0)
    shift, _, certain = far_field.solve_by_weight(
        divergence, influence, forecast.variance, packed, tolerance
    )
    error = np.abs(forecast.mean + shift - minimiser.minimise(divergence, loo, forecast)[0])
    assert certain.mean() > 0.9
    assert np.all(error * certain <= tolerance * np.sqrt(forecast.variance))


def test_the_short_cut_serves_nearly_all_rows_of_an_ordinary_hierarchy():
    training, y, new = hierarchy(1, 5000, 500, m=200)
    posterior, divergence = condition(training, y), DensityPower(1.0)
    forecast, packed = posterior.forecast(new), minimiser._pack(divergence, posterior.loo, 1.0)
    found = far_field.solve_by_group(divergence, forecast.coupling, forecast.variance, packed, 1e-6)
    assert found[2].mean() > 0.9


def test_a_new_row_in_two_groups():
    training, y, new = hierarchy(2)
    new = replace(new, design=(new.design + new.design[::-1]) / 2)
    expected = DensePosterior(training, y, np.ones(len(y))).forecast(new).variance
    np.testing.assert_allclose(condition(training, y).forecast(new).variance, expected)


def test_rows_that_alone_fix_their_group_go_to_the_dense_path():
    training, y, _ = hierarchy(3, n=40)
    assert isinstance(condition(training, y), BlockSparsePosterior)
    assert isinstance(condition(replace(training, noise=1e-12 * training.noise), y), DensePosterior)
