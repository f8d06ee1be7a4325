"""A quasi-Newton method: BFGS updates of the inverse Hessian D, a trust radius and a soft line search."""

import math
from collections.abc import Callable
from typing import Any, Literal, overload

import numpy as np

from immopt.base.inputs import BadValue, finite, is_empty, real_matrix
from immopt.base.run import (
    MAXEVAL,
    SMALL_GRADIENT,
    SMALL_STEP,
    accept,
    finish,
    gradient_fault,
    is_small,
    log,
    status,
)
from immopt.compiler.jit import EPS, Array, allocating, inner, kernel
from immopt.compiler.primitives import axpy, copy, dot, scale
from immopt.compiler.state import matrix, vector
from immopt.linalg.cholesky import factorize
from immopt.linalg.lapack import UPPER, dsymv, dsyr2
from immopt.linalg.vectors import gather, largest, norm
from immopt.toolbox.driver import doubts
from immopt.toolbox.driver.embedded import embed
from immopt.toolbox.driver.function import GRADIENT
from immopt.toolbox.driver.session import Session, Solver
from immopt.toolbox.driver.typed import Logged, Solved
from immopt.toolbox.minimize.info import UcminfInfo
from immopt.toolbox.minimize.search import Search, begin_search, continue_search

_NO_BETTER_POINT, _ZERO_STEP, _BAD_D0 = 0, 4, -6
_THREADED = 1024  # The n from which BLAS is used. Below it, waking its threads can take longer than the work.


class Ucminf(Search):
    lapack_from = _THREADED
    Delta: float
    given: bool  # Whether the user gave D0.
    scaled: bool  # Whether h was scaled to the length Δ.
    D = matrix("n", "n")  # Its lower triangle.
    y = vector("n")
    w = vector("n")


@inner
def _times_D(s: Ucminf, v: Array, out: Array) -> None:
    if s.n >= _THREADED:
        dsymv(UPPER, s.n, 1.0, s.D, s.n, v, 1, 0.0, out, 1)
        return
    for i in range(s.n):
        out[i] = dot(s.D[i][: i + 1], v)
        axpy(v[i], s.D[i][:i], out)


@inner
def _bfgs(s: Ucminf) -> None:
    """Update D in place with the step h and the change y in g, as D + whᵀ + hwᵀ."""
    yh = dot(s.y, s.h)
    if not yh > math.sqrt(EPS) * s.dx * norm(s.y):
        return
    _times_D(s, s.y, s.w)
    factor = 0.5 * (1.0 + dot(s.y, s.w) / yh) / yh
    scale(-1.0 / yh, s.w, s.w)
    axpy(factor, s.h, s.w)
    if s.n >= _THREADED:
        dsyr2(UPPER, s.n, 1.0, s.w, 1, s.h, 1, s.D, s.n)
    else:
        for i in range(s.n):
            axpy(s.w[i], s.h[: i + 1], s.D[i])
            axpy(s.h[i], s.w[: i + 1], s.D[i])


@inner
def _begin_round(s: Ucminf) -> None:
    _times_D(s, s.g, s.h)
    s.dx = norm(s.h)
    if is_small(s, s.dx):
        finish(s, SMALL_STEP)
        return
    s.scaled = s.dx > s.Delta or (s.iterations == 0 and not s.given)
    scale(-s.Delta / s.dx if s.scaled else -1.0, s.h, s.h)
    if s.scaled:
        s.dx = s.Delta
    if not begin_search(s):
        finish(s, _NO_BETTER_POINT)


@inner
def _take_step(s: Ucminf) -> None:
    """Go to the line search's point. Leaves the move in h, and the change of gradient in y."""
    if s.alpha < 1.0:
        s.Delta *= 0.35
    elif s.scaled and s.slope_ratio > 0.7:
        s.Delta *= 3.0
    slope = dot(s.h, s.gbest)
    for j in range(s.n):
        s.h[j], s.y[j] = s.xbest[j] - s.x[j], s.gbest[j] - s.g[j]
    copy(s.xbest, s.xnew)
    copy(s.gbest, s.g)
    accept(s, s.fbest)
    s.ng, s.dx = largest(s.g), norm(s.h)
    log(s, (s.f, s.ng, s.Delta, s.alpha, slope, float(s.used)))


@inner
def _end_round(s: Ucminf) -> None:
    if s.alpha == 0.0:
        finish(s, _NO_BETTER_POINT)
        return
    _take_step(s)
    if s.dx == 0.0:
        finish(s, _ZERO_STEP)
        return
    _bfgs(s)
    if s.ng <= s.tolg:
        finish(s, SMALL_GRADIENT)
    elif is_small(s, s.dx):
        finish(s, SMALL_STEP)
    elif s.evaluations >= s.maxeval:
        finish(s, MAXEVAL)
    else:
        s.Delta = max(s.Delta, 2.0 * s.tolx * (s.tolx + norm(s.x)))
        _begin_round(s)


