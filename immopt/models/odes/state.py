"""The integrator's state, and the evaluation of the rates with their sensitivity equations.

A vector of the integrator has a row of `width` numbers for each variable: its value, and then its slopes in each of the
given values that depend on parameters.
"""

import math
from typing import Any

from immopt.compiler.jit import Array, inner
from immopt.compiler.lanes import WIDTH, fma, load, store, where, zeros
from immopt.compiler.primitives import vector_at
from immopt.compiler.state import State, indices, matrix, vector
from immopt.models.machine import functions
from immopt.models.machine import instructions as op
from immopt.models.machine.arrays import interval

# The first of the given values. y0 follows atol, and then come the events.
START, RTOL, HMAX, MOST_STEPS, ATOL = range(5)
BLOWS_UP, TOO_MANY_STEPS, NOT_FINITE = range(1, 4)  # Why a solution has ended early.
STAGES = 12


class Integrator(State):
    aligned = True

    # The equation.
    n: int
    cells: int  # The address of the machine's cells, and their number.
    cell_count: int
    cell_row: int  # The length of a row of them.
    out: int  # Among them: the solution, after a row for its header,
    stride: int  # the length of each of its parts,
    times: int  # and the times.
    columns: int  # The parts for each variable: its value, its slopes, and perhaps its rate.
    with_rates: bool
    is_driven: bool  # The rates depend on the time, and not only by switching at times that are known.
    events: int  # Each is a time, and a change for each variable.
    switches: int  # The first so many change nothing, but the rates may jump there.
    values_end: int  # Of the code that gives the rates. The rest gives their derivatives.
    given = indices("given", "three")  # For each: its cell, its length, and its column of slopes, or 0.
    stops = indices("stops")  # The given arrays of times at which the rates bend.
    code = indices("instructions", "four")
    registers = vector("registers")  # The time, the variables, the given values, and the results of the code.
    rates = indices("n")  # Their registers.
    ends = indices("n")  # Where each rate's derivatives end,
    derivatives = indices("derivatives", "two")  # and for each, its register and the row of `point` that it multiplies.
    order = indices("outputs")

    # Work is counted in units of about a nanosecond.
    explicit_work: float  # Of one step,
    implicit_work: float
    work: float  # and of this solution so far.
    attended: float  # `work` when `attend` was last called.
    attend: int  # The address of a routine that sees to Ctrl-C and the time, or 0. Unless it returns 1, work ends.
    owner: int  # The address of the state that it takes.

    # The integration.
    width: int  # Of a row,
    used: int  # and how much of it is integrated.
    sign: float
    now: float
    h: float
    span: float
    wait: float  # From the last event to the first wanted time after it.
    earliest: float  # Between these the rates are smooth.
    latest: float
    gap: float  # Between the wanted times around the present one.
    rtol: float
    atol_share: float  # Of the given atol, what a step may be wrong by, over its rtol.
    failure: int
    failed_at: float
    steps: int
    emitted: int
    stiffness: int  # Recent steps that were short for stability's sake.
    is_stiff: bool
    is_clipped: bool  # The last step has put a variable at 0.
    last_h: float  # Of the stiff method's last step, or 0.
    z = vector("size")
    point = vector("points")  # At which the rates are taken; after it, a row with a single 1 for each column.
    error = vector("size")
    stages = matrix("stages", "size")
    peaks = vector("n")  # The largest size that each variable has had.
    scales = vector("n")  # The error that each may have.

    # The stiff method's linear systems, which `sparse` describes.
    lu_rows = indices("n", "four")
    lu_places = indices("n")  # Of each variable among those.
    lu_columns = indices("entries")
    factors = matrix("entries", "three")
    spread = matrix("n", "three")  # The row that is being eliminated, with all its columns.
    sides = vector("sides")

    @classmethod
    def derive(cls, sizes: dict[str, int]) -> None:
        n, width = sizes["n"], sizes["width"]
        sizes.update(two=2, three=3, four=4, stages=STAGES)
        sizes.update(size=n * width, points=(n + width) * width, sides=3 * n * width)


@inner
def given(s: Integrator, k: int) -> float:
    return s.registers[1 + s.n + k]


@inner
def _uncommon(s: Integrator, k: int, x: float, y: float) -> float:
    kind, third = s.code[k, 0], s.registers[s.code[k, 3]]
    if kind == op.EXP:
        return math.exp(x)
    if kind == op.WHERE:
        return y if third == 0.0 else x
    if kind == op.LESS or kind == op.LESS_EQUAL:
        return 1.0 if x < y or (x == y and kind == op.LESS_EQUAL) else 0.0
    if kind == op.ABS:
        return abs(x)
    if kind == op.SQRT:
        return math.sqrt(x) if x >= 0.0 else math.nan
    if kind >= op.TAKE:
        cell, length = s.given[s.code[k, 1] - 1 - s.n, 0], s.given[s.code[k, 1] - 1 - s.n, 1]
        table = vector_at(s.cells + 8 * cell, length)
        return table[int(y)] if kind == op.TAKE else float(interval(table, y))
    return functions.of_numbers(kind, x, y, third)


@inner
def run(s: Integrator, first: int, end: int) -> None:
    code, registers = s.code, s.registers
    out = registers.size - code.shape[0]
    for k in range(first, end):
        kind, x, y = code[k, 0], registers[code[k, 1]], registers[code[k, 2]]
        if kind == op.MUL:
            value = x * y
        elif kind == op.CHAIN:
            value = 0.0 if x == 0.0 or y == 0.0 else x * y
        elif kind == op.ADD:
            value = x + y
        elif kind == op.SUB:
            value = x - y
        elif kind == op.DIV:
            value = x / y
        elif kind == op.NEG:
            value = -x
        else:
            value = _uncommon(s, k, x, y)
        registers[out + k] = value


@inner
def _first_lane(s: Integrator) -> Any:
    return load(s.point, s.z.size)


@inner
def evaluate(s: Integrator, time: float, out: Array) -> None:
    """The rates at `point`, and those of its slopes."""
    registers, point, width, n, derivatives = s.registers, s.point, s.width, s.n, s.derivatives
    registers[0] = min(max(time, s.earliest), s.latest)
    for i in range(n):
        registers[1 + i] = point[i * width]
    run(s, 0, s.code.shape[0] if s.used > 1 else s.values_end)
    first, unit = 0, _first_lane(s)
    for i in range(n):
        end = s.ends[i] if s.used > 1 else 0
        for column in range(0, s.used, WIDTH):
            sums = zeros()
            for k in range(first, end):
                slopes = load(point, derivatives[k, 1] * width + column)
                sums = where(slopes == 0.0, sums, fma(registers[derivatives[k, 0]], slopes, sums))
            store(out, i * width + column, sums if column else where(unit == 0.0, sums, registers[s.rates[i]]))
        first = end
