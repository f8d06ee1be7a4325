"""From the model's values and derivatives to weighted residuals and their triangle."""

import math

from immopt.core import cholesky, qr
from immopt.core.jit import inner
from immopt.core.primitives import clear, copy, dot, flat
from immopt.core.vectors import norm
from immopt.fitting.state import Fit


@inner
def measure(s: Fit) -> None:
    """Set `rnew` and `cost` from the values. The cost is not finite if a value that counts is not."""
    values, r = s.cells[s.n], s.rnew
    for i in range(r.size):
        difference = s.w[i] * (values[i] - s.y[i])
        r[i] = difference if s.w[i] != 0.0 else 0.0
    s.cost = norm(r)
    if s.gamma < math.inf and s.cost < math.inf:
        total = 0.0
        for i in range(r.size):
            size = abs(r[i]) / s.gamma
            total += size * size if size <= 1.0 else 2.0 * size - 1.0
        s.cost = s.gamma * math.sqrt(total)


@inner
def _weigh(s: Fit) -> None:
    """Multiply the derivatives by the weights, and put the residuals into the row after them.

    A wild point of a Huber fit pulls with the constant force γ and has no curvature. It is given a share of
    the curvature γ/|r| that reweighting would, and the residual that keeps its pull right.
    """
    robust, last = s.gamma < math.inf and not s.verdict, s.cells[s.n]
    if robust or not s.plain:
        copy(s.w, last)
        for i in range(s.m if robust else 0):
            if abs(s.rnew[i]) > s.gamma:
                last[i] *= math.sqrt(s.stiffness * s.gamma / abs(s.rnew[i]))
        for j in range(s.n):
            column = s.cells[j][: s.m]
            for i in range(column.size):
                weighted = column[i] * last[i]
                column[i] = weighted if last[i] != 0.0 else 0.0
    copy(s.rnew, last)
    for i in range(s.m if robust else 0):
        if abs(last[i]) > s.gamma:
            last[i] = math.copysign(math.sqrt(s.gamma / s.stiffness) * math.sqrt(abs(last[i])), last[i])


@inner
def _by_cholesky(s: Fit) -> bool:
    """The triangle from the normal equations, at half the cost of QR. False if that would lose digits."""
    n, S = s.n, s.S
    for j in range(n + 1):
        column = s.cells[j][: s.m]
        for k in range(j + 1):
            S[j, k] = dot(column, s.cells[k])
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
    for j in range(s.n):
        if not abs(dot(s.w, s.cells[j])) < math.inf:
            for i in range(s.m):
                if s.w[i] != 0.0 and not math.isfinite(s.cells[j, i]):
                    return False
    return True
