"""Recording a model's arithmetic, by calling it once with symbols in place of its parameters."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from immopt.compiler.jit import Array
from immopt.formulas import machine as op
from immopt.formulas.graph import PARAMETER, ROW, SCALAR, Graph
from immopt.formulas.program import Program, assemble

_MOST_NODES = 2000


class Untraceable(TypeError):
    """The model does something with a parameter that the machine cannot."""


class Trace(Graph):
    """A graph under construction, with the values of its inputs. The first rows are left to the caller."""

    def __init__(self, points: int, open_rows: int = 0) -> None:
        super().__init__()
        self.points, self.open_rows = points, open_rows
        self.scalars: list[float] = []
        self.rows: list[Array] = []

    def parameter(self, j: int) -> "Symbol":
        return Symbol(self, self.add(PARAMETER, j))

    def row(self, k: int) -> "Symbol":
        return Symbol(self, self.add(ROW, k))

    def position(self, value: Any) -> int:
        """The node of a symbol, or a new input for a number or an array with an entry for each point."""
        if type(value) is Symbol:
            return value.position
        if not isinstance(value, int | float):
            value = np.asarray(value)
            if value.dtype.kind not in "fiub" or (value.size > 1 and not value.size == self.points == max(value.shape)):
                raise Untraceable
            if value.size > 1:
                self.rows.append(value.astype(np.float64).reshape(-1))
                return self.add(ROW, self.open_rows + len(self.rows) - 1)
            value = value.item()
        self.scalars.append(float(value))
        return self.add(SCALAR, len(self.scalars) - 1)

    def apply(self, kind: int, *operands: Any) -> "Symbol":
        if len(self.nodes) > _MOST_NODES:
            raise Untraceable
        return Symbol(self, self.add(kind, *map(self.position, operands)))

    def program(self, result: Any, n: int) -> Program:
        position = self.position(result)
        return assemble(tuple(self.nodes), position, n, len(self.scalars), self.open_rows + len(self.rows))


def _trace_of(operands: tuple[Any, ...]) -> Trace:
    for value in operands:
        if type(value) is Symbol:
            return value.trace
    raise Untraceable


def _operation(kind: int) -> Callable[..., "Symbol"]:
    return lambda *operands: _trace_of(operands).apply(kind, *operands)


def _swapped(rule: Callable[..., "Symbol"]) -> Callable[..., "Symbol"]:
    return lambda a, b: rule(b, a)


def _power(a: Any, b: Any) -> "Symbol":
    """Small whole and half powers become products and roots, which are several times faster."""
    if isinstance(b, (int, float, np.integer)) and 0 < abs(b := float(b)) <= 8 and (2 * b).is_integer():
        if b < 0:
            return 1.0 / _power(a, -b)
        if b in (0.5, 1):
            return a if b == 1 else _RULES["sqrt"](a)
        if b % 2:
            return a * _power(a, b - 1) if b % 1 == 0 else _power(a, b - 0.5) * _power(a, 0.5)
        half = _power(a, b / 2)
        return half * half
    return _operation(op.POW)(a, b)


def _where(condition: Any, a: Any, b: Any) -> "Symbol":
    return _operation(op.WHERE)(a, b, condition)


def _clip(a: Any, low: Any, high: Any) -> Any:
    a = a if low is None else np.maximum(a, low)
    return a if high is None else np.minimum(a, high)


# fmt: off
# By the name of the NumPy or SciPy function.
_RULES: dict[str, Callable[..., Any]] = {name: _operation(kind) for name, kind in {
    "add": op.ADD, "subtract": op.SUB, "multiply": op.MUL, "divide": op.DIV, "negative": op.NEG,
    "exp": op.EXP, "expm1": op.EXPM1, "log": op.LOG, "log1p": op.LOG1P, "sqrt": op.SQRT,
    "sin": op.SIN, "cos": op.COS, "tan": op.TAN, "sinh": op.SINH, "cosh": op.COSH, "tanh": op.TANH,
    "arcsin": op.ASIN, "arccos": op.ACOS, "arctan": op.ATAN, "arctan2": op.ATAN2, "arcsinh": op.ASINH,
    "absolute": op.ABS, "fabs": op.ABS, "erf": op.ERF, "erfc": op.ERFC,
    "less": op.LESS, "less_equal": op.LESS_EQUAL,
}.items()}
# fmt: on
_RULES.update(
    power=_power,
    float_power=_power,
    where=_where,
    clip=_clip,
    greater=_swapped(_RULES["less"]),
    greater_equal=_swapped(_RULES["less_equal"]),
    bitwise_and=_RULES["multiply"],
    bitwise_or=lambda a, b: _where(a, 1.0, b),
    invert=lambda a: 1.0 - a,
    positive=lambda a: a,
    square=lambda a: a * a,
    reciprocal=lambda a: 1.0 / a,
    log2=lambda a: np.log(a) / math.log(2),
    log10=lambda a: np.log(a) / math.log(10),
    exp2=lambda a: _power(2.0, a),
    expit=lambda a: 1.0 / (1.0 + np.exp(-a)),
    hypot=lambda a, b: np.sqrt(a * a + b * b),
    maximum=lambda a, b: _where(np.less(a, b), b, a),
    minimum=lambda a, b: _where(np.less(b, a), b, a),
)


def _refuse(*args: Any, **keywords: Any) -> Any:
    raise Untraceable


class Symbol:
    """Stands for a value that depends on the parameters. Whatever would need the value itself is refused."""

    __slots__ = ("position", "trace")

    def __init__(self, trace: Trace, position: int) -> None:
        self.trace, self.position = trace, position

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, out: Any = None, **keywords: Any) -> Any:
        # `array += symbol` arrives with `out`, and rebinds the name to what is returned.
        if method != "__call__" or keywords or (out and out[0] is not operands[0]):
            raise Untraceable
        return _RULES.get(ufunc.__name__, _refuse)(*operands)

    def __array_function__(self, function: Any, kinds: Any, args: Any, keywords: Any) -> Any:
        return _RULES.get(function.__name__, _refuse)(*args, **keywords)

    __bool__ = __float__ = __array__ = __eq__ = __ne__ = _refuse
    __add__, __radd__ = _RULES["add"], _swapped(_RULES["add"])
    __sub__, __rsub__ = _RULES["subtract"], _swapped(_RULES["subtract"])
    __mul__, __rmul__ = _RULES["multiply"], _swapped(_RULES["multiply"])
    __truediv__, __rtruediv__ = _RULES["divide"], _swapped(_RULES["divide"])
    __pow__, __rpow__ = _power, _swapped(_power)
    __lt__, __le__ = _RULES["less"], _RULES["less_equal"]
    __gt__, __ge__ = _RULES["greater"], _RULES["greater_equal"]
    __and__, __or__, __invert__ = _RULES["bitwise_and"], _RULES["bitwise_or"], _RULES["invert"]
    __neg__, __pos__, __abs__ = _RULES["negative"], _RULES["positive"], _RULES["absolute"]
