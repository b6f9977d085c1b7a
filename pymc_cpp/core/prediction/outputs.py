"""From the draws to the arrays that users see, a chunk of new rows at a time."""

from dataclasses import dataclass

import numpy as np

from pymc_cpp._util import progress
from pymc_cpp._util.arrays import Array
from pymc_cpp._util.cached import cached_property
from pymc_cpp._util.slices import runs
from pymc_cpp._util.threads import thread_map
from pymc_cpp.core.draws.accuracy import PREDICTION_ERROR
from pymc_cpp.core.draws.averaged import minimise_averaged
from pymc_cpp.core.draws.joint import PROCESS_ROWS
from pymc_cpp.core.draws.solver import DrawSolver, Sweep
from pymc_cpp.core.model.likelihoods import Likelihood, mixture
from pymc_cpp.core.model.likelihoods.circular import nearest_turn
from pymc_cpp.core.model.matrices import CENSORING, UNSEEN, Rows, count_rows, take_rows
from pymc_cpp.core.objective.divergences import Divergence
from pymc_cpp.core.objective.minimiser import FAILED
from pymc_cpp.core.posterior.predictive import Deviations, Predictive
from pymc_cpp.core.prediction.extrapolation import KeptRanges
from pymc_cpp.core.prediction.jackknife import jackknife_plus
from pymc_cpp.core.prediction.predictors import PredictorDraws
from pymc_cpp.core.prediction.specification import (
    CHECKED_ERROR,
    FAR_COLUMN,
    NON_NORMALITY,
    PROBABILITIES,
    STANDARDISED_SHIFT,
    Layout,
    OutputSpecification,
)

CHUNK_VALUES = 2**22
"""A chunk of new rows holds at most this many values at once."""
_CHUNK_PAIRS = 10**8  # and this many pairs of a new row and a training row
_BLOCK_VALUES = 2**18  # within it, a block of rows stays in the CPU's cache
_QUANTILE_BLOCKS = 4  # a search for quantiles works on few draws, so it takes more rows at once
_LEAST_ROWS = 32  # as many as share a random generator
# A shift is measured in posterior sd of the mean, but in no less than this share of a response's
# variance: below it, a shift matters to nobody.
_LEAST_MEAN_VARIANCE = 1e-3
_NEGLIGIBLE = 1e-9  # nor does this share of a typical response, where the variance is 0

Outputs = dict[str, Array]


def _part(outputs: Outputs, rows: slice) -> Outputs:
    return {name: values[rows] for name, values in outputs.items()}


def _require_possible(likelihood: Likelihood, responses: Array, first_row: int) -> None:
    possible = likelihood.possible(responses[:, None]).any(axis=1) | np.isnan(responses)
    if not possible.all():
        row = int(np.argmin(possible))
        low, high = (x[row] for x in mixture.support(likelihood, len(responses)))
        span = (
            "whole numbers from {:g} to {:g}"
            if likelihood.discrete
            else "values between {:g} and {:g}"
        )
        raise ValueError(
            f"y_new holds {responses[row]:g} at position {first_row + row}, which the "
            f"{likelihood.name} likelihood cannot give: it has {span.format(low, high)} there. "
            "Mend that value, or set it to NaN to leave its row unscored."
        )


def _onto_the_circle(out: Outputs) -> None:
    """Bring angles between -pi and pi. Intervals and minimisers go with their prediction."""
    turns = out["prediction"] - nearest_turn(out["prediction"], 0.0)
    for name in out.keys() & {"prediction", "lower", "upper", "cpp"}:
        out[name].T[:] -= turns
    for name in out.keys() & {"plugin", "cpp_predictive"}:
        out[name][:] = nearest_turn(out[name], 0.0)


