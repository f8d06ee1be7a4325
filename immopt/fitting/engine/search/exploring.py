"""Looking for the best minimum.

An attempt screens a group of candidates and descends from the best of them. Some groups are drawn afresh. The others
keep a good end point and redraw one to three of its values, which finds the second peak after the first. The search
goes on for longer the less convincing its best fit is.
"""

import math

from immopt.compiler.jit import inner
from immopt.compiler.primitives import copy, dot
from immopt.fitting.engine.codes import MAXEVAL, TRACED
from immopt.fitting.engine.convergence import descend_from, forget_steps, trial_factor
from immopt.fitting.engine.point import scatter
from immopt.fitting.engine.search import draws, pool
from immopt.fitting.engine.search.screening import is_solved, screen
from immopt.fitting.engine.search.state import Search

_GROUPS = (16, 8, 3, 24, 1, 8)  # Candidates for each value that is drawn, in turn. Small groups keep up the variety.
# Of a descent, and further ones for each parameter if it is the best and unfinished.
_TRIALS = 25
_MORE_TRIALS = 60
_REWARD = 5.0  # Added to the odds of a kind that gave about the value that the best fit has,
_FELT = 10.0  # if doubling that value would move the curve by so many residuals.
TREND = 3.0  # In standard deviations, a correlation of neighbouring residuals that shows something unexplained.
CLEAR_TREND = 5.0  # One that real data seldom leave under a right model.
# In variances of one point: what a fit to noise may explain, and what a convincing fit must.
_NOISE = 25.0
_SIGNAL = 100.0
EXPLORING = 0.8  # The share of a limit that exploring may use. The rest is for the last descent.
OFTEN = 3  # A minimum that has been reached so often is probably the best, whatever pattern it leaves.
_MOST_FRESH = 12  # More values than this are never all right in one draw.
_LOST_CAUSE = 12  # Attempts without one finite candidate, after which there will be none.


@inner
def allow(s: Search) -> None:
    """Begin a new allowance for exploring."""
    work = s.search_work
    if s.maxeval < math.inf:
        work = (EXPLORING * s.maxeval - s.evaluations) * s.evaluation_work
    s.allowance = min(s.work + work, EXPLORING * s.most_work)


@inner
def is_over(s: Search) -> bool:
    return s.halt != 0 or s.is_late or s.work >= s.allowance


@inner
def _is_open(s: Search, j: int, trusting: bool) -> bool:
    return not (is_solved(s, j) or s.held[j] or (trusting and s.known[j]))


@inner
def open_count(s: Search, trusting: bool) -> int:
    """The number of parameters to draw. While `trusting`, those that the user has started are not."""
    count = 0
    for j in range(s.n):
        count += _is_open(s, j, trusting)
    return count


@inner
def choose(s: Search, trusting: bool, fresh: bool) -> int:
    """Mark the values to redraw, and return their number. Neighbours are marked together, as one term's often are."""
    count = open_count(s, trusting)
    length = count if fresh else min(1 + draws.below(s, 3), count)
    first = draws.below(s, count - length + 1)
    scattered = not fresh and draws.chance(s, 0.3)
    place = 0
    marked = 0
    for j in range(s.n):
        s.redrawn[j] = 0
        if _is_open(s, j, trusting):
            if scattered:
                s.redrawn[j] = draws.chance(s, (length - marked) / (count - place))
            else:
                s.redrawn[j] = 0 <= place - first < length
            place = place + 1
            marked = marked + s.redrawn[j]
    return marked


@inner
def tournament(s: Search, size: int) -> bool:
    """Screen so many candidates that differ from `parent` in the marked values. False if none is finite."""
    lowest = math.inf
    for _ in range(size):
        if is_over(s):
            break
        s.spot_axis = -1
        for j in range(s.n):
            s.candidate[j] = draws.value(s, j) if s.redrawn[j] else s.parent[j]
        s.overran = False
        cost = screen(s)
        if s.overran:  # A solver of differential equations is slow where rates are too high.
            for j in range(s.n):
                if s.redrawn[j]:
                    lower = 10.0 ** draws.uniform(s, -3.5, 0.0) * abs(s.candidate[j])
                    s.candidate[j] = min(max(lower, s.lower[j]), s.upper[j])
                else:
                    s.candidate[j] = s.parent[j]
            cost = screen(s)
        if cost < lowest:
            lowest = cost
            copy(s.candidate, s.winner)
            copy(s.drawn, s.winning)
    return lowest < math.inf


