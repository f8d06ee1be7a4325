"""One step of a differential equation: Dormand and Prince's explicit pair of order 5, or for stiff ones Radau IIA.

Both follow Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I and II. A step starts from `z`, whose
rates are in the first stage. It leaves the new point in `point`, and returns its error, in tolerances.
"""

import math

import numpy as np

from immopt.compiler.jit import EPS, Array, inner
from immopt.compiler.lanes import WIDTH, fma, load, store
from immopt.compiler.primitives import axpy, clear, copy
from immopt.models.odes import sparse
from immopt.models.odes.state import ATOL, Integrator, evaluate, given, run

_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_TABLEAU = np.array(
    [
        [0, 0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 0],
    ]
)
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
_DENSE = np.array(
    [
        -12715105075 / 11282082432,
        0,
        87487479700 / 32700410799,
        -10690763975 / 1880347072,
        701980252875 / 199316789632,
        -1453857185 / 822651844,
        69997945 / 29380423,
    ]
)
LAST = 6  # The stage that has the rates at the new point.

_ROOT = math.sqrt(6)
_RADAU_NODES = np.array([(4 - _ROOT) / 10, (4 + _ROOT) / 10, 1])
_RADAU_ERROR = np.array([-13 - 7 * _ROOT, -13 + 7 * _ROOT, -1]) / 3


def _diagonalized() -> tuple[Array, Array, Array]:
    """T, its inverse, and T⁻¹A⁻¹T for the collocation matrix A. That has one real entry and one pair of them."""
    powers = _RADAU_NODES[:, None] ** np.arange(3)
    inverse = np.linalg.inv((_RADAU_NODES[:, None] * powers / [1, 2, 3]) @ np.linalg.inv(powers))
    values, vectors = np.linalg.eig(inverse)
    one, pair = vectors[:, abs(values.imag).argmin()], vectors[:, values.imag.argmax()]
    T = np.column_stack([one.real, pair.real, pair.imag])
    return T, np.linalg.inv(T), np.linalg.solve(T, inverse @ T)


_T, _BACK, _BLOCKS = _diagonalized()
_Z, _F, _BEFORE = 1, 4, 7  # The first of three stages each: the increments, their rates, and those of the last step.
_ITERATIONS = 8
# Of the wait. In so short a step, a variable that has always been 0 has no size to measure its error by.
_NEWBORN = 1e-6
_DEPTH = 1e-6  # Of a variable's peak, the least size that its error is measured by.
_NEAR_ZERO = 1e-3  # Of the tolerance at a variable's peak.
# A decay whose logarithm falls by less than the first number between wanted times is followed down to the second, as a
# share of its peak. Its error is at most the third number of tolerances of its own size.
_RESOLVED = 25.0
_DEEPEST = 1e-100
_LOOSEST = 300.0
_PATIENCE = 6000  # Steps, times the variables, after which those that are the rounding errors of others do not count.
_SLOPE_TOLERANCE, _IDLE = 1e-6, 1e-12


@inner
def _is_slow_decay(s: Integrator, i: int) -> bool:
    """Whether the wanted times show this variable's decay, so that its logarithm may be of interest."""
    return 0.0 < -s.sign * s.stages[0, i * s.width] / s.z[i * s.width] * s.gap < _RESOLVED


@inner
def _set_scales(s: Integrator, rtol: float) -> None:
    """Without an atol, a variable is measured by the geometric mean of its size and its peak, whatever its unit."""
    floor = 0.0
    for i in range(s.n if s.steps * s.n > _PATIENCE else 0):
        floor = max(floor, 4.0 * EPS * s.peaks[i])
    for i in range(s.n):
        size, atol = max(abs(s.z[i * s.width]), abs(s.point[i * s.width])), given(s, ATOL + i)
        peak = max(s.peaks[i], size)
        if atol >= 0.0:
            s.scales[i] = rtol * (size + atol * s.atol_share) + 1e-300
        elif s.peaks[i] == 0.0 and s.stages[0, i * s.width] == 0.0 and abs(s.h) <= _NEWBORN * s.wait:
            s.scales[i] = math.inf
        else:
            measure = peak * max(math.sqrt(size / (peak + 1e-300)), _DEPTH)
            if _is_slow_decay(s, i):
                measure = min(measure, _LOOSEST * size + _DEEPEST * peak)
            s.scales[i] = rtol * measure + floor + 1e-300


