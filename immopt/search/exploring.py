"""Looking for the best minimum.

An attempt screens a group of candidates and descends from the best of them. Some groups are drawn afresh. The others
keep a good end point and redraw one to three of its values, which finds the second peak after the first. The search
goes on for longer the less convincing its best fit is.
"""

import math

from immopt.compiler.jit import inner
from immopt.compiler.primitives import copy, dot
from immopt.engine.descent import scatter
from immopt.engine.resting import forget_steps, go
from immopt.engine.state import FORMULA, MAXEVAL
from immopt.search import draws, pool
from immopt.search.screening import is_solved, screen
from immopt.search.state import Search

_GROUPS = (16, 8, 3, 24, 1, 8)  # Candidates for each value that is drawn, in turn. Small groups keep up the variety.
_TRIALS, _MORE_TRIALS = 25, 60  # Of a descent, and further ones for each parameter if it is the best and unfinished.
_REWARD = 5.0  # Added to the odds of a kind that gave about the value that the best fit has,
_FELT = 10.0  # if doubling that value would move the curve by so many residuals.
_TREND = 3.0  # In standard deviations, a correlation of neighbouring residuals that shows something unexplained.
_SIGNAL = 100.0  # In variances of one point, what a fit must explain to be more than a fit to noise.
_LOST_CAUSE = 12  # Attempts without one finite candidate, after which there will be none.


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
    first, scattered, place, marked = draws.below(s, count - length + 1), not fresh and draws.chance(s, 0.3), 0, 0
    for j in range(s.n):
        s.redrawn[j] = 0
        if _is_open(s, j, trusting):
            s.redrawn[j] = draws.chance(s, (length - marked) / (count - place)) if scattered else 0 <= place - first < length
            place, marked = place + 1, marked + s.redrawn[j]
    return marked


@inner
def tournament(s: Search, size: int) -> bool:
    """Screen so many candidates that differ from `rest` in the marked values. False if none is finite."""
    lowest = math.inf
    for _ in range(size):
        if s.halt or s.evaluations >= s.allowance:
            break
        s.spot_axis = -1
        for j in range(s.n):
            s.candidate[j] = draws.value(s, j) if s.redrawn[j] else s.rest[j]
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
    stop = go(s, s.winner, _TRIALS if s.source == FORMULA else 0.4 * _TRIALS, True)
    if stop == MAXEVAL and s.started and (not s.members or s.nr < s.costs[0]):
        copy(s.x, s.candidate)  # Solving for the linear parameters cuts across a curved valley.
        if not screen(s) < s.nr:
            copy(s.x, s.candidate)
        stop = go(s, s.candidate, _MORE_TRIALS * (s.n if s.source == FORMULA else 0.3), True)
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
            s.favour[k, s.winning[j]] += _REWARD if k == j else 0.7 * _REWARD


@inner
def _attempt(s: Search, number: int, trusting: bool) -> None:
    fresh = not s.members or number < 2 or number % 3 == 0 or open_count(s, trusting) == 1
    copy(s.start if fresh else s.ends[int(s.members * draws.uniform(s, 0.0, 1.0) ** 4)], s.rest)
    size = max(1, choose(s, trusting, fresh) * _GROUPS[(number + number // 6) % len(_GROUPS)])
    if not tournament(s, size * (1 + s.thorough)):
        s.idle += 1
    elif descend_from_winner(s):
        for j in range(s.n):
            felt = abs(s.x[j]) * s.lengths[j] > _FELT * scatter(s)
            if s.redrawn[j] and felt and 1.0 / 3.0 < s.winner[j] / s.x[j] < 3.0:
                _reward(s, j)


@inner
def _patience(s: Search, count: int, spread: float) -> int:
    """How many attempts without a gain end the search. `spread` is the sum of squares about the mean."""
    if not s.members:
        return _LOST_CAUSE
    r, cost = s.unexplained, s.costs[0]
    if cost <= 1e-12 * s.size:
        return 0 if s.reached > 1 or not s.thorough else 2
    squares = dot(r, r)
    white = abs(dot(r[1:], r)) * math.sqrt(s.points) <= _TREND * squares
    explains = s.points * (spread - squares) > _SIGNAL * squares
    if white and explains and s.sound[0] and s.reached > 1:
        return (10 + 10 * count if s.source == FORMULA else 4 + 3 * count) if s.thorough else 3 * max(count - 2, 0)
    if white:
        return 20 + 15 * count if s.thorough else 2 + 3 * count
    return 30 + 25 * count if s.thorough else 10 + 10 * count


@inner
def explore(s: Search, spread: float) -> None:
    """Fill the pool. The starts that the user gave are kept at first, and drawn too if that gives no sound fit."""
    for trusting in (True, False):
        count, number, s.idle = open_count(s, trusting), 0, 0
        if trusting and s.given:
            continue
        while not s.halt and s.evaluations < s.allowance:
            _attempt(s, number, trusting)
            number += 1
            if not count or s.idle >= _patience(s, count, spread):
                break
        if (s.members and s.sound[0]) or count == open_count(s, False):
            break
