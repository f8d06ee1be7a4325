"""A fitted cubic spline, and its values and derivatives."""

import math
from typing import Any

import numpy as np

from immopt.base.inputs import is_empty, real_array, real_scalar
from immopt.compiler.jit import Array
from immopt.toolbox.driver.results import Struct
from immopt.toolbox.driver.structs import as_struct


class Spline(Struct):
    """What `splinefit` returns. Call it as ``S(t)``, or ``S(t, d)`` for a derivative.

    Attributes
    ----------
    fail : int
        0 if the fit succeeded. Otherwise `message` says why not, and the other fields are empty.
    x : ndarray
        The knots.
    c, sdc : ndarray
        The ``len(x) + 2`` coefficients of the cubic B-splines, and their standard deviations.
    pp : ndarray
        A column for each distinct knot: the knot, and s, s′, s″/2 and s‴/6 to its right.
    sdy : float
        The estimated standard deviation of the weighted data.

    Notes
    -----
    `sdy` is 0 when the spline interpolates. ``S.to_bspline()`` converts it to `scipy.interpolate.BSpline`.
    """

    def __call__(self, t: Any, d: int = 0) -> Any:
        return splinedif(self, t, d) if d else splineval(self, t)

    def to_bspline(self) -> Any:
        """The same spline as a `scipy.interpolate.BSpline`. Outside the knots that continues the cubics."""
        from scipy.interpolate import BSpline

        _pieces(self, "to_bspline")
        return BSpline(np.pad(self.x, 3, mode="edge"), self.c.copy(), 3)


def _pieces(S: Any, name: str) -> Array:
    if not isinstance(S := as_struct(S), Struct):
        raise TypeError(f"{name}: S must be what splinefit returns, not a {type(S).__name__}")
    if S.fail:
        raise ValueError(
            f"{name}: there is no spline, since splinefit failed with code {S.fail}: {getattr(S, 'message', '')}"
        )
    return S.pp


def _evaluate(pp: Array, t: Array, d: int) -> Any:
    """Derivative d by Horner's rule. At a knot the piece to its left applies, and outside there is no cubic."""
    piece = np.maximum(np.searchsorted(pp[0], t) - 1, 0)
    u = t - pp[0].take(piece)
    value = np.where(u < 0, 0.0, math.perm(3, d) * pp[4].take(piece))
    for power in range(2, d - 1, -1):
        value = value * u + math.perm(power, d) * pp[power + 1].take(piece)
    return np.where(np.isnan(t), np.nan, value)[()]


def splineval(S: Any, t: Any) -> Any:
    """The values of a spline, in the shape of t. The two arguments may come in either order.

    Outside the knots, the parabola with the value, slope and curvature of the nearest end continues it.

    Examples
    --------
    >>> from immopt import splinefit, splineval
    >>> S = splinefit([[0, 0], [1, 1], [2, 8], [3, 27]], [0, 3])
    >>> splineval(S, [1.5]).round(6)
    array([3.375])
    """
    if isinstance(as_struct(t), Struct):
        S, t = t, S
    return _evaluate(_pieces(S, "splineval"), real_array(t, "splineval: t"), 0)


def splinedif(S: Spline, t: Any, d: Any = 1) -> Any:
    """Derivative number d of a spline, in the shape of t. ValueError is raised for a t outside the knots.

    Notes
    -----
    At a knot, the piece on its left applies.

    Examples
    --------
    >>> from immopt import splinedif, splinefit
    >>> S = splinefit([[0, 0], [1, 1], [2, 8], [3, 27]], [0, 3])
    >>> splinedif(S, [1, 2]).round(6)
    array([ 3., 12.])
    """
    pp, t = _pieces(S, "splinedif"), real_array(t, "splinedif: t")
    order = 1.0 if is_empty(d) else real_scalar(d, "splinedif: d")
    if not (order >= 0 and order.is_integer()):
        raise ValueError(f"splinedif: d must be a whole number from 0 up, not {d}")
    outside = (t < pp[0, 0]) | (t > pp[0, -1])
    if outside.any():
        raise ValueError(f"splinedif: t = {t[outside][0]} is outside the knots, [{pp[0, 0]}, {pp[0, -1]}]")
    return _evaluate(pp, t, int(min(order, 4)))
