"""A model typed as text, such as "a*exp(-k*t) + c".

The text is parsed, never evaluated: only numbers, names, + - * / ^ ** and the functions listed here exist.
"""

import functools
import inspect
import math
import operator
import re
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from immopt.models.tracing.purity import Pure
from immopt.stored.records import stored

MAX_LENGTH = 10_000
MAX_DEPTH = 200

_NUMPY = """exp expm1 log log1p log2 log10 sqrt abs sin cos tan sinh cosh tanh arcsin arccos arctan arctan2
minimum maximum"""
_ALIASES = {"ln": "log", "asin": "arcsin", "acos": "arccos", "atan": "arctan", "atan2": "arctan2"}
_SPECIAL = ("erf", "erfc")
FUNCTIONS = (*_NUMPY.split(), *_ALIASES, *_SPECIAL)
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_CONSTANTS = {"pi": math.pi, "π": math.pi, "np.e": math.e}

_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+")
_SIGNS = {
    "**": "^",
    ".^": "^",
    ".*": "*",
    "./": "/",
    "×": "*",
    "·": "*",
    "⋅": "*",
    "∗": "*",
    "÷": "/",
    "−": "-",
    "–": "-",
}
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+(?:\.(?![*/^])[0-9]*)?|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?)|(?P<power>[⁻⁺]?[⁰¹²³⁴-⁹]+)"
    r"|(?P<module>(?:np|numpy|math|scipy\.special|special)\.)?(?P<name>[^\W\d⁰¹²³⁴-⁹][^\W⁰¹²³⁴-⁹]*)|(?P<sign>\*\*|\.[*/^]|\S))"
)
_LEFT_SIDE = re.compile(r"\s*(?P<name>[^\W\d]\w*)\s*(?:\([\w\s,]*\))?\s*[=~](?!=)")
_ADVICE = {
    "[": "use round brackets",
    "{": "use round brackets",
    ",": "write decimals with a point",
    "=": "only a name may stand to the left of =",
    ")": "this bracket was never opened",
    "|": "write abs(...)",
    "√": "write sqrt(...)",
}

_Term = Callable[[dict[str, Any]], Any]


class _Token(NamedTuple):
    kind: str
    text: str
    at: int


def function_named(name: str) -> Any:
    if name not in _SPECIAL:
        return getattr(np, _ALIASES.get(name, name))
    import scipy.special  # Only now, since it would add a quarter to the time of a script's first fit.

    return getattr(scipy.special, name)


def _tokens(text: str, start: int) -> list[_Token]:
    tokens = []
    for match in _TOKEN.finditer(text, start):
        kind = match.lastgroup or ""
        word, at = match[kind], match.start("module") if match["module"] else match.start(kind)
        if kind == "power":
            digits = word.translate(_SUPERSCRIPTS)
            tokens += [_Token("sign", "^", at), _Token("number", digits, at)]
        elif kind == "name":
            tokens.append(_Token(kind, "np.e" if match["module"] and word == "e" else word, at))
        else:
            tokens.append(_Token(kind, _SIGNS.get(word, word.replace("−", "-")), at))
    return [*tokens, _Token("end", "", len(text))]


def _is_eulers(tokens: list[_Token]) -> bool:
    """Whether `e` is always raised to a power that is no plain number."""
    uses = [tokens[k + 1 : k + 3] for k, token in enumerate(tokens) if token[:2] == ("name", "e")]
    return all(after[0].text == "^" and after[1].kind != "number" for after in uses)


