"""The Levenberg-Marquardt method of E. Chantzi's course report (Uppsala, 2015), with its interface.

μ is divided by 10 after a step that lowers f, and multiplied by 10 after one that does not.
"""

import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple, overload

import numpy as np

from immopt.base.inputs import is_empty, real_array
from immopt.base.run import (
    MAXEVAL,
    OVERFLOW,
    SMALL_GRADIENT,
    accept,
    finish,
    log,
    matrix_fault,
    move,
    overflowed,
    status,
    vector_fault,
)
from immopt.base.warnings import warn
from immopt.compiler.jit import Array, inner, kernel
from immopt.compiler.primitives import copy
from immopt.compiler.state import matrix, vector
from immopt.linalg import qr
from immopt.linalg.vectors import gather, gather_columns, half_square, norm
from immopt.stored.records import Record
from immopt.toolbox.driver.damping import Damped, actual_gain, damped_solve, linearize
from immopt.toolbox.driver.function import JACOBIAN, RESIDUALS, Protocol
from immopt.toolbox.driver.results import Info, Struct, check_nargout, outputs
from immopt.toolbox.driver.session import Session, Solver
from immopt.toolbox.driver.structs import as_struct
from immopt.toolbox.driver.typed import Residuals
from immopt.toolbox.leastsq.info import MESSAGES

_DIFFERENCE = 0.25e-8  # The report's step, made relative where |x| exceeds 100.
_DEFAULTS = {
    "jacobian": "off",
    "linear": "on",
    "tolerance": 1e-7,
    "dampingFactor": 100.0,
    "iterations": 350,
    "display": "off",
}
_SWITCHES = {"jacobian": ("on", "off"), "linear": ("on", "off"), "display": ("iter", "off")}


class _Info(Info):
    names = ("stop",)
    messages = MESSAGES


class History(Record, NamedTuple("History", [("x", Array), ("gradient_norm", Array)])):
    """The iterates in columns, with a point repeated after a rejection, and the 2-norms of their gradients."""


class Levmarq(Damped):
    analytic: bool
    linear: bool
    rounds: int
    probed: int  # Coordinates probed so far for the Jacobian at x.
    r = vector("m")
    J = matrix("n", "m")  # By columns.
    R = matrix("n1", "n1")
    S = matrix("n1", "n1")
    row = vector("n1")


@inner
def _propose(s: Levmarq) -> None:
    log(s, (norm(s.g),))
    if overflowed(s):
        finish(s, OVERFLOW)
    elif norm(s.g) <= s.tolg:
        finish(s, SMALL_GRADIENT)
    elif s.rounds >= s.maxeval or s.mu > 1e300:
        finish(s, MAXEVAL)
    else:
        s.rounds += 1
        if s.linear:
            qr.damped_step(s.R, s.mu, s.S, s.row, s.h)
        else:
            damped_solve(s)
        move(s)


@inner
def _complete_jacobian(s: Levmarq) -> None:
    """Ask for the next forward difference, or if J is whole, for the next step."""
    if not s.analytic and s.probed < s.n:
        copy(s.x, s.xnew)
        size = abs(s.x[s.probed])
        s.xnew[s.probed] += _DIFFERENCE * (size if size > 100.0 else 1.0)
        s.probed += 1
        return
    s.probed = 0
    linearize(s, s.J.T, s.r)
    if s.linear:
        qr.triangularize(s.J.T, s.r, s.tile, s.R)
    _propose(s)


@kernel
def step(s: Levmarq, f: float, r: Array, J: Array) -> int:
    s.evaluations += 1
    if s.analytic and s.m != s.n and J.shape[0] == s.n and J.shape[1] == s.m:
        J = J.T  # The report also takes the gradients in columns.
    fault = vector_fault(s, r, s.m) or (matrix_fault(s, J, s.m) if s.analytic else 0)
    trial = s.started and not s.probed
    if fault and not (trial and fault > -4):
        finish(s, fault)
    elif s.probed:
        j = s.probed - 1
        for i in range(s.m):
            s.J[j, i] = (r[i] - s.r[i]) / (s.xnew[j] - s.x[j])
        _complete_jacobian(s)
    elif trial and (fault or not actual_gain(s.r, r) > 0.0):
        s.mu *= 10.0
        _propose(s)
    else:
        s.mu = max(s.mu / 10.0, 1e-300) if trial else s.mu
        accept(s, half_square(r))
        gather(r, s.r)
        if s.analytic:
            gather_columns(J, s.J)
        _complete_jacobian(s)
    return status(s)


def _solver(protocol: Protocol) -> Solver[Levmarq]:
    return Solver("levmarq", Levmarq, step, protocol, _Info, ("norm",), outputs=("x", "resnorm", "residual", "perf"))


_SOLVERS = {
    "on": _solver(Protocol(JACOBIAN.names, "With jacobian='off', r alone will do.")),
    "off": _solver(RESIDUALS),
}


