"""`fit_many`: one model, fitted to every curve of an array."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from immopt.core.function import check_callable
from immopt.core.inputs import real_array
from immopt.core.results import warn
from immopt.fitting import lazy, parameters
from immopt.fitting.batch import Job
from immopt.fitting.batch_result import BatchResult
from immopt.fitting.curves import Curves, as_stored, fits, is_lazy
from immopt.fitting.observations import Whitening, check_nan_policy
from immopt.fitting.problem import Problem, Settings
from immopt.fitting.progress import Progress
from immopt.fitting.state import CALLBACK


def fit_curves(
    problem: Problem, curves: Curves, nan_policy: str | None, workers: int | None, progress: Progress
) -> BatchResult:
    """Fit curves that have been checked, and warn once of all that failed."""
    names = problem.parameters.names
    if workers is not None and not (isinstance(workers, numbers.Integral) and (workers >= 1 or workers == -1)):
        raise ValueError(f"workers must be a whole number from 1 up, or None for all cores; not {workers!r}")
    workers = None if workers == -1 else workers
    if is_lazy(curves.Y):
        if progress.callback:
            raise ValueError("a callback cannot watch a Dask array's tasks; use Dask's own diagnostics")
        return BatchResult.unpack(names, lazy.table(problem, curves, nan_policy, workers))
    job = Job(problem, curves, nan_policy)
    job.run(workers, progress)
    result = BatchResult.unpack(names, job.table.reshape(*curves.Y.shape[:-1], job.table.shape[1]))
    if failed := np.count_nonzero(~result.success & (result.stop != CALLBACK)):
        error = f" (the first was {job.error!r})" if job.error else ""
        warn(f"fit_many: {failed:,} of {curves.count:,} curves failed. {'. '.join(result.tally(True))}{error}")
    return result


def fit_many(
    model: Callable[..., Any],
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
    huber: float | None = None,
    tol: float = 1e-8,
    maxeval: float | None = None,
    callback: Callable[[int], Any] | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> BatchResult:
    """Fit one model to many curves, each as `fit` would. A curve that fails leaves the others unaffected.

    Parameters
    ----------
    model : callable
        A plain formula or an @njit function runs compiled, on all cores. Any other runs in Python.
    t : array_like
        Shared, or with Y's dimensions for a t per curve. A tuple holds several predictors.
    Y : array_like
        The last axis runs over the points. A memory map is read in chunks, and a Dask array gives lazy results.
    p0 : array_like or dict
        Shared, or per curve: with a last axis over the parameters, or as arrays by name.
    sigma : array_like, optional
        Anything that broadcasts to Y, or else a shared covariance matrix.
    nan_policy : {None, "raise", "omit"}
        By default a curve with NaN gets the stop code −1.
    absolute_sigma, bounds, fixed, jac, huber, tol, maxeval
        As for `fit`.
    callback : callable, optional
        Gets the number of curves done, now and then. If it returns True or raises StopIteration, the curves of
        unfinished chunks get the stop code 4.
    workers : int, optional
        The most threads to use. The results do not depend on it.
    progress : bool, optional
        Whether to show a progress bar. By default long runs do, on a terminal or in a notebook.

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
    >>> fit_many(lambda t, a, k: a * np.exp(-k * t), t, Y, [1, 1])["k"].round(6)
    array([1., 2., 3.])
    """
    check_callable("fit_many", model)
    check_nan_policy(nan_policy)
    settings = Settings.checked("fit_many", jac, huber, tol, maxeval, absolute_sigma)
    Y, unknowns = as_stored(Y, "Y"), parameters.resolve(model, p0, bounds, fixed, many=True)
    if not Y.ndim or not Y.shape[-1] * (1 + (Y.dtype.kind == "c")) >= unknowns.free.size:
        raise ValueError(f"fewer points than parameters: Y has shape {Y.shape}, and its last axis runs over the points")
    if not fits(unknowns.start.shape[:-1], Y.shape[:-1]):
        raise ValueError(f"p0 has values for curves in the shape {unknowns.start.shape[:-1]}, but Y has {Y.shape[:-1]}")
    sigma, covariance = None if sigma is None else as_stored(sigma, "sigma"), None
    if sigma is not None and sigma.shape == Y.shape[-1:] * 2 and not fits(sigma.shape, Y.shape):
        sigma, covariance = None, real_array(sigma, "sigma")
        if nan_policy == "omit" or np.ma.isMaskedArray(Y):
            raise ValueError("with a covariance matrix as sigma, points cannot be left out curve by curve")
    problem = Problem(model, unknowns, settings, Whitening.of(Y.dtype.kind == "c", covariance))
    curves = Curves.checked(t, Y, sigma)
    return fit_curves(problem, curves, nan_policy, workers, Progress(curves.count, progress, callback))
