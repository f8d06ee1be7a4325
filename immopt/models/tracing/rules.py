"""What NumPy's and SciPy's functions of real numbers become in a trace."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from immopt.models.machine import instructions as op
from immopt.models.machine import special
from immopt.models.tracing.symbols import RULES, Symbol, Untraceable


def trace_of(operands: tuple[Any, ...]) -> Any:
    for value in operands:
        if type(value) is Symbol:
            return value.trace
    raise Untraceable("it passes parameters in a list to a function of arrays")


def _operation(kind: int) -> Callable[..., Symbol]:
    return lambda *operands: trace_of(operands).apply(kind, *operands)


def foreign(kind: int, name: str, *operands: Any) -> Symbol:
    """A special function. Its address is its last operand."""
    trace = trace_of(operands)
    address = trace.number(special.address(name, kind in (op.CALL_REAL, op.CALL_IMAGINARY)))
    return trace.apply(kind, *(operands * 2)[:2], Symbol(trace, address, False))


def _same(a: Symbol) -> Symbol:
    return Symbol(a.trace, a.position, a.wide, a.mask)


def _power(a: Any, b: Any) -> Symbol:
    """Small whole and half powers become products and roots, which are several times faster."""
    if isinstance(b, (int, float, np.integer)) and 0 < abs(b := float(b)) <= 8 and (2 * b).is_integer():
        if b < 0:
            return 1.0 / _power(a, -b)
        if b in (0.5, 1):
            return _same(a) if b == 1 else np.sqrt(a)
        if b % 2:
            return a * _power(a, b - 1) if b % 1 == 0 else _power(a, b - 0.5) * _power(a, 0.5)
        half = _power(a, b / 2)
        return half * half
    return _operation(op.POW)(a, b)


def _truth(condition: Symbol) -> Symbol:
    condition.trace.truths.add(condition.position)
    return condition


def _is_truth(value: Any) -> bool:
    if type(value) is Symbol:
        return value.position in value.trace.truths
    return isinstance(value, bool | np.bool_) or (type(value) is np.ndarray and value.dtype.kind == "b")


def _logical(rule: Callable[..., Symbol]) -> Callable[..., Symbol]:
    return lambda *operands: _truth(rule(*(a if _is_truth(a) else a != 0 for a in operands)))


_either = _logical(lambda a, b: _operation(op.WHERE)(1.0, b, a))
_both = _logical(_operation(op.MUL))
_negation = _logical(lambda a: 1.0 - a)
_plus = _operation(op.ADD)


def _add(a: Any, b: Any) -> Symbol:
    """To NumPy, the sum of two truths is a truth."""
    return _either(a, b) if _is_truth(a) and _is_truth(b) else _plus(a, b)


def _where(condition: Any, *choices: Any) -> Any:
    return _operation(op.WHERE)(*choices, condition) if choices else _both(condition, True)


def _extreme(a: Any, b: Any, wins: Any) -> Symbol:
    """The maximum or minimum, which is NaN if either is."""
    if isinstance(a, int | float):
        a, b = b, a
    first = wins(b, a)
    first.trace.kinks.add(first.position)
    return _where(first if isinstance(b, int | float) else first | np.isnan(b), b, a)


def _clip(a: Any, low: Any, high: Any) -> Any:
    a = a if low is None else np.maximum(a, low)
    return +a if high is None else np.minimum(a, high)


def _filled(like: Symbol, value: Any) -> Symbol:
    return Symbol(like.trace, like.trace.position(value), like.wide, like.mask)


def _sinc(a: Symbol) -> Symbol:
    x = math.pi * a
    series = polyval([1 / 362880, -1 / 5040, 1 / 120, -1 / 6, 1.0], x * x)
    return _where(abs(x) < 0.1, series, np.sin(x) / x)  # The quotient's slope cancels near 0.


def _bessel(name: str, order: Any, x: Any) -> Symbol:
    if type(order) is Symbol:
        raise Untraceable(f"the order of {name} depends on a parameter")
    return foreign(op.CALL_TWO, name, order, x)


def _voigt_profile(x: Any, sigma: Any, gamma: Any) -> Symbol:
    import scipy.special

    voigt = scipy.special.wofz((x + 1j * gamma) / (sigma * math.sqrt(2))).real / (sigma * math.sqrt(2 * math.pi))
    # A narrow Gaussian blurs the Lorentzian by a series in sigma², whose slope in sigma does not cancel.
    square, variance = x * x + gamma * gamma, sigma * sigma
    share, blur = x * x / square, variance / square
    series = 1 + blur * (4 * share - 1 + 3 * blur * polyval([16.0, -12.0, 1.0], share))
    return _where(blur < 1e-6, gamma / (math.pi * square) * series, voigt) + 0 * np.sqrt(np.minimum(sigma, gamma))


def _log_beta(a: Any, b: Any) -> Symbol:
    from scipy.special import gammaln

    return gammaln(a) + gammaln(b) - gammaln(a + b)


def _logaddexp(a: Any, b: Any) -> Symbol:
    is_first = np.greater(a, b)
    is_first.trace.kinks.add(is_first.position)
    high = _where(is_first, a, b)
    return high + np.log1p(np.exp(_where(is_first, b, a) - high))


def _times_logarithm(logarithm: Callable[[Any], Any]) -> Callable[[Any, Any], Symbol]:
    """x·log(y), which is 0 where x is."""
    return lambda x, y: _operation(op.CHAIN)(x, logarithm(y))


def piecewise(x: Any, conditions: Any, pieces: Any) -> Any:
    """NumPy's function of that name. Later conditions win, and a piece beyond them is the default."""
    conditions = conditions if isinstance(conditions, list | tuple) else [conditions]
    values = [piece(+x) if callable(piece) else piece for piece in pieces]
    result = values[-1] if len(values) > len(conditions) else 0.0
    for condition, value in zip(conditions, values, strict=False):
        result = np.where(condition, value, result)
    return result


