"""Calling a user's function: what it is, and which of its exceptions are its own."""

import collections
import threading
import traceback
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")

SLICE = 0.05  # Seconds that compiled code runs before Python gets to see Ctrl-C.
_KEPT = 64  # Wrappers of @njit functions. Each keeps its function alive.
_WRAPPERS: collections.OrderedDict[Any, Any] = collections.OrderedDict()
_LOCK = threading.Lock()


def check_callable(solver: str, fun: Any) -> None:
    if isinstance(fun, str):
        raise TypeError(f"{solver}: pass the function itself, not its name: {fun} in place of {fun!r}")
    if not callable(fun):
        raise TypeError(f"{solver}: the first argument must be a function, not {type(fun).__name__}")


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
    with _LOCK:
        _WRAPPERS[key] = [wrapper, list(map(_machine_code, functions))]
        if len(_WRAPPERS) > _KEPT:
            _WRAPPERS.popitem(last=False)
    return wrapper


def interruption(error: BaseException) -> BaseException:
    """The Ctrl-C that Numba reports as a SystemError when it falls inside a call; or else the error."""
    cause: BaseException | None = error
    while isinstance(cause, SystemError):
        cause = cause.__cause__
    return cause if isinstance(cause, KeyboardInterrupt) else error


def is_from_outside(error: BaseException) -> bool:
    """Whether an exception only passes through the function: Ctrl-C, a lack of memory, or a signal handler's.

    A signal handler is known by its arguments, among which is the frame that it has interrupted.
    """
    if isinstance(interruption(error), KeyboardInterrupt | MemoryError):
        return True
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    for outer, inner in zip(frames, frames[1:], strict=False):
        for value in list(inner.f_locals.values()):
            if value is outer or (type(value) is tuple and any(entry is outer for entry in value)):
                return True
    return False


def absorb(error: Exception) -> None:
    """For an `except` that goes on without the function's value. What is not the function's own is raised again."""
    if is_from_outside(error):
        raise error
