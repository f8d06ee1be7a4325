"""What Numba cannot say, or is slow to compile: each primitive in Python, then as LLVM instructions.

The Python forms run under NUMBA_DISABLE_JIT=1. Vectors are contiguous, and the first sets the length.
"""

import ctypes
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing import signature
from numba.extending import intrinsic, lower_builtin, type_callable

from immopt.compiler.jit import INTERPRETED, Array, RoutinePointer

_DOUBLE, _INT, _INT32 = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
_DOUBLES = ir.VectorType(_DOUBLE, 4)


def dot(a: Array, b: Array) -> Any:
    """aᵀb. Compiled, it is summed in a fixed order, in two accumulators of four lanes."""
    return a @ b[: a.size]


def axpy(factor: float, a: Array, b: Array) -> None:
    """b += factor·a."""
    b[: a.size] += factor * a


def scale(factor: float, a: Array, b: Array) -> None:
    """b = factor·a. The two may be the same vector."""
    b[: a.size] = factor * a


def copy(a: Any, b: Any) -> None:
    """b = a, for contiguous arrays of any dimension."""
    b.reshape(-1)[: a.size] = a.reshape(-1)


def clear(a: Any) -> None:
    """a = 0, for a contiguous array of any dimension."""
    a[...] = 0


def unsigned(k: int) -> int:
    """k, which is not negative. Compiled code then does not test at each use whether it counts from the end."""
    return k


def flat(a: Array) -> Array:
    """A contiguous matrix, seen as a vector for as long as the matrix lives."""
    return a.reshape(-1)


def unstrided(a: Array) -> Array:
    """The entries of an array that has no gaps in memory, as a vector in any order. Empty for another array."""
    return a.ravel("K") if a.flags.forc else a.ravel()[:0]


def vector_at(address: int, length: int) -> Array:
    """The vector at an address. Whoever gave that must keep it alive."""
    return np.ctypeslib.as_array((ctypes.c_double * length).from_address(address))


def call_routine(address: int, s: Any) -> int:
    """Call the `Routine`, or other C function of a state, at this address. The state may be an address too."""
    s = INTERPRETED[s] if isinstance(s, int | np.integer) else s  # type: ignore[index]
    return INTERPRETED[address](s) if address in INTERPRETED else RoutinePointer(address)(s.address)


def declare(function: Callable[..., Any], result: Any, typer: Callable[..., bool]) -> None:
    """Give a function a result type in compiled code, for the argument types that `typer` accepts."""

    @functools.wraps(typer)
    def checked(*args: Any) -> Any:
        return signature(result, *map(types.unliteral, args)) if typer(*args) else None

    type_callable(function)(lambda context: checked)


def _contiguous(*kinds: Any) -> bool:
    return all(isinstance(kind, types.Array) and kind.layout == "C" for kind in kinds)


declare(dot, types.float64, lambda a, b: _contiguous(a, b))
declare(axpy, types.none, lambda factor, a, b: _contiguous(a, b))
declare(scale, types.none, lambda factor, a, b: _contiguous(a, b))
declare(copy, types.none, lambda a, b: _contiguous(a, b) and a.dtype == b.dtype)
declare(clear, types.none, lambda a: _contiguous(a))
declare(unstrided, types.float64[::1], lambda a: isinstance(a, types.Array))
declare(call_routine, types.int64, lambda address, s: True)
declare(vector_at, types.float64[::1], lambda address, length: True)
declare(unsigned, types.uint64, lambda k: isinstance(k, types.Integer))
declare(flat, types.float64[::1], lambda a: _contiguous(a))


