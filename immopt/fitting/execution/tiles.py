"""A long curve and a traced model: the points go through the machine a tile at a time, on all cores.

Each block of tiles is reduced to a cost and its normal equations, or once those have proved ill-conditioned, to a
triangle. The blocks are combined in order, so the result does not depend on the number of threads. Nothing as long as
the curve is stored but the model's values.
"""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import Self, cast

import numpy as np

from immopt.base.threads import Team
from immopt.compiler.jit import Array, Routine
from immopt.compiler.primitives import axpy, clear, copy, vector_at
from immopt.compiler.state import indices
from immopt.fitting.engine import codes, links, loop, record, residuals
from immopt.fitting.engine.loading import Batch, load_points
from immopt.fitting.execution.evaluators import Evaluator, NoModel, Traced
from immopt.fitting.execution.job import Job
from immopt.fitting.execution.monitor import Monitor
from immopt.fitting.execution.plan import Plan
from immopt.fitting.execution.solutions import Points, leave_unfitted
from immopt.fitting.execution.worker import Worker
from immopt.fitting.problem.data.curves import Chunk, Curves
from immopt.fitting.problem.definition import Problem
from immopt.linalg import qr

LONG = 2**15  # Points, from which tiles pay.
# Points in a tile, and at least in a block; and about the most blocks.
_TILE = 512
_BLOCK = 2**14
_SHARES = 32
_Y, _SIGMA, _VALUES, _ROWS = range(4)


class Tiles(Batch):
    first: int
    last: int
    usable: bool
    by_qr: bool
    checked: bool  # There is no sigma, and a sweep has found every point usable. The size is then not measured.
    addresses = indices("arrays")

    @classmethod
    def derive(cls, sizes: dict[str, int]) -> None:
        sizes["arrays"] = _ROWS + sizes["cells"]
        super().derive(sizes)


def sweep(s: Tiles) -> int:
    """Put the block's equations or triangle in `whole`; its cost, size and points in `nr`, `rounding` and `dof`."""
    clear(s.whole)
    s.nr = 0.0
    s.rounding = 0.0
    s.dof = 0
    s.usable = True
    addresses = s.addresses
    sigma = s.sigma[0]
    for first in range(s.first, s.last, s.m):
        count = min(s.m, s.last - first)
        offset = 8 * first
        for k in range(s.count):
            copy(vector_at(addresses[_ROWS + k] + offset, count), s.cells[s.first_row + k])
        if s.checked and s.points == count == s.m:  # The weights are those of the last tile.
            copy(vector_at(addresses[_Y] + offset, count), s.y)
            links.place_t(s)
        else:
            copy(vector_at(addresses[_Y] + offset, count), s.Y[0])
            if addresses[_SIGMA]:
                copy(vector_at(addresses[_SIGMA] + offset, count), sigma)
            for i in range(count, s.m):
                sigma[i] = math.inf
            s.usable = load_points(s) and s.usable
            for i in range(count, s.m):
                sigma[i] = 1.0
        s.countdown = 2  # Python sees to Ctrl-C between sweeps.
        links.evaluate(s)
        copy(s.cells[s.n][:count], vector_at(addresses[_VALUES] + offset, count))
        s.nr = qr.length(s.nr, residuals.misfit(s))
        s.rounding = qr.length(s.rounding, s.size)
        s.dof = s.dof + s.points
        links.run(s, s.values_end, s.slopes_end)
        residuals.weigh_jacobian(s)
        if s.by_qr:
            qr.absorb(s.whole, s.cells, s.m)
        if not (s.by_qr):
            for j in range(s.n + 1):
                residuals.products(s.cells, j, s.row)
                axpy(1.0, s.row[j:], s.whole[j][j:])
    return codes.DONE


SWEEP = Routine(sweep, Tiles)
_SUMS = Tiles.positions(("nr", "rounding", "dof", "usable"))
_COST, _SIZE, _POINTS, _USABLE = range(4)
NO_CURVE = Curves(np.empty(0))


