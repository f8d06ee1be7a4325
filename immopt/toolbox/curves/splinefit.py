"""Fitting a cubic spline: the checks, the end conditions, and the result."""

from typing import Any

import numpy as np

from immopt.base.inputs import BadValue, finite, finite_vector, is_empty, real_array
from immopt.base.warnings import warn
from immopt.compiler.jit import Array
from immopt.toolbox.curves import banded, bsplines, reduction
from immopt.toolbox.curves.spline import Spline

_SINGULAR = 1e-13  # For a diagonal entry of the unweighted factor, whose rows have a length near 1.


class _Failure(Exception):
    """A `fail` code, and its cause in words."""


def _knots(x: Any) -> Array:
    try:
        x = finite_vector(x, "x").copy()
    except BadValue as error:
        raise _Failure(1, str(error)) from None
    if x.size < 2:
        raise _Failure(1, "x must hold at least 2 knots")
    falls = np.flatnonzero(x[1:] < x[:-1])
    if falls.size:
        k = falls[0]
        raise _Failure(2, f"the knots are not in increasing order: x[{k}] = {x[k]:g}, x[{k + 1}] = {x[k + 1]:g}")
    return x


def _table(tyw: Any) -> Array:
    try:
        table = real_array([] if tyw is None else tyw, "tyw")
    except BadValue as error:
        raise _Failure(3, str(error)) from None
    if table.ndim != 2 or table.shape[1] not in (2, 3):
        raise _Failure(4, f"tyw must have the columns t, y and perhaps w, but has shape {table.shape}")
    return np.require(table, requirements=["C", "W"])


def _end_matrix(D: Any) -> Array | None:
    """D as a 2 × 4 matrix, or None for a periodic spline."""
    if is_empty(D):
        return np.zeros((2, 4))
    try:
        D = finite(real_array(D, "D"), "D")
    except BadValue as error:
        raise _Failure(7, str(error)) from None
    if D.size == 1:
        return None if D.item() == 1 else np.array([[0.0, 0, 1, 0]] * 2)
    if D.shape != (2, 4):
        raise _Failure(7, f"D must be a scalar or 2 by 4, but has shape {D.shape}")
    return D


def _conditions(D: Array | None, knots: Array) -> Array:
    """The end conditions as rows: factors of the first and last three coefficients, and the right side."""
    ends = min(6, knots.size - 4)
    left, right = np.zeros((2, 3, ends + 1))
    left[:, :3] = bsplines.end_derivatives(knots)
    right[:, ends - 3 : ends] = bsplines.end_derivatives(knots[::-1])[:, ::-1]
    if D is None:
        return left - right
    rows = np.array([D[0, :3] @ left, D[1, :3] @ right])
    rows[:, -1] = D[:, 3]
    return rows[D[:, :3].any(axis=1)]


def _eliminate(rows: Array) -> tuple[Array, Array]:
    """Z and the offset with which c_ends = offset + Zv meets the conditions, by Gauss-Jordan elimination."""
    ends, tied = rows.shape[1] - 1, []
    rows = rows / abs(rows[:, :-1]).max(axis=1, keepdims=True, initial=5e-324)
    for row in rows:
        j = abs(row[:-1]).argmax()
        if not abs(row[j]) > _SINGULAR:
            raise _Failure(7, "the end conditions in D contradict or repeat each other")
        pivot = row / row[j]
        rows -= np.outer(rows[:, j], pivot)
        row[:] = pivot
        tied.append(j)
    free = [j for j in range(ends) if j not in tied]
    Z, offset = np.eye(ends)[:, free], np.zeros(ends)
    Z[tied], offset[tied] = -rows[:, free], rows[:, -1]
    return Z, offset


