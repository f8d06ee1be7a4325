"""The functions of Python, NumPy and SciPy that a traced model may call, and what takes their place in a trace."""

import functools
import math
import sys
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from immopt.models.tracing import maps, matrices, rules, spectra
from immopt.models.tracing.blocks import METHODS, adopted, is_traced
from immopt.models.tracing.maps import CURRENT
from immopt.models.tracing.symbols import Symbol, Traced, Untraceable

# These have no effects. They hand a symbol to its rule, or fail on it.
_NUMPY = """where clip arange ptp real imag angle sinc isclose ndim shape size copy errstate argmin argmax argsort sort
searchsorted unique median round any all flatnonzero nonzero geomspace logspace meshgrid vander hanning""".split()
_BUILTINS = (abs, pow, sum, len, range, zip, enumerate, reversed, list, tuple, int, bool, str, complex, round, slice)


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
        trace, dtype = CURRENT.get(), float if dtype is _Float else dtype
        if isinstance(value, list | tuple) and is_traced(value) and trace.with_blocks:
            value = maps.joining(np.array)(value)
        if not isinstance(value, Traced):
            array = plain(value) if dtype is None else plain(value, dtype)
            return adopted(trace, array) if trace.with_blocks and copies else array
        if dtype is not None and np.dtype(dtype) != float:
            raise Untraceable(f"it converts to {np.dtype(dtype)}")
        return +value if copies else value

    return convert


def _allocation(plain: Callable[..., Any]) -> Callable[..., Any]:
    """While t is a symbol, so is a new array with an entry for each point: the model may write into it."""

    def allocate(*args: Any, **keywords: Any) -> Any:
        array, trace = plain(*args, **keywords), CURRENT.get()
        if trace.with_blocks:
            return adopted(trace, array)
        if trace.symbolic and type(array) is np.ndarray and array.shape == (trace.points,) and array.dtype == float:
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


def _normal_log_density(x: Any, loc: Any = 0.0, scale: Any = 1.0) -> Any:
    z = (x - loc) / scale
    return -0.5 * z * z - np.log(math.sqrt(2 * math.pi) * scale)


def _normal_distribution(x: Any, loc: Any = 0.0, scale: Any = 1.0) -> Any:
    from scipy.special import ndtr

    return np.where(scale > 0, ndtr((x - loc) / scale), math.nan)


class _Joined:
    """`np.r_` or `np.c_`."""

    def __init__(self, plain: Callable[..., Any]) -> None:
        self.join = maps.ruled(maps.joining(plain), plain)

    def __getitem__(self, parts: Any) -> Any:
        parts = parts if isinstance(parts, tuple) else (parts,)
        return self.join([np.r_[part] if isinstance(part, slice | str) else part for part in parts])


def _same(rule: Callable[..., Any]) -> Callable[..., Any]:
    return lambda plain: rule


def _convolve(a: Any, b: Any, mode: str = "full", method: str = "") -> Any:
    return maps.convolve(a, b, mode, like_first=True)


