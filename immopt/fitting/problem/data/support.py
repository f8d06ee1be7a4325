"""Where the data lie, for a polynomial or a spline."""

import numpy as np

from immopt.base.inputs import FLOAT
from immopt.compiler.jit import Array
from immopt.fitting.problem.data.arrays import Predictors, Source, bare


def _numbers(values: Predictors) -> Array:
    if type(values) is np.ndarray and values.dtype is FLOAT:
        return values.reshape(-1)
    if isinstance(values, list | tuple) and values and np.ndim(values[0]):  # Curves, perhaps of different lengths.
        return np.concatenate([_numbers(part) for part in values])
    array = np.ma.asarray(bare(values) if hasattr(values, "unit") or hasattr(values, "units") else values)
    if array.dtype.kind not in "fiub":
        raise TypeError(f"a polynomial or a spline needs real numbers as t and y, not {array.dtype}")
    return np.ma.filled(array.astype(float), np.nan).reshape(-1)


def support(t: Predictors, y: Source | None = None) -> Array:
    """The t of all points that have one, and for a single curve a y too."""
    numbers = _numbers(t)
    is_usable = np.isfinite(numbers)
    if y is not None:
        readings = _numbers(y)
        if readings.size != numbers.size:
            raise ValueError(f"a polynomial or a spline needs one t for each y, not {numbers.size} for {readings.size}")
        is_usable &= ~np.isnan(readings)
    return numbers[is_usable]
