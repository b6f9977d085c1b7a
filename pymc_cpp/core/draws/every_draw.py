"""Condition on every draw without solving for the shift: in batches, or one draw at a time."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pymc_cpp._util.arrays import Array, to_dense
from pymc_cpp._util.streams import Stream, normals
from pymc_cpp.core.draws.joint import draw_deviations
from pymc_cpp.core.draws.medoids import Medoids
from pymc_cpp.core.draws.posteriors import Posteriors
from pymc_cpp.core.draws.sampling import FIRST_SAMPLE, sampling_order
from pymc_cpp.core.linalg.batched import BatchedPosterior
from pymc_cpp.core.linalg.by_draw import ByDraw, Lookup, patched
from pymc_cpp.core.linalg.gaussian import Forecast, Loadings
from pymc_cpp.core.model.matrices import NewMatrices, Rows, Scalings, take_rows
from pymc_cpp.core.posterior.base import LATENT, MEAN, MINIMISER, NOISE
from pymc_cpp.core.posterior.predictive import Deviations, GaussianPredictor

_CHECKED_DRAWS, _CHECKED_ROWS = 4, 32
_AGREEMENT = 1e-5  # in predictive sd; collinear columns cost the batch some digits


class Conditioner(Protocol):
    """The posteriors of new rows' predictors at all draws."""

    def predictor(self, rows: Rows) -> tuple[GaussianPredictor, ByDraw]:
        """Return the posteriors, and each draw's expected response."""

    def draw_deviations(self, rows: Rows, entropy: int, first_row: int, out: Array) -> Deviations:
        """Draw the predictors less their means jointly, into `out` of shape (m, T)."""


@dataclass(frozen=True)
class ByMedoid:
    """Each draw has the posterior of its medoid, which may be itself."""

    posteriors: Posteriors
    medoids: Medoids

    @classmethod
    def of_each_draw(cls, posteriors: Posteriors) -> "ByMedoid":
        """Let every draw stand for itself."""
        return cls(posteriors, Medoids(posteriors.first, posteriors.inverse))

    def predictor(self, rows: Rows) -> tuple[GaussianPredictor, ByDraw]:
        """Return the posteriors, and each draw's expected response."""
        solver = self.posteriors.central.solver(rows, None, None)
        solutions = self.posteriors.map(solver.solve, self.posteriors.inverse[self.medoids.draws])
        table = np.stack([x.values[[MEAN, LATENT, NOISE, MINIMISER]] for x in solutions], axis=-1)
        *moments, expected = (Lookup(x, self.medoids.labels) for x in table)
        return GaussianPredictor(*moments), expected

    def draw_deviations(self, rows: Rows, entropy: int, first_row: int, out: Array) -> Deviations:
        """Draw the predictors less their means jointly, into `out` of shape (m, T)."""
        model = self.posteriors.central.model
        latent_at = model.latent_at(rows)
        kernel_at = model.kernel_among(rows) if model.kernel_among else lambda _: None

        def loadings_at(draw: int) -> tuple[Loadings, Array | None]:
            posterior = self.posteriors.at(self.posteriors.inverse[draw])
            forecast = posterior.forecast(latent_at(posterior.theta))
            return forecast.loadings(), kernel_at(posterior.theta)

        # A medoid that stands for other draws lends them only its correlations.
        shared = len(self.medoids.draws) < len(self.posteriors.points)
        return draw_deviations(
            loadings_at, self.medoids, entropy, first_row, out, standardise=shared
        )


def _agrees(moments: tuple[ByDraw, ...], draws: Array, forecasts: list[Forecast]) -> Array:
    """Mark the rows whose moments at some draws are those of conditioning draw by draw."""
    true = np.stack([[x.mean, x.latent, x.noise] for x in forecasts], axis=-1)
    batched, variance = np.stack([x.at(draws) for x in moments]), true[LATENT] + true[NOISE]
    units = np.stack([np.sqrt(variance), variance, variance])
    return np.all(np.abs(batched - true) <= _AGREEMENT * units, axis=(0, 2))


