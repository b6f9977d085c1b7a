"""What a plain call makes of the search: whether the errors are worth a warning."""

from typing import NamedTuple

import numpy as np

from pymc_cpp.core.posterior import ConditionalPosterior
from pymc_cpp.core.robust.account import AccountPosterior
from pymc_cpp.core.robust.driver import find_errors
from pymc_cpp.core.robust.search import Findings
from pymc_cpp.core.robust.weighting import variance_inflation, weighted_posterior

_STRONG = 3.0  # log odds that are strong evidence, on Kass and Raftery's scale
_HARM = 1.25  # the factor by which errors must raise the mean squared error


class Screening(NamedTuple):
    """What a plain call finds.

    Attributes
    ----------
    accounts : AccountPosterior
    findings : Findings
    variance_inflation : float
        The variance of clean responses, over what the user's family allows.
    harmful : bool
        Whether there surely are errors, and they matter.
    gain : float
        The nats a row that robust mode would gain, on rows that are left out in turn.
    error_ratio : float
        Its leave-one-out RMSE on the clean rows, over the plain one.
    """

    accounts: AccountPosterior
    findings: Findings
    variance_inflation: float
    harmful: bool = False
    gain: float = 0.0
    error_ratio: float = 1.0


def screen(plain: ConditionalPosterior) -> Screening:
    """Run the search of robust mode, and change nothing."""
    accounts, findings = find_errors(plain)
    sure = findings.log_odds > _STRONG and 0 < findings.outlier.mean() < 1
    if findings.outlier.all() or (plain.closed_form and not sure):
        return Screening(accounts, findings, 1.0)
    robust = weighted_posterior(accounts, findings)
    if not sure:
        return Screening(accounts, findings, variance_inflation(robust))
    y, clean = plain.model.response, ~findings.outlier
    squares, ours = ((y - x.loo_moments()[0]) ** 2 for x in (plain, robust))
    error = ours[clean].mean()
    harmful = max(squares.mean(), squares[clean].mean()) > _HARM * error
    gain = np.mean(robust.loo_log_density() - plain.loo_log_density())
    ratio = np.sqrt(error / (squares[clean].mean() + 1e-300))
    inflation = variance_inflation(robust)
    return Screening(accounts, findings, inflation, bool(harmful), float(gain), float(ratio))
