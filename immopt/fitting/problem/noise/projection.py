"""Orthogonal distance regression: the least sum of ε²/v + Σu², where ε = f(t + σu) − y.

y has the variance v, which may be 0, and t has the errors σ. A point's shifts u concern that point alone. So for each
trial of the parameters they are brought to their minimum, all points at once, and time is linear in the points. With g
the slope of f in u, what remains is a least squares problem with the variances v + Σg² and the residuals ε − Σgu.

Newton's method solves u + λg = 0 and ε = λv for u and the multiplier λ. Its steps are judged by the augmented
Lagrangian Σu² + (ε + ρλ)²/(v + ρ) − ρλ². That is the cost itself at the solution, and it stays finite when v is 0.
"""

import math

from immopt.compiler.jit import EPS, Array, inner
from immopt.compiler.lanes import WIDTH, Lanes, fma, load, some, sqrt, store, total, where, zeros
from immopt.compiler.primitives import copy
from immopt.fitting.engine import links, residuals
from immopt.fitting.engine.codes import ACCEPT, DONE, FORGET, MEASURE, PREPARE, REVISE, WEIGH
from immopt.fitting.engine.convergence import descend_from
from immopt.fitting.engine.state import Projection
from immopt.linalg.vectors import norm

_MOST_STEPS = 60
_HALVINGS = 10
_SETTLED = 1e-6  # Of a point's mean cost. After a step that gains no more, the next would gain about its square.
_LEAST_CURVATURE = 0.1  # Of that without the model's bend. Less would make the step too long, or uphill.
_SOFTNESS = 0.03  # ρ, as a share of Σg².
_BENT = 0.5  # A curve that leaves its tangent by this share of a point's distance may have a nearer branch,
_SCANNED = 32  # which is looked for at so many places.
# Of descending again, after points have gone to a nearer branch.
_ROUNDS = 8
_TRIALS = 100.0

# The rows of `notes`: v; the weights for a search; the values; λ and ρ; each point's cost and its share of the step;
_VARIANCE, _PLAIN, _VALUES, _MULTIPLIER, _SOFT, _COST, _SHARE, _REACH, _LAST, _NEAREST, ROWS = range(11)
_SHIFT, _SLOPE, _BEND, _STEP, _EACH = range(5)  # and the rows of `shifts` for each predictor, in units of its σ.


@inner
def _evaluate(s: Projection) -> None:
    links.place_t(s)
    links.evaluate(s)


@inner
def _finite_or(value: Lanes, other: Lanes) -> Lanes:
    return where(abs(value) < math.inf, value, other)


@inner
def _span(s: Projection, row: Array) -> float:
    low = math.inf
    high = -math.inf
    for i in range(s.m):
        if s.w[i]:
            low = min(low, row[i])
            high = max(high, row[i])
    return high - low


@inner
def _set_weights(s: Projection, weights: Array) -> None:
    copy(weights, s.w)
    residuals.weigh(s.y, s.w, s.work_row)
    s.size = norm(s.work_row)


@inner
def _prepare(s: Projection) -> None:
    """Keep the measured t, and choose the steps of the differences: a small share of t, its error or its span.

    The first weights take the slope from the spans of the data.
    """
    copy(s.t, s.given_t)
    plain = s.notes[_PLAIN]
    rise = _span(s, s.y) or 1.0
    for i in range(s.w.size):
        plain[i] = s.notes[_VARIANCE, i] = s.w[i] ** -2 if s.w[i] else 1.0
    for k in range(s.t.shape[0]):
        t = s.t[k]
        whole = _span(s, s.t[k])
        for i in range(s.m):
            span = whole or s.spread[k, i]
            size = min(max(abs(t[i]), min(s.spread[k, i], 1e-2 * span)), span)
            s.nudges[k, i] = max(EPS ** (1.0 / 3.0) * size, 1e3 * EPS * abs(t[i])) if s.spread[k, i] else 0.0
            plain[i] += (rise * s.spread[k, i] / span) ** 2 if s.spread[k, i] else 0.0
    for i in range(s.w.size):
        plain[i] = 1.0 / math.sqrt(plain[i]) if s.w[i] else 0.0
    _set_weights(s, plain)
    s.adapts = True


