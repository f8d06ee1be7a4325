"""One thread's engine: it makes the state, loads curves into it, and answers the engine's requests."""

import functools
import importlib
import math
from collections.abc import Callable, Generator
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from numba.core.errors import NumbaError

from immopt.compiler.jit import EPS, Array, RoutinePointer, pointer_address
from immopt.compiler.lanes import WIDTH
from immopt.core.driver import SLICE, interruption
from immopt.core.inputs import FLOAT
from immopt.engine import state
from immopt.engine.resting import breadth
from immopt.fitting.data import Curves, rows
from immopt.fitting.inputs import numeric_rows
from immopt.fitting.model import Problem, ShapeError
from immopt.formulas.program import Program
from immopt.running import loop
from immopt.running.loop import Batch
from immopt.running.watchdog import Watchdog
from immopt.search.state import ALWAYS, IF_NEEDED, NEVER

_FIRST_TRIALS, _ONLY_TRIALS = 100, 800  # Times the `breadth`: if a search may follow, and if none may.
_SCALE_ROWS = 3  # Predictors from which a model that is no formula gets its scales.
_ROUTINES = {
    state.TO_DESCENT: "engine.descent.DESCEND",
    state.TO_MACHINE: "engine.model.MACHINE",
    state.TO_DIFFERENCES: "engine.differences.SERVE",
    state.TO_VERDICT: "engine.verdict.EXAMINE",
    state.TO_SEARCH: "search.policy.SERVE",
}
LOSSES = {"huber": "losses.robust.SERVE", "poisson": "losses.counts.SERVE", "sigma_t": "losses.distances.SERVE"}
ALL_ROUTINES = ("running.loop.ADVANCE", *_ROUTINES.values(), *LOSSES.values(), "running.tiles.SWEEP")
_SETTINGS = Batch.positions(
    tuple(
        "source huber absolute counts tolx maxeval omit mode given thorough trials has_loss least_precision "
        "work".split()
    )
)
_STAGES = Batch.positions(("setup_end", "values_end", "linear_end", "first_row", "has_no_edges"))
_REQUEST = Batch.slots["request"]


@functools.cache
def routine(name: str) -> Any:
    module, _, attribute = name.rpartition(".")
    return getattr(importlib.import_module(f"immopt.{module}"), attribute)


class Evaluator(NamedTuple):
    """How the model is run: as a formula with these inputs, through an adapter, or else by Python."""

    program: Program | None = None
    scalars: Any = ()
    rows: Any = ()
    adapter: Any = None


