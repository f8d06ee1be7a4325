"""Fitting one checked curve, and taking its solution out of the engine."""

import functools
import math
from typing import Any

import numpy as np

from immopt.fitting.engine import codes
from immopt.fitting.execution.job import Job
from immopt.fitting.execution.progress import Progress, wants_to_stop
from immopt.fitting.execution.tiles import Long
from immopt.fitting.execution.worker import Worker
from immopt.fitting.inference import related
from immopt.fitting.inference.solution import Solution
from immopt.fitting.problem.data.arrays import fresh
from immopt.fitting.problem.data.curves import Curves
from immopt.fitting.problem.definition import Problem

_IDLE = 0.05  # In residuals, the change of the curve under which doubling a parameter has no effect.


def _why_not_started(problem: Problem, curves: Curves, worker: Worker) -> Exception:
    s = worker.s
    start = problem.unknowns.constants
    if s.stop == codes.BAD_DATA:
        return ValueError(curves.fault(0, problem.noise.faults))
    if s.stop == codes.TOO_FEW:
        return ValueError(
            f"fewer points than parameters: {s.points // curves.parts} usable points for {s.n} parameters"
        )
    if worker.error:
        return worker.error
    t = curves.first_t()
    values = problem.values(t, start, curves.points)
    shown = problem.shown(start)
    advice = "; try another p0" if s.given or not s.mode else ", and at every start that was tried; give a p0"
    if np.iscomplexobj(values) and curves.parts == 1 and values.imag.any():
        return ValueError(f"the model is complex at the start ({shown}), but y is real")
    counted = s.w[: curves.points] != 0 if s.m else True
    allowed, why = problem.noise.allows(values)
    if (bad := np.flatnonzero(counted & ~allowed)).size:
        why = f", {why}," * bool(np.isfinite(values[bad[0]]))
        return ValueError(f"the model is {values[bad[0]]} at point {bad[0]}{why} for the start ({shown}){advice}")
    if curves.sigma_t and np.isinf(s.rnew).any():
        return ValueError(
            f"the curve never reaches y of point {np.isinf(s.rnew).argmax()} for the start ({shown}){advice}"
        )
    return ValueError(f"the model's derivatives, or its weighted residuals, are not finite at the start ({shown})")


def _take_data(solution: Solution, worker: Worker) -> None:
    """With the points that were fitted, and their residuals."""
    s = worker.s
    curves = worker.curves
    solution.t = fresh(curves.first_t())
    solution.y = y = curves.first(curves.Y)
    solution.sigma = sigma = None if curves.sigma is None else curves.first(curves.sigma)
    if type(worker) is Long:
        residuals = np.subtract(y, worker.values, out=worker.values)
        weighted = residuals.copy() if sigma is None else residuals / sigma
        kept = np.ones(y.size, bool)
        if s.points < y.size:
            kept = np.isfinite(weighted) & (True if sigma is None else np.isfinite(sigma))
            weighted = weighted[kept]
            residuals = residuals[kept]
    elif s.points == worker.real_numbers:
        kept = worker.everywhere.copy()
        weighted = -worker.r
        residuals = worker.y - worker.values
    else:
        counted = worker.w != 0
        kept = counted[: curves.points]
        weighted = -worker.r[counted]
        residuals = (worker.y - worker.values)[counted]
    solution.kept = solution.used = kept
    solution.weighted_residuals = weighted
    solution.residuals = curves.whitening.undo(residuals) if curves.whitening else residuals
    if curves.covariance is not None:
        solution.sigma = curves.covariance.copy()
    if curves.columns is not None:
        solution.used = curves.columns.copy()
        solution.used[curves.columns] = kept


