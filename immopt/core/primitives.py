"""What Numba cannot say, or is slow to compile: each primitive in Python, then as LLVM instructions.

The Python forms run under NUMBA_DISABLE_JIT=1. Vectors are contiguous, and the first sets the length.
"""

import ctypes
import functools
from collections.abc import Callable
from typing import Any

import llvmlite.binding
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing import signature
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import get_cython_function_address, intrinsic, lower_builtin, type_callable
from scipy.linalg import cython_blas

from immopt.core.jit import Array

_DOUBLE, _INT, _INT32 = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
_LANES = ir.VectorType(_DOUBLE, 4)
_POINTER = ir.IntType(8).as_pointer()


def dot(a: Array, b: Array) -> float:
    """aᵀb. Compiled, it is summed in a fixed order, in two accumulators of four lanes."""
    return a @ b[: a.size]


def axpy(factor: float, a: Array, b: Array) -> None:
    """b += factor·a."""
    b[: a.size] += factor * a


def scale(factor: float, a: Array, b: Array) -> None:
    """b = factor·a. The two may be the same vector."""
    b[: a.size] = factor * a


def copy(a: Array, b: Array) -> None:
    """b = a, for contiguous arrays of any dimension."""
    b.reshape(-1)[: a.size] = a.reshape(-1)


def clear(a: Any) -> None:
    """a = 0, for a contiguous array of any dimension."""
    a[...] = 0


def _declare(function: Callable[..., Any], result: Any, typer: Callable[..., bool]) -> None:
    @functools.wraps(typer)
    def checked(*args: Any) -> Any:
        return signature(result, *map(types.unliteral, args)) if typer(*args) else None

    type_callable(function)(lambda context: checked)


def _contiguous(*kinds: Any) -> bool:
    return all(isinstance(kind, types.Array) and kind.layout == "C" for kind in kinds)


_declare(dot, types.float64, lambda a, b: _contiguous(a, b))
_declare(axpy, types.none, lambda factor, a, b: _contiguous(a, b))
_declare(scale, types.none, lambda factor, a, b: _contiguous(a, b))
_declare(copy, types.none, lambda a, b: _contiguous(a, b) and a.dtype == b.dtype)
_declare(clear, types.none, lambda a: _contiguous(a))


def _arrays(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    """The array structures, with the lengths checked under NUMBA_BOUNDSCHECK=1."""
    arrays = [context.make_array(k)(context, builder, v) for k, v in zip(kinds, values, strict=True)]
    if context.enable_boundscheck:
        with builder.if_then(builder.icmp_signed(">", arrays[0].nitems, arrays[-1].nitems)):
            context.call_conv.return_user_exc(builder, IndexError, ("the second vector is too short",))
    return arrays


def _at(builder: Any, array: Any, index: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(array.data, [index]), kind.as_pointer())


def _sweep(builder: Any, count: Any, widths: tuple[int, ...], body: Callable[[Any, Any, int], None]) -> None:
    """Cover `count` entries with loops of falling width; body(index, LLVM type, part of the width)."""
    start = _INT(0)
    for width in widths:
        end = builder.and_(count, _INT(-width))
        with cgutils.for_range_slice(builder, start, end, _INT(width)) as (index, _):
            for part in range(max(1, width // 4)):
                body(builder.add(index, _INT(4 * part)), _LANES if width > 1 else _DOUBLE, part)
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
    lanes = [cgutils.alloca_once_value(builder, _LANES([0.0] * 4)) for _ in range(2)]
    tail = cgutils.alloca_once_value(builder, _DOUBLE(0.0))

    def add(index: Any, kind: Any, part: int) -> None:
        total = lanes[part] if kind is _LANES else tail
        product = builder.fmul(*(builder.load(_at(builder, v, index, kind), align=8) for v in (a, b)))
        builder.store(builder.fadd(builder.load(total), product), total)

    _sweep(builder, a.nitems, (8, 4, 1), add)
    both = builder.fadd(*map(builder.load, lanes))
    p, q, r, s = (builder.extract_element(both, _INT32(k)) for k in range(4))
    return builder.fadd(builder.fadd(builder.fadd(p, r), builder.fadd(q, s)), builder.load(tail))


def _lower_update(adds: bool, context: Any, builder: Any, sig: Any, args: Any) -> Any:
    factor = context.cast(builder, args[0], sig.args[0], types.float64)
    spread = _LANES(ir.Undefined)
    for k in range(4):
        spread = builder.insert_element(spread, factor, _INT32(k))
    a, b = _arrays(context, builder, sig.args[1:], args[1:])

    def update(index: Any, kind: Any, part: int) -> None:
        value = builder.load(_at(builder, a, index, kind), align=8)
        value = builder.fmul(spread if kind is _LANES else factor, value)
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


@intrinsic
def call_address(typing_context: Any, address: Any, args: Any) -> Any:
    """Call the compiled function at `address`, which returns an integer, with a tuple of arguments.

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


def fortran(name: str) -> Callable[..., int]:
    """SciPy's BLAS or LAPACK routine, as a function for compiled code.

    It takes integers, floats, arrays and `ord` of letters, and returns LAPACK's INFO, which is left out
    of the arguments.
    """
    blas = name in cython_blas.__pyx_capi__
    address = get_cython_function_address(f"scipy.linalg.cython_{'blas' if blas else 'lapack'}", name)
    llvmlite.binding.add_symbol(f"immopt_{name}", address)

    def routine(*args: Any) -> int:
        boxed = [a if isinstance(a, np.ndarray) else np.array(a, "f8" if isinstance(a, float) else "i4") for a in args]
        info = np.zeros(1, np.int32)
        pointers = [a.ctypes.data for a in (boxed if blas else [*boxed, info])]
        ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(pointers))(address)(*pointers)
        return int(info[0])

    def lower(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        pointers = []
        for kind, value in zip(sig.args, values, strict=True):
            if isinstance(kind, types.Array):
                pointers.append(context.make_array(kind)(context, builder, value).data)
            else:
                passed = types.float64 if isinstance(kind, types.Float) else types.int32
                pointers.append(cgutils.alloca_once_value(builder, context.cast(builder, value, kind, passed)))
        info = cgutils.alloca_once_value(builder, _INT32(0))
        pointers = [builder.bitcast(p, _POINTER) for p in (pointers if blas else [*pointers, info])]
        kind = ir.FunctionType(ir.VoidType(), [_POINTER] * len(pointers))
        builder.call(cgutils.get_or_insert_function(builder.module, kind, f"immopt_{name}"), pointers)
        return builder.sext(builder.load(info), _INT)

    class Template(AbstractTemplate):
        key = routine

        def generic(self, args: Any, keywords: Any) -> Any:
            return signature(types.int64, *args)

    infer_global(routine, types.Function(Template))
    lower_builtin(routine, types.VarArg(types.Any))(lower)
    return routine
