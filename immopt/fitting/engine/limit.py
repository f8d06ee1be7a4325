"""Telling the limit of a good fit from a failure.

A Pearson exponent may run to infinity, or two terms may cancel, while the curve goes through the data. Those parameters
are lost. If the others are at a minimum, they keep their errors. If bounds hold all that are lost, the point is the
minimum that the user asked for, and the fit is a success. So is a fit of rate equations: nearly every large system has
reactions that are too fast or too slow to see.
"""

import math

from immopt.compiler.jit import Routine, inner
from immopt.compiler.primitives import clear, copy
from immopt.fitting.engine import bounds, covariance, record, residuals
from immopt.fitting.engine.codes import AT_ROUNDING, CONVERGED, MAXEVAL, RAN_OFF, STALLED
from immopt.fitting.engine.convergence import descend_from
from immopt.fitting.engine.covariance import IDLE, TRADED
from immopt.fitting.engine.loading import Batch
from immopt.fitting.engine.point import MUCH, scatter
from immopt.linalg import qr
from immopt.linalg.vectors import norm

_SIGNIFICANT = 25.0  # In variances of one point.
_FAINT = 0.05  # In residuals, the change of the curve under which doubling a parameter has no effect.
_PULLED = 1e-3  # In standard errors. A parameter with a longer step of its own is not at rest.
_INFLATED = 100.0  # Others make up for a parameter whose error is so many times what it would be alone.
_ANY_SIZE = 3.5  # With this error of its logarithm, a parameter's 95% interval spans six decades.
_AT_REST = 0.3  # In standard errors, the step that may be left for the parameters that are not lost.
# A parameter that has grown by the first factor has cost the model half of its digits. It goes back to the second.
_ASTRAY = 1e8
_FAR = 1e6
_GAIN_BY_ROUNDING = 1.1  # Out there, rounding errors have fitted some of the noise, and lowered the cost by so much.
_TRIALS = 100.0
_UNSEEN = 0.05  # In variances of one point, a gain that does not matter.


@inner
def _explains_the_data(s: Batch) -> bool:
    """Whether the curve is far better than a constant, and little of the data's variation is left in a pattern."""
    squares, neighbours = record.neighbour_sums(s)
    by_chance = 2.0 * squares / math.sqrt(s.points)
    variation = record.variation(s)
    is_significant = (variation - squares) * (s.points - s.n) > _SIGNIFICANT * squares
    return is_significant and neighbours - by_chance < MUCH * variation


@inner
def _bring_back(s: Batch) -> None:
    """Undo a run so far that only rounding errors have stopped it, unless the fit needs it."""
    copy(s.x, s.rest)
    copy(s.held, s.own_held)
    is_astray = False
    for j in range(s.n):
        s.fallback[j] = s.x[j]
        if abs(s.x[j]) > _ASTRAY * abs(s.start[j]) > 0.0:
            s.fallback[j] = min(max(math.copysign(_FAR * s.start[j], s.x[j]), s.lower[j]), s.upper[j])
            s.held[j] = is_astray = True
    if is_astray:
        allowed = _GAIN_BY_ROUNDING * s.nr
        if s.is_in_valley:  # A rate may well have been that far from its start.
            allowed = math.sqrt(s.nr**2 + _UNSEEN * scatter(s) ** 2)
        descend_from(s, s.fallback, _TRIALS, False)
        copy(s.own_held, s.held)
        if s.started and s.nr <= allowed:
            copy(s.x, s.rest)
        descend_from(s, s.rest, 0.0, False)


@inner
def _is_vague(s: Batch, j: int) -> bool:
    error = norm(s.root[j])
    is_inflated = error * s.lengths[j] > _INFLATED * s.deviation
    is_of_any_size = s.logarithmic[j] != 0 and error > _ANY_SIZE * s.x[j]
    return s.undetermined[j] != 0 or is_of_any_size or (is_inflated and error > abs(s.x[j]))


