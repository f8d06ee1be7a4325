"""The covariance of the fitted parameters, from the triangle of the Jacobian at the solution."""

import math

from immopt.linalg import qr
from immopt.compiler.jit import inner
from immopt.compiler.primitives import clear, dot
from immopt.fitting.bounds import factorize_free
from immopt.fitting.state import Fit


@inner
def is_dead(s: Fit, j: int) -> bool:
    """Whether the model does not depend on parameter j, or has all but ceased to."""
    length = s.lengths[j]
    return length == 0.0 or (length <= 1e-8 * s.longest[j] and length * abs(s.x[j]) <= 1e-8 * s.size)


@inner
def _huber_variance(s: Fit) -> float:
    """The factor of (JᵀJ)⁻¹ for Huber's estimator: E ψ²/(E ψ′)², with his correction for few points."""
    gamma = s.gamma
    if s.absolute:  # The expectations for unit normal errors.
        inside = math.erf(gamma / math.sqrt(2.0))
        tails = gamma * gamma * (1.0 - inside) - gamma * math.sqrt(2.0 / math.pi) * math.exp(-0.5 * gamma * gamma)
        return (inside + tails) / (inside * inside)
    squares, active = 0.0, 0
    for i in range(s.m):
        squares += min(abs(s.r[i]), gamma) ** 2
        active += s.w[i] != 0.0 and abs(s.r[i]) <= gamma
    inside = max(active, 1) / s.points
    correction = 1.0 + s.rank / s.points * (1.0 - inside) / inside
    return (correction / inside) ** 2 * squares / s.dof


@inner
def _deviation(s: Fit) -> float:
    """The standard deviation of a weighted residual."""
    if s.dof <= 0 and not s.absolute:
        return math.inf
    if s.gamma < math.inf:
        return math.sqrt(_huber_variance(s))
    return 1.0 if s.absolute else s.nr / math.sqrt(s.dof)


@inner
def estimate(s: Fit) -> None:
    """Set `root`, `undetermined`, `dof` and `rss`.

    With the pivoted triangle [T S], the columns of T⁻¹S tell which parameters can trade off against the
    ones past the rank. The others have the covariance (TᵀT)⁻¹ whatever those do.
    """
    for j in range(s.n):
        s.frozen[j] = is_dead(s, j)
    factorize_free(s)
    rank = s.rank
    s.dof, s.rss = s.points - rank, dot(s.r, s.r)
    deviation = _deviation(s)
    qr.invert(s.R, rank, s.S)
    clear(s.root)
    for i in range(s.n):
        j = s.order[i]
        s.undetermined[j] = i >= rank or deviation == math.inf
        for k in range(i, rank if deviation < math.inf else 0):
            s.root[j, k] = deviation * s.S[i, k]
        for k in range(rank, s.n if i < rank else 0):
            trade = 0.0
            for between in range(i, rank):
                trade += s.S[i, between] * s.R[between, k]
            if abs(trade) * s.lengths[j] > math.sqrt(s.tolerance) * s.lengths[s.order[k]]:
                s.undetermined[j] = 1
