"""`lsqnonlin`, `lsqcurvefit` and `fsolve`, on the engine of `fit`, with no search."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from immopt.base.inputs import is_empty, real_array
from immopt.compiler.jit import EPS, Array
from immopt.fitting.engine import codes
from immopt.fitting.inference.at_a_point import minimum_from
from immopt.fitting.problem.data.arrays import Mask
from immopt.matlab.objective import Objective
from immopt.matlab.options import Settings, is_options, settings_of
from immopt.matlab.progress import SOLVED, STOPPED, Ended, Progress, unpacked
from immopt.toolbox.driver.function import JACOBIAN, bind
from immopt.toolbox.driver.results import Struct, check_nargout, outputs
from immopt.toolbox.leastsq.gaussnewton import gaussnewton
from immopt.toolbox.leastsq.lmarquardt import lmarquardt

_OUTPUTS = ("x", "resnorm", "residual", "exitflag", "output", "lambda_", "jacobian")
_CONTRADICTORY = _NO_ROOT = -2
_NO_MINIMUM = -3
_INSIDE = 1e-3  # Of a bound's size, or of the gap between two. A start is moved so far inside.
_TOLERANCE = 1e-6  # MATLAB's default,
_ROUNDING = 1e-9  # and the share of an equation's terms that counts as 0 in any case.
_ASTRAY = 1e3  # Times its start. An unknown that has grown more is running off.
_LEVEL = 1e-4  # The cosine of the angle between the residuals and a column of J, at a minimum.
_FAILURES = {
    codes.RAN_OFF: "No minimum was found: an unknown grows without limit, or has no effect here. Try another start",
    codes.STALLED: "No step lowers the residual, though this is no minimum. Check the start, and the Jacobian",
    codes.AT_EDGE: "The function is not finite just past this point, which is no minimum. Set bounds",
}


def _bound(objective: Objective, given: Any, name: str, default: float) -> Array:
    """One number serves all unknowns."""
    if is_empty(given):
        return np.full(objective.start.size, default)
    if is_options(given):
        raise TypeError(f"{objective.solver}: the options come after lb and ub; write None for those")
    bound = real_array(given, f"{objective.solver}: {name}").flatten(order="F")
    if bound.size not in (1, objective.start.size) or np.isnan(bound).any():
        raise ValueError(f"{objective.solver}: {name} must have a number for each of {objective.start.size} unknowns")
    return np.broadcast_to(bound, objective.start.shape).copy()


def _moved_inside(x: Array, lower: Array, upper: Array) -> Array:
    """A function is often singular on its bound."""
    nearest = np.clip(x, lower, upper)
    margin = _INSIDE * np.minimum(upper - lower, np.maximum(abs(nearest), 1.0))
    return nearest + margin * (nearest == lower) - margin * (nearest == upper)


def _by_line_search(progress: Progress) -> None:
    """With the old Optimization Toolbox's methods. The run goes on unless it has failed."""
    objective = progress.objective
    settings = progress.settings

    def fun(x: Array) -> tuple[Array, Array]:
        progress.visit(x)
        return objective.values(x), objective.jacobian(x)

    solver: Any = lmarquardt if settings.levenberg_marquardt else gaussnewton
    opts = {"lambda": settings.damping, "tolg": settings.tolerance or _TOLERANCE, "tolx": settings.step_tolerance}
    if settings.most_evaluations < np.inf:
        opts["maxeval"] = np.inf
    with contextlib.suppress(Ended):
        info = solver(fun, objective.start, opts).info
        if info.stop not in info.converged:
            progress.end(0 if info.stop > 0 else _NO_MINIMUM, info.message)


def _is_singular_minimum(progress: Progress, free: Mask) -> bool:
    """To `fit` it is a failure if unknowns merge, as Jennrich and Sampson's do. But the point is a minimum."""
    objective = progress.objective
    x = progress.x
    if (abs(x) > _ASTRAY * np.maximum(abs(objective.start), 1.0)).any():
        return False
    r = objective.values(x)
    J = objective.jacobian(x)
    g = J.T @ r
    is_held = ~free | ((x == objective.lower) & (g > 0)) | ((x == objective.upper) & (g < 0))
    is_level = abs(g) < _LEVEL * np.linalg.norm(J, axis=0) * np.linalg.norm(r)
    return bool((is_level | is_held).all() or r @ r <= EPS**2 * progress.lowest)


