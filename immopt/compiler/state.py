"""A solver's state: named scalars and arrays in one block of memory.

Declare it as a class::

    class Damped(State):
        mu: float
        g = vector("n")
        A = matrix("n", "n")

`Damped(n=4)` allocates it, all zero. Python and compiled code both read `s.mu` and `s.A[i, j]`. To
compiled code the state is a single pointer, so a call costs the same however much the state holds,
and its arrays need no reference counts. They live as long as the Python object does.

A large state can be split into parts, which are classes with one `layout` between them. A field then has the same place
in all of them. So the whole can be passed to a function that declares only a part, and which cannot reach the rest.

The block starts with a header: a float64 for each scalar, whatever its declared type, and three
int64 for each array (offset, rows, columns). The arrays follow.
"""

import ctypes
import functools
import hashlib
import math
from typing import Any, ClassVar, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    intrinsic,
    lower_cast,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)

from immopt.compiler import aliasing, memory
from immopt.compiler.jit import Array, Indices

_LINE = 8  # Numbers in a cache line.
_END = ""  # In a layout, the key of the first slot that is free.
_SCALARS: dict[Any, Any] = {float: types.float64, int: types.int64, bool: types.boolean}


class _ArrayField(NamedTuple):
    dims: tuple[str, ...]
    integer: bool = False


def vector(length: str) -> Array:
    """Declare a vector, whose length is one of the sizes given to the state."""
    return _ArrayField((length,))  # type: ignore[return-value]


def matrix(rows: str, columns: str) -> Array:
    """Declare a row-major matrix."""
    return _ArrayField((rows, columns))  # type: ignore[return-value]


def indices(*dims: str) -> Indices:
    """Declare an array of integers."""
    return _ArrayField(dims, True)  # type: ignore[return-value]


class _Plan(NamedTuple):
    """Where everything is, at given sizes."""

    length: int
    header: Array
    places: dict[str, tuple[slice, tuple[int, ...]]]


def _scalar_property(slot: int, kind: type) -> property:
    def read_int(self: "State") -> int:
        return math.trunc(self.scalars[slot])

    def read_bool(self: "State") -> bool:
        return self.scalars[slot] != 0.0

    def read_float(self: "State") -> float:
        return self.block[slot]  # A NumPy float divides by zero as compiled code does.

    def write(self: "State", value: float) -> None:
        self.scalars[slot] = value

    return property({int: read_int, bool: read_bool, float: read_float}[kind], write)


class _ArrayView:
    """An array of a state. It is made when first read, and then found in the instance."""

    def __init__(self, name: str, field: _ArrayField) -> None:
        self.name, self.is_plain, self.dtype = (
            name,
            field == (field.dims[:1], False),
            np.int64 if field.integer else float,
        )

    def __get__(self, state: Any, owner: type) -> Any:
        if state is None:
            return self
        place, shape = state.places[self.name]
        view = state.block[place] if self.is_plain else state.block[place].view(self.dtype).reshape(shape)
        state.__dict__[self.name] = view
        return view


