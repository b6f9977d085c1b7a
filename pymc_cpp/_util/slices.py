"""Split a long axis into consecutive slices."""

_CACHED_VALUES = 2**16


def runs(total: int, size: int) -> list[slice]:
    """Split `total` items into runs of at most `size`."""
    return [slice(start, min(start + size, total)) for start in range(0, total, size)]


def cached_runs(rows: int, width: int, least: int = 16) -> list[slice]:
    """Split rows of `width` values into runs that stay in the CPU's cache."""
    return runs(rows, max(least, _CACHED_VALUES // width))
