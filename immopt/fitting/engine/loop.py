"""The compiled loop over a chunk of curves. It fits each by the plan in the state, and writes its row."""

import math

from immopt.compiler.jit import Routine, inner
from immopt.compiler.primitives import clear, copy
from immopt.fitting.engine import codes, covariance, links, logarithms, record
from immopt.fitting.engine.convergence import descend_from, forget_steps, is_spent, settle
from immopt.fitting.engine.loading import Batch, load_points, own_row
from immopt.fitting.engine.point import FIRST_RADIUS, scatter
from immopt.fitting.engine.residuals import has_finite_derivatives
from immopt.fitting.engine.search.state import ALWAYS, CONCLUDE, NEVER
from immopt.models.machine.instructions import ROUGH

# What is done with each curve: a fit; no more than loading it; the model's values, or its slopes, at the start.
FIT, LOAD, EVALUATE, DIFFERENTIATE = range(4)

_TIGHTER = 100.0
_NEGLIGIBLE = 1e-5  # Of the data. Only made-up data have so little noise.
_NEARBY = 1e-3  # Of the data, the change that each parameter makes at the second point where a trace is confirmed.


@inner
def _forget_last_curve(s: Batch) -> None:
    s.started = s.was_regular = s.cramped = s.for_errors = s.relative = False
    s.has_rival = s.is_unfinished = s.is_late = s.is_at_limit = s.is_in_valley = False
    s.halt = s.evaluations = s.iterations = s.tried = s.reached = 0
    s.work = 0.0
    s.precision = s.least_precision
    s.first_radius = FIRST_RADIUS
    clear(s.lost)
    forget_steps(s)


@inner
def _load(s: Batch) -> int:
    """Take the next curve. Returns a stop code if it cannot be fitted, or 0."""
    s.maxeval = s.maxevals[s.curve]
    s.most_work = s.most_works[s.curve]
    copy(s.starts[own_row(s, s.starts)], s.start)
    copy(s.start, s.fallback)
    copy(s.targets[own_row(s, s.targets)], s.prior_targets)
    if s.source != codes.REDUCED and not load_points(s):
        return codes.BAD_DATA
    if s.has_loss and links.call(s, codes.TO_LOSS, codes.PREPARE) != codes.DONE:
        return s.halt or codes.BAD_DATA

    unknown = 0
    for j in range(s.n):
        unknown += not s.held[j]
        s.bounded |= s.lower[j] > -math.inf or s.upper[j] < math.inf
        s.logarithmic[j] = logarithms.spans_decades(s.lower[j], s.upper[j])
        if not (s.lower[j] <= s.start[j] <= s.upper[j] and math.isfinite(s.start[j])):
            return codes.BAD_START
    if s.purpose == FIT and s.points < max(unknown - s.priors, 1):
        return codes.TOO_FEW
    return 0


@inner
def _is_success(stop: int) -> bool:
    return stop == codes.CONVERGED or stop == codes.AT_ROUNDING or stop == codes.AT_KINK


@inner
def _search(s: Batch) -> int:
    return links.call(s, codes.TO_SEARCH, CONCLUDE)


@inner
def _from_the_start(s: Batch) -> int:
    """Descend, and go on to the search if the plan wants that, or if the rank is in doubt."""
    s.forgiving = False
    s.stop = stop = settle(s, s.start, s.trials)
    if s.halt:
        return stop
    if not s.started:
        if s.mode == ALWAYS or (s.integrates and s.mode != NEVER):  # Equations may blow up close to their best fit.
            s.given = False
            stop = _search(s)
            s.given = True
        return stop
    has_failed = not _is_success(stop) and stop != codes.NOISY
    is_wanted = s.mode == ALWAYS or (has_failed and s.mode != NEVER)
    if (is_wanted and not is_spent(s)) or stop == codes.DEFICIENT or stop == codes.MERGED:
        return _search(s)
    return stop


@inner
def _fit_again(s: Batch, stop: int) -> int:
    """From x, after the noise has revised itself. The plan is left as it was."""
    warm = s.warm
    given = s.given
    mode = s.mode
    found = s.found

    copy(s.x, s.start)
    s.warm = warm or _is_success(stop)
    s.given = True
    s.found = False
    if s.adapts:
        s.mode = NEVER
    stop = _from_the_start(s)

    s.warm = warm
    s.given = given
    s.mode = mode
    s.found = found
    return stop