def _arrays(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    """The array structures, with the lengths checked under NUMBA_BOUNDSCHECK=1."""
    arrays = [context.make_array(k)(context, builder, v) for k, v in zip(kinds, values, strict=True)]
    if context.enable_boundscheck:
        with builder.if_then(builder.icmp_signed(">", arrays[0].nitems, arrays[-1].nitems)):
            context.call_conv.return_user_exc(builder, IndexError, ("the second vector is too short",))
    return arrays


def spread(builder: Any, value: Any, width: int) -> Any:
    """A float in so many lanes."""
    lanes = builder.insert_element(ir.VectorType(_DOUBLE, width)(ir.Undefined), value, _INT32(0))
    return builder.shuffle_vector(lanes, lanes, ir.VectorType(_INT32, width)([0] * width))


def horizontal_sum(builder: Any, lanes: Any) -> Any:
    """The sum of the lanes, in a fixed order: the upper half is added to the lower until one is left."""
    while half := lanes.type.count // 2:
        picks = (ir.VectorType(_INT32, half)(list(range(first, first + half))) for first in (0, half))
        lanes = builder.fadd(*[builder.shuffle_vector(lanes, lanes, pick) for pick in picks])
    return builder.extract_element(lanes, _INT32(0))


def _at(builder: Any, array: Any, index: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(array.data, [index]), kind.as_pointer())


def _sweep(builder: Any, count: Any, widths: tuple[int, ...], body: Callable[[Any, Any, int], None]) -> None:
    """Cover `count` entries with loops of falling width; body(index, LLVM type, part of the width)."""
    start = _INT(0)
    for width in widths:
        end = builder.and_(count, _INT(-width))
        with cgutils.for_range_slice(builder, start, end, _INT(width)) as (index, _):
            for part in range(max(1, width // 4)):
                body(builder.add(index, _INT(4 * part)), _DOUBLES if width > 1 else _DOUBLE, part)
            head = builder.block
        _keep_rolled(builder.module, head.terminator)
        start = end


def _keep_rolled(module: Any, branch: Any) -> None:
    """Tell LLVM that this loop is in its final shape: unrolling it only costs compilation time."""
    hints = [
        module.add_metadata(["llvm.loop.unroll.disable"]),
        module.add_metadata(["llvm.loop.isvectorized", _INT32(1)]),
    ]
    loop = ir.MDValue(module, [], name=str(len(module.metadata)))
    loop.operands = (loop, *hints)
    branch.set_metadata("llvm.loop", loop)


@lower_builtin(dot, types.Array, types.Array)
def _dot(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    a, b = _arrays(context, builder, sig.args, args)
    lanes = [cgutils.alloca_once_value(builder, _DOUBLES([0.0] * 4)) for _ in range(2)]
    tail = cgutils.alloca_once_value(builder, _DOUBLE(0.0))

    def add(index: Any, kind: Any, part: int) -> None:
        total = lanes[part] if kind is _DOUBLES else tail
        product = builder.fmul(*(builder.load(_at(builder, v, index, kind), align=8) for v in (a, b)))
        builder.store(builder.fadd(builder.load(total), product), total)

    _sweep(builder, a.nitems, (8, 4, 1), add)
    return builder.fadd(horizontal_sum(builder, builder.fadd(*map(builder.load, lanes))), builder.load(tail))


def _lower_update(adds: bool, context: Any, builder: Any, sig: Any, args: Any) -> Any:
    factor = context.cast(builder, args[0], sig.args[0], types.float64)
    factors = spread(builder, factor, 4)
    a, b = _arrays(context, builder, sig.args[1:], args[1:])

    def update(index: Any, kind: Any, part: int) -> None:
        value = builder.load(_at(builder, a, index, kind), align=8)
        value = builder.fmul(factors if kind is _DOUBLES else factor, value)
        target = _at(builder, b, index, kind)
        builder.store(builder.fadd(builder.load(target, align=8), value) if adds else value, target, align=8)

    _sweep(builder, a.nitems, (4, 1), update)
    return context.get_dummy_value()


lower_builtin(axpy, types.Number, types.Array, types.Array)(functools.partial(_lower_update, True))
lower_builtin(scale, types.Number, types.Array, types.Array)(functools.partial(_lower_update, False))


@lower_builtin(copy, types.Array, types.Array)
def _copy(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    a, b = _arrays(context, builder, sig.args, args)
    cgutils.raw_memmove(builder, b.data, a.data, a.nitems, a.itemsize)
    return context.get_dummy_value()


@lower_builtin(clear, types.Array)
def _clear(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    (a,) = _arrays(context, builder, sig.args, args)
    cgutils.memset(builder, a.data, builder.mul(a.nitems, a.itemsize), 0)
    return context.get_dummy_value()


def _vector_view(context: Any, builder: Any, data: Any, length: Any) -> Any:
    view = context.make_array(types.float64[::1])(context, builder)
    context.populate_array(view, data=data, shape=[length], strides=[_INT(8)], itemsize=_INT(8), meminfo=None)
    return view._getvalue()


@lower_builtin(unsigned, types.Integer)
def _unsigned(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    return context.cast(builder, args[0], sig.args[0], types.uint64)


@lower_builtin(flat, types.Array)
def _flat(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    (a,) = _arrays(context, builder, sig.args, args)
    return _vector_view(context, builder, a.data, a.nitems)


@lower_builtin(unstrided, types.Array)
def _unstrided(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    (a,) = _arrays(context, builder, sig.args, args)
    axes = list(zip(cgutils.unpack_tuple(builder, a.shape), cgutils.unpack_tuple(builder, a.strides), strict=True))
    dense = cgutils.false_bit
    for order in (axes, axes[::-1]):
        expected, matches = _INT(8), cgutils.true_bit
        for length, stride in order:
            matches = builder.and_(matches, builder.icmp_signed("==", stride, expected))
            expected = builder.mul(expected, length)
        dense = builder.or_(dense, matches)
    return _vector_view(context, builder, a.data, builder.select(dense, a.nitems, _INT(0)))


@lower_builtin(vector_at, types.Integer, types.Integer)
def _vector_at(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    return _vector_view(context, builder, builder.inttoptr(args[0], _DOUBLE.as_pointer()), args[1])


@lower_builtin(call_routine, types.Integer, types.Any)
def _call_routine(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    kind = ir.FunctionType(_INT, [args[1].type])
    return builder.call(builder.inttoptr(args[0], kind.as_pointer()), [args[1]])


@intrinsic
def call_address(typing_context: Any, address: Any, args: Any) -> Any:
    """Call the kernel at `address`, which only the shortcuts can tell, with a tuple of arguments. It returns an int.

    The caller neither links nor recompiles the callee, so either can be cached without the other.
    """

    def lower(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        kind = context.call_conv.get_function_type(types.int64, args.types)
        function = builder.inttoptr(values[0], kind.as_pointer())
        unpacked = cgutils.unpack_tuple(builder, values[1])
        status, result = context.call_conv.call_function(builder, function, types.int64, args.types, unpacked)
        with cgutils.if_unlikely(builder, status.is_error):
            context.call_conv.return_status_propagate(builder, status)
        return result

    return types.int64(types.int64, args), lower
