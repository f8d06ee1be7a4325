"""From the shapes in which users give one curve, or many, to `Curves`."""

from typing import Any

import numpy as np

from immopt.base.inputs import real_array
from immopt.fitting.problem.data.arrays import (
    are_plain,
    as_stored,
    fresh,
    has_nan,
    in_unit,
    is_lazy,
    is_table,
    numbers,
    point_axis,
    predictors,
    unit_of,
)
from immopt.fitting.problem.data.curves import Curves, fits
from immopt.fitting.problem.data.whitening import cholesky_factor


def _errors_in_t(parts: tuple[Any, ...], sigma_t: Any, several: bool, shape: tuple[int, ...]) -> tuple[Any, ...]:
    """sigma_t for each predictor: one array for all, or a sequence with an entry for each."""
    listed = several and (
        isinstance(sigma_t, tuple) or (np.ndim(sigma_t) > 0 and len(sigma_t) == len(parts) != shape[-1])
    )
    errors = tuple(as_stored(part, "sigma_t") for part in (sigma_t if listed else [sigma_t] * len(parts)))
    if len(errors) != len(parts) or not all(fits(part.shape, shape) for part in errors):
        raise ValueError(f"sigma_t must be a number, or have the shape of t; it has {[part.shape for part in errors]}")
    return errors


def _predictors(t: Any, own: tuple[Any, ...], several: bool, sigma_t: Any, shape: tuple[int, ...]) -> dict[str, Any]:
    """The fields of `Curves` that concern t. With errors in t, each curve has its own."""
    if sigma_t is not None and not own:
        if not (isinstance(t, np.ndarray) and t.dtype.kind == "f" and t.ndim in (1, 2) and t.shape[-1] == shape[-1]):
            raise ValueError(
                "with sigma_t, t must hold a real number for each point, or a row of them for each predictor"
            )
        own, several = (tuple(t), True) if t.ndim == 2 else ((t,), False)
    if not own:
        return {"shared_t": t}
    errors = () if sigma_t is None else _errors_in_t(own, sigma_t, several, shape)
    return {"own_t": own, "several": several, "sigma_t": errors}


def _sigma_of_one(sigma: Any, shape: tuple[int, ...], m: int) -> tuple[Any, Any]:
    """The standard deviations, or the covariance matrix."""
    array = numbers(sigma, "sigma")
    real_array(array, "sigma")
    if array.size == 1 or array.shape == shape or array.size == m == max(array.shape):
        return array.reshape(-1), None
    if array.shape != (m, m):
        raise ValueError(f"sigma has shape {array.shape}; for {m} points it must be a number, ({m},) or ({m}, {m})")
    return None, real_array(array, "sigma")


def one(t: Any, y: Any, sigma: Any, sigma_t: Any, nan_policy: Any, converted: bool = True) -> Curves:
    """A single curve. A y of several dimensions is flattened, and with it the same trailing axes of t."""
    if sigma is sigma_t is nan_policy is None and are_plain(t, y) and not has_nan(t):
        return Curves(y, None, t, "raise")  # The usual call, for which the rest changes nothing.
    covariance = None
    sigma = None if sigma is None else in_unit(sigma, _squared(unit_of(y), sigma, y), "sigma", "y")
    sigma_t = None if sigma_t is None else in_unit(sigma_t, unit_of(t), "sigma_t", "t")
    if converted:
        t = predictors(t)
    y = numbers(y, "y")
    shape = y.shape
    m = y.size
    if not m:
        raise ValueError("y is empty")
    if y.ndim != 1:
        if y.ndim > 1 and m != max(shape) and getattr(t, "shape", ())[-y.ndim :] == shape:
            t = t.reshape(*t.shape[: -y.ndim], m)
            if sigma_t is not None and np.shape(sigma_t)[-y.ndim :] == shape:
                sigma_t = np.reshape(sigma_t, (*np.shape(sigma_t)[: -y.ndim], m))
        y = y.reshape(-1)
    if sigma is not None:
        sigma, covariance = _sigma_of_one(sigma, shape, m)
    if sigma_t is not None and np.size(t) == m and isinstance(t, np.ndarray):
        t = t.reshape(-1)
        if np.ndim(sigma_t) > 1:
            sigma_t = np.ravel(sigma_t)
    fields = _predictors(t, (), False, sigma_t, (m,))
    return Curves.of(y, sigma, covariance, "raise" if nan_policy is None else nan_policy, **fields)


