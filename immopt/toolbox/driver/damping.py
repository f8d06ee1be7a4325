"""The damped step (A + μI)h = −g, and the rules that steer μ.

Equation numbers are those of H.B. Nielsen, Damping Parameter in Marquardt's Method (1999).
"""

import math
from collections.abc import Mapping
from typing import Any

from immopt.base.inputs import real_scalar
from immopt.base.run import Run, log, stops_at_x, try_step
from immopt.compiler.jit import EPS, Array, inner
from immopt.compiler.primitives import copy, dot, flat, scale
from immopt.compiler.state import matrix
from immopt.linalg import cholesky
from immopt.linalg.vectors import largest
from immopt.toolbox.driver import doubts


class Damping(Run):
    tau: float
    mu: float
    nu: float
    relative_mu: float  # μ over `unit`, as `info` gives it.
    thresholds: bool  # Rule (2.4) in place of (2.5).
    rho1: float
    rho2: float
    beta: float
    shrink: float  # The paper's γ.
    power: float  # The paper's p.


class Damped(Damping):
    A = matrix("n", "n")  # Its lower triangle.
    L = matrix("n", "n")
    tile = matrix("n1", "tile")


_RULES = {
    "smooth": {"beta": 2.0, "gamma": 3.0, "p": 3.0},
    "threshold": {"rho1": 0.25, "rho2": 0.75, "beta": 2.0, "gamma": 3.0},
}


def _rule(damping: Any) -> tuple[str, dict[str, float]]:
    """The name and parameters of the rule that the keyword `damping` describes."""
    if isinstance(damping, Mapping):
        given = {str(key).lower(): value for key, value in damping.items()}
        name = given.pop("rule", "threshold" if {"rho1", "rho2"} & given.keys() else "smooth")
        values: Any = ()
    else:
        name, *values = damping if isinstance(damping, tuple | list) and damping else (damping,)
        given = {}
    if not isinstance(name, str) or name.lower() not in _RULES:
        raise ValueError(
            "damping must be 'smooth', 'threshold', ('smooth', beta, gamma, p), "
            f"('threshold', rho1, rho2, beta, gamma) or a dict of those parameters, not {damping!r}"
        )
    name = name.lower()
    defaults = _RULES[name]
    if len(values) > len(defaults) or given.keys() - defaults.keys():
        raise ValueError(f"damping: the {name} rule has the parameters {', '.join(defaults)}; got {damping!r}")
    given.update(zip(defaults, values, strict=False))
    return name, defaults | {key: real_scalar(value, f"damping: {key}") for key, value in given.items()}


def set_rule(s: Damping, damping: Any) -> None:
    """Check the keyword `damping` and put it into the state."""
    name, v = _rule(damping)
    if not (1 < v["beta"] < math.inf and 1 < v["gamma"] < math.inf):
        raise ValueError(f"damping: beta and gamma must exceed 1, but are {v['beta']} and {v['gamma']}")
    s.beta, s.shrink, s.thresholds = v["beta"], v["gamma"], name == "threshold"
    if s.thresholds:
        if not 0 < v["rho1"] < v["rho2"] < 1:
            raise ValueError(f"damping: 0 < rho1 < rho2 < 1 must hold, but they are {v['rho1']} and {v['rho2']}")
        s.rho1, s.rho2 = v["rho1"], v["rho2"]
    elif v["p"] > 0 and v["p"] % 2 == 1:
        s.power = v["p"]
    else:
        raise ValueError(f"damping: p must be a positive odd number, not {v['p']}")


@inner
def start_damping(s: Damping, mu: float) -> None:
    """Set the first μ, and the toolbox's rule unless `set_rule` has chosen one."""
    if s.beta == 0.0:
        s.beta, s.shrink, s.power = 2.0, 3.0, 3.0
    s.mu, s.nu = mu, s.beta


@inner
def grow(s: Damping) -> None:
    """Raise μ after a step that failed."""
    s.mu = max(s.mu, 5e-324) * s.nu  # From an underflow to zero it could not return.
    if not s.thresholds:
        s.nu *= 2.0


@inner
def adapt(s: Damping, rho: float) -> None:
    """Update μ after a step with a positive gain ratio, by (2.4) or (2.5)."""
    if not s.thresholds:
        s.mu *= max(1.0 / s.shrink, 1.0 - (s.beta - 1.0) * (2.0 * rho - 1.0) ** s.power)
        s.nu = s.beta
    elif rho < s.rho1:
        s.mu *= s.beta
    elif rho > s.rho2:
        s.mu /= s.shrink


@inner
def judge(s: Damping, actual: float, predicted: float) -> bool:
    """Update μ from the two gains, and say whether the step is accepted."""
    if actual > 0.0 and predicted > 0.0:
        adapt(s, actual / predicted)
        return True
    grow(s)
    return False


@inner
def predicted_gain(s: Damping) -> float:
    """hᵀ(μh − g)/2, equation (2.3)."""
    return 0.5 * (s.mu * dot(s.h, s.h) - dot(s.h, s.g))


@inner
def actual_gain(r: Array, rnew: Array) -> float:
    """(r − r′)ᵀ(r + r′)/2, which is f − f′ with less cancellation."""
    total = 0.0
    for i in range(r.size):
        total += (r[i] - rnew[i]) * (r[i] + rnew[i])
    return 0.5 * total


@inner
def linearize(s: Damped, J: Array, r: Array) -> None:
    """Set A = JᵀJ, g = Jᵀr and their sizes."""
    cholesky.normal_equations(J, r, s.tile, s.A, s.g)
    s.ng, s.unit = largest(s.g), 0.0
    for j in range(s.n):
        s.unit = max(s.unit, s.A[j, j])


@inner
def log_damped(s: Damping) -> None:
    log(s, (s.f, s.ng, s.mu))


@inner
def damped_solve(s: Damped) -> None:
    """h = −(A + μI)⁻¹g. Raises μ until the matrix is positive definite and not too ill-conditioned."""
    n, top = s.n, largest(flat(s.A))
    while top > 0.0 and s.mu < math.inf:
        copy(s.A, s.L)
        for j in range(n):
            s.L[j, j] += s.mu
        if cholesky.factorize(s.L):
            low, high = math.inf, 0.0
            for j in range(n):
                low, high = min(low, s.L[j, j]), max(high, s.L[j, j])
            if low >= 1e-15 * high:
                scale(-1.0, s.g, s.h)
                cholesky.solve(s.L, s.h)
                return
        s.mu = max(10.0 * s.mu, EPS * top, 5e-324)
    scale(-1.0 / s.mu, s.g, s.h)


@inner
def propose(s: Damped) -> None:
    """Stop on overflow, a small gradient or a small step, or else ask for the damped step."""
    if not stops_at_x(s):
        damped_solve(s)
        try_step(s)


@inner
def report(s: Damping) -> None:
    """Bring the entry of `info` for μ up to date."""
    s.relative_mu = s.mu / s.unit if s.mu != 0.0 else 0.0


def doubt(session: Any) -> str:
    """For the solvers whose state is `Damped`."""
    return doubts.by_curvature(session.s, session.s.A) if doubts.may_have_stalled(session.s) else ""
