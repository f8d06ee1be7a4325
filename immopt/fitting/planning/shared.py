"""Parameters that all curves share.

For given values of those, each curve's own are fitted apart. What is left of the curve's triangle, once its own
columns are eliminated, tells how its misfit depends on the shared ones. The engine descends on the sum of those, so
an iteration is one pass over the curves, and on a Dask array one reduction over its blocks.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from immopt.compiler.jit import Array
from immopt.fitting.engine import codes
from immopt.fitting.execution import lazy
from immopt.fitting.execution.chunks import solve_many
from immopt.fitting.execution.job import Job
from immopt.fitting.execution.layout import Layout
from immopt.fitting.execution.progress import Halt, Progress
from immopt.fitting.execution.tiles import Reduced, combine
from immopt.fitting.execution.worker import Worker
from immopt.fitting.problem.data.arrays import is_lazy
from immopt.fitting.problem.data.curves import Curves
from immopt.fitting.problem.definition import Problem
from immopt.fitting.problem.noise.counts import Counts
from immopt.fitting.problem.noise.normal import Noise
from immopt.fitting.problem.parameters.unknowns import Unknowns

# Curves on which starts for the shared values are tried, and curves that each suggest one.
_SAMPLE = 48
_GUESSES = 6
_WARM_TRIALS = 40  # For a curve's own parameters, from their values in the last pass.
_PURGES = 6  # Times that curves without a fit are left out, or priors weighted, and the rest fitted again.
_PRECISION = 1e-13  # Of a sum of costs, each of which has converged only so far.
_STEADY = 1e-5  # Of the pooled noise, by which priors are weighted.


class Pooled(NamedTuple):
    """What belongs to all curves."""

    names: tuple[str, ...]
    rss: float
    dof: int
    root: Any = None  # Of the shared parameters' covariance.


@dataclasses.dataclass
class _Hold:
    last: int
    warm: bool
    final: bool = False

    def __call__(self, worker: Worker) -> None:
        s = worker.s
        s.held[-self.last :] = 1
        s.warm = self.warm
        s.intermediate = not self.final
        if self.warm and worker.problem.options.search is False:
            s.trials = _WARM_TRIALS


class _Sums(NamedTuple):
    fitted: int
    failed: int
    rss: float
    dof: int
    points: int
    size: float
    triangle: Array


class _Descent:
    """The fit of all curves from one start of the shared values."""

    sums: _Sums

    def __init__(self, problem: Problem, curves: Curves, workers: int | None, progress: Progress) -> None:
        self.problem = problem
        self.curves = curves
        self.workers = workers
        self.progress = progress
        self.layout = Layout(problem.unknowns)
        self.lazy = is_lazy(curves.Y)
        self.priors = problem.unknowns.priors
        self.split = 0
        if self.priors:  # Each curve carries its share of a prior on shared parameters.
            split = ~self.priors.rows[:, [*self.layout.own, *problem.unknowns.related]].any(axis=1)
            shares = np.where(split, curves.count**-0.5, 1.0)
            self.split = int(split.sum())
            self.priors = self.priors._replace(
                rows=self.priors.rows * shares[:, None], targets=self.priors.targets * shares
            )

    def _blockwise(self, function: Callable[..., Array], width: int, *tables: Any) -> Any:
        if not self.lazy:
            return function(*tables)
        chunks = (*tables[0].chunks[:-1], (width,))
        return tables[0].map_blocks(function, *tables[1:], chunks=chunks, meta=np.empty((0,) * tables[0].ndim))

    def _pass(self, starts: Any, warm: bool, search: bool | None, final: bool = False) -> Any:
        unknowns = self.problem.unknowns
        curves = self.curves
        unstarted = () if warm else tuple(j for j in unknowns.unstarted if j in self.layout.own)
        problem = self.problem._replace(
            unknowns=unknowns._replace(start=starts, unstarted=unstarted, priors=self.priors),
            noise=dataclasses.replace(self.problem.noise, absolute=True),
            options=self.problem.options._replace(search=search),
        )
        hold = _Hold(unknowns.shared, warm, final)
        if self.lazy:
            return lazy.table(problem, curves, self.workers, hold).persist()
        job = Job(problem, curves)
        job.configure = hold
        table = solve_many(job, self.workers, Progress(job.count, False, self.progress.callback))
        return table.reshape(*curves.Y.shape[:-1], -1)

    def _sums(self, table: Any, for_errors: bool = False) -> _Sums:
        reduce = functools.partial(self.layout.reduce, for_errors)
        if self.lazy:
            import dask

            parts = np.array(dask.compute(*map(dask.delayed(reduce), table.to_delayed().flat)))
        else:
            parts = reduce(table)[None]
        stopped, fitted, failed, rss, dof, points, squares = parts[:, :7].sum(axis=0)
        if stopped:
            self.table = table
            raise Halt
        width = self.layout.shared.size + 1
        triangle = combine(parts[:, 7:].reshape(-1, width, width))
        return _Sums(
            int(fitted),
            int(failed),
            rss,
            int(dof - self.split * (fitted - 1)),
            int(points),
            math.sqrt(squares),
            triangle,
        )

    def _again(self, x: Array, purge: bool = False, search: bool | None = False, final: bool = False) -> Any:
        """A curve whose last parameters are impossible with these shared values is searched anew."""
        layout = self.layout
        width = self.table.shape[-1]
        starts = self._blockwise(functools.partial(layout.starts, x, purge), layout.count, self.table)
        table = self._pass(starts, True, search, final)
        if (table[..., layout.stop] == codes.BAD_MODEL).any():
            found = self._pass(self._blockwise(layout.lost, layout.count, starts, table), True, True, final)
            table = self._blockwise(layout.mend, width, table, found)
        return self._blockwise(layout.merge, width, table, self.table)

    def _weigh_priors(self) -> bool:
        """By the pooled noise, unless that is known. Returns whether it has changed."""
        if not self.priors or self.problem.noise.absolute or not self.sums.fitted:
            return False
        before = self.priors.scale
        scale = math.sqrt(self.sums.rss / max(self.sums.dof - self.layout.shared.size, 1))
        self.priors = self.priors._replace(scale=scale)
        self.table = self._again(self.x)
        self.sums = self._sums(self.table)
        return abs(scale - before) > _STEADY * scale

    def begin(self, x: Array) -> "_Descent":
        starts = self.problem.unknowns.start.copy()
        starts[..., self.layout.shared] = self.x = x
        self.table = self._pass(starts, False, self.problem.options.search)
        self.sums = self._sums(self.table)
        self._weigh_priors()
        return self

    def _reduce(self, x: Array) -> tuple[float, Array]:
        if np.array_equal(x, self.x):
            return math.sqrt(self.sums.rss), self.sums.triangle
        table = self._again(x)
        sums = self._sums(table)
        if sums.fitted < self.sums.fitted:
            return math.inf, sums.triangle
        if sums.rss <= self.sums.rss * (1 + _PRECISION):
            self.x = x
            self.table = table
            self.sums = sums
        return math.sqrt(sums.rss), sums.triangle

    def _outer(self, maxeval: float) -> Any:
        """The engine's state, after a descent on the shared values."""
        unknowns = self.problem.unknowns
        shared = self.layout.shared
        names = tuple(unknowns.names[j] for j in shared)
        free = np.arange(shared.size)
        options = self.problem.options._replace(jac=None, search=False, maxeval=maxeval)
        alone = Unknowns(names, self.x, free, unknowns.lower[shared], unknowns.upper[shared])
        with Reduced(Problem(None, None, alone, Noise(True), options)) as worker:
            s = worker.s
            worker.reduce = self._reduce
            s.size = self.sums.size
            s.points = self.sums.points
            s.least_precision = _PRECISION
            s.warm = True
            worker.run()
        return s

    def solve(self) -> "_Descent":
        self.stop = codes.TOO_FEW
        for left in range(_PURGES, -1, -1):
            if not self.sums.fitted:
                break
            s = self._outer(self.problem.options.maxeval)
            self.stop = s.stop
            if s.started:
                self.x = s.x.copy()
            before = self.sums.rss
            self.table = self._again(self.x, search=self.problem.options.search and None)
            self.sums = self._sums(self.table)
            purge = 0 < self.sums.failed < self.sums.fitted and left > 0
            if not purge and self.sums.rss >= before * (1 - 1e-9) and not self._weigh_priors():
                break
            self.table = self._again(self.x, purge)
            self.sums = self._sums(self.table)
        return self

    @property
    def merit(self) -> tuple[int, float]:
        """Lower is better."""
        return self.sums.failed - self.sums.fitted, self.sums.rss

    def finish(self) -> tuple[Any, Pooled]:
        names = tuple(self.problem.unknowns.names[j] for j in self.layout.shared)
        if not self.sums.fitted:
            return self.table, Pooled(names, math.nan, 0)
        if isinstance(self.problem.noise, Counts):  # Their errors take other weights than their steps.
            self.table = self._again(self.x, final=True)
        self.sums = sums = self._sums(self.table, True)
        s = self._outer(0)
        dof = sums.dof - s.rank
        stop = self.stop
        if self.problem.noise.absolute:
            deviation = 1.0
        elif dof > 0:
            deviation = math.sqrt(sums.rss / dof)
        else:
            deviation = math.inf
        known = stop > 0 and deviation < math.inf
        errors = deviation * s.out[0, s.n : 2 * s.n] if known else np.full(s.n, np.inf)
        root = s.root[:, : s.rank] * (deviation if known else 0.0)
        finish = functools.partial(self.layout.finish, root, errors, deviation if known else math.inf, stop)
        return self._blockwise(finish, self.table.shape[-1], self.table), Pooled(names, float(sums.rss), dof, root)


