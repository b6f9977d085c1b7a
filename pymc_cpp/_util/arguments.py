"""Checks of single arguments, each with an error that names the mend."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np

Seed = int | np.random.Generator | np.random.RandomState | None


def _is_number(value: Any, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def positive_number(value: Any, name: str, alternative: str = "") -> float:
    """Return a finite number above 0."""
    message = f"{name} must be a finite number above 0{alternative}, not {value!r}."
    if not _is_number(value, Real):
        raise (ValueError if isinstance(value, str) else TypeError)(message)
    if not 0 < value < math.inf:
        raise ValueError(message)
    return float(value)


def positive_integer(value: Any, name: str) -> int:
    """Return a whole number above 0."""
    if not _is_number(value, Integral) or value < 1:
        raise ValueError(f"{name} must be a whole number above 0, not {value!r}.")
    return int(value)


def probability(value: Any, name: str) -> float:
    """Return a number strictly between 0 and 1."""
    if not _is_number(value, Real) or not 0 < value < 1:
        raise ValueError(f"{name} must lie between 0 and 1, such as 0.9, not {value!r}.")
    return float(value)


def flag(value: Any, name: str) -> bool:
    """Return True or False, refusing values that are merely truthy."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def option(value: Any, name: str, options: list[Any]) -> Any:
    """Return one of a fixed set of names."""
    if not isinstance(value, str | None) or value not in options:
        raise ValueError(f"Unknown {name} {value!r}. Use one of {options}.")
    return value


def seed_entropy(seed: Seed) -> int:
    """Turn any seed that PyMC takes into one integer."""
    if isinstance(seed, np.random.Generator | np.random.RandomState):
        return int.from_bytes(seed.bytes(16), "little")
    try:
        words = np.random.SeedSequence(seed).generate_state(4)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"random_seed must be a whole number from 0 up, or a NumPy Generator, not {seed!r}."
        ) from error
    return int.from_bytes(words.tobytes(), "little")
