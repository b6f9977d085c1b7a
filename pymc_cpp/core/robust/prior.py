"""The prior over accounts of the data: what errors are like, and what clean noise is like.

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

    A cost is minus a log probability, in nats. A pair of counts is a Beta prior.
    """

    # The share of wrong rows, or groups. Routine data have up to a tenth (Hampel et al., 1986).
    rate: tuple[float, float] = 0.8, 16.0
    # Rows beyond these, in sd of a predictor and of the response, have their own error rate.
    far: float = 4.0
    absurd: float = 50.0
    far_rate: tuple[float, float] = 0.5, 2.0
    one_cause: float = 0.5  # both counts of the cluster's share of the errors: often all, or none
    # For the first wrong outcome: a steeper curve with errors fits about as well as the truth.
    outcome_cost: float = 5.0
    # asinh(shift / size) is Cauchy with scale `orders`, so a larger error never loses its flag.
    size: float = 5.0
    orders: float = 1.5
    # A nearer cluster, run or repeated value is the model's ordinary misfit, or heaping.
    least_shift: float = 4.0
    least_run: float = 3.0
    code: float = 10.0
    cluster_spread: float = 0.3  # of its shift, at most; a wider cluster is a tail
    together: float = 1.0  # the cost of a cluster or of groups, since they may be real
    run_cost: float = 7.0  # a curve's prior is seldom right all along
    predictor_cost: float = 12.0  # skewed predictors have gaps, and a line seldom holds beyond them
    most_separation: float = 6.0  # what lying apart in the predictors can gain; real rows do it too
    relaxing: float = 3.0  # the cost of any noise but the user's own, under a link
    # Scales of a Cauchy and two Normals, which keep small samples near the user's likelihood.
    level: float = 1.0
    tail: float = 0.4
    skew: float = 0.7
    # Their ranges. The heaviest tail is about a t with nu = 3; more would pass errors as clean.
    tails: tuple[float, float] = 0.15, 1.2
    skews: tuple[float, float] = -3.0, 3.0
    # The sd of the noise's terms in the fitted value. Their variances are cut by n / (n + rows),
    # since in a few rows an error at one end looks like a trend.
    trend: tuple[float, float, float] = 0.15, 0.25, 0.05
    trend_rows: float = 60.0
    category: float = 1.5  # the sd of the log of a category's own scale
    category_cost: float = 4.0  # besides the log of their number

    def log_predictor(self, surprise: float, rows: int) -> float:
        """Return the log odds of a predictor's far values. Only their distance can favour them."""
        distance = np.clip(surprise / rows - self.predictor_cost / 2, 0, self.most_separation)
        return min(surprise - self.predictor_cost, distance)

    def log_rows(self, wrong: Array | float, total: float) -> Array:
        """Return the log probability that a given set of rows is `wrong`, and no other."""
        a, b = self.rate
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
