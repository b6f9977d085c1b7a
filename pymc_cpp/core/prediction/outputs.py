"""From an estimator to the arrays that users see, a chunk of new rows at a time."""

from dataclasses import dataclass

import numpy as np

from pymc_cpp._util import progress
from pymc_cpp._util.arrays import Array
from pymc_cpp._util.streams import RUN
from pymc_cpp._util.threads import thread_map
from pymc_cpp.core.criterion import minimiser as solver
from pymc_cpp.core.criterion.divergences import Divergence
from pymc_cpp.core.draws.averaged import minimise_averaged
from pymc_cpp.core.draws.drawwise import MEAN, MINIMISER, NOISE, VARIANCE, solve_drawwise
from pymc_cpp.core.draws.estimator import Estimator
from pymc_cpp.core.draws.interpolation import Field
from pymc_cpp.core.draws.survey import Table
from pymc_cpp.core.families import Moments
from pymc_cpp.core.gaussian.form import UNSEEN, Rows, count_rows, take_rows
from pymc_cpp.core.prediction.jackknife import jackknife_plus
from pymc_cpp.core.prediction.joint import PROCESS_ROWS, Anchors, fill_latent

PER_DRAW = ("cpp", "cpp_predictive")
# These two are for the attrs and the warnings.
ERROR, DEPARTURE = "solver_error", "departure"
_FLAGS = ("converged", UNSEEN)
# A chunk of new rows holds at most this many values, or pairs with training rows, at once.
_CHUNK_VALUES = 2**22
_CHUNK_PAIRS = 10**8
_LEAST_LATENT = 1e-3  # as a share of the variance; a smaller departure matters to nobody
_BLOCK_VALUES = 2**17  # within it, a block stays in the CPU's cache


