"""From the model's values and derivatives to a cost, and to the triangle of the weighted [J r]."""

import math
from typing import Any

from immopt.compiler.jit import Array, inner
from immopt.compiler.lanes import WIDTH, fma, load, store, total, where, zeros
from immopt.compiler.primitives import clear, copy, flat
from immopt.engine import model
from immopt.engine.state import MEASURE, REDUCE, REDUCED, TO_LOSS, WEIGH, Fit
from immopt.linalg import cholesky, qr
from immopt.linalg.vectors import norm

# The normal equations serve if this share of each column's square is independent, which loses four digits at most.
_WELL_CONDITIONED = 1e-4
_SQUARES = (1e-250, 1e250)  # Between these, sums of squares neither underflow nor overflow.


@inner
def weighted(values: Any, weights: Any) -> Any:
    """Their product in lanes, where a point without weight is 0 whatever its value."""
    return where(weights == 0.0, 0.0, values * weights)


@inner
def weigh(values: Array, weights: Array, out: Array) -> None:
    for i in range(0, out.size, WIDTH):
        store(out, i, weighted(load(values, i), load(weights, i)))


@inner
def misfit(s: Fit) -> float:
    """Set `rnew` from the values as for least squares, and return its norm."""
    values, r, y, w = s.cells[s.n], s.rnew, s.y, s.w
    for i in range(0, r.size, WIDTH):
        store(r, i, weighted(load(values, i) - load(y, i), load(w, i)))
    return norm(r)


@inner
def measure(s: Fit) -> None:
    """Evaluate at xnew, and set `rnew` and `cost`. The cost is infinite if a value that counts is not finite."""
    if s.source == REDUCED:
        s.evaluations += 1
        model.ask(s, REDUCE)
    elif s.has_loss:
        model.call(s, TO_LOSS, MEASURE)
    else:
        model.evaluate(s)
        s.cost = misfit(s)
    if not s.cost < math.inf or s.halt:
        s.cost = math.inf


@inner
def weigh_jacobian(s: Fit) -> None:
    """Multiply the derivatives by the weights, and put the residuals into the row after them.

    A loss is a change to both: it sets `weights`, and the residuals that go with them.
    """
    if s.has_loss:
        model.call(s, TO_LOSS, WEIGH)
    else:
        copy(s.rnew, s.cells[s.n])
    for j in range(s.n):
        weigh(s.cells[j], s.weights if s.has_loss else s.w, s.cells[j])


@inner
def product(a: Array, b: Array) -> float:
    """The inner product of two padded rows."""
    sums = zeros()
    for i in range(0, a.size, WIDTH):
        sums = fma(load(a, i), load(b, i), sums)
    return total(sums)


@inner
def _by_cholesky(s: Fit) -> bool:
    """The triangle from the normal equations, at half the cost of QR. False if that would lose digits."""
    n, S, cells, squares = s.n, s.S, s.cells, s.row
    for j in range(n + 1):
        for k in range(j + 1):
            S[j, k] = product(cells[j], cells[k])
        squares[j] = S[j, j]
    if not cholesky.factorize(S):
        return False
    sound = True
    for j in range(n + 1):
        sound &= _SQUARES[0] < squares[j] < _SQUARES[1]
        sound &= j == n or S[j, j] * S[j, j] > _WELL_CONDITIONED * squares[j]
        for k in range(j):
            S[k, j], S[j, k] = S[j, k], 0.0
    return sound


@inner
def triangularize(s: Fit) -> bool:
    """Put the triangle of the weighted [J r] into S, and say whether it is finite. Overwrites the cells."""
    weigh_jacobian(s)
    if _by_cholesky(s):
        return True
    clear(s.S)
    qr.absorb(s.S, s.cells, s.m)
    return norm(flat(s.S)) < math.inf


@inner
def has_finite_derivatives(s: Fit) -> bool:
    """Whether every derivative is finite at the points that count."""
    for j in range(s.n):
        weigh(s.cells[j], s.w, s.change)
        if not norm(s.change) < math.inf:
            return False
    return True
