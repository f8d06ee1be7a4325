"""Arrays of any shape in a trace.

A block holds a code for each entry, which says where its value comes from: which entry of which node, or which known
number. Slicing, reshaping, joining and assigning only move codes, and NumPy does that, views and all. For arithmetic,
the entries that come from the same nodes are taken together. So `np.outer(t, rates)` is a node for each rate, just as
if the model had looped over them.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from immopt.compiler.jit import Array, Indices
from immopt.models.graph import WINDOW
from immopt.models.machine import instructions as op
from immopt.models.tracing.symbols import RULES, Pair, Symbol, Traced, Untraceable, apply

_SHIFT = (
    32  # A node's code is its position plus 1, shifted by so many bits, plus the entry. Known numbers have codes ≤ 0.
)
_MOST_ENTRIES = 2**22
METHODS: dict[str, Callable[..., Any]] = {}  # Of blocks, by name. `maps` fills it.


class Constants:
    """The known numbers of a trace's blocks. The code 0 is the number 0, so that NumPy may pad codes with zeros."""

    def __init__(self) -> None:
        self._values, self._count = np.zeros(64), 1

    def codes(self, values: Array) -> Indices:
        first, self._count = self._count, self._count + values.size
        if self._count > self._values.size:
            self._values = np.concatenate([self._values, np.empty(self._count)])
        self._values[first : self._count] = values.ravel()
        return -np.arange(first, self._count).reshape(values.shape)

    def __getitem__(self, codes: Any) -> Any:
        return self._values[-codes]


def is_traced(value: Any) -> bool:
    """Whether this is, or lists, anything of a trace."""
    return isinstance(value, Traced) or (isinstance(value, list | tuple) and any(map(is_traced, value)))


def codes_of(trace: Any, value: Any) -> Indices:
    if type(value) is Block:
        return value.codes
    if type(value) is Symbol:
        first = (value.position + 1) << _SHIFT
        return first + np.arange(trace.length(value.position)) if value.wide else np.array(first)
    if isinstance(value, list | tuple) and is_traced(value):
        return np.array([codes_of(trace, entry) for entry in value])
    if isinstance(value, Traced) or np.iscomplexobj(value):
        raise Untraceable("it puts complex values into an array")
    return np.asarray(trace.constants.codes(np.asarray(value, float)))


def _from_one(trace: Any, position: int, entries: Indices) -> int:
    """The node that has these entries of another. Of a convolution, only their range is computed."""
    length, (kind, *operands) = trace.length(position), trace.nodes[position]
    if kind == op.CONVOLVE and (span := int(np.ptp(entries)) + 1) < length:
        window = trace.add(WINDOW, trace.nodes[operands[2]][1] + int(entries.min()), span)
        return _from_one(trace, trace.add(kind, *operands[:2], window), entries - entries.min())
    if length == 1 or (entries.size == length and (entries == np.arange(length)).all()):
        return position
    return trace.add(op.TAKE, position, trace.position(entries))


def gathered(trace: Any, codes: Indices) -> Any:
    """A vector of entries as one symbol, or as known numbers. Entries that are all the same come as a single value."""
    if codes.max() <= 0:
        values = trace.constants[codes]
        return values[0] if (values == values[0]).all() else values
    sources, entries = np.maximum(codes >> _SHIFT, 0), codes & (2**_SHIFT - 1)
    if (sources == sources[0]).all():
        position = _from_one(trace, int(sources[0]) - 1, entries[:1] if (entries == entries[0]).all() else entries)
    else:
        parts: list[Any] = []
        places = np.empty_like(entries)
        for source in dict.fromkeys(sources.tolist()):
            chosen, used = np.flatnonzero(sources == source), sum(map(trace.length, parts))
            parts.append(trace.position(gathered(trace, codes[chosen])))
            places[chosen] = used + np.arange(chosen.size) * (trace.length(parts[-1]) > 1)
        while len(parts) > 1:  # In pairs, so that no entry is copied often.
            parts = [
                trace.add(op.JOIN, *parts[k : k + 2]) if parts[k + 1 :] else parts[k] for k in range(0, len(parts), 2)
            ]
        position = _from_one(trace, parts[0], places)
    return Symbol(trace, position, trace.length(position) > 1)


def node_of(trace: Any, value: Any) -> int:
    """The node that has exactly these entries, in their order."""
    codes = codes_of(trace, value).ravel()
    return trace.widened(trace.position(gathered(trace, codes)), codes.size)


def of_node(trace: Any, position: int) -> "Block":
    return Block(trace, ((position + 1) << _SHIFT) + np.arange(trace.length(position)))


def made(trace: Any, codes: Any) -> Any:
    """A block, or for a single code its number or symbol."""
    return Block(trace, codes) if np.ndim(codes) else gathered(trace, np.reshape(codes, 1))


def as_known(value: Any) -> Any:
    """With each block as the array of its numbers. Raises Untraceable if any depends on a parameter."""
    if isinstance(value, list | tuple):
        return type(value)(map(as_known, value))
    return np.asarray(value) if isinstance(value, Traced) else value


def is_known(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(is_known, value))
    return not isinstance(value, Traced) or (type(value) is Block and value.codes.max(initial=0) <= 0)


