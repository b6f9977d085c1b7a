"""Compile numerical loops with Numba, and keep them on disk for as long as they are right."""

import pickle
from collections.abc import Callable
from contextlib import suppress
from hashlib import sha256
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import IndexDataCacheFile
from numba.core.serialize import dumps
from numba.extending import register_jitable

from pymc_cpp._util.sources import source_digest

Function = TypeVar("Function", bound=Callable[..., Any])
_ARITHMETIC: dict[str, Any] = {"fastmath": True, "error_model": "numpy"}


class _CheckedFiles(IndexDataCacheFile):
    """Numba's cache files, of which a damaged or outdated one counts as absent.

    Numba watches only a function's own file, but compiles in the functions and constants that it
    takes from others. Those lie in its own part of the package, or in the layers below all others.
    """

    def __init__(self, cache: Any) -> None:
        folders = sorted({"core", "_util", *cache._py_func.__module__.split(".")[1:2]})
        stamp = cache._impl.locator.get_source_stamp(), source_digest(*folders)
        super().__init__(cache.cache_path, cache._impl.filename_base, stamp)

    def _checksum(self, payload: bytes) -> bytes:
        # Damaged machine code can still unpickle, and a new index can point at an old file.
        return sha256(repr(self._source_stamp).encode() + payload).digest()

    def _load_index(self) -> dict[Any, str]:
        with suppress(Exception):  # unpickling garbage can raise anything
            return dict(super()._load_index())
        return {}

    def load(self, key: Any) -> Any:
        with suppress(Exception):
            checksum, payload = super().load(key)
            if checksum == self._checksum(payload):
                saved_key, code = pickle.loads(payload)
                return code if saved_key == key else None
        return None

    def save(self, key: Any, data: Any) -> None:
        payload = dumps((key, data))
        with suppress(OSError):  # the disk is full, say
            super().save(key, (self._checksum(payload), payload))


def compiled(function: Function, **more: Any) -> Function:
    """Compile a function without the GIL, caching it where a cache can be written."""
    options = {"nogil": True, "no_cfunc_wrapper": True, **_ARITHMETIC, **more}
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
        dispatcher._cache._cache_file = _CheckedFiles(dispatcher._cache)
    except (RuntimeError, AttributeError):  # no folder can be written, or Numba has no such cache
        dispatcher = numba.njit(**options)(function)
    return cast(Function, dispatcher)


def subroutine(function: Function) -> Function:
    """Compile a function for compiled callers alone, which takes less time than `compiled`."""
    return cast(Function, register_jitable(no_cfunc_wrapper=True, **_ARITHMETIC)(function))


def inlined(function: Function) -> Function:
    """Compile a function into its callers, so that no call counts references to its arrays."""
    return compiled(function, inline="always")
