"""Orthogonal distance regression: the sum of (w·ε)² + Σ(δ/σ)², where ε = f(t + δ) − y and t has the errors σ.

A point's δ concerns that point alone. So for each trial of the parameters, every δ is brought to its minimum by
Newton's method, all points at once, and time is linear in the points. With g the slope of f in t, what remains is
a least squares problem with the weights 1/√(1/w² + Σσ²g²) and the residuals ε − Σgδ.
"""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from immopt.compiler.jit import EPS, Routine, inner
from immopt.compiler.lanes import WIDTH, fma, load, some, sqrt, store, total, where, zeros
from immopt.compiler.primitives import copy
from immopt.fitting.engine import links
from immopt.fitting.engine.state import DONE, MEASURE, PREPARE, WEIGH, Fit
from immopt.fitting.inputs.curves import Curves
from immopt.fitting.noise.normal import Noise

if TYPE_CHECKING:
    from immopt.fitting.results.solution import Solution

_MOST_STEPS, _HALVINGS = 60, 10
_SETTLED = 1e-6  # Of the cost. After a step that gains no more, the next would gain about the square of it.
_LEAST_CURVATURE = 0.1  # Of that without the model's bend. Less would make the step too long, or uphill.

# The rows of `scratch`: the values, each point's cost and its share of the step; then three for each predictor,
_VALUES, _COST, _SHARE, _FIRST = range(4)
_SLOPE, _BEND, _STEP = range(_FIRST, _FIRST + 3)  # in units of its σ.


@inner
def _evaluate(s: Fit) -> None:
    links.place_t(s)
    links.evaluate(s)


@inner
def _finite_or(value: Any, other: Any) -> Any:
    return where(abs(value) < math.inf, value, other)


@inner
def _prepare(s: Fit) -> None:
    """Keep the measured t, and choose the steps of the differences: a small share of t, its error or its span."""
    copy(s.t, s.given_t)
    for k in range(s.t.shape[0]):
        t, low, high = s.t[k], math.inf, -math.inf
        for i in range(s.m):
            if s.w[i]:
                low, high = min(low, t[i]), max(high, t[i])
        for i in range(s.m):
            span = high - low or s.spread[k, i]
            size = min(max(abs(t[i]), min(s.spread[k, i], 1e-2 * span)), span)
            s.nudges[k, i] = max(EPS ** (1.0 / 3.0) * size, 1e3 * EPS * abs(t[i])) if s.spread[k, i] else 0.0


@inner
def _differentiate(s: Fit, k: int) -> None:
    """The slope and the bend of the model in predictor k, by central differences, or one-sided at an edge."""
    t, f, values, centre, spread = s.t[k], s.scratch[_VALUES], s.cells[s.n], s.change, s.spread[k]
    slope, bend, nudges = s.scratch[_SLOPE + 3 * k], s.scratch[_BEND + 3 * k], s.nudges[k]
    factor, points = (s.precision / EPS) ** (1.0 / 3.0), range(0, t.size, WIDTH)
    copy(t, centre)
    for i in points:
        store(t, i, load(t, i) + factor * load(nudges, i))
        store(bend, i, load(t, i) - load(centre, i))
    _evaluate(s)
    for i in points:
        store(slope, i, load(values, i) - load(f, i))
        store(t, i, load(centre, i) - load(bend, i))
    _evaluate(s)
    for i in points:
        ahead, behind, exact = load(slope, i), load(f, i) - load(values, i), load(spread, i) == 0.0
        ahead, behind, steps = _finite_or(ahead, behind), _finite_or(behind, ahead), load(spread, i) / load(bend, i)
        store(slope, i, where(exact, 0.0, 0.5 * (ahead + behind) * steps))
        store(bend, i, where(exact, 0.0, (ahead - behind) * steps * steps))
    copy(centre, t)


@inner
def _shift(s: Fit, k: int, i: int) -> Any:
    """δ/σ"""
    spread = load(s.spread[k], i)
    return where(spread == 0.0, 0.0, (load(s.t[k], i) - load(s.given_t[k], i)) / spread)


@inner
def _costs(s: Fit, i: int) -> Any:
    w = load(s.w, i)
    misfit = where(w == 0.0, 0.0, w * (load(s.cells[s.n], i) - load(s.y, i)))
    costs = misfit * misfit
    for k in range(s.t.shape[0]):
        shift = _shift(s, k, i)
        costs = fma(shift, shift, costs)
    return costs


@inner
def _take_values(s: Fit) -> float:
    """Returns the sum of the costs."""
    sums, costs = zeros(), s.scratch[_COST]
    copy(s.cells[s.n], s.scratch[_VALUES])
    for i in range(0, costs.size, WIDTH):
        store(costs, i, _costs(s, i))
        sums = sums + load(costs, i)
    return total(sums)