@inner
def _size(s: Integrator, vector: Array) -> float:
    """Of the values, in tolerances."""
    squares = 0.0
    for i in range(s.n):
        squares += (vector[i * s.width] / s.scales[i]) ** 2
    return math.sqrt(squares / s.n)


@inner
def _combine(s: Integrator, start: Array, weights: Array, count: int, factor: float, out: Array) -> None:
    """out = start + factor·Σ weights·stages"""
    stages, step = s.stages, WIDTH if s.used > WIDTH else s.width
    for i in range(0, out.size, step):
        sums = load(start, i)
        for k in range(count):
            sums = fma(factor * weights[k], load(stages[k], i), sums)
        store(out, i, sums)


@inner
def _error_of_slopes(s: Integrator) -> float:
    """It counts only where the values rest, and so tell nothing."""
    error, size = 0.0, 1e-300
    for i in range(s.z.size):
        if i % s.width:
            error, size = max(error, abs(s.error[i])), max(size, abs(s.point[i]))
    return error / (_SLOPE_TOLERANCE * size)


@inner
def explicit(s: Integrator) -> float:
    point = s.point[: s.z.size]
    for k in range(1, LAST + 1):
        if k == LAST:
            copy(point, s.stages[LAST + 1])
        _combine(s, s.z, _TABLEAU[k], k, s.h, point)
        evaluate(s, s.now + _NODES[k] * s.h, s.stages[k])
    clear(s.error)
    _combine(s, s.error, _ERROR, LAST + 1, s.h, s.error)
    _set_scales(s, s.rtol)
    error = _size(s, s.error)
    return max(error, _error_of_slopes(s)) if error < _IDLE and s.used > 1 else error


@inner
def stiffness(s: Integrator) -> float:
    """|hλ| of the explicit step, from its two points at the same time."""
    rates, values = 0.0, 1e-300
    for i in range(s.n):
        at, weight = i * s.width, 1.0 / s.scales[i]
        rates += (weight * (s.stages[LAST, at] - s.stages[LAST - 1, at])) ** 2
        values += (weight * (s.point[at] - s.stages[LAST + 1, at])) ** 2
    return abs(s.h) * math.sqrt(rates / values)


@inner
def between(s: Integrator, share: float, out: Array) -> None:
    """The solution within the explicit step, to order 4."""
    weights, rest = s.sides, 1.0 - share
    for k in range(LAST + 1):
        first, last, whole = 1.0 * (k == 0), 1.0 * (k == LAST), _TABLEAU[LAST, k]
        inner_part = 2.0 * whole - first - last + rest * _DENSE[k]
        weights[k] = share * (whole + rest * (first - whole + share * inner_part))
    _combine(s, s.z, weights, LAST + 1, s.h, out)


@inner
def _prepare_newton(s: Integrator) -> None:
    """The rates at z, and the factors of the transformed iteration matrix."""
    copy(s.z, s.point)
    evaluate(s, s.now, s.stages[0])
    run(s, s.values_end, s.values_end if s.used > 1 else s.code.shape[0])
    sparse.factorize(s, _BLOCKS[0, 0] / s.h, _BLOCKS[1, 1] / s.h, _BLOCKS[2, 1] / s.h)


@inner
def _predict(s: Integrator) -> None:
    """The increments, from the polynomial of the last step."""
    for i in range(3):
        clear(s.stages[_Z + i])
        for k in range(3 if s.last_h else 0):
            at = 1.0 + _RADAU_NODES[i] * s.h / s.last_h
            weight = at / _RADAU_NODES[k]
            for j in range(3):
                weight *= (at - _RADAU_NODES[j]) / (_RADAU_NODES[k] - _RADAU_NODES[j]) if j != k else 1.0
            axpy(weight - (k == 2), s.stages[_BEFORE + k], s.stages[_Z + i])


