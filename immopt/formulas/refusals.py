"""Remembering why a model was no formula, since finding that out can cost more than its fit.

A model is known again by its outline: its code and what it refers to, but for the numbers in arrays, containers
and objects, which may be counters or data. Should one of those have made it a formula meanwhile, it is still fitted
rightly, by real calls, and is traced again before long.
"""

import functools
import itertools
import types
from collections.abc import Iterable
from typing import Any

import numpy as np

from immopt.core.function import is_compiled
from immopt.formulas.recall import BY_VALUE, referred

_USES = 30  # Of a refusal, before tracing is tried again.
_MOST, _KEPT = 40, 256  # Marks in an outline, and refusals.
_DATA = frozenset({float, int, complex, np.float64, np.ndarray})
_REFUSED: dict[Any, tuple[str, Any]] = {}


def _parts(value: Any, kind: Any) -> Iterable[Any]:
    if kind is types.MethodType:
        return value.__func__, value.__self__
    if kind is functools.partial:
        return value.func, *value.args, *value.keywords.values()
    if kind in (list, tuple, dict):
        return value.values() if kind is dict else value
    if is_compiled(value):
        return (value.py_func,)
    plain = kind.__dictoffset__ and not isinstance(kind.__getattribute__, types.FunctionType)
    return getattr(value, "__dict__", {}).values() if plain else ()


def outline(model: Any) -> tuple[Any, ...]:
    marks, values = [], [model]
    for value in itertools.islice(values, _MOST):  # The list grows meanwhile, so what is nearest comes first.
        kind = type(value)
        if kind in BY_VALUE or kind is types.ModuleType:
            marks.append(value)
        elif kind is types.FunctionType:
            marks.append(value.__code__)
            values += referred(value) or ()
        else:
            marks.append(kind)
            values += [part for part in [*itertools.islice(_parts(value, kind), _MOST)] if type(part) not in _DATA]
    return tuple(marks)


def recall(key: Any) -> str | None:
    found = _REFUSED.get(key)
    return found[0] if found and next(found[1]) < _USES else None


def remember(key: Any, reason: str) -> None:
    if len(_REFUSED) >= _KEPT:
        _REFUSED.clear()
    _REFUSED[key] = reason, itertools.count()
