"""What the toolbox returns: outputs that unpack, `info` vectors with names, and structs."""

import functools
import operator
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar

import numpy as np

from immopt.stored.records import Record, stored

_WHOLE = (int, np.integer)


def _listing(pairs: Iterable[tuple[str, Any]]) -> str:
    """Names and values, a line each, with the names aligned."""
    rows = list(pairs)
    width = max((len(name) for name, _ in rows), default=0)
    with np.printoptions(threshold=12, edgeitems=3):
        lines = [f"{name:>{width}}: " + str(value).replace("\n", "\n" + " " * (width + 2)) for name, value in rows]
    return "\n".join(lines)


class Struct:
    """MATLAB's struct. Fields are attributes, and can also be read and set as `s["name"]`."""

    def __init__(self, **fields: Any) -> None:
        self.__dict__.update(fields)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"no field {name!r}; the fields are {', '.join(vars(self))}")

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]

    def __setitem__(self, name: str, value: Any) -> None:
        setattr(self, name, value)

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self))

    def keys(self) -> Iterable[str]:
        """The names of the fields, so that `dict(s)` works."""
        return vars(self).keys()

    def __repr__(self) -> str:
        return _listing(vars(self).items())

    def __reduce__(self) -> tuple[Any, ...]:
        return *stored(type(self), ()), vars(self)


class Outputs(Record, tuple[Any, ...]):
    """A function's outputs: a tuple whose entries also have names."""

    _fields: tuple[str, ...] = ()

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"no output {name!r} among {', '.join(self._fields)}. To get more, pass a larger nargout")

    def __repr__(self) -> str:
        return _listing(zip(self._fields, self, strict=True))

    def __reduce__(self) -> tuple[Any, ...]:
        return stored("Outputs", (self._fields, tuple(self)))


@functools.cache
def _outputs_class(names: tuple[str, ...]) -> type[Outputs]:
    fields: dict[str, Any] = {name: property(operator.itemgetter(k)) for k, name in enumerate(names)}
    if names[0] in ("x", "z"):  # The manual writes X and Z where the output may be a history.
        fields[names[0].upper()] = fields[names[0]]
    return type("Outputs", (Outputs,), {"_fields": names, **fields})


def outputs(names: tuple[str, ...], values: tuple[Any, ...], nargout: int | None = None) -> Any:
    """The first `nargout` values under their names, or the first one bare."""
    if nargout == 1:
        return values[0]
    return _outputs_class(names[:nargout])(values[:nargout])


def check_nargout(name: str, nargout: Any, most: int) -> None:
    """Refuse a number of outputs that the function does not have."""
    if not (isinstance(nargout, _WHOLE) and 1 <= nargout <= most):
        raise ValueError(f"{name}: nargout must be a whole number from 1 to {most}, not {nargout!r}")


def _entry(index: int, whole: bool) -> property:
    return property(lambda self: int(self.item(index)) if whole else float(self.item(index)))


class Info(np.ndarray):
    """A solver's `info` vector: float64 in the toolbox's layout, with names for its entries.

    `stop` is the stop code, `message` says it in words, and `success` tells whether x is a solution. A run that
    has stalled has the stop code of convergence, and then the message says why it is no success.
    """

    names: ClassVar[tuple[str, ...]] = ()
    messages: ClassVar[dict[int, str]] = {}
    converged: ClassVar[tuple[int, ...]] = (1, 2)
    cause = ""
    # Each solver's vector has some of these.
    f: float
    ng: float
    nr: float
    dx: float
    mu: float
    Delta: float
    lambda_: float
    alpha: float
    slope_ratio: float
    iterations: int
    evaluations: int
    stop: int

    def __init_subclass__(cls) -> None:
        for index, name in enumerate(cls.names):
            setattr(cls, name, _entry(index, name in ("iterations", "evaluations", "stop")))

    @property
    def success(self) -> bool:
        return self.stop in self.converged and not self.cause

    @property
    def message(self) -> str:
        text = self.messages.get(self.stop, f"Stop code {self.stop}")
        return f"{text}: {self.cause}" if self.cause else text

    def __getitem__(self, index: Any) -> Any:
        return self.view(np.ndarray)[index]

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **keywords: Any) -> Any:
        if "out" in keywords:
            keywords["out"] = _plain(keywords["out"])
        return getattr(ufunc, method)(*_plain(inputs), **keywords)

    def __reduce__(self) -> tuple[Any, ...]:
        return stored(type(self), (self.tolist(), self.cause))

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return self.__reduce__()

    def __array_finalize__(self, source: Any) -> None:
        if isinstance(source, Info):
            self.cause = source.cause

    def __repr__(self) -> str:
        if self.shape != (len(self.names),):
            return repr(self.view(np.ndarray))
        entries = ", ".join(f"{name}={getattr(self, name):.6g}" for name in self.names)
        return f"[{entries}]\n{self.message}"

    __str__ = __repr__


def _plain(values: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(v.view(np.ndarray) if isinstance(v, Info) else v for v in values)


def _restore_info(cls: type[Info], values: list[Any], cause: str) -> Info:
    info = np.array(values, dtype=float).view(cls)
    info.cause = cause
    return info
