"""A cleaned fit without the dropped rows, for ArviZ's scores and checks."""

import re

import numpy as np
import xarray as xr

from pymc_cpp._preparation import Attrs
from pymc_cpp._results.containers import Container, read_groups, with_only
from pymc_cpp._results.rows import ROW_COUNT, RowAxes, observed_name
from pymc_cpp._routes.base import WITH_MISSING
from pymc_cpp._util.warning import warn
from pymc_cpp.readers.fit import DROPPED_ROWS


def kept_rows(fit: Container, *others: Container) -> Container:
    """Cut a cleaned fit's groups to the rows that it, and any other fits, kept.

    `robust_posterior` keeps all rows in its data, so that predictions line up with yours. But then
    ArviZ would score and plot the dropped rows too. Add any predictions first, and call this last.

    Parameters
    ----------
    fit : InferenceData or DataTree
        From `robust_posterior`. An ordinary fit counts as one that kept all rows.
    *others : InferenceData or DataTree
        Fits of other models to the same rows. For ``az.compare``, cut each by all the others.

    Returns
    -------
    InferenceData or DataTree
        A copy, in which every variable with an element for each row has only those rows. Cells of
        a table get the one dimension ``cell``. The parameters' draws do not change.

    Raises
    ------
    ValueError
        If the fits do not have the same rows, or one has been cut already.
    TypeError
        If one is not an InferenceData or a DataTree.

    See Also
    --------
    robust_posterior : Make the cleaned fit.

    Examples
    --------
    >>> import numpy as np, pymc_cpp
    >>> x = np.linspace(0, 1, 60)
    >>> y = x + np.random.default_rng(0).normal(0, 0.3, 60) + 9 * (np.arange(60) % 20 == 0)
    >>> clean = pymc_cpp.robust_posterior(pymc_cpp.sample_conjugate(np.c_[x**0, x], y))
    >>> pymc_cpp.kept_rows(clean)["observed_data"]["y"].size
    57
    """
    fits = [read_groups(x) for x in (fit, *others)]
    attrs = [x["posterior"].attrs if "posterior" in x else {} for x in fits]
    if not (cleaned := [x for x in attrs if DROPPED_ROWS in x]):
        return with_only(fit, fits[0])
    terms = fits[0].get("log_likelihood")
    if attrs[0].get("method") == WITH_MISSING and terms and "pymc_cpp_version" not in terms.attrs:
        warn(
            "The log_likelihood was computed after cleaning, and in this model the dropped "
            "responses then enter other rows' terms. Compute it before robust_posterior."
        )
    responses = [_responses(x, own, cleaned[0]) for x, own in zip(fits, attrs, strict=True)]
    count = next((int(x[ROW_COUNT]) for x in cleaned if ROW_COUNT in x), len(responses[0]))
    axes = [RowAxes.of(x, count) for x in responses]
    labels = [y.get_index(x.dims[0]) for x, y in zip(axes, responses, strict=True)]
    # Rows that are only numbered cannot be matched by label, but their responses keep their order.
    ranks = [np.argsort(x.to_numpy(), axis=None, kind="stable") for x in responses]
    for own, rank in zip(labels[1:], ranks[1:], strict=True):
        if not np.array_equal(rank, ranks[0]) or (
            own.isin(labels[0]).all() and any(own != labels[0])
        ):
            raise ValueError(
                "The fits hold other responses, or the same in another order, so their rows cannot "
                "be matched. Fit the models to the same table."
            )
    masks = [~np.isin(np.arange(count), x.get(DROPPED_ROWS, [])) for x in attrs]
    observed = set(fits[0]["observed_data"]) - {responses[0].name}
    shared = np.all(masks, axis=0)
    training = {k: x for k, x in fits[0].items() if not k.startswith("predictions")}
    cut = {k: axes[0].cut(x, shared, masks[0], observed) for k, x in training.items()}
    return with_only(fit, fits[0] | cut)


def _responses(groups: dict[str, xr.Dataset], own: Attrs, first: Attrs) -> xr.DataArray:
    """Return the observed variable that a fit's attrs name, or the first's; or its only one."""
    observed = groups.get("observed_data", xr.Dataset())
    said = (own if DROPPED_ROWS in own else first)["pymc_cpp_posterior"]
    name = observed_name(observed, re.findall("rows of (.*) that", said)[0])
    if name not in observed and len(observed) != 1:
        raise ValueError(f"A fit has no {name!r} in its observed_data. Pass the fits whole.")
    return observed[name if name in observed else next(iter(observed))]
