"""The row of numbers that the engine writes for each curve. Every result is made from such a row."""

import functools
import math
from typing import Annotated, NamedTuple

import numpy as np

from immopt.compiler.jit import Array, inner
from immopt.compiler.lanes import WIDTH, fma, load, store, total, zeros
from immopt.compiler.primitives import clear, copy, dot
from immopt.fitting.engine.codes import OUT_OF_TIME, RAISED
from immopt.fitting.engine.loading import Batch, own_row
from immopt.fitting.engine.residuals import product, weighted
from immopt.linalg.vectors import norm

# The engine writes floats. A large table holds some of them in a smaller type.
Rough = Annotated[float, np.float32]
Count = Annotated[float, np.int32]
Flag = Annotated[float, np.bool_]


class Row(NamedTuple):
    # Over all parameters.
    params: Array
    stderr: Array
    rival: Array

    # The summary.
    rss: float
    cost: float  # What the fit has minimized, as a sum of squares.
    total: float  # The misfit of the best constant.
    trend: Rough  # The correlation of neighbouring residuals, in standard deviations.
    unexplained: Rough  # The share of the data's variation that is in that trend.
    work: Rough
    rival_share: Rough  # Of this fit's misfit, what the rival has.
    freedom: Rough  # The degrees of freedom of the noise's estimate. Priors add their leverage to those.
    dof: Count
    stop: Count
    evaluations: Count
    iterations: Count
    starts: Count  # The search's descents,
    reached: Count  # and those that ended at this minimum.
    points: Count
    ambiguous: Flag  # There is a rival.
    unfinished: Flag  # The search, or the check for a better fit, has ended while much was left unexplained.
    late: Flag  # Time ran out.
    unsettled: Flag  # A batch's smaller budget has left a doubt that `fit` would have looked into.

    # The details, if they are wanted.
    size: float
    misfit: float
    penalty: float
    prior_scale: float
    deviation: float
    estimate: float
    rank: float
    triangle: Array  # Of [J r].
    root: Array  # Of the covariance.


def _names(first: str, end: str) -> tuple[str, ...]:
    return Row._fields[Row._fields.index(first) : Row._fields.index(end)]


def _compact_type(name: str) -> type:
    return getattr(Row.__annotations__[name], "__metadata__", [float])[0]


VECTORS = _names("params", "rss")
SUMMARY = _names("rss", "size")
DETAILS = _names("size", "triangle")

(
    _RSS, _COST, _TOTAL, _TREND, _UNEXPLAINED, _WORK, _RIVAL_SHARE, _FREEDOM, _DOF, _STOP, _EVALUATIONS, _ITERATIONS,
    _STARTS, _REACHED, _POINTS, _AMBIGUOUS, _UNFINISHED, _LATE, _UNSETTLED,
    _SIZE, _MISFIT, _PENALTY, _PRIOR_SCALE, _DEVIATION, _ESTIMATE, _RANK, _TRIANGLE,
) = range(len(SUMMARY) + len(DETAILS) + 1)  # fmt: skip

ROUNDING = 1e-6  # Of the data. Smaller residuals may be rounding, which has trends too.


@functools.lru_cache(maxsize=256)
def dtype(parameters: int, free: int, details: bool, compact: bool = False) -> np.dtype:
    """That of a row as the engine writes it, in floats; or `compact`, for a large table."""
    fields: list[tuple[object, ...]] = [(name, float, (parameters,)) for name in VECTORS]
    fields += [(name, _compact_type(name) if compact else float) for name in SUMMARY]
    if details:
        fields += [(name, float) for name in DETAILS]
        fields += [("triangle", float, (free + 1, free + 1)), ("root", float, (free, free))]
    return np.dtype(fields, align=True)


