"""Poisson's likelihood. The cost is the square root of the deviance, 2Σ(y·log(y/f) − y + f).

With the weights 1/√f, the Gauss-Newton step is Fisher's scoring step, and (JᵀJ)⁻¹ the inverse of his information.
"""

import math

from immopt.compiler.jit import EPS, Routine, inner
from immopt.compiler.lanes import WIDTH, load, some, sqrt, store, where
from immopt.fitting.engine import links
from immopt.fitting.engine.state import DONE, MEASURE, PREPARE, WEIGH, Fit
from immopt.linalg.vectors import norm
from immopt.models.machine import elementary

_LEAST = 1e-290  # A smaller expectation is taken for this, which keeps its logarithm and its weight finite.


@inner
def _measure(s: Fit) -> None:
    values, r, counts, w = s.cells[s.n], s.rnew, s.y, s.w
    for i in range(0, r.size, WIDTH):
        f, y = load(values, i), load(counts, i)
        ratio = f / where(y == 0.0, 1.0, y)
        ratio = where(ratio < _LEAST, _LEAST, ratio)
        half = where(y == 0.0, f, y * ((ratio - 1.0) - elementary.log(ratio)))
        size = where(f < 0.0, math.nan, sqrt(2.0 * abs(half)))
        store(r, i, where(load(w, i) == 0.0, 0.0, where(f < y, -size, size)))
    s.cost = norm(r)


@inner
def _weigh(s: Fit) -> None:
    values, counts, w, weights, pull = s.base, s.y, s.w, s.weights, s.cells[s.n]
    s.impossible = False
    for i in range(0, w.size, WIDTH):
        f, y, unused = load(values, i), load(counts, i), load(w, i) == 0.0
        least = where(y == 0.0, EPS, _LEAST)  # An expectation that was rounded to 0 must not pin its parameters.
        weight = 1.0 / sqrt(where(f < least, least, f))
        s.impossible |= some(where(unused, 1.0, f) < _LEAST * y)
        store(weights, i, where(unused, 0.0, weight))
        store(pull, i, where(unused, 0.0, weight * (f - y)))


def serve(s: Fit) -> int:
    task = s.task
    if task == MEASURE:
        links.evaluate(s)
        _measure(s)
    elif task == WEIGH:
        _weigh(s)
    elif task == PREPARE:  # These weights only give the scale of things, and screen the search's candidates.
        total = 0.0
        for i in range(s.m):
            s.w[i] = 1.0 / math.sqrt(s.y[i] + 1.0) if s.w[i] else 0.0
            total += s.y[i]
        s.size = math.sqrt(total)
    return DONE


SERVE = Routine(serve, Fit)
