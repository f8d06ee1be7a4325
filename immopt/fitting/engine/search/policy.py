"""What is done when one descent is not enough: restarts, the search, and deciding on a lack of rank."""

import math

from immopt.compiler.jit import Routine, inner
from immopt.compiler.primitives import axpy, copy, dot
from immopt.fitting.engine import bounds, links, residuals
from immopt.fitting.engine.codes import (
    AT_ROUNDING,
    BAD_MODEL,
    CALLBACK,
    CONVERGED,
    DEFICIENT,
    DELEGATE,
    DONE,
    MAXEVAL,
    MERGED,
    RAN_OFF,
    REDUCED,
    TRACED,
)
from immopt.fitting.engine.convergence import descend_from, forget_steps, settle, trial_factor
from immopt.fitting.engine.point import moving, scatter
from immopt.fitting.engine.search import canonical, draws, exploring, pool, scales, screening
from immopt.fitting.engine.search.state import ALWAYS, ANGLE, CONCLUDE, EXPLORE, EXTEND, NEVER, POSITION, REVIEW, Search
from immopt.models.machine.instructions import ROUGH

# Each times the `trial_factor`. A `maxeval` replaces the second.
_TRIALS = 100.0
_LAST_TRIALS = 500.0
_RESTARTS = ((0.1, 1.0), (0.01, 0.0))  # The first radius, and whether steps are relative to x.
_NOISE_TRIALS = 30.0  # For the last descent on a curve of a large batch that is all noise.
_LATE_TRIALS = 12.0  # For that of a slow model which has had its time.
_FROM_ONES = 15.0  # Trials from the default start, which is seldom worth more.
# For exploring, with a traced model and with any other model.
_EVALUATIONS = 300_000
_CALLS = 9_000
_SOLUTIONS = 60_000  # The same for a differential equation.
_WORK = 5e9  # A large trace gets fewer: about so many operations, which take seconds.
_LAST_CALLS = 500  # About as many are left for the last descent of such a model.
_OFTEN = 3  # A minimum that has been reached so often is probably the best, whatever pattern it leaves.
_FIRST_SHARE = 0.4  # Of that, what is spent before positive values are tried alone.
_EXPLORING = 0.8  # The share of a `maxeval` that it may use.
# Points at which the rank is sought, and what surely counts there.
_REVIEWS = 8
_REVIEW_TOLERANCE = 1e-10
_FROM_SAMPLE = 3  # End points of a sample that are tried on the whole curve.
# In variances of one point: a fit that is worse by less than the first is about as good, and one that differs by more
# than the second is another curve.
_AS_GOOD = 4.0
_DIFFERENT = 9.0


@inner
def _affordable(s: Search) -> float:
    """The iterations that take seconds."""
    return _WORK / (1 + s.m * (s.program.shape[0] + s.n * s.n))


@inner
def _allow(s: Search) -> None:
    most = min(max(_affordable(s), 1000.0), _EVALUATIONS)
    if s.integrates:
        most = min(most, _SOLUTIONS)
    s.allowance = s.evaluations + (most if s.source == TRACED else _CALLS)
    if s.maxeval < math.inf:
        s.allowance = _EXPLORING * s.maxeval


@inner
def _prepare(s: Search) -> None:
    screening.forget_shifts(s)
    draws.begin(s)
    scales.measure(s)
    s.variation, s.is_patterned = dot(s.unexplained, s.unexplained), exploring.trend(s) > exploring.TREND
    _allow(s)
    if s.source != TRACED and not s.sampled:
        precision = s.precision
        s.precision = s.least_precision
        screening.find_linear(s)
        s.precision = max(s.precision, precision)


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
def _review(s: Search) -> None:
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
    s.allowance = min(s.evaluations + _CALLS, s.maxeval)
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
        size += s.lengths[j] * abs(s.x[j]) if s.linear[j] else 0.0
        for i in range(j):
            twins = twins or (not (s.linear[i] or s.linear[j]) and abs(s.x[i] - s.x[j]) < 1e-3 * abs(s.x[j]))
        if s.lengths[j] * abs(s.x[j]) <= 1e-3 * scatter(s) and not s.frozen[j]:
            return False
    return twins and size < 1e2 * s.size


@inner
def _judge_rank(s: Search, stop: int, searched: bool) -> int:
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
    _review(s)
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