@inner
def _minimize(s: Batch) -> int:
    s.forgiving = s.is_heat
    if s.is_heat:
        s.precision = max(s.precision, ROUGH)
        descend_from(s, s.start, s.trials, True)
        return codes.MAXEVAL if s.started else codes.BAD_MODEL
    if s.trials == 0.0:  # Only the errors are wanted.
        s.central = True
        stop = descend_from(s, s.start, 0.0, False)
        return codes.MAXEVAL if s.started else stop
    if (s.given or s.mode == NEVER) and not s.found:
        stop = _from_the_start(s)
    else:
        stop = _search(s)
    if s.has_loss and s.started and not s.halt:
        links.call(s, codes.TO_LOSS, codes.REVISE)
        if s.provisional:
            stop = _fit_again(s, stop)
    return stop


@inner
def _may_have_lost(s: Batch, stop: int) -> bool:
    """Whether the data may not determine some parameters. With rates of unknown size, a success may be such a fit."""
    if stop == codes.MAXEVAL:  # A parameter that runs off uses up the trials. Other limits are the caller's own.
        return s.trials > 0.0 and s.maxeval == s.most_work == math.inf and not (s.is_heat or s.warm)
    if not _is_success(stop):
        return stop == codes.RAN_OFF or stop == codes.STALLED or (stop == codes.AT_EDGE and not s.impossible)
    has_logarithms = False
    for j in range(s.n):
        has_logarithms |= s.logarithmic[j] != 0
    return s.is_in_valley or (s.integrates and has_logarithms)


@inner
def _is_inaccurate(s: Batch) -> bool:
    """Whether a more accurate solution of the model's equations could move the fit by a standard error."""
    copy(s.x, s.xnew)
    s.tightening = _TIGHTER
    links.evaluate(s)
    s.tightening = 0.0
    squares = 0.0
    for i in range(s.m):
        if s.w[i]:
            squares += ((s.weights[i] if s.has_loss else s.w[i]) * (s.cells[s.n, i] - s.values[i])) ** 2
    return math.sqrt(squares) > max(scatter(s), _NEGLIGIBLE * s.size)


@inner
def _fit(s: Batch) -> int:
    stop = _minimize(s)
    if s.halt == codes.CALLBACK:
        s.halt = 0
        s.watch = False
    elif s.halt == codes.OUT_OF_TIME:  # The engine may have been anywhere.
        s.halt = 0
        stop = codes.OUT_OF_TIME
        forget_steps(s)
        descend_from(s, s.fallback, 0.0, True)
    if _may_have_lost(s, stop) and s.started and not (s.halt or s.intermediate):
        stop = links.call(s, codes.TO_LIMIT, stop)
    if s.integrates and _is_success(stop) and not (s.warm or s.halt) and _is_inaccurate(s):
        stop = codes.NOISY
    if s.started and not s.halt:
        if s.has_loss:
            links.call(s, codes.TO_LOSS, codes.FOR_ERRORS)
        covariance.estimate(s, stop > 0 or s.is_at_limit)
    return s.halt or stop


@inner
def _survey(s: Batch) -> int:
    """The values at the start into `values`, and the slopes along the columns of `root` into `scratch`."""
    copy(s.start, s.xnew)
    copy(s.start, s.x0)
    links.evaluate(s)
    copy(s.cells[s.n], s.values)
    if s.purpose == DIFFERENTIATE:
        if s.source == codes.TRACED:
            links.run(s, s.values_end, s.slopes_end)
        elif s.source != codes.DIFFERENCES:
            links.call_model(s, codes.JACOBIAN)
        s.differenced = s.source == codes.DIFFERENCES or s.has_no_slopes or not has_finite_derivatives(s)
        s.central = s.differenced
        if s.differenced:
            copy(s.values, s.base)
            links.call(s, codes.TO_DIFFERENCES, codes.ALONG_ROOT)
    return s.halt or codes.CONVERGED


@inner
def _look_nearby(s: Batch) -> None:
    """Evaluate where every parameter has moved, each by another share."""
    for j in range(s.n):
        step = min(0.1 * max(abs(s.x[j]), 1.0), _NEARBY * s.size / s.lengths[j]) * (1.0 - 0.13 * (j % 5))
        s.xnew[j] = s.x[j] + step
        if not s.xnew[j] <= s.upper[j]:
            s.xnew[j] = max(s.x[j] - step, s.lower[j])
    links.evaluate(s)


def advance(s: Batch) -> int:
    """Work through the loaded curves, unless Python ends the run."""
    while s.curve < s.count and s.halt != codes.ABORTED:
        _forget_last_curve(s)
        stop = _load(s)
        if not stop and s.purpose == FIT:
            stop = _fit(s)
        elif not stop and s.purpose != LOAD:
            stop = _survey(s)
        s.stop = stop
        record.write(s)
        if s.confirming and s.started:
            _look_nearby(s)
        s.curve += 1
    return codes.DONE


ADVANCE = Routine(advance, Batch)
