"""Checking differences on the scale of the standard errors, and estimating the numerical noise of a model.

An ODE solver or a quadrature has a ripple, in which short differences are smooth and wrong. Differences of high order
vanish for a smooth model and level off at the size of such noise, as in Moré and Wild's estimate of it.
"""

import math

from immopt.compiler.jit import inner
from immopt.compiler.primitives import axpy, clear, copy, dot
from immopt.fitting.engine import links
from immopt.fitting.engine.codes import CONVERGED, NOISY, STALLED
from immopt.fitting.engine.point import scatter, tolerable
from immopt.fitting.engine.probing import difference, room, set_shift, visit
from immopt.fitting.engine.residuals import weigh, weighted_norm
from immopt.fitting.engine.state import Differences
from immopt.linalg import qr
from immopt.linalg.vectors import norm

_REACH = 0.5  # In standard errors, how far the check goes.
_MISMATCH = 0.1  # A chord that differs so much from the tangent makes the errors doubtful.
_SHARES = (1e-6, 1e-4, 1e-2)  # Of each parameter, the spacings at which noise is looked for.
_PLATEAU = 0.2  # Noise has sixth differences at least this share of the fourth, both scaled. Smooth curves have less.
_LOUDEST = 0.05  # Of the data. More than this is the model's shape, not its noise.
_FEWEST = 3.0  # Noise is at so many points or more. A kink or a jump is at one or two.
_ALIKE = 3.0  # Two estimates of one noise are within this factor.
_ACROSS = (-1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0)
_FOURTH = (0.0, 1.0, -4.0, 6.0, -4.0, 1.0, 0.0)
_SIXTH = (1.0, -6.0, 15.0, -20.0, 15.0, -6.0, 1.0)


@inner
def _return_to_x(s: Differences) -> None:
    copy(s.x, s.centre)
    copy(s.values, s.base)
    if s.fitted_t.size:
        copy(s.fitted_t, s.t)
        links.place_t(s)


@inner
def _aim_at_errors(s: Differences) -> float:
    """A direction that mixes all those of the confidence region. Returns the step along it."""
    mix = s.q[: s.rank]
    for k in range(s.rank):
        mix[k] = scatter(s) / math.sqrt(s.rank) * (-1.0 if k % 3 == 1 else 1.0)
    qr.back_substitute(s.R, mix)
    clear(s.direction)
    h = _REACH
    for k in range(s.rank):
        j = s.order[k]
        s.direction[j] = mix[k]
        h = min(h, max(0.1 * abs(s.x[j]), scatter(s) / s.lengths[j]) / abs(mix[k]))  # Not to absurd values.
    return h


@inner
def _forward_error(s: Differences, bend: float) -> float:
    """The relative error of fine differences, if the model bends by this much over `shift`.

    They go along one parameter at a time, so the bend counts against the changes that each makes alone, and not
    against what is left of them when they cancel.
    """
    terms = 0.0
    gross = 0.0
    for j in range(s.n):
        terms = max(terms, s.lengths[j] * abs(s.x[j]))
        gross = qr.length(gross, s.lengths[j] * s.shift[j])
    return math.sqrt(s.precision * (1.0 + terms / s.level)) * max(1.0, bend / gross * (s.level / gross))


@inner
def verify(s: Differences) -> int:
    """CONVERGED if the Jacobian at x predicts the model over a good part of a standard error.

    Fine differences are checked on one side, which also shows whether curvature has spoiled them.
    """
    _return_to_x(s)
    h = _aim_at_errors(s)
    if h * scatter(s) <= 1e3 * s.rounding or max(room(s, 1.0), room(s, -1.0)) <= 0.0:
        return CONVERGED
    forgiving = s.forgiving
    s.forgiving = True
    first, _ = difference(s, h, not s.fine)
    s.forgiving = forgiving
    for j in range(s.n):
        axpy(-s.shift[j], s.jacobian[j], s.change)
    mismatch = weighted_norm(s, s.change)
    if s.fine and not _forward_error(s, mismatch) < tolerable(s, s.tolx):
        return STALLED
    if mismatch <= _MISMATCH * first + 100.0 * s.rounding:
        return CONVERGED
    return STALLED


@inner
def _roughness(s: Differences, h: float) -> tuple[float, float, float]:
    """From seven points h apart along the direction: the noise, which is 0 if they show none; the change; and the
    sixth difference."""
    ahead = room(s, 1.0)
    behind = room(s, -1.0)
    h = min(h, (ahead + behind) / 6.0)
    first = max(-3.0, -behind / h) if ahead >= 3.0 * h else ahead / h - 6.0
    set_shift(s, h)
    fourth = s.scratch[0]
    sixth = s.scratch[1]
    across = s.scratch[2]
    clear(s.scratch[:3])
    for k in range(7):
        visit(s, first + k, s.cells[s.n])
        axpy(_FOURTH[k] / math.sqrt(70.0), s.cells[s.n], fourth)
        axpy(_SIXTH[k] / math.sqrt(924.0), s.cells[s.n], sixth)
        axpy(_ACROSS[k], s.cells[s.n], across)
    change = weighted_norm(s, across)
    smooth = weighted_norm(s, fourth)
    weigh(sixth, s.w, sixth)
    noise = norm(sixth)
    if not _PLATEAU * smooth < noise < math.inf:
        return 0.0, change, noise
    for i in range(s.m):
        sixth[i] = (sixth[i] / noise) ** 2
    return noise if dot(sixth, sixth) * _FEWEST <= 1.0 else 0.0, change, noise


@inner
def _rounding_steps(s: Differences) -> float:
    """Coarse rounding is smooth from close by. Unlike a kink, it is equally rough at all wider spacings."""
    near = _roughness(s, _SHARES[1])[0]
    if not near > 10.0 * s.rounding:
        return 0.0
    far, change, _ = _roughness(s, _SHARES[2])
    if near / _ALIKE < far < _ALIKE * near and change > 100.0 * far:
        return far
    return 0.0


@inner
def _noise(s: Differences) -> float:
    for j in range(s.n):
        s.direction[j] = 0.0 if s.frozen[j] else s.x[j] * (1.0 - 0.37 * (j % 4))
    for share in _SHARES:
        noise, change, _ = _roughness(s, share)
        if change > 100.0 * noise:
            if noise > 10.0 * s.rounding:
                return noise
            break
    noise = _rounding_steps(s)
    if noise > 0.0:
        return noise
    h = _aim_at_errors(s) / 2.0
    noise, change, _ = _roughness(s, h)
    if not max(0.1 * _MISMATCH * change, 3.0 * s.rounding) < noise < _LOUDEST * s.size:
        return 0.0
    # A mere wiggle is smooth from close by.
    if _roughness(s, 0.1 * h)[2] > 1e-2 * noise:
        return noise
    return 0.0


@inner
def gauge(s: Differences) -> int:
    """NOISY if the model is noisier than was thought. Its `precision` is then raised."""
    _return_to_x(s)
    forgiving = s.forgiving
    s.forgiving = True
    noise = _noise(s)
    s.forgiving = forgiving
    if not noise > 0.0:
        return CONVERGED
    s.precision = min(noise / s.size, _LOUDEST)
    clear(s.spacing)
    return NOISY
