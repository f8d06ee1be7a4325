"""Refusing a problem that cannot fit, before the system has to."""

import functools
import math
import os


@functools.cache
def _installed() -> float:
    """Bytes of memory on this machine, or in this container if that is less."""
    limits = [math.inf]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    try:
        with open("/sys/fs/cgroup/memory.max") as file:
            limits.append(int(file.read()))
    except (OSError, ValueError):
        pass
    return min(limits)


def require(numbers: int, what: str) -> None:
    """Raise MemoryError if so many float64 numbers cannot be held."""
    size = 8 * numbers
    if size > 2**26 and size > _installed():
        raise MemoryError(
            f"{what} needs {size / 2**30:,.1f} GiB for its work arrays, "
            f"and this machine has {_installed() / 2**30:,.1f} GiB"
        )
