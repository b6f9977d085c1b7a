"""The list of suspects."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_cpp._known_rows import known_attrs, read_known_rows
from pymc_cpp._preparation import checked_robust_fit
from pymc_cpp._results.containers import Container, read_groups
from pymc_cpp._tables import read_table
from pymc_cpp._util.progress import progress_bar
from pymc_cpp._util.threads import single_threaded_blas
from pymc_cpp.core.model.likelihoods.circular import VonMises, nearest_turn
from pymc_cpp.core.posterior import central_posterior
from pymc_cpp.core.review.expected import clean_moments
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
    DataFrame of shape (n, 8)
        A line for each training row that has a response, under its own label, the likeliest error
        first. The columns are:

        - ``observed``: the response, on the scale on which the model observes it. Labels of
          outcomes are numbered from 0.
        - ``expected`` and ``sd``: those of a clean response, as the other clean rows predict it.
          They are those before any censoring.
        - ``probability``: that the row is an error.
        - ``outlier``: whether that is above one half.
        - ``reason``: what is wrong, in words; it names every wrong cell.
        - ``suspect``: whether the row is worth a look. It is if it is dropped, if its response is
          far out under your own likelihood, or if a predictor looks wrong.
        - ``leverage``: the weight of the response in its own fitted value, were the row kept.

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
        If the flags are in doubt, or overdispersion could hide errors.
    MisfitWarning
        If the model may be wrong, and not the rows that robust mode drops.

    See Also
    --------
    robust_posterior : The posterior without the flagged rows.
    suspect_cells : The wrong cells, and what they probably were.
    pymc_cpp.plots.plot_suspects : The table, in a plot.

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
            robust, review = checked_robust_fit(specification, plain, known, "flags")
            observed, reason = specification.model.response, review.reasons(kept_too=True)
            expected, sd, leverage = clean_moments(robust)
            distance = np.nan_to_num(np.abs(observed - expected) / sd)
    if specification.attrs["likelihood"] == VonMises.__name__:
        observed, expected = nearest_turn(observed, 0.0), nearest_turn(expected, 0.0)
    columns = {"observed": observed, "expected": expected, "sd": sd}
    flags = robust.findings
    columns |= {"probability": flags.probability, "outlier": flags.outlier, "reason": reason}
    columns |= {"suspect": (reason != "") & ~known.keep, "leverage": leverage}
    order = np.lexsort((-distance, -flags.probability))
    table = pd.DataFrame(columns, specification.labels).iloc[order]
    table.attrs = known_attrs(known, specification.labels)
    return table
