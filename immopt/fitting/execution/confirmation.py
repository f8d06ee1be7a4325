"""Confirming a trace: the model itself must give the machine's values.

They are compared with the fit's weights, at the solution and at a point where every parameter has moved. At the
solution alone, a term that the trace has lost would pass if its parameter had stayed at 0. A kept trace
that has passed both is checked at the solution alone, if the data determine every parameter there.
"""

import math
from typing import Any

import numpy as np

from immopt.compiler.interrupts import absorb
from immopt.compiler.jit import Array
from immopt.fitting.engine import codes, loop
from immopt.fitting.execution.setup import Evaluator
from immopt.fitting.execution.tiles import Long
from immopt.fitting.execution.worker import Worker
from immopt.fitting.problem.data.curves import Curves
from immopt.fitting.problem.definition import Problem

_RELATIVE = 1e-10  # The difference that rounding explains,
_ROUNDINGS = 100  # and beside it, so many of the fit's numerical errors.
_SHORT = 5000  # A longer product would wake BLAS's threads, which go on spinning while the fit needs the cores.
_SAMPLED = 2**13  # Points of a long curve that stand for all.


def _squares(a: Array) -> Any:
    if a.size < _SHORT:
        return a.dot(a)
    return np.einsum("i,i", a, a)


def agrees(ours: Array, theirs: Array, weights: Any = None, rounding: float = 0.0) -> bool:
    """Whether the machine's values are the model's own, to rounding. `weights` may be 0 where a point is left out."""
    gap, size = (ours - theirs, ours) if weights is None else (weights * (ours - theirs), weights * ours)
    if _squares(gap) < _RELATIVE**2 * _squares(size) < math.inf:
        return True
    counted = True if weights is None else weights != 0
    finite = np.isfinite(theirs) & counted
    if (finite != (np.isfinite(ours) & counted)).any():
        return False
    return bool(abs(gap[finite]).max(initial=0) <= _RELATIVE * abs(size[finite]).max(initial=0) + _ROUNDINGS * rounding)


def _own_values(worker: Worker, x: Array, t: Array) -> Any:
    """As the engine holds them, or None if the model fails. `t` is used if the curves have their own."""
    problem = worker.problem
    curves = worker.curves
    parameters = worker.all_parameters(x)
    try:
        if curves.own_t:
            values = worker.at_present(t[:, : worker.points], lambda t, count: problem.values(t, parameters, count))
        else:
            values = problem.values(curves.shared_t, parameters, worker.points)
    except Exception as error:
        absorb(error)
        return None
    if curves.whitening:
        return curves.whitening(values)
    return None if values.dtype.kind == "c" else values


def _holds(worker: Worker, own_values: Any = _own_values, nearby: bool = True) -> bool:
    """On the curve that the worker has just run with `confirming`."""
    s = worker.s
    curves = worker.curves
    is_weighted = curves.sigma is not None or worker.problem.noise.routine or s.points < worker.real_numbers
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


def holds_at(
    problem: Problem,
    curves: Curves,
    evaluator: Evaluator,
    places: list[tuple[int, Array]],
    own_values: Any = _own_values,
) -> bool:
    """For each of these curves, at and near the given values of the free parameters."""
    with Worker(problem, curves, evaluator) as worker:
        s = worker.s
        s.trials = 0
        s.confirming = True
        s.intermediate = True
        for curve, x in places:
            worker.load(curve, curve + 1)
            s.starts[0] = x
            worker.run()
            if s.started:
                if not _holds(worker, own_values):
                    return False
            elif s.stop == codes.BAD_MODEL:  # The model must not be finite where the machine is not.
                worker.run(loop.EVALUATE)
                theirs = own_values(worker, x, s.t)
                if theirs is None or not agrees(worker.values, theirs, worker.w):
                    return False
    return True


def _holds_on_a_sample(worker: Long) -> bool:
    """Most models give the same values on a sample of t as on all of it, and so need not be run on all."""
    problem = worker.problem
    evaluator = worker.evaluator
    t = worker.curves.shared_t
    chosen = np.linspace(0, worker.points - 1, _SAMPLED).astype(int)
    y = worker.y[chosen]
    sigma = None if worker.sigma is None else worker.sigma[chosen]
    may_be_pointwise = len(evaluator.rows) == 1 and evaluator.is_open_to(t)
    evaluator = evaluator._replace(rows=[row[chosen] for row in evaluator.rows])
    places = [(0, worker.s.x)]

    def of_all_points(_: Worker, x: Array, own_t: Array) -> Any:
        values = _own_values(worker, x, own_t)
        if values is not None and np.array_equal(x, worker.s.x):
            weights = np.isfinite(worker.y) / (1.0 if worker.sigma is None else worker.sigma)
            if not agrees(worker.values, values, np.nan_to_num(weights), worker.s.rounding):
                values = None
        return None if values is None else values[chosen]

    if may_be_pointwise and holds_at(problem, Curves(y, sigma, t[chosen], nan_policy="omit"), evaluator, places):
        return True
    return holds_at(problem, Curves(y, sigma, nan_policy="omit"), evaluator, places, of_all_points)


def is_settled(evaluator: Evaluator) -> bool:
    """A trace with a differential equation is confirmed by its first fit only, since that costs more than the fit."""
    return bool(evaluator.confirmed and evaluator.program and evaluator.program.equations)


def stands(worker: Worker) -> bool:
    """Whether the model confirms the single fit that this worker has made of its trace."""
    s = worker.s
    unknowns = worker.problem.unknowns
    confirmed = worker.evaluator.confirmed
    if s.started:
        nearby = not (confirmed and s.stop == codes.CONVERGED and s.rank == unknowns.free.size)
        holds = _holds_on_a_sample(worker) if type(worker) is Long else _holds(worker, nearby=nearby)
        if holds and confirmed == [] and s.stop > 0:
            confirmed.append(True)
        return holds
    if s.stop in (codes.BAD_DATA, codes.TOO_FEW):
        return True
    start = unknowns.constants[unknowns.free]
    return not s.given and holds_at(worker.problem, worker.curves, worker.evaluator, [(0, start)])
