"""What users are told of each training row: its flags, how sure they are, and why."""

from collections.abc import Sequence

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.model.latent_gaussian import LatentGaussianModel
from pymc_cpp.core.robust.row_sets import FAR, RowSet

_UNDECIDED = 0.5
_SET_REASONS = {
    "predictor": "{}, is far from the other values",
    "group": "{} stands apart as a whole",
    "run": "{}, stands apart from the curve",
}


def describe_rows(
    model: LatentGaussianModel,
    sets: Sequence[RowSet],
    outlier: Array,
    ambiguous: Array,
    probability: Array,
    residual: Array,
    rival: Array | None = None,
) -> dict[str, Array]:
    """Return the flags as the diagnostics hold them; all arrays have shape (n,).

    `rival` holds the flags of another reading that is about as good.
    """
    disputed = outlier != (outlier if rival is None else rival)
    # A flag also weighs what a whole account of the errors costs, so it has the last word.
    above, below = (np.nextafter(_UNDECIDED, end) for end in (1, 0))
    probability = np.where(disputed, _UNDECIDED, np.nan_to_num(probability))
    probability = np.where(outlier, probability.clip(above, 1), probability.clip(0, below))
    reason = _reasons(model, sets, outlier, residual)
    reason[disputed & ~outlier] = "is an error in another reading, which is about as good"
    reason[ambiguous & ~outlier] = "contradicts another row, and no third one decides"
    return {
        "outlier": outlier,
        "ambiguous": ambiguous,
        "probability": np.where(ambiguous & ~outlier, _UNDECIDED, probability),
        "reason": reason.astype(str),
    }


def _reasons(
    model: LatentGaussianModel, sets: Sequence[RowSet], outlier: Array, residual: Array
) -> Array:
    """A single row is blamed on a predictor that lies far out, and on a response that does too."""
    y, texts = model.response, np.full(len(outlier), "", dtype=object)
    texts[outlier & (residual > 0)] = "response is far above what is expected"
    texts[outlier & ~(residual > 0)] = "response is far below what is expected"
    low, high = y[~outlier].min(initial=np.inf), y[~outlier].max(initial=-np.inf)
    before = np.where((low <= y) & (y <= high), "", texts + "; ")
    furthest = np.full(len(y), FAR)
    for column in model.columns if outlier.any() else ():
        clean = column.values[~outlier]
        if column.group_at is None and len(np.unique(clean)) > 2:
            distance = np.abs(column.values - clean.mean()) / clean.std()
            for row in np.flatnonzero(outlier & (distance > furthest)):
                alone = RowSet("predictor", column, np.arange(len(y)) == row, 0.0)
                texts[row] = before[row] + _SET_REASONS["predictor"].format(alone.describe())
                furthest[row] = distance[row]
    for row_set in sets:
        if row_set.kind in _SET_REASONS:
            texts[row_set.rows] = _SET_REASONS[row_set.kind].format(row_set.describe())
    return texts