@dataclass(frozen=True)
class Batched:
    """All draws from one `BatchedPosterior`. A new row that is not only rescaled goes draw by draw.

    Attributes
    ----------
    posteriors : Posteriors
    batch : BatchedPosterior
        Its reference is the central draw.
    checked : ndarray
        The points at which it is compared with the model itself.
    """

    posteriors: Posteriors
    batch: BatchedPosterior
    checked: Array

    @classmethod
    def find(cls, posteriors: Posteriors) -> "Batched | None":
        """Return None unless the hyperparameters only rescale the training rows' model."""
        model, theta = posteriors.central.model, posteriors.central.theta
        if model.scalings is None or model.kernel_among is not None:
            return None
        reference, n = model.latent(theta), len(model.response)
        checked = posteriors.inverse[sampling_order(len(posteriors.inverse))[:_CHECKED_DRAWS]]
        index = np.arange(0, n, max(1, n // _CHECKED_ROWS))

        def condition(thetas: Array) -> BatchedPosterior:
            assert model.scalings is not None
            scalings = Scalings(*(x[1:] for x in model.scalings(np.vstack([theta, thetas]))))
            target = model.response - model.skew_offsets
            return BatchedPosterior(reference, target, model.row_weights(), scalings)

        with suppress(ValueError, np.linalg.LinAlgError):
            trial = condition(posteriors.points[checked])
            forecasts = [
                posterior.forecast(model.latent(posterior.theta).as_new(index))
                for posterior in map(posteriors.at, checked)
            ]
            moments = trial.moments(reference.as_new(index))
            if _agrees(moments, np.arange(len(checked)), forecasts).all():
                batch = condition(model.hyper.draws)
                return cls(posteriors, batch, checked) if batch.finite else None
        return None

    def _split(self, rows: Rows) -> tuple[NewMatrices, Array]:
        """Return the rows at the reference, and the index of those that the batch gets wrong."""
        central = self.posteriors.central
        latent_at = central.model.latent_at(rows)
        new, some = latent_at(central.theta), map(self.posteriors.at, self.checked)
        forecasts = [posterior.forecast(latent_at(posterior.theta)) for posterior in some]
        draws = self.posteriors.first[self.checked]
        return new, np.flatnonzero(~_agrees(self.batch.moments(new), draws, forecasts))

    def predictor(self, rows: Rows) -> tuple[GaussianPredictor, ByDraw]:
        """Return the posteriors, and each draw's expected response."""
        new, others = self._split(rows)
        moments = self.batch.moments(new)
        if others.size:
            own = ByMedoid.of_each_draw(self.posteriors).predictor(take_rows(rows, others))[0]
            moments = tuple(patched(x, others, y) for x, y in zip(moments, own, strict=True))
        return GaussianPredictor(*moments), moments[MEAN]

    def draw_deviations(self, rows: Rows, entropy: int, first_row: int, out: Array) -> Deviations:
        """Draw the predictors less their means jointly, into `out` of shape (m, T)."""
        (new, others), total = self._split(rows), out.shape[1]
        scores = normals(entropy, Stream.COEFFICIENTS, np.arange(new.design.shape[1]), total)
        np.matmul(to_dense(new.design), self.batch.deviations(scores), out=out)
        if others.size:  # the same scores and the same Cholesky factors keep all rows joint
            each, own = ByMedoid.of_each_draw(self.posteriors), np.empty((len(others), total))
            drawn = each.draw_deviations(take_rows(rows, others), entropy, first_row, own)
            out[others] = own[:, drawn.columns]
        return Deviations(out, np.arange(total), standardised=False)

    def sample_error(self) -> tuple[Array, Array]:
        """Return some points, and how far their mean fitted values are from those of all draws."""
        posteriors, central = self.posteriors, self.posteriors.central
        draws = sampling_order(len(posteriors.inverse))[:FIRST_SAMPLE]
        points, gap = posteriors.inverse[draws], self.batch.mean_coefficients(draws)
        gap -= self.batch.mean_coefficients(slice(None))
        return points, central.model.latent(central.theta).design @ gap
