"""Parameters that all curves share.

For given values of those, each curve's own are fitted apart. What is left of the curve's triangle, once its own
columns are eliminated, tells how its misfit depends on the shared ones. The engine descends on the sum of those, so
an iteration is one pass over the curves, and on a Dask array one reduction over its blocks.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from immopt.compiler.jit import Array
from immopt.fitting.engine import codes
from immopt.fitting.engine.covariance import TELLING
from immopt.fitting.execution import cache, elimination, lazy
from immopt.fitting.execution.elimination import Elimination, Sums
from immopt.fitting.execution.evaluators import Evaluator, NoModel
from immopt.fitting.execution.job import Job
from immopt.fitting.execution.monitor import Halt, Monitor
from immopt.fitting.execution.solutions import Pooled, Solutions, Table, is_fitted, is_success, leave_unfitted
from immopt.fitting.execution.tiles import NO_CURVE, Reduced
from immopt.fitting.planning import budget as budgets
from immopt.fitting.planning import sums
from immopt.fitting.planning.request import Request, Step
from immopt.fitting.problem.data.arrays import is_lazy
from immopt.fitting.problem.data.curves import Curves, in_memory
from immopt.fitting.problem.definition import Problem
from immopt.fitting.problem.noise.normal import Noise
from immopt.fitting.problem.parameters.unknowns import Unknowns

_SAMPLE = 48  # Curves on which starts for the shared values are tried,
_GUESSES = 6  # and curves that each suggest one.
_WARM_TRIALS = 40.0  # For a curve's own parameters, from their values in the last pass.
_PURGES = 6  # Times that curves without a fit are left out, or priors weighted, and the rest fitted again.
_PRECISION = 1e-13  # Of a sum of costs, each of which has converged only so far.
_STEADY = 1e-5  # Of the pooled noise, by which priors are weighted.

Solve = Callable[[Problem, Curves, Request], Solutions]


class _Outer(Reduced):
    """The engine, on the shared values alone."""

    def __init__(self, problem: Problem, reduce: Callable[[Array], tuple[float, Array]]) -> None:
        self._no_model = NoModel(Evaluator(None), 1)
        super().__init__(problem, self._no_model)
        self._reduce = reduce

    def reduce(self, x: Array) -> tuple[float, Array]:
        return self._reduce(x)

    def descend(self, problem: Problem, sums: Sums, maxeval: float) -> Table:
        """Returns the row of its outcome."""
        job = Job(problem, NO_CURVE, self._no_model, Monitor())
        plan = budgets.plan(job, budgets.Budget(maxeval))._replace(warm=True)
        self.begin(problem, NO_CURVE, self._no_model, plan, job.monitor)
        self.load_parameters(0, 1)
        self.s.size = math.sqrt(sums.squares)
        self.s.points = sums.points
        self.s.least_precision = _PRECISION
        self.run()
        return self.table[0].copy()


class _Descent:
    """The fit of all curves from one start of the shared values. `table` and `sums` are those at `x`."""

    x: Array
    table: Table = None
    sums: Sums
    stop = codes.TOO_FEW

    def __init__(self, solve: Solve, problem: Problem, curves: Curves, request: Request) -> None:
        self.solve = solve
        self.problem = problem
        self.curves = curves
        self.request = request
        self.rows = Elimination(problem.unknowns)
        self.priors = problem.unknowns.priors
        if self.priors:
            own = np.setdiff1d(self.rows.own, problem.unknowns.held).tolist()
            self.priors = self.priors.shared_out([*own, *problem.unknowns.related], curves.count)

    def _pass(self, starts: Array, warm: bool, search: bool | None, final: bool = False) -> Table:
        """Fit each curve's own parameters."""
        problem = self.problem
        unknowns = problem.unknowns.holding(*self.rows.shared.tolist())
        unstarted = () if warm else tuple(j for j in unknowns.unstarted if j in self.rows.own)
        problem = replace(
            problem,
            unknowns=replace(unknowns, start=starts, unstarted=unstarted, priors=self.priors),
            noise=replace(problem.noise, absolute=True),
            options=problem.options._replace(search=search),
        )
        trials = _WARM_TRIALS if warm and search is False else None
        request = replace(
            self.request,
            step=Step.REFIT,
            keeps_details=True,
            evaluator=None,
            warm=warm,
            trials=trials,
            intermediate=not final,
        )
        request.monitor.progress.restart()
        table = self.solve(problem, self.curves, request).table
        return table.persist() if is_lazy(table) else table

    def _sums(self, table: Table, for_errors: bool = False) -> Sums:
        return Sums.of_all(lazy.of_each_block(functools.partial(self.rows.sums, for_errors), table))

    def _again(
        self, x: Array, purge: bool = False, search: bool | None = False, final: bool = False
    ) -> tuple[Table, Sums]:
        """A curve whose last parameters are impossible with these shared values is searched anew."""
        if self.request.monitor.is_over:
            raise Halt
        starts = self.rows.starts(x, purge, self.table)
        table = self._pass(starts, True, search, final)
        is_lost = table["stop"] == codes.BAD_MODEL
        if is_lost.any():
            is_own = ~np.isin(np.arange(starts.shape[-1]), self.rows.shared)
            found = self._pass(np.where(is_lost[..., None] | is_own, starts, np.nan), True, True, final)
            table = lazy.blockwise(elimination.mended, table, found)
        table = lazy.blockwise(elimination.with_earlier_stops, table, self.table)
        sums = self._sums(table)
        if sums.cut:
            raise Halt
        return table, sums

    def _leverages(self) -> Array:
        """Of each prior, on the shared parameters."""
        priors = self.problem.unknowns.priors
        if not priors or not self.priors:
            return np.zeros(0)
        rows = priors.rows[~priors.rows[:, self.rows.own].any(axis=1)][:, self.rows.shared]
        triangle = np.nan_to_num(self.sums.triangle[:-1, :-1])
        lengths = np.linalg.norm(triangle, axis=0) + 1e-300
        shares = self.priors.scale * rows / lengths @ np.linalg.pinv(triangle / lengths)
        return np.minimum(np.sum(shares**2, axis=1), 1.0)

    def _freedom(self, rank: int) -> float:
        """Of the pooled noise, if so many shared parameters are determined, by the data or by priors."""
        return self.sums.freedom - rank + float(self._leverages().sum())

    def _weigh_priors(self) -> bool:
        """By the pooled noise, unless that is known. Returns whether it has changed."""
        if not self.priors or not self.sums.fitted or self.problem.unknowns.priors.scale:  # type: ignore[union-attr]
            return False
        before = self.priors.scale
        scale = math.sqrt(self.sums.rss / max(self._freedom(self.rows.shared.size), 1))
        self.priors = self.priors._replace(scale=scale)
        self.table, self.sums = self._again(self.x)
        return abs(scale - before) > _STEADY * scale

    def begin(self, x: Array) -> "_Descent":
        unknowns = self.problem.unknowns
        values = np.zeros(len(unknowns.names))
        values[self.rows.shared] = self.x = x
        is_shared = np.isin(np.arange(values.size), self.rows.shared)
        starts = np.where(is_shared, values, unknowns.start)
        self.table = self._pass(starts, self.request.warm, self.problem.options.search)
        self.sums = self._sums(self.table)
        if self.sums.cut:
            raise Halt
        self._weigh_priors()
        return self

    def _reduce(self, x: Array) -> tuple[float, Array]:
        if np.array_equal(x, self.x):
            return math.sqrt(self.sums.rss), self.sums.triangle
        table, sums = self._again(x)
        if sums.fitted < self.sums.fitted:
            return math.inf, sums.triangle
        if sums.rss <= self.sums.rss * (1 + _PRECISION):
            self.x = x
            self.table = table
            self.sums = sums
        return math.sqrt(sums.rss), sums.triangle

    def _outer(self, maxeval: float) -> Table:
        unknowns = self.problem.unknowns
        shared = self.rows.shared
        names = tuple(unknowns.names[j] for j in shared)
        alone = Unknowns(names, self.x, np.arange(shared.size), unknowns.lower[shared], unknowns.upper[shared])
        options = self.problem.options._replace(search=False, maxeval=maxeval)
        problem = Problem(self.problem.model, alone, Noise(True), options)
        with _Outer(problem, self._reduce) as outer:
            return outer.descend(problem, self.sums, maxeval)

    def descend(self) -> "_Descent":
        options = self.problem.options
        for left in range(_PURGES, -1, -1):
            if not self.sums.fitted:
                break
            outcome = self._outer(options.maxeval)
            self.stop = int(outcome["stop"])
            x = outcome["params"] if is_fitted(outcome) else self.x
            before = self.sums.rss
            self.table, self.sums = self._again(x, search=False if options.search is False else None)
            self.x = x
            purge = 0 < self.sums.failed < self.sums.fitted and left > 0 and self.request.step is Step.FIT
            if not purge and self.sums.rss >= before * (1 - 1e-9) and not self._weigh_priors():
                break
            self.table, self.sums = self._again(x, purge)
        return self

    @property
    def merit(self) -> tuple[int, float]:
        """Lower is better."""
        return self.sums.failed - self.sums.fitted, self.sums.rss

    def finish(self) -> Solutions:
        noise = self.problem.noise
        if not self.sums.fitted:
            return Solutions(self.problem, self.table, pooled=Pooled())
        if noise.weighs_errors_apart and not self.request.monitor.is_over:
            self.table = self._again(self.x, final=True)[0]
        self.sums = self._sums(self.table, True)
        outcome = self._outer(0.0)

        rank = int(outcome["rank"])
        freedom = self._freedom(rank)
        dof = self.sums.dof - rank + int(np.count_nonzero(self._leverages() >= TELLING))
        deviation = math.inf
        if noise.absolute or dof > 0:
            deviation = 1.0 if noise.absolute else math.sqrt(self.sums.rss / freedom)
        known = deviation if self.stop > 0 else math.inf
        errors = known * outcome["stderr"] if known < math.inf else np.full(self.x.size, np.inf)
        root = outcome["root"][:, :rank] * (known if known < math.inf else 0.0)
        table = lazy.blockwise(functools.partial(self.rows.finish, root, errors, known, self.stop), self.table)
        return Solutions(self.problem, table, pooled=Pooled(self.sums.rss, dof, freedom, deviation, root))


