"""Letting a minimizer step back from a point where the function is not finite. The toolbox itself stops there."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from immopt.compiler.jit import Array

_WALL = 1e6  # In sizes of f. Beside such a value, a line search shortens its step as much as it may.


def stepping_back(fun: Callable[[Array], tuple[Any, ...]]) -> Callable[[Array], tuple[Any, ...]]:
    """`fun` returns f and its derivatives. Where one is not finite, they become a high f and the last finite ones."""
    highest = -math.inf
    derivatives: tuple[Any, ...] = ()

    def walled(x: Array) -> tuple[Any, ...]:
        nonlocal highest, derivatives
        out = fun(x)
        if np.size(out[0]) != 1 or np.iscomplexobj(out[0]):
            return out
        if all(np.isfinite(part).all() for part in out):
            highest = max(highest, float(np.ravel(out[0])[0]))
            derivatives = out[1:]
        elif derivatives:
            return min(highest + _WALL * (1 + abs(highest)), 1e300), *derivatives
        return out

    return walled
