"""One variable or call of a formula, evaluated on new rows as it was on the training rows."""

from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_cpp._util import upstream
from pymc_cpp._util.arrays import Array
from pymc_cpp._util.warning import warn
from pymc_cpp.readers.bambi.expressions import Applied, Expression, read_expression, unboxed
from pymc_cpp.readers.matching import SPLINE_WARNING
from pymc_cpp.readers.probes import probe_batches

KNOWN_LEVELS = (
    "Use levels that the training data had; only group terms, as in (1|g), take new ones."
)
_ROWS_ALONE = 8


def _close(actual: Array, expected: Array, size: Array) -> bool:
    return actual.shape == expected.shape and bool(np.all(np.abs(actual - expected) <= 1e-6 * size))


@dataclass(frozen=True)
class Component:
    """A factor of a term.

    Attributes
    ----------
    name : str
    expression : Expression
    training : ndarray of shape (n, k)
        What `values` gives for the training rows.
    levels : pandas.Index, optional
    contrast : ndarray of shape (levels, columns), optional
    company : DataFrame, optional
        The training rows, if new ones must be evaluated beside them. That serves a function that
        looks at its whole input, for as long as the new rows leave the old ones' values alone.
    """

    name: str
    expression: Expression
    training: Array
    levels: pd.Index | None = None
    contrast: Array | None = None
    company: pd.DataFrame | None = None

    def _evaluate(self, frame: pd.DataFrame) -> Array:
        try:
            with np.errstate(all="ignore"):
                value = unboxed(self.expression(frame), len(frame))
                if self.levels is not None:
                    value = self.levels.get_indexer(np.asarray(value, dtype=object))
                return np.asarray(value, dtype=float).reshape(len(frame), -1)
        except Warning:
            raise
        except Exception as error:  # the formula may call anything
            raise ValueError(
                f"The term {self.name} cannot be evaluated on X_new ({type(error).__name__}: "
                f"{error}). Give its columns the form that they had in training."
            ) from error

    def values(self, frame: pd.DataFrame) -> Array:
        """Return numbers of shape (m, k), or each row's level, which is -1 if it is unknown."""
        if self.company is None:
            return self._evaluate(frame)
        stacked = pd.concat([self.company, frame[self.company.columns]], ignore_index=True)
        old, new = np.split(self._evaluate(stacked), [len(self.company)])
        if not _close(old, self.training, np.abs(self.training).max(axis=0)):
            raise _unrepeatable(self.name)
        return new

    def labels(self, frame: pd.DataFrame) -> Array:
        """Return each row's level as text, known or not."""
        value = np.asarray(unboxed(self.expression(frame), len(frame)), dtype=object)
        return np.array([f"{x:.17g}" if isinstance(x, Real) else str(x) for x in value.ravel()])

    def columns(self, frame: pd.DataFrame) -> Array:
        """Return the design's columns for new rows, of shape (m, k)."""
        values = self.values(frame)
        if self.contrast is not None and values.min() < 0:
            raise self.error(frame, values[:, 0] < 0, f"is an unknown level. {KNOWN_LEVELS}")
        if not (finite := np.isfinite(values).all(axis=1)).all():
            raise self.error(frame, np.asarray(~finite), "is not finite. Mend or drop that row.")
        return values if self.contrast is None else self.contrast[values[:, 0].astype(int)]

    def error(self, frame: pd.DataFrame, bad: Array, problem: str) -> ValueError:
        """Describe the first of some bad rows."""
        cells = frame.loc[bad, self.expression.columns()].head(1).to_dict("records")[0]
        return ValueError(f"For the row of X_new with {cells}, the term {self.name} {problem}")

    def check_knots(self, frame: pd.DataFrame) -> None:
        """Warn of rows beyond the range of a spline."""
        for part in self.expression.parts():
            knots = upstream.spline_knots(getattr(part, "function", None))
            if isinstance(part, Applied) and knots is not None:
                x = np.asarray(part.first("x")(frame))
                if outside := np.sum((x < np.min(knots)) | (x > np.max(knots))):
                    warn(SPLINE_WARNING.format(f"the spline {self.name} ({outside} of {len(x)})"))

    def repeats_training(self, data: pd.DataFrame) -> bool:
        """Tell whether training rows get their training values, in any company and alone."""
        numeric = data[self.expression.columns()].select_dtypes("number").to_numpy(float)
        alone = _ROWS_ALONE * isinstance(self.expression, Applied)
        size = np.abs(self.training).max(axis=0)
        with suppress(ValueError):
            return all(
                _close(
                    self.values(data.iloc[rows].reset_index(drop=True)), self.training[rows], size
                )
                for rows in probe_batches(np.hstack([numeric, self.training]), alone)
            )
        return False


def _unrepeatable(name: str) -> ValueError:
    return ValueError(
        f"The term {name} changes with the other rows in the data, or with a variable outside "
        "them, so it cannot be applied to these new rows. Use center() or scale(), which remember "
        "the training data, or compute the column beforehand."
    )


def read_component(source: Any, data: pd.DataFrame) -> Component:
    """Read a component of formulae, and check that it can be applied to new rows."""
    expression = read_expression(source, data)
    values = np.asarray(source.value, dtype=float).reshape(len(source.value), -1)
    if len(values) != len(data):
        raise ValueError(
            f"The term {source.name} has {len(values)} rows, but the model's data have "
            f"{len(data)} complete ones. Drop the incomplete rows, and build the model again."
        )
    component = Component(source.name, expression, values)
    if source.kind == "categoric":
        contrast = np.asarray(source.contrast_matrix.matrix, dtype=float)
        # A contrast's rows are distinct, so a projection tells each training row's level.
        direction = np.random.default_rng(0).normal(size=contrast.shape[1])
        order = np.argsort(marks := contrast @ direction)
        ranks = np.searchsorted((marks[order][1:] + marks[order][:-1]) / 2, values @ direction)
        levels = pd.Index(list(source.levels), dtype=object, tupleize_cols=False)
        component = Component(source.name, expression, 1.0 * order[ranks, None], levels, contrast)
    for option in (component, replace(component, company=data[expression.columns()])):
        if option.repeats_training(data):
            return option
    raise _unrepeatable(source.name)
