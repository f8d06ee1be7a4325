"""Fitting checked curves: choosing how the model is run, sharing out chunks among threads, and confirming a trace."""

import contextlib
import functools
import itertools
import numbers
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import numpy as np

from immopt.compiler import memory
from immopt.compiler.jit import Array
from immopt.fitting.engine import state
from immopt.fitting.inputs.arrays import squares
from immopt.fitting.inputs.curves import Curves
from immopt.fitting.model import Problem, ShapeError
from immopt.fitting.noise.totals import about_the_mean
from immopt.fitting.parameters.unknowns import Unknowns
from immopt.fitting.workers import adapters, loop, sampling, tiles
from immopt.fitting.workers.loop import SUMMARY
from immopt.fitting.workers.progress import Halt, Progress
from immopt.fitting.workers.setup import Evaluator
from immopt.fitting.workers.spares import Loan
from immopt.fitting.workers.worker import Worker
from immopt.linalg import lapack
from immopt.models.pointwise import for_arrays

T = TypeVar("T")

COLUMNS = (*SUMMARY, "total")  # Of the table, after the parameters and their errors.
FEW = 32  # Up to so many curves are each searched as thoroughly as a single one.
_CHUNK = 2**16  # Numbers of Y in a chunk.
_CONFIRMED = 4  # Solutions at which a trace is confirmed, beside those with the least and greatest of each parameter.
_SAMPLED = 2**14  # Points of a long curve at which it is.
_UNCONFIRMED = "its trace does not give the model's own values"


def table_width(unknowns: Unknowns) -> int:
    return 2 * len(unknowns.names) + len(COLUMNS) + (unknowns.shared > 0) * (1 + (unknowns.free.size + 1) ** 2)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def check_workers(workers: Any) -> int | None:
    if workers is not None and not (isinstance(workers, numbers.Integral) and (int(workers) >= 1 or workers == -1)):
        raise ValueError(f"workers must be a whole number from 1 up, or None for all cores; not {workers!r}")
    return None if workers in (None, -1) else int(workers)


def agrees(ours: Array, theirs: Array, counted: Any, noise: Callable[[], float] = float) -> bool:
    """Whether the machine's values are the model's own, to rounding, at the points that count."""
    if counted is not None:
        ours, theirs = ours[counted], theirs[counted]
    gap = ours - theirs
    if squares(gap) < 1e-20 * squares(ours) < np.inf:
        return True
    finite = np.isfinite(theirs)
    if (finite != np.isfinite(ours)).any():
        return False
    return bool(abs(gap[finite]).max(initial=0) <= 1e-10 * abs(ours[finite]).max(initial=0) + noise())


