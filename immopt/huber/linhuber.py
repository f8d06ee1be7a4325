"""Linear Huber estimation."""

import math
from typing import Any

import numpy as np

from immopt.linalg import qr
from immopt.core.driver import LOG_ROWS, run_alone, unpack_log
from immopt.core.inputs import finite, finite_vector, is_empty, real_matrix, real_vector
from immopt.compiler.jit import EPS, Array, inner, kernel
from immopt.compiler.primitives import axpy, clear, copy
from immopt.core.results import Struct, check_nargout, outputs, warn
from immopt.core.run import finish, log, status
from immopt.compiler.state import matrix
from immopt.linalg.vectors import largest
from immopt.huber import newton
from immopt.huber.objective import active_set, band, gamma_too_small
from immopt.huber.piece import factorize, measure, reveal_rank, set_slope

_LEAST_SQUARES, _POINT, _PIECE = range(3)  # The kinds of start.


class Linhuber(newton.Newton):
    init: int
    whole = matrix("n1", "n1")  # The triangle of [A b].


@inner
def _least_squares(s: Linhuber) -> None:
    """z = the solution of Az ≈ b; the basic one if A lacks full rank."""
    qr.triangularize(s.A.T, s.b, s.tile, s.whole)
    reveal_rank(s, s.whole)
    clear(s.work)
    for k in range(s.rank):
        s.work[k] = s.whole[k, s.n]
    qr.back_substitute(s.whole, s.work[: s.rank])
    for k in range(s.n):
        s.z[s.order[k]] = s.work[k]
        copy(s.whole[k][: s.n], s.pivoted[k])
    s.factorizations += 1


@inner
def _minimize_piece(s: Linhuber) -> None:
    """z = the minimizer of the quadratic that the given regions define: one Newton step from zero."""
    low, high = band(s.gamma, s.Htype)
    for i in range(s.m):
        s.pull[i] = s.b[i] if s.region[i] == 0 else high if s.region[i] > 0 else low
    set_slope(s)
    factorize(s)
    newton.direction(s, False)
    axpy(1.0, s.d, s.z)


@kernel
def step(s: Linhuber) -> int:
    before = s.steps
    if s.started:
        more = newton.iterate(s)
    else:
        measure(s)
        if s.init == _LEAST_SQUARES:
            _least_squares(s)
        elif s.init == _PIECE:
            _minimize_piece(s)
        more = newton.start(s)
        if not more and s.factorizations == 0:
            factorize(s)
    if not s.started or s.steps > before:
        active = 0
        for i in range(s.m):
            active += s.region[i] == 0
        s.started, s.ng = True, 0.0 if s.flat else largest(s.slope)
        copy(s.z, s.x)
        log(s, (s.value, s.ng, float(active)))
    if not more:
        finish(s, 0)
    return status(s)


def _sized(value: Any, name: str, size: int) -> Array:
    vector = finite_vector(value, f"linhuber: {name}")
    if vector.size != size:
        raise ValueError(f"linhuber: {name} has {vector.size} entries, and A calls for {size}")
    return vector


def _parameters(par: Any, b: Array) -> tuple[float, float, float]:
    """γ, μ and the type."""
    values = [] if is_empty(par) else real_vector(par, "linhuber: par").tolist()
    if not 1 <= len(values) <= 3 or not all(map(math.isfinite, values)):
        raise ValueError(f"linhuber: par must be gamma, [gamma, mu] or [gamma, mu, Htype], not {values}")
    gamma, mu, htype = (*values, 0.0, 0.0)[:3]
    least = max(100 * EPS * abs(b).max(), 5e-324)
    if gamma < least:
        raise gamma_too_small(least)
    if mu < 0:
        raise ValueError(f"linhuber: mu must not be negative, but is {mu}")
    return gamma, mu, htype


