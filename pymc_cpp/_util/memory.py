"""Refuse work that cannot fit in memory, before it starts."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

_MEMBERSHIP = Path("/proc/self/cgroup")
_MOUNT = Path("/sys/fs/cgroup")
# By controller, which is unnamed in version 2: the folder under the mount, the files of the limit
# and of the use, and the prefix of the statistics that include child groups.
_CGROUP_FILES = {
    "": ("", "memory.max", "memory.current", ""),
    "memory": ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


def _own_cgroups() -> dict[str, str]:
    """Return this process's control group for each controller; the root where it is unknown."""
    groups = dict.fromkeys(_CGROUP_FILES, "/")
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), path)
    return groups


def _in_use(folder: Path, usage: str, prefix: str) -> int:
    """Return a group's memory, less the cached files that the kernel drops under pressure."""
    used = 0
    with suppress(OSError, ValueError):
        used = int((folder / usage).read_text())
        stats = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        used -= sum(int(stats.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))
    return used


def _cgroup_headroom() -> Iterator[int]:
    """Yield what is left under the limit of this process's group, and of each group above it."""
    groups = _own_cgroups()
    for controller, (subfolder, limit, usage, prefix) in _CGROUP_FILES.items():
        process_group = PurePosixPath(groups[controller].lstrip("/"))
        for group in (process_group, *process_group.parents):
            folder = _MOUNT / subfolder / group
            with suppress(OSError, ValueError):  # no such group here, or one without a limit
                yield int((folder / limit).read_text()) - _in_use(folder, usage, prefix)


def available_memory() -> int:
    """Return the bytes that this process can still take, on the machine and in its container."""
    return max(0, min([int(psutil.virtual_memory().available), *_cgroup_headroom()]))


def require_memory(nbytes: float, what: str, way_out: str) -> None:
    """Raise MemoryError, with the size and the way out, unless `nbytes` are free."""
    if nbytes > 2**27 and nbytes > (free := available_memory()):
        raise MemoryError(
            f"{what} needs about {nbytes / 2**30:,.1f} GiB of memory, and {free / 2**30:,.1f} GiB "
            f"are free. {way_out}"
        )
