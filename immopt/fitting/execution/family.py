"""A sum of like terms with any number of them, and the engine's descents and searches on such a sum."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from immopt.compiler.jit import Array, Indices
from immopt.fitting.engine import codes, loop
from immopt.fitting.engine.search.state import ANGLE, EXPLORE, EXTEND, IF_NEEDED, POSITION
from immopt.fitting.execution import setup, slopes
from immopt.fitting.execution.evaluators import Evaluator, Traced
from immopt.fitting.execution.job import Job
from immopt.fitting.execution.monitor import LATE
from immopt.fitting.execution.plan import Plan
from immopt.fitting.execution.worker import Worker
from immopt.fitting.problem.data.arrays import Mask, Predictors, Values
from immopt.fitting.problem.definition import Problem
from immopt.fitting.problem.model import Model
from immopt.fitting.problem.noise.normal import Noise
from immopt.fitting.problem.parameters.unknowns import Unknowns
from immopt.models import sums
from immopt.models.machine.program import Program

_MOST_WORKERS = 8  # That are kept at a time.
_OVERHEAD = 400_000  # The work of Python around one descent or search.
_NOTHING = np.empty(0)


class BadData(ValueError):
    """The curve cannot be fitted at all. The engine's own fit will tell why."""


class State(NamedTuple):
    """A sum that has been fitted roughly. The last five are known only after a descent in all its terms."""

    cost: float
    others: Array  # The free parameters that are no term's own.
    terms: Array  # A row for each.
    residuals: Array = _NOTHING  # Weighted.
    triangle: Array = _NOTHING  # Of the Jacobian, whose columns are the others and then the terms.
    effects: Array = _NOTHING  # For each term, how much it counts at each point,
    extents: Array = _NOTHING  # and over how many points its nonlinear parameters act.
    values: Array = _NOTHING


class _Part(NamedTuple):
    """Some terms that are varied, beside others that are known."""

    others: Array
    known: Array
    terms: Array
    moving: list[int]  # Which of the others are varied too. With known terms, the common ones are not.


