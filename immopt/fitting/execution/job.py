"""Fitting checked curves: choosing how the model is run, and making workers for it."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from immopt.base.threads import cores
from immopt.fitting.execution import adapters, cache, confirmation, sampling, tiles
from immopt.fitting.execution.setup import Evaluator
from immopt.fitting.execution.worker import Worker
from immopt.fitting.problem.data.curves import Curves
from immopt.fitting.problem.definition import Problem
from immopt.models.pointwise import for_arrays

T = TypeVar("T")

FEW = 32  # Up to so many curves are each searched as thoroughly as a single one.
_MOST_KEPT = 2**20  # Bytes in the state of a worker that is kept for the next fit.
UNCONFIRMED = "its trace does not give the model's own values"


class Job:
    """One call of `fit` or `fit_many`, one Dask block, or one round of resampling."""

    configure: Callable[[Worker], None] | None = None  # Applied to each new worker.
    error: Exception | None = None  # The first that the model raised.
    untraced: str | None = None

    def __init__(self, problem: Problem, curves: Curves, thorough: bool | None = None, trace: bool = True) -> None:
        self.problem = problem
        self.curves = curves
        self.count = curves.count
        self.thorough = self.count <= FEW if thorough is None else thorough
        traced = cache.trace(problem, curves) if trace and self.count else UNCONFIRMED
        if not isinstance(traced, str) and traced.program.mixes_points and curves.own_t:  # type: ignore[union-attr]
            if curves.sigma_t or curves.masks or curves.nan_policy == "omit":  # The model is called without the gaps.
                traced = "its values depend on each other, and its t has gaps or errors"
        if isinstance(traced, str):
            self.drop_trace(traced)
        else:
            self.evaluator = traced

    def drop_trace(self, reason: str = UNCONFIRMED) -> None:
        """Run the model as it is: for a batch through an adapter if it is compiled, and else in Python."""
        self.evaluator = Evaluator()
        self.untraced = reason
        problem = self.problem
        curves = self.curves
        if self.count > 1 and not curves.whitening and adapters.are_compiled(problem.model, problem.options.jac):
            t = np.nan_to_num(curves.first_t(), nan=1.0) if curves.own_t else curves.shared_t
            if type(t) is np.ndarray and t.dtype == float and t.ndim in (1, 2) and t.shape[-1] == curves.points:
                start = np.nan_to_num(problem.unknowns.constants, nan=1.0)
                model = for_arrays(problem.model, t, start)
                several = len(t) * (t.ndim == 2)
                self.evaluator = Evaluator(adapter=adapters.adapter(model, problem.options.jac, start.size, several))

    def _is_long(self) -> bool:
        """Whether a single fit is worked in tiles."""
        curves = self.curves
        if curves.points < tiles.LONG or self.evaluator.program is None or not self.evaluator.program.is_elementwise:
            return False
        return not (curves.own_t or curves.whitening or self.problem.noise.routine)

    def _equipped(self, worker: Worker) -> Worker:
        worker.sample = sampling.delegate_for
        if self.configure:
            self.configure(worker)
        return worker

    def worker(self, size: int = 1, may_tile: bool = False) -> Worker:
        if may_tile and self._is_long():
            return self._equipped(tiles.Long(self.problem, self.curves, self.evaluator, cores()))
        return self._equipped(Worker(self.problem, self.curves, self.evaluator, size, self.thorough))

    def _borrowed(self, idle: list[Worker] | None) -> Worker:
        """An open worker for a single curve."""
        try:
            worker = idle.pop() if idle else None
        except IndexError:  # Another thread was quicker.
            worker = None
        if worker:
            worker.reuse(self.problem, self.curves, self.evaluator)
            return worker
        worker = Worker(self.problem, self.curves, self.evaluator).__enter__()
        if idle is not None and worker.s.block.nbytes <= _MOST_KEPT:
            worker.blank = worker.s.block.copy().data
        return worker

    def solve_one(self, harvest: Callable[["Job", Worker], T]) -> T:
        """Fit a single curve, and return what `harvest` makes of the finished worker."""
        while True:
            long = self.curves.points >= tiles.LONG and self._is_long()
            idle = None if long else cache.idle_workers(self.problem, self.curves, self.evaluator)
            worker = self.worker(1, True).__enter__() if long else self._equipped(self._borrowed(idle))
            try:
                worker.load(0, 1)
                trusted = self.untraced or confirmation.is_settled(self.evaluator)
                worker.s.confirming = not (trusted or long)
                worker.run()
                found = harvest(self, worker) if trusted or confirmation.stands(worker) else None
            except BaseException:
                worker.__exit__()
                raise
            if idle is not None and not idle and worker.blank:
                worker.forget()
                idle.append(worker)
            else:
                worker.__exit__()
            if found is not None:
                return found
            self.drop_trace()