@inner
def _restart(s: Search) -> None:
    """From the user's start again, with shorter first steps."""
    for radius, relative in _RESTARTS:
        if not (s.halt or s.sound[0]):
            forget_steps(s)
            s.first_radius = radius
            s.relative = relative != 0.0
            s.central = True
            pool.record(
                s, descend_from(s, s.start, min(_TRIALS * trial_factor(s.n), max(_affordable(s), _TRIALS)), True)
            )


@inner
def _may_be_positive(s: Search, j: int) -> bool:
    return s.lower[j] < 0.0 < s.upper[j] and s.kind[j] != POSITION and s.kind[j] != ANGLE and not s.held[j]


@inner
def _explore_signs(s: Search, whole: bool) -> None:
    """Rates, resistances and amounts are positive, and their models have poor minima where some are not. So unless the
    fit is convincing, positive values are explored by themselves."""
    allowance = s.allowance
    begun = s.evaluations
    s.allowance = begun + _FIRST_SHARE * (allowance - begun) if whole else allowance
    exploring.explore(s)
    was_cut = s.evaluations >= s.allowance
    s.allowance = allowance
    signs = 0
    negatives = 0
    for j in range(s.n):
        signs = signs + _may_be_positive(s, j)
        negatives = negatives + (_may_be_positive(s, j) and s.ends[0, j] < 0.0)
    if not (whole and s.members) or s.halt or exploring.is_convincing(s):
        return
    is_poor = not s.sound[0] or exploring.trend(s) > exploring.TREND
    if signs > 1 and (s.thorough or (s.is_patterned and is_poor)) and (negatives or (is_poor and was_cut)):
        reached = s.reached
        lowest = s.costs[0]
        copy(s.ends[0], s.incumbent)
        copy(s.lower, s.own_lower)
        for j in range(s.n):
            if _may_be_positive(s, j):
                s.lower[j] = 0.0
        bounded = s.bounded
        s.bounded = True
        s.members = 0
        s.allowance = s.evaluations + 0.5 * (allowance - s.evaluations)
        exploring.explore(s)
        copy(s.own_lower, s.lower)
        s.bounded = bounded
        s.allowance = allowance
        # Counts may be fitted a little better by terms that cancel, so as to press the model to 0 in an empty bin.
        as_good = s.is_positive and s.members and s.sound[0] and s.costs[0] ** 2 - lowest**2 < _AS_GOOD
        for j in range(s.n):
            as_good = as_good and (s.ends[0, j] != 0.0 or not _may_be_positive(s, j))
        _reconsider(s, 0 if as_good else 1)
        if s.costs[0] > 0.999 * lowest:
            s.reached = reached
        was_cut = was_cut or s.costs[0] < 0.999 * lowest
    if was_cut and s.members and not exploring.is_convincing(s):
        exploring.explore(s)
    if s.members and (s.is_late or s.evaluations >= s.allowance):
        s.is_unfinished = exploring.trend(s) > exploring.CLEAR_TREND and s.reached < _OFTEN


@inner
def _explore(s: Search, whole: bool) -> None:
    """A long curve is explored on a sample. One with errors in t is first explored as if it had none.

    Unless the search is for the `whole` model, it is for one term of a sum, and is kept short.
    """
    before = s.members
    precision = s.precision
    copy(s.ends[0], s.incumbent)
    if s.sampled:
        s.task = EXPLORE
        links.ask(s, DELEGATE)
        if not s.halt:
            _reconsider(s, before)
        return
    s.precision = max(precision, ROUGH) if s.integrates else precision
    for simplified in (True, False):
        if simplified and s.spread.size:
            adapts = s.adapts
            screening.forget_shifts(s)
            s.has_loss = False
            s.adapts = False
            s.members = 0
            exploring.explore(s)
            s.has_loss = True
            s.adapts = adapts
            if not s.halt:
                _reconsider(s, before if s.given else 0)
        elif not simplified and not (s.spread.size and s.members and s.sound[0]):
            _explore_signs(s, whole)
    if s.members and not s.halt and not (s.given and _is_unchanged(s)):  # The user's own answer stays as it is.
        canonical.simplify(s)
    if s.integrates:
        s.precision = precision


@inner
def _is_unchanged(s: Search) -> bool:
    same = True
    for j in range(s.n):
        same = same and s.ends[0, j] == s.incumbent[j]
    return same


