"""From the shapes in which users give many curves to `Curves`."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from immopt.base.inputs import real_array
from immopt.compiler.jit import Array
from immopt.fitting.problem.data import arrays, ragged
from immopt.fitting.problem.data.arrays import Predictors, Source, Spread, as_stored, in_unit, is_lazy, unit_of
from immopt.fitting.problem.data.curves import Curves, fits
from immopt.fitting.problem.data.shapes import add_errors_in_t
from immopt.fitting.problem.data.whitening import cholesky_factor


def _is_ragged(Y: Source) -> bool:
    if not isinstance(Y, list | tuple) or not len(Y) or not all(np.ndim(part) for part in Y):
        return False
    return len({np.shape(part) for part in Y}) > 1


def _is_list_of_curves(t: Predictors, Y: Source, sigma: Spread, sigma_t: Spread) -> bool:
    """Curves that happen to be of one length are told by several predictors for each, or by a sigma for each."""
    if _is_ragged(Y):
        return True
    if not (type(t) is type(Y) is list and len(t) == len(Y) > 0 and np.ndim(Y[0]) == 1):
        return False
    if np.ndim(t[0]) != 1 or len(Y) == 1:
        return np.ndim(t[0]) == 2
    spreads = [s for s in (sigma, sigma_t) if type(s) is list or np.ndim(s)]
    by_curve = [s for s in spreads if len(s) == len(Y) and not np.ndim(s[0])]
    if len(Y) == len(Y[0]) and any(type(s) is not list for s in by_curve):
        raise ValueError(
            "there are as many curves as points: for a sigma of each curve give a list, and of each point sigma[None]"
        )
    return bool(by_curve)


def _of_lists(t: Predictors, Y: Source, sigma: Spread, sigma_t: Spread, nan_policy: str | None) -> Curves:
    lengths = np.array([len(y) for y in Y])

    def joined(parts: Source, name: str) -> Source:
        if parts is None:
            return None
        return as_stored(parts, name) if np.isscalar(parts) else ragged.joined(parts, lengths, name)

    def in_rows(value: Source) -> tuple[Source, ...]:
        return value if type(value) is tuple else (value,)

    curves = Curves(joined(Y, "y"), joined(sigma, "sigma"), nan_policy=nan_policy)
    if type(curves.sigma) is tuple:
        raise ValueError("for curves of unequal length, sigma must be a number or a vector for each curve")
    if t is None or np.isscalar(t):
        curves.shared_t = t
    else:
        own = joined(t, "t")
        curves.own_t = in_rows(own)
        curves.several = type(own) is tuple
    if sigma_t is not None:
        errors = in_rows(joined(sigma_t, "sigma_t"))
        if not curves.own_t or len(errors) not in (1, len(curves.own_t)):
            raise ValueError("sigma_t must be a number, or have the shape of t")
        curves.sigma_t = errors * (len(curves.own_t) // len(errors))
    return curves.checked(None)


class Axes:
    """It moves the axis of the points to the end. Arrays of xarray are arranged by the names of their dimensions."""

    def __init__(self, Y: Source, axis: int | Hashable) -> None:
        dims = list(Y.dims) if hasattr(Y, "dims") else []
        if axis in dims:
            axis = dims.index(axis)
        array = as_stored(Y.data if dims else Y, "Y")
        ndim = array.ndim
        if not isinstance(axis, int | np.integer) or not -max(ndim, 1) <= axis < max(ndim, 1):
            named = f", or one of {', '.join(map(str, dims))}" if dims else ""
            raise ValueError(f"axis must be one of Y's {ndim} axes{named}; not {axis!r}")
        if not ndim:
            raise ValueError("fewer points than parameters: Y is a single number")
        last = int(axis) % ndim
        self.order = [k for k in range(ndim) if k != last] + [last]
        self.names = [dims[k] for k in self.order] if dims else []
        self.Y = array.transpose(self.order)

    def _by_names(self, value: Source, names: list[Hashable]) -> Source:
        if list(value.dims) == names[-1:]:
            return value.data
        return value.variable.set_dims(names).data

    def _is_named(self, value: Source, names: list[Hashable]) -> bool:
        return bool(self.names) and hasattr(value, "dims") and set(value.dims) <= set(names)

    def of_points(self, value: Source) -> Source:
        """For t, sigma or sigma_t."""
        if isinstance(value, tuple) and value and np.ndim(value[0]):
            return tuple(map(self.of_points, value))
        if self._is_named(value, self.names):
            return self._by_names(value, self.names)
        if self.order != sorted(self.order) and not arrays.is_table(value) and np.ndim(value) == len(self.order):
            return as_stored(value, "t and sigma").transpose(self.order)
        return value

    def of_curves(self, values: Any) -> Any:
        """For p0 or fixed, which may hold an array by name for each parameter."""
        if not isinstance(values, dict):
            return values
        names = self.names[:-1]
        return {key: self._by_names(v, names) if self._is_named(v, names) else v for key, v in values.items()}


def _sigma_or_covariance(given: Spread, shape: tuple[int, ...]) -> tuple[Source, Array | None]:
    sigma = as_stored(given, "sigma")
    is_square = sigma.shape == shape[-1:] * 2
    if not fits(sigma.shape, shape):
        if is_square:
            return None, real_array(sigma, "sigma")
        raise ValueError(f"sigma has shape {sigma.shape}, which does not broadcast to Y's {shape}")
    if is_square and shape[-1] > 1 and not is_lazy(sigma):
        try:
            cholesky_factor(real_array(sigma, "sigma"))
        except ValueError:
            return sigma, None
        raise ValueError(
            "sigma could be a covariance matrix or a standard deviation for each point, since there are as many curves "
            "as points. For a covariance matrix pass Y[..., None, :]; for standard deviations, Y[None] and sigma[None]"
        )
    return sigma, None


def _add_t(curves: Curves, t: Predictors) -> None:
    """It is shared, unless it has Y's dimensions."""
    shape = curves.Y.shape
    m = shape[-1]
    if isinstance(t, tuple) and t and np.ndim(t[0]):
        parts = tuple(as_stored(part, "t") for part in t)
        if not all(fits(part.shape, shape) for part in parts):
            raise ValueError(f"the predictors have shapes {[part.shape for part in parts]}, and Y has {shape}")
        if any(part.shape != (m,) for part in parts):
            curves.own_t = parts
            curves.several = True
            return
    else:
        if type(t) not in (np.ndarray, np.memmap) and not is_lazy(t):
            t = arrays.predictors(t)
        own: tuple[int, ...] = getattr(t, "shape", ())
        if not arrays.is_table(t) and len(own) == len(shape) > 1 and fits(own, shape) and own[-1] == m:
            curves.own_t = (as_stored(t, "t"),)
            return

    t = arrays.predictors(t)
    if isinstance(t, np.ndarray) and arrays.point_axis(t, m) is None and t.size in shape[:-1] and m % max(t.size, 1):
        raise ValueError(
            f"t has shape {t.shape} and Y has {shape}; Y's last axis must run over the points, or axis= say which does"
        )
    curves.shared_t = arrays.fresh(t)  # The result keeps it.


def many(
    t: Predictors, Y: Source, sigma: Spread, sigma_t: Spread, nan_policy: str | None, axis: int | Hashable
) -> tuple[Curves, Axes | None]:
    """A batch, and how its axes were arranged."""
    if sigma is not None:
        sigma = in_unit(sigma, unit_of(Y), "sigma", "Y")
    if sigma_t is not None:
        sigma_t = in_unit(sigma_t, unit_of(t), "sigma_t", "t")
    if _is_list_of_curves(t, Y, sigma, sigma_t):
        if axis not in (-1, 1) or any(np.ndim(y) != 1 for y in Y):
            raise ValueError("curves of unequal length must be a list of vectors, and take no axis")
        return _of_lists(t, Y, sigma, sigma_t, nan_policy), None

    axes = Axes(Y, axis)
    curves = Curves(axes.Y, nan_policy=nan_policy)
    covariance = None
    if sigma is not None:
        curves.sigma, covariance = _sigma_or_covariance(axes.of_points(sigma), axes.Y.shape)
    _add_t(curves, axes.of_points(t))
    if sigma_t is not None:
        add_errors_in_t(curves, axes.of_points(sigma_t))
    return curves.checked(covariance), axes
