"""A Jacobian by differences: forward ones far from the solution, and central ones near it.

Each column is first taken along its own parameter. Where columns are so nearly dependent that their errors hide what
tells them apart, as for a line on Unix time, that part is measured along the combination that isolates it. What
cannot be measured so is made exactly zero, and the rank of the result can be found like that of an exact Jacobian.
"""

import math

from immopt.compiler.jit import EPS, Array, Routine, inner
from immopt.compiler.primitives import axpy, clear, copy, scale
from immopt.fitting.engine import roughness
from immopt.fitting.engine.codes import ALONG_ROOT, COLUMNS, CONVERGED, GAUGE, REFINE, STALLED
from immopt.fitting.engine.probing import FINE, FORWARD, room, slope
from immopt.fitting.engine.residuals import product, weigh, weighted_norm
from immopt.fitting.engine.state import Differences
from immopt.linalg.vectors import norm

_SIGNIFICANT = 30.0  # So many times its estimated error, a part of a column is real.
# And so many times, it is good enough for a step, or for the covariance.
_FOR_STEPS = 1e2
_FOR_ERRORS = 1e5


@inner
def _column(s: Differences, j: int) -> bool:
    x = abs(s.centre[j])
    for k in range(s.n):
        s.direction[k] = k == j
    if s.central:
        h = s.spacing[j] or s.precision ** (1.0 / 3.0) * (x or 1.0)
    elif s.fine and s.level > 0.0:  # Rounding balances curvature, if the model bends on the scale of its own size.
        h = FINE * math.sqrt(s.precision * (1.0 + s.lengths[j] * x / s.level)) * s.level / s.lengths[j]
    else:
        h = s.forward_step * (x or 1.0)
    most = 0.1 * max(x, abs(s.x0[j]), 1.0) if x else math.inf  # A parameter without effect is not chased far.
    h, error = slope(s, h, 4.0 * EPS * x, most, j, 0.0, s.central)
    if s.central:
        s.spacing[j] = h
    scale(1.0 / s.shift[j], s.change, s.jacobian[j])
    s.errors[j] = error / abs(s.shift[j])
    return error < math.inf


@inner
def _columns(s: Differences) -> bool:
    s.cramped, s.level, s.forward_step = False, weighted_norm(s, s.base), s.precision**FORWARD
    for j in range(s.n):
        if not _column(s, j):
            return False
    return True


@inner
def _is_resolved(s: Differences) -> bool:
    """Whether, by the triangle in S, each column's independent part stands well above the errors."""
    lengths = s.new_lengths
    worst = 0.0
    wanted = _FOR_ERRORS if s.central else _FOR_STEPS
    for j in range(s.n):
        if lengths[j] > 0.0:
            worst = max(worst, s.errors[j] / lengths[j])
            if abs(s.S[j, j]) < min(wanted * worst, 1e-2) * lengths[j] or lengths[j] < s.errors[j]:
                return False
    return True


@inner
def _combine(s: Differences, weights: Array, out: Array) -> None:
    """out = J·weights"""
    clear(out)
    for j in range(s.n):
        if weights[j] != 0.0:
            axpy(weights[j], s.jacobian[j], out)


@inner
def _measure_along(s: Differences) -> tuple[float, float]:
    """Take a difference along `direction`. Returns the step, and the error for a step of 1."""
    terms = 0.0
    gross = 0.0
    h = math.inf
    for j in range(s.n):
        if s.direction[j] != 0.0:
            length = weighted_norm(s, s.jacobian[j])
            terms = terms + length * abs(s.centre[j])
            gross = gross + length * abs(s.direction[j])
            h = min(h, (s.spacing[j] or s.precision ** (1.0 / 3.0) * (abs(s.centre[j]) or 1.0)) / abs(s.direction[j]))
    if not (gross > 0.0 and max(room(s, 1.0), room(s, -1.0)) > 0.0):
        return 1.0, math.inf
    cramped = s.cramped
    forgiving = s.forgiving
    s.forgiving = True
    h, error = slope(s, h, 0.0, 0.1 * (s.level + terms) / gross, -1, terms, True)
    s.cramped = cramped
    s.forgiving = forgiving
    longest = 0
    for j in range(s.n):
        if abs(s.shift[j]) > abs(s.shift[longest]):
            longest = j
    h = s.shift[longest] / s.direction[longest]
    return h, error / abs(h) + EPS * gross


