"""Going downhill from one start.

It is Moré's trust region method, with bounds, for as long as a fall in the sum of squares can be told from rounding
errors. That gives about half the digits. From there it polishes: it takes Gauss-Newton steps for as long as they
shrink. No test depends on the units of the data or the parameters.
"""

import math

from immopt.base import trust
from immopt.compiler.jit import EPS, Routine, inner
from immopt.compiler.primitives import clear, copy
from immopt.fitting.engine import bounds, links, mixing, residuals
from immopt.fitting.engine.codes import (
    ACCEPT,
    AT_ROUNDING,
    BAD_MODEL,
    COLUMNS,
    CONVERGED,
    CREEPING,
    DIFFERENCES,
    GIVEN_JACOBIAN,
    ITERATION,
    JACOBIAN,
    MAXEVAL,
    REDUCED,
    REFINE,
    STALLED,
    TO_DIFFERENCES,
    TO_LOSS,
    TO_PRIORS,
    TRACED,
    VERIFY,
    WEIGH,
)
from immopt.fitting.engine.convergence import is_spent
from immopt.fitting.engine.point import RANK_TOLERANCE, ROUNDINGS, scatter, tolerable
from immopt.fitting.engine.state import Descent

_NEAR = 1e-3  # When a step can remove no more of ‖r‖ than this, the fit is good to a few digits.
# Moré's gain ratios.
_ACCEPTABLE = 1e-4
_GOOD = 0.75
# So many steps that gain only this share of ‖r‖ go to and fro across a kink.
_FUTILE = 30
_NOTHING = 1e-9
# Rate equations have long flat valleys, and costly steps. So many that gain only this share of a variance end the fit.
_CREEPING = 12
_UNSEEN = 0.01
_COSTLY = 2000.0  # A step counts once more for so many steps of the integrator,
_SLIGHT = 0.1  # and so does a failed trial that has promised less than this share of a variance.
_FASTEST = 0.2  # No faster shrinking of steps is counted on, so the last Jacobian is within five tolerances of x.
# With more parameters than this, the gains of some hide the ruin of others. So if the first step fails, the next is
# not the longest that gains, but one in which no parameter alone could change the model by more than half of ‖r‖.
_MANY = 12
_MEMORY = 1e6  # The scaling recalls a column that was longer, as Moré's does, but by no more than this.
_HARDER = 10.0  # A trial point is given up if its equations take so many times the steps of those at x.
_LEAST_STIFFNESS = 1e-6  # Outliers keep some curvature, since the others may not determine a step.


@inner
def _differentiate(s: Descent) -> bool:
    """Put the triangle at xnew, whose values have just come, into S. False if it is not finite."""
    s.differenced = False
    if s.source == REDUCED:
        return residuals.take_triangle(s)
    if s.source == TRACED and not s.has_no_slopes:
        links.run(s, s.values_end, s.slopes_end)
        if residuals.triangularize(s):
            return True
    elif s.source == GIVEN_JACOBIAN:
        links.call_model(s, JACOBIAN)
        return residuals.triangularize(s)
    if s.coarse and s.source == TRACED and not s.has_no_slopes:
        return False
    s.differenced = True  # Also for a traced model whose slope is infinite, as that of √k is at 0.
    for task in (COLUMNS, REFINE):
        if links.call(s, TO_DIFFERENCES, task) != CONVERGED:
            return task == REFINE and not s.halt
        if not residuals.triangularize(s):
            return False
    return True


@inner
def _rescale(s: Descent) -> None:
    """Update the lengths, the scaling D and the estimate of the numerical error, and at a start, the radius."""
    size = s.size
    starting = s.Delta == 0.0
    logarithms = 0
    x = s.x
    D = s.D
    lengths = s.lengths
    longest = s.longest
    for j in range(s.n):
        length = lengths[j] = s.new_lengths[j]
        longest[j] = max(longest[j], length)
        size += length * abs(x[j])
        D[j] = length if starting else max(length, min(D[j], _MEMORY * length))
        if s.relative and s.x0[j] != 0.0:
            D[j] = s.size / max(abs(x[j]), 0.1 * abs(s.x0[j]))
        if s.logarithmic[j]:
            D[j] = s.size / x[j]
            logarithms += 1
        D[j] = max(D[j], 1e-300)
    s.rounding = max(EPS * size, s.precision * s.size)
    if starting:
        s.Delta = s.first_radius * max(trust.scaled_norm(s), 0.01 * s.nr)
        if logarithms:
            s.Delta = min(s.Delta, s.size * math.sqrt(logarithms))
        s.lam = 0.0


