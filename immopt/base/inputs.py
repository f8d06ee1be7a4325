"""Turning what users pass into float64 arrays."""

import math
from typing import Any

import numpy as np

from immopt.compiler.jit import Array

FLOAT = np.dtype(np.float64)


class BadValue(ValueError):
    """An argument, or an output of the user's function, is not what it must be."""


class ComplexValue(BadValue):
    """It is complex, and must be real."""


def is_empty(value: Any) -> bool:
    """Whether `value` stands for MATLAB's []."""
    if isinstance(value, (list, tuple)):
        return not value
    return value is None or (isinstance(value, np.ndarray) and value.size == 0)


def real_array(value: Any, name: str) -> Array:
    """`value` as float64, copied only if need be. Masked entries become NaN."""
    if type(value) is np.ndarray and value.dtype is FLOAT:
        return value
    if hasattr(value, "toarray"):
        value = value.toarray()
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O" and value is not None:
            if any(isinstance(entry, str | bytes | complex | None) for entry in array.flat):
                raise TypeError
            array = array.astype(FLOAT)
    except (TypeError, ValueError, OverflowError):
        raise BadValue(f"{name} is not an array of real numbers: {_brief(value)}") from None
    if array.dtype.kind == "c":
        raise ComplexValue(f"{name} is complex: {_brief(value)}")
    if array.dtype.kind not in "fiub":
        raise BadValue(f"{name} is not numeric: {_brief(value)}")
    array = array.astype(FLOAT, copy=False)
    if type(value) is not np.ndarray and isinstance(value, np.ndarray) and hasattr(value, "mask"):
        return np.where(value.mask, np.nan, array)
    return array


def real_vector(value: Any, name: str) -> Array:
    """A scalar, row or column as a 1-D float64 array."""
    array = real_array(value, name)
    if array.ndim == 1:
        return array
    if array.ndim > 2 or (array.ndim == 2 and min(array.shape) > 1):
        square = array.ndim == 2 and len(array) == len(array.T) > 1
        advice = "; a column less a 1-D array broadcasts to that, so use .ravel() on the column" if square else ""
        raise BadValue(f"{name} must be a vector, but has shape {array.shape}{advice}")
    return array.reshape(-1)


def real_scalar(value: Any, name: str) -> float:
    """A number, or an array of one, as a float."""
    if isinstance(value, float):
        return float(value)  # NumPy's float64 is a subclass.
    array = real_array(value, name)
    if array.size != 1:
        raise BadValue(f"{name} must be a scalar, but has shape {array.shape}")
    return array.item()


def real_matrix(value: Any, name: str, columns: int) -> Array:
    """A 2-D float64 array. A vector is a column if `columns` is 1, and a row if not."""
    array = real_array(value, name)
    if array.ndim > 2:
        raise BadValue(f"{name} must be a matrix, but has shape {array.shape}")
    if array.ndim == 2:
        return array
    return array.reshape((-1, 1) if columns == 1 else (1, -1))


def finite(array: Array, name: str) -> Array:
    """`array` itself, if it is not empty and every entry is finite."""
    if not array.size:
        raise BadValue(f"{name} is empty")
    good = np.isfinite(array)
    if np.count_nonzero(good) < array.size:
        where = np.unravel_index(good.argmin(), array.shape)
        raise BadValue(f"{name}[{', '.join(map(str, where))}] is {array[where]}")
    return array


def finite_vector(value: Any, name: str) -> Array:
    """A vector of at least one number, all of them finite."""
    vector = real_vector(value, name)
    if 0 < vector.size <= 32 and math.isfinite(sum(vector.tolist())):  # Quicker than NumPy, when short.
        return vector
    return finite(vector, name)


def _brief(value: Any) -> str:
    text = " ".join(repr(value).split())
    return text if len(text) <= 70 else text[:67] + "..."