class State:
    """Base of all states. A size that shares its name with a scalar also sets that scalar."""

    slots: ClassVar[dict[str, int]]
    aligned: ClassVar[bool] = False  # Whether each array starts a cache line, and the state has an `address`.
    layout: ClassVar[dict[str, int] | None] = None  # The slots that the parts of one state share.
    _declared: ClassVar[dict[str, Any]] = {}
    _fields: ClassVar[dict[str, Any]]
    _numba_type_: ClassVar[Any]

    def __init_subclass__(cls) -> None:
        cls._declared = {name: kind for name, kind in cls.__annotations__.items() if kind in _SCALARS}
        cls._declared.update((k, v) for k, v in vars(cls).items() if isinstance(v, _ArrayField))
        cls._fields = {k: v for base in reversed(cls.__mro__) for k, v in vars(base).get("_declared", {}).items()}
        taken = {} if cls.layout is None else cls.layout
        layout = []
        for name, field in cls._fields.items():
            is_array = isinstance(field, _ArrayField)
            if name not in taken:
                taken[name] = taken.get(_END, 0)
                taken[_END] = taken[name] + (3 if is_array else 1)
            if is_array:
                item = types.int64 if field.integer else types.float64
                layout.append((name, taken[name], types.Array(item, len(field.dims), "C")))
                setattr(cls, name, _ArrayView(name, field))
            else:
                layout.append((name, taken[name], _SCALARS[field]))
                setattr(cls, name, _scalar_property(taken[name], field))
        cls.slots = {name: taken[name] for name in cls._fields}
        sized_by_n = next((name for name, field in cls._fields.items() if field == _ArrayField(("n",))), None)
        cls._numba_type_ = _StateType(cls.__name__, tuple(layout), sized_by_n)

    def __init__(self, **sizes: int) -> None:
        length, header, self.places = _plan(type(self), *sizes.items())  # type: ignore[arg-type]
        self.sizes = sizes
        if self.aligned:
            room = np.zeros(length + _LINE)
            address = ctypes.addressof(ctypes.c_char.from_buffer(room))  # type: ignore[arg-type]
            first = -(address // 8) % _LINE
            self.block, self.address = room[first : first + length], address + 8 * first
        else:
            self.block = np.zeros(length)
        self.block[: header.size] = header
        self.scalars: Any = self.block.data  # The same memory. Python reaches single numbers faster through it.

    @classmethod
    def derive(cls, sizes: dict[str, int]) -> None:
        """Add the sizes that follow from the given ones."""

    @classmethod
    def positions(cls, names: tuple[str, ...]) -> Indices:
        """Where the named scalars are in `block`, to read or write them at one go."""
        return np.array([cls.slots[name] for name in names], dtype=np.int64)

    @classmethod
    def arrays(cls, sizes: tuple[str, ...]) -> tuple[Indices, int]:
        """For compiled code: each array's slot and the places of its dimensions in `sizes`; and the header's length."""
        fields = {name: field for name, field in cls._fields.items() if isinstance(field, _ArrayField)}
        table = [(cls.slots[name], *map(sizes.index, field.dims), -1)[:3] for name, field in fields.items()]
        return np.array(table, np.int64), max(cls.slots.values()) + 3

    def resized(self, **sizes: int) -> Any:
        """A copy at other sizes. Arrays whose shape changes start as zeros."""
        new = type(self)(**{**self.sizes, **sizes})
        for name, field in self._fields.items():
            if isinstance(field, _ArrayField):
                if new.places[name][1] == self.places[name][1]:
                    getattr(new, name)[...] = getattr(self, name)
            elif name not in sizes:
                setattr(new, name, getattr(self, name))
        return new


@functools.lru_cache(maxsize=256)
def _plan(cls: Any, *given: tuple[str, int]) -> _Plan:
    sizes = dict(given)
    cls.derive(sizes)
    header = np.zeros(max(cls.slots.values()) + 3)
    end, places = header.size, {}
    for name, field in cls._fields.items():
        slot = cls.slots[name]
        if isinstance(field, _ArrayField):
            end += -end % _LINE if cls.aligned else 0
            shape = tuple(sizes[dim] for dim in field.dims)
            header.view(np.int64)[slot : slot + 3] = end, shape[0], shape[-1]
            places[name] = slice(end, end + math.prod(shape)), shape
            end += math.prod(shape)
        elif name in sizes:
            header[slot] = sizes[name]
    shown = " and ".join(f"{name} = {sizes[name]:,}" for name in ("n", "m") if name in sizes)
    memory.require(end, f"a problem with {shown}")
    return _Plan(end, header, places)


# What follows teaches Numba the same attributes.

_DOUBLE, _INT = ir.DoubleType(), ir.IntType(64)


class _StateType(types.Type):
    def __init__(self, name: str, layout: tuple[tuple[str, int, Any], ...], sized_by_n: str | None) -> None:
        self.sized_by_n = sized_by_n
        self.layout = {field: (slot, kind) for field, slot, kind in layout}
        super().__init__(f"{name}_{hashlib.sha256(repr(layout).encode()).hexdigest()[:10]}")

    def can_convert_to(self, context: Any, other: Any) -> Any:
        """A state can stand for one whose fields it has, in the same places."""
        return (
            Conversion.safe if isinstance(other, _StateType) and other.layout.items() <= self.layout.items() else None
        )


@lower_cast(_StateType, _StateType)
def _cast(context: Any, builder: Any, own: Any, other: Any, block: Any) -> Any:
    return block


@typeof_impl.register(State)
def _typeof(state: State, context: Any) -> Any:
    return state._numba_type_


@register_model(_StateType)
class _StateModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _DOUBLE.as_pointer())