@dataclass(frozen=True)
class OutputPlan:
    """All that is needed to predict any new rows.

    Attributes
    ----------
    estimator : Estimator
        For the model that CPP runs on.
    ordinary : Estimator
        For the user's own posterior; the same object unless weights or draws were changed.
    anchors : Anchors or None
        For the predictive draws; None if the outputs for each draw are not wanted.
    entropy : int
        The seed of the predictive draws.
    """

    estimator: Estimator
    ordinary: Estimator
    divergence: Divergence
    averaged: bool
    median: bool
    anchors: Anchors | None
    scored: bool
    grouped: bool
    interval: str | None
    level: float
    entropy: int

    @property
    def per_draw(self) -> bool:
        """Whether the outputs for each draw are wanted."""
        return self.anchors is not None

    def layout(self) -> dict[str, tuple[tuple[int, ...], type]]:
        """Return each output's shape for one row, and its type."""
        names = ["prediction", "plugin", "sd", "converged", "plugin_sd", DEPARTURE]
        names += ["lower", "upper"] * (self.interval is not None)
        names += ["log_density", "plugin_log_density"] * self.scored
        names += [ERROR] * (self.estimator.survey is not None)
        names += [UNSEEN] * self.grouped
        names += PER_DRAW[self.averaged :] * self.per_draw
        draws = (len(self.estimator.nodes.inverse),)
        return {
            name: (draws if name in PER_DRAW else (), bool if name in _FLAGS else float)
            for name in names
        }

    def run(
        self,
        rows: Rows,
        responses: Array | None,
        first_row: int = 0,
    ) -> dict[str, Array]:
        """Predict some new rows.

        Parameters
        ----------
        rows : Rows
        responses : ndarray of shape (m,), optional
            To be scored.
        first_row : int
            The position of these rows among all, which fixes their random numbers.

        Returns
        -------
        dict of ndarray
            As in `layout`, with the new rows along the first axis.
        """
        m, nodes = count_rows(rows), self.estimator.nodes
        out: dict[str, Array] = {
            name: np.empty((m, *shape), kind) for name, (shape, kind) in self.layout().items()
        }
        form, some = self.estimator.form, self.estimator.some_posterior()
        held = max(len(nodes.inverse), some.values_per_row)
        # Where only near rows are paired, the number of training rows adds no work.
        paired = _CHUNK_PAIRS // (1 if some.pairs_near_rows else len(form.response))
        size = max(1, min(_CHUNK_VALUES // held, paired) // RUN) * RUN
        if self.anchors is not None:
            span = PROCESS_ROWS if form.kernel_among else size
            for start in range(0, m, span):
                some_rows = take_rows(rows, slice(start, start + span))
                latent = out["cpp_predictive"][start : start + span]
                fill_latent(
                    self.estimator, self.anchors, some_rows, self.entropy, first_row + start, latent
                )
        for start in range(0, m, size):
            chunk = slice(start, min(start + size, m))
            progress.begin_chunk(chunk.start, chunk.stop, m)
            self._fill(
                take_rows(rows, chunk),
                None if responses is None else responses[chunk],
                first_row + start,
                {name: values[chunk] for name, values in out.items()},
            )
        return out

    def _fill(
        self, rows: Rows, responses: Array | None, first_row: int, out: dict[str, Array]
    ) -> None:
        each = solve_drawwise(self.estimator, rows, self.divergence)
        field, total = each.field, len(self.estimator.nodes.inverse)
        same = self.ordinary is self.estimator
        ordinary = field if same else solve_drawwise(self.ordinary, rows, None).field
        family, own_family = self.estimator.form.family, self.ordinary.form.family
        variance = family.variance(field.mean(VARIANCE), field.mean(NOISE))
        if self.averaged:
            found = minimise_averaged(self.estimator, rows, self.divergence, each)
            out["prediction"][:], out["converged"][:] = found
        else:
            out["prediction"][:] = field.mean(MINIMISER)
            out["converged"][:] = each.status != solver.FAILED
            variance += field.variance(MINIMISER)
        out["plugin"][:], out["sd"][:] = ordinary.mean(MEAN), np.sqrt(variance)
        spread = ordinary.mean(VARIANCE) + ordinary.variance(MEAN)
        out["plugin_sd"][:] = np.sqrt(own_family.variance(spread, ordinary.mean(NOISE)))
        latent = np.maximum(spread - ordinary.mean(NOISE), _LEAST_LATENT * spread)
        out[DEPARTURE][:] = np.abs(out["prediction"] - out["plugin"]) / np.sqrt(latent)
        if each.error is not None:
            out[ERROR][:] = each.error
        if self.grouped:
            out[UNSEEN][:] = rows[UNSEEN]
        if self.interval == "jackknife+":
            out["lower"][:], out["upper"][:] = jackknife_plus(self.estimator, rows, self.level)

        def finish(block: slice) -> None:
            if self.averaged:
                shape = block.stop - block.start, total
                centre = np.broadcast_to(out["prediction"][block, None], shape)
            else:
                centre = field.draws(MINIMISER, block, out["cpp"][block] if self.per_draw else None)
                if self.median:
                    out["prediction"][block] = np.median(centre, axis=1)
            moments = _moments(centre, field, block)
            if self.anchors is not None:
                drawn = np.take(out["cpp_predictive"][block], self.anchors.position, axis=1)
                family.sample(moments, self.entropy, first_row + block.start, drawn)
                out["cpp_predictive"][block] = drawn
            if self.interval == "predictive":
                out["lower"][block] = family.quantile(moments, (1 - self.level) / 2)
                out["upper"][block] = family.quantile(moments, (1 + self.level) / 2)
            if responses is not None:
                own = _moments(ordinary.draws(MEAN, block), ordinary, block)
                out["log_density"][block] = family.log_density(moments, responses[block])
                out["plugin_log_density"][block] = own_family.log_density(own, responses[block])

        if self.per_draw or self.median or self.scored or self.interval == "predictive":
            m = count_rows(rows)
            size = max(1, _BLOCK_VALUES // total // RUN) * RUN
            list(
                thread_map(
                    finish, [slice(i, min(i + size, m)) for i in range(0, m, size)], heavy=True
                )
            )


def _moments(centre: Array, field: Field | Table, block: slice) -> Moments:
    return Moments(centre, field.draws(VARIANCE, block), field.draws(NOISE, block))
