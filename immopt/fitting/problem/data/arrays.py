"""What users pass as t, y and sigma, as arrays that keep their masks."""

import copy
import math
from typing import Any

import numpy as np
from numpy import ndarray
from numpy.typing import NDArray

from immopt.base.inputs import FLOAT, BadValue, ComplexValue, real_array
from immopt.compiler.jit import Indices

Mask = NDArray[np.bool_]
Values = NDArray[Any]  # Real or complex.
# No type can say more of these.
Predictors = Any  # t: an array, or whatever else the model understands, such as a table or dates.
Source = Any  # An array that may be masked, mapped from a file, Dask's or ragged, and is read a chunk at a time.
Spread = Any  # sigma or sigma_t as a user gives it: a number, an array or a list of arrays, perhaps with a unit.
Quantity = Any  # Numbers that may have a unit of astropy or pint,
Unit = Any  # and that unit, or None.


def unit_of(value: Quantity) -> Unit:
    """The unit of a quantity from astropy or pint, or None."""
    if type(value) is ndarray:
        return None
    if hasattr(value, "magnitude"):
        return getattr(value, "units", None)
    if isinstance(value, ndarray):
        return getattr(value, "unit", None)
    return None


def in_unit(value: Quantity, unit: Unit, name: str, other: str) -> Quantity:
    """A quantity as plain numbers in the unit of the other one. Plain numbers are taken to be in it."""
    own = unit_of(value)
    if own is None:
        return value
    if unit is None:
        if str(own) in ("", "dimensionless"):
            return bare(value)
        raise ValueError(f"{name} has the unit {own}, and {other} has no unit; give both one, or neither")
    if own == unit:
        return bare(value)
    try:
        if hasattr(value, "magnitude"):
            return bare(value.to(unit))
        quantity: Any = getattr(value, "quantity", value)  # A table's column converts as its quantity.
        return bare(quantity.to(unit))
    except (TypeError, ValueError):
        raise ValueError(f"{name} has the unit {own}, which cannot be converted to {other}'s unit {unit}") from None


def bare(value: Quantity) -> Quantity:
    """Without its unit."""
    if unit_of(value) is None:
        return value
    if hasattr(value, "magnitude"):
        return value.magnitude
    return value.value


def are_plain(t: Predictors, y: Source) -> bool:
    """Whether these are float64 vectors of one length, with no mask or unit."""
    return type(t) is type(y) is ndarray and t.dtype is y.dtype is FLOAT and t.shape == y.shape == (y.size or -1,)


def is_lazy(value: object) -> bool:
    return hasattr(value, "map_blocks") and hasattr(value, "chunksize")


def is_table(t: object) -> bool:
    return hasattr(t, "columns") or getattr(getattr(t, "dtype", None), "names", None) is not None


def _with_mask(value: Source) -> Source:
    """Any masked array, or sequence of them, as NumPy's. Anything else as it is."""
    if isinstance(value, ndarray):
        if hasattr(value, "unmasked") and hasattr(value, "mask"):  # Astropy's.
            return np.ma.array(np.asarray(value.unmasked), mask=value.mask)
        return value
    if isinstance(value, tuple | list) and len(value) and not isinstance(value[0], float | int):
        parts = list(map(_with_mask, value))
        if any(map(np.ma.isMaskedArray, parts)):
            return np.ma.stack(parts)
    return value


def numbers(value: Quantity, name: str) -> Values:
    """`value` as a float64 or complex128 array, which is a masked one if any entry is masked."""
    if type(value) is ndarray and value.dtype is FLOAT:
        return value
    if type(value) is float:
        return np.array(value)
    value = _with_mask(bare(value))
    if np.ma.isMaskedArray(value):
        data = numbers(np.asarray(value.data), name)
        if value.mask.any():
            return np.ma.array(data, mask=value.mask)
        return data
    try:
        return real_array(value, name)
    except ComplexValue:
        return np.asarray(value).astype(complex)


