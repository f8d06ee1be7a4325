"""Profile intervals: one parameter is moved, the others are fitted again, and the misfit is watched.

Its rise, as a signed number of standard deviations, is Bates and Watts's τ. For a linear model that is a straight line.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from immopt.base.warnings import warn
from immopt.compiler.jit import Array
from immopt.fitting.engine.codes import SUCCESSES
from immopt.fitting.execution.job import Job
from immopt.fitting.execution.watchdog import Overrun, warning_of_interruptions
from immopt.fitting.execution.worker import Worker
from immopt.fitting.inference.solution import Solution
from immopt.fitting.problem.definition import Problem
from immopt.fitting.problem.noise import kinds
from immopt.fitting.problem.parameters.priors import Priors
from immopt.stored.records import Record

_STEPS = 6  # To the end of the interval, if the profile is straight. Short steps keep the other parameters on track.
_MOST_STEPS = 200
_FAR = 1e8  # A side is open if τ is still short at so many times the parameter's size and error.
_TRIALS = 300
# Of a surface: its points on each side, and its reach in those of the linear interval.
_GRID = 41
_WIDEST = 5.0
_NARROW = 3e-3  # In standard errors, the prior that holds a parameter. The interval is longer by half its square.


class _Profile(NamedTuple):
    values: Array
    tau: Array
    interval: Array


class Profile(Record, _Profile):
    """A parameter's values, τ at each, and where τ reaches the level's quantile."""


class _Side:
    """The walk of parameter j from the solution in one direction.

    The engine holds it. One that depends on others is held by a narrow prior instead, which is the worker's last.
    """

    def __init__(self, solution: Solution, worker: Worker, j: int, sign: float) -> None:
        self.solution = solution
        self.worker = worker
        self.j = j
        self.sign = sign
        self.k = None if j in solution.setup.unknowns.related else solution.free.tolist().index(j)
        self.x = solution.varied[solution.free]
        self.value = solution.params[j]
        self.tau = 0.0
        self.path = [(self.value, 0.0)]
        own = solution.public_root()[j]
        self.slope = solution.root @ own / (own @ own) if own.any() else np.zeros(self.x.size)

    def rise(self) -> float:
        """In variances, of the point that the worker has reached."""
        s = self.worker.s
        solution = self.solution
        whitening = self.worker.curves.whitening

        def values() -> Any:
            return (whitening.undo(s.values[: s.m]) if whitening else s.values[: s.m])[solution.kept]

        rise = solution.noise.rise(solution, float(s.data_nr if s.priors else s.nr), values) / solution.variance
        return rise + float(s.penalty) - solution.penalty

    def _fit(self, value: float) -> tuple[float, Array]:
        """τ's size and the parameters, from a start along the path, or failing that, from the last point."""
        s = self.worker.s
        best = (math.inf, self.x)
        priors = self.worker.problem.unknowns.priors
        for start in (np.clip(self.x + self.slope * (value - self.value), s.lower, s.upper), self.x):
            s.starts[0] = start
            if self.k is not None:
                s.starts[0, self.k] = value
            elif priors:
                s.targets[0, -1] = value * priors.rows[-1, self.j]
            self.worker.run()
            if s.started and (rise := self.rise()) < best[0]:
                best = rise, s.x.copy()
            if s.stop in SUCCESSES:
                break
        if best[0] < -1e-3:
            place = self.worker.problem.shown(self.worker.all_parameters(best[1]))
            warn(f"the profile has found a better fit, at {place}")
        return math.sqrt(max(best[0], 0.0)), best[1]

    def _crossing(self, ends: dict[float, float], wanted: float, accuracy: float) -> float:
        """Between two values with known τ. They are not fitted again, which might lead elsewhere."""
        from scipy.optimize import brentq

        def excess(value: float) -> float:
            return min(ends[value] if value in ends else self._fit(value)[0], 2 * wanted) - wanted

        return brentq(excess, *ends, xtol=accuracy)

    def end(self, wanted: float, notes: list[str]) -> float:
        j = self.j
        origin = self.value
        unknowns = self.solution.setup.unknowns
        bounds = (unknowns.lower, unknowns.upper) if self.k is not None or unknowns.bounds is None else unknowns.bounds
        bound = float(bounds[int(self.sign > 0)][j])
        error = self.solution.stderr[j]
        size = min(error, abs(origin) or 1.0) if error == math.inf else error
        step = size * wanted / _STEPS
        for _ in range(_MOST_STEPS):
            here = self.value
            value = min(here + step, bound) if self.sign > 0 else max(here - step, bound)
            if value == here or step < 1e-9 * size:  # A bound, or the edge of the model's domain.
                return float(here)
            if abs(value - origin) > _FAR * (abs(origin) + size):
                break
            self.worker.error = None
            tau, x = self._fit(value)
            if tau == math.inf and isinstance(self.worker.error, Overrun):
                notes.append(f"The profile is left open at {self.solution.names[j]} = {value:g}")
                break
            if tau > self.tau + wanted / 2 and (tau == math.inf or step > 1e-6 * size):
                step /= 4
                continue
            self.path.append((value, self.sign * tau))
            if tau >= wanted:
                return self._crossing({here: self.tau, value: tau}, wanted, 1e-9 * size)
            step *= min(4.0, wanted / _STEPS / max(tau - self.tau, 1e-9))
            self.slope = (x - self.x) / (value - here)
            self.x = x
            self.value = value
            self.tau = tau
        return float(bound)


