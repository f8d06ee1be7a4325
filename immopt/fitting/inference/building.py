"""From one row of a table, with the points of its curve, to a `Solution`; or to the reason that there is none."""

import math
from dataclasses import replace

import numpy as np

from immopt.compiler.jit import Array
from immopt.fitting.engine import codes
from immopt.fitting.engine.record import Row
from immopt.fitting.execution.solutions import Points, Solutions
from immopt.fitting.inference import candidates, related
from immopt.fitting.inference.solution import Solution
from immopt.fitting.problem.data.arrays import Mask, Values, fresh
from immopt.fitting.problem.data.curves import Curves
from immopt.fitting.problem.definition import Problem
from immopt.fitting.problem.parameters.unknowns import Unknowns

_IDLE = 0.05  # In residuals, the change of the curve under which doubling a parameter has no effect.
_GROWN = 1e4  # Times its start.
_INVOLVED = 0.2  # Of the largest, a share in the least determined direction that counts.


def _why_not_at_start(problem: Problem, curves: Curves, points: Points, has_searched: bool) -> ValueError:
    start = problem.unknowns.constants
    values = problem.values(curves.first_t(), start, curves.points)
    shown = problem.shown(start)
    advice = ", and at every start that was tried; give a p0" if has_searched else "; try another p0"
    if np.iscomplexobj(values) and curves.parts == 1 and values.imag.any():
        return ValueError(f"the model is complex at the start ({shown}), but y is real")

    allowed, reason = problem.noise.allows(values)
    is_counted = True if points.weights is None else points.weights[: curves.points] != 0
    if (bad := np.flatnonzero(is_counted & ~allowed)).size:
        message = f"the model is {values[bad[0]]} at point {bad[0]}"
        if np.isfinite(values[bad[0]]):
            message += f", {reason},"
        return ValueError(f"{message} for the start ({shown}){advice}")
    if curves.sigma_t and np.isinf(points.weighted).any():
        point = np.isinf(points.weighted).argmax()
        return ValueError(f"the curve never reaches y of point {point} for the start ({shown}){advice}")
    return ValueError(f"the model's derivatives, or its weighted residuals, are not finite at the start ({shown})")


def _why_no_fit(found: Solutions, curves: Curves, row: Row) -> Exception:
    problem = found.problem
    unknowns = problem.unknowns
    assert found.points
    if row.stop == codes.BAD_DATA:
        return ValueError(curves.fault(problem.noise.faults))
    if row.stop == codes.TOO_FEW:
        usable = int(row.points) // curves.parts
        return ValueError(f"fewer points than parameters: {usable} usable points for {unknowns.free.size} parameters")
    if found.error:
        return found.error
    if row.late:
        return ValueError(
            "time ran out before any start was found at which the model is finite; raise max_seconds, or give a p0"
        )
    has_searched = bool(unknowns.unstarted) and problem.options.search is not False
    return _why_not_at_start(problem, curves, found.points, has_searched)


def blocked_tie(unknowns: Unknowns, varied: Array) -> ValueError:
    """For a fit that has failed at a bound of a tied parameter."""
    params = unknowns.public(varied)
    gaps = abs(params - unknowns.public_bounds).min(axis=0) / (abs(params) + 1e-300)
    name = unknowns.names[min(unknowns.tied, key=lambda j: np.nan_to_num(gaps[j], nan=np.inf))]
    return ValueError(
        f"the fit has reached a bound of {name}, which is tied. It can end on such a bound only if the tie is a "
        f"straight line. Make {name} free with its bounds, and tie one of the other parameters to it"
    )


def _lost(row: Row, unknowns: Unknowns) -> dict[int, str]:
    """The parameters that have no effect, or else those of the least determined direction, and where they head."""
    free = unknowns.free
    R = np.nan_to_num(row.triangle[:-1, :-1])
    x = row.params[free]
    start = np.where(np.isin(free, unknowns.unstarted), 0.0, unknowns.constants[free])
    lengths = np.linalg.norm(R, axis=0)
    is_faint = lengths * np.maximum(abs(x), abs(start)) < _IDLE * math.sqrt(row.cost / row.points)
    idle = is_faint & (unknowns.lower[free] < x) & (x < unknowns.upper[free])

    scaled = R / np.where(lengths > 0, lengths, 1.0)
    growth = -np.linalg.lstsq(scaled, np.nan_to_num(row.triangle[:-1, -1]), 1e-15)[0] / (lengths * x)
    chosen = idle
    fate = "it has no effect here"
    if not idle.any():
        weakest = abs(np.linalg.svd(scaled)[2][-1])
        chosen = weakest > _INVOLVED * weakest.max()
        fate = "others can make up for it"
    if np.isfinite(row.stderr[free]).any():  # The engine has told them from the others.
        chosen = np.isinf(row.stderr[free])
    is_growing = ((0.1 < growth) & (growth < np.inf)) | ((abs(x) > _GROWN * abs(start)) & (start != 0))
    return {int(free[k]): "it grows without limit" if is_growing[k] else fate for k in np.flatnonzero(chosen)}


