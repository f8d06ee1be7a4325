"""Typing and lowering the commonest expressions of an `@inner` function directly. Only `shortcuts` uses this.

Numba's general rules for an index, a range, a slice or a call emit ten times the instructions that they end up as, and
its typing of `a + b` asks every template anew each time. The meaning here is Numba's, with one exception: a computed
index never counts from the end. NUMBA_BOUNDSCHECK=1 refuses a negative one.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.compiler_machinery import register_pass
from numba.core.ir import Const, FreeVar, Global
from numba.core.ir_utils import get_definition, guard
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering
from numba.core.typing import signature

from immopt.compiler import aliasing

_INT = ir.IntType(64)
_NUMBERS = (types.Float, types.Integer, types.Boolean)
_EXTREMES = {min: operator.lt, max: operator.gt}
_SIZE, _DATA, _SHAPE, _STRIDES = 2, 4, 5, 6  # Fields of an array.
_NEXT = types.Pair(types.int64, types.boolean)  # The next number of a range, and whether there is one.


def _is_dense(kind: Any) -> bool:
    return type(kind) is types.Array and kind.layout == "C" and kind.dtype in (types.float64, types.int64)


def _is_extreme(function: Any, args: Any) -> bool:
    key = getattr(function, "typing_key", function)
    return (key is min or key is max) and len(args) > 1 and all(isinstance(kind, _NUMBERS) for kind in args)


class Typing:
    """Numba's typing context, with a memory for calls. Type inference asks about each many times."""

    _signatures: dict[Any, Any] = {}

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, args: Any, keywords: Any) -> Any:
        if not keywords and _is_extreme(function, args):  # Numba would compile a function for each.
            kind = self._context.unify_types(*map(types.unliteral, args))
            return signature(kind, *[kind] * len(args))
        if keywords:
            return self._context.resolve_function_type(function, args, keywords)
        if all(isinstance(kind, _NUMBERS) for kind in args):
            args = tuple(map(types.unliteral, args))
        key = function, *args
        if not self._signatures.get(key):
            self._signatures[key] = self._context.resolve_function_type(function, args, keywords)
        return self._signatures[key]


