"""The secant version of Marquardt's method: `marquardt` with a Broyden-updated B in place of J."""

import math
from collections.abc import Callable
from typing import Any, Literal, overload

from immopt.base.run import MAXEVAL, MISMATCH, accept, finish, status, vector_fault
from immopt.base.warnings import warn
from immopt.compiler.jit import Array, inner, kernel
from immopt.compiler.primitives import copy
from immopt.compiler.state import vector
from immopt.linalg.vectors import gather, half_square
from immopt.toolbox.driver.damping import (
    Damped,
    actual_gain,
    doubt,
    judge,
    linearize,
    log_damped,
    predicted_gain,
    propose,
    report,
    set_rule,
    start_damping,
)
from immopt.toolbox.driver.embedded import embed
from immopt.toolbox.driver.function import RESIDUALS
from immopt.toolbox.driver.session import Session, Solver
from immopt.toolbox.driver.typed import Logged, Solved
from immopt.toolbox.leastsq.info import MarquardtInfo
from immopt.toolbox.leastsq.secant import (
    DIFFERENCE,
    PROBE,
    START,
    TRIAL,
    Secant,
    broyden,
    difference,
    set_first_jacobian,
    take_first_jacobian,
    wants_probe,
)

_BAD_DIFFERENCE = -6
_SAFETY = 10_000  # Evaluations for each unknown and one more. The original never stops on its default limit.


class SecantMarquardt(Secant, Damped):
    trial = vector("n")  # x + h, kept while a probe is evaluated.


@inner
def _begin(s: SecantMarquardt) -> None:
    linearize(s, s.B.T, s.r)
    if math.isnan(s.ng):
        finish(s, _BAD_DIFFERENCE)
        return
    start_damping(s, s.tau * s.unit)
    log_damped(s)
    s.phase = TRIAL
    propose(s)


@inner
def _end_round(s: SecantMarquardt) -> None:
    copy(s.trial, s.xnew)
    broyden(s, s.rnew)
    accepted = judge(s, actual_gain(s.r, s.rnew), predicted_gain(s))
    if accepted:
        accept(s, half_square(s.rnew))
        copy(s.rnew, s.r)
    linearize(s, s.B.T, s.r)
    if accepted:
        log_damped(s)
    s.phase = TRIAL
    if s.evaluations > (s.maxeval or _SAFETY * (s.n + 1)):
        finish(s, MAXEVAL)
    else:
        propose(s)


@kernel
def step(s: SecantMarquardt, f: float, r: Array, unused: Array) -> int:
    s.evaluations += 1
    fault = vector_fault(s, r, s.m)
    if fault:
        finish(s, _BAD_DIFFERENCE if s.phase == DIFFERENCE else fault)
    elif s.phase == TRIAL:
        gather(r, s.rnew)
        copy(s.xnew, s.trial)
        if not wants_probe(s):
            _end_round(s)
    elif s.phase == PROBE:
        broyden(s, r)
        _end_round(s)
    else:
        if s.phase == START:
            accept(s, half_square(r))
            gather(r, s.r)
        if difference(s, r):
            _begin(s)
    report(s)
    return status(s)


_SOLVER = Solver(
    "smarquardt",
    SecantMarquardt,
    step,
    RESIDUALS,
    MarquardtInfo,
    ("f", "ng", "mu"),
    {"mu": "relative_mu"},
    ("x", "info", "perf", "B"),
    doubt,
)


@inner
def _prepare(s: SecantMarquardt, B0: Array) -> None:
    take_first_jacobian(s, B0, MISMATCH)


@overload
def smarquardt(
    fun: Callable[..., Any],
    x0: Any,
    opts: Any = None,
    B0: Any = None,
    *args: Any,
    nargout: Literal[2] = 2,
    damping: Any = "smooth",
) -> Solved: ...
@overload
def smarquardt(
    fun: Callable[..., Any],
    x0: Any,
    opts: Any = None,
    B0: Any = None,
    *args: Any,
    nargout: Literal[3],
    damping: Any = "smooth",
) -> Logged: ...
@overload
def smarquardt(
    fun: Callable[..., Any],
    x0: Any,
    opts: Any = None,
    B0: Any = None,
    *args: Any,
    nargout: int,
    damping: Any = "smooth",
) -> Any: ...
def smarquardt(
    fun: Callable[..., Any],
    x0: Any,
    opts: Any = None,
    B0: Any = None,
    *args: Any,
    nargout: int = 2,
    damping: Any = "smooth",
) -> Any:
    """Minimize f = ½‖r(x)‖² by Marquardt's method, without derivatives.

    Parameters
    ----------
    fun : callable
        ``r = fun(x, *args)``.
    x0 : array_like
    opts : vector, dict or Struct, optional
        ``[tau, tolg, tolx, maxeval, relstep]``, by default 1e-3, 1e-4, 1e-8, 10,000(n + 1) and 1e-7.
    B0 : array_like, optional
        The Jacobian at x0, or an approximation. By default forward differences.
    nargout : int
        3 adds `perf` and makes x the iterates in columns, and 4 adds B.
    damping
        As for `marquardt`.

    Returns
    -------
    x, info, perf
        As for `marquardt`. Stop −6 is a bad value in the first differences.
    B : ndarray
        The last approximation to the Jacobian.

    Notes
    -----
    B stands in for the Jacobian, and Broyden's formula updates it. Stop −4 also covers a bad `B0`.

    The original has the default 100 + 10n for `maxeval`, but ignores it. So the default here is only a safety limit,
    and a run that stops on a `maxeval` that you gave warns.

    Examples
    --------
    >>> from immopt import smarquardt
    >>> smarquardt(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [-1.2, 1]).x.round(5)
    array([1., 1.])
    """
    session = Session(_SOLVER, fun, x0, opts, args, nargout, B0)
    s = session.s
    if damping != "smooth":
        set_rule(s, damping)
    set_first_jacobian(session, B0, MISMATCH)
    session.run()
    if s.stop == MAXEVAL and s.maxeval:
        warn(f"smarquardt: stopped by maxeval = {s.maxeval:g}, where immoptibox, which ignores it, would have gone on")
    return session.results(s.B.T.copy() if nargout == 4 else None)


embed(smarquardt, _SOLVER, _prepare)
