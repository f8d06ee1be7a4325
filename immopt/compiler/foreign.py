"""Calling the C functions that SciPy offers to compiled code, by their addresses.

Cython gives each a last argument, an integer that may be 0. A complex number travels as two floats, except under
Windows on x86-64. There the function gets the addresses of its result and of its argument.
"""

import ctypes
import sysconfig
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin

from immopt.compiler.primitives import declare

_DOUBLE, _INT32 = ir.DoubleType(), ir.IntType(32)
_PAIR = ir.LiteralStructType([_DOUBLE] * 2)
_BY_ADDRESS = sysconfig.get_platform() == "win-amd64"


class _Complex(ctypes.Structure):
    _fields_ = (("real", ctypes.c_double), ("imag", ctypes.c_double))


def _call(address: float, *values: float) -> Any:
    return ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_double] * len(values), ctypes.c_int)(int(address))(*values, 0)


def of_one(address: float, x: float) -> float:
    return _call(address, x)


def of_two(address: float, x: float, y: float) -> float:
    return _call(address, x, y)


def of_complex(address: float, x: float, y: float) -> tuple[float, float]:
    value = ctypes.CFUNCTYPE(_Complex, _Complex, ctypes.c_int)(int(address))(_Complex(x, y), 0)
    return value.real, value.imag


def _emit_call(builder: Any, result: Any, address: Any, arguments: list[Any]) -> Any:
    kind = ir.FunctionType(result, [*(argument.type for argument in arguments), _INT32])
    function = builder.inttoptr(builder.fptoui(address, ir.IntType(64)), kind.as_pointer())
    return builder.call(function, [*arguments, _INT32(0)])


def _lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    address, *values = args
    if sig.return_type == types.float64:
        return _emit_call(builder, _DOUBLE, address, values)
    if _BY_ADDRESS:
        result = cgutils.alloca_once(builder, _PAIR)
        argument = cgutils.alloca_once_value(builder, cgutils.make_anonymous_struct(builder, values))
        _emit_call(builder, ir.VoidType(), address, [result, argument])
        pair = builder.load(result)
    else:
        pair = _emit_call(builder, _PAIR, address, values)
    return context.make_tuple(builder, sig.return_type, [builder.extract_value(pair, k) for k in range(2)])


declare(of_one, types.float64, lambda address, x: True)
declare(of_two, types.float64, lambda address, x, y: True)
declare(of_complex, types.UniTuple(types.float64, 2), lambda address, x, y: True)
for _function in (of_one, of_two, of_complex):
    lower_builtin(_function, types.VarArg(types.Float))(_lower)
