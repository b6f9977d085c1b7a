"""Match new columns to a model's predictors by name, or by position where that is certain."""

from collections.abc import Sequence

import numpy as np

from pymc_cpp._tables import Table
from pymc_cpp._util.arrays import Array
from pymc_cpp._util.warning import warn
from pymc_cpp.readers.matching.copies import agreed, exact_copies
from pymc_cpp.readers.matching.covariate import POSITION_WARNING, Covariate, select

# With fewer rows on either side, their ranges tell too little about the order of the columns.
_TELLING_ROWS = 20


def match_by_name(covariates: Sequence[Covariate], new: Table) -> list[Array]:
    """Return each covariate's values for the new rows, of shape (m, k)."""
    # A NumPy array may repeat the columns of a named or a wider one, as a sum of kernels does.
    sources: list[Covariate] = []
    for covariate in sorted(covariates, key=lambda x: (x.name is None, -x.width)):
        if covariate.name is not None or not all(
            any(exact_copies(target, source.values).size for source in sources)
            for target in covariate.values.T
        ):
            sources.append(covariate)

    columns_of = {id(source): source.named_in(new) for source in sources}
    unmatched = [source for source in sources if columns_of[id(source)] is None]
    if unmatched:
        taken = {column.label for columns in columns_of.values() for column in columns or []}
        spare = [column for column in new.columns() if column.label not in taken]
        lone = unmatched[0]
        # Positions settle a lone predictor, or one matrix beside named columns.
        positional = len(sources) == 1 or (lone.width > 1 and lone.name is not None and bool(taken))
        if len(unmatched) > 1 or not positional or (new.keyed and lone.name is not None):
            raise _unmatched(unmatched, new)
        columns_of[id(lone)] = select(new, spare, None, lone.width, lone.describe())

    values = {id(x): np.column_stack([x.read(c) for c in columns_of[id(x)] or []]) for x in sources}
    if unmatched and new.labels() and (lone.width > 1 or new.misread()):
        warn(POSITION_WARNING + new.misread())
    elif unmatched:
        _check_order(lone.values, values[id(lone)])
    if len(sources) < len(covariates):
        known = np.hstack([source.values for source in sources])
        fresh = np.hstack([values[id(source)] for source in sources])
        for covariate in covariates:
            if id(covariate) not in values:
                parts = [agreed([*fresh.T[exact_copies(t, known)]], t) for t in covariate.values.T]
                values[id(covariate)] = np.column_stack(parts)
    return [values[id(covariate)] for covariate in covariates]


def _check_order(training: Array, new: Array) -> None:
    """Warn of two columns that each lie wholly in the other's training range, and not its own."""
    if len(training) < _TELLING_ROWS:
        return
    low, high = training.min(axis=0), training.max(axis=0)
    least, most = new.min(axis=0), new.max(axis=0)
    margin = (high - low) / 4
    astray = np.flatnonzero((least > high + margin) | (most < low - margin))
    inside = (least[astray, None] >= (low - margin)[astray]) & (
        most[astray, None] <= (high + margin)[astray]
    )
    if len(swaps := astray[np.argwhere(inside & inside.T)]):
        warn(
            f"Columns {swaps[0][0]} and {swaps[0][1]} of X_new seem to be swapped: each lies in "
            "the other's training range. Put them in order. If the model itself reorders them, as "
            "a kernel's active_dims can, pass the training table as X=, laid out like X_new."
        )


def _unmatched(unmatched: list[Covariate], new: Table) -> ValueError:
    described = ", ".join(covariate.describe() for covariate in unmatched)
    if any(covariate.name is None for covariate in unmatched):
        return ValueError(
            f"The model has several predictors, and X_new cannot name {described}. A NumPy array "
            "has no name, nor has a part of one that a slice or a kernel's active_dims takes. Pass "
            "the training table as X=, laid out like X_new. Or wrap each array in pm.Data and "
            "rebuild the model; there is no need to sample again."
        )
    return new.lacks(
        f"the model's predictor(s) {described}",
        "Pass a dict or DataFrame keyed by the names of the pm.Data, or pass the training "
        "columns as X=, laid out like X_new.",
    )
