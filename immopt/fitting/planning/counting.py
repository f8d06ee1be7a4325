"""Whether a term of a sum is real. This is the rule by which `terms` and `fit_peaks` choose their number.

BIC alone pays for term after term on measured data: no peak has exactly the model's shape, and no noise is white and
constant. So the best fits with and without a term are compared, and the term must pass two tests.

1. It is significant by BIC, under the noise that the residuals show. Or it stands clear of that noise, in which case
   correlation cannot have made it.
2. If terms have a position, it changes the curve by more than a wrong line shape would. It need not, if it stands apart
   from the other terms and leaves nothing but noise, since then the shape is not wrong.
"""

import math
from typing import NamedTuple

import numpy as np

from immopt.compiler.jit import Array
from immopt.fitting.engine.search.exploring import TREND
from immopt.fitting.execution.family import Family, State
from immopt.fitting.problem.noise.apparent import Apparent

SLIGHT = 0.05  # Of the height of the curve nearby, what a line shape may be wrong by.
_ACTS = 0.2  # Of its largest change, from which a term acts at a point.
_CLEAR = 8.0  # In standard deviations of one point, a change that stands clear of the noise.
# A correlation of neighbours from which noise has bumps like peaks. The fit has absorbed the largest, so that they are
# rarer in its residuals than in the data, and a term must be twice as significant.
_SMOOTH = 0.6
_PROMISING = 0.8  # A term that leaves less than this share of the squares is worth growing on from.
_ROUNDING = 1e-7  # Of the curve's height. A smaller change is that of a rough descent on exact data.


class Verdict(NamedTuple):
    evidence: float  # By how much BIC is lower with the term.
    is_slight: bool  # It may only patch the shape of another.

    @property
    def is_real(self) -> bool:
        return self.evidence > 0 and not self.is_slight


def has_pattern(residuals: Array, limit: float = TREND) -> bool:
    """Whether neighbours are more alike than noise would be, by so many standard deviations."""
    return bool(residuals[1:].dot(residuals[:-1]) * math.sqrt(residuals.size) > limit * residuals.dot(residuals))


class Judge:
    """It takes the noise from a fit that has all the real terms, and perhaps more."""

    def __init__(self, family: Family, richest: State) -> None:
        self.family = family
        self.points = family.counted
        width = richest.terms.shape[1] + family.has_position  # A position is chosen among many, so it counts twice.
        fitted = richest.others.size + width * len(richest.terms)
        residuals = richest.residuals[self.points]
        self.noise = Apparent.of(residuals, richest.values[self.points], fitted)
        if self.noise.partials[:1].sum() < 0:  # Terms that follow the noise leave neighbours of opposite signs.
            self.noise = self.noise._replace(partials=np.empty(0)).scaled_to(residuals, fitted)
        if self.noise.partials[:1].sum() > _SMOOTH:
            width *= 2
        self.penalty = width * math.log(self.points.size)

    def _stands_apart(self, state: State, change: Array) -> bool:
        """Whether the term that acts where the curve has changed is a width away from all others."""
        family = self.family
        if not family.linear.any():
            return False
        k = np.argmax(state.effects[:, self.points] @ change**2)
        lengths = np.linalg.norm(state.triangle, axis=0)[state.others.size :].reshape(state.terms.shape)
        sizes = np.linalg.norm((lengths * state.terms)[:, family.linear], axis=1)
        widths = sizes / (lengths[:, family.key] + 1e-300)
        distances = abs(state.terms[:, family.key] - state.terms[k, family.key])
        return bool(np.delete(distances >= np.maximum(widths, widths[k]), k).all())

    def _is_slight(self, richer: State, change: Array) -> bool:
        values = richer.values[self.points]
        largest = abs(change).max()
        if largest <= _ROUNDING * np.ptp(values):
            return True
        if not self.family.has_position or largest >= SLIGHT * np.ptp(values[abs(change) >= _ACTS * largest]):
            return False
        is_exact = richer.cost < _ROUNDING * np.linalg.norm(values)
        leaves_pattern = has_pattern(richer.residuals[self.points] / self.noise.sigma) and not is_exact
        return leaves_pattern or not self._stands_apart(richer, change)

    def is_promising(self, richer: State, poorer: State) -> bool:
        """While terms are missing, they pass for noise, and the next may seem unreal. This ignores the noise."""
        is_gain = richer.cost**2 < _PROMISING * poorer.cost**2
        return is_gain and not self._is_slight(richer, (richer.values - poorer.values)[self.points])

    def __call__(self, richer: State, poorer: State) -> Verdict:
        """On the term that one fit has and the other lacks."""
        with_it = richer.residuals[self.points]
        without = poorer.residuals[self.points]
        gain = self.noise.squares(without) - self.noise.squares(with_it)
        change = abs(without - with_it) / self.noise.sigma
        tallest = change.max()
        if tallest > _CLEAR and poorer.cost > richer.cost:
            gain = max(gain, tallest**2)
        elif np.count_nonzero(change >= _ACTS * tallest) < richer.terms.shape[1]:
            gain = 0.0  # It follows the noise of fewer points than it has parameters.
        return Verdict(gain - self.penalty, self._is_slight(richer, (richer.values - poorer.values)[self.points]))
