"""The line search methods for least squares, after the notes on MATLAB's old Optimization Toolbox.

One iteration serves both: it searches along the Gauss-Newton direction for as long as `damped` is off,
and along that of (JᵀJ + λI)d = −Jᵀr once it is on. Inside, φ(α) = ‖r(x + αd)‖², which is twice f.
The notes leave the line search open; this one is immopt's choice.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from immopt.base.run import (
    MAXEVAL,
    Run,
    accept,
    finish,
    log,
    residual_fault,
    status,
    stops_at_x,
    try_step,
)
from immopt.compiler.jit import Array, inner, kernel
from immopt.compiler.primitives import copy, dot, scale
from immopt.compiler.state import matrix, vector
from immopt.linalg import qr
from immopt.linalg.vectors import half_square, largest, norm
from immopt.toolbox.driver import doubts
from immopt.toolbox.driver.function import JACOBIAN
from immopt.toolbox.driver.results import Info
from immopt.toolbox.driver.session import Session, Solver
from immopt.toolbox.leastsq.info import MESSAGES


class SearchingInfo(Info):
    names = ("f", "ng", "dx", "lambda_", "iterations", "evaluations", "stop")
    messages = MESSAGES


class Searching(Run):
    lapack_from = 0  # For the SVD.
    lam: float
    damped: bool
    control: float  # λ, or 0 while the direction is Gauss-Newton's.
    threshold: float  # The step length under which `damped` comes on.
    at: float  # The α being evaluated.
    slope0: float
    predicted: float  # ‖r + Jd‖²
    alpha: float  # The best α so far, or 0.
    phi: float
    slope: float
    d = vector("n")
    xbest = vector("n")
    R = matrix("n1", "n1")  # The triangle of [J r] at the best point.
    S = matrix("n1", "n1")
    square = matrix("n", "n")
    row = vector("n1")
    tile = matrix("n1", "tile")


@inner
def _cubic_minimum(phi0: float, slope0: float, alpha: float, phi: float, slope: float) -> tuple[float, float]:
    """Where the cubic through the values and slopes at 0 and α is least, and its value; NaN if nowhere."""
    g = slope0 * alpha  # In u = step/α the cubic is φ₀ + gu + bu² + cu³.
    b, c = 3.0 * (phi - phi0) - 2.0 * g - slope * alpha, g + slope * alpha - 2.0 * (phi - phi0)
    discriminant = b * b - 3.0 * c * g
    if not (discriminant >= 0.0 and b + math.sqrt(discriminant) > 0.0):
        return math.nan, math.nan
    u = -g / (b + math.sqrt(discriminant))
    return u * alpha, phi0 + u * (g + u * (b + u * c))


@inner
def _ask(s: Searching, alpha: float) -> None:
    s.at = alpha
    scale(alpha, s.d, s.h)
    try_step(s)


@inner
def _begin_search(s: Searching) -> None:
    if stops_at_x(s):
        return
    if not s.damped:
        s.damped = not qr.minimum_norm_step(s.R, s.square, s.d) >= 1e-10
    if s.damped:
        qr.damped_step(s.R, s.lam, s.S, s.row, s.d)
    for i in range(s.n + 1):
        s.row[i] = s.R[i, s.n] + dot(s.d, s.R[i])
    s.predicted, s.slope0, s.alpha = dot(s.row, s.row), 2.0 * dot(s.g, s.d), 0.0
    _ask(s, 1.0)


@inner
def _update_lambda(s: Searching) -> None:
    """Lower λ if the line holds more than the linear model promised, and raise it if less."""
    alpha, least = _cubic_minimum(2.0 * s.f, s.slope0, s.alpha, s.phi, s.slope)
    if not 0.0 < alpha < math.inf:
        alpha, least = 2.0 * s.alpha, s.phi
    least = min(max(least, 0.0), s.phi)
    s.lam = max(s.lam / (1.0 + alpha), 1e-300) if s.predicted > least else s.lam + (least - s.predicted) / alpha


@inner
def _go(s: Searching) -> None:
    """Accept the best point of the search."""
    copy(s.xbest, s.xnew)
    accept(s, 0.5 * s.phi)
    qr.gradient(s.R, s.g)
    s.ng = largest(s.g)
    log(s, (s.f, s.ng, s.lam if s.damped else 0.0, s.alpha))


@inner
def _record(s: Searching, phi: float, slope: float, r: Array, J: Array) -> None:
    s.alpha, s.phi, s.slope = s.at, phi, slope
    copy(s.xnew, s.xbest)
    qr.triangularize(J, r, s.tile, s.R)


@inner
def _continue_search(s: Searching, phi: float, r: Array, J: Array) -> None:
    slope = 0.0
    for i in range(s.m):
        for j in range(s.n):
            slope += 2.0 * r[i] * J[i, j] * s.d[j]
    falls, spent = phi < (s.phi if s.alpha > 0.0 else 2.0 * s.f), s.evaluations > s.maxeval
    if falls:
        _record(s, phi, slope, r, J)
    if s.alpha == 0.0 and not spent:
        alpha, _ = _cubic_minimum(2.0 * s.f, s.slope0, s.at, phi, slope)
        _ask(s, min(alpha, 0.5 * s.at) if alpha > 0.1 * s.at else 0.1 * s.at)
        if s.finished and not s.damped and s.at < s.threshold:  # The direction has failed, not the method.
            s.finished, s.damped = False, True
            _begin_search(s)
    elif falls and slope < 0.01 * s.slope0 and not spent:
        _ask(s, 2.0 * s.at)
    else:
        if s.alpha > 0.0:
            if s.damped:
                _update_lambda(s)
            s.damped, s.dx = s.damped or s.alpha < s.threshold, s.alpha * norm(s.d)
            _go(s)
        if spent:
            finish(s, MAXEVAL)
        else:
            _begin_search(s)


@kernel
def step(s: Searching, f: float, r: Array, J: Array) -> int:
    fault = residual_fault(s, r, J, s.m)
    if fault:
        finish(s, fault)
    elif s.started:
        _continue_search(s, 2.0 * half_square(r), r, J)
    else:
        _record(s, 2.0 * half_square(r), 0.0, r, J)
        _go(s)
        _begin_search(s)
    s.control = s.lam if s.damped else 0.0
    return status(s)


def _doubt(session: Session[Searching]) -> str:
    s = session.s
    if not doubts.may_have_stalled(s):
        return ""
    R = np.triu(s.R)[: s.n, : s.n]
    return doubts.by_curvature(s, R.T @ R)


def solver(name: str) -> Solver[Searching]:
    renamed = {"lambda": "lam", "lambda_": "control"}
    return Solver(
        name, Searching, step, JACOBIAN, SearchingInfo, ("f", "ng", "lambda_", "alpha"), renamed, doubt=_doubt
    )


def solve(
    method: Solver[Searching],
    fun: Callable[..., Any],
    x0: Any,
    opts: Any,
    args: tuple[Any, ...],
    nargout: int,
    threshold: float,
) -> Any:
    """Run the iteration. An infinite threshold makes it damped from the start."""
    session = Session(method, fun, x0, opts, args, nargout)
    s = session.s
    s.threshold, s.damped, s.maxeval = threshold, threshold == math.inf, s.maxeval or 100 * (s.n + 1)
    session.run()
    return session.results()
