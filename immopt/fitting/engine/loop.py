"""The compiled loop over a chunk of curves. A single fit is a chunk of one."""

import math

from immopt.compiler.jit import Routine, inner
from immopt.compiler.lanes import WIDTH, load, store, total, where, zeros
from immopt.compiler.primitives import clear, copy, flat
from immopt.compiler.state import matrix, vector
from immopt.fitting.engine import covariance, links
from immopt.fitting.engine.codes import (
    ABORTED,
    ALONG_ROOT,
    AT_KINK,
    AT_ROUNDING,
    BAD_DATA,
    BAD_START,
    CALLBACK,
    CONVERGED,
    DEFICIENT,
    DIFFERENCES,
    DONE,
    FOR_ERRORS,
    JACOBIAN,
    MAXEVAL,
    MERGED,
    NOISY,
    PREPARE,
    RAISED,
    REDUCED,
    REVISE,
    TO_DIFFERENCES,
    TO_LOSS,
    TO_SEARCH,
    TOO_FEW,
    TRACED,
)
from immopt.fitting.engine.convergence import descend_from, forget_steps, settle
from immopt.fitting.engine.point import FIRST_RADIUS
from immopt.fitting.engine.residuals import has_finite_derivatives, weigh
from immopt.fitting.engine.search.state import ALWAYS, CONCLUDE, NEVER, Search
from immopt.fitting.engine.state import Engine
from immopt.linalg.vectors import norm

# What is done with each curve: a fit; no more than loading it; the model's values, or its slopes, at the start.
FIT, LOAD, EVALUATE, DIFFERENTIATE = range(4)
# A row of `out` holds the parameters, their standard errors, these, and perhaps the details:
# ‖w·y‖, the triangle, the rank and the root of the covariance.
SUMMARY = ("rss", "dof", "stop", "evaluations", "iterations", "reached", "ambiguous", "points")

_NEARBY = 1e-3  # Of the data, the change that each parameter makes at the second point where a trace is confirmed.


def details_width(n: int) -> int:
    return 2 + (n + 1) ** 2 + n * n


class Batch(Search, Engine):
    purpose: int
    count: int  # Curves loaded.
    curve: int
    omit: bool  # Points with NaN are left out, rather than fail their curve.
    trials: float  # For the first descent.
    confirming: bool  # After a fit, the values at a point nearby are wanted too, in xnew and the cells.
    Y = matrix("curves", "m")
    sigma = matrix("sigmas", "m")  # These five have a row for each curve, or one for all.
    starts = matrix("starts", "n")
    targets = matrix("targets", "priors")
    T = matrix("times", "predictors")
    sigma_t = matrix("times", "spreads")
    argument = vector("predictors")  # t as a compiled model gets it.
    out = matrix("curves", "outputs")

    @classmethod
    def derive(cls, sizes: dict[str, int]) -> None:
        n = sizes["n"]
        m = sizes["m"]
        outputs = 2 * n + len(SUMMARY) + sizes["details"] * details_width(n)
        sizes.update(outputs=outputs, predictors=sizes["rows"] * m, spreads=sizes["uncertain"] * m)
        super().derive(sizes)


@inner
def _load_t(s: Batch) -> None:
    row = min(s.curve, s.T.shape[0] - 1)
    for k in range(s.t.shape[0]):
        copy(s.T[row][k * s.m : (k + 1) * s.m], s.t[k])
        for i in range(s.m, s.w.size):
            s.t[k, i] = s.t[k, s.m - 1]  # Padding that is as harmless as a real point.
    for k in range(s.spread.shape[0]):
        copy(s.sigma_t[row][k * s.m : (k + 1) * s.m], s.spread[k])
    links.place_t(s)