@inner
def _begin(s: Ucminf, f: float, g: Array) -> None:
    s.choice, s.cp1, s.cp2, s.most, s.amax = 1.0, 0.05, 0.99, 5.0, 2.0
    if not s.given:
        for j in range(s.n):
            s.D[j, j] = 1.0
    accept(s, f)
    gather(g, s.g)
    s.ng = largest(s.g)
    log(s, (s.f, s.ng, s.Delta, 0.0, 0.0, 0.0))
    if s.ng <= s.tolg:
        finish(s, SMALL_GRADIENT)
    else:
        _begin_round(s)


@kernel
def step(s: Ucminf, f: float, g: Array, unused: Array) -> int:
    fault = gradient_fault(s, f, g)
    if fault:
        finish(s, fault)
    elif not s.started:
        _begin(s, f, g)
    elif not continue_search(s, f, g):
        _end_round(s)
    return status(s)


_SOLVER = Solver(
    "ucminf",
    Ucminf,
    step,
    GRADIENT,
    UcminfInfo,
    ("f", "ng", "Delta", "am", "slope", "neval"),
    outputs=("x", "info", "perf", "D"),
    doubt=lambda session: doubts.by_gradient(session.s, session.start) if doubts.may_have_stalled(session.s) else "",
)


def _checked(D0: Any, n: int) -> Array:
    D = finite(real_matrix(D0, "D0", n), "D0")
    if D.shape != (n, n):
        raise BadValue(f"it has shape {D.shape}, and n = {n}. (Arguments for the function go after D0.)")
    if abs(D - D.T).max() > 10 * EPS * abs(D).max():
        raise BadValue(f"D0 - D0.T has an entry of {abs(D - D.T).max():.3g}")
    try:
        np.linalg.cholesky(D)
    except np.linalg.LinAlgError:
        raise BadValue("it is not positive definite") from None
    return 0.5 * D + 0.5 * D.T


@allocating
def _prepare(s: Ucminf, D0: Array) -> None:
    """`_checked`, for a call from compiled code, with D0's entries by rows."""
    n, s.given = s.n, D0.size > 0
    sound, top = D0.size == n * n, largest(D0)
    for i in range(n if sound else 0):
        for j in range(n):
            s.D[i, j] = 0.5 * D0[i * n + j] + 0.5 * D0[j * n + i]
            sound = sound and abs(D0[i * n + j] - D0[j * n + i]) <= 10 * EPS * top
    if s.given and not (sound and factorize(s.D.copy())):
        s.evaluations = 1
        finish(s, _BAD_D0)


@overload
def ucminf(
    fun: Callable[..., Any], x0: Any, opts: Any = None, D0: Any = None, *args: Any, nargout: Literal[2] = 2
) -> Solved: ...
@overload
def ucminf(
    fun: Callable[..., Any], x0: Any, opts: Any = None, D0: Any = None, *args: Any, nargout: Literal[3]
) -> Logged: ...
@overload
def ucminf(fun: Callable[..., Any], x0: Any, opts: Any = None, D0: Any = None, *args: Any, nargout: int) -> Any: ...
def ucminf(fun: Callable[..., Any], x0: Any, opts: Any = None, D0: Any = None, *args: Any, nargout: int = 2) -> Any:
    """Minimize f(x) by a quasi-Newton method with BFGS updates.

    Parameters
    ----------
    fun : callable
        ``f, g = fun(x, *args)``: the value and gradient.
    x0 : array_like
    opts : vector, dict or Struct, optional
        ``[Delta, tolg, tolx, maxeval]``, by default 1, 1e-4, 1e-8 and 100.
    D0 : array_like, optional
        An approximation to the inverse Hessian at x0. By default the identity.
    nargout : int
        3 adds `perf` and makes x the iterates in columns, and 4 adds D.

    Returns
    -------
    x : ndarray
    info : Info
        ``[f, ng, dx, iterations, evaluations, stop]``. Stop 1 is a small gradient, 2 a small step,
        3 `maxeval`, 4 a zero step and 0 a line search without progress; a negative code is a failure.
    perf : Struct
        `f`, `ng`, `Delta`, and the line search's `am`, `slope` and `neval`, at each iterate.
    D : ndarray
        The last approximation to the inverse Hessian.

    Notes
    -----
    The line search is soft, and `Delta` bounds the step. A step costs O(n²). Stop −6 means that `D0` is not symmetric,
    positive definite and n × n.

    Examples
    --------
    >>> import numpy as np
    >>> from immopt import ucminf
    >>> ucminf(lambda x: (np.cosh(x - [1, 2]).sum(), np.sinh(x - [1, 2])), [0, 0]).x.round(3)
    array([1., 2.])
    """
    session = Session(_SOLVER, fun, x0, opts, args, nargout, D0)
    s = session.s
    if not is_empty(D0):
        try:
            s.D[:], s.given = _checked(D0, s.n), True
        except BadValue as error:
            session.refuse(_BAD_D0, str(error))
    session.run()
    return session.results(np.tril(s.D) + np.tril(s.D, -1).T if nargout == 4 else None)


embed(ucminf, _SOLVER, _prepare)
