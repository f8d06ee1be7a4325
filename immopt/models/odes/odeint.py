"""`odeint`: solving a differential equation, for numbers or inside a traced model."""

import collections
import contextvars
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from immopt.base.calls import check_callable
from immopt.base.inputs import real_array, real_scalar
from immopt.base.warnings import warn
from immopt.compiler.interrupts import absorb
from immopt.compiler.jit import EPS, Array
from immopt.compiler.lanes import WIDTH
from immopt.models.machine.program import Equation
from immopt.models.odes import system
from immopt.models.odes.integration import SOLVE
from immopt.models.odes.state import BLOWS_UP, NOT_FINITE, TOO_MANY_STEPS, Integrator
from immopt.models.tracing import library, maps, purity
from immopt.models.tracing.blocks import as_known, is_known, node_of
from immopt.models.tracing.recording import Trace
from immopt.models.tracing.symbols import Untraceable

_MOST_STEPS = 20_000  # Of SciPy's integrator, between two times.
_HINTS = {"Dfun", "col_deriv", "ml", "mu", "h0", "hmin", "ixpr", "mxhnil", "mxordn", "mxords", "printmessg"}
_SUCCESS = "Integration successful."
# Rates with too many operations for a trace. To find that out again would take longer than to solve them.
_TOO_LARGE: collections.deque[tuple[object, int]] = collections.deque(maxlen=32)
_FAILURES = {
    BLOWS_UP: "the solution blows up, or its rates jump to and fro",
    TOO_MANY_STEPS: "it has needed too many steps; raise mxstep or rtol",
    NOT_FINITE: "the rates are NaN or infinite",
}


class _Problem(NamedTuple):
    rates: Callable[[Any, Any], Any]  # Of y and t.
    y0: Array
    t: Array
    t0: float
    jumps: list[tuple[float, Array]]
    accuracy: system.Accuracy


def _of_y_and_t(func: Callable[..., Any], args: Any, tfirst: bool) -> Callable[[Any, Any], Any]:
    return (lambda y, t: func(t, y, *args)) if tfirst else lambda y, t: func(y, t, *args)


def _checked(rates: Any, y0: Any, t: Any, t0: Any, jumps: Any, accuracy: system.Accuracy) -> _Problem:
    rtol, atol, hmax, mxstep = accuracy
    y0, t = np.atleast_1d(real_array(y0, "odeint: y0")), np.atleast_1d(real_array(t, "odeint: t"))
    if y0.ndim != 1 or t.ndim != 1 or not (y0.size and t.size):
        raise ValueError(f"odeint: y0 and t must be vectors with entries, but have the shapes {y0.shape} and {t.shape}")
    try:
        jumps = [(real_scalar(time, "time"), real_array(change, "change").reshape(y0.shape)) for time, change in jumps]
    except (TypeError, ValueError):
        raise ValueError(f"odeint: jumps must list pairs (time, change), with {y0.size} values in a change") from None
    if any(math.isnan(time) for time, _ in jumps):
        raise ValueError("odeint: the time of a jump is NaN")
    if not (real_scalar(hmax, "odeint: hmax") >= 0 and 0 <= real_scalar(mxstep, "odeint: mxstep") < 1e12):
        raise ValueError(f"odeint: hmax and mxstep must be 0 or more, not {hmax!r} and {mxstep!r}")
    if rtol is not None and not 10 * EPS <= np.min(real_array(rtol, "odeint: rtol")) < 1:
        raise ValueError(f"odeint: rtol must be between {10 * EPS:.1g} and 1, not {rtol!r}")
    if atol is not None and not (np.size(atol) in (1, y0.size) and np.all(real_array(atol, "odeint: atol") >= 0)):
        raise ValueError(f"odeint: atol must be 0 or more, for all variables or for each; not {atol!r}")
    return _Problem(rates, y0, t, t[0] if t0 is None else real_scalar(t0, "odeint: t0"), jumps, accuracy)


def _size_of(func: Any, problem: _Problem) -> tuple[object, int]:
    return getattr(func, "__code__", None), problem.y0.size


