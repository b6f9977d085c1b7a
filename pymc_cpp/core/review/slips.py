"""The slip that would turn the expected values into those that were recorded.

A slip is a known map, ``recorded = factor * true + offset``. Its rival is an error by any factor,
whose logarithm is standard Cauchy:

    odds = prior odds * (N(mended value | expected, sd) / |factor|)
                      / (Cauchy(log(recorded / expected)) / |recorded|)
"""

from typing import NamedTuple

import numpy as np
from scipy.stats import cauchy, norm

from pymc_cpp._util.arrays import Array

_BIAS = 0.03  # of the expected values: more rows do not make the model exact
_TOLD_FROM_ZERO = 2.0  # in sd; any large factor would mend a value that may be near 0
_NEAR = 3.0  # in sd: most values must be mended, and not only their mean
_COMMON, _RARE = 0.1, 0.03  # prior odds: digits and signs slip in any column, a unit in few


class Slip(NamedTuple):
    """A way to record a value wrongly, with its prior odds."""

    words: str
    odds: float
    factor: float
    offset: float = 0.0

    @property
    def of_digits(self) -> bool:
        """Whether it is a sign or a decimal point. Some unit fits any moderate misfit by chance."""
        return self.odds == _COMMON

    def mend(self, recorded: Array) -> Array:
        """Return the true values."""
        return (recorded - self.offset) / self.factor


def _both_ways(small: str, large: str, factor: float, offset: float = 0.0) -> list[Slip]:
    return [
        Slip(f"another unit, as with {small} for {large}", _RARE, factor, offset),
        Slip(f"another unit, as with {large} for {small}", _RARE, 1 / factor, -offset / factor),
    ]


_SLIPS = [
    Slip("a lost or a stray minus sign", _COMMON, -1.0),
    *(
        Slip(f"a slipped decimal point or another unit: a factor of {10**k:g}", _COMMON, 10.0**k)
        for k in (1, -1, 2, -2, 3, -3, 6, -6)
    ),
    *_both_ways("kilometres", "miles", 1.609344),
    *_both_ways("pounds", "kilograms", 2.204623),
    *_both_ways("centimetres", "inches", 2.54),
    *_both_ways("feet", "metres", 3.28084),
    *_both_ways("months", "years", 12.0),
    *_both_ways("minutes", "hours", 60.0),
    *_both_ways("degrees Fahrenheit", "Celsius", 1.8, 32.0),
]


def likeliest_slip(recorded: Array, expected: Array, sd: Array) -> Slip | None:
    """Return the one slip that best explains k values, if it beats an error of any size."""
    if np.median(np.abs(expected) / sd) < _TOLD_FROM_ZERO:
        return None
    k, typical = len(sd), np.sqrt(np.mean(sd**2))
    mended = np.array([x.mend(recorded) for x in _SLIPS])
    prior, factors = np.transpose([(x.odds, abs(x.factor)) for x in _SLIPS])
    error, centres = max(typical / np.sqrt(k), _BIAS * abs(expected.mean())), mended.mean(axis=1)
    odds = prior * norm.pdf(centres, expected.mean(), min(error, typical)) / factors
    odds *= abs(recorded.mean()) / cauchy.pdf(np.log(np.abs(recorded.mean() / expected.mean())))
    odds *= k  # the more cells share one factor, the less likely it is to be just any
    # Several values must also scatter as the slip would make them, rather than as a shift would.
    spreads = [np.maximum(np.std(x - expected, axis=-1), typical) for x in (recorded, mended)]
    odds *= np.minimum(spreads[0] / (factors * spreads[1]), 1.0) ** (k - 1)
    odds *= np.median(np.abs(mended - expected) / sd, axis=1) < _NEAR
    return _SLIPS[np.argmax(odds)] if odds.max() > 1 else None
