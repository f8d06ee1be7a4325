"""A function that keeps the present values of the variables that it reads, for calls that are made later."""

import contextlib
import functools
import types
from typing import Any

import numpy as np

from immopt.models import bytecode


def _of_function(function: Any, made: dict[int, Any]) -> Any:
    code = function.__code__
    reading = bytecode.read(code)
    if reading.assigns_outside:
        return function
    scope = dict(function.__globals__)
    cells = tuple(types.CellType() for _ in code.co_freevars)
    copy = made[id(function)] = types.FunctionType(code, scope, None, snapshot(function.__defaults__, made), cells)
    copy.__kwdefaults__ = function.__kwdefaults__
    vars(copy).update(vars(function))
    for name in scope.keys() & reading.globals:
        scope[name] = snapshot(scope[name], made)
    for cell, original in zip(cells, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # The variable has no value yet.
            cell.cell_contents = snapshot(original.cell_contents, made)
    return copy


def snapshot(value: Any, made: dict[int, Any]) -> Any:
    """Arrays are copied. Lists and other objects are shared, since a function may keep a log in them.

    A function stays as it is if it assigns to outer variables, or is imported from a module. `made` has the copies so
    far, by the id of the original.
    """
    kind = type(value)
    if id(value) in made:
        return made[id(value)]
    if kind is np.ndarray:
        return made.setdefault(id(value), value.copy())
    if kind is tuple:
        return made.setdefault(id(value), tuple(snapshot(entry, made) for entry in value))
    if kind is functools.partial:
        keywords = {name: snapshot(entry, made) for name, entry in value.keywords.items()}
        return functools.partial(snapshot(value.func, made), *snapshot(value.args, made), **keywords)
    if kind is types.FunctionType and (value.__module__ == "__main__" or "<" in value.__qualname__):
        return _of_function(value, made)
    return value
