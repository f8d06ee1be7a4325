"""The machine's other instructions. They are compiled only when a formula has one."""

import math

import numpy as np

from immopt.compiler import foreign
from immopt.compiler.jit import Array, Indices, inner
from immopt.compiler.lanes import WIDTH, load, some, store
from immopt.compiler.primitives import flat
from immopt.formulas import elementary, machine


@inner
def _special(op: int, x: float, y: float, address: float) -> float:
    if op == machine.CALL_ONE:
        return foreign.of_one(address, x)
    if op == machine.CALL_TWO:
        return foreign.of_two(address, x, y)
    real, imaginary = foreign.of_complex(address, x, y)
    return real if op == machine.CALL_REAL else imaginary


@inner
def _rare(op: int, x: float, y: float, address: float) -> float:
    if op >= machine.CALL_ONE:
        return _special(op, x, y, address)
    if op == machine.HYPOT:
        return math.hypot(x, y)
    if op == machine.POW:
        return x**y
    if op == machine.LOG:
        return np.log(x)
    if op == machine.SIN:
        return np.sin(x)
    if op == machine.COS:
        return np.cos(x)
    if op == machine.SIGN:
        return 1.0 if x >= 0.0 else -1.0  # Not 0 at 0, so that a parameter can leave the kink of abs.
    if op == machine.ATAN2:
        return math.atan2(x, y)
    if op == machine.TAN:
        return np.tan(x)
    if op == machine.TANH:
        return math.tanh(x)
    if op == machine.SINH:
        return np.sinh(x)
    if op == machine.COSH:
        return np.cosh(x)
    if op == machine.ATAN:
        return math.atan(x)
    if op == machine.ASIN:
        return np.arcsin(x)
    if op == machine.ACOS:
        return np.arccos(x)
    if op == machine.ASINH:
        return math.asinh(x)
    if op == machine.EXPM1:
        return np.expm1(x)
    if op == machine.LOG1P:
        return np.log1p(x)
    return math.erf(x) if op == machine.ERF else math.erfc(x)


@inner
def _in_lanes(op: int, cells: Array, out: int, a: int, b: int, da: int, db: int, count: int) -> bool:
    """Apply a function lane-wise. False if it has no such form, or not for all these arguments."""
    usual, points = True, range(0, count, WIDTH)
    if op == machine.SIN or op == machine.COS:
        for i in points:
            x = load(cells, a + i)
            usual &= not some(abs(x) > elementary.LARGEST_ANGLE)
            store(cells, out + i, elementary.sine(x, float(op - machine.SIN)))
    elif op == machine.LOG:
        for i in points:
            x = load(cells, a + i)
            usual &= not some(elementary.is_unusual(x))
            store(cells, out + i, elementary.log(x))
    elif op == machine.POW:
        for i in points:
            x, y = load(cells, a + da * i), load(cells, b + db * i)
            usual &= not some(elementary.is_unusual(x) | ~(abs(y) < 1e300))
            store(cells, out + i, elementary.power(x, y))
    else:
        return False
    return usual


@inner
def apply(program: Indices, k: int, rows: Array) -> None:
    """Carry out instruction k."""
    cells, op = flat(rows), program[k, 0]
    out, a, b, c, count, da, db, _ = machine.operands(program, k, rows.shape[1])
    if not da | db:
        store(cells, out, _rare(op, cells[a], cells[b], cells[c]))
    elif not _in_lanes(op, cells, out, a, b, da, db, count):
        for i in range(count):
            cells[out + i] = _rare(op, cells[a + da * i], cells[b + db * i], cells[c])