def as_stored(value: Quantity, name: str) -> Source:
    """A large array as it is, whatever its dtype, and anything else converted."""
    value = _with_mask(bare(value))
    if not (isinstance(value, ndarray) or is_lazy(value)) or value.dtype.kind == "O":
        return numbers(value, name)
    if value.dtype.kind not in "fiubc":
        raise ValueError(f"{name} is not numeric: its dtype is {value.dtype}")
    if isinstance(value, np.matrix):
        return np.asarray(value)
    return value


def predictors(t: Predictors) -> Predictors:
    """t as an array of numbers, unless it is something that only the model understands, such as a table or dates."""
    if type(t) is ndarray and t.dtype is FLOAT:
        return t
    if is_table(t) or not (isinstance(t, list | tuple | range | int | float) or hasattr(t, "__array__")):
        return t
    try:
        return numbers(t, "t")
    except BadValue:
        return t


def is_ascending(t: Values) -> bool:
    """Whether a vector of two or more numbers is so, and has no NaN."""
    rises = t[1:] >= t[:-1]
    return rises.size > 0 and rises.item(rises.argmin())


def has_nan(a: Values) -> bool:
    """For an array of floats. NaN counts as the greatest, and `argmax` needs no second array."""
    return a.size > 0 and (greatest := a.item(a.argmax())) != greatest


def fresh(t: Predictors) -> Predictors:
    """t for a model to use, and perhaps to overwrite."""
    if type(t) is ndarray:
        return t.copy()
    return copy.copy(t)


def point_axis(t: Predictors, m: int) -> int | None:
    """The axis of t that runs over the points, if there is one."""
    if is_table(t):
        return 0 if len(t) == m else None
    shape: tuple[int, ...] = getattr(t, "shape", ())
    if shape[-1:] == (m,):
        return len(shape) - 1
    return 0 if shape[:1] == (m,) else None


def at_points(t: Predictors, chosen: Mask) -> Predictors:
    """t at the points that a mask chooses."""
    if type(t) is ndarray:
        return t.compress(chosen, point_axis(t, chosen.size))
    return t[chosen]


def by_point(flags: Mask, m: int, axis: int) -> Mask:
    """Whether any of a point's entries is flagged."""
    by_entry = np.moveaxis(np.asarray(flags), axis, -1).reshape(-1, m)
    return np.asarray(by_entry.any(axis=0))


def numeric_rows(t: Predictors, m: int) -> list[Values]:
    """Whatever numbers t holds, a row of m for each predictor. They give the search its scales."""
    if isinstance(t, dict):
        parts = list(t.values())
    elif is_table(t):
        parts = [t[name] for name in (t.columns if hasattr(t, "columns") else t.dtype.names)]
    elif type(t) is ndarray and t.ndim > 1 and (axis := point_axis(t, m)) is not None:
        parts = list(np.moveaxis(t, axis, -1).reshape(-1, m))
    else:
        parts = list(t) if isinstance(t, tuple) else [t]
    rows = []
    for part in parts:
        try:
            array = np.asarray(part)
            if array.dtype.kind == "M":
                array = (array - array.min()) / np.timedelta64(1, "D")
        except (TypeError, ValueError):
            continue
        if array.dtype.kind in "fiuc" and array.size > 1:
            rows.append(np.resize(array.real if array.real.any() else array.imag, m))
    return rows or [np.arange(float(m))]


def output_axis(t: Predictors, shape: tuple[int, ...]) -> int | None:
    """The axis of a y in this shape that runs over the outputs, if a model of one predictor has several."""
    if len(shape) != 2 or min(shape) == 1 or type(t) is not ndarray or t.ndim != 1 or t.size not in shape:
        return None
    return int(shape[0] == t.size)


def order_of_points(t: Predictors, shape: tuple[int, ...]) -> Indices | None:
    """Of a y in this shape: by t, and output by output. None if they are in that order, or t is not one predictor."""
    if type(t) is not ndarray or t.dtype.kind in "OV":
        return None
    if t.size == math.prod(shape):
        flat = t.ravel()
        return flat.argsort(kind="stable") if np.count_nonzero(flat[1:] < flat[:-1]) else None
    if (axis := output_axis(t, shape)) is None:
        return None
    places = np.indices(shape).reshape(2, -1)
    return np.lexsort((t[places[1 - axis]], places[axis]))
