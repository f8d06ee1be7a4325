"""The stand-ins for a model's parameters, which record the arithmetic that is done with them.

A trace is faithful or refused. So a symbol that stands for an array is changed in place by `+=`, `out=` and
assignment under a mask, as the array would be, and whatever cannot be recorded raises `Untraceable`.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

# By the name of the NumPy or SciPy function. `rules` and `complexes` fill them.
RULES: dict[str, Callable[..., Any]] = {}
COMPLEX_RULES: dict[str, Callable[..., Any]] = {}


class Untraceable(TypeError):
    """The model does something that a trace cannot. The text says what."""


def _is_complex(value: Any) -> bool:
    kind = type(value)
    if kind is Symbol or kind is float:
        return False
    return kind is Pair or isinstance(value, complex) or (kind is np.ndarray and value.dtype.kind == "c")


def apply(name: str, *operands: Any) -> Any:
    """NumPy's or SciPy's function of this name, of operands among which is a symbol."""
    rules, takes_over = RULES, None
    for operand in operands:
        if _is_complex(operand):
            rules = COMPLEX_RULES
        if type(operand) is not Symbol or operand.trace.makes_blocks:
            takes_over = max(takes_over, getattr(operand, "handler", None), key=lambda found: found[0] if found else 0)
    if takes_over and takes_over[0] > (rules is COMPLEX_RULES) and (found := takes_over[1](name, operands)) is not None:
        return found
    if name not in rules:
        raise Untraceable(f"it passes a {'complex value' if rules is COMPLEX_RULES else 'parameter'} to {name}")
    return rules[name](*operands)


def _operator(name: str) -> Any:
    return lambda *operands: apply(name, *operands)


def _binary(name: str) -> tuple[Any, Any, Any]:
    """An operator, its reflection, and its form in place."""

    def in_place(self: "Traced", other: Any) -> Any:
        return self.become(apply(name, self, other)) if self.wide else apply(name, self, other)

    return _operator(name), lambda self, other: apply(name, other, self), in_place


def _needs_value(self: Any, *args: Any, **keywords: Any) -> Any:
    raise Untraceable("it needs the value of a parameter, as a number, an index or an array's entry")


class Traced:
    """What real and complex symbols share."""

    __slots__ = ()
    wide: Any  # Whether it has a value for each point.
    # A rank, and a function of a name and operands that stands before the rules. Complex rules have the rank 1.
    handler: ClassVar[tuple[int, Callable[[str, tuple[Any, ...]], Any]] | None] = None

    def become(self, value: Any) -> Any:
        raise NotImplementedError

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, out: Any = None, **keywords: Any) -> Any:
        if method != "__call__" or keywords:
            raise Untraceable(f"it calls {ufunc.__name__} with options, or to combine the points")
        value = apply(ufunc.__name__, *operands)
        if out is None:
            return value
        if isinstance(out[0], Traced) and out[0].wide:
            return out[0].become(value)
        # An array cannot become a symbol. `array += symbol` rebinds the name, and any alias is spoilt for the check.
        trace = getattr(value, "trace", None)
        if trace and (trace.symbolic or trace.with_blocks) and out[0] is operands[0] and out[0].flags.writeable:
            out[0].fill(np.nan)
            return value
        raise Untraceable("it writes into an array that is not its own")

    def __array_function__(self, function: Any, kinds: Any, args: Any, keywords: Any) -> Any:
        if keywords and function.__name__ not in ("zeros_like", "ones_like", "empty_like", "full_like"):
            raise Untraceable(f"it calls {function.__name__} with options")
        return apply(function.__name__, *args)

    def copy(self) -> Any:
        return apply("positive", self)

    def astype(self, dtype: Any) -> Any:
        return self.copy() if np.dtype(dtype) == float and type(self) is Symbol else _needs_value(self)

    real, imag = property(_operator("real")), property(_operator("imag"))
    conj = conjugate = _operator("conjugate")
    __float__ = __int__ = __index__ = __complex__ = __array__ = __iter__ = _needs_value
    __add__, __radd__, __iadd__ = _binary("add")
    __sub__, __rsub__, __isub__ = _binary("subtract")
    __mul__, __rmul__, __imul__ = _binary("multiply")
    __truediv__, __rtruediv__, __itruediv__ = _binary("divide")
    __floordiv__, __rfloordiv__, __ifloordiv__ = _binary("floor_divide")
    __mod__, __rmod__, __imod__ = _binary("remainder")
    __pow__, __rpow__, __ipow__ = _binary("power")
    __matmul__, __rmatmul__, _ = _binary("matmul")
    __and__, __rand__, __iand__ = _binary("bitwise_and")
    __or__, __ror__, __ior__ = _binary("bitwise_or")
    __lt__, __le__, __eq__ = _operator("less"), _operator("less_equal"), _operator("equal")
    __gt__, __ge__, __ne__ = _operator("greater"), _operator("greater_equal"), _operator("not_equal")
    __neg__, __pos__, __abs__, __invert__ = map(_operator, ("negative", "positive", "absolute", "invert"))


class Symbol(Traced):
    """A real value that depends on the parameters, or on t. One that was indexed by a mask remembers it."""

    __slots__ = ("mask", "position", "trace", "wide")

    def __init__(self, trace: Any, position: int, wide: bool, mask: int | None = None) -> None:
        self.trace, self.position, self.wide, self.mask = trace, position, wide, mask

    def become(self, value: Any) -> "Symbol":
        if _is_complex(value) or getattr(value, "mask", self.mask) != self.mask:
            raise Untraceable("it writes into an array a value of another kind or length")
        self.position = self.trace.position(value)
        return self

    def __bool__(self) -> bool:
        return self.trace.decide(self)

    def _mask_of(self, index: Any) -> int:
        if not self.wide or self.mask is not None or not self.trace.is_mask(index):
            raise Untraceable("it indexes values that depend on a parameter by something other than a mask")
        return self.trace.position(index)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, int):
            return self.known()[index]
        return Symbol(self.trace, self.position, True, self._mask_of(index))

    def __setitem__(self, index: Any, value: Any) -> None:
        if index is ... or (isinstance(index, slice) and index == slice(None)):
            self.become(value)
            return
        mask = self._mask_of(index)
        if _is_complex(value) or (value.wide and value.mask != mask if type(value) is Symbol else np.size(value) > 1):
            raise Untraceable("it assigns under a mask values that were not taken under that mask")
        value = Symbol(self.trace, self.trace.position(value), True)
        self.become(apply("where", Symbol(self.trace, mask, True), value, self))

    def known(self) -> Any:
        """The values, if this is t itself and the same for every curve."""
        return self.trace.known(self) if self.mask is None else _needs_value(self)

    @property
    def shape(self) -> tuple[int, ...]:
        return _needs_value(self) if self.mask is not None else (self.trace.points,) * self.wide

    size = property(lambda self: self.shape[0] if self.wide else 1)
    ndim = property(lambda self: int(self.wide))
    dtype = np.dtype(float)

    def __len__(self) -> int:
        return self.shape[0]

    def min(self) -> Any:
        return self.known().min()

    def max(self) -> Any:
        return self.known().max()

    def mean(self) -> Any:
        return self.known().mean()


class Pair(Traced):
    """A complex value, whose parts are symbols, numbers or arrays."""

    __slots__ = ("im", "re")

    def __init__(self, re: Any, im: Any) -> None:
        self.re, self.im = re, im

    @property
    def wide(self) -> bool:
        return bool(np.ndim(self.re) or np.ndim(self.im))

    def become(self, value: Any) -> "Pair":
        self.re, self.im = value.real, value.imag
        return self

    def by_parts(self, function: Callable[[Any], Any]) -> "Pair":
        """For what is linear and real, such as picking entries."""
        parts = ((self.re, self.im), (self.im, self.re))
        return Pair(*(function(own + 0 * other if np.ndim(own) < np.ndim(other) else own) for own, other in parts))

    def __getitem__(self, index: Any) -> "Pair":
        return self.by_parts(lambda part: part[index])

    __bool__ = _needs_value
