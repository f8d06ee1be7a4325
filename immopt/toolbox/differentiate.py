"""`differentiate`: derivatives for the solvers, from a trace of the function or else from differences."""

from collections.abc import Callable
from typing import Any

import numpy as np

from immopt.base import differences
from immopt.base.inputs import FLOAT, real_array, real_vector
from immopt.compiler.interrupts import absorb
from immopt.compiler.jit import EPS, Array
from immopt.models.graph import Graph
from immopt.models.machine.program import assemble
from immopt.models.machine.standalone import Machine
from immopt.models.tracing import fingerprint
from immopt.models.tracing.recording import Call, record
from immopt.models.tracing.symbols import Untraceable
from immopt.toolbox.driver.function import RESIDUALS, bind, split

_MOST_UNKNOWNS = 300  # Tracing takes time in the square of their number.
_FELT = 0.1  # The values must change by this part of the share by which x does, or rounding spoils the difference.
_MOVED = 0.013  # A trace is checked at x, and where each entry of x has moved by about this share.


def _steps(at: Callable[[Array], Array], x: Array, value: Array, share: float) -> Array:
    """A share of each entry of x. For an entry that is nearly zero the step grows until the function feels it."""
    steps = share * np.where(x, abs(x), 1.0)
    for j, unit in enumerate(np.eye(x.size)):
        while steps[j] < share and abs(at(x + steps[j] * unit) - value).max() <= _FELT * share * abs(value).max():
            steps[j] = min(10 * steps[j], share)
    return steps


def _differences(at: Callable[[Array], Array], x: Array, steps: Array) -> Array:
    """Central differences, with a last axis over x. They are one-sided where the other side has no value."""
    return np.stack([differences.partial(at, x, j, step) for j, step in enumerate(steps)], axis=-1)


class _Traced:
    """The function for one set of arguments. `machine` is None if it cannot be traced, and `reason` tells why."""

    def __init__(self, fun: Any, at: Callable[[Array], Array], x: Array, args: tuple[Any, ...]) -> None:
        value = at(x)
        self.is_scalar, self.points = value.ndim == 0, max(value.size, 2)  # The machine knows no array of one entry.
        self.size, self.reason = value.size, ""
        self.machine: Machine | None = None
        self._of_gradient: list[Machine] = []
        try:
            if x.size > _MOST_UNKNOWNS or not value.size:
                raise Untraceable(f"it has more than {_MOST_UNKNOWNS} unknowns, or no value")
            self.trace = record(fun, Call(args, x.tolist(), list(range(x.size)), self.points, as_vector=True))
            if self.trace.program.equations:
                raise Untraceable("it solves a differential equation")
            machine = Machine(self.trace.program, self.trace.scalars, self.trace.rows, self.points)
            moved = x + _MOVED * np.where(x, x, 1) * np.cos(np.arange(x.size))
            if not (self._agrees(machine, x, lambda x: value) and self._agrees(machine, moved, at)):
                raise Untraceable("its trace gives other values")
            self.machine = machine
        except Untraceable as error:
            self.reason = str(error)

    def _agrees(self, machine: Machine, x: Array, at: Callable[[Array], Array]) -> bool:
        found = machine(x)[:, : self.size]
        try:
            value = at(x)
        except Exception as error:
            absorb(error)
            return not np.isfinite(found[-1]).all()
        sizes = abs(value) + abs(x) @ abs(found[:-1])  # A residual is small beside the terms that it is made of.
        return np.allclose(found[-1], value, 0, 1e-9 * sizes[np.isfinite(sizes)].max(initial=0), equal_nan=True)

    def hessian(self, x: Array) -> Array:
        if not self._of_gradient:
            trace, program = self.trace, self.trace.program
            graph = Graph(program.nodes, program.points)
            gradient = graph.gradient(program.result, x.size)
            programs = [assemble(tuple(graph.nodes), node, program.inputs, program.points) for node in gradient]
            self._of_gradient = [Machine(own, trace.scalars, trace.rows, self.points) for own in programs]
        H = np.array([machine(x)[:-1, 0] for machine in self._of_gradient])
        return 0.5 * (H + H.T)


class Differentiated:
    """A function with its derivatives. After a call, `exact` tells whether they are, and `reason` why not."""

    def __init__(self, fun: Callable[..., Any]) -> None:
        self._fun, self._given = bind("differentiate", fun, 1), fun
        self._last: tuple[Any, Any, Any] = None, None, None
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

    def _traced(self, x: Array, args: tuple[Any, ...]) -> _Traced:
        """The last trace, if the function and all that it can reach are as they were, and otherwise a new one."""
        outline, numbers = fingerprint.of((self._fun, x.size, *args), any_size=True)
        old_outline, old_numbers, traced = self._last
        if outline != old_outline or (traced.machine and (numbers is None or numbers != old_numbers)):
            with np.errstate(all="ignore"):
                traced = _Traced(self._fun, self._values(args), x, args)
            self._last = outline, numbers, traced
        self.exact, self.reason = not traced.reason, traced.reason
        return traced

    def for_one_run(self, nargout: int) -> Callable[..., Any]:
        """A traced function changes nothing, so within a run of a solver its first trace serves every call."""
        traced: Any = None

        def call(x: Any, *args: Any) -> Any:
            nonlocal traced
            if not (type(x) is np.ndarray and x.dtype is FLOAT and x.ndim == 1 and x.flags.carray):
                x = real_vector(x, "differentiate: x").copy()
            traced = traced or self._traced(x, args)
            return self._outputs(traced, x, args, nargout)

        return call

    def __call__(self, x: Any, *args: Any, nargout: int = 2) -> Any:
        return self.for_one_run(nargout)(x, *args)

    def _outputs(self, traced: _Traced, x: Array, args: tuple[Any, ...], nargout: int) -> Any:
        if not traced.machine:
            return self._by_differences(x, self._values(args), nargout)
        found = traced.machine(x)
        if not traced.is_scalar:
            r = found[-1, : traced.size]
            return r if nargout == 1 else (r, found[:-1, : traced.size].T)
        f, g = float(found[-1, 0]), found[:-1, 0]
        return f if nargout == 1 else (f, g) if nargout == 2 else (f, g, traced.hessian(x))

    def _by_differences(self, x: Array, at: Callable[[Array], Array], nargout: int) -> Any:
        value = at(x)
        first = value if value.ndim else float(value)
        if nargout == 1:
            return first
        with np.errstate(all="ignore"):
            slopes = _differences(at, x, _steps(at, x, value, EPS ** (1 / 3)))
            if value.ndim or nargout == 2:
                return first, slopes
            steps = _steps(at, x, value, EPS**0.25)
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

    Examples
    --------
    >>> from immopt import differentiate, marquardt
    >>> rosenbrock = differentiate(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]])
    >>> marquardt(rosenbrock, [-1.2, 1]).x.round(3), rosenbrock.exact
    (array([1., 1.]), True)
    """
    return fun if isinstance(fun, Differentiated) else Differentiated(fun)
