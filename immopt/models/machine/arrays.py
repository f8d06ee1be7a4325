"""The machine's instructions on whole arrays. They are compiled only when a traced model has one.

| Instruction | Result |
|---|---|
| TAKE | a[b] |
| SEARCH | for each of b, the interval of the rising a that holds it |
| JOIN | a and then b |
| CUMSUM | the running sum of a |
| SCATTER | zeros, with each entry of a added at the place that b has for it |
| MATVEC | a matrix times a. b has each row's entries between its first and last, and c their first column and count |
| CONVOLVE | the convolution of a and b, from place c on |
"""

from immopt.compiler.jit import Array, Indices, inner
from immopt.compiler.lanes import WIDTH, fma, load, store, zeros
from immopt.compiler.primitives import clear, copy, dot, flat
from immopt.models.machine import instructions as op

BLOCK = 4 * WIDTH  # Values of a convolution that are summed at a time.


@inner
def interval(knots: Array, x: float) -> int:
    """The last knot that is at most x, but for the last of all; or else the first."""
    low, high = 0, knots.size - 1
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if knots[middle] <= x else (low, middle)
    return low


@inner
def _convolve(a: Array, b: Array, first: int, count: int, out: Array) -> None:
    """Behind the result, `out` has room for a copy of a between zeros."""
    padded = out[count + BLOCK :][: a.size + 2 * BLOCK]
    clear(padded)
    copy(a, padded[BLOCK:])
    for i in range(0, count, BLOCK):
        one = two = three = four = zeros()
        for j in range(max(0, first + i - a.size + 1), min(b.size, first + i + BLOCK)):
            at, factor = first + i - j + BLOCK, b[j]
            one, two = fma(factor, load(padded, at), one), fma(factor, load(padded, at + WIDTH), two)
            three = fma(factor, load(padded, at + 2 * WIDTH), three)
            four = fma(factor, load(padded, at + 3 * WIDTH), four)
        store(out, i, one)
        store(out, i + WIDTH, two)
        store(out, i + 2 * WIDTH, three)
        store(out, i + 3 * WIDTH, four)


@inner
def apply(program: Indices, k: int, rows: Array) -> None:
    """Carry out instruction k."""
    cells, kind, width, count = flat(rows), program[k, 0], rows.shape[1], program[k, op.LENGTH]
    out, c = cells[program[k, 1] * width :], cells[program[k, 4] * width :]
    a = cells[program[k, 2] * width :][: program[k, op.LENGTH_A]]
    b = cells[program[k, 3] * width :][: program[k, op.LENGTH_B]]
    if kind == op.TAKE:
        for i in range(count):
            out[i] = a[int(b[i])]
    elif kind == op.SEARCH:
        for i in range(count):
            out[i] = interval(a, b[i])
    elif kind == op.JOIN:
        copy(a, out)
        copy(b, out[a.size :])
    elif kind == op.CUMSUM:
        running = 0.0
        for i in range(count):
            running = out[i] = running + a[i]
    elif kind == op.SCATTER:
        clear(out[:count])
        for i in range(a.size):
            out[int(b[i])] += a[i]
    elif kind == op.MATVEC:
        used = 0
        for i in range(count):
            first, size = int(c[2 * i]), int(c[2 * i + 1])
            out[i], used = dot(a[first : first + size], b[used:]), used + size
    else:
        _convolve(a, b, int(c[0]), count, out)
    for i in range(count, count + -count % WIDTH):  # Padding that is as harmless as a real value.
        out[i] = out[count - 1]
