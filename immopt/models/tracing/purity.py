"""A copy of a model that can be traced without anyone noticing.

A model that counts its calls, logs, prints, draws random numbers or catches errors must really be called at every
point. So its bytecode may hold no such effect, and the copy reaches nothing but stand-ins: values that cannot be
changed, other such copies, and the library functions that `library` lists.
"""

import builtins
import contextvars
import functools
import inspect
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from immopt.base.calls import is_compiled
from immopt.models import bytecode
from immopt.models.tracing import library
from immopt.models.tracing.symbols import Untraceable

IMMUTABLE = (float, int, complex, str, np.number, np.bool_, np.ufunc, np.dtype, range, type(None))
_DEEPEST = 14
SLOW_SOLVER = "it calls one of SciPy's ODE solvers; with immopt.odeint it would run compiled, many times faster"
# By the id of the value, for the trace that is being recorded.
STAND_INS: contextvars.ContextVar[dict[int, tuple[Any, Any]]] = contextvars.ContextVar("stand_ins")


class Pure:
    """Base of callable objects that are known to have no effects, and whose stored form tells all about them."""


def read_only(array: Any) -> Any:
    if type(array) is not np.ndarray:
        return stand_in(array, 0)
    view = array.view()
    view.flags.writeable = False
    return view


class _Entries(Mapping[Any, Any]):
    """A dict that can only be read. Its keys are stand-ins too."""

    def __init__(self, entries: Any, depth: int) -> None:
        self.__entries, self.__depth = {stand_in(key, depth + 1): entries[key] for key in entries}, depth

    def __getitem__(self, key: Any) -> Any:
        return stand_in(self.__entries[key], self.__depth + 1)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.__entries)

    def __len__(self) -> int:
        return len(self.__entries)


class _Attributes:
    """An object whose attributes can be read, and whose methods are traced."""

    def __init__(self, target: Any, depth: int) -> None:
        self.__target, self.__depth = target, depth

    def __getattr__(self, name: str) -> Any:
        target, depth = self.__target, self.__depth + 1
        if name.startswith("__") and name != "__call__":  # NumPy asks whether this is an array.
            raise AttributeError(name)
        if isinstance(target, types.ModuleType):
            return stand_in(getattr(target, name), depth)
        value = inspect.getattr_static(target, name, self)
        if value is self or isinstance(type(target).__getattribute__, types.FunctionType):
            raise Untraceable(f"it reads {name} of a {type(target).__name__}, which is no plain attribute")
        if not isinstance(target, type) and name in getattr(target, "__dict__", ()) and value is vars(target)[name]:
            return stand_in(value, depth)  # Only what the class holds can be a descriptor.
        if isinstance(value, property):
            return traceable(value.fget, depth)(self)
        if isinstance(value, types.FunctionType | staticmethod | classmethod | types.MemberDescriptorType):
            value = getattr(target, name)
        elif hasattr(type(value), "__get__") and not hasattr(value, "py_func"):
            raise Untraceable(f"it uses {name} of a {type(target).__name__}")
        return stand_in(value, depth)

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        call = inspect.getattr_static(type(self.__target), "__call__", None)
        return self.__getattr__("__call__")(*args, **keywords) if inspect.isfunction(call) else self.__refuse()

    def __refuse(self, *args: Any) -> Any:
        name = getattr(self.__target, "__name__", None) or f"a {type(self.__target).__name__}"
        raise Untraceable(f"it uses {name}, which is not known to be free of effects")

    def __eq__(self, other: Any) -> bool:
        """An object with no rule of its own, such as the member of an enum, equals only itself."""
        return self is other if type(self.__target).__eq__ is object.__eq__ else self.__refuse()

    __hash__ = object.__hash__
    __bool__ = __getitem__ = __setitem__ = __refuse


def stand_in(value: Any, depth: int) -> Any:
    """What the traced model uses in place of a value. Each value has one stand-in, so that `is` means the same."""
    if isinstance(value, IMMUTABLE):
        return value
    made = STAND_INS.get()
    if id(value) not in made:
        made[id(value)] = _new_stand_in(value, depth), value  # The value is kept, so that no other gets its id.
    return made[id(value)][0]


def _new_stand_in(value: Any, depth: int) -> Any:
    kind = type(value)
    if kind is np.ndarray and value.dtype.kind != "O":
        return read_only(value)
    if (known := library.counterpart(value)) is not None:
        return known
    if depth > _DEEPEST:
        raise Untraceable("its calls or its data are nested too deeply")
    if kind in (tuple, list):  # As a tuple, a list cannot be appended to.
        return tuple(stand_in(item, depth + 1) for item in value)
    if isinstance(value, tuple) and hasattr(value, "_make"):
        return types.SimpleNamespace(**{name: stand_in(item, depth + 1) for name, item in value._asdict().items()})  # type: ignore[attr-defined]
    if kind is dict:
        return _Entries(value, depth)
    if kind is types.MethodType:
        return functools.partial(traceable(value.__func__, depth + 1), _Attributes(value.__self__, depth))
    if kind is functools.partial:
        keywords = _Entries(value.keywords, depth)
        return functools.partial(stand_in(value.func, depth + 1), *stand_in(value.args, depth), **keywords)
    if kind is types.FunctionType or is_compiled(value):
        return _lazily(value, depth + 1)
    return value if isinstance(value, Pure) else _Attributes(value, depth)


def _lazily(function: Any, depth: int) -> Callable[..., Any]:
    """Only a function that is called has to be traceable."""
    return lambda *args, **keywords: traceable(function, depth)(*args, **keywords)


def traceable(model: Any, depth: int = 0) -> Any:
    """The model as a function that takes symbols, @njit helpers included. Raises Untraceable if it has effects."""
    function = model.py_func if is_compiled(model) else model
    if type(function) is not types.FunctionType:
        return stand_in(model, depth + 1)
    if function.__name__ in ("odeint", "solve_ivp") and str(function.__module__).startswith("scipy."):
        raise Untraceable(SLOW_SOLVER)
    reading = bytecode.read(function.__code__)
    if reading.effect:
        raise Untraceable(f"{'it' if depth == 0 else function.__name__} {reading.effect}")
    scope, namespace = function.__globals__, {"__builtins__": builtins}  # NumPy's methods import through these.
    for name in reading.globals:
        if name in scope or hasattr(builtins, name):
            namespace[name] = stand_in(scope[name] if name in scope else getattr(builtins, name), depth)
    try:
        closure = tuple(types.CellType(stand_in(cell.cell_contents, depth)) for cell in function.__closure__ or ())
    except ValueError:
        raise Untraceable("it refers to a variable that has no value yet") from None
    rebuilt = types.FunctionType(function.__code__, namespace, None, stand_in(function.__defaults__, depth), closure)
    if function.__kwdefaults__:
        rebuilt.__kwdefaults__ = dict(_Entries(function.__kwdefaults__, depth))
    return rebuilt
