"""The objective of one new row of a linked form, on the scale of its expected response."""

from dataclasses import replace

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.criterion.divergences import GaussianWell
from pymc_cpp.core.gaussian.form import Rows
from pymc_cpp.core.linked.information import moments
from pymc_cpp.core.linked.refined import Refinement
from pymc_cpp.core.linked.shift import RESIDUAL, heights
from pymc_cpp.core.linked.sites import MASSES, SCORES, Sites, first_fit
from pymc_cpp.core.linked.solver import Solver
from pymc_cpp.core.linked.weights import reweight

_GRID, _REACH = 801, 6.0  # of the table from shifts to means; beyond the wells, in posterior sd
_MOVED_SD, _MOVES = 12.0, 17


class LinkedObjective:
    """The refined objective; in robust mode, the parabolas that stand for it.

    Attributes
    ----------
    plugin, sd, minimiser : float
        Under the Gaussian approximation, so `plugin` may differ a little from that of the draws.
    centres : ndarray of shape (k,)
        Of the terms that are one row's each. A last term may hold all other rows.
    """

    @np.errstate(all="ignore")
    def __init__(self, sites: Sites, rows: Rows, divergence: GaussianWell, *, robust: bool) -> None:
        self._sites, self._rows, self._divergence = sites, rows, divergence
        form, solver = sites.form, Solver(sites, divergence, robust=robust)
        new = form.latent.new_rows(rows)(sites.hyper)
        self._link = link = form.new_link(rows)(sites.hyper[None]).widened(sites.link.excess)
        self._found = found = solver.parabolas(new, link)
        self._refined = (
            None
            if robust
            else Refinement(solver.left_out, divergence, new, link, found, np.zeros(1, int), {})
        )
        best = found.shift if self._refined is None else self._refined.minimiser()
        table, influence = solver.left_out.table, found.forecast.influence(slice(1))[0]
        self._heights = heights(table, influence, found.variance + 1 / found.shape.fisher)
        self._parabola_centres = -influence * table[RESIDUAL]
        centres = self._parabola_centres if self._refined is None else self._refined.centres()[0]
        reach = _REACH * np.sqrt(found.variance[0])
        self._shifts = np.union1d(
            np.linspace(centres.min() - reach, centres.max() + reach, _GRID), best
        )
        self._means = self._moments(self._shifts)[0]
        order = np.argsort(self._means, kind="stable")
        self._shifts, self._means = self._shifts[order], self._means[order]
        (self.plugin, self.minimiser), (variance, _) = self._moments(np.r_[0.0, best])
        self.sd, self.centres = float(np.sqrt(variance)), self._moments(centres)[0]
        self.centres = self.centres[: None if robust else -1]

    def _moments(self, shifts: Array) -> tuple[Array, Array]:
        points = (
            self._found.forecast.mean + shifts[:, None] + np.sqrt(self._found.variance) * SCORES
        )
        return moments(self._link(points), points.shape, MASSES)

    @np.errstate(all="ignore")
    def terms(self, a: Array) -> Array:
        """Return the terms at candidates of any shape, (..., k); NaN where no mean can be."""
        shifts = np.interp(np.ravel(a), self._means, self._shifts, np.nan, np.nan)
        if self._refined is None:
            values = 0.5 * self._heights * (shifts[:, None] - self._parabola_centres) ** 2
        else:
            values = self._refined.terms(np.nan_to_num(shifts)[None])[0].T + 0 * shifts[:, None]
        return values.reshape(*np.shape(a), -1)

    def minima(self) -> Array:
        """Return the local minima, from the best to the worst."""
        values = self.terms(self._means).sum(axis=-1)
        dips = 1 + np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] < values[2:]))
        others = self._means[dips[np.argsort(values[dips])]]
        return np.r_[self.minimiser, others[np.abs(others - self.minimiser) > 0.05 * self.sd]]

    @np.errstate(all="ignore")
    def shifts_for(self, chosen: Array) -> Array:
        """Return changes that take the `chosen` training response far, but keep it possible."""
        sites, row = self._sites, np.flatnonzero(chosen)[:1]
        law, own = sites.link.rows(row)(sites.marginal[0][row, None]), sites.form.response[row]
        if not row.size:
            return np.zeros(1)
        sd = np.nan_to_num(np.sqrt(law.variance().item()), posinf=self.sd)
        ends = np.clip(own + _MOVED_SD * sd * np.array([-1, 1]), *map(np.ravel, law.bounds()))
        values = np.linspace(ends[0], ends[1], _MOVES)
        return np.unique(np.round(values) if law.discrete else values) - own

    @np.errstate(all="ignore")
    def with_response(self, response: Array) -> list[float]:
        """Return the plug-in, CPP and robust CPP for other responses; NaN if impossible."""
        sites = self._sites
        if not sites.link(sites.marginal[0][:, None]).possible(response[:, None]).all():
            return [np.nan] * 3
        plain = first_fit(replace(sites.form, response=response))
        paper = LinkedObjective(plain, self._rows, self._divergence, robust=False)
        robust = LinkedObjective(
            reweight(plain).fits[0].sites, self._rows, self._divergence, robust=True
        )
        return [paper.plugin, paper.minimiser, robust.minimiser]
