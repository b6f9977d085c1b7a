"""What every reader gives: a fit as a Gaussian form, with the means to encode new rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from pymc_cpp._tables import Column, Table, conform, read_response
from pymc_cpp._util.arrays import Array
from pymc_cpp.core.gaussian.form import GaussianForm, NewRows, Rows
from pymc_cpp.core.linked.form import LinkedForm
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
    linked : LinkedForm, optional
        For a likelihood that is not Normal noise; `form` is then its latent form.
    outcome : callable, optional
        Turns a column of responses, which may be labels, into the model's numbers.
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
    linked: LinkedForm | None = None
    outcome: Callable[[Column], Array] | None = None

    @property
    def response(self) -> Array:
        """The training responses, of shape (n,)."""
        return (self.linked or self.form).response

    def with_new_rows(self, new_rows: Callable[[Rows], Callable[[Array], NewRows]]) -> "Reading":
        """Return it with another way to describe new rows."""
        form = replace(self.form, new_rows=new_rows)
        return replace(self, form=form, linked=self.linked and replace(self.linked, latent=form))

    def conform(self, table: Table) -> Table:
        """Give a table of new rows the layout and the names that `encode` expects."""
        return conform(table, self.width, self.names)

    def responses(self, y_new: Any, table: Table) -> Array:
        """Read the held-out responses of a table's rows, on the scale of the model's."""
        found = read_response(y_new, "y_new", table, self.outcome or _numbers)
        if self.transform is None:
            return found
        return self.transform.on_model_scale(found, table, self.response)


def _numbers(column: Column) -> Array:
    return column.numbers(allow_missing=True)
