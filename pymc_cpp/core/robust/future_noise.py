"""The noise that robust mode expects of new responses, outliers included."""

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.families import Family, Normal, ScaleMixture
from pymc_cpp.core.gaussian.posterior import LeaveOneOut


def fit_noise(loo: LeaveOneOut, outlier: Array) -> Family:
    """Fit the shares of a ladder of noise scales to the leave-one-out residuals, by EM."""
    residual, latent, noise = loo.residual, loo.latent, loo.noise
    widest = np.max(np.abs(residual) / np.sqrt(noise))
    if not outlier.any():
        return Normal()
    inflation = np.r_[1.0, 6.25 * 4.0 ** np.arange(int(np.log2(max(widest / 2.5, 1))) + 2)]
    variance = latent + inflation[:, None] * noise
    log_density = -0.5 * (residual**2 / variance + np.log(variance))
    density = np.exp(log_density - log_density.max(axis=0))
    share = np.r_[1 - outlier.mean(), np.full(len(inflation) - 1, outlier.mean() / len(inflation))]
    for _ in range(50):
        share = share * (density @ (1 / (share @ density))) / len(residual)
    kept = (share * len(residual) > 0.02) | (inflation == 1)
    return ScaleMixture(share[kept] / share[kept].sum(), inflation[kept])