def adopted(trace: Any, value: Any) -> Any:
    """A new array of floats as a block, since the model may write symbols into it."""
    is_floats = type(value) is np.ndarray and value.dtype == float and value.ndim
    return Block(trace, codes_of(trace, value)) if is_floats else value


def _of_numbers(name: str, *operands: Any) -> Any:
    import scipy.special

    function, _, part = name.partition(".")
    if part:
        return getattr(getattr(scipy.special, function)(operands[0] + 1j * operands[1]), part)
    return (getattr(np, name, None) or getattr(scipy.special, name))(*operands)


def _groups(trace: Any, arrays: list[Indices]) -> list[Any]:
    """The places of the entries that come from the same nodes."""
    if trace.in_rates:
        return [slice(k, k + 1) for k in range(arrays[0].size)]
    keys = np.zeros(arrays[0].size, np.int64)
    for codes in arrays:
        keys = keys * (len(trace.nodes) + 1) + np.maximum(codes >> _SHIFT, 0)
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)


def _entry_by_entry(name: str, operands: tuple[Any, ...]) -> Any:
    """An operation of `RULES` on arrays. None if there is no array among the operands."""
    trace = next(operand.trace for operand in operands if type(operand) in (Block, Symbol))
    arrays = [k for k, operand in enumerate(operands) if isinstance(operand, Block | list | tuple | np.ndarray)]
    if not arrays:
        return None
    if is_known(operands):
        return adopted(trace, _of_numbers(name, *as_known(operands)))
    if name in METHODS:
        return METHODS[name](*operands)
    spread = np.broadcast_arrays(*(codes_of(trace, operands[k]) for k in arrays))
    if spread[0].size > _MOST_ENTRIES:
        raise Untraceable(f"it has an array of more than {_MOST_ENTRIES:,} entries")
    flat, result, parts = [codes.ravel() for codes in spread], np.zeros(spread[0].size, np.int64), list(operands)
    makes_blocks, trace.makes_blocks = trace.makes_blocks, False
    for group in _groups(trace, flat) if result.size else ():
        for k, codes in zip(arrays, flat, strict=True):
            parts[k] = gathered(trace, codes[group])
        result[group] = codes_of(trace, apply(name, *parts) if is_traced(parts) else _of_numbers(name, *parts))
    trace.makes_blocks = makes_blocks
    return made(trace, result.reshape(spread[0].shape))


def _moving(name: str) -> Any:
    return lambda self, *args, **keywords: made(self.trace, getattr(self.codes, name)(*args, **keywords))


class Block(Traced):
    """A real array whose entries may depend on the parameters."""

    __slots__ = ("codes", "trace")
    wide, dtype, handler = True, np.dtype(float), (1, _entry_by_entry)

    def __init__(self, trace: Any, codes: Indices) -> None:
        self.trace, self.codes = trace, codes

    shape = property(lambda self: self.codes.shape)
    size = property(lambda self: self.codes.size)
    ndim = property(lambda self: self.codes.ndim)
    T = property(lambda self: self.transpose())
    copy, reshape, ravel, flatten, transpose, squeeze, swapaxes, repeat = map(
        _moving, "copy reshape ravel flatten transpose squeeze swapaxes repeat".split()
    )

    def __len__(self) -> int:
        return len(self.codes)

    def __iter__(self) -> Any:
        return (self[k] for k in range(len(self)))

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        if not is_known(self):
            raise Untraceable("it needs the values of an array that depends on a parameter")
        return np.asarray(self.trace.constants[self.codes], dtype)

    def __bool__(self) -> bool:
        if self.size != 1:
            raise Untraceable("it asks for the truth of a whole array")
        return bool(self.ravel()[0])

    def __getitem__(self, index: Any) -> Any:
        return made(self.trace, self.codes[as_known(index)])

    def __setitem__(self, index: Any, value: Any) -> None:
        if type(index) is Block and not np.ndim(value):  # A mask that depends on a parameter.
            index, value = ..., np.where(index, value, self)
        self.codes[as_known(index)] = codes_of(self.trace, value)

    def become(self, value: Any) -> "Block":
        self[...] = value
        return self

    def astype(self, dtype: Any) -> Any:
        return self.copy() if np.dtype(dtype) == float else np.asarray(self).astype(dtype)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("mask", "unit", "magnitude", "fill", "sort"):
            raise AttributeError(name)
        if name in METHODS:
            return lambda *args, **keywords: METHODS[name](self, *args, **keywords)
        return getattr(np.asarray(self), name)

    def __array_function__(self, function: Any, kinds: Any, args: Any, keywords: Any) -> Any:
        name = function.__name__
        if name in ("ndim", "shape", "size"):
            return function(self.codes, *args[1:])
        if name.endswith("_like"):
            value = {"ones_like": 1.0, "full_like": args[-1]}.get(name, 0.0)
            return Block(self.trace, np.full(self.shape, codes_of(self.trace, value)))
        if is_known(args):
            return adopted(self.trace, function(*as_known(args), **keywords))
        return super().__array_function__(function, kinds, args, keywords)


Symbol.handler = Block.handler  # type: ignore[assignment]
RULES["matmul"] = lambda *operands: METHODS["matmul"](*operands)


def by_parts(function: Callable[[Any], Any], value: Any) -> Any:
    """Apply what is linear and real to a value that may be complex."""
    return value.by_parts(function) if type(value) is Pair else function(value)
