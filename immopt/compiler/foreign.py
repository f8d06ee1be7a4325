"""Calling the C functions that SciPy offers to compiled code, by their addresses.

Cython gives each a last argument, an integer that may be 0. A complex number travels as two floats, which holds
on x86-64 and ARM except under Windows.
"""

import ctypes
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin

from immopt.compiler.primitives import declare

_DOUBLE, _INT32 = ir.DoubleType(), ir.IntType(32)


class _Complex(ctypes.Structure):
    _fields_ = (("real", ctypes.c_double), ("imag", ctypes.c_double))


def _call(result: Any, address: float, *values: float) -> Any:
    return ctypes.CFUNCTYPE(result, *[ctypes.c_double] * len(values), ctypes.c_int)(int(address))(*values, 0)


def of_one(address: float, x: float) -> float:
    return _call(ctypes.c_double, address, x)


def of_two(address: float, x: float, y: float) -> float:
    return _call(ctypes.c_double, address, x, y)


def of_complex(address: float, x: float, y: float) -> tuple[float, float]:
    value = _call(_Complex, address, x, y)
    return value.real, value.imag


def _lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    pair = sig.return_type != types.float64
    result = ir.LiteralStructType([_DOUBLE] * 2) if pair else _DOUBLE
    kind = ir.FunctionType(result, [_DOUBLE] * (len(args) - 1) + [_INT32])
    function = builder.inttoptr(builder.fptoui(args[0], ir.IntType(64)), kind.as_pointer())
    value = builder.call(function, [*args[1:], _INT32(0)])
    if pair:
        return context.make_tuple(builder, sig.return_type, [builder.extract_value(value, k) for k in range(2)])
    return value


declare(of_one, types.float64, lambda address, x: True)
declare(of_two, types.float64, lambda address, x, y: True)
declare(of_complex, types.UniTuple(types.float64, 2), lambda address, x, y: True)
for _function in (of_one, of_two, of_complex):
    lower_builtin(_function, types.VarArg(types.Float))(_lower)
