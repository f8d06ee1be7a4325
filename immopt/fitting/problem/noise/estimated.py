"""What kinds of noise have in common whose weights were estimated from the same data.

Their intervals are wider for two reasons. A standard error is itself less certain, which Satterthwaite's degrees of
freedom allow for. And points that are quiet by chance get too much weight, which Kenward and Roger's term allows for.
"""

import dataclasses

import numpy as np

from immopt.base.quantiles import quantiles
from immopt.compiler.jit import Array
from immopt.fitting.problem.fitted import Fitted
from immopt.fitting.problem.noise import shares
from immopt.fitting.problem.noise.normal import Noise


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Estimated(Noise):
    # Matrices over the directions in the root of the covariance. For each independent unknown of the noise: the share
    # by which the information changes if that is off by its standard error.
    doubts: Array | None = None
    growth: Array | None = None  # The share by which the true variance exceeds that which the weights give.

    learns = True

    def with_doubts(self, solution: Fitted, moves: Array, changes: Array) -> Noise:
        """`changes` has a row for each of those unknowns, with the change of each point's log variance."""
        basis = shares.orthonormal(moves * self.weights(solution)[:, None])
        doubts = np.array([(basis.T * change) @ basis for change in changes])
        growth = 2 * ((basis.T * np.sum(changes**2, axis=0)) @ basis - np.sum(doubts @ doubts, axis=0))
        return dataclasses.replace(self, doubts=doubts, growth=growth)

    def quantile(self, solution: Fitted, level: float, along: Array | None = None) -> Array | float:
        if along is None or self.doubts is None:
            return super().quantile(solution, level)
        unit = along / np.linalg.norm(along, axis=0)
        changes = np.einsum("i...,kij,j...->k...", unit, self.doubts, unit)
        dof = np.fmax(2 / np.sum(changes**2, axis=0), 1.0)
        growth = 0.0 if self.growth is None else np.einsum("i...,ij,j...->...", unit, self.growth, unit)
        return np.sqrt(1 + np.fmax(growth, 0.0)) * quantiles(level, dof)