@inner
def _sift(s: Batch) -> bool:
    """Give each point that is left out the weight 0, and say whether the others are usable."""
    y = s.y
    sigma = s.sigma[min(s.curve, s.sigma.shape[0] - 1)]
    for i in range(s.m):
        missing = math.isnan(y[i]) or math.isnan(sigma[i])
        bad = math.isinf(y[i])
        uncertain = False
        for k in range(s.t.shape[0]):
            missing = missing or math.isnan(s.t[k, i])
        for k in range(s.spread.shape[0]):
            missing = missing or math.isnan(s.spread[k, i])
            bad = bad or not 0.0 <= s.spread[k, i] < math.inf
            uncertain = uncertain or s.spread[k, i] > 0.0
        bad = bad or not (0.0 < s.w[i] < math.inf or (uncertain and sigma[i] == 0.0))
        if (missing and s.omit) or sigma[i] == math.inf:
            y[i] = 0.0
            s.w[i] = 0.0
            s.points = s.points - 1
            for k in range(s.spread.shape[0]):
                s.spread[k, i] = 0.0
        elif missing or bad:
            return False
    return True


@inner
def load_points(s: Batch) -> bool:
    """Set t, y and the weights, and say whether the data are usable."""
    if s.curve == 0 or s.t.size:
        _load_t(s)
    y = s.y
    w = s.w
    good = zeros()
    copy(s.Y[s.curve], y)
    copy(s.sigma[min(s.curve, s.sigma.shape[0] - 1)], w)
    for i in range(s.m, w.size):
        w[i] = math.inf
    for i in range(0, w.size, WIDTH):
        values = load(y, i)
        weights = 1.0 / load(w, i)
        store(w, i, weights)
        wrong = ~(abs(values) < math.inf) | ~(0.0 < weights) | ~(weights < math.inf)
        good = good + where(wrong, zeros(), 1.0)
    s.points = s.m
    usable = (total(good) == s.m and not s.spread.size and norm(flat(s.t)) < math.inf) or _sift(s)
    weigh(y, w, s.r)
    s.size = norm(s.r)
    s.is_zero = s.size == 0.0
    return usable


@inner
def _load(s: Batch) -> int:
    """Forget the last curve and take the next. Returns a stop code if it cannot be fitted."""
    s.was_regular = False
    s.is_unfinished = False
    s.is_late = False
    s.started = False
    s.has_rival = False
    s.for_errors = False
    s.cramped = False
    s.relative = False
    s.evaluations = 0
    s.iterations = 0
    s.tried = 0
    s.reached = 0
    s.precision = s.least_precision
    s.first_radius = FIRST_RADIUS
    forget_steps(s)
    copy(s.starts[min(s.curve, s.starts.shape[0] - 1)], s.start)
    copy(s.targets[min(s.curve, s.targets.shape[0] - 1)], s.prior_targets)
    if s.source != REDUCED and not load_points(s):
        return BAD_DATA
    if s.has_loss and links.call(s, TO_LOSS, PREPARE) != DONE:
        return s.halt or BAD_DATA
    wanted = 0
    for j in range(s.n):
        wanted = wanted + (not s.held[j])
        s.bounded = s.bounded or s.lower[j] > -math.inf or s.upper[j] < math.inf
        if not (s.lower[j] <= s.start[j] <= s.upper[j] and math.isfinite(s.start[j])):
            return BAD_START
    if s.points < max(wanted - s.priors, 1) and s.purpose == FIT:
        return TOO_FEW
    return 0


@inner
def _is_success(stop: int) -> bool:
    return stop == CONVERGED or stop == AT_ROUNDING or stop == AT_KINK


@inner
def _solve(s: Batch, local: bool) -> int:
    """Descend from the start if `local`, and call the search where that is wanted."""
    s.forgiving = False
    if s.trials == 0.0:  # Only the errors are wanted.
        s.central = True
        stop = descend_from(s, s.start, 0.0, False)
        return MAXEVAL if s.started else stop
    if local:
        s.stop = stop = settle(s, s.start, s.trials)
        failed = not _is_success(stop) and stop != NOISY
        wanted = s.mode != NEVER and (failed or s.mode == ALWAYS) and s.evaluations < s.maxeval
        if not (s.started or s.halt) and s.mode == ALWAYS:
            s.given = False
            stop = links.call(s, TO_SEARCH, CONCLUDE)
            s.given = True
            return stop
        if s.halt or not s.started or not (wanted or stop == DEFICIENT or stop == MERGED):
            return stop
    return links.call(s, TO_SEARCH, CONCLUDE)


