"""Deciding on a minimum that lacks rank: whether the model does so everywhere, or the fit has lost a parameter."""

import math

from immopt.compiler.jit import inner
from immopt.compiler.primitives import copy
from immopt.fitting.engine import bounds, links, residuals
from immopt.fitting.engine.codes import AT_ROUNDING, CONVERGED, DEFICIENT, DELEGATE, MERGED, RAN_OFF, TRACED
from immopt.fitting.engine.convergence import descend_from, forget_steps
from immopt.fitting.engine.point import moving, scatter
from immopt.fitting.engine.search import draws, exploring, screening
from immopt.fitting.engine.search.state import NEVER, REVIEW, Search

_REVIEWS = 8  # Points at which the rank is sought.
_REVIEW_TOLERANCE = 1e-10  # A column that is so independent there surely counts.


@inner
def _is_stepwise(s: Search) -> bool:
    """Whether a parameter that has no slope at the point under review has an effect all the same."""
    cost = s.nr
    stepwise = False
    for j in range(s.n):
        if s.lengths[j] == 0.0 and not s.held[j]:
            for _ in range(_REVIEWS):
                copy(s.reviewed, s.xnew)
                s.xnew[j] = draws.value(s, j)
                residuals.measure(s)
                stepwise |= s.cost < math.inf and abs(s.cost - cost) > 1e-9 * cost
    return stepwise


@inner
def _rank_at_winner(s: Search) -> int:
    """0 if it cannot be told there."""
    for j in range(s.n):  # A term that is solved to zero would hide its other parameters.
        is_pressed = screening.is_solved(s, j) and not s.lower[j] < s.winner[j] < s.upper[j]
        if (is_pressed or s.winner[j] == 0.0) and not s.held[j]:
            s.winner[j] = draws.value(s, j)
    forget_steps(s)
    s.central = True
    descend_from(s, s.winner, 0.0, True)

    s.tolerance = _REVIEW_TOLERANCE
    copy(s.held, s.frozen)
    is_faint = False
    for j in range(s.n):
        is_faint |= 0.0 < s.lengths[j] < 1e-200
    if is_faint or not s.started:
        return 0
    bounds.factorize_free(s)
    return s.rank


@inner
def review(s: Search) -> None:
    """Find the rank that the model has elsewhere, with the parameters that are frozen at x kept where they are."""
    if s.sampled:
        s.task = REVIEW
        links.ask(s, DELEGATE)
        return
    copy(s.x, s.reviewed)
    copy(s.held, s.own_held)
    for j in range(s.n):
        s.held[j] |= s.frozen[j]
    full_rank = moving(s)
    s.stepwise = _is_stepwise(s)

    s.generic_rank = 0
    s.allowance = min(s.work + (s.maxeval - s.evaluations) * s.evaluation_work, s.most_work)
    for k in range(2 * _REVIEWS):
        copy(s.reviewed, s.parent)
        exploring.choose(s, False, k % 3 != 2)
        if s.generic_rank < full_rank and exploring.tournament(s, 12):
            s.generic_rank = max(s.generic_rank, _rank_at_winner(s))
    copy(s.own_held, s.held)


@inner
def _has_coalesced(s: Search) -> bool:
    """Whether the parameters past the rank are those of terms that have become one, as two decays of one rate."""
    size = 0.0
    twins = False
    for j in range(s.n):
        if s.linear[j]:
            size += s.lengths[j] * abs(s.x[j])
        for i in range(j):
            twins = twins or (not (s.linear[i] or s.linear[j]) and abs(s.x[i] - s.x[j]) < 1e-3 * abs(s.x[j]))
        if s.lengths[j] * abs(s.x[j]) <= 1e-3 * scatter(s) and not s.frozen[j]:
            return False
    return twins and size < 1e2 * s.size


@inner
def judge(s: Search, stop: int, searched: bool) -> int:
    """A model that lacks rank everywhere is at a minimum. A fit that has lost rank is not."""
    if stop != DEFICIENT and stop != MERGED:
        return stop
    rank = s.rank
    tolerance = s.tolerance
    central = s.central
    coalesced = searched and _has_coalesced(s)
    pressed = 0
    for j in range(s.n):
        pressed += s.frozen[j] and not s.held[j]
    copy(s.x, s.reviewed)
    if s.was_regular and not pressed:
        return AT_ROUNDING if coalesced else RAN_OFF
    seen = s.generic_rank
    review(s)
    forget_steps(s)
    s.central = central
    descend_from(s, s.reviewed, 0.0, False)
    s.tolerance = tolerance
    s.started = True
    s.generic_rank = max(s.generic_rank, 0 if pressed else seen)
    everywhere = s.generic_rank <= rank and (searched or not s.stepwise) and (rank > 0 or pressed > 0)
    # An amplitude on its bound explains the loss, but another place might have suited its term. And without a trace's
    # hints, the points of the review may all have missed the region where the model is alive.
    everywhere = everywhere and (searched or s.mode == NEVER or (s.source == TRACED and not pressed))
    if everywhere or coalesced:
        if stop == DEFICIENT:
            return CONVERGED
        return AT_ROUNDING
    return RAN_OFF
