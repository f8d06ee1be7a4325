"""Profile intervals: one parameter is moved, the others are fitted again, and the misfit is watched.

Its rise, as a signed number of standard deviations, is Bates and Watts's τ. For a linear model that is a straight line.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from immopt.base.warnings import warn
from immopt.compiler.jit import Array
from immopt.fitting.engine.state import SUCCESSES
from immopt.fitting.noise import kinds
from immopt.fitting.results.solution import Solution
from immopt.fitting.workers.job import Job
from immopt.fitting.workers.watchdog import Overrun
from immopt.fitting.workers.worker import Worker
from immopt.stored.records import Record

_STEPS = 6  # To the end of the interval, if the profile is straight. Short steps keep the other parameters on track.
_MOST_STEPS = 200
_FAR = 1e8  # A side is open if τ is still short at so many times the parameter's size and error.
_TRIALS = 300


class _Profile(NamedTuple):
    values: Array
    tau: Array
    interval: Array


class Profile(Record, _Profile):
    """A parameter's values, τ at each, and where τ reaches the level's quantile."""


class _Side:
    """The walk from the solution in one direction, in the engine's parameter k."""

    def __init__(self, solution: Solution, worker: Worker, k: int, sign: float) -> None:
        self.solution, self.worker, self.k, self.sign = solution, worker, k, sign
        self.x, self.tau = solution.params[solution.free], 0.0
        self.path = [(self.x[k], 0.0)]
        covariance = solution.root @ solution.root[k]
        self.slope = covariance / covariance[k] if covariance[k] > 0 else np.zeros(self.x.size)

    def _fit(self, value: float) -> tuple[float, Array]:
        """τ's size and the parameters, from a start along the path, or failing that, from the last point."""
        s, best = self.worker.s, (math.inf, self.x)
        for start in (np.clip(self.x + self.slope * (value - self.x[self.k]), s.lower, s.upper), self.x):
            s.starts[0], s.starts[0, self.k] = start, value
            self.worker.run()
            if s.started:
                rise = self.solution.noise.rise(self.solution, float(s.nr), lambda: s.values[: s.m][self.solution.kept])
                best = (rise, s.x.copy()) if rise < best[0] else best
            if s.stop in SUCCESSES:
                break
        rise = best[0] / self.solution.variance
        if rise < -1e-3:
            place = self.worker.problem.shown(self.worker.all_parameters(best[1]))
            warn(f"the profile has found a better fit, at {place}")
        return math.sqrt(max(rise, 0.0)), best[1]

    def _crossing(self, ends: dict[float, float], wanted: float, accuracy: float) -> float:
        """Between two values with known τ. They are not fitted again, which might lead elsewhere."""
        from scipy.optimize import brentq

        def excess(value: float) -> float:
            return min(ends[value] if value in ends else self._fit(value)[0], 2 * wanted) - wanted

        return brentq(excess, *ends, xtol=accuracy)

    def end(self, wanted: float) -> float:
        j, k = self.solution.free[self.k], self.k
        origin, error = self.x[k], self.solution.stderr[j]
        bound = float((self.worker.s.upper if self.sign > 0 else self.worker.s.lower)[k])
        size = min(error, abs(origin) or 1.0) if error == math.inf else error
        step = size * wanted / _STEPS
        for _ in range(_MOST_STEPS):
            here = self.x[k]
            value = min(here + step, bound) if self.sign > 0 else max(here - step, bound)
            if value == here or step < 1e-9 * size:  # A bound, or the edge of the model's domain.
                return float(here)
            if abs(value - origin) > _FAR * (abs(origin) + size):
                break
            self.worker.error = None
            tau, x = self._fit(value)
            if tau == math.inf and isinstance(self.worker.error, Overrun):
                warn(
                    f"the profile is left open at {self.solution.names[j]} = {value:g}, where the model was interrupted"
                )
                break
            if tau > self.tau + wanted / 2 and (tau == math.inf or step > 1e-6 * size):
                step /= 4
                continue
            self.path.append((value, self.sign * tau))
            if tau >= wanted:
                return self._crossing({here: self.tau, value: tau}, wanted, 1e-9 * size)
            step *= min(4.0, wanted / _STEPS / max(tau - self.tau, 1e-9))
            self.slope, self.x, self.tau = (x - self.x) / (value - here), x, tau
        return float(bound)


def profiles(solution: Solution, level: float, wanted: Any) -> list[Profile]:
    """For the parameters at these positions."""
    kinds.refuse(solution.noise, {"method='profile'": True})
    quantile, found = solution.quantile(level), []
    job = Job(solution.problem(), solution.curves(), trace=solution.derivatives == "formula")
    with np.errstate(all="ignore"), job.worker(may_tile=True) as worker:
        worker.load(0, 1)
        worker.s.warm, worker.s.trials = True, _TRIALS
        worker.guard_calls(throughout=True)
        for j in wanted:
            value, ends, path = solution.params[j], [solution.params[j]] * 2, []
            if j in solution.free and (solution.stop < 0 or solution.variance == math.inf):
                ends = [-math.inf, math.inf]
            elif j in solution.free and solution.stderr[j] > 1e-14 * abs(value):
                k = solution.free.tolist().index(j)
                worker.s.held[:] = np.arange(solution.free.size) == k
                sides = [_Side(solution, worker, k, sign) for sign in (-1.0, 1.0)]
                ends, path = [side.end(quantile) for side in sides], sides[0].path[:0:-1] + sides[1].path
            values, tau = np.array(path or [(value, 0.0)]).T
            found.append(Profile(values, tau, np.array(ends)))
    return found
