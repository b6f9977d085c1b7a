"""What both routes give. The table, the report and the cleaned fit are written on this alone."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cpp._preparation import Attrs
from pymc_cpp._util.arrays import Array
from pymc_cpp.core.robust.driver import KnownRows
from pymc_cpp.readers.variables import Terms

WITH_MISSING = "a refit by PyMC, with the dropped responses missing"


class Conditioned(NamedTuple):
    """A posterior that is laid out like the user's, how it was made, any doubt, and its terms."""

    posterior: xr.Dataset
    attrs: Attrs
    doubt: str
    terms: Terms


class Route(ABC):
    """A way to find a fit's wrong rows, and to condition on any of its rows.

    Attributes
    ----------
    name : str
        The observed variable.
    labels : pandas.Index
    numbered : int
        As from `count_numbered`.
    known : KnownRows
    """

    name: str
    labels: pd.Index
    numbered: int
    known: KnownRows

    @abstractmethod
    def find(self, use: str) -> Array:
        """Mark the wrong rows, (n,); report them, and warn of what bears on some `use`."""

    @abstractmethod
    def columns(self) -> dict[str, Array]:
        """After `find`, return the columns of `outliers` but for the two that follow from them."""

    @abstractmethod
    def condition(self, kept: Array, generator: np.random.Generator) -> Conditioned:
        """Return the posterior given the `kept` rows, (n,)."""

    @abstractmethod
    def own_terms(self) -> Terms:
        """Return the rows' log-likelihoods at the user's own draws."""

    @abstractmethod
    def attrs(self) -> Attrs:
        """Name the route, and count its refits so far."""
