"""Madsen and Nielsen's finite Newton method for the linear Huber problem.

Each iteration takes the Newton direction of the present quadratic piece, and minimizes f exactly along
it. Along a line f′ is piecewise linear, with a kink wherever a residual enters or leaves the band.
"""

import math

from immopt.compiler.jit import Array, inner
from immopt.compiler.primitives import axpy, clear, dot
from immopt.compiler.state import vector
from immopt.linalg import qr
from immopt.linalg.vectors import multiply
from immopt.toolbox.huber.objective import band
from immopt.toolbox.huber.piece import Piecewise, evaluate, factorize, scaled_size


class Newton(Piecewise):
    steps: int
    settled: int  # Newton steps in a row that ended in their own piece, or at a zero gradient.
    unbounded: bool
    exhausted: bool  # The limit on steps, which only rounding could reach, was reached.
    d = vector("n")
    u = vector("m")  # Ad
    kinks = vector("m2")  # A heap of step lengths,
    bends = vector("m2")  # and the change of curvature at each.

    @classmethod
    def derive(cls, sizes: dict[str, int]) -> None:
        super().derive(sizes)
        sizes["m2"] = 2 * sizes["m"]
        sizes.setdefault("k", sizes["n"])


@inner
def direction(s: Newton, allow_null: bool) -> bool:
    """Set d to the Newton step, or if its equations have no solution, to a descent in the null space.

    With the pivoted triangle [T S], they are solvable if g₂ = SᵀT⁻ᵀg₁. Returns True for a null direction.
    """
    n, rank, R, v = s.n, s.rank, s.pivoted, s.work
    for k in range(n):
        v[k] = -s.slope[s.order[k]]
    qr.forward_substitute(R, v[:rank])
    null = False
    for k in range(rank, n):
        j, terms = s.order[k], abs(v[k])
        for i in range(rank):
            v[k] -= R[i, k] * v[i]
            terms += abs(R[i, k] * v[i])
        counts = allow_null and abs(v[k]) > 10.0 * s.noise[j] + 1e-11 * terms
        v[k] = v[k] / s.lengths[j] / s.lengths[j] if counts else 0.0
        null = null or counts
    if null:
        for i in range(rank):
            v[i] = -dot(v[rank:], R[i][rank:])
    qr.back_substitute(R, v[:rank])
    for k in range(n):
        s.d[s.order[k]] = v[k]
    return null


@inner
def _sift(keys: Array, loads: Array, at: int, count: int) -> None:
    """Let entry `at` sink to its place in a heap with the least key on top."""
    key, load = keys[at], loads[at]
    while 2 * at + 1 < count:
        child = 2 * at + 1
        if child + 1 < count and keys[child + 1] < keys[child]:
            child += 1
        if not keys[child] < key:
            break
        keys[at], loads[at], at = keys[child], loads[child], child
    keys[at], loads[at] = key, load


@inner
def _collect_kinks(s: Newton, after: float, until: float) -> int:
    """Make a heap of the kinks within (after, until], and return their number."""
    low, high = band(s.gamma, s.Htype)
    count = 0
    for i in range(s.m):
        u = s.u[i]
        if u == 0.0:
            continue
        near, far, side = (high, low, s.region[i]) if u > 0.0 else (low, high, -s.region[i])
        enters, leaves = (s.residual[i] - near) / u, (s.residual[i] - far) / u
        if side > 0 and after < enters <= until:
            s.kinks[count], s.bends[count], count = enters, u * u, count + 1
        if side >= 0 and after < leaves <= until and leaves < math.inf:
            s.kinks[count], s.bends[count], count = leaves, -u * u, count + 1
    for at in range(count // 2 - 1, -1, -1):
        _sift(s.kinks, s.bends, at, count)
    return count


@inner
def _falls_for_ever(s: Newton) -> bool:
    """Whether f still falls along d, beyond rounding, past the last kink."""
    low, high = band(s.gamma, s.Htype)
    slope, terms = s.gamma * dot(s.c, s.d), 0.0
    reach = scaled_size(s, s.d)
    for j in range(s.n):
        terms += s.gamma * abs(s.c[j]) * reach / s.lengths[j]
    for i in range(s.m):
        if s.u[i] != 0.0:
            slope -= s.u[i] * (low if s.u[i] > 0.0 else high)
    return slope < -1e-10 * terms


@inner
def _set_image(s: Newton, null: bool) -> float:
    """u = Ad, less what is only rounding error. Returns the curvature of the term in L."""
    clear(s.u)
    multiply(s.A, s.d, s.u, s.u)
    noise, curvature = (1e-12 if null else 1e-14) * scaled_size(s, s.d), 0.0
    for i in range(s.m):
        if (null and s.region[i] == 0) or abs(s.u[i]) <= noise * s.widths[i]:
            s.u[i] = 0.0
    for k in range(0 if null else s.L.shape[0]):
        curvature += s.gamma * s.ridge * dot(s.d, s.L[k]) ** 2
    return curvature


@inner
def _line_minimum(s: Newton, null: bool) -> float:
    """The α that minimizes f(z + αd), found by walking the kinks in order; infinity if there is none."""
    base = _set_image(s, null)
    alpha, slope, curvature, moving = 0.0, dot(s.slope, s.d), base, 0
    if not slope < 0.0:
        return 0.0
    for i in range(s.m):
        if s.region[i] == 0 and s.u[i] * s.u[i] != 0.0:
            curvature, moving = curvature + s.u[i] * s.u[i], moving + 1
    for after, until in ((-math.inf, 2.0), (2.0, math.inf)):  # Most searches end in the first stretch.
        count = _collect_kinks(s, after, until)
        while count:
            kink, bend = max(s.kinks[0], alpha), s.bends[0]
            if slope + curvature * (kink - alpha) >= 0.0:
                return alpha - slope / curvature
            slope, alpha = slope + curvature * (kink - alpha), kink
            moving += int(bend > 0.0) - int(bend < 0.0)
            curvature = max(curvature + bend, base) if moving else base
            count -= 1
            s.kinks[0], s.bends[0] = s.kinks[count], s.bends[count]
            _sift(s.kinks, s.bends, 0, count)
        if curvature > 0.0 and alpha - slope / curvature <= until:
            return alpha - slope / curvature
    return math.inf if _falls_for_ever(s) else alpha


@inner
def start(s: Newton) -> bool:
    """Evaluate the starting z. True if there is anything to do."""
    s.steps, s.settled = 0, 0
    evaluate(s)
    return not s.flat


@inner
def iterate(s: Newton) -> bool:
    """Take one step. True if another is needed."""
    factorize(s)
    null = direction(s, True)
    alpha = _line_minimum(s, null)
    if null and alpha == 0.0:
        null = direction(s, False)
        alpha = _line_minimum(s, null)
    if not 0.0 < alpha < math.inf:
        s.unbounded = alpha == math.inf
        return False
    axpy(alpha, s.d, s.z)
    s.steps += 1
    evaluate(s)
    stayed = not null
    for i in range(s.m):
        stayed &= s.region[i] == s.factored[i]
    # A Newton step that stays in its piece ends at the minimizer. One more removes its rounding errors.
    s.settled = s.settled + 1 if stayed or s.flat else 0
    s.exhausted = s.steps >= 1000 + 20 * (s.m + s.n)
    return not ((stayed and s.flat) or s.settled == 2 or s.exhausted)
