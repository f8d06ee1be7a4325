"""Integrating from the start to all the times that are wanted, in both directions and across events.

A step never crosses an event or a knot of an interpolated input. The slopes take the same steps as the values, so they
are those of the computed solution. Where an event's time varies, they jump by the difference of the rates at it.
"""

import math

from immopt.compiler.jit import EPS, Array, Routine, inner
from immopt.compiler.primitives import call_routine, clear, copy, vector_at
from immopt.models.machine.arrays import interval
from immopt.models.machine.instructions import HAS_SLOPES, ROUGH, STEPS, TIGHTENING, TOLERANCE, WANTED, WORK
from immopt.models.odes import steps
from immopt.models.odes.state import (
    ATOL,
    BLOWS_UP,
    HMAX,
    MOST_STEPS,
    NOT_FINITE,
    RTOL,
    START,
    TOO_MANY_STEPS,
    Integrator,
    evaluate,
    given,
)

_MOST_STEPS, _MOST_ROUGH_STEPS = 100_000, 1500  # A search gives up on a solution sooner.
_SLICE = 5e7  # Work between the calls of `attend`.
_STIFF_COST = 4  # An implicit step counts as so many.
_STIFF, _STIFF_STEPS = 1.0, 10  # After so many steps with |hλ| over this, the equation is stiff,
_WORTH = 200.0  # if so many more of them would be needed.
_SAFETY, _SHRINK, _GROW = 0.9, 0.2, 10.0
_FEWEST_LOOKS, _MOST_LOOKS = 16.0, 500.0  # The steps that a driven system takes for that reason alone.
_BESIDE = 16.0 * EPS  # Of the time: how far from an event the rates are taken, to be on the right side of it.


@inner
def _time(s: Integrator, place: int) -> float:
    """The wanted time at this place in their order. NaN comes last."""
    time = vector_at(s.cells, s.cell_count)[s.times + s.order[place]]
    return math.inf if math.isnan(time) else time


@inner
def _sort(s: Integrator) -> None:
    """Shell's method, unless the order of the last call still holds."""
    order, gap = s.order, 0
    for k in range(1, order.size):
        gap = order.size if _time(s, k) < _time(s, k - 1) else gap
    while gap > 1:
        gap = gap // 3 + 1 if gap > 2 else 1
        for k in range(gap, order.size):
            while k >= gap and _time(s, k) < _time(s, k - gap):
                order[k], order[k - gap], k = order[k - gap], order[k], k - gap


@inner
def _is_due(s: Integrator) -> bool:
    return 0 <= s.emitted < s.order.size and abs(_time(s, s.emitted)) < math.inf


@inner
def _emit(s: Integrator, z: Array) -> None:
    cells, at = vector_at(s.cells, s.cell_count), s.out + s.order[s.emitted]
    if s.with_rates and s.used > 1:
        kept = s.stages[-1]
        copy(s.point[: z.size], kept)
        copy(z, s.point)
        evaluate(s, _time(s, s.emitted), s.stages[-2])
        copy(kept, s.point)
    for i in range(s.n):
        for column in range(min(s.used, s.columns)):
            value = s.stages[-2, i * s.width] if s.with_rates and column == s.columns - 1 else z[i * s.width + column]
            cells[at + (i * s.columns + column) * s.stride] = value
    s.emitted += int(s.sign)


@inner
def _limit_step(s: Integrator) -> None:
    """A system at rest shows nothing of a pulse ahead. So a driven one is looked at between all wanted times."""
    s.gap = s.span
    if _is_due(s):
        before = s.emitted - int(s.sign)
        last = _time(s, before) if 0 <= before < s.order.size else given(s, START)
        s.gap = min(abs(_time(s, s.emitted) - last), s.span)
    longest = given(s, HMAX) or math.inf
    if s.is_driven:
        longest = min(longest, max(min(s.gap, s.span / _FEWEST_LOOKS), s.span / _MOST_LOOKS))
    s.h = s.sign * min(abs(s.h), longest)