@inner
def _newton(s: Fit) -> float:
    """Put each point's step into its rows, and return the gain that they promise.

    The Hessian is a diagonal matrix and one of rank one, which Sherman and Morrison's formula inverts.
    """
    rows, count, gains = s.scratch, s.t.shape[0], zeros()
    for i in range(0, s.w.size, WIDTH):
        w = load(s.w, i)
        misfit, square, along, gain = w * (load(rows[_VALUES], i) - load(s.y, i)), zeros() + 1.0, zeros(), zeros()
        for second in range(2):
            for k in range(count):
                g, diagonal = w * load(rows[_SLOPE + 3 * k], i), 1.0 + misfit * w * load(rows[_BEND + 3 * k], i)
                inverse = 1.0 / where(diagonal > _LEAST_CURVATURE, diagonal, _LEAST_CURVATURE)
                gradient = fma(misfit, g, _shift(s, k, i))
                if second:
                    step = _finite_or((g * along / square - gradient) * inverse, zeros())
                    store(rows[_STEP + 3 * k], i, step)
                    gain = gain - step * gradient
                else:
                    square, along = square + g * g * inverse, along + g * gradient * inverse
        gains = gains + _finite_or(gain, zeros())
        store(rows[_SHARE], i, 1.0)
    return total(gains)


@inner
def _move(s: Fit, i: int, share: Any) -> None:
    """Go so much of the step, and let the slopes follow."""
    for k in range(s.t.shape[0]):
        step, slope = share * load(s.scratch[_STEP + 3 * k], i), s.scratch[_SLOPE + 3 * k]
        store(s.t[k], i, fma(step, load(s.spread[k], i), load(s.t[k], i)))
        store(slope, i, fma(step, load(s.scratch[_BEND + 3 * k], i), load(slope, i)))


@inner
def _step(s: Fit, slack: float) -> None:
    """Move every point by its step, halved for as long as its cost would rise by more than the slack."""
    shares, points = s.scratch[_SHARE], range(0, s.w.size, WIDTH)
    for i in points:
        _move(s, i, load(shares, i))
    for left in range(_HALVINGS, -1, -1):
        _evaluate(s)
        again = False
        for i in points:
            worse = ~(_costs(s, i) <= load(s.scratch[_COST], i) + slack)
            if left and some(worse):
                back = where(worse, load(shares, i) * (1.0 if left == 1 else 0.5), 0.0)
                store(shares, i, load(shares, i) - back)
                _move(s, i, -back)
                again = True
        if not again:
            return


@inner
def _reduce(s: Fit) -> None:
    """Set the residuals, and the weights and pulls of the problem that remains."""
    for i in range(0, s.w.size, WIDTH):
        w, error, size = load(s.w, i), load(s.scratch[_VALUES], i) - load(s.y, i), sqrt(load(s.scratch[_COST], i))
        store(s.rnew, i, where(error < 0.0, -size, size))
        variance = zeros() + 1.0
        for k in range(s.t.shape[0]):
            slope = load(s.scratch[_SLOPE + 3 * k], i)
            variance, error = fma(w * slope, w * slope, variance), error - slope * _shift(s, k, i)
        weights = where(w == 0.0, 0.0, w / sqrt(variance))
        store(s.weights, i, weights)
        store(s.pull, i, where(w == 0.0, 0.0, weights * error))


@inner
def _measure(s: Fit) -> None:
    copy(s.fitted_t if s.started else s.given_t, s.t)
    _evaluate(s)
    squares = _take_values(s)
    for _ in range(_MOST_STEPS if squares < math.inf else 0):
        for k in range(s.t.shape[0]):
            _differentiate(s, k)
        promised, before = _newton(s), squares
        _step(s, 1e-10 * squares + (10.0 * s.precision * s.size) ** 2)
        squares = _take_values(s)
        if promised <= _SETTLED * squares or not squares < before or s.halt:
            break
    s.cost = math.sqrt(squares)
    _reduce(s)


def serve(s: Fit) -> int:
    task = s.task
    if task == MEASURE:
        _measure(s)
    elif task == WEIGH:
        copy(s.pull, s.cells[s.n])
    elif task == PREPARE:
        _prepare(s)
    return DONE


@dataclasses.dataclass(frozen=True)
class Distances(Noise):
    keyword = "sigma_t"
    excludes = ("complex data", "a covariance matrix as sigma")
    routine = Routine(serve, Fit)

    @classmethod
    def asked(cls, keywords: dict[str, Any]) -> Distances | None:
        return None if keywords["sigma_t"] is None else cls(keywords["absolute"])

    def simulate(self, solution: Solution, curves: Curves, count: int, random: np.random.Generator) -> Curves:
        """Both coordinates are drawn from their distributions."""
        kept, fitted, scale = solution.kept, solution.fitted, self.scale(solution)
        drawn = fitted + scale * curves.sigma_at(kept) * random.standard_normal((count, fitted.size))
        given, spread, true = (np.atleast_2d(np.asarray(a)) for a in (solution.t, solution.sigma_t, solution.fitted_t))
        t = np.tile(given[:, None], (1, count, 1))
        errors = spread[:, None, kept] * random.standard_normal((len(t), count, fitted.size))
        t[..., kept] = true[:, None] + scale * errors
        return dataclasses.replace(curves.with_readings(kept, drawn), own_t=tuple(t))
