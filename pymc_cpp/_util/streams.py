"""Random numbers that depend on what they are for, and not on what else is drawn.

Each variable has a key, such as a new row's position or a group's number. So it gets the same
draws in any chunk of rows, and lazy results equal eager ones.
"""

from collections.abc import Callable
from enum import IntEnum

import numpy as np

from pymc_cpp._util.arrays import Array

# Neighbouring keys share a generator, since starting one costs as much as 2,000 draws.
_KEYS_PER_GENERATOR = 32


class Stream(IntEnum):
    """What is drawn. The keys count coefficients, group effects, or otherwise new rows."""

    NOISE = 0
    COMPONENT = 1
    COEFFICIENTS = 2
    GROUPS = 3
    PROCESS = 4
    RESPONSES = 5


def generator(entropy: int, stream: Stream, key: int) -> np.random.Generator:
    """Return the generator of one key."""
    seed = np.random.SeedSequence(entropy, spawn_key=(int(stream), int(key)))
    return np.random.Generator(np.random.SFC64(seed))


def _by_key(
    method: Callable[..., Array], entropy: int, stream: Stream, keys: Array, size: int
) -> Array:
    out = np.empty((len(keys), size), np.float32)  # ample for a draw, in half the memory
    owners, places = np.divmod(keys, _KEYS_PER_GENERATOR)
    order = np.argsort(owners, kind="stable")
    for chosen in np.split(order, 1 + np.flatnonzero(np.diff(owners[order]))) if len(keys) else ():
        source, wanted = generator(entropy, stream, owners[chosen[0]]), places[chosen]
        if np.array_equal(wanted, chosen - chosen[0]) and wanted[-1] == len(wanted) - 1:
            method(source, dtype=np.float32, out=out[chosen[0] : chosen[-1] + 1])
        else:
            out[chosen] = method(source, (wanted.max() + 1, size), np.float32)[wanted]
    return out


def uniforms(entropy: int, stream: Stream, keys: Array, size: int) -> Array:
    """Return draws from [0, 1) of shape (k, size), for k non-negative keys."""
    return _by_key(np.random.Generator.random, entropy, stream, keys, size)


def normals(entropy: int, stream: Stream, keys: Array, size: int) -> Array:
    """Return standard Normal draws of shape (k, size), for k non-negative keys."""
    return _by_key(np.random.Generator.standard_normal, entropy, stream, keys, size)
