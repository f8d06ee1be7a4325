"""`fminunc`, on `ucminf` or `dampnewton`; and `fminsearch`, on SciPy's simplex method."""

import contextlib
import math
from typing import Any

import numpy as np

from immopt.compiler.jit import EPS, Array
from immopt.matlab.objective import Objective
from immopt.matlab.options import settings_of
from immopt.matlab.progress import SOLVED, Ended, Progress, unpacked
from immopt.toolbox.driver.function import GRADIENT, HESSIAN
from immopt.toolbox.driver.results import check_nargout, outputs
from immopt.toolbox.minimize.dampnewton import dampnewton
from immopt.toolbox.minimize.domain import stepping_back
from immopt.toolbox.minimize.ucminf import ucminf

_SMALL_STEP = 2
_NO_MINIMUM = -2
_UNBOUNDED = -3
_TOLERANCE = 1e-6  # MATLAB's defaults for fminunc,
_SIMPLEX_TOLERANCE = 1e-4  # and for fminsearch,
_SIMPLEX_STEPS = 200  # which may take so many steps for each unknown.
_TRIALS = 500  # Of fminunc in each run, for each unknown.
_RUNS = 12  # A run that stalls is followed by another, which has forgotten the curvature and takes a shorter step.
_LEAST_STEP = 1e-14
_FLAT = 1e-4  # The relative gradient at a minimum, if rounding errors keep it from the tolerance.
_PROBE = 1e-3  # Of an unknown, or of 1: the step that tells a minimum from a maximum or a saddle.


def _descend(progress: Progress, radius: float) -> None:
    """One run of the toolbox's solver, from the lowest point so far."""
    objective = progress.objective
    settings = progress.settings

    def fun(x: Array) -> tuple[Any, ...]:
        progress.visit(x)
        if progress.lowest < settings.lowest:
            progress.end(_UNBOUNDED, "The function seems to be unbounded, since it is below ObjectiveLimit")
            raise Ended
        f = objective.values(x)[0]
        g = objective.jacobian(x)[0] if math.isfinite(f) else np.zeros(x.size)
        return (f, g, 0.5 * (objective.hessian(x) + objective.hessian(x).T)) if settings.has_hessian else (f, g)

    trials = _TRIALS * progress.x.size if settings.most_evaluations == math.inf else math.inf
    opts = {"Delta": radius, "tolg": settings.tolerance or _TOLERANCE, "tolx": _LEAST_STEP, "maxeval": trials}
    solver: Any = dampnewton if settings.has_hessian else ucminf
    if solver(stepping_back(fun), progress.x, opts).info.evaluations >= trials:
        progress.end_by_evaluations()
        raise Ended


def _curves_down(progress: Progress) -> bool:
    """Whether the function curves down along an unknown. The lower side is then visited."""
    objective = progress.objective
    x = progress.x
    f = progress.lowest
    for step in np.diag(_PROBE * np.maximum(abs(x), 1.0)):
        above = objective.values(x + step)[0]
        below = objective.values(x - step)[0]
        if above + below - 2 * f < -math.sqrt(EPS) * (abs(f) + abs(above - below)):
            progress.visit(x + step if above <= below else x - step)
            return True
    return False


def _minimize(progress: Progress) -> None:
    objective = progress.objective
    tolerance = progress.settings.tolerance or _TOLERANCE
    radius = 1.0
    for _ in range(_RUNS):
        before = progress.lowest
        _descend(progress, radius)
        x = progress.x
        g = abs(objective.jacobian(x)[0])
        is_flat = (g * np.maximum(abs(x), 1.0)).max() <= _FLAT * max(abs(progress.lowest), 1.0)
        is_stuck = progress.lowest == before
        if (g.max() <= tolerance or (is_flat and is_stuck)) and not _curves_down(progress):
            progress.end(SOLVED if g.max() <= tolerance else _SMALL_STEP, "Local minimum found")
            return
        if is_stuck:
            radius *= 0.01
    progress.end(
        _NO_MINIMUM,
        f"No step lowers the function, though its gradient is {g.max():.2g}. Check the gradient, scale the unknowns, "
        "or if the function is not smooth, use fminsearch",
    )


