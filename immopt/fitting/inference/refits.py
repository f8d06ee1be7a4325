"""Fitting again with some parameters held at other values, and how much worse that is. Profiles are made of this."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from immopt.compiler.jit import Array
from immopt.fitting.execution import cache
from immopt.fitting.execution.monitor import Monitor
from immopt.fitting.execution.solutions import is_fitted, is_success
from immopt.fitting.execution.watchdog import Overrun
from immopt.fitting.inference.building import residuals_of
from immopt.fitting.inference.solution import Solution
from immopt.fitting.planning.request import Request, Step
from immopt.fitting.planning.solving import solve
from immopt.fitting.problem.data.curves import in_memory
from immopt.fitting.problem.definition import Problem
from immopt.fitting.problem.parameters.priors import Priors

_TRIALS = 300.0
_NARROW = 3e-3  # In standard errors, the prior that holds a parameter. An interval is longer by half its square.


class Refit(NamedTuple):
    rise: float  # Of the misfit, in variances. Infinite if there is no fit.
    varied: Array
    has_converged: bool = False
    was_interrupted: bool = False


class Refits:
    """Of a single fit. The engine holds a parameter itself, unless it depends on others. Then a narrow prior does."""

    def __init__(self, solution: Solution, places: list[int], monitor: Monitor) -> None:
        self.solution = solution
        self.places = np.array(places)
        self.problem = solution.for_refits()
        self.request = Request(monitor, True, Step.REFIT, warm=True, trials=_TRIALS, guarded=True)
        self._prepare()

    def _prepare(self) -> None:
        solution = self.solution
        self.curves = solution.curves()
        self._hold(~np.isin(self.places, self.problem.unknowns.related), solution.noise.engine_scale(solution))
        evaluator = cache.evaluator(self.problem, self.curves, solution.derivatives == "formula")
        self.request = replace(self.request, evaluator=evaluator)

    def _hold(self, is_direct: np.ndarray, scale: float) -> None:
        self.is_direct = is_direct
        self.problem = replace(self.problem, unknowns=self.problem.unknowns.holding(*self.places[is_direct].tolist()))
        self.errors = self.solution.stderr[self.places]  # Whoever moves far from the solution keeps them up to date.
        self.priors = self.problem.unknowns.priors or Priors.none(self.solution.params.size, scale)

    def _posed(self, start: Array, values: Array, is_this_curve: Array | float = 1.0) -> Problem:
        start = start.copy()
        start[..., self.places[self.is_direct]] = values[self.is_direct]
        if self.is_direct.all():
            return self.problem.with_unknowns(start=start)
        by_prior = ~self.is_direct
        weights = 1 / (_NARROW * self.errors[by_prior])
        rows = np.eye(self.solution.params.size)[self.places[by_prior]] * weights[:, None]
        targets = is_this_curve * values[by_prior] * weights
        return self.problem.with_unknowns(start=start, priors=self.priors.extended(rows, targets))

    def __call__(self, start: Array, values: Array) -> Refit:
        """From this start, with the parameters at the `places` held at these values."""
        solution = self.solution
        found = solve(self._posed(start, values), self.curves, self.request)
        row = found.table[0]
        points = found.points
        assert points
        if not is_fitted(row):
            return Refit(math.inf, start, False, isinstance(found.error, Overrun))

        def fitted() -> Array:
            return solution.readings - residuals_of(points, self.curves)[1]

        rise = solution.noise.rise(solution, math.sqrt(row["misfit"]), fitted) / solution.variance
        return Refit(rise + row["penalty"] - solution.penalty, row["params"], bool(is_success(row["stop"])))


class SharedRefits(Refits):
    """Of all curves of a batch with shared parameters. A curve's own parameter is held by a prior for it alone."""

    def _prepare(self) -> None:
        fits = self.solution.batch
        assert fits and fits.pooled
        problem = fits.for_refits()
        unknowns = problem.unknowns
        shared = unknowns.free[-unknowns.shared :]
        priors = unknowns.priors and unknowns.priors._replace(scale=fits.pooled.deviation)
        self.curves = fits.curves
        self.before = fits.rows
        self.starts = fits.rows["params"].copy()
        self.is_shared = np.isin(np.arange(len(unknowns.names)), shared)
        self.request = replace(self.request, is_single=False)

        self.problem = replace(problem.with_unknowns(priors=priors), noise=replace(problem.noise, absolute=True))
        is_direct = self.is_shared[self.places] & ~np.isin(self.places, unknowns.related)
        if priors and is_direct.sum() == shared.size:  # With nothing left to share, the curves are fitted apart.
            own = [*unknowns.free[: -unknowns.shared], *unknowns.related]
            self.problem = self.problem.with_unknowns(priors=priors.shared_out(own, self.curves.count))
        self._hold(is_direct, fits.pooled.deviation)

    def __call__(self, start: Array, values: Array) -> Refit:
        k = self.solution.index
        shape = self.curves.shape
        counted = is_fitted(self.before)
        starts = np.where(self.is_shared & counted[:, None], start, self.starts)
        starts[k] = start
        is_this_curve = np.where(np.arange(counted.size) == k, 1.0, np.nan).reshape(*shape, 1)
        problem = self._posed(starts.reshape(*shape, -1), values, is_this_curve)
        found = solve(problem, self.curves, self.request)

        rows = in_memory(found.table).reshape(-1)
        rise = np.sum(rows["rss"][counted] - self.before["rss"][counted]) / self.solution.variance
        if np.isnan(rise):
            return Refit(math.inf, start, False, isinstance(found.error, Overrun))
        self.starts[counted] = rows["params"][counted]
        return Refit(rise, rows["params"][k], bool(is_success(rows["stop"][k])))


def refits_of(solution: Solution, places: list[int], monitor: Monitor) -> Refits:
    if not solution.problem.unknowns.shared:
        return Refits(solution, places, monitor)
    if solution.batch is None:
        raise ValueError(
            "this curve shares parameters with a batch that was too large to store with it; fit the batch again"
        )
    return SharedRefits(solution, places, monitor)
