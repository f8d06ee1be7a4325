"""Calling a solver from a user's @njit function, under its own name.

The state is laid out in compiled code, and the solver's kernel is linked into the caller. So it takes the same steps
as from Python, to the bit. There is no history and no warning: the outputs are x and `info` as a plain vector.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.core.errors import TypingError
from numba.extending import overload

from immopt.base.run import BAD_X, FINISHED, MORE_ROWS, SIZES, finish, sizes_of
from immopt.compiler.jit import Array, Indices, allocating, inner, kernel
from immopt.compiler.primitives import copy
from immopt.compiler.state import viewer
from immopt.linalg import lapack
from immopt.linalg.vectors import gather, largest
from immopt.toolbox.driver import options
from immopt.toolbox.driver.compiled import evaluation, floats, stepper
from immopt.toolbox.driver.function import takes_nargout
from immopt.toolbox.driver.session import Solver


@kernel
def _lay_out(arrays: Indices, header: int, n: int, m: int, old: Array) -> Array:
    """A block as `State` would make it. What `old` holds is carried over, but for arrays whose length changes."""
    sizes, end = sizes_of(n, m), header
    for k in range(arrays.shape[0]):
        end += sizes[arrays[k, 1]] * (sizes[arrays[k, 2]] if arrays[k, 2] >= 0 else 1)
    block = np.zeros(end)
    copy(old[:header], block)
    places, end = block.view(np.int64), header
    for k in range(arrays.shape[0]):
        slot, rows = arrays[k, 0], sizes[arrays[k, 1]]
        columns = sizes[arrays[k, 2]] if arrays[k, 2] >= 0 else rows
        length = rows * columns if arrays[k, 2] >= 0 else rows
        if old.size and places[slot + 1] == rows and places[slot + 2] == columns:
            copy(old[places[slot] : places[slot] + length], block[end:])
        places[slot], places[slot + 1], places[slot + 2], end = end, rows, columns, end + length
    return block


def _numbers(value: Any) -> Any: ...


@overload(_numbers, strict=False)
def _numbers_of(value: Any) -> Any:
    if value is None or isinstance(value, types.NoneType | types.Omitted):
        return lambda value: np.empty(0)
    return lambda value: floats(value).flatten()


def _matrix(value: Any, columns: int) -> Any: ...


@overload(_matrix, strict=False)
def _matrix_of(value: Any, columns: Any) -> Any:
    """The entries by rows. One that Python callers would have refused for its shape becomes a NaN."""
    if isinstance(value, types.NoneType | types.Omitted):
        return lambda value, columns: np.empty(0)

    def entries(value: Any, columns: int) -> Array:
        array = floats(value)
        is_shaped = array.ndim <= 2 and (np.atleast_2d(array).shape[1] == columns or (array.ndim < 2 and columns == 1))
        return array.flatten() if is_shaped or not array.size else np.full(1, math.nan)

    return entries


def _call(fun: Any, x: Array, args: Any, count: int) -> Any: ...


@overload(_call, strict=False)
def _call_of(fun: Any, x: Any, args: Any, count: Any) -> Any:
    """`bind`, in compiled code."""
    if not takes_nargout(getattr(fun, "dispatcher", None)):
        return lambda fun, x, args, count: fun(x, *args)
    code = fun.dispatcher.py_func.__code__
    if code.co_varnames.index("nargout") != 1 + len(args):
        raise TypingError("in compiled code, nargout must be the function's next parameter after the given arguments")
    return lambda fun, x, args, count: fun(x, *(args + (count,)))  # noqa: RUF005 (Numba unpacks only the last.)


def _solve(solver: Solver[Any], prepare: Any) -> Any:
    """The whole call of a solver, as a compiled function."""
    state, names, slots, reported = solver.state, solver.letters, solver.options, solver.reported
    defaults = np.array(list(options.DEFAULTS[solver.name].values()))
    unlimited = list(options.DEFAULTS[solver.name]).index("maxeval")
    arrays, header = state.arrays(SIZES)
    layout: Any = state
    as_state, advance, r_slot = viewer(layout), stepper(layout, solver.step.function), state.slots.get("r", 0)

    @allocating
    def begin(x: Array, m: int, given: Array, matrix: Array) -> Array:
        block = _lay_out(arrays, header, x.size, m, np.empty(0))
        for k in range(slots.size):
            counts = k < given.size and given[k] > 0 and (given[k] < math.inf or k == unlimited)
            block[slots[k]] = given[k] if counts else defaults[k]
        s = as_state(block)
        s.n, s.m = x.size, m
        copy(x, s.x)
        copy(x, s.xnew)
        if x.size:
            prepare(s, matrix)
        else:
            finish(s, BAD_X)
        return block

    @allocating
    def widen(block: Array, r: Array) -> Array:
        wider = _lay_out(arrays, header, as_state(block).n, r.size, block)
        as_state(wider).m = r.size
        gather(r, wider[wider.view(np.int64)[r_slot] :])
        return wider

    @allocating
    def report(block: Array) -> Array:
        s, info = as_state(block), np.empty(reported.size)
        if s.stop < 0:
            s.f = s.ng = math.nan
        for k in range(info.size):
            info[k] = block[reported[k]]
        return info

    @allocating
    def solve(fun: Any, x0: Any, opts: Any, matrix: Any, args: Any) -> tuple[Array, Array]:
        x, block = _numbers(x0), np.empty(0)
        if not (x.size and largest(x) < math.inf):
            return x, report(begin(block, 0, block, block))
        while True:
            f, v, M = evaluation(_call(fun, x.copy(), args, len(names)), names, x.size)
            if not block.size:
                block = begin(x, v.size, _numbers(opts), _matrix(matrix, x.size))
            status = FINISHED if as_state(block).finished else advance(0, block, f, v, M)
            if status == MORE_ROWS:
                block = widen(block, v)
            copy(as_state(block).x if status == FINISHED else as_state(block).xnew, x)
            if status == FINISHED:
                return x, report(block)

    return solve


@inner
def _nothing(s: Any, matrix: Array) -> None:
    pass


def embed(front: Callable[..., Any], solver: Solver[Any], prepare: Any = None) -> None:
    """Let compiled code call `front`. With `prepare(s, entries)`, a matrix or None follows `opts`."""
    made: list[Any] = []

    def solving(fun: Any, opts: Any) -> Any:
        if not isinstance(fun, types.Callable):
            raise TypingError(f"{solver.name}: in compiled code, fun must be an @njit function")
        if isinstance(opts, types.DictType | types.LiteralStrKeyDict | types.UnicodeType):
            raise TypingError(f"{solver.name}: in compiled code, opts must be an array, a tuple, a number or None")
        if not made:
            lapack.load()
            _ = solver.step.call  # Compiled at its one signature.
            made.append(_solve(solver, prepare or _nothing))
        return made[0]

    def typed(fun: Any, x0: Any, *rest: Any) -> Any:
        rest = (
            tuple(rest[0])
            if len(rest) == 1 and isinstance(rest[0], types.StarArgTuple | types.StarArgUniTuple)
            else rest
        )
        solve = solving(fun, rest[0] if rest else None)
        if not rest:
            return lambda fun, x0, *rest: solve(fun, x0, None, None, ())
        if prepare is None or len(rest) == 1:
            return lambda fun, x0, *rest: solve(fun, x0, rest[0], None, rest[1:])
        return lambda fun, x0, *rest: solve(fun, x0, rest[0], rest[1], rest[2:])

    overload(front, strict=False, jit_options={"error_model": "numpy"})(typed)
