"""Readings beyond a limit, of which only the side is known: Tobin's likelihood.

With z the distance by which the curve is beyond the limit, in standard deviations σ, such a point adds −2σ²·log Φ(z) to
the sum of squares. σ is found in turns with the curve. The first fit has σ = 0, where the point counts as any other if
the curve is on the wrong side, and not at all otherwise.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from immopt.base.inputs import real_array
from immopt.compiler.jit import Array, Routine, inner
from immopt.compiler.primitives import copy
from immopt.fitting.engine import links, residuals
from immopt.fitting.engine.codes import DONE, MEASURE, WEIGH
from immopt.fitting.engine.state import Loss
from immopt.fitting.problem.data.arrays import Mask
from immopt.fitting.problem.data.curves import Curves
from immopt.fitting.problem.fitted import Fitted
from immopt.fitting.problem.noise.normal import Correction, FittedData, Keywords, Noise, PerFit
from immopt.linalg.vectors import norm

_SIDE, _PULL = range(2)  # The rows of `notes`.
_FAR = 30.0  # In standard deviations. Farther out, Φ is taken from its series.
_FLATTEST = 1e-200  # The least curvature of a point's term, which keeps its residual finite.
_ROOT_2PI = math.sqrt(2 * math.pi)


@inner
def _tail(z: float) -> tuple[float, float, float]:
    """−log Φ(z), minus its slope, and its curvature."""
    if z < -_FAR:
        excess = (2.0 / z**2 - 1.0) / z
        return 0.5 * z * z + math.log(_ROOT_2PI * (excess - z)), excess - z, 1.0
    if z > _FAR:
        return 0.0, 0.0, _FLATTEST
    outside = 0.5 * math.erfc(abs(z) / math.sqrt(2.0))
    chance = outside if z < 0.0 else 1.0 - outside
    slope = math.exp(-0.5 * z * z) / (_ROOT_2PI * chance)
    term = -math.log(outside) if z < 0.0 else -math.log1p(-outside)
    return term, slope, max(slope * (z + slope), _FLATTEST)


@inner
def _measure(s: Loss) -> None:
    links.evaluate(s)
    s.cost = residuals.misfit(s)
    copy(s.w, s.weights)
    copy(s.rnew, s.notes[_PULL])
    if not s.cost < math.inf:
        return
    sigma = s.setting
    for i in range(s.m):
        side = s.notes[_SIDE, i]
        beyond = side * s.rnew[i]
        if side == 0.0 or s.w[i] == 0.0 or (sigma == 0.0 and beyond <= 0.0):
            continue
        term, slope, curvature = _tail(beyond / sigma if sigma else math.inf)
        s.rnew[i] = -side * sigma * math.sqrt(2.0 * term)
        s.weights[i] *= math.sqrt(curvature)
        s.notes[_PULL, i] = -side * sigma * slope / math.sqrt(curvature)
    s.cost = norm(s.rnew)


def serve(s: Loss) -> int:
    if s.task == MEASURE:
        _measure(s)
    elif s.task == WEIGH:
        copy(s.notes[_PULL], s.cells[s.n])
    return DONE


def _hazard(z: Array) -> Array:
    """The slope of log Φ."""
    from scipy.special import erfcx

    return math.sqrt(2 / math.pi) / erfcx(-z / math.sqrt(2))


@dataclasses.dataclass(frozen=True, eq=False)
class Censored(Noise):
    sides: Array = dataclasses.field(default_factory=lambda: np.empty(0))  # For each point: −1, 0 or 1.
    size: float = 0.0  # σ, of a weighted residual.
    measured: int = 0  # The fitted points that are not censored.

    keyword = "censored"
    misfit = "misfit"
    excludes = (
        *("fit_many", "a list of models", "priors", "complex data", "a covariance matrix as sigma"),
        *("bootstrap", "compare", "lack_of_fit"),
    )
    learns = True
    routine = Routine(serve, Loss)
    notes = 2

    @classmethod
    def asked(cls, keywords: Keywords) -> Noise | None:
        if keywords.censored is None:
            return None
        advice = "censored must be −1 where the truth is below y, 1 where it is above, and otherwise 0"
        if np.asarray(keywords.censored).dtype == bool and np.any(keywords.censored):
            raise ValueError(f"{advice}. True does not tell the side")
        sides = real_array(keywords.censored, "censored").ravel()
        if (is_wrong := ~np.isin(sides, (-1, 0, 1))).any():
            raise ValueError(f"{advice}; it is {sides[is_wrong][0]:g} at point {is_wrong.argmax()}")
        return cls(keywords.absolute, sides, float(keywords.absolute))

    def for_points(self, curves: Curves) -> Noise:
        return dataclasses.replace(self, sides=curves.per_point(self.sides, "censored"))

    def install(self, s: Loss, curves: Curves) -> None:
        s.setting = self.size
        s.notes[_SIDE, : s.m] = self.sides

    def serves_a_sample(self) -> bool:
        return False

    def _weighted(self, solution: Fitted) -> tuple[Array, Array, Mask]:
        """Each fitted point's weight; by how much the curve is beyond its limit, or under its reading; and whether it
        is censored."""
        sigma = solution.point_sigma()
        weights = np.ones(solution.residuals.size) if sigma is None else 1 / sigma
        sides = self.sides[solution.kept]
        weights = np.where(sides == 0, 1.0, -sides) * weights
        return weights, weights * solution.residuals, sides != 0

    def learnt(self, solution: Fitted, moves: Array) -> Noise | None:
        from scipy.optimize import brentq

        _, distances, is_censored = self._weighted(solution)
        measured = int(np.count_nonzero(~is_censored))
        if measured <= solution.free.size - self.absolute:
            raise ValueError(f"only {measured} points are not censored, too few for {solution.free.size} parameters")
        squares = np.sum(distances[~is_censored] ** 2)
        if self.absolute or not squares > 0:
            return None

        def slope(log_size: float) -> float:
            """Of the log-likelihood."""
            size = math.exp(log_size)
            z = distances[is_censored] / size
            return float(squares / size**2 - measured - z @ _hazard(z))

        least = math.log(squares / distances.size) / 2 - 1
        most = math.log(abs(distances).max() * distances.size)
        return dataclasses.replace(self, size=math.exp(brentq(slope, least, most)))

    def corrected(self, solution: Fitted, moves: Array) -> Correction:
        """The information on the parameters and log σ, with a correction for few points as in least squares."""
        weights, distances, is_censored = self._weighted(solution)
        noise = dataclasses.replace(self, measured=int(np.count_nonzero(~is_censored)))
        if self.absolute or not (self.size and moves.size):
            return Correction(noise)
        z = distances / self.size
        pull = np.where(is_censored, -_hazard(z), z)
        curvature = np.where(is_censored, pull * (pull - z), 1.0)

        slopes = moves * (weights / self.size)[:, None]
        crossed = slopes.T @ (curvature * z + pull)
        of_size = np.sum(curvature * z**2 + pull * z)
        information = (slopes.T * curvature) @ slopes - np.outer(crossed, crossed) / of_size
        sizes, directions = np.linalg.eigh(information)

        solution.freedom = noise.measured - moves.shape[1]
        correction = math.sqrt(noise.measured / solution.freedom)
        solution.deviation = self.size * correction
        return Correction(noise, correction * directions / np.sqrt(abs(sizes)))

    def standardized(self, solution: Fitted) -> Array:
        """A censored point has a residual that is drawn from those that it may have."""
        from scipy.special import log_ndtr, ndtri_exp

        weights, distances, is_censored = self._weighted(solution)
        size = self.size or 1.0
        order = np.lexsort((solution.readings, is_censored, solution.replicates()))
        shares = np.empty(order.size)
        shares[order] = np.random.default_rng(0).random(order.size)
        drawn = ndtri_exp(log_ndtr(distances / size) + np.log(shares))
        return np.sign(weights) * np.where(is_censored, drawn, distances / size)

    def pvalue(self, rss: PerFit, dof: PerFit, data: FittedData) -> PerFit:
        return rss * math.nan

    def criterion(self, rss: PerFit, points: PerFit, log_sigma: Callable[[], PerFit]) -> PerFit:
        if self.absolute or not self.size:
            return super().criterion(rss, points, log_sigma)
        return rss / self.size**2 + self.measured * (2 * math.log(self.size) - 1)

    def log_likelihood(self, solution: Fitted) -> float:
        if not self.size:
            return math.inf
        weights, _, is_censored = self._weighted(solution)
        densities = np.log(weights[~is_censored] / (_ROOT_2PI * self.size))
        return float(densities.sum() - solution.rss / (2 * self.size**2))

    def censoring(self, solution: Fitted) -> Array:
        return self.sides[solution.kept]

    def remarks(self, solution: Fitted) -> list[str]:
        sides = self.censoring(solution)
        below = np.count_nonzero(sides < 0)
        above = np.count_nonzero(sides > 0)
        return [f"Censored: {below} points are below their limit, and {above} above; the noise is {self.size:.3g}"]