class Job:
    """One call of `fit` or `fit_many`, one Dask block, or one round of resampling."""

    configure: Callable[[Worker], None] | None = None  # Applied to each new worker.

    def __init__(self, problem: Problem, curves: Curves, thorough: bool | None = None, trace: bool = True) -> None:
        self.problem, self.curves, self.count = problem, curves, curves.count
        self.thorough = self.count <= FEW if thorough is None else thorough
        self.error: Exception | None = None  # The first that the model raised.
        traced = problem.trace(curves) if trace and self.count else _UNCONFIRMED
        if isinstance(traced, str):
            self._distrust(traced)
        else:
            self.evaluator, self.untraced = Evaluator(*traced), None

    def _distrust(self, reason: str) -> None:
        """Run the model as it is: for a batch through an adapter if it is compiled, and else in Python."""
        self.evaluator, self.untraced = Evaluator(), reason  # type: ignore[assignment]
        problem, curves = self.problem, self.curves
        if self.count > 1 and not curves.whitening and adapters.are_compiled(problem.model, problem.options.jac):
            t = curves.t_from(np.nan_to_num(curves.chunk(0, 1)[2][0], nan=1.0) if curves.own_t else None)  # type: ignore[index]
            if type(t) is np.ndarray and t.dtype == float and t.ndim in (1, 2) and t.shape[-1] == curves.points:
                start = np.nan_to_num(problem.unknowns.constants, nan=1.0)
                model, several = for_arrays(problem.model, t, start), len(t) * (t.ndim == 2)
                self.evaluator = Evaluator(adapter=adapters.adapter(model, problem.options.jac, start.size, several))

    def _is_long(self) -> bool:
        """Whether a single fit is worked in tiles."""
        options, curves = self.problem.options, self.curves
        plain = not (curves.own_t or curves.whitening or options.poisson or options.gamma < np.inf)
        return curves.points >= tiles.LONG and self.evaluator.program is not None and plain

    def _equipped(self, worker: Worker) -> Worker:
        worker.sample = sampling.delegate_for
        if self.configure:
            self.configure(worker)
        return worker

    def worker(self, size: int = 1, may_tile: bool = False) -> Worker:
        if may_tile and self._is_long():
            return self._equipped(tiles.Long(self.problem, self.curves, self.evaluator, cores()))
        return self._equipped(Worker(self.problem, self.curves, self.evaluator, size, self.thorough))

    def _confirms(self, worker: Worker, parameters: Array, ours: Array) -> bool:
        """Whether the model itself has these values, on the curve that the worker has loaded."""
        s, curves = worker.s, self.curves
        try:
            if curves.own_t:
                own = (s.fitted_t if s.started and curves.sigma_t else s.t)[:, : worker.points]
                theirs = worker.at_present(own, lambda t, count: self.problem.values(t, parameters, count))
            else:
                theirs = self.problem.values(curves.shared_t, parameters, worker.points)
        except Exception:
            return False
        if curves.whitening:
            theirs = curves.whitening(theirs)
        elif theirs.dtype.kind == "c":
            return False
        counted = None if s.points == ours.size else s.w[: s.m] != 0 if s.m else np.isfinite(worker.y)  # type: ignore[attr-defined]
        return agrees(ours, theirs, counted, lambda: 100 * s.noise / s.w.max() if s.started and s.m else 0.0)

    def _confirms_some(self, parameters: Array, ours: Array) -> bool:
        """The same on a sample of a long curve, if the trace shows that each value depends on its own t alone."""
        t = self.curves.shared_t
        if len(self.evaluator.rows) > 1 or not self.evaluator.is_open_to(t):
            return False
        chosen = np.linspace(0, t.size - 1, _SAMPLED).astype(int)
        try:
            theirs = self.problem.values(t[chosen], parameters, _SAMPLED)
        except Exception:
            return False
        return theirs.dtype.kind != "c" and agrees(ours[chosen], theirs, None)

    def _stands(self, worker: Worker) -> bool:
        """A trace's answer stands only if the model confirms it."""
        s = worker.s
        if self.untraced or s.stop in (state.BAD_DATA, state.TOO_FEW):
            return True
        if not s.started:
            return not s.given and self._confirmed_at([(0, self.problem.unknowns.constants)])
        parameters = worker.all_parameters(s.x)
        if isinstance(worker, tiles.Long):
            return self._confirms_some(parameters, worker.values) or self._confirms(worker, parameters, worker.values)
        return self._confirms(worker, parameters, s.values[: s.m])

    def solve_one(self, harvest: Callable[[Worker], T]) -> T:
        """Fit a single curve, and return what `harvest` makes of the finished worker."""
        while True:
            with (
                self.worker(may_tile=True)
                if self._is_long()
                else Loan(self.problem, self.curves, self.evaluator) as worker
            ):
                self._equipped(worker).load(0, 1)
                worker.run()
                if self._stands(worker):
                    return harvest(worker)
            self._distrust(_UNCONFIRMED)

    def _confirmed_at(self, places: list[tuple[int, Array]]) -> bool:
        with self.worker() as worker:
            s = worker.s
            for curve, parameters in places:
                worker.load(curve, curve + 1)
                s.starts[0] = parameters[self.problem.unknowns.free]
                worker.run(loop.EVALUATE)
                if s.stop > 0 and not self._confirms(worker, parameters, s.values[: s.m]):
                    return False
        return True

    def _places(self, table: Array) -> list[tuple[int, Array]]:
        """Where to confirm a trace: at solutions of every sort, or for want of any, at the start."""
        count = len(self.problem.unknowns.names)
        fitted = np.flatnonzero(~np.isnan(table[:, 2 * count]))
        if not fitted.size:
            return [(0, self.problem.unknowns.constants)]
        values = table[:, :count].T if fitted.size == len(table) else table[fitted, :count].T
        picks = np.concatenate(
            [np.linspace(0, fitted.size - 1, _CONFIRMED).astype(int), values.argmin(1), values.argmax(1)]
        )
        return [(int(k), table[k, :count]) for k in np.unique(fitted[picks])]

    def solve_many(self, workers: int | None, progress: Progress, confirm: bool = True) -> Array:
        """A row for each curve: the parameters, their errors, `COLUMNS`, and what shared parameters need."""
        unknowns = self.problem.unknowns
        count, width = len(unknowns.names), table_width(unknowns)
        memory.require(self.count * (width + 3), f"the result for {self.count:,} curves")
        table = np.zeros((self.count, width), order="F")  # What follows the fits goes by columns.
        try:
            with np.errstate(all="ignore"):
                if (
                    self.count > FEW
                    and confirm
                    and not self.untraced
                    and not self._confirmed_at(self._places(table[:0]))
                ):
                    self._distrust(_UNCONFIRMED)  # Better now than after the whole batch.
                while self.count:
                    _Run(self, table, progress).all(workers)
                    if self.untraced or not confirm or self._confirmed_at(self._places(table)):
                        break
                    self._distrust(_UNCONFIRMED)
                    table[:] = 0
        except Halt:
            stop = 2 * count + COLUMNS.index("stop")
            left = table[:, stop] == 0
            table[left, : 2 * count + 1], table[left, stop] = np.nan, state.CALLBACK
        finally:
            progress.close()
        if isinstance(self.error, ShapeError) and np.isnan(table[:, 2 * count]).all():
            raise self.error
        return table


