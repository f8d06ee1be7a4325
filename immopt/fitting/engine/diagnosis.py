"""Examining the end of a descent that is not plainly a minimum.

Derivatives cannot be trusted there, so it goes by the cost. It looks for noise in the model, descends with each
parameter held in turn, which gets past a kink, and probes each parameter on both sides. Whatever leads downhill is
followed. Where nothing does, the probes tell a kink from a flat, a jump and the edge of the model's domain.
"""

import math

from immopt.compiler.jit import Routine, inner
from immopt.compiler.primitives import copy
from immopt.fitting.engine import bounds, links, residuals
from immopt.fitting.engine.codes import (
    AT_EDGE,
    AT_KINK,
    AT_ROUNDING,
    CONVERGED,
    CREEPING,
    DEFICIENT,
    DIFFERENCES,
    GAUGE,
    MAXEVAL,
    MERGED,
    NOISY,
    RAN_OFF,
    STALLED,
    TO_DIFFERENCES,
)
from immopt.fitting.engine.convergence import (
    ROOM,
    descend_from,
    is_clear_minimum,
    is_out_of_range,
    is_spent,
    is_stationary,
    trial_factor,
)
from immopt.fitting.engine.point import RANK_TOLERANCE, ROUNDINGS, is_exact, moving, scatter
from immopt.fitting.engine.state import Diagnosis
from immopt.linalg import qr

_ROUNDS = 8  # Of finding a lower point and descending again. A kink needs two or three.
_TRIALS = 30  # For each parameter, in such a descent.
_MOST_HELD = 25  # With more parameters than this only some are held, since each descent takes long.
_MERGED = 1e-4  # At a stall, columns less independent than this have merged.
_STEPS = (1e-3, ROOM, 1.0)  # The probes, in standard errors of one parameter with the others held.
# In variances of one point: the gain that counts, and the rise that shows a parameter's effect.
_GAIN = 1e-7
_RISE = 0.05
_SHRUNK = 0.7  # What is left of x^0.1 when x shrinks to the share ROOM. A sharper cusp counts as a jump.
_WIDEST = 14  # A parameter without slope is probed out to so many powers of ten.

# What the probes of one parameter find, from the best to the worst.
_RISES, _FLAT, _JUMPS, _UNDEFINED, _FALLS = range(5)


@inner
def _excess(s: Diagnosis, cost: float, reference: float) -> float:
    """By how many variances of one point a cost exceeds another. Differences within the noise are 0."""
    if abs(cost - reference) <= ROUNDINGS * s.rounding:
        return 0.0
    return s.points * ((cost / reference) ** 2 - 1.0)


@inner
def _rise(s: Diagnosis, j: int, step: float) -> float:
    """The excess of a probe over x, or NaN if a bound is in its way."""
    copy(s.x, s.xnew)
    s.xnew[j] += step
    if not s.lower[j] <= s.xnew[j] <= s.upper[j]:
        return math.nan
    forgiving = s.forgiving
    s.forgiving = True
    residuals.measure(s)
    s.forgiving = forgiving
    return _excess(s, s.cost, s.nr)


@inner
def _is_jump(s: Diagnosis, j: int, step: float, rise: float) -> bool:
    """Whether a steep rise comes all at once. That of a cusp, as √x has at 0, shrinks with the step."""
    return rise > _RISE and not 0.0 < _rise(s, j, ROOM * step) < _SHRUNK * rise


@inner
def _probe_sloping(s: Diagnosis, j: int) -> int:
    found = _RISES
    for sign in (1.0, -1.0):
        unmoved = False  # A cost that stays put and then rises is a staircase, as 1 - exp(-x) is for a tiny x.
        for share in _STEPS:
            step = max(share * scatter(s) / s.lengths[j], 1e-15 * abs(s.x[j]))
            rise = _rise(s, j, sign * step)
            if rise < -_GAIN:
                return _FALLS
            if share <= ROOM and rise == math.inf:
                found = _UNDEFINED
            elif (share == _STEPS[0] and _is_jump(s, j, sign * step, rise)) or (unmoved and rise > 0.0):
                found = max(found, _JUMPS)
            elif share == _STEPS[-1] and rise < _RISE:
                found = max(found, _FLAT)
            unmoved = rise == 0.0 and s.cost == s.nr and share * scatter(s) > ROUNDINGS * s.rounding
    return found


@inner
def _probe_level(s: Diagnosis, j: int) -> int:
    """For a parameter whose slope says nothing. It is at a minimum only if both sides rise alike, as c² does at 0."""
    step = 0.5 * abs(s.x[j]) if s.x[j] else 1e-9
    for _ in range(2 * _WIDEST):
        above = _rise(s, j, step)
        below = _rise(s, j, -step)
        if below < -_GAIN or (above < -_GAIN and _rise(s, j, step) < 0.0):
            return _FALLS
        if above == math.inf or below == math.inf:
            return _UNDEFINED
        if above > _RISE or below > _RISE:
            alike = 0.25 * above < below < 4.0 * above
            if alike and step > 100.0 * abs(s.x[j]):
                return _RISES
            return _FLAT
        step *= math.sqrt(10.0)
    return _FLAT


