"""Fitting one checked curve, and taking its solution out of the engine."""

import math
from typing import Any

import numpy as np

from immopt.compiler.jit import Array
from immopt.fitting.engine import state
from immopt.fitting.inputs.arrays import fresh
from immopt.fitting.inputs.curves import Curves
from immopt.fitting.model import Problem
from immopt.fitting.results import related
from immopt.fitting.results.solution import Solution
from immopt.fitting.workers.job import Job
from immopt.fitting.workers.loop import SUMMARY
from immopt.fitting.workers.progress import Progress, wants_to_stop
from immopt.fitting.workers.tiles import Long
from immopt.fitting.workers.worker import Worker

_IDLE = 0.05  # In residuals, the change of the curve under which doubling a parameter has no effect.


def _why_not_started(problem: Problem, curves: Curves, worker: Worker) -> Exception:
    s, start = worker.s, problem.unknowns.constants
    if s.stop == state.BAD_DATA:
        return ValueError(curves.fault(0, problem.noise.faults))
    if s.stop == state.TOO_FEW:
        return ValueError(
            f"fewer points than parameters: {s.points // curves.parts} usable points for {s.n} parameters"
        )
    if worker.error:
        return worker.error
    t = curves.first_t()
    values, shown = problem.values(t, start, curves.points), problem.shown(start)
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
    residuals = s.y[counted] - s.values[counted]
    return (
        s.w[: curves.points].astype(bool),
        weighted,
        curves.whitening.undo(residuals) if curves.whitening else residuals,
    )


def _lost(s: Any) -> dict[int, str]:
    """The free parameters that have no effect, or else those of the least determined direction, and where they head."""
    R, x = np.nan_to_num(s.whole[:-1, :-1]), s.x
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


def _solution(job: Job, worker: Worker) -> Solution:
    s, problem, curves = worker.s, job.problem, job.curves
    unknowns, out, rank = problem.unknowns, s.out[0], s.rank
    n = unknowns.free.size
    rss, dof, stop, evaluations, iterations, reached, is_ambiguous, _ = out[2 * n : 2 * n + len(SUMMARY)].tolist()
    if not s.started or stop == state.RAISED:
        raise _why_not_started(problem, curves, worker)
    y = curves.rows(curves.Y, 0, 1)[0].copy()
    sigma = None if curves.sigma is None else curves.rows(curves.sigma, 0, 1)[0].copy()
    kept, weighted, residuals = _residuals(worker, y, sigma)
    stderr, root = np.zeros(len(unknowns.names)), s.root.copy()
    stderr[unknowns.free] = out[n : 2 * n]
    solution = Solution(
        setup=problem,
        t=fresh(curves.first_t()),
        y=y,
        sigma=sigma if curves.covariance is None else curves.covariance.copy(),
        kept=kept,
        used=kept,
        params=worker.all_parameters(s.x),
        stderr=stderr,
        root=root[:, :rank],
        null=root[:, rank:],
        residuals=residuals,
        weighted_residuals=weighted,
        rss=rss,
        dof=int(dof),
        stop=int(stop),
        iterations=int(iterations),
        evaluations=int(evaluations),
        derivatives="formula" if job.untraced is None else "differences" if problem.options.jac is None else "jac",
        untraced=job.untraced,
        starts=s.tried,
        reached=int(reached),
        rival=unknowns.public(worker.all_parameters(s.rival)) if is_ambiguous else None,
        overruns=worker.overruns,
        is_unfinished=s.is_unfinished,
        is_linear=job.evaluator.program is not None and len(job.evaluator.program.linear) == n,
    )
    if curves.columns is not None:
        solution.used = curves.columns.copy()
        solution.used[curves.columns] = kept
    if solution.stop == state.RAN_OFF:
        solution.lost = {int(unknowns.free[k]): fate for k, fate in _lost(s).items()}
    if unknowns.priors:
        solution.setup = problem._replace(
            unknowns=unknowns._replace(priors=unknowns.priors._replace(scale=float(s.prior_scale)))
        )
        solution.misfit, solution.penalty, solution.deviation = (
            float(s.data_nr) ** 2,
            float(s.penalty),
            float(s.deviation),
        )
    if unknowns.relations:
        solution.inner = solution.params
        found = related.published(unknowns, solution.inner[None], stderr[None], root[None], np.array([rank]))
        solution.params, solution.stderr, solution.slopes = (array[0] for array in found)
    problem.noise.complete(solution, s)
    return solution


class _Onlooker:
    """Passes each iteration to a callback, and counts the calls of a slow fit on a bar."""

    def __init__(self, callback: Any) -> None:
        self.callback = callback
        self.bar: Progress | None = None

    def _attend(self, worker: Worker) -> None:
        s = worker.s
        self.bar = self.bar or Progress(None, None, unit="call")
        self.bar.show(s.evaluations)

    def configure(self, worker: Worker) -> None:
        worker.attend = self._attend
        if self.callback is not None:
            worker.s.watch, worker.watch = True, lambda parameters: wants_to_stop(self.callback, parameters)


def solve(problem: Problem, curves: Curves, callback: Any = None, configure: Any = None) -> Solution:
    problem.check_against(curves)
    job, onlooker = Job(problem, curves, True), _Onlooker(callback)
    job.configure = configure or onlooker.configure
    try:
        return job.solve_one(_solution)
    finally:
        if onlooker.bar:
            onlooker.bar.close()
