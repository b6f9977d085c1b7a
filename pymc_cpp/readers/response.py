"""Bring held-out responses to the scale of a model that observes a transform of its data."""

from collections.abc import Callable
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
