"""What wrong predictors spoil besides the fit, and no weighting of the rows can mend."""

from dataclasses import replace

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.posterior import ConditionalPosterior
from pymc_cpp.core.robust.scans import has_curve
from pymc_cpp.core.robust.trimming import slope_columns

_STRETCH, _PULL = 2.0, 1.0  # a factor on a predictor's sd, and a bias in posterior sd


def stretched_curves(posterior: ConditionalPosterior, outlier: Array) -> list[str]:
    """Name the predictors with a basis that was laid out over twice the clean rows' range."""
    columns = [x for x in posterior.model.columns if x.group_at is None]
    spans = [x for x in columns if np.ptp(x.values) > _STRETCH * np.ptp(x.values[~outlier])]
    if not spans:
        return []
    matrices = replace(posterior.model.latent(posterior.theta), kernel=None)
    return [x.name for x in spans if has_curve(matrices, x.values)]


def _stretched(values: Array, outlier: Array) -> Array:
    return values.std(axis=0) > _STRETCH * values[~outlier].std(axis=0)


def pinned_effects(posterior: ConditionalPosterior, outlier: Array) -> list[str]:
    """Name the predictors whose outliers have set the scale of a prior that now biases the fit.

    For a centred column ``s`` of the design, ``s'Q r`` is the pull of the prior on its slope. Over
    ``sqrt(s'D s)``, that is the bias in sd of a fit to the other rows.
    """
    columns = [x for x in posterior.model.columns if x.group_at is None and not x.is_size]
    if not (names := [x.name for x in columns if _stretched(x.values, outlier)]):
        return []
    design, loo = slope_columns(posterior.model.latent(posterior.theta)), posterior.gaussian.loo
    precision = posterior.model.row_weights() / loo.noise * ~outlier
    centred = design[:, _stretched(design, outlier)]
    centred = (centred - precision @ centred / precision.sum()) * ~outlier[:, None]
    pulls = np.abs((loo.residual / loo.variance) @ centred) / np.sqrt(precision @ centred**2)
    return names if np.any(pulls > _PULL) else []