def select(conditions: Any, choices: Any, default: Any = 0) -> Any:
    return piecewise(None, list(conditions)[::-1], [*list(choices)[::-1], default])


def polyval(coefficients: Any, t: Any) -> Any:
    return functools.reduce(lambda y, c: y * t + c, coefficients, 0.0)


# fmt: off
RULES.update({name: _operation(kind) for name, kind in {
    "subtract": op.SUB, "multiply": op.MUL, "divide": op.DIV, "negative": op.NEG, "hypot": op.HYPOT,
    "exp": op.EXP, "expm1": op.EXPM1, "log": op.LOG, "log1p": op.LOG1P, "sqrt": op.SQRT,
    "sin": op.SIN, "cos": op.COS, "tan": op.TAN, "sinh": op.SINH, "cosh": op.COSH, "tanh": op.TANH,
    "arcsin": op.ASIN, "arccos": op.ACOS, "arctan": op.ATAN, "arctan2": op.ATAN2, "arcsinh": op.ASINH,
    "absolute": op.ABS, "fabs": op.ABS, "erf": op.ERF, "erfc": op.ERFC, "floor_divide": op.FLOOR,
}.items()})
# fmt: on
RULES.update({name: functools.partial(foreign, op.CALL_ONE, name) for name in special.OF_ONE})
RULES.update({name: functools.partial(_bessel, name) for name in special.OF_TWO})
RULES.update(dict.fromkeys(("positive", "real", "conjugate", "copy"), _same))
RULES.update(dict.fromkeys(("zeros_like", "empty_like", "imag"), lambda a: _filled(a, 0.0)))
RULES.update(
    add=_add,
    power=_power,
    float_power=_power,
    where=_where,
    clip=_clip,
    less=lambda a, b: _truth(_operation(op.LESS)(a, b)),
    less_equal=lambda a, b: _truth(_operation(op.LESS_EQUAL)(a, b)),
    greater=lambda a, b: np.less(b, a),
    greater_equal=lambda a, b: np.less_equal(b, a),
    equal=lambda a, b: np.less_equal(a, b) & np.less_equal(b, a),
    not_equal=lambda a, b: ~np.equal(a, b),
    isnan=lambda a: ~(a <= a),
    isfinite=lambda a: abs(a) < math.inf,
    isclose=lambda a, b: abs(a - b) <= 1e-8 + 1e-5 * abs(b),
    bitwise_and=_both,
    logical_and=_both,
    bitwise_or=_either,
    logical_or=_either,
    invert=_negation,
    logical_not=_negation,
    square=lambda a: a * a,
    reciprocal=lambda a: 1.0 / a,
    log2=lambda a: np.log(a) / math.log(2),
    log10=lambda a: np.log(a) / math.log(10),
    exp2=lambda a: _power(2.0, a),
    expit=lambda a: 1.0 / (1.0 + np.exp(-a)),
    ndtr=lambda a: 0.5 * RULES["erfc"](a * -math.sqrt(0.5)),
    deg2rad=lambda a: a * (math.pi / 180),
    radians=lambda a: a * (math.pi / 180),
    rad2deg=lambda a: a * (180 / math.pi),
    degrees=lambda a: a * (180 / math.pi),
    maximum=lambda a, b: _extreme(a, b, np.greater),
    minimum=lambda a, b: _extreme(a, b, np.less),
    sign=lambda a: _where(a < 0, -1.0, _where(a > 0, 1.0, 0 * a)),
    copysign=lambda a, b: _where(b < 0, -abs(a), abs(a)),
    heaviside=lambda a, at_zero: _where(a < 0, 0.0, _where(a > 0, 1.0, at_zero + 0 * a)),
    floor=lambda a: a // 1.0,
    ceil=lambda a: -(-a // 1.0),
    remainder=lambda a, b: a - b * (a // b),
    sinc=_sinc,
    voigt_profile=_voigt_profile,
    betaln=_log_beta,
    logaddexp=_logaddexp,
    log_expit=lambda a: -_logaddexp(-a, 0.0),
    logit=lambda a: np.log(a / (1.0 - a)),
    xlogy=_times_logarithm(np.log),
    xlog1py=_times_logarithm(np.log1p),
    ones_like=lambda a: _filled(a, 1.0),
    full_like=lambda a, value: _filled(a, value),
    ndim=lambda a: a.ndim,
    shape=lambda a: a.shape,
    size=lambda a: a.size,
    min=Symbol.min,
    max=Symbol.max,
    mean=Symbol.mean,
)
