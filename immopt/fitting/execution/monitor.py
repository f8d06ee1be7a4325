"""What goes on beside a fit: its limit on time, its progress bar, the user's callback, and the watchdog."""

import copy
import warnings
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from immopt.compiler import clock
from immopt.compiler.jit import Array
from immopt.compiler.notice import is_watched
from immopt.fitting.execution.watchdog import Watchdog

SEARCH_SECONDS = 28.0  # The default limit of one curve's search. With the last evaluations, it ends within 30 s.
LATE = 0.85  # The share of the time after which a search stops exploring. The rest is for its last descent.
_BAR_SECONDS = 2.0  # Until a bar appears unasked.


class Halt(Exception):
    """A batch is to end early."""


def wants_to_stop(callback: Callable[..., object], argument: Array | int) -> bool:
    """A callback stops a fit by returning True or raising StopIteration."""
    try:
        answer = callback(argument)
    except StopIteration:
        return True
    return answer is True or answer is np.True_


class Deadline:
    """`max_seconds` limits everything from now on.

    Without it, only a search is limited, from when it begins. That limit leaves out the time that other programs take,
    so that they do not change the answer.
    """

    def __init__(self, max_seconds: float | None = None) -> None:
        self.max_seconds = max_seconds
        self._began = None if max_seconds is None else clock.now()

    def used(self, searching: bool = False) -> float:
        """The share of the time that has passed."""
        if self.max_seconds is None and not searching:
            return 0.0
        now = clock.now() if self.max_seconds else clock.now() - clock.waited()
        if self._began is None:
            self._began = now
        return (now - self._began) / (self.max_seconds or SEARCH_SECONDS)

    def for_next_curve(self) -> "Deadline":
        return Deadline() if self.max_seconds is None else self


class Progress:
    """A count, with a tqdm bar. By default that appears after a while, and only on a terminal or in a notebook."""

    def __init__(
        self,
        wanted: bool | None = False,
        total: int | None = None,
        unit: str = "call",
        callback: Callable[[int], object] | None = None,
    ) -> None:
        self.wanted = wanted
        self.total = total
        self.unit = unit
        self.callback = callback
        self.done = 0
        self._began = clock.now()
        self._bar: Any = None

    def _open(self) -> None:
        with warnings.catch_warnings(action="ignore"):  # That a notebook lacks widgets. A bar of text will do.
            from tqdm.auto import tqdm

        self._bar = tqdm(total=self.total, initial=self.done, unit=self.unit, unit_scale=True)

    def advance(self, count: int) -> None:
        """Raises Halt if the callback asks for that."""
        self.done += count
        if self.total is not None:
            self.done = min(self.done, self.total)
        if self.wanted is None and clock.now() - self._began >= _BAR_SECONDS:
            self.wanted = is_watched()
        if self.wanted:
            if self._bar is None:
                self._open()
            self._bar.update(self.done - self._bar.n)
        if self.callback and wants_to_stop(self.callback, self.done):
            raise Halt

    def restart(self) -> None:
        """For another pass over the same curves."""
        if self.total is not None:
            self.done = 0

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


class Monitor:
    """It serves one call of the user's. Use it in a `with` block."""

    def __init__(
        self,
        max_seconds: float | None = None,
        progress: Progress | None = None,
        per_iteration: Callable[[Array], object] | None = None,
    ) -> None:
        self.deadline = Deadline(max_seconds)
        self.progress = progress or Progress()
        self.per_iteration = per_iteration
        # Copies of the monitor share these two lists, each of which has one entry at most.
        self._stops: list[bool] = []
        self._watchdogs: list[Watchdog] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.progress.close()
        while self._watchdogs:
            self._watchdogs.pop().close()

    def stop(self) -> None:
        """A callback has asked for that."""
        self._stops[:] = [True]

    @property
    def was_stopped(self) -> bool:
        return bool(self._stops)

    def count_curves(self, count: int) -> None:
        try:
            self.progress.advance(count)
        except Halt:
            self.stop()

    @property
    def is_over(self) -> bool:
        """Whether no further work is to be begun."""
        return self.was_stopped or self.deadline.used() >= 1

    @property
    def is_nearly_over(self) -> bool:
        return self.was_stopped or self.deadline.used() >= LATE

    def watchdog(self, usual: float) -> Watchdog:
        """`usual` is the seconds of one of the model's calls, or 0 if that is unknown."""
        if not self._watchdogs:
            self._watchdogs.append(Watchdog(usual))
        return self._watchdogs[0]

    def aside(self) -> "Monitor":
        """For trial fits, whose iterations are not the user's callback's concern."""
        other = copy.copy(self)
        other.per_iteration = None
        return other

    def for_next_curve(self) -> "Monitor":
        """For work on one curve of a batch, whose progress the caller counts."""
        other = self.aside()
        other.deadline = self.deadline.for_next_curve()
        other.progress = Progress()
        return other
