"""`differentiate`: derivatives for the solvers, from a trace of the function or else from differences."""

from collections.abc import Callable
from typing import Any

import numpy as np

from immopt.base import differences
from immopt.base.inputs import FLOAT, real_array, real_vector
from immopt.base.warnings import warn
from immopt.compiler.jit import EPS, Array
from immopt.toolbox.driver import tracing
from immopt.toolbox.driver.function import RESIDUALS, bind, split

_FELT = 0.1  # The values must change by this part of the share by which x does, or rounding spoils the difference.
_SLOW_FROM = 200  # Unknowns, with which differences are so much slower than a trace that the user is told.


def steps_for(at: Callable[[Array], Array], x: Array, value: Array, share: float) -> Array:
    """A share of each entry of x. For an entry that is nearly zero the step grows until the function feels it."""
    steps = share * np.where(x, abs(x), 1.0)
    for j, unit in enumerate(np.eye(x.size)):
        while steps[j] < share and abs(at(x + steps[j] * unit) - value).max() <= _FELT * share * abs(value).max():
            steps[j] = min(10 * steps[j], share)
    return steps


def _differences(at: Callable[[Array], Array], x: Array, steps: Array) -> Array:
    """Central differences, with a last axis over x. They are one-sided where the other side has no value."""
    return np.stack([differences.partial(at, x, j, step) for j, step in enumerate(steps)], axis=-1)


class Differentiated:
    """A function with its derivatives. After a call, `exact` tells whether they are, and `reason` why not."""

    def __init__(self, fun: Callable[..., Any]) -> None:
        self._fun, self._given = bind("differentiate", fun, 1), fun
        self._last: tracing.Known | None = None
        self.exact: bool | None = None
        self.reason = ""

    def __reduce__(self) -> tuple[Any, ...]:
        return differentiate, (self._given,)

    def __repr__(self) -> str:
        how = "exact" if self.exact else f"by differences, since {self.reason}" if self.reason else "not yet called"
        return f"differentiate({getattr(self._given, '__name__', self._given)}): {how}"

    def _values(self, args: tuple[Any, ...]) -> Callable[[Array], Array]:
        def at(x: Array) -> Array:
            out = split("differentiate", RESIDUALS, self._fun(x.copy(), *args))[0]
            value = real_array(out, "differentiate: the function's value").copy()
            return real_vector(value, "differentiate: the function's value") if value.ndim else value

        return at

    def is_traceable(self, x: Array, args: tuple[Any, ...], at: Callable[[Array], Array]) -> bool:
        """`at` gives the function's values, by which the trace is checked."""
        self._last, _ = tracing.known(self._fun, at, x, args, self._last)
        return not self._last.reason

    def _derivatives(self, x: Array, args: tuple[Any, ...], nargout: int) -> Callable[[Array], Any]:
        """For these arguments, as a function of x."""
        at = self._values(args)
        known, data = tracing.known(self._fun, at, x, args, self._last)
        if known.reason and known is not self._last and x.size >= _SLOW_FROM:
            warn(f"differentiate: each derivative takes {2 * x.size} calls of the function, since {known.reason}")
        self._last = known
        self.exact = not known.reason
        self.reason = known.reason
        if not known.traced:
            return lambda x: self._by_differences(x, at, nargout)
        if known.traced.is_scalar:
            return self._of_number(known.traced, data, nargout)
        return self._of_vector(known.traced, data, nargout)

    def _of_vector(self, traced: tracing.Traced, data: list[Array], nargout: int) -> Callable[[Array], Any]:
        run = object()

        def outputs(x: Array) -> Any:
            found = traced.evaluate(traced.machine, x, data, run).reshape(-1, traced.size)
            return found[0] if nargout == 1 else (found[0], found[1:].T)

        return outputs

    def _of_number(self, traced: tracing.Traced, data: list[Array], nargout: int) -> Callable[[Array], Any]:
        run = object()
        with_hessian = traced.with_hessian() if nargout > 2 else None
        if nargout > 2 and not with_hessian:
            self.exact = False
            self.reason = "its Hessian has no formula, though its gradient is exact"

        def at(x: Array) -> Array:
            return traced.evaluate(with_hessian or traced.machine, x, data, run)

        def outputs(x: Array) -> Any:
            found = at(x)
            f = float(found[0])
            g = found[1 : 1 + x.size]
            if nargout < 3:
                return f if nargout == 1 else (f, g)
            if with_hessian:
                H = found[1 + x.size :].reshape(x.size, x.size)
            else:
                H = _differences(at, x, steps_for(at, x, found, EPS**0.25))[1:]
            return f, g, 0.5 * (H + H.T)

        return outputs

    def for_one_run(self, nargout: int) -> Callable[..., Any]:
        """A traced function changes nothing, so within a run of a solver its first trace serves every call."""
        derivatives: Callable[[Array], Any] | None = None

        def call(x: Any, *args: Any) -> Any:
            nonlocal derivatives
            if not (type(x) is np.ndarray and x.dtype is FLOAT and x.ndim == 1 and x.flags.carray):
                x = real_vector(x, "differentiate: x").copy()
            derivatives = derivatives or self._derivatives(x, args, nargout)
            return derivatives(x)

        return call

    def __call__(self, x: Any, *args: Any, nargout: int = 2) -> Any:
        return self.for_one_run(nargout)(x, *args)

    def _by_differences(self, x: Array, at: Callable[[Array], Array], nargout: int) -> Any:
        value = at(x)
        first = value if value.ndim else float(value)
        if nargout == 1:
            return first
        with np.errstate(all="ignore"):
            slopes = _differences(at, x, steps_for(at, x, value, EPS ** (1 / 3)))
            if value.ndim or nargout == 2:
                return first, slopes
            steps = steps_for(at, x, value, EPS**0.25)
            H = _differences(lambda x: _differences(at, x, steps), x, steps)
        return first, slopes, 0.5 * (H + H.T)


def differentiate(fun: Callable[..., Any]) -> Differentiated:
    """Give a function its derivatives, for any solver.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` returns a vector r or a number f.

    Returns
    -------
    callable
        It takes the same arguments. It returns ``(r, J)``, or as many of ``(f, g, H)`` as its `nargout` asks for.
        They are exact if `fun` can be traced, and otherwise central differences. After a call, its `exact` tells
        which, and its `reason` tells why `fun` was not traced.

    Notes
    -----
    On a branch or a kink, the slopes on its two sides are used. The second derivatives of `odeint` come from
    differences of the exact gradient. The new function cannot be called from `@njit` code.

    Examples
    --------
    >>> from immopt import differentiate, marquardt
    >>> rosenbrock = differentiate(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]])
    >>> marquardt(rosenbrock, [-1.2, 1]).x.round(3), rosenbrock.exact
    (array([1., 1.]), True)
    """
    return fun if isinstance(fun, Differentiated) else Differentiated(fun)
