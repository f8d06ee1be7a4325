"""Profile intervals: one parameter is moved, the others are fitted again, and the misfit is watched.

Its rise, as a signed number of standard deviations, is Bates and Watts's τ. For a linear model that is a straight line.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from immopt.base.quantiles import check_level
from immopt.base.warnings import warn
from immopt.compiler.interrupts import absorb
from immopt.compiler.jit import Array
from immopt.fitting.execution.monitor import Monitor, Progress
from immopt.fitting.execution.solutions import is_fitted
from immopt.fitting.execution.watchdog import warning_of_interruptions
from immopt.fitting.inference import batch, extension
from immopt.fitting.inference.fits import Fits
from immopt.fitting.inference.refits import Refit, Refits, refits_of
from immopt.fitting.inference.solution import Solution
from immopt.fitting.problem.noise import kinds
from immopt.models.signatures import Function
from immopt.stored.records import Record

_STEPS = 6  # To the end of the interval, if the profile is straight. Short steps keep the other parameters on track.
_MOST_STEPS = 200
_FAR = 1e8  # A side is open if τ is still short at so many times the parameter's size and error.
_FINEST = 1e-6  # Of its value, the least error that a parameter is taken to have when a prior holds it.
_NEAR_WALL = 1e-2  # Of the way so far. An overflow that is so near is not tried further.
_BETTER = 1e-3  # In variances, a fall of the misfit that shows a better fit.
_GRID = 41  # Points on each side of a surface,
_WIDEST = 5.0  # and its reach, in those of the linear interval.


class _Profile(NamedTuple):
    values: Array
    tau: Array
    interval: Array


class Profile(Record, _Profile):
    """A parameter's values, τ at each, and where τ reaches the level's quantile."""


def _best_refit(refits: Refits, starts: Iterable[Array], values: Array) -> Refit:
    """From the first of these starts, and unless that converges, from the next."""
    unknowns = refits.solution.problem.unknowns
    found = []
    for start in starts:
        found.append(refits(np.clip(start, unknowns.lower, unknowns.upper), values))
        refits.request.monitor.progress.advance(0)  # Short refits do not look at the clock themselves.
        if found[-1].has_converged:
            break
    best = min(found, key=lambda refit: refit.rise)
    return best._replace(was_interrupted=any(refit.was_interrupted for refit in found))


def _following(solution: Solution, places: list[int]) -> Array:
    """How what the engine varies follows these parameters, by the linearized model. It has a column for each."""
    slopes = np.zeros((solution.params.size, len(places)))
    slopes[solution.free] = solution.root @ np.linalg.pinv(solution.public_root()[places])
    return slopes


class _Side:
    """The walk of parameter j from the solution in one direction."""

    def __init__(self, refits: Refits, j: int, sign: float) -> None:
        self.refits = refits
        self.solution = solution = refits.solution
        self.j = j
        self.name = solution.names[j]
        self.sign = sign
        self.varied = solution.varied
        self.value = solution.params[j]
        self.tau = 0.0
        self.path = [(self.value, 0.0)]
        self.slope = _following(solution, [j])[:, 0]

    def _fit(self, value: float) -> tuple[float, Refit]:
        """With the size of τ. It starts along the path, or failing that, from the last point."""
        along = self.varied + self.slope * (value - self.value)
        refit = _best_refit(self.refits, (along, self.varied), np.array([value]))
        if refit.rise < -_BETTER:
            warn(f"the profile has found a better fit, at {self.solution.problem.shown(refit.varied)}")
        return math.sqrt(max(refit.rise, 0.0)), refit

    def _crossing(self, ends: dict[float, float], wanted: float, accuracy: float) -> float:
        """Between two values with known τ. They are not fitted again, which might lead elsewhere."""
        from scipy.optimize import brentq

        def excess(value: float) -> float:
            tau = ends[value] if value in ends else self._fit(value)[0]
            return min(tau, 2 * wanted) - wanted

        return brentq(excess, *ends, xtol=accuracy)

    def _overflows(self, value: float) -> bool:
        """Whether the model's numbers leave the range of floats on the way to this value. The data do not end there."""

        def faults(varied: Array) -> set[str]:
            found: set[str] = set()
            with np.errstate(all="ignore", over="call", under="call", call=lambda kind, flag: found.add(kind)):
                try:
                    self.solution.problem.values(self.solution.t, varied)
                except Exception as error:
                    absorb(error)
                    found.add("overflow" if isinstance(error, OverflowError) else "")
            return found - {""}

        unknowns = self.solution.problem.unknowns
        beyond = np.clip(self.varied + 2 * self.slope * (value - self.value), unknowns.lower, unknowns.upper)
        return bool(faults(beyond) - faults(self.solution.varied))

    def _bound(self) -> float:
        unknowns = self.solution.problem.unknowns
        bounds = unknowns.public_bounds if self.j in unknowns.related else (unknowns.lower, unknowns.upper)
        return float(bounds[int(self.sign > 0)][self.j])

    def end(self, wanted: float, notes: list[str]) -> float:
        """Where τ has the size that is `wanted`."""
        origin = self.value
        bound = self._bound()
        size = self.solution.stderr[self.j]
        if size == math.inf:
            size = abs(origin) or 1.0
        step = size * wanted / _STEPS

        for _ in range(_MOST_STEPS):
            here = self.value
            value = min(here + step, bound) if self.sign > 0 else max(here - step, bound)
            if value == here or step < 1e-9 * size:  # A bound, or the edge of the model's domain.
                return float(here)
            if abs(value - origin) > _FAR * (abs(origin) + size):
                break
            self.refits.errors[:] = max(step * _STEPS / wanted, _FINEST * abs(value))
            tau, refit = self._fit(value)
            has_jumped = tau > self.tau + wanted / 2
            is_close = step <= 1e-6 * size
            is_at_wall = has_jumped and (is_close or step < _NEAR_WALL * abs(value - origin))
            if (tau == math.inf and refit.was_interrupted) or (is_at_wall and self._overflows(value)):
                reason = "takes too long" if refit.was_interrupted else "overflows"
                notes.append(f"The profile is left open at {self.name} = {value:g}, where the model {reason}")
                break
            if has_jumped and (tau == math.inf or not is_close):
                step /= 4
                continue

            self.path.append((value, self.sign * tau))
            if tau >= wanted:
                return self._crossing({here: self.tau, value: tau}, wanted, 1e-9 * size)
            step *= min(4.0, wanted / _STEPS / max(tau - self.tau, 1e-9))
            self.slope = (refit.varied - self.varied) / (value - here)
            self.varied = refit.varied
            self.value = value
            self.tau = tau
        else:
            notes.append(f"The profile is left open at {self.name} = {self.value:g}, where its refits make no headway")
        return bound


