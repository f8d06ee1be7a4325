"""Eight float64 numbers as one value, so that compiled code can say what runs in a vector register.

Lanes take + − * / with each other and with floats, and comparisons give masks for `where`. Under
NUMBA_DISABLE_JIT=1 they are NumPy arrays of eight. Where registers are narrower, LLVM splits them.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model

from immopt.compiler import aliasing
from immopt.compiler.jit import Array
from immopt.compiler.primitives import declare, horizontal_sum, spread

WIDTH = 8
Lanes = Any  # Compiled, they have a type of their own that no checker knows.


def load(a: Array, at: int) -> Any:
    return a[at : at + WIDTH].copy()


def store(a: Array, at: int, value: Any) -> None:
    a[at : at + WIDTH] = value


def where(mask: Any, a: Any, b: Any) -> Any:
    return np.where(mask, a, b)


def some(mask: Any) -> bool:
    return bool(mask.any())


def fma(a: Any, b: Any, c: Any) -> Any:
    """a·b + c, with one rounding where the processor can."""
    return a * b + c


def total(a: Any) -> Any:
    """The sum of the lanes."""
    return a.sum()


def totals(a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any, Any, Any]:
    """Four such sums, at the cost of two."""
    return a.sum(), b.sum(), c.sum(), d.sum()


def zeros() -> Any:
    return np.zeros(WIDTH)


def sqrt(a: Any) -> Any:
    return np.sqrt(a)


def low_bits_as_exponent(a: Any) -> Any:
    """The floats whose exponent fields are the lowest bits of these."""
    return (a.view(np.int64) << 52).view(np.float64)


def exponent_field(a: Any) -> Any:
    """The biased exponents of positive floats, as floats."""
    return (a.view(np.int64) >> 52).astype(np.float64)


class _LanesType(types.Type):
    pass


class _MaskType(types.Type):
    pass


_LANES, _MASK = _LanesType("lanes"), _MaskType("mask")
_BITS, _INTEGERS, _DOUBLES = (ir.VectorType(kind, WIDTH) for kind in (ir.IntType(1), ir.IntType(64), ir.DoubleType()))
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _DOUBLES))
register_model(_MaskType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _BITS))


def _define(function: Any, result: Any, typer: Any, patterns: Any, build: Callable[..., Any]) -> None:
    """Have `function` compile to `build(builder, *values)`, with floats spread over the lanes."""

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        values = list(args)
        for k, kind in enumerate(sig.args):
            if isinstance(kind, types.Float):
                values[k] = spread(builder, args[k], WIDTH)
            elif isinstance(kind, types.Array):  # With the index after it, this is a pointer to lanes.
                array = context.make_array(kind)(context, builder, args[k])
                if context.enable_boundscheck:
                    last = builder.add(args[1], args[1].type(WIDTH - 1))
                    cgutils.do_boundscheck(context, builder, last, array.nitems)
                values[k] = builder.bitcast(builder.gep(array.data, [args[1]]), _DOUBLES.as_pointer())
        value = build(builder, *values)
        return context.get_dummy_value() if result is types.none else value

    declare(function, result, typer)
    for pattern in patterns:
        lower_builtin(function, *pattern)(lower)


def _intrinsic(name: str) -> Callable[..., Any]:
    def call(builder: Any, *values: Any) -> Any:
        kind = ir.FunctionType(_DOUBLES, [_DOUBLES] * len(values))
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64"), values)

    return call


def _totals(builder: Any, *values: Any) -> Any:
    """Neighbours are added, for two vectors at a time, until each sum has one lane."""
    picks = [ir.VectorType(ir.IntType(32), WIDTH)(list(range(first, 2 * WIDTH, 2))) for first in (0, 1)]

    def fold(a: Any, b: Any) -> Any:
        return builder.fadd(*[builder.shuffle_vector(a, b, pick) for pick in picks])

    pairs = fold(fold(*values[:2]), fold(*values[2:]))
    sums = fold(pairs, pairs)
    return cgutils.pack_array(builder, [builder.extract_element(sums, ir.IntType(32)(k)) for k in range(4)])


_PAIRS = [(_LanesType, _LanesType), (_LanesType, types.Float), (types.Float, _LanesType)]
_ONE, _THREE = [(_LanesType,)], [(types.Any,) * 3]
for _function, _name in (
    (operator.add, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
):
    _define(_function, _LANES, lambda a, b: _LANES in (a, b), _PAIRS, getattr(ir.IRBuilder, _name))
for _function, _name in ((operator.lt, "<"), (operator.le, "<="), (operator.gt, ">"), (operator.eq, "==")):
    _define(
        _function,
        _MASK,
        lambda a, b: _LANES in (a, b),
        _PAIRS,
        lambda to, a, b, sign=_name: to.fcmp_ordered(sign, a, b),
    )
_define(operator.invert, _MASK, lambda a: a == _MASK, [(_MaskType,)], ir.IRBuilder.not_)
_define(operator.or_, _MASK, lambda a, b: a == b == _MASK, [(_MaskType, _MaskType)], ir.IRBuilder.or_)
_define(operator.neg, _LANES, lambda a: a == _LANES, _ONE, ir.IRBuilder.fneg)
_define(abs, _LANES, lambda a: a == _LANES, _ONE, _intrinsic("fabs"))
_define(sqrt, _LANES, lambda a: True, _ONE, _intrinsic("sqrt"))
_define(total, types.float64, lambda a: True, _ONE, horizontal_sum)
_define(totals, types.UniTuple(types.float64, 4), lambda a, b, c, d: True, [(_LanesType,) * 4], _totals)
_define(zeros, _LANES, lambda: True, [()], lambda to: _DOUBLES([0.0] * WIDTH))
_define(fma, _LANES, lambda a, b, c: True, _THREE, _intrinsic("fmuladd"))
_define(where, _LANES, lambda mask, a, b: True, _THREE, ir.IRBuilder.select)
_define(load, _LANES, lambda a, at: True, [(types.Array, types.Integer)], lambda to, at, _: to.load(at, align=8))
_define(
    store,
    types.none,
    lambda a, at, value: True,
    _THREE,
    lambda to, at, _, value: aliasing.mark(to.store(value, at, align=8), "entry"),
)
_define(
    some,
    types.boolean,
    lambda mask: True,
    [(_MaskType,)],
    lambda to, mask: to.icmp_unsigned("!=", to.bitcast(mask, ir.IntType(WIDTH)), ir.IntType(WIDTH)(0)),
)
_define(
    low_bits_as_exponent,
    _LANES,
    lambda a: True,
    _ONE,
    lambda to, a: to.bitcast(to.shl(to.bitcast(a, _INTEGERS), _INTEGERS([52] * WIDTH)), _DOUBLES),
)
_define(
    exponent_field,
    _LANES,
    lambda a: True,
    _ONE,
    lambda to, a: to.sitofp(
        to.trunc(to.lshr(to.bitcast(a, _INTEGERS), _INTEGERS([52] * WIDTH)), ir.VectorType(ir.IntType(32), WIDTH)),
        _DOUBLES,
    ),
)
