"""Orthogonal distance regression: the sum of (w·ε)² + Σ(δ/σ)², where ε = f(t + δ) − y and t has the errors σ.

A point's δ concerns that point alone. So for each trial of the parameters, every δ is brought to its minimum by
Newton's method, all points at once, and time is linear in the points. With g the slope of f in t, what remains is
a least squares problem with the weights 1/√(1/w² + Σσ²g²) and the residuals ε − Σgδ.
"""

import math

from immopt.compiler.jit import EPS, Routine, inner
from immopt.compiler.primitives import copy
from immopt.engine import model
from immopt.engine.state import DONE, MEASURE, PREPARE, WEIGH, Fit
from immopt.linalg.vectors import norm

_MOST_STEPS = 60
_SETTLED = 1e-7  # Of the cost. Steps shorter than this change it by its square, which is rounding.
_LEAST_CURVATURE = 0.1  # Of that without the model's bend. Less would make the step too long, or uphill.

# The rows of `scratch`: the values, each point's lowest cost and its share of the step, then three for each predictor.
_VALUES, _LOWEST, _SHARE, _FIRST = range(4)


@inner
def _evaluate(s: Fit) -> None:
    model.place_t(s)
    model.evaluate(s)


@inner
def _differentiate(s: Fit, k: int) -> None:
    """The slope and the bend of the model in predictor k, by central differences, or one-sided at an edge."""
    t, f, spread, given = s.t[k], s.scratch[_VALUES], s.spread[k], s.given_t[k]
    slope, bend, centre = s.scratch[_FIRST + 3 * k], s.scratch[_FIRST + 3 * k + 1], s.change
    low, high, share = math.inf, -math.inf, max(s.precision, EPS) ** (1.0 / 3.0)
    for i in range(s.m):
        if s.w[i]:
            low, high = min(low, given[i]), max(high, given[i])
    copy(t, centre)
    for i in range(s.m):
        span = high - low or spread[i]
        size = min(max(abs(t[i]), min(spread[i], 1e-3 * span)), span)
        t[i] += max(share * size, 1e3 * EPS * abs(t[i])) if spread[i] else 0.0
        bend[i] = t[i] - centre[i]
    _evaluate(s)
    for i in range(s.m):
        slope[i], t[i] = s.cells[s.n, i] - f[i], centre[i] - bend[i]
    _evaluate(s)
    for i in range(s.m):
        h, ahead, behind = bend[i], slope[i], f[i] - s.cells[s.n, i]
        ahead, behind = ahead if math.isfinite(ahead) else behind, behind if math.isfinite(behind) else ahead
        slope[i], bend[i] = ((ahead + behind) / (2.0 * h), (ahead - behind) / (h * h)) if h else (0.0, 0.0)
    copy(centre, t)


@inner
def _point_cost(s: Fit, i: int) -> float:
    total = (s.w[i] * (s.cells[s.n, i] - s.y[i])) ** 2
    for k in range(s.t.shape[0]):
        if s.spread[k, i]:
            total += ((s.t[k, i] - s.given_t[k, i]) / s.spread[k, i]) ** 2
    return total


@inner
def _newton(s: Fit, i: int) -> float:
    """Put point i's step into its rows, and return the gain that it promises.

    In units of σ the Hessian is a diagonal matrix and one of rank one, which Sherman and Morrison's formula inverts.
    """
    rows, w, count = s.scratch, s.w[i], s.t.shape[0]
    misfit = w * (rows[_VALUES, i] - s.y[i])
    square, along, gain = 1.0, 0.0, 0.0
    for second in range(2):
        for k in range(count):
            sigma, row = s.spread[k, i], _FIRST + 3 * k
            g = w * sigma * rows[row, i]
            diagonal = max(1.0 + misfit * w * sigma * sigma * rows[row + 1, i], _LEAST_CURVATURE)
            gradient = misfit * g + ((s.t[k, i] - s.given_t[k, i]) / sigma if sigma else 0.0)
            if second:
                step = (g * along / square - gradient) / diagonal
                rows[row + 2, i], gain = sigma * step, gain - step * gradient
            else:
                square, along = square + g * g / diagonal, along + g * gradient / diagonal
    return gain


@inner
def _move(s: Fit, i: int, share: float) -> None:
    for k in range(s.t.shape[0]):
        s.t[k, i] += share * s.scratch[_FIRST + 3 * k + 2, i]


@inner
def _step(s: Fit, total: float) -> bool:
    """Move every point by Newton's step, halved where its cost would rise. False if no gain was left to take."""
    lowest, share, promised = s.scratch[_LOWEST], s.scratch[_SHARE], 0.0
    for i in range(s.m):
        gain = _newton(s, i) if s.w[i] else 0.0
        share[i] = 1.0 if 0.0 < gain < math.inf else 0.0
        promised += gain if share[i] else 0.0
    if promised <= max(_SETTLED * _SETTLED * total, (10.0 * s.precision * s.size) ** 2):
        return False
    for i in range(s.m):
        if share[i]:
            _move(s, i, 1.0)
    for left in range(10, -1, -1):
        _evaluate(s)
        worse = False
        for i in range(s.m):
            if left and share[i] and not _point_cost(s, i) <= lowest[i] + 1e-10 * total:
                _move(s, i, -share[i] if left == 1 else -0.5 * share[i])
                share[i], worse = 0.0 if left == 1 else 0.5 * share[i], True
        if not worse:
            break
    return True


@inner
def _measure(s: Fit) -> None:
    copy(s.fitted_t if s.started else s.given_t, s.t)
    _evaluate(s)
    before = math.inf
    for left in range(_MOST_STEPS, -1, -1):
        copy(s.cells[s.n], s.scratch[_VALUES])
        total = 0.0
        for i in range(s.m):
            s.scratch[_LOWEST, i] = _point_cost(s, i) if s.w[i] else 0.0
            s.rnew[i] = math.copysign(math.sqrt(s.scratch[_LOWEST, i]), s.cells[s.n, i] - s.y[i]) if s.w[i] else 0.0
            total += s.scratch[_LOWEST, i]
        s.cost = norm(s.rnew)
        if not s.cost < math.inf or s.halt:
            return
        for k in range(s.t.shape[0]):
            _differentiate(s, k)
        if not (left and total < before and _step(s, total)):
            break
        before = total
    _evaluate(s)  # The derivatives in the parameters follow on from the values.
    for i in range(s.m):
        variance, misfit = 1.0, s.scratch[_VALUES, i] - s.y[i]
        for k in range(s.t.shape[0]):
            if s.spread[k, i]:
                slope = s.scratch[_FIRST + 3 * k, i]
                variance += (s.w[i] * s.spread[k, i] * slope) ** 2
                misfit -= slope * (s.t[k, i] - s.given_t[k, i])
        s.weights[i] = s.w[i] / math.sqrt(variance) if s.w[i] else 0.0
        s.pull[i] = s.weights[i] * misfit if s.w[i] else 0.0


def serve(s: Fit) -> int:
    task = s.task
    if task == MEASURE:
        _measure(s)
    elif task == WEIGH:
        copy(s.pull, s.cells[s.n])
    elif task == PREPARE:
        copy(s.t, s.given_t)
    return DONE


SERVE = Routine(serve, Fit)