def _fit(tyw: Any, x: Any, D: Any) -> Spline:
    x = _knots(x)
    table = _table(tyw)
    active, outside, missing, ordered = reduction.survey(table, x[0], x[-1])
    if missing >= 0:
        raise _Failure(4, f"the ordinate in row {missing} is {table[missing, 1]}; give it the weight 0")
    if outside >= 0:
        raise _Failure(3, f"t = {table[outside, 0]} in row {outside} is outside the knots, [{x[0]}, {x[-1]}]")
    D = _end_matrix(D)
    unknowns = x.size + 2 - (3 if D is None else int(D[:, :3].any(axis=1).sum()))
    if active < unknowns:
        raise _Failure(5, f"too few active data points: {active} for {unknowns} free coefficients")
    if x[0] == x[1] or x[-2] == x[-1]:
        raise _Failure(6, "an end knot is repeated")

    knots = np.concatenate([x[[0, 0, 0]], x, x[[-1, -1, -1]]])
    Z, offset = _eliminate(_conditions(D, knots))
    if not ordered:
        given, table = table, np.empty_like(table)
        reduction.group(given, x, np.empty(len(table), np.int64), np.zeros(x.size, np.int64), table)
    data = reduction.Reduction(knots=knots.size)
    data.knots[:] = knots
    reduction.reduce(data, table)
    s = banded.Banded(count=x.size + 2, free=Z.shape[1])
    s.Z[:], s.offset[:] = Z, offset
    if not banded.factorize(s, data.pattern) > _SINGULAR:
        empty = np.flatnonzero((data.distinct == 0) & (x[1:] > x[:-1]))
        hint = f"; the first interval without data is [{x[empty[0]]:g}, {x[empty[0] + 1]:g}]" if empty.size else ""
        raise _Failure(6, f"the Schoenberg-Whitney conditions fail: some knots have too few points near{hint}")
    banded.factorize(s, data.equations)
    banded.solve(s)
    if not np.isfinite(s.c).all():
        raise _Failure(4, "the weighted ordinates are beyond the range of float64, so rescale them")

    pp = np.empty((np.count_nonzero(x[1:] > x[:-1]) + 1, 5))
    bsplines.piecewise(knots, s.c, pp)
    sdy = float(abs(s.T[-1, -1]) / np.sqrt(active - unknowns)) if active > unknowns else 0.0
    sdc = sdy * np.sqrt(np.maximum(s.variance, 0))
    return Spline(fail=0, x=x, c=s.c.copy(), pp=pp.T.copy(), sdy=sdy, sdc=sdc, message="No problems")


def splinefit(tyw: Any, x: Any, D: Any = None) -> Spline:
    """The cubic spline that fits data best by weighted least squares, or interpolates them.

    Parameters
    ----------
    tyw : array_like
        Columns t, y and perhaps weights, which multiply the residuals, in any order of t. Rows whose weight
        is not finite and positive are dropped.
    x : array_like
        The knots, in increasing order. Inner ones may repeat.
    D : array_like, optional
        1 for a periodic spline, and any other scalar for a natural one. A 2 × 4 matrix sets
        ``D[k, 0]·s + D[k, 1]·s′ + D[k, 2]·s″ = D[k, 3]`` at the first knot (k = 0) and the last (k = 1).

    Returns
    -------
    Spline
        Its `fail` is 1 for a bad x, 2 for unordered knots, 3 for a t outside them, 4 for missing ordinates,
        5 for too few points, 6 if the Schoenberg-Whitney conditions fail, and 7 for a bad D.

    Notes
    -----
    A row of D that starts with three zeros sets nothing. Time and memory grow in proportion to the points.

    Examples
    --------
    >>> from immopt import load, splinefit
    >>> S = splinefit(load("efit1"), [0, 0.2, 0.5, 0.9])
    >>> print(f"{S(0.25):.3f} {S.sdy:.3f}")
    0.329 0.015
    """
    try:
        with np.errstate(all="ignore"):
            return _fit(tyw, x, D)
    except _Failure as failure:
        code, cause = failure.args
    warn(f"splinefit: {cause} (fail = {code})")
    none = np.empty(0)
    return Spline(fail=code, x=none, c=none, pp=np.empty((5, 0)), sdy=np.nan, sdc=none, message=cause)
