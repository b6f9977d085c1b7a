"""The terms of a Bambi model's linear predictors, copied out so that they can be pickled."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.warning import warn
from pymc_cpp.readers.bambi.components import KNOWN_LEVELS, Component, read_component
from pymc_cpp.readers.bambi.hilbert import HilbertBasis
from pymc_cpp.readers.pymc.encoder import HSGP_WARNING


def name_of(term: Any) -> str:
    """Return the name that a Bambi term has in the PyMC model."""
    return str(term.alias or term.name)


def parameters_of(model: Any) -> dict[str, Any]:
    """Return, by name, the likelihood's parameters that have a formula."""
    parameters = getattr(model, "conditional_parameters", None)
    return dict(model.distributional_components if parameters is None else parameters)


def _interact(left: Array, right: Array) -> Array:
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


@dataclass(frozen=True)
class Term:
    """One term of a linear predictor.

    Attributes
    ----------
    name : str
        Its name in the PyMC model.
    parameter : str
        The parameter whose formula it is in.
    kind : str
        "common", "offset", "hsgp" or "group".
    components, factors : list of Component
        What multiplies the coefficients, and for a group term what chooses the group.
    centre : ndarray of shape (k,), optional
        What Bambi subtracts from the columns, in the precision that it does so in.
    basis : HilbertBasis, optional
    sigma_name : str
        For a group term, the name of its scale.
    """

    name: str
    parameter: str
    kind: str
    components: list[Component]
    factors: list[Component]
    centre: Array | None = None
    basis: HilbertBasis | None = None
    sigma_name: str = ""

    @property
    def key(self) -> str:
        """A name that no other term has."""
        return f"{self.parameter}: {self.name}"

    def _design(self, parts: list[Array], rows: int) -> Array:
        values = reduce(_interact, parts, np.ones((rows, 1)))
        if self.centre is not None:
            return np.asarray(values.astype(self.centre.dtype) - self.centre, dtype=float)
        return values if self.basis is None else self.basis(values)

    def training_columns(self, n: int) -> Array:
        """Return the columns for the n training rows."""
        parts = [
            x.training if x.contrast is None else x.contrast[x.training[:, 0].astype(int)]
            for x in self.components
        ]
        return self._design(parts, n)

    def columns(self, frame: pd.DataFrame) -> Array:
        """Return the columns for new rows, of shape (m, k)."""
        parts = [component.columns(frame) for component in self.components]
        if self.basis is not None and self.basis.by and (unknown := parts[0][:, -1] < 0).any():
            raise self.components[0].error(frame, unknown, f"has no curve. {KNOWN_LEVELS}")
        return self._design(parts, len(frame))

    def groups(self, frame: pd.DataFrame | None = None) -> Array:
        """Return the group of each new or training row, or -1 for one that the model lacks."""
        codes = np.hstack([x.training if frame is None else x.values(frame) for x in self.factors])
        sizes = [len(x.levels) for x in self.factors if x.levels is not None]
        numbers = np.ravel_multi_index(tuple(codes.astype(int).T), sizes, mode="clip")
        return np.where(codes.min(axis=1) < 0, -1, numbers)

    def unseen_keys(self, frame: pd.DataFrame, unseen: Array) -> Array:
        """Number the groups of some `unseen` rows by their labels alone; other rows get 0."""
        keys = np.zeros(len(frame), dtype=np.int64)
        if unseen.any():
            labels = pd.DataFrame({i: x.labels(frame)[unseen] for i, x in enumerate(self.factors)})
            hashes = pd.util.hash_pandas_object(labels.assign(term=self.key), index=False)
            # The top bit keeps clear of the model's own groups, the low ones number the effects.
            keys[unseen] = (hashes.to_numpy() >> 14 | 2**50) << 10
        return keys

    def check_range(self, frame: pd.DataFrame) -> None:
        """Warn of rows where a basis means nothing."""
        for component in self.components:
            component.check_knots(frame)
        if self.basis and (outside := self.basis.outside(self.components[0].values(frame))):
            warn(HSGP_WARNING.format(f"{outside} of {len(frame)}"))


def read_terms(model: Any, key: str, data: pd.DataFrame | None) -> Iterator[Term]:
    """Yield the terms in the formula of one parameter; given the training rows, with components."""
    parameter = parameters_of(model)[key]

    def components(source: Any) -> list[Component]:
        parts = () if data is None else getattr(source, "components", ())
        return [read_component(x, data) for x in parts]

    common = list(parameter.common_terms.values())
    centres: list[Any] = [None] * len(common)
    if common and parameter.intercept_term is not None and model.center_predictors:
        # The means of the stacked columns, as Bambi takes them: in single precision it matters.
        means = np.column_stack([term.data for term in common]).mean(axis=0)
        centres = np.split(means, np.cumsum([np.size(term.data[0]) for term in common])[:-1])
    for term, centre in zip(common, centres, strict=True):
        yield Term(name_of(term), key, "common", components(term.term), [], centre)
    for term in parameter.offset_terms.values():
        yield Term(name_of(term), key, "offset", components(term.term), [])
    for term in parameter.hsgp_terms.values():
        basis = HilbertBasis.of_term(term)
        yield Term(name_of(term), key, "hsgp", components(term.term), [], basis=basis)
    for term in parameter.group_specific_terms.values():
        sigma = f"{name_of(term)}_{term.hyperprior_alias.get('sigma', 'sigma')}"
        parts = components(term.term.expr), components(term.term.factor)
        yield Term(name_of(term), key, "group", *parts, sigma_name=sigma)
