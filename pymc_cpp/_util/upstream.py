"""All that this package takes from other libraries' private names, for want of public ones.

``tests/util/test_upstream.py`` fails for whichever of them changes. The tested versions are in
`TESTED`. Nothing here imports PyMC, so the core may use it.
"""

import pickle
from contextlib import suppress
from hashlib import sha256
from typing import Any

from numba.core.caching import IndexDataCacheFile
from numba.core.serialize import dumps

from pymc_cpp._util.sources import source_digest

TESTED = "PyMC 5.28 and 6.5, Bambi 0.17 and 0.21, and pymc-bart 0.11 and 0.13"

MARGINAL_BUILDER = "_build_marginal_likelihood"
"""The method of ``gp.Marginal`` that adds the noise's kernel to the signal's."""
ZERO_MIXTURES = "MixtureRV", "MarginalMixtureRV", "_HurdleRV"
"""The classes of PyMC's zero-inflated and hurdle variables."""
ROTATED = "_rotated_"
"""The suffix of the standardised variable behind a latent Gaussian process."""


def spline_knots(transform: Any) -> Any:
    """Return the knots of one of formulae's transforms, or None if it is no spline."""
    return getattr(transform, "_knots", None)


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


def check_cache_files(dispatcher: Any) -> None:
    """Let a function that Numba caches use `_CheckedFiles`; an AttributeError if it cannot."""
    dispatcher._cache._cache_file = _CheckedFiles(dispatcher._cache)
