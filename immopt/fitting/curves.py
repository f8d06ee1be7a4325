"""The data of many curves, read a chunk at a time so that a large array is never copied whole."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from immopt.core.inputs import real_array
from immopt.fitting.observations import numbers, predictors


def as_stored(value: Any, name: str) -> Any:
    """An array as it is, whatever its dtype, and anything else converted."""
    if not (isinstance(value, np.ndarray) or is_lazy(value)) or value.dtype.kind == "O":
        return numbers(value, name)
    if value.dtype.kind not in "fiubc":
        raise ValueError(f"{name} is not numeric: its dtype is {value.dtype}")
    return np.asarray(value) if isinstance(value, np.matrix) else value


def is_lazy(value: Any) -> bool:
    return hasattr(value, "map_blocks") and hasattr(value, "chunksize")


def fits(shape: tuple[int, ...], full: tuple[int, ...]) -> bool:
    """Whether an array of this shape broadcasts to the full one."""
    return len(shape) <= len(full) and all(a in (1, b) for a, b in zip(shape[::-1], full[::-1], strict=False))


def rows(array: Any, shape: tuple[int, ...], first: int, last: int) -> Any:
    """Curves `first` to `last` of an array that broadcasts to this shape, in double precision, NaN if masked."""
    if np.ma.isMaskedArray(array):
        return np.where(rows(array.mask, shape, first, last), np.nan, rows(array.data, shape, first, last))
    array = np.broadcast_to(array, shape)
    if len(shape) <= 2 or array.flags.c_contiguous:
        chunk = array.reshape(-1, shape[-1])[first:last]
    else:
        chunk = array[np.unravel_index(np.arange(first, last), shape[:-1])]
    return chunk.astype(complex if chunk.dtype.kind == "c" else float, copy=False)


@dataclass
class Curves:
    Y: Any
    sigma: Any  # None, or an array that broadcasts to Y.
    shared_t: Any = None  # t if it is the same for all curves;
    own_t: tuple[Any, ...] = ()  # or else the predictors, each of which broadcasts to Y,
    several: bool = False  # and whether the model takes them in rows.

    @classmethod
    def checked(cls, t: Any, Y: Any, sigma: Any) -> "Curves":
        shape, m = Y.shape, Y.shape[-1]
        if sigma is not None and not fits(sigma.shape, shape):
            raise ValueError(f"sigma has shape {sigma.shape}, which does not broadcast to Y's {shape}")
        if isinstance(t, tuple) and t and np.ndim(t[0]):
            parts = tuple(as_stored(part, "t") for part in t)
            if not all(fits(part.shape, shape) for part in parts):
                raise ValueError(f"the predictors have shapes {[part.shape for part in parts]}, and Y has {shape}")
            if any(part.shape != (m,) for part in parts):
                return cls(Y, sigma, own_t=parts, several=True)
        else:
            t = t if isinstance(t, np.ndarray) or is_lazy(t) else predictors(t)
            if np.ma.isMaskedArray(t) and t.shape == (m,):  # Masks are read curve by curve.
                return cls(Y, sigma, own_t=(t,))
            if not hasattr(t, "columns") and np.ndim(t) == len(shape) > 1 and fits(t.shape, shape) and t.shape[-1] == m:
                return cls(Y, sigma, own_t=(as_stored(t, "t"),))
        t = predictors(t)
        if type(t) is np.ndarray and m not in t.shape[-1:] + t.shape[:1] * (t.ndim > 1):
            raise ValueError(f"t has shape {t.shape} and Y has {shape}; Y's last axis must run over the points")
        return cls(Y, sigma, t)

    @property
    def count(self) -> int:
        return math.prod(self.Y.shape[:-1])

    def chunk(self, array: Any, first: int, last: int) -> Any:
        return rows(array, self.Y.shape, first, last)

    def own_rows(self, first: int, last: int) -> Any:
        """The predictors of these curves, side by side."""
        return np.hstack([real_array(self.chunk(part, first, last), "t") for part in self.own_t])

    def t_from(self, row: Any) -> Any:
        """t for the model, from a curve's row of predictors."""
        if not self.own_t:
            return self.shared_t
        return row.reshape(len(self.own_t), -1) if self.several else row

    def masked(self, first: int, last: int) -> Any:
        """Which points of these curves are masked in any array, or None if no array has a mask."""
        masks = [a.mask for a in (self.Y, self.sigma, *self.own_t) if np.ma.isMaskedArray(a)]
        return np.any([self.chunk(mask, first, last) for mask in masks], axis=0) if masks else None
