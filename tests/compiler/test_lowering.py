"""An `@inner` function means what Python means, though the package lowers much of it itself."""

import itertools
import math

import numba
import numpy as np
import pytest
from support import needs_jit, python

from immopt.compiler import jit

pytestmark = needs_jit
NUMBERS = (-1.5, 0.0, 2.0, math.inf, math.nan)


def ranges(start, stop, step):
    total = 0
    for i in range(start, stop, step):
        for j in range(i):
            total = (3 * total + i - j) % 1009
    return total


def slices(a, start, stop):
    part = a[start:stop]
    if part.size:
        part[0] += 1.0
    return part.size, a[start:].size, a[:stop].size, a[1:-1].size, a[-1], a[:-2].size


def entries(M, order, i, j):
    M[i, j] = order[j]
    order[i] = M[j][i]
    M[-1, j] += M[i, -1] + M[-2, -1] + M[-1][0]
    return M[i][j] + M[order[0] % 2, j] + M[i].size + M.shape[0]


def extremes(a, b, k):
    return min(a, b), max(a, b), max(k, a, b), min(k, 1), a**2, k**2


@pytest.mark.parametrize(
    ("function", "cases"),
    [
        (ranges, itertools.product((-2, 0, 9), (-3, 0, 8), (1, 3, -1, -4))),
        (slices, itertools.product([np.arange(5.0)], (-9, -2, 0, 2, 5, 7), (-9, -1, 0, 3, 5, 9))),
        (entries, itertools.product([np.arange(12.0).reshape(4, 3)], [np.arange(3)], (0, 2), (0, 1))),
        (extremes, itertools.product(NUMBERS, NUMBERS, (-3, 4))),
    ],
)
def test_compiled_and_interpreted_agree(function, cases):
    part = jit.inner(function)
    compiled = numba.njit(lambda args: part(*args))
    for case in cases:
        ours, theirs = (tuple(a.copy() if isinstance(a, np.ndarray) else a for a in case) for _ in range(2))
        np.testing.assert_equal((compiled(ours), ours), (function(*theirs), theirs))


@pytest.mark.skipif(not jit.SHORTCUTS, reason="Numba's own lowering counts from the end")
def test_the_bounds_check_refuses_a_computed_negative_index():
    script = """
import numba, numpy as np
from immopt.compiler.jit import inner

for part in map(inner, (lambda M, k: M[0, k], lambda M, k: M[k][0])):
    call = numba.njit(lambda M, k: part(M, k))
    for k in (1, -1):
        try:
            print(int(call(np.ones((2, 2)), k)))
        except IndexError:
            print("refused")
"""
    assert python("-c", script, NUMBA_BOUNDSCHECK="1").split() == ["1", "refused"] * 2


def test_values_and_exceptions_pass_through_nested_calls():
    @jit.inner
    def root(a, shift=0.0):
        if a < 0:
            raise ValueError("negative")
        return math.sqrt(a) + shift, a > 1

    @jit.inner
    def store(out, a):
        out[0], large = root(a, shift=1.0)
        out[1] = root(a)[0] if large else -1.0

    @jit.inner
    def outer(out, a):
        store(out, a)
        out[2] += 1.0

    call, out = numba.njit(lambda out, a: outer(out, a)), np.zeros(3)
    call(out, 9.0)
    assert out.tolist() == [4.0, 3.0, 1.0]
    with pytest.raises(ValueError, match="negative"):
        call(out, -1.0)
    assert out.tolist() == [4.0, 3.0, 1.0]
