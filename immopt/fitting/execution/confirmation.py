"""Confirming a trace: the model itself must give the machine's values.

They are compared with the fit's weights, at the solution and at a point where every parameter has moved. At the
solution alone, a term that the trace has lost would pass if its parameter had stayed at 0. A kept trace
that has passed both is checked at the solution alone, if the data determine every parameter there.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from immopt.compiler.interrupts import absorb
from immopt.compiler.jit import Array
from immopt.fitting.engine import codes, loop
from immopt.fitting.execution.calls import at_present
from immopt.fitting.execution.evaluators import Evaluator, Traced
from immopt.fitting.execution.job import Job
from immopt.fitting.execution.monitor import Monitor
from immopt.fitting.execution.plan import Plan
from immopt.fitting.execution.solutions import Table, is_fitted
from immopt.fitting.execution.tiles import Long
from immopt.fitting.execution.worker import Worker
from immopt.fitting.problem.data.arrays import Mask
from immopt.fitting.problem.data.curves import Curves

_RELATIVE = 1e-10  # The difference that rounding explains,
_ROUNDINGS = 100  # and beside it, so many of the fit's numerical errors.
_SHORT = 5000  # A longer product would wake BLAS's threads, which go on spinning while the fit needs the cores.
_SAMPLED = 2**13  # Points of a long curve that stand for all.
_SPACED = 4  # Solutions of a batch that are checked, beside those with the least and greatest of each parameter.

# The model's values as the engine holds them, at these free parameters and this own t. None if the model fails.
OwnValues = Callable[[Worker, Array, Array], Array | None]


class Unconfirmed(Exception):
    """The fit must be made again without the trace."""


def _squares(a: Array) -> float:
    return a.dot(a) if a.size < _SHORT else np.einsum("i,i", a, a)


def agrees(ours: Array, theirs: Array, weights: Array | Mask | None = None, rounding: float = 0.0) -> bool:
    """Whether the machine's values are the model's own, to rounding. `weights` may be 0 where a point is left out."""
    gap = ours - theirs
    size = ours
    if weights is not None:
        gap = weights * gap
        size = weights * size
    if _squares(gap) < _RELATIVE**2 * _squares(size) < math.inf:
        return True

    counted = True if weights is None else weights != 0
    finite = np.isfinite(theirs) & counted
    if (finite != (np.isfinite(ours) & counted)).any():
        return False
    return bool(abs(gap[finite]).max(initial=0) <= _RELATIVE * abs(size[finite]).max(initial=0) + _ROUNDINGS * rounding)


def _own_values(worker: Worker, x: Array, t: Array) -> Array | None:
    problem = worker.problem
    curves = worker.curves
    varied = worker.all_parameters(x)
    try:
        if curves.own_t:
            own = t[:, : curves.points]
            values = at_present(worker.s, curves, own, lambda t, count: problem.values(t, varied, count))
        else:
            values = problem.values(curves.shared_t, varied, curves.points)
    except Exception as error:
        absorb(error)
        return None
    if curves.whitening:
        return curves.whitening(values)
    return None if values.dtype.kind == "c" else values


def _holds(worker: Worker, own_values: OwnValues = _own_values, nearby: bool = True) -> bool:
    """On the curve that the worker has just run with `confirming`."""
    s = worker.s
    curves = worker.curves
    is_weighted = curves.sigma is not None or s.has_loss or s.points < worker.w.size
    weights = worker.w if is_weighted else None
    theirs = own_values(worker, s.x, s.fitted_t if curves.sigma_t else s.t)
    if theirs is None or not agrees(worker.values, theirs, weights, s.rounding):
        return False
    if not nearby:
        return True

    ours = s.cells[s.n, : s.m]
    theirs = own_values(worker, s.xnew, s.t)
    if theirs is None:  # Just outside its domain a model may raise, where the machine gives NaN.
        return not np.isfinite(ours[worker.w != 0]).all()
    return agrees(ours, theirs, weights, s.rounding)


def _holds_at(job: Job, places: list[tuple[int, Array]], own_values: OwnValues = _own_values) -> bool:
    """For each of these curves, at and near the given values of the free parameters."""
    with Worker(job.problem, job.curves, job.evaluator) as worker:
        s = worker.s
        worker.begin(job.problem, job.curves, job.evaluator, Plan(intermediate=True), Monitor())
        s.confirming = True
        for curve, x in places:
            worker.load(curve, curve + 1)
            s.starts[0] = x
            worker.run()
            if s.started and not _holds(worker, own_values):
                return False
            if not s.started and s.stop == codes.BAD_MODEL:  # The model must not be finite where the machine is not.
                worker.run(loop.EVALUATE)
                theirs = own_values(worker, x, s.t)
                if theirs is None or not agrees(worker.values, theirs, worker.w):
                    return False
    return True


def _holds_on_a_sample(worker: Long, job: Job, traced: Traced) -> bool:
    """Most models give the same values on a sample of t as on all of it, and so need not be run on all."""
    t = job.curves.shared_t
    x = worker.s.x
    chosen = np.linspace(0, job.curves.points - 1, _SAMPLED).astype(int)
    sigma = None if worker.sigma is None else worker.sigma[chosen]

    def holds(own_t: Array | None, own_values: OwnValues) -> bool:
        sample = Curves(worker.y[chosen], sigma, own_t, "omit")
        evaluator = traced.with_rows([row[chosen] for row in traced.rows])
        return _holds_at(replace(job, curves=sample, evaluator=evaluator), [(0, x)], own_values)

    def from_all_points(small: Worker, at: Array, own_t: Array) -> Array | None:
        values = _own_values(worker, at, own_t)
        if values is None:
            return None
        if np.array_equal(at, x):
            weights = np.isfinite(worker.y) / (1.0 if worker.sigma is None else worker.sigma)
            if not agrees(worker.values, values, np.nan_to_num(weights), worker.s.rounding):
                return None
        return values[chosen]

    may_be_pointwise = len(traced.rows) == 1 and traced.is_open_to(t)
    return (may_be_pointwise and holds(t[chosen], _own_values)) or holds(None, from_all_points)


def is_due(evaluator: Evaluator) -> bool:
    """A trace with a differential equation is confirmed by its first fit only, since that costs more than the fit."""
    return isinstance(evaluator, Traced) and not (evaluator.confirmed and evaluator.program.equations)


def of_one(worker: Worker, job: Job) -> None:
    """Confirm the single fit that this worker has made."""
    s = worker.s
    traced = job.evaluator
    assert isinstance(traced, Traced)
    stop = s.stop
    has_started = s.started
    if not has_started:
        is_of_the_data = stop in (codes.BAD_DATA, codes.TOO_FEW, codes.BAD_START)
        holds = is_of_the_data or (not s.given and _holds_at(job, [(0, s.starts[0])]))
    elif isinstance(worker, Long):
        holds = _holds_on_a_sample(worker, job, traced)
    else:
        is_determined = stop == codes.CONVERGED and s.rank == s.n
        holds = _holds(worker, nearby=not (traced.confirmed and is_determined))
    if not holds:
        raise Unconfirmed
    if traced.confirmed == [] and has_started and stop > 0:
        traced.confirmed.append(True)


def of_many(job: Job, table: Table) -> None:
    """Confirm the trace at solutions of every sort, or for want of any, at the start."""
    free = job.problem.unknowns.free
    places = [(0, job.problem.unknowns.constants[free])]
    fitted = np.flatnonzero(is_fitted(table))
    if fitted.size:
        columns = [table["params"][:, j] for j in free]
        if fitted.size < table.size:
            columns = [column[fitted] for column in columns]
        picks = np.linspace(0, fitted.size - 1, _SPACED).astype(int).tolist()
        picks += [int(find(column)) for column in columns for find in (np.argmin, np.argmax)]
        places = [(k, table["params"][k, free]) for k in np.unique(fitted[picks]).tolist()]
    if not _holds_at(job, places):
        raise Unconfirmed
