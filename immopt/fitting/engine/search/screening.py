"""Judging a candidate without a descent.

Parameters in which the model is jointly affine need no guess: linear least squares gives them for each candidate. A
trace's graph shows which they are. For any other model, second differences do.
"""

import math

from immopt.compiler.jit import Array, inner
from immopt.compiler.lanes import WIDTH, fma, load, store
from immopt.compiler.primitives import axpy, clear, copy, scale
from immopt.fitting.engine import links, residuals
from immopt.fitting.engine.codes import FORGET, TO_LOSS, TRACED
from immopt.fitting.engine.residuals import product, weigh, weighted_norm
from immopt.fitting.engine.search import draws
from immopt.fitting.engine.search.state import Search

_DEPENDENT = 1e-20  # Of its square. A column with no more than this outside the others is left out.
_SWEEPS = 20
# Points at which linearity is tested; more while some parameter has shown no effect.
_TESTS = 6
_MOST_TESTS = 60
_UNFELT, _LINEAR, _CURVED = range(3)


@inner
def is_solved(s: Search, j: int) -> bool:
    return s.linear[j] != 0 and not s.held[j]


@inner
def _subtract(factor: float, a: Array, b: Array) -> None:
    for i in range(0, b.size, WIDTH):
        store(b, i, fma(load(a, i), -factor, load(b, i)))


@inner
def forget_shifts(s: Search) -> None:
    """With errors in t, go back to the measured t, since another candidate's estimates of it are of no use."""
    if s.spread.size and s.has_loss:
        s.started = False
        links.call(s, TO_LOSS, FORGET)


@inner
def _basis(s: Search) -> None:
    """The values with the linear parameters at rest, and in their rows, the effects of one unit of each."""
    for j in range(s.n):
        s.xnew[j] = min(max(0.0, s.lower[j]), s.upper[j]) if is_solved(s, j) else s.candidate[j]
    links.evaluate(s)
    if s.source == TRACED:
        links.run(s, s.values_end, s.linear_end)
        return
    copy(s.cells[s.n], s.base)
    if weighted_norm(s, s.base) < math.inf:
        for j in range(s.n):
            if is_solved(s, j):
                rest = s.xnew[j]
                step = abs(rest) or s.y_size
                s.xnew[j] = min(rest + step, s.upper[j]) if rest < s.upper[j] else max(rest - step, s.lower[j])
                links.evaluate(s)
                axpy(-1.0, s.base, s.cells[s.n])
                scale(1.0 / (s.xnew[j] - rest), s.cells[s.n], s.cells[j])
                s.xnew[j] = rest
    copy(s.base, s.cells[s.n])


@inner
def _orthogonalize(s: Search) -> None:
    """Gram and Schmidt's process, without normalizing: J = QU. Leaves in `rnew` what is outside J's span."""
    U = s.shares
    squares = s.squares
    coordinates = s.coordinates
    cells = s.cells
    clear(U)
    for j in range(s.n):
        squares[j] = 0.0
        coordinates[j] = 0.0
        if is_solved(s, j):
            weigh(cells[j], s.w, cells[j])
            whole = square = product(cells[j], cells[j])
            for i in range(j):
                if squares[i]:
                    U[i, j] = product(cells[i], cells[j]) / squares[i]
                    _subtract(U[i, j], cells[i], cells[j])
                    square = product(cells[j], cells[j])
            if not whole < math.inf:
                s.rnew[0] = math.nan
            elif square > max(_DEPENDENT * whole, 1e-290):
                U[j, j] = 1.0
                squares[j] = square
                coordinates[j] = product(cells[j], s.rnew) / square
                _subtract(coordinates[j], cells[j], s.rnew)


