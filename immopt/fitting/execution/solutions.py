"""What a run of the engine gives: a table with a row for each curve. `engine.record` names its columns."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from immopt.compiler.jit import Array, Indices
from immopt.fitting.engine import codes, record
from immopt.fitting.execution.evaluators import Evaluator
from immopt.fitting.problem.data.arrays import Mask
from immopt.fitting.problem.definition import Problem
from immopt.fitting.problem.parameters.unknowns import Unknowns

Table = Any  # A structured array of NumPy or Dask.


class Points(NamedTuple):
    """What the fit of a single curve has left at each point, as the engine has it: real and uncorrelated."""

    residuals: Array
    weighted: Array
    weights: Array | None  # 0 where a point is left out. None if all count, with the weights that were given.
    fitted_t: Array | None = None


class Counting(NamedTuple):
    """How the number of a sum's terms was chosen. Both go by that number."""

    criteria: dict[int, float]  # By how much BIC is higher than for the chosen number, which comes first.
    tried: dict[int, tuple[int, Array]]  # The number of parameters, and the weighted residuals of a rough fit.


class Pooled(NamedTuple):
    """What belongs to all curves of a fit with shared parameters."""

    rss: float = math.nan
    dof: int = 0
    freedom: float = 0.0
    deviation: float = math.inf  # Of a weighted residual.
    root: Array | None = None  # Of the shared parameters' covariance.


@dataclasses.dataclass
class Solutions:
    problem: Problem
    table: Table  # Its parameters are those that the engine varies.
    evaluator: Evaluator | None = None  # How the model was run, if in one way for all curves.
    points: Points | None = None
    error: Exception | None = None  # The first that the model raised.
    pooled: Pooled | None = None
    counting: Counting | None = None

    def adopt(self, which: Indices, other: "Solutions", chosen: Mask) -> None:
        """`other` has fits of the curves `which`. Take the chosen ones, and count the effort of both."""
        own = self.table[which]
        merged = np.where(chosen, other.table, own)
        for name in ("evaluations", "work"):
            merged[name] = own[name] + other.table[name]
        merged["late"] = np.logical_or(own["late"], other.table["late"])
        self.table[which] = merged
        self.error = self.error or other.error
        if chosen.all() and which.size == self.table.size:
            self.points = other.points
            self.evaluator = other.evaluator
            self.error = other.error


def dtype_of(unknowns: Unknowns, details: bool) -> np.dtype:
    """Of a table. One without details may be large, so it is compact."""
    return record.dtype(len(unknowns.names), unknowns.free.size, details, not details)


def copy_rows(source: Table, target: Table) -> None:
    """Between contiguous tables. NumPy would copy even like rows field by field, which is slow."""
    if source.dtype == target.dtype:
        target.view(np.uint8)[...] = source.view(np.uint8)
    else:
        target[...] = source


def is_fitted(table: Table) -> Mask:
    return ~np.isnan(table["rss"])


def is_success(stop: NDArray[np.number]) -> Mask:
    stop = stop.copy()  # A column of a large table is slow to read.
    return (stop == codes.CONVERGED) | (stop == codes.AT_ROUNDING) | (stop == codes.AT_KINK)


def leave_unfitted(table: Table, which: Mask | slice, stop: int) -> None:
    for name in (*record.VECTORS, "rss", "cost"):
        table[name][which] = np.nan
    table["stop"][which] = stop
    table["rival_share"][which] = 1.0
    table["late"][which] = stop == codes.OUT_OF_TIME