def _sample(problem: Problem, curves: Curves) -> tuple[Problem, Curves]:
    """Some of the curves, evenly spaced, in memory."""
    shape = curves.Y.shape
    chosen = np.unique(np.linspace(0, curves.count - 1, _SAMPLE).astype(int))

    def picked(array: Any) -> Any:
        if array is None or array.ndim < 2:
            return array.compute() if is_lazy(array) else array
        places = zip(*np.unravel_index(chosen, shape[:-1]), strict=True)
        parts = [
            array[tuple(k % size for k, size in zip(at[1 - array.ndim :], array.shape, strict=False))] for at in places
        ]
        if is_lazy(array):
            import dask

            parts = list(dask.compute(*parts))
        if any(map(np.ma.isMaskedArray, parts)):
            return np.ma.stack(parts)
        return np.stack(parts)

    fields: dict[str, Any] = {name: tuple(map(picked, getattr(curves, name))) for name in ("own_t", "sigma_t")}
    sample = dataclasses.replace(curves, Y=np.ma.atleast_2d(picked(curves.Y)), sigma=picked(curves.sigma), **fields)
    priors = problem.unknowns.priors and problem.unknowns.priors._replace(
        targets=picked(problem.unknowns.priors.targets)
    )
    return problem._replace(
        unknowns=problem.unknowns._replace(start=picked(problem.unknowns.start), priors=priors)
    ), sample


