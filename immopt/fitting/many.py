"""`fit_many`: one model, fitted to every curve of an array."""

from collections.abc import Callable, Hashable

import numpy as np

from immopt.base.calls import check_callable
from immopt.base.warnings import warn
from immopt.fitting.engine.codes import BAD_DATA
from immopt.fitting.execution import lazy
from immopt.fitting.execution.monitor import Monitor, Progress
from immopt.fitting.execution.watchdog import INTERRUPTIONS
from immopt.fitting.inference.fits import Fits
from immopt.fitting.planning.request import Request
from immopt.fitting.planning.solving import solve
from immopt.fitting.problem import options
from immopt.fitting.problem.data import alignment, batches
from immopt.fitting.problem.data.arrays import Predictors, Source, Spread, unit_of
from immopt.fitting.problem.data.curves import Curves, fits
from immopt.fitting.problem.data.labels import Labels
from immopt.fitting.problem.data.support import support
from immopt.fitting.problem.definition import Problem
from immopt.fitting.problem.model import model_of
from immopt.fitting.problem.noise import kinds
from immopt.fitting.problem.noise.normal import Keywords
from immopt.fitting.problem.parameters.given import Bounds, Fixed, Given, Names, PriorValues, Start
from immopt.fitting.results.batch_result import BatchResult
from immopt.models.bases import Family
from immopt.models.formula import as_model
from immopt.models.signatures import Function
from immopt.models.terms import check_one_count


def _check_shapes(problem: Problem, curves: Curves) -> None:
    unknowns = problem.unknowns
    priors = unknowns.priors
    own = unknowns.free.size - unknowns.shared - len(unknowns.held) - (len(priors.rows) if priors else 0)
    if curves.Y.shape[-1] * curves.parts < max(1, own):
        raise ValueError(
            f"fewer points than parameters: Y has shape {curves.Y.shape}, and its last axis runs over the points"
        )
    by_curve = {"fixed" if unknowns.held else "p0": unknowns.start}
    if priors:
        by_curve["priors"] = priors.targets
    for name, values in by_curve.items():
        if not fits(values.shape[:-1], curves.shape):
            raise ValueError(f"{name} has values for curves in the shape {values.shape[:-1]}, but Y has {curves.shape}")


def fit_many(
    model: Function | str,
    t: Predictors,
    Y: Source,
    p0: Start = None,
    sigma: Spread = None,
    absolute_sigma: bool = False,
    *,
    bounds: Bounds = None,
    fixed: Fixed = None,
    jac: Function | str | None = None,
    nan_policy: str | None = None,
    huber: float | str | None = None,
    tol: float = 1e-8,
    maxeval: float | None = None,
    callback: Callable[[int], object] | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    search: bool | None = None,
    noise: str = "normal",
    sigma_t: Spread = None,
    shared: Names | None = None,
    axis: int | Hashable = -1,
    trials: Spread = None,
    priors: PriorValues = None,
    max_seconds: float | None = None,
) -> BatchResult:
    """Fit one model to many curves. A curve that fails leaves the others unaffected.

    Parameters
    ----------
    model : callable
        A model that can be traced or an @njit function runs compiled, on all cores. Any other runs in Python.
    t : array_like
        Shared, or with Y's dimensions for a t per curve. A tuple holds several predictors.
    Y : array_like
        The last axis runs over the points. A memory map is read in chunks, and a Dask array gives lazy results.
        Curves of unequal length are a list, and then so are t and sigma.
    p0 : array_like or dict, optional
        Shared, or per curve: with a last axis over the parameters, or as arrays by name.
    sigma : array_like, optional
        Anything that broadcasts to Y, or else a shared covariance matrix.
    nan_policy : {None, "raise", "omit"}
        By default a curve with NaN gets the stop code −1.
    fixed, priors : dict, optional
        As for `fit`, but a value may be an array with an entry for each curve.
    absolute_sigma, bounds, jac, huber, tol, maxeval, search, noise, sigma_t, trials
        As for `fit`.
    callback : callable, optional
        Gets the number of curves done, now and then. If it returns True or raises StopIteration, the curves of
        unfinished chunks get the stop code 4.
    workers : int, optional
        The most threads to use. The results do not depend on it.
    progress : bool, optional
        Whether to show a progress bar. By default one appears after two seconds, on a terminal or in a notebook.
    shared : names, optional
        Parameters that have one value for all curves.
    axis : int or str
        The axis of Y that runs over the points, or the name of that dimension of an xarray.
    max_seconds : float, optional
        The most time for the whole batch, or for each block of a Dask array. Curves that are left get the stop code 6.

    Returns
    -------
    BatchResult
        If any curve failed, or needs care, one ImmoptWarning gives the counts.

    Notes
    -----
    Up to 32 curves each get the same search as in `fit`. A larger batch has a smaller budget for each curve, and
    `unsettled` marks the curves that `fit` would have searched further.

    Values of pandas or xarray that have the labels of Y in another order are matched by label.

    Examples
    --------
    >>> import numpy as np
    >>> from immopt import fit_many
    >>> t = np.linspace(0, 2, 20)
    >>> Y = 5 * np.exp(-np.array([[1], [2], [3]]) * t)
    >>> fit_many(lambda t, a, k: a * np.exp(-k * t), t, Y)["k"].round(6)
    array([1., 2., 3.])
    """
    function = as_model(model)
    check_callable("fit_many", function)
    check_one_count(function, "fit_many")
    if isinstance(function, Family):
        if function.is_range:
            raise ValueError(f"a range of sizes cannot be combined with fit_many; give the {function.name} one size")
        points = support(t)
        function = function.make(points, function.sizes_for(points)[0])
    settings = options.checked(tol, maxeval, search, max_seconds)
    keywords = Keywords(noise, sigma, sigma_t, huber, trials, bool(absolute_sigma), t, Y, is_batch=True)
    keywords = keywords.in_the_order_of_y()
    kind = kinds.choose(keywords)
    readings, sigma = kind.arranged(keywords)
    curves, axes = batches.many(t, readings, sigma, keywords.sigma_t, nan_policy, axis)
    p0 = alignment.like(Y, p0, "p0")
    fixed = alignment.like(Y, fixed, "fixed")
    if axes:
        p0 = axes.of_curves(p0)
        fixed = axes.of_curves(fixed)

    given = Given(p0, bounds, fixed, priors, shared)
    problem = Problem.of(
        model_of(function, options.checked_jac("fit_many", jac)), given, kind, settings, unit_of(Y), None
    )
    _check_shapes(problem, curves)
    problem.check_against(curves)
    if hint := problem.model.misplaced_predictor(given):
        warn(f"fit_many: {hint}")
    if callback and curves.is_lazy:
        raise ValueError("a callback cannot watch a Dask array's tasks; use Dask's own diagnostics")

    interruptions = INTERRUPTIONS.count
    bar = Progress(progress, curves.count, "fit", callback)
    with np.errstate(all="ignore"), Monitor(settings.max_seconds, bar) as monitor:
        if curves.is_lazy:
            problem = lazy.as_it_is_now(problem, curves)
        found = solve(problem, curves, Request(monitor, workers=options.checked_workers(workers)))

    result = BatchResult._of(Fits(problem, curves, found.table, found.pooled))
    result._labels = tuple(Labels.of(Y, axis, len(curves.shape)))
    if not curves.is_lazy:
        if nan_policy == "raise":
            curves.refuse_nan(np.flatnonzero(result.stop == BAD_DATA).tolist())
        result._warn(found.error, INTERRUPTIONS.count - interruptions)
    return result
