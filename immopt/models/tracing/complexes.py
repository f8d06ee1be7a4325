"""Complex arithmetic in a trace, as arithmetic on real and imaginary parts."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from immopt.models.machine import instructions as op
from immopt.models.machine import special
from immopt.models.tracing.rules import foreign
from immopt.models.tracing.symbols import COMPLEX_RULES, RULES, Pair, Traced, apply


def _is_zero(part: Any) -> bool:
    return isinstance(part, int | float) and part == 0


def _times(a: Any, b: Any) -> Any:
    return 0.0 if _is_zero(a) or _is_zero(b) else a * b


def _plus(a: Any, b: Any) -> Any:
    return +a if _is_zero(b) else +b if _is_zero(a) else a + b


def _pair(value: Any) -> Pair:
    if type(value) is Pair:
        return value
    if isinstance(value, Traced) or not np.iscomplexobj(value):
        return Pair(value * 1.0 if type(value) is np.ndarray else value, 0.0)
    return Pair(value.real if np.any(value.real) else 0.0, value.imag)


def _multiply(a: Pair, b: Pair) -> Pair:
    return Pair(_plus(_times(a.re, b.re), -_times(a.im, b.im)), _plus(_times(a.re, b.im), _times(a.im, b.re)))


def _divide(a: Pair, b: Pair) -> Pair:
    if _is_zero(b.im):
        return Pair(a.re / b.re, a.im / b.re)
    square = _plus(_times(b.re, b.re), b.im * b.im)
    return _multiply(a, Pair(b.re / square, -b.im / square))


def _exp(a: Pair) -> Pair:
    size = np.exp(a.re)
    return Pair(size * np.cos(a.im), size * np.sin(a.im))


def _log(a: Pair) -> Pair:
    return Pair(np.log(np.hypot(a.re, a.im)), np.arctan2(a.im, a.re))


def _power(a: Pair, b: Pair) -> Pair:
    if _is_zero(b.im) and isinstance(b.re, int | float) and abs(b.re) in (1, 2, 3, 4):
        product = functools.reduce(_multiply, [a] * int(abs(b.re)), Pair(1.0, 0.0))
        return product if b.re > 0 else _divide(Pair(1.0, 0.0), product)
    return _exp(_multiply(b, _log(a)))


def _special(name: str, a: Pair) -> Pair:
    return Pair(apply(f"{name}.real", a.re, a.im), apply(f"{name}.imag", a.re, a.im))


def _tanh(a: Pair) -> Pair:
    """In a form that neither overflows nor cancels."""
    x, y = np.tanh(a.re), np.tan(a.im)
    return _divide(Pair(x, y), Pair(1.0, x * y))


def _sinh(a: Pair) -> Pair:
    return Pair(np.sinh(a.re) * np.cos(a.im), np.cosh(a.re) * np.sin(a.im))


def _cosh(a: Pair) -> Pair:
    return Pair(np.cosh(a.re) * np.cos(a.im), np.sinh(a.re) * np.sin(a.im))


def _turned(function: Callable[[Pair], Pair], a: Pair) -> Pair:
    """f(ia)/i, which makes sin of sinh."""
    value = function(Pair(-a.im, a.re))
    return Pair(value.im, -value.re)


_OF_PAIRS: dict[str, Callable[..., Any]] = {
    "add": lambda a, b: Pair(_plus(a.re, b.re), _plus(a.im, b.im)),
    "subtract": lambda a, b: Pair(_plus(a.re, -b.re), _plus(a.im, -b.im)),
    "multiply": _multiply,
    "divide": _divide,
    "power": _power,
    "exp": _exp,
    "log": _log,
    "sqrt": lambda a: _power(a, Pair(0.5, 0.0)),
    "tanh": _tanh,
    "sinh": _sinh,
    "cosh": _cosh,
    "tan": functools.partial(_turned, _tanh),
    "sin": functools.partial(_turned, _sinh),
    "cos": lambda a: _cosh(Pair(-a.im, a.re)),
    "log10": lambda a: _log(a) / math.log(10),
    "reciprocal": lambda a: _divide(Pair(1.0, 0.0), a),
    "square": lambda a: _multiply(a, a),
    "negative": lambda a: Pair(-a.re, -a.im),
    "positive": lambda a: Pair(+a.re, +a.im),
    "conjugate": lambda a: Pair(+a.re, -a.im),
    "real": lambda a: +a.re,
    "imag": lambda a: +a.im,
    "absolute": lambda a: np.hypot(a.re, a.im),
    "angle": lambda a: np.arctan2(a.im, a.re),
    **{name: functools.partial(_special, name) for name in special.OF_COMPLEX},
}


def _with_pairs(rule: Callable[..., Any], *operands: Any) -> Any:
    return rule(*map(_pair, operands))


COMPLEX_RULES.update({name: functools.partial(_with_pairs, rule) for name, rule in _OF_PAIRS.items()})
COMPLEX_RULES["where"] = lambda c, a, b: Pair(np.where(c, a.real, b.real), np.where(c, a.imag, b.imag))
for _name in special.OF_COMPLEX:
    RULES[f"{_name}.real"] = functools.partial(foreign, op.CALL_REAL, _name)
    RULES[f"{_name}.imag"] = functools.partial(foreign, op.CALL_IMAGINARY, _name)
RULES["wofz"] = COMPLEX_RULES["wofz"]
