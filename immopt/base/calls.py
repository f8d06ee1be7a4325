"""Calling a user's function: what it is, and the wrappers that are compiled around it."""

import collections
import inspect
import sys
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")

SLICE = 0.05  # Seconds that compiled code runs before Python gets to see Ctrl-C.
_KEPT = 64  # Wrappers of @njit functions. Each keeps its function alive.
_WRAPPERS: collections.OrderedDict[Any, Any] = collections.OrderedDict()


def check_callable(solver: str, fun: Any) -> None:
    if isinstance(fun, str):
        raise TypeError(f"{solver}: pass the function itself, not its name: {fun} in place of {fun!r}")
    if not callable(fun):
        raise TypeError(f"{solver}: the first argument must be a function, not {type(fun).__name__}")


def signature_of(function: Callable[..., Any]) -> inspect.Signature:
    """Its annotations are not evaluated. From Python 3.14 they may name what was never imported."""
    if sys.version_info >= (3, 14):
        from annotationlib import Format

        return inspect.signature(function, annotation_format=Format.STRING)
    return inspect.signature(function)


def is_compiled(fun: Any) -> bool:
    """Whether this is an @njit function. Numba's own test imports a module on every call."""
    return hasattr(type(fun), "inspect_llvm")


def _machine_code(function: Any) -> Any:
    """Its first compilation, or None. Numba's `recompile` replaces it.

    The overloads are an `OrderedDict`, whose own `values` would hash every signature, and that is slow.
    """
    return next(iter(dict.values(function.overloads)), None) if hasattr(function, "overloads") else None


def wrapper_of(functions: tuple[Any, ...], make: Callable[..., T], *settings: Any) -> T:
    """`make(*functions, *settings)`, which compiles these @njit functions in. It is kept for as long as their code."""
    key, code = (make, functions, settings), list(map(_machine_code, functions))
    if kept := _WRAPPERS.get(key):
        if kept[1] == code or all(before is now or before is None for before, now in zip(kept[1], code, strict=True)):
            kept[1] = code
            return kept[0]
    wrapper = make(*functions, *settings)
    _WRAPPERS[key] = [wrapper, list(map(_machine_code, functions))]
    if len(_WRAPPERS) > _KEPT:
        _WRAPPERS.popitem(last=False)
    return wrapper