_MOVING = """reshape ravel transpose flip flipud fliplr roll tile repeat squeeze atleast_1d atleast_2d broadcast_to take
moveaxis swapaxes expand_dims diag diagonal tril triu pad delete fftshift ifftshift"""
_LINEAR = "gradient simpson convolve1d correlate correlate1d uniform_filter1d savgol_filter"
_METHODS = "sum prod mean var std cumsum cumprod dot min max amin amax"
_OF_MATRICES = "solve inv det slogdet cho_factor cho_solve solve_triangular trace einsum"
# The functions of whole arrays, in NumPy or SciPy. Each name has what makes a rule of the library's own function.
_OF_ARRAYS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(_MOVING.split(), lambda plain: maps.moving(plain, 0)),
    **dict.fromkeys(("concatenate", "stack", "vstack", "hstack", "column_stack"), maps.joining),
    **dict.fromkeys(_LINEAR.split(), maps.linear),
    **dict.fromkeys(("gaussian_filter", "gaussian_filter1d"), maps.gaussian_filter),
    **dict.fromkeys(("fftconvolve", "oaconvolve"), _same(_convolve)),
    **dict.fromkeys(("trapezoid", "trapz"), _same(maps.trapezoid)),
    **dict.fromkeys(("irfft", "ifft"), spectra.inverse),
    **dict.fromkeys(("rfftfreq", "fftfreq", "next_fast_len", "toeplitz"), lambda plain: plain),
    **{name: _same(getattr(maps, name)) for name in "diff norm outer interp linspace cumulative_trapezoid".split()},
    **{name: _same(getattr(maps, name)) for name in "logsumexp softmax log_softmax".split()},
    **{name: _same(getattr(matrices, name)) for name in _OF_MATRICES.split()},
    **{name: _same(METHODS[name.removeprefix("a")]) for name in _METHODS.split()},
    "cholesky": matrices.cholesky,
    "append": lambda plain: maps.moving(plain, 0, 1),
    "insert": lambda plain: maps.moving(plain, 0, 2),
    "lfilter": lambda plain: maps.linear(plain, 2),
    "convolve": lambda plain: maps.convolve if plain is np.convolve else _convolve,
    "rfft": _same(spectra.forward(True)),
    "fft": _same(spectra.forward(False)),
}
_MAKERS = ("builtins", "numpy", "functools", "uarray")  # Of the classes of those functions. Others might run any code.
_MODULES = (
    "numpy",
    "numpy.fft",
    "numpy.linalg",
    "scipy.fft",
    "scipy.signal",
    "scipy.integrate",
    "scipy.ndimage",
    "scipy.linalg",
    "scipy.special",
)


def _of_arrays(value: Any) -> Any:
    name = getattr(value, "__name__", None) if type(value).__module__.partition(".")[0] in _MAKERS else None
    if name in _OF_ARRAYS and any(vars(sys.modules.get(module, sys)).get(name) is value for module in _MODULES):
        return _COUNTERPARTS.setdefault(id(value), maps.ruled(_OF_ARRAYS[name](value), value))
    return None


def register(function: Any, stand_in: Any) -> None:
    """Give one of immopt's own functions its counterpart."""
    _COUNTERPARTS[id(function)] = stand_in


_NORMAL = types.SimpleNamespace(pdf=_normal_density, logpdf=_normal_log_density, cdf=_normal_distribution)
_COUNTERPARTS: dict[int, Any] = {
    **{id(f): f for f in (*_BUILTINS, np.ndarray, *(getattr(np, name) for name in _NUMPY))},
    **{id(f): _elementwise(name) for name, f in vars(math).items() if callable(f) and name[0] != "_"},
    **{id(f): _allocation(f) for f in (np.zeros, np.ones, np.eye, np.zeros_like, np.ones_like, np.full_like)},
    id(np.empty_like): _allocation(np.zeros_like),
    id(np.full): lambda shape, value, *rest: _allocation(np.zeros)(shape, *rest) + value,
    id(np.empty): _allocation(np.zeros),
    id(np.array): _conversion(np.array, True),
    id(np.asarray): _conversion(np.asarray, False),
    id(np.asanyarray): _conversion(np.asarray, False),
    id(np.r_): _Joined(np.hstack),
    id(np.c_): _Joined(np.column_stack),
    id(np.polyval): rules.polyval,
    id(np.piecewise): rules.piecewise,
    id(np.select): rules.select,
    id(np.float64): _Float,
    id(float): _Float,
    id(isinstance): _isinstance,
    id(min): _extreme(min, np.minimum),
    id(max): _extreme(max, np.maximum),
}


def has_counterpart(function: types.FunctionType) -> bool:
    return id(function) in _COUNTERPARTS or (function.__name__ in _OF_ARRAYS and _of_arrays(function) is not None)


def counterpart(value: Any) -> Any:
    """What a traced model calls in place of this, or None if it is not listed here."""
    found = _COUNTERPARTS.get(id(value)) or _of_arrays(value)
    if found is None and (normal := getattr(sys.modules.get("scipy.stats"), "norm", None)) is not None:
        if value is normal:
            return _NORMAL
        if type(value) is types.MethodType and value.__self__ is normal:
            return getattr(_NORMAL, value.__name__, None)
    return found
