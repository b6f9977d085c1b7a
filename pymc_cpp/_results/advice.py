"""The warnings that a prediction can earn. ``docs/messages.md`` lists them for users."""

from typing import Any

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.warning import warn
from pymc_cpp.core.gaussian.posterior import ISOLATED
from pymc_cpp.core.prediction.jackknife import jackknife_rank
from pymc_cpp.core.robust.weights import Conformity
from pymc_cpp.core.validation.alpha import AlphaCurve

_NAMED_ROWS = 5
_FAR_SD = 8.0


def warn_of_outliers(labels: Any, found: Conformity) -> None:
    """Name the worst training rows, and point to robust mode."""
    flagged = np.flatnonzero(found.outlier)
    worst = flagged[np.argsort(-np.abs(found.standardised[flagged]))][:_NAMED_ROWS]
    warn(
        f"{len(flagged)} of {len(found.weights)} training rows look like outliers; the worst are "
        f"{', '.join(map(str, labels[worst]))}, as labelled in cpp_diagnostics. The paper's CPP "
        "follows outliers almost as far as the posterior mean does. Pass robust=True to discount "
        "them."
    )


def warn_of_limits(found: Conformity) -> None:
    """Say where robust mode cannot be relied on."""
    if not found.has_majority:
        warn(
            f"No clear majority of the training rows conforms: {found.outlier.sum()} of "
            f"{len(found.weights)} are flagged, and the predictions follow the rest. The data may "
            "mix two populations. Look at cpp_diagnostics, and model the mixture."
        )
    if found.distorted:
        warn(
            f"The outliers may have distorted the draws of {', '.join(found.distorted)}, which "
            "robust=True corrects only approximately. For exact results, refit without the rows "
            "flagged in cpp_diagnostics."
        )


def warn_if_flat(curve: AlphaCurve) -> None:
    """Say that cross-validation could not choose an alpha."""
    if curve.flat:
        warn(
            f"The cross-validated score is flat in alpha: it varies by {np.ptp(curve.score):.2g} "
            "nats a row, too little to choose by. alpha=1 is used; pass it to skip the search."
        )


def warn_if_unconverged(converged: Array) -> None:
    """Warn of new rows whose search did not finish."""
    if not converged.all():
        warn(
            f"The search for the minimum did not finish for {np.sum(~converged)} new row(s), "
            "marked by converged=False in cpp_summary. Do not trust those predictions; try "
            'divergence="bhattacharyya", which has a closed form.'
        )


def warn_if_isolated(outputs: dict[str, Array], leverage: Array, labels: Any) -> None:
    """Warn of predictions that CPP has pulled away from the one row that informs them."""
    far = np.abs(outputs["prediction"] - outputs["plugin"]) > 2 * outputs["sd"]
    if far.any() and leverage.max() > ISOLATED:
        warn(
            f"CPP is more than 2 sd from the plug-in for {far.sum()} new row(s). It discounts a "
            "training row that alone informs a prediction, such as the only row of a category; "
            f"row {labels[np.argmax(leverage)]} is one. Use plugin there, or pass robust=True."
        )


def warn_if_other_scale(y_new: Array, outputs: dict[str, Array], own: Array, name: str) -> None:
    """Warn where most held-out responses are far from all training ones, and from the plug-in."""
    far = np.abs(y_new - np.median(own)) > 2 * np.ptp(own)
    far &= np.abs(y_new - outputs["plugin"]) > _FAR_SD * outputs["plugin_sd"]
    if far.sum() > max(np.isfinite(y_new).sum() / 2, 2):
        warn(
            f"Most of y_new lies far from every training value of {name!r}. If the model observes "
            "a transform of the data, such as its logarithm, give y_new on that scale."
        )


def warn_if_unbounded(n: int, level: float) -> None:
    """Warn that a jackknife+ interval is infinite."""
    if jackknife_rank(n, level) > n:
        warn(
            f"With {n} training rows, a jackknife+ interval of probability {level:g} is infinite. "
            f'Lower ci_prob to at most {n}/{n + 1}, or pass interval="predictive".'
        )
