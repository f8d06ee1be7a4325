"""How much each point weighs in a fit, as R defines it. A nonlinear model is taken as linear at its solution."""

from typing import NamedTuple

import numpy as np

from immopt.compiler.jit import EPS, Array
from immopt.fitting.inference import bands
from immopt.fitting.inference.factors import Factors
from immopt.fitting.inference.solution import Solution


class Influence(NamedTuple):
    leverage: Array
    residuals: Array  # Weighted, or for counts those of the deviance.
    pearson: Array  # Weighted.
    dof: int
    is_known: bool = False  # The size of the noise, as it is for counts.

    def _left(self) -> Array:
        """1 − h. It is NaN for a point that the fit must go through."""
        return np.where(self.leverage < 1 - 100 * EPS, 1 - self.leverage, np.nan)

    def studentized(self) -> Array:
        r = self.residuals
        with np.errstate(all="ignore"):
            scaled = np.sign(r) * np.sqrt(r**2 + self.leverage * self.pearson**2 / self._left())
            others = np.maximum(r @ r - r**2 / self._left(), 0) / (self.dof - 1 if self.dof > 1 else np.nan)
            return scaled if self.is_known else scaled / np.sqrt(others)

    def cooks_distance(self) -> Array:
        with np.errstate(all="ignore"):
            variance = 1.0 if self.is_known else self.pearson @ self.pearson / self.dof
            return (self.pearson / self._left()) ** 2 * self.leverage / (self.leverage.sum() * variance)


def of_fit(solution: Solution) -> Influence:
    solution.for_refits()
    noise = solution.noise
    if solution.has_covariance or solution.y.dtype.kind == "c" or solution.sigma_t is not None:
        raise ValueError("leverage is for real data with independent noise, and without sigma_t")
    is_counted = noise.misfit == "deviance"
    with np.errstate(all="ignore"):
        weights = noise.weights(solution.replaced(deviation=1.0))
        leverage = Factors(bands.jacobian(solution) * weights[:, None]).leverage()
    residuals = solution.weighted_residuals
    pearson = solution.residuals * weights if is_counted else residuals
    return Influence(leverage, residuals, pearson, solution.dof, is_counted and noise.absolute)
