"""A model typed as text, such as "a*exp(-k*t) + c".

The text is parsed, never evaluated: only numbers, names, + - * / ^ ** and the functions listed here exist.
"""

import ast
import inspect
import math
import operator
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.special

from immopt.core.storage import stored
from immopt.formulas.purity import Pure

MAX_LENGTH = 10_000
MAX_DEPTH = 200

# fmt: off
FUNCTIONS: dict[str, Any] = {name: getattr(np, name) for name in (
    "exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "abs", "sin", "cos", "tan", "sinh", "cosh", "tanh",
    "arcsin", "arccos", "arctan", "arctan2", "minimum", "maximum",
)} | {
    "ln": np.log, "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "atan2": np.arctan2,
    "erf": scipy.special.erf, "erfc": scipy.special.erfc,
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv,
    ast.Pow: operator.pow, ast.USub: operator.neg, ast.UAdd: operator.pos,
}
# fmt: on
_CONSTANTS = {"pi": math.pi}

_Term = Callable[[dict[str, Any]], Any]


def _parse(text: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise ValueError(f"the formula has {len(text):,} characters, and the limit is {MAX_LENGTH:,}")
    if "#" in text:
        raise ValueError("the formula may not contain #")
    source = " ".join(text.replace(".^", "^").replace("^", "**").replace(".*", "*").replace("./", "/").split())
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError) as error:
        reason = getattr(error, "msg", error)
        raise ValueError(f"cannot read the formula {text[:60]!r}: {reason}; write products with *") from None
    except (RecursionError, MemoryError):
        raise ValueError(f"the formula is nested deeper than the limit of {MAX_DEPTH}") from None


class Formula(Pure):
    """A model `f(t, *parameters)` from text. With several variables, t holds one row for each.

    `names` lists the names that the text uses, and `parameters` those that are not variables.
    """

    def __init__(self, text: str, variables: Sequence[str] = ("t",)) -> None:
        self.text, self.variables = text, tuple(variables)
        self.names: list[str] = []
        self._term = self._build(_parse(text), 0)
        self.parameters = [name for name in self.names if name not in self.variables]
        first = "_" * (1 + max(map(len, self.parameters), default=0))  # Unlike any parameter.
        kind = inspect.Parameter.POSITIONAL_ONLY
        self.__signature__ = inspect.Signature([inspect.Parameter(name, kind) for name in (first, *self.parameters)])

    def _build(self, node: ast.expr, depth: int) -> _Term:
        if depth > MAX_DEPTH:
            raise ValueError(f"the formula is nested deeper than the limit of {MAX_DEPTH}")
        match node:
            case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
                if not number < 1e308:
                    raise ValueError("a number in the formula is too large")
                return lambda values: np.float64(number)
            case ast.Name(id=name) if name in _CONSTANTS:
                return lambda values: np.float64(_CONSTANTS[name])
            case ast.Name(id=name) if name not in FUNCTIONS:
                self.names += [] if name in self.names else [name]
                return lambda values: values[name]
            case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
                function, operands = _OPERATORS[type(sign)], [left, right]
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                function, operands = _OPERATORS[type(sign)], [operand]
            case ast.Call(ast.Name(id=name), operands, []):
                if name not in FUNCTIONS:
                    raise ValueError(f"the formula calls {name}, but the functions are {', '.join(FUNCTIONS)}")
                function = FUNCTIONS[name]
                if len(operands) != FUNCTIONS[name].nin:
                    raise ValueError(f"{name} takes {FUNCTIONS[name].nin} argument(s), not {len(operands)}")
            case _:
                start = getattr(node, "id", None) or type(node).__name__.lower()
                raise ValueError(
                    f"the formula may hold only numbers, names, + - * / ^ and calls such as exp(t); found: {start}"
                )
        terms = [self._build(operand, depth + 1) for operand in operands]
        return lambda values: function(*[term(values) for term in terms])

    def __call__(self, t: Any, *parameters: Any) -> Any:
        values = dict(zip(self.variables, t if len(self.variables) > 1 else [t], strict=True))
        return self._term(values | dict(zip(self.parameters, parameters, strict=True)))

    def __reduce__(self) -> tuple[Any, ...]:
        return stored(Formula, (self.text, self.variables))
