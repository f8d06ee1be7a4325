"""The driver's loop for an @njit function, which runs without the interpreter.

It reaches the solver's step through an address, so one small compilation for each function serves
every solver, and the solvers come from the disk cache untouched. Without the compiler's shortcuts there is no
address, and the loop links the step.
"""

import functools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic, overload

from immopt.base.calls import signature_of, wrapper_of
from immopt.base.run import EVALUATE, MORE_ROWS, Run
from immopt.compiler.jit import Array, allocating
from immopt.compiler.primitives import call_address
from immopt.compiler.state import viewer

# One signature serves arrays of every memory order, writable or not.
ANY_VECTOR = types.Array(types.float64, 1, "A", readonly=True)
ANY_MATRIX = types.Array(types.float64, 2, "A", readonly=True)

_REAL = (types.Float, types.Integer, types.Boolean)


def _numbers(kind: Any) -> bool:
    """Whether this is a list or tuple of plain numbers."""
    if isinstance(kind, types.List):
        return isinstance(kind.dtype, _REAL)
    return isinstance(kind, types.BaseTuple) and all(isinstance(item, _REAL) for item in kind)


def floats(value: Any) -> Array:
    """In compiled code, a real number, sequence or array as a float64 array of at least one dimension."""
    raise TypeError("for compiled code only")


@overload(floats, strict=False)
def _floats(value: Any) -> Any:
    if isinstance(value, _REAL):
        return lambda value: np.full(1, np.float64(value))
    if _numbers(value):
        return lambda value: np.array(value, np.float64)
    if isinstance(value, types.Array) and isinstance(value.dtype, _REAL):
        if value.ndim == 0:
            return lambda value: np.full(1, np.float64(value.item()))
        return (lambda value: value) if value.dtype == types.float64 else lambda value: value.astype(np.float64)
    return None


# These follow `inputs.real_scalar`, `real_vector` and `real_matrix`, with NaN where those raise.


def _scalar(value: Any) -> Any: ...
def _vector(array: Any) -> Any: ...
def _matrix(array: Any, columns: int) -> Any: ...


@overload(_scalar, strict=False)
def _scalar_of(value: Any) -> Any:
    if isinstance(value, _REAL):
        return lambda value: np.float64(value)
    return lambda value: floats(value).flat[0] if floats(value).size == 1 else np.nan


@overload(_vector, strict=False)
def _vector_of(array: Any) -> Any:
    if array.ndim == 1:
        return lambda array: array
    if array.ndim == 2:
        return lambda array: array.flatten() if min(array.shape) == 1 else np.full(1, np.nan)
    return None


@overload(_matrix, strict=False)
def _matrix_of(array: Any, columns: Any) -> Any:
    if array.ndim == 1:
        return lambda array, columns: array.copy().reshape((array.size, 1) if columns == 1 else (1, array.size))
    return (lambda array, columns: array) if array.ndim == 2 else None


def evaluation(out: Any, names: str, n: int) -> Any: ...


@overload(evaluation, prefer_literal=True, strict=False)
def _evaluation_of(out: Any, names: Any, n: Any) -> Any:
    if not isinstance(names, types.StringLiteral):
        return None
    if names.literal_value == "r":
        if isinstance(out, types.BaseTuple) and not _numbers(out):
            return lambda out, names, n: (0.0, _vector(floats(out[0])), None)
        return lambda out, names, n: (0.0, _vector(floats(out)), None)
    if names.literal_value == "rJ":
        return lambda out, names, n: (0.0, _vector(floats(out[0])), _matrix(floats(out[1]), n))
    if names.literal_value == "fg":
        return lambda out, names, n: (_scalar(out[0]), _vector(floats(out[1])), None)
    return lambda out, names, n: (_scalar(out[0]), _vector(floats(out[1])), _matrix(floats(out[2]), n))


@intrinsic
def step_arguments(typing_context: Any, s: Any, f: Any, v: Any, M: Any) -> Any:
    """The arguments of a step, at the types of its signature."""
    result = types.Tuple((s, types.float64, ANY_VECTOR, ANY_MATRIX))

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        last = context.get_constant_null(ANY_MATRIX) if M is types.none else args[3]
        value = context.make_tuple(builder, result, (args[0], args[1], args[2], last))
        context.nrt.incref(builder, result, value)
        return value

    return result(s, f, v, M), lower


@functools.cache
def stepper(state: Any, step: Any) -> Any:
    """A compiled `advance(address, block, f, v, M)`, which links `step`, or without one calls the address."""
    as_state = viewer(state)
    if step is None:
        return allocating(
            lambda address, block, f, v, M: call_address(address, step_arguments(as_state(block), f, v, M))
        )
    return allocating(lambda address, block, f, v, M: step(*step_arguments(as_state(block), f, v, M)))


def _make_loop(fun: Any, names: str, state: Any, step: Any) -> Any:
    advance = stepper(state, step)

    @numba.njit(nogil=True)
    def loop(address: int, block: Array, xnew: Array, budget: int, args: Any) -> Any:
        """Evaluate and step until the solver wants something else, or `budget` times."""
        while True:
            x = xnew.copy()
            f, v, M = evaluation(fun(x, *args), names, x.size)
            status = advance(address, block, f, v, M)
            budget -= 1
            if status != EVALUATE or budget == 0:
                return status, (v if status == MORE_ROWS else None)

    return loop


def compiled_loop(fun: Any, solver: Any) -> Callable[..., Any]:
    linked = (Run, None) if solver.step.address else (solver.state, solver.step.function)
    return wrapper_of((fun,), _make_loop, solver.letters, *linked)


def with_nargout(fun: Any, args: tuple[Any, ...], nargout: int) -> tuple[Any, ...]:
    """The arguments after x of a function that takes `nargout`, all of them positional."""
    bound = signature_of(fun.py_func).bind(None, *args, nargout=nargout)
    bound.apply_defaults()
    return *bound.args[1:], *bound.kwargs.values()
