"""The iteration of `fit` and `fit_many`, one evaluation at a time.

It is Moré's trust region method, with bounds, for as long as a fall in the sum of squares can be told
from rounding errors. That gives about half the digits. From there it polishes: it takes Gauss-Newton steps
for as long as they shrink. No test depends on the units of the data or the parameters.

If a run ends badly, as when a parameter has run off to where the model no longer depends on it, or if it
crawls, it starts again with shorter steps, and then goes on from the best end point.
"""

import math

from immopt.linalg import qr
from immopt.compiler.jit import EPS, Array, inner
from immopt.compiler.primitives import clear, copy
from immopt.core.run import finish
from immopt.fitting import bounds, covariance, differences, residuals
from immopt.fitting.state import (
    AT_KINK,
    AT_ROUNDING,
    BAD_MODEL,
    CONVERGED,
    HEMMED_IN,
    JACOBIAN,
    MAXEVAL,
    ON_REQUEST,
    PROBE,
    RAN_OFF,
    STALLED,
    START,
    TRIAL,
    WITH_VALUES,
    Fit,
)
from immopt.leastsq import trust

_FIRST_RADIUS = (100.0, 0.1, 0.01, 1.0)  # For each attempt, relative to the scaled x.
_RELATIVE, _LAST = 1, 3  # The attempt that measures steps relative to x, and the one from the best point.
_TRIALS, _LAST_TRIALS = 100, 500  # An attempt's steps, over n + 1. The user's maxeval replaces the second.


@inner
def _restart(s: Fit, x: Array) -> None:
    copy(x, s.xnew)
    s.phase, s.polishing, s.rejected, s.undefined = START, False, False, False
    s.Delta, s.lam = 0.0, 0.0


@inner
def begin(s: Fit) -> None:
    """Forget the last curve, and ask for the values at x0."""
    s.started, s.finished, s.cramped, s.central = False, False, False, s.survey
    s.stop, s.verdict, s.attempt, s.trials, s.evaluations, s.iterations = 0, 0, 0, 0, 0, 0
    s.precision, s.stiffness, s.best_cost = EPS, 1.0, math.inf
    clear(s.longest)
    clear(s.spacing)
    _restart(s, s.x0)


@inner
def end(s: Fit, stop: int) -> None:
    """Finish at x, with errors. Those of a Huber fit need the Jacobian once more, without its reweighting."""
    if s.gamma < math.inf and not s.verdict:
        s.verdict = stop
        _restart(s, s.x)
    else:
        covariance.estimate(s)
        finish(s, stop)


@inner
def _has_run_off(s: Fit, converged: bool) -> bool:
    """Whether a parameter has lost its effect, for no good reason such as an amplitude of zero."""
    lost, unseen, excused = 0, 0, s.nr <= 100.0 * s.noise
    for j in range(s.n):
        flat = not converged and 0.0 < s.lengths[j] * max(abs(s.x[j]), abs(s.x0[j])) <= 1e-10 * s.size
        flat = flat or (s.rank < s.first_rank and abs(s.x[j]) > 1e6 * abs(s.x0[j]) > 0.0)
        unseen += s.longest[j] == 0.0
        lost += s.longest[j] > 0.0 and (flat or covariance.is_dead(s, j))
        excused = excused or (converged and bounds.on_bound(s, j))
    return not excused and (lost > 0 or unseen > s.unused or s.rank == 0)


@inner
def _next_attempt(s: Fit) -> None:
    if s.nr < s.best_cost:
        s.best_cost = s.nr
        copy(s.x, s.best)
    s.attempt += 1
    s.central, s.stiffness, s.trials = True, 1.0, 0
    _restart(s, s.best if s.attempt == _LAST else s.x0)


@inner
def _conclude(s: Fit, stop: int) -> None:
    """An attempt has come to rest. End, look again with better derivatives, or make another attempt."""
    if s.rough:
        s.central = True
        _restart(s, s.x)
        return
    if stop != HEMMED_IN and _has_run_off(s, stop == CONVERGED or s.polishing):
        stop = HEMMED_IN if s.cramped else RAN_OFF
    free = 0
    for j in range(s.n):
        free += not s.frozen[j]
    # Parameters that are redundant from the start may be so by its fault. It takes a second attempt to tell.
    wanted = min(free, s.first_rank if s.attempt else s.n - s.unused)
    sound = stop > 0 and (s.rank >= wanted or s.nr <= 100.0 * s.noise)
    if s.attempt == _LAST or (sound and s.nr <= s.best_cost * (1.0 + 1e-10)):
        end(s, stop)
    else:
        _next_attempt(s)


@inner
def _is_converged(s: Fit) -> bool:
    """Whether the Gauss-Newton step is small beside each parameter, and beside the standard errors."""
    scatter = s.nr / math.sqrt(s.points)
    small = s.newton <= math.sqrt(s.tolx) * scatter
    for k in range(s.rank):
        j = s.order[k]
        small = small and abs(s.p[k]) <= s.tolx * (abs(s.x[j]) + scatter / s.lengths[j])
    return small or s.nr <= EPS * s.noise  # On data that are all zero, r could shrink until it underflows.


@inner
def _is_noise(s: Fit, reduction: float) -> bool:
    """Whether rounding errors would hide this relative reduction of the sum of squares."""
    return reduction * s.nr <= 4.0 * s.noise


@inner
def _stall(s: Fit) -> None:
    """No step helps, though the linear model promises a gain. Find out why."""
    scatter, rank = s.nr / math.sqrt(s.points), s.rank
    if s.newton > 1e-3 * scatter:  # Perhaps the gain is along a direction in which parameters have merged.
        s.tolerance = max(s.tolerance, 1e-4)
        bounds.gauss_newton(s)
    if s.newton <= 1e-3 * scatter or (s.rank < rank and s.nJp <= 1e-2 * scatter):
        _conclude(s, AT_ROUNDING)
    elif s.undefined:
        _conclude(s, HEMMED_IN)
    else:
        _conclude(s, AT_KINK if s.newton <= scatter and s.rank == rank else STALLED)


