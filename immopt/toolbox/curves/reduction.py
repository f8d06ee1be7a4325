"""Reducing a spline's data to a few equations for each knot interval.

An equation is a row of five numbers: the factors of the interval's four coefficients, and the right side.
"""

from immopt.compiler.jit import Array, Indices, inner, kernel
from immopt.compiler.state import State, indices, matrix, vector
from immopt.linalg import qr
from immopt.linalg.cholesky import TILE
from immopt.toolbox.curves.bsplines import tabulate


class Reduction(State):
    knots = vector("knots")
    equations = matrix("rows", "five")  # A triangle of five rows for each interval.
    points = matrix("intervals", "four")  # Up to four distinct abscissas in each interval,
    distinct = indices("intervals")  # and their number.
    pattern = matrix("rows", "five")  # Unweighted equations of the same rank.
    t = vector("tile")
    y = vector("tile")
    w = vector("tile")
    columns = matrix("five", "tile")
    row = vector("five")

    @classmethod
    def derive(cls, sizes: dict[str, int]) -> None:
        intervals = sizes["knots"] - 7
        sizes.update(intervals=intervals, rows=5 * intervals, four=4, five=5, tile=TILE)


@inner
def _interval(x: Array, t: float) -> int:
    """The i with x[i] < t ≤ x[i + 1], or 0 for the first knot."""
    low, size = 0, x.size - 1
    while size > 1:
        half = size // 2
        low = low + half if x[low + half] < t else low
        size -= half
    return low


@kernel
def survey(table: Array, first: float, last: float) -> tuple[int, int, int, bool]:
    """The number of active rows; the first row with t outside the knots, and the first active one
    whose y is not finite, or −1; and whether t is sorted."""
    active, outside, missing, ordered, before = 0, -1, -1, True, first
    for p in range(table.shape[0]):
        t = table[p, 0]
        if outside < 0 and not first <= t <= last:
            outside = p
        ordered, before = ordered and t >= before, t
        if _weight(table, p) > 0.0:
            active += 1
            if missing < 0 and table[p, 1] - table[p, 1] != 0.0:
                missing = p
    return active, outside, missing, ordered


@inner
def _weight(table: Array, p: int) -> float:
    """The weight of a row, or 0 if it is not finite and positive."""
    w = table[p, 2] if table.shape[1] > 2 else 1.0
    return w if w > 0.0 and w - w == 0.0 else 0.0


@kernel
def group(table: Array, x: Array, where: Indices, starts: Indices, grouped: Array) -> None:
    """Copy the rows into `grouped`, in the order of their intervals: a counting sort."""
    for p in range(table.shape[0]):
        where[p] = _interval(x, table[p, 0])
        starts[where[p] + 1] += 1
    for i in range(1, starts.size):
        starts[i] += starts[i - 1]
    for p in range(table.shape[0]):
        for k in range(table.shape[1]):
            grouped[starts[where[p]], k] = table[p, k]
        starts[where[p]] += 1


@inner
def _note_points(s: Reduction, i: int, t: Array) -> None:
    for p in range(t.size):
        if s.distinct[i] == 4:
            return
        new = True
        for k in range(s.distinct[i]):
            new = new and s.points[i, k] != t[p]
        if new:
            s.points[i, s.distinct[i]] = t[p]
            s.distinct[i] += 1


@inner
def _absorb(s: Reduction, i: int, count: int, even: bool) -> None:
    """Add the buffered points to interval i's triangle. Uneven weights need Givens' row-wise accuracy."""
    _note_points(s, i, s.t[:count])
    tabulate(s.knots, i, s.t[:count], s.w, s.columns)
    for p in range(count):
        s.columns[4, p] = s.w[p] * s.y[p]
    R = s.equations[5 * i : 5 * i + 5]
    if even and count > 8:
        qr.absorb(R, s.columns, count)
        return
    for p in range(count):
        for k in range(5):
            s.row[k] = s.columns[k, p]
        for k in range(5):
            qr.rotate(R[k], s.row, k)


@inner
def _set_pattern(s: Reduction, i: int) -> None:
    """Four distinct points determine an interval's cubic, whichever they are. Fewer give their own rows."""
    count = s.distinct[i]
    for p in range(count):
        s.w[p] = 1.0
    tabulate(s.knots, i, s.points[i][:count], s.w, s.columns)
    for p in range(count):
        for k in range(4):
            s.pattern[5 * i + p, k] = int(p == k) if count == 4 else s.columns[k, p]


@kernel
def reduce(s: Reduction, table: Array) -> None:
    """Fill `equations` and `pattern` from rows that come in the order of their intervals."""
    p, m = 0, table.shape[0]
    for i in range(s.distinct.size):
        end = s.knots[i + 4]
        while p < m and table[p, 0] <= end:
            count, lightest, heaviest = 0, 1e308, 0.0
            while p < m and table[p, 0] <= end and count < TILE:
                w = _weight(table, p)
                if w > 0.0:
                    s.t[count], s.y[count], s.w[count] = table[p, 0], table[p, 1], w
                    count, lightest, heaviest = count + 1, min(lightest, w), max(heaviest, w)
                p += 1
            _absorb(s, i, count, heaviest < 1e4 * lightest)
        if s.distinct[i]:
            _set_pattern(s, i)