class _Parser:
    """By recursive descent, with Python's precedence. Each rule returns a term and its depth."""

    def __init__(self, text: str, start: int, reserved: Collection[str]) -> None:
        self.text, self.tokens, self.at, self.nesting = text, _tokens(text, start), 0, 0
        self.constants = _CONSTANTS | ({"e": math.e} if "e" not in reserved and _is_eulers(self.tokens) else {})
        self.names: list[str] = []

    def fault(self, cause: str, token: _Token | None = None) -> ValueError:
        at = (token or self.tokens[self.at]).at
        shown = f"{self.text[max(0, at - 25) : at]}▸{self.text[at : at + 25]}"
        return ValueError(f"cannot read the formula at character {at + 1}, {shown!r}: {cause}")

    def takes(self, *signs: str) -> str | None:
        kind, text, _ = self.tokens[self.at]
        found = kind == "sign" and text in signs
        self.at += found
        return text if found else None

    def applied(self, function: Callable[..., Any], *operands: tuple[_Term, int]) -> tuple[_Term, int]:
        terms, depth = [term for term, _ in operands], 1 + max(depth for _, depth in operands)
        if depth > MAX_DEPTH:
            raise ValueError(f"the formula is nested deeper than the limit of {MAX_DEPTH}")
        return lambda values: function(*[term(values) for term in terms]), depth

    def sum(self) -> tuple[_Term, int]:
        """Of products, which are read here too, to keep the recursion shallow."""
        total, sign = None, None
        while True:
            product = self.factor()
            while times := self.takes("*", "/"):
                product = self.applied(_OPERATORS[times], product, self.factor())
            total = self.applied(_OPERATORS[sign], total, product) if sign and total else product
            if not (sign := self.takes("+", "-")):
                return total

    def factor(self) -> tuple[_Term, int]:
        self.nesting += 1
        if self.nesting > MAX_DEPTH:
            raise ValueError(f"the formula is nested deeper than the limit of {MAX_DEPTH}")
        if sign := self.takes("+", "-"):
            term = self.applied(operator.neg if sign == "-" else operator.pos, self.factor())
        else:
            term = self.atom()
            term = self.applied(operator.pow, term, self.factor()) if self.takes("^") else term
        self.nesting -= 1
        return term

    def close(self, opening: _Token | None) -> None:
        """Expect the bracket that closes this one, or without one, the end."""
        token, before = self.tokens[self.at], self.tokens[self.at - 1]
        if self.takes(")") if opening else token.kind == "end":
            return
        if token.kind == "end":
            raise self.fault("this bracket is never closed", opening)
        if token.text == "(" and before.kind == "name":
            raise self.fault(
                f"it calls {before.text}, but the functions are {', '.join(FUNCTIONS)}; for a product write *"
            )
        product = token.kind != "sign" or token.text == "("
        raise self.fault(
            "write products with *" if product else _ADVICE.get(token.text, f"it may not hold {token.text}")
        )

    def call(self, name: _Token) -> tuple[_Term, int]:
        function, opening = function_named(name.text), self.tokens[self.at]
        if not self.takes("("):
            raise self.fault(f"{name.text} is a function, so write {name.text}(...)")
        operands = [self.sum()]
        while self.takes(","):
            operands.append(self.sum())
        self.close(opening)
        if len(operands) != function.nin:
            raise self.fault(f"{name.text} takes {function.nin} argument(s), not {len(operands)}", name)
        return self.applied(function, *operands)

    def atom(self) -> tuple[_Term, int]:
        token = self.tokens[self.at]
        if self.takes("("):
            term = self.sum()
            self.close(token)
            return term
        if token.kind not in ("number", "name"):
            expected = "a number, a name or ( must come here"
            raise self.fault(expected if token.text in "),=" else _ADVICE.get(token.text, expected))
        self.at += 1
        if token.text in FUNCTIONS:
            return self.call(token)
        if token.kind == "number" or token.text in self.constants:
            number = np.float64(float(token.text) if token.kind == "number" else self.constants[token.text])
            if not abs(number) < 1e308:
                raise self.fault("this number is too large", token)
            return lambda values: number, 0
        if not token.text.isidentifier() or token.text in ("True", "False", "None"):
            raise self.fault(f"{token.text} cannot be a name", token)
        self.names += [] if token.text in self.names else [token.text]
        return lambda values: values[token.text], 0


class Formula(Pure):
    """A model `f(t, *parameters)` from text. With several variables, t holds one row for each.

    `names` lists the names that the text uses, `parameters` those that are not variables, and `left` is the name before
    an =, if any. In ``e^(-k*t)``, e is Euler's number, unless it is among the variables or the `reserved` names.
    """

    def __init__(self, text: str, variables: Sequence[str] = ("t",), reserved: Sequence[str] = ()) -> None:
        if len(text) > MAX_LENGTH:
            raise ValueError(f"the formula has {len(text):,} characters, and the limit is {MAX_LENGTH:,}")
        self.text, self.variables, self.reserved = text, tuple(variables), tuple(reserved)
        left = _LEFT_SIDE.match(text)
        left = None if left and left["name"] in FUNCTIONS else left
        parser = _Parser(text, left.end() if left else 0, (*variables, *reserved))
        self._term, self.left = parser.sum()[0], left["name"] if left else None
        parser.close(None)
        self.names = parser.names
        self.parameters = [name for name in self.names if name not in self.variables]
        first = "_" * (1 + max(map(len, self.parameters), default=0))  # Unlike any parameter.
        kind = inspect.Parameter.POSITIONAL_ONLY
        self.__signature__ = inspect.Signature([inspect.Parameter(name, kind) for name in (first, *self.parameters)])

    def __call__(self, t: Any, *parameters: Any) -> Any:
        values = dict(zip(self.variables, t if len(self.variables) > 1 else [t], strict=True))
        return self._term(values | dict(zip(self.parameters, parameters, strict=True)))

    def __reduce__(self) -> tuple[Any, ...]:
        return stored(Formula, (self.text, self.variables, self.reserved))


def as_model(model: Any) -> Any:
    """A text becomes a formula in t, or in x if it names no t. Anything else stays as it is."""
    return _of_text(model) if isinstance(model, str) else model


@functools.lru_cache(maxsize=64)
def _of_text(text: str) -> Formula:
    names = Formula(text, ()).names
    if len(names) > 1 and not {"t", "x"} & set(names):
        raise ValueError(f"the formula {text!r} names no predictor: call it t or x")
    return Formula(text, ("x",) if "x" in names and "t" not in names else ("t",))
