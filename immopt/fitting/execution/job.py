"""A problem with its curves, and how they are to be run."""

from dataclasses import dataclass, replace

import numpy as np

from immopt.compiler.jit import Array, Indices
from immopt.fitting.execution import cache
from immopt.fitting.execution.evaluators import Evaluator
from immopt.fitting.execution.monitor import Monitor
from immopt.fitting.problem.data.curves import Curves
from immopt.fitting.problem.definition import Problem


@dataclass(slots=True, eq=False)
class Job:
    problem: Problem
    curves: Curves  # In memory, and of one length.
    evaluator: Evaluator
    monitor: Monitor
    is_single: bool = True  # One curve, whose points are wanted too. Otherwise a batch.
    keeps_details: bool = True  # The table is to have them.
    workers: int | None = None  # The most threads.
    traces: bool = True  # Its model may be traced,
    confirms: bool = True  # and must then confirm the trace.

    def with_problem(self, problem: Problem, curves: Curves | None = None) -> "Job":
        """For a problem whose model or free parameters differ, and which so needs its own evaluator."""
        curves = curves or self.curves
        return replace(self, problem=problem, curves=curves, evaluator=cache.evaluator(problem, curves, self.traces))

    def from_starts(self, starts: Array) -> "Job":
        """With a row for each curve."""
        return replace(self, problem=self.problem.with_unknowns(start=starts.reshape(*self.curves.shape, -1)))

    def take(self, which: Indices) -> "Job":
        if which.size == self.curves.count:
            return self
        unknowns = self.problem.unknowns.take(self.curves.shape, which)
        return replace(self, problem=replace(self.problem, unknowns=unknowns), curves=self.curves.take(which))

    def one(self, k: int) -> "Job":
        """Curve k, as `fit` would have it."""
        if self.is_single:
            return replace(self, monitor=self.monitor.aside())
        unknowns = self.problem.unknowns.take(self.curves.shape, k).alone()
        unknowns = replace(unknowns, start=np.array(unknowns.start))
        job = self.with_problem(replace(self.problem, unknowns=unknowns), self.curves.one(k))
        return replace(job, monitor=self.monitor.for_next_curve(), is_single=True, keeps_details=True)
