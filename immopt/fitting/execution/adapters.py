"""Adapters, compiled on first use, between the engine and an @njit model that is not traced."""

import math
from collections.abc import Callable
from typing import Protocol

import numba
from numba.core.errors import NumbaError

from immopt.base.calls import is_compiled, wrapper_of
from immopt.compiler.jit import Array, allocating, inner
from immopt.compiler.primitives import copy
from immopt.fitting.engine.codes import DONE, FAILED, JACOBIAN
from immopt.fitting.engine.loading import Batch
from immopt.models.signatures import Function


class Adapter(Protocol):
    """A C function of Numba's."""

    address: int


@inner
def _is_present(s: Batch, i: int) -> bool:
    present = True
    for k in range(s.t.shape[0]):
        present = present and not math.isnan(s.t[k, i])
    return present


@inner
def _gather(s: Batch) -> int:
    """Copy t, less any gaps, to where the model may overwrite it. That memory is not counted, so it cannot leak."""
    if s.points == s.m:
        for k in range(s.t.shape[0]):
            copy(s.t[k][: s.m], s.argument[k * s.m :])
        return s.m
    count = 0
    for k in range(s.t.shape[0]):
        for i in range(s.m):
            if _is_present(s, i):
                s.argument[count] = s.t[k, i]
                count = count + 1
    return count // s.t.shape[0]


@inner
def _scatter(s: Batch, values: Array, row: Array) -> None:
    if values.size == s.m:
        for i in range(values.size):
            row[i] = values[i]
        return
    count = 0
    for i in range(s.m):
        if _is_present(s, i):
            row[i] = values[count]
            count = count + 1


def _tuple_of(count: int) -> Callable[[Array], tuple[float, ...]]:
    """A compiled function from a vector to a tuple of its first entries."""
    if not count:
        return inner(lambda vector: ())
    shorter = _tuple_of(count - 1)
    last = count - 1
    return inner(lambda vector: shorter(vector) + (vector[last],))


def _adapter(model: Function, jac: Function | None, count: int, predictors: int) -> Adapter | None:
    unpacked = _tuple_of(count)
    if predictors:
        shaped = numba.njit(inline="always")(lambda row, m: row[: predictors * m].reshape(predictors, m))
    else:
        shaped = numba.njit(inline="always")(lambda row, m: row[:m])

    @allocating
    def evaluate(s: Batch) -> bool:
        m = _gather(s)
        t = shaped(s.argument, m)
        parameters = unpacked(s.parameters)
        if jac is not None:
            if s.request == JACOBIAN:
                J = jac(t, *parameters)
                if J.shape == (m, count):
                    for j in range(s.n):
                        _scatter(s, J[:, s.free[j]], s.cells[j])
                return J.shape == (m, count)
        values = model(t, *parameters)
        if values.size == m:
            _scatter(s, values, s.cells[s.n])
        return values.size == m

    def guarded(s: Batch) -> int:
        try:
            return DONE if evaluate(s) else FAILED
        except Exception:
            return FAILED

    try:
        return numba.cfunc(numba.int64(Batch._numba_type_))(guarded)
    except NumbaError:
        return None


def adapter(model: Function, jac: Function | None, count: int, predictors: int) -> Adapter | None:
    """The C function through which the engine calls this model, or None if Python must.

    `count` is the number of parameters, and `predictors` is 0 for a 1-D t.
    """
    return wrapper_of((model, jac), _adapter, count, predictors)


def are_compiled(*functions: Function | None) -> bool:
    return all(function is None or is_compiled(function) for function in functions)
