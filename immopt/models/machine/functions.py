"""The machine's other instructions. They are compiled only when a traced model has one."""

import math

import numpy as np

from immopt.compiler import foreign
from immopt.compiler.jit import Array, Indices, inner
from immopt.compiler.lanes import WIDTH, load, some, sqrt, store
from immopt.compiler.primitives import flat
from immopt.models.machine import elementary, instructions


@inner
def _special(op: int, x: float, y: float, address: float) -> float:
    if op == instructions.CALL_ONE:
        return foreign.of_one(address, x)
    if op == instructions.CALL_TWO:
        return foreign.of_two(address, x, y)
    real, imaginary = foreign.of_complex(address, x, y)
    return real if op == instructions.CALL_REAL else imaginary


@inner
def of_numbers(op: int, x: float, y: float, address: float) -> float:
    if op >= instructions.CALL_ONE:
        return _special(op, x, y, address)
    if op == instructions.HYPOT:
        return math.hypot(x, y)
    if op == instructions.POW:
        return x**y
    if op == instructions.LOG:
        return np.log(x)
    if op == instructions.SIN:
        return np.sin(x)
    if op == instructions.COS:
        return np.cos(x)
    if op == instructions.SIGN:
        return 1.0 if x >= 0.0 else -1.0  # Not 0 at 0, so that a parameter can leave the kink of abs.
    if op == instructions.FLOOR:
        return x // y  # Not floor(x / y), which differs for 1.0 // 0.1.
    if op == instructions.ATAN2:
        return math.atan2(x, y)
    if op == instructions.TAN:
        return np.tan(x)
    if op == instructions.TANH:
        return math.tanh(x)
    if op == instructions.SINH:
        return np.sinh(x)
    if op == instructions.COSH:
        return np.cosh(x)
    if op == instructions.ATAN:
        return math.atan(x)
    if op == instructions.ASIN:
        return np.arcsin(x)
    if op == instructions.ACOS:
        return np.arccos(x)
    if op == instructions.ASINH:
        return math.asinh(x)
    if op == instructions.EXPM1:
        return np.expm1(x)
    if op == instructions.LOG1P:
        return np.log1p(x)
    return math.erf(x) if op == instructions.ERF else math.erfc(x)


@inner
def _in_lanes(op: int, cells: Array, out: int, a: int, b: int, da: int, db: int, count: int) -> bool:
    """Apply a function lane-wise. False if it has no such form, or not for all these arguments."""
    usual, points = True, range(0, count, WIDTH)
    if op == instructions.SIN or op == instructions.COS:
        for i in points:
            x = load(cells, a + i)
            usual &= not some(abs(x) > elementary.LARGEST_ANGLE)
            store(cells, out + i, elementary.sine(x, float(op - instructions.SIN)))
    elif op == instructions.LOG:
        for i in points:
            x = load(cells, a + i)
            usual &= not some(elementary.is_unusual(x))
            store(cells, out + i, elementary.log(x))
    elif op == instructions.POW:
        for i in points:
            x, y = load(cells, a + da * i), load(cells, b + db * i)
            usual &= not some(elementary.is_unusual(x) | ~(abs(y) < 1e300))
            store(cells, out + i, elementary.power(x, y))
    elif op == instructions.HYPOT:
        for i in points:
            x, y = load(cells, a + da * i), load(cells, b + db * i)
            usual &= not some(~(x * x + y * y > 1e-290) | ~(x * x + y * y < 1e290))
            store(cells, out + i, sqrt(x * x + y * y))
    else:
        return False
    return usual


@inner
def apply(program: Indices, k: int, rows: Array) -> None:
    """Carry out instruction k."""
    cells, op = flat(rows), program[k, 0]
    out, a, b, c, count, da, db, _ = instructions.operands(program, k, rows.shape[1])
    if not da | db:
        store(cells, out, of_numbers(op, cells[a], cells[b], cells[c]))
    elif not _in_lanes(op, cells, out, a, b, da, db, count):
        for i in range(count):
            cells[out + i] = of_numbers(op, cells[a + da * i], cells[b + db * i], cells[c])
