"""What a model's signature tells of its parameters.

The first argument is the predictor. Of the others, one whose default is no number, such as a switch, a text or None,
is an option. It keeps its default, and so does a keyword-only argument, unless the user names it in the fit.
"""

import enum
import functools
import inspect
import numbers
from collections.abc import Callable, Collection
from inspect import Parameter
from types import CodeType, FunctionType
from typing import Any, NamedTuple

import numpy as np

from immopt.base.calls import signature_of

Function = Callable[..., Any]


class Signature(NamedTuple):
    predictor: str
    names: tuple[str, ...]  # Of the parameters.
    defaults: dict[str, Any]
    rest: str | None = None  # The name of *args.
    in_order: tuple[str, ...] = ()  # If some arguments are left out of `names`: all that a position can reach.
    left_out: tuple[str, ...] = ()


class _ByName:
    """A function of which some arguments are skipped, so that the parameters can only be passed by name."""

    def __init__(self, model: Function, names: list[str]) -> None:
        self.model = model
        self.names = names

    def __call__(self, t: object, *values: float) -> object:
        return self.model(t, **{name: values[k] for k, name in enumerate(self.names[: len(values)])})


def is_number(default: object) -> bool:
    if isinstance(default, np.ndarray):
        return default.size == 1 and default.dtype.kind in "fiu"
    return isinstance(default, numbers.Real) and not isinstance(default, bool | enum.Enum)


@functools.lru_cache(maxsize=256)
def _of_code(code: CodeType) -> Signature:
    """For a function that has no defaults and no keyword-only arguments."""
    arguments = code.co_varnames[: code.co_argcount] or ("",)
    rest = code.co_varnames[code.co_argcount] if code.co_flags & inspect.CO_VARARGS else None
    return Signature(arguments[0], arguments[1:], {}, rest)


def _plain_code(function: Function) -> CodeType | None:
    """The code, if that alone tells the signature. `inspect` costs as much as a small fit."""
    plain = function if type(function) is FunctionType else getattr(function, "py_func", None)
    if type(plain) is not FunctionType:
        return None
    if attributes := plain.__dict__:
        plain = attributes.get("__wrapped__")
        if len(attributes) > 1 or type(plain) is not FunctionType or plain.__dict__:
            return None
    code = plain.__code__
    return None if plain.__defaults__ or code.co_kwonlyargcount else code


def _arguments(function: Function) -> list[Parameter]:
    """A keyword of a partial is no argument, and those after it are still ordinary ones."""
    if type(function) is not functools.partial or not function.keywords:
        return list(signature_of(getattr(function, "py_func", function)).parameters.values())
    inner = signature_of(functools.partial(function.func, *function.args)).parameters.values()
    if any(p.kind in (p.VAR_POSITIONAL, p.POSITIONAL_ONLY) for p in inner):
        inner = signature_of(function).parameters.values()
    return [p for p in inner if p.name not in function.keywords]


def _is_parameter(argument: Parameter, named: Collection[str], by_default: bool) -> bool:
    if argument.name in named or argument.default is Parameter.empty:
        return True
    return by_default and is_number(argument.default)


def bind(function: Function, named: Collection[str] = ()) -> tuple[Function, Signature]:
    """The function as one that takes t and then its parameters in order, and its signature.

    The arguments that are `named` count as parameters in any case.
    """
    if code := _plain_code(function):
        return function, _of_code(code)
    try:
        arguments = _arguments(function)
    except (TypeError, ValueError):
        return function, Signature("", (), {}, "p")

    in_order = [p for p in arguments if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    predictor = in_order.pop(0).name if in_order else ""
    keywords = [p for p in arguments if p.kind == p.KEYWORD_ONLY]
    rest = next((p.name for p in arguments if p.kind == p.VAR_POSITIONAL), None)
    taken = [p for p in in_order if _is_parameter(p, named, True)]
    has_none = not taken and rest is None
    taken += [p for p in keywords if _is_parameter(p, named, has_none)]

    names = tuple(p.name for p in taken)
    defaults = {p.name: p.default for p in taken if p.default is not p.empty}
    left_out = (
        tuple(p.name for p in in_order + keywords if p not in taken) if len(taken) < len(in_order + keywords) else ()
    )
    signature = Signature(predictor, names, defaults, rest, tuple(p.name for p in in_order), left_out)

    reachable = _reachable(function, in_order)
    if names == reachable[: len(names)] and not (rest and len(names) < len(in_order)):
        return function, signature
    if rest or any(p.kind == p.POSITIONAL_ONLY for p in taken):
        odd = ", ".join([*left_out, *(p.name for p in keywords if p.name in names)])
        raise TypeError(
            f"the model has * or / among its arguments, so {odd} can be neither skipped nor passed by keyword. "
            "Give the model plain named parameters"
        )
    return _ByName(function, list(names)), signature


def _reachable(function: Function, in_order: list[Parameter]) -> tuple[str, ...]:
    """The arguments that a call can fill by position. In a partial, those end at its first keyword."""
    if type(function) is functools.partial and function.keywords:
        outer = signature_of(function).parameters
        return tuple(p.name for p in in_order if outer[p.name].kind != p.KEYWORD_ONLY)
    return tuple(p.name for p in in_order)
