"""The derivatives of single functions, as nodes of a graph."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from immopt.models.machine import instructions as op

if TYPE_CHECKING:
    from immopt.models.graph import Graph

_ROOT = 1 / math.sqrt(math.pi)
# Beyond these arguments the two terms of a slope cancel, and a few terms of its asymptotic series are more accurate.
_FAR, _BESSEL_FAR = 30.0, 1e4
_SERIES = (1.0, 3.0, 15.0, 105.0, 945.0)
_TRIGAMMA_FAR = 12
_TRIGAMMA_SERIES = (1.0, 1 / 2, 1 / 6, 0.0, -1 / 30, 0.0, 1 / 42, 0.0, -1 / 30, 0.0, 5 / 66)


def _tanh_slope(g: Graph, x: int) -> int:
    """4e/(1 + e)² with e = exp(−2|x|), since 1 − tanh² cancels."""
    e = g.add(op.EXP, g.add(op.MUL, g.number(-2), g.add(op.ABS, x)))
    return g.add(op.DIV, g.add(op.MUL, g.number(4), e), g.square(g.add(op.ADD, g.number(1), e)))


def _beyond(g: Graph, limit: float, x: int, far: int, near: int) -> int:
    return g.add(op.WHERE, far, near, g.add(op.LESS, g.number(limit), x))


def _polynomial(g: Graph, coefficients: Sequence[float], u: int) -> int:
    """With the first coefficient that of u, and no constant."""
    value = g.number(0)
    for coefficient in reversed(coefficients):
        value = g.add(op.MUL, u, g.add(op.ADD, value, g.number(coefficient)))
    return value


def faddeeva_slope(g: Graph, a: int, b: int, re: int, im: int) -> tuple[int, int]:
    """w′ = 2i/√π − 2zw at z = a + ib, or far out its series −(i/√π)·Σ(2k − 1)!!·2uᵏ with u = 1/2z²."""
    near = (
        g.add(op.SUB, g.chain(b, im), g.chain(a, re)),
        g.add(op.SUB, g.number(_ROOT), g.add(op.ADD, g.chain(a, im), g.chain(b, re))),
    )
    square = g.add(op.ADD, g.square(a), g.square(b))
    c, d = g.add(op.DIV, a, square), g.add(op.DIV, b, square)
    u, v = g.chain(g.number(0.5), g.add(op.SUB, g.square(c), g.square(d))), g.negative(g.chain(c, d))
    x = y = g.number(0)
    for coefficient in reversed(_SERIES):
        x = g.add(op.ADD, x, g.number(_ROOT * coefficient))
        x, y = g.add(op.SUB, g.chain(x, u), g.chain(y, v)), g.add(op.ADD, g.chain(x, v), g.chain(y, u))
    # Below the real axis w also has the term 2·exp(−z²), which must have vanished.
    reach = g.add(op.WHERE, g.add(op.SUB, g.square(a), g.square(b)), square, g.add(op.LESS, b, g.number(0)))
    re, im = (_beyond(g, _FAR**2, reach, *parts) for parts in ((y, near[0]), (g.negative(x), near[1])))
    return g.add(op.ADD, re, re), g.add(op.ADD, im, im)


def _erfcx_slope(g: Graph, x: int, y: int) -> int:
    far = g.chain(g.number(_ROOT), _polynomial(g, _SERIES, g.add(op.DIV, g.number(-0.5), g.square(x))))
    return g.chain(g.number(2), _beyond(g, _FAR, x, far, g.add(op.SUB, g.chain(x, y), g.number(_ROOT))))


def _dawson_slope(g: Graph, x: int, y: int) -> int:
    far = g.negative(_polynomial(g, _SERIES, g.add(op.DIV, g.number(0.5), g.square(x))))
    return _beyond(g, _FAR, g.add(op.ABS, x), far, g.add(op.SUB, g.number(1), g.chain(g.number(2), g.chain(x, y))))


def _scaled_bessel_slope(g: Graph, x: int, y: int, order: int, sign: int, near: int) -> int:
    """Far out, from the series of the logarithm. The sign is 1 for I and −1 for K."""
    size, a = g.add(op.ABS, x), (4 * order**2 - 1) / 8
    far = g.chain(g.chain(g.add(op.SIGN, x), y), _polynomial(g, (-0.5, sign * a, a), g.reciprocal(size)))
    return _beyond(g, _BESSEL_FAR, size, far, near)


def _bell(g: Graph, x: int, sign: int) -> int:
    return g.chain(g.number(sign * 2 * _ROOT), g.add(op.EXP, g.negative(g.square(x))))


# The derivative of y = f(x).
UNARY: dict[int, Callable[[Graph, int, int], int]] = {
    op.NEG: lambda g, x, y: g.number(-1),
    op.EXP: lambda g, x, y: y,
    op.EXPM1: lambda g, x, y: g.add(op.EXP, x),
    op.LOG: lambda g, x, y: g.reciprocal(x),
    op.LOG1P: lambda g, x, y: g.reciprocal(g.add(op.ADD, g.number(1), x)),
    op.SQRT: lambda g, x, y: g.add(op.DIV, g.number(0.5), y),
    op.ABS: lambda g, x, y: g.add(op.SIGN, x),
    op.SIN: lambda g, x, y: g.add(op.COS, x),
    op.COS: lambda g, x, y: g.negative(g.add(op.SIN, x)),
    op.TAN: lambda g, x, y: g.one_and_square(op.ADD, y),
    op.SINH: lambda g, x, y: g.add(op.COSH, x),
    op.COSH: lambda g, x, y: g.add(op.SINH, x),
    op.TANH: lambda g, x, y: _tanh_slope(g, x),
    op.ATAN: lambda g, x, y: g.reciprocal(g.one_and_square(op.ADD, x)),
    op.ASIN: lambda g, x, y: g.reciprocal(g.add(op.SQRT, g.one_and_square(op.SUB, x))),
    op.ACOS: lambda g, x, y: g.negative(g.reciprocal(g.add(op.SQRT, g.one_and_square(op.SUB, x)))),
    op.ASINH: lambda g, x, y: g.reciprocal(g.add(op.SQRT, g.one_and_square(op.ADD, x))),
    op.ERF: lambda g, x, y: _bell(g, x, 1),
    op.ERFC: lambda g, x, y: _bell(g, x, -1),
}


def _mean_of(g: Graph, x: int, a: str, b: str, sign: int) -> int:
    """The slope of a Bessel function of order 1, from those of the orders 0 and 2."""
    return g.chain(g.number(0.5), g.add(sign, g.call(a, x), g.call(b, g.number(2), x)))


def _trigamma(g: Graph, x: int, y: int) -> int:
    """By the recurrence up to where the asymptotic series holds, and below 0 by reflection."""
    is_negative = g.add(op.LESS, x, g.number(0))
    z = g.add(op.WHERE, g.add(op.SUB, g.number(1), x), x, is_negative)
    u = g.reciprocal(g.add(op.ADD, z, g.number(_TRIGAMMA_FAR)))
    value = _polynomial(g, _TRIGAMMA_SERIES, u)
    for k in range(_TRIGAMMA_FAR):
        value = g.plus(value, g.reciprocal(g.square(g.add(op.ADD, z, g.number(k)))))
    pole = g.add(op.DIV, g.number(math.pi), g.add(op.SIN, g.chain(g.number(math.pi), x)))
    return g.add(op.WHERE, g.add(op.SUB, g.square(pole), value), value, is_negative)


# The same for the special functions.
SPECIAL: dict[str, Callable[[Graph, int, int], int]] = {
    "erfcx": _erfcx_slope,
    "dawsn": _dawson_slope,
    "gamma": lambda g, x, y: g.chain(y, g.call("psi", x)),
    "gammaln": lambda g, x, y: g.call("psi", x),
    "loggamma": lambda g, x, y: g.call("psi", x),
    "psi": _trigamma,
    "j0": lambda g, x, y: g.negative(g.call("j1", x)),
    "y0": lambda g, x, y: g.negative(g.call("y1", x)),
    "i0": lambda g, x, y: g.call("i1", x),
    "k0": lambda g, x, y: g.negative(g.call("k1", x)),
    "j1": lambda g, x, y: _mean_of(g, x, "j0", "jv", op.SUB),
    "y1": lambda g, x, y: _mean_of(g, x, "y0", "yv", op.SUB),
    "i1": lambda g, x, y: _mean_of(g, x, "i0", "iv", op.ADD),
    "k1": lambda g, x, y: g.negative(_mean_of(g, x, "k0", "kv", op.ADD)),
    "i0e": lambda g, x, y: _scaled_bessel_slope(
        g, x, y, 0, 1, g.add(op.SUB, g.call("i1e", x), g.chain(g.add(op.SIGN, x), y))
    ),
    "i1e": lambda g, x, y: _scaled_bessel_slope(
        g, x, y, 1, 1, g.add(op.SUB, _mean_of(g, x, "i0e", "ive", op.ADD), g.chain(g.add(op.SIGN, x), y))
    ),
    "k0e": lambda g, x, y: _scaled_bessel_slope(g, x, y, 0, -1, g.add(op.SUB, y, g.call("k1e", x))),
    "k1e": lambda g, x, y: _scaled_bessel_slope(g, x, y, 1, -1, g.add(op.SUB, y, _mean_of(g, x, "k0e", "kve", op.ADD))),
}