@inner
def _propose(s: Fit) -> None:
    bounds.gauss_newton(s)
    before, s.newton = s.newton, s.nJp
    if not s.started:
        s.started, s.first_rank = True, s.rank
    polished, s.polishing = s.polishing, _is_noise(s, (s.newton / s.nr) ** 2)
    if _is_converged(s):
        _conclude(s, CONVERGED)
    elif polished and s.polishing and not s.newton < before:
        _conclude(s, AT_ROUNDING)
    elif s.evaluations >= s.maxeval > 0 or (s.maxeval == 0 and s.trials >= _LAST_TRIALS * (s.n + 1)):
        if s.best_cost < s.nr and s.attempt != _LAST:
            s.attempt = _LAST
            _restart(s, s.best)
        else:
            end(s, MAXEVAL)
    elif s.attempt != _LAST and s.trials >= _TRIALS * (s.n + 1):
        _next_attempt(s)
    else:
        if s.polishing:
            s.Delta = max(s.Delta, s.nDp)
        bounds.constrained_step(s)
        s.phase, s.trials = TRIAL, s.trials + 1
        if not s.predicted < math.inf or (s.rejected and _is_noise(s, s.predicted)):
            _stall(s)


@inner
def _improves(s: Fit) -> bool:
    """Judge the trial point, and update the radius."""
    if _is_noise(s, s.predicted) and s.cost <= s.nr + 4.0 * s.noise:
        s.Delta *= 4.0
        return True
    ratio = s.cost / s.nr if s.cost < math.inf else math.inf
    s.Delta = min(s.Delta, 2.0 * s.nDp)
    rho = trust.update_radius(s, 1.0 - ratio * ratio, s.predicted, s.descent)
    if rho > 0.75:
        s.stiffness = max(0.25 * s.stiffness, 1e-6)
    return rho > 1e-4


@inner
def _reject(s: Fit, undefined: bool) -> None:
    if s.polishing:
        _conclude(s, AT_ROUNDING)
    else:
        s.undefined = undefined or (s.rejected and s.undefined)
        s.rejected, s.Delta = True, min(s.Delta, 0.5 * s.nDp)
        _propose(s)


@inner
def _cannot_start(s: Fit) -> None:
    """The model is not finite at a start. After the first, what the attempts found still stands."""
    if s.started:
        covariance.estimate(s)
    finish(s, HEMMED_IN if s.started else BAD_MODEL)


@inner
def _rescale(s: Fit) -> None:
    """Update the scaling D and the estimate of the rounding error, and after a start, the radius."""
    size = s.size
    for j in range(s.n):
        length = s.lengths[j]
        s.longest[j] = max(s.longest[j], length)
        size += length * abs(s.x[j])
        s.D[j] = length if s.Delta == 0.0 else max(length, min(s.D[j], 1e6 * length))
        if s.attempt == _RELATIVE and s.x0[j] != 0.0:
            s.D[j] = s.size / max(abs(s.x[j]), 0.1 * abs(s.x0[j]))
        s.D[j] = max(s.D[j], 1e-300)
    s.noise = s.precision * size
    if s.Delta == 0.0:
        s.Delta = _FIRST_RADIUS[s.attempt] * max(trust.scaled_norm(s), 0.01 * s.nr)


@inner
def _arrive(s: Fit, exact: bool) -> None:
    """The Jacobian at xnew has come. Accept the point if it is finite."""
    if s.survey:
        finish(s, CONVERGED)
    elif residuals.triangularize(s):
        s.iterations += s.Delta > 0.0
        copy(s.xnew, s.x)
        copy(s.rnew, s.r)
        copy(s.S, s.whole)
        s.polishing = s.polishing and not (s.rough and s.central)  # Better derivatives start it afresh.
        s.nr, s.rejected, s.rough = s.cost, False, not (exact or s.central)
        s.tolerance = 1e-13 if exact else 1e-6 if s.rough else max(1e-8, 10.0 * s.precision ** (2.0 / 3.0))
        qr.column_norms(s.whole, 0, s.lengths)
        qr.gradient(s.whole, s.g)
        _rescale(s)
        if s.verdict:
            end(s, s.verdict)
        else:
            _propose(s)
    elif s.Delta > 0.0:
        _reject(s, True)
    else:
        _cannot_start(s)


@inner
def _linearize(s: Fit) -> None:
    """Get the Jacobian at xnew. Where a formula's exact one is infinite, as of √k at 0, differences serve."""
    if s.source == ON_REQUEST:
        s.phase = JACOBIAN
    elif s.source == WITH_VALUES and residuals.has_finite_derivatives(s):
        _arrive(s, True)
    else:
        s.central = s.central or (s.phase == TRIAL and s.newton <= 1e-3 * s.nr)
        differences.begin(s)


@inner
def step(s: Fit) -> None:
    """Take the evaluation that was asked for, and work up to the next."""
    if s.phase == JACOBIAN:
        _arrive(s, True)
        return
    s.evaluations += 1
    if s.phase == PROBE:
        if differences.take(s):
            _arrive(s, False)
        return
    residuals.measure(s)
    if s.size == 0.0:  # Data that are all zero have no scale but the start's.
        s.size = s.cost
    if s.phase == TRIAL and not _improves(s):
        _reject(s, not s.cost < math.inf)
    elif s.cost < math.inf:
        _linearize(s)
    else:
        _cannot_start(s)
