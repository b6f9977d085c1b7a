"""Compile numerical loops with Numba, and keep them on disk for as long as they are right."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from pymc_cpp._util.upstream import check_cache_files

Function = TypeVar("Function", bound=Callable[..., Any])
_ARITHMETIC: dict[str, Any] = {"fastmath": True, "error_model": "numpy"}


def compiled(function: Function, **more: Any) -> Function:
    """Compile a function without the GIL, caching it where a cache can be written."""
    options = {"nogil": True, "no_cfunc_wrapper": True, **_ARITHMETIC, **more}
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
        check_cache_files(dispatcher)
    except (RuntimeError, AttributeError):  # no folder can be written, or Numba has no such cache
        dispatcher = numba.njit(**options)(function)
    return cast(Function, dispatcher)


def subroutine(function: Function) -> Function:
    """Compile a function for compiled callers alone, which takes less time than `compiled`."""
    return cast(Function, register_jitable(no_cfunc_wrapper=True, **_ARITHMETIC)(function))


def inlined(function: Function) -> Function:
    """Compile a function into its callers, so that no call counts references to its arrays."""
    return compiled(function, inline="always")
