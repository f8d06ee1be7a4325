"""Orthogonal factorizations.

A least squares problem Jh ≈ −r is reduced a tile of rows at a time to the triangle of [J r], of order
n + 1. Its last column holds Qᵀr, and its corner what no step can remove. Q is never formed.
"""

import math

import numpy as np

from immopt.compiler.jit import EPS, Array, Indices, allocating, inner
from immopt.compiler.primitives import axpy, clear, copy, dot, flat, scale, unsigned
from immopt.linalg.cholesky import load_tile
from immopt.linalg.lapack import LARGE, dgelsd, dgesv, dtpqrt
from immopt.linalg.vectors import norm


@inner
def length(a: float, b: float) -> float:
    """√(a² + b²): `hypot`, without its cost where nothing can overflow."""
    total = a * a + b * b
    return math.sqrt(total) if 1e-280 < total < 1e300 else math.hypot(a, b)


@inner
def transpose(M: Array) -> None:
    """Transpose a square matrix in place."""
    for i in range(M.shape[0]):
        for j in range(i):
            M[i, j], M[j, i] = M[j, i], M[i, j]


@allocating
def _absorb_by_lapack(R: Array, tile: Array, count: int) -> None:
    n = R.shape[0]
    work = np.empty((2, 16 * n))
    transpose(R)
    dtpqrt(count, n, 0, 16, R, n, tile, tile.shape[1], work[0], 16, work[1])
    transpose(R)


@inner
def absorb(R: Array, tile: Array, count: int) -> None:
    """Update the triangle R with the rows in the first `count` columns of `tile`, which it overwrites."""
    n = R.shape[0]
    if n >= LARGE:
        _absorb_by_lapack(R, tile, count)
        return
    for k in range(n):  # One Householder reflection of [R[k, k]; column].
        column = tile[k][:count]
        size = norm(column)
        if size == 0.0:
            continue
        beta = -math.copysign(length(R[k, k], size), R[k, k])
        head = R[k, k] - beta
        R[k, k] = beta
        if k + 1 < n and abs(head) > 1e-300:
            scale(1.0 / head, column, column)
            tau = -head / beta
            for j in range(k + 1, n):
                w = tau * (R[k, j] + dot(column, tile[j]))
                R[k, j] -= w
                axpy(-w, column, tile[j])


@inner
def triangularize(J: Array, r: Array, tile: Array, R: Array) -> None:
    """R = the triangle of [J r]. Overwrites `tile`."""
    clear(R)
    first = 0
    while first < r.size:
        count = load_tile(J, r, first, tile)
        absorb(R, tile, count)
        first += count


@inner
def rotate(upper: Array, lower: Array, k: int) -> None:
    """Mix two rows, from column k on, by the Givens rotation that makes lower[k] zero."""
    if lower[k] == 0.0:
        return
    size = length(upper[k], lower[k])
    c, s = upper[k] / size, lower[k] / size
    upper[k], lower[k] = size, 0.0
    a, b = upper[k + 1 :], lower[k + 1 :]
    for j in range(a.size):
        a[j], b[j] = c * a[j] + s * b[j], c * b[j] - s * a[j]


@inner
def column_norms(R: Array, first: int, out: Array) -> None:
    """The norms of R's leading columns, counting the rows from `first` on."""
    n = out.size
    for j in range(first, n):
        total = 0.0
        for i in range(unsigned(first), unsigned(j + 1)):
            total += R[i, unsigned(j)] * R[i, unsigned(j)]
        if 1e-280 < total < 1e300:
            out[j] = math.sqrt(total)
        else:
            out[j] = 0.0
            for i in range(first, j + 1):
                out[j] = length(out[j], R[i, j])


@inner
def pivot(R: Array, unit: Array, floor: Array, order: Indices, work: Array) -> int:
    """Turn a triangle into that of QR with column pivoting, and return its rank.

    The next column is the longest, measured in its `unit`, of those whose part outside the span of the
    earlier ones exceeds its `floor`. `order` receives the permutation; columns past it stay in place.
    """
    n = order.size
    for k in range(n):
        order[k] = k
    for k in range(n):
        column_norms(R, k, work)
        best, top = -1, 0.0
        for j in range(k, n):
            if work[j] > floor[order[j]] and work[j] > top * unit[order[j]]:
                best, top = j, work[j] / unit[order[j]]
        if best < 0:
            return k
        for j in range(best, k, -1):
            order[j - 1], order[j] = order[j], order[j - 1]
            for i in range(best + 1):
                R[i, j - 1], R[i, j] = R[i, j], R[i, j - 1]
        for i in range(best, k, -1):
            rotate(R[i - 1], R[i], k)
    return n


