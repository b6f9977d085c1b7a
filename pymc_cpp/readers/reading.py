"""What every reader gives: a fit as a Gaussian form, with the means to encode new rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pandas as pd

from pymc_cpp._tables import Table, conform
from pymc_cpp._util.arrays import Array
from pymc_cpp.core.gaussian.form import GaussianForm, Rows
from pymc_cpp.readers.response import ResponseTransform


@dataclass(frozen=True)
class Reading:
    """A fit as a Gaussian form, with the names needed to label results.

    Attributes
    ----------
    form : GaussianForm
    encode : callable
        Checks a table of new rows, and encodes it for ``form.new_rows``.
    name : str
        The observed variable.
    labels : pandas.Index
        The training rows' labels, named after their dimension.
    attrs : dict
        What was read or inferred, and any approximation.
    names : sequence of str
        The names that columns of new rows may have.
    width : int
        The number of columns in the widest predictor.
    grouped : bool
        Whether `encode` marks the rows of unseen groups.
    transform : ResponseTransform, optional
    """

    form: GaussianForm
    encode: Callable[[Table], Rows]
    name: str
    labels: pd.Index
    attrs: dict[str, str]
    names: Sequence[str] = ()
    width: int = 0
    grouped: bool = False
    transform: ResponseTransform | None = None

    def conform(self, table: Table) -> Table:
        """Give a table of new rows the layout and the names that `encode` expects."""
        return conform(table, self.width, self.names)

    def on_model_scale(self, y_new: Array, table: Table) -> Array:
        """Bring held-out responses, of shape (m,), to the scale of the model's."""
        if self.transform is None:
            return y_new
        return self.transform.on_model_scale(y_new, table, self.form.response)
