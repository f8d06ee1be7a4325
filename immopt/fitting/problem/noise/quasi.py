"""Counts and successes that scatter more, or less, than chance has it.

The estimates are those of Poisson's or the binomial likelihood. The variances are multiplied by the dispersion, which
is Pearson's χ² over the degrees of freedom, and intervals use Student's t.
"""

import dataclasses
import math

import numpy as np

from immopt.compiler.jit import EPS, Array
from immopt.fitting.problem.fitted import Fitted
from immopt.fitting.problem.noise.binomial import Binomial
from immopt.fitting.problem.noise.counts import Counts
from immopt.fitting.problem.noise.normal import FittedData, Noise, PerFit
from immopt.fitting.problem.noise.poisson import Poisson

_EXCLUDES = ("shared", "priors", "absolute_sigma")


@dataclasses.dataclass(frozen=True)
class Quasi(Counts):
    absolute: bool = False

    def dispersion(self, rss: PerFit, dof: PerFit, data: FittedData) -> PerFit:
        excess, variance, _ = self.moments(*data())
        squares = np.nansum(excess**2 / np.maximum(variance, EPS), axis=-1)
        return super().dispersion(squares + 0 * rss, dof, data)

    def completed(self, solution: Fitted, weights: Array, estimate: float) -> Noise:
        if solution.dof > 0:
            solution.deviation = math.sqrt(self.dispersion(solution.rss, solution.dof, solution.fitted_data))
        return self

    def standardized(self, solution: Fitted) -> Array:
        excess, variance, _ = self.moments(*solution.fitted_data())
        return excess / np.sqrt(np.maximum(variance, EPS))

    def pvalue(self, rss: PerFit, dof: PerFit, data: FittedData) -> PerFit:
        return rss * math.nan

    def log_likelihood(self, solution: Fitted) -> float:
        """There is none, since only the mean and the variance are stated."""
        return math.nan

    def remarks(self, solution: Fitted) -> list[str]:
        return [f"Dispersion: the variance is {solution.variance:.3g} times that of chance alone"]


@dataclasses.dataclass(frozen=True)
class QuasiPoisson(Quasi, Poisson):
    name = "quasipoisson"
    keyword = "noise='quasipoisson'"
    excludes = (*Poisson.excludes, *_EXCLUDES)


@dataclasses.dataclass(frozen=True)
class QuasiBinomial(Quasi, Binomial):
    name = "quasibinomial"
    keyword = "noise='quasibinomial'"
    excludes = (*Binomial.excludes, *_EXCLUDES)
