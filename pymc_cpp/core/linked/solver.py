"""Find the shift of new rows' predictors at a few draws of the hyperparameters."""

from dataclasses import dataclass

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.threads import thread_map
from pymc_cpp.core.criterion.divergences import Divergence, GaussianWell
from pymc_cpp.core.draws.anchors import Anchors
from pymc_cpp.core.gaussian.form import Hyperparameters, NewRows, Rows
from pymc_cpp.core.gaussian.posterior import Forecast
from pymc_cpp.core.linked.form import Link
from pymc_cpp.core.linked.refined import LeftOut, Refinement
from pymc_cpp.core.linked.shift import Parabolas, parabolas, row_emphasis, training_table
from pymc_cpp.core.linked.sites import Sites, moved

REFINED_ERROR = 0.04
"""In posterior sd of the predictor: a parabola that may be further off is refined."""
_REFINED_VALUES = 2**19  # pairs of a refined row and a training row, at once
_REFINED_ROWS = 48
_LEAST_DEPTH = 1e-11  # over one sd; a flatter objective would be lost in the cells' rounding


def built_in(divergence: Divergence) -> GaussianWell:
    """Refuse a divergence that is defined for Normal predictives alone."""
    if not isinstance(divergence, GaussianWell):
        raise TypeError(
            "A divergence of your own compares two Normal predictives, and this likelihood's are "
            'not Normal. Use "dpd", "hellinger" or "bhattacharyya".'
        )
    return divergence


class Solver:
    """Minimises new rows' objectives, for one fit of the sites.

    Parameters
    ----------
    sites : Sites
    divergence : GaussianWell
    robust : bool
        Robust mode needs no refinement, as no row that it keeps moves a well by much.
    factor : ndarray of shape (n,), optional
        The rows' emphasis, if it is known from a fit nearby.
    """

    def __init__(
        self, sites: Sites, divergence: GaussianWell, *, robust: bool, factor: Array | None = None
    ) -> None:
        self.sites, self.divergence, self.robust = sites, divergence, robust
        self.factor = row_emphasis(sites, divergence) if factor is None else factor
        self.left_out = LeftOut(sites, training_table(sites, self.factor, robust=robust))

    def parabolas(self, new: NewRows, link: Link) -> Parabolas:
        """Return the objectives to first order."""
        return parabolas(self.sites, self.left_out.table, new, link)

    def shifts(
        self, new: NewRows, link: Link, found: Parabolas, tolerance: float | None = None
    ) -> Array:
        """Return the minimisers, of shape (m,); `tolerance` is in predictive sd."""
        allowed, deep = REFINED_ERROR, found.curvature * found.variance > _LEAST_DEPTH
        if tolerance is not None:
            allowed = np.minimum(
                allowed, tolerance * np.sqrt(1 + 1 / (found.variance * found.shape.fisher))
            )
        shift, rough = (
            found.shift.copy(),
            np.flatnonzero((found.error > allowed) & deep & (not self.robust)),
        )
        size, forecasts = (
            int(np.clip(_REFINED_VALUES // len(self.factor), 1, _REFINED_ROWS)),
            dict[int, Forecast](),
        )

        def refine(chosen: Array) -> None:
            with np.errstate(all="ignore"):
                terms = Refinement(
                    self.left_out, self.divergence, new, link, found, chosen, forecasts
                )
                shift[chosen] = terms.minimiser()

        list(thread_map(refine, [rough[i : i + size] for i in range(0, len(rough), size)]))
        return shift


@dataclass(frozen=True)
class Shifts:
    """The results for m new rows at K anchors.

    Attributes
    ----------
    each : ndarray of shape (m, K)
        The minimiser at each anchor.
    averaged : ndarray of shape (m,)
        That of the objective averaged over the draws.
    doubt : ndarray of shape (m,)
    """

    each: Array
    averaged: Array
    doubt: Array


class AnchoredSolver:
    """Runs a solver at each anchor. What refining adds at the central draw serves for them all.

    Attributes
    ----------
    central : Solver
    anchors : Anchors
    solvers : list of Solver
    """

    def __init__(
        self, central: Solver, hyper: Hyperparameters, count: int | None, tolerance: float | None
    ) -> None:
        self.central, self.anchors, self._tolerance = (
            central,
            Anchors.of_draws(hyper, count),
            tolerance,
        )

        def at(values: Array) -> Solver:
            sites = moved(central.sites, values)
            if sites is central.sites:
                return central
            return Solver(sites, central.divergence, robust=central.robust, factor=central.factor)

        self.solvers = [at(values) for values in hyper.draws[self.anchors.points]]

    def shifts(self, rows: Rows) -> Shifts:
        """Solve for some encoded rows."""
        form, central = self.central.sites.form, self.central
        describe, link_at = form.latent.new_rows(rows), form.new_link(rows)

        def at(solver: Solver) -> tuple[NewRows, Link, Parabolas]:
            sites = solver.sites
            new, link = describe(sites.hyper), link_at(sites.hyper[None]).widened(sites.link.excess)
            return new, link, solver.parabolas(new, link)

        new, link, middle = at(central)
        correction = central.shifts(new, link, middle, self._tolerance) - middle.shift
        found = [middle if solver is central else at(solver)[2] for solver in self.solvers]
        each = np.column_stack([x.shift + correction for x in found])
        heights = np.column_stack([x.curvature + 1e-300 for x in found]) * np.diff(
            self.anchors.ends
        )
        return Shifts(each, np.average(each, axis=1, weights=heights), middle.doubt)
