"""The fitted curve at any t, and the bands around it."""

import math
from typing import Any, NamedTuple

import numpy as np

from immopt.base.inputs import real_array
from immopt.base.warnings import warn
from immopt.compiler.jit import Array
from immopt.fitting.engine import loop
from immopt.fitting.execution.confirmation import agrees
from immopt.fitting.execution.job import Job
from immopt.fitting.inference.placement import Placement, place
from immopt.fitting.inference.quantiles import check_level
from immopt.fitting.inference.solution import Solution
from immopt.fitting.problem.data.arrays import fresh, in_unit
from immopt.fitting.problem.data.curves import Curves
from immopt.fitting.problem.noise.normal import Noise, Reading
from immopt.models.terms import Terms
from immopt.stored.records import Record

_ACTS = 1e-6  # Along a direction without effect on the data, terms that cancel to less than this have none here either.


class Band(Record, NamedTuple("Band", [("lower", Array), ("upper", Array)])):
    pass


def placed(solution: Solution, t: Any) -> Placement:
    solution.problem()
    where = place(solution, t)
    if where.is_interpolated:
        warn(
            "the model's values depend on all of t, as a convolution's do, so at other t it is not the fitted curve. "
            "These values are interpolated between the data's t, and are NaN outside them"
        )
    return where


def _everywhere(solution: Solution, points: Any) -> Any:
    values = solution.setup.values(points, solution.varied)
    if values.ndim:
        return values
    return np.full(solution.y.shape if points is solution.t else np.shape(points)[-1:], values)


def predict(solution: Solution, t: Any) -> Any:
    where = placed(solution, t)
    return where.pick(_everywhere(solution, where.t))


def components(solution: Solution, t: Any) -> Any:
    where = placed(solution, t)
    model = solution.setup.given
    if not isinstance(model, Terms):
        raise ValueError("components are for a model that `terms` has made")
    shape = _everywhere(solution, where.t).shape
    return np.array(
        [where.pick(np.broadcast_to(term, shape)) for term in model.components(fresh(where.t), solution.params)]
    )


def _spread(solution: Solution, points: Any, centre: Array) -> Array:
    """The standard error of the curve. The slopes are found as in the fit, by its trace only if that holds here too."""
    problem = solution.setup._replace(y_shape=centre.shape)
    values = centre.reshape(-1)
    rank = solution.root.shape[1]
    if centre.ndim > 1 and np.shape(points)[-centre.ndim :] == centre.shape:
        points = points.reshape(*points.shape[: -centre.ndim], -1)
    problem = problem._replace(unknowns=problem.unknowns._replace(start=solution.varied, priors=None), noise=Noise())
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


def curve_and_error(solution: Solution, where: Placement) -> tuple[Any, Any]:
    if solution.y.dtype.kind == "c":
        raise ValueError("bands are for real data")
    centre = _everywhere(solution, where.t).astype(float)
    known = solution.stop > 0 and solution.variance < math.inf
    with np.errstate(all="ignore"):
        spread = _spread(solution, where.t, centre) if known else np.full(centre.shape, np.inf)
        return where.pick(centre), where.pick(spread)


def reading(solution: Solution, where: Placement, centre: Any, given: dict[str, Any]) -> Reading:
    units = {"sigma": (solution.setup.y_unit, "y"), "sigma_t": (solution.t_unit, "t"), "trials": (None, "y")}
    given = {name: value for name, value in given.items() if value is not None}
    for name, value in given.items():
        if name not in solution.noise.takes:
            raise ValueError(f"the band of a new reading takes no {name} for this kind of noise")
        given[name] = real_array(in_unit(value, units[name][0], name, units[name][1]), name)
    return Reading(where.asked, centre, given, lambda t: _everywhere(solution, t))


def confidence(solution: Solution, t: Any, level: float) -> Band:
    z = solution.quantile(level)
    centre, error = curve_and_error(solution, placed(solution, t))
    with np.errstate(all="ignore"):
        return Band(*solution.noise.confidence(centre, z * error))


def prediction(solution: Solution, t: Any, level: float, **given: Any) -> Band:
    check_level(level)
    where = placed(solution, t)
    centre, error = curve_and_error(solution, where)
    with np.errstate(all="ignore"):
        return Band(*solution.noise.prediction(solution, reading(solution, where, centre, given), error, level))