def _prepared(func: Any, args: Any, tfirst: bool, problem: _Problem) -> tuple[Integrator, Array] | None:
    """An integrator and its cells, or None if the rates cannot be traced."""
    purity.STAND_INS.set({})
    maps.CURRENT.set(trace := Trace(2, 0, False, True))
    try:
        rates = _of_y_and_t(purity.traceable(func), [purity.read_only(value) for value in args], tfirst)
        solve = system.record(trace, rates, problem.y0, trace.number(0), problem.t, *problem[3:])
        values = [problem.t, *(np.asarray(trace.value(k)).reshape(-1) for k in trace.nodes[solve][3:])]
    except Exception as error:
        absorb(error)
        if trace.is_full and hasattr(func, "__code__"):
            _TOO_LARGE.append(_size_of(func, problem))
        return None
    found, rows = trace.nodes[trace.nodes[solve][1]][1], [-(-value.size // WIDTH) for value in values]
    firsts = np.cumsum([0, *rows]).tolist()
    cells = np.zeros((firsts[-1] + 1 + found.parts * rows[0], WIDTH))
    for first, value in zip(firsts, values, strict=False):
        cells.reshape(-1)[first * WIDTH :][: value.size] = value
    times, *given = ((first, value.size) for first, value in zip(firsts, values, strict=False))
    return system.integrator(Equation(found, firsts[-1], times, tuple(given)), cells), cells


def _is_confirmed(s: Integrator, problem: _Problem) -> bool:
    """Whether the function itself gives the rates that the integrator took last."""
    ours = s.registers[s.rates]
    if not (s.steps and np.isfinite(s.registers[: 1 + s.n]).all() and np.isfinite(ours).all()):
        return True
    theirs = np.ravel(problem.rates(s.registers[1 : 1 + s.n].copy(), float(s.registers[0])))
    return bool(
        (
            abs(ours - theirs)
            <= 1e-9 * (abs(ours).max() + s.peaks / s.span)
            + 1e3 * EPS * abs(s.registers[1 + s.n + len(s.given) :][: s.values_end]).max(initial=0)
        ).all()
    )


def _by_scipy(problem: _Problem) -> tuple[Array, str]:
    """From jump to jump, in both directions. The text is the reason for a failure, if there was one."""
    from scipy.integrate import odeint

    rates, y0, t, t0, jumps, (rtol, atol, hmax, mxstep) = problem
    failure = ""
    if (count := np.size(rates(y0.copy(), t0))) != y0.size:
        raise ValueError(f"odeint: y0 has {y0.size} values, but the function returns {count} rates")
    sizes = abs(np.concatenate([y0, *(change for _, change in jumps)]))
    if not sizes.any():
        sizes = abs(np.ravel([rates(y0.copy(), time) for time in t[:: 1 + t.size // 8]])) * np.nanmax(abs(t - t0))
    rtol = 0.1 * system.DEFAULT_RTOL if rtol is None else rtol
    atol = 1e-6 * np.min(rtol) * (sizes[sizes > 0].min() if (sizes > 0).any() else 1.0) if atol is None else atol
    settings = {"rtol": rtol, "atol": atol, "hmax": hmax, "mxstep": max(int(mxstep), _MOST_STEPS)}
    out = np.full((t.size, y0.size), np.nan)
    # A failure shows as NaN. `catch_warnings` would hide the warnings of other threads, and might do so for good.
    warnings.filterwarnings("ignore", module=__name__)
    for sign in (1, -1):
        ahead = np.isfinite(t) & ((t >= t0) == (sign > 0))
        last = sign * (sign * t[ahead]).max(initial=-math.inf)
        met = sorted(
            (jump for jump in jumps if (t0 <= jump[0] <= last if sign > 0 else last < jump[0] < t0)),
            key=lambda jump: sign * jump[0],
        )
        now, y = t0, y0
        legs: list[tuple[float, Any]] = [*met, (sign * math.inf, 0.0)] if ahead.any() else []
        for time, change in legs:
            inside = ahead & ((t < time) == (sign > 0))
            stops = np.r_[now, t[inside], time if math.isfinite(time) else last]
            times, places = np.unique(sign * stops, return_inverse=True)
            with np.errstate(all="ignore"):
                path, info = odeint(rates, y, sign * times, full_output=True, **settings)
            if times.size > 1 and "successful" not in info["message"]:
                reached = np.multiply(sign, info["tcur"]) >= times[1:]
                path[1 + np.argmin(reached) :] = np.nan
                failure = f"SciPy's solver has given up: {info['message']}"
            out[inside], y, now, ahead = path[places[1:-1]], path[-1] + sign * change, time, ahead & ~inside
            if not np.isfinite(y).all():
                break
    if not failure and np.isnan(out[np.isfinite(t)]).any():
        failure = _FAILURES[NOT_FINITE]
    return out, failure


def _solved(func: Any, args: Any, tfirst: bool, problem: _Problem) -> tuple[Array, str]:
    if _size_of(func, problem) in _TOO_LARGE:
        return _by_scipy(problem)
    if prepared := contextvars.copy_context().run(_prepared, func, args, tfirst, problem):
        s, cells = prepared
        SOLVE(s)
        if _is_confirmed(s, problem):
            y = cells.reshape(-1)[s.out :].reshape(s.n, -1)[:, : problem.t.size].T.copy()
            return y, f"at t = {s.failed_at:g}, {_FAILURES[s.failure]}" if s.failure else ""
    return _by_scipy(problem)


def _with_stops(jumps: Any, tcrit: Any, y0: Any) -> list[Any]:
    """No step passes a jump, so a critical time is one that changes nothing."""
    return [*jumps, *((time, np.zeros(np.size(y0))) for time in (() if tcrit is None else np.atleast_1d(tcrit)))]


def _check_hints(hints: dict[str, Any]) -> None:
    if unknown := hints.keys() - _HINTS:
        raise TypeError(f"odeint() got an unexpected keyword argument {min(unknown)!r}")


def odeint(
    func: Callable[..., Any],
    y0: Any,
    t: Any,
    args: Any = (),
    *,
    t0: Any = None,
    jumps: Any = (),
    tfirst: bool = False,
    rtol: Any = None,
    atol: Any = None,
    hmax: float = 0.0,
    mxstep: int = 0,
    tcrit: Any = None,
    full_output: bool = False,
    **hints: Any,
) -> Any:
    """Solve dy/dt = func(y, t, *args). It is called like SciPy's `odeint`, and inside a model it runs compiled.

    Parameters
    ----------
    func : callable
        Returns the rates. They may be stiff, branch on t or on t % period, or interpolate an input with `np.interp`.
    y0 : array_like
        The variables at the time t0.
    t : array_like
        The times that are wanted, in any order.
    t0 : float, optional
        By default the first entry of t.
    jumps : list of (time, change), optional
        At each time the change is added to y, as a dose is. The value at that time is the one after the jump.
    tfirst : bool
        The function is ``func(t, y, *args)``.
    rtol, atol : float, optional
        The error of a step. By default it is 1e-7 of each variable's own size, so units do not matter.
    hmax : float, optional
        The longest step. Rates that depend on t are looked at between all wanted times, up to 500 of them. Give hmax
        for a smooth pulse that is shorter than that.
    mxstep : int, optional
        The most steps for each wanted time. In all, 100,000 are allowed in any case.
    tcrit : array_like, optional
        Times that no step may pass.
    full_output : bool
        Also return a dict. Of SciPy's entries, it has "message" only.
    **hints
        SciPy's `Dfun`, `h0` and other hints are accepted, and have no effect. The Jacobian is found from `func`.

    Returns
    -------
    ndarray
        A row for each time and a column for each variable. It is NaN from where the solution fails. A warning then
        gives the reason, unless NumPy is set to ignore invalid values, as it is during a fit.

    Notes
    -----
    The rates may branch on t % period for up to 300 periods, and the steps then end at each switch. Rates that cannot
    be traced go to SciPy's `odeint`, which can step over a short pulse. So do very large systems, of more than about
    16,000 operations.

    Examples
    --------
    >>> from immopt import odeint
    >>> odeint(lambda y, t, k: -k * y, [1], [0, 1, 2], (0.5,), jumps=[(2, [1])])[:, 0].round(4)
    array([1.    , 0.6065, 1.3679])
    """
    check_callable("odeint", func)
    if not isinstance(args, tuple | list):
        raise TypeError(f"odeint: args must be a tuple, such as (k,); not {args!r}")
    _check_hints(hints)
    accuracy = system.Accuracy(rtol, atol, hmax, mxstep)
    problem = _checked(_of_y_and_t(func, args, tfirst), y0, t, t0, _with_stops(jumps, tcrit, y0), accuracy)
    with np.errstate(all="ignore"):
        y, failure = _solved(func, args, tfirst, problem)
    if failure and np.geterr()["invalid"] != "ignore":
        warn(f"odeint: the rest of the solution is NaN, since {failure}")
    return (y, {"message": failure or _SUCCESS}) if full_output else y


def _traced(
    func: Any,
    y0: Any,
    t: Any,
    args: Any = (),
    *,
    t0: Any = None,
    jumps: Any = (),
    tfirst: bool = False,
    rtol: Any = None,
    atol: Any = None,
    hmax: float = 0.0,
    mxstep: int = 0,
    tcrit: Any = None,
    full_output: bool = False,
    **hints: Any,
) -> Any:
    _check_hints(hints)
    trace = maps.CURRENT.get()
    if not trace.with_blocks:
        raise Untraceable("it solves a differential equation for too many points")
    t = maps.block(t)
    if t.ndim != 1 or not is_known([rtol, atol, hmax, mxstep]):
        raise Untraceable("its differential equation has times in several dimensions, or tolerances that vary")
    args = [maps.block(value) if type(value) is np.ndarray and value.dtype == float else value for value in args]
    jumps = _with_stops(jumps, tcrit, y0)
    if any(is_known([time]) and np.isnan(as_known([time])[0]) for time, _ in jumps):
        raise Untraceable("the time of a jump is NaN")
    settings = t[0] if t0 is None else t0, jumps, system.Accuracy(*as_known([rtol, atol, hmax, mxstep]))
    solve = system.record(trace, _of_y_and_t(func, args, tfirst), y0, node_of(trace, t), t, *settings)
    y = system.solution(trace, solve)
    return (y, {"message": _SUCCESS}) if full_output else y


library.register(odeint, _traced)