@inner
def _orthogonalize(s: Differences, k: int) -> float:
    """Take the earlier rows of `scratch` out of row k, and their combinations out of its. Returns the error added."""
    error = 0.0
    for _ in range(2):
        for i in range(k):
            share = product(s.scratch[i], s.scratch[k])
            axpy(-share, s.scratch[i], s.scratch[k])
            axpy(-share, s.combinations[i], s.combinations[k])
            error += abs(share) * s.row[i]
    return error


@inner
def _remeasure(s: Differences, k: int, error: float) -> float:
    """Measure column k's independent part along its combination, if that does better. Returns its error."""
    copy(s.combinations[k], s.direction)
    h, better = _measure_along(s)
    if not (better < error and s.shift[k] != 0.0):
        return error
    own = s.scratch[k]
    _combine(s, s.shift, own)
    axpy(-1.0, s.change, own)
    axpy(-1.0 / s.shift[k], own, s.jacobian[k])
    scale(1.0 / s.shift[k], s.shift, s.combinations[k])
    scale(1.0 / s.shift[k], s.change, own)
    weigh(own, s.w, own)
    return better + _orthogonalize(s, k)


@inner
def _refine(s: Differences) -> None:
    """Gram and Schmidt's process on the columns, with a new measurement of each part that is in doubt."""
    clear(s.combinations)
    for k in range(s.n):
        own = s.scratch[k]
        weigh(s.jacobian[k], s.w, own)
        s.combinations[k, k] = 1.0
        length = norm(own)
        error = s.errors[k] + _orthogonalize(s, k)
        doubtful = norm(own) < min((_FOR_ERRORS if s.central else _FOR_STEPS) * error, 1e-2 * length)
        if doubtful and (s.central or not s.coarse):
            error = _remeasure(s, k, error)
        part = norm(own)
        if part > min(_SIGNIFICANT * error, 1e-2 * length) and length > s.errors[k]:
            scale(1.0 / part, own, own)
            scale(1.0 / part, s.combinations[k], s.combinations[k])
            s.row[k] = error / part
        else:
            for i in range(s.m):
                s.jacobian[k, i] -= own[i] / s.w[i] if s.w[i] else 0.0
            if not length > s.errors[k]:
                clear(s.jacobian[k])
            clear(own)
            clear(s.combinations[k])


@inner
def _along_root(s: Differences) -> None:
    """For bands: the slopes along the columns of `root`, into the rows of `scratch`."""
    for k in range(s.n):
        error = 0.0
        for j in range(s.n):
            s.direction[j] = s.root[j, k]
            error += abs(s.direction[j]) * s.errors[j]
        _combine(s, s.direction, s.scratch[k])
        if weighted_norm(s, s.scratch[k]) < _FOR_ERRORS * error:
            h, better = _measure_along(s)
            if better < error:
                scale(1.0 / h, s.change, s.scratch[k])


def serve(s: Differences) -> int:
    """Do the `task`. CONVERGED means that the cells hold a new Jacobian, or that a check was passed."""
    task = s.task
    if task == COLUMNS or task == ALONG_ROOT:
        copy(s.xnew, s.centre)
        answer = CONVERGED if _columns(s) else STALLED
        if task == ALONG_ROOT:
            _along_root(s)
    elif task == REFINE:
        if _is_resolved(s):
            return STALLED
        _refine(s)
        answer = CONVERGED
    else:
        if task == GAUGE:
            return roughness.gauge(s)
        return roughness.verify(s)
    for j in range(s.n):
        copy(s.jacobian[j], s.cells[j])
    copy(s.centre, s.xnew)
    return answer


SERVE = Routine(serve, Differences)
