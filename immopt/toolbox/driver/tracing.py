"""The exact derivatives of a solver's function: tracing it, checking the trace, and keeping it for later calls."""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from immopt.compiler.interrupts import absorb
from immopt.compiler.jit import EPS, Array
from immopt.models.graph import NoSlope
from immopt.models.machine.standalone import Machine
from immopt.models.tracing import fingerprint
from immopt.models.tracing.functions import Function
from immopt.models.tracing.recording import reason_of
from immopt.models.tracing.symbols import Untraceable
from immopt.toolbox.driver.function import RESIDUALS, split

Values = Callable[[Array], Array]

_MOVED = 0.013  # A trace is checked at x, and where each entry of x has moved by about this share.
_BESIDE = EPS ** (1 / 3)  # The same share, for the slopes on both sides of a switch.
_KEPT = 16  # Traces, for functions that are passed to `differentiate` again,
_MOST_CELLS = 2**20  # unless they are larger than this.


def _moved(x: Array, share: float) -> Array:
    """Each entry by another amount, so that no tie between them is left."""
    return x + share * np.where(x, abs(x), 1.0) * (1.0 + 0.5 * np.cos(np.arange(x.size)))


def _first_output(out: Any) -> Any:
    return split("differentiate", RESIDUALS, out)[0]


class Traced:
    """Making one raises an error if the function cannot be traced."""

    def __init__(self, fun: Any, at: Values, x: Array, args: tuple[Any, ...], data: list[Array], value: Array) -> None:
        self.is_scalar = value.ndim == 0
        self.size = value.size
        self.has_data = bool(data)
        self._function = function = Function(fun, _first_output, x.size, args, data, self.is_scalar)
        self.machine = function.gradient(False) if self.is_scalar else function.jacobian()
        self._with_hessian: Machine | None = None
        self._lock = threading.Lock()
        is_whole = function.trace.length(function.result) == value.size
        if not (is_whole and self._agrees(x, data, lambda x: value) and self._agrees(_moved(x, _MOVED), data, at)):
            raise Untraceable("its trace gives other values")

    def _agrees(self, x: Array, data: list[Array], at: Values) -> bool:
        found = self.machine(x, data, object())[1:].reshape(-1, self.size)
        try:
            value = at(x)
        except Exception as error:
            absorb(error)
            return not np.isfinite(found[0]).all()
        sizes = abs(value) + abs(x) @ np.nan_to_num(abs(found[1:]), posinf=0)  # The terms that a residual is made of.
        share = 1e-5 if self._function.trace.has_equations else 1e-9
        return np.allclose(found[0], value, 0, share * sizes[np.isfinite(sizes)].max(initial=0), equal_nan=True)

    def with_hessian(self) -> Machine | None:
        """None if the second derivatives have no formula."""
        with self._lock:
            try:
                self._with_hessian = self._with_hessian or self._function.gradient(True)
            except NoSlope:
                return None
        return self._with_hessian

    def evaluate(self, machine: Machine, x: Array, data: list[Array], run: object) -> Array:
        """The values, and behind them the derivatives.

        On a switch, such as `if k == 0`, the formula that is taken may lack a slope. So those beside it are used.
        """
        found = machine(x, data, run)
        if found[0]:
            above, below = (machine(_moved(x, share), data, run) for share in (_BESIDE, -_BESIDE))
            if above[0] < found[0]:
                steeper = np.where(abs(below) > (1 + _MOVED) * np.nan_to_num(abs(above)), below, above)
                slopes = np.where(np.sign(above) == np.sign(below), 0.5 * (above + below), steeper)
                found[1 + self.size :] = np.where(np.isfinite(slopes), slopes, found)[1 + self.size :]
        return found[1:]


class Known(NamedTuple):
    """What has come of tracing a function. Without a trace, there is a reason."""

    outline: tuple[Any, ...]
    numbers: tuple[Any, ...] | None
    data: list[bytes] | None  # What the data held, if the trace needs their values.
    traced: Traced | None
    reason: str

    def serves(self, outline: tuple[Any, ...], numbers: tuple[Any, ...] | None, data: list[Array]) -> bool:
        if outline != self.outline or not self.traced:
            return outline == self.outline
        has_same_data = self.data is None or self.data == [array.tobytes() for array in data]
        return numbers is not None and numbers == self.numbers and has_same_data


_KNOWN: list[Known] = []  # The latest first.


def _trace(fun: Any, at: Values, x: Array, args: tuple[Any, ...], data: list[Array]) -> tuple[Traced | None, str]:
    """With the data as inputs if that can be done, and otherwise with their numbers."""
    value = at(x)
    reason = "it has no value"
    for inputs in ([data, []] if data else [[]]) if value.size else ():
        try:
            return Traced(fun, at, x, args, inputs, value), ""
        except Exception as error:
            absorb(error)
            reason = reason_of(error)
    return None, reason


def known(fun: Any, at: Values, x: Array, args: tuple[Any, ...], last: Known | None) -> tuple[Known, list[Array]]:
    """An earlier trace if the function and all that it can reach are as they were, or a new one; and its data."""
    data: list[Array] = []
    outline, numbers = fingerprint.of((fun, x.size, *args), data)
    for found in (last, *_KNOWN):
        if found and found.serves(outline, numbers, data):
            break
    else:
        with np.errstate(all="ignore"):
            traced, reason = _trace(fun, at, x, args, data)
        contents = [array.tobytes() for array in data] if traced and not traced.has_data else None
        found = Known(outline, numbers, contents, traced, reason)
        if traced and traced.machine.cells.size <= _MOST_CELLS:
            _KNOWN[:] = [found, *_KNOWN][:_KEPT]
    return found, data if found.data is None else []