@inner
def _newton(s: Integrator) -> float:
    """One simplified Newton iteration. Returns the size of its change."""
    size, change = s.z.size, 0.0
    for i in range(3):
        copy(s.z, s.point)
        axpy(1.0, s.stages[_Z + i], s.point)
        evaluate(s, s.now + _RADAU_NODES[i] * s.h, s.stages[_F + i])
    clear(s.sides)
    for i in range(3):
        for k in range(3):
            weight = _BLOCKS[i, 0] * _BACK[0, k] + _BLOCKS[i, 1] * _BACK[1, k] + _BLOCKS[i, 2] * _BACK[2, k]
            axpy(_BACK[i, k], s.stages[_F + k], s.sides[i * size :])
            axpy(-weight / s.h, s.stages[_Z + k], s.sides[i * size :])
    sparse.solve(s, s.sides)
    for i in range(3):
        clear(s.error)
        for k in range(3):
            axpy(_T[i, k], s.sides[k * size :][:size], s.error)
        axpy(1.0, s.error, s.stages[_Z + i])
        change += _size(s, s.error)
    return change


@inner
def implicit(s: Integrator) -> float:
    """Its estimate of the error has the order 3 and its result the order 5, so the tolerance can be wider."""
    rtol = max(0.05 * s.rtol ** (2.0 / 3.0), s.rtol)
    _prepare_newton(s)
    _predict(s)
    axpy(1.0, s.stages[_Z + 2], s.point)
    _set_scales(s, rtol)
    before, small = math.inf, max(0.1 * s.rtol, 30.0 * EPS) / rtol
    for k in range(_ITERATIONS):
        change = _newton(s)
        if not (change < before or change < small) and k > 1:
            return math.inf
        if k and change * min(10.0 * change / (before + 1e-300), 1.0) < small:
            break
        before = change
        if not k:  # A variable may only now have got a size.
            _set_scales(s, rtol)
    else:
        return math.inf
    copy(s.stages[0], s.sides)
    for k in range(3):
        axpy(_RADAU_ERROR[k] / s.h, s.stages[_Z + k], s.sides)
    used = s.used
    s.used = 1  # Only the values have their error estimated.
    sparse.solve(s, s.sides)
    s.used = used
    copy(s.z, s.point)
    axpy(1.0, s.stages[_Z + 2], s.point)
    _set_scales(s, rtol)
    error = _size(s, s.sides)
    return error


@inner
def remember(s: Integrator) -> None:
    """The implicit step that has been accepted, from which the next is predicted."""
    copy(s.stages[_Z:_F], s.stages[_BEFORE:])
    s.last_h = s.h


@inner
def _points_across(s: Integrator, i: int, others: Array, time: float) -> bool:
    """Whether variable i would pass 0 if it were there, with the others at these values."""
    for j in range(s.n):
        s.registers[1 + j] = others[j * s.width]
    s.registers[0] = min(max(time, s.earliest), s.latest)
    s.registers[1 + i] = 0.0
    run(s, 0, s.values_end)
    return not s.sign * s.registers[s.rates[i]] * math.copysign(1.0, s.z[i * s.width]) >= 0.0


@inner
def share_before_barrier(s: Integrator) -> float:
    """The share of the step before a variable passes a 0 at which its rate vanishes, or turns it back.

    A saturated rate is the same on both sides of 0, so the estimate of the error cannot see that. A variable that was
    within its tolerance of 0 is put there, and then the rates at the new point are out of date.
    """
    share = 1.0
    s.is_clipped = False
    for i in range(s.n):
        before = s.z[i * s.width]
        after = s.point[i * s.width]
        if not (before < 0.0 < after or after < 0.0 < before):
            continue
        if _points_across(s, i, s.z, s.now) or _points_across(s, i, s.point, s.now + s.h):
            continue
        if abs(after) <= max(s.scales[i], _NEAR_ZERO * s.rtol * s.peaks[i]):
            clear(s.point[i * s.width :][: s.width])
            s.is_clipped = True
        else:
            share = min(share, max(0.95 * before / (before - after), 0.1))
    return share
