"""The Gauss-Newton method with a line search, and its fall-back."""

from collections.abc import Callable
from typing import Any, Literal, overload

from immopt.base.inputs import real_scalar
from immopt.toolbox.driver.typed import Logged, Solved
from immopt.toolbox.leastsq import searching

_SOLVER = searching.solver("gaussnewton")


@overload
def gaussnewton(
    fun: Callable[..., Any], x0: Any, opts: Any = None, *args: Any, nargout: Literal[2] = 2, threshold: float = 0.001
) -> Solved: ...
@overload
def gaussnewton(
    fun: Callable[..., Any], x0: Any, opts: Any = None, *args: Any, nargout: Literal[3], threshold: float = 0.001
) -> Logged: ...
@overload
def gaussnewton(
    fun: Callable[..., Any], x0: Any, opts: Any = None, *args: Any, nargout: int, threshold: float = 0.001
) -> Any: ...
def gaussnewton(
    fun: Callable[..., Any], x0: Any, opts: Any = None, *args: Any, nargout: int = 2, threshold: float = 1e-3
) -> Any:
    """Minimize f = ½‖r(x)‖² by searching along the least squares solution of Jd ≈ −r.

    It switches for good to `lmarquardt`'s direction when J's σ_min/σ_max is under 1e-10, or a step length
    is under `threshold`.

    Parameters
    ----------
    fun, x0, opts, nargout
        As for `lmarquardt`.
    threshold : float

    Returns
    -------
    x, info, perf
        As for `lmarquardt`. `lambda_` is 0 until the switch.

    Notes
    -----
    The default threshold is immopt's choice. With the source's 1e-15, the method crawls on test problems 14 and 19.

    Examples
    --------
    >>> from immopt import gaussnewton, uctpget, uctpval
    >>> par, x0 = uctpget(8, nargout=2)
    >>> x, info = gaussnewton(uctpval, x0, None, par)
    >>> x.round(2), info.lambda_
    (array([0.08, 1.13, 2.34]), 0.0)
    """
    threshold = real_scalar(threshold, "gaussnewton: threshold")
    if not threshold >= 0:
        raise ValueError(f"gaussnewton: threshold must be 0 or more, not {threshold}")
    return searching.solve(_SOLVER, fun, x0, opts, args, nargout, threshold)
