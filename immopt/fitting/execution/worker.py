"""One thread's engine: it loads curves into a state, runs it, and answers the engine's requests."""

import contextlib
import functools
from collections.abc import Callable, Generator
from time import perf_counter
from typing import Self

import numpy as np

from immopt.base.threads import one_blas_thread
from immopt.compiler.interrupts import interruption
from immopt.compiler.jit import ENABLED, Array, Routine, RoutinePointer, pointer_address
from immopt.fitting.engine import codes, loop, record
from immopt.fitting.engine.loading import Batch
from immopt.fitting.execution import priors, setup, sigma
from immopt.fitting.execution.calls import Calls
from immopt.fitting.execution.evaluators import Evaluator
from immopt.fitting.execution.monitor import Monitor, wants_to_stop
from immopt.fitting.execution.plan import ENGINE_FIELDS, Plan
from immopt.fitting.execution.solutions import Points, Table
from immopt.fitting.execution.timekeeping import Timekeeper
from immopt.fitting.problem.data.curves import Chunk, Curves, rows
from immopt.fitting.problem.definition import Problem
from immopt.linalg import lapack

_SETTINGS = Batch.positions((*ENGINE_FIELDS, "absolute", "omit", "watch", "tolx"))
_REQUEST = Batch.slots["request"]
_UNLIMITED = contextlib.nullcontext()


@functools.lru_cache(maxsize=64)
def _as_array(numbers: tuple[float, ...]) -> Array:
    """NumPy takes as long to convert these as the engine takes for an iteration."""
    return np.array(numbers, float)


def _load_limit(target: Array, limit: Array | float, first: int, last: int) -> None:
    """The limit is one for all curves, or an array with an entry for each."""
    if isinstance(limit, float):
        target.fill(limit)
    else:
        target[: last - first] = limit[first:last]


def blas_limit(n: int) -> contextlib.AbstractContextManager[None]:
    """For a fit of n parameters. BLAS's threads gain nothing on its small blocks, and on a busy machine they wait for
    each other so long that the fit can take over ten times as long."""
    if n + 1 < lapack.LARGE:
        return _UNLIMITED
    lapack.load()
    return one_blas_thread()


