"""Searching a long curve on a sample of its points."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from immopt.compiler.interrupts import absorb
from immopt.compiler.jit import Array
from immopt.fitting.engine import codes, loop
from immopt.fitting.engine.loading import Batch
from immopt.fitting.engine.search.state import REVIEW
from immopt.fitting.execution import setup
from immopt.fitting.execution.evaluators import Evaluator
from immopt.fitting.execution.worker import Worker
from immopt.fitting.problem.data.arrays import Mask, Predictors, Values, numeric_rows, point_axis
from immopt.fitting.problem.data.curves import Curves

# What the engine on the sample takes over from the one on the whole curve, and what it hands back.
_TAKEN = ("task", "watch", "evaluations", "work", "maxeval", "most_work", "is_late")
_SPENT = ("evaluations", "work", "is_late")
_REVIEWED = ("generic_rank", "stepwise")
_EXPLORED = ("members", "tried", "reached", "is_unfinished")


def _chosen(points: int, size: int) -> Mask:
    """One point from each of equal stretches. Even spacing would give a fast wave an alias."""
    edges = np.linspace(0, points, size + 1).astype(int)
    chosen = np.zeros(points, bool)
    chosen[np.random.default_rng(0).integers(edges[:-1], edges[1:])] = True
    return chosen


def _values(worker: Worker, t: Predictors, parameters: Array, count: int) -> Values | None:
    """At a point where the model may fail, or never return."""
    values = functools.partial(worker.problem.values, t, parameters, count)
    try:
        if worker.calls and worker.calls.watchdog:
            return worker.calls.watchdog.call(values)
        return values()
    except Exception as error:
        absorb(error)
        return None


def _is_pointwise(worker: Worker, sample: Curves, chosen: Mask) -> bool:
    """Whether a model that is not traced gives each point the same value among fewer, as a convolution does not."""
    curves = worker.curves
    unknowns = worker.problem.unknowns
    if not curves.own_t and point_axis(curves.shared_t, curves.points) is None:
        return False
    t = numeric_rows(curves.first_t(), curves.points)[0]
    is_shown = False
    for guess in (None, t.mean(), np.ptp(t) / 3, 3 / np.ptp(t)):
        parameters = unknowns.constants.copy()
        if guess is not None:
            parameters[unknowns.free] = np.clip(guess, unknowns.lower, unknowns.upper)[unknowns.free]
        expected = _values(worker, curves.first_t(), parameters, curves.points)
        if expected is None:
            continue
        found = _values(worker, sample.first_t(), parameters, sample.points)
        if found is None or not np.allclose(found, expected[chosen], 1e-9, 0, equal_nan=True):
            return False
        is_shown |= np.unique(found).size > sample.points // 4
    return is_shown


def _hand_over(source: Batch, target: Batch, names: tuple[str, ...]) -> None:
    places = Batch.positions(names)
    target.block[places] = source.block[places]


def _serve(sample: Curves, evaluator: Evaluator, worker: Worker) -> None:
    whole = worker.s
    curve = worker.first + whole.curve
    problem = replace(worker.problem, y_shape=())
    plan = worker.plan._replace(search_work=worker.plan.sample_work)

    def report(small: Worker) -> None:
        whole.evaluations = small.s.evaluations
        if worker.report:
            worker.report(worker)

    with Worker(problem, sample, evaluator) as small:
        s = small.s
        small.begin(problem, sample, evaluator, plan, worker.monitor)
        small.report = report
        small.load(curve, curve + 1)
        s.starts[0] = whole.start
        small.run(loop.LOAD)
        small.prepare_search()
        _hand_over(whole, s, _TAKEN)
        s.curve = 0
        s.full_size = whole.points
        s.x[:] = whole.x
        s.frozen[:] = whole.frozen
        small.call(setup.routine(codes.TO_SEARCH))
        if worker.calls:
            worker.calls.error = worker.error or small.error

    _hand_over(s, whole, _SPENT + (_REVIEWED if whole.task == REVIEW else _EXPLORED))
    whole.linear[:] = s.linear
    if whole.task != REVIEW:
        whole.ends[:] = s.ends
        if s.members and not whole.given:
            whole.fallback[:] = s.fallback
    if s.halt == codes.OUT_OF_TIME:
        worker.mind_the_time()
    elif s.halt:
        whole.halt = s.halt


def delegate_for(evaluator: Evaluator, worker: Worker) -> Callable[[Worker], None] | None:
    """What serves the search's requests for a sample, or None if the curves can only be searched whole."""
    curves = worker.curves
    if curves.is_correlated or not worker.problem.noise.serves_a_sample():
        return None
    chosen = _chosen(curves.points, worker.plan.sample)
    sample = curves.at_points(chosen)
    if not (evaluator.program.is_elementwise if evaluator.program else _is_pointwise(worker, sample, chosen)):
        return None
    return functools.partial(_serve, sample, evaluator.at_points(np.tile(chosen, curves.parts)))
