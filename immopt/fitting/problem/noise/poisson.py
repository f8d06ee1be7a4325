"""Poisson's likelihood, for counts of events. The deviance is 2Σ(y·log(y/f) − y + f)."""

import dataclasses
import math
from typing import ClassVar

import numpy as np

from immopt.compiler.jit import Array, Routine, inner
from immopt.compiler.lanes import WIDTH, load, some, sqrt, store, where, zeros
from immopt.fitting.engine import links
from immopt.fitting.engine.codes import DONE, FAILED, FOR_ERRORS, MEASURE, PREPARE, REVISE, SCATTER, WEIGH
from immopt.fitting.engine.state import Loss
from immopt.fitting.problem.data.arrays import Values
from immopt.fitting.problem.data.curves import Curves, Fault
from immopt.fitting.problem.data.whitening import Whitening
from immopt.fitting.problem.fitted import Fitted
from immopt.fitting.problem.noise import counts
from immopt.fitting.problem.noise.counts import LEAST, Counts
from immopt.fitting.problem.noise.normal import Keywords, Noise, Reading, weights_and_mean
from immopt.linalg.vectors import norm

# The best fit may expect exactly 0 in an empty bin, and steps towards that overshoot. So below 0 such a bin is not
# impossible, but has a residual with this variance. The fit then ends a few times this under 0.
_WALL = 1e-7
_SMALLEST_LUMP = 1e-18  # Of the largest count. NumPy cannot draw larger numbers.


@inner
def _measure(s: Loss) -> None:
    links.evaluate(s)
    values = s.cells[s.n]
    r = s.rnew
    observed = s.y
    w = s.w
    for i in range(0, r.size, WIDTH):
        f = load(values, i)
        y = load(observed, i)
        half = where(f < 0.0, where(y == 0.0, f * f * (0.5 / _WALL), math.nan), counts.half_deviance(y, f))
        size = sqrt(2.0 * abs(half))
        store(r, i, where(load(w, i) == 0.0, 0.0, where(f < y, -size, size)))
    s.cost = norm(r)


@inner
def _weigh(s: Loss) -> None:
    s.impossible = False
    for i in range(0, s.w.size, WIDTH):
        f = load(s.base, i)
        y = load(s.y, i)
        s.impossible |= some(where(load(s.w, i) == 0.0, 1.0, abs(f)) < LEAST * y)
        counts.weigh(s, i, where(f < 0.0, _WALL, f), f - y, zeros() + 1.0)


@inner
def _prepare(s: Loss) -> int:
    """These weights only give the scale of things, and screen the search's candidates."""
    total = 0.0
    for i in range(s.m):
        if s.y[i] < 0.0:
            return FAILED
        s.w[i] = 1.0 / math.sqrt(s.y[i] + 1.0) if s.w[i] else 0.0
        total += s.y[i]
    s.size = math.sqrt(total)
    s.estimate = -1.0
    s.is_positive = s.is_skewed = True
    return DONE


def serve(s: Loss) -> int:
    task = s.task
    if task == MEASURE:
        _measure(s)
    elif task == WEIGH:
        _weigh(s)
    elif task == PREPARE:
        return _prepare(s)
    elif task == REVISE:
        counts.revise(s)
    elif task == FOR_ERRORS:
        counts.for_errors(s)
    elif task == SCATTER:
        counts.scatter(s, s.w[:0])
    return DONE


@dataclasses.dataclass(frozen=True)
class Poisson(Counts):
    name = "poisson"
    keyword = "noise='poisson'"
    loose = "quasipoisson"
    takes = ()
    limits = (0.0, math.inf)
    excludes: ClassVar[tuple[str, ...]] = ("sigma", "complex data", "a covariance matrix as sigma")
    routine = Routine(serve, Loss)
    notes = 1

    @classmethod
    def asked(cls, keywords: Keywords) -> Noise | None:
        if keywords.noise == cls.name:
            return cls()
        return None

    def faults(self, y: Values, sigma: Array) -> list[Fault]:
        return [Fault("y", y, y < 0, "; counts cannot be negative")]

    def baseline(self, Y: Values, sigma: Array | None, whitening: Whitening | None) -> Array:
        Y, _, mean = weights_and_mean(Y, sigma, None)
        own = np.einsum("ij,ij->i", Y, np.log(np.maximum(Y, LEAST)))
        return 2 * (own - Y.sum(axis=1) * np.log(np.maximum(mean, LEAST)))

    def _tails(self, y: Array, sigma: Array, f: Array) -> tuple[Array, Array]:
        from scipy.special import gammainc, gammaincc

        f = np.maximum(f, LEAST)
        return gammaincc(y, f), gammainc(y, f)

    def moments(self, y: Array, sigma: Array, f: Array) -> tuple[Array, Array, Array]:
        return y - f, f, f

    def log_likelihood(self, solution: Fitted) -> float:
        from scipy.special import gammaln, xlogy

        y = solution.y[solution.kept]
        return float(np.sum(xlogy(y, y) - y - gammaln(y + 1)) - solution.rss / 2)

    def deviation(self, solution: Fitted, new: Reading) -> Array:
        return self.scale(solution) * np.sqrt(np.maximum(new.centre, 0.0))

    def prediction(self, solution: Fitted, new: Reading, error: Array, level: float) -> tuple[Array, Array]:
        """With a dispersion, the counts are taken to come in lumps of that size."""
        lump = solution.variance
        spread = self.surprise(solution, new, error)
        return self._band_of_counts(solution, new.centre, spread, lump, np.exp(-new.centre / lump), level)

    def simulate(self, solution: Fitted, curves: Curves, count: int, random: np.random.Generator) -> Curves:
        lump = max(solution.variance, _SMALLEST_LUMP * solution.fitted.max())
        expected = np.maximum(solution.fitted, 0) / lump
        return curves.with_readings(solution.kept, lump * random.poisson(expected, (count, expected.size)))
