"""Noise in which neighbours are alike, as after an instrument has smoothed its output.

It is taken for an autoregression in the order of t, which is found in turns with generalized least squares. The fit
absorbs part of the noise, so its residuals are less alike than the noise is. That part is put back: the curve's own
uncertainty counts beside the residuals, which is an EM step of the restricted likelihood.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from immopt.compiler.jit import Array, Indices
from immopt.fitting.problem.data import autoregression
from immopt.fitting.problem.data.arrays import Mask
from immopt.fitting.problem.data.autoregression import Filter
from immopt.fitting.problem.data.curves import Curves
from immopt.fitting.problem.data.whitening import Whitening
from immopt.fitting.problem.fitted import Fitted
from immopt.fitting.problem.noise.estimated import Estimated
from immopt.fitting.problem.noise.normal import Correction, Keywords, Noise, PerFit

_HIGHEST_ORDER = 30
_POINTS_AN_ORDER = 5  # At least so many degrees of freedom are needed for each.
# In variances. A fainter correlation is left out. That is AIC's rule: missing one costs more than a needless one.
_FAINT = 2.0
_STEPS = 30  # Of EM, on the linearized model,
_STEADY = 1e-4  # until no partial correlation changes by more.


def _regressed(white: Array, raw: Array) -> Array:
    """Rows of slopes and a last one of residuals, after the linearized fit. `white` has them with the noise made white.

    The slopes are along directions of one standard error.
    """
    count = len(white) - 1
    triangle = np.asarray(np.linalg.qr(white.T, "r"))
    slopes = np.linalg.solve(triangle[:count, :count].T, raw[:count])
    deviation = abs(triangle[count, count]) / math.sqrt(white.shape[1] - count)
    return np.vstack([deviation * slopes, raw[count] - triangle[:count, count] @ slopes])


def estimated(series: Array, highest: int = _HIGHEST_ORDER) -> Array:
    """The partial correlations of the noise. The last row has a fit's residuals, and the others the curve's slopes."""
    points = series.shape[1]
    most = min(highest, (points - len(series) + 1) // _POINTS_AN_ORDER)
    partials = np.empty(0)
    for _ in range(_STEPS if most > 0 else 0):
        whole = _regressed(autoregression.innovations(series, partials), series)
        found = autoregression.partial_correlations(whole, most)
        found = found[: max(autoregression.best_order(found, points), 1)]
        is_steady = found.size == partials.size and np.allclose(found, partials, 0, _STEADY)
        partials = found
        if is_steady:
            break
    is_white = partials.size == 1 and points * partials[0] ** 2 < _FAINT
    return partials[:0] if is_white else partials


def _doubts(slopes: Array, partials: Array, dof: int) -> Array:
    """For each partial correlation, the share by which the information changes if that is off by its standard error."""

    def information(changed: Array) -> Array:
        """With the size of what is new in each value held."""
        white = autoregression.innovations(slopes, changed)
        return white @ white.T * np.prod(1 - changed**2)

    root = np.linalg.inv(np.linalg.cholesky(information(partials)))
    found = np.zeros((partials.size, len(slopes), len(slopes)))
    for k, share in enumerate(partials):
        step = 1e-3 * (1 - abs(share)) * (np.arange(partials.size) == k)
        slope = (information(partials + step) - information(partials - step)) / (2 * step[k])
        found[k] = root @ slope @ root.T * math.sqrt((1 - share**2) / dof)
    return found


@dataclasses.dataclass(frozen=True, eq=False)
class Correlated(Estimated):
    partials: Array = dataclasses.field(default_factory=lambda: np.empty(0))  # Empty if the noise is white.
    numbers: Indices | None = None  # As in `Filter`,
    apart: float = 1.0
    kept: Mask | None = None  # for these points.

    name = "correlated"
    keyword = "noise='correlated'"
    residual = "what is new in each residual"
    excludes = (
        *("fit_many", "a list of models", "absolute_sigma", "complex data", "a covariance matrix as sigma"),
        *("bootstrap", "compare", "lack_of_fit"),
    )

    @classmethod
    def asked(cls, keywords: Keywords) -> Noise | None:
        return cls() if keywords.noise == cls.name else None

    def for_points(self, curves: Curves) -> Noise:
        t = curves.shared_t
        if np.size(t) != curves.points:
            raise ValueError(f"{self.keyword} cannot be combined with several predictors or outputs")
        return self

    def _filter(self, sigma: Array | float) -> Filter:
        assert self.numbers is not None
        return Filter(self.partials, self.numbers, np.broadcast_to(sigma, self.numbers.shape), self.apart)

    def _filter_of(self, solution: Fitted) -> Filter:
        sigma = solution.point_sigma()
        return self._filter(1.0 if sigma is None else sigma)

    def applied(self, curves: Curves) -> Curves:
        if self.kept is None or not self.partials.size:
            return curves
        kept = slice(None) if self.kept.all() else self.kept
        whitening = Whitening(False, self._filter(curves.sigma_at(self.kept)), kept)
        return dataclasses.replace(curves, sigma=None, whitening=whitening)

    def learnt(self, solution: Fitted, moves: Array) -> Noise | None:
        if not moves.size or solution.is_exact():
            return None
        noise = dataclasses.replace(self, numbers=solution.replicates(), kept=solution.kept)
        plain = noise._filter_of(solution)
        series, left = plain.split(np.vstack([moves.T, solution.residuals]) / plain.sigma)
        partials = estimated(series)
        if not (partials.size or self.partials.size):
            return None

        apart = 1.0
        if (spare := left.shape[1] - series.shape[1]) and left[-1].any():
            news = autoregression.innovations(series[-1], partials)
            apart = math.sqrt(news @ news / (news.size - moves.shape[1]) * spare / (left[-1] @ left[-1]))
        return dataclasses.replace(noise, partials=partials, apart=apart)

    def corrected(self, solution: Fitted, moves: Array) -> Correction:
        if not (self.partials.size and moves.size):
            return Correction(self)
        plain = self._filter_of(solution)
        slopes = plain.split(moves.T / plain.sigma)[0]
        dof = slopes.shape[1] - len(slopes)
        squares = self.partials**2
        solution.freedom = max(dof / (1 + 2 * np.sum(squares / (1 - squares))), 1.0)
        own = math.sqrt(2 / dof) * np.eye(len(slopes))[None]
        return Correction(dataclasses.replace(self, doubts=np.vstack([own, _doubts(slopes, self.partials, dof)])))

    def log_sigma(self, solution: Fitted) -> float:
        own = self._filter_of(solution).log_size() if self.partials.size else 0.0
        return super().log_sigma(solution) + own

    def criterion(self, rss: PerFit, points: PerFit, log_sigma: Callable[[], PerFit]) -> PerFit:
        """Each model has its own correlations, so they count too."""
        own = self._filter(1.0).log_size() if self.partials.size else 0.0
        return super().criterion(rss, points, log_sigma) + 2 * own + 2 * self.partials.size

    def remarks(self, solution: Fitted) -> list[str]:
        if not self.partials.size:
            return ["No correlation was found in the noise"]
        order = self.partials.size
        return [f"The noise of neighbours has the correlation {self.partials[0]:.2f} (autoregression of order {order})"]
