"""Reading a calibration curve backwards: the t at which it has a given value.

The interval holds every t near the answer at which the reading would be no surprise, as Fieller's does for a line.
"""

import math

import numpy as np

from immopt.base.inputs import real_array
from immopt.base.quantiles import check_level
from immopt.base.warnings import warn
from immopt.compiler.jit import Array
from immopt.fitting.inference import bands
from immopt.fitting.inference.derived import Derived
from immopt.fitting.inference.placement import Placement, place
from immopt.fitting.inference.solution import Solution
from immopt.fitting.problem.data.arrays import Quantity, Spread, in_unit

_GRID = 1001  # Evenly spaced places at which the curve is looked at, and as many in even ratios.
_STEPS = 50  # Of growing length, after which a side of the interval is open.
_HUGE = 1e100  # A side is open too if the curve gets so large. Farther out its error would overflow.
_STEP = 1e-3  # Of the spacing of that grid, for the slope.


class _OffTheCurve(ValueError):
    pass


class _Calibration:
    def __init__(self, solution: Solution, between: Quantity, readings: float, level: float) -> None:
        t = solution.at_kept(solution.t)
        if type(t) is not np.ndarray or t.size != solution.residuals.size or solution.y.dtype.kind == "c":
            raise ValueError("inverse needs a fit of real data with one predictor")
        solution.for_refits()
        self.solution = solution
        self.t = t.reshape(-1)
        self.readings = readings
        self.level = level
        ends = (t.min(), t.max()) if between is None else in_unit(between, solution.t_unit, "between", "t")
        ends = real_array(ends, "between")
        if ends.shape != (2,) or not -math.inf < ends[0] < ends[1] < math.inf:
            raise ValueError(f"between must be (low, high), two finite values of t; not {between!r}")
        low, high = self.ends = ends
        least = low if low > 0 else self.t[self.t > 0].min(initial=high) / 1e3
        ratios = np.geomspace(least, high, _GRID) if 0 < 1e2 * least < high else np.empty(0)
        self.grid = np.union1d(np.linspace(low, high, _GRID), ratios)
        self.values = self.curve(self.grid)

    def _place(self, t: Array | float) -> Placement:
        return place(self.solution, np.reshape(t, [-1 if size > 1 else 1 for size in self.solution.t.shape]))

    def curve(self, t: Array | float) -> Array:
        where = self._place(t)
        return np.broadcast_to(np.ravel(where.pick(self.solution.curve(where.t))), np.size(t))

    def _of_the_data(self, t: float) -> dict[str, Spread]:
        """What a new reading has at this t, by interpolating what varies among the data."""
        solution = self.solution
        known = {"sigma_t": solution.at_kept(solution.sigma_t)}
        if solution.noise.function is None:
            known[solution.noise.per_point] = solution.point_sigma()
        order = np.argsort(self.t)
        return {
            name: np.interp(t, self.t[order], np.ravel(values)[order])
            for name, values in known.items()
            if values is not None
        }

    def surprise(self, t: float) -> tuple[Array, Array, Array]:
        """The curve, the standard deviation of its distance to y, and the largest distance that is no surprise."""
        solution = self.solution
        where = self._place(t)
        centre, error, reach = bands.curve_and_error(solution, where, self.level)
        if self.readings < math.inf:
            new = bands.reading(solution, where, centre, self._of_the_data(t))
            error = solution.noise.surprise(solution, new, error, self.readings)
            reach = np.maximum(solution.quantile(self.level) * error, reach)
        return np.ravel(centre)[0], np.ravel(error)[0], np.ravel(reach)[0]

    def _crossing(self, y: float) -> tuple[float, float]:
        """Where the curve has this value, and the spacing of the grid there."""
        from scipy.optimize import brentq

        signs = np.sign(self.values - y)
        span = f"between t = {self.ends[0]:g} and {self.ends[1]:g}"
        found = []
        for k in np.flatnonzero((signs == 0) | np.append(signs[:-1] * signs[1:] < 0, False)):
            a, b = self.grid[min(k, signs.size - 2) :][:2]
            t = brentq(lambda t: self.curve(t)[0] - y, a, b, xtol=1e-13 * (b - a)) if signs[k] else self.grid[k]
            if not signs[k] or abs(self.curve(t)[0] - y) < 1e-3 * abs(self.values[k : k + 2] - y).max():  # No jump.
                found.append((t, b - a))
            if len(found) > 4:
                break
        if len(found) > 1:
            places = ", ".join(f"{t:.4g}" for t, _ in found[:4]) + ", ..." * (len(found) > 4)
            raise ValueError(f"the curve is {y:g} at several t {span}: {places}. Choose one with between=(low, high)")
        if not found:
            reached = f"{np.nanmin(self.values):.4g} to {np.nanmax(self.values):.4g}"
            raise _OffTheCurve(
                f"the curve is never {y:g} {span}, where it spans {reached}. between= can look elsewhere"
            )
        return found[0]

    def _end(self, value: float, step: float, y: float) -> float:
        from scipy.optimize import brentq

        def excess(t: float) -> float:
            centre, _, allowed = self.surprise(t)
            if self.readings < math.inf:
                return float(abs(centre - y) - allowed)
            lower, upper = self.solution.noise.confidence(centre, allowed)
            return float(max(lower - y, y - upper))

        inside = value
        reach = step
        for _ in range(_STEPS):
            if abs(self.curve(inside + reach)[0]) > _HUGE:
                break
            found = excess(inside + reach)
            if found > 0:
                return brentq(excess, inside, inside + reach, xtol=1e-10 * abs(step))
            if found <= 0:
                inside += reach
                reach *= 1.5
            else:  # The model is not defined there.
                reach /= 4
            if abs(reach) < 1e-6 * abs(step):  # The edge of the model's domain.
                return inside
        return math.copysign(math.inf, step)

    def solve(self, y: float) -> tuple[float, float, float, float]:
        value, spacing = self._crossing(y)
        near = np.clip(value + _STEP * spacing * np.array([-1, 1]), *self.ends)
        stderr = float(self.surprise(value)[1] / abs(np.diff(self.curve(near))[0] / np.ptp(near)))
        if not 0 < stderr < math.inf:
            return value, stderr, value - stderr, value + stderr
        return value, stderr, self._end(value, -stderr, y), self._end(value, stderr, y)

    def solve_each(self, readings: Array) -> Array:
        """A row for each. One that is missing or off the curve gets NaN, and does not cost the others their answer."""
        found = np.full((readings.size, 4), np.nan)
        reasons = []
        for k in np.flatnonzero(np.isfinite(readings)):
            try:
                found[k] = self.solve(readings.flat[k])
            except _OffTheCurve as error:
                reasons.append(str(error))
        if not np.isfinite(readings).all():
            reasons.append("y is not finite")
        if reasons:
            count = np.isnan(found[:, 0]).sum()
            warn(f"inverse: {count} of {readings.size} readings get NaN, since {reasons[0]}")
        return found


def inverse(solution: Solution, y: Quantity, level: float, readings: float, between: Quantity) -> Derived:
    check_level(level)
    y = real_array(in_unit(y, solution.problem.y_unit, "y", "the data's y"), "y")
    if not (np.isscalar(readings) and np.isreal(readings) and readings >= 1):  # type: ignore[operator]
        raise ValueError(f"readings must be at least 1, or np.inf to ask about the curve itself; not {readings!r}")
    if not (y.ndim or np.isfinite(y)):
        raise ValueError("inverse: y must be finite")
    with np.errstate(all="ignore"):
        calibration = _Calibration(solution, between, float(readings), level)  # type: ignore[arg-type]
        if y.ndim:
            value, stderr, lower, upper = calibration.solve_each(y).T.reshape(4, *y.shape)
        else:
            value, stderr, lower, upper = map(float, calibration.solve(float(y)))
    return Derived(value, stderr, (lower, upper))
