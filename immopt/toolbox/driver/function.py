"""The user's function: how it is called, and how its outputs become (f, v, M)."""

import functools
import math
import numbers
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from immopt.base.calls import check_callable, signature_of
from immopt.base.inputs import FLOAT, BadValue, real_matrix, real_scalar, real_vector
from immopt.compiler.jit import Array

Evaluation = tuple[float, Array, Array]

NO_VECTOR, NO_MATRIX = np.empty(0), np.empty((0, 0))


class Protocol(NamedTuple):
    """The outputs that a solver needs."""

    names: tuple[str, ...]
    advice: str = ""

    @property
    def scalar(self) -> bool:
        return self.names[0] == "f"


_NO_DERIVATIVE = "differentiate(fun) supplies derivatives. For least squares without them, use smarquardt or fit."
RESIDUALS = Protocol(("r",))
JACOBIAN = Protocol(("r", "J"), _NO_DERIVATIVE)
GRADIENT = Protocol(("f", "g"), _NO_DERIVATIVE)
HESSIAN = Protocol(("f", "g", "H"), "ucminf needs no Hessian. " + _NO_DERIVATIVE)


def takes_nargout(fun: Any) -> bool:
    """Whether `fun` has a parameter named nargout."""
    plain = getattr(fun, "py_func", fun)
    if type(plain) is types.FunctionType and not plain.__dict__:  # `inspect` costs as much as a small fit.
        code = plain.__code__
        return "nargout" in code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    try:
        return "nargout" in signature_of(plain).parameters
    except (TypeError, ValueError):
        return False


def bind(solver: str, fun: Any, count: int) -> Callable[..., Any]:
    """`fun` for one run of a solver, told the number of outputs if it wants to know."""
    check_callable(solver, fun)
    if "for_one_run" in vars(type(fun)):  # It comes from `differentiate`.
        return fun.for_one_run(count)
    return functools.partial(fun, nargout=count) if takes_nargout(fun) else fun


def _are_outputs(values: list[Any], count: int) -> bool:
    """Whether a list holds several outputs, as MATLAB writes them, rather than the entries of one vector."""
    sizes = [len(value) if isinstance(value, list) else getattr(value, "shape", ()) for value in values]
    return any(sizes) and (count > 1 or any(np.size(value) > 1 for value in values if not isinstance(value, list)))


def split(solver: str, protocol: Protocol, out: Any) -> Any:
    """The outputs that the solver needs, as a sequence."""
    count = len(protocol.names)
    several = isinstance(out, tuple) and len(out) > 0
    if type(out) is list and 1 < len(out) <= 3 and _are_outputs(out, count):
        names = ", ".join(protocol.names if count > 1 else ("r", "J"))
        raise TypeError(
            f"{solver}: the function returned a list; for several outputs write `return {names}`, without [ ]"
        )
    if count == 1:
        if out is None:
            raise TypeError(f"{solver}: the function returned None; it must return r")
        plain = several and all(isinstance(v, numbers.Number) or getattr(v, "ndim", 1) == 0 for v in out)
        return out[:1] if several and not plain else (out,)
    if not several or len(out) < count:
        got = f"{len(out)} of them" if several else f"one {type(out).__name__}"
        raise TypeError(
            f"{solver}: the function must return the tuple ({', '.join(protocol.names)}), "
            f"but returned {got}. {protocol.advice}"
        )
    return out[:count]


def normalize(solver: str, protocol: Protocol, out: Any, n: int) -> tuple[Evaluation, str]:
    """The function's outputs as (f, v, M), and what is wrong with their kind, if anything.

    An output that is complex, say, comes back as NaN, so that the solver ends as for any bad value.
    """
    f, v, M, cause = 0.0, NO_VECTOR, NO_MATRIX, ""
    for name, value in zip(protocol.names, split(solver, protocol, out), strict=True):
        try:
            if name == "f":
                f = math.nan
                f = real_scalar(value, name)
            elif name in "rg":
                v = _NAN_VECTOR
                v = real_vector(value, name)
            else:
                M = _NAN_MATRIX
                M = real_matrix(value, name, n)
        except BadValue as error:
            cause = str(error)
            break
    return (f, v, M), cause


_NAN_VECTOR, _NAN_MATRIX = np.full(1, np.nan), np.full((1, 1), np.nan)


def _ready_residuals(out: Any) -> Evaluation | None:
    r = out[0] if type(out) is tuple and out else out
    return (0.0, r, NO_MATRIX) if type(r) is np.ndarray and r.dtype is FLOAT and r.ndim == 1 else None


def _ready_jacobian(out: Any) -> Evaluation | None:
    if type(out) is tuple and len(out) == 2:
        r, J = out
        if type(r) is np.ndarray is type(J) and r.dtype is FLOAT is J.dtype and r.ndim == 1 and J.ndim == 2:
            return 0.0, r, J
    return None


def _ready_gradient(out: Any) -> Evaluation | None:
    if type(out) is tuple and len(out) > 1:
        f, g = out[0], out[1]
        if isinstance(f, float) and type(g) is np.ndarray and g.dtype is FLOAT and g.ndim == 1:
            return f, g, NO_MATRIX
    return None


def _ready_hessian(out: Any) -> Evaluation | None:
    rest = _ready_jacobian(out[1:]) if type(out) is tuple else None
    return (out[0], rest[1], rest[2]) if rest and isinstance(out[0], float) else None


# Shortcuts past `normalize` for outputs that need no conversion. Each gives None for any others.
READY = {
    RESIDUALS.names: _ready_residuals,
    JACOBIAN.names: _ready_jacobian,
    GRADIENT.names: _ready_gradient,
    HESSIAN.names: _ready_hessian,
}
