"""Poisson's likelihood. The cost is the square root of the deviance, 2Σ(y·log(y/f) − y + f).

With the weights 1/√f, the Gauss-Newton step is Fisher's scoring step, and (JᵀJ)⁻¹ the inverse of his information.
"""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from immopt.compiler.jit import EPS, Array, Routine, inner
from immopt.compiler.lanes import WIDTH, load, some, sqrt, store, where
from immopt.fitting.engine import links
from immopt.fitting.engine.state import DONE, FAILED, MEASURE, PREPARE, WEIGH, Fit
from immopt.fitting.inputs.curves import Curves, Fault
from immopt.fitting.inputs.whitening import Whitening
from immopt.fitting.noise.normal import Noise, weights_and_mean
from immopt.linalg.vectors import norm
from immopt.models.machine import elementary

if TYPE_CHECKING:
    from immopt.fitting.results.solution import Solution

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
            if s.y[i] < 0.0:
                return FAILED
            s.w[i] = 1.0 / math.sqrt(s.y[i] + 1.0) if s.w[i] else 0.0
            total += s.y[i]
        s.size = math.sqrt(total)
    return DONE


@dataclasses.dataclass(frozen=True)
class Poisson(Noise):
    absolute: bool = True

    name, keyword, misfit = "poisson", "noise='poisson'", "deviance"
    excludes = ("sigma", "complex data", "a covariance matrix as sigma")
    routine = Routine(serve, Fit)

    @classmethod
    def asked(cls, keywords: dict[str, Any]) -> Poisson | None:
        return cls() if keywords["noise"] == cls.name else None

    def faults(self, y: Any, sigma: Array) -> list[Fault]:
        return [Fault("y", y, y < 0, "; counts cannot be negative")]

    def allows(self, values: Any) -> Any:
        return np.isfinite(values) & (values.real >= 0)

    def baseline(self, Y: Any, sigma: Array | None, whitening: Whitening | None) -> Array:
        Y, _, mean = weights_and_mean(Y, sigma, None)
        own = np.einsum("ij,ij->i", Y, np.log(np.maximum(Y, _LEAST)))
        return 2 * (own - Y.sum(axis=1) * np.log(np.maximum(mean, _LEAST)))

    def simulate(self, solution: Solution, curves: Curves, count: int, random: np.random.Generator) -> Curves:
        expected = np.maximum(solution.fitted, 0)
        return curves.with_readings(solution.kept, random.poisson(expected, (count, expected.size)))