class Family(contextlib.ExitStack):
    """Use it in a `with` block. Positions of parameters are those among the free ones."""

    def __init__(self, job: Job, maxeval: float, most_work: float) -> None:
        super().__init__()
        found = job.evaluator.like_terms(job.problem)
        assert found
        self.job = job
        self.sum = found
        self.places = np.array(found.terms)
        self.maxeval = maxeval
        self.most_work = most_work
        self.curves = job.curves
        if job.curves.sigma_t:
            self.curves = dataclasses.replace(job.curves, sigma_t=(), sigma=None)
        noise = job.problem.noise
        self.noise = noise if noise.has_comparable_costs else Noise(noise.absolute)
        self._take_parameters(job.problem.unknowns)

        self.linear = np.zeros(self.places.shape[1], bool)  # Among a term's parameters. The first search finds them.
        self.key = 0  # The one among those by which terms are put in order,
        self.is_shape = self.linear  # and the rest, but for phases.
        self.has_position = False  # The key is the place at which a term acts.
        self.descents = self.evaluations = self.points = 0
        self.counted = np.empty(0, int)  # The points that count, in the order of t.
        self.work = 0.0
        self._workers: dict[tuple[int, int], tuple[Worker, Program | None]] = {}

    def _take_parameters(self, unknowns: Unknowns) -> None:
        """The first term's places come to hold what is true of every term."""
        places = self.places
        first = places[0]
        self.others = np.setdiff1d(np.arange(unknowns.free.size), places).tolist()
        self.start = unknowns.constants[unknowns.free]
        self.lower = unknowns.lower[unknowns.free]
        self.upper = unknowns.upper[unknowns.free]
        self.lower[first] = self.lower[places].min(axis=0)
        self.upper[first] = self.upper[places].max(axis=0)
        self.known = ~np.isin(unknowns.free, unknowns.unstarted)
        self.known[first] = self.known[places].all(axis=0) & (np.ptp(self.start[places], axis=0) == 0)

    @property
    def is_late(self) -> bool:
        return self.job.monitor.deadline.used(searching=True) >= LATE

    @property
    def is_spent(self) -> bool:
        return self.evaluations >= self.maxeval or self.work >= self.most_work or self.is_late

    @contextlib.contextmanager
    def near(self, shape: Array | None, factor: float) -> Iterator[None]:
        """Meanwhile every term's shape stays within a factor of this one."""
        lower = self.lower.copy()
        upper = self.upper.copy()
        first = self.places[0]
        if shape is not None:
            held = self.is_shape & (shape != 0)
            limits = np.clip(np.sort([shape / factor, shape * factor], axis=0), lower[first], upper[first])
            self.lower[first[held]], self.upper[first[held]] = limits[:, held]
        self._dismiss()
        yield
        self.lower = lower
        self.upper = upper
        self._dismiss()

    def _dismiss(self) -> None:
        self.close()
        self._workers.clear()

    def _part(self, others: Array, known: Array, terms: Array) -> _Part:
        moving = [k for k, j in enumerate(self.others) if not (len(known) and j in self.sum.common)]
        return _Part(others, known, terms, moving)

    def _unknowns(self, part: _Part) -> Unknowns:
        """The moving others, and then the terms. Beside known terms, the others have their starts."""
        varied = [self.others[k] for k in part.moving]
        places = varied + self.places[0].tolist() * len(part.terms)
        lower = self.lower[places]
        upper = self.upper[places]
        start = np.clip(np.r_[part.others[part.moving], part.terms.ravel()], lower, upper)
        first_open = len(varied) if len(part.known) else 0
        unstarted = tuple(k for k, j in enumerate(places) if not self.known[j] and k >= first_open)
        names = tuple(f"x{k}" for k in range(start.size))
        return Unknowns(names, start, np.arange(start.size), lower, upper, unstarted)

    def _called(self, part: _Part) -> Model:
        """The part as a model that Python calls. Its known terms are computed once."""
        model = self.job.problem.model
        unknowns = self.job.problem.unknowns
        own = unknowns.free[self.places[0]]
        varied = unknowns.free[[self.others[k] for k in part.moving]]
        values = unknowns.constants.copy()
        values[unknowns.free[self.others]] = part.others

        def term(t: Predictors, parameters: Array) -> Values:
            values[own] = parameters
            return model.term(t, values)

        base = sum(term(self.curves.first_t().copy(), parameters) for parameters in part.known)

        def partial(t: Predictors, *x: float) -> Values | float:
            values[varied] = x[: varied.size]
            terms = np.reshape(x[varied.size :], part.terms.shape)
            return base + sum(term(t, parameters) for parameters in terms) + model.background(t, values)

        return Model(partial)

    def _traced(self, part: _Part, whole: Traced, program: Program | None) -> Traced:
        varied = [self.others[k] for k in part.moving]
        program = program or sums.rebuilt(whole.program, self.sum, varied, len(part.known), len(part.terms))
        scalars = [*whole.scalars, *np.delete(part.others, part.moving).tolist(), *part.known.ravel().tolist()]
        return Traced(program, scalars, whole.rows)

    def _ready(self, part: _Part) -> Worker:
        """A worker that has loaded the curve, and varies this part."""
        job = self.job
        key = len(part.known), len(part.terms)
        worker, program = self._workers.get(key, (None, None))
        unknowns = self._unknowns(part)
        model = job.problem.model
        evaluator: Evaluator = Evaluator(None)
        if isinstance(job.evaluator, Traced):
            evaluator = self._traced(part, job.evaluator, program)
        else:
            model = self._called(part)
        problem = Problem(model, unknowns, self.noise, y_unit=job.problem.y_unit, y_shape=job.problem.y_shape)

        if worker is None or program is None:
            if worker or len(self._workers) > _MOST_WORKERS:
                self._dismiss()
            worker = self.enter_context(Worker(problem, self.curves, evaluator))
            self._workers[key] = worker, evaluator.program
        is_linear = evaluator.is_linear(unknowns.free.size) and not self.noise.routine
        plan = Plan(
            mode=IF_NEEDED,
            given=is_linear or not unknowns.unstarted,
            maxeval=float(max(self.maxeval - self.evaluations, 1)),
            most_work=float(self.most_work - self.work),
        )
        worker.begin(problem, self.curves, evaluator, plan, job.monitor)
        worker.load(0, 1)
        worker.run(loop.LOAD)
        if worker.s.stop == codes.BAD_DATA:
            raise BadData
        worker.s.forgiving = True
        self.points = worker.s.points
        if not self.counted.size:
            self.counted = self._in_order(worker.w != 0)
        return worker

    def _in_order(self, counts: Mask) -> Indices:
        points = self.curves.points
        order = self.job.problem.order(self.curves.first_t(), points)
        if order is None:
            order = np.arange(points)
        order = self.curves.for_all_parts(order)
        return order[counts[order]]

    def _charge(self, worker: Worker) -> None:
        self.evaluations += worker.s.evaluations
        self.work += worker.s.work + _OVERHEAD
        self.job.monitor.progress.advance(worker.s.evaluations)

    def _state(self, part: _Part, cost: float, x: Array) -> State:
        count = len(part.moving)
        others = part.others.copy()
        others[part.moving] = x[:count]
        return State(cost, others, np.vstack([part.known, x[count:].reshape(part.terms.shape)]))

    def _learn_roles(self, worker: Worker, first: int) -> None:
        """From the search for the first term, whose parameters begin at this place."""
        kinds = worker.s.kind[first:]
        self.linear = worker.s.linear[first:] != 0
        is_position = kinds == POSITION
        self.has_position = bool(is_position.any())
        self.key = int(np.argmax(2 * is_position + ~self.linear - 3 * self.linear))
        self.is_shape = ~self.linear & ~is_position & (kinds != ANGLE) & (np.arange(kinds.size) != self.key)

    def searched(
        self, others: Array, known: Array, like: Array | None, evaluations: float, borrows: bool = False
    ) -> State:
        """With one more term, which is searched for beside the known ones. `like` is a term to begin with.

        If it `borrows` that one's shape, only its place is drawn.
        """
        start = self.start[self.places[0]] if like is None else np.where(self.linear, 0.0, like)
        if self.is_spent:
            return State(math.inf, others, known)
        part = self._part(others, known, start[None])
        worker = self._ready(part)
        s = worker.s
        worker.prepare_search()
        s.known[len(part.moving) :] |= borrows & self.is_shape
        s.task = EXTEND if like is not None and self.linear.any() else EXPLORE
        s.maxeval = min(evaluations, s.maxeval)
        worker.call(setup.routine(codes.TO_SEARCH))

        self.descents += s.tried
        self._charge(worker)
        if like is None:
            self._learn_roles(worker, len(part.moving))
        return self._state(part, s.costs[0] if s.members else math.inf, s.ends[0])

    def refined(self, others: Array, known: Array, terms: Array, trials: float) -> State:
        """After a rough descent in these terms."""
        part = self._part(others, known, terms)
        worker = self._ready(part)
        s = worker.s
        s.x0[:] = s.start
        s.most_trials = trials
        s.coarse = True
        worker.call(setup.routine(codes.TO_DESCENT))

        self.descents += 1
        self._charge(worker)
        found = self._state(part, s.nr if s.started else math.inf, s.x)
        if len(known) or not s.started:
            return found
        found = found._replace(residuals=worker.r.copy(), triangle=s.whole[:-1, :-1].copy())
        return self._with_effects(found, worker)

    def _with_effects(self, state: State, worker: Worker) -> State:
        worker.s.starts[0] = worker.s.x
        found = slopes.of_worker(worker)
        J = found.by_parameter[state.others.size :]
        self.evaluations += worker.s.evaluations
        squares = np.nan_to_num(J * worker.w) ** 2
        shares = squares / (squares.sum(axis=1, keepdims=True) + 1e-300)
        shares = shares.reshape(*state.terms.shape, -1)

        points = np.arange(worker.w.size)
        local = shares[:, ~self.linear].sum(axis=1) / max(np.sum(~self.linear), 1)
        extents = np.sqrt(abs(local @ points**2 - (local @ points) ** 2))
        return state._replace(effects=shares.mean(axis=1), extents=extents, values=found.values.copy())
