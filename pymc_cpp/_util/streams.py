"""Random numbers that depend on what they are for, and not on what else is drawn."""

from enum import IntEnum

import numpy as np

from pymc_cpp._util.arrays import Array
from pymc_cpp._util.jit import compiled, subroutine

# SplitMix64 (Steele, Lea and Flood, 2014). NumPy's generators take longer to start than this takes
# to make a row's numbers, and hold the GIL meanwhile.
_GAMMA, _FIRST, _SECOND = map(
    np.uint64, [0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB]
)
_LN2 = float(np.log(2))
_ROOT_OF_HALF = int(np.float32(0.5**0.5).view(np.int32))  # its bits


class Stream(IntEnum):
    """What the keys count: new rows, shared coefficients, group effects, or new rows twice more."""

    NOISE = 0
    SCALE = 1
    COEFFICIENTS = 2
    GROUPS = 3
    PROCESS = 4
    RESPONSES = 5


def generator(entropy: int, stream: Stream, key: int) -> np.random.Generator:
    """Return the generator of one key, for draws that use up a varying amount of it."""
    seed = np.random.SeedSequence(entropy, spawn_key=(int(stream), int(key)))
    return np.random.Generator(np.random.SFC64(seed))


def _bits(entropy: int, stream: Stream, keys: Array, size: int) -> Array:
    """Return at least `size` random 32-bit integers for each key; always an even number."""
    out = np.empty((len(keys), -(-size // 2)), np.uint64)
    seed = np.random.SeedSequence(entropy, spawn_key=(int(stream),)).generate_state(1, np.uint64)
    _split_mix(seed[0], keys.astype(np.uint64), out)
    return out.view(np.int32)


@subroutine
def _mixed(word: np.uint64) -> np.uint64:
    word = (word ^ word >> np.uint64(30)) * _FIRST
    word = (word ^ word >> np.uint64(27)) * _SECOND
    return word ^ word >> np.uint64(31)


@compiled
def _split_mix(seed: np.uint64, keys: Array, out: Array) -> None:
    for i in range(len(keys)):
        start = _mixed(seed + keys[i] * _GAMMA)
        for t in range(out.shape[1]):
            out[i, t] = _mixed(start + np.uint64(t) * _GAMMA)


def uniforms(entropy: int, stream: Stream, keys: Array, size: int) -> Array:
    """Return draws from [0, 1) of shape (k, size), for k non-negative keys."""
    unit = (_bits(entropy, stream, keys, size)[:, :size] & (2**24 - 1)).astype(np.float32)
    unit *= 2.0**-24
    return unit


def normals(entropy: int, stream: Stream, keys: Array, size: int) -> Array:
    """Return standard Normal draws of shape (k, size), for k non-negative keys.

    In single precision, which is ample, Box and Muller's method vectorises. It is then several
    times as fast as NumPy's own.
    """
    bits = _bits(entropy, stream, keys, size)
    out = np.empty(bits.shape, np.float32)
    _box_muller(bits, np.uint64(bits.shape[1] // 2), out)
    return np.ascontiguousarray(out[:, :size])


@compiled
def _box_muller(bits: Array, half: np.uint64, out: Array) -> None:
    """Turn random integers into Normal floats. Series stand in for calls, which are slow."""
    single = np.float32
    for i in range(len(bits)):
        for t in range(half):
            # With u = 2**k f and f near 1, log(f) is twice the inverse tanh of (f - 1) / (f + 1).
            word = single(abs(single(bits[i, t])) + single(0.5)).view(np.int32)
            k = np.int32(np.int32(word - _ROOT_OF_HALF) >> 23)
            f = np.int32(word - np.int32(k << 23)).view(np.float32)
            s = (f - single(1)) / (f + single(1))
            log = single(0)
            for order in range(9, 0, -2):
                log = single(2 / order) + s * s * log
            radius = np.sqrt(abs(single(2) * (s * log + single(np.int32(k - 31)) * single(_LN2))))
            # These are of half the angle, on which the series converge soon.
            x, sin, cos = single(bits[i, half + t]) * single(np.pi * 2.0**-32), single(1), single(1)
            for order in range(12, 0, -2):
                sin = single(1) - x * x * sin * single(1 / (order * (order + 1)))
                cos = single(1) - x * x * cos * single(1 / (order * (order - 1)))
            sin *= x
            out[i, t] = radius * (cos - sin) * (cos + sin)
            out[i, half + t] = radius * (sin + sin) * cos
