"""From an estimator to the arrays that users see, a chunk of new rows at a time."""

from dataclasses import dataclass

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.slices import runs
from pymc_cpp._util.threads import thread_map
from pymc_cpp.core.criterion import minimiser as solver
from pymc_cpp.core.criterion.divergences import Divergence
from pymc_cpp.core.draws.anchors import Anchors
from pymc_cpp.core.draws.averaged import minimise_averaged
from pymc_cpp.core.draws.drawwise import MEAN, MINIMISER, NOISE, VARIANCE, solve_drawwise
from pymc_cpp.core.draws.estimator import Estimator
from pymc_cpp.core.draws.interpolation import Field
from pymc_cpp.core.draws.survey.table import Table
from pymc_cpp.core.families import Moments
from pymc_cpp.core.gaussian.form import UNSEEN, Rows, count_rows, take_rows
from pymc_cpp.core.prediction.jackknife import jackknife_plus
from pymc_cpp.core.prediction.joint import PROCESS_ROWS, fill_latent
from pymc_cpp.core.prediction.wanted import (
    CHUNK_VALUES,
    DEPARTURE,
    ERROR,
    Layout,
    Wanted,
    allocate,
    cache_blocks,
    fill_in_chunks,
)

_CHUNK_PAIRS = 10**8  # of new rows with training rows, at once
_LEAST_CHUNK = 16
_LEAST_LATENT = 1e-3  # as a share of the variance; a smaller departure matters to nobody


@dataclass(frozen=True)
class OutputPlan:
    """The `Plan` of a Gaussian form.

    Attributes
    ----------
    estimator : Estimator
        For the model that CPP runs on.
    ordinary : Estimator
        For the user's own posterior; the same object unless weights or draws were changed.
    anchors : Anchors
        For the predictive draws.
    """

    estimator: Estimator
    ordinary: Estimator
    divergence: Divergence
    anchors: Anchors
    wanted: Wanted

    def layout(self) -> Layout:
        """Describe the outputs."""
        surveyed = self.estimator.survey is not None
        return self.wanted.layout(len(self.estimator.nodes.inverse), [ERROR] * surveyed)

    def _fill_latent(self, rows: Rows, first_row: int, out: Array) -> None:
        estimator, points = self.estimator, self.anchors.points
        found = list(estimator.sweep(points, rows, lambda _, forecast: forecast.loadings()))
        among = estimator.form.kernel_among(rows) if estimator.form.kernel_among else None
        kernel = (lambda j: among(estimator.nodes.points[points[j]])) if among else None
        fill_latent(found, kernel, self.anchors.ends, self.wanted.entropy, first_row, out)

    def run(self, rows: Rows, responses: Array | None, first_row: int = 0) -> dict[str, Array]:
        """Predict some new rows."""
        m, nodes = count_rows(rows), self.estimator.nodes
        out = allocate(self.layout(), m)
        form, some = self.estimator.form, self.estimator.some_posterior()
        held = max(len(nodes.inverse), some.values_per_row)
        # Where only near rows are paired, the number of training rows adds no work.
        paired = _CHUNK_PAIRS // (1 if some.pairs_near_rows else len(form.response))
        size = max(_LEAST_CHUNK, min(CHUNK_VALUES // held, paired))
        if self.wanted.per_draw:
            for run in runs(m, PROCESS_ROWS if form.kernel_among else size):
                latent = out["cpp_predictive"][run]
                self._fill_latent(take_rows(rows, run), first_row + run.start, latent)
        fill_in_chunks(self._fill, size, rows, responses, first_row, out)
        return out

    def _fill(
        self, rows: Rows, responses: Array | None, first_row: int, out: dict[str, Array]
    ) -> None:
        each = solve_drawwise(self.estimator, rows, self.divergence, out.get("cpp"))
        field, total = each.field, len(self.estimator.nodes.inverse)
        same = self.ordinary is self.estimator
        ordinary = field if same else solve_drawwise(self.ordinary, rows, None).field
        family, own_family = self.estimator.form.family, self.ordinary.form.family
        means = field.mean(VARIANCE), field.mean(NOISE)
        within, noise = means if same else (ordinary.mean(VARIANCE), ordinary.mean(NOISE))
        variance = family.variance(*means)
        if self.wanted.averaged:
            found = minimise_averaged(self.estimator, rows, self.divergence, each)
            out["prediction"][:], out["converged"][:] = found
        else:
            out["prediction"][:] = field.mean(MINIMISER)
            out["converged"][:] = each.status != solver.FAILED
            variance = variance + field.variance(MINIMISER)
        out["plugin"][:], out["sd"][:] = ordinary.mean(MEAN), np.sqrt(variance)
        spread = within + ordinary.variance(MEAN)
        out["plugin_sd"][:] = np.sqrt(own_family.variance(spread, noise))
        latent = np.maximum(spread - noise, _LEAST_LATENT * spread)
        out[DEPARTURE][:] = np.abs(out["prediction"] - out["plugin"]) / np.sqrt(latent)
        if each.error is not None:
            out[ERROR][:] = each.error
        if self.wanted.grouped:
            out[UNSEEN][:] = rows[UNSEEN]
        if self.wanted.interval == "jackknife+":
            out["lower"][:], out["upper"][:] = jackknife_plus(
                self.estimator, rows, self.wanted.level
            )

        def finish(block: slice) -> None:
            if self.wanted.averaged:
                shape = block.stop - block.start, total
                centre = np.broadcast_to(out["prediction"][block, None], shape)
            else:
                centre = field.draws(
                    MINIMISER, block, out["cpp"][block] if self.wanted.per_draw else None
                )
                if self.wanted.median:
                    out["prediction"][block] = np.median(centre, axis=1)
            moments = _moments(centre, field, block)
            if self.wanted.per_draw:
                drawn = np.take(out["cpp_predictive"][block], self.anchors.position, axis=1)
                family.sample(moments, self.wanted.entropy, first_row + block.start, drawn)
                out["cpp_predictive"][block] = drawn
            if self.wanted.interval == "predictive":
                out["lower"][block] = family.quantile(moments, (1 - self.wanted.level) / 2)
                out["upper"][block] = family.quantile(moments, (1 + self.wanted.level) / 2)
            if responses is not None:
                own = _moments(ordinary.draws(MEAN, block), ordinary, block)
                out["log_density"][block] = family.log_density(moments, responses[block])
                out["plugin_log_density"][block] = own_family.log_density(own, responses[block])

        if (
            self.wanted.per_draw
            or self.wanted.median
            or self.wanted.scored
            or self.wanted.interval == "predictive"
        ):
            list(thread_map(finish, cache_blocks(count_rows(rows), total), heavy=True))


def _moments(centre: Array, field: Field | Table, block: slice) -> Moments:
    return Moments(centre, field.draws(VARIANCE, block), field.draws(NOISE, block))
