"""The list of suspects."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_cpp._known_rows import known_attrs, read_known_rows
from pymc_cpp._preparation import checked_robust_fit
from pymc_cpp._results.containers import Container, read_groups
from pymc_cpp._results.flags import describe_rows
from pymc_cpp._tables import read_table
from pymc_cpp._util.arrays import Array
from pymc_cpp._util.progress import progress_bar
from pymc_cpp._util.threads import single_threaded_blas
from pymc_cpp.core.draws.solver import DrawSolver
from pymc_cpp.core.laplace.information import MASSES, NODES
from pymc_cpp.core.model.latent_gaussian import LatentGaussianModel
from pymc_cpp.core.model.likelihoods import mixture
from pymc_cpp.core.model.likelihoods.circular import VonMises, nearest_turn
from pymc_cpp.core.model.likelihoods.noise import AdditiveNoise
from pymc_cpp.core.posterior import ConditionalPosterior, central_posterior
from pymc_cpp.core.robust.driver import RobustFit
from pymc_cpp.core.robust.errors import union
from pymc_cpp.core.robust.weighting import working_variance
from pymc_cpp.readers import Fit, read_fit


def outliers(
    idata: Container,
    *,
    model: Any = None,
    X: Any = None,
    var_name: str | None = None,
    drop: Any = None,
    keep: Any = None,
    detect: bool = True,
    progressbar: bool = True,
) -> pd.DataFrame:
    """List the training rows by how likely they are to be errors, and say why.

    The flags are those of ``predict(..., robust=True)``, and the flagged rows are those that
    `robust_posterior` leaves out.

    Parameters
    ----------
    idata, model, X, var_name, drop, keep, detect, progressbar
        As for `predict`.

    Returns
    -------
    DataFrame of shape (n, 6)
        A line for each training row that has a response, under its own label, the most suspect
        first. The columns are:

        - ``observed``: the response, on the scale on which the model observes it. Labels of
          outcomes are numbered from 0.
        - ``expected`` and ``sd``: those of a clean response, as the other clean rows predict it.
          They are those before any censoring.
        - ``probability``: that the row is an error.
        - ``outlier``: whether that is above one half.
        - ``reason``: what is wrong, in words; empty for a row that conforms.

    Raises
    ------
    ValueError
        If the model is not supported, the draws did not come from the model and its data, or
        `drop` or `keep` does not name rows clearly.
    TypeError
        If `idata` is not an InferenceData or a DataTree, or another argument is of a type that
        cannot be used.

    Warns
    -----
    CPPWarning
        If a whole group or a run is flagged, the flags are in doubt, or overdispersion could hide
        errors.

    See Also
    --------
    robust_posterior : The posterior without the flagged rows.
    pymc_cpp.plots.plot_conformity : The same rows, in a plot.

    References
    ----------
    Box, G. E. P. and Tiao, G. C. (1968). "A Bayesian approach to some outlier problems".
    Biometrika 55(1).

    Examples
    --------
    >>> import numpy as np, pymc_cpp
    >>> x = np.linspace(0, 1, 40)
    >>> y = x + np.random.default_rng(0).normal(0, 0.1, 40)
    >>> y[7] += 3
    >>> fit = pymc_cpp.sample_conjugate(np.c_[x**0, x], y, random_seed=0)
    >>> suspects = pymc_cpp.outliers(fit)
    >>> suspects.loc[suspects["outlier"], "reason"].to_dict()
    {7: 'response is far above what is expected'}
    """
    with single_threaded_blas(), progress_bar(progressbar):
        training = None if X is None else read_table(X, "X")
        specification = read_fit(Fit(read_groups(idata)), model, var_name, training)
        known = read_known_rows(specification.labels, drop, keep, detect)
        with np.errstate(all="ignore"):  # a likelihood is often evaluated far in its tails
            plain = central_posterior(specification.model)
            robust = checked_robust_fit(specification, plain, known, "flags")
            observed = specification.model.response
            expected, sd = _expected(specification.model, robust)
            distance = np.nan_to_num(np.abs(observed - expected) / sd)
    flags = describe_rows(robust.findings, known)
    if specification.attrs["likelihood"] == VonMises.__name__:
        observed, expected = nearest_turn(observed, 0.0), nearest_turn(expected, 0.0)
    columns = {"observed": observed, "expected": expected, "sd": sd}
    columns |= {key: flags[key] for key in ("probability", "outlier", "reason")}
    order = np.lexsort((-distance, -flags["probability"]))
    table = pd.DataFrame(columns, specification.labels).iloc[order]
    table.attrs = known_attrs(known, specification.labels)
    return table


def _expected(plain: LatentGaussianModel, robust: RobustFit) -> tuple[Array, Array]:
    """Return each row's leave-one-out mean and sd; in a flagged group, those of a new group."""
    posterior, account = robust.posterior, robust.findings.account
    mean, sd, leverage = DrawSolver(posterior).loo_summary()
    if isinstance(likelihood := posterior.model.likelihood, AdditiveNoise):
        # The rows were weighted by a noise that is more even than the clean one, in other units.
        factor = account.noise.sd**2 / working_variance(account.noise, robust.trust)
        sd = sd * np.sqrt(leverage + (1 - leverage) * factor * likelihood.variance)
    else:
        mean, sd = _uncensored(posterior, mean, sd)
    if (apart := union(len(mean), [x for x in account.errors.sets if x.kind == "group"])).any():
        # Such a group's shift would let its rows predict one another.
        weights = plain.case_weights * ~robust.findings.outlier
        model = replace(posterior.model, latent=plain.latent, weights=weights)
        moments = central_posterior(model).loo_moments()
        mean[apart], sd[apart] = moments[0, apart], np.sqrt(moments[1, apart])
    return mean, sd


def _uncensored(posterior: ConditionalPosterior, mean: Array, sd: Array) -> tuple[Array, Array]:
    """A row that is censored at its own response could only be expected to lie at about that."""
    spread = np.sqrt(posterior.gaussian.loo.latent)
    points = posterior.loo_predictor()[:, None] + spread[:, None] * NODES
    likelihood = posterior.observation(points)
    if likelihood.uncensored() is likelihood:
        return mean, sd
    mean, variance = mixture.moments(likelihood.uncensored(), points.shape, MASSES)
    return mean, np.sqrt(variance)
