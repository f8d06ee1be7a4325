"""Powell's dog leg method, a trust region method for least squares and equations."""

from collections.abc import Callable
from typing import Any, Literal, overload

from immopt.base.run import (
    SMALL_STEP,
    accept,
    finish,
    log,
    move,
    residual_fault,
    status,
    stops_at_x,
)
from immopt.compiler.jit import Array, inner, kernel
from immopt.compiler.state import matrix, vector
from immopt.linalg import qr
from immopt.linalg.vectors import gather, gather_columns, half_square, largest, norm, project
from immopt.toolbox.driver import doubts
from immopt.toolbox.driver.embedded import embed
from immopt.toolbox.driver.function import JACOBIAN
from immopt.toolbox.driver.results import Info
from immopt.toolbox.driver.session import Session, Solver
from immopt.toolbox.driver.typed import Logged, Solved
from immopt.toolbox.leastsq.info import MESSAGES
from immopt.toolbox.leastsq.powell import DogLeg, dog_leg, model_gain

_SMALL_RESIDUAL, _MAXEVAL = 3, 4


class DoglegInfo(Info):
    names = ("f", "ng", "dx", "Delta", "iterations", "evaluations", "stop")
    messages = MESSAGES | {_SMALL_RESIDUAL: "Stopped by a small residual", _MAXEVAL: MESSAGES[3]}
    converged = (1, 2, 3)


class Dogleg(DogLeg):
    tolr: float
    small: float  # The length of a small step, fixed at x0.
    nu: float
    hold: int  # Rounds until Δ may grow again.
    solved: bool  # Whether `newton` belongs to x.
    r = vector("m")
    J = matrix("n", "m")  # By columns.
    R = matrix("n1", "n1")
    square = matrix("n", "n")
    tile = matrix("n1", "tile")


@inner
def _begin(s: Dogleg) -> None:
    size = norm(s.x)
    s.small, s.nu = s.tolx * (s.tolx + size), 2.0
    if s.Delta == 0.0:
        s.Delta = 0.1 * (1.0 + size)


@inner
def _judge(s: Dogleg, f: float) -> bool:
    """Update the radius, and say whether the step is accepted."""
    actual, predicted = s.f - f, model_gain(s, s.J, s.r)
    accepted = actual > 0.0 and predicted > 0.0
    rho = predicted / actual if accepted else -1.0  # This way round, as in the toolbox.
    if abs(rho - 1.0) < 0.2 and s.dx > s.Delta / 3.0 and s.hold <= 0:
        s.Delta, s.nu, s.hold = 3.0 * s.Delta, 2.0, 0
    elif rho < 0.25:
        s.Delta, s.nu, s.hold = s.Delta / s.nu, 2.0 * s.nu, 2
    else:
        s.hold -= 1
    return accepted


@inner
def _propose(s: Dogleg) -> None:
    if stops_at_x(s):
        return
    if s.Delta <= s.small:
        finish(s, SMALL_STEP)
    elif largest(s.r) <= s.tolr:
        finish(s, _SMALL_RESIDUAL)
    elif s.evaluations >= s.maxeval:
        finish(s, _MAXEVAL)
    else:
        if not s.solved:
            qr.triangularize(s.J.T, s.r, s.tile, s.R)
            qr.minimum_norm_step(s.R, s.square, s.newton)
            s.solved = True
        if norm(s.newton) <= s.small:
            finish(s, SMALL_STEP)
        else:
            dog_leg(s, s.J)
            s.dx = norm(s.h)
            move(s)


@kernel
def step(s: Dogleg, f: float, r: Array, J: Array) -> int:
    fault = residual_fault(s, r, J, s.m)
    if fault:
        finish(s, fault)
        return status(s)
    f = half_square(r)
    if not s.started:
        s.first_size = largest(r)
        _begin(s)
    if not s.started or _judge(s, f):
        accept(s, f)
        gather(r, s.r)
        gather_columns(J, s.J)
        project(s.J, s.r, s.g)
        s.ng, s.solved = largest(s.g), False
        log(s, (s.f, s.ng, s.Delta))
    _propose(s)
    return status(s)


def _doubt(session: Session[Dogleg]) -> str:
    s = session.s
    if s.m == s.n and s.stop != _SMALL_RESIDUAL:
        return doubts.of_root(s.x, s.r, s.J.T, s.first_size)
    return doubts.by_curvature(s, s.J @ s.J.T) if doubts.may_have_stalled(s) else ""


_SOLVER = Solver("dogleg", Dogleg, step, JACOBIAN, DoglegInfo, ("f", "ng", "Delta"), doubt=_doubt)


@overload
def dogleg(fun: Callable[..., Any], x0: Any, opts: Any = None, *args: Any, nargout: Literal[2] = 2) -> Solved: ...
@overload
def dogleg(fun: Callable[..., Any], x0: Any, opts: Any = None, *args: Any, nargout: Literal[3]) -> Logged: ...
@overload
def dogleg(fun: Callable[..., Any], x0: Any, opts: Any = None, *args: Any, nargout: int) -> Any: ...
def dogleg(fun: Callable[..., Any], x0: Any, opts: Any = None, *args: Any, nargout: int = 2) -> Any:
    """Minimize f = ½‖r(x)‖², or solve r(x) = 0, by Powell's dog leg method.

    Parameters
    ----------
    fun : callable
        ``r, J = fun(x, *args)``.
    x0 : array_like
    opts : vector, dict or Struct, optional
        ``[Delta, tolg, tolx, tolr, maxeval]``, by default 0.1(1 + ‖x0‖), 1e-4, 1e-8, 1e-6 and 100.
    nargout : int
        3 adds `perf`, and makes x the iterates in columns.

    Returns
    -------
    x : ndarray
    info : Info
        ``[f, ng, dx, Delta, iterations, evaluations, stop]``. Stop 1 is a small gradient, 2 a small step,
        3 a small residual and 4 `maxeval`; a negative code is a failure.
    perf : Struct
        `f`, `ng` and `Delta` at each iterate.

    Notes
    -----
    Stop 3 is ‖r‖∞ ≤ `tolr`, which is a success. The test for a small step uses ‖x0‖.

    Examples
    --------
    >>> from immopt import dogleg
    >>> dogleg(lambda x: (x**2 - 2, 2 * x), 1).x.round(5)
    array([1.41421])
    """
    session = Session(_SOLVER, fun, x0, opts, args, nargout)
    session.run()
    return session.results()


embed(dogleg, _SOLVER)