def _apart(problem: Problem) -> Problem:
    return problem.with_unknowns(shared=0)


def _with_grown_starts(solve: Solve, problem: Problem, curves: Curves, request: Request) -> Problem:
    """A sum of many terms is too hard for the engine's search, so each curve is first fitted apart."""
    unknowns = problem.unknowns.take(curves.shape, 0).alone()
    first = replace(problem, unknowns=unknowns)
    one = curves.one(0)
    if not sums.grows_first(Job(first, one, cache.evaluator(first, one), request.monitor)):
        return problem
    starts = in_memory(solve(_apart(problem), curves, request).table)["params"]
    return problem.with_unknowns(start=starts, unstarted=())


def _guess(solve: Solve, problem: Problem, curves: Curves, request: Request) -> Array:
    """A start for the shared values: the best of what some curves, fitted apart, suggest."""
    chosen = np.unique(np.linspace(0, curves.count - 1, _SAMPLE).astype(int))
    problem = replace(problem, unknowns=problem.unknowns.take(curves.shape, chosen))
    sample = curves.take(chosen)
    request = replace(request, monitor=request.monitor.for_next_curve())
    shared = Elimination(problem.unknowns).shared

    apart = replace(_apart(problem), options=problem.options._replace(search=True))
    table = solve(apart, sample, replace(request, step=Step.REFIT)).table
    is_sound = is_success(table["stop"])
    found = table["params"][is_sound if is_sound.any() else is_fitted(table)][:, shared]
    guesses = [problem.unknowns.constants[shared]]
    if len(found):
        guesses += [np.median(found, axis=0), *found[np.unique(np.linspace(0, len(found) - 1, _GUESSES).astype(int))]]

    try:
        begun = [_Descent(solve, problem, sample, request).begin(x) for x in guesses]
        begun.sort(key=lambda descent: (-descent.sums.fitted, descent.sums.rss))
        ended = [descent.descend() for descent in begun[:2]]
    except Halt:
        return guesses[min(1, len(found))]
    return min(ended, key=lambda descent: (descent.stop not in codes.SUCCESSES, descent.merit)).x


