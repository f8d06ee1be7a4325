"""Measures of the accepted point that several parts go by."""

import math

from immopt.compiler.jit import inner
from immopt.fitting.engine.state import Box, Point

FIRST_RADIUS = 100.0  # Moré's: the first step is Gauss-Newton's unless that is absurd.
RANK_TOLERANCE = 1e-13  # A column less independent than this is so by rounding.
ROUNDINGS = 4.0  # A gain must exceed so many rounding errors of the cost to be seen.
SLIGHT = 1e-6  # Of the data. Numerical errors under this are a model's ordinary rounding.
CANCELLATION = 1e3  # Terms that are so many times their sum have cancelled.
# Of the data's variation. Measured data always leave a slight trend, so only more than this raises a doubt.
MUCH = 0.05
_EXACT = 100.0  # A residual within so many numerical errors is none.
_SIX_DIGITS = 1e-6  # Of the standard errors, whatever the tolerance.


@inner
def scatter(s: Point) -> float:
    """The size of one residual. A step that changes r by this much is one standard error long."""
    return s.nr / math.sqrt(s.points)


@inner
def tolerable(s: Point, tolx: float) -> float:
    """The relative error in the Jacobian's columns that would move the minimum by the tolerance."""
    independent = 1.0
    least = math.inf
    for j in range(s.n):
        independent = min(independent, abs(s.whole[j, j]) / s.lengths[j])
        least = min(least, s.lengths[j] * abs(s.x[j]))
    return min(tolx * independent * (1.0 + least / scatter(s)), _SIX_DIGITS) * independent


@inner
def is_exact(s: Point, precision: float) -> bool:
    """Whether the model goes through the data, which no other point can better."""
    return s.nr <= _EXACT * min(s.rounding, CANCELLATION * precision * s.size) and precision < SLIGHT


@inner
def moving(s: Box) -> int:
    """The number of parameters that are not frozen."""
    count = 0
    for j in range(s.n):
        count += not s.frozen[j]
    return count