@inner
def _differentiate(s: Projection, k: int) -> None:
    """The slope and the bend of the model in predictor k, by central differences, or one-sided at an edge."""
    t = s.t[k]
    f = s.notes[_VALUES]
    values = s.cells[s.n]
    centre = s.work_row
    spread = s.spread[k]
    slope = s.shifts[_SLOPE + _EACH * k]
    bend = s.shifts[_BEND + _EACH * k]
    nudges = s.nudges[k]
    factor = (s.precision / EPS) ** (1.0 / 3.0)
    points = range(0, t.size, WIDTH)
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
        ahead = load(slope, i)
        behind = load(f, i) - load(values, i)
        exact = load(spread, i) == 0.0
        ahead, behind, steps = _finite_or(ahead, behind), _finite_or(behind, ahead), load(spread, i) / load(bend, i)
        store(slope, i, where(exact, 0.0, 0.5 * (ahead + behind) * steps))
        store(bend, i, where(exact, 0.0, (ahead - behind) * steps * steps))
    copy(centre, t)


@inner
def _in_sigmas(s: Projection, k: int, i: int, length: Lanes) -> Lanes:
    spread = load(s.spread[k], i)
    return where(spread == 0.0, 0.0, length / spread)


@inner
def _note_shift(s: Projection, k: int, i: int) -> None:
    """u comes from t as it is rounded, since that is what the model sees."""
    store(s.shifts[_SHIFT + _EACH * k], i, _in_sigmas(s, k, i, load(s.t[k], i) - load(s.given_t[k], i)))


@inner
def _shift(s: Projection, k: int, i: int) -> Lanes:
    return load(s.shifts[_SHIFT + _EACH * k], i)


@inner
def _squared_shifts(s: Projection, i: int) -> Lanes:
    sums = zeros()
    for k in range(s.t.shape[0]):
        shift = _shift(s, k, i)
        sums = fma(shift, shift, sums)
    return sums


@inner
def _costs(s: Projection, values: Array, i: int) -> Lanes:
    """The augmented Lagrangian, in a form whose terms do not cancel."""
    v = load(s.notes[_VARIANCE], i)
    multiplier = load(s.notes[_MULTIPLIER], i)
    soft = load(s.notes[_SOFT], i)
    error = load(values, i) - load(s.y, i)
    misfit = (error * error + soft * multiplier * (2.0 * error - v * multiplier)) / (v + soft)
    return where(load(s.w, i) == 0.0, 0.0, misfit + _squared_shifts(s, i))


@inner
def _linearized(s: Projection, i: int) -> tuple[Lanes, Lanes]:
    """The residuals and the variances of the problem that remains."""
    error = load(s.notes[_VALUES], i) - load(s.y, i)
    variance = load(s.notes[_VARIANCE], i)
    for k in range(s.t.shape[0]):
        slope = load(s.shifts[_SLOPE + _EACH * k], i)
        error = error - slope * _shift(s, k, i)
        variance = fma(slope, slope, variance)
    return error, variance


@inner
def _newton(s: Projection) -> tuple[float, float]:
    """Put each point's step, λ, ρ and cost into their rows. Returns the steps' size, and the sum of the costs.

    The size is the norm of the squared steps. In their sum, one point that is far from its solution could hide.
    """
    rows = s.shifts
    notes = s.notes
    sizes = zeros()
    sums = zeros()
    for i in range(0, s.w.size, WIDTH):
        v = load(notes[_VARIANCE], i)
        (error, variance) = _linearized(s, i)
        guess = error / variance
        along = load(notes[_VALUES], i) - load(s.y, i)
        square = v
        for k in range(s.t.shape[0]):
            g = load(rows[_SLOPE + _EACH * k], i)
            diagonal = fma(guess, load(rows[_BEND + _EACH * k], i), 1.0)
            inverse = 1.0 / where(diagonal > _LEAST_CURVATURE, diagonal, _LEAST_CURVATURE)
            square = square + g * g * inverse
            along = along - g * _shift(s, k, i) * inverse
            store(rows[_STEP + _EACH * k], i, inverse)
        multiplier = along / square
        for k in range(s.t.shape[0]):
            gradient = fma(multiplier, load(rows[_SLOPE + _EACH * k], i), _shift(s, k, i))
            step = _finite_or(-gradient * load(rows[_STEP + _EACH * k], i), zeros())
            store(rows[_STEP + _EACH * k], i, step)
            sizes = fma(step * step, step * step, sizes)
        store(notes[_MULTIPLIER], i, multiplier)
        store(notes[_SOFT], i, _SOFTNESS * (variance - v))
        store(notes[_SHARE], i, 1.0)
        store(notes[_COST], i, _costs(s, notes[_VALUES], i))
        sums = sums + _finite_or(abs(load(notes[_COST], i)), zeros())
    return math.sqrt(total(sizes)), total(sums)


