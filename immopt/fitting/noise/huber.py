"""Huber's loss: a weighted residual beyond γ counts with its size, not its square."""

import math

from immopt.compiler.jit import Array, Routine, inner
from immopt.compiler.primitives import copy
from immopt.fitting.engine import links, residuals
from immopt.fitting.engine.state import DONE, MEASURE, PREPARE, SCATTER, WEIGH, Fit

CHOOSE = 100  # The task of setting γ from the residuals.
_EFFICIENT = 1.345  # In standard deviations, the γ that has 95% of the efficiency of least squares on normal noise.
_MEDIAN = 0.6745  # Of the size of a standard normal variable.
_BISECTIONS = 40


@inner
def _within(s: Fit, r: Array, band: float) -> int:
    count = 0
    for i in range(s.m):
        count += (abs(r[i]) <= band) & (s.w[i] != 0.0)
    return count


@inner
def _band_for(s: Fit, r: Array, count: float) -> float:
    """The least band that holds so many of the residuals."""
    low, high = 0.0, 0.0
    for i in range(s.m):
        high = max(high, abs(r[i]))
    for _ in range(_BISECTIONS):
        middle = math.sqrt(max(low, 1e-16 * high)) * math.sqrt(high)
        low, high = (low, middle) if _within(s, r, middle) >= count else (middle, high)
    return high


@inner
def _choose(s: Fit, r: Array, skipped: int) -> None:
    """Set γ from the median residual, among those that a fit of so many parameters does not pull to zero."""
    gamma = _EFFICIENT / _MEDIAN * _band_for(s, r, 0.5 * (s.points + skipped))
    s.gamma = max(gamma, 1e-12 * s.size, 1e-300)


@inner
def _variance(s: Fit) -> float:
    """The factor of (JᵀJ)⁻¹: E ψ²/(E ψ′)², with Huber's correction for few points.

    E ψ′ is the share of the residuals within γ. If γ is far under the noise, those are only the ones that the fit has
    pulled to zero. The share is then taken from the density of the others, in a band that holds enough of them.
    """
    gamma = s.gamma
    if s.absolute:  # The expectations for unit normal errors.
        inside = math.erf(gamma / math.sqrt(2.0))
        tails = gamma * gamma * (1.0 - inside) - gamma * math.sqrt(2.0 / math.pi) * math.exp(-0.5 * gamma * gamma)
        return (inside + tails) / (inside * inside)
    squares = 0.0
    for i in range(s.m):
        squares += min(abs(s.r[i]), gamma) ** 2
    count, enough = _within(s, s.r, gamma), s.rank + math.ceil(0.5 * min(s.dof, 3.0 * s.dof ** (2.0 / 3.0)))
    if count < enough:
        inside = (enough - s.rank) / (s.dof + 1.0)
        return (_band_for(s, s.r, enough) / gamma / inside) ** 2 * squares / s.dof
    inside = count / s.points
    correction = 1.0 + s.rank / s.points * (1.0 - inside) / inside
    return (correction / inside) ** 2 * squares / s.dof


@inner
def _weigh(s: Fit) -> None:
    """A wild point pulls with the constant force γ and has no curvature. It is given a share of the curvature γ/|r|
    that reweighting would, and the residual that keeps its pull right."""
    pull = s.cells[s.n]
    copy(s.w, s.weights)
    copy(s.rnew, pull)
    for i in range(0 if s.for_errors else s.m):
        size = abs(pull[i])
        if size > s.gamma:
            s.weights[i] *= math.sqrt(s.stiffness * s.gamma / size)
            pull[i] = math.copysign(math.sqrt(s.gamma / s.stiffness) * math.sqrt(size), pull[i])


def serve(s: Fit) -> int:
    task = s.task
    if task == MEASURE:
        links.evaluate(s)
        if residuals.misfit(s) < math.inf:
            total = 0.0
            for i in range(s.m):
                size = abs(s.rnew[i]) / s.gamma
                total += size * size if size <= 1.0 else 2.0 * size - 1.0
            s.cost = s.gamma * math.sqrt(total)
        else:
            s.cost = math.inf
    elif task == WEIGH:
        _weigh(s)
    elif task == SCATTER and s.deviation < math.inf:
        s.deviation = math.sqrt(_variance(s))
    elif task == CHOOSE:
        _choose(s, s.r, s.rank)
    elif task == PREPARE and s.gamma == 0.0:  # Before any fit, the steps between neighbours bound the noise.
        last = 0.0
        for i in range(s.m):
            s.r[i], last = s.w[i] * (s.y[i] - last), s.y[i] if s.w[i] else last
        _choose(s, s.r, 1)
        s.gamma = max(s.gamma, 1e-3 * s.size / math.sqrt(s.points))
    return DONE


SERVE = Routine(serve, Fit)
