"""A small compiled machine that runs a traced model over all data points, one operation at a time.

An instruction begins with its operation, and the rows of a matrix of cells that hold its result and its operands a, b
and c. A row has a value for each point or, as in arithmetic on parameters alone, one value in each of its first lanes.
An array of another length takes as many rows as it needs. Being data, a new model needs no compilation.
"""

from immopt.compiler.jit import Array, Indices, inner
from immopt.compiler.lanes import WIDTH, load, sqrt, store, where
from immopt.compiler.primitives import flat
from immopt.models.machine import elementary

# fmt: off
(
    COPY, NEG, ADD, SUB, MUL, CHAIN, DIV, EXP, SIN, COS, SQRT, WHERE, LESS, LESS_EQUAL, POW, ATAN2,
    LOG, ABS, SIGN, FLOOR, TAN, TANH, SINH, COSH, ATAN, ASIN, ACOS, ASINH, EXPM1, LOG1P, ERF, ERFC, HYPOT,
    CALL_ONE, CALL_TWO, CALL_REAL, CALL_IMAGINARY,  # Of a special function, whose address is the third operand.
    TAKE, SEARCH, JOIN, CUMSUM, SCATTER, MATVEC, CONVOLVE,  # Of whole arrays.
    SOLVE, SOLVE_SLOPES, PART,  # Of a differential equation. The last only names a row of its solution.
) = range(47)
# The further columns of an instruction: bits 0 to 3 for which of the four rows hold arrays; the cells that the result
# fills, or 0 for one row; and the exact lengths of the result, a and b.
WIDE, COUNT, LENGTH, LENGTH_A, LENGTH_B, COLUMNS = range(5, 11)
# fmt: on
# The first cells of a solution: whether slopes are wanted; the least tolerance; the steps that are allowed, and
# afterwards those that were taken; whether it has slopes; the work that it took; and if not 0, the factor by which it
# is to be more accurate than usual.
WANTED, TOLERANCE, STEPS, HAS_SLOPES, WORK, TIGHTENING = range(6)
ROUGH = 1e-5  # The tolerance of a search.
COMMON = frozenset({COPY, NEG, ADD, SUB, MUL, CHAIN, DIV, EXP, SQRT, ABS, WHERE, LESS, LESS_EQUAL})


@inner
def operands(program: Indices, k: int, length: int) -> tuple[int, ...]:
    """Of instruction k: where its four rows begin, the number of values, and the strides of a, b and c."""
    out, a, b, c = program[k, 1] * length, program[k, 2] * length, program[k, 3] * length, program[k, 4] * length
    wide = program[k, WIDE]
    return out, a, b, c, (program[k, COUNT] or length) if wide & 1 else WIDTH, wide >> 1 & 1, wide >> 2 & 1, wide >> 3


@inner
def run(program: Indices, first: int, end: int, rows: Array) -> int:
    """Carry out instructions until `end`, or until one that is not `COMMON`, and return where that is.

    The length of a row is a multiple of the width of the lanes.
    """
    cells = flat(rows)
    for k in range(first, end):
        op, (out, a, b, c, count, da, db, dc) = program[k, 0], operands(program, k, rows.shape[1])
        points = range(0, count, WIDTH)
        if op == CHAIN:  # A product in the chain rule, where 0·∞ is 0: the slope of t**b at t = 0.
            for i in points:
                x, y = load(cells, a + da * i), load(cells, b + db * i)
                store(cells, out + i, where((x == 0.0) | (y == 0.0), 0.0, x * y))
        elif op == MUL:
            for i in points:
                store(cells, out + i, load(cells, a + da * i) * load(cells, b + db * i))
        elif op == ADD:
            for i in points:
                store(cells, out + i, load(cells, a + da * i) + load(cells, b + db * i))
        elif op == SUB:
            for i in points:
                store(cells, out + i, load(cells, a + da * i) - load(cells, b + db * i))
        elif op == DIV:
            for i in points:
                store(cells, out + i, load(cells, a + da * i) / load(cells, b + db * i))
        elif op == COPY or op == NEG:
            for i in points:
                store(cells, out + i, load(cells, a + da * i) * (1.0 if op == COPY else -1.0))
        elif op == EXP:
            for i in points:
                store(cells, out + i, elementary.exp(load(cells, a + i)))
        elif op == SQRT:
            for i in points:
                store(cells, out + i, sqrt(load(cells, a + i)))
        elif op == ABS:
            for i in points:
                store(cells, out + i, abs(load(cells, a + i)))
        elif op == LESS or op == LESS_EQUAL:
            for i in points:
                x, y = load(cells, a + da * i), load(cells, b + db * i)
                store(cells, out + i, where(x < y, 1.0, where(x == y, 0.0 if op == LESS else 1.0, 0.0)))
        elif op == WHERE:
            for i in points:
                x, y = load(cells, a + da * i), load(cells, b + db * i)
                store(cells, out + i, where(load(cells, c + dc * i) == 0.0, y, x))
        else:
            return k
    return end
