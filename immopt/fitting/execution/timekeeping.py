"""When the engine gives Python a turn, and what it is then told of the time."""

from time import perf_counter

from immopt.base.calls import SLICE
from immopt.fitting.engine import codes
from immopt.fitting.engine.loading import Batch
from immopt.fitting.engine.search.state import NEVER
from immopt.fitting.execution.monitor import LATE, Monitor

_GROWTH = 4.0  # At most, from one countdown to the next. The first few calls of a model may be unusually quick.
_LONGEST_COUNTDOWN = 1e6  # Differential equations call on their own, so that it may never run out.


class Timekeeper:
    """For one task of a worker. The task `began` at this reading of the clock, with this `countdown`."""

    def __init__(self, monitor: Monitor, is_batch: bool, began: float, countdown: int) -> None:
        self._monitor = monitor
        self._is_batch = is_batch
        self._last_turn = began
        self._countdown = countdown
        self._deadline = monitor.deadline
        self._timed_curve = -1
        self._halted_curve = -1

    def next_countdown(self) -> int:
        """The evaluations that take about a `SLICE` of time."""
        now = perf_counter()
        factor = min(_GROWTH, SLICE / (now - self._last_turn + 1e-9))
        self._countdown = 1 + int(min(self._countdown * factor, _LONGEST_COUNTDOWN))
        self._last_turn = now
        return self._countdown

    def mind(self, s: Batch, curve: int) -> None:
        """Hurry or halt the fit of this curve if its time is running out."""
        if self._is_batch and curve != self._timed_curve:
            self._deadline = self._monitor.deadline.for_next_curve()
            self._timed_curve = curve
        searching = s.mode != NEVER and (s.tried > 0 or s.found or not s.given)
        used = self._deadline.used(searching)
        if used >= LATE:
            s.is_late = True

        if used >= 1 and not s.halt and curve != self._halted_curve:
            # The engine needs one Jacobian for any answer: the first, or the one that it takes after the halt.
            if s.started or s.evaluations > s.n + 1 or searching:
                s.halt = codes.OUT_OF_TIME
                self._halted_curve = curve
        if self._monitor.is_over:
            s.count = min(s.count, s.curve + 1)
