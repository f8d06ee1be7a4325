"""Refitting data that are drawn anew around the fitted curve.

The intervals are studentized: each refit's miss is measured in its own standard errors, and the quantiles of that
take the place of Student's. Plain percentiles leave out the uncertainty of the noise, and cover too little with few
points. Counts have no such uncertainty, and there plain percentiles cover better, since they follow any skew.
"""

import math
import numbers
from typing import Any

import numpy as np

from immopt.base.warnings import warn
from immopt.compiler.jit import Array
from immopt.fitting.batches.chunks import COLUMNS, solve_many
from immopt.fitting.engine.state import SUCCESSES
from immopt.fitting.inputs.options import check_workers
from immopt.fitting.results.quantiles import check_level
from immopt.fitting.results.solution import Solution
from immopt.fitting.workers.job import Job
from immopt.fitting.workers.progress import Progress
from immopt.stored.records import Record, stored

_NUMBERS = 2**22  # Of resampled data, held at a time.


class Bootstrap(Record):
    """`params` has a row for each resample. `stderr` and the intervals use those with `success`."""

    _fields = ("names", "params", "success", "stderr")
    _ends: Array | None = None  # Each resample's suggestion for an end of the interval. None for plain percentiles.

    def __init__(self, names: tuple[str, ...], params: Array, success: Any, ends: Array | None) -> None:
        self.names, self.params, self.success, self._ends = names, params, success, ends

    @property
    def stderr(self) -> Array:
        return self.params[self.success].std(axis=0, ddof=1)

    def confidence_intervals(self, level: float = 0.95) -> Array:
        """A row (lower, upper) for each parameter."""
        check_level(level)
        if not self.success.any():
            return np.full((len(self.names), 2), np.nan)
        ends = (self.params if self._ends is None else self._ends)[self.success]
        with np.errstate(invalid="ignore"):
            intervals = np.quantile(ends, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull").T
        return np.where(np.isnan(intervals), [-np.inf, np.inf], intervals)

    def __repr__(self) -> str:
        rows = zip(self.names, self.stderr, self.confidence_intervals(), strict=True)
        lines = [
            f"{name}: std. error {error:.3g}, 95% interval [{low:.6g}, {high:.6g}]" for name, error, (low, high) in rows
        ]
        return "\n".join([f"{self.success.sum()} of {self.success.size} resamples converged", *lines])

    def __reduce__(self) -> tuple[Any, ...]:
        return stored(Bootstrap, (self.names, self.params, self.success, self._ends))


def resample(solution: Solution, n: int, seed: Any, workers: int | None) -> Bootstrap:
    if not isinstance(n, numbers.Integral) or n < 2:
        raise ValueError(f"bootstrap needs a whole number of resamples, at least 2; not {n!r}")
    if solution.dof < 1:
        raise ValueError("bootstrap needs more points than parameters")
    problem, curves, random = solution.problem(), solution.curves(), np.random.default_rng(seed)
    size, count, tables = max(1, _NUMBERS // curves.points), len(solution.names), []
    for first in range(0, n, size):
        job = Job(
            problem,
            solution.noise.simulate(solution, curves, min(size, n - first), random),
            trace=solution.derivatives == "formula",
        )
        tables.append(solve_many(job, check_workers(workers), Progress(job.count, None)))
    table = np.concatenate(tables)
    params, errors, own_errors = table[:, :count], table[:, count : 2 * count], solution.stderr
    success = np.isin(table[:, 2 * count + COLUMNS.index("stop")], SUCCESSES)
    if not success.all():
        warn(f"bootstrap: {n - success.sum():,} of {n:,} resamples have no fit, so the intervals may be too narrow")
    if solution.noise.name == "poisson":
        return Bootstrap(solution.names, params.copy(), success, None)
    with np.errstate(all="ignore"):
        if solution.noise.absolute and solution.sigma_t is None:  # The residuals are the noise.
            errors, own_errors = errors * np.sqrt(table[:, 2 * count, None]), own_errors * math.sqrt(solution.rss)
        misses = np.where(params == solution.params, 0.0, (params - solution.params) / errors)
        return Bootstrap(solution.names, params.copy(), success, solution.params - misses * own_errors)
