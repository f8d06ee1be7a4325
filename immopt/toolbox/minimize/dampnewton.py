"""Newton's method, damped as in Marquardt's: each round solves (H + μI)h = −g."""

import math
from collections.abc import Callable
from typing import Any, Literal, overload

from immopt.base.run import (
    ASYMMETRY,
    MAXEVAL,
    accept,
    finish,
    gradient_fault,
    matrix_fault,
    note_fault,
    status,
)
from immopt.compiler.jit import EPS, Array, inner, kernel
from immopt.linalg.vectors import gather, largest, norm
from immopt.toolbox.driver.damping import (
    Damped,
    adapt,
    doubt,
    grow,
    log_damped,
    predicted_gain,
    propose,
    report,
    start_damping,
)
from immopt.toolbox.driver.embedded import embed
from immopt.toolbox.driver.function import HESSIAN
from immopt.toolbox.driver.session import Session, Solver
from immopt.toolbox.driver.typed import Logged, Solved
from immopt.toolbox.minimize.info import DampnewtonInfo

_NOT_SYMMETRIC = -5


@inner
def _symmetry_fault(s: Damped, H: Array) -> int:
    top = 0.0
    for i in range(s.n):
        for j in range(s.n):
            top = max(top, abs(H[i, j]))
    unit, size, skew = 1.0 / max(top, 1e-300), 0.0, 0.0
    for i in range(s.n):
        for j in range(s.n):
            entry, excess = unit * H[i, j], unit * (H[i, j] - H[j, i])
            size, skew = size + entry * entry, skew + excess * excess
    if math.sqrt(skew) > 10.0 * EPS * math.sqrt(size):
        note_fault(s, ASYMMETRY, 0, 0, math.sqrt(skew / size))
        return _NOT_SYMMETRIC
    return 0


@inner
def _go(s: Damped, f: float, g: Array, H: Array) -> None:
    """Accept the point, with H symmetrized and its largest absolute row sum as the unit of μ."""
    accept(s, f)
    gather(g, s.g)
    s.ng, s.unit = largest(s.g), 0.0
    for i in range(s.n):
        total = 0.0
        for j in range(s.n):
            s.A[i, j] = 0.5 * H[i, j] + 0.5 * H[j, i]
            total += abs(s.A[i, j])
        s.unit = max(s.unit, total)


@inner
def _judge(s: Damped, f: float, g: Array) -> bool:
    """Update μ, and say whether the step is accepted. A smaller gradient can excuse a rise in f."""
    predicted = predicted_gain(s)
    if f < s.f and predicted > 0.0:
        adapt(s, (s.f - f) / predicted)
        return True
    grow(s)
    decrease = 0.0
    for j in range(s.n):
        decrease += (s.g[j] + g[j]) * (s.g[j] - g[j])
    return f < s.f or (f <= s.f + abs(s.f) * (1.0 + 100.0 * EPS) and decrease > 0.0)


@kernel
def step(s: Damped, f: float, g: Array, H: Array) -> int:
    fault = gradient_fault(s, f, g) or matrix_fault(s, H, s.n) or _symmetry_fault(s, H)
    if fault:
        finish(s, fault)
        return status(s)
    first = not s.started
    if first or _judge(s, f, g):
        _go(s, f, g, H)
        if first:
            mu = s.tau * s.unit
            start_damping(s, mu if mu > 0.0 else s.ng / max(norm(s.x), math.sqrt(EPS)))
        log_damped(s)
    if s.evaluations >= s.maxeval and not (first and s.ng <= s.tolg):
        finish(s, MAXEVAL)
    else:
        propose(s)
    report(s)
    return status(s)


_SOLVER = Solver(
    "dampnewton", Damped, step, HESSIAN, DampnewtonInfo, ("f", "ng", "mu"), {"mu": "relative_mu"}, doubt=doubt
)


@overload
def dampnewton(fun: Callable[..., Any], x0: Any, opts: Any = None, *args: Any, nargout: Literal[2] = 2) -> Solved: ...
@overload
def dampnewton(fun: Callable[..., Any], x0: Any, opts: Any = None, *args: Any, nargout: Literal[3]) -> Logged: ...
@overload
def dampnewton(fun: Callable[..., Any], x0: Any, opts: Any = None, *args: Any, nargout: int) -> Any: ...
def dampnewton(fun: Callable[..., Any], x0: Any, opts: Any = None, *args: Any, nargout: int = 2) -> Any:
    """Minimize f(x) by the damped Newton method.

    Parameters
    ----------
    fun : callable
        ``f, g, H = fun(x, *args)``: the value, gradient and Hessian.
    x0 : array_like
    opts : vector, dict or Struct, optional
        ``[tau, tolg, tolx, maxeval]``, by default 1e-3, 1e-4, 1e-8 and 100.
    nargout : int
        3 adds `perf`, and makes x the iterates in columns.

    Returns
    -------
    x : ndarray
    info : Info
        ``[f, ng, dx, mu, iterations, evaluations, stop]``. Stop 1 is a small gradient, 2 a small step
        and 3 `maxeval`; a negative code is a failure.
    perf : Struct
        `f`, `ng` and `mu` at each iterate.

    Notes
    -----
    As in the toolbox, a step that raises f to f′ is accepted if it shortens the gradient and f′ ≤ f + |f|. `info.mu` is
    μ/‖H‖∞. Stop −5 also means that H is not symmetric.

    Examples
    --------
    >>> import numpy as np
    >>> from immopt import dampnewton
    >>> dampnewton(lambda x: (np.exp(x) - 2 * x, np.exp(x) - 2, np.exp(x)), 0).x.round(4)
    array([0.6931])
    """
    session = Session(_SOLVER, fun, x0, opts, args, nargout)
    session.run()
    return session.results()


embed(dampnewton, _SOLVER)
