"""Calling a Python model for the engine, and what becomes of a call that fails or never returns."""

import functools
import math
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
from numba.core.errors import NumbaError

from immopt.base.inputs import FLOAT
from immopt.compiler.interrupts import is_from_outside
from immopt.compiler.jit import Array
from immopt.fitting.engine import codes
from immopt.fitting.engine.loop import Batch
from immopt.fitting.engine.search.state import ALWAYS
from immopt.fitting.execution.setup import Evaluator
from immopt.fitting.execution.watchdog import Overrun, Watchdog
from immopt.fitting.problem.data.curves import Curves
from immopt.fitting.problem.definition import Problem, ShapeError

_PATIENCE = 15.0  # Seconds after which the search of a slow model ends, unless `maxeval` says how long it may go on.


class Caller:
    """The part of a worker that faces the model."""

    s: Batch
    problem: Problem
    curves: Curves
    evaluator: Evaluator
    points: int
    error: Exception | None = None  # The first exception of the model.
    _began: float
    _counted = 0
    _shaped = False  # Whether the model has ever returned the right shape.
    _evaluate: Callable[[bool], None] | None = None
    _watchdog: Watchdog | None = None

    def guard_calls(self, throughout: bool = False) -> None:
        """The convergence check, the search and profiles try values at which a Python model may never return."""
        if not (self._watchdog or self.evaluator.program or self.evaluator.adapter or self.s.source == codes.REDUCED):
            s = self.s
            evaluate = self._evaluation()
            usual = (perf_counter() - self._began) / s.evaluations if s.evaluations else 0.0
            self._watchdog = watchdog = Watchdog(usual)

            def guarded(jacobian: bool) -> None:
                if s.evaluations < self._counted:  # A new curve.
                    self._began = perf_counter()
                self._counted = s.evaluations
                if s.maxeval == math.inf and s.members and perf_counter() - self._began > _PATIENCE:
                    s.is_late = True
                    if s.coarse:
                        s.most_trials = 0.0
                if throughout or s.forgiving:
                    watchdog.call(evaluate, jacobian)
                else:
                    evaluate(jacobian)

            self._evaluate = guarded

    def values_anywhere(self, t: Any, parameters: Array, count: int) -> Any:
        """The model's values at a point where it may never return."""
        values = functools.partial(self.problem.values, t, parameters, count)
        if self._watchdog:
            return self._watchdog.call(values)
        return values()

    def _forgive(self, error: Exception) -> int:
        """The model has failed at one point. A wrong shape there, as from a solver that gave up, makes it undefined."""
        s = self.s
        if isinstance(error, NumbaError) or is_from_outside(error):
            raise error
        s.overran = isinstance(error, Overrun)
        if isinstance(error, TimeoutError) and not s.halt:  # The user's own limit ends a search too.
            self.error = error
            s.halt = codes.RAISED
        if isinstance(error, ShapeError) and (s.request == codes.JACOBIAN or not (self._shaped or s.forgiving)):
            raise error
        if (isinstance(error, ShapeError) and self._shaped) or (isinstance(error, OverflowError) and s.mode == ALWAYS):
            s.cells[s.n] = np.nan
            return codes.DONE
        self.error = error if not s.forgiving and self.curves.count == 1 else self.error or error
        return codes.FAILED

    def _evaluation(self) -> Callable[[bool], None]:
        """A function that puts the model's values, or its Jacobian, into the cells."""
        s = self.s
        curves = self.curves
        problem = self.problem
        points = self.points
        n = s.n
        parameters = s.parameters
        whiten = curves.whitening
        is_complex = curves.parts == 2
        if not (curves.own_t or whiten or problem.options.jac):
            return problem.writer(curves.shared_t, parameters, s.cells[n, :points], self._as_data)
        derivatives = s.cells[:n, : s.m]
        row = s.cells[n, : s.m]
        own = s.t[:, :points] if curves.own_t else None
        shared_t = curves.shared_t
        values_at = problem.values

        def derivatives_at(t: Any, count: int) -> Any:
            return problem.jacobian(t, parameters.copy(), count, is_complex).T[problem.unknowns.free]

        def evaluate(jacobian: bool) -> None:
            function = derivatives_at if jacobian else lambda t, count: values_at(t, parameters, count)
            values = function(shared_t, points) if own is None else self.at_present(own, function)
            if values.dtype is not FLOAT:
                values = self._as_data(values)
            (derivatives if jacobian else row)[...] = whiten(values) if whiten else values

        return evaluate

    def at_present(self, own: Array, function: Callable[[Any, int], Any]) -> Any:
        """`function(t, count)` at the points whose predictors are not missing, and 0 at the others."""
        if self.s.points == self.s.m:
            return function(self.curves.t_from(own), self.points)
        present = ~np.isnan(own).any(axis=0)
        found = function(self.curves.t_from(own[:, present]), int(present.sum()))
        values = np.zeros((*found.shape[:-1], self.points), found.dtype)
        values[..., present] = found
        return values

    def _as_data(self, values: Any) -> Any:
        if values.dtype.kind in "fc":
            self.s.precision = max(self.s.precision, np.finfo(values.dtype).eps)
        if values.dtype.kind == "c" and self.curves.parts == 1:
            return np.where(values.imag == 0, values.real, np.nan)
        return values
