"""Calling a Python model for the engine, and what becomes of a call that fails or never returns."""

from collections.abc import Callable

import numpy as np
from numba.core.errors import NumbaError

from immopt.base.inputs import FLOAT
from immopt.compiler.interrupts import is_from_outside
from immopt.compiler.jit import Array
from immopt.fitting.engine import codes
from immopt.fitting.engine.loading import Batch
from immopt.fitting.engine.search.state import ALWAYS
from immopt.fitting.execution.watchdog import Overrun, Watchdog
from immopt.fitting.problem.data.arrays import Predictors, Values
from immopt.fitting.problem.data.curves import Curves
from immopt.fitting.problem.definition import Problem, ShapeError


def at_present(s: Batch, curves: Curves, own: Array, function: Callable[[Predictors, int], Values]) -> Values:
    """`function(t, count)` at the points of a curve's own t that are not missing, and 0 at the others."""
    if s.points == s.m:
        return function(curves.t_from(own), curves.points)
    present = ~np.isnan(own).any(axis=0)
    found = function(curves.t_from(own[:, present]), int(present.sum()))
    values = np.zeros((*found.shape[:-1], curves.points), found.dtype)
    values[..., present] = found
    return values


class Calls:
    """`evaluate(jacobian)` puts the model's values, or its Jacobian, into the state's cells."""

    error: Exception | None = None  # The model's first exception.
    has_answered = False  # Whether it has ever returned the right shape.
    watchdog: Watchdog | None = None

    def __init__(self, s: Batch, problem: Problem, curves: Curves) -> None:
        self.s = s
        self.problem = problem
        self.curves = curves
        # Slicing anew would slow each call.
        self._own_t = s.t[:, : curves.points]
        self._values_row = s.cells[s.n, : s.m]
        self.evaluate: Callable[[bool], None] = self._evaluate
        if not (curves.own_t or curves.whitening or problem.model.jac):
            self.evaluate = problem.writer(curves.shared_t, s.parameters, self._values_row, self._as_data)

    def close(self) -> None:
        """`evaluate` refers to this object, which would keep the model alive until the next garbage collection."""
        del self.evaluate

    def guard(self, watchdog: Watchdog, throughout: bool) -> None:
        """The convergence check, the search and profiles try values at which the model may never return."""
        s = self.s
        evaluate = self.evaluate

        def guarded(jacobian: bool) -> None:
            if throughout or s.forgiving:
                watchdog.call(evaluate, jacobian)
            else:
                evaluate(jacobian)

        self.watchdog = watchdog
        self.evaluate = guarded

    def forgive(self, error: Exception) -> int:
        """The model has failed at one point. A wrong shape there, as from a solver that gave up, makes it undefined."""
        s = self.s
        if isinstance(error, NumbaError) or is_from_outside(error):
            raise error
        s.overran = isinstance(error, Overrun)
        if isinstance(error, TimeoutError) and not s.halt:  # The user's own limit ends a search too.
            self.error = error
            s.halt = codes.RAISED

        is_misshapen = isinstance(error, ShapeError)
        if is_misshapen and (s.request == codes.JACOBIAN or not (self.has_answered or s.forgiving)):
            raise error
        if (is_misshapen and self.has_answered) or (isinstance(error, OverflowError) and s.mode == ALWAYS):
            s.cells[s.n] = np.nan
            return codes.DONE
        if self.error is None or (self.curves.count == 1 and not s.forgiving):
            self.error = error
        return codes.FAILED

    def _values(self, t: Predictors, count: int) -> Values:
        return self.problem.values(t, self.s.parameters, count)

    def _slopes(self, t: Predictors, count: int) -> Values:
        J = self.problem.jacobian(t, self.s.parameters.copy(), count, self.curves.parts == 2)
        return J.T[self.problem.unknowns.free]

    def _evaluate(self, jacobian: bool) -> None:
        s = self.s
        curves = self.curves
        function = self._slopes if jacobian else self._values
        if curves.own_t:
            values = at_present(s, curves, self._own_t, function)
        else:
            values = function(curves.shared_t, curves.points)
        if values.dtype is not FLOAT:
            values = self._as_data(values)
        if curves.whitening:
            values = curves.whitening(values)
        if jacobian:
            s.cells[: s.n, : s.m] = values
        else:
            self._values_row[...] = values

    def _as_data(self, values: Values) -> Values:
        if values.dtype.kind in "fc":
            self.s.precision = max(self.s.precision, np.finfo(values.dtype).eps)
        if values.dtype.kind == "c" and self.curves.parts == 1:
            return np.where(values.imag == 0, values.real, np.nan)
        return values
