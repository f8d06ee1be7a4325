"""What the noise of counts has in common, whether Poisson's or binomial.

The cost is the square root of the deviance. With the weights 1/√variance, the Gauss-Newton step is Fisher's scoring
step, and (JᵀJ)⁻¹ the inverse of his information.

That information is infinite where the fit expects no counts at all, although the data cannot tell 0 from an expectation
that adds up to one count over all such points. That expectation is the floor, which the state keeps in `estimate`.
Where it matters, the errors are taken with no variance under it.
"""

import dataclasses
import math
from typing import ClassVar

import numpy as np

from immopt.compiler.jit import EPS, Array, inner
from immopt.compiler.lanes import WIDTH, Lanes, load, sqrt, store, total, where, zeros
from immopt.compiler.primitives import copy
from immopt.fitting.engine.convergence import descend_from, linearize_for_errors
from immopt.fitting.engine.state import Loss
from immopt.fitting.problem.data.arrays import Values
from immopt.fitting.problem.fitted import Fitted
from immopt.fitting.problem.noise.normal import FittedData, Noise, PerFit, Reading
from immopt.linalg import qr
from immopt.models.machine import elementary

LEAST = 1e-290  # A smaller expectation is taken for this, which keeps its logarithm and its weight finite.
VARIANCE = 0  # The row of `notes` with each count's variance at the last Jacobian.
_MATTERS = 2.0  # The floor matters if it makes a column of the Jacobian so many times shorter.
_LEVELS = 997.0  # Of a key, which is rounded so that its last digits do not change the order.
_BISECTIONS = 8
_TRIALS = 8.0
_GAIN = 1e-4  # In deviance.


@inner
def half_deviance(y: Lanes, f: Lanes) -> Lanes:
    """y·log(y/f) − y + f, in lanes."""
    ratio = f / where(y == 0.0, 1.0, y)
    ratio = where(ratio < LEAST, LEAST, ratio)
    return where(y == 0.0, f, y * ((ratio - 1.0) - elementary.log(ratio)))


@inner
def weigh(s: Loss, i: int, variance: Lanes, excess: Lanes, unit: Lanes) -> None:
    """The weights and pulls of counts that the model exceeds by `excess`, and of which it gives the share `unit`."""
    unused = load(s.w, i) == 0.0
    floor = s.estimate if s.for_errors else 0.0
    least = where(abs(excess) < EPS, EPS, LEAST)  # An expectation that was rounded to 0 must not pin its parameters.
    variance = where(variance < least, least, variance)
    root = sqrt(where(variance < floor, floor, variance))
    store(s.notes[VARIANCE], i, where(unused, math.inf, variance))
    store(s.weights, i, where(unused, 0.0, unit / root))
    store(s.cells[s.n], i, where(unused, 0.0, excess / variance * root))


@inner
def _under(s: Loss, floor: float) -> float:
    """The counts that would be expected in all, if the variances under this floor were raised to it."""
    row = s.notes[VARIANCE]
    count = zeros()
    for i in range(0, row.size, WIDTH):
        count = count + where(load(row, i) < floor, floor, zeros())
    return total(count)


@inner
def _find_floor(s: Loss) -> float:
    """0 if it is too low to matter."""
    low = 1.0
    high = 1.0
    for i in range(s.m):
        low = min(low, _MATTERS**2 * s.notes[VARIANCE, i])
    if low == 1.0 or _under(s, low) > 1.0:
        return 0.0
    low = max(low, 1.0 / s.points)
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low * high)
        if _under(s, middle) > 1.0:
            high = middle
        else:
            low = middle
    return low


@inner
def _apply_floor(s: Loss) -> None:
    """Take the Jacobian with the floor, and keep it if that matters."""
    s.estimate = _find_floor(s)
    if s.estimate:
        copy(s.whole, s.spare)
        linearize_for_errors(s)
        qr.column_norms(s.spare, 0, s.new_lengths)
        s.for_errors = False
        for j in range(s.n):
            s.for_errors |= s.new_lengths[j] > _MATTERS * s.lengths[j]
        if not s.for_errors:
            copy(s.spare, s.whole)
            copy(s.new_lengths, s.lengths)


@inner
def revise(s: Loss) -> None:
    """Where the floor matters, the true weights may also have held a parameter back. Steps with the floor show it."""
    s.provisional = False
    if not s.intermediate:
        _apply_floor(s)
    if s.for_errors and not s.halt:
        before = s.nr
        tolerance = s.tolerance
        descend_from(s, s.x, _TRIALS, False)
        s.provisional = before**2 - s.nr**2 > _GAIN
        s.tolerance = tolerance
        s.for_errors = not s.provisional


