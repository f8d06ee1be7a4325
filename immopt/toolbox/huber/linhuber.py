"""Linear Huber estimation."""

import math
from typing import Any, Literal, overload

import numpy as np

from immopt.base.inputs import finite, finite_vector, is_empty, real_matrix, real_vector
from immopt.base.run import FINISHED, finish, log, status
from immopt.base.warnings import warn
from immopt.compiler.jit import EPS, Array, inner, kernel
from immopt.compiler.primitives import axpy, clear, copy, dot
from immopt.compiler.state import matrix, vector
from immopt.linalg import qr
from immopt.linalg.vectors import largest, norm, project
from immopt.toolbox.driver.results import Struct, check_nargout, outputs
from immopt.toolbox.driver.session import LOG_ROWS, run_alone, unpack_log
from immopt.toolbox.driver.structs import as_struct
from immopt.toolbox.driver.typed import LinearSolved
from immopt.toolbox.huber import newton
from immopt.toolbox.huber.basis import STATIONARY, is_minimum, orthogonal_basis
from immopt.toolbox.huber.objective import active_set, band, gamma_too_small
from immopt.toolbox.huber.piece import evaluate, factorize, measure, reveal_rank, set_slope

_LEAST_SQUARES, _POINT, _PIECE, _REPORT = range(4)  # The kinds of start; and last, a call for R alone.
_RECENTRINGS = 4
_WILD = 1e3  # A start so many times longer than b is worse than none: its residuals would be rounded by more than γ.


class Linhuber(newton.Newton):
    init: int
    recentred: int
    offset: float  # The terms of f in L and c at the origin of z,
    origin = vector("n")  # and that as an x.
    basis = matrix("n", "n")  # x = origin + basis·z
    dual = matrix("n", "n")  # The gradient in x is dual times that in z.
    whole = matrix("n1", "n1")  # The triangle of [A b].


@inner
def _least_squares(s: Linhuber) -> None:
    """z = the solution of Az ≈ b."""
    qr.triangularize(s.A.T, s.b, s.tile, s.whole)
    reveal_rank(s, s.whole)
    clear(s.work)
    for k in range(s.rank):
        s.work[k] = s.whole[k, s.n]
    qr.back_substitute(s.whole, s.work[: s.rank])
    for k in range(s.n):
        s.z[s.order[k]] = s.work[k]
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


@inner
def _recentre(s: Linhuber) -> bool:
    """Move the origin to z, where the active residuals, now the entries of b, are small and so round less.

    True if that shows more to do.
    """
    if s.recentred == _RECENTRINGS or s.unbounded or s.exhausted or norm(s.slope) <= STATIONARY * s.gamma:
        return False
    s.offset += set_slope(s)
    for k in range(s.L.shape[0]):
        axpy(s.ridge * dot(s.z, s.L[k]), s.L[k], s.c)
    project(s.basis, s.z, s.work)
    axpy(1.0, s.work, s.origin)
    copy(s.residual, s.b)
    clear(s.z)
    s.recentred, s.settled, s.top_b = s.recentred + 1, 0, 0.01 * largest(s.b)  # No subtraction rounds b now.
    evaluate(s)
    return not s.flat