@inner
def _is_level(s: Diagnosis, j: int) -> bool:
    """Whether by its slope, doubling a parameter would make no difference."""
    return s.lengths[j] * abs(s.x[j]) <= _STEPS[0] * scatter(s) and abs(s.g[j]) >= _STEPS[0] * s.lengths[j] * scatter(s)


@inner
def _probe(s: Diagnosis) -> int:
    """The worst that is found for any parameter. If the cost falls, the lower point is in xnew."""
    found = _RISES
    qr.gradient(s.whole, s.g)
    for j in range(s.n):
        if not s.frozen[j] and s.lengths[j] > 0.0 and found != _FALLS:
            found = max(found, _probe_level(s, j) if _is_level(s, j) else _probe_sloping(s, j))
    return found


@inner
def _falls_when_held(s: Diagnosis) -> bool:
    """Descend from `rest` with each parameter held in turn. Ends at the lowest point; true if that is below x."""
    first = lowest = s.nr
    watch = s.watch
    s.watch = False
    for j in range(0, s.n, 1 + (s.n // _MOST_HELD) ** 2):
        if s.n > 1 and not s.held[j]:
            s.held[j] = 1
            descend_from(s, s.rest, _TRIALS, False)
            s.held[j] = 0
            if s.started and s.nr < lowest:
                lowest = s.nr
                copy(s.x, s.rest)
    s.watch = watch
    _return_to_rest(s)
    return _excess(s, lowest, first) < -_GAIN


@inner
def _return_to_rest(s: Diagnosis) -> None:
    descend_from(s, s.rest, 0.0, False)
    s.started = True


@inner
def _has_merged(s: Diagnosis) -> bool:
    """Whether all the gain that the linear model promises is along a direction in which parameters have merged."""
    rank = s.rank
    s.tolerance = _MERGED
    bounds.gauss_newton(s)
    if s.rank < rank and s.nJp <= 1e-2 * scatter(s):
        return True
    s.tolerance = RANK_TOLERANCE
    bounds.gauss_newton(s)
    return False


@inner
def _at_vertices(s: Diagnosis) -> int:
    """How many parameters have a slope too small for differences only because they are at a vertex."""
    count = 0
    for j in range(s.n):
        count += not s.frozen[j] and s.lengths[j] == 0.0 and _probe_level(s, j) == _RISES
    return count


@inner
def _name(s: Diagnosis, stop: int, found: int) -> int:
    """The stop code of a point from which nothing leads downhill."""
    if is_out_of_range(s):
        return RAN_OFF
    if found == _UNDEFINED or (s.cramped and s.differenced):
        return AT_EDGE
    if found == _JUMPS:
        return STALLED
    if is_stationary(s, stop):
        if s.differenced and 0 < moving(s) - s.rank == _at_vertices(s):
            return AT_ROUNDING
        if s.rank < moving(s):
            return DEFICIENT
        if stop == CONVERGED:
            return CONVERGED
        return AT_ROUNDING
    if found == _FLAT:
        return RAN_OFF
    return DEFICIENT if s.rank < moving(s) else AT_KINK


def examine(s: Diagnosis) -> int:
    """The stop code for x, where a descent has stopped for the reason in `task`."""
    stop = s.task
    outcome = STALLED
    s.central = True
    for _ in range(_ROUNDS):
        copy(s.x, s.rest)
        if not (s.source == DIFFERENCES and links.call(s, TO_DIFFERENCES, GAUGE) == NOISY):
            stationary = is_stationary(s, stop)
            if not stationary and _has_merged(s):
                outcome = MERGED
                break
            found = _probe(s)
            if found == _FALLS:
                copy(s.xnew, s.rest)
                if not stationary:
                    _falls_when_held(s)
            elif stationary or found == _FLAT or not _falls_when_held(s):
                outcome = _name(s, stop, found)
                break
        stop = descend_from(s, s.rest, 1.0 * _TRIALS * trial_factor(s.n), False)
        if not s.started:
            _return_to_rest(s)
            outcome = AT_EDGE
            break
        if s.halt or stop == MAXEVAL:
            outcome = MAXEVAL if is_spent(s) else STALLED
            break
        if stop == CREEPING:
            outcome = CREEPING
            break
        if is_exact(s, s.precision) or is_clear_minimum(s, stop):
            outcome = CONVERGED if stop == CONVERGED else AT_ROUNDING
            break
    if s.precision * s.size > scatter(s) and not is_exact(s, s.precision) and outcome != RAN_OFF:
        outcome = NOISY
    return s.halt or outcome


EXAMINE = Routine(examine, Diagnosis)
