"""Moré's scaled trust region form of the Levenberg-Marquardt method: algorithm 7.1 of his 1978 paper."""

import math
from collections.abc import Callable
from typing import Any, Literal, overload

from immopt.base import trust
from immopt.base.run import (
    BAD_DERIVATIVE,
    BAD_VALUE,
    MAXEVAL,
    OVERFLOW,
    SMALL_STEP,
    Run,
    accept,
    finish,
    log,
    move,
    overflowed,
    residual_fault,
    status,
)
from immopt.compiler.jit import EPS, Array, inner, kernel
from immopt.compiler.state import matrix, vector
from immopt.linalg import qr
from immopt.linalg.vectors import gather, largest, norm
from immopt.toolbox.driver.function import JACOBIAN
from immopt.toolbox.driver.results import Info
from immopt.toolbox.driver.session import Session, Solver
from immopt.toolbox.driver.typed import Logged, Solved
from immopt.toolbox.leastsq.info import MESSAGES

_SMALL_REDUCTION = 1
_SCALINGS = ("adaptive", "initial", "continuous")
_ADAPTIVE, _INITIAL, _CONTINUOUS = range(3)


class TmarquardtInfo(Info):
    names = ("f", "ng", "dx", "Delta", "iterations", "evaluations", "stop")
    messages = MESSAGES | {1: "Stopped by a small predicted reduction", 2: "Stopped by a small trust region"}


class Tmarquardt(trust.Trust, Run):
    factor: float
    ftol: float
    scaling: int
    bad: int  # The code of the last trial, if its values were bad.
    rnew = vector("m")
    tile = matrix("n1", "tile")


@inner
def _go(s: Tmarquardt, nr: float, J: Array) -> None:
    """Accept the point, factorize J and update the scaling D."""
    first = not s.started
    accept(s, 0.5 * nr * nr)
    qr.triangularize(J, s.rnew, s.tile, s.R)
    qr.column_norms(s.R, 0, s.lengths)
    qr.gradient(s.R, s.g)
    s.nr, s.ng = nr, largest(s.g)
    trust.pivot(s, 10.0 * EPS)
    for j in range(s.n):
        if first or s.scaling == _CONTINUOUS:
            s.D[j] = s.lengths[j] if s.lengths[j] > 0.0 else 1.0
        elif s.scaling == _ADAPTIVE:
            s.D[j] = max(s.D[j], s.lengths[j])
    if first:
        size = trust.scaled_norm(s)
        s.Delta = s.factor * size if size > 0.0 else s.factor
    log(s, (s.f, s.ng, s.Delta))


@inner
def _judge(s: Tmarquardt, nr: float, J: Array) -> None:
    linear, damped = trust.model_terms(s)
    predicted, ratio = linear + 2.0 * damped, nr / s.nr
    if trust.update_radius(s, 1.0 - ratio * ratio, predicted, linear + damped) > 1e-4:
        _go(s, nr, J)
    small_reduction = predicted <= s.ftol  # (8.4)
    small_step = s.Delta <= s.tolx * trust.scaled_norm(s)  # (8.3)
    if s.bad and (small_reduction or small_step):
        finish(s, s.bad)  # Hemmed in by bad values, which is not convergence.
    elif small_reduction or small_step:
        finish(s, _SMALL_REDUCTION if small_reduction else SMALL_STEP)
    elif s.evaluations > s.maxeval:
        finish(s, MAXEVAL)


@inner
def _propose(s: Tmarquardt) -> None:
    if overflowed(s):
        finish(s, OVERFLOW)
    elif s.nr == 0.0 or s.rank == 0:
        finish(s, _SMALL_REDUCTION)
    else:
        trust.solve(s, 0.0)
        trust.constrain(s)
        if s.iterations == 0:
            s.Delta = min(s.Delta, s.nDp)
        s.dx = norm(s.h)
        move(s)


@kernel
def step(s: Tmarquardt, f: float, r: Array, J: Array) -> int:
    s.bad = residual_fault(s, r, J, s.m)
    if s.bad and not (s.started and (s.bad == BAD_VALUE or s.bad == BAD_DERIVATIVE)):
        finish(s, s.bad)
        return status(s)
    if not s.bad:
        gather(r, s.rnew)
    nr = math.inf if s.bad else norm(s.rnew)
    if s.started:
        _judge(s, nr, J)
    else:
        _go(s, nr, J)
    if not s.finished:
        _propose(s)
    return status(s)


_SOLVER = Solver("tmarquardt", Tmarquardt, step, JACOBIAN, TmarquardtInfo, ("f", "ng", "Delta"), {"xtol": "tolx"})


@overload
def tmarquardt(
    fun: Callable[..., Any], x0: Any, opts: Any = None, *args: Any, nargout: Literal[2] = 2, scaling: str = "adaptive"
) -> Solved: ...
@overload
def tmarquardt(
    fun: Callable[..., Any], x0: Any, opts: Any = None, *args: Any, nargout: Literal[3], scaling: str = "adaptive"
) -> Logged: ...
@overload
def tmarquardt(
    fun: Callable[..., Any], x0: Any, opts: Any = None, *args: Any, nargout: int, scaling: str = "adaptive"
) -> Any: ...
def tmarquardt(
    fun: Callable[..., Any],
    x0: Any,
    opts: Any = None,
    *args: Any,
    nargout: int = 2,
    scaling: str = "adaptive",
) -> Any:
    """Minimize f = ½‖r(x)‖² by Moré's trust region method, which does not depend on the units of x.

    Parameters
    ----------
    fun : callable
        ``r, J = fun(x, *args)``. A trial point with bad values is a rejected step.
    x0 : array_like
    opts : vector, dict or Struct, optional
        ``[factor, ftol, xtol, maxeval]``, by default 100, 1e-8, 1e-8 and 100(n + 1).
    nargout : int
        3 adds `perf`, and makes x the iterates in columns.
    scaling : {"adaptive", "initial", "continuous"}
        Each unknown is scaled by the largest, the first or the latest length of its column of J.

    Returns
    -------
    x : ndarray
    info : Info
        ``[f, ng, dx, Delta, iterations, evaluations, stop]``. Stop 1 is a predicted relative reduction under
        `ftol`, 2 a trust region under `xtol` times the scaled x, and 3 `maxeval`; a negative code is a failure.
    perf : Struct
        `f`, `ng` and `Delta` at each iterate.

    Notes
    -----
    The steps are found by QR. Moré's paper leaves open the first radius, `factor`·‖Dx0‖, and how λ is carried over.
    Both follow MINPACK.

    Examples
    --------
    >>> from immopt import tmarquardt, uctpget, uctpval
    >>> par, x0 = uctpget(10, nargout=2)
    >>> round(tmarquardt(uctpval, x0, None, par).info.f, 4)
    43.9729
    """
    if scaling not in _SCALINGS:
        raise ValueError(f"tmarquardt: scaling must be one of {', '.join(_SCALINGS)}, not {scaling!r}")
    session = Session(_SOLVER, fun, x0, opts, args, nargout)
    s = session.s
    s.scaling, s.maxeval = _SCALINGS.index(scaling), s.maxeval or 100 * (s.n + 1)
    session.run()
    return session.results()
