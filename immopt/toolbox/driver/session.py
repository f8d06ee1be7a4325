"""The one driver: it alternates between the user's function and a solver's compiled step."""

import math
from collections.abc import Callable
from time import perf_counter
from typing import Any, Generic, TypeVar

import numpy as np
from numba import types
from numba.core.errors import NumbaError

from immopt.base import run
from immopt.base.calls import SLICE, is_compiled
from immopt.base.inputs import BadValue, finite_vector
from immopt.base.run import EVALUATE, FINISHED, MORE_ROWS, Run
from immopt.base.warnings import warn
from immopt.compiler.interrupts import interruption
from immopt.compiler.jit import Array, Entry
from immopt.toolbox.driver import options
from immopt.toolbox.driver.compiled import ANY_MATRIX, ANY_VECTOR, compiled_loop, with_nargout
from immopt.toolbox.driver.function import NO_VECTOR, READY, Evaluation, Protocol, bind, normalize
from immopt.toolbox.driver.results import Info, Struct, check_nargout, outputs

S = TypeVar("S", bound=Run)

LOG_ROWS = 64
_NOT_COMPILED = "Numba could not compile the function. Return NumPy arrays of floats, not lists, or leave out @njit."
_ORDER = "fun, x0, opts, par"
_ORDERS = {"ucminf": "fun, x0, opts, D0, par", "smarquardt": "fun, x0, opts, B0, par"}
SOLVERS: list[Any] = []  # Those that have been imported.


class Solver(Generic[S]):
    """What the driver knows about a solver.

    `reports` names the scalars of the state that make up `info`, where they differ from `info`'s own
    names, and `logs` the values that the step logs, which become the fields of `perf`. `doubt` tells why a
    session that has converged is at no solution, as the functions in `doubts` do.
    """

    def __init__(
        self,
        name: str,
        state: type[S],
        step: Callable[..., int],
        protocol: Protocol,
        info: type[Info],
        logs: tuple[str, ...],
        reports: dict[str, str] | None = None,
        outputs: tuple[str, ...] = ("x", "info", "perf"),
        doubt: Callable[["Session[S]"], str] | None = None,
    ) -> None:
        self.doubt = doubt
        self.name, self.state, self.protocol, self.info = name, state, protocol, info
        self.logs, self.outputs = logs, outputs
        SOLVERS.append(self)
        self.step = Entry(step, state._numba_type_, types.float64, ANY_VECTOR, ANY_MATRIX)
        self.ready, self.letters = READY[protocol.names], "".join(protocol.names)
        self.history_from = outputs.index("perf") + 1
        renamed = reports or {}
        self.reported = state.positions(tuple(renamed.get(entry, entry) for entry in info.names))
        self.options = state.positions(tuple(renamed.get(o, o) for o in options.DEFAULTS.get(name, ())))


