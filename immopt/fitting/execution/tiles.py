"""A long curve and a traced model: the points go through the machine a tile at a time, on all cores.

Each block of tiles is reduced to a cost and its normal equations, or once those have proved ill-conditioned, to a
triangle. The blocks are combined in order, so the result does not depend on the number of threads. Nothing as long as
the curve is stored but the model's values.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from immopt.base.threads import Team
from immopt.compiler.jit import Array, Routine
from immopt.compiler.primitives import axpy, clear, copy, vector_at
from immopt.compiler.state import indices
from immopt.fitting.engine import codes, links, residuals
from immopt.fitting.engine.loop import Batch, load_points
from immopt.fitting.execution.setup import Evaluator
from immopt.fitting.execution.worker import Worker
from immopt.fitting.problem.data.curves import Curves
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
_SPAN = Tiles.positions(("first", "last"))
_SUMS = Tiles.positions(("nr", "rounding", "dof", "usable"))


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

    reduce: Callable[[Array], tuple[float, Array]]

    def __init__(self, problem: Problem, thorough: bool = True) -> None:
        super().__init__(problem, Curves(np.empty(0)), Evaluator(), 1, thorough)
        self.s.source = codes.REDUCED
        self.s.count = 1

    def serve_more(self, request: int) -> None:
        s = self.s
        if request == codes.REDUCE:
            s.cost, s.S[:] = self.reduce(s.xnew.copy())
        else:  # Nothing is known of other points, so a lack of rank is a loss.
            s.generic_rank = s.n

    def prepare_search(self) -> None:
        super().prepare_search()
        self.s.sampled = True


class _TileWorker(Worker):
    state_class = Tiles


class Long(Reduced):
    """The worker for one long curve. `values` are the model's at the last point evaluated."""

    def __init__(self, problem: Problem, curves: Curves, evaluator: Evaluator, threads: int) -> None:
        super().__init__(problem)
        self.curves = curves
        self.points = curves.points
        self.evaluator = evaluator
        self.s.given = not problem.unknowns.unstarted or len(evaluator.program.linear) == self.s.n  # type: ignore[union-attr]
        Y, sigma, _ = curves.chunk(0, 1)
        self.values = np.empty(self.points)
        self._at = None
        self._by_qr = False
        self._checked = False
        self.y = np.ascontiguousarray(Y[0])
        self.sigma = None if sigma is None else np.ascontiguousarray(sigma[0])
        self._arrays = [self.y, self.sigma, self.values, *map(np.ascontiguousarray, evaluator.rows)]
        tile = Curves(np.empty(_TILE), nan_policy=curves.nan_policy)
        self._tiles = [_TileWorker(problem, tile, evaluator._replace(rows=())).s for _ in range(threads)]
        for s in self._tiles:
            s.count = len(evaluator.rows)
            s.addresses[: len(self._arrays)] = [0 if a is None else a.ctypes.data for a in self._arrays]  # type: ignore[attr-defined]
        self._blocks = range(0, self.points, max(_BLOCK, self.points // (_SHARES * _TILE) * _TILE))
        self._sums = np.empty((len(self._blocks), 4))
        self._triangles = np.empty((len(self._blocks), self.s.n + 1, self.s.n + 1))
        self._stack = contextlib.ExitStack()

    def __enter__(self) -> Any:
        self._team = self._stack.enter_context(Team(len(self._tiles)))
        return super().__enter__()

    def __exit__(self, *exception: Any) -> None:
        self._stack.close()
        super().__exit__()

    def _sweep(self, s: Any, x: Array, blocks: Any) -> None:
        s.xnew[:] = x
        s.by_qr = self._by_qr
        s.checked = self._checked
        with np.errstate(all="ignore"):
            for k in blocks:
                s.block[_SPAN] = self._blocks[k], min(self._blocks[k] + self._blocks.step, self.points)
                SWEEP(s)
                self._sums[k] = s.block[_SUMS]
                self._triangles[k] = s.whole

    def _sweep_all(self, x: Array) -> Array | None:
        blocks = iter(range(len(self._blocks)))
        self._team.run([functools.partial(self._sweep, s, x, blocks) for s in self._tiles])
        if self._by_qr or not np.isfinite(self._sums[:, 0]).all():
            return combine(self._triangles)
        return _by_cholesky(self._triangles.sum(axis=0))

    def reduce(self, x: Array) -> tuple[float, Array]:  # type: ignore[override]
        if self._at is None or not np.array_equal(x, self._at):
            while (triangle := self._sweep_all(x)) is None:
                self._by_qr = True
            self._at = x.copy()  # type: ignore[assignment]
            self._triangle = triangle  # type: ignore[assignment]
        return math.hypot(*self._sums[:, 0]), self._triangle

    def load(self, first: int, last: int) -> Any:
        self.reduce(self.s.starts[0])
        if not self._checked:
            self.s.size, self.s.points = math.hypot(*self._sums[:, 1]), self._sums[:, 2].sum()
            self._checked = self.sigma is None and self.s.points == self.points and bool(self._sums[:, 3].all())
        return self.y[None], None if self.sigma is None else self.sigma[None]

    def run(self, purpose: int = 0) -> None:
        s = self.s
        if self._sums[:, 3].all():
            super().run(purpose)
            self.reduce(s.x if s.started else s.start)
        else:
            s.stop = codes.BAD_DATA
