"""How results are stored: by `pickle`, as a kind, a version and plain data; and by `savemat`, as their fields."""

from typing import Any

import numpy as np

import immopt

VERSION = 4


def stored(kind: Any, data: Any) -> tuple[Any, ...]:
    """The answer of a `__reduce__`. `kinds` knows each kind by the name of its class."""
    if not isinstance(kind, str):
        kind = next(base for base in kind.__mro__ if base.__module__.startswith("immopt.")).__name__
    return immopt._restore, (kind, VERSION, data)


def _for_matlab(value: Any) -> Any:
    if isinstance(value, tuple) and all(isinstance(entry, str) for entry in value):
        return np.array(value, object)
    return np.empty((0, 0)) if value is None else value


class _WithAttributes:
    pass


class _ShowsFields(type):
    """Gives every class the property `__dict__`, which one that is also a tuple would not inherit."""

    def __new__(cls, name: str, bases: tuple[type, ...], namespace: dict[str, Any]) -> Any:
        return super().__new__(cls, name, bases, {"__dict__": property(lambda self: self._shown()), **namespace})


class Record(_WithAttributes, metaclass=_ShowsFields):
    """`savemat` takes an object's fields from `vars`. This puts there those that `_fields` names, with [] for None."""

    _fields: Any

    def _attributes(self) -> dict[str, Any]:
        return vars(_WithAttributes)["__dict__"].__get__(self)

    def _shown(self) -> dict[str, Any]:
        return self._attributes() | {name: _for_matlab(getattr(self, name)) for name in self._fields}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._attributes().update(state)

    def __reduce__(self) -> tuple[Any, ...]:
        return stored(type(self), tuple(getattr(self, name) for name in self._fields))
