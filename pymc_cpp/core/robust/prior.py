"""The prior over accounts of the data: every constant that has a say in which rows are flagged.

    log p(account) = log p(clean noise) + sum over errors of [log p(its rows) + log p(its size)]

A size is in sd of clean noise. ``docs/robust.md`` has the same constants in one table.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaln

from pymc_cpp._util.arrays import Array


@dataclass(frozen=True)
class ErrorPrior:
    """What is believed of errors, and of clean noise, before the responses are seen.

    A cost is minus a log probability, in nats.

    Attributes
    ----------
    rate : pair of float
        The Beta prior of the share of wrong rows, or of wrong groups. Routine data have up to a
        tenth (Hampel et al., 1986), and many have none.
    far, absurd, far_rate : float, float, and pair of float
        Rows have a share of their own if a predictor lies `far` robust sd out, or the response
        `absurd` sd from the rest, beyond a gap. Right values hardly reach there.
    outcome_cost : float
        What the first error costs among a few possible outcomes. There a steeper curve with some
        errors fits about as well as the truth, so only very strong evidence counts.
    size, orders : float
        ``asinh(shift / size)`` is Cauchy with scale `orders`. The density is flat up to about
        `size`, and beyond it each order of magnitude is nearly as likely as the last. So a larger
        error never loses its flag.
    least_shift, least_run, code : float
        The least size of a cluster and of a run, and a code's least distance from the other
        responses. Nearer rows are the model's ordinary misfit, or a heaped value.
    cluster_spread : float
        The most that the errors of a cluster differ, as a share of their mean.
    together, run_cost : float
        Rows that stand apart together may be real. So a cluster or a group needs positive evidence,
        on Kass and Raftery's scale. A run needs more, as a curve's prior is seldom right all along.
    predictor_cost : float
        That of a predictor's far values, less their surprise under a Pareto tail. Gaps in skewed
        predictors are common, and a line seldom holds beyond them.
    most_separation : float
        The most that wrong rows gain by lying apart in the predictors, as a real category does too.
    relaxing : float
        Under a link, what it costs that clean noise is not the user's own likelihood.
    level : float
        The scale of a Cauchy on the log of the factor between clean noise and the likelihood's own.
    tail, skew : float
        The sd of their Normal priors, which keep small samples near the user's likelihood.
    tails, skews : pair of float
        Their ranges. The heaviest tail is about a t with nu = 3; more would pass errors as clean.
    trend, trend_rows : triple of float, and float
        The prior sd of the noise's three terms in the fitted value. With n rows their variances are
        cut by ``n / (n + trend_rows)``, since in a few rows an error at one end looks like a trend.
    category, category_cost : float
        The prior sd of the log of a category's own scale, and what having one costs.
    """

    rate: tuple[float, float] = 0.6, 16.0
    far: float = 4.0
    absurd: float = 50.0
    far_rate: tuple[float, float] = 0.5, 2.0
    outcome_cost: float = 5.0
    size: float = 5.0
    orders: float = 1.5
    least_shift: float = 4.0
    least_run: float = 3.0
    code: float = 10.0
    cluster_spread: float = 0.3
    together: float = 1.0
    run_cost: float = 6.0
    predictor_cost: float = 12.0
    most_separation: float = 6.0
    relaxing: float = 3.0
    level: float = 1.0
    tail: float = 0.4
    skew: float = 0.7
    tails: tuple[float, float] = 0.15, 1.2
    skews: tuple[float, float] = -3.0, 3.0
    trend: tuple[float, float, float] = 0.15, 0.25, 0.05
    trend_rows: float = 60.0
    category: float = 1.5
    category_cost: float = 4.0

    def log_rows(self, wrong: Array | float, total: float, *, far: bool = False) -> Array:
        """Return the log probability that a given set of rows is `wrong`, and no other."""
        a, b = self.far_rate if far else self.rate
        return betaln(a + wrong, b + total - wrong) - betaln(a, b)

    def log_size(self, shift: Array | float, sd: Array | float, blur: Array | float = 0.0) -> Array:
        """Return the log density of a `shift`, whose measurement has variance `blur`."""
        scale = np.sqrt((self.size * sd) ** 2 + blur)
        order = np.arcsinh(shift / scale) / self.orders
        return -np.log(np.pi * self.orders * (1 + order**2) * np.hypot(scale, shift))

    def size_cdf(self, shift: Array, sd: Array | float, blur: Array | float = 0.0) -> Array:
        """Return the probability of a lesser `shift`."""
        scale = np.sqrt((self.size * sd) ** 2 + blur)
        return 0.5 + np.arctan(np.arcsinh(shift / scale) / self.orders) / np.pi