class Session(Generic[S]):
    """One call of a solver.

    Making it checks the arguments, evaluates the function at x0 and allocates the state `s`. The solver's
    front then adds what is its own to `s`, and calls `run` and `results`.
    """

    s: S
    cause = ""  # What went wrong, in words.
    mistake = ""  # The same, for a call that looks wrong and is carried out all the same.

    def __init__(
        self,
        solver: Solver[S],
        fun: Any,
        x0: Any,
        opts: Any,
        args: tuple[Any, ...],
        nargout: int,
        after_opts: Any = None,
        **sizes: int,
    ) -> None:
        check_nargout(solver.name, nargout, len(solver.outputs))
        self.solver, self.fun, self.args, self.nargout = solver, fun, args, nargout
        if options.is_older_order(opts, after_opts):
            self.mistake = f"the call has the oldest order; write {solver.name}({_ORDERS.get(solver.name, _ORDER)})"
            warn(f"{solver.name}: {self.mistake}")
        values = options.resolve(solver.name, opts) if solver.options.size else ()
        self.call = bind(solver.name, fun, len(solver.protocol.names))
        self.rows: list[Array] = []
        rows = LOG_ROWS if nargout >= solver.history_from else 0
        try:
            x = finite_vector(x0, "x0")
        except BadValue as error:
            self.s, self.start = solver.state(n=0, m=0, log_rows=0, **sizes), _as_given(x0)
            self.refuse(run.BAD_X, str(error))
            return
        self.start = x
        self.first = self._evaluate_first(x)
        self.s = s = solver.state(n=x.size, m=self.first[1].size, log_rows=rows, **sizes)
        s.block[solver.options] = values
        self.xnew = s.xnew
        self.xnew[:] = s.x[:] = x

    def _evaluate_first(self, x: Array) -> Evaluation:
        began = perf_counter()
        try:
            out = self.call(x.copy(), *self.args)
        except SystemError as error:
            raise interruption(error) from None
        except Exception as error:
            if is_compiled(self.fun) and not self.fun.signatures:
                error.add_note(_NOT_COMPILED)
            raise
        self.seconds = perf_counter() - began
        return self.solver.ready(out) or self._normalize(out)

    def _normalize(self, out: Any) -> Evaluation:
        evaluation, self.cause = normalize(self.solver.name, self.solver.protocol, out, self.start.size)
        return evaluation

    def refuse(self, stop: int, cause: str) -> None:
        """End the run before it starts, because of a bad argument."""
        s = self.s
        if not s.finished:
            s.stop, s.finished, s.evaluations, self.cause = stop, True, min(s.n, 1), cause

    def run(self) -> None:
        """Iterate until the solver is finished."""
        if self.s.finished:
            return
        status = self.solver.step.call(self.s, *self.first)
        del self.first  # Long vectors that stay alive keep their memory from being used again.
        if status != FINISHED and is_compiled(self.fun):
            status = self._run_compiled()
        while status != FINISHED:
            status = self._run_interpreted()

    def _run_interpreted(self) -> int:
        s, call, args, point = self.s, self.call, self.args, self.xnew.copy
        step, ready = self.solver.step.call, self.solver.ready
        status = EVALUATE
        while status == EVALUATE:
            out = call(point(), *args)
            f, v, M = ready(out) or self._normalize(out)
            status = step(s, f, v, M)
        return status if status == FINISHED else self._serve(status, v)

    def _run_compiled(self) -> int:
        fun, solver = self.fun, self.solver
        loop: Any = compiled_loop(fun, solver)
        args = self.args if self.call is fun else with_nargout(fun, self.args, len(solver.protocol.names))
        budget = 1 + int(SLICE / (self.seconds + 1e-7 * self.s.block.size))
        while True:
            began = perf_counter()
            try:
                status, v = loop(solver.step.address, self.s.block, self.xnew, budget, args)
            except NumbaError:
                return EVALUATE  # Outputs of an exotic type. The interpreted loop knows what to make of them.
            if status == FINISHED:
                return status
            self._serve(status, v)
            budget = 1 + int(min(4 * budget, budget * SLICE / (perf_counter() - began + 1e-9), 1e6))

    def _serve(self, status: int, v: Array) -> int:
        """Do what the step cannot: empty its log, or give it room for more residuals."""
        self.rows.append(take_log(self.s))
        if status == MORE_ROWS:
            self.s = self.s.resized(m=v.size)
            self.s.r[:] = v  # type: ignore[attr-defined]
            self.xnew = self.s.xnew
        return EVALUATE

    def explain(self) -> str:
        """What made the run fail."""
        return self.cause or _fault(self.s, self.solver.protocol)

    def info(self) -> Any:
        """The `info` vector, with a warning if it reports a failure."""
        s, solver = self.s, self.solver
        failed = s.stop < 0
        if failed:
            s.f = s.ng = math.nan
        info = s.block[solver.reported].view(solver.info)
        if failed:
            info.cause = self.explain()
            warn(f"{solver.name}: {info.message} (stop code {s.stop})")
        elif self.mistake:
            info.cause = self.mistake
        elif solver.doubt and s.stop in info.converged:
            info.cause = solver.doubt(self)
        return info

    def history(self) -> tuple[Array, Any]:
        """The solution and None, or if they were asked for, the iterates in columns and `perf`."""
        s = self.s
        if self.nargout < self.solver.history_from:
            return (s.x if s.n else self.start).copy(), None
        X, perf = unpack_log([*self.rows, take_log(s)], s.n, self.solver.logs)
        return (X if X.size else self.start.reshape(-1, 1).copy()), perf

    def results(self, *more: Any) -> Any:
        """The outputs x, info, perf and any more, as many as were asked for."""
        x, perf = self.history()
        return outputs(self.solver.outputs, (x, self.info(), perf, *more), self.nargout)


def run_alone(step: Callable[[Any], int], s: Run) -> list[Array]:
    """Drive a step that has no user's function to wait for. Returns the logged rows."""
    rows = []
    with np.errstate(all="ignore"):  # For the interpreter, under NUMBA_DISABLE_JIT=1.
        while (status := step(s)) != FINISHED:
            if status != EVALUATE:
                rows.append(take_log(s))
    return [*rows, take_log(s)]


def take_log(s: Run) -> Array:
    """Remove the rows that the state has logged, and return them."""
    rows = s.log[: s.logged].copy()
    s.logged = 0
    return rows


def unpack_log(rows: list[Array], n: int, names: tuple[str, ...]) -> tuple[Array, Struct]:
    """Logged rows as the iterates, in columns, and a struct of the values beside them."""
    columns = np.ascontiguousarray(np.concatenate(rows).T)
    return columns[:n], Struct(**dict(zip(names, columns[n:], strict=False)))


def _as_given(x0: Any) -> Array:
    """A starting point that was refused, to hand back."""
    try:
        return np.array(x0, ndmin=1)
    except ValueError:
        return NO_VECTOR


def _fault(s: Run, protocol: Protocol) -> str:
    """In words, what the step noted about a bad evaluation."""
    v, M = ("g", "H") if protocol.scalar else ("r", "J")
    row, column, value = s.fault_row, s.fault_column, s.fault_value
    text = {
        run.NO_FAULT: "the values are too large for float64, so rescale the problem",
        run.SCALAR_VALUE: f"f is {value}",
        run.VECTOR_ENTRY: f"{v}[{row}] is {value}",
        run.MATRIX_ENTRY: f"{M}[{row}, {column}] is {value}",
        run.VECTOR_LENGTH: f"{v} has length {row}, not {column}" if row else f"{v} is empty",
        run.MATRIX_SHAPE: f"{M} has shape ({row}, {column}), not ({value:.0f}, {s.n})",
        run.ASYMMETRY: f"norm(H - H.T)/norm(H) is {value:.3g}, above 10 eps",
    }[s.fault]
    return f"{text}, at evaluation {s.evaluations}"