def _guess(problem: Problem, curves: Curves, workers: int | None) -> Array:
    """A start for the shared values: the best of what some curves, fitted apart, suggest."""
    problem, sample = _sample(problem, curves)
    layout = Layout(problem.unknowns)
    quiet = Progress(0)
    apart = problem._replace(
        unknowns=problem.unknowns._replace(shared=0), options=problem.options._replace(search=True)
    )
    table = solve_many(Job(apart, sample), workers, quiet)
    sound = np.isin(table[:, layout.stop], codes.SUCCESSES)
    found = table[sound if sound.any() else ~np.isnan(table[:, layout.rss])][:, layout.shared]
    guesses = [problem.unknowns.constants[layout.shared]]
    if len(found):
        guesses += [np.median(found, axis=0), *found[np.unique(np.linspace(0, len(found) - 1, _GUESSES).astype(int))]]
    begun = sorted(
        (_Descent(problem, sample, workers, quiet).begin(x) for x in guesses),
        key=lambda d: (-d.sums.fitted, d.sums.rss),
    )
    return min((descent.solve() for descent in begun[:2]), key=lambda d: (d.stop not in codes.SUCCESSES, d.merit)).x


def solve(problem: Problem, curves: Curves, workers: int | None, progress: Progress) -> tuple[Any, Pooled]:
    """The table of results, and what belongs to all curves."""
    unknowns = problem.unknowns
    search = problem.options.search
    shared = unknowns.free[-unknowns.shared :]
    starts = unknowns.start.reshape(-1, len(unknowns.names))[:, shared]
    descent = _Descent(problem, curves, workers, progress)
    best = None
    try:
        if search is False or not curves.count or not set(shared) & set(unknowns.unstarted):
            best = descent.begin(np.median(starts, axis=0)).solve()
        if best is None or search or (search is None and best.sums.fitted and (best.stop not in codes.SUCCESSES)):
            descent = _Descent(problem, curves, workers, progress)
            descent.begin(_guess(problem, curves, workers)).solve()
            gains = best is None or descent.merit < (best.merit[0], best.merit[1] * (1 - 1e-6))
            if gains:
                best = descent
    except Halt:
        layout = descent.layout
        descent.table[..., : layout.rss + 1] = np.nan
        descent.table[..., layout.stop] = codes.CALLBACK
        return descent.table, Pooled(tuple(unknowns.names[j] for j in shared), math.nan, 0)
    return best.finish()  # type: ignore[union-attr]