def _profile(solution: Solution, j: int, quantile: float, monitor: Monitor) -> Profile:
    value = solution.params[j]
    error = solution.stderr[j]
    ends = [value, value]
    path = [(value, 0.0)]
    is_held_by_prior = j in solution.problem.unknowns.related or solution.batch is not None
    has_no_errors = not solution.has_errors or (solution.stop < 0 and error == math.inf)
    if error and (has_no_errors or (is_held_by_prior and error == math.inf)):
        ends = [-math.inf, math.inf]
    elif error > 1e-14 * abs(value):
        with warning_of_interruptions("profile") as notes, np.errstate(all="ignore"):
            sides = [_Side(refits_of(solution, [j], monitor), j, sign) for sign in (-1.0, 1.0)]
            ends = [side.end(quantile, notes) for side in sides]
        path = sides[0].path[:0:-1] + sides[1].path
    values, tau = np.array(path).T
    return Profile(values, tau, np.array(ends))


def profiles(solution: Solution, level: float, wanted: Iterable[int], progress: bool | None = None) -> list[Profile]:
    """For the parameters at these positions."""
    solution = solution.whole or solution
    kinds.refuse(solution.noise, {"method='profile'": True})
    quantiles = solution.quantiles(level)
    with Monitor(progress=Progress(progress)) as monitor:
        return [_profile(solution, j, quantiles[j], monitor) for j in wanted]


