"""Match a table of new rows to a PyMC model's inputs, and check what it holds."""

import copy
from dataclasses import replace

import numpy as np

from pymc_cpp._tables import Table
from pymc_cpp._util.arrays import Array
from pymc_cpp._util.warning import warn
from pymc_cpp.core.model.matrices import BEYOND, UNSEEN, Rows, count_rows, pieces, take_rows
from pymc_cpp.readers.interpreter.operations import TruncationError
from pymc_cpp.readers.matching import Covariate, match
from pymc_cpp.readers.pymc.matrices.extension import Extension, Levels
from pymc_cpp.readers.pymc.matrices.row_model import RowModel
from pymc_cpp.readers.pymc.model.distributions import Position
from pymc_cpp.readers.pymc.places import Places

HSGP_WARNING = (
    "X_new has rows outside the box of a Hilbert-space GP ({}), where its basis repeats and "
    "predictions mean nothing. Refit with a larger c or L, or drop those rows."
)
_NEW_GROUP = " For a new group, pass a higher one and sample_new_groups=True."
_INDIRECT = (
    " A new group needs a higher code, in a pm.Data that is the index itself, but for a constant."
)
_CHECKED_VALUES = 2**22  # of the design, at a time


def _counting(covariate: Covariate, levels: Levels | None) -> Covariate:
    """Tell a covariate which groups or steps it counts, if any."""
    if levels is None:
        return covariate
    return replace(covariate, in_time=levels.in_time, groups=0 if levels.in_time else levels.end)


class RowEncoder:
    """Encodes new rows for a `RowModel`.

    Parameters
    ----------
    row_model : RowModel
    extension : Extension
    fixed_data : dict
        By name, the training values of the data that the fit depends on, but not row by row.
    training : Table, optional
        The training predictors, laid out like the new rows.
    position : Position, optional

    Attributes
    ----------
    covariates : list of Covariate
        What a table must provide.
    """

    def __init__(
        self,
        row_model: RowModel,
        extension: Extension,
        fixed_data: dict[str, Array],
        training: Table | None,
        position: Position | None,
    ) -> None:
        self._row_model, self._extension, self._fixed_data = row_model, extension, fixed_data
        self._training, n = copy.deepcopy(training), count_rows(row_model.inputs.training)
        self._places = None if position is None else Places(position, n)
        # A series may take its length from such data, and nothing else.
        self._clocks = {key for key, x in fixed_data.items() if position and np.shape(x) == (n,)}
        inputs, marks = row_model.inputs.inputs, row_model.inputs.marks
        self._marks = {key: marks[x.variable] for key, x in inputs.items() if x.variable in marks}
        implied = {*self._marks, position and position.variable.name}
        self._wanted = {k: x for k, x in inputs.items() if not x.uniform and k not in implied}
        self.covariates = [
            _counting(x.covariate, extension.levels.get(key)) for key, x in self._wanted.items()
        ]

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
        matched = match(self.covariates, self._others(table), self._training)
        rows = dict(zip(self._wanted, matched, strict=True))
        if self._places is not None:
            rows[self._places.dim] = self._positions(self._places, table, rows)
        rows = self._complete(rows, len(table.index))
        unseen = self._check_indices(rows, new_groups=bool(table.new_groups))
        self._check_boxes(rows)
        beyond = [rows[key][:, 0] >= x.end for key, x in self._extension.levels.items()]
        return rows | {UNSEEN: unseen} | ({BEYOND: np.any(beyond, axis=0)} if beyond else {})

    def _others(self, table: Table) -> Table:
        """Return a table without the columns that only tell steps or places."""
        if self._places is None or self._training is not None:
            return table
        dates = self._places.named(table)[1]
        clocks = {self._places.dim, dates and dates.label, *self._clocks}
        clocks -= {None, *(name for x in self.covariates for name in x.names())}
        return replace(table, blocks={k: x for k, x in table.blocks.items() if k not in clocks})

    def _positions(self, places: Places, table: Table, rows: Rows) -> Array:
        given = {
            k: table.columns([k])[0].numbers()[:, None] for k in self._clocks & table.blocks.keys()
        }
        training = self._row_model.inputs.training | {
            k: self._fixed_data[k][:, None] for k in given
        }
        return 1.0 * places(table, rows | given, training)[:, None]

    def _complete(self, rows: Rows, m: int) -> Rows:
        """Add the inputs that are the same in every row."""
        rows = rows | {
            key: np.full((m, self._row_model.inputs.training[key].shape[1]), x)
            for key, x in self._marks.items()
        }
        return {
            key: rows[key] if key in rows else np.broadcast_to(trained[0], (m, *trained.shape[1:]))
            for key, trained in self._row_model.inputs.training.items()
        }

    def _check_keys(self, table: Table) -> None:
        """Object to new values for data that the fit depends on, but not row by row."""
        for name, value in self._fixed_data.items():
            if name not in table.blocks or name in self._clocks:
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

    def _check_indices(self, rows: Rows, *, new_groups: bool) -> Array:
        """Refuse groups that the model lacks, and mark those that it has no training rows for."""
        inputs, m = self._row_model.inputs, count_rows(rows)
        integers = {
            key: row_input
            for key, row_input in self._wanted.items()
            if "int" in row_input.variable.type.dtype
        }
        unseen, levels = np.zeros(m, dtype=bool), self._extension.levels
        beyond = self._extension.beyond(rows)
        try:
            for index in inputs.indices:
                parts = [x for (x,) in self._row_model.row_wise([index.variable], rows)]
                if any(x.dtype.kind == "f" or x.min(initial=0) < 0 for x in parts):
                    raise IndexError("an index is negative or fractional")
                if index.seen is not None:
                    numbers = np.concatenate(parts)[:m].reshape(m, -1)
                    unseen |= ~np.isin(numbers, index.seen).all(axis=1)
            if inputs.indices or any((rows[key] % 1).any() for key in integers):
                within = rows | {key: np.minimum(rows[key], levels[key].end - 1) for key in beyond}
                for piece in pieces(within, max(1, _CHECKED_VALUES // self._row_model.width)):
                    self._row_model.new_rows(piece)(self._row_model.hyper.hyperparameters.draws[0])
        except IndexError as error:
            raise ValueError(
                f"X_new holds a group number that the model does not have, in one of "
                f"{list(integers or self._wanted)}: {error}. Use the training data's codes."
                + (_INDIRECT if new_groups else _NEW_GROUP)
            ) from error
        except TruncationError as error:
            raise ValueError(
                f"X_new has fractions in {list(integers)}, which the model holds as integers, and "
                f"{error}. Rebuild the model with float data; there is no need to sample again."
            ) from error
        for key in beyond:
            self._extension.new_rows(take_rows(rows, rows[key].argmax(axis=0)))  # or an error
            if not (new_groups or levels[key].in_time):
                raise ValueError(
                    f"X_new holds a group number that the model does not have: {key!r} reaches "
                    f"{rows[key].max():g}, and the model has {levels[key].size} groups. Use the "
                    "training data's codes, or pass sample_new_groups=True."
                )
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
