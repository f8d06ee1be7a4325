"""A small compiled machine that runs a formula over all data points, one operation at a time.

An instruction is (operation, result, a, b, c, wide). The middle four are rows of a matrix of cells, and
`wide` tells whether it covers all points or only a row's first entry, as arithmetic on parameters does.
Being data, a new formula needs no compilation.
"""

import math

import numpy as np

from immopt.core.jit import Array, Indices, inner
from immopt.core.primitives import copy, scale
from immopt.formulas import elementary

# fmt: off
(
    SPREAD, COPY, NEG, ADD, SUB, MUL, CHAIN, DIV, EXP, SIN, COS, SQRT, WHERE, LESS, LESS_EQUAL, POW, ATAN2,
    LOG, ABS, SIGN, TAN, TANH, SINH, COSH, ATAN, ASIN, ACOS, ASINH, EXPM1, LOG1P, ERF, ERFC,
) = range(32)
# fmt: on


@inner
def _rare(op: int, x: float, y: float) -> float:
    if op == POW:
        return x**y
    if op == LOG:
        return np.log(x)
    if op == ABS:
        return abs(x)
    if op == SIGN:
        return 1.0 if x >= 0.0 else -1.0  # Not 0 at 0, so that a parameter can leave the kink of abs.
    if op == LESS or op == LESS_EQUAL:
        return 1.0 if x < y or (x == y and op == LESS_EQUAL) else 0.0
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
def run(program: Indices, cells: Array) -> None:
    """Carry out the instructions."""
    for k in range(program.shape[0]):
        op, count = program[k, 0], cells.shape[1] if program[k, 5] else 1
        out, a, b = cells[program[k, 1]][:count], cells[program[k, 2]], cells[program[k, 3]]
        if op == MUL:
            for i in range(count):
                out[i] = a[i] * b[i]
        elif op == CHAIN:  # A product in the chain rule, where 0·∞ is 0: the slope of t**b at t = 0.
            for i in range(count):
                out[i] = 0.0 if (a[i] == 0.0) | (b[i] == 0.0) else a[i] * b[i]
        elif op == SPREAD:
            out.fill(a[0])
        elif op == ADD:
            for i in range(count):
                out[i] = a[i] + b[i]
        elif op == SUB:
            for i in range(count):
                out[i] = a[i] - b[i]
        elif op == DIV:
            for i in range(count):
                out[i] = a[i] / b[i]
        elif op == COPY:
            copy(a[:count], out)
        elif op == NEG:
            scale(-1.0, a[:count], out)
        elif op == EXP:
            elementary.exp(a, out)
        elif op == SIN or op == COS:
            elementary.sine(a, op - SIN, out)
        elif op == SQRT:
            for i in range(count):
                out[i] = np.sqrt(a[i])
        elif op == WHERE:
            condition = cells[program[k, 4]]
            for i in range(count):
                out[i] = a[i] if condition[i] != 0.0 else b[i]
        else:
            for i in range(count):
                out[i] = _rare(op, a[i], b[i])
