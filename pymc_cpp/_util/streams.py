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


def _draw(method: str, entropy: int, stream: Stream, keys: Array, size: int) -> Array:
    # Single precision is twice as fast, and ample for a standardised random number.
    out = np.empty((len(keys), size), np.float32)
    runs, starts = np.unique(keys // RUN, return_index=True)
    for run, start, stop in zip(runs, starts, [*starts[1:], len(keys)], strict=False):
        draw = getattr(generator(entropy, stream, run), method)
        within = keys[start:stop] % RUN
        if within[-1] + 1 == len(within):
            draw(dtype=np.float32, out=out[start:stop])
        else:
            out[start:stop] = draw((within[-1] + 1, size), np.float32)[within]
    return out


def normals(entropy: int, stream: Stream, keys: Array, size: int) -> Array:
    """Return standard Normal draws of shape (k, size), for k rising, non-negative keys."""
    return _draw("standard_normal", entropy, stream, keys, size)


def uniforms(entropy: int, stream: Stream, keys: Array, size: int) -> Array:
    """Return draws from [0, 1) of shape (k, size), for k rising, non-negative keys."""
    return _draw("random", entropy, stream, keys, size)