@inner
def _reconsider(s: Search, with_rival: int) -> None:
    """The pool was filled by a simpler problem. Descend on the real one from its best, and perhaps from `incumbent`."""
    count = min(s.members, _FROM_SAMPLE)
    tried = s.tried
    reached = s.reached
    copy(s.ends[:count], s.leads)
    s.members = 0
    for k in range(-1 if with_rival else 0, count):
        forget_steps(s)
        s.iterations = 0
        pool.record(s, descend_from(s, s.leads[k] if k >= 0 else s.incumbent, _TRIALS, True))
        if k >= 0 and s.spread.size and s.members and s.sound[0]:
            break  # With errors in t, a curve that fills the plane is near every point. That is no better fit.
    s.tried = tried
    s.reached = reached


@inner
def _find_rival(s: Search) -> None:
    """Look among the end points for a clearly different curve that fits about as well."""
    variance = 1.0 if s.absolute else s.nr * s.nr / max(s.points - s.rank, 1)
    for k in range(1, s.members if s.source != REDUCED and s.nr > 1e-9 * s.size else 0):
        if not s.has_rival and s.costs[k] ** 2 - s.nr**2 < _AS_GOOD * variance and s.evaluations < s.maxeval:
            copy(s.ends[k], s.xnew)
            residuals.measure(s)
            axpy(-1.0, s.r, s.rnew)
            s.has_rival = _DIFFERENT * variance < dot(s.rnew, s.rnew) < math.inf
            copy(s.ends[k], s.rival)


@inner
def _conclude(s: Search) -> int:
    """Go on from the outcome in `stop` on the user's start, or begin if there is none."""
    stop = s.stop
    s.forgiving = True
    _prepare(s)
    if s.found:
        pool.record(s, descend_from(s, s.start, _TRIALS, True))
    elif s.given or s.mode == NEVER:
        stop = _judge_rank(s, stop, False)
        if s.halt or s.mode == NEVER or (stop == CONVERGED and s.mode != ALWAYS):
            return stop
        pool.record(s, stop if stop > 0 else MAXEVAL)
        s.sound[0] = stop > 0 and stop != MAXEVAL
        # What looked like noise there may have been the model's shape far from the answer.
        s.precision = s.least_precision
        _restart(s)
        _allow(s)
    elif not s.sampled and s.source == TRACED:
        pool.record(s, descend_from(s, s.start, _FROM_ONES, True))
    if not s.found:
        _explore(s, True)
        # A model that is not traced may be slow at the default start. By now the watchdog knows what is usual.
        if not (s.given or s.sampled or s.source == TRACED or s.halt or (s.members and exploring.is_convincing(s))):
            pool.record(s, descend_from(s, s.start, _FROM_ONES, True))
    elif s.members and not s.halt:
        canonical.simplify(s)
    if not s.members:
        s.started = False
        return s.halt or BAD_MODEL
    forget_steps(s)
    s.iterations = s.steps[0]
    s.central = True
    if s.halt == CALLBACK:
        s.halt = 0
        s.watch = False
        descend_from(s, s.ends[0], 0.0, False)
        return CALLBACK
    trials = _LAST_TRIALS * trial_factor(s.n) if s.given or s.source == TRACED else _LAST_CALLS / (s.n + 1)
    trials = min(trials, max(_affordable(s), 5.0 * _TRIALS))
    if s.is_late:
        trials = _LATE_TRIALS
    if not s.thorough and exploring.is_all_noise(s):
        trials = _TRIALS if s.sound[0] else _NOISE_TRIALS
    stop = _judge_rank(s, settle(s, s.ends[0], trials if s.maxeval == math.inf else math.inf), True)
    if s.started and not s.halt:
        _find_rival(s)
    return stop


def serve(s: Search) -> int:
    task = s.task
    s.members = 0
    s.generic_rank = 0
    s.stepwise = False
    if task == CONCLUDE:
        stop = _conclude(s)
        return s.halt or stop
    s.forgiving = True
    _prepare(s)
    if task == REVIEW:
        copy(s.frozen, s.reviewed_frozen)
        descend_from(s, s.x, 0.0, True)
        copy(s.reviewed_frozen, s.frozen)
        _review(s)
    else:
        if task == EXTEND:
            pool.record(s, descend_from(s, s.start, 0.0, True))
        _explore(s, s.full_size > 0)
    return DONE


SERVE = Routine(serve, Search)