def is_asked(method: str) -> bool:
    if method not in ("linear", "profile"):
        raise ValueError(f"method must be 'linear' or 'profile', not {method!r}")
    return method == "profile"


def of_function(solution: Solution, function: Function, level: float, shape: tuple[int, ...]) -> Array:
    """The lower and the upper ends, for a function of the parameters whose value has this shape."""
    solution = solution.whole or solution
    if solution.problem.unknowns.shared:
        raise ValueError("shared cannot be combined with the profile of a derived value; make that value a parameter")
    ends = np.empty((2, *shape))
    for entry in np.ndindex(shape):
        extended = extension.with_derived(solution, function, entry)
        ends[:, *entry] = profiles(extended, level, [solution.params.size])[0].interval
    return ends


def of_batch(fits: Fits, level: float, progress: bool | None) -> Array:
    """For each curve and each parameter, the ends of its interval. That of a shared parameter is found once."""
    check_level(level)
    kinds.refuse(fits.problem.noise, {"method='profile'": True})
    unknowns = fits.problem.unknowns
    shared = unknowns.free[unknowns.free.size - unknowns.shared :].tolist()
    ends = np.full((len(fits.rows), len(unknowns.names), 2), np.nan)
    fitted = np.flatnonzero(is_fitted(fits.rows))
    with Monitor(progress=Progress(progress, fitted.size, "curve")) as bar, Monitor() as monitor:
        for k in fitted.tolist():
            solution = batch.solution(fits, k)
            for j, quantile in enumerate(solution.quantiles(level)):
                is_known = j in shared and k != fitted[0]
                ends[k, j] = ends[fitted[0], j] if is_known else _profile(solution, j, quantile, monitor).interval
            bar.progress.advance(1)
    return ends


def _grid(solution: Solution, j: int, level: float, monitor: Monitor) -> Array:
    reach = 1.15 * solution.quantiles(1 - (1 - level) / 5)[j]
    low, high = _profile(solution, j, reach, monitor).interval
    farthest = _WIDEST * reach * solution.stderr[j]
    return np.linspace(max(low, solution.params[j] - farthest), min(high, solution.params[j] + farthest), _GRID)


def surface(solution: Solution, i: int, j: int, level: float) -> tuple[Array, Array, Array]:
    """Values of two parameters, and on their grid the level of the smallest joint region that holds each point.

    It is NaN outside the model's domain.
    """
    from scipy.special import chdtr, fdtr

    solution = solution.whole or solution
    kinds.refuse(solution.noise, {"method='profile'": True})
    places = [i, j]
    independent = set(solution.free) - set(solution.problem.unknowns.related)
    if i == j or not independent >= {i, j} or not np.isfinite(solution.stderr[places]).all():
        raise ValueError("contours need two different parameters that are free, depend on no other, and have errors")

    rises = np.empty((_GRID, _GRID))
    following = _following(solution, places)
    with warning_of_interruptions("contours"), np.errstate(all="ignore"), Monitor(progress=Progress(None)) as monitor:
        across = _grid(solution, i, level, monitor)
        up = _grid(solution, j, level, monitor)
        refits = refits_of(solution, places, monitor)
        for row, column in np.ndindex(rises.shape):
            values = np.array([across[column], up[row]])
            along = solution.varied + following @ (values - solution.params[places])
            rises[row, column] = max(_best_refit(refits, (along, solution.varied), values).rise, 0.0)

    chances = chdtr(2, rises) if solution.noise.absolute else fdtr(2, solution.noise_dof, rises / 2)
    return across, up, np.where(np.isfinite(rises), np.minimum(chances, 1 - 1e-15), np.nan)