def combine(triangles: Array) -> Array:
    """The triangle of the rows of all these, which is NaN if any is not finite."""
    width = triangles.shape[-1]
    rows = np.vstack([triangles.reshape(-1, width), np.zeros((width, width))])
    if np.isfinite(rows).all():
        return np.asarray(np.linalg.qr(rows, "r"))
    return np.full((width, width), np.nan)


def _by_cholesky(equations: Array) -> Array | None:
    """The triangle from the upper half of the normal equations. None if that would lose digits."""
    squares = equations.diagonal()
    (least, most) = residuals.SQUARES
    if not (np.isfinite(equations).all() and least < squares.min() and squares.max() < most):
        return None
    try:
        triangle = np.asarray(np.linalg.cholesky(equations.T).T, float)
    except np.linalg.LinAlgError:
        return None
    if (triangle.diagonal() ** 2 > residuals.WELL_CONDITIONED * squares)[:-1].all():
        return triangle
    return None


class Reduced(Worker):
    """An engine that has no points of its own. `reduce` gives it the cost and the triangle at any x."""

    def __init__(self, problem: Problem, evaluator: NoModel) -> None:
        super().__init__(problem, NO_CURVE, evaluator, 1, True)

    def reduce(self, x: Array) -> tuple[float, Array]:
        raise NotImplementedError

    def serve_more(self, request: int) -> None:
        s = self.s
        if request == codes.REDUCE:
            s.cost, s.S[:] = self.reduce(s.xnew.copy())
            self.attend()
        else:  # Nothing is known of other points, so a lack of rank is a loss.
            s.generic_rank = s.n

    def prepare_search(self) -> None:
        super().prepare_search()
        self.s.sampled = True


class _TileWorker(Worker):
    state_class = Tiles


def serves(job: Job) -> bool:
    """Whether a long curve can be worked in tiles."""
    program = job.evaluator.program
    if program is None or not program.is_elementwise:
        return False
    return not (job.curves.own_t or job.curves.whitening or job.problem.noise.routine)