@inner
def _fit(s: Batch) -> int:
    stop = _solve(s, (s.given or s.mode == NEVER) and not s.found)
    if s.has_loss and s.started and not s.halt and s.trials > 0.0:
        links.call(s, TO_LOSS, REVISE)
        if s.provisional:
            warm = s.warm
            given = s.given
            mode = s.mode
            found = s.found
            copy(s.x, s.start)
            s.warm = warm or _is_success(stop)
            s.given = True
            s.mode = NEVER if s.adapts else mode
            s.found = False
            stop = _solve(s, True)
            s.warm = warm
            s.given = given
            s.mode = mode
            s.found = found
    if s.halt == CALLBACK:
        s.halt = 0
        s.watch = False
    if s.started and not s.halt:
        if s.has_loss:
            links.call(s, TO_LOSS, FOR_ERRORS)
        covariance.estimate(s, stop > 0)
    return s.halt or stop


@inner
def _survey(s: Batch) -> int:
    """The values at the start into `values`, and the slopes along the columns of `root` into `scratch`."""
    copy(s.start, s.xnew)
    copy(s.start, s.x0)
    links.evaluate(s)
    copy(s.cells[s.n], s.values)
    if s.purpose == DIFFERENTIATE:
        if s.source == TRACED:
            links.run(s, s.values_end, s.slopes_end)
        elif s.source != DIFFERENCES:
            links.call_model(s, JACOBIAN)
        s.differenced = s.central = s.source == DIFFERENCES or s.has_no_slopes or not has_finite_derivatives(s)
        if s.differenced:
            copy(s.values, s.base)
            links.call(s, TO_DIFFERENCES, ALONG_ROOT)
    return s.halt or CONVERGED


@inner
def _look_nearby(s: Batch) -> None:
    """Evaluate where every parameter has moved, each by another share."""
    for j in range(s.n):
        step = min(0.1 * max(abs(s.x[j]), 1.0), _NEARBY * s.size / s.lengths[j]) * (1.0 - 0.13 * (j % 5))
        s.xnew[j] = s.x[j] + step if s.x[j] + step <= s.upper[j] else max(s.x[j] - step, s.lower[j])
    links.evaluate(s)


@inner
def _store(s: Batch, stop: int) -> None:
    row = s.out[s.curve]
    n = s.n
    fitted = s.started and stop != RAISED
    for j in range(n):
        row[j] = s.x[j] if fitted else math.nan
        if not fitted:
            row[n + j] = math.nan
        elif s.undetermined[j]:
            row[n + j] = math.inf
        else:
            row[n + j] = norm(s.root[j][: s.rank])
    row[2 * n] = s.rss if fitted else math.nan
    row[2 * n + 1] = s.dof if fitted else 0
    row[2 * n + 2] = stop
    row[2 * n + 3] = s.evaluations
    row[2 * n + 4] = s.iterations
    row[2 * n + 5] = s.reached
    row[2 * n + 6] = s.has_rival
    row[2 * n + 7] = s.points
    extra = row[2 * n + len(SUMMARY) :]
    if extra.size:
        clear(extra)
        if fitted:
            extra[0] = s.size
            copy(s.whole, extra[1:])
            extra[1 + s.whole.size] = s.rank
            copy(s.root, extra[2 + s.whole.size :])


def advance(s: Batch) -> int:
    """Work through the loaded curves, unless Python ends the run."""
    while s.curve < s.count and s.halt != ABORTED:
        s.halt = 0
        stop = _load(s)
        if not stop and s.purpose != LOAD:
            stop = _fit(s) if s.purpose == FIT else _survey(s)
        s.stop = stop
        _store(s, stop)
        if s.confirming and s.started:
            _look_nearby(s)
        s.curve += 1
    return DONE


ADVANCE = Routine(advance, Batch)
