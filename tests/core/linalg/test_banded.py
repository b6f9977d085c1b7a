"""Banded algebra, and sums in a prior, against the dense path."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from pymc_cpp.core.linalg.conditioning import condition
from pymc_cpp.core.linalg.dense import DensePosterior
from pymc_cpp.core.model.band import find_band
from pymc_cpp.core.model.blocks import find_blocks
from pymc_cpp.core.model.matrices import ModelMatrices, NewMatrices, Prior


@given(
    seed=st.integers(0, 999),
    lags=st.integers(0, 3),
    shared=st.integers(0, 3),
    sums=st.integers(0, 2),
)
def test_every_array_equals_the_dense_one(seed, lags, shared, sums):
    rng, (n, m, q) = np.random.default_rng(seed), (70, 9, 40)
    p, order = q + shared, np.r_[rng.permutation(q), q + np.arange(shared)]
    design = np.c_[np.eye(q)[rng.integers(q, size=n + m)], rng.normal(size=(n + m, shared))]
    root = np.eye(p) + sum(np.diag(rng.uniform(-0.4, 0.4, p - k), -k) for k in range(lags + 1))
    design, root = sparse.csr_array(design[:, order]), sparse.csr_array(root[:, order])
    prior = Prior(root, rng.normal(size=p), 0.3, 5 * rng.random((sums, p)) if sums else None)
    find = find_band if lags else find_blocks
    sparsity, noise = find([design[:n], root], [np.arange(q)[None]]), rng.uniform(0.5, 2, n + m)
    training = ModelMatrices(rng.normal(size=n), design[:n], prior, noise[:n], sparsity=sparsity)
    y, weights = rng.normal(size=n), rng.choice([1e-60, 0.2, 1, 1], n)
    ours = condition(training, y, weights)
    dense = DensePosterior(replace(training, prior=prior.with_sums_as_rows()), y, weights)
    assert not isinstance(ours, DensePosterior)
    assert ours.log_evidence == pytest.approx(dense.log_evidence)

    new, some = (
        NewMatrices(np.zeros(m), design[n:], noise[n:]),
        sparse.csr_array(rng.random((3, n))),
    )
    for part in (
        lambda x: np.stack([x.loo.residual, x.loo.latent, np.log(x.loo.variance)]),
        lambda x: np.stack([(f := x.forecast(new)).mean, f.latent, f.loadings().variances()]),
        lambda x: x.forecast(new).influence(np.array([3, 0, 8])),
        lambda x: np.c_[x.coefficient_moments(training, np.arange(p))],
        lambda x: x.covariance_of_sums(training, some, pairs=True),
    ):
        np.testing.assert_allclose(part(ours), part(dense), 1e-7, 1e-8)
    mean, deviations = ours.draw_coefficients(training, rng, 4000)
    np.testing.assert_allclose(mean, dense.coefficients, atol=1e-8)
    whitened = np.linalg.solve(dense.covariance_root, deviations.T)
    np.testing.assert_allclose(np.cov(whitened), np.eye(p), atol=0.12)
