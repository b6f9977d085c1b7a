"""Draws of new rows' linear predictors: the user's own, or those of a robust fit."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.streams import Stream, normals
from pymc_cpp._util.threads import thread_map
from pymc_cpp.core.draws.anchors import Anchors
from pymc_cpp.core.gaussian.conditioning import condition
from pymc_cpp.core.gaussian.form import Rows
from pymc_cpp.core.gaussian.posterior import Posterior
from pymc_cpp.core.linked.form import Link, LinkedForm
from pymc_cpp.core.linked.solver import AnchoredSolver
from pymc_cpp.core.prediction.joint import fill_latent

PROCESS_DRAWS = 256
"""A Gaussian process is extended to new rows at so many draws; each costs a factorisation."""
_CACHE_BYTES = 2**28
_NUGGET = 1e-5  # in the predictor's unit


@dataclass(frozen=True)
class Drawn:
    """The linear predictors of m rows at T draws.

    Attributes
    ----------
    link : Link
    alone : ndarray of shape (m, T)
        Right for each row alone, and not random.
    joint : callable, optional
        Maps a seed and the first row's position to draws that are right for the rows together,
        where `alone` is not.
    """

    link: Link
    alone: Array
    joint: Callable[[int, int], Array] | None = None


def _gaussian(
    form: LinkedForm,
    rows: Rows,
    link: Link,
    fit: Callable[[int], tuple[Array, Posterior]],
    labels: Array,
    anchors: Anchors,
    anchor_fits: Iterable[int],
) -> Drawn:
    """Draw from numbered Gaussian fits: draw ``t`` from ``fit(labels[t])``."""
    describe, total = form.latent.new_rows(rows), len(labels)

    def moments(number: int) -> list[Array]:
        hyper, posterior = fit(number)
        forecast = posterior.forecast(new := describe(hyper))
        return [forecast.mean, np.sqrt(forecast.latent), np.sqrt(form.private(new.noise))]

    mean, sd, own = np.stack(list(thread_map(moments, range(labels.max() + 1))), axis=-1)
    scores = np.random.default_rng(0).permutation(ndtri((np.arange(total) + 0.5) / total))

    def joint(entropy: int, first_row: int) -> Array:
        fits = [fit(number) for number in anchor_fits]
        found = [posterior.forecast(describe(hyper)).loadings() for hyper, posterior in fits]
        among = form.latent.kernel_among(rows) if form.latent.kernel_among else None
        kernel = (lambda j: among(fits[j][0])) if among else None
        fill_latent(
            found, kernel, anchors.ends, entropy, first_row, out := np.empty((len(mean), total))
        )
        out = mean[:, labels] + sd[:, labels] * out[:, anchors.position]
        if own.any():
            out += own[:, labels] * normals(
                entropy, Stream.NOISE, first_row + np.arange(len(mean)), total
            )
        return out

    return Drawn(link, mean[:, labels] + np.hypot(sd, own)[:, labels] * scores, joint)


class OwnDraws:
    """Extends the user's own draws to new rows."""

    def __init__(self, form: LinkedForm) -> None:
        self._form, self._fits = form, dict[int, tuple[Array, Posterior]]()
        if form.new_drawn is None:
            total = len(form.latent.hyper.draws)
            self._kept = np.unique(np.linspace(0, total - 1, PROCESS_DRAWS).astype(int))
            self._labels = np.arange(total) * len(self._kept) // total
            self._anchors = Anchors.of_draws(form.latent.hyper)
            self._predictors = form.drawn(self._kept)

    def _fit(self, number: int) -> tuple[Array, Posterior]:
        """Condition on the training rows' predictors at one draw, as if they were observed."""
        if (found := self._fits.get(number)) is None:
            form = self._form
            training = form.latent.training(hyper := form.latent.hyper.draws[self._kept[number]])
            noise = form.private(training.noise) + (_NUGGET * form.unit) ** 2
            found = hyper, condition(replace(training, noise=noise), self._predictors[:, number])
            if len(self._kept) * found[1].nbytes < _CACHE_BYTES:
                self._fits[number] = found
        return found

    def __call__(self, rows: Rows) -> Drawn:
        """Return the draws for some encoded rows."""
        form, draws = self._form, self._form.latent.hyper.draws
        if form.new_drawn is not None:
            return Drawn(form.new_link(rows)(draws), form.new_drawn(rows))
        link, anchors = form.new_link(rows)(draws[self._kept[self._labels]]), self._anchors
        return _gaussian(
            form, rows, link, self._fit, self._labels, anchors, self._labels[anchors.points]
        )


@dataclass(frozen=True)
class MovedDraws:
    """Draws each predictor from the Gaussian fit at the anchor nearest to its hyperparameters."""

    solver: AnchoredSolver
    hyper_draws: Array

    def __call__(self, rows: Rows) -> Drawn:
        """Return the draws for some encoded rows."""
        central, anchors = self.solver.central.sites, self.solver.anchors
        fits = [(x.sites.hyper, x.sites.posterior) for x in self.solver.solvers]
        link = central.form.new_link(rows)(self.hyper_draws).widened(central.link.excess)
        return _gaussian(
            central.form, rows, link, fits.__getitem__, anchors.labels, anchors, range(len(fits))
        )
