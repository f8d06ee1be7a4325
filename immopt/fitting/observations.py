"""The data of a single fit: checked, converted, and rid of the points that are left out."""

import copy
from typing import Any, NamedTuple

import numpy as np

from immopt.core.inputs import FLOAT, ComplexValue, finite, real_array
from immopt.compiler.jit import Array

_OMIT = "; pass nan_policy='omit' to leave such points out"


class Observations(NamedTuple):
    t: Any
    y: Any  # 1-D, and perhaps complex.
    sigma: Array | None  # One for each point, or a covariance matrix.
    used: Any  # Which of the given points these are.


class Whitening(NamedTuple):
    """Makes complex or correlated data into real, independent ones. It acts on the last axis."""

    is_complex: bool
    factor: Array | None  # Cholesky's, of the covariance matrix.

    @classmethod
    def of(cls, is_complex: bool, covariance: Array | None) -> "Whitening | None":
        if covariance is None:
            return cls(True, None) if is_complex else None
        if not np.allclose(finite(covariance, "sigma"), covariance.T, rtol=1e-8, atol=0):
            raise ValueError("a 2-D sigma is the covariance matrix of y, and must be symmetric")
        try:
            return cls(is_complex, np.linalg.cholesky(covariance).astype(float))
        except np.linalg.LinAlgError:
            raise ValueError("a 2-D sigma is the covariance matrix of y, and must be positive definite") from None

    def __call__(self, values: Any) -> Array:
        if self.factor is not None:
            from scipy.linalg import solve_triangular

            values = solve_triangular(self.factor, values.T, lower=True, check_finite=False).T
        return np.concatenate([values.real, values.imag], axis=-1) if self.is_complex else values

    def undo(self, values: Array) -> Any:
        real, imaginary = np.split(values, 2, axis=-1) if self.is_complex else (values, None)
        combined = real if imaginary is None else real + 1j * imaginary
        return combined if self.factor is None else combined @ self.factor.T


def check_nan_policy(nan_policy: Any) -> None:
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f"nan_policy must be None, 'raise' or 'omit', not {nan_policy!r}")


def numbers(value: Any, name: str) -> Any:
    """`value` as a float64 or complex128 array, with NaN for masked entries."""
    if type(value) is np.ndarray and value.dtype is FLOAT:
        return value
    value = _stacked(value)
    try:
        return real_array(value, name)
    except ComplexValue:
        return np.ma.filled(np.ma.asarray(value).astype(complex), np.nan)


def _stacked(value: Any) -> Any:
    """A sequence of predictors as one array, if that is needed to keep their masks."""
    several = isinstance(value, tuple | list) and len(value) and np.ndim(value[0])
    return np.ma.stack(value) if several and any(np.ma.isMaskedArray(part) for part in value) else value


def predictors(t: Any) -> Any:
    """t as an array, unless it is an object such as a table that only the model understands."""
    if hasattr(t, "columns") or not (isinstance(t, list | tuple | range | int | float) or hasattr(t, "__array__")):
        return t
    return numbers(t, "t")


def fresh(t: Any) -> Any:
    """t for a model to use, and perhaps to overwrite."""
    return t.copy() if type(t) is np.ndarray else copy.copy(t)


def point_axis(t: Any, m: int) -> int | None:
    """The axis of t that runs over the points."""
    shape: tuple[int, ...] = getattr(t, "shape", ())
    if hasattr(t, "columns"):
        return 0 if shape[0] == m else None
    return len(shape) - 1 if shape[-1:] == (m,) else 0 if shape[:1] == (m,) else None


def _masked(value: Any) -> Any:
    value = _stacked(value)
    return np.ma.getmaskarray(value) if np.ma.isMaskedArray(value) else None


def _by_point(flags: Any, m: int, axis: int | None) -> Any:
    """Whether any of a point's entries is flagged."""
    if flags is None or axis is None:
        return np.zeros(m, bool)
    return np.moveaxis(flags, axis, -1).reshape(-1, m).any(axis=0)


def _sigma(sigma: Any, shape: tuple[int, ...], m: int) -> Array:
    array = real_array(sigma, "sigma")
    if array.size == 1 or array.shape == shape or array.size == m == max(array.shape):
        return np.array(np.broadcast_to(array.reshape(-1), m))
    if array.shape != (m, m):
        raise ValueError(f"sigma has shape {array.shape}; for {m} points it must be a number, ({m},) or ({m}, {m})")
    return array


def _refuse(flags: Any, name: str, values: Any, advice: str = "") -> None:
    if flags.any():
        where = np.flatnonzero(flags)
        more = f" (and {where.size - 1} more)" if where.size > 1 else ""
        shown = "NaN" if values is None else values[where[0]]
        raise ValueError(f"{name} is {shown} at point {where[0]}{more}{advice}")


def _usable(given: Observations, masks: list[Any], omit: bool) -> Any:
    """Which points to fit. Masked ones are left out, and with `omit`, those that hold NaN."""
    t, y, sigma, _ = given
    m, axis = y.size, point_axis(t, y.size)
    spread = np.ones(m) if sigma is None else sigma.diagonal() if sigma.ndim == 2 else sigma
    dropped = np.isposinf(spread) | _by_point(None if masks[0] is None else masks[0].reshape(t.shape), m, axis)
    for mask in masks[1:]:
        dropped |= mask.reshape(-1) if mask is not None and mask.size == m else False
    gaps = np.isnan(t) if type(t) is np.ndarray else t.isna().to_numpy() if hasattr(t, "isna") else None
    for name, flags in (("y", np.isnan(y)), ("t", _by_point(gaps, m, axis)), ("sigma", np.isnan(spread))):
        if not omit:
            _refuse(flags & ~dropped, name, None, _OMIT)
        dropped |= flags
    _refuse(np.isinf(y) & ~dropped, "y", y)
    _refuse((spread <= 0) & ~dropped, "sigma", spread, "; it must be positive")
    return ~dropped


def prepare(t: Any, y: Any, sigma: Any, nan_policy: Any) -> Observations:
    """The points to fit. A y of several dimensions is flattened, with the same trailing axes of t."""
    check_nan_policy(nan_policy)
    given = t, y, sigma
    t, y = predictors(t), numbers(y, "y")
    shape, m = y.shape, y.size
    if not m:
        raise ValueError("y is empty")
    if y.ndim > 1 and m != max(shape):
        if getattr(t, "shape", ())[-y.ndim :] != shape:
            raise ValueError(f"y has shape {shape} and t has {np.shape(t)}; for many curves, use fit_many")
        t = t.reshape(*t.shape[: -y.ndim], m)
    if type(t) is np.ndarray and t.ndim == 1 and t.size != m:
        raise ValueError(f"t has {t.size} points and y has {m}")
    y, sigma = y.reshape(-1), None if sigma is None else _sigma(sigma, shape, m)
    if sigma is None and type(t) is np.ndarray and np.isfinite(t).all() and np.isfinite(y).all():
        return Observations(t.copy(), y.copy(), None, np.ones(m, bool))
    used = _usable(Observations(t, y, sigma, None), list(map(_masked, given)), nan_policy == "omit")
    if not used.all():
        axis = point_axis(t, m)
        if axis is None:
            raise ValueError("points cannot be left out, since t has no axis with an entry for each")
        t = t[used] if hasattr(t, "columns") else t.compress(used, axis)
        sigma = sigma if sigma is None else sigma[used] if sigma.ndim == 1 else sigma[np.ix_(used, used)]
    return Observations(fresh(t), y[used], sigma, used)
