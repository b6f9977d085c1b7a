"""Compile numerical loops with Numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])
_ARITHMETIC: dict[str, Any] = {"fastmath": True, "error_model": "numpy"}


def compiled(function: Function, **more: Any) -> Function:
    """Compile a function without the GIL, caching it where a cache can be written."""
    options = {"nogil": True, "no_cfunc_wrapper": True, **_ARITHMETIC, **more}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**options)(function))


def subroutine(function: Function) -> Function:
    """Compile a function for compiled callers alone, which takes less time than `compiled`."""
    return cast(Function, register_jitable(no_cfunc_wrapper=True, **_ARITHMETIC)(function))


def inlined(function: Function) -> Function:
    """Compile a function into its callers, so that no call counts references to its arrays."""
    return compiled(function, inline="always")
