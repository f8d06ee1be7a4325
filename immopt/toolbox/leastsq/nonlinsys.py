"""Powell's hybrid method for r(x) = 0: the dog leg, with secant updates of the Jacobian and its inverse."""

import math
from collections.abc import Callable
from typing import Any, Literal, overload

import numpy as np

from immopt.base.run import (
    MAXEVAL,
    MISMATCH,
    OVERFLOW,
    SMALL_STEP,
    accept,
    finish,
    is_small,
    log,
    move,
    status,
    vector_fault,
)
from immopt.compiler.jit import EPS, Array, inner, kernel
from immopt.compiler.primitives import axpy, clear, dot, flat, scale
from immopt.compiler.state import matrix, vector
from immopt.linalg import qr
from immopt.linalg.vectors import gather, half_square, largest, multiply, norm, project
from immopt.toolbox.driver import doubts
from immopt.toolbox.driver.embedded import embed
from immopt.toolbox.driver.function import RESIDUALS
from immopt.toolbox.driver.results import Info, outputs
from immopt.toolbox.driver.session import Session, Solver
from immopt.toolbox.driver.typed import LoggedRows, Solved
from immopt.toolbox.leastsq.info import MESSAGES
from immopt.toolbox.leastsq.powell import DogLeg, dog_leg, model_gain
from immopt.toolbox.leastsq.secant import (
    PROBE,
    START,
    TRIAL,
    Secant,
    broyden,
    difference,
    set_first_jacobian,
    take_first_jacobian,
    wants_probe,
)

_SMALL_RESIDUAL, _MISMATCH, _SADDLE = 1, -3, -4


class NonlinsysInfo(Info):
    names = ("nr", "dx", "Delta", "iterations", "evaluations", "stop")
    messages = MESSAGES | {
        _SMALL_RESIDUAL: "Stopped by a small residual",
        SMALL_STEP: "Stopped by a small step, with the residual still above tolg",
        _MISMATCH: MESSAGES[MISMATCH],
        _SADDLE: "Maybe started at a saddle point",
    }


class Nonlinsys(Secant, DogLeg):
    rounds: int
    sparing: bool  # Probe only after a poor step.
    trusted: bool  # So the next probe is left out.
    stale: bool  # Whether D must be computed afresh from B.
    D = matrix("n", "n")  # B's pseudo-inverse, by columns.
    Dy = vector("n")
    square = matrix("n", "n")


@inner
def _update(s: Nonlinsys, r: Array) -> None:
    """Broyden's update of B, and of D unless that would be singular."""
    broyden(s, r)
    if s.stale:
        return
    clear(s.Dy)
    for i in range(s.n):
        axpy(r[i] - s.r[i], s.D[i], s.Dy)
    sDy = dot(s.move, s.Dy)
    s.stale = not abs(sDy) >= math.sqrt(EPS) * norm(s.move) > 0.0
    if not s.stale:
        scale(-1.0, s.Dy, s.Dy)
        axpy(1.0, s.move, s.Dy)
        for i in range(s.n):
            axpy(dot(s.move, s.D[i]) / sDy, s.Dy, s.D[i])


@inner
def _try(s: Nonlinsys) -> None:
    s.dx, s.phase = norm(s.h), TRIAL
    move(s)


@inner
def _propose(s: Nonlinsys) -> None:
    project(s.B, s.r, s.g)
    if s.ng <= s.tolg:
        finish(s, _SMALL_RESIDUAL)
    elif not (largest(s.g) < math.inf and s.f < math.inf):
        finish(s, OVERFLOW)
    elif is_small(s, s.Delta):
        finish(s, SMALL_STEP)
    elif s.rounds + 1 >= s.maxeval:
        finish(s, MAXEVAL)
    else:
        if s.stale:
            qr.pseudo_inverse(s.B, s.square, s.D)
        clear(s.newton)
        multiply(s.D, s.r, s.newton, s.newton)
        scale(-1.0, s.newton, s.newton)
        if is_small(s, norm(s.newton)):
            finish(s, SMALL_STEP)
            return
        dog_leg(s, s.B)
        if not s.trusted and wants_probe(s):
            s.stale = False
        else:
            _try(s)


@inner
def _begin(s: Nonlinsys) -> None:
    if s.Delta == 0.0:
        s.Delta = 0.1 * (1.0 + largest(s.x))
    log(s, (s.ng, s.Delta))
    size = largest(flat(s.B))
    if size == 0.0 and s.ng > s.tolg:
        finish(s, _SADDLE)
    elif not size < math.inf:
        finish(s, OVERFLOW)
    else:
        qr.pseudo_inverse(s.B, s.square, s.D)
        _propose(s)


@inner
def _go(s: Nonlinsys, r: Array) -> None:
    accept(s, half_square(r))
    gather(r, s.r)
    s.ng = largest(s.r)


