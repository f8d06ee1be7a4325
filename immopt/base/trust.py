"""Moré's trust region step: the p that minimizes ‖r + Jp‖ with ‖Dp‖ ≤ Δ, and the rule for Δ.

Equation numbers are those of J.J. Moré, The Levenberg-Marquardt Algorithm: Implementation and Theory
(1978). JᵀJ is never formed. `tmarquardt` and `fit` share this.
"""

import math

from immopt.compiler.jit import inner
from immopt.compiler.primitives import dot
from immopt.compiler.state import State, indices, matrix, vector
from immopt.linalg import qr
from immopt.linalg.vectors import norm


class Trust(State):
    n: int
    Delta: float
    lam: float  # λ
    nr: float  # ‖r‖
    nJp: float  # ‖Jp‖
    nDp: float  # ‖Dp‖
    rank: int
    x = vector("n")
    h = vector("n")  # The step from x.
    D = vector("n")
    lengths = vector("n")  # Of J's columns.
    R = matrix("n1", "n1")  # The triangle of [J r], with J's columns in `order`.
    order = indices("n")
    S = matrix("n1", "n1")  # The triangle of R above √λ·D.
    p = vector("n")  # The step, in `order`.
    q = vector("n")
    row = vector("n1")


@inner
def pivot(s: Trust, tolerance: float) -> None:
    """Pivot R. A column counts towards the rank if this fraction of it is independent of the earlier ones."""
    for j in range(s.n):
        s.q[j] = tolerance * s.lengths[j]
    s.rank = qr.pivot(s.R, s.lengths, s.q, s.order, s.p)


@inner
def solve(s: Trust, lam: float) -> None:
    """p, ‖Dp‖ and ‖Jp‖ at this λ, by (3.5). At λ = 0 it is the Gauss-Newton step."""
    n = s.n
    if lam > 0.0:
        for k in range(n):
            s.p[k] = math.sqrt(lam) * s.D[s.order[k]]
        qr.solve_damped(s.R, s.S, s.row, s.p)
    else:
        for k in range(n):
            s.p[k] = -s.R[k, n] if k < s.rank else 0.0
        qr.back_substitute(s.R, s.p[: s.rank])
    for k in range(n):
        s.q[k] = s.D[s.order[k]] * s.p[k]
    s.nDp = norm(s.q)
    s.nJp = _image_norm(s) if lam > 0.0 else _projection_norm(s)


@inner
def _steepness(s: Trust, lam: float) -> float:
    """−φ′/‖Dp‖ for the last `solve`, where φ = ‖Dp‖ − Δ."""
    for k in range(s.n):
        scaling = s.D[s.order[k]]
        s.q[k] = scaling * (scaling * s.p[k] / s.nDp)
    qr.forward_substitute(s.S if lam > 0.0 else s.R, s.q)
    return dot(s.q, s.q)


@inner
def _scaled_gradient_norm(s: Trust) -> float:
    for k in range(s.n):
        total = 0.0
        for i in range(k + 1):
            total += s.R[i, k] / s.D[s.order[k]] * s.R[i, s.n]
        s.q[k] = total
    return norm(s.q)


@inner
def _hebden(s: Trust) -> None:
    """Find a λ > 0 with |φ| ≤ 0.1Δ, by algorithm (5.5)."""
    low = (1.0 - s.Delta / s.nDp) / _steepness(s, 0.0) if s.rank == s.n else 0.0
    low, high = low if low < math.inf else 0.0, _scaled_gradient_norm(s) / s.Delta
    lam = s.lam
    for _ in range(60):
        if not low < lam < high:
            lam = max(0.001 * high, math.sqrt(low) * math.sqrt(high))
        s.lam = lam
        solve(s, lam)
        phi = s.nDp - s.Delta
        if abs(phi) <= 0.1 * s.Delta or not lam > 1e-300:
            return
        newton = phi / s.nDp / _steepness(s, lam)  # −φ/φ′
        if phi < 0.0:
            high = lam
        low = max(low, lam + newton)
        lam += s.nDp / s.Delta * newton  # (5.4)


@inner
def _image_norm(s: Trust) -> float:
    """‖Jp‖. Overwrites q."""
    for k in range(s.n):
        total = 0.0
        for j in range(k, s.n):
            total += s.R[k, j] * s.p[j]
        s.q[k] = total
    return norm(s.q)


@inner
def _projection_norm(s: Trust) -> float:
    """‖Jp‖ of the Gauss-Newton step, which is in R already. Overwrites q."""
    for k in range(s.n):
        s.q[k] = s.R[k, s.n] if k < s.rank else 0.0
    return norm(s.q)


@inner
def constrain(s: Trust) -> None:
    """From the Gauss-Newton step in p, make the step h within the trust region: 7.1(a)."""
    if s.nDp <= 1.1 * s.Delta:
        s.lam = 0.0
    else:
        _hebden(s)
    for k in range(s.n):
        s.h[s.order[k]] = s.p[k]


@inner
def model_terms(s: Trust) -> tuple[float, float]:
    """‖Jp‖²/‖r‖² and λ‖Dp‖²/‖r‖². The predicted relative reduction is the first plus twice the second."""
    a, b = s.nJp / s.nr, math.sqrt(s.lam) * s.nDp / s.nr
    return a * a, b * b


@inner
def update_radius(s: Trust, actual: float, predicted: float, descent: float) -> float:
    """Apply 7.1(d) and return ρ. The arguments are reductions of ‖r‖², and −pᵀJᵀr, all over ‖r‖²."""
    rho = actual / predicted if actual > 0.0 and predicted > 0.0 else 0.0
    if rho <= 0.25:
        mu = 0.5 if actual >= 0.0 else 0.5 * descent / (descent - 0.5 * actual)  # (4.5)
        mu = min(mu, 0.5) if mu > 0.1 and actual > -99.0 else 0.1
        s.Delta *= mu
        s.lam /= mu
    elif rho >= 0.75 or s.lam == 0.0:
        s.Delta = 2.0 * s.nDp
        s.lam *= 0.5
    return rho


@inner
def scaled_norm(s: Trust) -> float:
    """‖Dx‖. Overwrites q."""
    for j in range(s.n):
        s.q[j] = s.D[j] * s.x[j]
    return norm(s.q)