class _Lower(Lower):
    def _as(self, variable: Any, kind: Any) -> Any:
        return self.context.cast(self.builder, self.loadvar(variable.name), self.typeof(variable.name), kind)

    def lower_binop(self, result: Any, expr: Any, op: Any) -> Any:
        found = self.fndesc.calltypes[expr]
        twice = getattr(self.typeof(expr.rhs.name), "literal_value", None) == 2
        if op is operator.pow and twice and found.args[0] == result == types.float64:
            return self.builder.fmul(*[self._as(expr.lhs, result)] * 2)
        if op is operator.pow or not all(isinstance(kind, _NUMBERS) for kind in found.args):
            return super().lower_binop(result, expr, op)
        operands = self._as(expr.lhs, found.args[0]), self._as(expr.rhs, found.args[1])
        value = self.context.get_function(op, found)(self.builder, operands)
        return self.context.cast(self.builder, value, found.return_type, result)

    def _call(self, function: Any, expr: Any, found: Any) -> Any:
        """Of another compiled function. It gets our own place for an exception, so its status is passed on as it is."""
        to, context, compiled = self.builder, self.context, function.dispatcher.overloads[found.args]
        context.add_linking_libs([compiled.library])
        callee = context.declare_function(to.module, compiled.fndesc)
        values = self.fold_call_args(function, found, expr.args, expr.vararg, expr.kws)
        output = cgutils.alloca_once(to, callee.args[0].type.pointee)
        arguments = context.get_arg_packer(found.args).as_arguments(to, values)
        status = to.call(callee, [output, self.function.args[1], *arguments])
        with cgutils.if_unlikely(to, cgutils.is_true(to, status)):
            to.ret(status)
        return context.get_returned_value(to, found.return_type, to.load(output))

    def lower_call(self, result: Any, expr: Any) -> Any:
        function, found = self.typeof(expr.func.name), self.fndesc.calltypes[expr]
        if isinstance(function, types.Dispatcher) and not isinstance(found.return_type, types.Optional):
            return self.context.cast(self.builder, self._call(function, expr, found), found.return_type, result)
        if expr.vararg or expr.kws or not _is_extreme(function, found.args):
            return super().lower_call(result, expr)
        kind = found.return_type
        beats = self.context.get_function(_EXTREMES[function.typing_key], signature(types.boolean, kind, kind))
        best, *others = (self._as(variable, kind) for variable in expr.args)
        for value in others:
            best = self.builder.select(beats(self.builder, (value, best)), value, best)
        return self.context.cast(self.builder, best, kind, result)

    def lower_expr(self, result: Any, expr: Any) -> Any:
        op = expr.op
        if op in ("getattr", "getiter", "iternext", "pair_first", "pair_second"):
            kind = self.typeof(expr.value.name)
            if kind == _NEXT and result == (kind.first_type if op == "pair_first" else kind.second_type):
                return self.builder.extract_value(self.loadvar(expr.value.name), int(op == "pair_second"))
            if op == "getattr" and _is_dense(kind) and expr.attr in ("size", "shape"):
                return self.builder.extract_value(
                    self.loadvar(expr.value.name), _SIZE if expr.attr == "size" else _SHAPE
                )
            if op == "getiter" and kind == types.range_state64_type:
                return self._begin_range(self.loadvar(expr.value.name), result)
            if op == "iternext" and kind == types.range_iter64_type:
                return self._advance_range(self.loadvar(expr.value.name), result)
        return super().lower_expr(result, expr)

    def _built(self, kind: Any, *fields: Any) -> Any:
        value = self.context.get_constant_undef(kind)
        for place, field in enumerate(fields):
            value = self.builder.insert_value(value, field, place)
        return value

    def _begin_range(self, limits: Any, result: Any) -> Any:
        start, stop, step = cgutils.unpack_tuple(self.builder, limits, 3)
        return self._built(result, cgutils.alloca_once_value(self.builder, start), stop, step)

    def _advance_range(self, iterator: Any, result: Any) -> Any:
        to = self.builder
        counter, stop, step = cgutils.unpack_tuple(to, iterator, 3)
        value = to.load(counter)
        to.store(to.add(value, step, flags=["nsw"]), counter)
        rises = to.icmp_signed(">", step, _INT(0))
        return self._built(
            result, value, to.select(rises, to.icmp_signed("<", value, stop), to.icmp_signed(">", value, stop))
        )

    def _counts_from_the_end(self, index: Any) -> bool:
        made = guard(get_definition, self.func_ir, index)
        if getattr(made, "op", None) == "build_tuple":
            return any(map(self._counts_from_the_end, made.items))
        return isinstance(made, Const | Global | FreeVar) and np.min(made.value) < 0

    def _indices(self, array: Any, index: Any) -> list[Any] | None:
        """The whole numbers with which a dense array is indexed. None for other indexing, and for `a[-1]`."""
        kind = self.typeof(index.name)
        kinds = kind.types if isinstance(kind, types.BaseTuple) else (kind,)
        if not (kinds and all(isinstance(one, types.Integer) for one in kinds) and _is_dense(self.typeof(array.name))):
            return None
        if self._counts_from_the_end(index):
            return None
        value = self.loadvar(index.name)
        values = cgutils.unpack_tuple(self.builder, value, len(kinds)) if kinds[0] is not kind else [value]
        return [self.context.cast(self.builder, v, k, types.intp) for v, k in zip(values, kinds, strict=True)]

    def _check(self, index: Any, limit: Any) -> None:
        if self.context.enable_boundscheck:
            with cgutils.if_unlikely(self.builder, self.builder.icmp_unsigned(">=", index, limit)):
                self.return_exception(IndexError, ("index is out of bounds",), loc=self.loc)

    def _place(self, array: Any, ndim: int, indices: list[Any]) -> Any:
        to, offset = self.builder, None
        for axis in range(ndim):
            length = to.extract_value(array, (_SHAPE, axis)) if axis or self.context.enable_boundscheck else None
            offset = to.mul(offset, length, flags=["nsw"]) if axis else None
            if axis < len(indices):
                self._check(indices[axis], length)
                offset = to.add(offset, indices[axis], flags=["nsw"]) if axis else indices[axis]
        return to.gep(to.extract_value(array, _DATA), [offset], inbounds=True)

    def _vector(self, array: Any, data: Any, length: Any) -> Any:
        """A view that shares the array's owner."""
        to = self.builder
        view = self._built(types.float64[::1] if data.type == ir.DoubleType().as_pointer() else types.int64[::1])
        fields = {0: to.extract_value(array, 0), 1: to.extract_value(array, 1), _SIZE: length, 3: _INT(8), _DATA: data}
        for place, field in (fields | {(_SHAPE, 0): length, (_STRIDES, 0): _INT(8)}).items():
            view = to.insert_value(view, field, place)
        return view

    def _stretch(self, array: Any, limits: Any) -> Any:
        to, size = self.builder, self.builder.extract_value(array, _SIZE)

        def within(limit: Any, top: Any) -> Any:
            limit = to.select(to.icmp_signed("<", limit, _INT(0)), to.add(limit, size), limit)
            limit = to.select(to.icmp_signed("<", limit, _INT(0)), _INT(0), limit)
            return to.select(to.icmp_signed("<", limit, top), limit, top)

        stop = within(to.extract_value(limits, 1), size)
        start = within(to.extract_value(limits, 0), stop)
        return self._vector(array, to.gep(to.extract_value(array, _DATA), [start]), to.sub(stop, start))

    def lower_getitem(self, result: Any, expr: Any, value: Any, index: Any, found: Any) -> Any:
        kind, indices = self.typeof(value.name), self._indices(value, index)
        if indices and len(indices) == kind.ndim:
            item = aliasing.mark(self.builder.load(self._place(self.loadvar(value.name), kind.ndim, indices)), "entry")
        elif indices and kind.ndim == 2:
            array = self.loadvar(value.name)
            item = self._vector(array, self._place(array, 2, indices), self.builder.extract_value(array, (_SHAPE, 1)))
        elif _is_dense(kind) and kind.ndim == 1 and self.typeof(index.name) == types.slice2_type:
            item = self._stretch(self.loadvar(value.name), self.loadvar(index.name))
        else:
            return super().lower_getitem(result, expr, value, index, found)
        return self.context.cast(self.builder, item, found.return_type, result)

    def lower_setitem(self, target: Any, index: Any, value: Any, found: Any) -> Any:
        kind, indices = self.typeof(target.name), self._indices(target, index)
        if not (indices and len(indices) == kind.ndim):
            return super().lower_setitem(target, index, value, found)
        place = self._place(self.loadvar(target.name), kind.ndim, indices)
        return aliasing.mark(self.builder.store(self._as(value, kind.dtype), place), "entry")


@register_pass(mutates_CFG=True, analysis_only=False)
class Lowering(NativeLowering):
    _name = "immopt_lowering"
    lowering_class = _Lower