def _profile(solution: Solution, problem: Problem, j: int, quantile: float) -> Profile:
    unknowns = problem.unknowns
    value = solution.params[j]
    error = solution.stderr[j]
    ends = [value] * 2
    path = [(value, 0.0)]
    if j in unknowns.related and 0 < error < math.inf:
        priors = unknowns.priors or Priors(
            np.empty((0, len(unknowns.names))), np.empty(0), solution.noise.engine_scale(solution)
        )
        row = np.eye(len(unknowns.names))[j] / (_NARROW * error)
        problem = problem._replace(unknowns=unknowns._replace(priors=priors.and_row(row, 0.0)))
    if error and (solution.stop < 0 or solution.variance == math.inf or (j in unknowns.related and error == math.inf)):
        ends = [-math.inf, math.inf]
    elif error > 1e-14 * abs(value):
        job = Job(problem, solution.curves(), trace=solution.derivatives == "formula")
        with (
            warning_of_interruptions("profile") as notes,
            np.errstate(all="ignore"),
            job.worker(may_tile=True) as worker,
        ):
            worker.load(0, 1)
            worker.s.warm = True
            worker.s.trials = _TRIALS
            worker.s.held[:] = (solution.free == j) & (j not in unknowns.related)
            worker.guard_calls(throughout=True)
            sides = [_Side(solution, worker, j, sign) for sign in (-1.0, 1.0)]
            ends = [side.end(quantile, notes) for side in sides]
            path = sides[0].path[:0:-1] + sides[1].path
    values, tau = np.array(path).T
    return Profile(values, tau, np.array(ends))


def profiles(solution: Solution, level: float, wanted: Any) -> list[Profile]:
    """For the parameters at these positions."""
    solution = solution.whole or solution
    kinds.refuse(solution.noise, {"method='profile'": True})
    quantile = solution.quantile(level)
    problem = solution.problem()
    return [_profile(solution, problem, j, quantile) for j in wanted]


def surface(solution: Solution, i: int, j: int, level: float) -> tuple[Array, Array, Array]:
    """Values of two parameters, and on their grid the level of the smallest joint region that holds each point."""
    from scipy.special import chdtr, fdtr

    solution = solution.whole or solution
    problem = solution.problem()
    errors = solution.stderr[[i, j]]
    if i == j or not set(solution.free) - set(problem.unknowns.related) >= {i, j} or not np.isfinite(errors).all():
        raise ValueError("contours need two different parameters that are free, depend on no other, and have errors")
    reach = 1.15 * solution.quantile(1 - (1 - level) / 5)
    ends = (_profile(solution, problem, k, reach).interval for k in (i, j))
    near = (solution.params[k] + _WIDEST * reach * solution.stderr[k] * np.array([-1, 1]) for k in (i, j))
    across, up = (
        np.linspace(max(own[0], limits[0]), min(own[1], limits[1]), _GRID)
        for own, limits in zip(ends, near, strict=True)
    )
    rises = np.full((_GRID, _GRID), np.inf)
    held = [solution.free.tolist().index(k) for k in (i, j)]
    root = solution.root
    follow = root @ np.linalg.pinv(root[held])
    with (
        warning_of_interruptions("contours"),
        np.errstate(all="ignore"),
        Job(problem, solution.curves(), trace=solution.untraced is None).worker(may_tile=True) as worker,
    ):
        s = worker.s
        side = _Side(solution, worker, i, 1.0)
        worker.load(0, 1)
        s.warm = True
        s.trials = _TRIALS
        s.held[held] = 1
        worker.guard_calls(throughout=True)
        for row, column in np.ndindex(rises.shape):
            point = across[column], up[row]
            for start in (side.x + follow @ (point - side.x[held]), side.x):
                s.starts[0] = np.clip(start, s.lower, s.upper)
                s.starts[0, held] = point
                worker.run()
                rises[row, column] = min(rises[row, column], side.rise() if s.started else np.inf)
    rises = np.maximum(rises, 0)
    dof = solution.pooled_dof or solution.dof
    return across, up, np.minimum(chdtr(2, rises) if solution.noise.absolute else fdtr(2, dof, rises / 2), 1 - 1e-15)
