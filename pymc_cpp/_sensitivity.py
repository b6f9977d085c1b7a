"""What cleaning changed, and which rows each conclusion rests on."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cpp._known_rows import known_attrs
from pymc_cpp._results import advice
from pymc_cpp._results.containers import Container, read_groups
from pymc_cpp._results.report import element_name, logger
from pymc_cpp._routes import open_route
from pymc_cpp._routes.base import Route
from pymc_cpp._tables.labels import shorten
from pymc_cpp._tables.row_numbers import renumbered
from pymc_cpp._util.arguments import Seed, probability, seed_entropy
from pymc_cpp._util.arrays import Array
from pymc_cpp._util.progress import progress_bar
from pymc_cpp._util.warning import CPPWarning, warn
from pymc_cpp.core.review.influence import SD, Given, Influence, summarise
from pymc_cpp.readers.choice import find_model, is_bambi
from pymc_cpp.readers.fit import Fit

_COLUMNS = ["mean", "lower", "upper", "robust_mean", "robust_lower", "robust_upper"]
Elements = dict[str, tuple[str, int]]
"""By its label, each element's variable, and its place among that variable's flattened values."""


def sensitivity(
    idata: Container,
    *,
    model: Any = None,
    parameters: Any = None,
    ci_prob: float = 0.9,
    groups: Any = None,
    X: Any = None,
    var_name: str | None = None,
    drop: Any = None,
    keep: Any = None,
    detect: bool = True,
    refit: str = "auto",
    random_seed: Seed = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Tell what dropping the wrong rows changes, and whether a conclusion rests on a few others.

    Each set of rows that is reported has been checked, by conditioning on the other rows as
    `robust_posterior` does. Up to 5% of the rows are tried, and at least three.

    Parameters
    ----------
    idata, model, X, var_name, drop, keep, detect, refit, random_seed, progressbar
        As for `robust_posterior`. Where that refits, each set that is tried takes a refit.
    parameters : str or list of str, optional
        Variables of the posterior, or elements such as ``"beta[age]"``. By default all, but for
        those with an element for each row or group.
    ci_prob : float
        The probability of the equal-tailed intervals.
    groups : Series, array of shape (n,) or str, optional
        Each row's group, or that column's name in Bambi's data or in `X`. Whole groups are then
        left out in place of rows. The model is conditioned once without each.

    Returns
    -------
    DataFrame
        A line for each element, labelled as in ``az.summary``. The columns are:

        - ``mean``, ``lower``, ``upper``: from your own draws, with all rows.
        - ``robust_mean``, ``robust_lower``, ``robust_upper``: without the dropped rows.
        - ``row``, ``row_shift``: the kept row whose removal moves ``robust_mean`` most, and by how
          many of that posterior's sd. Both are estimates; a near tie can go either way.
        - ``overturned_by``: the fewest kept rows found whose removal takes an end of the robust
          interval across 0. An empty list means that none were found, which is no proof.

        The attrs hold the ``dropped_labels``, and the ``most`` rows that were tried.

    Raises
    ------
    ValueError
        As `robust_posterior`; or if a parameter is unknown, or a row has no group.

    Warns
    -----
    CPPWarning
        As `robust_posterior`, also for the sets that are tried.

    See Also
    --------
    pymc_cpp.plots.plot_sensitivity : The intervals side by side.
    robust_posterior : With ``drop=``, the whole posterior without such a set.

    References
    ----------
    Broderick, T., Giordano, R. and Meager, R. (2020). "An automatic finite-sample robustness
    metric: when can dropping a little data make a big difference?" arXiv:2011.14999.

    Examples
    --------
    >>> import numpy as np, pymc_cpp
    >>> x = np.r_[np.linspace(0, 1, 29), 4]
    >>> y = np.r_[np.cos(np.arange(29) * 2), 4]
    >>> fit = pymc_cpp.sample_conjugate(np.c_[x**0, x], y, random_seed=0)
    >>> table = pymc_cpp.sensitivity(fit, parameters="beta", keep=[29], random_seed=0)
    >>> table["overturned_by"].iloc[1]
    [29]
    """
    level, fit = probability(ci_prob, "ci_prob"), Fit(read_groups(idata))
    named = None if parameters is None else _named(fit, parameters)
    options = {"progressbar": progressbar, "with_variables": True}
    route = open_route(idata, model, X, var_name, (drop, keep, detect), refit, **options)
    model, labels = find_model(fit, model), route.labels
    elements = named or _by_default(fit, model, route)
    table = model.data if is_bambi(model) else X
    codes, units = (None, labels) if groups is None else _read_groups(groups, table, route)
    kept, condition = ~route.find("posterior"), _Conditioner(route, elements, random_seed)
    own = _values(fit.posterior, elements)
    start = Given(own, route.own_terms()) if kept.all() else condition(kept)
    lines: list[tuple[Any, float, list[Any]]] = []
    with np.errstate(all="ignore"), progress_bar(progressbar and route.attrs()["route"] == "fast"):
        influence = Influence(condition, kept, start, codes, level)
        for column, spread in enumerate(np.ptp(start.values, axis=0)):
            lines.append((None, np.nan, []))
            if spread > 0:
                unit, shift = influence.strongest(column)
                lines[-1] = units[unit], shift, units[influence.overturning(column)].tolist()
    condition.warn()

    estimates = np.vstack([summarise(own, level)[:SD], influence.summary[:SD]])
    result = pd.DataFrame(estimates.T, list(elements), _COLUMNS).join(
        pd.DataFrame(lines, list(elements), ["row", "row_shift", "overturned_by"], object)
    )
    result = result.astype({"row_shift": float})
    attrs = known_attrs(route.known, labels) | route.attrs()
    attrs |= {"ci_prob": level, "most": influence.most, "trusted": int(not condition.doubts)}
    result.attrs = {k: np.asarray(x).tolist() for k, x in attrs.items()}  # pandas compares attrs
    result.attrs |= {"dropped_labels": labels[~kept].tolist(), "unit": "row"}
    result.attrs |= {} if groups is None else {"unit": "group"}
    return result


