"""A model's fingerprint, by which it is known again without a call.

A trace depends on nothing but the model's code and what that can reach: globals, closures, defaults, the entries of
containers, and the attributes whose names it mentions. This walks over the same things as `purity` does.
"""

import builtins
import enum
import functools
import itertools
import math
import types
from typing import Any

import numpy as np

from immopt.base.calls import is_compiled
from immopt.models import bytecode
from immopt.models.terms import Terms
from immopt.models.tracing import library
from immopt.models.tracing.purity import IMMUTABLE, Pure

MOST_NUMBERS = 4096  # In an array that is compared by its contents.
_MOST_VALUES, _LONGEST = 100, 40  # In all, and in one container. Looking at more would cost as much as tracing.
_MOST_COLUMNS = 8
_PACKAGES = ("numpy", "scipy", "math")  # Their modules and functions are taken to stay as they are.
_NUMBERS = frozenset({float, int, complex, np.float64})
_SETTINGS = frozenset({bool, str, type(None), np.ufunc})
_IMPLIED = ("__call__", "__signature__", "__wrapped__")  # Attributes that count without being mentioned.


def _is_data(array: np.ndarray) -> bool:
    """A wider array is more likely a matrix, which multiplies much faster if its numbers are known."""
    return array.dtype.kind in "fiu" and array.ndim > 0 and 0 < array.size <= _MOST_COLUMNS * max(array.shape)


def _is_packaged(module: Any) -> bool:
    return type(module) is str and module.partition(".")[0] in _PACKAGES


def _referred(function: Any) -> list[Any]:
    """Nothing for a library's function, nor for one with an effect, which is not traced whatever it refers to."""
    closure = function.__closure__ or ()
    scope = function.__globals__
    if (not closure and _is_packaged(function.__module__)) or library.has_counterpart(function):
        return []
    reading = bytecode.read(function.__code__)
    if reading.effect:
        return []
    values = []
    for name in reading.globals:
        values.append(scope[name] if name in scope else getattr(builtins, name, None))
    for cell in closure:
        try:
            values.append(cell.cell_contents)
        except ValueError:
            values.append(None)
    if function.__defaults__:
        values.append(function.__defaults__)
    if function.__kwdefaults__ or function.__dict__:
        values += function.__kwdefaults__, function.__dict__
    return values


def _attribute(holder: Any, spaces: list[Any], name: str) -> list[Any]:
    """What the object and its classes hold under a name, without running any of their code."""
    found = [space[name] for space in spaces if name in space]
    if found and type(found[-1]) is types.MemberDescriptorType and not isinstance(holder, type):
        try:
            return [found[-1].__get__(holder)]
        except AttributeError:
            return []
    return found


class _Contents:
    """Looks into arrays, containers and objects. It adds to the `outline`, and to the `values` that are to be seen."""

    def __init__(self, values: list[Any], outline: list[Any], data: list[Any] | None) -> None:
        self.values, self.outline, self.exact, self.data = values, outline, True, data
        self.most = MOST_NUMBERS if data is None else math.inf
        self.numbers: list[Any] = []
        self.holders: list[tuple[Any, list[Any], set[str]]] = []  # With their namespaces and the names looked up.

    def _take(self, entries: Any) -> None:
        """What can be changed in place. Its numbers are kept apart."""
        for entry in entries:
            kind = type(entry)
            self.numbers.append((kind, entry) if kind in _NUMBERS else None)
            self.values += () if kind in _NUMBERS else (entry,)

    def open(self, value: Any, kind: Any) -> None:
        if kind is np.ndarray and self.data is not None and _is_data(value):
            self.outline += value.dtype, value.shape
            self.data.append(value)
        elif kind is np.ndarray:
            self.outline += value.dtype, value.shape
            self.exact = self.exact and value.size <= self.most and not value.dtype.hasobject
            self.numbers.append(self.exact and value.tobytes())
        elif kind in (list, dict, tuple) and len(value) > _LONGEST:
            self.exact = False
        elif kind is tuple or (isinstance(value, tuple) and hasattr(kind, "_make")):
            self.outline.append(len(value))
            self.values += value
        elif kind is list or kind is dict:
            self.numbers.append(len(value))
            self._take([*value, *value.values()] if kind is dict else value)
        elif kind is types.MethodType or kind in (staticmethod, classmethod):
            self.values += value.__func__, getattr(value, "__self__", None)
        elif kind is functools.partial:
            self.values += value.func, value.args, value.keywords, value.__dict__
        elif kind is property or is_compiled(value):
            self.values.append(value.fget if kind is property else value.py_func)
        elif kind is types.ModuleType and _is_packaged(value.__name__):
            self.outline.append(value)
        elif library.counterpart(value) is not None:
            self.outline.append(id(value))
        elif isinstance(value, IMMUTABLE) and kind.__hash__:
            self.outline.append(value)
        elif kind.__module__ == "builtins" and kind not in (type, types.ModuleType):  # No trace can use it.
            self.outline.append(getattr(value, "__name__", None))
        elif kind is Terms:
            self.values += value.term, len(value.places), value.plus, value.common, value.named
        elif isinstance(value, Pure):
            self.outline.append(value.__reduce__()[1:])
        elif _is_packaged(kind.__module__) or not _has_plain_attributes(kind):
            self.exact = False
        else:
            if isinstance(value, enum.Enum):
                self.outline.append(value)
            classes = value.__mro__ if isinstance(value, type) else kind.__mro__
            own = [getattr(value, "__dict__", {})] if kind.__dictoffset__ and not isinstance(value, type) else []
            self.holders.append((value, own + [vars(base) for base in classes[:-1]], set()))

    def read_attributes(self) -> None:
        codes = (entry for entry in self.outline if type(entry) is types.CodeType)
        names = dict.fromkeys(itertools.chain(_IMPLIED, *(bytecode.read(code).mentioned for code in codes)))
        for number, (holder, spaces, done) in enumerate(self.holders):
            for name in names:
                if name not in done and (found := _attribute(holder, spaces, name)):
                    self.outline.append((number, name, len(found)))
                    self._take(found)
            done.update(names)


def _has_plain_attributes(kind: Any) -> bool:
    return not isinstance(kind.__getattribute__, types.FunctionType)


def of(model: Any, data: list[Any] | None = None) -> tuple[tuple[Any, ...], tuple[Any, ...] | None]:
    """The outline: the code, and the constants, settings and kinds of things that it reaches. And the numbers in
    arrays, lists, dicts and objects, or None if not all of those could be taken.

    Given a list for `data`, it puts the columns and tables of data there, and leaves their numbers out.
    """
    values, contents = [model], None
    outline: list[Any] = []
    seen: dict[int, int] = {}
    for count, value in enumerate(values, 1):  # The list grows meanwhile.
        kind = type(value)
        if count > _MOST_VALUES:
            return tuple(outline), None
        if value is np or kind in _SETTINGS:
            outline.append(value)
        elif kind in _NUMBERS:
            outline += kind, value
        elif (first := seen.setdefault(id(value), count)) < count:
            outline.append((first,))
        elif kind is types.FunctionType:
            outline.append(value.__code__)
            values += _referred(value)
        else:
            outline.append(kind)
            contents = contents or _Contents(values, outline, data)
            contents.open(value, kind)
        if contents and contents.holders and count == len(values):
            contents.read_attributes()
    return tuple(outline), () if not contents else tuple(contents.numbers) if contents.exact else None
