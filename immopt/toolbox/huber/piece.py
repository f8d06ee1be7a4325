"""The linear Huber problem, f(z) = Σφ(b − Az) + ½μ‖Lz‖² + cᵀz, and the quadratic piece that z lies in.

The Hessian of a piece, times γ, is RᵀR, where R is the triangle of the active rows of A above √(γμ)·L.
"""

import math

from immopt.base.run import Run
from immopt.compiler.jit import EPS, Array, inner
from immopt.compiler.primitives import axpy, clear, copy, dot, scale
from immopt.compiler.state import indices, matrix, vector
from immopt.linalg import qr
from immopt.linalg.vectors import largest, norm
from immopt.toolbox.huber.objective import classify

RANK_TOLERANCE = 1e-13


class Piecewise(Run):
    gamma: float
    Htype: float
    ridge: float  # μ
    A = matrix("n", "m")  # By columns.
    b = vector("m")
    c = vector("n")
    L = matrix("k", "n")
    widest: float  # ‖A‖∞
    top_b: float  # ‖b‖∞
    lengths = vector("n")  # Of the columns of A above √(γμ)·L.
    widths = vector("m")  # Of the rows of A, each entry in units of its column's length.

    z = vector("n")
    value: float
    flat: bool  # Whether the gradient is zero to rounding.
    residual = vector("m")
    pull = vector("m")
    region = indices("m")
    slope = vector("n")  # γ∇f
    noise = vector("n")  # Its rounding error.

    factorizations: int
    updatable: bool
    factored = indices("m")  # The regions that R belongs to.
    R = matrix("n", "n")
    rank: int
    pivoted = matrix("n", "n")  # R with its columns in `order`.
    order = indices("n")
    floor = vector("n")
    ones = vector("n")
    row = vector("n")
    work = vector("n")
    tile = matrix("n1", "tile")


@inner
def measure(s: Piecewise) -> None:
    """Take the sizes of a new A and b."""
    clear(s.widths)
    clear(s.pull)
    weight = math.sqrt(s.gamma * s.ridge)
    for j in range(s.n):
        column, size = s.A[j], norm(s.A[j])
        for k in range(s.L.shape[0]):
            size = qr.length(size, weight * s.L[k, j])
        s.lengths[j] = size if size > 0.0 else 1.0
        s.ones[j], unit = 1.0, 1.0 / s.lengths[j]
        for i in range(s.m):
            s.widths[i] += abs(column[i]) * unit
            s.pull[i] += abs(column[i])
    s.widest, s.top_b, s.updatable = largest(s.pull), largest(s.b), False


@inner
def scaled_size(s: Piecewise, v: Array) -> float:
    """The largest entry of v, each multiplied by its column's length."""
    top = 0.0
    for j in range(s.n):
        top = max(top, abs(v[j]) * s.lengths[j])
    return top


@inner
def set_slope(s: Piecewise) -> float:
    """γ∇f from the pulls. Returns the terms of f in L and c."""
    extra = dot(s.c, s.z)
    for j in range(s.n):
        s.slope[j] = s.gamma * s.c[j] - dot(s.pull, s.A[j])
    for k in range(s.L.shape[0]):
        entry = dot(s.z, s.L[k])
        extra += 0.5 * s.ridge * entry * entry
        axpy(s.gamma * s.ridge * entry, s.L[k], s.slope)
    return extra


@inner
def evaluate(s: Piecewise) -> None:
    """Find the piece that z lies in, and the value and slope there."""
    copy(s.b, s.residual)
    for j in range(s.n):
        axpy(-s.z[j], s.A[j], s.residual)
    tau = EPS * max(100.0 * s.top_b, 10.0 * s.widest * largest(s.z))
    s.value = classify(s.residual, s.gamma, s.Htype, tau, s.region, s.pull)
    s.value += set_slope(s)
    reach = scaled_size(s, s.z)
    for i in range(s.m):  # From here on `pull` holds the size of its own rounding error, over ε.
        s.pull[i] = abs(s.b[i]) + s.widths[i] * reach if s.region[i] == 0 else s.pull[i]
    error = norm(s.pull) + (reach if s.L.size else 0.0)
    s.flat = True
    for j in range(s.n):
        s.noise[j] = 2.0 * EPS * (s.lengths[j] * error + s.gamma * abs(s.c[j]))
        s.flat = s.flat and abs(s.slope[j]) <= s.noise[j]


@inner
def _absorb_rows(s: Piecewise, only_new: bool) -> None:
    """Add the active rows to R, or those of them that it lacks."""
    count = 0
    for i in range(s.m):
        if s.region[i] == 0 and not (only_new and s.factored[i] == 0):
            for j in range(s.n):
                s.tile[j, count] = s.A[j, i]
            count += 1
        if count == s.tile.shape[1] or (count and i == s.m - 1):
            qr.absorb(s.R, s.tile, count)
            count = 0


@inner
def _remove_row(s: Piecewise, i: int) -> bool:
    """Take row i out of R, as LINPACK does. False if R leans on it too much for that to be accurate."""
    p, spill = s.work, s.row
    for j in range(s.n):
        p[j], spill[j] = s.A[j, i], 0.0
    qr.forward_substitute(s.R, p)
    if not dot(p, p) < 0.9:
        return False
    rest = math.sqrt(1.0 - dot(p, p))
    for k in range(s.n - 1, -1, -1):
        size = qr.length(rest, p[k])
        cosine, sine, rest = rest / size, p[k] / size, size
        for j in range(k, s.n):
            s.R[k, j], spill[j] = cosine * s.R[k, j] - sine * spill[j], cosine * spill[j] + sine * s.R[k, j]
    return True


@inner
def _update(s: Piecewise) -> bool:
    """Bring R to the present active set, if that is safe and cheaper than starting again."""
    active, leaving = 0, 0
    for i in range(s.m):
        active += s.region[i] == 0
        leaving += s.region[i] != 0 and s.factored[i] == 0
    if not s.updatable or 5 * leaving > active:
        return False
    _absorb_rows(s, True)
    for i in range(s.m):
        if s.region[i] != 0 and s.factored[i] == 0 and not _remove_row(s, i):
            return False
    return True


@inner
def reveal_rank(s: Piecewise, R: Array) -> None:
    """Pivot a triangle in place. A column counts if rounding cannot account for its independence."""
    qr.column_norms(R, 0, s.floor)
    scale(RANK_TOLERANCE, s.floor, s.floor)
    s.rank = qr.pivot(R, s.ones, s.floor, s.order, s.work)


@inner
def factorize(s: Piecewise) -> None:
    """R of the present piece, and its pivoted form."""
    if not _update(s):
        clear(s.R)
        _absorb_rows(s, False)
        for k in range(s.L.shape[0]):
            scale(math.sqrt(s.gamma * s.ridge), s.L[k], s.row)
            for j in range(s.n):
                qr.rotate(s.R[j], s.row, j)
        s.factorizations += 1
    copy(s.region, s.factored)
    copy(s.R, s.pivoted)
    reveal_rank(s, s.pivoted)
    s.updatable = s.rank == s.n
