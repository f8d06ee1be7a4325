"""An @njit model may be written for a single point. It then gets a compiled loop over the points."""

import weakref
from typing import Any

import numba
import numpy as np
from numba.core.errors import NumbaError

from immopt.base.calls import is_compiled, wrapper_of
from immopt.compiler.interrupts import absorb
from immopt.compiler.jit import Array

_TAKES_ARRAYS: weakref.WeakKeyDictionary[Any, bool] = weakref.WeakKeyDictionary()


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
    if not is_compiled(model) or type(t) is not np.ndarray or t.ndim != 1:
        return model
    if model not in _TAKES_ARRAYS and t.size > 1:
        _TAKES_ARRAYS[model] = _takes_arrays(model, t, parameters)
    return model if _TAKES_ARRAYS.get(model, True) else wrapper_of((model,), _over_points)


def _takes_arrays(model: Any, t: Array, parameters: Array) -> bool:
    try:
        model(t.copy(), *parameters)
    except NumbaError:
        return False
    except TypeError as error:  # It was compiled for given types.
        return "No matching definition" not in str(error)
    except Exception as error:  # `if t < 0` compiles for an array, and fails when it runs.
        absorb(error)
        return "truth value" not in str(error)
    return True
