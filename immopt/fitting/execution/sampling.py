"""Searching a long curve on a sample of its points."""

from collections.abc import Callable
from typing import Any

import numpy as np

from immopt.compiler.interrupts import absorb
from immopt.fitting.engine import codes, loop
from immopt.fitting.engine.search.state import REVIEW
from immopt.fitting.execution.setup import routine
from immopt.fitting.execution.worker import Worker
from immopt.fitting.problem.data.arrays import numeric_rows, point_axis
from immopt.fitting.problem.data.curves import Curves

# Points in a curve that is sampled, and in the sample.
_FROM = 3000
_SIZE = 1024


def _chosen(points: int) -> Any:
    """One point from each of equal stretches. Even spacing would give a fast wave an alias."""
    edges = np.linspace(0, points, _SIZE + 1).astype(int)
    chosen = np.zeros(points, bool)
    chosen[np.random.default_rng(0).integers(edges[:-1], edges[1:])] = True
    return chosen


def _is_pointwise(worker: Worker, sample: Curves, chosen: Any) -> bool:
    """Whether a model that is not traced gives each point the same value among fewer, as a convolution does not."""
    problem = worker.problem
    curves = worker.curves
    if not curves.own_t and point_axis(curves.shared_t, curves.points) is None:
        return False
    whole, part = (c.first_t() for c in (curves, sample))
    t = numeric_rows(whole, curves.points)[0]
    unknowns = problem.unknowns
    shown = False
    for guess in (None, t.mean(), np.ptp(t) / 3, 3 / np.ptp(t)):
        parameters = unknowns.constants.copy()
        if guess is not None:
            parameters[unknowns.free] = np.clip(guess, unknowns.lower, unknowns.upper)[unknowns.free]
        try:
            expected = worker.values_anywhere(whole, parameters, curves.points)[chosen]
        except Exception as error:
            absorb(error)
            continue
        try:
            if not np.allclose(worker.values_anywhere(part, parameters, _SIZE), expected, 1e-9, 0, equal_nan=True):
                return False
        except Exception as error:
            absorb(error)
            return False
        shown = shown or np.unique(expected).size > _SIZE // 4
    return shown


def delegate_for(worker: Worker) -> Callable[[Worker], None] | None:
    """What serves the search's requests for a sample, or None if the curves are to be searched whole."""
    problem = worker.problem
    curves = worker.curves
    evaluator = worker.evaluator
    if curves.points < _FROM or curves.is_correlated or not problem.noise.serves_a_sample():
        return None
    chosen = _chosen(curves.points)
    sample = curves.at_points(chosen)
    if not (evaluator.program.is_elementwise if evaluator.program else _is_pointwise(worker, sample, chosen)):
        return None
    evaluator = evaluator._replace(rows=[row[np.tile(chosen, curves.parts)] for row in evaluator.rows])

    def delegate(worker: Worker) -> None:
        whole = worker.s
        curve = worker.first + worker.s.curve
        with Worker(problem, sample, evaluator, 1, whole.thorough) as small:
            s = small.s
            small.watch = worker.watch
            small.attend = lambda _: worker.attend and worker.attend(worker)
            small.load(curve, curve + 1)
            s.held[:] = whole.held
            s.starts[0] = whole.start
            small.run(loop.LOAD)
            small.prepare_search()
            s.curve = 0
            s.task = whole.task
            s.full_size = whole.points
            s.watch = whole.watch
            s.evaluations = whole.evaluations
            s.x[:] = whole.x
            s.frozen[:] = whole.frozen
            small.call(routine("fitting.engine.search.policy.SERVE"))
        whole.evaluations = s.evaluations
        whole.linear[:] = s.linear
        worker.error = worker.error or small.error
        if whole.task == REVIEW:
            whole.generic_rank = s.generic_rank
            whole.stepwise = s.stepwise
        else:
            whole.is_unfinished = s.is_unfinished
            whole.ends[:] = s.ends
            whole.members = s.members
            whole.tried = s.tried
            whole.reached = s.reached
        if s.halt in (codes.CALLBACK, codes.RAISED):
            whole.halt = s.halt

    return delegate