@inner
def _is_idle(s: Batch, j: int) -> bool:
    """Whether it might as well be 0, or on its bound, and has not come to rest there as an ordinary parameter does."""
    unit = scatter(s)
    way = min(abs(s.x[j]), s.x[j] - s.lower[j], s.upper[j] - s.x[j])
    is_pulled = abs(s.g[j]) >= _PULLED * s.lengths[j] * unit
    return s.lengths[j] * way <= _FAINT * unit and (is_pulled or _is_vague(s, j))


@inner
def _mark_lost(s: Batch) -> None:
    """Idle parameters count as fixed. The errors of the others allow for those that are traded."""
    covariance.estimate(s, True)
    bounds.gauss_newton(s)
    qr.gradient(s.whole, s.g)
    for j in range(s.n):
        if not s.held[j] and (s.frozen[j] or _is_idle(s, j)):
            s.lost[j] = IDLE
    covariance.estimate(s, True)
    for j in range(s.n):
        if not (s.held[j] or s.lost[j]) and _is_vague(s, j):
            s.lost[j] = TRADED


@inner
def _slope_misleads(s: Batch, j: int) -> bool:
    """Whether a parameter without slope changes the cost when it is halved, and when it is doubled."""
    if s.lengths[j] * abs(s.x[j]) > _FAINT * scatter(s):
        return False
    for factor in (0.5, 2.0):
        copy(s.x, s.xnew)
        s.xnew[j] = min(max(factor * s.x[j], s.lower[j]), s.upper[j])
        s.forgiving = True
        residuals.measure(s)
        if abs(s.cost**2 - s.nr**2) <= scatter(s) ** 2:
            return False
    return True


@inner
def _others_are_at_rest(s: Batch) -> bool:
    copy(s.held, s.own_held)
    for j in range(s.n):
        s.held[j] |= s.lost[j] != 0
    bounds.gauss_newton(s)
    copy(s.own_held, s.held)
    return s.rank > 0 and s.nJp <= _AT_REST * scatter(s)


@inner
def _is_confined(s: Batch, j: int) -> bool:
    """Whether this lost parameter is on a bound, between two, or shrinking towards one."""
    if s.x[j] == s.lower[j] or s.x[j] == s.upper[j] or s.upper[j] - s.lower[j] < math.inf:
        return True
    is_at_bound = s.lengths[j] * min(s.x[j] - s.lower[j], s.upper[j] - s.x[j]) <= _FAINT * scatter(s)
    return is_at_bound and abs(s.x[j]) < abs(s.start[j])


@inner
def _gains_no_more(s: Batch) -> bool:
    before = s.nr
    copy(s.x, s.rest)
    descend_from(s, s.rest, _TRIALS, False)
    return s.started and before**2 - s.nr**2 <= _UNSEEN * scatter(s) ** 2


@inner
def _verdict(s: Batch, stop: int) -> int:
    """On a fit that has failed, and whose lost parameters are marked. 0 if it is no limit."""
    count = 0
    is_confined = True
    for j in range(s.n):
        if s.lost[j]:
            if _slope_misleads(s, j):
                return 0
            count += 1
            is_confined = is_confined and _is_confined(s, j)
    if count and s.is_in_valley:
        return CONVERGED
    if not (count and _others_are_at_rest(s)):
        return 0
    return AT_ROUNDING if is_confined else RAN_OFF


def examine(s: Batch) -> int:
    """The stop code for x, where a fit has ended for the reason in `task`. It sets `lost` if this is a limit."""
    stop = s.task
    has_failed = stop < 0 or stop == MAXEVAL
    if has_failed:
        if not _explains_the_data(s):
            return stop
        s.is_in_valley = s.integrates and not s.differenced and _gains_no_more(s)
    if stop == STALLED or s.is_in_valley:
        _bring_back(s)
    if s.halt or not s.started:
        return s.halt or stop

    s.is_at_limit = True
    _mark_lost(s)
    verdict = _verdict(s, stop) if has_failed else stop
    if not verdict:
        clear(s.lost)
        s.is_at_limit = False
    return verdict or stop


EXAMINE = Routine(examine, Batch)
