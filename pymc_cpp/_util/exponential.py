"""An exponential that vectorises without AVX-512, where NumPy's is four times slower."""

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.jit import compiled

_LN2 = float(np.log(2))
_EXPONENT_BIAS, _MANTISSA_BITS = 1023, 52
_WIDEST = 708.0  # beyond it, the result overflows or loses digits
_FINITE = 1e300
_FEW = 10_000


def exp(values: Array, out: Array | None = None) -> Array:
    """Return ``np.exp(values, out=out)``, to the precision of the argument; 0 below 1e-307."""
    arrays = [values] if out is None else [values, out]
    plain = all(x.size > _FEW and x.dtype == float and x.flags.carray for x in arrays)
    if not (plain and values.min() > -_FINITE and values.max() < _WIDEST):
        return np.exp(values, out=out)
    if out is None:
        out = values.copy()
    elif out is not values:
        out[...] = values
    exponentiate(out.reshape(-1))
    return out


@compiled
def exponentiate(values: Array) -> None:
    """Work in place on a finite vector, by ``exp(x) = 2**k exp(r)`` and a short series in ``r``."""
    for i in range(values.size):
        x = min(max(values[i], -_WIDEST), _WIDEST)
        k = np.rint(x / _LN2)
        r, series = x - k * _LN2, 1.0
        for order in range(12, 0, -1):
            series = 1.0 + series * (r * (1.0 / order))
        bits = np.int64(np.int32(k) + _EXPONENT_BIAS) << _MANTISSA_BITS
        values[i] = series * np.int64(bits).view(np.float64) if x > -_WIDEST else 0.0
