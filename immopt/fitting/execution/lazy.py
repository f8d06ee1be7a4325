"""`fit_many` on a Dask array: a task for each block of curves."""

import contextlib
import copy
import dataclasses
import math
from collections.abc import Callable

import numpy as np

from immopt.fitting.execution import cache
from immopt.fitting.execution.solutions import Table
from immopt.fitting.problem.data.arrays import Source, Values, is_lazy
from immopt.fitting.problem.data.curves import Curves
from immopt.fitting.problem.definition import Problem
from immopt.models.snapshot import snapshot
from immopt.stored import functions

Solver = Callable[[Problem, Curves], Table]


@dataclasses.dataclass
class _BlockFitter:
    """What every task needs, apart from its blocks. It is sent to the workers."""

    __name__ = "fit_many"  # Dask names the tasks after it.

    solve: Solver
    problem: Problem
    curves: Curves  # Without its arrays.
    predictors: int

    def __call__(
        self, Y: Values, start: Values | None, targets: Values | None, sigma: Values | None, *others: Values
    ) -> Table:
        problem = self.problem
        if start is not None:
            problem = problem.with_unknowns(start=start)
        if targets is not None and problem.unknowns.priors:
            problem = problem.with_unknowns(priors=problem.unknowns.priors._replace(targets=targets))
        own_t = others[: self.predictors]
        sigma_t = others[self.predictors :]
        curves = dataclasses.replace(self.curves, Y=Y, sigma=sigma, own_t=own_t, sigma_t=sigma_t)
        return self.solve(problem, curves).reshape(curves.shape)


def as_it_is_now(problem: Problem, curves: Curves) -> Problem:
    """The tasks run later, when a loop's variable that the model reads may have moved on.

    A traced model has no effects, so it can also have its own copy of every object that it reads.
    """
    model, *others = snapshot(problem.own_functions(), {})
    with contextlib.suppress(ValueError):  # It cannot be pickled.
        if not isinstance(cache.trace(problem, curves), str):
            (model,) = functions.loaded(functions.dumped((model,)))
    return problem.with_functions(model, *others)


def _whole_curves(Y: Source) -> Source:
    """In blocks that hold all points of their curves. If merging the chunks makes a block large, it is split."""
    import dask

    merged = Y.rechunk({Y.ndim - 1: -1})
    limit = max(dask.utils.parse_bytes(dask.config.get("array.chunk-size")), math.prod(Y.chunksize) * Y.itemsize)
    if math.prod(merged.chunksize) * Y.itemsize <= limit:
        return merged
    return Y.rechunk(("auto",) * (Y.ndim - 1) + (-1,), block_size_limit=limit)


def _blocked(array: Source, Y: Source) -> Source:
    """An array that goes with Y, in the same blocks of curves. What is in memory is copied, since the user may change
    it before the tasks run."""
    import dask.array as da

    if np.ma.isMaskedArray(array):  # Dask's broadcasting would drop the mask.
        return da.ma.masked_array(_blocked(array.data, Y), _blocked(np.ma.getmaskarray(array), Y))
    if array.shape != Y.shape and np.ma.isMaskedArray(getattr(array, "_meta", None)):
        return da.ma.masked_array(_blocked(da.ma.getdata(array), Y), _blocked(da.ma.getmaskarray(array), Y))
    if not is_lazy(array):
        array = da.from_array(np.array(array))
    return da.broadcast_to(array, Y.shape).rechunk(Y.chunks)


def _by_curve(values: Source, Y: Source) -> Source:
    """Starts or priors in blocks, or None if all curves have the same."""
    import dask.array as da

    if values.ndim < 2:
        return None
    width = values.shape[-1]
    return _blocked(values, da.empty((*Y.shape[:-1], width), chunks=(*Y.chunks[:-1], (width,))))


def table(solve: Solver, problem: Problem, curves: Curves, dtype: np.dtype) -> Table:
    """The lazy table of results, in the shape of the batch. `solve` gives that of a block."""
    import dask.array as da

    Y = _whole_curves(curves.Y)
    unknowns = problem.unknowns
    starts = _by_curve(unknowns.start, Y)
    problem = problem.with_unknowns(start=unknowns.start.copy() if starts is None else np.empty(0))
    targets = _by_curve(unknowns.priors.targets, Y) if unknowns.priors else None
    if targets is not None and unknowns.priors:
        problem = problem.with_unknowns(priors=unknowns.priors._replace(targets=np.empty(0)))

    bare = copy.deepcopy(dataclasses.replace(curves, Y=np.empty(0), sigma=None, own_t=(), sigma_t=()))
    fitter = _BlockFitter(solve, problem, bare, len(curves.own_t))
    sigma = None if curves.sigma is None else _blocked(curves.sigma, Y)
    others = [_blocked(part, Y) for part in (*curves.own_t, *curves.sigma_t)]
    meta = np.empty((0,) * (Y.ndim - 1), dtype)
    return da.map_blocks(fitter, Y, starts, targets, sigma, *others, drop_axis=Y.ndim - 1, dtype=dtype, meta=meta)


def blockwise(function: Callable[..., Table], *tables: Table) -> Table:
    """Apply a function that makes a table in the shape of these, whether they are lazy or not."""
    if not is_lazy(tables[0]):
        return function(*tables)
    empty = function(*(np.empty((0,) * table.ndim, table.dtype) for table in tables))
    return tables[0].map_blocks(function, *tables[1:], dtype=empty.dtype, meta=empty)


def of_each_block(function: Callable[[Table], object], table: Table) -> list:
    """What the function makes of each block of a lazy table, or of one that is in memory."""
    if not is_lazy(table):
        return [function(table)]
    import dask

    return list(dask.compute(*map(dask.delayed(function), table.to_delayed().flat)))