@inner
def _move(s: Projection, i: int, share: Lanes) -> None:
    """Go so much of the step, and let the slopes follow."""
    for k in range(s.t.shape[0]):
        step = share * load(s.shifts[_STEP + _EACH * k], i)
        slope = s.shifts[_SLOPE + _EACH * k]
        store(s.t[k], i, fma(step, load(s.spread[k], i), load(s.t[k], i)))
        store(slope, i, fma(step, load(s.shifts[_BEND + _EACH * k], i), load(slope, i)))
        _note_shift(s, k, i)


@inner
def _step(s: Projection, slack: float) -> float:
    """Move every point by its step, halved for as long as its cost would rise. Returns the size of that."""
    shares = s.notes[_SHARE]
    points = range(0, s.w.size, WIDTH)
    sizes = zeros()
    for i in points:
        _move(s, i, load(shares, i))
    for left in range(_HALVINGS, -1, -1):
        _evaluate(s)
        again = False
        for i in points:
            cost = load(s.notes[_COST], i)
            worse = ~(_costs(s, s.cells[s.n], i) <= cost + slack)
            back = where(worse, where(cost < math.inf, load(shares, i) * (1.0 if left == 1 else 0.5), 0.0), 0.0)
            if left and some(back > 0.0):
                store(shares, i, load(shares, i) - back)
                _move(s, i, -back)
                again = True
        if not again:
            break
    copy(s.cells[s.n], s.notes[_VALUES])
    for k in range(s.t.shape[0]):
        for i in points:
            step = load(shares, i) * load(s.shifts[_STEP + _EACH * k], i)
            sizes = fma(step * step, step * step, sizes)
    return math.sqrt(total(sizes))


@inner
def _reduce(s: Projection, slack: float) -> None:
    """Set the residuals and the cost, and the weights and pulls of the problem that remains.

    A point that is still short of its solution has its plain cost, which is infinite for an exact y.
    """
    for i in range(0, s.w.size, WIDTH):
        unused = load(s.w, i) == 0.0
        v = load(s.notes[_VARIANCE], i)
        (linear, variance) = _linearized(s, i)
        error = load(s.notes[_VALUES], i) - load(s.y, i)
        cost = _costs(s, s.notes[_VALUES], i)
        short = error - v * load(s.notes[_MULTIPLIER], i)
        solved = short * short <= variance * (1e-4 * abs(cost) + slack)
        size = sqrt(where(solved, abs(cost), error * error / v + _squared_shifts(s, i)))
        store(s.rnew, i, where(unused, 0.0, where(linear < 0.0, -size, size)))
        weight = 1.0 / sqrt(variance)
        store(s.weights, i, where(unused, 0.0, weight))
        store(s.pull, i, where(unused, 0.0, linear * weight))
    s.cost = norm(s.rnew)


@inner
def _project(s: Projection) -> None:
    """Take each point from where it is to the nearest place of its branch of the curve."""
    _evaluate(s)
    copy(s.cells[s.n], s.notes[_VALUES])
    s.cost = residuals.misfit(s)
    sums = zeros()
    if s.cost < math.inf:
        for k in range(s.t.shape[0]):
            for i in range(0, s.w.size, WIDTH):
                _note_shift(s, k, i)
                place = _in_sigmas(s, k, i, load(s.t[k], i))
                sums = fma(place, place, sums)
        # For the rounding of t and y.
        slack = (10.0 * s.precision) ** 2 * (total(sums) + s.size**2)
        squares = 0.0
        for _ in range(_MOST_STEPS):
            for k in range(s.t.shape[0]):
                _differentiate(s, k)
            promised, squares = _newton(s)
            moved = _step(s, 1e-10 * squares + slack)
            if min(promised, 1e4 * moved) <= _SETTLED * squares / math.sqrt(s.points) + slack or s.halt:
                break
        _reduce(s, _SETTLED * squares + 1e2 * slack)


@inner
def _place(s: Projection, k: int, share: float) -> None:
    """Evaluate at the measured t, with predictor k moved by this share of each point's reach."""
    copy(s.given_t, s.t)
    for i in range(0, s.w.size, WIDTH):
        store(s.t[k], i, fma(share * load(s.notes[_REACH], i), load(s.spread[k], i), load(s.t[k], i)))
    _evaluate(s)


