"""The fitted curve at any t, and the bands around it."""

import math
from typing import Any, NamedTuple

import numpy as np

from immopt.base.inputs import real_array
from immopt.compiler.jit import Array
from immopt.fitting.inputs.arrays import in_unit, predictors, unit_of
from immopt.fitting.inputs.curves import Curves
from immopt.fitting.noise.normal import Noise
from immopt.fitting.results.solution import Solution
from immopt.fitting.workers import loop
from immopt.fitting.workers.confirmation import agrees
from immopt.fitting.workers.job import Job
from immopt.stored.records import Record

_ACTS = 1e-6  # Along a direction without effect on the data, terms that cancel to less than this have none here either.


class Band(Record, NamedTuple("Band", [("lower", Array), ("upper", Array)])):
    pass


def _points(solution: Solution, t: Any) -> tuple[Any, bool]:
    """t for the model, and whether it is a single point."""
    if t is None or type(solution.t) is not np.ndarray:
        return solution.t if t is None else t, False
    if unit_of(t) is not None and solution.t_unit is not None:
        t = in_unit(t, solution.t_unit, "t", "the data's t")
    t, data = predictors(t), solution.t
    t = t.filled(np.nan) if np.ma.isMaskedArray(t) else t
    if type(t) is not np.ndarray:
        return t, False
    if data.ndim == 2 and t.ndim == 1 and data.size > solution.y.size and t.size == data.size // solution.y.size:
        return (t[:, None] if data.shape[1] == solution.y.size else t[None]), True  # One value of each predictor.
    return np.atleast_1d(t), t.ndim == 0


def _everywhere(solution: Solution, points: Any, default: bool) -> Any:
    values = solution.problem().values(points, solution.params)
    return values if values.ndim else np.full(solution.y.shape if default else np.shape(points)[-1:], values)


def _shown(solution: Solution, values: Any, default: bool, single: bool) -> Any:
    if default and not solution.kept.all():
        shape = [-1 if size > 1 else 1 for size in values.shape] if values.size in values.shape else -1
        return values.reshape(-1)[solution.kept].reshape(shape)  # A column stays a column.
    return values[0] if single and values.size == 1 else values


def predict(solution: Solution, t: Any) -> Any:
    points, single = _points(solution, t)
    return _shown(solution, _everywhere(solution, points, t is None), t is None, single)


def _spread(solution: Solution, points: Any, centre: Array) -> Array:
    """The standard error of the curve. The slopes are found as in the fit, by its trace only if that holds here too."""
    problem, values, rank = (
        solution.setup._replace(y_shape=centre.shape),
        centre.reshape(-1),
        solution.root.shape[1],
    )
    if centre.ndim > 1 and np.shape(points)[-centre.ndim :] == centre.shape:
        points = points.reshape(*points.shape[: -centre.ndim], -1)
    problem = problem._replace(unknowns=problem.unknowns._replace(start=solution.params), noise=Noise())
    finite = np.isfinite(values)
    curves = Curves(np.where(finite, values, np.nan), shared_t=points, nan_policy="omit")
    for trace in (solution.derivatives == "formula", False):
        job = Job(problem, curves, trace=trace)
        with job.worker() as worker:
            s = worker.s
            worker.load(0, 1)
            s.root[:, :rank] = solution.root
            worker.run(loop.DIFFERENTIATE)
        if worker.error:
            raise worker.error
        if job.untraced or agrees(s.values[: s.m], values, finite):
            break
    J = (s.jacobian if s.differenced else s.cells[: s.n])[:, : s.m]
    slopes = s.scratch[:rank, : s.m] if s.differenced else solution.root.T @ J
    acts = (abs(solution.null.T @ J) > _ACTS * abs(solution.null.T) @ abs(J)).any(axis=0)
    return np.where(acts, np.inf, np.hypot.reduce(slopes, axis=0, initial=0)).reshape(centre.shape)


def _noise(solution: Solution, t: Any, sigma: Any, shape: tuple[int, ...]) -> Any:
    """The standard deviation of a new measurement."""
    if sigma is not None:
        sigma = real_array(in_unit(sigma, solution.setup.y_unit, "sigma", "y"), "sigma")
    elif solution.sigma is not None:
        sigma = (np.sqrt(solution.sigma.diagonal()) if solution.sigma.ndim == 2 else solution.sigma)[solution.kept]
        if np.ptp(sigma) == 0:
            sigma = sigma[0]
        elif t is not None and not np.array_equal(t, solution.at_kept(solution.t)):
            raise ValueError("the data's sigma varies, so give sigma= for the new points")
    if np.size(sigma) == math.prod(shape) and sigma is not None:
        sigma = np.reshape(sigma, shape)
    return solution.noise.scale(solution) * (1.0 if sigma is None else sigma)


def _of_counts(centre: Any, spread: Any, z: float, level: float) -> Band:
    """Where a new count would lie: the normal band, moved by Cornish and Fisher's term for Poisson's skewness."""
    reach, skew = z * np.sqrt(centre + spread**2), (z * z - 1) / 6
    lower = np.where(np.exp(-centre) > (1 - level) / 2, 0.0, np.maximum(centre - reach + skew, 0.0))[()]
    return Band(lower, centre + reach + skew)


def band(solution: Solution, t: Any, level: float, of_measurement: bool = False, sigma: Any = None) -> Band:
    if solution.y.dtype.kind == "c":
        raise ValueError("bands are for real data")
    if solution.noise.name == "poisson" and sigma is not None:
        raise ValueError("the band of a new count takes no sigma")
    (points, single), z = _points(solution, t), solution.quantile(level)
    centre = _everywhere(solution, points, t is None).astype(float)
    known = solution.stop > 0 and solution.variance < math.inf
    with np.errstate(all="ignore"):
        spread = _spread(solution, points, centre) if known else np.full(centre.shape, np.inf)
        centre, spread = (_shown(solution, values, t is None, single) for values in (centre, spread))
        if solution.noise.name == "poisson" and of_measurement:
            return _of_counts(centre, spread, z, level)
        reach = z * (np.hypot(spread, _noise(solution, t, sigma, np.shape(centre))) if of_measurement else spread)
    return Band(np.maximum(centre - reach, 0.0) if solution.noise.name == "poisson" else centre - reach, centre + reach)