@inner
def _move(s: Descent) -> None:
    if s.adapts:
        s.cost = s.data_cost
        links.call(s, TO_LOSS, ACCEPT)
        s.data_cost = s.cost
    if s.priors:
        links.call(s, TO_PRIORS, ACCEPT)
    copy(s.xnew, s.x)
    copy(s.rnew, s.r)
    copy(s.base, s.values)
    if s.fitted_t.size:
        copy(s.t, s.fitted_t)
    s.nr = s.cost
    s.effort = s.new_effort


@inner
def _measure(s: Descent) -> None:
    s.eager = not (s.has_no_slopes or s.spread.size)
    if s.eager and s.started:
        s.most_steps = _HARDER * s.effort
    residuals.measure(s)
    s.eager = False
    s.most_steps = 0.0
    copy(s.cells[s.n], s.base)


@inner
def _accept(s: Descent) -> bool:
    """Go to the point just evaluated, unless its Jacobian is not finite."""
    if not (s.cost < math.inf and _differentiate(s)):
        return False
    _move(s)
    if s.priors:
        links.call(s, TO_PRIORS, WEIGH)
    copy(s.S, s.whole)
    s.rough = s.differenced and not s.central
    _rescale(s)
    return True


@inner
def _begin(s: Descent) -> bool:
    """Start at xnew, with a new radius."""
    s.Delta = 0.0
    _measure(s)
    if s.size == 0.0 and s.cost < math.inf:  # Data that are all zero have no scale but the start's.
        s.size = s.cost
    return _accept(s)


@inner
def _is_converged(s: Descent, share: float) -> bool:
    """Whether the Gauss-Newton step is small beside the standard errors, and this share of it beside each parameter."""
    if s.nr <= EPS * s.rounding:  # On data that are all zero, r could shrink until it underflows.
        return True
    if s.coarse:
        return s.newton <= _NEAR * s.nr
    unit = scatter(s)
    small = s.newton <= math.sqrt(s.tolx) * unit
    if small:
        for k in range(s.rank):
            j = s.order[k]
            small = small and share * abs(s.p[k]) <= s.tolx * (abs(s.x[j]) + unit / s.lengths[j])
    return small


@inner
def _is_last(s: Descent) -> bool:
    """Whether, if steps go on shrinking as they have, the Jacobian after this one would only show convergence."""
    free = s.lam == 0.0 and s.rank == s.n and not (s.confined or s.coarse or s.has_loss)
    if not (free and 2.0 * s.newton < s.newton_before):
        return False
    return _is_converged(s, max(2.0 * s.newton / s.newton_before, _FASTEST))


@inner
def _sharpen(s: Descent) -> None:
    """Ask for better differences: forward ones at their best steps where those may do, and else central ones."""
    plain = s.source == DIFFERENCES and s.rank == s.n and not (s.fine or s.has_loss)
    s.fine = plain and math.sqrt(s.precision) < tolerable(s, s.tolx)
    s.central = not s.fine


@inner
def _is_noise(s: Descent, reduction: float) -> bool:
    """Whether numerical errors would hide this relative reduction of the sum of squares."""
    return reduction * s.nr <= ROUNDINGS * s.rounding


@inner
def _improves(s: Descent) -> bool:
    """Judge the trial point, and update the radius."""
    if _is_noise(s, s.predicted) and s.cost <= s.nr + ROUNDINGS * s.rounding:
        s.Delta *= 4.0  # Too short a step to judge.
        return True
    ratio = s.cost / s.nr
    s.Delta = min(s.Delta, 2.0 * s.nDp)
    rho = trust.update_radius(s, 1.0 - ratio * ratio, s.predicted, s.descent)
    if rho > _GOOD:
        s.stiffness = max(0.25 * s.stiffness, _LEAST_STIFFNESS)
    return rho > _ACCEPTABLE


