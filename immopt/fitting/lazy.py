"""`fit_many` on a Dask array: a task for each block of curves."""

import dataclasses
from typing import Any

import numpy as np

from immopt.fitting.batch import Job
from immopt.fitting.curves import Curves
from immopt.fitting.engine import SUMMARY
from immopt.fitting.problem import Problem
from immopt.fitting.progress import Progress


@dataclasses.dataclass
class _BlockFitter:
    """What every task needs, apart from its blocks. It is sent to the workers."""

    __name__ = "fit_many"  # Dask names the tasks after it.

    problem: Problem
    shared_t: Any
    several: bool
    nan_policy: str | None
    workers: int

    def __call__(self, Y: Any, start: Any, sigma: Any, *own_t: Any) -> Any:
        problem = self.problem
        if start is not None:
            problem = dataclasses.replace(problem, parameters=problem.parameters._replace(start=start))
        job = Job(problem, Curves(Y, sigma, self.shared_t, own_t, self.several), self.nan_policy)
        job.run(self.workers, Progress(job.curves.count))
        return job.table.reshape(*Y.shape[:-1], job.table.shape[1])


def table(problem: Problem, curves: Curves, nan_policy: str | None, workers: int | None) -> Any:
    """The lazy table of results. Dask runs tasks side by side, so each uses one thread unless told otherwise."""
    import dask.array as da

    Y, start = curves.Y.rechunk({curves.Y.ndim - 1: -1}), problem.parameters.start
    leading = Y.chunks[:-1]

    def blocked(array: Any, last: int) -> Any:
        return da.broadcast_to(da.asarray(array), (*Y.shape[:-1], last)).rechunk((*leading, (last,)))

    count, m = start.shape[-1], Y.shape[-1]
    starts = blocked(start, count) if start.ndim > 1 else None
    sigma = None if curves.sigma is None else blocked(curves.sigma, m)
    problem = dataclasses.replace(problem, parameters=problem.parameters._replace(start=problem.parameters.constants))
    fitter = _BlockFitter(problem, curves.shared_t, curves.several, nan_policy, workers or 1)
    chunks = (*leading, (2 * count + len(SUMMARY),))
    own_t = [blocked(part, m) for part in curves.own_t]
    return da.map_blocks(fitter, Y, starts, sigma, *own_t, chunks=chunks, meta=np.empty((0,) * Y.ndim))
