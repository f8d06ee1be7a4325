"""Telling from a model's bytecode that it is a plain formula, which can be traced without anyone noticing.

A model that counts its calls, logs, prints, draws random numbers or catches errors must really be called
at every point. So only what is on the short lists here passes.
"""

import builtins
import dis
import functools
import math
import types
from typing import Any

import numpy as np

# fmt: off
_MODULES = {"numpy", "math", "scipy", "scipy.special", "scipy.constants"}
_FUNCTIONS = (
    "where", "clip", "zeros_like", "ones_like", "full_like", "zeros", "ones", "array", "asarray", "arange",
    "sum", "min", "max", "mean",
)
_ATTRIBUTES = frozenset({
    *_FUNCTIONS, *dir(math), *(name for name, value in vars(np).items() if isinstance(value, np.ufunc)),
    "special", "expit", "polyval", "T", "shape", "size",
})
_BUILTINS = (abs, pow, sum, min, max, len, range, zip, enumerate, reversed, list, tuple, int, float)
# fmt: on
_HARMLESS = {id(f) for f in (*_BUILTINS, *(getattr(np, name) for name in _FUNCTIONS))}
_EFFECTS = ("STORE_GLOBAL", "STORE_ATTR", "STORE_SUBSCR", "STORE_SLICE", "DELETE_", "IMPORT_", "CHECK_EXC")
_DEEPEST = 8


class Impure(Exception):
    """The model is more than a formula."""


class Pure:
    """Base of callable objects that are known to be formulas."""


@functools.lru_cache(maxsize=256)
def _globals_read(code: types.CodeType) -> tuple[str, ...] | None:
    """The global names that this code reads, or None if it may have an effect."""
    names: list[str] = []
    for instruction in dis.get_instructions(code):
        kind, name = instruction.opname, instruction.argval
        if kind.startswith(_EFFECTS) or (kind == "STORE_DEREF" and name in code.co_freevars):
            return None
        if kind in ("LOAD_ATTR", "LOAD_METHOD") and name not in _ATTRIBUTES:
            return None
        if kind in ("LOAD_GLOBAL", "LOAD_NAME"):
            names.append(name)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            more = _globals_read(constant)
            if more is None:
                return None
            names += more
    return tuple(set(names))


def _elementwise(name: str) -> Any:
    """NumPy's counterpart of a name in `math`, which compiled models use on single points."""
    if name in ("erf", "erfc"):
        import scipy.special

        return getattr(scipy.special, name)
    renamed = "power" if name == "pow" else "arc" + name[1:] if name[:4] in ("asin", "acos", "atan") else name
    return getattr(np, renamed, getattr(math, name))


def _polyval(coefficients: Any, t: Any) -> Any:
    """NumPy's own would put the symbols into an array."""
    return functools.reduce(lambda y, c: y * t + c, coefficients, 0.0)


class _SymbolicNumpy:
    def __getattr__(self, name: str) -> Any:
        return _polyval if name == "polyval" else getattr(np, name)


class _ElementwiseMath:
    def __getattr__(self, name: str) -> Any:
        return _elementwise(name)


def _stand_in(value: Any, compiled: bool, depth: int) -> Any:
    """What the traced model uses in place of a value that it refers to."""
    if isinstance(value, types.ModuleType) and value.__name__ in _MODULES:
        return _SymbolicNumpy() if value is np else _ElementwiseMath() if compiled and value is math else value
    if isinstance(value, float | int | str | np.number | np.ufunc | None) or type(value) is np.ndarray:
        return value
    if compiled and (value is min or value is max):
        return np.minimum if value is min else np.maximum
    if isinstance(value, types.BuiltinFunctionType) and value.__module__ == "math":
        return _elementwise(value.__name__) if compiled else value
    if id(value) in _HARMLESS:
        return value
    if type(value) in (tuple, list) and depth < _DEEPEST:
        items = [_stand_in(item, compiled, depth + 1) for item in value]
        return type(value)(items)
    return traceable(value, depth + 1)


def traceable(model: Any, depth: int = 0) -> Any:
    """The model as a function that takes symbols, @njit helpers included. Raises Impure if it is none."""
    if isinstance(model, Pure):
        return model
    function = getattr(model, "py_func", model)
    names = _globals_read(function.__code__) if type(function) is types.FunctionType else None
    if names is None or depth > _DEEPEST:
        raise Impure
    compiled, scope = function is not model, function.__globals__

    def replaced(value: Any) -> Any:
        return _stand_in(value, compiled, depth)

    namespace = {name: replaced(scope[name] if name in scope else getattr(builtins, name, model)) for name in names}
    namespace["__builtins__"] = builtins  # NumPy's methods import through the caller's.
    closure = tuple(types.CellType(replaced(cell.cell_contents)) for cell in function.__closure__ or ())
    rebuilt = types.FunctionType(function.__code__, namespace, None, replaced(function.__defaults__), closure)
    rebuilt.__kwdefaults__ = {name: replaced(value) for name, value in (function.__kwdefaults__ or {}).items()}
    return rebuilt
