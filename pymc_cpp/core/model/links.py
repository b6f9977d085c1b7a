"""What evaluating an inverse link tells of it, however the user spelled it.

Its domain is the interval of predictors that give valid parameters: the identity link of a rate
ends at 0, and the inverse link has a pole there. A Gaussian reaches past any end, so near one the
link is continued. With ``u`` the predictor's distance from the end,

    u < margin   is replaced by   margin**2 / (2 margin - u)

which joins ``u`` smoothly, and stays positive.

A probability rounds to 1 long before it rounds to 0. So the standard links of a probability are
recognised, and their logarithms are taken without forming it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.model.likelihoods.base import ANY, Domain, Likelihood
from pymc_cpp.core.model.likelihoods.counts import LatentThreshold, is_rounded

Function = Callable[[Array, list[Array]], Likelihood]

_THRESHOLDS = stats.logistic, stats.norm, stats.gumbel_l, stats.gumbel_r
_COMPARED = np.array([1.0, -1.7, -0.6, 0.0, 0.3, 1.4])
_COMPARED_ROWS = 50
_ANCHORS = 0.0, 2.0, -2.0, 8.0, -8.0, 20.0, -20.0  # on the cdf's scale; one is likely not to round
_STEPS = 2.0 ** np.arange(-3, 7)  # in the predictor's scale; no posterior reaches further
_ZOOMS, _POINTS = 8, 33


def continued(predictor: Array, domain: Domain, margin: Array) -> Array:
    """Bring the predictors that are within a `margin` of an end, or beyond it, into the domain."""
    for end, side in zip(domain, (1, -1), strict=True):
        if np.isfinite(end):
            u = side * (predictor - end)
            inside = end + side * margin**2 / (2 * margin - np.minimum(u, margin))
            predictor = np.where(u < margin, inside, predictor)
    return predictor


def _end(function: Function, inputs: list[Array], start: Array, step: float) -> float:
    """Walk from each row's `start`, (rows, 1), and return the furthest end that any row meets."""
    points, rows = start + step * np.r_[0, _STEPS], np.arange(len(start))
    for _ in range(_ZOOMS):
        valid = np.broadcast_to(function(points, inputs).valid(), points.shape)
        if valid.all(axis=1).any() or not valid[:, 0].all():
            return np.copysign(np.inf, step)
        last = valid.argmin(axis=1) - 1
        points = np.linspace(points[rows, last], points[rows, last + 1], _POINTS, axis=1)
    return float(points[np.argmax(points[:, 0] * step), 0])


def _threshold(function: Function, inputs: list[Array], rows: int) -> LatentThreshold | None:
    """Find the standard cdf that, of a line in the predictor, is the chance of success."""
    chance = function(np.tile(_COMPARED, (rows, 1)), inputs).success_probability()
    if chance is None or not (chance := chance[~is_rounded(chance).any(axis=1)]).size:
        return None
    for distribution in _THRESHOLDS:
        rise = np.diff(distribution.ppf(chance[:_COMPARED_ROWS])) / np.diff(_COMPARED)
        if np.allclose(rise, rise[0, 0], rtol=1e-8, atol=0):
            return LatentThreshold(distribution, rise[0, 0])
    return None


@dataclass(frozen=True)
class InverseLink:
    """Maps a predictor and other inputs to a likelihood.

    Attributes
    ----------
    function : callable
    domain : pair of float
    threshold : LatentThreshold, optional
    """

    function: Function
    domain: Domain = ANY
    threshold: LatentThreshold | None = None

    @np.errstate(all="ignore")
    def examined(self, inputs: list[Array], start: Array, scale: float) -> "InverseLink":
        """Find the rest from the training rows' `inputs`, and valid predictors of shape (n,)."""
        low, high = (_end(self.function, inputs, start[:, None], x) for x in (-scale, scale))
        threshold = _threshold(self.function, inputs, len(start))
        return replace(self, domain=(low, high), threshold=threshold)

    def __call__(self, predictor: Array, inputs: list[Array]) -> Likelihood:
        """Return the likelihood."""
        likelihood = self.function(predictor, inputs)
        if self.threshold is None or not is_rounded(likelihood.success_probability()).any():
            return likelihood
        return likelihood.with_threshold(self.threshold, predictor + self._offset(inputs))

    def _offset(self, inputs: list[Array]) -> Array:
        """Return what the inputs add to the predictor, as a log exposure does; NaN if unknown."""
        assert self.threshold is not None
        (distribution, factor), offset = self.threshold, np.full((1, 1), np.nan)
        for anchor in np.divide(_ANCHORS, factor):
            chance = self.function(np.full((1, 1), anchor), inputs).success_probability()
            found = np.where(is_rounded(chance), np.nan, distribution.ppf(chance) / factor - anchor)
            if not np.isnan(offset := np.where(np.isnan(offset), found, offset)).any():
                break
        return offset
