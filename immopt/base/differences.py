"""Differences of a function in Python, for what is not the model itself: ties, derived values and `differentiate`.

x has a row for each variable. It may have a further axis over fits, which the function's values then have last.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from immopt.compiler.interrupts import absorb
from immopt.compiler.jit import EPS, Array

_ACCURACY = 1e-7  # Of a slope. While rounding errors are more than this share, a longer step is tried.
_GROWTH = 10.0
_RUNGS = 13


def partial(
    function: Callable[[Array], Array],
    x: Array,
    j: int,
    step: ArrayLike,
    lower: ArrayLike = -np.inf,
    upper: ArrayLike = np.inf,
) -> Array:
    """The slope in x[j], by a central difference. It is one-sided at a bound, or where one side has no value."""
    above = x.copy()
    below = x.copy()
    above[j] = np.minimum(x[j] + step, upper)
    below[j] = np.maximum(x[j] - step, lower)
    high = function(above)
    low = function(below)
    slope = (high - low) / (above[j] - below[j])
    if np.isfinite(slope).all():
        return slope

    middle = function(x)
    slope = np.where(np.isfinite(slope), slope, (high - middle) / (above[j] - x[j]))
    slope = np.where(np.isfinite(slope), slope, (middle - low) / (x[j] - below[j]))
    return np.where(high == low, 0.0, slope)


def above_rounding(
    slopes: Callable[[float], Array], values: Array, steps: Array | float, size: Callable[[Array], Array] = abs
) -> Array:
    """Slopes that the rounding of the values does not spoil, as it would those of 9192631770 + x.

    `slopes(factor)` takes differences with the steps times that factor. The steps grow for as long as rounding matters
    beside the `size` of the slopes, and explains why a longer step gives another slope.
    """
    best = slopes(1.0)
    rounding = EPS * abs(values) / steps
    unsure = rounding > _ACCURACY * size(best)
    for rung in range(1, _RUNGS):
        if not unsure.any():
            break
        try:
            longer = slopes(_GROWTH**rung)
        except Exception as error:  # The step has left the function's domain.
            absorb(error)
            break
        unsure = unsure & (abs(longer - best) <= 2 * rounding)
        best = np.where(unsure, longer, best)
        rounding = rounding / _GROWTH
        unsure = unsure & (rounding > _ACCURACY * size(best))
    return best
