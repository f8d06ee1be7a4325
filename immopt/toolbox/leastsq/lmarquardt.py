"""The Levenberg-Marquardt direction with a line search."""

import math
from collections.abc import Callable
from typing import Any, Literal, overload

from immopt.toolbox.driver.typed import Logged, Solved
from immopt.toolbox.leastsq import searching

_SOLVER = searching.solver("lmarquardt")


@overload
def lmarquardt(fun: Callable[..., Any], x0: Any, opts: Any = None, *args: Any, nargout: Literal[2] = 2) -> Solved: ...
@overload
def lmarquardt(fun: Callable[..., Any], x0: Any, opts: Any = None, *args: Any, nargout: Literal[3]) -> Logged: ...
@overload
def lmarquardt(fun: Callable[..., Any], x0: Any, opts: Any = None, *args: Any, nargout: int) -> Any: ...
def lmarquardt(fun: Callable[..., Any], x0: Any, opts: Any = None, *args: Any, nargout: int = 2) -> Any:
    """Minimize f = ½‖r(x)‖² by searching along the solution of (JᵀJ + λI)d = −Jᵀr.

    Parameters
    ----------
    fun : callable
        ``r, J = fun(x, *args)``.
    x0 : array_like
    opts : vector, dict or Struct, optional
        ``[lambda, tolg, tolx, maxeval]``, by default 0.01, 1e-4, 1e-8 and 100(n + 1).
    nargout : int
        3 adds `perf`, and makes x the iterates in columns.

    Returns
    -------
    x : ndarray
    info : Info
        ``[f, ng, dx, lambda_, iterations, evaluations, stop]``, with the stop codes of `marquardt`.
    perf : Struct
        `f`, `ng`, `lambda_` and the step length `alpha` at each iterate.

    Notes
    -----
    This is the method that MATLAB's old Optimization Toolbox describes. The line search is immopt's choice. From α = 1
    it goes back by cubic interpolation until f falls, and then it doubles α while the slope is still steep. In
    `immoptset`, the keyword for the first option is `lambda_`.

    Examples
    --------
    >>> from immopt import lmarquardt, uctpget, uctpval
    >>> par, x0 = uctpget(4, nargout=2)
    >>> lmarquardt(uctpval, x0, None, par).x.round(3)
    array([1., 1.])
    """
    return searching.solve(_SOLVER, fun, x0, opts, args, nargout, math.inf)
