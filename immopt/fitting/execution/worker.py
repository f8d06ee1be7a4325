"""One thread's engine: it loads curves into a state, runs it, and answers the engine's requests."""

import contextlib
from collections.abc import Callable, Generator
from time import perf_counter
from typing import Any

import numpy as np

from immopt.base.calls import SLICE
from immopt.base.threads import one_blas_thread
from immopt.compiler.interrupts import interruption
from immopt.compiler.jit import Array, RoutinePointer, pointer_address
from immopt.fitting.engine import codes, loop
from immopt.fitting.engine.loop import Batch
from immopt.fitting.execution import priors, setup, sigma
from immopt.fitting.execution.calls import Caller
from immopt.fitting.execution.progress import Progress
from immopt.fitting.execution.setup import ROUTINES, SCALE_ROWS, Evaluator, routine
from immopt.fitting.problem.data.arrays import numeric_rows
from immopt.fitting.problem.data.curves import Curves, rows
from immopt.fitting.problem.definition import Problem
from immopt.linalg import lapack
from immopt.models.machine.standalone import fill

_SOLUTIONS = 40  # Of a differential equation, before Python sees to Ctrl-C. Some take far longer than others.
_REQUEST = Batch.slots["request"]
_UNLIMITED = contextlib.nullcontext()


def blas_limit(n: int) -> contextlib.AbstractContextManager[None]:
    """For a fit of n parameters. BLAS's threads gain nothing on its small blocks, and on a busy machine they wait for
    each other so long that the fit can take over ten times as long."""
    if n + 1 < lapack.LARGE:
        return _UNLIMITED
    lapack.load()
    return one_blas_thread()


