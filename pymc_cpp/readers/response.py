"""Read held-out responses as the model read its own: on its scale, and censored or not."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pymc_cpp._tables import Table
from pymc_cpp._util.arrays import Array
from pymc_cpp._util.warning import warn

# In squared sd of the training responses: no value counts for more than the first, a scale is
# plausible below the second, and it wins by the third.
_CAP, _PLAUSIBLE, _CLEAR_LEAD = 25.0, 6.0, 4.0


@dataclass(frozen=True)
class ResponseTransform:
    """How a model's response is computed from a column of the data.

    Attributes
    ----------
    name, column : str
        The response, such as ``np.log(y)``, and the column.
    apply : callable
        Maps that column's values for new rows, of shape (m,), and their table to responses.
    """

    name: str
    column: str
    apply: Callable[[Array, Table], Array]

    def _transformed(self, values: Array, table: Table) -> Array | None:
        """Return None where the values cannot be raw ones. Missing ones stay missing."""
        missing = np.isnan(values)
        with suppress(ValueError), np.errstate(all="ignore"):
            transformed = self.apply(np.where(missing, values[np.argmin(missing)], values), table)
            if np.isfinite(transformed[~missing]).all():
                return np.where(missing, np.nan, transformed)
        return None

    def _is_raw(
        self, y_new: Array, transformed: Array, table: Table, y_train: Array
    ) -> bool | None:
        """Tell the scale by the table's own column if it has one, and else by the values' sizes."""
        if self.column in table.blocks and not table.lazy:
            with suppress(ValueError):
                raw = table.columns([self.column])[0].numbers(allow_missing=True)
                for is_raw, values in ((True, raw), (False, self._transformed(raw, table))):
                    if values is not None and not np.any(
                        np.abs(y_new - values) > 1e-6 * np.abs(values)
                    ):
                        return is_raw
        if_raw, if_not = (
            np.nanmean(np.minimum(np.square((values - y_train.mean()) / y_train.std()), _CAP))
            for values in (transformed, y_new)
        )
        clear = min(if_raw, if_not) < _PLAUSIBLE and abs(if_raw - if_not) > _CLEAR_LEAD
        return bool(if_raw < if_not) if clear else None

    def on_model_scale(self, y_new: Array, table: Table, training: Array) -> Array:
        """Return `y_new`, of shape (m,), on the scale of the `training` responses."""
        transformed = None if np.isnan(y_new).all() else self._transformed(y_new, table)
        if transformed is None or np.allclose(transformed, y_new, equal_nan=True):
            return y_new
        raw = self._is_raw(y_new, transformed, table, training)
        if raw:
            warn(
                f"y_new holds {self.column!r}, but the model describes {self.name}, so it was "
                f"transformed. Predictions and log densities are those of {self.name}. To silence "
                "this, transform y_new yourself."
            )
        elif raw is None:
            warn(
                f"It is unclear whether y_new holds {self.column!r} or {self.name}; the latter is "
                f"assumed. To settle it, keep the column {self.column!r} in X_new."
            )
        return transformed if raw else y_new


@dataclass(frozen=True)
class Censoring:
    """How to tell which held-out responses are censored, where new rows have no bounds.

    Attributes
    ----------
    mend : str
        What to do if a table does not tell; empty if no training row was censored either.
    columns : sequence of str
        Those that tell, if any can.
    read : callable, optional
        Maps a table with those columns to codes of shape (m,), as for `CENSORING`, or NaN.
    """

    mend: str
    columns: Sequence[str] = ()
    read: Callable[[Table], Array] | None = None

    def _told_by(self, table: Table) -> bool:
        return bool(self.columns) and set(self.columns) <= {x.label for x in table.columns()}

    def codes(self, table: Table) -> Array:
        """Return each row's code, of shape (m,); NaN where the table does not tell."""
        if self.read is not None and self._told_by(table):
            return self.read(table)
        return np.full(len(table.index), np.nan)

    def warn_if_unknown(self, y_new: Array, table: Table) -> None:
        """Warn of responses that will be scored as exact for want of a status."""
        if not self.mend or (table.lazy and self._told_by(table)):
            return
        if count := np.sum(np.isnan(self.codes(table)) & ~np.isnan(y_new)):
            warn(
                f"Some training responses were censored, but X_new does not say whether {count} of "
                f"those in y_new are, so they are scored as exact events. {self.mend}, or set the "
                "censored ones to NaN to leave them unscored."
            )
