"""Interrupting a call of a Python model that does not come back from a point of the engine's own choosing.

An explicit ODE solver that is given a rate of 10¹² would run for years. Such a call is interrupted as Ctrl-C would
interrupt it, and its point is lost. Only the processor time of its own thread counts, so a busy machine, a debugger or
a model that waits for another program changes nothing.
"""

import collections
import contextlib
import ctypes
import functools
import sys
import threading
import time
import traceback
import weakref
from collections.abc import Callable, Iterator
from typing import Any

from immopt.base.warnings import warn

_TICK = 0.01  # Seconds between looks.
_USUAL_CALLS = 30  # A call may take as long as so many usual ones,
# and at least so many seconds: at first, when the model may just be slow; until a call has overrun, so that no pause
# of the garbage collector is mistaken for that; and afterwards, when there may be hundreds.
_AT_FIRST = 5.0
_UNTIL_OVERRUN = 2.0
_AFTERWARDS = 0.04
_FIRST_CALLS = 50
_REMEMBERED = 1000
_TRIVIAL = 1e-4  # A quicker call may have been turned away by a guard, and does not show what is usual.
# Work in these is shared with the rest of the process, which an interruption would leave half done or locked.
_SHARED = ("importlib", "numba.core", "llvmlite", "logging", "threading")


class Overrun(Exception):
    """The call took far longer than usual, and was interrupted."""


class _Interrupt(BaseException):
    """Not an Exception, which the model might catch."""


class _Tally(threading.local):
    count = 0


# The interrupted calls of this thread so far. Whoever makes a result compares the counts before and after, and so
# learns of those in every trial fit on the way.
INTERRUPTIONS = _Tally()


def in_words(count: int) -> str:
    return (
        f"{count:,} of the model's calls took far longer than usual and were interrupted, so a better fit may be missed"
    )


@contextlib.contextmanager
def warning_of_interruptions(name: str) -> Iterator[list[str]]:
    """Sentences that are put in the list end the warning."""
    before = INTERRUPTIONS.count
    more = list[str]()
    yield more
    if count := INTERRUPTIONS.count - before:
        warn(". ".join([f"{name}: {in_words(count)}", *more]))
    elif more:
        warn(f"{name}: {'. '.join(more)}")


def _clock_of_this_thread() -> Callable[[], float]:
    if hasattr(time, "pthread_getcpuclockid"):
        return functools.partial(time.clock_gettime, time.pthread_getcpuclockid(threading.get_ident()))
    return time.process_time  # macOS and Windows let no thread read the time of another.


class Watchdog:
    """It serves the thread that makes it, until it is closed. `usual` is the seconds of a call, or 0 if unknown."""

    def __init__(self, usual: float) -> None:
        self._served = threading.get_ident()
        self._clock = _clock_of_this_thread()
        # That clock takes as long to read as a quick model takes to run. So the wall clock times the calls until one
        # of them is not trivial.
        self._timer: Callable[[], float] = time.perf_counter
        self._lock = threading.Lock()
        self._closed = threading.Event()
        # The last two are numbers of calls, or 0.
        self._calls = 0
        self._running = 0
        self._interrupted = 0
        # The call that was last seen running, and since when.
        self._watched = 0
        self._since = 0.0
        self._overruns = 0
        self._durations: collections.deque[float] = collections.deque([usual] if usual else [], _REMEMBERED)
        self._thread: threading.Thread | None = threading.Thread(
            target=_watch, args=(weakref.proxy(self), self._closed), name="immopt-watchdog", daemon=True
        )
        try:
            self._thread.start()
        except RuntimeError:  # Python is shutting down, or has no threads.
            self._thread = None

    def close(self) -> None:
        self._closed.set()
        if self._thread:
            self._thread.join()

    def call(self, function: Callable[..., Any], *args: Any) -> Any:
        """Raises Overrun if it takes too long."""
        began = self._timer()
        try:
            try:
                self._running = self._calls = self._calls + 1
                found = function(*args)
            finally:
                with self._lock:
                    self._running = 0
                if self._interrupted == self._calls:
                    # An interruption that is still on its way arrives here. Taking it back instead would make
                    # CPython 3.11 hang in the next profiler or debugger.
                    time.sleep(0)
            if self._interrupted == self._calls:  # The model has caught it, and its values cannot be trusted.
                raise _Interrupt
        except _Interrupt:
            self._running = 0
            raise Overrun("the model took far longer than usual at a point that was tried; set bounds") from None
        finally:
            INTERRUPTIONS.count += self._interrupted == self._calls
        if (took := self._timer() - began) > _TRIVIAL:
            self._durations.append(took)
            self._timer = self._clock
        return found

    def _limit(self) -> float:
        """The usual call is among the quickest, since most draws may be far stiffer than the answer."""
        durations = sorted(self._durations)
        overruns = self._overruns
        if not durations and self._calls <= _FIRST_CALLS:
            return _AT_FIRST * 2**overruns
        usual = durations[len(durations) // 8] if durations else 0.0
        return max(_AFTERWARDS if overruns else _UNTIL_OVERRUN, min(_USUAL_CALLS, 2 + len(durations)) * usual)

    def _is_in_shared_work(self) -> bool:
        for frame, _ in traceback.walk_stack(sys._current_frames()[self._served]):
            if frame.f_code is Watchdog.call.__code__:
                break
            if str(frame.f_globals.get("__name__")).startswith(_SHARED):
                return True
        return False

    def look(self) -> None:
        """Interrupt the running call if it has overrun."""
        now = self._clock()
        with self._lock:
            if self._running != self._watched or not self._watched:
                self._watched = self._running
                self._since = now
            elif now - self._since > self._limit() and not self._is_in_shared_work():
                self._interrupted = self._watched
                self._since = now
                self._overruns = self._overruns + 1
                thread = ctypes.c_ulong(self._served)
                exception = ctypes.py_object(_Interrupt)
                ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, exception)


def _watch(watchdog: Watchdog, closed: threading.Event) -> None:
    """The reference is weak, so this also ends if Ctrl-C has kept the watchdog from being closed."""
    with contextlib.suppress(ReferenceError):
        while not closed.wait(_TICK):
            watchdog.look()
