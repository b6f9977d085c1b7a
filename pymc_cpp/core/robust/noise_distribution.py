"""The distribution of additive noise in robust mode, and its E and M steps.

A row's noise is of one of three kinds. Rows of high leverage have shares of their own.

    clean      sigma[i] * (skew * (V - 1) / sd(V) + sqrt(V) * Z), scaled to unit variance,
               with Z standard Normal, V log-Normal of mean 1, and `tail` the sd of log V
    outlier    Cauchy, `OUTLIER_WIDTH` times as wide
    shifted    Normal around one common shift, if there is such a cluster

``log sigma[i]`` is linear in the terms of `scale_terms`. The M step is Fisher scoring.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_cpp._util.arrays import Array

CLEAN, OUTLIER, SHIFTED = range(3)
OUTLIER_WIDTH = 8.0
"""The half-width of outliers, in sd of clean noise."""
# Prior counts of the kinds: for ordinary rows, and for high-leverage ones, which are often wrong.
PRIOR_COUNTS = np.array([[4.0, 0.3, 0.0], [2.0, 0.5, 0.0]])
# Prior sd of `tail` and of `skew`, which expected a small sample towards Normal noise.
SHAPE_PRIOR = np.array([0.5, 1.0])
# Beyond these, clean noise could pass for gross errors. The first is about a t with nu = 3.
SHAPE_LIMITS = np.array([[0.15, -3.0], [1.2, 3.0]])
LEAST_SHIFT = 3.0
"""In its own sd, how far a cluster is from the clean rows. A nearer one would compete for them."""

_SPACING = 0.6
_NODES = _SPACING * np.arange(-4, 7)  # of log V, in its sd
_MASSES = np.exp(-0.5 * _NODES**2) / np.exp(-0.5 * _NODES**2).sum()
_LARGEST_STEP, _STEPS, _LEAST_GAIN = 0.7, 4, 0.5  # the gain is in nats
_DIFFERENCE = 1e-5


def clean_parts(tail: float, skew: float) -> tuple[Array, Array, Array]:
    """Return clean noise as a Normal mixture: shares, means and variances, each of shape (K,)."""
    mixing = np.exp(max(tail, _DIFFERENCE) * _NODES)
    mixing /= _MASSES @ mixing
    slope = skew / np.sqrt(_MASSES @ (mixing - 1) ** 2)
    means = slope * (mixing - 1)
    # Each part also covers the gap to its neighbours, or a skewed density would have bumps.
    variances = mixing + (0.5 * slope * mixing * tail * _SPACING) ** 2
    total = _MASSES @ (means**2 + variances)
    return _MASSES, means / np.sqrt(total), variances / total


def _precision(z: Array, leverage_odds: Array | float, tail: float) -> Array:
    """Return the expected precision of standardised residuals, under symmetric noise."""
    shares, _, variances = clean_parts(tail, 0.0)
    precisions = 1 / (variances[:, None] + leverage_odds)
    parts = np.exp(-0.5 * np.minimum(z**2, 1e6) * (precisions - precisions[-1])) * np.sqrt(
        precisions
    )
    return (shares @ (parts * precisions)) / (shares @ parts)


@dataclass(frozen=True)
class Residuals:
    """Leave-one-out residuals, and what is fixed in an M step. Shapes are (n,).

    Attributes
    ----------
    value : ndarray
    leverage_odds : ndarray
        The variance of the leave-one-out mean, over that of clean noise.
    terms : ndarray of shape (n, k)
        Of the log scale; the first is 1.
    log_base : ndarray
        The log of the model's own noise sd.
    log_shares : ndarray of shape (3, n)
        The log prior probability of each kind.
    log_shifted : ndarray
        The log density under the cluster.
    least_sd, least_tail : float
        Floors: the grain of the data, and what the uncertainty of the scale adds to the tail.
    counted : ndarray
        0 for rows that are held out, else 1.
    coarse : bool
        Whether the responses are rounded so coarsely that their shape and trend are the rounding's.
    """

    value: Array
    leverage_odds: Array
    terms: Array
    log_base: Array
    log_shares: Array
    log_shifted: Array
    least_sd: float
    least_tail: float
    counted: Array
    coarse: bool = False


@dataclass(frozen=True)
class NoiseParameters:
    """The parameters of clean noise.

    Attributes
    ----------
    scale : ndarray of shape (k,)
        The coefficients of the log scale.
    tail, skew : float
    """

    scale: Array
    tail: float
    skew: float

    def cost(self, precision: Array) -> float:
        """Return minus the log prior, given the precision of each scale term."""
        shape = np.array([self.tail, self.skew]) / SHAPE_PRIOR
        return float(precision @ self.scale**2 + shape @ shape) / 2

    def parts(self, least_tail: float = 0.0) -> tuple[Array, Array, Array]:
        """Return `clean_parts`, with a tail that is at least `least_tail`."""
        return clean_parts(np.hypot(self.tail, least_tail), self.skew)


class Responsibilities:
    """The E step: what some parameters say of some residuals.

    Attributes
    ----------
    sd : ndarray of shape (n,)
        Of clean noise.
    log_kinds : ndarray of shape (3, n)
        The log density under each kind.
    log_density : ndarray of shape (n,)
    membership : ndarray of shape (3, n)
        The probability of each kind.
    """

    def __init__(
        self, parameters: NoiseParameters, rows: Residuals, log_factor: Array | float = 0.0
    ) -> None:
        self.parameters, self._rows = parameters, rows
        log_sd = np.maximum(rows.log_base + rows.terms @ parameters.scale, np.log(rows.least_sd))
        self.sd = np.exp(log_sd := log_sd + log_factor)
        shares, self._means, variances = parameters.parts(rows.least_tail)
        self._z = z = rows.value / self.sd
        self._precisions = 1 / (variances[:, None] + rows.leverage_odds)
        self._scores = (z - self._means[:, None]) * self._precisions
        exponents = -0.5 * self._scores * (z - self._means[:, None])
        peak = exponents.max(axis=0)
        parts = np.exp(exponents - peak) * np.sqrt(self._precisions) * shares[:, None]
        total = parts.sum(axis=0)
        self._parts = parts / total
        clean = peak + np.log(total / np.sqrt(2 * np.pi)) - log_sd
        # A gross error is no smaller where the clean noise is small.
        typical = np.exp(log_sd.mean())
        width = np.hypot(
            OUTLIER_WIDTH * np.maximum(self.sd, typical), self.sd * np.sqrt(rows.leverage_odds)
        )
        outlier = -np.log(np.pi * width) - 2 * np.log(np.hypot(1, rows.value / width))
        self.log_kinds = np.stack([clean, outlier, rows.log_shifted])
        joint = self.log_kinds + rows.log_shares
        peak = joint.max(axis=0)
        self.membership = np.exp(joint - peak)
        total = self.membership.sum(axis=0)
        self.membership /= total
        self.log_density = peak + np.log(total)

    def weights_and_offsets(self) -> tuple[Array, Array]:
        """Return weights, and offsets, under which least squares finds the mean of clean noise.

        The weights are those of the noise's symmetric counterpart. Its own would fit the sharp edge
        of skewed noise, which says little of the mean when the model is only roughly right.
        """
        parameters, rows = self.parameters, self._rows
        tail = parameters.tail / np.hypot(1, parameters.skew)
        shares, means, variances = parameters.parts()
        even = np.abs(_NODES) <= -_NODES[0]
        typical = np.ravel(means[:, None] + np.sqrt(variances)[:, None] * _NODES[even])
        masses = np.outer(shares, _MASSES[even]).ravel() * _precision(typical, 0.0, tail)
        offset = masses @ typical / masses.sum()
        expected = self.membership[CLEAN] * _precision(self._z, rows.leverage_odds, tail)
        return expected / np.maximum(1 - expected * rows.leverage_odds, 1e-12), self.sd * offset

    def step(self, precision: Array) -> Array:
        """Return a step of Fisher scoring, given the prior precision of each scale term."""
        parameters, rows = self.parameters, self._rows
        clean = self._parts * self.membership[CLEAN]
        by_mean, by_variance = (
            clean * self._scores,
            clean * (self._scores**2 - self._precisions) / 2,
        )
        by_scale = self._z * by_mean.sum(axis=0) - self.membership[CLEAN]
        scores = [rows.terms.T * by_scale]
        here = np.array(parameters.parts(rows.least_tail))
        for name in ("tail", "skew"):
            moved = replace(parameters, **{name: getattr(parameters, name) + _DIFFERENCE})  # type: ignore[arg-type]
            _, means, variances = (np.array(moved.parts(rows.least_tail)) - here) / _DIFFERENCE
            scores.append((means @ by_mean + variances @ by_variance)[None])
        # A row that the others cannot predict says little of the noise.
        table, counts = np.vstack(scores), rows.counted / (1 + rows.leverage_odds)
        values, precision = (
            np.r_[parameters.scale, parameters.tail, parameters.skew],
            np.r_[precision, SHAPE_PRIOR**-2],
        )
        gradient = table @ counts - precision * values
        information = (table * counts) @ table.T + np.diag(precision + 1.0)
        # A shape parameter that presses on its limit stays there.
        pressing = np.where(
            gradient[-2:] < 0, values[-2:] <= SHAPE_LIMITS[0], values[-2:] >= SHAPE_LIMITS[1]
        )
        free, step = (
            np.r_[np.ones(len(parameters.scale), dtype=bool), ~pressing],
            np.zeros(len(values)),
        )
        free[1:] &= not rows.coarse
        step[free] = np.linalg.solve(information[np.ix_(free, free)], gradient[free])
        return step / max(1.0, np.abs(step).max() / _LARGEST_STEP)


def maximise(parameters: NoiseParameters, rows: Residuals, precision: Array) -> Responsibilities:
    """Take the M step, by a few moves that are shortened until they gain, and then the E step."""
    counts, current = rows.counted / (1 + rows.leverage_odds), Responsibilities(parameters, rows)
    for _ in range(_STEPS):
        here, step = (
            current.log_density @ counts - current.parameters.cost(precision),
            current.step(precision),
        )
        values = np.r_[current.parameters.scale, current.parameters.tail, current.parameters.skew]
        for share in 1.0, 0.3:
            moved = values + share * step
            parameters = NoiseParameters(moved[:-2], *np.clip(moved[-2:], *SHAPE_LIMITS))
            trial = Responsibilities(parameters, rows)
            if (gain := trial.log_density @ counts - parameters.cost(precision) - here) > 0:
                current = trial
                break
        if gain < _LEAST_GAIN:
            break
    return current


def log_shares(membership: Array, high_leverage: Array) -> Array:
    """Estimate each row's prior log probability of each kind, (3, n), from the other rows."""
    counts = PRIOR_COUNTS + np.stack([membership @ ~high_leverage, membership @ high_leverage])
    others = np.maximum(counts.T[:, 1 * high_leverage] - membership, 1e-300)
    return np.log(others / others.sum(axis=0))


def log_shifted(residual: Array, variance: float, member: Array) -> Array:
    """Return the log density of each row under the cluster that the other members form."""
    others = member.sum() - member
    if others.max() < 1e-3:
        return np.full(len(residual), -np.inf)
    others = np.maximum(others, 1e-3)
    centre = member @ residual / member.sum()
    gap = residual - centre
    mean = centre - member * gap / others
    squares = np.maximum(member @ gap**2 - member * gap**2 * (1 + member / others), 0.0)
    # The clean noise counts as two more members.
    spread = np.maximum((squares + 2 * variance) / (others + 1), variance)
    mean = np.copysign(np.maximum(np.abs(mean), LEAST_SHIFT * np.sqrt(variance)), centre)
    spread = np.minimum(spread, (mean / LEAST_SHIFT) ** 2) * (1 + 1 / np.maximum(others, 1))
    return -0.5 * ((residual - mean) ** 2 / spread + np.log(2 * np.pi * spread))