class Long(Reduced):
    """The worker for one long curve. `values` are the model's at the last point evaluated."""

    def __init__(self, job: Job, threads: int) -> None:
        assert isinstance(job.evaluator, Traced)
        points = job.curves.points
        self._no_model = NoModel(job.evaluator, points)
        super().__init__(job.problem, self._no_model)

        self._chunk = job.curves.chunk(0, 1)
        self.y = np.ascontiguousarray(self._chunk.Y[0])
        self.sigma = None if self._chunk.sigma is None else np.ascontiguousarray(self._chunk.sigma[0])
        self.values = np.empty(points)
        self._arrays = [self.y, self.sigma, self.values, *map(np.ascontiguousarray, job.evaluator.rows)]
        self._tiles = [self._new_tile(job, job.evaluator) for _ in range(threads)]

        self._blocks = range(0, points, max(_BLOCK, points // (_SHARES * _TILE) * _TILE))
        self._sums = np.empty((len(self._blocks), len(_SUMS)))
        self._triangles = np.empty((len(self._blocks), self.s.n + 1, self.s.n + 1))
        self._at: Array | None = None  # The point that those are of.
        self._by_qr = self._checked = False
        self._stack = contextlib.ExitStack()

    def _new_tile(self, job: Job, traced: Traced) -> Tiles:
        curves = Curves(np.empty(_TILE), nan_policy=job.curves.nan_policy)
        evaluator = traced.with_rows(())
        worker = _TileWorker(job.problem, curves, evaluator)
        worker.begin(job.problem, curves, evaluator, Plan(), job.monitor)
        s = cast(Tiles, worker.s)
        s.count = len(traced.rows)
        s.addresses[: len(self._arrays)] = [0 if a is None else a.ctypes.data for a in self._arrays]
        return s

    def __enter__(self) -> Self:
        self._team = self._stack.enter_context(Team(len(self._tiles)))
        return super().__enter__()

    def __exit__(self, *exception: object) -> None:
        self._stack.close()
        super().__exit__()

    def begin(self, problem: Problem, curves: Curves, evaluator: Evaluator, plan: Plan, monitor: Monitor) -> None:
        super().begin(problem, curves, self._no_model, plan, monitor)

    def _sweep(self, s: Tiles, x: Array, blocks: Iterator[int]) -> None:
        s.xnew[:] = x
        s.by_qr = self._by_qr
        s.checked = self._checked
        with np.errstate(all="ignore"):
            for k in blocks:
                s.first = self._blocks[k]
                s.last = min(s.first + self._blocks.step, self.y.size)
                SWEEP(s)
                self._sums[k] = s.block[_SUMS]
                self._triangles[k] = s.whole

    def _sweep_all(self, x: Array) -> Array | None:
        blocks = iter(range(len(self._blocks)))
        self._team.run([functools.partial(self._sweep, s, x, blocks) for s in self._tiles])
        if self._by_qr or not np.isfinite(self._sums[:, _COST]).all():
            return combine(self._triangles)
        return _by_cholesky(self._triangles.sum(axis=0))

    def reduce(self, x: Array) -> tuple[float, Array]:
        if self._at is None or not np.array_equal(x, self._at):
            while (triangle := self._sweep_all(x)) is None:
                self._by_qr = True
            self._at = x.copy()
            self._triangle = triangle
        return math.hypot(*self._sums[:, _COST]), self._triangle

    def load(self, first: int, last: int) -> Chunk:
        s = self.s
        self.load_parameters(first, last)
        self.reduce(s.starts[0])
        s.size = math.hypot(*self._sums[:, _SIZE])
        s.points = self._sums[:, _POINTS].sum()
        self._is_usable = bool(self._sums[:, _USABLE].all())
        self._checked = self.sigma is None and s.points == self.y.size and self._is_usable
        return self._chunk

    def run(self, purpose: int = loop.FIT) -> None:
        s = self.s
        if not self._is_usable:
            s.stop = codes.BAD_DATA
            leave_unfitted(self.table, slice(None), s.stop)
            return
        super().run(purpose)
        self.reduce(s.x if s.started else s.start)
        self._points = self._left_over()
        if s.started:
            self._write_trend(self._points)

    def _left_over(self) -> Points:
        residuals = self.y - self.values
        weighted = residuals if self.sigma is None else residuals / self.sigma
        if self.s.points == self.y.size:
            return Points(residuals, weighted, None)
        weights = np.where(np.isfinite(weighted), 1.0 if self.sigma is None else 1 / self.sigma, 0.0)
        return Points(residuals, np.where(weights != 0, weighted, 0.0), weights)

    def _write_trend(self, points: Points) -> None:
        """As `engine.record` does for a curve that the engine holds. Some of the points give the data's variation."""
        row = self.table[0]
        if not self.s.nr > record.ROUNDING * self.s.size:
            return
        order = self.problem.order(self.curves.shared_t, self.y.size)
        r = points.weighted if order is None else points.weighted[order]
        neighbours = np.einsum("i,i", r[1:], r[:-1])
        some = slice(None, None, self.y.size // _BLOCK)
        sigma = None if self.sigma is None else self.sigma[None, some]
        variation = self.problem.noise.baseline(self.y[None, some], sigma, None)[0] * some.step
        row["trend"] = neighbours / self.s.nr**2 * math.sqrt(self.s.points)
        row["unexplained"] = abs(neighbours) / variation

    def points(self) -> Points:
        if not self._is_usable:
            return Points(self.y, self.y, None)
        residuals, weighted, weights, _ = self._points
        if weighted is residuals:  # The user gets two arrays. That of the values is no longer needed.
            self.values[:] = residuals
            weighted = self.values
        return Points(residuals, weighted, weights)
