"""`fit`: one model, one data set, and an answer with error bars."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from immopt.core.function import check_callable
from immopt.compiler.jit import Array
from immopt.core.results import warn
from immopt.fitting import engine, observations, parameters
from immopt.fitting.engine import Batch
from immopt.fitting.observations import Observations, Whitening
from immopt.fitting.problem import Problem, Settings, Tape, agrees, run
from immopt.fitting.progress import wants_to_stop
from immopt.fitting.result import FitResult
from immopt.fitting.state import CALLBACK


def _all_parameters(problem: Problem, s: Batch) -> Array:
    values = problem.parameters.constants.copy()
    values[problem.parameters.free] = s.x
    return values


def _solve(problem: Problem, data: Observations, tape: Tape | None, callback: Any) -> Batch:
    t, points = data.t, data.y.size
    y = problem.whitening(data.y) if problem.whitening else data.y
    s = problem.state(y.size, tape)
    s.Y[0], s.watch = y, callback is not None
    if data.sigma is not None and data.sigma.ndim == 1:
        s.sigma.reshape(-1, points)[:] = data.sigma

    def attend(status: int) -> None:
        if status == engine.WATCH:
            s.halt = wants_to_stop(callback, _all_parameters(problem, s))

    run(s, functools.partial(problem.evaluator(s, points), t), attend)
    return s


def _bad_start(problem: Problem, data: Observations) -> ValueError:
    start = problem.parameters.constants
    values = problem.values(data.t, start, data.y.size)
    shown = ", ".join(f"{name} = {value:g}" for name, value in zip(problem.parameters.names, start, strict=True))
    if np.iscomplexobj(values) and not problem.is_complex and values.imag.any():
        return ValueError(f"the model is complex at the start ({shown}), but y is real")
    bad = np.flatnonzero(~np.isfinite(values))
    if bad.size:
        return ValueError(f"the model is {values[bad[0]]} at point {bad[0]} for the start ({shown}); try another p0")
    return ValueError(f"the model's derivatives, or its weighted residuals, are not finite at the start ({shown})")


def fit(
    model: Callable[..., Any],
    t: Any,
    y: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    *,
    bounds: Any = None,
    fixed: Any = None,
    jac: Any = None,
    nan_policy: str | None = None,
    huber: float | None = None,
    tol: float = 1e-8,
    maxeval: float | None = None,
    callback: Callable[[Array], Any] | None = None,
) -> FitResult:
    """Fit ``model(t, a, b, ...)`` to y by least squares, and estimate the errors of its parameters.

    Parameters
    ----------
    model : callable
        Its signature names the parameters. No derivatives are needed.
    t : array_like
        The predictor, or several of them in rows.
    y : array_like
        The data, real or complex.
    p0 : array_like or dict, optional
        The start, in order or by name. By default ones.
    sigma : array_like, optional
        The standard deviation of y, of each point, or the covariance matrix.
    absolute_sigma : bool
        Take sigma as it is. By default only its proportions count, and the residuals set its size.
    bounds : (lower, upper) or dict, optional
        Numbers, sequences, or ``{"k": (0, None)}``. The model is never evaluated outside them.
    fixed : dict or names, optional
        Parameters to hold at the given values, or at their start.
    jac : callable, optional
        ``jac(t, a, b, ...)``, with a row for each point and a column for each parameter.
    nan_policy : {None, "raise", "omit"}
        "omit" leaves out points with NaN in t, y or sigma. Masked points are always left out.
    huber : float, optional
        Makes the fit robust: weighted residuals beyond this count with their size, not its square.
    tol : float
        The relative accuracy of the parameters. 0 means as far as arithmetic allows.
    maxeval : int, optional
        No step is begun after this many evaluations. By default the limit is 800(n + 1) steps.
    callback : callable, optional
        Gets the parameters after each iteration. It stops the fit by returning True or raising StopIteration.

    Returns
    -------
    FitResult
        A fit that did not converge, or whose errors are infinite, also raises an ImmoptWarning.

    Examples
    --------
    >>> import numpy as np
    >>> from immopt import fit, load
    >>> t, y = load("decay").T
    >>> result = fit(lambda t, a, k: a * np.exp(-k * t), t, y, {"a": 10, "k": 1})
    >>> print(f"{result['k']:.3f} ± {result.errors['k']:.3f}")
    1.514 ± 0.055
    """
    check_callable("fit", model)
    settings = Settings.checked("fit", jac, huber, tol, maxeval, absolute_sigma)
    data = observations.prepare(t, y, sigma, nan_policy)
    unknowns = parameters.resolve(model, p0, bounds, fixed)
    covariance = data.sigma if data.sigma is not None and data.sigma.ndim == 2 else None
    problem = Problem(model, unknowns, settings, Whitening.of(data.y.dtype.kind == "c", covariance))
    points = data.y.size
    if points * (1 + problem.is_complex) < unknowns.free.size:
        raise ValueError(f"fewer points than parameters: {points} usable points for {unknowns.free.size} parameters")

    with np.errstate(all="ignore"):
        for tape in (problem.trace(data.t, points), None):
            s = _solve(problem, data, tape, callback)
            if not s.started:
                if tape:
                    continue
                raise _bad_start(problem, data)
            best = _all_parameters(problem, s)
            # A traced formula's answer stands only if the model itself confirms it.
            values = problem.values(data.t, best, points) if tape else None
            if values is None or agrees(data.y + s.r[:points] / s.w[:points], values):
                break
        result = FitResult(problem, data, s, best, tape is not None)
    if (not result.success and s.stop != CALLBACK) or s.undetermined.any():
        warn(f"fit: {result.message}")
    return result
