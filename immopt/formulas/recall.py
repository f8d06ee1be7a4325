"""Tracing a plain function once, for all data of one length.

With t as a symbol, a trace depends on nothing but the function's code and the values that it refers to. If those
cannot change without being replaced, they are its fingerprint. A changed global gives another one.
"""

import builtins
import operator
import sys
import types
from typing import Any

import numpy as np

from immopt.formulas.purity import inspected
from immopt.formulas.symbols import Untraceable
from immopt.formulas.tracing import Trace, record

_LIBRARIES = frozenset({"numpy", "math", "scipy", "scipy.special", "scipy.constants"})
BY_VALUE = frozenset({float, int, bool, str, complex, type(None), np.float64, np.ufunc, types.BuiltinFunctionType})
_DEEPEST, _KEPT = 4, 256
_TRACES: dict[Any, Trace | None] = {}


def referred(function: Any) -> list[Any] | None:
    """The values of a function's globals, closure and defaults. None if its code has an effect, or one is unset."""
    if type(names := inspected(function.__code__)) is not tuple:
        return None
    scope = function.__globals__
    values = [scope[name] if name in scope else getattr(builtins, name, None) for name in names]
    try:
        values += [cell.cell_contents for cell in function.__closure__ or ()]
    except ValueError:
        return None
    return [*values, *(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]


def _fingerprint(value: Any, depth: int) -> Any:
    """Raises Untraceable for what can change in place, such as an array or an object."""
    kind = type(value)
    if kind in BY_VALUE or (kind is types.ModuleType and value.__name__ in _LIBRARIES):
        return kind, value
    if kind is types.FunctionType and depth < _DEEPEST and (values := referred(value)) is not None:
        return value.__code__, *[entry if entry is np else _fingerprint(entry, depth + 1) for entry in values]
    if kind is tuple and depth < _DEEPEST:
        return kind, *[_fingerprint(entry, depth + 1) for entry in value]
    if _is_librarys(value):
        return kind, value
    raise Untraceable


def _is_librarys(value: Any) -> bool:
    """Whether this is one of NumPy's or Python's own functions or types."""
    home = getattr(value, "__module__", None) if callable(value) else None
    return home in ("numpy", "builtins") and getattr(sys.modules[home], getattr(value, "__name__", ""), None) is value


def fingerprint(model: Any) -> Any:
    """All that the model's trace depends on, or None if some of that can change unseen."""
    try:
        return _fingerprint(model, 0)
    except Untraceable:
        return None


def roles(constants: list[float], free: list[int]) -> Any:
    """Which parameters are free, and the values of the others."""
    return tuple(free), () if len(free) == len(constants) else tuple(
        c for j, c in enumerate(constants) if j not in free
    )


def recalled(model: Any, constants: list[float], free: list[int], points: int) -> Trace | None:
    """The model's trace with t as its one open row, or None if it has none that can be kept."""
    if (mark := fingerprint(model)) is None:
        return None
    key = mark, points, roles(constants, free)
    trace = _TRACES.get(key, _TRACES)
    if trace is _TRACES:
        try:
            trace = record(model, operator.itemgetter(0), constants, free, points, 1, False)
        except Untraceable:
            trace = None
        if len(_TRACES) >= _KEPT:
            _TRACES.clear()
        _TRACES[key] = trace = trace if trace is None or not trace.rows else None  # Rows may be large.
    return trace  # type: ignore[return-value]