@inner
def variation(s: Batch) -> float:
    """The weighted sum of squares of the data about their mean."""
    weights = sums = squares = zeros()
    for i in range(0, s.w.size, WIDTH):
        w = load(s.w, i)
        weights = fma(w, w, weights)
        sums = fma(w * w, load(s.y, i), sums)
    mean = total(sums) / total(weights)
    for i in range(0, s.w.size, WIDTH):
        part = load(s.w, i) * (load(s.y, i) - mean)
        squares = fma(part, part, squares)
    return total(squares)


@inner
def neighbour_sums(s: Batch) -> tuple[float, float]:
    """Of the residuals: their squares, and the products of neighbours in t."""
    r = s.r
    if s.is_skewed:
        r = s.rnew
        for i in range(0, r.size, WIDTH):
            store(r, i, weighted(load(s.values, i) - load(s.y, i), load(s.weights, i)))
    squares = product(r, r)
    if s.is_shuffled:
        sequence = s.sequence[own_row(s, s.T)]
        for i in range(s.m):
            s.work_row[i] = r[sequence[i]]
        r = s.work_row
    return squares, dot(r[1 : s.m], r)


@inner
def _write_trend(s: Batch, numbers: Array) -> None:
    squares, neighbours = neighbour_sums(s)
    if squares > (ROUNDING * s.size) ** 2:
        numbers[_TREND] = neighbours / squares * math.sqrt(s.points)
        numbers[_UNEXPLAINED] = abs(neighbours) / numbers[_TOTAL]


@inner
def _write_vectors(s: Batch, row: Array, is_fitted: bool) -> None:
    count = s.parameters.size
    for j in range(count):
        row[j] = s.parameters[j]
        row[2 * count + j] = s.parameters[j] if s.has_rival else math.nan
    for k in range(s.n):
        j = s.free[k]
        if not is_fitted:
            row[j] = row[count + j] = math.nan
            continue
        row[j] = s.x[k]
        if not s.held[k]:
            row[count + j] = math.inf if s.undetermined[k] else norm(s.root[k][: s.rank])
        if s.has_rival:
            row[2 * count + j] = s.rival[k]


@inner
def _write_details(s: Batch, numbers: Array) -> None:
    numbers[_SIZE] = s.size
    numbers[_MISFIT] = s.data_nr**2 if s.priors else s.rss
    numbers[_PENALTY] = s.penalty
    numbers[_PRIOR_SCALE] = s.prior_scale
    numbers[_DEVIATION] = s.deviation
    numbers[_ESTIMATE] = s.estimate
    numbers[_RANK] = s.rank
    copy(s.whole, numbers[_TRIANGLE:])
    copy(s.root, numbers[_TRIANGLE + s.whole.size :])


@inner
def write(s: Batch) -> None:
    """The present curve's row of `out`."""
    row = s.out[s.curve]
    numbers = row[3 * s.parameters.size :]
    is_fitted = s.started and s.stop != RAISED
    clear(row)
    _write_vectors(s, row, is_fitted)

    numbers[_RSS] = numbers[_COST] = math.nan
    numbers[_TOTAL] = variation(s)
    numbers[_WORK] = s.work
    numbers[_RIVAL_SHARE] = 1.0
    numbers[_STOP] = s.stop
    numbers[_EVALUATIONS] = s.evaluations
    numbers[_ITERATIONS] = s.iterations
    numbers[_STARTS] = s.tried
    numbers[_REACHED] = s.reached
    numbers[_POINTS] = s.points
    numbers[_AMBIGUOUS] = s.has_rival
    numbers[_UNFINISHED] = s.is_unfinished
    numbers[_LATE] = s.stop == OUT_OF_TIME or (s.is_late and s.tried > 0)
    if is_fitted:
        numbers[_RSS] = s.rss
        numbers[_COST] = s.nr**2
        numbers[_FREEDOM] = s.points - s.rank + s.leverage
        numbers[_DOF] = s.dof
        _write_trend(s, numbers)
        if s.has_details:
            _write_details(s, numbers)