@inner
def for_errors(s: Loss) -> None:
    """Unless `revise` has done so at this point."""
    if not s.intermediate and (s.provisional or s.estimate < 0.0):
        _apply_floor(s)


@inner
def scatter(s: Loss, unit: Array) -> None:
    """If the counts may scatter more than chance has it, Pearson's χ² tells by how much.

    `unit` has the counts for which a value of 1 stands at each point, and is empty if the values are counts.
    """
    if s.absolute or s.dof < 1:
        return
    squares = 0.0
    for i in range(s.m):
        if s.w[i]:
            excess = (s.values[i] - s.y[i]) * (unit[i] if unit.size else 1.0)
            squares += excess * excess / s.notes[VARIANCE, i]
    s.deviation = math.sqrt(squares / s.dof)


def _uniform(y: Array, sigma: Array, key: Values) -> Array:
    """Numbers in (0, 1) that are as good as random, but fixed by each row's counts. The hash is SplitMix64's.

    The points are taken in the order of the `key`, so the order of the rows does not matter.
    """

    def mixed(z: Values) -> Values:
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            z = (z ^ z >> np.uint64(shift)) * np.uint64(factor)
        return z ^ z >> np.uint64(31)

    used = ~np.isnan(y)
    key = np.where(used, key, 0.0)
    rough = np.round(_LEVELS * key / (abs(key).max(axis=-1, keepdims=True) + LEAST))
    order = np.lexsort(np.broadcast_arrays(key, 0.0 if sigma is None else sigma, y, rough, ~used), axis=-1)
    places = (1 + np.argsort(order, axis=-1)).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    seeds = (mixed(places + np.nan_to_num(y).astype(np.uint64)) * used).sum(axis=-1, keepdims=True)
    return ((mixed(seeds + places) >> np.uint64(12)) + 0.5) * 2.0**-52


@dataclasses.dataclass(frozen=True)
class Counts(Noise):
    absolute: bool = True

    misfit = "deviance"
    residual = "deviance residual"
    loose: ClassVar[str]  # The name of the same noise with an unknown dispersion.
    resamples = False
    weighs_errors_apart = True

    @property
    def has_comparable_costs(self) -> bool:
        return True

    def _tails(self, y: Array, sigma: Array, f: Array) -> tuple[Array, Array]:
        """The chances of a count under y, and of y or more."""
        raise NotImplementedError

    def moments(self, y: Array, sigma: Array, f: Array) -> tuple[Array, Array, Array]:
        """By how much each count exceeds its expectation; and by chance alone, its variance and its fourth cumulant."""
        raise NotImplementedError

    def _quantile_residuals(self, y: Array, sigma: Array, f: Array, key: Values) -> Array:
        """Dunn and Smyth's randomized quantile residuals, which are normal however few the counts."""
        from scipy.special import ndtri

        share = _uniform(y, sigma, key)
        below, above = (
            a + share * (b - a) for a, b in zip(self._tails(y, sigma, f), self._tails(y + 1, sigma, f), strict=True)
        )
        return np.where(below < above, 1.0, -1.0) * ndtri(np.maximum(np.minimum(below, above), LEAST))

    def standardized(self, solution: Fitted) -> Array:
        return self._quantile_residuals(*solution.fitted_data(), solution.replicates())

    def pvalue(self, rss: PerFit, dof: PerFit, data: FittedData) -> PerFit:
        """At a few counts a point, the deviance does not follow the chi-squared distribution."""
        y, sigma, f = data()
        with np.errstate(all="ignore"):
            squares = np.nansum(self._quantile_residuals(y, sigma, f, f) ** 2, axis=-1)
        return super().pvalue(squares + 0 * rss, dof, data)

    def error_bars(self, solution: Fitted) -> None:
        return None

    def _band_of_counts(
        self, solution: Fitted, mean: Array, spread: Array, lean: Array | float, empty: Array, level: float
    ) -> tuple[Array, Array]:
        """The normal band, moved by Cornish and Fisher's term for skewness. `empty` is the chance of no count."""
        z = self.quantile(solution, level)
        middle = mean + lean * (z * z - 1) / 6
        return np.where(empty > (1 - level) / 2, 0.0, np.maximum(middle - z * spread, 0.0))[()], middle + z * spread

    def deviation(self, solution: Fitted, new: Reading) -> Array:
        raise NotImplementedError
