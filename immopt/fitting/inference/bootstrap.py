"""Refitting data that are drawn anew around the fitted curve.

The intervals are studentized: each refit's miss is measured in its own standard errors, and the quantiles of that
take the place of Student's. Plain percentiles leave out the uncertainty of the noise, and cover too little with few
points. Counts have no such uncertainty, and there percentiles cover better, since they follow any skew. They are
corrected for the bias of the median.

A bound cuts off the misses on one side. So where refits end on one, the intervals are made symmetric with the longer
side, no shorter than the linear ones, and are then cut at the bounds.
"""

import dataclasses
import numbers
from typing import Any

import numpy as np

from immopt.base.printing import printable
from immopt.base.warnings import warn
from immopt.compiler.jit import Array
from immopt.fitting.engine.codes import SUCCESSES
from immopt.fitting.execution.chunks import COLUMNS, solve_many
from immopt.fitting.execution.job import Job
from immopt.fitting.execution.progress import Progress
from immopt.fitting.execution.watchdog import warning_of_interruptions
from immopt.fitting.inference import tables
from immopt.fitting.inference.quantiles import check_level, quantile
from immopt.fitting.inference.solution import Solution
from immopt.fitting.problem.data.curves import Curves
from immopt.fitting.problem.noise.counts import Counts
from immopt.fitting.problem.options import check_workers
from immopt.fitting.problem.parameters.priors import Priors
from immopt.stored.records import Record, stored

_AT_AN_EDGE = 0.01  # The share of refits from which a bound matters.
_NEAR = 1e-2  # In standard errors, a refit that has stayed where the fit is, as it does at the edge of a domain.
_NUMBERS = 2**22  # Of resampled data, held at a time.


class Bootstrap(Record):
    """`params` has a row for each resample. `stderr` and the intervals use those with `success`."""

    _fields = ("names", "params", "success", "stderr")
    _ends: Array | None = None  # Each resample's suggestion for an end of the interval. None for plain percentiles.

    _limits: Array | None = None  # The bounds, in two rows;
    _around: Array | None = None  # and if refits end on one, the fit's parameters and their errors.

    def __init__(self, names: tuple[str, ...], params: Array, success: Any, *for_intervals: Array | None) -> None:
        self.names = names
        self.params = params
        self.success = success
        self._ends, self._limits, self._around = (*for_intervals, None, None)[:3]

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
            if self._around is not None:
                centre, errors = self._around[:, :, None]
                reach = np.maximum(abs(intervals - centre).max(axis=1, keepdims=True), quantile(level, np.inf) * errors)
                intervals = centre + [-1, 1] * reach
        intervals = np.where(np.isnan(intervals), [-np.inf, np.inf], intervals)
        if self._limits is None:
            return intervals
        return np.clip(intervals, *self._limits[:, :, None])

    def __repr__(self) -> str:
        rows = zip(self.names, self.stderr, self.confidence_intervals(), strict=True)
        lines = [
            f"{name}: std. error {error:.3g}, 95% interval [{low:.6g}, {high:.6g}]" for name, error, (low, high) in rows
        ]
        return printable("\n".join([f"{self.success.sum()} of {self.success.size} resamples converged", *lines]))

    def __reduce__(self) -> tuple[Any, ...]:
        return stored(Bootstrap, (self.names, self.params, self.success, self._ends, self._limits, self._around))


def resample(solution: Solution, n: int, seed: Any, workers: int | None) -> Bootstrap:
    if not isinstance(n, numbers.Integral) or n < 2:
        raise ValueError(f"bootstrap needs a whole number of resamples, at least 2; not {n!r}")
    solution = solution.whole or solution
    if solution.dof < 1:
        raise ValueError("bootstrap needs more points than parameters")
    problem = solution.problem()
    curves = solution.curves()
    random = np.random.default_rng(seed)
    noise = problem.noise
    count = len(solution.names)
    size = max(1, _NUMBERS // curves.points)
    if noise.resamples:  # The residuals are the noise, whatever sigma says.
        problem = problem._replace(noise=dataclasses.replace(noise, absolute=False))

    def refitted(drawn: Curves, with_priors: bool = True) -> Array:
        """The priors were measured too, and are drawn anew."""
        own = problem
        priors = problem.unknowns.priors
        if priors and with_priors:
            targets = priors.rows @ solution.params + random.standard_normal((drawn.count, len(priors.rows)))
            scale = priors.scale if solution.noise.absolute or solution.pooled_dof else 0.0
            own = problem._replace(unknowns=problem.unknowns._replace(priors=Priors(priors.rows, targets, scale)))
        job = Job(own, drawn, trace=solution.derivatives == "formula")
        table = solve_many(job, check_workers(workers), Progress(job.count, None))
        return tables.published(own.unknowns, table)[:, : 2 * count + len(COLUMNS)]

    sizes = [min(size, n - first) for first in range(0, n, size)]
    with warning_of_interruptions("bootstrap"):
        table = np.concatenate([refitted(noise.simulate(solution, curves, part, random)) for part in sizes])
    params = table[:, :count].copy()
    errors = table[:, count : 2 * count]
    own_errors = (
        refitted(curves, False)[0, count : 2 * count] if noise.resamples and noise.absolute else solution.stderr
    )
    success = np.isin(table[:, 2 * count + COLUMNS.index("stop")], SUCCESSES)
    if not success.all():
        warn(f"bootstrap: {n - success.sum():,} of {n:,} resamples have no fit, so the intervals may be too narrow")
    unknowns = problem.unknowns
    free = solution.stderr > 0
    limits = np.array([unknowns.lower, unknowns.upper]) if unknowns.bounds is None else unknowns.bounds
    with np.errstate(all="ignore"):
        misses = np.where(params == solution.params, 0.0, (params - solution.params) / errors)
        pressed = (params[:, None] == limits)[..., free].any(axis=(1, 2)).mean() > _AT_AN_EDGE
        stuck = (abs(misses[:, free]) < _NEAR).mean(axis=0).max(initial=0) > 0.25
        around = np.array([solution.params, own_errors]) if pressed or stuck else None
        bias = np.median(params[success], axis=0) - solution.params if success.any() and around is None else 0.0
        ends = params - 2 * bias if isinstance(noise, Counts) else solution.params - misses * own_errors
    return Bootstrap(solution.names, params, success, ends, limits, around)
