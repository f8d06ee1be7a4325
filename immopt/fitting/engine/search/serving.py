"""The search's routine. It carries out the plan that it is given: restarts, exploring, and the last descent."""

import math

from immopt.compiler.jit import Routine, inner
from immopt.compiler.primitives import axpy, copy, dot
from immopt.fitting.engine import residuals
from immopt.fitting.engine.codes import BAD_MODEL, CALLBACK, CONVERGED, DONE, MAXEVAL, REDUCED, TRACED
from immopt.fitting.engine.convergence import descend_from, forget_steps, is_spent, settle
from immopt.fitting.engine.search import canonical, draws, exploring, pool, rank, rounds, scales, screening
from immopt.fitting.engine.search.state import ALWAYS, CONCLUDE, EXTEND, NEVER, REVIEW, Search

_RESTARTS = ((0.1, 1.0), (0.01, 0.0))  # The first radius, and whether steps are relative to x.
_NOISE_TRIALS = 30.0  # For the last descent on a curve of a large batch that is all noise.
_FROM_ONES = 15.0  # Trials from the default start, which is seldom worth more.
_DIFFERENT = 9.0  # In variances of one point. A fit that differs by more is another curve.


@inner
def _prepare(s: Search) -> None:
    s.forgiving = True
    s.members = 0
    s.generic_rank = 0
    s.stepwise = False
    screening.forget_shifts(s)
    draws.begin(s)
    scales.measure(s)
    s.variation = dot(s.unexplained, s.unexplained)
    s.is_patterned = exploring.trend(s) > exploring.TREND
    exploring.allow(s)
    if s.source != TRACED and not s.sampled:
        precision = s.precision
        s.precision = s.least_precision
        screening.find_linear(s)
        s.precision = max(s.precision, precision)


@inner
def _restart(s: Search, stop: int) -> None:
    """Keep the end of the first descent. Unless it is sound, go from the same start with shorter first steps.

    A fit that has lost a parameter and yet leaves only noise cannot be much bettered, so exploring is then brief.
    """
    pool.record(s, stop if stop > 0 else MAXEVAL)
    s.sound[0] = stop > 0 and stop != MAXEVAL
    s.precision = s.least_precision  # What looked like noise may have been the model's shape far from the answer.
    for radius, relative in _RESTARTS:
        if not (s.halt or s.sound[0]):
            forget_steps(s)
            s.first_radius = radius
            s.relative = relative != 0.0
            s.central = True
            pool.record(s, descend_from(s, s.start, s.restart_trials, True))
    exploring.allow(s)
    if s.mode != ALWAYS and s.is_patterned and exploring.leaves_only_noise(s):
        s.allowance = min(s.allowance, s.work + s.brief_work)


@inner
def _search_without_start(s: Search) -> None:
    """The default start is tried too. A model that is not traced may be slow there, so it waits until the watchdog
    knows what is usual."""
    if s.source == TRACED and not s.sampled:
        pool.record(s, descend_from(s, s.start, _FROM_ONES, True))
    rounds.explore(s, True)
    is_done = s.halt != 0 or (s.members > 0 and exploring.is_convincing(s))
    if s.source != TRACED and not s.sampled and not is_done:
        pool.record(s, descend_from(s, s.start, _FROM_ONES, True))


@inner
def _find_rival(s: Search) -> None:
    """Look among the end points for a clearly different curve that fits about as well."""
    if s.source == REDUCED or not s.nr > 1e-9 * s.size:
        return
    variance = 1.0 if s.absolute else s.nr * s.nr / max(s.points - s.rank, 1)
    for k in range(1, s.members):
        if not s.has_rival and s.costs[k] ** 2 - s.nr**2 < rounds.AS_GOOD * variance and not is_spent(s):
            copy(s.ends[k], s.xnew)
            residuals.measure(s)
            axpy(-1.0, s.r, s.rnew)
            s.has_rival = _DIFFERENT * variance < dot(s.rnew, s.rnew) < math.inf
            copy(s.ends[k], s.rival)


@inner
def _finish(s: Search) -> int:
    """Descend from the best end point to full accuracy."""
    if not s.members:
        s.started = False
        return BAD_MODEL
    forget_steps(s)
    s.iterations = s.steps[0]
    s.central = True
    if s.halt == CALLBACK:
        s.halt = 0
        s.watch = False
        descend_from(s, s.ends[0], 0.0, False)
        return CALLBACK

    trials = s.last_trials
    if not s.thorough and s.maxeval == math.inf and exploring.is_all_noise(s):
        trials = rounds.TRIALS if s.sound[0] else _NOISE_TRIALS
    stop = rank.judge(s, settle(s, s.ends[0], trials), True)
    if s.started and not s.halt:
        _find_rival(s)
    return stop


@inner
def _conclude(s: Search) -> int:
    """Go on from the outcome in `stop` on the user's start, or begin if there is none."""
    if s.found:
        pool.record(s, descend_from(s, s.start, rounds.TRIALS, True))
        if s.members and not s.halt:
            canonical.simplify(s)
    elif s.given or s.mode == NEVER:
        stop = rank.judge(s, s.stop, False)
        if s.halt or s.mode == NEVER or (stop == CONVERGED and s.mode != ALWAYS):
            return stop
        _restart(s, stop)
        rounds.explore(s, True)
    else:
        _search_without_start(s)
    return _finish(s)


def serve(s: Search) -> int:
    task = s.task
    _prepare(s)
    if task == CONCLUDE:
        stop = _conclude(s)
        return s.halt or stop
    if task == REVIEW:
        copy(s.frozen, s.reviewed_frozen)
        descend_from(s, s.x, 0.0, True)
        copy(s.reviewed_frozen, s.frozen)
        rank.review(s)
        return DONE
    if task == EXTEND:
        pool.record(s, descend_from(s, s.start, 0.0, True))
    rounds.explore(s, s.full_size > 0)
    return DONE


SERVE = Routine(serve, Search)
