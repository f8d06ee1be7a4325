"""Among equal fits, the plain one: the lowest alias, positive widths, a phase within ±π, and like terms in order.

Nothing is assumed of the model. A change is tried, and kept if the cost stays the same.
"""

import math

from immopt.compiler.jit import Array, inner
from immopt.compiler.primitives import copy, dot
from immopt.fitting.engine.convergence import is_spent
from immopt.fitting.engine.search.scales import LOW, USUAL
from immopt.fitting.engine.search.screening import is_solved, screen
from immopt.fitting.engine.search.state import ANGLE, ANGULAR_FREQUENCY, HINTED, POSITION, Search

# Shares of the cost. A far alias has lost digits of its phase.
_EQUAL = 1e-7
_ALIAS = 1e-3
_FAINT = 1e-3  # In variances. A prior that objects less than this has no say.
_TURN = 2.0 * math.pi


@inner
def _penalty(s: Search, x: Array) -> float:
    """The priors' sum of squares."""
    total = 0.0
    for k in range(s.priors):
        total += (dot(x, s.prior_rows[k]) - s.prior_targets[k]) ** 2
    return total


@inner
def _same(s: Search, cost: float, share: float) -> bool:
    """Whether the candidate is within the bounds, and as good as the winner."""
    if s.halt or is_spent(s):
        return False
    for j in range(s.n):
        if not s.lower[j] <= s.candidate[j] <= s.upper[j]:
            return False
    if not abs(screen(s) - cost) <= share * cost + 1e-11 * s.size:
        return False
    return _penalty(s, s.candidate) <= _penalty(s, s.winner) + _FAINT


@inner
def _keeps(s: Search, cost: float, j: int, value: float, k: int, other: float) -> bool:
    """Make the candidate of the winner with two values changed, and say whether that is as good."""
    copy(s.winner, s.candidate)
    s.candidate[k] = other
    s.candidate[j] = value
    return _same(s, cost, _EQUAL)


@inner
def _is_phase(s: Search, j: int, cost: float) -> bool:
    x = s.winner[j]
    if s.kind[j] != HINTED and s.power[j] != 0.0:
        return False
    if s.kind[j] == ANGLE and s.factor[j] == 1.0:
        return True
    return _keeps(s, cost, j, x + _TURN, j, 0.0) and not _keeps(s, cost, j, x + 1.0, j, 0.0)


@inner
def _wrapped(angle: float, period: float) -> float:
    if abs(angle) < 1e15 * period:
        return angle - period * math.floor(angle / period + 0.5)
    return angle


@inner
def _lower_alias(s: Search, j: int, cost: float, axis: int, power: float, factor: float) -> None:
    """Take the parameter for factor/ω**power, and bring ω under Nyquist's. A phase makes up for the origin of t."""
    x = s.winner[j]
    omega = math.copysign(abs(x / factor) ** (-1.0 / power), x)
    lowest = _wrapped(omega, _TURN / s.scales[axis, USUAL])
    if lowest == omega or not abs(lowest) > 0.0:
        return
    value = math.copysign(factor * abs(lowest) ** -power, lowest)
    turn = (omega - lowest) * s.scales[axis, LOW]
    for k in range(s.n):
        for sign in (1.0, -1.0):
            copy(s.winner, s.candidate)
            s.candidate[k] = s.winner[k] + sign * turn
            s.candidate[j] = value
            if (k == j or s.drawn[k]) and _same(s, cost, _ALIAS):
                copy(s.candidate, s.winner)
                return


@inner
def _negatives(s: Search, x: Array) -> int:
    """Among the linear parameters."""
    count = 0
    for j in range(s.n):
        count += is_solved(s, j) and x[j] < 0.0
    return count


@inner
def _sort_terms(s: Search, cost: float) -> None:
    """By their positions, or else by their first parameter that is not linear.

    Terms that the user has told apart stay.
    """
    places = s.term_places
    width = s.term_width
    key = 0
    for i in range(width - 1, -1, -1):
        if not s.linear[places[i]] and (
            s.kind[places[i]] == POSITION or s.kind[places[key]] != POSITION or s.linear[places[key]]
        ):
            key = i
    for k in range(width, s.term_count * width):
        j = places[k]
        first = places[k % width]
        if s.held[j] or (s.known[j] and s.start[j] != s.start[first] and not s.found):
            return
    copy(s.winner, s.candidate)
    for last in range(1, s.term_count):
        for at in range(last * width, 0, -width):
            if s.candidate[places[at + key]] < s.candidate[places[at - width + key]]:
                for i in range(at, at + width):
                    s.candidate[places[i]], s.candidate[places[i - width]] = (
                        s.candidate[places[i - width]],
                        s.candidate[places[i]],
                    )
    if s.term_count and _same(s, cost, _EQUAL):
        copy(s.candidate, s.winner)


@inner
def _lower_aliases(s: Search, cost: float) -> None:
    for j in range(s.n):
        if s.redrawn[j] and s.kind[j] == ANGULAR_FREQUENCY:
            _lower_alias(s, j, cost, s.axis[j], s.power[j], s.factor[j])
        elif s.redrawn[j] and s.kind[j] == HINTED and s.axes and not s.drawn[j]:
            for power, factor in ((-1.0, 1.0), (-1.0, 1.0 / _TURN), (1.0, _TURN)):
                _lower_alias(s, j, cost, 0, power, factor)


@inner
def _make_positive(s: Search, j: int, cost: float) -> None:
    """Alone, or together with a phase or another negative value."""
    for k in range(s.n):
        x = s.winner[j]
        other = s.winner[k]
        may_turn = k == j or s.drawn[k] or (s.redrawn[k] and other < 0.0)
        if x < 0.0 and may_turn and _keeps(s, cost, j, -x, k, -other):
            copy(s.candidate, s.winner)


@inner
def _wrap_phase(s: Search, j: int, cost: float) -> None:
    """Half a turn is added if that makes an amplitude positive."""
    x = s.winner[j]
    may_turn = _keeps(s, cost, j, _wrapped(x + math.pi, _TURN), j, 0.0)
    if may_turn and _negatives(s, s.candidate) < _negatives(s, s.winner):
        copy(s.candidate, s.winner)
    elif abs(x) > math.pi and _keeps(s, cost, j, _wrapped(x, _TURN), j, 0.0):
        copy(s.candidate, s.winner)


@inner
def simplify(s: Search) -> None:
    """Make the best end point plain. `redrawn` marks what may change, and `drawn` the phases."""
    copy(s.ends[0], s.winner)
    copy(s.winner, s.candidate)
    cost = screen(s)
    if not cost < math.inf:
        return
    for j in range(s.n):
        s.redrawn[j] = not (s.linear[j] or s.held[j] or s.known[j])
        s.drawn[j] = s.redrawn[j] and _is_phase(s, j, cost)
    _lower_aliases(s, cost)

    copy(s.winner, s.candidate)
    cost = screen(s)
    for j in range(s.n):
        if s.redrawn[j] and not s.drawn[j]:
            _make_positive(s, j, cost)
    for j in range(s.n):
        if s.drawn[j]:
            _wrap_phase(s, j, cost)
    _sort_terms(s, cost)
    copy(s.winner, s.ends[0])