@kernel
def step(s: Linhuber) -> int:
    before = s.steps
    if s.init == _REPORT:
        s.updatable = False
        factorize(s)
        return FINISHED
    if s.started:
        more = newton.iterate(s)
    else:
        measure(s)
        if s.init == _LEAST_SQUARES:
            _least_squares(s)
        elif s.init == _PIECE:
            _minimize_piece(s)
        if norm(s.z) > _WILD * norm(s.b):
            clear(s.z)
        more = newton.start(s)
        if not more and s.factorizations == 0:
            factorize(s)
    more = more or _recentre(s)
    if not s.started or s.steps > before:
        active = 0
        for i in range(s.m):
            active += s.region[i] == 0
        project(s.basis, s.z, s.x)
        axpy(1.0, s.origin, s.x)
        project(s.dual, s.slope, s.g)
        s.started, s.ng = True, 0.0 if s.flat else largest(s.g)
        log(s, (s.value + s.offset, s.ng, float(active)))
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
    if isinstance(init := as_struct(init), Struct):
        S = as_struct(init.S)
        signs, inactive = _sized(S.s, "init.S.s", s.m), np.ravel(S.N)
        origin = int(inactive.size > 0 and not np.array_equal(inactive, signs.nonzero()[0]))  # MATLAB's is 1.
        active = np.ravel(S.A).astype(int)
        s.init, s.region[:] = _PIECE, np.where(signs < 0, 0 if s.Htype == 2 else -1, 1)
        s.region[active - (origin or active.max(initial=0) == s.m)] = 0
    elif not is_empty(init):
        s.init, s.z[:] = _POINT, s.dual.T @ _sized(init, "init", s.n)


def _pose(s: Linhuber, A: Array, L: Array, c: Array) -> None:
    """Put the problem into the state, in the orthogonal basis."""
    basis, rank = orthogonal_basis(A, math.sqrt(s.gamma * s.ridge) * L)
    s.basis[:], s.dual[:] = basis, np.linalg.inv(basis).T
    np.matmul(basis.T[:rank], A.T, out=s.A[:rank])
    s.L[:, :rank], s.c[:] = L @ basis[:, :rank], c @ basis
    s.c[rank:] *= abs(s.c[rank:]) > 1e3 * EPS * abs(c).max()  # Rounding must not make the problem unbounded.


def _trouble(s: Linhuber) -> str:
    if s.unbounded:
        s.value = -math.inf
        return "The problem is unbounded: the term c @ x outweighs the rest"
    if s.exhausted or not math.isfinite(s.value + s.ng):
        return f"No minimizer was found in {s.steps} iterations, so rescale the problem"
    return "" if is_minimum(s) else "Stopped short of the minimizer, since rounding errors hide it; take a larger gamma"


@overload
def linhuber(
    A: Any, b: Any, c: Any, L: Any, par: Any, init: Any = None, *, nargout: Literal[2] = 2
) -> LinearSolved: ...
@overload
def linhuber(A: Any, b: Any, c: Any, L: Any, par: Any, init: Any = None, *, nargout: int) -> Any: ...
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

    Notes
    -----
    The method is Madsen and Nielsen's finite Newton method. An empty `c` is zero. `success` is true only after a check
    of optimality.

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
    L = np.empty((0, n)) if mu == 0 else np.eye(n) if L is None else L
    s = Linhuber(n=n, m=m, k=len(L), log_rows=LOG_ROWS if nargout == 3 else 0)
    s.gamma, s.ridge, s.Htype, s.b[:] = gamma, mu, htype, b
    with np.errstate(all="ignore"):
        _pose(s, A, L, np.zeros(n) if is_empty(c) else _sized(c, "c", n))
        _set_start(s, init)
        rows = run_alone(step, s)
        if trouble := _trouble(s):
            warn(f"linhuber: {trouble}")
    pf, S = np.array([s.value + s.offset, s.ng, s.steps, s.factorizations]), active_set(s.region, htype)
    # R is wanted for A's own columns. Without a step, the last piece factorized is the least squares problem.
    s.region[:] = s.factored
    s.init, s.A[:], s.L[:] = _REPORT, A.T, L
    run_alone(step, s)
    info = Struct(
        pf=pf,
        S=S,
        R=s.pivoted * np.where(s.pivoted.diagonal() < 0, -1.0, 1.0)[:, None] + 0.0,
        p=s.order.copy(),
        success=not trouble,
        message=trouble or "Found the minimizer",
    )
    x, perf = unpack_log(rows, n, ("f", "ng", "nA")) if nargout == 3 else (s.x.copy(), None)
    return outputs(("x", "info", "perf"), (x, info, perf), nargout)
