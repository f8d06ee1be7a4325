"""Refitting data that are drawn anew around the fitted curve.

The intervals are percentiles, which follow any skew, corrected for the bias of the median. Percentiles alone leave out
the uncertainty of the noise's size, and cover too little with few points. So each refit's miss is scaled by a size that
is drawn from that uncertainty. For a linear model this gives Student's interval.

A bound cuts off the misses on one side. So where refits end on one, the intervals are made symmetric with the longer
side, no shorter than the linear ones, and are then cut at the bounds.
"""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np

from immopt.base.printing import printable
from immopt.base.quantiles import check_level, quantile
from immopt.base.warnings import warn
from immopt.compiler import memory
from immopt.compiler.jit import Array
from immopt.fitting.execution.elimination import Elimination
from immopt.fitting.execution.monitor import Monitor, Progress
from immopt.fitting.execution.solutions import Table, dtype_of, is_success
from immopt.fitting.execution.watchdog import warning_of_interruptions
from immopt.fitting.inference import related
from immopt.fitting.inference.solution import Solution
from immopt.fitting.planning.request import Request, Step
from immopt.fitting.planning.solving import solve
from immopt.fitting.problem.data.arrays import Mask
from immopt.fitting.problem.data.curves import Curves
from immopt.fitting.problem.definition import Problem
from immopt.fitting.problem.noise import kinds
from immopt.fitting.problem.options import checked_workers
from immopt.fitting.problem.parameters.priors import Priors
from immopt.stored.records import Record, stored

Seed = int | np.random.Generator | np.random.SeedSequence | None

_AT_AN_EDGE = 0.01  # The share of refits from which a bound matters.
_NEAR = 1e-2  # In standard errors, a refit that has stayed where the fit is, as it does at the edge of a domain.
_NUMBERS = 2**22  # Of resampled data, held at a time.


class Bootstrap(Record):
    """`params` has a row for each resample. `stderr` and the intervals use those with `success`."""

    _fields = ("names", "params", "success", "stderr")
    _ends: Array | None = None  # Each resample's suggestion for an end of the interval. None for plain percentiles.

    _limits: Array | None = None  # The bounds, in two rows;
    _around: Array | None = None  # and if refits end on one, the fit's parameters and their errors.

    def __init__(self, names: tuple[str, ...], params: Array, success: Mask, *for_intervals: Array | None) -> None:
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


def _others_as_priors(solution: Solution) -> Priors:
    """What the other curves of a batch tell of the shared parameters, with this curve's share of the user's priors.

    Refitting the whole batch for each resample would take too long.
    """
    fits = solution.batch
    if not (fits and fits.pooled and fits.pooled.root is not None):
        raise ValueError(
            "this curve shares parameters with a batch that was too large to store with it; fit the batch again"
        )
    k = solution.index
    unknowns = fits.problem.unknowns
    rows = Elimination(unknowns)
    sizes = np.linalg.norm(fits.pooled.root, axis=1) + 1e-300
    own = rows.eliminate(fits.rows[k : k + 1], True)[0][0] / fits.pooled.deviation

    # The information of all curves, less that of this one.
    whole = np.linalg.pinv(fits.pooled.root / sizes[:, None])
    part = own[:, :-1] * sizes
    values, vectors = np.linalg.eigh(whole.T @ whole - part.T @ part)
    found = np.zeros((sizes.size, len(unknowns.names)))
    found[:, rows.shared] = (np.sqrt(np.maximum(values, 0)) * vectors).T / sizes

    priors = unknowns.take(fits.curves.shape, k).priors or Priors.none(len(unknowns.names), 0.0)
    priors = priors.shared_out([*rows.own, *unknowns.related], fits.curves.count)
    return priors.extended(found, found @ solution.params)._replace(scale=fits.pooled.deviation)


def _for_resamples(solution: Solution) -> Problem:
    problem = solution.for_refits()
    if solution.problem.unknowns.shared:
        problem = problem.with_unknowns(priors=_others_as_priors(solution))
    if problem.noise.resamples:  # The residuals are the noise, whatever sigma says.
        problem = replace(problem, noise=replace(problem.noise, absolute=False))
    return problem


def _with_new_priors(problem: Problem, solution: Solution, count: int, random: np.random.Generator) -> Problem:
    """The priors were measured too, and are drawn anew."""
    priors = problem.unknowns.priors
    if not priors:
        return problem
    targets = priors.rows @ solution.params + random.standard_normal((count, len(priors.rows)))
    is_scale_known = solution.noise.absolute or solution.whole or solution.batch
    return problem.with_unknowns(priors=Priors(priors.rows, targets, priors.scale if is_scale_known else 0.0))


def _refitted(problem: Problem, curves: Curves, request: Request) -> Table:
    return related.published(problem.unknowns, solve(problem, curves, request).table).reshape(-1)


def _with_intervals(solution: Solution, table: Table, own_errors: Array, sizes: Array | float) -> Bootstrap:
    params = table["params"].copy()
    success = is_success(table["stop"])
    limits = solution.problem.unknowns.public_bounds
    varies = solution.stderr > 0
    misses = np.where(params == solution.params, 0.0, (params - solution.params) / table["stderr"])

    is_pressed = (params[:, None] == limits)[..., varies].any(axis=(1, 2)).mean() > _AT_AN_EDGE
    is_stuck = (abs(misses[:, varies]) < _NEAR).mean(axis=0).max(initial=0) > 0.25
    around = np.array([solution.params, own_errors]) if is_pressed or is_stuck else None
    bias = np.median(params[success], axis=0) - solution.params if success.any() and around is None else 0.0
    ends = solution.params - bias + sizes * (params - solution.params - bias)
    return Bootstrap(solution.names, params, success, ends, limits, around)


def resample(solution: Solution, n: int, seed: Seed, workers: int | None, progress: bool | None) -> Bootstrap:
    if not isinstance(n, numbers.Integral) or n < 2:
        raise ValueError(f"bootstrap needs a whole number of resamples, at least 2; not {n!r}")
    solution = solution.whole or solution
    kinds.refuse(solution.noise, {"bootstrap": True})
    if solution.dof < 1:
        raise ValueError("bootstrap needs more points than parameters")
    row = dtype_of(solution.problem.unknowns, bool(solution.problem.unknowns.related)).itemsize // 8
    memory.require(2 * int(n) * row, f"a bootstrap of {n:,} resamples")

    problem = _for_resamples(solution)
    curves = solution.curves()
    random = np.random.default_rng(seed)
    size = max(1, _NUMBERS // curves.points)
    monitor = Monitor(progress=Progress(progress, n, "fit"))
    request = Request(
        monitor, step=Step.REFIT, workers=checked_workers(workers), traces=solution.derivatives == "formula"
    )
    tables = []
    with warning_of_interruptions("bootstrap"), np.errstate(all="ignore"), monitor:
        for first in range(0, n, size):
            drawn = solution.noise.simulate(solution, curves, min(size, n - first), random)
            tables.append(_refitted(_with_new_priors(problem, solution, drawn.count, random), drawn, request))
        own_errors = solution.stderr
        if solution.noise.resamples and solution.noise.absolute:
            own_errors = _refitted(problem, curves, request)["stderr"][0]
        dof = solution.noise_dof
        sizes = 1.0 if problem.noise.absolute else np.sqrt(dof / random.chisquare(dof, (n, 1)))
        found = _with_intervals(solution, np.concatenate(tables), own_errors, sizes)

    if failed := n - found.success.sum():
        warn(f"bootstrap: {failed:,} of {n:,} resamples have no fit, so the intervals may be too narrow")
    return found