def _lost(s: Any) -> dict[int, str]:
    """The free parameters that have no effect, or else those of the least determined direction, and where they head."""
    R = np.nan_to_num(s.whole[:-1, :-1])
    x = s.x
    lengths = np.linalg.norm(R, axis=0)
    idle = (
        (lengths * np.maximum(abs(x), abs(s.x0)) < _IDLE * s.nr / math.sqrt(s.points)) & (s.lower < x) & (x < s.upper)
    )
    scaled = R / np.where(lengths > 0, lengths, 1.0)
    with np.errstate(all="ignore"):
        growth = -np.linalg.lstsq(scaled, np.nan_to_num(s.whole[:-1, -1]), 1e-15)[0] / (lengths * x)
    weakest = abs(np.linalg.svd(scaled)[2][-1])
    chosen = np.flatnonzero(idle if idle.any() else weakest > 0.2 * weakest.max())
    unclear = "it has no effect here" if idle.any() else "others can make up for it"
    return {int(k): "it grows without limit" if 0.1 < growth[k] < np.inf else unclear for k in chosen}


def _take_answer(solution: Solution, worker: Worker) -> None:
    s = worker.s
    unknowns = worker.problem.unknowns
    n = unknowns.free.size
    rank = s.rank
    rss, dof, stop, evaluations, iterations, reached, is_ambiguous, _ = worker.summary.tolist()
    solution.params = worker.all_parameters(s.x)
    solution.stderr = worker.among_all(worker.stderr, 0.0)
    root = s.root.copy()
    solution.root = root if rank == n else root[:, :rank]
    solution.null = root[:, rank:]
    solution.rss = rss
    solution.dof = int(dof)
    solution.stop = int(stop)
    solution.iterations = int(iterations)
    solution.evaluations = int(evaluations)
    solution.starts = s.tried
    solution.reached = int(reached)
    solution.is_unfinished = s.is_unfinished
    solution.rival = unknowns.public(worker.all_parameters(s.rival)) if is_ambiguous else None
    if stop == codes.RAN_OFF:
        solution.lost = {int(unknowns.free[k]): fate for k, fate in _lost(s).items()}


def _solution(job: Job, worker: Worker) -> Solution:
    s = worker.s
    problem = job.problem
    program = job.evaluator.program
    if not s.started or s.stop == codes.RAISED:
        raise _why_not_started(problem, job.curves, worker)
    solution = Solution()
    unknowns = problem.unknowns
    solution.setup = problem
    solution.untraced = job.untraced
    if program:
        solution.derivatives = "formula"
    elif problem.options.jac is None:
        solution.derivatives = "differences"
    else:
        solution.derivatives = "jac"
    solution.is_linear = program is not None and len(program.linear) == unknowns.free.size
    _take_data(solution, worker)
    _take_answer(solution, worker)
    if unknowns.priors:
        solution.setup = problem._replace(
            unknowns=unknowns._replace(priors=unknowns.priors._replace(scale=float(s.prior_scale)))
        )
        solution.misfit = float(s.data_nr) ** 2
        solution.penalty = float(s.penalty)
        solution.deviation = float(s.deviation)
    if unknowns.relations:
        solution.inner = inner = solution.params
        found = related.published(unknowns, inner[None], solution.stderr[None], s.root[None], np.array([s.rank]))
        solution.params, solution.stderr, solution.slopes = (array[0] for array in found)
    problem.noise.complete(solution, s)
    return solution


def _count_calls(worker: Worker) -> None:
    worker.bar = worker.bar or Progress(None, None, unit="call")
    worker.bar.show(worker.s.evaluations)


def _show_calls(worker: Worker) -> None:
    """A slow fit gets a bar."""
    worker.attend = _count_calls


def _pass_iterations(callback: Any, worker: Worker) -> None:
    _show_calls(worker)
    worker.s.watch = True
    worker.watch = functools.partial(wants_to_stop, callback)


def solve(problem: Problem, curves: Curves, callback: Any = None, configure: Any = None) -> Solution:
    """`callback` gets the parameters after each iteration, and `configure` each new worker."""
    problem.check_against(curves)
    job = Job(problem, curves, True)
    job.configure = configure or (_show_calls if callback is None else functools.partial(_pass_iterations, callback))
    return job.solve_one(_solution)
