"""Match a table of new rows to a PyMC model's inputs, and check what it holds."""

import copy
from typing import Any

import numpy as np

from pymc_cpp._tables import Table
from pymc_cpp._util.arrays import Array
from pymc_cpp._util.warning import warn
from pymc_cpp.core.model.matrices import UNSEEN, Rows, count_rows, pieces
from pymc_cpp.readers.interpreter.operations import TruncationError
from pymc_cpp.readers.matching import match
from pymc_cpp.readers.pymc.matrices.row_model import RowModel

HSGP_WARNING = (
    "X_new has rows outside the box of a Hilbert-space GP ({}), where its basis repeats and "
    "predictions mean nothing. Refit with a larger c or L, or drop those rows."
)
_CHECKED_VALUES = 2**22  # of the design, at a time


class RowEncoder:
    """Encodes new rows for a `RowModel`.

    Parameters
    ----------
    row_model : RowModel
    data : dict
        By name, the training values of all data that the fit depends on.
    training : Table, optional
        The training predictors, laid out like the new rows.
    is_new : Variable or None
        The row input that marks new rows, if there is one.

    Attributes
    ----------
    covariates : list of Covariate
        What a table must provide.
    """

    def __init__(
        self, row_model: RowModel, data: dict[str, Array], training: Table | None, is_new: Any
    ) -> None:
        self._row_model = row_model
        self._training = copy.deepcopy(training)
        inputs, n = row_model.inputs.inputs, count_rows(row_model.inputs.training)
        self._fixed_data = {name: x for name, x in data.items() if n not in np.shape(x)}
        self._wanted = {
            key: row_input for key, row_input in inputs.items() if not row_input.uniform
        }
        self._marks = [key for key, row_input in inputs.items() if row_input.variable is is_new]
        self.covariates = [row_input.covariate for row_input in self._wanted.values()]

    def __call__(self, table: Table) -> Rows:
        """Match a table to the model's row inputs, and check what it holds."""
        inputs = self._row_model.inputs
        self._check_keys(table)
        if self._training is None and inputs.maybe_centred:
            raise ValueError(
                "An HSGP centred its NumPy inputs before they reached the model, so the model does "
                "not hold them. Pass the training inputs as X=, or put them in pm.Data and rebuild "
                "the model."
            )
        matched = match(self.covariates, table, self._training)
        rows = self._complete(dict(zip(self._wanted, matched, strict=True)), len(table.index))
        unseen = self._check_indices(rows)
        self._check_boxes(rows)
        return rows | {UNSEEN: unseen}

    def _complete(self, rows: Rows, m: int) -> Rows:
        """Add the inputs that are the same in every row."""
        rows = rows | {key: np.ones((m, 1)) for key in self._marks}
        return {
            key: rows[key] if key in rows else np.broadcast_to(trained[0], (m, *trained.shape[1:]))
            for key, trained in self._row_model.inputs.training.items()
        }

    def _check_keys(self, table: Table) -> None:
        """Object to new values for data that the fit depends on, but not row by row."""
        for name, value in self._fixed_data.items():
            if name not in table.blocks:
                continue
            given = np.ravel(table.blocks[name].values)
            if np.array_equal(given, np.ravel(value)):
                continue
            reason = (
                f"X_new sets {name!r}, which does not have one entry for each training row, so new "
                "values would change the fitted model."
            )
            if table.keyed:
                raise ValueError(f"{reason} Leave it out of X_new.")
            # A table may repeat a group's value in each of its rows.
            if not np.isin(given, value).all():
                warn(f"{reason} The column is ignored; drop it to silence this.")

    def _check_indices(self, rows: Rows) -> Array:
        """Refuse groups that the model lacks, and mark those that it has no training rows for."""
        inputs, m = self._row_model.inputs, count_rows(rows)
        integers = {
            key: row_input
            for key, row_input in self._wanted.items()
            if "int" in row_input.variable.type.dtype
        }
        unseen = np.zeros(m, dtype=bool)
        try:
            for index in inputs.indices:
                parts = [x for (x,) in self._row_model.row_wise([index.variable], rows)]
                if any(x.dtype.kind == "f" or x.min(initial=0) < 0 for x in parts):
                    raise IndexError("an index is negative or fractional")
                if index.seen is not None:
                    numbers = np.concatenate(parts)[:m].reshape(m, -1)
                    unseen |= ~np.isin(numbers, index.seen).all(axis=1)
            if inputs.indices or any((rows[key] % 1).any() for key in integers):
                for piece in pieces(rows, max(1, _CHECKED_VALUES // self._row_model.width)):
                    self._row_model.new_rows(piece)(self._row_model.hyper.hyperparameters.draws[0])
        except IndexError as error:
            raise ValueError(
                f"X_new holds a group number that the model does not have, in one of "
                f"{list(integers or self._wanted)}: {error}. Use the training data's codes. For a "
                "new group, give the model a level with no rows, or use Bambi."
            ) from error
        except TruncationError as error:
            raise ValueError(
                f"X_new has fractions in {list(integers)}, which the model holds as integers, and "
                f"{error}. Rebuild the model with float data; there is no need to sample again."
            ) from error
        return unseen

    def _check_boxes(self, rows: Rows) -> None:
        for box in self._row_model.inputs.boxes:
            outside = np.concatenate(
                [
                    (np.abs(shifted - half_width) > half_width).any(axis=1)
                    for shifted, half_width in self._row_model.row_wise(box, rows)
                ]
            )[: count_rows(rows)]
            if outside.any():
                warn(HSGP_WARNING.format(f"{outside.sum()} of {len(outside)}"))
                return
