"""The functions of Python, NumPy and SciPy that a traced model may call, and what takes their place in a trace."""

import contextvars
import functools
import math
import sys
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from immopt.models.tracing import rules
from immopt.models.tracing.symbols import Symbol, Traced, Untraceable

CURRENT: contextvars.ContextVar[Any] = contextvars.ContextVar("trace")

# These have no effects. They hand a symbol to its rule, or fail on it.
_NUMPY = """where clip zeros_like ones_like empty_like full_like arange linspace sum min max mean ptp real imag angle
sinc isclose ndim shape size copy errstate""".split()
_BUILTINS = (abs, pow, sum, len, range, zip, enumerate, reversed, list, tuple, int, bool, str, complex)


def _extreme(plain: Callable[..., Any], elementwise: Any) -> Callable[..., Any]:
    def extreme(*values: Any) -> Any:
        traced = len(values) > 1 and any(isinstance(value, Traced) for value in values)
        return functools.reduce(elementwise, values) if traced else plain(*values)

    return extreme


class _Float(float):
    """`float`, which lets a symbol through."""

    dtype = np.dtype(float)

    def __new__(cls, value: Any = 0.0) -> Any:
        return +value if type(value) is Symbol else float(value)


def _isinstance(value: Any, kinds: Any) -> bool:
    if isinstance(value, Traced):
        value = np.empty(0) if value.wide else np.float64(0)
    kinds = kinds if isinstance(kinds, tuple) else (kinds,)
    return isinstance(value, tuple(float if kind is _Float else kind for kind in kinds))


def _conversion(plain: Callable[..., Any], copies: bool) -> Callable[..., Any]:
    def convert(value: Any, dtype: Any = None) -> Any:
        if not isinstance(value, Traced):
            return plain(value) if dtype is None else plain(value, dtype)
        if dtype is not None and np.dtype(dtype) != float:
            raise Untraceable(f"it converts to {np.dtype(dtype)}")
        return +value if copies else value

    return convert


def _allocation(plain: Callable[..., Any]) -> Callable[..., Any]:
    """While t is a symbol, so is a new array with an entry for each point: the model may write into it."""

    def allocate(*args: Any, **keywords: Any) -> Any:
        array, trace = plain(*args, **keywords), CURRENT.get()
        if trace.symbolic and array.shape == (trace.points,) and array.dtype == float:
            return trace.symbol(array[0])
        return array

    return allocate


def _elementwise(name: str) -> Any:
    """A function of `math`, which hands a symbol or an array to its counterpart in NumPy or SciPy."""
    renamed = {"pow": "power", "lgamma": "gammaln"}.get(name, name)
    renamed = "arc" + name[1:] if name[:4] in ("asin", "acos", "atan") else renamed

    def function(*values: Any) -> Any:
        if all(isinstance(value, int | float) for value in values):
            return getattr(math, name)(*values)
        if hasattr(np, renamed):
            return getattr(np, renamed)(*values)
        import scipy.special

        return getattr(scipy.special, renamed)(*values)

    return function


def _normal_density(x: Any, loc: Any = 0.0, scale: Any = 1.0) -> Any:
    z = (x - loc) / scale
    return np.where(scale > 0, np.exp(-0.5 * z * z) / (math.sqrt(2 * math.pi) * scale), math.nan)


def _normal_distribution(x: Any, loc: Any = 0.0, scale: Any = 1.0) -> Any:
    from scipy.special import ndtr

    return np.where(scale > 0, ndtr((x - loc) / scale), math.nan)


_NORMAL = types.SimpleNamespace(pdf=_normal_density, cdf=_normal_distribution)
_COUNTERPARTS: dict[int, Any] = {
    **{id(f): f for f in (*_BUILTINS, np.ndarray, *(getattr(np, name) for name in _NUMPY))},
    **{id(f): _elementwise(name) for name, f in vars(math).items() if callable(f) and name[0] != "_"},
    **{id(f): _allocation(f) for f in (np.zeros, np.ones, np.full)},
    id(np.empty): _allocation(np.zeros),
    id(np.array): _conversion(np.array, True),
    id(np.asarray): _conversion(np.asarray, False),
    id(np.asanyarray): _conversion(np.asarray, False),
    id(np.polyval): rules.polyval,
    id(np.piecewise): rules.piecewise,
    id(np.select): rules.select,
    id(np.float64): _Float,
    id(float): _Float,
    id(isinstance): _isinstance,
    id(min): _extreme(min, np.minimum),
    id(max): _extreme(max, np.maximum),
}


def counterpart(value: Any) -> Any:
    """What a traced model calls in place of this, or None if it is not listed here."""
    found = _COUNTERPARTS.get(id(value))
    if found is None and (normal := getattr(sys.modules.get("scipy.stats"), "norm", None)) is not None:
        if value is normal:
            return _NORMAL
        if type(value) is types.MethodType and value.__self__ is normal:
            return getattr(_NORMAL, value.__name__, None)
    return found
