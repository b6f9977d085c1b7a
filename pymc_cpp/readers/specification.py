"""What every reader gives: one latent Gaussian model, with the means to encode new rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_cpp._tables import Column, Table, conform, read_response
from pymc_cpp._util.arrays import Array
from pymc_cpp.core.model.latent_gaussian import LatentGaussianModel
from pymc_cpp.core.model.matrices import CENSORING, NewMatrices, Rows
from pymc_cpp.core.robust.driver import Relinearise
from pymc_cpp.readers.response import Censoring, ResponseTransform
from pymc_cpp.readers.variables import Variables


@dataclass(frozen=True)
class ModelSpecification:
    """The latent Gaussian model of a fit, with the names needed to label results.

    Attributes
    ----------
    model : LatentGaussianModel
    encode : callable
        Checks a table of new rows, and encodes it for ``model.latent_at``.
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
    outcome : callable, optional
        Turns a column of responses, which may be labels, into the model's numbers.
    categories : sequence
        The labels of the responses 0, 1, ..., if they have any.
    censoring : Censoring, optional
    shape_varies : bool
        Whether additive noise has a shape, such as degrees of freedom, that differs between rows.
    potentials : sequence of str
        Those that hold data, and that are no part of the likelihood.
    variables : callable, optional
        Returns the model's own `Variables`. It holds the user's model.
    linearise_without : callable, optional
        For a mean or a prior that is known only by its draws. Maps the model and a mask of
        outliers, of shape (n,), to the model around a fit without them, or to None if there is no
        gradient. It holds the user's model too.
    table : DataFrame, optional
        The user's own columns in the training rows, where the model's differ from them.
    indexed : bool
        Whether the `labels` are known to be the index of the user's table.
    numbered : int
        If not, as from `count_numbered`.
    """

    model: LatentGaussianModel
    encode: Callable[[Table], Rows]
    name: str
    labels: pd.Index
    attrs: dict[str, str]
    names: Sequence[str] = ()
    width: int = 0
    grouped: bool = False
    transform: ResponseTransform | None = None
    outcome: Callable[[Column], Array] | None = None
    censoring: Censoring | None = None
    shape_varies: bool = False
    categories: Sequence[Any] = ()
    potentials: Sequence[str] = ()
    variables: Callable[[], Variables] | None = None
    linearise_without: Relinearise | None = None
    table: pd.DataFrame | None = None
    indexed: bool = False
    numbered: int = 0

    def with_latent_at(
        self, latent_at: Callable[[Rows], Callable[[Array], NewMatrices]]
    ) -> "ModelSpecification":
        """Return it with another way to describe new rows."""
        return replace(self, model=replace(self.model, latent_at=latent_at))

    def conform(self, table: Table) -> Table:
        """Give a table of new rows the layout and the names that `encode` expects."""
        return conform(table, self.width, self.names)

    def encode_scored(self, table: Table) -> Rows:
        """Encode rows that have held-out responses."""
        rows = self.encode(table)
        if self.censoring is None:
            return rows
        return rows | {CENSORING: np.nan_to_num(self.censoring.codes(table)).astype(int)}

    def responses(self, y_new: Any, table: Table) -> Array:
        """Read the held-out responses of a table's rows, on the scale of the model's."""
        values = read_response(y_new, "y_new", table, self.outcome or _numbers)
        if self.censoring is not None:
            self.censoring.warn_if_unknown(values, table)
        if self.transform is None:
            return values
        return self.transform.on_model_scale(values, table, self.model.response)


def _numbers(column: Column) -> Array:
    return column.numbers(allow_missing=True)
