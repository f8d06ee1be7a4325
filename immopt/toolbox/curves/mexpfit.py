"""Fitting a sum of exponentials: Marquardt's loop on the rates z, with the coefficients projected out."""

import math
from typing import Any, Literal, overload

import numpy as np

from immopt.base.inputs import BadValue, finite, finite_vector, real_array
from immopt.base.run import (
    MAXEVAL,
    OVERFLOW,
    SMALL_GRADIENT,
    SMALL_STEP,
    accept,
    finish,
    is_small,
    move,
    status,
    stops_at_x,
)
from immopt.base.warnings import warn
from immopt.compiler.jit import EPS, Array, inner, kernel
from immopt.compiler.primitives import copy, dot
from immopt.compiler.state import vector
from immopt.linalg.vectors import half_square, norm
from immopt.toolbox.curves.projection import Projection, differentiate, project
from immopt.toolbox.driver import options
from immopt.toolbox.driver.damping import (
    Damped,
    actual_gain,
    damped_solve,
    grow,
    judge,
    linearize,
    log_damped,
    start_damping,
)
from immopt.toolbox.driver.results import Struct, check_nargout, outputs
from immopt.toolbox.driver.session import LOG_ROWS, run_alone, unpack_log
from immopt.toolbox.driver.typed import Exponentials

_EXTREME, _STALLING, _RANK_DEFICIENT = 4, 5, -1
_MESSAGES = {
    SMALL_GRADIENT: "Iterations stopped by a small gradient",
    SMALL_STEP: "Iterations stopped by a small z-step",
    MAXEVAL: "Iterations stopped by maxeval",
    _EXTREME: "Iterations stopped by extreme step",
    _STALLING: "Iterations stopped by stalling",
    _RANK_DEFICIENT: "Rank deficient system",
    OVERFLOW: "Overflow",
}
_NAMES = ("z", "c", "info", "perf")


class Mexpfit(Projection, Damped):
    clipped: bool
    c = vector("q")
    r = vector("m")


@inner
def _clip(s: Mexpfit) -> None:
    """Keep the rates positive and in their order: each moves at most a third of the way to a neighbour."""
    z, last = s.x, s.n - 1
    s.clipped = False
    for j in range(s.n):
        up = ((z[j - 1] if j > 0 else 2.0 * z[0]) - z[j]) / 3.0
        down = ((z[j + 1] if j < last else -z[last]) - z[j]) / 3.0
        if last == 0:
            down, up = -0.75 * z[0], z[0]
        if not down <= s.h[j] <= up:
            s.h[j], s.clipped = min(max(s.h[j], down), up), True


@inner
def _propose(s: Mexpfit) -> None:
    if not stops_at_x(s):
        damped_solve(s)
        s.dx = norm(s.h)
        if is_small(s, s.dx):
            finish(s, SMALL_STEP)
        elif s.dx >= (s.tolx + norm(s.x)) / EPS:
            finish(s, _EXTREME)
        else:
            _clip(s)
            move(s)


@inner
def _improves(s: Mexpfit) -> bool:
    predicted = 0.0
    for i in range(s.coordinates.size):
        change = dot(s.h, s.J[i])
        predicted -= 0.5 * change * (2.0 * s.coordinates[i] + change)
    actual = actual_gain(s.r, s.rnew)
    if not s.clipped:
        return judge(s, actual, predicted)
    grow(s)
    return actual > 0.0 and predicted > 0.0


@kernel
def step(s: Mexpfit) -> int:
    s.evaluations += 1
    if not project(s):
        finish(s, _RANK_DEFICIENT)
        return status(s)
    first = not s.started
    accepted = first or _improves(s)
    if accepted:
        accept(s, half_square(s.rnew))
        copy(s.rnew, s.r)
        copy(s.cnew, s.c)
        differentiate(s)
        linearize(s, s.J, s.coordinates)
        if first:
            start_damping(s, s.tau * s.unit)
        log_damped(s)
    if s.evaluations >= s.maxeval and not first:
        finish(s, MAXEVAL)
    elif not accepted and s.iterations > s.n and s.nu > 8.0:
        finish(s, _STALLING)
    else:
        _propose(s)
    return status(s)


def _points(tyw: Any) -> tuple[Array, Array, Array]:
    table = real_array(tyw, "tyw")
    if table.ndim != 2 or table.shape[1] not in (2, 3):
        raise BadValue(f"tyw must have the columns t, y and perhaps w, but has shape {table.shape}")
    if table.shape[1] == 2:
        return *finite(table, "tyw").T, np.ones(len(table))  # type: ignore[return-value]
    used = ~(table[:, 2] <= 0)
    finite(np.where(used[:, None], table, 0.0), "tyw")
    return tuple(table[used].T)  # type: ignore[return-value]


def _is_minimum(J: Array, r: Array, f: float, y: Array) -> bool:
    """Whether the undamped step from z is under a tenth of a standard error, or the fit exact."""
    if not np.isfinite(J).all():
        return False
    J = J / np.maximum(np.linalg.norm(J, axis=0), 1e-300)
    gain = np.linalg.norm(J @ np.linalg.lstsq(J, r, rcond=1e-12)[0])
    return bool(gain <= 0.1 * math.sqrt(2 * f / y.size) + 1e-9 * np.linalg.norm(y))


def _info(fail: bool, msg: str, vals: Any, its: Any, success: bool) -> Struct:
    if fail:
        warn(f"mexpfit: {msg}")
    return Struct(fail=int(fail), msg=msg, vals=np.array(vals, float), its=np.array(its), success=success, message=msg)


