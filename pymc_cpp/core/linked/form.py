"""The linked form: a Gaussian linear predictor, and a link from it to the law of the responses."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.gaussian.form import GaussianForm, Rows
from pymc_cpp.core.laws import Law

LEAST_LOG_DENSITY = -1e200
"""Stands for minus infinity, so that differences stay finite."""


@dataclass(frozen=True)
class Link:
    """Maps the linear predictor of some rows, of shape (rows, k), to their law.

    Attributes
    ----------
    function : callable
        Takes the predictor and the `inputs`, and works element by element.
    inputs : list of ndarray
        All else that the law depends on. Each has shape (rows, k), or 1 in place of either.
    excess : float
        The overdispersion that robust mode adds.
    """

    function: Callable[[Array, list[Array]], Law]
    inputs: list[Array]
    excess: float = 0.0

    def __call__(self, predictor: Array, *, strict: bool = False) -> Law:
        """Return the law; if `strict`, parameters that are out of range raise an error."""
        law = self.function(predictor, self.inputs).within_domain(strict=strict)
        return (law.widened(self.excess) or law) if self.excess else law

    def rows(self, index: Array | slice) -> "Link":
        """Select some rows."""
        return replace(self, inputs=[x if len(x) == 1 else x[index] for x in self.inputs])

    def draws(self, index: Array | slice) -> "Link":
        """Select some draws."""
        return replace(self, inputs=[x if x.shape[1] == 1 else x[:, index] for x in self.inputs])

    def widened(self, excess: float) -> "Link":
        """Return it with another `excess`."""
        return replace(self, excess=excess)

    def widening(self, predictor: Array, weights: Array) -> float:
        """Return the factor by which the excess raises the total variance of some weighted rows."""
        if not self.excess:
            return 1.0
        wide, narrow = (x(predictor[:, None]).variance()[:, 0] for x in (self, self.widened(0.0)))
        counted = weights > 0.5
        return float(wide[counted].sum() / narrow[counted].sum()) if counted.any() else 1.0

    def log_likelihood(self, response: Array, predictor: Array) -> Array:
        """Return the log density of one response for each row, of shape (rows, k)."""
        return np.fmax(self(predictor).log_density(response[:, None]), LEAST_LOG_DENSITY)


@dataclass(frozen=True)
class LinkedForm:
    """A fit whose linear predictor is Gaussian a priori, given the hyperparameters.

    Attributes
    ----------
    latent : GaussianForm
        Describes the linear predictor, plus a stand-in noise of sd `unit`. Any noise beyond that
        is a row's own random effect. Its responses are working ones.
    response : ndarray of shape (n,)
    unit : float
        A typical size of the linear predictor.
    start : pair of ndarray of shape (n,)
        The predictor's mean and variance in the user's draws.
    link : callable
        Maps hyperparameters of shape (k, D) to the `Link` of the training rows.
    new_link : callable
        The same for encoded rows, in two steps.
    link_columns : ndarray of bool, shape (D,)
        The hyperparameters that the link depends on.
    latent_columns : ndarray of bool, shape (D,)
        Those that the linear predictor's prior depends on.
    drawn : callable
        Maps indices of k draws to the training rows' predictor, of shape (n, k).
    new_drawn : callable or None
        Maps encoded rows to their predictor at all draws, (m, T); None if there is a kernel.
    """

    latent: GaussianForm
    response: Array
    unit: float
    start: tuple[Array, Array]
    link: Callable[[Array], Link]
    new_link: Callable[[Rows], Callable[[Array], Link]]
    link_columns: Array
    latent_columns: Array
    drawn: Callable[[Array], Array]
    new_drawn: Callable[[Rows], Array] | None

    def approximation(self) -> str:
        """Say what is approximated, for the attrs."""
        return (
            "the shift of CPP from the plug-in, by a Laplace-type (Gaussian) approximation to the "
            "posterior of the linear predictor, refined by quadrature and refits where rows need it"
        )

    def private(self, noise: Array) -> Array:
        """Return the variance of the rows' own random effects, given the latent form's noise."""
        return np.maximum(noise - self.unit**2, 0.0)