def residuals_of(points: Points, curves: Curves) -> tuple[Mask, Values, Array]:
    """Which points were fitted, and there the residuals as the user has y, and the weighted ones."""
    residuals, weighted, weights, _ = points
    if weights is None:
        kept = np.empty(curves.points, bool)
        kept.fill(True)
    else:
        counted = weights != 0
        kept = counted[: curves.points]
        residuals = residuals[counted]
        weighted = weighted[counted]
    if curves.whitening:
        return kept, curves.whitening.undo(residuals), weighted
    return kept, residuals, weighted


def _add_particulars(solution: Solution, curves: Curves, points: Points) -> None:
    """What only some data have."""
    if curves.covariance is not None:
        solution.sigma = curves.covariance.copy()
    if curves.columns is not None:
        solution.used = curves.columns.copy()
        solution.used[curves.columns] = solution.kept
    if points.fitted_t is not None:
        shape = solution.t.shape
        solution.sigma_t = curves.side_by_side(curves.sigma_t, 0, 1).reshape(shape)
        solution.fitted_t = points.fitted_t.reshape(shape).compress(solution.kept, -1)


def _add_priors(solution: Solution, row: Row) -> None:
    """Refits weigh the priors as this fit has."""
    priors = solution.problem.unknowns.priors
    assert priors
    solution.problem = solution.problem.with_unknowns(priors=priors._replace(scale=row.prior_scale))
    solution.misfit = row.misfit
    solution.penalty = row.penalty
    solution.deviation = row.deviation
    solution.freedom = row.freedom


def _add_relations(solution: Solution, found: Solutions) -> None:
    unknowns = solution.problem.unknowns
    params, stderr, slopes = related.errors_of(unknowns, found.table)
    solution.inner = solution.params
    solution.params = params[0]
    solution.stderr = stderr[0]
    solution.slopes = slopes[0]
    if solution.rival is not None:
        solution.rival = unknowns.public(solution.rival)


def solution_of(found: Solutions, curves: Curves) -> Solution:
    """Of a single curve. Raises the reason if it has no fit."""
    row = Row._make(found.table.item(0))
    problem = found.problem
    points = found.points
    evaluator = found.evaluator
    assert points and evaluator
    if row.rss != row.rss:
        raise _why_no_fit(found, curves, row)

    kept, residuals, weighted = residuals_of(points, curves)
    t = fresh(curves.first_t())
    y = curves.first(curves.Y)
    sigma = None if curves.sigma is None else curves.first(curves.sigma)
    used = kept
    rank = int(row.rank)
    root = row.root[:, :rank]
    null = row.root[:, rank:]
    solution = Solution(  # So many keywords would slow a small fit.
        t,
        y,
        sigma,
        kept,
        used,
        residuals,
        weighted,
        row.rss,
        int(row.dof),
        problem,
        row.params,
        row.stderr,
        root,
        null,
        int(row.stop),
        int(row.iterations),
        int(row.evaluations),
        evaluator.derivatives(problem),
        evaluator.untraced,
    )
    if row.starts or row.ambiguous or row.late or row.unsettled or row.unfinished:
        _add_search(solution, row)
    if row.stop == codes.RAN_OFF:
        solution.lost = _lost(row, problem.unknowns)
    _add_particulars(solution, curves, points)
    if problem.unknowns.priors:
        _add_priors(solution, row)
    if problem.unknowns.relations:
        _add_relations(solution, found)
    if problem.noise.routine and points.weights is not None:
        noise = problem.noise.completed(solution, points.weights, row.estimate)
        if noise is not problem.noise:
            solution.problem = replace(solution.problem, noise=noise)
    if found.counting:
        solution.criteria = found.counting.criteria
        solution.candidates = candidates.of_sum(solution, found.counting)
    return solution


def _add_search(solution: Solution, row: Row) -> None:
    solution.starts = int(row.starts)
    solution.reached = int(row.reached)
    solution.is_unfinished = bool(row.unfinished)
    solution.is_late = bool(row.late)
    solution.is_unsettled = bool(row.unsettled)
    if row.ambiguous and not np.isnan(row.rival).all():  # A batch of an earlier format has not kept it.
        solution.rival = row.rival
        solution.rival_share = row.rival_share
