"""What users are told of each training row: its flags, how sure they are, and why."""

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.robust.driver import KnownRows
from pymc_cpp.core.robust.errors import RowSet
from pymc_cpp.core.robust.search import Findings

_SET_REASONS = {
    "predictor": "{}, is far from the other values",
    "group": "{} stands apart as a whole",
    "run": "{}, stands apart from the curve",
}


def describe_rows(findings: Findings, known: KnownRows | None = None) -> dict[str, Array]:
    """Return the flags as the diagnostics hold them; all arrays have shape (n,)."""
    outlier, reason = findings.outlier, _reasons(findings)
    if findings.rival is not None:
        reason[findings.rival & ~outlier] = "is an error in another reading, which is about as good"
    reason[findings.ambiguous] = "contradicts another row, and no third one decides"
    if known is not None:
        reason[known.drop], reason[known.keep] = "dropped by the user", "kept by the user"
    return {
        "outlier": outlier,
        "ambiguous": findings.ambiguous,
        "probability": findings.probability,
        "reason": reason.astype(str),
    }


def _reasons(findings: Findings) -> Array:
    """A single row is blamed on a predictor that lies far out, and on a response that does too."""
    account, outlier = findings.account, findings.outlier
    model, above = account.working.posterior.model, account.standardised > 0
    y, texts = model.response, np.full(len(outlier), "", dtype=object)
    texts[outlier & above] = "response is far above what is expected"
    texts[outlier & ~above] = "response is far below what is expected"
    low, high = y[~outlier].min(initial=np.inf), y[~outlier].max(initial=-np.inf)
    before = np.where((low <= y) & (y <= high), "", texts + "; ")
    furthest = np.full(len(y), account.noise.setting.prior.far)
    for column in model.columns if outlier.any() else ():
        clean = column.values[~outlier]
        if column.group_at is None and not column.is_size and len(np.unique(clean)) > 2:
            distance = np.abs(column.values - clean.mean()) / clean.std()
            for row in np.flatnonzero(outlier & (distance > furthest)):
                alone = RowSet("predictor", column, np.arange(len(y)) == row)
                texts[row] = before[row] + _SET_REASONS["predictor"].format(alone.describe())
                furthest[row] = distance[row]
    for row_set in account.errors.sets:
        if row_set.kind in _SET_REASONS:
            rows, start = row_set.rows, before[row_set.rows] if row_set.kind == "predictor" else ""
            texts[rows] = start + _SET_REASONS[row_set.kind].format(row_set.describe())
    return texts
