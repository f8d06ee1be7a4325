"""The model's values and slopes at given parameters, found as a fit would find them."""

from typing import NamedTuple

import numpy as np

from immopt.compiler.jit import Array
from immopt.fitting.engine import loop
from immopt.fitting.execution.evaluators import Evaluator
from immopt.fitting.execution.monitor import Monitor
from immopt.fitting.execution.plan import Plan
from immopt.fitting.execution.worker import Worker
from immopt.fitting.problem.data.curves import Curves
from immopt.fitting.problem.definition import Problem


class Slopes(NamedTuple):
    values: Array
    by_parameter: Array  # A row for each free one.
    by_direction: Array  # A row for each direction that was asked for.


def of_worker(worker: Worker, directions: Array | None = None) -> Slopes:
    """At the start of the curve that it has loaded. `directions` are in columns. Differences follow them, so that
    nothing cancels."""
    s = worker.s
    directions = np.empty((s.n, 0)) if directions is None else directions
    count = directions.shape[1]
    s.root[:, :count] = directions
    worker.run(loop.DIFFERENTIATE)
    if s.differenced:
        return Slopes(worker.values, s.jacobian[:, : s.m], s.scratch[:count, : s.m])
    J = s.cells[: s.n, : s.m]
    return Slopes(worker.values, J, directions.T @ J)


def at_start(problem: Problem, curves: Curves, evaluator: Evaluator, directions: Array | None = None) -> Slopes:
    with Worker(problem, curves, evaluator) as worker:
        worker.begin(problem, curves, evaluator, Plan(), Monitor())
        worker.load(0, 1)
        found = of_worker(worker, directions)
        if worker.error:
            raise worker.error
    return found
