"""The engine's last descent, from starts that have been found by growing a sum or by a race."""

from typing import NamedTuple

import numpy as np

from immopt.compiler.jit import Array
from immopt.fitting.engine.search.exploring import CLEAR_TREND
from immopt.fitting.execution.job import Job
from immopt.fitting.execution.running import run
from immopt.fitting.execution.solutions import Solutions
from immopt.fitting.planning import budget as budgets
from immopt.fitting.planning.budget import Budget


class Start(NamedTuple):
    """One curve's, with what it has cost."""

    varied: Array | None = None  # None if none was found.
    descents: int = 0
    evaluations: int = 0
    work: float = 0.0
    is_unfinished: bool = False  # A pattern is left, in a fit that no second growth has found too.
    is_late: bool = False
    reached: int = 0  # The descents that have ended there, if that is known.


def finished(job: Job, starts: list[Start], budget: Budget) -> Solutions:
    """A curve that has no start gets the stop code of a bad one."""
    unknowns = job.problem.unknowns
    rows = np.array(np.broadcast_to(unknowns.start, (*job.curves.shape, len(unknowns.names)))).reshape(len(starts), -1)
    for row, start in zip(rows, starts, strict=True):
        if start.varied is None:
            row[unknowns.free] = np.nan
        else:
            row[:] = start.varied
    _, descents, evaluations, work, unfinished, late, reached = zip(*starts, strict=True)
    left = budget.less(np.array(evaluations), np.array(work))
    found = run(job.from_starts(rows), budgets.plan(job, left)._replace(found=True))

    table = found.table
    table["starts"] += descents
    table["reached"] += reached
    table["evaluations"] += evaluations
    table["work"] += work
    table["unfinished"] = np.array(unfinished) & (table["trend"] > CLEAR_TREND)
    table["late"] = np.logical_or(table["late"], late)
    return found