def _cut_short(descents: list[_Descent], monitor: Monitor) -> Solutions:
    """A callback wants no result. When time has run out, the best so far is the result."""
    best = min((descent for descent in descents if descent.table is not None), key=lambda descent: descent.merit)
    if monitor.was_stopped:
        leave_unfitted(best.table.reshape(-1), slice(None), codes.CALLBACK)
        return Solutions(best.problem, best.table, pooled=Pooled())
    best.stop = codes.OUT_OF_TIME
    return best.finish()


def fit(solve: Solve, problem: Problem, curves: Curves, request: Request) -> Solutions:
    """From the user's start of the shared values; and from a guess if there is none, or if that fit fails."""
    if problem.unknowns.unstarted and request.step is Step.FIT:
        problem = _with_grown_starts(solve, problem, curves, request)
    unknowns = problem.unknowns
    search = problem.options.search
    shared = Elimination(unknowns).shared
    descents: list[_Descent] = []

    def descend_from(x: Array) -> _Descent:
        descents.append(_Descent(solve, problem, curves, request))
        return descents[-1].begin(x).descend()

    try:
        best = None
        if search is False or set(shared.tolist()).isdisjoint(unknowns.unstarted):
            starts = unknowns.start.reshape(-1, len(unknowns.names))[:, shared]
            best = descend_from(np.ma.median(np.ma.masked_invalid(starts), axis=0).filled(np.nan))
        if best is None or search or (search is None and best.sums.fitted and best.stop not in codes.SUCCESSES):
            other = descend_from(_guess(solve, problem, curves, request))
            if best is None or other.merit < (best.merit[0], best.merit[1] * (1 - 1e-6)):
                best = other
        return best.finish()
    except Halt:
        return _cut_short(descents, request.monitor)
