"""Checking derivatives against differences."""

from collections.abc import Callable
from typing import Any, Literal, overload

import numpy as np

from immopt.base.inputs import finite, finite_vector, real_matrix, real_vector
from immopt.compiler.jit import EPS, Array
from immopt.stored.records import stored
from immopt.toolbox.driver.function import HESSIAN, JACOBIAN, bind, split
from immopt.toolbox.driver.results import Outputs, check_nargout, outputs


class Check(Outputs):
    """The outputs of `checkgrad`, with its verdict: `ok`, and `verdict` in words."""

    _fields = ("maxJ", "err", "index")
    ok: bool
    verdict: str
    maxJ = property(lambda self: self[0])
    err = property(lambda self: self[1])
    index = property(lambda self: self[2])  # type: ignore[assignment]

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{self.verdict}"

    def __reduce__(self) -> tuple[Any, ...]:
        return *stored(Check, (tuple(self),)), {"ok": self.ok, "verdict": self.verdict}


def _verdict(errors: Array, noise: Array, name: str) -> tuple[bool, str]:
    """An entry is wrong if the differences agree with each other better than with it, beyond rounding."""
    extrapolated = abs(errors[2])
    wrong = extrapolated > np.maximum(abs(errors[0] - errors[1]), noise)
    if not wrong.any():
        return True, f"The {name} seems correct."
    row, column = np.unravel_index(np.where(wrong, extrapolated, 0).argmax(), wrong.shape)
    place = f"[{column}]" if name == "gradient" else f"[{row}, {column}]"
    return False, f"The {name} seems wrong: entry {place} is off by {-errors[2, row, column]:.4g}."


@overload
def checkgrad(
    fun: Callable[..., Any], x: Any, h: Any, *args: Any, nargout: Literal[3] = 3, hessian: bool = False
) -> Check: ...
@overload
def checkgrad(fun: Callable[..., Any], x: Any, h: Any, *args: Any, nargout: int, hessian: bool = False) -> Any: ...
def checkgrad(fun: Callable[..., Any], x: Any, h: Any, *args: Any, nargout: int = 3, hessian: bool = False) -> Any:
    """Compare a gradient, Jacobian or Hessian with forward, backward and extrapolated differences.

    Parameters
    ----------
    fun : callable
        ``f, g = fun(x, *args)`` or ``r, J = fun(x, *args)``.
    x : array_like
        Where to check.
    h : float or array_like
        The step in each coordinate. About 1e-6·|x| is good.
    hessian : bool
        Check H of ``f, g, H = fun(x, *args)`` against differences of g.

    Returns
    -------
    maxJ : float
        The largest absolute derivative.
    err : ndarray
        Difference less derivative, where that is largest, for the three kinds of difference. If the
        derivative is right, ``err[1]`` is about ``-err[0]/2`` and ``err[2]`` is far smaller.
    index : ndarray
        The row and column of each, from 0. A gradient is row 0.

    The result also has `ok`, and `verdict` in words.

    Examples
    --------
    >>> from immopt import checkgrad
    >>> checkgrad(lambda x: (x @ x, [2 * x[0], x[1]]), [1, 2], 1e-6).verdict
    'The gradient seems wrong: entry [1] is off by -2.'
    """
    check_nargout("checkgrad", nargout, 3)
    x, h = finite_vector(x, "checkgrad: x"), finite_vector(h, "checkgrad: h")
    if h.size not in (1, x.size):
        raise ValueError(f"checkgrad: h has {h.size} entries, and x has {x.size}")
    protocol = HESSIAN if hessian else JACOBIAN
    call = bind("checkgrad", fun, len(protocol.names))

    def evaluate(point: Array) -> tuple[Array, Any]:
        value, derivative = split("checkgrad", protocol, call(point.copy(), *args))[-2:]
        return finite_vector(value, "checkgrad: the function's value").copy(), derivative

    value, derivative = evaluate(x)
    name = "Hessian" if hessian else "gradient" if value.size == 1 else "Jacobian"
    label = f"checkgrad: the {name}"
    J = real_vector(derivative, label)[None] if value.size == 1 else real_matrix(derivative, label, x.size)
    J = finite(J, label).copy()
    if J.shape != (value.size, x.size):
        raise ValueError(f"{label} has shape {J.shape}, not {(value.size, x.size)}")

    errors = np.empty((3, *J.shape))
    for j, step in enumerate(np.broadcast_to(h, x.shape)):
        for k, change in enumerate((step, -step / 2)):
            point = x.copy()
            point[j] += change
            if point[j] == x[j]:
                raise ValueError(f"checkgrad: the step {step:g} is too small to change x[{j}] = {x[j]:g}")
            moved = evaluate(point)[0]
            if moved.size != value.size:
                raise ValueError(f"checkgrad: the function's length changed from {value.size} to {moved.size}")
            errors[k, :, j] = (moved - value) / (point[j] - x[j])
    errors[2] = (2 * errors[1] + errors[0]) / 3
    errors -= J
    # Column by column, as MATLAB scans, so that ties go the same way.
    index = np.array([np.unravel_index(abs(e).T.argmax(), J.T.shape)[::-1] for e in errors])
    values = float(abs(J).max()), errors[np.arange(3), index[:, 0], index[:, 1]], index
    if nargout < 3:
        return outputs(Check._fields, values, nargout)
    result = Check(values)
    noise = 100 * EPS * (abs(value) + abs(J) @ abs(x)).max() / abs(h) + 1e-9 * abs(J).max(axis=0)
    result.ok, result.verdict = _verdict(errors, noise, name)
    return result
