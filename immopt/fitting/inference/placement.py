"""How to get the fitted curve at other t than the data's.

Most models give each value from its own t alone, and are simply called. Others read all of t: a convolution takes its
spacing, and a differential equation its start. Called with other t, they would give a curve that is not the fit.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from immopt.compiler.interrupts import absorb
from immopt.compiler.jit import Array, Indices
from immopt.fitting.inference.solution import Solution
from immopt.fitting.problem.data.arrays import Predictors, Values, in_unit, point_axis, predictors, unit_of

_SAME = 1e-5  # Of the largest value. A solver's own error is less.
_ALIKE = 1e-2  # Of the range, by which a curve on a finer grid may differ.
_TRIED = 32  # Points that are tried alone.


class Placement(NamedTuple):
    t: Predictors  # What the model is called with,
    pick: Callable[[Values], Values]  # and how the wanted values are taken from its own.
    asked: Predictors = None  # The t that was asked for, as numbers.
    is_interpolated: bool = False


def _converted(solution: Solution, t: Predictors) -> tuple[Predictors, bool]:
    """t for the model, and whether it is a single point."""
    if type(solution.t) is not np.ndarray:
        return t, False
    if unit_of(t) is not None and solution.t_unit is not None:
        t = in_unit(t, solution.t_unit, "t", "the data's t")
    t = predictors(t)
    data = solution.t
    if np.ma.isMaskedArray(t):
        t = t.filled(np.nan)
    if type(t) is not np.ndarray:
        return t, False
    if data.ndim == 2 and t.ndim == 1 and data.size > solution.y.size and t.size == data.size // solution.y.size:
        return (t[:, None] if data.shape[1] == solution.y.size else t[None]), True  # One value of each predictor.
    return np.atleast_1d(t), t.ndim == 0


def _at_the_data(solution: Solution) -> Placement:
    def pick(values: Values) -> Values:
        if solution.kept.all():
            return values
        shape = [-1 if size > 1 else 1 for size in values.shape] if values.size in values.shape else -1
        return values.reshape(-1)[solution.kept].reshape(shape)  # A column stays a column.

    return Placement(solution.t, pick)


class _Probe:
    """The fitted model of one predictor. The last axis of what it returns runs over the points."""

    def __init__(self, solution: Solution) -> None:
        self.problem = solution.problem
        self.parameters = solution.varied
        self.t = solution.t
        values = self.problem.values(self.t, self.parameters)
        self.axis: Any = point_axis(values, self.t.size) if values.ndim else None
        self.fitted: Any = None if self.axis is None else np.moveaxis(values, self.axis, -1)

    def __call__(self, t: Array) -> Values | None:
        try:
            values = np.moveaxis(self.problem.values(t, self.parameters), self.axis, -1)
        except Exception as error:
            absorb(error)
            return None
        if values.shape[-1] == t.size:
            return values
        return None

    def holds(self, t: Array, found: Indices | slice, known: Indices | slice) -> bool:
        """Whether the values at the places `found` of this t are the fitted ones at the places `known`."""
        values = self(t)
        expected = self.fitted[..., known]
        size = abs(expected[np.isfinite(expected)]).max(initial=0)
        return values is not None and np.allclose(values[..., found], expected, 0, _SAME * size, equal_nan=True)

    def interpolated(self, t: Array, values: Values) -> Values:
        order = np.argsort(self.t)
        return np.apply_along_axis(lambda row: np.interp(t, self.t[order], row[order], np.nan, np.nan), -1, values)


def _unions(data: Array, t: Array) -> Iterator[tuple[Array, Indices]]:
    """Ways to put both into one call, each with the places of the data's points and then of the new ones."""
    both = np.concatenate([data, t])
    yield both, np.arange(both.size)
    yield np.unique(both, return_inverse=True)


def _for_whole_curves(solution: Solution, t: Array) -> Placement | None:
    """None if the model can be called with t as it is."""
    probe = _Probe(solution)
    m = solution.t.size
    if probe.axis is None or np.array_equal(t, probe.t):
        return None
    tried = np.unique(np.linspace(m // 3, m - 2, min(_TRIED, m // 2)).astype(int))
    if m < 3 or probe.holds(probe.t[tried], slice(None), tried):
        return None
    for union, places in _unions(probe.t, t.reshape(-1)):
        again = np.concatenate([probe.t, probe.t[tried]])
        by_place = union.size != m + t.size or (union[:m] != probe.t).any() or probe.holds(again, slice(m, None), tried)
        if by_place and probe.holds(union, places[:m], slice(None)):
            chosen = places[m:].reshape(t.shape)
            return Placement(union, lambda values: values.take(chosen, probe.axis))  # noqa: B023
    direct = probe(t.reshape(-1))
    expected = probe.interpolated(t.reshape(-1), probe.fitted)
    if direct is None:
        return None  # The call will tell why.
    inside = np.isfinite(expected)
    slack = abs(np.diff(probe.fitted[..., np.argsort(probe.t)], 2)).max() / 4
    if inside.any() and (abs(direct - expected)[inside] <= _ALIKE * np.ptp(abs(probe.fitted)) + slack).all():
        return None

    def pick(values: Values) -> Values:
        found = probe.interpolated(t, np.moveaxis(values, probe.axis, -1))
        if t.ndim == 1:
            return np.moveaxis(found, -1, probe.axis)
        return found

    return Placement(probe.t, pick, is_interpolated=True)


def place(solution: Solution, t: Predictors) -> Placement:
    """For the data's own t if that is None. The solution's functions must have been loaded."""
    if t is None:
        return _at_the_data(solution)
    t, single = _converted(solution, t)
    data = solution.t
    with np.errstate(all="ignore"):
        numbers = type(t) is type(data) is np.ndarray and data.ndim == 1 and t.dtype == data.dtype == float
        found = (numbers and _for_whole_curves(solution, t)) or Placement(t, lambda values: values)
    if single:
        return found._replace(pick=lambda values: (one := found.pick(values))[0 if one.size == 1 else ...], asked=t)
    return found._replace(asked=t)