def _set_start(s: Linhuber, init: Any) -> None:
    if isinstance(init, Struct):
        S = init.S
        signs = _sized(S.s, "init.S.s", s.m)
        s.init, s.region[:] = _PIECE, np.where(signs < 0, 0 if s.Htype == 2 else -1, 1)
        s.region[S.A] = 0
    elif not is_empty(init):
        s.init, s.z[:] = _POINT, _sized(init, "init", s.n)


def linhuber(A: Any, b: Any, c: Any, L: Any, par: Any, init: Any = None, *, nargout: int = 2) -> Any:
    """Minimize Σφ(b − Ax) + ½μ‖Lx‖² + cᵀx, where φ is Huber's function.

    Parameters
    ----------
    A, b : array_like
        An m × n matrix and an m-vector.
    c, L : array_like or None
        An n-vector, and a matrix of n columns that is the identity by default.
    par : float or vector
        ``[gamma, mu, Htype]``; the last two are 0 by default. `Htype` is as for `huberobj`.
    init : array_like or Struct, optional
        A starting point, or an earlier `info`, whose active set is the start. By default the least squares
        solution.
    nargout : int
        3 adds `perf`, and makes x the iterates in columns.

    Returns
    -------
    x : ndarray
    info : Struct
        `pf` is ``[f, γ‖∇f‖∞, iterations, factorizations]``, with f = −∞ for an unbounded problem. `S` is as
        for `huberobj`. `R` and `p` are the triangular factor and column order of the last piece factorized.
        It also has `success` and `message`.
    perf : Struct
        `f`, `ng` and the number of active equations `nA` at each iterate.

    Examples
    --------
    >>> from immopt import linhuber
    >>> x, info = linhuber([[1, 0], [1, 1], [1, 2], [1, 3], [1, 4]], [0, 1, 9, 3, 4], [], [], 0.01)
    >>> x.round(2), info.S.N
    (array([0., 1.]), array([2]))
    """
    check_nargout("linhuber", nargout, 3)
    b = finite_vector(b, "linhuber: b")
    A = finite(real_matrix(A, "linhuber: A", 1 if b.size > 1 else 0), "linhuber: A")
    m, n = A.shape
    if b.size != m:
        raise ValueError(f"linhuber: b has {b.size} entries, and A has {m} rows")
    gamma, mu, htype = _parameters(par, b)
    L = None if is_empty(L) else finite(real_matrix(L, "linhuber: L", n), "linhuber: L")
    if L is not None and L.shape[1] != n:
        raise ValueError(f"linhuber: L has {L.shape[1]} columns, and A has {n}")
    k = 0 if mu == 0 else n if L is None else len(L)
    s = Linhuber(n=n, m=m, k=k, log_rows=LOG_ROWS if nargout == 3 else 0)
    s.gamma, s.ridge, s.Htype, s.A[:], s.b[:] = gamma, mu, htype, A.T, b
    if k:
        s.L[:] = np.eye(n) if L is None else L
    if not is_empty(c):
        s.c[:] = _sized(c, "c", n)
    _set_start(s, init)

    rows = run_alone(step, s)
    trouble = ""
    if s.unbounded:
        s.value, trouble = -math.inf, "The problem is unbounded: the term cᵀx outweighs the rest"
    elif s.exhausted or not math.isfinite(s.value + s.ng):
        trouble = f"No minimizer was found in {s.steps} iterations, so rescale the problem"
    if trouble:
        warn(f"linhuber: {trouble}")
    info = Struct(
        pf=np.array([s.value, s.ng, s.steps, s.factorizations]),
        S=active_set(s.region, htype),
        R=s.pivoted * np.where(s.pivoted.diagonal() < 0, -1.0, 1.0)[:, None] + 0.0,
        p=s.order.copy(),
        success=not trouble,
        message=trouble or "Found the minimizer",
    )
    x, perf = unpack_log(rows, n, ("f", "ng", "nA")) if nargout == 3 else (s.z.copy(), None)
    return outputs(("x", "info", "perf"), (x, info, perf), nargout)
