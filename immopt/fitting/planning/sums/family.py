"""A sum of like terms with any number of them, and the engine's descents and searches on such a sum."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from immopt.compiler.jit import Array
from immopt.fitting.engine import descent, loop
from immopt.fitting.engine.search import policy
from immopt.fitting.engine.search.state import ANGLE, EXPLORE, EXTEND, POSITION
from immopt.fitting.execution.setup import Evaluator, like_terms
from immopt.fitting.execution.worker import Worker
from immopt.fitting.problem.data.curves import Curves
from immopt.fitting.problem.definition import Problem
from immopt.fitting.problem.noise.counts import Counts
from immopt.fitting.problem.noise.normal import Noise
from immopt.fitting.problem.options import Options
from immopt.fitting.problem.parameters.unknowns import Unknowns
from immopt.models import sums

_MOST_WORKERS = 8  # That are kept at a time.


class State(NamedTuple):
    """A sum that has been fitted roughly."""

    cost: float
    others: Array  # The free parameters that are no term's own.
    terms: Array  # A row for each.
    residuals: Any = None  # Weighted.
    triangle: Any = None  # Of the Jacobian, whose columns are the others and then the terms.
    effects: Any = None  # For each term, how much it counts at each point,
    extents: Any = None  # and over how many points its nonlinear parameters act.


class Family(contextlib.ExitStack):
    """Use it in a `with` block. Positions of parameters are those among the free ones."""

    def __init__(self, problem: Problem, curves: Curves, evaluator: Evaluator) -> None:
        super().__init__()
        unknowns = problem.unknowns
        found = like_terms(problem, evaluator)
        assert found
        self.problem = problem
        self.evaluator = evaluator
        self.sum = found
        self.places = np.array(found.terms)
        self.curves = dataclasses.replace(curves, sigma_t=(), sigma=None) if curves.sigma_t else curves
        self.others = [j for j in range(unknowns.free.size) if j not in self.places]
        self.start, self.lower, self.upper = (
            a[unknowns.free] for a in (unknowns.constants, unknowns.lower, unknowns.upper)
        )
        self.known = ~np.isin(unknowns.free, unknowns.unstarted)
        first = self.places[0]
        self.lower[first], self.upper[first] = self.lower[self.places].min(axis=0), self.upper[self.places].max(axis=0)
        self.known[first] &= self.known[self.places].all(axis=0) & ~np.ptp(self.start[self.places], axis=0).astype(bool)
        # The costs of other noise are on a scale of their own fit, and cannot be compared.
        is_comparable = isinstance(problem.noise, Counts) or bool(getattr(problem.noise, "gamma", None))
        self.noise = problem.noise if is_comparable else Noise(problem.noise.absolute)
        self.linear = np.zeros(first.size, bool)  # Among a term's parameters. The first search finds them.
        self.key = 0  # The one among those by which terms are put in order,
        self.is_shape = self.linear  # and the rest, but for phases.
        self.descents = self.evaluations = self.points = 0
        self._workers: dict[tuple[int, int], tuple[Worker, Any]] = {}

    @contextlib.contextmanager
    def near(self, shape: Array | None, factor: float) -> Iterator[None]:
        """Meanwhile every term's shape stays within a factor of this one."""
        before = (self.lower.copy(), self.upper.copy())
        first = self.places[0]
        if shape is not None:
            held = self.is_shape & (shape != 0)
            limits = np.clip(np.sort([shape / factor, shape * factor], axis=0), self.lower[first], self.upper[first])
            self.lower[first[held]], self.upper[first[held]] = limits[:, held]
        self._dismiss()
        yield
        self.lower, self.upper = before
        self._dismiss()

    def _dismiss(self) -> None:
        self.close()
        self._workers.clear()

    def _untraced(self, varied: list[int], others: Array, known: Array, new: int) -> Any:
        """The model of `terms`, whose known terms are computed once."""
        unknowns = self.problem.unknowns
        model = self.problem.given
        width = self.places.shape[1]
        values = unknowns.constants.copy()
        first = unknowns.free[self.places[0]]
        t = self.curves.first_t()
        values[unknowns.free[self.others]] = others

        def term(t: Any, own: Any) -> Any:
            values[first] = own
            return model.term(t, *values[list(model.places[0])])

        base = sum(term(t.copy(), own) for own in known)

        def partial(t: Any, *x: float) -> Any:
            values[unknowns.free[varied]] = x[: len(varied)]
            total = base + sum(term(t, own) for own in np.reshape(x[len(varied) :], (new, width)))
            if model.plus is None:
                return total
            return total + model.plus(t, *values[list(model.added)])

        return partial

    def _ready(self, others: Array, known: Array, terms: Array) -> tuple[Worker, list[int]]:
        """A worker that varies these terms, and which of the others it varies: with known terms, no common ones."""
        key = (len(known), len(terms))
        program = self.evaluator.program
        moving = [k for k, j in enumerate(self.others) if not (len(known) and j in self.sum.common)]
        varied = [self.others[k] for k in moving]
        places = [*varied, *self.places[0].tolist() * len(terms)]
        x = np.r_[others[moving], terms.ravel()]
        unstarted = tuple(k for k, j in enumerate(places) if not self.known[j] and (k >= len(varied) or not len(known)))
        names = tuple(f"x{k}" for k in range(x.size))
        limits = (self.lower[places], self.upper[places])
        unknowns = Unknowns(names, np.clip(x, *limits), np.arange(x.size), *limits, unstarted)
        model = None if program else self._untraced(varied, others, known, len(terms))
        evaluator = Evaluator()
        worker, built = self._workers.get(key, (None, None))
        if program:
            built = built or sums.rebuilt(program, self.sum, varied, *key)
            scalars = [*self.evaluator.scalars, *np.delete(others, moving).tolist(), *known.ravel().tolist()]
            evaluator = Evaluator(built, scalars, self.evaluator.rows)
        problem = Problem(model, model, unknowns, self.noise, Options(), self.problem.y_unit, self.problem.y_shape)
        if worker and program:
            worker.turn_to(problem, self.curves, evaluator)
        else:
            if len(self._workers) > _MOST_WORKERS or worker:
                self._dismiss()
            self._workers[key] = (worker := self.enter_context(Worker(problem, self.curves, evaluator))), built
        worker.load(0, 1)
        worker.run(loop.LOAD)
        worker.s.forgiving = True
        self.points = worker.s.points
        return worker, moving

    def _state(self, worker: Worker, cost: float, x: Array, others: Array, known: Array, moving: list[int]) -> State:
        self.evaluations += worker.s.evaluations
        others = others.copy()
        others[moving] = x[: len(moving)]
        return State(cost, others, np.vstack([known, x[len(moving) :].reshape(-1, self.places.shape[1])]))

    def searched(
        self, others: Array, known: Array, like: Array | None, evaluations: float, borrows: bool = False
    ) -> State:
        """With one more term, which is searched for beside the known ones. `like` is a term to begin with.

        If it `borrows` that one's shape, only its place is drawn.
        """
        start = self.start[self.places[0]] if like is None else np.where(self.linear, 0.0, like)
        worker, moving = self._ready(others, known, start[None])
        s = worker.s
        worker.prepare_search()
        s.known[len(moving) :] |= borrows & self.is_shape
        s.task = EXTEND if like is not None and self.linear.any() else EXPLORE
        s.maxeval = evaluations
        s.tried = 0
        worker.call(policy.SERVE)
        s.maxeval = math.inf
        self.descents = self.descents + s.tried
        if like is None:
            self.linear = s.linear[len(moving) :] != 0
            self.key = int(np.argmax(2 * (s.kind[len(moving) :] == POSITION) + ~self.linear - 3 * self.linear))
            self.is_shape = ~self.linear & (s.kind[len(moving) :] != ANGLE) & (np.arange(start.size) != self.key)
            self.is_shape &= s.kind[len(moving) :] != POSITION
        return self._state(worker, s.costs[0] if s.members else math.inf, s.ends[0], others, known, moving)

    def refined(self, others: Array, known: Array, terms: Array, trials: float) -> State:
        """After a rough descent in these terms. Without known ones, the state has its triangle and effects."""
        worker, moving = self._ready(others, known, terms)
        s = worker.s
        self.descents = self.descents + 1
        s.x0[:] = s.start
        s.most_trials = trials
        s.coarse = True
        worker.call(descent.DESCEND)
        found = self._state(worker, s.nr if s.started else math.inf, s.x, others, known, moving)
        if len(known) or not s.started:
            return found
        found = found._replace(residuals=s.r[: s.m].copy(), triangle=s.whole[:-1, :-1].copy())
        s.starts[0] = s.x
        worker.run(loop.DIFFERENTIATE)
        slopes = (s.jacobian if s.differenced else s.cells[: s.n])[len(moving) :, : s.m]
        squares = np.nan_to_num(slopes * s.w[: s.m]) ** 2
        shares = squares / (squares.sum(axis=1, keepdims=True) + 1e-300)
        shares = shares.reshape(*terms.shape, -1)
        points = np.arange(s.m)
        local = shares[:, ~self.linear].sum(axis=1) / max(np.sum(~self.linear), 1)
        return found._replace(
            effects=shares.mean(axis=1), extents=np.sqrt(abs(local @ points**2 - (local @ points) ** 2))
        )
