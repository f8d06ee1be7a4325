"""The soft and the exact line search, as a function of their own."""

from collections.abc import Callable
from typing import Any, Literal, overload

import numpy as np

from immopt.base.inputs import BadValue, finite, finite_vector, real_scalar
from immopt.base.run import BAD_DERIVATIVE, BAD_VALUE, MISMATCH, finish, gradient_fault, log, status
from immopt.compiler.jit import Array, kernel
from immopt.toolbox.driver.function import GRADIENT, NO_MATRIX, NO_VECTOR, Evaluation
from immopt.toolbox.driver.results import outputs
from immopt.toolbox.driver.session import Session, Solver
from immopt.toolbox.driver.typed import Step
from immopt.toolbox.minimize.info import LinesearchInfo
from immopt.toolbox.minimize.search import Search, begin_search, continue_search


@kernel
def step(s: Search, f: float, g: Array, unused: Array) -> int:
    if not s.started:  # The caller has put f, g and h into the state.
        s.started, more = True, begin_search(s)
    else:
        fault, alpha = gradient_fault(s, f, g), s.at
        if fault:
            finish(s, fault)
            return status(s)
        more = continue_search(s, f, g)
        log(s, (alpha, f, s.slope))
    if not more:
        finish(s, 0)
    return status(s)


_SOLVER = Solver(
    "linesearch",
    Search,
    step,
    GRADIENT,
    LinesearchInfo,
    ("alpha", "phi", "slope"),
    {"maxeval": "most"},
    ("xn", "fn", "gn", "info", "perf"),
)


class _Session(Session[Search]):
    """A session that is given the function's values at the start."""

    seconds = 1.0

    def _evaluate_first(self, x: Array) -> Evaluation:
        return 0.0, NO_VECTOR, NO_MATRIX

    def start_from(self, f: Any, g: Any, h: Any) -> None:
        s, stop = self.s, BAD_VALUE
        try:
            s.f = finite(np.array([real_scalar(f, "f")]), "f")[0]
            stop = BAD_DERIVATIVE
            g, h = finite_vector(g, "g"), finite_vector(h, "h")
            stop = MISMATCH
            if not g.size == h.size == s.n:
                raise BadValue(f"x, g and h have the lengths {s.n}, {g.size} and {h.size}")
            s.g[:], s.h[:] = g, h
        except BadValue as error:
            self.refuse(stop, str(error))
            s.evaluations, s.slope_ratio = 0, 1.0


@overload
def linesearch(
    fun: Callable[..., Any], x: Any, f: Any, g: Any, h: Any, opts: Any = None, *args: Any, nargout: Literal[4] = 4
) -> Step: ...
@overload
def linesearch(
    fun: Callable[..., Any], x: Any, f: Any, g: Any, h: Any, opts: Any = None, *args: Any, nargout: int
) -> Any: ...
def linesearch(
    fun: Callable[..., Any], x: Any, f: Any, g: Any, h: Any, opts: Any = None, *args: Any, nargout: int = 4
) -> Any:
    """Find a lower point x + αh.

    Parameters
    ----------
    fun : callable
        ``f, g = fun(x, *args)``.
    x, f, g
        The current point, with the value and gradient there.
    h : array_like
        A descent direction.
    opts : vector, dict or Struct, optional
        ``[choice, cp1, cp2, maxeval, amax]``, by default 1, 1e-3, 0.99, 10 and 10. ``choice=0`` is the exact
        search, where cp2 is 1e-3 by default.
    nargout : int
        5 adds `perf`.

    Returns
    -------
    xn, fn, gn
        The new point, with its value and gradient; the given ones if no better point was found.
    info : Info
        ``[alpha, slope_ratio, evaluations]``. `alpha` is 0 if no better point was found, and a negative
        code after a failure.
    perf : Struct
        `alpha`, `phi` and `slope` at each evaluation.

    Notes
    -----
    With φ(α) = f(x + αh), the soft search wants φ(α) < φ(0) + `cp1`·α·φ′(0) and φ′(α) ≥ `cp2`·φ′(0). The exact search
    ends when |φ′(α)| ≤ `cp1`·|φ′(0)|, or when its interval is shorter than `cp2` times its upper end. `immoptset` fills
    in 0.99 for `cp2` whatever the choice.

    Examples
    --------
    >>> from immopt import linesearch
    >>> xn, fn, gn, info = linesearch(lambda x: (x @ x, 2 * x), [3, 4], 25, [6, 8], [-6, -8])
    >>> info.alpha, fn
    (0.5, 0.0)
    """
    session = _Session(_SOLVER, fun, x, opts, args, nargout)
    session.start_from(f, g, h)
    session.run()
    s = session.s
    if s.stop < 0:
        s.alpha = s.stop
    best = (s.xbest.copy(), float(s.fbest), s.gbest.copy()) if s.started else (session.start.copy(), f, g)
    return outputs(_SOLVER.outputs, (*best, session.info(), session.history()[1]), nargout)