class Worker:
    """Use it in a `with` block, and `begin` each task. `size` is the most curves in a chunk."""

    state_class: type[Batch] = Batch
    blank: memoryview | None = None  # The state as it was made, if the worker is to be reused.

    # Of the present task.
    problem: Problem
    curves: Curves
    evaluator: Evaluator
    plan: Plan
    monitor: Monitor
    calls: Calls | None = None
    report: Callable[["Worker"], None] | None = None  # Called now and then. It may raise.
    sampler: Callable[["Worker"], Callable[["Worker"], None] | None] | None = None  # It makes the `delegate`,
    delegate: Callable[["Worker"], None] | None = None  # which serves the search on a sample of the points.
    failure: BaseException | None = None  # What ends the run.
    first = 0  # The curve that the chunk begins with.

    def __init__(
        self, problem: Problem, curves: Curves, evaluator: Evaluator, size: int = 1, details: bool = False
    ) -> None:
        self.s = s = setup.new_state(self.state_class, problem, curves, evaluator, size, details)
        # Without the padding. Slicing anew would slow a small fit.
        self.y = s.y[: s.m]
        self.w = s.w[: s.m]
        self.values = s.values[: s.m]
        self.r = s.r[: s.m]
        # With an axis over the two parts of complex data, which have the same sigma and t.
        self._sigma = s.sigma.reshape(len(s.sigma), curves.parts, curves.points)
        self._own_t = s.T.reshape(len(s.T), len(s.t), curves.parts, curves.points)
        self.table = s.out.view(record.dtype(s.parameters.size, s.n, details))[:, 0]
        self._first_countdown = s.countdown
        self._is_large = s.n + 1 >= lapack.LARGE
        self._are_all_free = s.free.tolist() == list(range(s.parameters.size))
        self._least_tolerance = 10 * float(s.least_precision) if s.integrates else 0.0

    def __enter__(self) -> Self:
        self._answers = self._answer()
        next(self._answers)
        self._pointer = RoutinePointer(self._answers.send)
        self.s.python = pointer_address(self._pointer)
        for integrator in self.s.integrators if ENABLED else ():  # The interpreter sees to Ctrl-C by itself.
            integrator.attend = self.s.python
            integrator.owner = self.s.address
        return self

    def __exit__(self, *exception: object) -> None:
        self._answers.close()
        del self._answers, self._pointer
        self._end_calls()

    def _end_calls(self) -> None:
        if self.calls:
            self.calls.close()
            self.calls = None

    def begin(self, problem: Problem, curves: Curves, evaluator: Evaluator, plan: Plan, monitor: Monitor) -> None:
        """Take a task that has the state's shape. In a reused worker nothing of the last one remains."""
        s = self.s
        unknowns = problem.unknowns
        if self.blank:
            s.scalars[:] = self.blank
        self.problem = problem
        self.curves = curves
        self.evaluator = evaluator
        self.plan = plan
        self.monitor = monitor
        self._began = perf_counter()
        self._keeper: Timekeeper | None = None
        self.reported = 0  # The evaluations that a progress bar has been told of.

        tolerance = max(problem.options.tol, self._least_tolerance)
        is_watched = monitor.per_iteration is not None
        omit = curves.nan_policy == "omit"
        settings = (*plan[: len(ENGINE_FIELDS)], problem.noise.absolute, omit, is_watched, tolerance)
        s.block[_SETTINGS] = _as_array(settings)  # type: ignore[arg-type]
        s.parameters[...] = constants = unknowns.constants
        s.starts[...] = self._of_free(constants)
        s.lower[...] = self._of_free(unknowns.lower)
        s.upper[...] = self._of_free(unknowns.upper)
        if unknowns.held:
            s.held[:] = [j in unknowns.held for j in unknowns.free.tolist()]
        if unknowns.priors:
            priors.install(s, unknowns)
        evaluator.load(s, curves)
        problem.noise.install(s, curves)

        if evaluator.calls_python:
            self._end_calls()
            self.calls = Calls(s, problem, curves)
            if plan.guarded:
                self._guard_calls()

    def forget(self) -> None:
        """Let go of the user's model and data."""
        del self.problem, self.curves, self.evaluator, self.monitor
        self.report = self.sampler = self.delegate = self._keeper = None
        self._end_calls()

    def _of_free(self, values: Array) -> Array:
        return values if self._are_all_free else values[..., self.s.free]

    def all_parameters(self, x: Array) -> Array:
        """With these values for the free ones."""
        if self._are_all_free:
            return x.copy()
        whole = self.s.parameters.copy()
        whole[self.s.free] = x
        return whole

    def load(self, first: int, last: int) -> Chunk:
        """Put a chunk into the state."""
        s = self.s
        curves = self.curves
        count = last - first
        Y, spread, T = chunk = curves.chunk(first, last)
        s.Y[:count] = curves.whitening(Y) if curves.whitening else Y
        if spread is not None:
            self._sigma[:count] = spread[: len(self._sigma), None]
        if T is not None:
            self._own_t[:count] = T[:, :, None]
        if curves.sigma_t:
            s.sigma_t[:count] = curves.side_by_side(curves.sigma_t, first, last).reshape(count, -1)
        if not curves.is_in_order:
            self._load_order(T)
        self.load_parameters(first, last)
        return chunk

    def load_parameters(self, first: int, last: int) -> None:
        """The starts, priors and limits of a chunk."""
        s = self.s
        unknowns = self.problem.unknowns
        count = last - first
        if unknowns.start.ndim > 1:
            shape = (*self.curves.shape, len(unknowns.names))
            s.starts[:count] = self._of_free(rows(unknowns.start, shape, first, last))
        if unknowns.priors and unknowns.priors.targets.ndim > 1:
            targets = rows(unknowns.priors.targets, (*self.curves.shape, s.priors), first, last)
            s.targets[:count] = targets - priors.constant_part(unknowns)
        _load_limit(s.maxevals, self.plan.maxeval, first, last)
        _load_limit(s.most_works, self.plan.most_work, first, last)
        self.first = first
        s.count = count

    def _load_order(self, T: Array | None) -> None:
        """In which the engine looks for a trend."""
        curves = self.curves
        order = None
        if T is None:
            order = self.problem.order(curves.shared_t, curves.points)
        elif not curves.several and np.count_nonzero(T[:, 0, 1:] < T[:, 0, :-1]):
            order = T[:, 0].argsort(kind="stable")
        self.s.is_shuffled = order is not None
        if order is not None:
            self.s.sequence[: order.size // curves.points] = curves.for_all_parts(order)

    def run(self, purpose: int = loop.FIT) -> None:
        """Work through the chunk."""
        s = self.s
        s.curve = 0
        s.purpose = purpose
        self.call(loop.ADVANCE)

    def call(self, compiled: Routine) -> None:
        if self._is_large:
            with blas_limit(self.s.n):
                compiled(self.s)
        else:
            compiled(self.s)
        if self.s.halt == codes.ABORTED:
            raise self.failure or RuntimeError("immopt's engine failed; the cause is printed above")

    @property
    def error(self) -> Exception | None:
        return self.calls.error if self.calls else None

    def rows(self) -> Table:
        """A copy of the table. NumPy would copy it field by field, which is slow."""
        return np.frombuffer(bytearray(self.s.out), self.table.dtype)

    def points(self) -> Points:
        """Of the curve that was run last. If it has no fit, the weighted residuals are those of the last trial."""
        s = self.s
        if not s.started:
            return Points(self.y.copy(), s.rnew[: s.m].copy(), self.w.copy())
        weights = self.w.copy() if s.has_loss or s.points < self.y.size else None
        fitted_t = s.fitted_t[:, : s.m].copy() if self.curves.sigma_t else None
        return Points(self.y - self.values, -self.r, weights, fitted_t)

    # What follows answers the engine.

    def _answer(self) -> Generator[int, object, None]:
        """The engine calls `send` through C. In a generator, even a Ctrl-C that falls on entry is inside the `try`."""
        s = self.s
        done = codes.DONE
        jacobian = float(codes.JACOBIAN)
        try:
            block = s.scalars
            answer = done  # CPython 3.11 takes a signal at `continue` to come from before the loop.
            while True:
                yield answer
                asked = block[_REQUEST]
                if asked > jacobian:
                    self._serve(int(asked))
                    answer = codes.FAILED if s.halt else done
                    continue
                assert self.calls
                try:
                    self.calls.evaluate(asked == jacobian)
                    self.calls.has_answered = True
                    answer = done
                except Exception as error:
                    answer = self.calls.forgive(error)
        except GeneratorExit:
            raise
        except BaseException as error:
            self.failure = interruption(error)
            s.halt = codes.ABORTED
        while True:
            yield codes.FAILED

    def _serve(self, request: int) -> None:
        s = self.s
        if request == codes.ATTEND:
            self.attend()
        elif request == codes.LINK:
            self._link(s.link)
        elif request == codes.ITERATION:
            self._pass_iteration()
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

    def _link(self, link: int) -> None:
        routine = self.problem.noise.routine if link == codes.TO_LOSS else setup.routine(link)
        assert routine
        self.s.links[link] = routine.address
        if link == codes.TO_SEARCH:
            self.prepare_search()
        elif link == codes.TO_DIAGNOSIS:
            self._guard_calls()

    def _guard_calls(self) -> None:
        if self.calls and not self.calls.watchdog:
            evaluations = self.s.evaluations
            usual = (perf_counter() - self._began) / evaluations if evaluations else 0.0
            self.calls.guard(self.monitor.watchdog(usual), self.plan.guarded)

    def _pass_iteration(self) -> None:
        callback = self.monitor.per_iteration
        if callback and wants_to_stop(callback, self.problem.unknowns.public(self.all_parameters(self.s.x))):
            self.s.halt = codes.CALLBACK
            self.monitor.stop()

    def _timekeeper(self) -> Timekeeper:
        """A quick fit ends before it needs one."""
        if self._keeper is None:
            self._keeper = Timekeeper(self.monitor, self.curves.count > 1, self._began, self._first_countdown)
        return self._keeper

    def attend(self) -> None:
        """Python has its turn, so Ctrl-C works."""
        self.s.countdown = self._timekeeper().next_countdown()
        self.mind_the_time()
        if self.report:
            self.report(self)

    def mind_the_time(self) -> None:
        self._timekeeper().mind(self.s, self.first + self.s.curve)

    def prepare_search(self) -> None:
        """Tell the search what is known of the parameters."""
        s = self.s
        unknowns = self.problem.unknowns
        self._guard_calls()
        s.known[:] = [j not in unknowns.unstarted for j in unknowns.free.tolist()]
        if found := self.evaluator.like_terms(self.problem):
            s.term_count = len(found.terms)
            s.term_width = len(found.terms[0])
            s.term_places[: s.term_count * s.term_width] = np.ravel(found.terms)
        self.delegate = self.sampler(self) if self.sampler and self.plan.sample else None
        s.sampled = self.delegate is not None
        self.evaluator.describe(s, self.curves)
