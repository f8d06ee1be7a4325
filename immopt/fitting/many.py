"""`fit_many`: one model, fitted to every curve of an array."""

from collections.abc import Callable
from typing import Any

import numpy as np

from immopt.base.calls import check_callable
from immopt.base.warnings import warn
from immopt.fitting.engine.codes import CALLBACK
from immopt.fitting.execution import lazy, watchdog
from immopt.fitting.execution.chunks import solve_many
from immopt.fitting.execution.job import Job
from immopt.fitting.execution.progress import Progress
from immopt.fitting.planning import shared as sharing
from immopt.fitting.planning.searching import with_grown_starts
from immopt.fitting.problem import options
from immopt.fitting.problem.data import shapes
from immopt.fitting.problem.data.arrays import is_lazy, unit_of
from immopt.fitting.problem.data.curves import fits
from immopt.fitting.problem.data.labels import Labels
from immopt.fitting.problem.definition import Problem
from immopt.fitting.problem.noise import kinds
from immopt.fitting.problem.options import check_workers
from immopt.fitting.problem.parameters.resolving import Said, resolve
from immopt.fitting.problem.parameters.signatures import positional
from immopt.fitting.results.batch_result import BatchResult
from immopt.models.formula import as_model
from immopt.models.terms import check_one_count


def _warn(result: BatchResult, error: Exception | None, overruns: int) -> None:
    """Once, of all that needs care."""
    notes = []
    count = result.stop.size
    success = result.success
    if failed := np.count_nonzero(~success & (result.stop != CALLBACK)):
        first = f" (the first was {error!r})" if error else ""
        notes.append(f"{failed:,} of {count:,} curves failed. {'. '.join(result.tally(True))}{first}")
    if np.isinf(result.stderr).any() and (loose := np.count_nonzero(success & np.isinf(result.stderr).any(axis=-1))):
        notes.append(f"{loose:,} of {count:,} curves leave a parameter undetermined, with an infinite error")
    if rivals := np.count_nonzero(success & result.ambiguous):
        notes.append(f"For {rivals:,} of {count:,} a clearly different curve fits about as well; see `ambiguous`")
    if overruns:
        notes.append(watchdog.in_words(overruns))
    if notes:
        warn(f"fit_many: {'. '.join(notes)}")


def fit_many(
    model: Callable[..., Any] | str,
    t: Any,
    Y: Any,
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
    callback: Callable[[int], Any] | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    search: bool | None = None,
    noise: str = "normal",
    sigma_t: Any = None,
    shared: Any = None,
    axis: Any = -1,
    trials: Any = None,
    priors: Any = None,
) -> BatchResult:
    """Fit one model to many curves, each as `fit` would. A curve that fails leaves the others unaffected.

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
        Whether to show a progress bar. By default long runs do, on a terminal or in a notebook.
    shared : names, optional
        Parameters that have one value for all curves.
    axis : int or str
        The axis of Y that runs over the points, or the name of that dimension of an xarray.

    Returns
    -------
    BatchResult
        If any curve failed, one ImmoptWarning gives the counts.

    Examples
    --------
    >>> import numpy as np
    >>> from immopt import fit_many
    >>> t = np.linspace(0, 2, 20)
    >>> Y = 5 * np.exp(-np.array([[1], [2], [3]]) * t)
    >>> fit_many(lambda t, a, k: a * np.exp(-k * t), t, Y)["k"].round(6)
    array([1., 2., 3.])
    """
    check_callable("fit_many", model := as_model(model))
    check_one_count(model, "fit_many")
    settings = options.checked("fit_many", jac, tol, maxeval, search)
    said = {"noise": noise, "sigma": sigma, "sigma_t": sigma_t, "huber": huber, "trials": trials}
    kind = kinds.choose(said, absolute_sigma)
    labelled = Y
    (Y, sigma) = kind.arranged(said, t, Y)
    curves, (p0, fixed) = shapes.many(t, Y, [p0, fixed], sigma, sigma_t, nan_policy, axis)
    shape = curves.Y.shape
    workers = check_workers(workers)
    known = resolve(
        positional(model), Said(p0, bounds, fixed, priors, shared), search is not False, True, kind.absolute
    )
    if shape[-1] * curves.parts < max(1, known.free.size - known.shared - len(known.held) - len(priors or ())):
        raise ValueError(f"fewer points than parameters: Y has shape {shape}, and its last axis runs over the points")
    for name, values in (
        ("fixed" if known.held else "p0", known.start),
        ("priors", known.priors.targets if known.priors else known.lower),
    ):
        if not fits(values.shape[:-1], shape[:-1]):
            raise ValueError(f"{name} has values for curves in the shape {values.shape[:-1]}, but Y has {shape[:-1]}")
    problem = Problem.of(model, known, kind, settings, unit_of(Y))
    problem.check_against(curves)
    if callback and is_lazy(curves.Y):
        raise ValueError("a callback cannot watch a Dask array's tasks; use Dask's own diagnostics")

    watcher = Progress(curves.count, progress, callback)
    pooled = None
    error = None
    interruptions = watchdog.INTERRUPTIONS.count
    if curves.count and not is_lazy(curves.Y) and known.start.ndim == 1:
        with np.errstate(all="ignore"):
            problem = with_grown_starts(problem, curves, progress)
    if known.shared and curves.count:
        with np.errstate(all="ignore"):
            table, pooled = sharing.solve(problem, curves, workers, watcher)
    elif is_lazy(curves.Y):
        problem = lazy.as_it_is_now(problem, curves)
        table = lazy.table(problem, curves, workers)
    else:
        with np.errstate(all="ignore"):
            job = Job(problem, curves)
        table = solve_many(job, workers, watcher)
        error = job.error
        table = table.reshape(*shape[:-1], table.shape[1])
    result = BatchResult._of_table(problem, curves, table, pooled)
    result._labels = tuple(Labels.of(labelled, axis, len(shape) - 1))
    if not is_lazy(table):
        _warn(result, error, watchdog.INTERRUPTIONS.count - interruptions)
    return result
