"""`fit_many` on a Dask array: a task for each block of curves."""

import contextlib
import copy
import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from immopt.fitting.execution import cache
from immopt.fitting.execution.chunks import solve_many, table_width
from immopt.fitting.execution.job import FEW, Job
from immopt.fitting.execution.progress import Progress
from immopt.fitting.execution.watchdog import warning_of_interruptions
from immopt.fitting.execution.worker import Worker
from immopt.fitting.problem.data.arrays import is_lazy
from immopt.fitting.problem.data.curves import Curves
from immopt.fitting.problem.definition import Problem
from immopt.models.snapshot import snapshot
from immopt.stored import functions


@dataclasses.dataclass
class _BlockFitter:
    """What every task needs, apart from its blocks. It is sent to the workers."""

    __name__ = "fit_many"  # Dask names the tasks after it.

    problem: Problem
    curves: Curves  # Without its arrays.
    predictors: int
    thorough: bool
    workers: int
    configure: Callable[[Worker], None] | None

    def __call__(self, Y: Any, start: Any, sigma: Any, *others: Any) -> Any:
        problem = self.problem
        if start is not None:
            problem = problem._replace(unknowns=problem.unknowns._replace(start=start))
        own_t = others[: self.predictors]
        sigma_t = others[self.predictors :]
        job = Job(
            problem, dataclasses.replace(self.curves, Y=Y, sigma=sigma, own_t=own_t, sigma_t=sigma_t), self.thorough
        )
        job.configure = self.configure
        with warning_of_interruptions("fit_many"):
            table = solve_many(job, self.workers, Progress(job.count))
        return table.reshape(*Y.shape[:-1], table.shape[1])


def as_it_is_now(problem: Problem, curves: Curves) -> Problem:
    """The tasks run later, when a loop's variable that the model reads may have moved on.

    A traced model has no effects, so it can also have its own copy of every object that it reads.
    """
    model, *others = snapshot(problem.own_functions(), {})
    with np.errstate(all="ignore"), contextlib.suppress(ValueError):  # It cannot be pickled.
        if not isinstance(cache.trace(problem, curves), str):
            (model,) = functions.loaded(functions.dumped((model,)))
    return problem.with_functions(model, *others)


def table(problem: Problem, curves: Curves, workers: int | None, configure: Any = None) -> Any:
    """The lazy table of results. Dask runs tasks side by side, so each uses one thread unless told otherwise.

    What is in memory is copied, since the user may change it before the tasks run.
    """
    import dask.array as da

    Y = curves.Y.rechunk({curves.Y.ndim - 1: -1})
    unknowns = problem.unknowns
    leading = Y.chunks[:-1]
    count = len(unknowns.names)
    m = Y.shape[-1]

    def blocked(array: Any, last: int) -> Any:
        if np.ma.isMaskedArray(array):  # Dask's broadcasting would drop the mask.
            return da.ma.masked_array(blocked(array.data, last), blocked(np.ma.getmaskarray(array), last))
        if array.shape != (*Y.shape[:-1], last) and np.ma.isMaskedArray(getattr(array, "_meta", None)):
            return da.ma.masked_array(blocked(da.ma.getdata(array), last), blocked(da.ma.getmaskarray(array), last))
        if not is_lazy(array):
            array = da.from_array(np.array(array))
        return da.broadcast_to(array, (*Y.shape[:-1], last)).rechunk((*leading, (last,)))

    if unknowns.priors and unknowns.priors.targets.ndim > 1:
        raise ValueError("priors that differ by curve cannot be combined with a Dask array")
    starts = blocked(unknowns.start, count) if unknowns.start.ndim > 1 else None
    sigma = None if curves.sigma is None else blocked(curves.sigma, m)
    fitter = _BlockFitter(
        problem._replace(
            unknowns=unknowns._replace(start=np.empty(0) if starts is not None else unknowns.start.copy())
        ),
        copy.deepcopy(dataclasses.replace(curves, Y=np.empty(0), sigma=None, own_t=(), sigma_t=())),
        len(curves.own_t),
        curves.count <= FEW,
        workers or 1,
        configure,
    )
    width = table_width(problem)
    others = [blocked(part, m) for part in (*curves.own_t, *curves.sigma_t)]
    return da.map_blocks(fitter, Y, starts, sigma, *others, chunks=(*leading, (width,)), meta=np.empty((0,) * Y.ndim))
