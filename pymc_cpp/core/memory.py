"""Refuse work that cannot fit in memory before it starts, and keep allocation cheap."""

from pathlib import Path

import numpy as np
import psutil

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_memory() -> int:
    """Return the bytes free on the machine, or the container's limit if that is less."""
    limits = [psutil.virtual_memory().available]
    for name in _CONTAINER_LIMITS:
        try:
            limits.append(int(Path(name).read_text()))
        except (OSError, ValueError):  # no container, or one without a limit
            continue
    return int(min(limits))


def raise_malloc_threshold() -> None:
    """Free one large block, after which glibc reuses smaller ones instead of unmapping them.

    Otherwise page faults on each draw's matrices can double the time of a process's first call.
    """
    np.empty(3 * 2**20)


def require_memory(nbytes: float, what: str, way_out: str) -> None:
    """Raise MemoryError, with the size and the way out, unless `nbytes` are free."""
    if nbytes > 2**27 and nbytes > (free := available_memory()):
        raise MemoryError(
            f"{what} needs about {nbytes / 2**30:,.1f} GiB of memory, and {free / 2**30:,.1f} GiB "
            f"are free. {way_out}"
        )
