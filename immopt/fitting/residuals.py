"""From the model's values and derivatives to weighted residuals and their triangle."""

import math
from typing import Any

from immopt.linalg import cholesky, qr
from immopt.compiler.jit import Array, inner
from immopt.compiler.lanes import WIDTH, fma, load, store, total, where, zeros
from immopt.compiler.primitives import clear, copy, flat
from immopt.linalg.vectors import norm
from immopt.fitting.state import Fit


@inner
def weighted(values: Any, weights: Any) -> Any:
    """Their product in lanes, where a point without weight is 0 whatever its value."""
    return where(weights == 0.0, 0.0, values * weights)


@inner
def measure(s: Fit) -> None:
    """Set `rnew` and `cost` from the values. The cost is not finite if a value that counts is not."""
    values, r = s.cells[s.n], s.rnew
    for i in range(0, r.size, WIDTH):
        store(r, i, weighted(load(values, i) - load(s.y, i), load(s.w, i)))
    s.cost = norm(r)
    if s.gamma < math.inf and s.cost < math.inf:
        huber = 0.0
        for i in range(r.size):
            size = abs(r[i]) / s.gamma
            huber += size * size if size <= 1.0 else 2.0 * size - 1.0
        s.cost = s.gamma * math.sqrt(huber)


@inner
def _weigh(s: Fit) -> None:
    """Multiply the derivatives by the weights, and put the residuals into the row after them.

    A wild point of a Huber fit pulls with the constant force γ and has no curvature. It is given a share of
    the curvature γ/|r| that reweighting would, and the residual that keeps its pull right.
    """
    robust, last = s.gamma < math.inf and not s.verdict, s.cells[s.n]
    if robust:
        copy(s.w, last)
        for i in range(s.m):
            if abs(s.rnew[i]) > s.gamma:
                last[i] *= math.sqrt(s.stiffness * s.gamma / abs(s.rnew[i]))
    cells, length, n = flat(s.cells), last.size, s.n
    for i in range(0, length, WIDTH):
        weights = load(last, i) if robust else load(s.w, i)
        for j in range(n):
            store(cells, j * length + i, weighted(load(cells, j * length + i), weights))
        store(last, i, load(s.rnew, i))
    for i in range(s.m if robust else 0):
        if abs(last[i]) > s.gamma:
            last[i] = math.copysign(math.sqrt(s.gamma / s.stiffness) * math.sqrt(abs(last[i])), last[i])


@inner
def _product(cells: Array, a: int, b: int, length: int) -> float:
    """The inner product of the rows that start at a and b."""
    sums = zeros()
    for i in range(0, length, WIDTH):
        sums = fma(load(cells, a + i), load(cells, b + i), sums)
    return total(sums)


@inner
def _by_cholesky(s: Fit) -> bool:
    """The triangle from the normal equations, at half the cost of QR. False if that would lose digits."""
    n, S, cells, length = s.n, s.S, flat(s.cells), s.w.size
    for j in range(n + 1):
        for k in range(j + 1):
            S[j, k] = _product(cells, j * length, k * length, length)
        s.row[j] = S[j, j]
    if not cholesky.factorize(S):
        return False
    sound = True
    for j in range(n + 1):
        sound &= 1e-250 < s.row[j] < 1e250 and (j == n or S[j, j] * S[j, j] > 1e-4 * s.row[j])
        for k in range(j):
            S[k, j], S[j, k] = S[j, k], 0.0
    return sound


@inner
def triangularize(s: Fit) -> bool:
    """Put the triangle of the weighted [J r] into S, and say whether it is finite. Overwrites the cells."""
    _weigh(s)
    if _by_cholesky(s):
        return True
    clear(s.S)
    qr.absorb(s.S, s.cells, s.m)
    return norm(flat(s.S)) < math.inf


@inner
def has_finite_derivatives(s: Fit) -> bool:
    """Whether every derivative is finite at the points that count."""
    cells, length, poison = flat(s.cells), s.w.size, zeros()
    for i in range(0, length, WIDTH):
        lost = zeros()
        for j in range(s.n):
            lost = fma(load(cells, j * length + i), 0.0, lost)  # NaN if the derivative is not finite.
        poison = poison + where(load(s.w, i) == 0.0, 0.0, lost)
    return total(poison) == 0.0