@functools.cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    lapack.load()
    return ThreadpoolController()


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
        self.job, self.table, self.progress = job, table, progress
        self.cancelled, self.done = threading.Event(), [0]

    def _store(self, worker: Worker, first: int, last: int, Y: Any, sigma: Any) -> None:
        curves, unknowns = self.job.curves, self.job.problem.unknowns
        out, table = worker.s.out[: last - first], self.table[first:last]
        count, n, known = len(unknowns.names), unknowns.free.size, len(SUMMARY)
        if curves.nan_policy == "raise":
            for k in np.flatnonzero(out[:, 2 * n + SUMMARY.index("stop")] == state.BAD_DATA):
                if "is NaN" in curves.fault(first + int(k), False):
                    curve = tuple(map(int, np.unravel_index(first + k, curves.Y.shape[:-1])))
                    raise ValueError(f"curve {curve} holds NaN, and nan_policy is 'raise'")
        if not unknowns.shared and unknowns.free.tolist() == [*range(count)]:
            table[:, : 2 * n + known] = out
        else:
            table[:, :count] = unknowns.constants
            table[:, unknowns.free], table[:, count + unknowns.free] = out[:, :n], out[:, n : 2 * n]
            table[:, 2 * count : 2 * count + known] = out[:, 2 * n : 2 * n + known]
            table[:, 2 * count + known + 1 :] = out[:, 2 * n + known :]
        table[:, 2 * count + known] = about_the_mean(Y, sigma, curves.whitening, self.job.problem.options.poisson)

    def _work(self, chunks: Iterator[tuple[int, int]], size: int, number: int, shows: bool) -> None:
        job, finished = self.job, 0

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
        chunks, self.done = iter(_chunks(job.count, size, threads)), [0] * threads
        uses_blas = job.problem.unknowns.free.size + 1 >= lapack.LARGE  # Its threads would compete with these.
        with _blas().limit(limits=1, user_api="blas") if uses_blas else contextlib.nullcontext():
            if threads == 1:
                self._work(chunks, size, 0, True)
            else:
                self._in_threads(chunks, size)

    def _in_threads(self, chunks: Iterator[tuple[int, int]], size: int) -> None:
        with ThreadPoolExecutor(len(self.done)) as pool:
            try:
                pending = {pool.submit(self._work, chunks, size, k, False) for k in range(len(self.done))}
                while pending:
                    finished, pending = wait(pending, 0.1, FIRST_EXCEPTION)
                    for future in finished:
                        future.result()
                    self.progress.show(sum(self.done))
            finally:
                self.cancelled.set()
