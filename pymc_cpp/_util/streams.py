"""Random numbers that depend on what they are for, and not on what else is drawn."""

from enum import IntEnum

import numpy as np

from pymc_cpp._util.arrays import Array

RUN = 16
"""So many consecutive keys share a generator, since starting one is slow."""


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
    pairs = -(-size // 2)
    out = np.empty((len(keys), pairs), np.uint64)
    runs, starts = np.unique(keys // RUN, return_index=True)
    for run, start, stop in zip(runs, starts, [*starts[1:], len(keys)], strict=False):
        within = keys[start:stop] % RUN
        raw = generator(entropy, stream, run).bit_generator.random_raw((within[-1] + 1, pairs))
        out[start:stop] = raw if len(raw) == len(within) else raw[within]
    return out.view(np.int32)


def uniforms(entropy: int, stream: Stream, keys: Array, size: int) -> Array:
    """Return draws from [0, 1) of shape (k, size), for k rising, non-negative keys."""
    unit = (_bits(entropy, stream, keys, size)[:, :size] & (2**24 - 1)).astype(np.float32)
    unit *= 2.0**-24
    return unit


def normals(entropy: int, stream: Stream, keys: Array, size: int) -> Array:
    """Return standard Normal draws of shape (k, size), for k rising, non-negative keys.

    In single precision, which is ample, Box and Muller's method vectorises. It is then twice as
    fast as NumPy's own.
    """
    bits = _bits(entropy, stream, keys, size)
    half = bits.shape[1] // 2
    radius, angle = bits[:, :half].astype(np.float32), bits[:, half:].astype(np.float32)
    np.abs(radius, out=radius)
    radius += 0.5
    radius *= 2.0**-31
    np.log(radius, out=radius)
    radius *= -2
    np.sqrt(radius, out=radius)
    angle *= np.pi * 2.0**-31
    out = np.empty((len(keys), size), np.float32)
    np.multiply(np.cos(angle), radius, out=out[:, :half])
    np.multiply(np.sin(angle)[:, : size - half], radius[:, : size - half], out=out[:, half:])
    return out