@inner
def _solve(s: Search) -> float:
    """Put the linear parameters into the candidate. Returns what their bounds add to the sum of squares."""
    U = s.shares
    squares = s.squares
    left = s.coordinates
    x = s.candidate
    n = s.n
    inside = True
    for k in range(n):
        j = n - 1 - k
        if is_solved(s, j):
            x[j] = min(max(s.xnew[j] - left[j], s.lower[j]), s.upper[j]) if squares[j] else s.xnew[j]
            inside = inside and (x[j] == s.xnew[j] - left[j] or not squares[j])
            for i in range(j + 1):
                left[i] += U[i, j] * (x[j] - s.xnew[j])
    if not (inside):
        for _ in range(_SWEEPS):  # One at a time, each to its best within its bounds.
            for j in range(n):
                slope = 0.0
                curvature = 0.0
                for i in range(j + 1):
                    slope = slope + squares[i] * U[i, j] * left[i]
                    curvature = curvature + squares[i] * U[i, j] ** 2
                if curvature > 0.0:
                    moved = min(max(x[j] - slope / curvature, s.lower[j]), s.upper[j])
                    for i in range(j + 1):
                        left[i] += U[i, j] * (moved - x[j])
                    x[j] = moved
    added = 0.0
    if not (inside):
        for j in range(n):
            added += squares[j] * left[j] * left[j]
    return added


@inner
def _loss(s: Search) -> float:
    """The cost by a loss other than squares. Counts need a positive model, which negative terms may spoil."""
    for _ in range(2):
        copy(s.candidate, s.xnew)
        residuals.measure(s)
        for j in range(s.n):
            if s.cost == math.inf and is_solved(s, j):
                s.candidate[j] = min(abs(s.candidate[j]), s.upper[j])
        if s.cost < math.inf:
            break
    return s.cost


@inner
def screen(s: Search) -> float:
    """Complete the candidate with its linear parameters, and return its cost."""
    forget_shifts(s)
    _basis(s)
    if not residuals.misfit(s) < math.inf:
        return math.inf
    _orthogonalize(s)
    cost = math.sqrt(product(s.rnew, s.rnew) + _solve(s))
    if not cost < math.inf or s.halt:
        return math.inf
    return _loss(s) if s.has_loss else cost


@inner
def _shape(s: Search) -> int:
    """How the model behaves on the line from `origin`, whose values are in `base`, to `winner`."""
    share = 0.382
    for end in range(2):
        for j in range(s.n):
            s.xnew[j] = s.origin[j] + share * (s.winner[j] - s.origin[j]) if end else s.winner[j]
        links.evaluate(s)
        axpy(-1.0, s.base, s.cells[s.n])
        if not end:
            copy(s.cells[s.n], s.work_row)
    axpy(-share, s.work_row, s.cells[s.n])
    bend = weighted_norm(s, s.cells[s.n])
    change = weighted_norm(s, s.work_row)
    noise = 1e3 * s.precision * (s.origin_size + change)
    if change <= 1e3 * noise and bend <= noise:
        return _UNFELT
    return _LINEAR if bend <= noise else _CURVED


@inner
def _test_at_origin(s: Search) -> bool:
    """Test each parameter that may yet be linear, together with those before it that are. True if all were felt."""
    felt = True
    for j in range(s.n):
        if s.work >= s.allowance:
            s.linear[j] = _CURVED
        if s.linear[j] != _CURVED:
            copy(s.origin, s.winner)
            s.winner[j] = draws.value(s, j)
            shape = _shape(s)
            if shape == _LINEAR:
                for i in range(j):
                    s.winner[i] = draws.value(s, i) if s.linear[i] == _LINEAR else s.origin[i]
                shape = max(shape, _shape(s))
            s.linear[j] = max(s.linear[j], shape)
            felt = felt and s.linear[j] != _UNFELT
    return felt


@inner
def find_linear(s: Search) -> None:
    """For a model that is not traced."""
    for j in range(s.n):
        s.linear[j] = _CURVED if s.held[j] else _UNFELT
    tested = 0
    for _ in range(_MOST_TESTS):
        for j in range(s.n):
            s.origin[j] = s.start[j] if s.held[j] else draws.value(s, j)
        copy(s.origin, s.xnew)
        links.evaluate(s)
        copy(s.cells[s.n], s.base)
        s.origin_size = weighted_norm(s, s.base)
        if s.origin_size < math.inf:
            tested += 1
            if _test_at_origin(s) and tested >= _TESTS:
                break
        if s.halt or s.is_late or s.work >= s.allowance:
            break
    for j in range(s.n):
        s.linear[j] = s.linear[j] == _LINEAR