@dataclass(frozen=True)
class OutputBuilder:
    """All that is needed to predict any new rows.

    Attributes
    ----------
    solver : DrawSolver
        For the model that CPP runs on.
    divergence : Divergence
    plugin : PredictorDraws
        Of the user's own posterior.
    draws : PredictorDraws
        Those that CPP shifts; the same object unless weights or hyperparameters were changed.
    ranges : KeptRanges
    specification : OutputSpecification
    """

    solver: DrawSolver
    divergence: Divergence
    plugin: PredictorDraws
    draws: PredictorDraws
    ranges: KeptRanges
    specification: OutputSpecification

    @cached_property
    def _example(self) -> Likelihood:
        central = self.solver.central
        return central.observation.rows(slice(1))(central.loo_predictor()[:1, None])

    def layout(self) -> Layout:
        """Describe the outputs."""
        return self.specification.layout(len(self.solver.central.model.hyper.draws), self._example)

    @np.errstate(all="ignore")  # a likelihood is often evaluated far in its tails
    def run(self, rows: Rows, responses: Array | None, first_row: int = 0) -> Outputs:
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
        m, model, gaussian = (
            count_rows(rows),
            self.solver.central.model,
            self.solver.central.gaussian,
        )
        out: Outputs = {
            name: np.empty((m, *shape), kind) for name, (shape, kind) in self.layout().items()
        }
        held = max(len(model.hyper.draws), gaussian.values_per_row)
        paired = _CHUNK_PAIRS // (1 if gaussian.pairs_near_rows else len(model.response))
        size, deviations = max(_LEAST_ROWS, min(CHUNK_VALUES // held, paired)), None
        if self.specification.per_draw:
            # The deviations wait in the room of the responses that they will become.
            room, entropy = out["cpp_predictive"].view(float), self.specification.entropy
            for run in runs(m, PROCESS_ROWS if model.kernel_among else size):
                deviations = self.draws.draw_deviations(
                    take_rows(rows, run), entropy, first_row + run.start, room[run]
                )
        for chunk in runs(m, size):
            progress.begin_chunk(chunk.start, chunk.stop, m)
            scored, first = None if responses is None else responses[chunk], first_row + chunk.start
            self._fill_chunk(take_rows(rows, chunk), scored, first, deviations, _part(out, chunk))
        return out

    def _fill_chunk(
        self,
        rows: Rows,
        responses: Array | None,
        first_row: int,
        deviations: Deviations | None,
        out: Outputs,
    ) -> None:
        wanted, model = self.specification, self.solver.central.model
        sweep = Sweep(self.solver, rows, self.divergence)
        each = self.solver.solve(sweep, median=wanted.median and not wanted.averaged)
        if wanted.averaged:
            each = minimise_averaged(self.solver, sweep, self.divergence, each)
        out["converged"][:] = each.status != FAILED
        out[CHECKED_ERROR][:], out[NON_NORMALITY][:] = (
            each.error * PREDICTION_ERROR,
            each.non_normality,
        )
        spread = each.predictor.latent.mean() + each.predictor.mean.variance()
        if not self.solver.central.closed_form:  # there a row's own effect is part of its mean
            spread = spread + each.predictor.noise.mean()
        out[STANDARDISED_SHIFT][:] = np.abs(each.shift.mean()) / np.sqrt(np.maximum(spread, 1e-300))
        out[FAR_COLUMN][:] = self.ranges.far_column(rows)
        if wanted.grouped:
            out[UNSEEN][:] = rows[UNSEEN]
        if wanted.interval == "jackknife+":
            out["lower"][:], out["upper"][:] = jackknife_plus(
                self.solver.posteriors, rows, wanted.level
            )

        unshifted = self.draws.predictive(rows, each.predictor)
        plugins = None if self.plugin is self.draws else self.plugin.predictive(rows, None)

        def fill(block: slice) -> None:
            own, shift = unshifted(block), (each.shift.rows(block), each.minimiser.rows(block))
            cpp = own.shifted(*shift, model.likelihood.contaminate)
            self._fill_block(
                own if plugins is None else plugins(block),
                cpp if wanted.future_errors else cpp.clean(),
                None if responses is None else responses[block],
                rows[CENSORING][block] if CENSORING in rows else None,
                first_row + block.start,
                deviations,
                _part(out, block),
            )

        size = _LEAST_ROWS * max(1, _BLOCK_VALUES // _LEAST_ROWS // len(model.hyper.draws))
        if wanted.interval == "predictive" and not wanted.per_draw:
            size *= _QUANTILE_BLOCKS
        blocks = runs(count_rows(rows), size)
        for _ in thread_map(fill, blocks):
            progress.tick(1 / len(blocks))

    def _fill_block(
        self,
        plugin: Predictive,
        cpp: Predictive,
        responses: Array | None,
        sides: Array | None,
        first_row: int,
        deviations: Deviations | None,
        out: Outputs,
    ) -> None:
        wanted, ordinary, shifted = self.specification, plugin.moments(), cpp.moments()
        out["plugin"][:], out["plugin_sd"][:] = ordinary.mean, np.sqrt(ordinary.variance)
        out["prediction"][:], out["sd"][:] = shifted.mean, np.sqrt(shifted.variance)
        least = _LEAST_MEAN_VARIANCE * np.nan_to_num(ordinary.variance, posinf=0.0) + 1e-300
        least += (_NEGLIGIBLE * np.abs(self.solver.central.model.response).mean()) ** 2
        unit = np.sqrt(np.maximum(ordinary.mean_variance, least))
        gap, linear = np.abs(shifted.mean - ordinary.mean), out[STANDARDISED_SHIFT]
        # Under a link the sd of the mean can rest on a few draws, so the predictor's counts too.
        out[STANDARDISED_SHIFT][:] = np.fmax(gap / unit, np.fmin(linear, gap / np.sqrt(least)))
        if "cpp" in out:
            out["cpp"][:] = cpp.expected_responses()
        if wanted.median and not wanted.averaged:
            out["prediction"][:] = np.median(cpp.expected_responses(), axis=1)
        if responses is not None:
            responses = (
                nearest_turn(responses, shifted.mean) if self._example.circular else responses
            )
            _require_possible(plugin.parts(), responses, first_row)
            out["plugin_log_density"][:] = mixture.log_density(plugin.parts(), responses, sides)
            out["log_density"][:] = mixture.log_density(cpp.parts(), responses, sides)
            out["tail_probability"][:] = mixture.tail_probability(
                cpp.clean().parts(), responses, sides
            )
        levels = (1 - wanted.level) / 2, (1 + wanted.level) / 2
        if wanted.interval == "predictive":
            parts = cpp.parts()
            parts = parts.condensed(parts.quantile_draws)  # once for both ends
            out["lower"][:], out["upper"][:] = (
                mixture.quantile(parts, len(shifted.mean), level) for level in levels
            )
        if wanted.interval == "mean":
            out["lower"][:], out["upper"][:] = cpp.mean_quantiles(levels)
        for code, column in enumerate(out[PROBABILITIES].T if PROBABILITIES in out else ()):
            column[:] = np.exp(mixture.log_density(cpp.parts(), np.full(len(column), 1.0 * code)))
        if wanted.per_draw:
            deviations = deviations and deviations._replace(table=out["cpp_predictive"].view(float))
            cpp.sample(deviations, wanted.entropy, first_row, out["cpp_predictive"])
        if self._example.circular:
            _onto_the_circle(out)
