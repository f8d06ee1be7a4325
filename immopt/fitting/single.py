"""`fit`: one model, one data set, and an answer with error bars."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from immopt.base.calls import check_callable
from immopt.base.warnings import warn
from immopt.compiler.jit import Array
from immopt.fitting import repeats
from immopt.fitting.engine import state
from immopt.fitting.inputs.arrays import fresh, is_table, options, shapes, unit_of
from immopt.fitting.inputs.curves import Curves
from immopt.fitting.model import Problem
from immopt.fitting.parameters import unknowns
from immopt.fitting.results.fit_result import FitResult
from immopt.fitting.results.solution import Solution
from immopt.fitting.workers.job import Job
from immopt.fitting.workers.progress import Progress, wants_to_stop
from immopt.fitting.workers.tiles import Long
from immopt.fitting.workers.worker import Worker
from immopt.models.tracing import fingerprint


def _why_not_started(problem: Problem, curves: Curves, worker: Worker) -> Exception:
    s, start = worker.s, problem.unknowns.constants
    if s.stop == state.BAD_DATA:
        return ValueError(curves.fault(0, problem.options.poisson))
    if s.stop == state.TOO_FEW:
        return ValueError(
            f"fewer points than parameters: {s.points // curves.parts} usable points for {s.n} parameters"
        )
    if worker.error:
        return worker.error
    t = curves.t_from(curves.chunk(0, 1)[2][0] if curves.own_t else None)  # type: ignore[index]
    values, shown = problem.values(t, start, curves.points), problem.shown(start)
    advice = "; try another p0" if s.given or not s.mode else ", and at every start that was tried; give a p0"
    if np.iscomplexobj(values) and curves.parts == 1 and values.imag.any():
        return ValueError(f"the model is complex at the start ({shown}), but y is real")
    counted = s.w[: curves.points] != 0 if s.m else True
    bad = np.flatnonzero(counted & (~np.isfinite(values) | (problem.options.poisson & (values.real < 0))))
    if bad.size:
        return ValueError(f"the model is {values[bad[0]]} at point {bad[0]} for the start ({shown}){advice}")
    return ValueError(f"the model's derivatives, or its weighted residuals, are not finite at the start ({shown})")


def _residuals(worker: Worker, y: Any, sigma: Any) -> tuple[Any, Array, Any]:
    """Which points were fitted; and for those, the weighted residuals and the plain ones."""
    s, curves = worker.s, worker.curves
    if isinstance(worker, Long):
        residuals = np.subtract(y, worker.values, out=worker.values)
        weighted = residuals.copy() if sigma is None else residuals / sigma
        if s.points == y.size:
            return np.ones(y.size, bool), weighted, residuals
        kept = np.isfinite(weighted) & (True if sigma is None else np.isfinite(sigma))
        return kept, weighted[kept], residuals[kept]
    m = s.m
    counted = slice(m) if s.points == m else np.flatnonzero(s.w)
    weighted = -s.r[counted]
    residuals = (s.y - s.values)[counted]
    return s.w[: curves.points] != 0, weighted, curves.whitening.undo(residuals) if curves.whitening else residuals


def _solution(model: Any, job: Job, covariance: Array | None, t_unit: Any, worker: Worker) -> Solution:
    s, curves, (_, known, settings, y_unit, y_shape, _) = worker.s, job.curves, job.problem
    if not s.started or s.stop == state.RAISED:
        raise _why_not_started(job.problem, curves, worker)
    Y, T = curves.rows(curves.Y, 0, 1), curves.chunk(0, 1)[2] if curves.own_t else None
    sigma = None if curves.sigma is None else curves.rows(curves.sigma, 0, 1)[0].copy()
    kept, weighted, residuals = _residuals(worker, Y[0], sigma)
    used, n, rank = kept, known.free.size, s.rank
    if curves.columns is not None:
        used = curves.columns.copy()
        used[used] = kept
    if covariance is not None:
        sigma = covariance.copy() if curves.columns is None else covariance[np.ix_(curves.columns, curves.columns)]
    stderr, root = np.zeros(len(known.names)), s.root.copy()
    stderr[known.free] = s.out[0, n : 2 * n]
    solution = Solution(
        model, settings.jac, known.names, known.free, known.lower, known.upper,
        float(s.gamma), settings.tol, settings.maxeval, settings.absolute_sigma,
        fresh(curves.t_from(None if T is None else T[0])), Y[0].copy(), sigma, kept, used,
        worker.all_parameters(s.x), stderr, root[:, :rank], root[:, rank:], residuals, weighted,
        float(s.rss), s.dof, s.stop, s.iterations, s.evaluations,
        "formula" if job.untraced is None else "differences" if settings.jac is None else "jac",
        job.untraced, settings.poisson, None, None, t_unit, y_unit, y_shape, s.tried, s.reached,
        worker.all_parameters(s.rival) if s.has_rival else None,
    )  # fmt: skip
    if curves.sigma_t:
        solution.sigma_t = curves.t_from(curves.side_by_side(curves.sigma_t, 0, 1)[0])
        solution.fitted_t = curves.t_from(s.fitted_t[:, : curves.points][:, kept])
    return solution


def _solve(model: Any, problem: Problem, curves: Curves, covariance: Any, t_unit: Any, callback: Any) -> Solution:
    problem.check_against(curves)
    job = Job(problem, curves, True)
    bars: list[Any] = []

    def attend(worker: Worker) -> None:
        """A search that calls a slow model shows how much of its allowance is spent."""
        s = worker.s
        if s.forgiving and 0 < s.evaluations < s.allowance:
            bars.extend([] if bars else [Progress(int(s.allowance), None, unit="call")])
            bars[0].show(s.evaluations)

    def configure(worker: Worker) -> None:
        worker.attend = attend if job.untraced else None
        if callback is not None:
            worker.s.watch, worker.watch = True, lambda parameters: wants_to_stop(callback, parameters)

    job.configure = configure if job.untraced or callback is not None else None
    try:
        return job.solve_one(functools.partial(_solution, model, job, covariance, t_unit))
    finally:
        job.configure = None
        for bar in bars:
            bar.close()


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
    huber: float | str | None = None,
    tol: float = 1e-8,
    maxeval: float | None = None,
    callback: Callable[[Array], Any] | None = None,
    search: bool | None = None,
    noise: str = "normal",
    sigma_t: Any = None,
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
        The start, in order or by name. What it leaves out is searched for.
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
    huber : float or "auto", optional
        Makes the fit robust: weighted residuals beyond this count with their size, not its square.
    tol : float
        The relative accuracy of the parameters. 0 means as far as arithmetic allows.
    maxeval : int, optional
        No step is begun after this many evaluations, those of the search included.
    callback : callable, optional
        Gets the parameters after each iteration. It stops the fit by returning True or raising StopIteration.
    search : bool, optional
        True searches beside any start, and False makes one local fit. By default it searches where there is no start,
        or the fit from the start fails.
    noise : {"normal", "poisson"}
        "poisson" takes y for counts, and maximizes their likelihood.
    sigma_t : array_like, optional
        The standard deviations of t, for orthogonal distance regression. 0 marks an exact t.

    Returns
    -------
    FitResult
        A fit that fails, has infinite errors or has a rival also raises an ImmoptWarning.

    Examples
    --------
    >>> import numpy as np
    >>> from immopt import fit, load
    >>> t, y = load("decay").T
    >>> result = fit(lambda t, a, k: a * np.exp(-k * t), t, y)
    >>> print(f"{result['k']:.3f} ± {result.errors['k']:.3f}")
    1.514 ± 0.055
    """
    check_callable("fit", model)
    settings = options.checked("fit", jac, huber, tol, maxeval, absolute_sigma, noise, search)
    usual = bounds is fixed is nan_policy is callback is sigma_t is None
    known_by = fingerprint.of(model)
    repeat = repeats.repeat_of(known_by, t, y, p0, sigma, settings) if usual else None
    if repeat and (solution := repeats.solve(model, repeat)):
        return FitResult(solution)
    curves, covariance = shapes.one(t, y, sigma, sigma_t, nan_policy)
    function = unknowns.positional(model)
    known = unknowns.resolve(function, p0, bounds, fixed, search is not False)
    problem = Problem(
        function, known, settings, unit_of(y), y.shape if type(y) is np.ndarray else np.shape(y), known_by
    )
    with np.errstate(all="ignore"):
        is_level = curves.Y.size == 1 and not curves.own_t and getattr(t, "shape", None) != np.shape(y)
        if is_level and (size := problem.values(curves.shared_t, known.constants).size) > 1:
            curves, covariance = shapes.one(t, np.full(size, curves.Y[0]), sigma, sigma_t, nan_policy)
        try:
            solution = _solve(model, problem, curves, covariance, unit_of(t), callback)
        except AttributeError:  # Perhaps the model wants its Series or its quantity as it is.
            if type(t) is np.ndarray or is_table(t) or not hasattr(t, "__array__"):
                raise
            curves, covariance = shapes.one(t, y, sigma, sigma_t, nan_policy, converted=False)
            solution = _solve(model, problem, curves, covariance, unit_of(t), callback)
    if repeat:
        repeats.note(repeat, problem, curves, solution)
    result, stop = FitResult(solution), solution.stop
    if (
        not (stop in state.SUCCESSES or stop == state.CALLBACK)
        or solution.rival is not None
        or math.inf in solution.stderr.tolist()
    ):
        warn(f"fit: {result.message}")
    return result
