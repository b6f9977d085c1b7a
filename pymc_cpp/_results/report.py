"""What dropping rows did, and whether the model may be at fault and not they."""

import logging
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_cpp._results.advice import describe_sets, name_rows
from pymc_cpp._util.arrays import Array
from pymc_cpp._util.warning import MisfitWarning, warn
from pymc_cpp.core.review.misfit import Misfit
from pymc_cpp.core.review.slips import Slip
from pymc_cpp.core.robust.errors import RowSet

logger = logging.getLogger("pymc_cpp")
if not logger.level:
    logger.setLevel(logging.INFO)
if not logger.hasHandlers():  # as PyMC does: shown by default, and left to any set-up of the user's
    logger.addHandler(logging.StreamHandler())

_NAMED_ROWS, _MOVES = 10, 3
_ROUNDING = 1e-12  # a relative sd below this is that of a constant
_AS_WELL = "explains the data about as well, and takes {rows} of them for clean."
_MISFITS = {
    "log": f"A logarithm of the response{{subject}} {_AS_WELL} Try that, or a log link.",
    "curve": f"A curve in {{subject}} {_AS_WELL} Try a spline, a square or a logarithm of it.",
    "product": f"A product of {{subject}} {_AS_WELL} Try that interaction.",
    "spread": f"Noise that changes with {{subject}} {_AS_WELL} Try a model of sigma.",
    "tail": "{rows} rows lie far {subject} what your likelihood allows, and move the fit. A "
    "heavier tail explains them about as well as errors do. Try such a family, or a transform.",
    "zeros": "{rows} responses are 0, and extra zeros would explain the data as well. Unless 0 is "
    "a code for missing, try a zero-inflated or a hurdle family.",
    "place": "The predictors foretell them: {rows} lie where {subject}. Try a term for that.",
    "together": "{rows} stand together far {subject} what is expected. They may be a real "
    "subgroup: try a predictor that marks it, or a mixture.",
}
_SETS = (
    "Some rows stand apart together: {}. That may be real, as with an outstanding group or a "
    "change of regime; if so, give the model a term for it."
)
_FLAGGED_GROUP = (
    " predict still bases such a group's new rows on its own data; in robust_posterior it has none."
)


def log_dropped(labels: Any, response: Array, dropped: Array, kinds: Array) -> None:
    """Report the `dropped` rows, and count their `kinds`. All arrays have shape (n,)."""
    count, tally = dropped.sum(), Counter(kinds[dropped].tolist()).most_common()
    text = f"Dropped {count} of {len(dropped)} rows ({name_rows(labels[dropped], _NAMED_ROWS)}): "
    text += ", ".join(f"{number} {kind}" for kind, number in tally) + "."
    if np.isfinite(response).all():
        before, after = _distinct(response.mean(), response[~dropped].mean())
        text += f"\nThe mean response goes from {before} to {after}."
    logger.info(text)


def _distinct(first: Any, second: Any) -> tuple[str, str]:
    """Write two numbers with four digits, or as many as show two digits of their difference."""
    relative = abs(first - second) / max(abs(first), abs(second), 1e-300)
    whole = np.log10(max(abs(first), abs(second), 1)) + 1
    digits = int(np.clip(max(2 - np.log10(relative or 1), whole * (whole < 10)), 4, 15))
    return f"{first:.{digits}g}", f"{second:.{digits}g}"


def element_name(variable: xr.DataArray, index: Sequence[int]) -> str:
    """Label an element of a variable without its draws, as ``az.summary`` does."""
    places = [str(variable.get_index(x)[i]) for x, i in zip(variable.dims, index, strict=True)]
    return f"{variable.name}[{', '.join(places)}]" if places else str(variable.name)


def log_moves(before: xr.Dataset, after: xr.Dataset, n: int) -> None:
    """Report the parameters that moved most. Those with an element for each of n rows are none."""
    moves = []
    for name, new in after.data_vars.items():
        draws = [x for x in ("chain", "draw") if x in new.dims]
        if new.dtype.kind == "f" and n not in (new.sizes[x] for x in new.dims if x not in draws):
            old, new = before[name], new.mean(draws)
            mean, sd = old.mean(draws).to_numpy(), old.std(draws).to_numpy()
            shifts = np.abs(new.to_numpy() - mean) / np.where(
                sd > _ROUNDING * np.abs(mean), sd, np.inf
            )
            for flat in np.argsort(-shifts, axis=None)[:_MOVES]:
                at = np.unravel_index(flat, mean.shape)
                ends = "{} to {}".format(*_distinct(mean[at], new.to_numpy()[at]))
                moves.append((shifts[at], f"{element_name(new, at)} from {ends}"))
    largest = sorted((x for x in moves if x[0] > 0), reverse=True)[:_MOVES]
    if texts := [f"{text} ({shift:.1f} sd)" for shift, text in largest]:
        logger.info(f"Moved most, in sd of your own posterior: {'; '.join(texts)}.")


def warn_of_misfit(
    labels: Any,
    doubted: Array,
    misfits: Sequence[Misfit],
    sets: Sequence[RowSet],
    slip: Slip | None,
) -> None:
    """Give all evidence against the model in one warning."""
    lines = [_MISFITS[x.kind].format(**x._asdict()) for x in misfits]
    if sets:
        groups = any(x.kind == "group" for x in sets)
        lines.append(_SETS.format(describe_sets(sets)) + _FLAGGED_GROUP * groups)
    if slip:
        lines.append(f"They differ from what is expected as by {slip.words}. Check their source.")
    rows = "the rows that stand out; robust mode keeps them"
    if doubted.any():
        rows = f"the {doubted.sum()} row(s) that robust mode drops, or nearly"
        rows += f" ({name_rows(labels[doubted])})"
    warn(
        "\n- ".join([f"The model may be wrong, and not {rows}.", *lines])
        + "\nLook at them with pymc_cpp.outliers and plots.plot_suspects. To keep rows that are "
        "right, pass their labels as keep= to outliers, robust_posterior or robust predict; "
        "drop= does the opposite.",
        MisfitWarning,
    )


def warn_of_held_effects(labels: Any, names: Sequence[str], factor: float, shift: float) -> None:
    """Say that some kept rows, whose predictors look wrong, fix the effects of those."""
    warn(
        f"The kept rows {name_rows(labels)} hold values of {', '.join(names)} that look wrong, and "
        f"hold that effect down: its sd is up to {factor:.3g} times too small, and without them it "
        f"moves by up to {shift:.1f} sd. See pymc_cpp.suspect_cells. If the values are wrong, pass "
        "the rows as drop=; else as keep=."
    )
