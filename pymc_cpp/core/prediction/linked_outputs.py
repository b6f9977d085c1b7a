"""From the shifts of a linked form's predictors to the arrays that users see."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_cpp._util import progress
from pymc_cpp._util.arrays import Array
from pymc_cpp._util.streams import Stream, generator
from pymc_cpp._util.threads import thread_map
from pymc_cpp.core.gaussian.form import UNSEEN, Rows, count_rows
from pymc_cpp.core.laws import Law, mixing
from pymc_cpp.core.linked.form import Link
from pymc_cpp.core.linked.solver import AnchoredSolver
from pymc_cpp.core.prediction.jackknife import linked_jackknife_plus
from pymc_cpp.core.prediction.joint import PROCESS_ROWS
from pymc_cpp.core.prediction.linked_draws import Drawn
from pymc_cpp.core.prediction.wanted import (
    CHUNK_VALUES,
    DEPARTURE,
    DOUBT,
    Layout,
    Wanted,
    allocate,
    cache_blocks,
    fill_in_chunks,
)

# Evenly spaced draws serve for moments that take a quadrature, for quantiles, and for differences.
_COSTLY_DRAWS, _QUANTILE_DRAWS, _FEW_DRAWS = 100, 400, 16


def _spaced(total: int, most: int) -> slice:
    return slice(None, None, -(-total // most))


def _moments(law: Law, link: Link, predictor: Array) -> tuple[Array, Array, Array]:
    """Return the mean over the draws, its posterior variance, and the variance of a response."""
    if not law.costly:
        means = np.broadcast_to(law.mean(), predictor.shape)
        spread = means.var(axis=1)
        return means.mean(axis=1), spread, spread + law.variance().mean(axis=1)
    kept = _spaced(predictor.shape[1], _COSTLY_DRAWS)
    law, few = link.draws(kept)(predictor[:, kept]), predictor[:, kept]
    means, centred = law.mean(), few - few.mean(axis=1, keepdims=True)
    # Regressing on the predictor removes most of the error that thinning adds.
    slope = np.sum(means * centred, axis=1) / (np.square(centred).sum(axis=1) + 1e-300)
    spread = means.var(axis=1)
    mean = means.mean(axis=1) + slope * (predictor.mean(axis=1) - few.mean(axis=1))
    return mean, spread, spread + law.variance().mean(axis=1)


def _require_possible(law: Law, responses: Array, first_row: int) -> None:
    possible = law.possible(responses[:, None]).any(axis=1) | np.isnan(responses)
    if not possible.all():
        row = int(np.argmin(possible))
        low, high = (
            np.broadcast_to(x, (len(responses), np.atleast_2d(x).shape[1]))[row, 0]
            for x in law.bounds()
        )
        kind = "whole numbers from" if law.discrete else "values between"
        raise ValueError(
            f"y_new holds {responses[row]:g} at position {first_row + row}, which the {law.name} "
            f"likelihood cannot give: it has {kind} {low:g} {'to' if law.discrete else 'and'} "
            f"{high:g} there. Mend that value, or set it to NaN to leave its row unscored."
        )


@dataclass(frozen=True)
class LinkedPlan:
    """The `Plan` of a linked form.

    Attributes
    ----------
    solver : AnchoredSolver
    ordinary, draws : callable
        Map encoded rows to `Drawn`: the user's own, and those that CPP shifts.
    with_errors : callable, optional
        Adds gross errors to a law.
    discrete : bool
    """

    solver: AnchoredSolver
    ordinary: Callable[[Rows], Drawn]
    draws: Callable[[Rows], Drawn]
    with_errors: Callable[[Law], Law] | None
    discrete: bool
    wanted: Wanted

    def layout(self) -> Layout:
        """Describe the outputs."""
        layout = self.wanted.layout(total := len(self.solver.anchors.labels), [DOUBT])
        if self.discrete and self.wanted.per_draw:
            layout["cpp_predictive"] = (total,), np.int64
        return layout

    def run(self, rows: Rows, responses: Array | None, first_row: int = 0) -> dict[str, Array]:
        """Predict some new rows."""
        m, sites = count_rows(rows), self.solver.central.sites
        out = allocate(self.layout(), m)
        held = max(len(self.solver.anchors.labels), sites.posterior.values_per_row)
        size = PROCESS_ROWS if sites.form.new_drawn is None else max(1, CHUNK_VALUES // held)
        with np.errstate(all="ignore"):
            fill_in_chunks(self._fill, size, rows, responses, first_row, out)
        return out

    def _fill(
        self, rows: Rows, responses: Array | None, first_row: int, out: dict[str, Array]
    ) -> None:
        wanted, labels = self.wanted, self.solver.anchors.labels
        own, found = self.ordinary(rows), self.solver.shifts(rows)
        drawn = own if self.draws is self.ordinary else self.draws(rows)
        joint = drawn.joint(wanted.entropy, first_row) if drawn.joint and wanted.per_draw else None
        settled = all(x.sites.settled for x in (self.solver.central, *self.solver.solvers))
        out["converged"][:] = settled & np.isfinite(found.averaged)
        out[DOUBT][:] = found.doubt
        if wanted.grouped:
            out[UNSEEN][:] = rows[UNSEEN]
        if wanted.interval == "jackknife+":
            out["lower"][:], out["upper"][:] = linked_jackknife_plus(
                self.solver.central.sites, rows, wanted.level
            )

        @np.errstate(all="ignore")
        def finish(block: slice) -> None:
            part = {name: values[block] for name, values in out.items()}
            link, predictor = own.link.rows(block), np.ascontiguousarray(own.alone[block])
            law = link(predictor, strict=True)
            part["plugin"][:], spread, variance = _moments(law, link, predictor)
            part["plugin_sd"][:] = np.sqrt(variance)
            if responses is not None:
                _require_possible(law, responses[block], first_row + block.start)
                part["plugin_log_density"][:] = mixing.log_density(law, responses[block])

            each = np.nan_to_num(found.each[block])
            shift = each[:, labels] if each.shape[1] > 1 else each
            if wanted.averaged or wanted.median:
                shift = (
                    found.averaged[block, None]
                    if wanted.averaged
                    else np.median(shift, axis=1, keepdims=True)
                )
            link, unshifted = (
                drawn.link.rows(block),
                predictor if drawn is own else drawn.alone[block],
            )
            law = link(predictor := unshifted + shift)
            part["prediction"][:], _, variance = _moments(law, link, predictor)
            part["sd"][:] = np.sqrt(variance)
            part[DEPARTURE][:] = np.abs(part["prediction"] - part["plugin"]) / np.sqrt(
                spread + 1e-6 * variance + 1e-300
            )
            if "cpp" in part:
                self._each_draw(link, unshifted, each, part)
            if responses is not None:
                part["log_density"][:] = mixing.log_density(self._full(law), responses[block])
            if wanted.interval == "predictive":
                kept = _spaced(len(labels), _QUANTILE_DRAWS)
                few = self._full(link.draws(kept)(predictor[:, kept]))
                for name, side in ("lower", -1), ("upper", 1):
                    part[name][:] = mixing.quantile(
                        few, len(predictor), (1 + side * wanted.level) / 2
                    )
            if wanted.per_draw:
                law = self._full(law if joint is None else link(joint[block] + shift))
                for i, row in enumerate(part["cpp_predictive"]):
                    source = generator(
                        wanted.entropy, Stream.RESPONSES, first_row + block.start + i
                    )
                    row[:] = law.map(lambda x, i=i: x[i % len(x)]).sample(source, len(row))  # type: ignore[misc]

        pieces = cache_blocks(count_rows(rows), len(labels))
        for _ in thread_map(finish, pieces, heavy=True):
            progress.tick(1 / len(pieces))

    def _full(self, law: Law) -> Law:
        return law if self.with_errors is None else self.with_errors(law)

    def _each_draw(self, link: Link, unshifted: Array, each: Array, part: dict[str, Array]) -> None:
        """Give each draw the prediction that its anchor's shift would make."""
        anchors = self.solver.anchors
        if each.shape[1] == 1:
            part["cpp"][:] = part["prediction"][:, None]
            return
        kept = _spaced(unshifted.shape[1], _FEW_DRAWS)
        link, few = link.draws(kept), unshifted[:, kept]
        means = np.column_stack([link(few + x[:, None]).mean().mean(axis=1) for x in each.T])[
            :, anchors.labels
        ]
        centre = np.median if self.wanted.median else np.mean
        low, high = (
            f(np.atleast_2d(x), axis=1, keepdims=True)
            for f, x in zip((np.min, np.max), link(few).bounds(), strict=True)
        )
        np.clip(
            means + (part["prediction"] - centre(means, axis=1))[:, None],
            low,
            high,
            out=part["cpp"],
        )