def _squared(unit: Any, sigma: Any, y: Any) -> Any:
    """The unit that sigma must have: y's, or its square for a covariance matrix."""
    if unit is not None and np.shape(sigma) == (np.size(y),) * 2 != np.shape(y):
        return unit**2
    return unit


def _is_ragged(value: Any) -> bool:
    if not isinstance(value, list | tuple) or not len(value) or not all(np.ndim(part) for part in value):
        return False
    return len({np.shape(part) for part in value}) > 1


def _has_rows_for_each(t: Any, Y: Any) -> bool:
    """Whether these are lists of curves, each with several predictors, which happen to be of one length."""
    lists = type(t) is list and type(Y) is list and len(t) == len(Y) > 0
    return lists and np.ndim(Y[0]) == 1 and np.ndim(t[0]) == 2


def _has_a_number_for_each(t: Any, Y: Any, *spreads: Any) -> bool:
    """Whether these are lists of curves, which happen to be of one length, with a sigma for each curve."""
    if not (type(t) is type(Y) is list and len(t) == len(Y) > 1 and np.ndim(t[0]) == np.ndim(Y[0]) == 1):
        return False
    found = [s for s in spreads if (type(s) is list or np.ndim(s)) and len(s) == len(Y) and not np.ndim(s[0])]
    if len(Y) == len(Y[0]) and any(type(s) is not list for s in found):
        raise ValueError(
            "there are as many curves as points: for a sigma of each curve give a list, and of each point sigma[None]"
        )
    return bool(found)


def _padded(parts: Any, lengths: list[int], name: str) -> Any:
    """A list with an entry for each curve, as one masked array. An entry may be a number, or rows of numbers."""
    if parts is None or np.isscalar(parts):
        return parts
    if len(parts) != len(lengths):
        raise ValueError(f"{name} must have an entry for each of the {len(lengths)} curves, and has {len(parts)}")
    arrays = [numbers(part, name) for part in parts]
    dtype = complex if any(array.dtype.kind == "c" for array in arrays) else float
    data = np.full((len(arrays), *arrays[0].shape[:-1], max(lengths)), np.nan, dtype)
    mask = np.ones(data.shape, bool)
    for k, (array, length) in enumerate(zip(arrays, lengths, strict=True)):
        if array.ndim and array.shape != (*data.shape[1:-1], length):
            raise ValueError(f"curve {k} has {length} points, but its {name} has shape {array.shape}")
        data[k, ..., :length] = np.ma.getdata(array)
        mask[k, ..., :length] = np.ma.getmask(array)
    whole = np.ma.array(data, mask=mask)
    if data.ndim == 2:
        return whole
    return tuple(whole[:, row] for row in range(data.shape[1]))


def _points_last(Y: Any, axis: Any, by_name: list[Any], *others: Any) -> list[Any]:
    """Y, the values of parameters and the others with the axis of the points last.

    xarray's are arranged by their dimensions' names.
    """
    dims = list(Y.dims) if hasattr(Y, "dims") else []
    if axis in dims:
        axis = dims.index(axis)
    Y = as_stored(Y.data if dims else Y, "Y")
    if not isinstance(axis, int | np.integer) or not -max(Y.ndim, 1) <= axis < max(Y.ndim, 1):
        named = f", or one of {', '.join(map(str, dims))}" if dims else ""
        raise ValueError(f"axis must be one of Y's {Y.ndim} axes{named}; not {axis!r}")
    order = [k for k in range(Y.ndim) if k != axis % Y.ndim] + [axis % Y.ndim] if Y.ndim else []

    def arranged(value: Any, names: list[Any]) -> Any:
        if isinstance(value, tuple) and value and np.ndim(value[0]):
            return tuple(arranged(part, names) for part in value)
        if dims and hasattr(value, "dims") and set(value.dims) <= set(names):
            if list(value.dims) == names[-1:]:
                return value.data
            return value.variable.set_dims(names).data
        moves = len(names) == len(dims) and order != sorted(order) and not is_table(value) and np.ndim(value) == Y.ndim
        if moves:
            return as_stored(value, "t and sigma").transpose(order)
        return value

    names = [dims[k] for k in order] if dims else []
    if dims:
        by_name = [
            {name: arranged(v, names[:-1]) for name, v in d.items()} if isinstance(d, dict) else d for d in by_name
        ]
    return [Y.transpose(order), by_name, *(arranged(value, names) for value in others)]


