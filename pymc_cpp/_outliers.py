"""The list of suspects."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_cpp._known_rows import known_attrs
from pymc_cpp._results.containers import Container
from pymc_cpp._routes import open_route

_COLUMNS = ["observed", "expected", "sd", "probability", "outlier", "reason", "suspect", "leverage"]


def outliers(
    idata: Container,
    *,
    model: Any = None,
    X: Any = None,
    var_name: str | None = None,
    drop: Any = None,
    keep: Any = None,
    detect: bool = True,
    refit: str = "auto",
    progressbar: bool = True,
) -> pd.DataFrame:
    """List the training rows by how likely they are to be errors, and say why.

    The flags are those of ``predict(..., robust=True)``, and the flagged rows are those that
    `robust_posterior` leaves out.

    Parameters
    ----------
    idata, model, X, var_name, drop, keep, detect, progressbar
        As for `predict`.
    refit : {"auto", "never", "always"}
        Whether to sample the model again with PyMC. "auto" does so where the fast route cannot read
        the model, or its result fails its check. That needs a log-likelihood for each row.

    Returns
    -------
    DataFrame of shape (n, 8)
        A line for each training row that has a response, under its own label, the likeliest error
        first. The columns are:

        - ``observed``: the response, on the scale on which the model observes it. Labels of
          outcomes are numbered from 0.
        - ``expected`` and ``sd``: those of a clean response, as the other clean rows predict it.
          They are those before any censoring. After a refit, a kept row has a part in its own.
        - ``probability``: that the row is an error.
        - ``outlier``: whether that is above one half.
        - ``reason``: what is wrong, in words; it names every wrong cell.
        - ``suspect``: whether the row is worth a look. It is if it is dropped, if its response is
          far out under your own likelihood, or if a predictor looks wrong.
        - ``leverage``: the weight of the response in its own fitted value, were the row kept.

        What has no meaning for a response, or is not known after a refit, is NaN. The attrs name
        the ``route``, and count the ``refits``. For plots, ``numbered_rows`` counts labels that
        are only positions, and ``in_order`` tells whether the labels rise along the data.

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
    options = {"progressbar": progressbar, "with_variables": False}
    route = open_route(idata, model, X, var_name, (drop, keep, detect), refit, **options)
    outlier = route.find("flags")
    table = pd.DataFrame(route.columns() | {"outlier": outlier}, route.labels)
    table["suspect"] = (table["reason"] != "") & ~route.known.keep
    distance = ((table["observed"] - table["expected"]).abs() / table["sd"]).fillna(0)
    table = table[_COLUMNS].iloc[np.lexsort((-distance, -table["probability"]))]
    attrs = known_attrs(route.known, route.labels) | route.attrs()
    attrs |= {"numbered_rows": route.numbered, "in_order": 1 * route.labels.is_monotonic_increasing}
    table.attrs = {k: np.asarray(x).tolist() for k, x in attrs.items()}  # pandas compares attrs
    return table
