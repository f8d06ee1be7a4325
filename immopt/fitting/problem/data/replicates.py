"""Points that were measured at the same t. They have no order, whatever the order of their rows."""

import math

import numpy as np

from immopt.compiler.jit import Array, Indices
from immopt.fitting.problem.data.arrays import Predictors, Values, numeric_rows, output_axis

_SAME = 1e-9  # Of the curve's size. The model's values at two replicates differ by no more.


def predictor_rows(t: Predictors, shape: tuple[int, ...]) -> list[Values]:
    """For a y in this shape: the number of the output, if there are several, and then the numbers in t.

    Of several predictors, the one with most values comes last. So that one varies between neighbours.
    """
    if (axis := output_axis(t, shape)) is not None:
        places = np.indices(shape).reshape(2, -1)
        return [places[axis], t[places[1 - axis]]]
    rows = numeric_rows(t, math.prod(shape))
    return sorted(rows, key=lambda row: np.unique(row).size) if len(rows) > 1 else rows


def numbered(predictors: list[Values], fitted: Array) -> Indices:
    """The same number for replicates, from 0 up in the order of the predictors.

    Points at which the model differs are no replicates. It may read something beside these numbers, such as a label.
    """
    order = np.lexsort([fitted, *predictors[::-1]])
    is_new = abs(np.diff(fitted[order])) > _SAME * abs(fitted).max(initial=0)
    for row in predictors:
        is_new |= row[order][1:] != row[order][:-1]
    numbers = np.zeros(order.size, int)
    numbers[order[1:]] = np.cumsum(is_new)
    return numbers


def pooled(residuals: Array, numbers: Indices) -> Array:
    """One residual for each t, in order. If each is noise of one size, then so is this."""
    return np.bincount(numbers, residuals) / np.sqrt(np.bincount(numbers))
