"""A small compiled machine that runs a formula over all data points, one operation at a time.

An instruction is (operation, result, a, b, c, wide). The middle four are rows of a matrix of cells. A row
has a value for each point or, as in arithmetic on parameters alone, one value in each of its first lanes;
bits 0 to 3 of `wide` tell which. Being data, a new formula needs no compilation.
"""

import math

import numpy as np

from immopt.compiler import foreign
from immopt.compiler.jit import Array, Indices, inner
from immopt.compiler.lanes import WIDTH, load, some, sqrt, store, where
from immopt.compiler.primitives import flat
from immopt.formulas import elementary

# fmt: off
(
    COPY, NEG, ADD, SUB, MUL, CHAIN, DIV, EXP, SIN, COS, SQRT, WHERE, LESS, LESS_EQUAL, POW, ATAN2,
    LOG, ABS, SIGN, TAN, TANH, SINH, COSH, ATAN, ASIN, ACOS, ASINH, EXPM1, LOG1P, ERF, ERFC, HYPOT,
    CALL_ONE, CALL_TWO, CALL_REAL, CALL_IMAGINARY,  # Of a special function, whose address is the third operand.
) = range(36)
# fmt: on


@inner
def _special(op: int, x: float, y: float, address: float) -> float:
    if op == CALL_ONE:
        return foreign.of_one(address, x)
    if op == CALL_TWO:
        return foreign.of_two(address, x, y)
    real, imaginary = foreign.of_complex(address, x, y)
    return real if op == CALL_REAL else imaginary


@inner
def _rare(op: int, x: float, y: float, address: float) -> float:
    if op >= CALL_ONE:
        return _special(op, x, y, address)
    if op == HYPOT:
        return math.hypot(x, y)
    if op == POW:
        return x**y
    if op == LOG:
        return np.log(x)
    if op == SIN:
        return np.sin(x)
    if op == COS:
        return np.cos(x)
    if op == SIGN:
        return 1.0 if x >= 0.0 else -1.0  # Not 0 at 0, so that a parameter can leave the kink of abs.
    if op == ATAN2:
        return math.atan2(x, y)
    if op == TAN:
        return np.tan(x)
    if op == TANH:
        return math.tanh(x)
    if op == SINH:
        return np.sinh(x)
    if op == COSH:
        return np.cosh(x)
    if op == ATAN:
        return math.atan(x)
    if op == ASIN:
        return np.arcsin(x)
    if op == ACOS:
        return np.arccos(x)
    if op == ASINH:
        return math.asinh(x)
    if op == EXPM1:
        return np.expm1(x)
    if op == LOG1P:
        return np.log1p(x)
    return math.erf(x) if op == ERF else math.erfc(x)


@inner
def _in_lanes(op: int, cells: Array, out: int, a: int, b: int, da: int, db: int, count: int) -> bool:
    """Apply a function lane-wise. False if it has no such form, or not for all these arguments."""
    usual, points = True, range(0, count, WIDTH)
    if op == SIN or op == COS:
        for i in points:
            x = load(cells, a + i)
            usual &= not some(abs(x) > elementary.LARGEST_ANGLE)
            store(cells, out + i, elementary.sine(x, float(op - SIN)))
    elif op == LOG:
        for i in points:
            x = load(cells, a + i)
            usual &= not some(elementary.is_unusual(x))
            store(cells, out + i, elementary.log(x))
    elif op == POW:
        for i in points:
            x, y = load(cells, a + da * i), load(cells, b + db * i)
            usual &= not some(elementary.is_unusual(x) | ~(abs(y) < 1e300))
            store(cells, out + i, elementary.power(x, y))
    else:
        return False
    return usual


@inner
def run(program: Indices, first: int, end: int, rows: Array) -> None:
    """Carry out some instructions. The length of a row is a multiple of the width of the lanes."""
    cells, length = flat(rows), rows.shape[1]
    for k in range(first, end):
        op, wide = program[k, 0], program[k, 5]
        out, a, b, c = program[k, 1] * length, program[k, 2] * length, program[k, 3] * length, program[k, 4] * length
        count, da, db, dc = length if wide & 1 else WIDTH, wide >> 1 & 1, wide >> 2 & 1, wide >> 3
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
        elif not wide & 1:
            store(cells, out, _rare(op, cells[a], cells[b], cells[c]))
        elif not _in_lanes(op, cells, out, a, b, da, db, count):
            for i in range(count):
                cells[out + i] = _rare(op, cells[a + da * i], cells[b + db * i], cells[c])
