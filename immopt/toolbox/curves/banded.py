"""The least squares problem for a spline's coefficients, in time and memory linear in their number.

End conditions tie the first and last three coefficients together: c_ends = offset + Zv, with v free.
The unknowns are the inner coefficients and then v, so the triangular factor is [B C; 0 T], where B has
four diagonals and C and T have at most six columns.
"""

import math

from immopt.compiler.jit import Array, inner, kernel
from immopt.compiler.primitives import axpy, clear, copy, dot
from immopt.compiler.state import State, matrix, vector
from immopt.linalg import qr

_BAND = 4


class Banded(State):
    count: int  # Coefficients.
    inner: int  # Those that are not at an end.
    free: int  # Entries of v.
    Z = matrix("ends", "free")
    offset = vector("ends")
    B = matrix("inner", "width")  # A row is four entries from the diagonal on, then C's, then the right side.
    T = matrix("free1", "free1")  # With the right side, and in its corner the norm of the residual.
    row = vector("width")
    v = vector("free")
    c = vector("count")
    variance = vector("count")  # The diagonal of the inverse of the normal matrix.
    V = matrix("inner", "band")  # The band of (BᵀB)⁻¹.
    W = matrix("inner", "free")  # B⁻¹C

    @classmethod
    def derive(cls, sizes: dict[str, int]) -> None:
        ends, free = min(6, sizes["count"]), sizes["free"]
        sizes.update(ends=ends, inner=sizes["count"] - ends, free1=free + 1, band=_BAND, width=_BAND + free + 1)


@inner
def _add_equation(s: Banded, first: int, equation: Array) -> None:
    """Rotate an equation in coefficients `first` to `first` + 3 into the factor."""
    row, border = s.row, s.row[_BAND:]
    clear(row)
    border[s.free] = equation[4]
    start = max(first - 3, 0)
    for k in range(4):
        j = first + k
        if 3 <= j < 3 + s.inner:
            row[j - 3 - start] = equation[k]
        else:
            end = j if j < 3 else j - s.inner
            axpy(equation[k], s.Z[end], border)
            border[s.free] -= equation[k] * s.offset[end]
    for j in range(start, min(first + 1, s.inner)):
        qr.rotate(s.B[j], row, 0)
        row[0], row[1], row[2], row[3] = row[1], row[2], row[3], 0.0
    for k in range(s.free + 1):
        qr.rotate(s.T[k], border, k)


@kernel
def factorize(s: Banded, equations: Array) -> float:
    """Factorize five equations for each interval. Returns the least diagonal entry, in absolute value."""
    clear(s.B)
    clear(s.T)
    for k in range(equations.shape[0]):
        if dot(equations[k], equations[k]) != 0.0 or equations[k, k % 5] != 0.0:
            _add_equation(s, k // 5, equations[k])
    least = math.inf
    for j in range(s.inner):
        least = min(least, abs(s.B[j, 0]))
    for k in range(s.free):
        least = min(least, abs(s.T[k, k]))
    return least


@inner
def _border_variance(s: Banded, factors: Array) -> float:
    """‖T⁻ᵀa‖²: the variance of aᵀv."""
    work = s.row[: s.free]
    copy(factors, work)
    qr.forward_substitute(s.T, work)
    return dot(work, work)


@inner
def _solve_row(s: Banded, j: int) -> None:
    """Row j of the back substitution for c and W, and of Takahashi's recurrence for V."""
    row, reach = s.B[j], min(_BAND, s.inner - j)
    total = row[_BAND + s.free] - dot(s.v, row[_BAND:])
    axpy(1.0 / row[0], row[_BAND : _BAND + s.free], s.W[j])
    for k in range(1, reach):
        total -= row[k] * s.c[3 + j + k]
        axpy(-row[k] / row[0], s.W[j + k], s.W[j])
    s.c[3 + j] = total / row[0]
    for d in range(reach - 1, -1, -1):
        total = 1.0 / row[0] if d == 0 else 0.0
        for k in range(1, reach):
            total -= row[k] * s.V[j + min(k, d), abs(k - d)]
        s.V[j, d] = total / row[0]
    s.variance[3 + j] = s.V[j, 0] + _border_variance(s, s.W[j])


@kernel
def solve(s: Banded) -> None:
    """The coefficients and their variances, from the factor."""
    for k in range(s.free):
        s.v[k] = s.T[k, s.free]
    qr.back_substitute(s.T, s.v)
    for end in range(s.offset.size):
        j = end if end < 3 else end + s.inner
        s.c[j], s.variance[j] = s.offset[end] + dot(s.v, s.Z[end]), _border_variance(s, s.Z[end])
    for j in range(s.inner - 1, -1, -1):
        _solve_row(s, j)
