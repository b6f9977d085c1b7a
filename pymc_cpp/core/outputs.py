"""From an estimator to the arrays that users see, a chunk of new rows at a time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_cpp.core import solver
from pymc_cpp.core.divergences import Divergence
from pymc_cpp.core.estimator import MEAN, MINIMISER, NOISE, VARIANCE, Estimator
from pymc_cpp.core.form import UNSEEN, Array, Rows, count_rows, take_rows
from pymc_cpp.core.interpolation import Field
from pymc_cpp.core.jackknife import jackknife_plus
from pymc_cpp.core.parallel import thread_map
from pymc_cpp.core.predictive import STREAM_ROWS, NoiseMixture, Predictive

PER_DRAW = ("cpp", "cpp_predictive")
_FLAGS = ("converged", UNSEEN)
_CHUNK_VALUES = 2**22
_CHUNK_PAIRS = 10**8
_BLOCK_VALUES = 2**17


@dataclass(frozen=True)
class Job:
    """All that is needed to predict any new rows.

    Attributes
    ----------
    estimator : Estimator
        For the model that CPP runs on.
    ordinary : Estimator
        For the user's own posterior; the same object unless weights or draws were changed.
    mixture, ordinary_mixture : NoiseMixture
        Their distributions of new noise.
    entropy : int
        The seed of the predictive draws.
    """

    estimator: Estimator
    ordinary: Estimator
    mixture: NoiseMixture
    ordinary_mixture: NoiseMixture
    divergence: Divergence
    averaged: bool
    median: bool
    per_draw: bool
    scored: bool
    grouped: bool
    interval: str | None
    level: float
    entropy: int

    def layout(self) -> dict[str, tuple[tuple[int, ...], type]]:
        """Return each output's shape for one row, and its type."""
        names = ["prediction", "plugin", "sd", "converged", "plugin_sd"]
        names += ["lower", "upper"] * (self.interval is not None)
        names += ["log_density", "plugin_log_density"] * self.scored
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
        report: Callable[[int, int], None] | None = None,
    ) -> dict[str, Array]:
        """Predict some new rows.

        Parameters
        ----------
        rows : Rows
        responses : ndarray of shape (m,), optional
            To be scored.
        first_row : int
            The position of these rows among all, which fixes their random numbers.
        report : callable, optional
            Called with the start and the end of each chunk, before its work.

        Returns
        -------
        dict of ndarray
            As in `layout`, with the new rows along the first axis.
        """
        m, nodes = count_rows(rows), self.estimator.nodes
        out: dict[str, Array] = {
            name: np.empty((m, *shape), kind) for name, (shape, kind) in self.layout().items()
        }
        n = len(self.estimator.form.response)
        held = max(len(nodes.inverse), self.estimator.posterior(nodes.order[0]).values_per_row)
        size = max(1, min(_CHUNK_VALUES // held, _CHUNK_PAIRS // n) // STREAM_ROWS) * STREAM_ROWS
        for start in range(0, m, size):
            chunk = slice(start, min(start + size, m))
            if report is not None:
                report(chunk.start, chunk.stop)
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
        each = self.estimator.drawwise(rows, self.divergence)
        field = each.field
        same = self.ordinary is self.estimator
        ordinary = field if same else self.ordinary.drawwise(rows, None).field
        variance = field.mean(VARIANCE) + self.mixture.excess * field.mean(NOISE)
        if self.averaged:
            found = self.estimator.averaged(rows, self.divergence, each)
            out["prediction"][:], out["converged"][:] = found
        else:
            out["prediction"][:] = field.mean(MINIMISER)
            out["converged"][:] = each.status != solver.FAILED
            variance += field.variance(MINIMISER)
        out["plugin"][:], out["sd"][:] = ordinary.mean(MEAN), np.sqrt(variance)
        spread = ordinary.mean(VARIANCE) + ordinary.variance(MEAN)
        out["plugin_sd"][:] = np.sqrt(spread + self.ordinary_mixture.excess * ordinary.mean(NOISE))
        if self.grouped:
            out[UNSEEN][:] = rows[UNSEEN]
        if self.interval == "jackknife+":
            out["lower"][:], out["upper"][:] = jackknife_plus(self.estimator, rows, self.level)

        def finish(block: slice) -> None:
            if self.averaged:
                shape = block.stop - block.start, field.basis.shape[1]
                centre = np.broadcast_to(out["prediction"][block, None], shape)
            else:
                centre = field.draws(MINIMISER, block, out["cpp"][block] if self.per_draw else None)
                if self.median:
                    out["prediction"][block] = np.median(centre, axis=1)
            predictive = _predictive(centre, field, block, self.mixture)
            if self.per_draw:
                predictive.sample(
                    self.entropy, first_row + block.start, out["cpp_predictive"][block]
                )
            if self.interval == "predictive":
                out["lower"][block] = predictive.quantile((1 - self.level) / 2)
                out["upper"][block] = predictive.quantile((1 + self.level) / 2)
            if responses is not None:
                plugin = _predictive(
                    ordinary.draws(MEAN, block), ordinary, block, self.ordinary_mixture
                )
                out["log_density"][block] = predictive.log_density(responses[block])
                out["plugin_log_density"][block] = plugin.log_density(responses[block])

        if self.per_draw or self.median or self.scored or self.interval == "predictive":
            m = count_rows(rows)
            size = max(1, _BLOCK_VALUES // field.basis.shape[1] // STREAM_ROWS) * STREAM_ROWS
            list(thread_map(finish, [slice(i, min(i + size, m)) for i in range(0, m, size)]))


def _predictive(centre: Array, field: Field, block: slice, mixture: NoiseMixture) -> Predictive:
    variance = field.draws(VARIANCE, block)
    noise = field.draws(NOISE, block) if len(mixture.share) > 1 else variance  # else unused
    return Predictive(centre, variance, noise, mixture)
