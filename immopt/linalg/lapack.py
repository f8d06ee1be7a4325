"""SciPy's BLAS and LAPACK, for compiled code.

A routine takes integers, floats, arrays and `ord` of letters. LAPACK's INFO is left out of the arguments
and returned. Compiled code finds a routine through a slot that `load` fills, so that a small problem
never waits for SciPy to be imported.

SciPy's integers may have 32 bits or 64. On a little-endian machine the first half of a 64-bit integer is the
same number in 32 bits, so every integer is passed in 64, and work arrays of integers are allocated so too.
"""

import ctypes
import functools
import sys
from collections.abc import Callable
from typing import Any

import llvmlite.binding
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import get_cython_function_address, lower_builtin

LARGE = 32  # The order from which BLAS and LAPACK are faster than loops.
UPPER, TRANSPOSED = ord("U"), ord("T")  # To Fortran, a row-major lower triangle is the upper one.

_POINTER, _INT32, _INT64 = ir.IntType(8).as_pointer(), ir.IntType(32), ir.IntType(64)
_SLOTS: dict[tuple[str, str], ctypes.c_void_p] = {}


@functools.cache
def load() -> None:
    """Make the routines ready for use. Allocating a state that can need them does this."""
    if sys.byteorder != "little":
        raise RuntimeError("immopt calls LAPACK on little-endian machines only")
    for (library, name), slot in _SLOTS.items():
        slot.value = get_cython_function_address(f"scipy.linalg.cython_{library}", name)


def _lower(name: str, has_info: bool, context: Any, builder: Any, sig: Any, values: Any) -> Any:
    pointers = []
    for kind, value in zip(sig.args, values, strict=True):
        if isinstance(kind, types.Array):
            pointers.append(context.make_array(kind)(context, builder, value).data)
        else:
            passed = types.float64 if isinstance(kind, types.Float) else types.int64
            pointers.append(cgutils.alloca_once_value(builder, context.cast(builder, value, kind, passed)))
    info = cgutils.alloca_once_value(builder, _INT64(0))
    pointers = [builder.bitcast(pointer, _POINTER) for pointer in pointers + [info] * has_info]
    symbol, kind = f"immopt_{name}", ir.FunctionType(ir.VoidType(), [_POINTER] * len(pointers)).as_pointer()
    routine = builder.load(builder.module.globals.get(symbol) or ir.GlobalVariable(builder.module, kind, symbol))
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, routine)):
        context.call_conv.return_user_exc(builder, RuntimeError, ("LAPACK is called before it is loaded",))
    builder.call(routine, pointers)
    return builder.sext(builder.trunc(builder.load(info), _INT32), _INT64)


def _routine(library: str, name: str) -> Callable[..., int]:
    slot = _SLOTS[library, name] = ctypes.c_void_p()
    llvmlite.binding.add_symbol(f"immopt_{name}", ctypes.addressof(slot))
    has_info = library == "lapack"

    def routine(*args: Any) -> int:
        boxed = [a if isinstance(a, np.ndarray) else np.array(a, "f8" if isinstance(a, float) else "i8") for a in args]
        info = np.zeros(2, np.int32)
        pointers = [array.ctypes.data for array in boxed + [info] * has_info]
        ctypes.cast(slot, ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(pointers)))(*pointers)
        return int(info[0])

    class Template(AbstractTemplate):
        key = routine

        def generic(self, args: Any, keywords: Any) -> Any:
            return signature(types.int64, *args)

    infer_global(routine, types.Function(Template))
    lower_builtin(routine, types.VarArg(types.Any))(functools.partial(_lower, name, has_info))
    return routine


dsymv, dsyr2, dsyrk = (_routine("blas", name) for name in ("dsymv", "dsyr2", "dsyrk"))
dgelsd, dgesv, dpotrf, dtpqrt = (_routine("lapack", name) for name in ("dgelsd", "dgesv", "dpotrf", "dtpqrt"))