@inner
def descend_from_winner(s: Search) -> bool:
    """True if that ends at the best minimum so far."""
    forget_steps(s)
    s.iterations = 0
    stop = descend_from(s, s.winner, _TRIALS if s.source == TRACED else 0.4 * _TRIALS, True)
    if stop == MAXEVAL and s.started and (not s.members or s.nr < s.costs[0]) and (s.thorough or s.is_patterned):
        copy(s.x, s.candidate)  # Solving for the linear parameters cuts across a curved valley.
        if not screen(s) < s.nr:
            copy(s.x, s.candidate)
        stop = descend_from(s, s.candidate, _MORE_TRIALS * (trial_factor(s.n) if s.source == TRACED else 0.3), True)
    return pool.record(s, stop)


@inner
def _place(s: Search, j: int, step: int) -> int:
    """How far a parameter stands from the nearest linear one on one side, or from the end."""
    k = j
    while 0 <= k < s.n and not s.linear[k]:
        k += step
    return k - j


@inner
def _reward(s: Search, j: int) -> None:
    """Like terms are mostly written alike, so the parameters in the same place of other terms get a share."""
    for k in range(s.n):
        if _place(s, k, 1) == _place(s, j, 1) and _place(s, k, -1) == _place(s, j, -1):
            s.odds[k, s.winning[j]] += _REWARD if k == j else 0.7 * _REWARD


@inner
def _attempt(s: Search, number: int, trusting: bool) -> None:
    count = open_count(s, trusting)
    fresh = not s.members or count == 1 or (count <= _MOST_FRESH and (number < 2 or number % 3 == 0))
    copy(s.start if fresh else s.ends[int(s.members * draws.uniform(s, 0.0, 1.0) ** 4.0)], s.parent)
    size = max(1, min(choose(s, trusting, fresh), _MOST_FRESH) * _GROUPS[(number + number // 6) % len(_GROUPS)])
    if not tournament(s, 2 * size if s.thorough else size - size // 4):
        s.idle += 1
    elif descend_from_winner(s):
        for j in range(s.n):
            felt = abs(s.x[j]) * s.lengths[j] > _FELT * scatter(s)
            if s.redrawn[j] and felt and 1.0 / 3.0 < s.winner[j] / s.x[j] < 3.0:
                _reward(s, j)


@inner
def trend(s: Search) -> float:
    """The correlation of neighbours in what is unexplained, in standard deviations."""
    r = s.unexplained
    return abs(dot(r[1:], r)) * math.sqrt(s.points) / dot(r, r)


@inner
def _explained(s: Search) -> float:
    """By the best fit, in variances of one point."""
    return s.points * (s.variation / dot(s.unexplained, s.unexplained) - 1.0)


@inner
def is_all_noise(s: Search) -> bool:
    """Whether the data look like noise, and no fit has made more of them."""
    return s.members > 0 and not s.is_patterned and _explained(s) < _NOISE


@inner
def _is_exact(s: Search) -> bool:
    return s.costs[0] <= (3.0 * s.precision if s.integrates else 1e-12) * s.size


@inner
def leaves_only_noise(s: Search) -> bool:
    """Whether the best fit has found a clear signal, and left no pattern."""
    return trend(s) <= TREND and _explained(s) > _SIGNAL


@inner
def is_convincing(s: Search) -> bool:
    return _is_exact(s) or (s.sound[0] != 0 and leaves_only_noise(s))


@inner
def _is_done(s: Search, count: int, attempts: int) -> bool:
    """The fewer the signs of a right fit, the more attempts without a gain it takes. A large batch is less patient."""
    if not s.members:
        return attempts >= _LOST_CAUSE
    if _is_exact(s):
        return s.reached > 1 or not s.thorough or s.idle >= 2
    white = trend(s) <= TREND
    convincing = is_convincing(s)
    if s.thorough:
        if convincing and s.reached > 1:
            return s.idle >= (10 + 10 * count if s.source == TRACED else 4 + 3 * count)
        return s.idle >= (20 + 15 * count if white else 30 + 25 * count)
    if is_all_noise(s):
        return attempts >= max(count, 2)
    if convincing and (s.reached > 1 or (count <= 2 and s.is_patterned and trend(s) <= 0.5 * TREND)):
        return s.idle >= 3 * max(count - 2, 0)
    return s.idle >= (2 + 3 * count if white else 10 + 10 * count)


@inner
def explore(s: Search) -> None:
    """Fill the pool. The starts that the user gave are kept at first, and drawn too if that gives no sound fit."""
    for trusting in (True, False):
        count = open_count(s, trusting)
        number = 0
        s.idle = 0
        if trusting and s.given:
            continue
        while not is_over(s):
            _attempt(s, number, trusting)
            number += 1
            if not count or _is_done(s, count, number):
                break
        if (s.members and s.sound[0]) or count == open_count(s, False):
            break
