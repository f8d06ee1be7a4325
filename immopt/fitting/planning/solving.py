"""`solve`, the one way from a problem and its curves to their solutions.

`fit`, `fit_many`, a Dask task, a pass over the curves of a shared fit, and the refits of profiles and the bootstrap all
call it. So what `attempts` decides, it decides for all of them.
"""

import functools
from dataclasses import replace

import numpy as np

from immopt.fitting.engine import codes
from immopt.fitting.execution import cache, lazy
from immopt.fitting.execution.confirmation import Unconfirmed
from immopt.fitting.execution.job import Job
from immopt.fitting.execution.monitor import Monitor
from immopt.fitting.execution.plan import Plan
from immopt.fitting.execution.running import run
from immopt.fitting.execution.solutions import Solutions, Table, dtype_of, is_fitted, is_success
from immopt.fitting.execution.watchdog import warning_of_interruptions
from immopt.fitting.planning import attempts, shared
from immopt.fitting.planning import budget as budgets
from immopt.fitting.planning.budget import FEW_CURVES, Budget
from immopt.fitting.planning.request import Request, Step
from immopt.fitting.problem.data.curves import Curves
from immopt.fitting.problem.definition import Problem


def solve(problem: Problem, curves: Curves, request: Request) -> Solutions:
    """The table has a row for each curve. A batch's is in the shape of the batch, and is lazy if the curves are.

    NumPy's warnings about floating point must be off.
    """
    if request.is_single:
        return _in_memory(problem, curves, request)
    if problem.unknowns.shared and curves.count:
        return shared.fit(solve, problem, curves, request)

    request = replace(request, batch_size=request.batch_size or curves.count)
    if curves.is_lazy:
        found = _lazily(problem, curves, request)
    elif curves.groups():
        found = _by_length(problem, curves, request)
    else:
        found = _in_memory(problem, curves, request)
    found.table = found.table.reshape(curves.shape)
    return found


def _keeps_details(problem: Problem, request: Request) -> bool:
    """The errors of tied parameters are made from the details."""
    return request.is_single or request.keeps_details or bool(problem.unknowns.related or problem.unknowns.shared)


def _in_memory(problem: Problem, curves: Curves, request: Request) -> Solutions:
    evaluator = request.evaluator or cache.evaluator(problem, curves, request.traces)
    job = Job(
        problem,
        curves,
        evaluator,
        request.monitor,
        request.is_single,
        _keeps_details(problem, request),
        request.workers,
        request.traces,
        request.evaluator is None,
    )
    try:
        found = _take_step(job, request)
    except Unconfirmed:
        return _in_memory(problem, curves, replace(request, traces=False))
    if found.problem.unknowns.tied:
        _mark_blocked(found)
    return found


def _take_step(job: Job, request: Request) -> Solutions:
    batch_size = request.batch_size or 1
    budget = Budget(job.problem.options.maxeval, thorough=batch_size <= FEW_CURVES)
    if request.step is Step.FIT:
        return attempts.best_fits(job, budget, batch_size)
    if request.step is Step.ERRORS:
        return run(job, Plan(warm=True))
    plan = budgets.plan(job, budget)
    trials = request.trials or plan.trials
    return run(
        job, plan._replace(warm=request.warm, trials=trials, intermediate=request.intermediate, guarded=request.guarded)
    )


def _mark_blocked(found: Solutions) -> None:
    """Give their own stop code to the fits that have failed at a bound of a tied parameter."""
    table = found.table
    unknowns = found.problem.unknowns
    stop = table["stop"].copy()
    was_stopped = (stop == codes.CALLBACK) | (stop == codes.OUT_OF_TIME)
    failed = np.flatnonzero(is_fitted(table) & ~is_success(stop) & ~was_stopped)
    if failed.size and unknowns.relations:
        is_blocked = unknowns.relations.is_blocked(table["params"][failed].T, unknowns.lower, unknowns.upper)
        table["stop"][failed[is_blocked]] = codes.AT_BOUND_OF_TIE


def _by_length(problem: Problem, curves: Curves, request: Request) -> Solutions:
    """Curves of like length are fitted together, so that none is padded to more than twice its own."""
    found = Solutions(problem, np.zeros(curves.count, dtype_of(problem.unknowns, _keeps_details(problem, request))))
    for group in curves.groups():
        own = replace(problem, unknowns=problem.unknowns.take(curves.shape, group))
        part = _in_memory(own, curves.take(group), request)
        found.table[group] = part.table
        found.error = found.error or part.error
    return found


def _solve_block(request: Request, problem: Problem, curves: Curves) -> Table:
    """A task of Dask's. It has the whole of `max_seconds`, since it may run at any later time."""
    with (
        warning_of_interruptions("fit_many"),
        np.errstate(all="ignore"),
        Monitor(problem.options.max_seconds) as monitor,
    ):
        table = _in_memory(problem, curves, replace(request, monitor=monitor)).table
        curves.refuse_nan(np.flatnonzero(table["stop"] == codes.BAD_DATA).tolist())
    return table


def _lazily(problem: Problem, curves: Curves, request: Request) -> Solutions:
    """Dask runs its tasks side by side, so each uses one thread unless told otherwise."""
    for_blocks = replace(request, monitor=None, workers=request.workers or 1)  # type: ignore[arg-type]
    dtype = dtype_of(problem.unknowns, _keeps_details(problem, request))
    return Solutions(problem, lazy.table(functools.partial(_solve_block, for_blocks), problem, curves, dtype))