class Worker(Caller):
    """Use it in a `with` block. `size` is the most curves in a chunk."""

    attend: Callable[["Worker"], None] | None = None  # Called now and then. It may raise.
    watch: Callable[[Array], bool] | None = None  # Called after each iteration. True ends the fit.
    delegate: Callable[["Worker"], None] | None = None  # Serves the search on a sample of the points.
    sample: Callable[["Worker"], Any] | None = None  # Makes that, if the curve is long.
    blank: memoryview | None = None  # The state as it was made, if the worker is to be reused.
    bar: Progress | None = None  # It is closed with the worker.
    failure: BaseException | None = None  # What ends the run.
    first = 0  # The curve that the chunk begins with.
    state_class: type[Batch] = Batch

    def __init__(
        self, problem: Problem, curves: Curves, evaluator: Evaluator, size: int = 1, thorough: bool = True
    ) -> None:
        self.problem = problem
        self.curves = curves
        self.evaluator = evaluator
        self.points = curves.points
        self.s = s = setup.new_state(self.state_class, problem, curves, evaluator, size, thorough)
        n = s.n
        m = s.m
        # Of the last curve and the first row of results, without the padding. Slicing anew would slow a small fit.
        self.y = s.y[:m]
        self.w = s.w[:m]
        self.values = s.values[:m]
        self.r = s.r[:m]
        self.stderr = s.out[0, n : 2 * n]
        self.summary = s.out[0, 2 * n : 2 * n + len(loop.SUMMARY)]
        self.real_numbers = m
        self.everywhere = np.ones(curves.points, bool)
        self._is_large = n + 1 >= lapack.LARGE
        self._are_all_free = problem.unknowns.free.tolist() == list(range(s.parameters.size))
        self.turn_to(problem, curves, evaluator)

    def turn_to(self, problem: Problem, curves: Curves, evaluator: Evaluator) -> None:
        """Take the start and the inputs of a problem that has the state's shape."""
        self.problem = problem
        self.curves = curves
        self.evaluator = evaluator
        s = self.s
        unknowns = problem.unknowns
        (program, scalars, rows, adapter, _) = evaluator
        self._began = self._attended = perf_counter()
        self._work = s.countdown
        s.parameters[...] = constants = unknowns.constants
        s.starts[...] = constants if self._are_all_free else constants[unknowns.free]
        if program:
            fill(s.cells, 2 * unknowns.free.size + 1, scalars, rows, len(curves.own_t))
        elif adapter and not curves.own_t:
            s.T[0] = curves.shared_t.reshape(-1)
        if unknowns.priors:
            priors.install(s, unknowns)
        problem.noise.install(self)

    def reuse(self, problem: Problem, curves: Curves, evaluator: Evaluator) -> None:
        """Nothing of the last fit remains, so the result is the same to the bit as a new worker's."""
        self.s.scalars[:] = self.blank
        self.turn_to(problem, curves, evaluator)

    def forget(self) -> None:
        """Let go of the user's model and data."""
        self.problem = self.curves = self.evaluator = None  # type: ignore[assignment]
        self.attend = self.watch = self.delegate = self.error = None
        self._shaped = False
        self._end_calls()

    def _end_calls(self) -> None:
        if self._watchdog:
            self._watchdog.close()
        if self.bar:
            self.bar.close()
        self._evaluate = self._watchdog = self.bar = None

    def __enter__(self) -> Any:
        self._answers = self._answer()
        next(self._answers)
        self._pointer = RoutinePointer(self._answers.send)
        self.s.python = pointer_address(self._pointer)
        setup.link(self.s, codes.TO_DESCENT)
        if self.s.source == codes.DIFFERENCES:
            setup.link(self.s, codes.TO_DIFFERENCES)
        return self

    def __exit__(self, *exception: Any) -> None:
        self._answers.close()
        del self._answers, self._pointer
        self._end_calls()

    def load(self, first: int, last: int) -> Any:
        """Put a chunk into the state. Returns its Y and sigma."""
        s = self.s
        curves = self.curves
        unknowns = self.problem.unknowns
        count = last - first
        Y, spread, T = curves.chunk(first, last)
        s.Y[:count] = curves.whitening(Y) if curves.whitening else Y
        if spread is not None:
            target = s.sigma[:count]
            target.reshape(len(target), -1, self.points)[:] = spread[: len(target), None]
        if unknowns.start.ndim > 1:
            shape = (*curves.Y.shape[:-1], len(unknowns.names))
            s.starts[:count] = rows(unknowns.start, shape, first, last)[:, unknowns.free]
        if unknowns.priors and unknowns.priors.targets.ndim > 1:
            targets = rows(unknowns.priors.targets, (*curves.Y.shape[:-1], s.priors), first, last)
            s.targets[:count] = targets - priors.constant_part(unknowns)
        if T is not None:
            s.T[:count] = (T if curves.parts == 1 else np.tile(T, 2)).reshape(count, -1)
        if curves.sigma_t:
            s.sigma_t[:count] = curves.side_by_side(curves.sigma_t, first, last).reshape(count, -1)
        self.first = first
        s.count = count
        return Y, spread

    def run(self, purpose: int = loop.FIT) -> None:
        """Work through the chunk."""
        s = self.s
        s.curve = 0
        s.purpose = purpose
        self.call(loop.ADVANCE)

    def call(self, compiled: Any) -> None:
        if self._is_large:
            with blas_limit(self.s.n):
                compiled(self.s)
        else:
            compiled(self.s)
        if self.s.halt == codes.ABORTED:
            raise self.failure or RuntimeError("immopt's engine failed; the cause is printed above")

    def among_all(self, values: Array, others: Any) -> Array:
        """A vector over all parameters, with these values for the free ones."""
        if self._are_all_free:
            return values.copy()
        whole = np.full(self.s.parameters.size, others)
        whole[self.problem.unknowns.free] = values
        return whole

    def all_parameters(self, x: Array) -> Array:
        return self.among_all(x, self.s.parameters)

    def _answer(self) -> Generator[int, Any, None]:
        """The engine calls `send` through C. In a generator, even a Ctrl-C that falls on entry is inside the `try`."""
        s = self.s
        done = codes.DONE
        jacobian = float(codes.JACOBIAN)
        slot = _REQUEST
        try:
            # CPython 3.11 takes a signal at `continue` to come from before the loop.
            block = s.scalars
            answer = done
            while True:
                yield answer
                asked = block[slot]
                answer = done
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
            self.failure = interruption(error)
            s.halt = codes.ABORTED
        while True:
            yield codes.FAILED

    def _serve(self, request: int) -> None:
        s = self.s
        if request == codes.LINK:
            link = s.link
            part: Any = self.problem.noise.routine if link == codes.TO_LOSS else routine(ROUTINES[link])
            s.links[link] = part.address
            if link == codes.TO_SEARCH:
                self.prepare_search()
            elif link == codes.TO_DIAGNOSIS:
                self.guard_calls()
        elif request == codes.ATTEND:
            now = perf_counter()
            self._work = 2 + int(self._work * min(4.0, SLICE / (now - self._attended + 1e-9)))
            if s.integrates:
                self._work = min(self._work, _SOLUTIONS)
            s.countdown = self._work
            self._attended = now
            if self.attend:
                self.attend(self)
        elif request == codes.ITERATION:
            if self.watch and self.watch(self.problem.unknowns.public(self.all_parameters(s.x))):
                s.halt = codes.CALLBACK
        elif request == codes.SIGMA:
            sigma.answer(s, self.problem.noise)
        elif request == codes.PRIORS:
            priors.linearize(s, self.problem.unknowns, self.all_parameters(s.xnew))
        elif request == codes.DELEGATE and self.delegate:
            self.delegate(self)
        else:
            self.serve_more(request)

    def serve_more(self, request: int) -> None:
        """For workers that make the cost and the triangle themselves."""

    def prepare_search(self) -> None:
        """Tell the search what is known of the parameters, and where the predictors are."""
        from immopt.fitting.execution import hints

        self.guard_calls()
        s = self.s
        unknowns = self.problem.unknowns
        s.known[:] = [j not in unknowns.unstarted for j in unknowns.free]
        if s.source != codes.REDUCED and (found := setup.like_terms(self.problem, self.evaluator)):
            s.term_count = len(found.terms)
            s.term_width = len(found.terms[0])
            s.term_places[: s.term_count * s.term_width] = np.ravel(found.terms)
        self.delegate = self.sample(self) if self.sample else None
        s.sampled = self.delegate is not None
        if s.source == codes.TRACED:
            hints.read(self.evaluator.program, s)  # type: ignore[arg-type]
        elif s.source != codes.REDUCED:
            first = s.first_row
            count = min(len(s.t), s.axis_cells.size)
            if not count:
                axes = numeric_rows(self.curves.shared_t, self.points)[:SCALE_ROWS]
                count = len(axes)
                s.cells[first : first + count, : s.m] = np.tile(axes, self.curves.parts)
            s.axes = count
            s.axis_cells[:count] = range(first, first + count)
