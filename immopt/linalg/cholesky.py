"""Normal equations and Cholesky's method: loops for small matrices, BLAS and LAPACK for large ones.

Symmetric matrices are kept in their lower triangle.
"""

import math

from immopt.compiler.jit import Array, inner
from immopt.compiler.primitives import axpy, clear, dot
from immopt.linalg.lapack import LARGE, TRANSPOSED, UPPER, dpotrf, dsyrk

TILE = 256  # Rows of a Jacobian that are worked on at a time, so that they stay in the cache.


@inner
def load_tile(J: Array, r: Array, first: int, tile: Array) -> int:
    """Copy rows of [J r], from `first` on, into the columns of `tile`. Returns how many."""
    n = J.shape[1]
    count = min(tile.shape[1], r.size - first)
    rows, values = J[first:], r[first:]
    for j in range(n):
        for i in range(count):
            tile[j, i] = rows[i, j]
    for i in range(count):
        tile[n, i] = values[i]
    return count


@inner
def normal_equations(J: Array, r: Array, tile: Array, A: Array, g: Array) -> None:
    """A = JᵀJ and g = Jᵀr. Overwrites `tile`, by way of which J's memory order cannot affect rounding."""
    n, first = g.size, 0
    clear(A)
    clear(g)
    while first < r.size:
        count = load_tile(J, r, first, tile)
        first += count
        if n >= LARGE:
            dsyrk(UPPER, TRANSPOSED, n, count, 1.0, tile, tile.shape[1], 1.0, A, n)
        for j in range(n):
            column = tile[j][:count]
            g[j] += dot(column, tile[n])
            if n < LARGE:
                for k in range(j + 1):
                    A[j, k] += dot(column, tile[k])


@inner
def factorize(L: Array) -> bool:
    """Overwrite a symmetric matrix with L of LLᵀ. False if it is not positive definite."""
    n = L.shape[0]
    if n >= LARGE:
        return dpotrf(UPPER, n, L, n) == 0
    for j in range(n):
        for i in range(j, n):
            rest = L[i, j]
            for k in range(j):
                rest -= L[i, k] * L[j, k]
            if i > j:
                L[i, j] = rest / L[j, j]
            elif rest > 0.0:
                L[j, j] = math.sqrt(rest)
            else:
                return False
    return True


@inner
def solve(L: Array, b: Array) -> None:
    """Overwrite b with (LLᵀ)⁻¹b."""
    n = b.size
    for i in range(n):
        b[i] = (b[i] - dot(b[:i], L[i])) / L[i, i]
    for k in range(n):
        i = n - 1 - k
        b[i] /= L[i, i]
        axpy(-b[i], L[i][:i], b)