def _settings(options: Any) -> dict[str, Any]:
    if isinstance(options := as_struct(options), Mapping | Struct):
        pairs = [(name, options[name]) for name in options]
    elif is_empty(options):
        pairs = []
    elif not isinstance(options, list | tuple) or len(options) % 2:
        raise ValueError(f"levmarq: options must be a dict, or a list with a value after each name, not {options!r}")
    else:
        pairs = list(zip(options[::2], options[1::2], strict=True))
    settings: dict[str, Any] = dict(_DEFAULTS)
    for given, value in pairs:
        name = next((known for known in _DEFAULTS if known.lower() == str(given).lower()), None)
        if name is None:
            raise ValueError(f"levmarq has no option {given!r}; its options are {', '.join(_DEFAULTS)}")
        if name in _SWITCHES:
            value = _SWITCHES[name][not value] if isinstance(value, bool) else str(value).lower()
            if value not in _SWITCHES[name]:
                raise ValueError(f"levmarq: {name} must be {' or '.join(map(repr, _SWITCHES[name]))}, not {value!r}")
        elif not (isinstance(value, numbers.Real) and (0 < float(value) < math.inf or _unlimited(name, value))):
            raise ValueError(f"levmarq: {name} must be a positive number, not {value!r}")
        settings[name] = value
    return settings


def _unlimited(name: str, value: Any) -> bool:
    return name == "iterations" and value == math.inf


def _data(value: Any, name: str) -> Any:
    """Lists become arrays, as in MATLAB they would be. Anything else reaches the function as it is."""
    return real_array(value, f"levmarq: {name}") if isinstance(value, list) else value


@overload
def levmarq(
    func: Callable[..., Any], x0: Any, t: Any, y: Any, options: Any = None, *, nargout: Literal[3] = 3
) -> Residuals: ...
@overload
def levmarq(func: Callable[..., Any], x0: Any, t: Any, y: Any, options: Any = None, *, nargout: int) -> Any: ...
def levmarq(func: Callable[..., Any], x0: Any, t: Any, y: Any, options: Any = None, *, nargout: int = 3) -> Any:
    """Minimize ‖r(x)‖² by the plainest Levenberg-Marquardt method.

    Parameters
    ----------
    func : callable
        ``r = func(x, t, y)``, or ``r, J = func(x, t, y)`` with ``jacobian="on"``.
    x0, t, y : array_like
    options : dict, or list of names and values
        `jacobian` ("off" or "on"); `linear` ("on" solves for the step by QR, "off" by the normal equations);
        `tolerance` on the gradient's 2-norm (1e-7); `dampingFactor`, the first μ (100); `iterations` (350);
        `display` ("off", or "iter" to print the history).
    nargout : int
        4 adds the history.

    Returns
    -------
    x : ndarray
    resnorm : float
        ‖r‖².
    residual : ndarray
    history : (ndarray, ndarray)
        The iterates in columns, and the norms of their gradients.

    Notes
    -----
    It has no stop code. A bad start raises ValueError, and a run that ends short of the tolerance warns.

    The method and the interface are those of E. Chantzi's course report (Uppsala, 2015). μ is divided by 10 after a
    success, and multiplied by 10 after a failure. The history repeats a point after a rejected step. Forward
    differences take the step 0.25e-8, which is relative where x is over 100 in size.

    Examples
    --------
    >>> import numpy as np
    >>> from immopt import levmarq, load
    >>> t, y = load("decay").T
    >>> levmarq(lambda x, t, y: x[0] * np.exp(x[1] * t) - y, [10, -3], t, y).x.round(4)
    array([14.3766, -1.5139])
    """
    check_nargout("levmarq", nargout, 4)
    settings = _settings(options)
    shown = settings["display"] == "iter"
    args = _data(t, "t"), _data(y, "y")
    session = Session(_SOLVERS[settings["jacobian"]], func, x0, None, args, 4 if shown else nargout)
    s = session.s
    s.analytic, s.linear = settings["jacobian"] == "on", settings["linear"] == "on"
    s.tolg, s.mu, s.maxeval = settings["tolerance"], settings["dampingFactor"], settings["iterations"]
    session.run()
    if not s.started:
        raise ValueError(f"levmarq cannot start: {session.explain()}")
    f, (X, perf) = float(s.f), session.history()
    session.info()
    if s.stop == MAXEVAL:
        reason = "the limit on iterations" if s.rounds >= s.maxeval else "rounding errors"
        warn(
            f"levmarq: stopped by {reason} after {s.rounds} iterations, with the gradient's norm "
            f"{np.linalg.norm(s.g):.3g} above the tolerance {s.tolg:g}"
        )
    if shown:
        print("iteration  gradient norm  x")
        for k, (size, point) in enumerate(zip(perf.norm, X.T, strict=False)):
            print(f"{k:9}  {size:13.6e}  {np.array2string(point, precision=10)}")
    values = s.x.copy(), 2 * f, s.r.copy(), perf and History(X, perf.norm)
    return outputs(("x", "resnorm", "residual", "history"), values, nargout)
