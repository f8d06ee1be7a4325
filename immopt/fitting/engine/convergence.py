"""Starting a descent, and the quick check of one that has plainly reached a minimum."""

import math

from numba.extending import register_jitable

from immopt.compiler.jit import Array, inner
from immopt.compiler.primitives import clear, copy
from immopt.fitting.engine import links, residuals
from immopt.fitting.engine.codes import (
    AT_EDGE,
    AT_ROUNDING,
    CONVERGED,
    CREEPING,
    DEFICIENT,
    DIFFERENCES,
    MAXEVAL,
    RAN_OFF,
    REDUCED,
    STALLED,
    TO_DESCENT,
    TO_DIAGNOSIS,
    TO_DIFFERENCES,
    VERIFY,
)
from immopt.fitting.engine.point import CANCELLATION, FIRST_RADIUS, ROUNDINGS, SLIGHT, is_exact, moving, scatter
from immopt.fitting.engine.state import LocalFit

# In standard errors, the Gauss-Newton step that may be left over when no step helps, and when rounding hides its gain.
_LEFT_AT_STALL = 3e-3
_LEFT_AT_ROUNDING = 0.1
ROOM = 0.03  # In standard errors, how far the model must be defined on each side.
_UNDERFLOW = 1e-270  # Of the data. A shorter column, or what it was computed from, has lost its digits.
_DEPENDENT = 1e-8  # Of a column. Differences cannot tell a smaller independent part from none.


@register_jitable
def trial_factor(n: int) -> int:
    """What limits on trials are multiples of. Steps do not grow in number with many parameters, only in cost."""
    return min(n + 1, 12)


@inner
def is_spent(s: LocalFit) -> bool:
    """Whether the budget allows no further step."""
    return s.evaluations >= s.maxeval or s.work >= s.most_work


@inner
def descend_from(s: LocalFit, start: Array, most_trials: float, coarse: bool) -> int:
    """Descend from a point, and return the reason for stopping."""
    copy(start, s.x0)
    s.most_trials = most_trials
    s.coarse = coarse
    stop = links.call(s, TO_DESCENT, 0)
    s.first_radius = FIRST_RADIUS
    s.relative = False
    return stop


@inner
def linearize_for_errors(s: LocalFit) -> None:
    """Take the Jacobian at x again, with the weights that the noise gives it for the covariance."""
    tolerance = s.tolerance
    s.for_errors = True
    descend_from(s, s.x, 0.0, False)
    s.tolerance = tolerance


@inner
def forget_steps(s: LocalFit) -> None:
    """Far from the last point, differences begin anew, and with forward ones."""
    s.central = False
    clear(s.spacing)


@inner
def is_stationary(s: LocalFit, stop: int) -> bool:
    """Whether the gradient has vanished, as nearly as can be told."""
    if stop == AT_ROUNDING:
        hidden = ROUNDINGS * s.rounding  # Large noise excuses half a standard error at most.
        if not s.rounding <= SLIGHT * s.size:
            hidden = min(hidden, 0.5 * scatter(s))
        return s.newton <= max(_LEFT_AT_ROUNDING * scatter(s), hidden)
    return stop == CONVERGED or (stop == STALLED and s.newton <= _LEFT_AT_STALL * scatter(s))


@inner
def never_moved(s: LocalFit, j: int) -> bool:
    """A parameter that is where it began may be balanced on a ridge or a jump, which no derivative shows."""
    return not s.frozen[j] and abs(s.x[j] - s.x0[j]) * s.lengths[j] <= _LEFT_AT_STALL * scatter(s)


@inner
def is_out_of_range(s: LocalFit) -> bool:
    """Whether a parameter has run on until the range of float64 stopped it, which can look like rest."""
    out = False
    for j in range(s.n):
        out = out or (not s.frozen[j] and s.lengths[j] > 0.0 and s.lengths[j] / s.size < _UNDERFLOW)
    return out


@inner
def _has_room(s: LocalFit) -> bool:
    """Whether the model is defined around x. At the edge of its domain a slope may be infinite, and look like rest."""
    forgiving = s.forgiving
    s.forgiving = True
    inside = True
    for side in range(2):
        for j in range(s.n):
            step = 0.0 if s.frozen[j] else (1 - 2 * side) * ROOM * scatter(s) / s.lengths[j]
            s.xnew[j] = min(max(s.x[j] + step, s.lower[j]), s.upper[j])
        links.evaluate(s)
        inside = inside and residuals.misfit(s) < math.inf
    s.forgiving = forgiving
    return inside


@inner
def is_clear_minimum(s: LocalFit, stop: int) -> bool:
    """Whether this is a minimum beyond doubt: stationary, of full rank, and with derivatives that hold up."""
    if not is_stationary(s, stop) or s.rank < moving(s) or is_out_of_range(s):
        return False
    if s.source == DIFFERENCES:
        return s.fine or links.call(s, TO_DIFFERENCES, VERIFY) == CONVERGED  # Fine ones have passed that test.
    return s.source == REDUCED or s.has_no_edges or _has_room(s)


@inner
def _is_lost_on_a_bound(s: LocalFit) -> bool:
    """Whether the rank is full only because bounds have stopped parameters that were running off."""
    pressed = False
    dependent = False
    if s.bounded and not s.warm:
        for j in range(s.n):
            pressed = pressed or (s.frozen[j] and not s.held[j])
            dependent = dependent or (not s.held[j] and abs(s.whole[j, j]) <= _DEPENDENT * s.lengths[j])
    return pressed and dependent


@inner
def _has_fled(s: LocalFit) -> bool:
    """An equation f = 0 can be met ever better far from its points, as a huge ellipse does. Then large terms cancel,
    and their parameters are not determined."""
    fled = False
    for j in range(s.n):
        size = abs(s.x[j])
        fled = fled or (abs(s.whole[j, j]) * size < scatter(s) and s.lengths[j] * size > CANCELLATION * s.nr)
    return fled and s.was_regular


@inner
def settle(s: LocalFit, start: Array, most_trials: float) -> int:
    """Descend from a point to full accuracy, and return its stop code."""
    stop = descend_from(s, start, most_trials, False)
    if s.started:
        copy(s.x, s.fallback)
    if not s.started or s.halt or stop == MAXEVAL:
        return stop
    doubtful = False
    if not (s.warm):
        for j in range(s.n):
            doubtful = doubtful or never_moved(s, j)
    if is_exact(s, s.precision) or (not doubtful and is_clear_minimum(s, stop)):
        stop = s.halt or (CONVERGED if stop == CONVERGED else AT_ROUNDING)
        if not s.halt and _is_lost_on_a_bound(s):
            stop = DEFICIENT
    elif stop != CREEPING:
        stop = links.call(s, TO_DIAGNOSIS, stop)
    s.is_in_valley = stop == CREEPING
    if s.is_in_valley:
        return CONVERGED
    if s.is_zero and not s.halt and stop != MAXEVAL and _has_fled(s):
        return RAN_OFF
    if s.impossible and not s.halt and stop != MAXEVAL:
        return AT_EDGE
    return stop
