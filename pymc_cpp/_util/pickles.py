"""Pickles that are a cache for one set of versions, and say so anywhere else.

They hold bytecode, which can crash another Python, and private classes, which change between
releases. So the versions travel outside the payload, and are compared before it is opened.
"""

import pickle
import sys
from functools import cache
from importlib.metadata import version
from typing import Any

import cloudpickle

from pymc_cpp._util.sources import source_digest
from pymc_cpp._version import __version__

Versions = dict[str, str]


@cache
def _versions() -> Versions:
    return {
        "Python": "{}.{}".format(*sys.version_info),
        "pymc_cpp": f"{__version__} (build {source_digest('.')[:8]})",
        "PyMC": version("pymc"),
        "PyTensor": version("pytensor"),
    }


def dumps(state: Any) -> tuple[Versions, bytes]:
    """Serialise anything, closures included, beside the versions that can open it."""
    return _versions(), bytes(cloudpickle.dumps(state))


def loads(saved: tuple[Versions, bytes] | bytes, what: str) -> Any:
    """Open what `dumps` gave; `what` names it in the error if the versions differ."""
    if isinstance(saved, bytes):
        cause = "an earlier release of pymc_cpp"
    else:
        pairs = [(name, saved[0].get(name), ours) for name, ours in _versions().items()]
        cause = "; ".join(f"{name} {x}, and this is {y}" for name, x, y in pairs if x != y)
        if not cause:
            return cloudpickle.loads(saved[1])
    raise pickle.UnpicklingError(
        f"This {what} was pickled by {cause}. Such a pickle is a cache for one set of versions. "
        f"Make the {what} again from the saved fit."
    )