def _single_entry(z: Array, c: Any, info: Struct, nargout: int) -> Any:
    """The outputs of a run without iterations."""
    perf = Struct(f=info.vals[:1].copy(), ng=np.full(1, np.nan), mu=np.full(1, np.nan))
    return outputs(_NAMES, (z[:, None] if nargout == 4 else z, np.array(c, float), info, perf), nargout)


@np.errstate(all="ignore")
def _log_linear(t: Array, y: Array, w: Array, nargout: int) -> Any:
    """The toolbox's shortcut for one exponential: a straight line through log y, with weights w·y."""
    is_whole = bool((y > 0).all())
    t, y, w = t[y > 0], y[y > 0], w[y > 0]
    if t.size < 2:
        raise BadValue(f"One exponential needs 2 points with y > 0, and there are {t.size}")
    weights = (w * y / (w * y).max()) ** 2
    t_mean, log_mean = np.average(t, weights=weights), np.average(np.log(y), weights=weights)
    z = -(weights * (t - t_mean)) @ (np.log(y) - log_mean) / (weights @ (t - t_mean) ** 2)
    c = np.exp(log_mean + z * t_mean)
    if t.min() == t.max() or not math.isfinite(z + c):
        raise BadValue(_MESSAGES[_RANK_DEFICIENT])
    f = 0.5 * np.sum((w * (y - c * np.exp(-z * t))) ** 2)
    J = w[:, None] * np.column_stack([np.ones(t.size), t]) * np.exp(-z * (t - t_mean))[:, None]
    success = is_whole and _is_minimum(J, w * (y - c * np.exp(-z * t)), f, w * y)
    msg = "Not iterated: the shortcut of a straight-line fit to log y, which is not the least squares minimum; "
    msg += "fit gives that"
    return _single_entry(np.array([z]), [c], _info(False, msg, [f, np.nan, np.nan], [0, 1], success), nargout)


@overload
def mexpfit(tyw: Any, z0: Any, opts: Any = None, *, nargout: Literal[3] = 3) -> Exponentials: ...
@overload
def mexpfit(tyw: Any, z0: Any, opts: Any = None, *, nargout: int) -> Any: ...
def mexpfit(tyw: Any, z0: Any, opts: Any = None, *, nargout: int = 3) -> Any:
    """Fit Σcⱼ·exp(−zⱼt), with or without a constant, to data.

    Parameters
    ----------
    tyw : array_like
        Columns t, y and perhaps weights, which multiply the residuals. Rows with weight ≤ 0 are dropped.
    z0 : array_like
        Positive starting rates, one for each exponential.
    opts : vector, dict or Struct, optional
        ``[const, tau, tolg, tolx, maxeval]``, by default 0, 1e-3, 1e-6, 1e-10 and 100. A positive `const`
        adds the constant.
    nargout : int
        4 adds `perf`, and makes z the iterates in columns.

    Returns
    -------
    z : ndarray
        The rates, in descending order.
    c : ndarray
        Their coefficients, and then the constant.
    info : Struct
        `fail` is 1 after a failure, `msg` tells how the run ended, `vals` is ``[f, ‖g‖∞, ‖δz‖]`` and `its`
        ``[iterations, evaluations]``. `success` tells whether z is a minimum, however the run ended.
    perf : Struct
        `f`, `ng` and `mu` at each iterate.

    Notes
    -----
    One exponential without a constant gets a straight-line fit to log y, as in the toolbox. `fit` gives the
    least squares minimum.

    The method is variable projection. `msg` names a small gradient, a small z-step, maxeval, an extreme step or
    stalling. `fail` is 1 for a bad `z0`, too few points, a rank deficient system or overflow.

    Examples
    --------
    >>> from immopt import load, mexpfit
    >>> z, c, info = mexpfit(load("osborne1"), [0.01, 0.02], {"const": 1})
    >>> z.round(4), c.round(2)
    (array([0.0221, 0.0129]), array([-1.46,  1.94,  0.38]))
    """
    check_nargout("mexpfit", nargout, 4)
    const, *settings = options.resolve("mexpfit", opts)
    z = np.empty(0)
    try:
        z = np.sort(finite_vector(z0, "z0"))[::-1].copy()
        if z[-1] <= 0:
            raise BadValue(f"z0 must be positive, but holds {z[-1]:g}")
        t, y, w = _points(tyw)
        n, q = z.size, z.size + (const > 0)
        if t.size < n + q:
            raise BadValue(f"Too few data points: {t.size} for {n + q} parameters")
        if q == 1:
            return _log_linear(t, y, w, nargout)
    except BadValue as error:
        failure = _info(True, str(error), [np.nan] * 3, [0, 0], False)
        return _single_entry(z, [np.nan] * (z.size + (const > 0)), failure, nargout)

    s = Mexpfit(n=n, m=t.size, q=q, log_rows=LOG_ROWS if nargout == 4 else 0)
    s.tau, s.tolg, s.tolx, s.maxeval = settings
    s.t[:], s.y[:], s.w[:], s.x[:], s.xnew[:] = t, w * y, w, z, z
    rows = run_alone(step, s)
    vals = [s.f, s.ng, s.dx] if s.started else [np.nan] * 3
    converged = s.stop == SMALL_GRADIENT or (s.stop > 0 and _is_minimum(s.J, s.coordinates, s.f, s.y))
    info = _info(s.stop < 0, _MESSAGES[s.stop], vals, [s.iterations, s.evaluations], converged)
    if not s.started:
        return _single_entry(z, [np.nan] * q, info, nargout)
    z, perf = unpack_log(rows, n, ("f", "ng", "mu")) if nargout == 4 else (s.x.copy(), None)
    return outputs(_NAMES, (z, s.c.copy(), info, perf), nargout)
