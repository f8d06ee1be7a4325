"""Several data sets, each with normal noise of a size that is not known.

With ν points beyond its share of the parameters, a set's variance is estimated as its sum of squares over ν. The cost
is the geometric mean of those, weighted by ν, whose minimum is that of least squares with these variances. It does not
depend on the sets' units.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from immopt.compiler.jit import EPS, Array, Indices, Routine, inner
from immopt.compiler.primitives import clear, copy
from immopt.fitting.engine import links, residuals
from immopt.fitting.engine.codes import DONE, MEASURE, PREPARE, WEIGH
from immopt.fitting.engine.state import Loss
from immopt.fitting.problem.data.arrays import Mask, Source, Spread, Values, numbers
from immopt.fitting.problem.data.curves import Curves
from immopt.fitting.problem.fitted import Fitted
from immopt.fitting.problem.noise.estimated import Estimated
from immopt.fitting.problem.noise.normal import Correction, Keywords, Noise, PerFit
from immopt.linalg.vectors import norm

# The rows of `notes`: each point's set; and for each set its ν, a sum, and its mean or its factor.
_SET, _FREEDOM, _SUM, _LEVEL = range(4)


@inner
def _prepare(s: Loss) -> None:
    """Weigh each set by its own spread, for the search."""
    notes = s.notes
    sets = int(s.setting)
    clear(notes[_SUM:])
    for i in range(s.m):
        k = int(notes[_SET, i])
        notes[_SUM, k], notes[_LEVEL, k] = notes[_SUM, k] + (s.w[i] != 0.0), notes[_LEVEL, k] + s.y[i]
    for k in range(sets):
        notes[_SUM, k], notes[_LEVEL, k] = 0.0, notes[_LEVEL, k] / notes[_SUM, k]
    for i in range(s.m):
        k = int(notes[_SET, i])
        notes[_SUM, k] = max(notes[_SUM, k], abs(s.y[i] - notes[_LEVEL, k]) if s.w[i] else 0.0)
    for i in range(s.m):
        k = int(notes[_SET, i])
        s.w[i] = 1.0 / (notes[_SUM, k] or abs(notes[_LEVEL, k]) or 1.0) if s.w[i] else 0.0
    residuals.weigh(s.y, s.w, s.r)
    s.size = norm(s.r)


@inner
def _measure(s: Loss) -> None:
    links.evaluate(s)
    notes = s.notes
    sets = int(s.setting)
    s.cost = residuals.misfit(s)
    if 0.0 < s.cost < math.inf:
        clear(notes[_SUM])
        for i in range(s.m):
            notes[_SUM, int(notes[_SET, i])] += (s.rnew[i] / s.cost) ** 2
        logarithm = 0.0
        freedom = 0.0
        for k in range(sets):
            notes[_SUM, k] = (notes[_SUM, k] + (EPS * s.size / s.cost) ** 2 + 1e-300) / notes[_FREEDOM, k]
            logarithm = logarithm + notes[_FREEDOM, k] * math.log(notes[_SUM, k])
            freedom = freedom + notes[_FREEDOM, k]
        for k in range(sets):
            notes[_LEVEL, k] = math.sqrt(math.exp(logarithm / freedom) / notes[_SUM, k])
        for i in range(s.m):
            factor = notes[_LEVEL, int(notes[_SET, i])]
            s.rnew[i] = factor * s.rnew[i]
            s.weights[i] = factor * s.w[i]
        s.cost *= math.sqrt(freedom * math.exp(logarithm / freedom))
    else:
        copy(s.w, s.weights)


def serve(s: Loss) -> int:
    if s.task == MEASURE:
        _measure(s)
    elif s.task == WEIGH:
        copy(s.rnew, s.cells[s.n])
    elif s.task == PREPARE:
        _prepare(s)
    return DONE


@dataclasses.dataclass(frozen=True, eq=False)
class Each(Estimated):
    sets: Indices = dataclasses.field(
        default_factory=lambda: np.empty(0, int)
    )  # For each point, the number of its set.
    uses: Mask | None = None  # For each set and each parameter, whether it may have an effect there. None if all may.

    keyword = "sigma='each'"
    residual = "residual / σ"
    excludes = ("fit_many", "absolute_sigma")
    routine = Routine(serve, Loss)
    notes = 4

    @classmethod
    def asked(cls, keywords: Keywords) -> Noise | None:
        if not isinstance(keywords.sigma, str):
            return None
        if keywords.sigma != "each":
            raise ValueError(f"sigma must be numbers, a function or 'each'; not {keywords.sigma!r}")
        if keywords.is_batch:
            return cls()
        shape = numbers(keywords.y, "y").shape
        points = np.shape(keywords.t)[-1:]
        if keywords.sets is not None:
            return cls(False, keywords.sets, keywords.uses)
        if len(shape) != 2 or not set(points) & set(shape):
            raise ValueError(f"{cls.keyword} needs a list of data sets, or a y with a row or a column for each output")
        return cls(False, np.indices(shape)[int(shape[:1] == points)].ravel())

    def arranged(self, keywords: Keywords) -> tuple[Source, Spread]:
        return keywords.y, None

    def _freedom(self, kept: Mask, free: Indices, parts: int) -> Array:
        counts = parts * np.bincount(self.sets, kept)
        uses = np.ones((counts.size, len(free))) if self.uses is None else self.uses[:, free]
        freedom = counts - (uses / np.maximum(uses.sum(axis=0), 1)).sum(axis=1)
        if (scarce := (freedom < 1) | ((counts <= uses.sum(axis=1)) & (self.uses is not None))).any():
            raise ValueError(f"set {scarce.argmax()} has too few points to tell its noise; give sigma for each set")
        return freedom

    def install(self, s: Loss, curves: Curves) -> None:
        if curves.points != self.sets.size:
            raise ValueError(f"{self.keyword} cannot leave out points whose t is missing")
        Y, sigma, _ = curves.chunk(0, 1)
        kept = np.isfinite(Y[0] if sigma is None else Y[0] + sigma[0])
        freedom = self._freedom(kept, s.free, curves.parts)
        s.notes[_SET, : s.m] = np.tile(self.sets, curves.parts)
        s.setting = freedom.size
        s.notes[_FREEDOM, : freedom.size] = freedom

    def serves_a_sample(self) -> bool:
        return False

    def _variances(self, solution: Fitted, residuals: Values) -> tuple[Array, Array]:
        freedom = self._freedom(solution.kept, solution.free, 1 + np.iscomplexobj(solution.y))
        return np.bincount(self.sets[solution.kept], abs(residuals) ** 2) / freedom, freedom

    def completed(self, solution: Fitted, weights: Array, estimate: float) -> Noise:
        """The estimated sizes become the sigma."""
        solution.sigma = np.sqrt(self._variances(solution, solution.residuals)[0] + 1e-300)[self.sets]
        weighted = solution.residuals / solution.sigma[solution.kept]
        solution.weighted_residuals = np.r_[weighted.real, weighted.imag] if np.iscomplexobj(weighted) else weighted
        solution.misfit = solution.rss
        solution.rss = float(np.sum(abs(weighted) ** 2) + solution.penalty)
        solution.deviation = 1.0
        return self

    def found_sigma(self, weights: Array, residuals: Array) -> Array:
        kept = weights != 0
        variances = np.bincount(self.sets, np.where(kept, residuals, 0.0) ** 2) / np.bincount(self.sets, kept)
        return np.where(kept, np.sqrt(variances + 1e-300)[self.sets], np.inf)

    def corrected(self, solution: Fitted, moves: Array) -> Correction:
        if not moves.size:
            return Correction(self)
        freedom = self._freedom(solution.kept, solution.free, 1)
        is_in_set = self.sets[solution.kept] == np.arange(freedom.size)[:, None]
        return Correction(self.with_doubts(solution, moves, is_in_set * np.sqrt(2 / freedom)[:, None]))

    def of_one_set(self) -> Noise:
        return Noise()

    def compared_by(self, sigma: Spread, y: Values) -> object:
        return "each"

    def criterion(self, rss: PerFit, points: PerFit, log_sigma: Callable[[], PerFit]) -> PerFit:
        """Each model has its own weights, so they count too."""
        return super().criterion(rss, points, log_sigma) + 2 * log_sigma()

    def rise(self, solution: Fitted, cost: float, values: Callable[[], Values]) -> float:
        own, freedom = self._variances(solution, solution.residuals)
        other = self._variances(solution, solution.readings - values())[0]
        return float(freedom.sum() * np.expm1(freedom @ np.log(other / own) / freedom.sum()))

    def engine_scale(self, solution: Fitted) -> float:
        return math.sqrt((solution.misfit or 0.0) / solution.dof)

    def remarks(self, solution: Fitted) -> list[str]:
        sizes = np.sqrt(self._variances(solution, solution.residuals)[0])
        return [f"Estimated sigma of each set: {', '.join(f'{size:.3g}' for size in sizes)}"]