@inner
def back_substitute(R: Array, b: Array) -> None:
    """Overwrite b with T⁻¹b, T being the leading block of R that has b's size."""
    n = b.size
    for k in range(n):
        i = unsigned(n - 1 - k)
        rest = b[i]
        for j in range(unsigned(n - k), unsigned(n)):
            rest -= R[i, j] * b[j]
        b[i] = rest / R[i, i]


@inner
def forward_substitute(R: Array, b: Array) -> None:
    """Overwrite b with T⁻ᵀb, T being the leading block of R that has b's size."""
    n = b.size
    for i in range(n):
        if b[i] != 0.0:
            b[i] /= R[i, i]
            axpy(-b[i], R[i][i + 1 : n], b[i + 1 :])


@inner
def invert(R: Array, n: int, inverse: Array) -> None:
    """Put the inverse of R's leading block of order n into that of `inverse`."""
    clear(inverse)
    for i in range(n):
        inverse[i, i] = 1.0
        forward_substitute(R, inverse[i][:n])


@inner
def condition_bound(R: Array, inverse: Array) -> float:
    """‖T‖_F‖T⁻¹‖_F, at most n times the condition number of R's leading block T. Leaves T⁻¹ in `inverse`."""
    n = inverse.shape[0]
    invert(R, n, inverse)
    size, inverse_size = 0.0, 0.0
    for i in range(n):
        size = length(size, norm(R[i][i:n]))
        inverse_size = length(inverse_size, norm(inverse[i]))
    return size * inverse_size


@allocating
def solve_by_svd(columns: Array, sides: Array) -> float:
    """Overwrite each stretch b of n numbers in `sides` with M⁺b, and return σ_min/σ_max.

    The square matrix M is given by its columns, and is overwritten. Singular values at or under 100ε
    times the largest are dropped.
    """
    n = columns.shape[0]
    count = sides.size // n
    if not norm(flat(columns)) < math.inf:  # LAPACK would print, or never return.
        sides.fill(math.nan)
        return math.nan
    values, work = np.empty(n), np.empty(n * (400 + count) + 1000)
    integers = np.empty(120 * n + 1, np.int64)
    dgelsd(n, n, count, columns, n, sides, n, values, 100 * EPS, integers, work, work.size, integers[1:])
    return values[n - 1] / values[0]


@inner
def minimum_norm_step(R: Array, square: Array, h: Array) -> float:
    """h = −J⁺r from the triangle of [J r], truncated as in `solve_by_svd`. Overwrites `square`.

    Returns σ_min/σ_max, or a lower bound on it if that bound is above 1e-10.
    """
    n = h.size
    for i in range(n):
        h[i] = -R[i, n]
    ratio = 1.0 / condition_bound(R, square)
    if ratio > 1e-10:
        back_substitute(R, h)
        return ratio
    for i in range(n):
        copy(R[i][:n], square[i])
    transpose(square)
    return solve_by_svd(square, h)


@inner
def _identity(M: Array) -> None:
    clear(M)
    for j in range(M.shape[0]):
        M[j, j] = 1.0


@allocating
def pseudo_inverse(columns: Array, square: Array, inverse: Array) -> None:
    """The columns of M⁺ from those of a square M, truncated as in `solve_by_svd`. Overwrites `square`."""
    n = columns.shape[0]
    copy(columns, square)
    _identity(inverse)
    singular = dgesv(n, n, square, n, np.empty(n, np.int64), inverse, n)
    if singular or not norm(flat(columns)) * norm(flat(inverse)) < 1e10:
        copy(columns, square)
        _identity(inverse)
        solve_by_svd(square, flat(inverse))


@inner
def gradient(R: Array, g: Array) -> None:
    """g = Jᵀr from the triangle of [J r]."""
    n = g.size
    for j in range(n):
        total = 0.0
        for i in range(j + 1):
            total += R[i, j] * R[i, n]
        g[j] = total


@inner
def damped_step(R: Array, mu: float, S: Array, row: Array, h: Array) -> None:
    """The solution h of [J; √μ·I]h ≈ [−r; 0] from the triangle of [J r]. Overwrites S and `row`."""
    h.fill(math.sqrt(mu))
    solve_damped(R, S, row, h)


@inner
def solve_damped(R: Array, S: Array, row: Array, h: Array) -> None:
    """Overwrite the diagonal matrix E in h with the solution of [J; E]h ≈ [−r; 0].

    R is the triangle of [J r], and S receives that of the stacked matrix, by Givens rotations.
    """
    n = h.size
    copy(R, S)
    for k in range(n):
        clear(row)
        row[k] = h[k]
        for i in range(k, n):
            rotate(S[i], row, i)
    for k in range(n):
        h[k] = -S[k, n]
    back_substitute(S, h)
