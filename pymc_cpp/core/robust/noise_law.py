"""The noise law of robust mode, and one step of its fit. ``docs/robust.md`` states it in full.

A row's error is of one of three kinds, with shares that remote rows have apart from the others:

    clean      sigma[i] * (skew * (V - 1) / sd(V) + sqrt(V) * Z), scaled to unit variance,
               with Z standard Normal, V log-Normal of mean 1, and `tail` the sd of log V
    wild       Cauchy, `WILD_WIDTH` times as wide
    shifted    Normal around one common shift, if there is such a cluster

and ``log sigma[i]`` is linear in the terms of `scale_terms`.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp.core.families.fitted_noise import WILD_WIDTH

CLEAN, WILD, SHIFTED = range(3)
# Prior counts of the kinds, for ordinary and for remote rows. A remote row is often a wrong one.
PRIOR_COUNTS = np.array([[4.0, 0.3, 0.0], [2.0, 0.5, 0.0]])
# Prior sd of `tail` and of `skew`, which pull a small sample towards Normal noise.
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


def _precision(z: Array, reach: Array | float, tail: float) -> Array:
    """Return the expected precision of standardised residuals, under symmetric noise."""
    shares, _, variances = clean_parts(tail, 0.0)
    precisions = 1 / (variances[:, None] + reach)
    parts = np.exp(-0.5 * np.minimum(z**2, 1e6) * (precisions - precisions[-1])) * np.sqrt(
        precisions
    )
    return (shares @ (parts * precisions)) / (shares @ parts)


@dataclass(frozen=True)
class Residuals:
    """Leave-one-out residuals, and what is fixed while the law is fitted to them. Shapes are (n,).

    Attributes
    ----------
    value : ndarray
    reach : ndarray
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
    """

    value: Array
    reach: Array
    terms: Array
    log_base: Array
    log_shares: Array
    log_shifted: Array
    least_sd: float
    least_tail: float
    counted: Array


@dataclass(frozen=True)
class Law:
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


class Judgement:
    """What a law says of some residuals.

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

    def __init__(self, law: Law, rows: Residuals, log_factor: Array | float = 0.0) -> None:
        self.law, self._rows = law, rows
        log_sd = np.maximum(rows.log_base + rows.terms @ law.scale, np.log(rows.least_sd))
        self.sd = np.exp(log_sd := log_sd + log_factor)
        shares, self._means, variances = law.parts(rows.least_tail)
        self._z = z = rows.value / self.sd
        self._precisions = 1 / (variances[:, None] + rows.reach)
        self._pulls = (z - self._means[:, None]) * self._precisions
        exponents = -0.5 * self._pulls * (z - self._means[:, None])
        peak = exponents.max(axis=0)
        parts = np.exp(exponents - peak) * np.sqrt(self._precisions) * shares[:, None]
        total = parts.sum(axis=0)
        self._parts = parts / total
        clean = peak + np.log(total / np.sqrt(2 * np.pi)) - log_sd
        # A gross error is no smaller where the clean noise is small.
        typical = np.exp(log_sd.mean())
        width = np.hypot(WILD_WIDTH * np.maximum(self.sd, typical), self.sd * np.sqrt(rows.reach))
        wild = -np.log(np.pi * width) - 2 * np.log(np.hypot(1, rows.value / width))
        self.log_kinds = np.stack([clean, wild, rows.log_shifted])
        joint = self.log_kinds + rows.log_shares
        peak = joint.max(axis=0)
        self.membership = np.exp(joint - peak)
        total = self.membership.sum(axis=0)
        self.membership /= total
        self.log_density = peak + np.log(total)

    def sites(self) -> tuple[Array, Array]:
        """Return weights, and offsets, under which least squares finds the mean of clean noise.

        The weights are those of the law's symmetric counterpart. Its own would fit the sharp edge
        of skewed noise, which says little of the mean when the model is only roughly right.
        """
        law, rows = self.law, self._rows
        tail = law.tail / np.hypot(1, law.skew)
        shares, means, variances = law.parts()
        even = np.abs(_NODES) <= -_NODES[0]
        typical = np.ravel(means[:, None] + np.sqrt(variances)[:, None] * _NODES[even])
        masses = np.outer(shares, _MASSES[even]).ravel() * _precision(typical, 0.0, tail)
        offset = masses @ typical / masses.sum()
        pull = self.membership[CLEAN] * _precision(self._z, rows.reach, tail)
        return pull / np.maximum(1 - pull * rows.reach, 1e-12), self.sd * offset

    def step(self, precision: Array) -> Array:
        """Return a step of Fisher scoring, given the prior precision of each scale term."""
        law, rows = self.law, self._rows
        clean = self._parts * self.membership[CLEAN]
        by_mean, by_variance = clean * self._pulls, clean * (self._pulls**2 - self._precisions) / 2
        by_scale = self._z * by_mean.sum(axis=0) - self.membership[CLEAN]
        scores = [rows.terms.T * by_scale]
        here = np.array(law.parts(rows.least_tail))
        for name in ("tail", "skew"):
            moved = replace(law, **{name: getattr(law, name) + _DIFFERENCE})  # type: ignore[arg-type]
            _, means, variances = (np.array(moved.parts(rows.least_tail)) - here) / _DIFFERENCE
            scores.append((means @ by_mean + variances @ by_variance)[None])
        # A row that the others cannot predict says little of the noise.
        table, counts = np.vstack(scores), rows.counted / (1 + rows.reach)
        values, precision = np.r_[law.scale, law.tail, law.skew], np.r_[precision, SHAPE_PRIOR**-2]
        gradient = table @ counts - precision * values
        information = (table * counts) @ table.T + np.diag(precision + 1.0)
        # A shape parameter that presses on its limit stays there.
        pressing = np.where(
            gradient[-2:] < 0, values[-2:] <= SHAPE_LIMITS[0], values[-2:] >= SHAPE_LIMITS[1]
        )
        free, step = np.r_[np.ones(len(law.scale), dtype=bool), ~pressing], np.zeros(len(values))
        step[free] = np.linalg.solve(information[np.ix_(free, free)], gradient[free])
        return step / max(1.0, np.abs(step).max() / _LARGEST_STEP)


def refit(law: Law, rows: Residuals, precision: Array) -> Judgement:
    """Improve a law by a few steps, each halved until it gains, and judge the rows by it."""
    counts, judged = rows.counted / (1 + rows.reach), Judgement(law, rows)
    for _ in range(_STEPS):
        here, step = (
            judged.log_density @ counts - judged.law.cost(precision),
            judged.step(precision),
        )
        values = np.r_[judged.law.scale, judged.law.tail, judged.law.skew]
        for share in 1.0, 0.3:
            moved = values + share * step
            law = Law(moved[:-2], *np.clip(moved[-2:], *SHAPE_LIMITS))
            trial = Judgement(law, rows)
            if (gain := trial.log_density @ counts - law.cost(precision) - here) > 0:
                judged = trial
                break
        if gain < _LEAST_GAIN:
            break
    return judged


def log_shares(membership: Array, remote: Array) -> Array:
    """Estimate each row's prior log probability of each kind, (3, n), from the other rows."""
    counts = PRIOR_COUNTS + np.stack([membership @ ~remote, membership @ remote])
    others = np.maximum(counts.T[:, 1 * remote] - membership, 1e-300)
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
