"""The terms and backgrounds of which `fit_peaks` makes its model, and what is measured on a peak's curve."""

import inspect
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from immopt.models import shapes
from immopt.models.shapes import FWHM_OF_SIGMA, Number
from immopt.models.signatures import Function

# Results are stored with a `Shirley`, and with the backgrounds by their names.


class Shape(NamedTuple):
    function: Function
    share: Function  # Of the area to the left of t.
    names: tuple[str, ...]  # Of its parameters: the area, the position, and the others.
    widths: tuple[str, ...]  # Those that `common="width"` means,
    form: tuple[str, ...]  # and `common="shape"`.


_USUAL = ("area", "position", "fwhm")
SHAPES = {
    "gaussian": Shape(shapes.gaussian, shapes.gaussian_share, _USUAL, ("fwhm",), ()),
    "lorentzian": Shape(shapes.lorentzian, shapes.lorentzian_share, _USUAL, ("fwhm",), ()),
    "pseudo_voigt": Shape(shapes.pseudo_voigt, shapes.pseudo_voigt_share, (*_USUAL, "eta"), ("fwhm",), ("eta",)),
    "voigt": Shape(
        shapes.voigt, shapes.voigt_share, ("area", "position", "sigma", "gamma"), ("sigma", "gamma"), ("gamma",)
    ),
    "emg": Shape(shapes.emg, shapes.emg_share, ("area", "centre", "sigma", "tau"), ("sigma",), ("tau",)),
}


class Shirley:
    """A peak with its part of Shirley's background: `step` times the area of the peak that is to the right of t."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.function = SHAPES[name].function
        self.share = SHAPES[name].share

    @property
    def __signature__(self) -> inspect.Signature:
        names = ("t", *SHAPES[self.name].names, "step")
        return inspect.Signature([inspect.Parameter(name, inspect.Parameter.POSITIONAL_ONLY) for name in names])

    def __call__(self, t: Number, area: Number, *rest: Number) -> Number:
        return area * (self.function(t, 1.0, *rest[:-1]) + rest[-1] * (1 - self.share(t, *rest[:-1])))


def constant(middle: float, t: Number, base: Number) -> Number:
    return base


def line(middle: float, t: Number, base: Number, slope: Number) -> Number:
    return base + slope * (t - middle)


def quadratic(middle: float, t: Number, base: Number, slope: Number, curvature: Number) -> Number:
    return base + slope * (t - middle) + curvature * (t - middle) ** 2


BACKGROUNDS: dict[str, Function] = {"constant": constant, "line": line, "quadratic": quadratic, "shirley": constant}


def shape_of(term: Function) -> Shape:
    function = term.function if isinstance(term, Shirley) else term
    return next(shape for shape in SHAPES.values() if shape.function is function)


def _top(curve: Callable[[float], float], reach: float) -> float:
    """Of a skewed peak at 0. By the root of a difference, which has more digits than the maximum of the values."""
    from scipy.optimize import brentq

    h = 1e-4 * reach
    return brentq(lambda t: curve(t + h) - curve(t - h), -reach, 4 * reach, xtol=1e-14 * reach)


def measured(shape: Shape, area: float, place: float, *rest: float) -> tuple[float, float, float, float]:
    """The position of the top, the height, the full width at half of that, and the area."""
    from scipy.optimize import brentq

    def curve(t: float) -> float:
        return float(shape.function(np.float64(t), 1.0, 0.0, *rest))

    if shape.names[2] == "fwhm":
        return place, area * curve(0.0), abs(rest[0]), area
    top = _top(curve, min(rest[0] + rest[1], 2 * rest[0])) if shape.function is shapes.emg else 0.0
    reach = FWHM_OF_SIGMA * (rest[0] + rest[1])
    half = curve(top) / 2
    left, right = (brentq(lambda t: curve(t) - half, top, top + side, xtol=1e-14 * reach) for side in (-reach, reach))
    return place + top, 2 * area * half, right - left, area