def _sigma_of_many(sigma: Any, shape: tuple[int, ...]) -> tuple[Any, Any]:
    sigma = as_stored(sigma, "sigma")
    if sigma.shape == shape[-1:] * 2 and not fits(sigma.shape, shape):
        return None, real_array(sigma, "sigma")
    if not fits(sigma.shape, shape):
        raise ValueError(f"sigma has shape {sigma.shape}, which does not broadcast to Y's {shape}")
    if sigma.shape == shape[-1:] * 2 and shape[-1] > 1 and not is_lazy(sigma):
        try:
            cholesky_factor(real_array(sigma, "sigma"))
        except ValueError:
            return sigma, None
        raise ValueError(
            "sigma could be a covariance matrix or a standard deviation for each point, since there are as many curves "
            "as points. For a covariance matrix pass Y[..., None, :]; for standard deviations, Y[None] and sigma[None]"
        )
    return sigma, None


def _own_t(t: Any, shape: tuple[int, ...]) -> tuple[Any, tuple[Any, ...], bool]:
    """The shared t, or else the curves' own predictors and whether there are several."""
    m = shape[-1]
    if isinstance(t, tuple) and t and np.ndim(t[0]):
        parts = tuple(as_stored(part, "t") for part in t)
        if not all(fits(part.shape, shape) for part in parts):
            raise ValueError(f"the predictors have shapes {[part.shape for part in parts]}, and Y has {shape}")
        if any(part.shape != (m,) for part in parts):
            return None, parts, True
    else:
        if not (type(t) in (np.ndarray, np.memmap) or is_lazy(t)):
            t = predictors(t)
        if (
            not is_table(t)
            and len(getattr(t, "shape", ())) == len(shape) > 1
            and fits(t.shape, shape)
            and t.shape[-1] == m
        ):
            return None, (as_stored(t, "t"),), False
    t = predictors(t)
    if isinstance(t, np.ndarray) and point_axis(t, m) is None and t.size in shape[:-1] and m % max(t.size, 1):
        raise ValueError(
            f"t has shape {t.shape} and Y has {shape}; Y's last axis must run over the points, or axis= say which does"
        )
    return fresh(t), (), False  # The result keeps it.


def many(
    t: Any, Y: Any, by_name: list[Any], sigma: Any, sigma_t: Any, nan_policy: Any, axis: Any
) -> tuple[Curves, Any]:
    """A batch, and the values of parameters, such as p0, arranged to match it."""
    sigma = None if sigma is None else in_unit(sigma, unit_of(Y), "sigma", "Y")
    sigma_t = None if sigma_t is None else in_unit(sigma_t, unit_of(t), "sigma_t", "t")
    if _is_ragged(Y) or _has_rows_for_each(t, Y) or _has_a_number_for_each(t, Y, sigma, sigma_t):
        if axis not in (-1, 1) or any(np.ndim(y) != 1 for y in Y):
            raise ValueError("curves of unequal length must be a list of vectors, and take no axis")
        lengths = [len(y) for y in Y]
        named = {"t": t, "y": Y, "sigma": sigma, "sigma_t": sigma_t}
        t, Y, sigma, sigma_t = (_padded(value, lengths, name) for name, value in named.items())
    Y, by_name, t, sigma, sigma_t = _points_last(Y, axis, by_name, t, sigma, sigma_t)
    if not Y.ndim:
        raise ValueError("fewer points than parameters: Y is a single number")
    sigma, covariance = (None, None) if sigma is None else _sigma_of_many(sigma, Y.shape)
    return Curves.of(Y, sigma, covariance, nan_policy, **_predictors(*_own_t(t, Y.shape), sigma_t, Y.shape)), by_name
