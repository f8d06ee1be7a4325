"""Nonlinear Huber estimation: Marquardt's loop, in which each step solves a linear Huber problem."""

from collections.abc import Callable
from typing import Any, Literal, overload

from immopt.base.run import (
    MAXEVAL,
    SMALL_GRADIENT,
    accept,
    finish,
    residual_fault,
    status,
    stops_at_x,
    try_step,
)
from immopt.compiler.jit import Array, inner, kernel
from immopt.compiler.primitives import clear, copy, dot, scale
from immopt.compiler.state import indices, vector
from immopt.linalg.vectors import gather, gather_columns, largest
from immopt.toolbox.driver import doubts
from immopt.toolbox.driver.damping import Damping, judge, log_damped, report, start_damping
from immopt.toolbox.driver.function import JACOBIAN
from immopt.toolbox.driver.results import outputs
from immopt.toolbox.driver.session import Session, Solver
from immopt.toolbox.driver.typed import HuberSolved
from immopt.toolbox.huber import newton
from immopt.toolbox.huber.objective import active_set, allowance, classify, gamma_too_small, gradient
from immopt.toolbox.huber.piece import measure
from immopt.toolbox.leastsq.info import MarquardtInfo

_SMALL_GAMMA = -100  # Never reported: it becomes an error.


class Nonlinhuber(newton.Newton, Damping):
    """The linear problem has A = J and b = r, so its z is −h."""

    least: float  # The rounding allowance, which γ must reach.
    rnew = vector("m")
    region_at_x = indices("m")


@inner
def _go(s: Nonlinhuber, f: float, J: Array) -> None:
    accept(s, f)
    copy(s.rnew, s.b)
    copy(s.region, s.region_at_x)
    gather_columns(J, s.A)
    gradient(J, s.gamma, s.region, s.pull, s.g)
    s.ng = largest(s.g)


@inner
def _begin(s: Nonlinhuber) -> None:
    for j in range(s.n):
        s.L[j, j] = 1.0
        s.unit = max(s.unit, dot(s.A[j], s.A[j]))
    start_damping(s, s.tau * s.unit)


@inner
def _propose(s: Nonlinhuber) -> None:
    if not stops_at_x(s):
        s.ridge = s.mu
        clear(s.z)
        measure(s)
        more = newton.start(s)
        while more:
            more = newton.iterate(s)
        scale(-1.0, s.z, s.h)
        try_step(s)


@inner
def _choose_gamma(s: Nonlinhuber) -> None:
    """The default γ makes every residual active. The toolbox then evaluates x0 again."""
    s.gamma = largest(s.rnew)
    if s.gamma == 0.0:
        log_damped(s)
        finish(s, SMALL_GRADIENT)


@inner
def _take(s: Nonlinhuber, J: Array) -> None:
    f, first = classify(s.rnew, s.gamma, s.Htype, s.least, s.region, s.pull), not s.started
    if first or judge(s, s.f - f, s.f - s.value):
        _go(s, f, J)
        if first:
            _begin(s)
        log_damped(s)
    if s.evaluations >= s.maxeval and not first:
        finish(s, MAXEVAL)
    else:
        _propose(s)


@kernel
def step(s: Nonlinhuber, f: float, r: Array, J: Array) -> int:
    fault = residual_fault(s, r, J, s.m)
    if fault:
        finish(s, fault)
        return status(s)
    gather(r, s.rnew)
    s.least = allowance(s.rnew, J, s.xnew)
    if s.gamma == 0.0:
        _choose_gamma(s)
    elif s.gamma < s.least:
        finish(s, _SMALL_GAMMA)
    else:
        _take(s, J)
    report(s)
    return status(s)


def _doubt(session: Session[Nonlinhuber]) -> str:
    """The curvature is that of all points, which is more than Huber's function has. So the gain is not overrated."""
    s = session.s
    return doubts.by_curvature(s, s.A @ s.A.T / s.gamma) if doubts.may_have_stalled(s) else ""


_SOLVER = Solver(
    "nonlinhuber",
    Nonlinhuber,
    step,
    JACOBIAN,
    MarquardtInfo,
    ("f", "ng", "mu"),
    {"mu": "relative_mu"},
    ("x", "S", "info", "perf"),
    _doubt,
)


@overload
def nonlinhuber(
    fun: Callable[..., Any], x0: Any, opts: Any = None, *args: Any, nargout: Literal[3] = 3
) -> HuberSolved: ...
@overload
def nonlinhuber(fun: Callable[..., Any], x0: Any, opts: Any = None, *args: Any, nargout: int) -> Any: ...
def nonlinhuber(fun: Callable[..., Any], x0: Any, opts: Any = None, *args: Any, nargout: int = 3) -> Any:
    """Minimize Σφ(rᵢ(x)), where φ is Huber's function.

    Parameters
    ----------
    fun : callable
        ``r, J = fun(x, *args)``.
    x0 : array_like
    opts : vector, dict or Struct, optional
        ``[gamma, Htype, tau, tolg, tolx, maxeval]``, by default ‖r(x0)‖∞, 0, 1e-3, 1e-4, 1e-8 and 100.
        ValueError is raised if gamma is under the rounding error of r.
    nargout : int
        4 adds `perf`, and makes x the iterates in columns.

    Returns
    -------
    x : ndarray
    S : Struct
        The active set at x, as for `huberobj`.
    info, perf
        As for `marquardt`.

    Notes
    -----
    It is Marquardt's loop, with a linear Huber problem for each step. The default gamma costs an evaluation. `mu` is
    relative to JᵀJ at x0.

    Examples
    --------
    >>> import numpy as np
    >>> from immopt import nonlinhuber
    >>> t, y = np.arange(5.0), np.array([1, 0.5, 3, 0.125, 0.0625])
    >>> x, S, info = nonlinhuber(lambda x: (x**t - y, t * x ** (t - 1)), 0.6, 1e-4)
    >>> x.round(3), S.N
    (array([0.5]), array([2]))
    """
    session = Session(_SOLVER, fun, x0, opts, args, nargout)
    session.run()
    s = session.s
    if s.stop == _SMALL_GAMMA:
        raise gamma_too_small(s.least)
    x, perf = session.history()
    S = active_set(s.region_at_x[: s.m if s.started or s.stop > 0 else 0], s.Htype)
    return outputs(_SOLVER.outputs, (x, S, session.info(), perf), nargout)
