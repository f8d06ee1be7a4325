"""From the shapes in which users give one curve to `Curves`."""

import math

import numpy as np
from numpy.typing import ArrayLike

from immopt.base.inputs import real_array
from immopt.compiler.jit import Array
from immopt.fitting.problem.data import arrays
from immopt.fitting.problem.data.arrays import Predictors, Source, Spread, in_unit, unit_of
from immopt.fitting.problem.data.curves import Curves, fits


def _errors_in_t(curves: Curves, sigma_t: Spread) -> tuple[Source, ...]:
    """sigma_t for each predictor: one array for all, or a sequence with an entry for each."""
    count = len(curves.own_t)
    shape = curves.Y.shape
    if curves.several and (isinstance(sigma_t, tuple) or (np.ndim(sigma_t) > 0 and len(sigma_t) == count != shape[-1])):
        errors = tuple(arrays.as_stored(part, "sigma_t") for part in sigma_t)
    else:
        errors = (arrays.as_stored(sigma_t, "sigma_t"),) * count
    if len(errors) != count or not all(fits(part.shape, shape) for part in errors):
        raise ValueError(f"sigma_t must be a number, or have the shape of t; it has {[part.shape for part in errors]}")
    return errors


def add_errors_in_t(curves: Curves, sigma_t: Spread) -> None:
    """With errors in t, each curve has its own t."""
    if not curves.own_t:
        t = curves.shared_t
        is_real = isinstance(t, np.ndarray) and t.dtype.kind == "f"
        if not (is_real and t.ndim in (1, 2) and t.shape[-1] == curves.Y.shape[-1]):
            raise ValueError(
                "with sigma_t, t must hold a real number for each point, or a row of them for each predictor"
            )
        curves.shared_t = None
        curves.several = t.ndim == 2
        curves.own_t = tuple(t) if curves.several else (t,)
    curves.sigma_t = _errors_in_t(curves, sigma_t)


def _sigma_or_covariance(sigma: Spread, y: ArrayLike, shape: tuple[int, ...]) -> tuple[Array | None, Array | None]:
    """A covariance matrix has the square of y's unit."""
    m = math.prod(shape)
    unit = unit_of(y)
    if unit is not None and np.shape(sigma) == (m, m) != shape:
        unit = unit**2
    array = arrays.numbers(in_unit(sigma, unit, "sigma", "y"), "sigma")
    plain = real_array(array, "sigma")  # This refuses a complex one.
    if array.size == 1:
        return array.repeat(m), None
    if array.shape == shape or array.size == m == max(array.shape):
        return array.reshape(-1), None
    if array.shape != (m, m):
        raise ValueError(f"sigma has shape {array.shape}; for {m} points it must be a number, ({m},) or ({m}, {m})")
    return None, plain


def _flattened(value: Predictors, shape: tuple[int, ...]) -> Predictors:
    """With its last axes made one, if they are in this shape."""
    own = np.shape(value)
    if own[-len(shape) :] != shape:
        return value
    return np.reshape(value, (*own[: -len(shape)], -1))


def one(
    t: Predictors, y: ArrayLike, sigma: Spread, sigma_t: Spread, nan_policy: str | None, converted: bool = True
) -> Curves:
    """A y of several dimensions is flattened, and with it the same trailing axes of t."""
    if sigma is sigma_t is nan_policy is None and arrays.are_plain(t, y) and arrays.is_ascending(t):
        return Curves(y, None, t, "raise", is_in_order=True)  # The usual call, for which the rest changes nothing.

    if sigma_t is not None:
        sigma_t = in_unit(sigma_t, unit_of(t), "sigma_t", "t")
    if converted:
        t = arrays.predictors(t)
    values = arrays.numbers(y, "y")
    shape = values.shape
    if not values.size:
        raise ValueError("y is empty")
    if values.ndim > 1 and values.size != max(shape) and getattr(t, "shape", ())[-values.ndim :] == shape:
        t = _flattened(t, shape)
        sigma_t = _flattened(sigma_t, shape)
    if sigma_t is not None and isinstance(t, np.ndarray) and t.size == values.size:
        t = t.reshape(-1)
        if type(sigma_t) is not float and np.ndim(sigma_t) > 1:
            sigma_t = np.ravel(sigma_t)

    covariance = None
    if sigma is not None:
        sigma, covariance = _sigma_or_covariance(sigma, y, shape)
    curves = Curves(values.reshape(-1), sigma, t, "raise" if nan_policy is None else nan_policy)
    if sigma_t is not None:
        add_errors_in_t(curves, sigma_t)
    return curves.checked(covariance)