class _Conditioner:
    """Conditions on many sets of rows, and saves what is to be said of them until the end."""

    def __init__(self, route: Route, elements: Elements, seed: Seed) -> None:
        self._route, self._elements, self._seed = route, elements, seed_entropy(seed)
        self._count, self._said = 0, dict[str, None]()
        self.doubts: list[str] = []

    def __call__(self, kept: Array) -> Given:
        with warnings.catch_warnings(record=True, action="always", category=CPPWarning) as said:
            # With one seed, two sets differ by less Monte Carlo error.
            found = self._route.condition(kept, np.random.default_rng(self._seed))
            names = {name for name, _ in self._elements.values()}
            advice.warn_of_lost_variables(sorted(names - set(map(str, found.posterior))))
        self._said |= dict.fromkeys(str(x.message) for x in said if x.category is CPPWarning)
        self._count += 1
        self.doubts += [found.doubt] if found.doubt else []
        return Given(_values(found.posterior, self._elements), found.terms)

    def warn(self) -> None:
        for message in self._said:
            warn(message)
        if self.doubts:
            warn(
                f"{len(self.doubts)} of the {self._count} posteriors behind this table failed "
                f"their check. {self.doubts[0]} Confirm a set of rows by sampling without it."
            )


def _elements(fit: Fit, name: str) -> Elements:
    variable = fit.posterior[name].isel(chain=0, draw=0, drop=True)
    places = enumerate(np.ndindex(variable.shape))
    return {element_name(variable, index): (name, flat) for flat, index in places}


