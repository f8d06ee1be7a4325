"""Norms and tests of vectors, and products with a matrix that is stored by columns."""

import math

from immopt.compiler.jit import Array, inner
from immopt.compiler.primitives import axpy, copy, dot


@inner
def largest(a: Array) -> float:
    """‖a‖∞, or NaN if an entry is."""
    top = 0.0
    for i in range(a.size):
        size = abs(a[i])
        if size > top or size != size:
            top = size
    return top


@inner
def norm(a: Array) -> float:
    """‖a‖₂, also where the squares would overflow or underflow."""
    total = 0.0
    if a.size < 8:  # A vector load would have to wait for entries that were just stored one by one.
        for i in range(a.size):
            total += a[i] * a[i]
    else:
        total = dot(a, a)
    if 1e-280 < total < 1e300:
        return math.sqrt(total)
    top = largest(a)
    if not 0.0 < top < math.inf:
        return top
    total = 0.0
    for i in range(a.size):
        total += (a[i] / top) * (a[i] / top)
    return top * math.sqrt(total)


@inner
def half_square(a: Array) -> float:
    """½‖a‖² of a vector of any stride."""
    total = 0.0
    for i in range(a.size):
        total += a[i] * a[i]
    return 0.5 * total


@inner
def gather(a: Array, out: Array) -> None:
    """Copy a vector of any stride into `out`."""
    for i in range(a.size):
        out[i] = a[i]


@inner
def multiply(columns: Array, h: Array, start: Array, out: Array) -> None:
    """out = start + Mh, where the rows of `columns` are the columns of M."""
    copy(start, out)
    for j in range(h.size):
        axpy(h[j], columns[j], out)


@inner
def project(columns: Array, r: Array, out: Array) -> None:
    """out = Mᵀr, where the rows of `columns` are the columns of M."""
    for j in range(out.size):
        out[j] = dot(r, columns[j])


@inner
def gather_columns(M: Array, columns: Array) -> None:
    """Copy the columns of a matrix in any memory order into the rows of `columns`."""
    for first in range(0, M.shape[0], 64):  # A few rows at a time, for the cache.
        rows = M[first : first + 64]
        for j in range(M.shape[1]):
            target = columns[j][first:]
            for i in range(rows.shape[0]):
                target[i] = rows[i, j]
