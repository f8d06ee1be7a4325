"""From the model's values and derivatives to a cost, and to the triangle of the weighted [J r]."""

import math

from immopt.compiler.jit import Array, inner
from immopt.compiler.lanes import WIDTH, Lanes, fma, load, some, store, total, totals, where, zeros
from immopt.compiler.primitives import clear, copy, flat, unsigned
from immopt.fitting.engine import links
from immopt.fitting.engine.codes import MEASURE, REDUCE, REDUCED, TO_LOSS, TO_PRIORS, WEIGH
from immopt.fitting.engine.state import Cost, Jacobian
from immopt.linalg import qr
from immopt.linalg.vectors import norm

# The normal equations serve if this share of each column's square is independent, which loses four digits at most.
WELL_CONDITIONED = 1e-4
SQUARES = (1e-250, 1e250)  # Between these, sums of squares neither underflow nor overflow.


@inner
def weighted(values: Lanes, weights: Lanes) -> Lanes:
    """Their product in lanes, where a point without weight is 0 whatever its value."""
    return where(weights == 0.0, 0.0, values * weights)


@inner
def weigh(values: Array, weights: Array, out: Array) -> None:
    for i in range(0, out.size, WIDTH):
        store(out, i, weighted(load(values, i), load(weights, i)))


@inner
def weighted_norm(s: Cost, row: Array) -> float:
    """May overwrite the row of values."""
    w = s.w
    sums = zeros()
    for i in range(0, w.size, WIDTH):
        part = weighted(load(row, i), load(w, i))
        sums = fma(part, part, sums)
    if SQUARES[0] < total(sums) < SQUARES[1]:
        return math.sqrt(total(sums))
    weigh(row, w, s.cells[s.n])
    return norm(s.cells[s.n])


@inner
def misfit(s: Cost) -> float:
    """Set `rnew` from the values as for least squares, and return its norm."""
    values = s.cells[s.n]
    r = s.rnew
    y = s.y
    w = s.w
    sums = zeros()
    for i in range(0, r.size, WIDTH):
        part = weighted(load(values, i) - load(y, i), load(w, i))
        store(r, i, part)
        sums = fma(part, part, sums)
    if SQUARES[0] < total(sums) < SQUARES[1]:
        return math.sqrt(total(sums))
    return norm(r)


@inner
def measure(s: Cost) -> None:
    """Evaluate at xnew, and set `rnew` and `cost`. The cost is infinite if a value that counts is not finite."""
    if s.halt:
        s.cost = math.inf
        return
    if s.source == REDUCED:
        s.evaluations += 1
        s.work += s.evaluation_work
        links.ask(s, REDUCE)
    elif s.has_loss:
        links.call(s, TO_LOSS, MEASURE)
    else:
        links.evaluate(s)
        s.cost = misfit(s)
    s.data_cost = s.cost
    if s.priors and s.cost < math.inf:
        links.call(s, TO_PRIORS, MEASURE)
    if not s.cost < math.inf or s.halt:
        s.cost = math.inf


@inner
def weigh_jacobian(s: Cost) -> None:
    """Multiply the derivatives by the weights, and put the residuals into the row after them.

    A loss is a change to both: it sets `weights`, and the residuals that go with them.
    """
    if s.has_loss:
        links.call(s, TO_LOSS, WEIGH)
    else:
        copy(s.rnew, s.cells[s.n])
    weights = s.weights if s.has_loss else s.w
    for i in range(0, weights.size, WIDTH):
        lanes = load(weights, i)
        if some(~(lanes == 1.0)):
            for j in range(s.n):
                store(s.cells[j], i, weighted(load(s.cells[j], i), lanes))


@inner
def product(a: Array, b: Array) -> float:
    """The inner product of two padded rows."""
    sums = zeros()
    for i in range(0, a.size, WIDTH):
        sums = fma(load(a, i), load(b, i), sums)
    return total(sums)


@inner
def products(cells: Array, j: int, out: Array) -> None:
    """The inner products of row j with itself and the later rows, four at a time. Earlier entries are spoiled."""
    for top in range(out.size - 1, j - 1, -4):
        a = unsigned(top)
        b = unsigned(max(top - 1, 0))
        c = unsigned(max(top - 2, 0))
        d = unsigned(max(top - 3, 0))
        first = second = third = fourth = zeros()
        for i in range(0, cells.shape[1], WIDTH):
            own = load(cells[j], i)
            first = fma(own, load(cells[a], i), first)
            second = fma(own, load(cells[b], i), second)
            third = fma(own, load(cells[c], i), third)
            fourth = fma(own, load(cells[d], i), fourth)
        out[a], out[b], out[c], out[d] = totals(first, second, third, fourth)


@inner
def _by_cholesky(s: Jacobian) -> bool:
    """The triangle from the normal equations, at half the cost of QR. False if that would lose digits."""
    S = s.S
    A = s.equations
    squares = s.row
    n = s.n
    A[n, n] = squares[n] = product(s.cells[n], s.cells[n]) if s.has_loss else s.data_cost**2
    for j in range(n):
        products(s.cells, j, A[j][: n + 1])
        squares[j] = A[j, j]
    for j in range(n + 1):
        square = squares[j]
        pivot = A[j, j]
        if not (SQUARES[0] < square < SQUARES[1] and pivot > (WELL_CONDITIONED * square if j < n else 0.0)):
            return False
        inverse = 1.0 / pivot
        for i in range(j + 1, n + 1):
            share = -A[j, i] * inverse
            for k in range(i & -WIDTH, n + 1, WIDTH):
                store(A[i], k, fma(share, load(A[j], k), load(A[i], k)))
        inverse = math.sqrt(inverse)
        for k in range(j, n + 1):
            S[j, k] = A[j, k] * inverse
        if j < n:
            s.new_lengths[j] = math.sqrt(square)
    return True


@inner
def triangularize(s: Jacobian) -> bool:
    """Put the triangle of the weighted [J r] into S, as for `take_triangle`. Overwrites the cells."""
    weigh_jacobian(s)
    if _by_cholesky(s):
        return True
    clear(s.S)
    qr.absorb(s.S, s.cells, s.m)
    return take_triangle(s)


@inner
def take_triangle(s: Jacobian) -> bool:
    """Measure the columns of the triangle in S, and say whether it is finite."""
    qr.column_norms(s.S, 0, s.new_lengths)
    return norm(flat(s.S)) < math.inf


@inner
def is_finite(s: Cost, row: Array) -> bool:
    """At the points that count."""
    weigh(row, s.w, s.work_row)
    return norm(s.work_row) < math.inf


@inner
def has_finite_derivatives(s: Cost) -> bool:
    finite = True
    for j in range(s.n):
        finite = finite and is_finite(s, s.cells[j])
    return finite
