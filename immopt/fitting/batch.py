"""Running the engine over chunks of curves, on a pool of threads where the model is compiled."""

import functools
import os
import threading
from collections.abc import Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any

import numpy as np
from numba.core.errors import NumbaError

from immopt.compiler import memory
from immopt.core.driver import interruption
from immopt.compiler.jit import Array, address_of
from immopt.fitting import compiled, engine
from immopt.fitting.curves import Curves, rows
from immopt.fitting.engine import Batch
from immopt.fitting.problem import Problem, ShapeError, Tape, agrees, run
from immopt.fitting.progress import Halt, Progress
from immopt.fitting.state import CALLBACK

_CHUNK = 2**16  # Numbers of Y in a chunk.


class Job:
    """One call of `fit_many`. `run` fills `table`: for each curve the parameters, errors and summary."""

    def __init__(self, problem: Problem, curves: Curves, nan_policy: str | None) -> None:
        self.problem, self.curves, self.nan_policy = problem, curves, nan_policy
        self.points, count = curves.Y.shape[-1], len(problem.parameters.names)
        self.start_shape = (*curves.Y.shape[:-1], count)
        memory.require(curves.count * (2 * count + 8), f"the result for {curves.count:,} curves")
        self.table = np.zeros((curves.count, 2 * count + len(engine.SUMMARY)))
        self.error: Exception | None = None  # The first that the model raised.
        self.cancelled, self.done = threading.Event(), [0]
        self.tape: Tape | None = None
        self.adapter: Any = None

    def _sample(self) -> tuple[Any, Array]:
        """t and a start near the first curve's, for a check that a start of zero cannot make too easy."""
        unknowns, curves = self.problem.parameters, self.curves
        start, free = np.nan_to_num(unknowns.constants, nan=1.0), unknowns.free
        start[free] = np.clip(start * 1.001 + 1e-3 * (start == 0), unknowns.lower, unknowns.upper)[free]
        return curves.t_from(np.nan_to_num(curves.own_rows(0, 1)[0], nan=1.0) if curves.own_t else None), start

    def _confirmed(self, tape: Tape, t: Any, start: Array) -> bool:
        s = self.problem.state(self.points, tape, rows=len(self.curves.own_t))
        s.survey, s.starts[0] = True, start[self.problem.parameters.free]
        if self.curves.own_t:
            s.T[0] = t.reshape(-1)
        run(s, lambda: None)
        theirs = self.problem.values(t, start, self.points)
        known = np.isfinite(theirs)
        return bool(known.any()) and agrees(s.cells[s.n, : s.m][known], theirs[known])

    def _choose_evaluator(self) -> None:
        """The machine for a formula, an adapter for another @njit model, and else Python."""
        problem, curves = self.problem, self.curves
        t, start = self._sample()
        symbols = (lambda parts: parts if curves.several else parts[0]) if curves.own_t else t
        tape = problem.trace(symbols, self.points, len(curves.own_t))
        if tape and self._confirmed(tape, t, start):
            self.tape = tape
        elif problem.whitening is None and type(t) is np.ndarray and t.ndim <= 2 and t.shape[-1] == self.points:
            model = compiled.for_arrays(problem.model, t, start)
            if t.dtype == float and compiled.are_compiled(model, problem.settings.jac):
                self.adapter = compiled.adapter(model, problem.settings.jac, start.size, len(t) * (t.ndim == 2))

    def _state(self, size: int) -> Batch:
        problem, curves, shared = self.problem, self.curves, self.curves.shared_t
        m = self.points * (1 + problem.is_complex)
        sigmas = size if self._sigma_varies else 1
        starts = size if problem.parameters.start.ndim > 1 else 1
        predictors = 0 if problem.is_complex else len(curves.own_t) or (shared.size // m if self.adapter else 0)
        s = problem.state(m, self.tape, size, sigmas, starts, size if curves.own_t else 1, predictors)
        s.address = address_of(self.adapter, (Batch._numba_type_,)) if self.adapter else 0
        s.omit = self.nan_policy == "omit"
        if self.adapter:
            s.budget = 2  # The model may be slow. The budget grows as its speed shows.
        if self.adapter and not curves.own_t:
            s.T[0] = shared.reshape(-1)
        return s

    @property
    def _sigma_varies(self) -> bool:
        return np.ndim(self.curves.sigma) > 1 or self.curves.masked(0, 1) is not None or self._gaps is not None

    @functools.cached_property
    def _gaps(self) -> Any:
        """Which points lack a value of the shared t, or None if none does."""
        t = self.curves.shared_t
        if type(t) is not np.ndarray or t.shape[-1:] != (self.points,) or not np.isnan(t).any():
            return None
        return np.isnan(t).reshape(-1, self.points).any(axis=0)

    def _load(self, s: Batch, first: int, last: int) -> Any:
        """Put a chunk into the state. Returns its curves' own predictors, if they have any."""
        problem, curves, count = self.problem, self.curves, last - first
        Y, masked, gaps = curves.chunk(curves.Y, first, last), curves.masked(first, last), self._gaps
        sigma = np.ones((1, 1)) if curves.sigma is None else curves.chunk(curves.sigma, first, last)
        if gaps is not None:
            Y = np.where(gaps, np.nan, Y)
        if masked is not None:
            sigma = np.where(masked, np.inf, sigma)
        if self.nan_policy == "raise" and (bad := np.isnan(Y + sigma) & ~np.isinf(sigma)).any():
            curve = tuple(map(int, np.unravel_index(first + bad.any(axis=1).argmax(), curves.Y.shape[:-1])))
            raise ValueError(f"curve {curve} holds NaN, and nan_policy is 'raise'")
        s.Y[:count] = problem.whitening(Y) if problem.whitening else Y
        target = s.sigma[:count]
        target.reshape(len(target), -1, self.points)[:] = sigma[: len(target), None]
        if problem.parameters.start.ndim > 1:
            s.starts[:count] = rows(problem.parameters.start, self.start_shape, first, last)[:, problem.parameters.free]
        T = curves.own_rows(first, last) if curves.own_t else None
        if T is not None and s.T.size:
            s.T[:count] = T
        s.count, s.curve = count, 0
        return T

    def _store(self, s: Batch, first: int, last: int) -> None:
        unknowns, out, table = self.problem.parameters, s.out[: last - first], self.table[first:last]
        count, n = len(unknowns.names), unknowns.free.size
        if n == count:
            table[:] = out
        else:
            table[:, :count] = unknowns.constants
            table[:, unknowns.free], table[:, count + unknowns.free] = out[:, :n], out[:, n : 2 * n]
            table[:, 2 * count :] = out[:, 2 * n :]

    def _work(self, firsts: Iterator[int], size: int, worker: int, progress: Progress | None) -> None:
        s, T, finished = self._state(size), None, 0
        evaluate_at = self.problem.evaluator(s, self.points)

        def attend(status: int = 0) -> None:
            self.done[worker] = finished + s.curve
            if self.cancelled.is_set():
                raise Halt
            if progress:
                progress.show(self.done[worker])

        def evaluate() -> None:
            try:
                evaluate_at(self.curves.t_from(None if T is None else T[s.curve]))
            except (ShapeError, NumbaError, MemoryError):
                raise
            except Exception as error:
                if isinstance(interruption(error), KeyboardInterrupt):
                    raise KeyboardInterrupt from None
                s.raised, self.error = True, self.error or error
            if s.evaluations == 0:
                attend()

        with np.errstate(all="ignore"):
            for first in firsts:
                last = min(first + size, self.curves.count)
                T = self._load(s, first, last)
                run(s, evaluate, attend)
                self._store(s, first, last)
                attend()
                finished += last - first

    def run(self, workers: int | None, progress: Progress) -> None:
        total = self.curves.count
        if not total:
            return
        with np.errstate(all="ignore"):
            self._choose_evaluator()
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        threads = min(workers or cores, total) if self.tape or self.adapter else 1
        size = max(1, min(_CHUNK // self.points, -(-total // (4 * threads))))
        firsts = iter(range(0, total, size))
        self.done = [0] * threads
        try:
            if threads == 1:
                self._work(firsts, size, 0, progress)
            else:
                self._work_in_threads(firsts, size, progress)
        except Halt:
            columns = self.table.shape[1] - len(engine.SUMMARY)
            left = self.table[:, columns + engine.SUMMARY.index("stop")] == 0
            self.table[left, : columns + 1], self.table[left, columns + engine.SUMMARY.index("stop")] = np.nan, CALLBACK
        finally:
            progress.close()

    def _work_in_threads(self, firsts: Iterator[int], size: int, progress: Progress) -> None:
        with ThreadPoolExecutor(len(self.done)) as pool:
            try:
                pending = {pool.submit(self._work, firsts, size, k, None) for k in range(len(self.done))}
                while pending:
                    finished, pending = wait(pending, 0.1, FIRST_EXCEPTION)
                    for future in finished:
                        future.result()
                    progress.show(sum(self.done))
            finally:
                self.cancelled.set()