@inner
def _is_bent(s: Projection, k: int) -> bool:
    bent = False
    for side in (-1.0, 1.0):
        _place(s, k, side)
        for i in range(0, s.w.size, WIDTH):
            w = load(s.weights, i)
            reach = load(s.notes[_REACH], i)
            slope = load(s.shifts[_SLOPE + _EACH * k], i)
            off = w * (load(s.cells[s.n], i) - load(s.y, i) - side * reach * slope) - load(s.pull, i)
            bent |= some(~(where(w == 0.0, 0.0, abs(off)) <= _BENT * reach + 1e-6 * s.cost))
    return bent


@inner
def _scan(s: Projection, k: int) -> bool:
    """Look along predictor k for places that are nearer than `_NEAREST`, and note them in `fitted_t`."""
    notes = s.notes
    found = False
    for place in range(_SCANNED + 1):
        share = 2.0 * place / _SCANNED - 1.0
        _place(s, k, share)
        for i in range(s.m):
            error = s.cells[s.n, i] - s.y[i]
            v = notes[_VARIANCE, i]
            width = 2.0 * notes[_REACH, i] / _SCANNED
            u = share * notes[_REACH, i]
            rise = error - notes[_LAST, i]
            notes[_LAST, i] = error
            # The nearest place on the chord.
            back = min(max((u * width * v + error * rise) / (width * width * v + rise * rise), 0.0), 1.0)
            left = error - back * rise
            cost = (u - back * width) ** 2 + (left * left / v if abs(left) > EPS * abs(error) else 0.0)
            if place and s.w[i] and abs(left) < math.inf and cost < notes[_NEAREST, i]:
                notes[_NEAREST, i] = cost
                found = True
                for other in range(s.t.shape[0]):
                    s.fitted_t[other, i] = s.given_t[other, i] + (other == k) * (u - back * width) * s.spread[k, i]
    return found


@inner
def _change_branches(s: Projection) -> bool:
    """Move points to nearer branches, which lie within the present distance. True if any moved."""
    notes = s.notes
    found = False
    copy(s.t, s.fitted_t)
    for i in range(s.m):
        notes[_REACH, i] = abs(s.rnew[i])
        notes[_NEAREST, i] = 0.98 * s.rnew[i] ** 2
        if not notes[_REACH, i] < math.inf:  # No branch has been found.
            notes[_REACH, i] = 0.0
            notes[_NEAREST, i] = math.inf
            for k in range(s.t.shape[0]):
                reach = s.nudges[k, i] / (EPS ** (1.0 / 3.0) * s.spread[k, i]) if s.spread[k, i] else 0.0
                notes[_REACH, i] = max(notes[_REACH, i], reach)
    forgiving = s.forgiving
    s.forgiving = True
    for k in range(s.t.shape[0]):
        found |= _is_bent(s, k) and _scan(s, k)
    s.forgiving = forgiving
    copy(s.fitted_t, s.t)
    _evaluate(s)  # The derivatives of a traced model build on its last values.
    return found


@inner
def _measure(s: Projection) -> None:
    """A descent begins by looking for each point's nearest branch, and then follows that."""
    copy(s.fitted_t if s.started else s.given_t, s.t)
    _project(s)
    if not (s.started or s.halt) and residuals.is_finite(s, s.notes[_VALUES]) and _change_branches(s):
        _project(s)


@inner
def _revise(s: Projection) -> None:
    """The branches that the descent has followed may no longer be the nearest."""
    s.provisional = False
    for _ in range(_ROUNDS):
        copy(s.x, s.xnew)
        residuals.measure(s)
        before = s.nr
        if s.halt or not (s.cost < math.inf and _change_branches(s)):
            break
        s.provisional = True
        descend_from(s, s.x, _TRIALS, True)
        if not (s.started and s.nr < before):
            break


def serve(s: Projection) -> int:
    task = s.task
    if task == MEASURE:
        _measure(s)
    elif task == WEIGH:
        copy(s.pull, s.cells[s.n])
    elif task == ACCEPT:
        _set_weights(s, s.weights)
    elif task == PREPARE:
        _prepare(s)
    elif task == REVISE:
        _revise(s)
    elif task == FORGET:
        _set_weights(s, s.notes[_PLAIN])
        copy(s.given_t, s.t)
        links.place_t(s)
    return DONE