@inner
def _end_round(s: Nonlinsys, r: Array) -> None:
    _update(s, r)
    actual, predicted = s.f - half_square(r), model_gain(s, s.B, s.r)
    rho = actual / predicted if actual > 0.0 and predicted > 0.0 else 0.0
    if actual > 0.0:
        _go(s, r)
    if rho > 0.75:
        s.Delta = max(s.Delta, 3.0 * s.dx)
    elif rho < 0.25:
        s.Delta /= 2.0
    s.rounds, s.trusted = s.rounds + 1, s.sparing and rho >= 0.25
    log(s, (s.ng, s.Delta))
    _propose(s)


@kernel
def step(s: Nonlinsys, f: float, r: Array, unused: Array) -> int:
    s.evaluations += 1
    fault = vector_fault(s, r, s.n)
    if fault:
        finish(s, _MISMATCH if fault == MISMATCH else fault)
    elif s.phase == TRIAL:
        _end_round(s, r)
    elif s.phase == PROBE:
        _update(s, r)
        _try(s)
    else:
        if s.phase == START:
            s.first_size = largest(r)
            _go(s, r)
        if difference(s, r):
            _begin(s)
    return status(s)


def _doubt(session: Session[Nonlinsys]) -> str:
    s = session.s
    return doubts.of_root(s.x, s.r, s.B.T, s.first_size) if s.stop == SMALL_STEP else ""


_SOLVER = Solver(
    "nonlinsys",
    Nonlinsys,
    step,
    RESIDUALS,
    NonlinsysInfo,
    ("nr", "Delta"),
    {"nr": "ng", "iterations": "rounds"},
    doubt=_doubt,
)


@inner
def _prepare(s: Nonlinsys, B0: Array) -> None:
    take_first_jacobian(s, B0, _MISMATCH)


@overload
def nonlinsys(
    fun: Callable[..., Any],
    x0: Any,
    opts: Any = None,
    B0: Any = None,
    *args: Any,
    nargout: Literal[2] = 2,
    probes: str = "always",
) -> Solved: ...
@overload
def nonlinsys(
    fun: Callable[..., Any],
    x0: Any,
    opts: Any = None,
    B0: Any = None,
    *args: Any,
    nargout: Literal[3],
    probes: str = "always",
) -> LoggedRows: ...
@overload
def nonlinsys(
    fun: Callable[..., Any], x0: Any, opts: Any = None, B0: Any = None, *args: Any, nargout: int, probes: str = "always"
) -> Any: ...
def nonlinsys(
    fun: Callable[..., Any],
    x0: Any,
    opts: Any = None,
    B0: Any = None,
    *args: Any,
    nargout: int = 2,
    probes: str = "always",
) -> Any:
    """Solve n equations r(x) = 0 in n unknowns, without derivatives.

    Parameters
    ----------
    fun : callable
        ``r = fun(x, *args)``.
    x0 : array_like
    opts : vector, dict or Struct, optional
        ``[Delta, tolg, tolx, maxeval, relstep]``, by default 0.1(1 + ‖x0‖∞), 1e-6, 1e-8, 100 and 1e-6.
        Here `tolg` bounds ‖r‖∞, and `maxeval` limits the rounds.
    B0 : array_like, optional
        The Jacobian at x0, or an approximation. By default forward differences.
    nargout : int
        3 adds `perf`, and gives x a column for every round.
    probes : {"always", "needed"}
        When to spend an evaluation on refreshing a column of the Jacobian: in every round, as the toolbox
        does, or only after a poor step, which about halves the evaluations of a round.

    Returns
    -------
    x : ndarray
    info : Info
        ``[nr, dx, Delta, iterations, evaluations, stop]``, where `nr` is ‖r‖∞. Stop 1 is a small residual,
        2 a small step (look at `nr`: x need not be a root) and 3 `maxeval`; a negative code is a failure.
    perf : ndarray
        Two rows: ‖r‖∞ and Delta.

    Notes
    -----
    The method is the dog leg with secant updates. `iterations` counts all rounds. Stop −3 means that the dimensions do
    not match, and −4 that the Jacobian is zero at x0.

    A poor step has a gain ratio under ¼. ``probes="needed"`` is cheaper on easy systems, and less sure on hard ones.

    Examples
    --------
    >>> from immopt import nonlinsys
    >>> nonlinsys(lambda x: [x[0] * x[1] - 6, x[1] - x[0] - 1], [1, 1.5]).x.round(5)
    array([2., 3.])
    """
    if probes not in ("always", "needed"):
        raise ValueError(f"nonlinsys: probes must be 'always' or 'needed', not {probes!r}")
    session = Session(_SOLVER, fun, x0, opts, args, nargout)
    if probes == "needed":
        session.s.sparing = session.s.trusted = True
    set_first_jacobian(session, B0, _MISMATCH)
    session.run()
    if session.s.stop == _SADDLE:
        session.cause = "the approximate Jacobian at x0 is zero, so try another x0"
    x, perf = session.history()
    rows = None if perf is None else np.array([perf.nr, perf.Delta])
    return outputs(_SOLVER.outputs, (x, session.info(), rows), nargout)


embed(nonlinsys, _SOLVER, _prepare)
