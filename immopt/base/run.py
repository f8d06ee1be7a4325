"""The compiled side of the driver's protocol: what every solver's state holds, and its shared steps.

A solver is a kernel `step(s, f, v, M)`. It receives the user's function at `s.xnew`: f, g and H for a
minimizer, or nothing, r and J for least squares. It works up to the next point to evaluate, leaves
that in `s.xnew`, and returns `status(s)`.
"""

import math
from typing import ClassVar

from numba.extending import register_jitable

from immopt.compiler.jit import Array, inner
from immopt.compiler.primitives import copy, dot, unstrided
from immopt.compiler.state import State, matrix, vector
from immopt.linalg import lapack
from immopt.linalg.cholesky import TILE
from immopt.linalg.vectors import norm

# What a step asks of the driver.
EVALUATE, FINISHED, LOG_FULL, MORE_ROWS = range(4)

# Stop codes that the solvers share.
SMALL_GRADIENT, SMALL_STEP, MAXEVAL = 1, 2, 3
BAD_X, BAD_VALUE, BAD_DERIVATIVE, MISMATCH, OVERFLOW = -1, -2, -3, -4, -5

# What was wrong with an evaluation. The driver puts it into words.
NO_FAULT, SCALAR_VALUE, VECTOR_ENTRY, MATRIX_ENTRY, VECTOR_LENGTH, MATRIX_SHAPE, ASYMMETRY = range(7)

LOG_VALUES = 6  # The most values that a solver logs beside an iterate.
SIZES = ("n", "m", "n1", "tile", "log_columns", "log_rows")


@register_jitable
def sizes_of(n: int, m: int) -> tuple[int, ...]:
    return n, m, n + 1, max(1, min(m, TILE)), n + LOG_VALUES, 0


class Run(State):
    lapack_from: ClassVar[int] = lapack.LARGE // 2 - 1  # The n from which a solver's matrices can be large.

    n: int
    m: int
    f: float
    ng: float  # ‖g‖∞
    dx: float  # ‖δx‖
    unit: float  # The size of JᵀJ or H, where a solver forms it.
    iterations: int
    evaluations: int
    stop: int
    started: bool
    finished: bool
    tolg: float
    tolx: float
    maxeval: float
    fault: int
    fault_row: int
    fault_column: int
    fault_value: float
    logged: int
    x = vector("n")  # The last accepted point.
    xnew = vector("n")  # The point to evaluate.
    h = vector("n")  # The step between them.
    g = vector("n")
    log = matrix("log_rows", "log_columns")  # History not yet taken by the driver; no rows if unwanted.

    @classmethod
    def derive(cls, sizes: dict[str, int]) -> None:
        sizes.update(dict(zip(SIZES, sizes_of(sizes["n"], sizes["m"]), strict=True)) | sizes)
        if sizes["n"] >= cls.lapack_from:
            lapack.load()


@inner
def status(s: Run) -> int:
    if s.finished:
        return FINISHED
    return LOG_FULL if 0 < s.log.shape[0] <= s.logged + 1 else EVALUATE


@inner
def finish(s: Run, stop: int) -> None:
    s.stop = stop
    s.finished = True


@inner
def log(s: Run, values: tuple[float, ...]) -> None:
    """Add x and some values to the history, if one is kept."""
    if s.log.shape[0]:
        row = s.log[s.logged]
        copy(s.x, row)
        for k in range(len(values)):
            row[s.n + k] = values[k]
        s.logged += 1


@inner
def is_small(s: Run, size: float) -> bool:
    """Whether a step of this length is small beside x."""
    return size <= s.tolx * (s.tolx + norm(s.x))


@inner
def move(s: Run) -> None:
    """Ask for x + h, and make h the step that floating point really takes."""
    for j in range(s.n):
        s.xnew[j] = s.x[j] + s.h[j]
        s.h[j] = s.xnew[j] - s.x[j]
        if not math.isfinite(s.h[j]):
            finish(s, OVERFLOW)


@inner
def try_step(s: Run) -> None:
    """Stop if h is small, and else ask for x + h."""
    s.dx = norm(s.h)
    if is_small(s, s.dx):
        finish(s, SMALL_STEP)
    else:
        move(s)


@inner
def overflowed(s: Run) -> bool:
    return not (s.ng < math.inf and s.unit < math.inf and s.f < math.inf)


@inner
def stops_at_x(s: Run) -> bool:
    """Stop on overflow or a small gradient, and say whether either was the case."""
    if overflowed(s):
        finish(s, OVERFLOW)
    elif s.ng <= s.tolg:
        finish(s, SMALL_GRADIENT)
    else:
        return False
    return True


@inner
def accept(s: Run, f: float) -> None:
    """Go to the point just evaluated. Unless it is the start, that makes an iteration."""
    copy(s.xnew, s.x)
    s.f = f
    if s.started:
        s.iterations += 1
    s.started = True


@inner
def note_fault(s: Run, fault: int, row: int, column: int, value: float) -> None:
    s.fault, s.fault_row, s.fault_column, s.fault_value = fault, row, column, value


@inner
def _passes_screen(entries: Array) -> bool:
    """True only if there are entries and all are finite. It is several times quicker than looking at each."""
    return entries.size > 0 and dot(entries, entries) < math.inf


@inner
def vector_fault(s: Run, v: Array, length: int) -> int:
    """0 if v is finite and has this length, or any but zero if that is negative. Else the stop code."""
    for i in range(0 if _passes_screen(unstrided(v)) else v.size):
        if not math.isfinite(v[i]):
            note_fault(s, VECTOR_ENTRY, i, i, v[i])
            return BAD_VALUE
    if v.size == 0 or 0 <= length != v.size:
        note_fault(s, VECTOR_LENGTH, v.size, length, 0.0)
        return MISMATCH if v.size else BAD_VALUE
    return 0


@inner
def matrix_fault(s: Run, M: Array, rows: int) -> int:
    """0 if M is finite and rows × n. Else the stop code."""
    by_rows = M.strides[1] <= M.strides[0]
    lines = M if by_rows else M.T
    for i in range(0 if _passes_screen(unstrided(M)) else lines.shape[0]):
        for j in range(lines.shape[1]):
            if not math.isfinite(lines[i, j]):
                note_fault(s, MATRIX_ENTRY, i if by_rows else j, j if by_rows else i, lines[i, j])
                return BAD_DERIVATIVE
    if M.shape[0] != rows or M.shape[1] != s.n:
        note_fault(s, MATRIX_SHAPE, M.shape[0], M.shape[1], float(rows))
        return MISMATCH
    return 0


@inner
def residual_fault(s: Run, r: Array, J: Array, length: int) -> int:
    """Count an evaluation of r and J. Returns 0 if it can be used, and else the stop code."""
    s.evaluations += 1
    return vector_fault(s, r, length) or matrix_fault(s, J, r.size)


@inner
def gradient_fault(s: Run, f: float, g: Array) -> int:
    """Count an evaluation of f and g. Returns 0 if it can be used, and else the stop code."""
    s.evaluations += 1
    if not math.isfinite(f):
        note_fault(s, SCALAR_VALUE, s.n, s.n, f)
        return BAD_VALUE
    code = vector_fault(s, g, s.n)
    return BAD_DERIVATIVE if code == BAD_VALUE else code
