"""Gaussian processes with any kernel, against brute force on PyMC's own covariance matrix."""

import numpy as np
import oracle
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import flat, thinned, unfitted
from pymc.gp import cov
from pytensor.compile.mode import Mode

import pymc_cpp

pytestmark = pytest.mark.filterwarnings("ignore:CPP departs", "ignore:.*look like outliers")

N, M = 14, 3
rng = np.random.default_rng(0)
X = np.column_stack([rng.uniform(0.1, 3, (N + M, 2)), np.arange(N + M) % 2])
X[N] = X[2]  # shares all but its noise with a training row
Y = np.sin(X[:N, 0]) + 0.3 * rng.normal(size=N)
FIRST, BOTH = dict(input_dim=3, active_dims=[0]), dict(input_dim=3, active_dims=[0, 1])

KERNELS = {
    "one scale for each input": lambda a: cov.ExpQuad(ls=pt.stack([a, 2 * a]), **BOTH),
    "matern": lambda a: cov.Matern32(ls=a, **BOTH) + cov.Matern12(ls=2 * a, **FIRST),
    "periodic": lambda a: cov.Periodic(period=2, ls=a, **BOTH) * cov.RatQuad(alpha=2, ls=3, **BOTH),
    "cosine": lambda a: cov.Cosine(ls=4 * a, **FIRST) + cov.Constant(a),
    "polynomial": lambda a: cov.Polynomial(c=a, d=2, offset=0.5, **BOTH),
    "white noise": lambda a: cov.Linear(c=a, **BOTH) + cov.WhiteNoise(a),
    "power": lambda a: cov.Exponential(ls=a, **BOTH) ** 2,
    "gibbs": lambda a: cov.Gibbs(lengthscale_func=lambda x: a + 0.2 * x, **FIRST),
    "warped": lambda a: cov.WarpedInput(
        cov_func=cov.ExpQuad(2, 0.5), warp_func=lambda x: pt.tanh(a * x), **BOTH
    ),
    "scaled": lambda a: cov.ScaledCov(
        cov_func=cov.ExpQuad(1, 1.0), scaling_func=lambda x: pt.exp(-a * x), **FIRST
    ),
    "coregion": lambda a: (
        cov.ExpQuad(ls=a, **FIRST)
        * cov.Coregion(3, W=np.array([[1.0], [0.4]]), kappa=a * np.ones(2), active_dims=[2])
    ),
}


def assert_matches_brute_force(kernel, noise):
    def body():
        a = pm.HalfNormal("a")
        gp = pm.gp.Marginal(cov_func=kernel(a))
        gp.marginal_likelihood("y", pm.Data("X", X[:N]), Y, noise(a))

    model, idata = unfitted(body)
    idata = thinned(idata, [0, 1])
    found = flat(pymc_cpp.predict(idata, X[N:], model=model), "cpp", "y")
    for a, row_values in zip(flat(idata, "posterior", "a"), found, strict=True):
        a = pt.constant(a, dtype="float64")
        total = kernel(a) + (noise(a) if callable(noise(a)) else cov.WhiteNoise(noise(a)))
        joint = total(X).eval(mode=Mode(linker="py", optimizer=None)) + 1e-6 * np.eye(N + M)
        refits = (oracle.refits(np.zeros(N + M), joint, Y, row) for row in range(M))
        np.testing.assert_allclose(row_values, [oracle.minimiser(t) for t in refits], atol=1e-6)


@pytest.mark.parametrize("name", KERNELS)
def test_kernel(name):
    assert_matches_brute_force(KERNELS[name], lambda a: a / 2)


def test_noise_that_depends_on_the_inputs():
    def noise(a):
        return cov.WhiteNoise(a) * cov.Linear(c=-1, **FIRST)

    assert_matches_brute_force(KERNELS["one scale for each input"], noise)