def _by_engine(progress: Progress) -> None:
    """Equal bounds fix an unknown. Residuals of 0 are added if there are fewer than unknowns."""
    objective = progress.objective
    free = objective.lower < objective.upper
    start = progress.x
    m = objective.values(start).size
    missing = max(int(free.sum()) - m, 0)

    def whole(varied: Any) -> Array:
        x = start.copy()
        x[free] = varied
        return x

    def values(t: Array, *varied: float) -> Array:
        return np.append(objective.values(whole(varied)), np.zeros(missing))

    def jac(t: Array, *varied: float) -> Array:
        return np.vstack([objective.jacobian(whole(varied))[:, free], np.zeros((missing, len(varied)))])

    stop = codes.CONVERGED
    if free.any():
        found, stop = minimum_from(
            values,
            jac if objective.has_derivatives else None,
            start[free],
            m + missing,
            (objective.lower[free], objective.upper[free]),
            max(progress.settings.most_evaluations - objective.count, 1),
            lambda varied: progress.step_to(whole(varied)),
        )
        progress.x = whole(found) if np.isfinite(found).all() else start
    if stop in codes.SUCCESSES or (stop == codes.RAN_OFF and _is_singular_minimum(progress, free)):
        progress.end(SOLVED, "Local minimum found")
    elif stop == codes.MAXEVAL:
        progress.end_by_evaluations()
    elif stop != codes.CALLBACK:
        progress.end(_NO_MINIMUM, _FAILURES.get(stop) or codes.MESSAGES[stop])


def _minimized(objective: Objective, settings: Settings) -> tuple[Progress, str]:
    """The finished run, and the name of its method."""
    objective.begin()
    if settings.has_jacobian:
        objective.use_given(JACOBIAN)
    else:
        objective.use_traced()
    if settings.has_jacobian and settings.checks_derivatives:
        objective.check_derivatives()

    progress = Progress(objective, settings)
    algorithm = "levenberg-marquardt"
    is_bounded = np.isfinite([objective.lower, objective.upper]).any()
    if not progress.begin() and settings.levenberg_marquardt is not None and not is_bounded:
        names = "Gauss-Newton with a line search (gaussnewton)", "Levenberg-Marquardt with a line search (lmarquardt)"
        algorithm = names[settings.levenberg_marquardt]
        _by_line_search(progress)
    if progress.flag is None:
        _by_engine(progress)
    return progress, algorithm


def _without_constraints(solver: str, options: Any, args: tuple[Any, ...]) -> tuple[Any, tuple[Any, ...]]:
    """The options and what follows them. Recent versions of MATLAB have A, b, Aeq, beq and nonlcon before them."""
    if len(args) == 5 and is_options(args[4]) and all(map(is_empty, (options, *args[:4]))):
        return args[4], ()
    if args and not (is_options(options) or is_empty(options)):
        raise ValueError(f"{solver}: constraints other than bounds are not supported. Data go after the options")
    return options, args


