"""Variable projection for a sum of exponentials: the residual r(z) = y − F(z)c(z), and its Jacobian.

With Gⱼ = ∂Fⱼ/∂zⱼ and P the projection away from F's columns, Golub and Pereyra give
∂r/∂zⱼ = −cⱼPGⱼ − (Gⱼᵀr)·F(FᵀF)⁻¹eⱼ. Every vector in that lies in the span of [F G y], so one QR of
that matrix gives r and J in orthonormal coordinates, in a few numbers each.
"""

import math

from immopt.base.run import Run
from immopt.compiler.jit import EPS, inner
from immopt.compiler.primitives import axpy, clear, copy
from immopt.compiler.state import matrix, vector
from immopt.linalg import qr


class Projection(Run):
    q: int  # Columns of F: n exponentials, and perhaps a constant.
    t = vector("m")
    y = vector("m")  # Weighted, like F and r.
    w = vector("m")
    F = matrix("q", "m")  # By columns.
    cnew = vector("q")
    rnew = vector("m")
    columns = matrix("span", "tile")
    R = matrix("span", "span")
    inverse = matrix("q", "q")
    J = matrix("span", "n")
    coordinates = vector("span")  # Of r.

    @classmethod
    def derive(cls, sizes: dict[str, int]) -> None:
        super().derive(sizes)
        sizes["span"] = sizes["q"] + sizes["n"] + 1


@inner
def _triangularize(s: Projection) -> None:
    clear(s.R)
    for first in range(0, s.m, s.columns.shape[1]):
        t = s.t[first : first + s.columns.shape[1]]
        for j in range(s.q):
            copy(s.F[j][first : first + t.size], s.columns[j])
        for j in range(s.n):
            for i in range(t.size):
                s.columns[s.q + j, i] = -t[i] * s.columns[j, i]
        copy(s.y[first : first + t.size], s.columns[s.q + s.n])
        qr.absorb(s.R, s.columns, t.size)


@inner
def _has_full_rank(s: Projection) -> bool:
    """Whether the reciprocal condition number of F's triangle, in the 1-norm, is large enough."""
    qr.invert(s.R, s.q, s.inverse)
    size, inverse_size = 0.0, 0.0
    for j in range(s.q):
        total, inverse_total = 0.0, 0.0
        for i in range(j + 1):
            total, inverse_total = total + abs(s.R[i, j]), inverse_total + abs(s.inverse[i, j])
        if not total + inverse_total < math.inf:
            return False
        size, inverse_size = max(size, total), max(inverse_size, inverse_total)
    return size * inverse_size * max(s.q, 10) * EPS <= 1.0


@inner
def project(s: Projection) -> bool:
    """Find c and r at z = xnew. False if the basis is rank deficient there."""
    for j in range(s.q):
        z, column = s.xnew[j] if j < s.n else 0.0, s.F[j]
        for i in range(s.m):
            exponent = -z * s.t[i]
            column[i] = s.w[i] * math.exp(exponent) if exponent < 709.0 else math.inf
    _triangularize(s)
    if not _has_full_rank(s):
        return False
    for j in range(s.q):
        s.cnew[j] = s.R[j, s.q + s.n]
    qr.back_substitute(s.R, s.cnew)
    copy(s.y, s.rnew)
    for j in range(s.q):
        axpy(-s.cnew[j], s.F[j], s.rnew)
    return True


@inner
def differentiate(s: Projection) -> None:
    """J and r of the last projection, in its orthonormal coordinates."""
    q, last = s.q, s.q + s.n
    for j in range(s.n):
        overlap = 0.0  # Gⱼᵀr
        for i in range(q, last + 1):
            s.coordinates[i] = s.R[i, last]
            s.J[i, j] = -s.cnew[j] * s.R[i, q + j]
            overlap += s.R[i, q + j] * s.R[i, last]
        for i in range(q):
            s.J[i, j] = -overlap * s.inverse[j, i]