@infer_getattr
class _StateAttributes(AttributeTemplate):
    key = _StateType

    def generic_resolve(self, state: _StateType, name: str) -> Any:
        return state.layout[name][1] if name in state.layout else None


@unbox(_StateType)
def _unbox(kind: Any, state: Any, c: Any) -> Any:
    block = c.pyapi.object_getattr_string(state, "block")
    array = c.unbox(types.float64[::1], block).value
    data = c.context.make_array(types.float64[::1])(c.context, c.builder, array).data
    c.context.nrt.decref(c.builder, types.float64[::1], array)
    c.pyapi.decref(block)
    return NativeValue(data)


def _header_entry(builder: Any, block: Any, slot: int) -> Any:
    load = builder.load(builder.gep(builder.bitcast(block, _INT.as_pointer()), [_INT(slot)]))
    load.set_metadata("invariant.load", builder.module.add_metadata([]))  # So loops over an array may be vectorized.
    return load


@lower_getattr_generic(_StateType)
def _get(context: Any, builder: Any, state: _StateType, block: Any, name: str) -> Any:
    slot, kind = state.layout[name]
    if name == "n" and state.sized_by_n:  # As a vector's length it is a constant and an integer already.
        return _header_entry(builder, block, state.layout[state.sized_by_n][0] + 1)
    if not isinstance(kind, types.Array):
        value = aliasing.mark(builder.load(builder.gep(block, [_INT(slot)])), f"slot {slot}")
        return context.cast(builder, value, types.float64, kind)
    offset, *shape = (_header_entry(builder, block, slot + k) for k in range(kind.ndim + 1))
    place = context.data_model_manager[kind].get_field_position
    fields = [field(None) for field in context.get_value_type(kind).elements]  # Without an owner.
    fields[place("itemsize")], fields[place("strides")] = _INT(8), ir.Constant.literal_array([_INT(8)] * kind.ndim)
    parts = {
        place("nitems"): builder.mul(*shape) if kind.ndim == 2 else shape[0],
        place("data"): builder.bitcast(builder.gep(block, [offset]), context.get_data_type(kind.dtype).as_pointer()),
        **{(place("shape"), axis): length for axis, length in enumerate(shape)},
    }
    if kind.ndim == 2:
        parts[place("strides"), 0] = builder.mul(shape[1], _INT(8))
    array = ir.Constant.literal_struct(fields)
    for position, value in parts.items():
        array = builder.insert_value(array, value, position)
    return array


@lower_setattr_generic(_StateType)
def _set(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    slot, kind = signature.args[0].layout[name]
    if isinstance(kind, types.Array):
        raise TypeError(f"the array {name} can be written into, but not replaced")
    value = context.cast(builder, args[1], signature.args[1], types.float64)
    aliasing.mark(builder.store(value, builder.gep(args[0], [_INT(slot)])), f"slot {slot}")


@functools.cache
def viewer(state: type[State]) -> Any:
    """A compiled function that takes a block for a state of this kind. The caller must keep the block alive."""

    @intrinsic
    def as_state(typing_context: Any, block: Any) -> Any:
        def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
            return context.make_array(block)(context, builder, args[0]).data

        return state._numba_type_(block), lower

    return as_state
