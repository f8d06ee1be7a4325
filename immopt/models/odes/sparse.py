"""The linear systems of the stiff method: (c·I − J)x = b, for one real c and one complex c.

In a large system each rate depends on few variables. So the order of elimination, and the entries that it fills, are
found once, and each step computes those entries alone. There is no pivoting, as in the solvers of chemical kinetics: a
poor pivot makes Newton's iteration fail, and the shorter step that follows has a larger diagonal.
"""

import heapq
from collections.abc import Sequence
from typing import NamedTuple

from immopt.compiler.jit import Array, inner
from immopt.compiler.lanes import WIDTH, fma, load, store
from immopt.models.odes.state import Integrator

# Of each entry: the real system's value, and the two parts of the complex one's.
REAL, FIRST, SECOND = range(3)


class Pattern(NamedTuple):
    """The entries of L and U, row by row in the order of elimination. Columns are the numbers of variables."""

    rows: tuple[tuple[int, int, int, int], ...]  # The variable, and the places of its first entry, diagonal and end.
    columns: tuple[int, ...]
    products: int  # In one factorization.


def pattern(needs: Sequence[set[int]]) -> Pattern:
    """`needs` has the variables that each rate depends on. Markowitz's rule chooses the order."""
    rows = [own | {i} for i, own in enumerate(needs)]  # What is left of each row, and of each column.
    columns: list[set[int]] = [set() for _ in rows]
    for i, own in enumerate(rows):
        for j in own:
            columns[j].add(i)

    def fill(i: int) -> int:
        return (len(rows[i]) - 1) * (len(columns[i]) - 1)

    lower: list[list[int]] = [[] for _ in rows]
    waiting = sorted((fill(i), i) for i in range(len(rows)))
    found: dict[int, tuple[int, int, int, int]] = {}
    entries: list[int] = []
    products = 0
    while waiting:
        cost, k = heapq.heappop(waiting)
        if k in found or cost != fill(k):
            continue
        upper = rows[k] - {k}
        below = columns[k] - {k}
        diagonal = len(entries) + len(lower[k])
        found[k] = k, len(entries), diagonal, diagonal + 1 + len(upper)
        entries += [*lower[k], k, *sorted(upper)]
        products += cost
        for i in below:
            lower[i].append(k)
            rows[i] |= upper
            rows[i].remove(k)
        for j in upper:
            columns[j] |= below
            columns[j].remove(k)
        for i in upper | below:
            heapq.heappush(waiting, (fill(i), i))
    return Pattern(tuple(found.values()), tuple(entries), products)


@inner
def _eliminate(s: Integrator, j: int) -> None:
    """Subtract from the row in `spread` the multiple of variable j's row that clears column j. Leave that multiple."""
    row = s.spread
    factors = s.factors
    diagonal = s.lu_rows[s.lu_places[j], 2]
    real = row[j, REAL] * factors[diagonal, REAL]
    first = row[j, FIRST] * factors[diagonal, FIRST] - row[j, SECOND] * factors[diagonal, SECOND]
    second = row[j, FIRST] * factors[diagonal, SECOND] + row[j, SECOND] * factors[diagonal, FIRST]
    row[j, REAL] = real
    row[j, FIRST] = first
    row[j, SECOND] = second
    for k in range(diagonal + 1, s.lu_rows[s.lu_places[j], 3]):
        column = s.lu_columns[k]
        row[column, REAL] -= real * factors[k, REAL]
        row[column, FIRST] -= first * factors[k, FIRST] - second * factors[k, SECOND]
        row[column, SECOND] -= first * factors[k, SECOND] + second * factors[k, FIRST]


@inner
def _spread_row(s: Integrator, i: int) -> None:
    """Put row i of −J into `spread`, from the registers."""
    for k in range(s.ends[i - 1] if i else 0, s.ends[i]):
        j = s.derivatives[k, 1]
        slope = s.registers[s.derivatives[k, 0]]
        if j < s.n and abs(slope) < 1e300:
            s.spread[j, REAL] = s.spread[j, FIRST] = -slope


@inner
def factorize(s: Integrator, real: float, first: float, second: float) -> None:
    """For c = real, and c = first + i·second. Each diagonal is stored as its reciprocal."""
    row = s.spread
    factors = s.factors
    for place in range(s.n):
        i = s.lu_rows[place, 0]
        diagonal = s.lu_rows[place, 2]
        _spread_row(s, i)
        row[i, REAL] += real
        row[i, FIRST] += first
        row[i, SECOND] += second
        for k in range(s.lu_rows[place, 1], diagonal):
            _eliminate(s, s.lu_columns[k])

        for k in range(s.lu_rows[place, 1], s.lu_rows[place, 3]):
            for part in range(3):
                factors[k, part] = row[s.lu_columns[k], part]
                row[s.lu_columns[k], part] = 0.0
        square = factors[diagonal, FIRST] ** 2 + factors[diagonal, SECOND] ** 2
        factors[diagonal, REAL] = 1.0 / factors[diagonal, REAL]
        factors[diagonal, FIRST] /= square
        factors[diagonal, SECOND] /= -square


@inner
def _substitute(s: Integrator, b: Array, at: int, begin: int, end: int, lane: int) -> None:
    """Subtract from the three right sides at this place what these entries make of the others."""
    size = s.z.size
    factors = s.factors
    real = load(b, at)
    first = load(b, size + at)
    second = load(b, 2 * size + at)
    for k in range(begin, end):
        other = s.lu_columns[k] * s.width + lane
        one = load(b, size + other)
        two = load(b, 2 * size + other)
        real = fma(-factors[k, REAL], load(b, other), real)
        first = fma(factors[k, SECOND], two, fma(-factors[k, FIRST], one, first))
        second = fma(-factors[k, SECOND], one, fma(-factors[k, FIRST], two, second))
    store(b, at, real)
    store(b, size + at, first)
    store(b, 2 * size + at, second)


@inner
def solve(s: Integrator, b: Array) -> None:
    """b has three vectors of the integrator: the real system's right side, and the two parts of the complex one's."""
    size = s.z.size
    rows = s.lu_rows
    for lane in range(0, s.used, WIDTH):
        for place in range(s.n):
            _substitute(s, b, rows[place, 0] * s.width + lane, rows[place, 1], rows[place, 2], lane)
        for place in range(s.n - 1, -1, -1):
            at = rows[place, 0] * s.width + lane
            diagonal = rows[place, 2]
            _substitute(s, b, at, diagonal + 1, rows[place, 3], lane)
            first = load(b, size + at)
            second = load(b, 2 * size + at)
            store(b, at, s.factors[diagonal, REAL] * load(b, at))
            store(b, size + at, s.factors[diagonal, FIRST] * first - s.factors[diagonal, SECOND] * second)
            store(b, 2 * size + at, s.factors[diagonal, SECOND] * first + s.factors[diagonal, FIRST] * second)
