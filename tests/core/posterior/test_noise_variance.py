"""The paper's transform of the noise variance."""

import numpy as np
import oracle
import pytest
import zoo
from helpers import ONE_SIDED, flat, regression, table, with_sigma

import pymc_cpp


def conjugate(X, y, **options):
    options = dict(prior_cov=1e6, a0=1e-3, b0=1e-9, draws=50, random_seed=0) | options
    return pymc_cpp.sample_conjugate(X, y, **options)


@pytest.mark.filterwarnings("ignore:.*look like outliers")
@ONE_SIDED
def test_variance_transforms():
    X, y, X_new, _ = regression(200)
    y[:10] += 20
    fit = conjugate(X, y, chains=1, prior_cov=0.1)
    variances = flat(fit, "posterior", "sigma") ** 2
    for transform, expected in [
        (np.sqrt, np.sqrt(variances)),
        ("truncate", np.minimum(variances, np.quantile(variances, 0.9))),
    ]:
        found = table(fit, X_new, variance_transform=transform)
        np.testing.assert_allclose(
            found.astype(float),
            table(with_sigma(fit, expected**0.5), X_new).astype(float),
            rtol=1e-8,
        )
    np.testing.assert_allclose(table(fit, X_new, variance_transform="scale").sd, 1.1, atol=0.25)
    robust = [
        table(fit, X_new, robust=True, variance_transform=f).sd for f in (None, lambda v: 4 * v)
    ]
    np.testing.assert_allclose(robust[1], 2 * robust[0], rtol=1e-4)
    with pytest.raises(ValueError, match="one sampled scalar"):
        table(conjugate(X, y, sigma=1.0), X_new, variance_transform="truncate")


def test_a_transform_of_a_precision():
    model, idata = zoo.fitted("scalar_slopes_and_precision")
    found = table(idata, zoo.NEW, model=model, variance_transform=lambda v: 0.49).prediction
    joint = zoo.CASES["scalar_slopes_and_precision"].joint({"tau": 1 / 0.49})
    expected = [oracle.minimiser(oracle.refits(*joint, zoo.Y, row)) for row in range(zoo.M)]
    np.testing.assert_allclose(found, expected, atol=1e-7)