def fminunc(fun: Any, x0: Any = None, options: Any = None, *args: Any, nargout: int = 2) -> Any:
    """Minimize a smooth function, as MATLAB's function does.

    Parameters
    ----------
    fun : callable
        ``f = fun(x, *args)``; or ``f, g`` if the option GradObj is on; or ``f, g, H`` if Hessian is on too.
    nargout : int
        How many of ``x, fval, exitflag, output, grad, hessian`` to return.

    Notes
    -----
    The exit flag is 1 at a local minimum, or 2 if rounding errors keep the gradient there above the tolerance. It is 0
    at a limit, −1 if an output function has stopped the run, −2 if no step lowers the function though this is no
    minimum, and −3 if the function is unbounded.

    Examples
    --------
    >>> from immopt import fminunc
    >>> fminunc(lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [-1.2, 1]).x.round(5)
    fminunc: Local minimum found
    array([1., 1.])
    """
    names = ("x", "fval", "exitflag", "output", "grad", "hessian")
    check_nargout("fminunc", nargout, len(names))
    fun, x0, options = unpacked("fminunc", fun, [x0, options], "x0 options")
    settings = settings_of("fminunc", options)
    objective = Objective("fminunc", fun, x0, args, is_scalar=True)
    objective.begin()
    if settings.has_gradient or settings.has_hessian:
        objective.use_given(HESSIAN if settings.has_hessian else GRADIENT)
    else:
        objective.use_traced()
    if settings.has_gradient and settings.checks_derivatives:
        objective.check_derivatives()

    progress = Progress(objective, settings)
    with contextlib.suppress(Ended), np.errstate(all="ignore"):
        if not progress.begin():
            _minimize(progress)
    x = progress.x
    g = objective.jacobian(x)[0]
    H = objective.hessian(x) if nargout == len(names) else None
    algorithm = "damped Newton" if settings.has_hessian else "quasi-newton"
    output = progress.output(algorithm, firstorderopt=float(abs(g).max()))
    return outputs(
        names, (objective.shaped(x), progress.lowest, progress.flag, output, objective.shaped(g), H), nargout
    )


def _by_simplex(progress: Progress) -> None:
    """SciPy's method has MATLAB's first simplex, and the same test of convergence."""
    from scipy.optimize import minimize

    objective = progress.objective
    settings = progress.settings
    usual = _SIMPLEX_STEPS * progress.x.size
    best = progress.x

    def fun(x: Array) -> float:
        nonlocal best
        f = float(np.nan_to_num(objective.values(x)[0], nan=np.inf, posinf=np.inf, neginf=-np.inf))
        if f < progress.lowest:
            progress.lowest = f
            best = x.copy()
        return f

    def after_step(x: Array) -> None:
        if progress.step_to(best):
            raise Ended

    settings.most_iterations = usual if settings.most_iterations == math.inf else settings.most_iterations
    settings.most_evaluations = usual if settings.most_evaluations == math.inf else settings.most_evaluations
    tolerances = [
        _SIMPLEX_TOLERANCE if given is None else given for given in (settings.step_tolerance, settings.tolerance)
    ]
    limits = {"xatol": tolerances[0], "fatol": tolerances[1], "maxiter": math.inf, "maxfev": math.inf}
    minimize(fun, progress.x, method="Nelder-Mead", callback=after_step, options=limits)
    progress.x = best
    progress.end(SOLVED, "The simplex is within TolX and TolFun")


def fminsearch(fun: Any, x0: Any = None, options: Any = None, *args: Any, nargout: int = 2) -> Any:
    """Minimize a function without derivatives, by Nelder and Mead's simplex, as MATLAB's function does.

    Parameters
    ----------
    fun : callable
        ``f = fun(x, *args)``.
    nargout : int
        How many of ``x, fval, exitflag, output`` to return.

    Notes
    -----
    The exit flag is 1 when the simplex is within TolX and TolFun, 0 at a limit, and −1 if an output function has
    stopped the run.

    Examples
    --------
    >>> from immopt import fminsearch
    >>> fminsearch(lambda x: abs(x[0] - 2) + (x[1] - 1) ** 2, [0, 0]).x.round(3)
    array([2., 1.])
    """
    names = ("x", "fval", "exitflag", "output")
    check_nargout("fminsearch", nargout, len(names))
    fun, x0, options = unpacked("fminsearch", fun, [x0, options], "x0 options")
    objective = Objective("fminsearch", fun, x0, args, is_scalar=True)
    progress = Progress(objective, settings_of("fminsearch", options), "notify")
    objective.begin()
    with contextlib.suppress(Ended), np.errstate(all="ignore"):
        if not (progress.begin() or progress.step_to(progress.x)):  # The first simplex is an iteration.
            _by_simplex(progress)
    output = progress.output("Nelder-Mead simplex direct search")
    return outputs(names, (objective.shaped(progress.x), progress.lowest, progress.flag, output), nargout)