def _named(fit: Fit, parameters: Any) -> Elements:
    """Return the elements that the user has named, by their variable or their own label."""
    known = [str(x) for x in fit.posterior if not str(x).endswith("__")]
    chosen: Elements = {}
    for label in parameters if pd.api.types.is_list_like(parameters) else [parameters]:
        owners = [x for x in known if x == label or str(label).startswith(f"{x}[")]
        own = {k: x for name in owners for k, x in _elements(fit, name).items()}
        if label not in known and label not in own:
            raise ValueError(
                f"The posterior has no parameter {label!r}. It has {shorten(own or known, 50)}."
            )
        chosen |= _elements(fit, label) if label in known else {label: own[label]}
    if not chosen:
        raise ValueError(f"parameters is empty. Leave it out, or use some of {shorten(known, 50)}.")
    return chosen


def _by_default(fit: Fit, model: Any, route: Route) -> Elements:
    """Return the elements of all variables that have none for each row or group."""
    shapes = {str(x): fit.values(str(x)).shape[1:] for x in fit.posterior}
    # Where responses are missing, the posterior holds those, and all responses together.
    lengths = {
        len(route.labels),
        *(x.size for x in fit.observed.values()),
        *shapes.get(route.name, ()),
    }
    left_out = {x for x in shapes if x.endswith("__") or lengths & {*shapes[x], np.prod(shapes[x])}}
    left_out |= {route.name, f"{route.name}_unobserved"} & set(shapes)
    if is_bambi(model):
        left_out |= {x for x in shapes if "__factor_dim" in str(fit.posterior[x].dims)}
    elif model is not None:
        from pymc_cpp.readers.pymc.model.grouped import by_group  # it imports PyMC

        left_out |= by_group(model, shapes)
    if not (names := [x for x in shapes if x not in left_out]):
        raise ValueError(
            f"Each of {shorten(shapes, 50)} has an element for each row or group. Name those "
            "that you want as parameters=."
        )
    if omitted := [x for x in shapes if x in left_out and not x.endswith("__")]:
        logger.info(
            f"The table leaves out {shorten(omitted)}, which have an element for each row or "
            "group. To include any, name them in parameters=."
        )
    return {label: x for name in names for label, x in _elements(fit, name).items()}


def _values(posterior: xr.Dataset, elements: Elements) -> Array:
    """Return the draws of k elements, (T, k); NaN for those that the posterior lacks."""
    fit = Fit({"posterior": posterior})
    names = {name for name, _ in elements.values() if name in posterior}
    draws = {name: fit.values(name).reshape(fit.size, -1) for name in names}
    lost = np.full(fit.size, np.nan)
    return 1.0 * np.column_stack(
        [draws[name][:, flat] if name in names else lost for name, flat in elements.values()]
    )


def _read_groups(groups: Any, table: Any, route: Route) -> tuple[Array, pd.Index]:
    """Return each row's group as a code, (n,), and the groups' labels."""
    if isinstance(groups, str):
        if groups not in (columns := list(getattr(table, "columns", ()))):
            raise ValueError(
                f"groups={groups!r} is no column of Bambi's data or of X, which has "
                f"{shorten(columns)}. Use one of those, or pass each row's group."
            )
        groups = table[groups]
    labels = route.labels
    if route.numbered and isinstance(groups, pd.Series):
        groups = renumbered(groups, labels, route.numbered, "groups")
    elif route.numbered and np.shape(groups) == (route.numbered,):
        groups = np.asarray(groups)[labels]  # it also has any rows whose response is missing
    if isinstance(groups, pd.Series) and groups.index.is_unique and labels.isin(groups.index).all():
        groups = groups.set_axis(groups.index.to_flat_index())[labels]
    if np.shape(groups) != labels.shape or pd.isna(groups := pd.Index(groups)).any():
        raise ValueError(
            f"groups must give a group for each of the {len(labels)} rows with a response: in the "
            "order of the data, or as a Series that is indexed by the rows' labels."
        )
    codes, names = groups.factorize()
    if len(names) < 2:
        raise ValueError("All rows are in one group, so none can be left out. Leave groups out.")
    return codes, names
