"""Fitting a job's curves a chunk at a time, on several threads, into a table with a row for each curve."""

import functools
import itertools
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from immopt.base.threads import Team, cores
from immopt.compiler import memory
from immopt.compiler.jit import Array
from immopt.fitting.engine import codes
from immopt.fitting.engine.loop import SUMMARY, details_width
from immopt.fitting.execution import confirmation
from immopt.fitting.execution.job import FEW, Job
from immopt.fitting.execution.progress import Halt, Progress
from immopt.fitting.execution.worker import Worker, blas_limit
from immopt.fitting.problem.definition import Problem, ShapeError
from immopt.fitting.problem.parameters.unknowns import Unknowns

COLUMNS = (*SUMMARY, "total")  # Of the table, after the parameters and their errors.
_CHUNK = 2**16  # Numbers of Y in a chunk.
_CONFIRMED = 4  # Solutions at which a trace is confirmed, beside those with the least and greatest of each parameter.


def table_width(problem: Problem) -> int:
    unknowns = problem.unknowns
    return 2 * len(unknowns.names) + len(COLUMNS) + problem.keeps_details * details_width(unknowns.free.size)


def roots(unknowns: Unknowns, rows: Array) -> tuple[Array, Array]:
    """From the details in a table's rows: the roots of the covariances, and how many of their columns count."""
    n = unknowns.free.size
    root = rows[:, -n * n :].reshape(-1, n, n)
    return root * ~np.isin(unknowns.free, unknowns.held)[:, None] if unknowns.held else root, rows[:, -n * n - 1]


def _chunks(count: int, size: int, threads: int) -> list[tuple[int, int]]:
    """Each one's first curve and end. The last are shorter, so that the threads finish together."""
    ends = [0]
    while left := count - ends[-1]:
        share = max(left // (2 * threads), size // 8, 1) if threads > 1 else size
        ends.append(ends[-1] + min(left, size, share))
    return list(itertools.pairwise(ends))


class _Run:
    """One pass over a job's curves."""

    def __init__(self, job: Job, table: Array, progress: Progress) -> None:
        self.job = job
        self.table = table
        self.progress = progress
        self.cancelled = threading.Event()
        self.done = [0]

    def _store(self, worker: Worker, first: int, last: int, Y: Any, sigma: Any) -> None:
        curves = self.job.curves
        unknowns = self.job.problem.unknowns
        out = worker.s.out[: last - first]
        table = self.table[first:last]
        count = len(unknowns.names)
        n = unknowns.free.size
        known = len(SUMMARY)
        if curves.nan_policy == "raise":
            for k in np.flatnonzero(out[:, 2 * n + SUMMARY.index("stop")] == codes.BAD_DATA):
                if "is NaN" in curves.fault(first + int(k), lambda *_: []):
                    curve = tuple(map(int, np.unravel_index(first + k, curves.Y.shape[:-1])))
                    raise ValueError(f"curve {curve} holds NaN, and nan_policy is 'raise'")
        if not self.job.problem.keeps_details and unknowns.free.tolist() == [*range(count)]:
            table[:, : 2 * n + known] = out
        else:
            table[:, :count] = unknowns.constants
            table[:, unknowns.free] = out[:, :n]
            table[:, count + unknowns.free] = out[:, n : 2 * n]
            table[:, 2 * count : 2 * count + known] = out[:, 2 * n : 2 * n + known]
            table[:, 2 * count + known + 1 :] = out[:, 2 * n + known :]
        for j in unknowns.held:
            table[:, count + j] = 0 * table[:, j]
        table[:, 2 * count + known] = self.job.problem.noise.baseline(Y, sigma, curves.whitening)

    def _work(self, chunks: Iterator[tuple[int, int]], size: int, number: int, shows: bool) -> None:
        job = self.job
        finished = 0

        def attend(worker: Worker) -> None:
            self.done[number] = finished + worker.s.curve
            if self.cancelled.is_set():
                raise Halt
            if shows:
                self.progress.show(self.done[number])

        with np.errstate(all="ignore"), job.worker(size) as worker:
            worker.attend = attend
            for first, last in chunks:
                data = worker.load(first, last)
                worker.run()
                self._store(worker, first, last, *data)
                attend(worker)
                finished += last - first
            job.error = job.error or worker.error

    def all(self, workers: int | None) -> None:
        job = self.job
        threads = min(workers or cores(), job.count) if job.evaluator.program or job.evaluator.adapter else 1
        size = max(1, min(_CHUNK // job.curves.points, -(-job.count // (4 * threads))))
        chunks = iter(_chunks(job.count, size, threads))
        self.done = [0] * threads
        with blas_limit(job.problem.unknowns.free.size):
            if threads == 1:
                self._work(chunks, size, 0, True)
                return
            with Team(threads) as team:
                try:
                    tasks = [functools.partial(self._work, chunks, size, k, False) for k in range(threads)]
                    team.run(list(tasks), lambda: self.progress.show(sum(self.done)))
                finally:
                    self.cancelled.set()


def _is_confirmed(job: Job, table: Array) -> bool:
    """Whether the trace holds at solutions of every sort, or for want of any, at the start."""
    unknowns = job.problem.unknowns
    count = len(unknowns.names)
    places = [(0, unknowns.constants[unknowns.free])]
    fitted = np.flatnonzero(~np.isnan(table[:, 2 * count]))
    if fitted.size:
        values = table[:, :count].T if fitted.size == len(table) else table[fitted, :count].T
        spaced = np.linspace(0, fitted.size - 1, _CONFIRMED).astype(int)
        picks = np.unique(fitted[np.concatenate([spaced, values.argmin(1), values.argmax(1)])])
        places = [(int(k), table[k, unknowns.free]) for k in picks]
    return confirmation.holds_at(job.problem, job.curves, job.evaluator, places)


def solve_many(job: Job, workers: int | None, progress: Progress) -> Array:
    """A row for each curve: the parameters, their errors, `COLUMNS`, and perhaps the details."""
    count = len(job.problem.unknowns.names)
    width = table_width(job.problem)
    memory.require(job.count * (width + 3), f"the result for {job.count:,} curves")
    table = np.zeros((job.count, width), order="F")  # What follows the fits goes by columns.
    try:
        with np.errstate(all="ignore"):
            if job.count > FEW and not job.untraced and not _is_confirmed(job, table[:0]):
                job.drop_trace()  # Better now than after the whole batch.
            while job.count:
                _Run(job, table, progress).all(workers)
                if job.untraced or _is_confirmed(job, table):
                    break
                job.drop_trace()
                table[:] = 0
    except Halt:
        stop = 2 * count + COLUMNS.index("stop")
        left = table[:, stop] == 0
        table[left, : 2 * count + 1] = np.nan
        table[left, stop] = codes.CALLBACK
    finally:
        progress.close()
    if isinstance(job.error, ShapeError) and np.isnan(table[:, 2 * count]).all():
        raise job.error
    return table
