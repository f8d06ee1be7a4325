"""Abandoning a call of a Python model that does not come back from a point of the engine's own choosing.

An explicit ODE solver that is given a rate of 10¹² would run for years. Such a call is interrupted as Ctrl-C would
interrupt it, and its point is lost. Only the processor's time counts, so a busy machine, a debugger or a model that
waits for another program changes nothing.
"""

import collections
import ctypes
import threading
from collections.abc import Callable
from time import perf_counter, process_time
from typing import Any

_TICK = 0.01  # Seconds between looks.
_USUAL_CALLS = 30  # A call may take as long as so many usual ones,
# and at least so many seconds: at first, when the model may import, compile or just be slow; until a call has overrun,
# so that no pause of the garbage collector is mistaken for that; and afterwards, when there may be hundreds.
_AT_FIRST, _UNTIL_OVERRUN, _AFTERWARDS = 5.0, 2.0, 0.1
_FIRST_CALLS, _RECALLED = 50, 1000
_TRIVIAL = 1e-4  # A quicker call may have been turned away by a guard, and does not show what is usual.


class _Interrupt(BaseException):
    """Not an Exception, which the model might catch."""


def _send(thread: int, interrupt: bool) -> None:
    """Raise in a thread at its next Python instruction, or take that back."""
    exception = ctypes.py_object(_Interrupt) if interrupt else None
    ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), exception)


class Watchdog:
    """It serves the thread that makes it, until it is closed. `usual` is the seconds of a call, or 0 if unknown."""

    def __init__(self, usual: float) -> None:
        self._served, self._lock, self._closed = threading.get_ident(), threading.Lock(), threading.Event()
        self._calls, self._running, self._interrupted = 0, 0, 0  # The last two are numbers of calls, or 0.
        self._durations: collections.deque[float] = collections.deque([usual] if usual else [], _RECALLED)
        self._thread = threading.Thread(target=self._watch, name="immopt-watchdog", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closed.set()
        self._thread.join()

    def call(self, function: Callable[..., Any], *args: Any) -> Any:
        """Raises TimeoutError if it takes too long."""
        began = perf_counter()
        try:
            try:
                self._running = self._calls = self._calls + 1
                found = function(*args)
            finally:
                with self._lock:
                    self._running = 0
                    if self._interrupted == self._calls:
                        _send(self._served, False)
        except _Interrupt:
            self._running = 0
            raise TimeoutError("the model took far longer than usual at a point that was tried; set bounds") from None
        if (took := perf_counter() - began) > _TRIVIAL:
            self._durations.append(took)
        return found

    def _limit(self, overruns: int) -> float:
        """The usual call is the lower quartile, since half of all draws may be far stiffer than the answer."""
        durations = sorted(self._durations)
        if not durations and self._calls <= _FIRST_CALLS:
            return _AT_FIRST * 2**overruns
        usual = durations[len(durations) // 4] if durations else 0.0
        return max(_AFTERWARDS if overruns else _UNTIL_OVERRUN, min(_USUAL_CALLS, 2 + len(durations)) * usual)

    def _watch(self) -> None:
        watched, since, overruns = 0, 0.0, 0
        while not self._closed.wait(_TICK):
            now = process_time()
            with self._lock:
                if self._running != watched or not watched:
                    watched, since = self._running, now
                elif now - since > self._limit(overruns):
                    self._interrupted, since, overruns = watched, now, overruns + 1
                    _send(self._served, True)
