"""The data of one curve or many, read a chunk at a time so that a large array is never copied whole.

A point that is left out keeps its place, with an infinite sigma, so the model sees all of t. Only a point whose t is
itself missing is taken away.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from immopt.base.inputs import FLOAT, real_array
from immopt.compiler.jit import Array
from immopt.fitting.problem.data.arrays import at_points, by_point, has_nan, is_lazy, point_axis
from immopt.fitting.problem.data.whitening import Whitening, cholesky_factor

_OMIT = "; pass nan_policy='omit' to leave such points out"


class Fault(NamedTuple):
    """Where the values of one argument are impossible, and why."""

    name: str
    values: Any  # None for NaN.
    flags: Any
    advice: str = ""


def fits(shape: tuple[int, ...], full: tuple[int, ...]) -> bool:
    """Whether an array of this shape broadcasts to the full one."""
    return len(shape) <= len(full) and all(a in (1, b) for a, b in zip(shape[::-1], full[::-1], strict=False))


def rows(array: Any, shape: tuple[int, ...], first: int, last: int) -> Any:
    """Curves `first` to `last` of an array that broadcasts to this shape, in double precision, NaN if masked."""
    if type(array) is ndarray and array.dtype is FLOAT and len(shape) == 1:
        if array.shape == shape:
            return array[None]
        return array.reshape(1, 1).repeat(shape[0], 1)
    if np.ma.isMaskedArray(array):
        return np.where(rows(array.mask, shape, first, last), np.nan, rows(array.data, shape, first, last))
    array = np.broadcast_to(array, shape)
    if len(shape) <= 2 or array.flags.c_contiguous:
        chunk = array.reshape(-1, shape[-1])[first:last]
    else:
        chunk = array[np.unravel_index(np.arange(first, last), shape[:-1])]
    return chunk.astype(complex if chunk.dtype.kind == "c" else float, copy=False)


@dataclasses.dataclass
class Curves:
    Y: Any  # The last axis runs over the points.
    sigma: Any = None  # An array that broadcasts to Y.
    shared_t: Any = None  # t if it is the same for all curves.
    nan_policy: str | None = None
    own_t: tuple[Any, ...] = ()  # Or else the predictors, each of which broadcasts to Y,
    several: bool = False  # and whether the model takes them in rows.
    sigma_t: tuple[Any, ...] = ()  # One for each of `own_t`.
    whitening: Whitening | None = None
    covariance: Array | None = None  # Of the points that are there for the model.
    columns: Any = None  # A mask of the points that are there for the model, if not all are.
    gaps: Any = None  # One of those whose shared t is NaN, and which spoil every curve.

    def __post_init__(self) -> None:
        shape = self.Y.shape
        self.count = math.prod(shape[:-1]) if len(shape) > 1 else 1
        self.points = shape[-1] if self.columns is None else int(self.columns.sum())
        self.parts = 1 if self.Y.dtype is FLOAT or self.Y.dtype.kind != "c" else 2  # The real numbers in a point.

    @classmethod
    def of(cls, Y: Any, sigma: Any, covariance: Array | None, nan_policy: Any, **t: Any) -> "Curves":
        """From arrays in their final shapes."""
        if nan_policy not in (None, "raise", "omit"):
            raise ValueError(f"nan_policy must be None, 'raise' or 'omit', not {nan_policy!r}")
        curves = cls(Y, sigma, nan_policy=nan_policy, **t)
        curves._find_gaps()
        if covariance is not None:
            curves._correlate(covariance)
        elif Y.dtype.kind == "c":
            curves.whitening = Whitening(True)
        return curves

    def _find_gaps(self) -> None:
        t = self.shared_t
        m = self.Y.shape[-1]
        if type(t) is ndarray and (t.dtype.kind not in "fc" or not has_nan(t)):
            return
        masked = np.ma.getmaskarray(t) if np.ma.isMaskedArray(t) and t.dtype.names is None else None
        t = self.shared_t = t if masked is None else t.filled(np.nan)
        numeric = type(t) is ndarray and t.dtype.kind in "fc"
        if numeric:
            missing = np.isnan(t)
        elif hasattr(t, "isna"):
            missing = t.isna()
        else:
            missing = None
        if missing is None or (axis := point_axis(t, m)) is None:
            return
        gaps = by_point(missing, m, axis)
        if self.nan_policy == "omit":
            dropped = gaps
        elif masked is None:
            dropped = np.zeros(m, bool)
        else:
            dropped = by_point(masked, m, axis)
        if dropped.any():
            self.columns = ~dropped
            self.shared_t = at_points(t, ~dropped)
            gaps = gaps[~dropped]
            self.points = gaps.size
        self.gaps = gaps if gaps.any() else None

    def _correlate(self, covariance: Array) -> None:
        if self.columns is not None:
            covariance = covariance[np.ix_(self.columns, self.columns)]
        self.covariance = covariance
        kept = ~np.isposinf(covariance.diagonal())
        if self.count == 1:
            Y, sigma, _ = self.chunk(0, 1)
            kept &= ~((np.isnan(Y[0]) | np.isnan(covariance.diagonal())) & (self.nan_policy == "omit"))
            kept &= True if sigma is None else ~np.isinf(sigma[0])
        elif self.nan_policy == "omit" or np.ma.isMaskedArray(self.Y):
            raise ValueError("with a covariance matrix as sigma, points cannot be left out curve by curve")
        factor = cholesky_factor(covariance[np.ix_(kept, kept)])
        self.whitening = Whitening(self.Y.dtype.kind == "c", factor, slice(None) if kept.all() else kept)

    @property
    def is_correlated(self) -> bool:
        return self.whitening is not None and self.whitening.factor is not None

    def rows(self, array: Any, first: int, last: int) -> Any:
        chunk = rows(array, self.Y.shape, first, last)
        if self.columns is None:
            return chunk
        return chunk[:, self.columns]

    def first(self, array: Any) -> Any:
        """A copy of the first curve's row."""
        is_row = type(array) is ndarray and array.dtype is FLOAT and array.shape == (self.points,)
        if is_row:
            return array.copy()
        return self.rows(array, 0, 1)[0].copy()

    def side_by_side(self, arrays: tuple[Any, ...], first: int, last: int) -> Array:
        """An array for each predictor, with an axis over curves, one over predictors and one over points."""
        together = np.empty((last - first, len(arrays), self.points))
        for k, part in enumerate(arrays):
            together[:, k] = real_array(self.rows(part, first, last), "t")
        return together

    @property
    def masks(self) -> list[Any]:
        arrays = (self.Y, self.sigma, *self.own_t, *self.sigma_t)
        return [a.mask for a in arrays if a is not None and type(a) is not ndarray and np.ma.isMaskedArray(a)]

    def chunk(self, first: int, last: int) -> tuple[Any, Array | None, Array | None]:
        """Y, sigma and the curves' own predictors. sigma is infinite where a point is left out, and may be None."""
        Y = self.rows(self.Y, first, last)
        if self.sigma is self.gaps is self.whitening is None and not self.own_t and type(self.Y) is ndarray:
            return Y, None, None
        sigma = None if self.sigma is None else self.rows(self.sigma, first, last)
        if self.gaps is not None:
            Y = np.where(self.gaps, np.nan, Y)
        if masks := self.masks:
            masked = np.any([self.rows(mask, first, last) for mask in masks], axis=0)
            sigma = np.where(masked, np.inf, 1.0 if sigma is None else sigma)
        if self.whitening and not isinstance(self.whitening.kept, slice):
            sigma = np.where(self.whitening.kept, 1.0, np.inf)[None]
        return Y, sigma, self.side_by_side(self.own_t, first, last) if self.own_t else None

    def t_from(self, own: Any) -> Any:
        """t for the model, from a curve's predictors in rows."""
        if not self.own_t:
            return self.shared_t
        return own if self.several else own[0]

    def first_t(self) -> Any:
        """t for the model, of the first curve."""
        return self.t_from(self.side_by_side(self.own_t, 0, 1)[0] if self.own_t else None)

    def sigma_at(self, kept: Any) -> Any:
        """Of a single curve, at the points that a mask chooses."""
        sigma = self.chunk(0, 1)[1]
        return 1.0 if sigma is None else sigma[0, kept]

    def with_readings(self, kept: Any, readings: Any) -> "Curves":
        """Curves like this single one, each with a row of new readings at the points that are kept."""
        Y = np.zeros((len(readings), kept.size), self.Y.dtype)
        sigma = self.chunk(0, 1)[1]
        Y[:, kept] = readings
        return dataclasses.replace(self, Y=Y, sigma=None if sigma is None else sigma[0])

    def one(self, k: int) -> "Curves":
        """Curve k alone."""
        shape = self.Y.shape

        def picked(array: Any) -> Any:
            if array is None:
                return None
            place = np.unravel_index(k, shape[:-1])[len(shape) - array.ndim :] if array.ndim > 1 else ()
            row = array[tuple(at % size for at, size in zip(place, array.shape, strict=False))]
            return row.compute() if is_lazy(row) else row

        fields: dict[str, Any] = {name: tuple(map(picked, getattr(self, name))) for name in ("own_t", "sigma_t")}
        one = dataclasses.replace(self, Y=picked(self.Y), sigma=picked(self.sigma), **fields)
        if one.own_t and (missing := np.isnan(one.side_by_side(one.own_t, 0, 1)[0]).any(axis=0)).any():
            one = one.at_points(~missing)
        return one

    def at_points(self, chosen: Any) -> "Curves":
        """The same curves at the points that a mask chooses."""
        columns = np.ones(self.Y.shape[-1], bool) if self.columns is None else self.columns.copy()
        columns[columns] = chosen
        t = (
            self.shared_t
            if self.own_t or point_axis(self.shared_t, chosen.size) is None
            else at_points(self.shared_t, chosen)
        )
        return dataclasses.replace(
            self, columns=columns, shared_t=t, gaps=None if self.gaps is None else self.gaps[chosen]
        )

    def fault(self, curve: int, faults_of_noise: Callable[[Any, Array], list[Fault]]) -> str:
        """In words, why a curve's data cannot be fitted."""
        Y, sigma, T = self.chunk(curve, curve + 1)
        y = Y[0]
        spread = np.ones(self.points) if sigma is None else sigma[0]
        gaps = self.gaps if T is None else np.isnan(T[0]).any(axis=0)
        missing = [("t", gaps), ("y", np.isnan(y)), ("sigma", np.isnan(spread))]
        wrong = [Fault("y", y, np.isinf(y)), *faults_of_noise(y, spread)]
        if self.sigma_t:
            for errors in self.side_by_side(self.sigma_t, curve, curve + 1)[0]:
                missing.append(("sigma_t", np.isnan(errors)))
                wrong.append(
                    Fault(
                        "sigma_t", errors, (errors < 0) | np.isinf(errors), "; it must be finite, or 0 for an exact t"
                    )
                )
        if self.sigma_t:
            exact = (spread == 0) & ~self.side_by_side(self.sigma_t, curve, curve + 1)[0].any(axis=0)
            wrong.append(Fault("sigma", spread, exact, ", and so is sigma_t; one of them must be positive"))
        checks = [Fault(name, None, flags, _OMIT) for name, flags in missing if flags is not None]
        counted = ~np.isposinf(spread)
        for name, values, flags, advice in checks + wrong:
            if values is None and self.nan_policy == "omit":
                counted &= ~flags
            elif (where := np.flatnonzero(flags & counted)).size:
                place = where[0] if self.columns is None else np.flatnonzero(self.columns)[where[0]]
                more = f" (and {where.size - 1} more)" if where.size > 1 else ""
                return f"{name} is {'NaN' if values is None else values[where[0]]} at point {place}{more}{advice}"
        return "sigma is too small or too large for float64"