@inner
def _reason_to_stop(s: Descent) -> int:
    """Find the Gauss-Newton step from x, and by it a stop code, or 0."""
    bounds.gauss_newton(s)
    s.newton_before = s.newton
    s.newton = s.nJp
    was_polishing = s.polishing
    s.polishing = _is_noise(s, (s.newton / s.nr) ** 2)

    if s.halt:
        return s.halt
    if _is_converged(s, 1.0):
        return CONVERGED
    if was_polishing and s.polishing and not s.newton < s.newton_before:
        return AT_ROUNDING
    if s.creeping > _CREEPING and s.integrates and not (s.coarse or s.differenced):
        return CREEPING
    if is_spent(s) or s.most_trials <= 0:
        return MAXEVAL
    return 0


@inner
def _propose_step(s: Descent) -> int:
    """Set the trial point. Returns STALLED if no step is worth a trial, or 0."""
    if s.polishing:
        s.Delta = max(s.Delta, s.nDp)
    bounds.constrained_step(s)

    if s.futile > _FUTILE and s.lam > 0.0:
        return STALLED
    if not s.predicted < math.inf or (s.rejected and _is_noise(s, s.predicted)):
        return STALLED

    s.most_trials -= 1
    mixing.mix(s, not s.rejected and s.newton < s.newton_before)
    return 0


@inner
def _count_step(s: Descent) -> None:
    s.iterations += 1
    s.futile += 1
    if s.nr < (1.0 - _NOTHING) * s.lowest_cost:
        s.lowest_cost = s.nr
        s.futile = 0
    s.creeping += 1 + int(s.effort / _COSTLY)
    if s.nr**2 < s.valley_cost**2 - _UNSEEN * scatter(s) ** 2:
        s.valley_cost = s.nr
        s.creeping = 0
    if s.watch:
        links.ask(s, ITERATION)


@inner
def _shorten_step(s: Descent) -> None:
    s.Delta = min(s.Delta, 0.5 * s.nDp)
    if s.predicted * s.nr**2 < _SLIGHT * scatter(s) ** 2:
        s.creeping += int(s.new_effort / _COSTLY)
    if s.n > _MANY and s.nr == s.first_cost:
        s.Delta = min(s.Delta, 0.5 * s.nr)


@inner
def _try_step(s: Descent) -> int:
    """Evaluate the trial point, and go there if it is better. Returns a stop code, or 0."""
    is_crude = s.rough and not s.fine
    is_last = not (is_crude or s.rejected) and _is_last(s)
    sharpens = is_crude and not (s.coarse or s.central) and s.newton <= _NEAR * s.nr
    if sharpens:
        _sharpen(s)

    _measure(s)
    improves = _improves(s)
    if improves and is_last:  # It needs no Jacobian.
        _move(s)
        _count_step(s)
        return CONVERGED

    s.rejected = not (improves and _accept(s))
    if not s.rejected:
        s.polishing = s.polishing and not sharpens  # Better derivatives start it afresh.
        _count_step(s)
    elif s.polishing and not s.halt:
        return AT_ROUNDING
    else:
        _shorten_step(s)
    return 0


@inner
def _iterate(s: Descent) -> int:
    """Step until there is a reason to stop, and return that."""
    s.polishing = s.rejected = s.has_last_step = False
    s.first_cost = s.lowest_cost = s.valley_cost = s.nr
    s.newton = 0.0
    s.futile = s.creeping = 0

    stop = 0
    while not stop:
        stop = _reason_to_stop(s) or _propose_step(s) or _try_step(s)
    return stop


def descend(s: Descent) -> int:
    """From x0 to the point x where it stops. If the model is not finite at x0, `started` is false."""
    copy(s.x0, s.xnew)
    clear(s.longest)
    s.tolerance = RANK_TOLERANCE
    s.stiffness = 1.0
    s.started = False
    s.fine = False
    stop = BAD_MODEL
    while _begin(s):
        s.started = True
        stop = _iterate(s)
        if s.coarse or not s.rough or stop == MAXEVAL or s.halt:
            break
        if s.fine and stop == CONVERGED and links.call(s, TO_DIFFERENCES, VERIFY) == CONVERGED:
            break
        # Look again, with better derivatives.
        s.central = True
        s.fine = False
        copy(s.x, s.xnew)
    return s.halt or stop


DESCEND = Routine(descend, Descent)
