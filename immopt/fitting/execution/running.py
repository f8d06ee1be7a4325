"""Running the engine by a plan: one curve in a worker that is kept, and many in chunks on threads."""

import functools
import itertools
import threading
from collections.abc import Iterator

import numpy as np

from immopt.base.threads import Team, cores
from immopt.compiler import memory
from immopt.fitting.engine import codes
from immopt.fitting.execution import cache, confirmation, sampling, tiles
from immopt.fitting.execution.job import Job
from immopt.fitting.execution.monitor import Halt
from immopt.fitting.execution.plan import Plan
from immopt.fitting.execution.solutions import Solutions, Table, copy_rows, dtype_of, is_fitted, leave_unfitted
from immopt.fitting.execution.worker import Worker, blas_limit
from immopt.fitting.problem.data.curves import Chunk
from immopt.fitting.problem.definition import ShapeError

_CHUNK = 2**16  # Numbers of Y in a chunk.
_MOST_KEPT = 2**20  # Bytes in the state of a worker that is kept for the next fit.
_LARGE = 32  # The trace for more curves is confirmed before the run too, since a failure after it would cost much.


def _begin(worker: Worker, job: Job, plan: Plan) -> None:
    worker.begin(job.problem, job.curves, job.evaluator, plan, job.monitor)
    worker.sampler = functools.partial(sampling.delegate_for, job.evaluator) if plan.sample else None


def _correct_totals(job: Job, rows: Table, chunk: Chunk) -> None:
    """The engine's are those of plain least squares."""
    if job.problem.noise.routine or job.curves.whitening:
        rows["total"] = job.problem.noise.baseline(chunk.Y, chunk.sigma, job.curves.whitening)


def _opened(job: Job, idle: list[Worker] | None) -> Worker:
    try:
        if idle:
            return idle.pop()
    except IndexError:  # Another thread was quicker.
        pass
    worker = Worker(job.problem, job.curves, job.evaluator, 1, True).__enter__()
    if idle is not None and worker.s.block.nbytes <= _MOST_KEPT:
        worker.blank = worker.s.block.copy().data
    return worker


def _count_calls(worker: Worker) -> None:
    worker.monitor.progress.advance(max(worker.s.evaluations - worker.reported, 0))
    worker.reported = worker.s.evaluations


def _fit_one(worker: Worker, job: Job, plan: Plan) -> Solutions:
    _begin(worker, job, plan)
    worker.report = _count_calls
    worker.load(0, 1)
    confirms = job.confirms and confirmation.is_due(job.evaluator)
    worker.s.confirming = confirms and type(worker) is Worker
    worker.run()
    if confirms:
        confirmation.of_one(worker, job)
    if job.monitor.progress.wanted or worker.reported:
        _count_calls(worker)

    return Solutions(job.problem, worker.rows(), job.evaluator, worker.points(), worker.error)


def _run_one(job: Job, plan: Plan) -> Solutions:
    if job.curves.points >= tiles.LONG and tiles.serves(job):
        with tiles.Long(job, cores()) as long:
            return _fit_one(long, job, plan)

    idle = cache.idle_workers(job.problem, job.curves, job.evaluator)
    worker = _opened(job, idle)
    try:
        found = _fit_one(worker, job, plan)
    except BaseException:
        worker.__exit__()
        raise
    if idle == [] and worker.blank:
        worker.forget()
        idle.append(worker)
    else:
        worker.__exit__()
    return found


def _chunks(count: int, size: int, threads: int) -> Iterator[tuple[int, int]]:
    """Each one's first curve and end. The last are shorter, so that the threads finish together."""
    ends = [0]
    while left := count - ends[-1]:
        share = max(left // (2 * threads), size // 8, 1) if threads > 1 else size
        ends.append(ends[-1] + min(left, size, share))
    return iter(list(itertools.pairwise(ends)))


class _Pass:
    """Over the curves of a batch. Each thread takes the next chunk that is left."""

    def __init__(self, job: Job, plan: Plan, table: Table) -> None:
        count = job.curves.count
        self.job = job
        self.plan = plan
        self.table = table
        self.threads = 1 if job.evaluator.calls_python else min(job.workers or cores(), count)
        self.size = max(1, min(_CHUNK // max(job.curves.points, 1), -(-count // (4 * self.threads))))
        self.chunks = _chunks(count, self.size, self.threads)
        self.done = [0] * self.threads
        self.shown = 0
        self.cancelled = threading.Event()
        self.error: Exception | None = None

    def _show(self) -> None:
        done = sum(self.done)
        step = done - self.shown
        self.shown = done
        self.job.monitor.progress.advance(step)

    def _work(self, thread: int) -> None:
        job = self.job
        finished = 0

        def report(worker: Worker) -> None:
            self.done[thread] = finished + worker.s.curve
            if self.cancelled.is_set():
                raise Halt
            if self.threads == 1:
                self._show()

        with (
            np.errstate(all="ignore"),
            Worker(job.problem, job.curves, job.evaluator, self.size, job.keeps_details) as worker,
        ):
            _begin(worker, job, self.plan)
            worker.report = report
            for first, last in self.chunks:
                if job.monitor.is_over:
                    break
                chunk = worker.load(first, last)
                worker.run()
                _correct_totals(job, worker.table[: last - first], chunk)
                count = worker.s.count  # Fewer than were loaded, if time ran out.
                copy_rows(worker.table[:count], self.table[first : first + count])
                report(worker)
                finished += count
            self.error = self.error or worker.error

    def run(self) -> None:
        with blas_limit(self.job.problem.unknowns.free.size):
            if self.threads == 1:
                self._work(0)
                return
            with Team(self.threads) as team:
                try:
                    team.run([functools.partial(self._work, k) for k in range(self.threads)], self._show)
                finally:
                    self.cancelled.set()


def _run_many(job: Job, plan: Plan) -> Solutions:
    count = job.curves.count
    dtype = dtype_of(job.problem.unknowns, job.keeps_details)
    memory.require(count * dtype.itemsize // 8, f"the result for {count:,} curves")
    table = np.zeros(count, dtype)
    if not count:
        return Solutions(job.problem, table, job.evaluator)

    confirms = job.confirms and job.evaluator.program is not None
    if confirms and count > _LARGE:
        confirmation.of_many(job, table[:0])
    batch = _Pass(job, plan, table)
    try:
        batch.run()
    except Halt:
        job.monitor.stop()
    if job.monitor.is_over:
        leave_unfitted(table, table["stop"] == 0, codes.CALLBACK if job.monitor.was_stopped else codes.OUT_OF_TIME)
    if confirms and not job.monitor.was_stopped:
        confirmation.of_many(job, table)
    if isinstance(batch.error, ShapeError) and not is_fitted(table).any():
        raise batch.error
    return Solutions(job.problem, table, job.evaluator, None, batch.error)


def run(job: Job, plan: Plan) -> Solutions:
    """The table has one axis. Raises `confirmation.Unconfirmed` if the model does not give the values of its trace."""
    if job.is_single:
        return _run_one(job, plan)
    return _run_many(job, plan)
