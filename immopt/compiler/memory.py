"""Refusing a problem that cannot fit, before the system has to."""

import ctypes
import functools
import math
import os
import sys


@functools.cache
def _installed() -> float:
    """Bytes of memory on this machine, or in this container if that is less."""
    limits = [math.inf]
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX begins with its own size. The physical memory comes next.
        if ctypes.windll.kernel32.GlobalMemoryStatusEx(status):
            limits.append(status[1])
    else:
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