def _bounded(objective: Objective, lb: Any, ub: Any, options: Any, nargout: int) -> Any:
    check_nargout(objective.solver, nargout, len(_OUTPUTS))
    settings = settings_of(objective.solver, options)
    lower = _bound(objective, lb, "lb", -np.inf)
    upper = _bound(objective, ub, "ub", np.inf)
    if ((lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
        progress = Progress(objective, Settings(display=settings.display if settings.display != "iter" else None))
        progress.end(_CONTRADICTORY, "A lower bound is above its upper bound")
        empty = np.empty(0)
        rest = progress.flag, progress.output("", firstorderopt=empty), Struct(lower=empty, upper=empty), empty
        return outputs(_OUTPUTS, (objective.shaped(objective.start), empty, empty, *rest), nargout)

    objective.start = _moved_inside(objective.start, lower, upper)
    objective.lower = lower
    objective.upper = upper
    progress, algorithm = _minimized(objective, settings)
    x = progress.x
    r = objective.values(x)
    objective.lower = np.where(lower < upper, lower, -np.inf)  # A fixed unknown has a slope too.
    objective.upper = np.where(lower < upper, upper, np.inf)
    J = objective.jacobian(x)

    g = J.T @ r
    multipliers = Struct(
        lower=np.where((x == lower) & (g > 0), g, 0.0), upper=np.where((x == upper) & (g < 0), -g, 0.0)
    )
    output = progress.output(algorithm, firstorderopt=float(abs(g - multipliers.lower + multipliers.upper).max()))
    found = objective.shaped(x), float(r @ r), objective.shaped_values(r), progress.flag, output, multipliers, J
    return outputs(_OUTPUTS, found, nargout)


def lsqnonlin(
    fun: Any, x0: Any = None, lb: Any = None, ub: Any = None, options: Any = None, *args: Any, nargout: int = 2
) -> Any:
    """Minimize ‖r(x)‖² within bounds, as MATLAB's function does.

    Parameters
    ----------
    fun : callable
        ``r = fun(x, *args)``, or ``r, J`` if the option Jacobian is on.
    x0, lb, ub : array_like
        x keeps the shape of x0. None or [] skips an argument.
    options : optional
        From `optimset` or `optimoptions`.
    nargout : int
        How many of ``x, resnorm, residual, exitflag, output, lambda_, jacobian`` to return.

    Notes
    -----
    The exit flag is 1 at a local minimum, 0 at a limit, −1 if an output function has stopped the run, −2 for
    contradictory bounds, and −3 if no minimum was found.

    Examples
    --------
    >>> from immopt import lsqnonlin
    >>> x, resnorm = lsqnonlin(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [-1.2, 1], None, [0.5, 2])
    lsqnonlin: Local minimum found
    >>> x.round(6), round(resnorm, 6)
    (array([0.5 , 0.25]), 0.25)
    """
    fun, x0, lb, ub, options = unpacked("lsqnonlin", fun, [x0, lb, ub, options], "x0 lb ub options")
    options, args = _without_constraints("lsqnonlin", options, args)
    return _bounded(Objective("lsqnonlin", fun, x0, args), lb, ub, options, nargout)


def _less_data(fun: Any, ydata: Array) -> Callable[..., Any]:
    """The model less ydata, and its Jacobian if the model returns that."""
    for_values = bind("lsqcurvefit", fun, 1)
    for_both = bind("lsqcurvefit", fun, 2)

    def residuals(x: Any, *args: Any, nargout: int = 1) -> Any:
        out = for_both(x, *args) if nargout > 1 else for_values(x, *args)
        has_several = isinstance(out, tuple) and np.ndim(out[0]) > 0
        values = np.asarray(out[0] if has_several else out)
        if values.squeeze().shape != ydata.squeeze().shape:
            raise ValueError(f"lsqcurvefit: the function's value has the shape {values.shape}, and ydata {ydata.shape}")
        r = values.reshape(ydata.shape) - ydata
        return (r, out[1]) if has_several else r

    return residuals


def lsqcurvefit(
    fun: Any,
    x0: Any = None,
    xdata: Any = None,
    ydata: Any = None,
    lb: Any = None,
    ub: Any = None,
    options: Any = None,
    *args: Any,
    nargout: int = 2,
) -> Any:
    """`lsqnonlin` for the residuals ``fun(x, xdata, *args) − ydata``.

    Examples
    --------
    >>> import numpy as np
    >>> from immopt import load, lsqcurvefit
    >>> t, y = load("decay").T
    >>> round(lsqcurvefit(lambda x, t: x[0] * np.exp(-x[1] * t), [10, 1], t, y).resnorm, 6)
    lsqcurvefit: Local minimum found
    0.09591
    """
    given = [x0, xdata, ydata, lb, ub, options]
    fun, x0, xdata, ydata, lb, ub, options = unpacked("lsqcurvefit", fun, given, "x0 xdata ydata lb ub options")
    options, args = _without_constraints("lsqcurvefit", options, args)
    ydata = real_array(ydata, "lsqcurvefit: ydata")
    if not np.isfinite(ydata).all():
        raise ValueError("lsqcurvefit: ydata holds NaN or infinity")
    if isinstance(xdata, list) and all(np.ndim(value) == 0 for value in xdata):
        xdata = np.array(xdata, float)
    residuals = fun if isinstance(fun, str) else _less_data(fun, ydata)
    return _bounded(Objective("lsqcurvefit", residuals, x0, (xdata, *args)), lb, ub, options, nargout)


def fsolve(fun: Any, x0: Any = None, options: Any = None, *args: Any, nargout: int = 2) -> Any:
    """Solve F(x) = 0, as MATLAB's function does.

    Parameters
    ----------
    fun : callable
        ``F = fun(x, *args)``, or ``F, J`` if the option Jacobian is on.
    nargout : int
        How many of ``x, fval, exitflag, output, jacobian`` to return.

    Notes
    -----
    The exit flag is 1 at a root, 0 at a limit, −1 if an output function has stopped the run, and −2 if the run has
    ended where there is no root.

    Examples
    --------
    >>> from immopt import fsolve
    >>> fsolve(lambda x: [x[0] ** 2 - 2, x[0] * x[1] - 1], [1, 1]).x.round(6)
    fsolve: Equation solved
    array([1.414214, 0.707107])
    """
    names = ("x", "fval", "exitflag", "output", "jacobian")
    check_nargout("fsolve", nargout, len(names))
    fun, x0, options = unpacked("fsolve", fun, [x0, options], "x0 options")
    settings = settings_of("fsolve", options)
    objective = Objective("fsolve", fun, x0, args)
    first = objective.begin()
    progress, algorithm = _minimized(objective, settings)
    x = progress.x
    F = objective.values(x)
    J = objective.jacobian(x)

    allowed = (settings.tolerance or _TOLERANCE) * min(abs(first).max(), 1.0)
    if progress.flag != STOPPED and (abs(F) <= np.fmax(allowed, _ROUNDING * abs(J) @ abs(x))).all():
        progress.end(SOLVED, "Equation solved")
    elif progress.flag in (SOLVED, _NO_MINIMUM):
        progress.end(_NO_ROOT, f"No root was found: an equation is still off by {abs(F).max():.3g}. Try another start")
    output = progress.output(algorithm, firstorderopt=float(abs(J.T @ F).max()))
    return outputs(names, (objective.shaped(x), objective.shaped_values(F), progress.flag, output, J), nargout)
