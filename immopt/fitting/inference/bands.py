"""The fitted curve at any t, and the bands around it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from immopt.base.inputs import real_array
from immopt.base.quantiles import check_level
from immopt.base.warnings import warn
from immopt.compiler.jit import Array
from immopt.fitting.execution import cache, slopes
from immopt.fitting.execution.confirmation import agrees
from immopt.fitting.inference.placement import Placement, place
from immopt.fitting.inference.related import ACTS
from immopt.fitting.inference.solution import Solution
from immopt.fitting.problem.data.arrays import Predictors, Spread, Values, fresh, in_unit
from immopt.fitting.problem.data.curves import Curves
from immopt.fitting.problem.noise.normal import Noise, Reading
from immopt.stored.records import Record


class Band(Record, NamedTuple("Band", [("lower", Array), ("upper", Array)])):
    pass


def placed(solution: Solution, t: Predictors) -> Placement:
    solution.for_refits()
    where = place(solution, t)
    if where.is_interpolated:
        warn(
            "the model's values depend on all of t, as a convolution's do, so at other t it is not the fitted curve. "
            "These values are interpolated between the data's t, and are NaN outside them"
        )
    return where


def _everywhere(solution: Solution, points: Predictors) -> Values:
    """A model that is a constant gets a value for each point."""
    values = solution.curve(points)
    if values.ndim:
        return values
    return np.full(solution.y.shape if points is solution.t else np.shape(points)[-1:], values)


def predict(solution: Solution, t: Predictors) -> Values:
    where = placed(solution, t)
    return where.pick(_everywhere(solution, where.t))


def components(solution: Solution, t: Predictors) -> Values:
    where = placed(solution, t)
    terms = solution.problem.model.components(fresh(where.t), solution.params)
    shape = _everywhere(solution, where.t).shape
    return np.array([where.pick(np.broadcast_to(term, shape)) for term in terms])


def _slopes(solution: Solution, points: Predictors, centre: Array) -> slopes.Slopes:
    """They are found as in the fit, by its trace only if that holds here too."""
    if centre.ndim > 1 and np.shape(points)[-centre.ndim :] == centre.shape:
        points = points.reshape(*points.shape[: -centre.ndim], -1)
    problem = replace(solution.problem, y_shape=centre.shape, noise=Noise())
    problem = problem.with_unknowns(start=solution.varied, priors=None)
    values = centre.reshape(-1)
    finite = np.isfinite(values)
    curves = Curves(np.where(finite, values, np.nan), shared_t=points, nan_policy="omit")

    evaluator = cache.evaluator(problem, curves, solution.derivatives == "formula")
    found = slopes.at_start(problem, curves, evaluator, solution.root)
    if evaluator.untraced or agrees(found.values, values, finite):
        return found
    return slopes.at_start(problem, curves, cache.evaluator(problem, curves, False), solution.root)


def moves(solution: Solution) -> Array:
    """How far the curve moves at each fitted point, along each direction of the root. Empty if there are no errors."""
    if not solution.root.any() or solution.y.dtype.kind == "c":
        return np.empty((solution.residuals.size, 0))
    centre = _everywhere(solution, solution.t).astype(float)
    return _slopes(solution, solution.t, centre).by_direction.T[solution.kept]


def jacobian(solution: Solution) -> Array:
    """At the fitted points, with a column for each free parameter."""
    centre = _everywhere(solution, solution.t).astype(float)
    return _slopes(solution, solution.t, centre).by_parameter.T[solution.kept]


def _spread(solution: Solution, points: Predictors, centre: Array, level: float) -> tuple[Array, Array]:
    """The standard error of the curve, and how many of those a band reaches."""
    _, J, along_root = _slopes(solution, points, centre)
    is_undetermined = (abs(solution.null.T @ J) > ACTS * abs(solution.null.T) @ abs(J)).any(axis=0)
    error = np.where(is_undetermined, np.inf, np.hypot.reduce(along_root, axis=0, initial=0))
    quantiles = np.broadcast_to(solution.quantile(level, along_root), error.shape)
    return error.reshape(centre.shape), quantiles.reshape(centre.shape)


def curve_and_error(solution: Solution, where: Placement, level: float) -> tuple[Array, Array, Array]:
    """The curve, its standard error, and the half-width of its band."""
    check_level(level)
    if solution.y.dtype.kind == "c":
        raise ValueError("bands are for real data")
    centre = _everywhere(solution, where.t).astype(float)
    known = solution.has_errors
    with np.errstate(all="ignore"):
        error, quantiles = _spread(solution, where.t, centre, level) if known else np.full((2, *centre.shape), np.inf)
        return where.pick(centre), where.pick(error), where.pick(quantiles * error)


def reading(solution: Solution, where: Placement, centre: Array, given: dict[str, Spread]) -> Reading:
    units = {"sigma": (solution.problem.y_unit, "y"), "sigma_t": (solution.t_unit, "t"), "trials": (None, "y")}
    given = {name: value for name, value in given.items() if value is not None}
    for name, value in given.items():
        if name not in solution.noise.takes:
            raise ValueError(f"the band of a new reading takes no {name} for this kind of noise")
        given[name] = real_array(in_unit(value, units[name][0], name, units[name][1]), name)
    return Reading(where.asked, centre, given, lambda t: _everywhere(solution, t))


def confidence(solution: Solution, t: Predictors, level: float) -> Band:
    centre, _, reach = curve_and_error(solution, placed(solution, t), level)
    with np.errstate(all="ignore"):
        return Band(*solution.noise.confidence(centre, reach))


def prediction(solution: Solution, t: Predictors, level: float, **given: Spread) -> Band:
    where = placed(solution, t)
    centre, error, _ = curve_and_error(solution, where, level)
    with np.errstate(all="ignore"):
        return Band(*solution.noise.prediction(solution, reading(solution, where, centre, given), error, level))
