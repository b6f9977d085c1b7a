"""Robust mode from start to end, and the look that a plain call takes at the same rows.

1. EM weights the rows, at the central draw of the hyperparameters.
2. The hyperparameters' mode is found under those weights, and EM runs again there, until both rest.
3. The user's draws are moved to the Laplace approximation around that mode.
4. Wells that a prediction would rest on are centred on the plug-in. CPP then runs on that model.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.posterior import ConditionalPosterior
from pymc_cpp.core.posterior.laplace import LaplacePosterior
from pymc_cpp.core.robust.em import OutlierDiagnostics, OutlierModel, diagnose, extreme_residual
from pymc_cpp.core.robust.gross_errors import GrossErrorModel
from pymc_cpp.core.robust.laplace_adjustment import FAR, LaplaceAdjustment
from pymc_cpp.core.robust.noise_mixture import NoiseMixtureModel

CENTRED_LEVERAGE = 0.25
"""CPP pulls a prediction towards what it would be without the rows that it rests on, by about
their leverage times its sd. Above this leverage, robust mode centres a row's well on the mean."""
_ROUNDS = 4
# In nats. Clean data give robust mode a larger total gain about once in a hundred times.
_DECISIVE_GAIN = 7.0
_FITTING_GAIN = 3.0  # about what the mixture gains by being fitted to the rows that it scores
_LARGEST_GAIN = 5.0  # for one row, so that a single one cannot carry the test
# To be worth a warning: the gain in nats a row and in its standard errors, and the factor by
# which the outliers raise the mean squared error.
_USEFUL_GAIN, _SURE_GAIN, _USEFUL_INFLATION = 0.05, 2.0, 1.25


def outlier_model(posterior: ConditionalPosterior) -> OutlierModel:
    """Return the model of errors that suits a posterior's likelihood."""
    if isinstance(posterior, LaplacePosterior):
        return GrossErrorModel(posterior)
    return NoiseMixtureModel(posterior.model, posterior.theta)


@dataclass(frozen=True)
class RobustFit:
    """What robust mode makes of a fit.

    Attributes
    ----------
    posterior : ConditionalPosterior
        Of the weighted rows, at the central draw.
    outliers : OutlierModel
    diagnostics : OutlierDiagnostics
    moved : bool
        Whether the draws of the hyperparameters were moved.
    distorted : list of str
        The hyperparameters, other than dispersions, for which only a refit would be exact.
    """

    posterior: ConditionalPosterior
    outliers: OutlierModel
    diagnostics: OutlierDiagnostics
    moved: bool
    distorted: list[str]


def reweight(plain: ConditionalPosterior) -> RobustFit:
    """Weight the rows by how they conform, and move the hyperparameter draws to match."""
    outliers, hyper = outlier_model(plain), plain.model.hyper
    diagnostics, distorted, draws = diagnose(outliers), [], None
    if hyper.names and outliers.moves_hyperparameters(diagnostics):
        adjustment = LaplaceAdjustment(hyper)
        mode = adjustment.mode(evidence := outliers.evidence(diagnostics))
        for _ in range(_ROUNDS):
            restart = outliers.at(mode, diagnostics, far=adjustment.movement().max() > FAR)
            if restart is None:
                break
            outliers = restart.model
            diagnostics = diagnose(outliers, restart.start, afresh=restart.afresh)
            mode = adjustment.mode(evidence := outliers.evidence(diagnostics))
        draws = adjustment.draws(evidence)
        if diagnostics.outlier.any():
            distorted = adjustment.distorted(plain.dispersion_columns)

    posterior = outliers.posterior(diagnostics)
    if draws is not None:
        posterior = posterior.with_draws(draws)
    centred = posterior.gaussian.loo.leverage > CENTRED_LEVERAGE
    posterior = posterior.with_model(replace(posterior.model, centred_on_plugin=centred))
    return RobustFit(posterior, outliers, diagnostics, draws is not None, distorted)


@dataclass(frozen=True)
class Screening:
    """What a plain call finds.

    Attributes
    ----------
    outlier, ambiguous, standardised : ndarray of shape (n,)
        As in `OutlierDiagnostics`, but flagged only on evidence beyond chance.
    variance_inflation : float
        As from the `OutlierModel`.
    gain : float
        The nats a row that robust mode would gain; 0 if that is slight, unsure or not for outliers.
    error_ratio : float
        Its leave-one-out RMSE on the clean rows, over the plain one.
    """

    outlier: Array
    ambiguous: Array
    standardised: Array
    variance_inflation: float
    gain: float = 0.0
    error_ratio: float = 1.0


def screen(plain: ConditionalPosterior) -> Screening:
    """Run EM at the central draw, and change nothing."""
    outliers, y = outlier_model(plain), plain.model.response
    mean, variance, _ = outliers.plain.loo_moments()
    z, none = np.nan_to_num((y - mean) / np.sqrt(variance)), np.zeros(len(y), dtype=bool)
    if not outliers.suspicious():
        return Screening(none, none, z, 1.0)
    diagnostics = diagnose(outliers)
    inflation, clean = outliers.variance_inflation(diagnostics.best), ~diagnostics.outlier
    gains = diagnostics.best.log_density - outliers.plain.loo_log_density() - _FITTING_GAIN / len(y)
    if clean.all() or (gains.sum() < _DECISIVE_GAIN and np.abs(z).max() < extreme_residual(len(y))):
        return Screening(none, diagnostics.ambiguous, z, inflation)

    gains, squares = np.clip(gains, -_LARGEST_GAIN, _LARGEST_GAIN), (y - mean) ** 2
    robust_error = np.mean(diagnostics.residual[clean] ** 2)
    useful = gains.mean() > max(_USEFUL_GAIN, _SURE_GAIN * gains.std() / np.sqrt(len(y)))
    # Skewed or overdispersed noise gains too, but its few flagged rows add little to the error.
    useful &= squares.mean() > _USEFUL_INFLATION * robust_error
    ratio = np.sqrt(robust_error / (squares[clean].mean() + 1e-300))
    gain = float(gains.mean()) if useful else 0.0
    return Screening(
        diagnostics.outlier,
        diagnostics.ambiguous,
        diagnostics.standardised,
        inflation,
        gain,
        float(ratio),
    )