@inner
def _after_explicit(s: Integrator, later: float) -> None:
    """Give the wanted times within the step their values, and see whether the equation has become stiff."""
    while _is_due(s) and s.sign * (_time(s, s.emitted) - later) < 0.0:
        steps.between(s, (_time(s, s.emitted) - s.now) / s.h, s.error)
        _emit(s, s.error)
    s.stiffness = s.stiffness + 1 if steps.stiffness(s) > _STIFF else max(s.stiffness - 1, 0)
    s.is_stiff = s.stiffness > _STIFF_STEPS and s.span - abs(later - given(s, START)) > _WORTH * abs(s.h)
    if s.is_clipped:
        evaluate(s, later, s.stages[steps.LAST])
    copy(s.stages[steps.LAST], s.stages[0])


@inner
def _step(s: Integrator, end: float) -> int:
    """Try one step, which does not pass this end. Returns the reason that no more can be taken, or 0."""
    while s.is_stiff and _is_due(s) and _time(s, s.emitted) == s.now:
        _emit(s, s.z)
    if s.is_stiff and _is_due(s) and s.sign * (_time(s, s.emitted) - end) < 0.0:
        end = _time(s, s.emitted)
    _limit_step(s)
    wanted = s.h
    reaches = 1.05 * abs(s.h) >= abs(end - s.now)
    s.h = end - s.now if reaches else (s.now + s.h) - s.now

    error = steps.implicit(s) if s.is_stiff else steps.explicit(s)
    s.steps += _STIFF_COST if s.is_stiff else 1
    s.work += s.implicit_work if s.is_stiff else s.explicit_work
    factor = _SAFETY * (error + 1e-10) ** (-0.25 if s.is_stiff else -0.2) if error < math.inf else _SHRINK
    share = steps.share_before_barrier(s) if error <= 1.0 else max(factor, _SHRINK)
    if share < 1.0:
        s.h *= share
        if abs(s.h) > 8.0 * EPS * abs(s.now) + 1e-30 * s.span:
            return 0
        return BLOWS_UP if error < math.inf else NOT_FINITE

    later = end if reaches else s.now + s.h
    if s.is_stiff:
        steps.remember(s)
    else:
        _after_explicit(s, later)
    copy(s.point[: s.z.size], s.z)
    s.now = later
    s.h = wanted if reaches and factor > 1.0 else s.h * min(factor, _GROW)
    is_finite = True
    for i in range(s.n):
        s.peaks[i] = max(s.peaks[i], abs(s.z[i * s.width]))
        is_finite = is_finite and abs(s.z[i * s.width]) < 1e300
    return 0 if is_finite and s.now + s.h != s.now else BLOWS_UP


@inner
def _add_rates(s: Integrator, column: int, factor: float, side: float) -> None:
    """Add to a column of slopes a multiple of the rates, just before or after the present time."""
    if 0 < column < s.used:
        s.earliest = s.latest = s.now + side * s.sign * _BESIDE * (abs(s.now) + s.span)
        copy(s.z, s.point)
        evaluate(s, s.now, s.error)
        for i in range(s.n):
            s.z[i * s.width + column] += factor * s.error[i * s.width]


@inner
def _add_given(s: Integrator, first: int, factor: float) -> None:
    """Add to the variables these given values."""
    for i in range(s.n):
        s.z[i * s.width] += factor * given(s, first + i)
        s.peaks[i] = max(s.peaks[i], abs(s.z[i * s.width]))
        if 0 < s.given[first + i, 2] < s.used:
            s.z[i * s.width + s.given[first + i, 2]] += factor


@inner
def _event(s: Integrator, k: int) -> int:
    return ATOL + 2 * s.n + k * (s.n + 1)


@inner
def _pass_events(s: Integrator) -> None:
    for k in range(s.events):
        if given(s, _event(s, k)) == s.now:
            column = s.given[_event(s, k), 2]
            _add_rates(s, column, 1.0, -1.0 if k < s.switches else 1.0)
            _add_given(s, _event(s, k) + 1, s.sign)
            _add_rates(s, column, -1.0, 1.0)


@inner
def _next_stop(s: Integrator, last: float) -> float:
    for k in range(s.events):
        time = given(s, _event(s, k))
        last = time if 0.0 < s.sign * (time - s.now) and s.sign * (time - last) < 0.0 else last
    for k in range(s.stops.size):
        knots = vector_at(s.cells + 8 * s.given[s.stops[k], 0], s.given[s.stops[k], 1])
        near = interval(knots, s.now)
        for time in knots[max(near - 1, 0) : near + 2]:
            last = time if 0.0 < s.sign * (time - s.now) and s.sign * (time - last) < 0.0 else last
    return last