class Worker:
    """Use it in a `with` block. `size` is the most curves in a chunk."""

    attend: Callable[["Worker"], None] | None = None  # Called now and then. It may raise.
    watch: Callable[[Array], bool] | None = None  # Called after each iteration. True ends the fit.
    delegate: Callable[["Worker"], None] | None = None  # Serves the search on a sample of the points.
    sample: Callable[["Worker"], Any] | None = None  # Makes that, if the curve is long.
    failure: BaseException | None = None  # What ends the run,
    error: Exception | None = None  # and the first exception of the model.
    first = 0  # The curve that the chunk begins with.
    _shaped = False  # Whether the model has ever returned the right shape.
    _evaluate: Callable[[bool], None] | None = None
    _watchdog: Watchdog | None = None
    state_class: type[Batch] = Batch

    def __init__(
        self, problem: Problem, curves: Curves, evaluator: Evaluator, size: int = 1, thorough: bool = True
    ) -> None:
        self.problem, self.curves, self.evaluator, self.points = problem, curves, evaluator, curves.points
        self.s = s = self._allocate(size)
        unknowns, options, program = problem.unknowns, problem.options, evaluator.program
        robust = options.gamma < math.inf
        self.loss = "poisson" if options.poisson else "sigma_t" if curves.sigma_t else "huber" if robust else ""
        n, free = unknowns.free.size, unknowns.free
        mode = IF_NEEDED if options.search is None else ALWAYS if options.search else NEVER
        source = state.FORMULA if program else state.DIFFERENCES if options.jac is None else state.GIVEN_JACOBIAN
        given = not unknowns.unstarted or (program is not None and len(program.linear) == n and not self.loss)
        trials = breadth(n) * (
            _FIRST_TRIALS if mode != NEVER else _ONLY_TRIALS if options.maxeval == math.inf else math.inf
        )
        work = 2 + 200_000 // (1 + self.points * (n + len(program.instructions))) if program else 100
        s.block[_SETTINGS] = (
            source, options.gamma, options.absolute_sigma, options.poisson, options.tol, options.maxeval,
            curves.nan_policy == "omit", mode, given, thorough, trials, bool(self.loss), EPS, work,
        )  # fmt: skip
        s.lower[:], s.upper[:], s.free[:] = unknowns.lower[free], unknowns.upper[free], free
        s.sigma[:] = 1.0
        self._install()
        self.turn_to(problem, curves, evaluator)

    def turn_to(self, problem: Problem, curves: Curves, evaluator: Evaluator) -> None:
        """Take the start and the inputs of a problem that has the state's shape."""
        self.problem, self.curves, self.evaluator, self._attended = problem, curves, evaluator, perf_counter()
        s, (program, scalars, rows, adapter) = self.s, evaluator
        self._work, self._began = s.work, self._attended
        s.parameters[:] = constants = problem.unknowns.constants
        s.starts[:] = constants[problem.unknowns.free]
        if program:
            cells, first = s.cells, 2 * problem.unknowns.free.size + 1
            if scalars:
                cells[first : first + len(scalars), :WIDTH].T[:] = scalars
            for k, row in enumerate(rows, first + len(scalars) + len(curves.own_t)):
                cells[k, : row.size], cells[k, row.size :] = row, row[-1]  # Padding as harmless as a real point.
        elif adapter and not curves.own_t:
            s.T[0], s.recalled_at[:] = curves.shared_t.reshape(-1), np.nan

    def forget(self) -> None:
        """Let go of the user's model and data. The program stays, since its identity is part of the state's shape."""
        self.evaluator, self._shaped = Evaluator(self.evaluator.program), False
        self.attend = self.watch = self.delegate = self.error = self._evaluate = None
        del self.problem, self.curves
        self._dismiss_watchdog()

    def expect_wild_points(self, throughout: bool = False) -> None:
        """The verdict, the search and profiles try values at which a Python model may never return."""
        if not (self._watchdog or self.evaluator.program or self.evaluator.adapter or self.s.source == state.REDUCED):
            s, evaluate = self.s, self._evaluation()
            usual = (perf_counter() - self._began) / s.evaluations if s.evaluations else 0.0
            self._watchdog = watchdog = Watchdog(usual)
            self._evaluate = lambda jacobian: (
                watchdog.call(evaluate, jacobian) if throughout or s.forgiving else evaluate(jacobian)
            )

    def values_anywhere(self, t: Any, parameters: Array, count: int) -> Any:
        """The model's values at a point that may be wild."""
        values = functools.partial(self.problem.values, t, parameters, count)
        return self._watchdog.call(values) if self._watchdog else values()

    def _dismiss_watchdog(self) -> None:
        if self._watchdog:
            self._watchdog.close()
            self._watchdog = None

    def _allocate(self, size: int) -> Batch:
        curves, unknowns, (program, _, _, adapter) = self.curves, self.problem.unknowns, self.evaluator
        n, own = unknowns.free.size, len(curves.own_t)
        rows = own or (curves.shared_t.size // self.points if adapter else 0)
        sigma_varies = size > 1 and (np.ndim(curves.sigma) > 1 or bool(curves.masks))
        return self.state_class(
            n=n,
            m=self.points * curves.parts,
            cells=program.cells if program else n + 1 + max(rows, _SCALE_ROWS),
            instructions=len(program.instructions) if program else 0,
            parameters=len(unknowns.names),
            curves=size,
            sigmas=size if sigma_varies else 1,
            starts=size if unknowns.start.ndim > 1 else 1,
            times=size if own else 1,
            rows=rows,
            recalled=n + 1 if adapter and size > 1 and not own else 0,
            uncertain=len(curves.sigma_t),
            triangles=unknowns.shared > 0,
        )

    def _install(self) -> None:
        """Give the state its model."""
        s, (program, scalars, _, adapter) = self.s, self.evaluator
        n = self.problem.unknowns.free.size
        if program:
            s.program[:], s.block[_STAGES] = (
                program.instructions,
                (*program.ends, 2 * n + 1 + len(scalars), not program.has_edges),
            )
            s.cells[program.literal_cells, :WIDTH] = program.literals
            s.links[state.TO_MACHINE] = routine(_ROUTINES[state.TO_MACHINE]).address
        else:
            s.first_row, s.adapter = n + 1, adapter.address if adapter else 0

    def __enter__(self) -> Any:
        self._answers = self._answer()
        next(self._answers)
        self._pointer = RoutinePointer(self._answers.send)
        self.s.python = pointer_address(self._pointer)
        for link in (state.TO_DESCENT, state.TO_DIFFERENCES)[: 1 + (self.s.source == state.DIFFERENCES)]:
            self.s.links[link] = routine(_ROUTINES[link]).address
        return self

    def __exit__(self, *exception: Any) -> None:
        self._answers.close()
        del self._answers, self._pointer
        self._evaluate = None
        self._dismiss_watchdog()

    def load(self, first: int, last: int) -> Any:
        """Put a chunk into the state. Returns its Y and sigma."""
        s, curves, unknowns, count = self.s, self.curves, self.problem.unknowns, last - first
        Y, sigma, T = curves.chunk(first, last)
        s.Y[:count] = curves.whitening(Y) if curves.whitening else Y
        if sigma is not None:
            target = s.sigma[:count]
            target.reshape(len(target), -1, self.points)[:] = sigma[: len(target), None]
        if unknowns.start.ndim > 1:
            shape = (*curves.Y.shape[:-1], len(unknowns.names))
            s.starts[:count] = rows(unknowns.start, shape, first, last)[:, unknowns.free]
        if T is not None:
            s.T[:count] = (T if curves.parts == 1 else np.tile(T, 2)).reshape(count, -1)
        if curves.sigma_t:
            s.sigma_t[:count] = curves.side_by_side(curves.sigma_t, first, last).reshape(count, -1)
        self.first, s.count = first, count
        return Y, sigma

    def run(self, purpose: int = loop.FIT) -> None:
        """Work through the chunk."""
        s = self.s
        s.curve, s.purpose = 0, purpose
        self.call(loop.ADVANCE)

    def call(self, compiled: Any) -> None:
        compiled(self.s)
        if self.s.halt == state.ABORTED:
            raise self.failure or RuntimeError("immopt's engine failed; the cause is printed above")

    def all_parameters(self, x: Array) -> Array:
        values = self.s.parameters.copy()
        values[self.problem.unknowns.free] = x
        return values

    def _answer(self) -> Generator[int, Any, None]:
        """The engine calls `send` through C. In a generator, even a Ctrl-C that falls on entry is inside the `try`."""
        s, done, jacobian, slot = self.s, state.DONE, float(state.JACOBIAN), _REQUEST
        block, answer = s.block.data, done
        try:
            while True:
                yield answer
                asked, answer = block[slot], done
                if asked > jacobian:
                    self._serve(int(asked))
                    continue
                try:
                    self._evaluate = evaluate = self._evaluate or self._evaluation()
                    evaluate(asked == jacobian)
                    self._shaped = True
                except Exception as error:
                    answer = self._forgive(error)
        except GeneratorExit:
            raise
        except BaseException as error:
            self.failure, s.halt = interruption(error), state.ABORTED
        while True:
            yield state.FAILED

    def _forgive(self, error: Exception) -> int:
        """The model has failed at one point. A wrong shape there, as from a solver that gave up, makes it undefined."""
        s = self.s
        if isinstance(interruption(error), KeyboardInterrupt | NumbaError | MemoryError):
            raise error
        if isinstance(error, ShapeError) and (s.request == state.JACOBIAN or not (self._shaped or s.forgiving)):
            raise error
        if isinstance(error, ShapeError) and self._shaped:
            s.cells[s.n] = np.nan
            return state.DONE
        self.error = error if not s.forgiving and self.curves.count == 1 else self.error or error
        return state.FAILED

    def _evaluation(self) -> Callable[[bool], None]:
        """A function that puts the model's values, or its Jacobian, into the cells."""
        s, curves, problem, points = self.s, self.curves, self.problem, self.points
        n, parameters, whiten, is_complex = s.n, s.parameters, curves.whitening, curves.parts == 2
        if not (curves.own_t or whiten or problem.options.jac):
            return problem.writer(curves.shared_t, parameters, s.cells[n, :points], self._as_data)
        derivatives, row, own = s.cells[:n, : s.m], s.cells[n, : s.m], s.t[:, :points] if curves.own_t else None
        shared_t, values_at = curves.shared_t, problem.values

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

    def _serve(self, request: int) -> None:
        s = self.s
        if request == state.LINK:
            link = s.link
            s.links[link] = routine(LOSSES[self.loss] if link == state.TO_LOSS else _ROUTINES[link]).address
            if link == state.TO_SEARCH:
                self.prepare_search()
            elif link == state.TO_VERDICT:
                self.expect_wild_points()
        elif request == state.ATTEND:
            now = perf_counter()
            self._work = 2 + int(self._work * min(4.0, SLICE / (now - self._attended + 1e-9)))
            s.work, self._attended = self._work, now
            if self.attend:
                self.attend(self)
        elif request == state.ITERATION:
            if self.watch and self.watch(self.all_parameters(s.x)):
                s.halt = state.CALLBACK
        elif request == state.DELEGATE and self.delegate:
            self.delegate(self)
        else:
            self.serve_more(request)

    def serve_more(self, request: int) -> None:
        """For workers that make the cost and the triangle themselves."""

    def prepare_search(self) -> None:
        """Tell the search what is known of the parameters, and where the predictors are."""
        from immopt.search import hints

        self.expect_wild_points()
        s, unknowns = self.s, self.problem.unknowns
        s.known[:] = [j not in unknowns.unstarted for j in unknowns.free]
        self.delegate = self.sample(self) if self.sample else None
        s.sampled = self.delegate is not None
        if s.source == state.FORMULA:
            hints.read(self.evaluator.program, s)  # type: ignore[arg-type]
        elif s.source != state.REDUCED:
            first, count = s.first_row, min(len(s.t), s.axis_cells.size)
            if not count:
                found = numeric_rows(self.curves.shared_t, self.points)[:_SCALE_ROWS]
                count = len(found)
                s.cells[first : first + count, : s.m] = np.tile(found, self.curves.parts)
            s.axes, s.axis_cells[:count] = count, range(first, first + count)
