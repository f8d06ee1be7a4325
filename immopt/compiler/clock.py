"""A clock that stands still while Numba compiles or loads code, in any thread."""

import os
from time import perf_counter

from numba.core import event


class _Pauses(event.Listener):
    def __init__(self) -> None:
        self.seconds = 0.0  # Of the pauses that have ended.
        self.began = 0.0
        self.holders: list[None] = []  # An entry for each that holds the compiler's lock or waits for it.

    def on_start(self, started: event.Event) -> None:
        if not self.holders:
            self.began = perf_counter()
        self.holders.append(None)

    def on_end(self, ended: event.Event) -> None:
        if len(self.holders) == 1:
            self.seconds += perf_counter() - self.began
        del self.holders[-1:]


_PAUSES = _Pauses()
event.register("numba:compiler_lock", _PAUSES)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_PAUSES.holders.clear)


def now() -> float:
    """In seconds, from an arbitrary origin."""
    if _PAUSES.holders:
        return _PAUSES.began - _PAUSES.seconds
    return perf_counter() - _PAUSES.seconds


def waited() -> float:
    """The seconds for which a busy machine has kept this thread from running. 0 where the system does not tell."""
    try:
        with open("/proc/thread-self/schedstat", "rb", buffering=0) as file:
            return 1e-9 * int(file.read().split()[1])
    except (OSError, IndexError, ValueError):
        return 0.0