@inner
def _first_step(s: Integrator) -> float:
    h = abs(s.h) or 1e-2 * s.span
    for i in range(s.n):
        value, rate = abs(s.z[i * s.width]), abs(s.stages[0, i * s.width])
        h = min(h, 0.1 * s.peaks[i] / rate) if value and rate else h
    return s.sign * max(h, 1e2 * EPS * abs(s.now))


@inner
def _may_go_on(s: Integrator) -> bool:
    if s.work - s.attended < _SLICE or not s.attend:
        return True
    s.attended = s.work
    return call_routine(s.attend, s.owner) == 1


@inner
def _travel(s: Integrator, last: float, most: int) -> None:
    """From the start in the direction `sign`. At the time of a jump, the value is the one after it."""
    s.now, s.span, s.h = given(s, START), abs(last - given(s, START)), 0.0
    s.is_stiff, s.stiffness, s.steps, healthy = False, 0, 0, abs(given(s, START)) < math.inf
    clear(s.z)
    clear(s.stages)
    clear(s.peaks)
    _add_given(s, ATOL + s.n, 1.0)
    _add_rates(s, s.given[START, 2], -1.0, -1.0 if s.sign > 0.0 else 1.0)
    while healthy:
        if s.sign > 0.0:
            _pass_events(s)
        while _is_due(s) and _time(s, s.emitted) == s.now:
            s.earliest = s.latest = s.now
            _emit(s, s.z)
        if not _is_due(s):
            return
        if s.sign < 0.0 and s.now != given(s, START):
            _pass_events(s)
        end, s.wait = _next_stop(s, last), abs(_time(s, s.emitted) - s.now)
        margin = min(_BESIDE * (abs(s.now) + abs(end)), 0.5 * abs(end - s.now))
        s.earliest, s.latest = min(s.now, end) + margin, max(s.now, end) - margin
        copy(s.z, s.point)
        evaluate(s, s.now, s.stages[0])
        s.h, s.last_h, most = _first_step(s), 0.0, most + 2 * _STIFF_COST
        while healthy and s.now != end:
            failure = _step(s, end) or (0 if s.steps < most and _may_go_on(s) else TOO_MANY_STEPS)
            if failure:
                s.failure = failure
                s.failed_at = s.now
                healthy = False


def solve(s: Integrator) -> int:
    """What is not reached is NaN."""
    cells, count = vector_at(s.cells, s.cell_count), s.order.size
    header = cells[s.out - s.cell_row :]
    for k in range(s.given.shape[0]):
        s.registers[1 + s.n + k] = cells[s.given[k, 0]]
    s.used = s.columns if header[WANTED] else 1
    s.rtol = max(given(s, RTOL), header[TOLERANCE])
    s.atol_share = 1.0 / s.rtol
    s.rtol = max(s.rtol / (header[TIGHTENING] or 1.0), 10.0 * EPS)
    s.failure = 0
    header[HAS_SLOPES] = header[WANTED]
    _sort(s)
    first, end = 0, 0
    for k in range(count):
        first, end = first + (_time(s, k) < given(s, START)), end + (_time(s, k) < math.inf)
    most = max(_MOST_STEPS, int(given(s, MOST_STEPS)) * count) if header[TOLERANCE] < ROUGH else _MOST_ROUGH_STEPS
    most = min(int(header[STEPS]) or most, most)
    header[STEPS] = 0.0
    s.attended -= s.work  # Many short solutions add up.
    s.work = 0.0
    for sign, begin, last in ((1, first, end - 1), (-1, first - 1, 0)):
        s.sign, s.emitted = sign, begin
        if _is_due(s):
            _travel(s, _time(s, last), most + _STIFF_COST * count)
            header[STEPS] += s.steps
        for k in range(s.emitted, count if sign > 0 else -1, sign):
            for part in range(s.n * s.columns):
                cells[s.out + part * s.stride + s.order[k]] = math.nan
    header[WORK] = s.work
    return 1


SOLVE = Routine(solve, Integrator)
