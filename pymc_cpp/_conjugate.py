"""Exact draws of the paper's normal-inverse-gamma regression."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cpp._results.containers import Container, new_container
from pymc_cpp._results.groups import provenance
from pymc_cpp._tables import read_response, read_table
from pymc_cpp._tables.labels import storable
from pymc_cpp._util.arguments import Seed, positive_integer, positive_number, seed_entropy
from pymc_cpp._util.arrays import Array
from pymc_cpp.core.linalg.dense import DensePosterior
from pymc_cpp.core.model.matrices import ModelMatrices
from pymc_cpp.readers.conjugate import CONJUGATE_MARK, conjugate_prior, stored_index


def sample_conjugate(
    X: Any,
    y: Any,
    *,
    prior_mean: Any = 0.0,
    prior_cov: Any = 100.0,
    a0: float = 0.1,
    b0: float = 0.1,
    sigma: float | None = None,
    draws: int = 500,
    chains: int = 4,
    random_seed: Seed = None,
) -> Container:
    """Draw exactly from the posterior of the paper's linear model, without MCMC.

    The model is ``y ~ N(X @ beta, sigma**2)``, ``beta ~ N(prior_mean, sigma**2 * prior_cov)`` and
    ``sigma**2 ~ InverseGamma(a0, b0)``. `predict` needs no model for the result.

    Parameters
    ----------
    X : array or DataFrame of shape (n, p) or (n,)
        Used as given: no intercept is added.
    y : array or Series of shape (n,)
    prior_mean : float or array of shape (p,)
    prior_cov : float, or array of shape (p,) or (p, p)
        A variance for all coefficients, one for each, or their covariance; in units of
        ``sigma**2``.
    a0, b0 : float
        Shape and scale of the prior on ``sigma**2``.
    sigma : float, optional
        The standard deviation of the noise, if it is known.
    draws, chains : int
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    InferenceData or DataTree
        Whichever the installed ArviZ uses. The posterior holds ``beta`` and ``sigma``.

    Raises
    ------
    ValueError
        If `X` and `y` are not finite or differ in length, the prior does not match the columns of
        `X`, `prior_cov` is not positive definite, or `a0`, `b0`, `sigma`, `draws` or `chains` is
        not positive.
    TypeError
        If an argument is of a type that cannot be used.

    See Also
    --------
    predict : Predict new rows from the fit.

    References
    ----------
    Roy, A. and Ghosh, M. (2026). "Conformity-Based Bayesian Projective Prediction".
    arXiv:2605.24601. https://arxiv.org/abs/2605.24601

    Examples
    --------
    >>> import pymc_cpp
    >>> fit = pymc_cpp.sample_conjugate([[1, 0], [1, 1], [1, 2]], [0.1, 1.2, 1.9], random_seed=1)
    >>> fit["posterior"]["beta"].shape
    (4, 500, 2)
    """
    table = read_table(X, "X")
    design = table.matrix()
    response = read_response(y, "y", table)
    n, p = design.shape
    labels = table.labels()
    mean, covariance = _read_prior(prior_mean, prior_cov, p, labels)
    a0, b0 = positive_number(a0, "a0"), positive_number(b0, "b0")
    shape = positive_integer(chains, "chains"), positive_integer(draws, "draws")
    generator = np.random.default_rng(seed_entropy(random_seed))

    prior = conjugate_prior(mean, covariance)(1.0)
    posterior = DensePosterior(
        ModelMatrices(np.zeros(n), design, prior, np.ones(n)), response, np.ones(n)
    )
    constants: dict[str, Any] = {"a0": a0, "b0": b0}
    if sigma is None:
        misfit = np.square(response - design @ posterior.coefficients).sum()
        misfit += np.square(prior.root @ posterior.coefficients - prior.target).sum()
        sigmas = np.sqrt((b0 + misfit / 2) / generator.gamma(a0 + n / 2, size=shape))
    else:
        constants["known_sigma"] = positive_number(sigma, "sigma")
        sigmas = np.full(shape, float(sigma))
    deviations = generator.standard_normal((*shape, p)) @ posterior.covariance_root.T
    beta = posterior.coefficients + sigmas[..., None] * deviations

    name = getattr(y, "name", None)
    name = name if isinstance(name, str) and name not in ("obs", "chain", "draw") else "y"
    rows, columns = {"obs": storable(table.index)}, {"coef": list(labels or range(p))}
    constants |= {
        **stored_index(table.index),
        "X": (("obs", "coef"), design),
        "prior_mean": ("coef", mean),
        "prior_cov": (("coef", "coef_other"), covariance),
    }
    attrs = provenance()
    return new_container(
        {
            "posterior": xr.Dataset(
                {"beta": (("chain", "draw", "coef"), beta), "sigma": (("chain", "draw"), sigmas)},
                {"chain": np.arange(chains), "draw": np.arange(draws), **columns},
                attrs,
            ),
            "observed_data": xr.Dataset(
                {name.replace("/", "_"): ("obs", response.copy())}, rows, attrs
            ),
            "constant_data": xr.Dataset(constants, rows | columns, attrs | {CONJUGATE_MARK: 1}),
        }
    )


def _read_prior(
    prior_mean: Any, prior_cov: Any, p: int, labels: tuple[str, ...] | None
) -> tuple[Array, Array]:
    def read(value: Any, argument: str, shapes: list[tuple[int, ...]]) -> Array:
        if labels and isinstance(value, pd.Series | pd.DataFrame):
            value = value.rename(index=str).reindex(labels)
            value = value.rename(columns=str).reindex(columns=labels) if value.ndim == 2 else value
        array = np.array(value, dtype=float)
        if array.shape not in shapes or not np.isfinite(array).all():
            raise ValueError(
                f"{argument} must be finite, with one of the shapes {shapes} for these {p} "
                f"columns and with their names if it has any; it has shape {array.shape}."
            )
        return array

    mean = read(prior_mean, "prior_mean", [(), (p,)]) * np.ones(p)
    covariance = read(prior_cov, "prior_cov", [(), (p,), (p, p)])
    if covariance.ndim < 2:
        covariance = covariance * np.eye(p)
    variances = np.diag(covariance)
    if variances.min() > 0:
        correlation = covariance / np.sqrt(np.outer(variances, variances))
        if np.allclose(correlation, correlation.T) and np.linalg.eigvalsh(correlation)[0] > 1e-15:
            return mean, covariance
    raise ValueError("prior_cov must be positive, or a symmetric positive definite matrix.")
