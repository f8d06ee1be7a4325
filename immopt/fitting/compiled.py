"""Adapters, compiled on first use, between the engine and an @njit model that is not a plain formula."""

import functools
import weakref
from typing import Any

import numba
import numpy as np
from numba.core.dispatcher import Dispatcher
from numba.core.errors import NumbaError
from numba.np.unsafe.ndarray import to_fixed_tuple

from immopt.compiler.jit import Array
from immopt.fitting.engine import Batch
from immopt.fitting.state import JACOBIAN

_TAKES_ARRAYS: weakref.WeakKeyDictionary[Any, bool] = weakref.WeakKeyDictionary()


@functools.lru_cache(maxsize=64)
def _over_points(model: Any) -> Any:
    @numba.njit(nogil=True)
    def over_points(t: Array, *parameters: float) -> Array:
        values = np.empty(t.size)
        for i in range(t.size):
            values[i] = model(t[i], *parameters)
        return values

    return over_points


def for_arrays(model: Any, t: Any, parameters: Array) -> Any:
    """The model itself, or if it is an @njit function of a single point, a compiled loop over the points."""
    if not isinstance(model, Dispatcher) or type(t) is not np.ndarray or t.ndim != 1:
        return model
    if model not in _TAKES_ARRAYS and t.size > 1:
        _TAKES_ARRAYS[model] = _takes_arrays(model, t, parameters)
    return model if _TAKES_ARRAYS.get(model, True) else _over_points(model)


def _takes_arrays(model: Any, t: Array, parameters: Array) -> bool:
    try:
        model(t.copy(), *parameters)
    except NumbaError:
        return False
    except TypeError as error:  # It was compiled for given types.
        return "No matching definition" not in str(error)
    except Exception as error:  # `if t < 0` compiles for an array, and fails when it runs.
        return "truth value" not in str(error)
    return True


def _adapter(model: Any, jac: Any, count: int, predictors: int) -> Any:
    @numba.njit(nogil=True, inline="always")
    def one(row: Array) -> Array:
        return row.copy()

    @numba.njit(nogil=True, inline="always")
    def several(row: Array) -> Array:
        return row.copy().reshape(predictors, row.size // predictors)

    shaped = several if predictors else one

    @numba.njit(nogil=True)
    def evaluate(s: Batch) -> None:
        t, parameters = shaped(s.T[min(s.curve, s.T.shape[0] - 1)]), to_fixed_tuple(s.parameters, count)
        if jac is not None:
            if s.phase == JACOBIAN:
                J = jac(t, *parameters)
                if J.shape != (s.m, count):
                    raise ValueError
                for j in range(s.n):
                    for i in range(s.m):
                        s.cells[j, i] = J[i, s.free[j]]
                return
        values = model(t, *parameters)
        if values.size != s.m:
            raise ValueError
        for i in range(s.m):
            s.cells[s.n, i] = values[i]

    @numba.njit(numba.int64(Batch._numba_type_), nogil=True)
    def guarded(s: Batch) -> int:
        try:
            evaluate(s)
        except Exception:
            return 1
        return 0

    return guarded


@functools.lru_cache(maxsize=64)
def adapter(model: Any, jac: Any, count: int, predictors: int) -> Any:
    """The function through which the engine calls this model, or None if Python must.

    `count` is the number of parameters, and `predictors` is 0 for a 1-D t.
    """
    try:
        return _adapter(model, jac, count, predictors)
    except NumbaError:
        return None


def are_compiled(*functions: Any) -> bool:
    return all(function is None or isinstance(function, Dispatcher) for function in functions)
