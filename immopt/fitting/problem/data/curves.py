"""The data of one curve or many, read a chunk at a time so that a large array is never copied whole.

A point that is left out keeps its place, with an infinite sigma, so the model sees all of t. Only a point whose t is
itself missing is taken away.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from immopt.base.inputs import FLOAT, real_array
from immopt.compiler.jit import Array, Indices
from immopt.fitting.problem.data.arrays import (
    Mask,
    Predictors,
    Source,
    Values,
    at_points,
    by_point,
    has_nan,
    is_lazy,
    point_axis,
)
from immopt.fitting.problem.data.ragged import Ragged
from immopt.fitting.problem.data.whitening import Whitening, cholesky_factor

_OMIT = "; pass nan_policy='omit' to leave such points out"


class Fault(NamedTuple):
    """Where the values of one argument are impossible, and why."""

    name: str
    values: Values | None  # None for NaN.
    flags: Mask
    advice: str = ""


class Chunk(NamedTuple):
    """Some curves, with a row for each."""

    Y: Values
    sigma: Array | None  # Infinite where a point is left out.
    T: Array | None  # Their own predictors, with an axis over those in the middle.


def fits(shape: tuple[int, ...], full: tuple[int, ...]) -> bool:
    """Whether an array of this shape broadcasts to the full one."""
    if shape in ((), full):
        return True
    return len(shape) <= len(full) and all(a in (1, b) for a, b in zip(shape[::-1], full[::-1], strict=False))


def rows(array: Source, shape: tuple[int, ...], first: int, last: int) -> Values:
    """Curves `first` to `last` of an array that broadcasts to this shape, in double precision, NaN if masked."""
    if type(array) is ndarray and array.dtype is FLOAT and len(shape) == 1:
        return array[None] if array.shape == shape else array.reshape(1, 1).repeat(shape[0], 1)
    if np.ma.isMaskedArray(array):
        return np.where(rows(array.mask, shape, first, last), np.nan, rows(array.data, shape, first, last))
    array = np.broadcast_to(array, shape)
    if len(shape) <= 2 or array.flags.c_contiguous:
        chunk = array.reshape(-1, shape[-1])[first:last]
    else:
        chunk = array[np.unravel_index(np.arange(first, last), shape[:-1])]
    return chunk.astype(complex if chunk.dtype.kind == "c" else float, copy=False)


def in_memory(array: Source) -> Values:
    if isinstance(array, Ragged):
        return array.padded()
    return array.compute() if is_lazy(array) else array


def picked(array: Source, shape: tuple[int, ...], chosen: Indices | int) -> Values:
    """The rows of some curves, or the row of one, of a batch in this shape. What all curves share stays as it is."""
    if isinstance(array, Ragged):
        found = array.padded(np.atleast_1d(chosen))
        return found if np.ndim(chosen) else found[0]
    if array.ndim < 2:
        return in_memory(array)
    places = np.unravel_index(chosen, shape)[1 - array.ndim :]
    places = tuple(place % size for place, size in zip(places, array.shape, strict=False))
    if not (is_lazy(array) and np.ndim(chosen)):
        return in_memory(array[places])

    import dask

    parts = dask.compute(*(array[place] for place in zip(*places, strict=True)))
    return np.ma.stack(parts) if any(map(np.ma.isMaskedArray, parts)) else np.stack(parts)


@dataclasses.dataclass
class Curves:
    Y: Source  # The last axis runs over the points.
    sigma: Source = None  # An array that broadcasts to Y.
    shared_t: Predictors = None  # t if it is the same for all curves.
    nan_policy: str | None = None
    own_t: tuple[Source, ...] = ()  # Or else the predictors, each of which broadcasts to Y,
    several: bool = False  # and whether the model takes them in rows.
    sigma_t: tuple[Source, ...] = ()  # One for each of `own_t`.
    whitening: Whitening | None = None
    covariance: Array | None = None  # Of the points that are there for the model.
    columns: Mask | None = None  # The points that are there for the model, if not all are.
    gaps: Mask | None = None  # Those whose shared t is NaN, and which spoil every curve.
    is_in_order: bool = False  # The points are known to be in the order of t.

    def __post_init__(self) -> None:
        shape = self.Y.shape
        self.shape: tuple[int, ...] = shape[:-1]  # Of the batch.
        self.count = math.prod(self.shape)
        self.points: int = shape[-1] if self.columns is None else int(self.columns.sum())
        self.parts = 2 if self.Y.dtype.kind == "c" else 1  # The real numbers in a point.

    def checked(self, covariance: Array | None) -> "Curves":
        """Complete curves whose arrays are in their final shapes."""
        if self.nan_policy not in (None, "raise", "omit"):
            raise ValueError(f"nan_policy must be None, 'raise' or 'omit', not {self.nan_policy!r}")
        self._find_gaps()
        if covariance is not None:
            self._correlate(covariance)
        elif self.parts == 2:
            self.whitening = Whitening(True)
        return self

    def _find_gaps(self) -> None:
        t = self.shared_t
        m = self.Y.shape[-1]
        if type(t) is ndarray and (t.dtype.kind not in "fc" or not has_nan(t)):
            return
        masked = None
        if np.ma.isMaskedArray(t) and t.dtype.names is None:
            masked = np.ma.getmaskarray(t)
            t = self.shared_t = t.filled(np.nan)
        if type(t) is ndarray and t.dtype.kind in "fc":
            missing = np.isnan(t)
        elif hasattr(t, "isna"):
            missing = t.isna()
        else:
            return
        if (axis := point_axis(t, m)) is None:
            return

        gaps = by_point(missing, m, axis)
        dropped = np.zeros(m, bool) if masked is None else by_point(masked, m, axis)
        if self.nan_policy == "omit":
            dropped = gaps
        if dropped.any():
            self.columns = ~dropped
            self.shared_t = at_points(t, ~dropped)
            gaps = gaps[~dropped]
            self.points = gaps.size
        if gaps.any():
            self.gaps = gaps

    def _correlate(self, covariance: Array) -> None:
        if self.columns is not None:
            covariance = covariance[np.ix_(self.columns, self.columns)]
        self.covariance = covariance
        kept = ~np.isposinf(covariance.diagonal())
        if self.count == 1:
            Y, sigma, _ = self.chunk(0, 1)
            if self.nan_policy == "omit":
                kept &= ~np.isnan(Y[0]) & ~np.isnan(covariance.diagonal())
            if sigma is not None:
                kept &= ~np.isinf(sigma[0])
        elif self.nan_policy == "omit" or np.ma.isMaskedArray(self.Y):
            raise ValueError("with a covariance matrix as sigma, points cannot be left out curve by curve")
        factor = cholesky_factor(covariance[np.ix_(kept, kept)])
        self.whitening = Whitening(self.parts == 2, factor, slice(None) if kept.all() else kept)

    @property
    def is_correlated(self) -> bool:
        return self.whitening is not None and self.whitening.factor is not None

    @property
    def is_lazy(self) -> bool:
        return type(self.Y) is not ndarray and is_lazy(self.Y)

    @property
    def masks(self) -> list[Source]:
        arrays = (self.Y, self.sigma, *self.own_t, *self.sigma_t)
        special = [array for array in arrays if array is not None and type(array) is not ndarray]
        return [np.ma.getmask(array) for array in special if np.ma.isMaskedArray(array)]

    def rows(self, array: Source, first: int, last: int) -> Values:
        chunk = rows(array, self.Y.shape, first, last)
        return chunk if self.columns is None else chunk[:, self.columns]

    def first(self, array: Source) -> Values:
        """A copy of the first curve's row."""
        if type(array) is ndarray and array.dtype is FLOAT and array.shape == (self.points,):
            return array.copy()
        return self.rows(array, 0, 1)[0].copy()

    def per_point(self, values: Values, name: str) -> Values:
        """Something that the user has given for each point, at those that the model sees."""
        if values.size != self.Y.shape[-1]:
            raise ValueError(f"{name} must have an entry for each of the {self.Y.shape[-1]} points, not {values.size}")
        return values if self.columns is None else values[self.columns]

    def side_by_side(self, arrays: tuple[Source, ...], first: int, last: int) -> Array:
        """An array for each predictor, with an axis over curves, one over predictors and one over points."""
        together = np.empty((last - first, len(arrays), self.points))
        for k, part in enumerate(arrays):
            together[:, k] = real_array(self.rows(part, first, last), "t")
        return together

    def chunk(self, first: int, last: int) -> Chunk:
        Y = self.rows(self.Y, first, last)
        if self.sigma is self.gaps is self.whitening is None and not self.own_t and type(self.Y) is ndarray:
            return Chunk(Y, None, None)
        sigma = None if self.sigma is None else self.rows(self.sigma, first, last)
        if self.gaps is not None:
            Y = np.where(self.gaps, np.nan, Y)
        if masks := self.masks:
            masked = np.any([self.rows(mask, first, last) for mask in masks], axis=0)
            sigma = np.where(masked, np.inf, 1.0 if sigma is None else sigma)
        if self.whitening and not isinstance(self.whitening.kept, slice):
            sigma = np.where(self.whitening.kept, 1.0, np.inf)[None]
        return Chunk(Y, sigma, self.side_by_side(self.own_t, first, last) if self.own_t else None)

    def for_all_parts(self, order: Indices) -> Indices:
        """From an order of the points, that of the real numbers. The imaginary parts come after the real ones."""
        if self.parts == 1:
            return order
        return np.concatenate([order, order + self.points], axis=-1)

    def t_from(self, own: Predictors) -> Predictors:
        """t for the model, from a curve's own predictors in rows."""
        return own if self.several else own[0]

    def first_t(self) -> Predictors:
        """t for the model, of the first curve."""
        if not self.own_t:
            return self.shared_t
        return self.t_from(self.side_by_side(self.own_t, 0, 1)[0])

    def sigma_at(self, kept: Mask) -> Array | float:
        """Of a single curve, at the points that a mask chooses."""
        sigma = self.chunk(0, 1).sigma
        return 1.0 if sigma is None else sigma[0, kept]

    def with_readings(self, kept: Mask, readings: Values) -> "Curves":
        """Curves like this single one, each with a row of new readings at the points that are kept."""
        Y = np.zeros((len(readings), kept.size), self.Y.dtype)
        Y[:, kept] = readings
        sigma = self.chunk(0, 1).sigma
        return dataclasses.replace(self, Y=Y, sigma=None if sigma is None else sigma[0])

    def mapped(self, function: Callable[[Source], Source]) -> "Curves":
        """With this applied to Y, and to each array that goes with Y."""
        return dataclasses.replace(
            self,
            Y=function(self.Y),
            sigma=None if self.sigma is None else function(self.sigma),
            own_t=tuple(map(function, self.own_t)),
            sigma_t=tuple(map(function, self.sigma_t)),
        )

    def groups(self) -> list[Indices]:
        """If the curves are of unequal length, those that are to be fitted together."""
        return self.Y.groups() if type(self.Y) is Ragged else []

    def take(self, chosen: Indices) -> "Curves":
        """These curves, in memory and in one row."""
        some = self.mapped(lambda array: picked(array, self.shape, chosen))
        return some if self.shape else dataclasses.replace(some, Y=some.Y[None])

    def one(self, k: int) -> "Curves":
        """Curve k alone."""
        one = self.mapped(lambda array: picked(array, self.shape, k))
        if one.own_t and (missing := np.isnan(one.side_by_side(one.own_t, 0, 1)[0]).any(axis=0)).any():
            return one.at_points(~missing)
        return one

    def at_points(self, chosen: Mask) -> "Curves":
        """The same curves at the points that a mask chooses."""
        columns = np.ones(self.Y.shape[-1], bool) if self.columns is None else self.columns.copy()
        columns[columns] = chosen
        t = self.shared_t
        if not self.own_t and point_axis(t, chosen.size) is not None:
            t = at_points(t, chosen)
        gaps = None if self.gaps is None else self.gaps[chosen]
        return dataclasses.replace(self, columns=columns, shared_t=t, gaps=gaps)

    def refuse_nan(self, failed: Iterable[int]) -> None:
        """Raise if one of these curves of a batch has failed for a NaN, and the user has asked for that."""
        if self.nan_policy != "raise":
            return
        for k in failed:
            if "is NaN" in self.take(np.array([k])).fault(lambda y, sigma: []):
                place = tuple(map(int, np.unravel_index(k, self.shape)))
                raise ValueError(f"curve {place} holds NaN, and nan_policy is 'raise'")

    def fault(self, faults_of_noise: Callable[[Values, Array], list[Fault]]) -> str:
        """In words, why the first curve's data cannot be fitted."""
        Y, sigma, T = self.chunk(0, 1)
        y = Y[0]
        spread = np.ones(self.points) if sigma is None else sigma[0]
        gaps = self.gaps if T is None else np.isnan(T[0]).any(axis=0)
        missing = [("t", gaps), ("y", np.isnan(y)), ("sigma", np.isnan(spread))]
        wrong = [Fault("y", y, np.isinf(y)), *faults_of_noise(y, spread)]
        if self.sigma_t:
            errors = self.side_by_side(self.sigma_t, 0, 1)[0]
            for row in errors:
                missing.append(("sigma_t", np.isnan(row)))
                wrong.append(
                    Fault("sigma_t", row, (row < 0) | np.isinf(row), "; it must be finite, or 0 for an exact t")
                )
            exact = (spread == 0) & ~errors.any(axis=0)
            wrong.append(Fault("sigma", spread, exact, ", and so is sigma_t; one of them must be positive"))

        counted = ~np.isposinf(spread)
        checks = [Fault(name, None, flags, _OMIT) for name, flags in missing if flags is not None]
        for name, values, flags, advice in checks + wrong:
            if values is None and self.nan_policy == "omit":
                counted &= ~flags
            elif (where := np.flatnonzero(flags & counted)).size:
                place = where[0] if self.columns is None else np.flatnonzero(self.columns)[where[0]]
                value = "NaN" if values is None else values[where[0]]
                more = f" (and {where.size - 1} more)" if where.size > 1 else ""
                return f"{name} is {value} at point {place}{more}{advice}"
        return "sigma is too small or too large for float64"
