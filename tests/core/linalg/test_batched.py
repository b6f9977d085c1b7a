"""Conditioning on all draws at once, against textbook ridge regressions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_cpp.core.linalg import batched
from pymc_cpp.core.linalg.triangular import inverse_cholesky
from pymc_cpp.core.model.matrices import ModelMatrices, NewMatrices, Prior, Scalings


@given(seed=st.integers(0, 999), n=st.integers(1, 70))
def test_the_inverse_factor_is_triangular_and_whitens(seed, n):
    root = np.random.default_rng(seed).normal(size=(3, n, n + 2))
    whiten = inverse_cholesky(root @ root.mT)
    assert not np.triu(whiten, 1).any()
    np.testing.assert_allclose(whiten @ root @ root.mT @ whiten.mT - np.eye(n), 0, atol=1e-8)


@pytest.mark.parametrize("kept", [0, 2**28])
@pytest.mark.parametrize("p", [1, 7, 40])
def test_each_draw_has_its_own_posterior(p, kept, monkeypatch):
    monkeypatch.setattr(batched, "_KEPT_BYTES", kept)
    rng, n, m, total = np.random.default_rng(p), 30, 5, 200
    X, new, y = rng.normal(size=(n, p)), rng.normal(size=(m, p)), rng.normal(size=n)
    noise, weights, offset = rng.uniform(0.5, 2, (3, n))
    prior = Prior(np.eye(p) + 0.2 * np.tri(p, k=-1), rng.normal(size=p))
    scalings = Scalings(*rng.lognormal(size=(2, total, p)), rng.lognormal(size=total))
    batch = batched.BatchedPosterior(ModelMatrices(offset, X, prior, noise), y, weights, scalings)

    means, variances, roots = np.empty((m, total)), np.empty((m, total)), []
    for t, (columns, rows, level) in enumerate(zip(*scalings, strict=True)):
        weighted, root = (X * columns).T * weights / noise / level, rows[:, None] * prior.root
        covariance = np.linalg.inv(weighted @ (X * columns) + root.T @ root)
        beta = covariance @ (weighted @ (y - offset) + root.T @ (rows * prior.target))
        means[:, t] = 3 + new * columns @ beta
        variances[:, t] = np.sum(new * columns @ covariance * (new * columns), axis=1)
        roots.append(columns[:, None] * covariance * columns)

    found = batch.moments(NewMatrices(np.full(m, 3.0), new, np.ones(m)))
    for ours, theirs in zip(
        found, (means, variances, np.tile(scalings.noise, (m, 1))), strict=True
    ):
        np.testing.assert_allclose(ours.rows(slice(1, 4)).values(), theirs[1:4], rtol=1e-7)
        np.testing.assert_allclose(ours.mean(), theirs.mean(axis=1), rtol=1e-7)
        np.testing.assert_allclose(ours.variance(), theirs.var(axis=1), rtol=1e-7)
    by_axis = np.array([batch.deviations(np.tile(x[:, None], total)) for x in np.eye(p)])
    np.testing.assert_allclose(np.einsum("kit,kjt->tij", by_axis, by_axis), roots, atol=1e-8)
