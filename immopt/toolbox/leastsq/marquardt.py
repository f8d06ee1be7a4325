"""The Levenberg-Marquardt method with Nielsen's damping.

Each round solves (JᵀJ + μI)h = −Jᵀr and evaluates x + h. The step is accepted if f falls, and the ratio
of the actual gain to the predicted one steers μ.
"""

from collections.abc import Callable
from typing import Any, Literal, overload

from immopt.base.run import MAXEVAL, MORE_ROWS, accept, finish, residual_fault, status
from immopt.compiler.jit import Array, inner, kernel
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
from immopt.toolbox.driver.function import JACOBIAN
from immopt.toolbox.driver.session import Session, Solver
from immopt.toolbox.driver.typed import Logged, Solved
from immopt.toolbox.leastsq.info import MarquardtInfo


class Marquardt(Damped):
    rows: int  # The number of residuals at x, which may change from one point to the next.
    r = vector("m")


@inner
def _improves(s: Marquardt, r: Array) -> bool:
    gain = actual_gain(s.r[: s.rows], r) if r.size == s.rows else s.f - half_square(r)
    return judge(s, gain, predicted_gain(s))


@kernel
def step(s: Marquardt, f: float, r: Array, J: Array) -> int:
    fault = residual_fault(s, r, J, -1)
    if fault:
        finish(s, fault)
        return status(s)
    first = s.evaluations == 1
    if first or _improves(s, r):
        accept(s, half_square(r))
        linearize(s, J, r)
        s.rows = r.size
        if s.rows <= s.m:
            gather(r, s.r)
        if first:
            start_damping(s, s.tau * s.unit)
        log_damped(s)
    if s.evaluations > s.maxeval and not first:
        finish(s, MAXEVAL)
    else:
        propose(s)
    report(s)
    return MORE_ROWS if s.rows > s.m and not s.finished else status(s)


_SOLVER = Solver(
    "marquardt", Marquardt, step, JACOBIAN, MarquardtInfo, ("f", "ng", "mu"), {"mu": "relative_mu"}, doubt=doubt
)


@overload
def marquardt(
    fun: Callable[..., Any], x0: Any, opts: Any = None, *args: Any, nargout: Literal[2] = 2, damping: Any = "smooth"
) -> Solved: ...
@overload
def marquardt(
    fun: Callable[..., Any], x0: Any, opts: Any = None, *args: Any, nargout: Literal[3], damping: Any = "smooth"
) -> Logged: ...
@overload
def marquardt(
    fun: Callable[..., Any], x0: Any, opts: Any = None, *args: Any, nargout: int, damping: Any = "smooth"
) -> Any: ...
def marquardt(
    fun: Callable[..., Any], x0: Any, opts: Any = None, *args: Any, nargout: int = 2, damping: Any = "smooth"
) -> Any:
    """Minimize f = ½‖r(x)‖² by the Levenberg-Marquardt method.

    Parameters
    ----------
    fun : callable
        ``r, J = fun(x, *args)``: the residuals and their Jacobian.
    x0 : array_like
        The starting point.
    opts : vector, dict or Struct, optional
        ``[tau, tolg, tolx, maxeval]``, by default 1e-3, 1e-4, 1e-8 and 100.
    nargout : int
        3 adds `perf`, and makes x the iterates in columns.
    damping : str, tuple or dict
        ``"smooth"``, ``"threshold"``, ``("smooth", beta, gamma, p)``,
        ``("threshold", rho1, rho2, beta, gamma)``, or a dict of such parameters and ``"rule"``.

    Returns
    -------
    x : ndarray
    info : Info
        ``[f, ng, dx, mu, iterations, evaluations, stop]``. Stop 1 is a small gradient, 2 a small step
        and 3 `maxeval`; a negative code is a failure.
    perf : Struct
        `f`, `ng` and `mu` at each iterate.

    Notes
    -----
    Each step solves (JᵀJ + μI)h = −Jᵀr. The first μ is `tau`·max(JᵀJ)ᵢᵢ, and `info.mu` is μ/max(JᵀJ)ᵢᵢ. Stop 3 comes
    after `maxeval` + 1 evaluations. The length of r may vary from call to call.

    `damping` is the rule by which μ follows the gain ratio ρ.

    | Rule | Defaults | μ is multiplied by |
    |---|---|---|
    | "smooth" | beta 2, gamma 3, p 3 | max(1/γ, 1 − (β − 1)(2ρ − 1)ᵖ); after failures by β, 2β, 4β, … |
    | "threshold" | rho1 0.25, rho2 0.75, beta 2, gamma 3 | β if ρ < ρ₁, and 1/γ if ρ > ρ₂ |

    Examples
    --------
    >>> from immopt import marquardt
    >>> def rosenbrock(x, a):
    ...     return [a * (x[1] - x[0] ** 2), 1 - x[0]], [[-2 * a * x[0], a], [-1, 0]]
    >>> x, info = marquardt(rosenbrock, [-1.2, 1], [], 10)
    >>> x.round(5), info.evaluations, info.message
    (array([1., 1.]), 16, 'Stopped by a small gradient')
    """
    session = Session(_SOLVER, fun, x0, opts, args, nargout, args[0] if args else None)
    if damping != "smooth":
        set_rule(session.s, damping)
    session.run()
    return session.results()


embed(marquardt, _SOLVER)
