"""Huber's loss: a weighted residual beyond γ counts with its size, not its square. The state has γ in `estimate`."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from immopt.base.inputs import real_scalar
from immopt.compiler.jit import Array, Routine, inner
from immopt.compiler.primitives import copy, dot
from immopt.fitting.engine import links, residuals
from immopt.fitting.engine.codes import DONE, FOR_ERRORS, MEASURE, PREPARE, REVISE, SCATTER, WEIGH
from immopt.fitting.engine.convergence import descend_from, linearize_for_errors
from immopt.fitting.engine.state import Loss
from immopt.fitting.problem.data.curves import Curves
from immopt.fitting.problem.fitted import Fitted
from immopt.fitting.problem.noise.normal import FittedData, Keywords, Noise, PerFit

# Of a γ that is chosen from the residuals: how often at most, and until what change.
_ROUNDS = 12
_STEADY = 1e-3
_EFFICIENT = 1.345  # In standard deviations, the γ that has 95% of the efficiency of least squares on normal noise.
_MEDIAN = 0.6745  # Of the size of a standard normal variable.
_WILD = 4.0  # In standard deviations, a residual that is not noise.
_TAILS = 4.0  # The degrees of freedom of the t distribution by which robust fits are compared.
_NEIGHBOURS = 5
_BISECTIONS = 40
_TRIALS = 400.0


@inner
def _within(s: Loss, r: Array, band: float) -> int:
    count = 0
    for i in range(s.m):
        count += (abs(r[i]) <= band) & (s.w[i] != 0.0)
    return count


@inner
def _band_for(s: Loss, r: Array, count: float) -> float:
    """The least band that holds so many of the residuals."""
    low = 0.0
    high = 0.0
    for i in range(s.m):
        high = max(high, abs(r[i]))
    for _ in range(_BISECTIONS):
        middle = math.sqrt(max(low, 1e-16 * high)) * math.sqrt(high)
        if _within(s, r, middle) >= count:
            high = middle
        else:
            low = middle
    return high


@inner
def _rounding_noise(s: Loss) -> float:
    """Of readings that are rounded to a grid, or else 0. Most of their residuals may vanish, but the noise has not.

    On a grid some neighbours are equal, and more of them are one step apart than a single wild point explains.
    """
    step = math.inf
    ties = 0
    steps = 0
    weight = math.inf
    for counting in (False, True):
        last = math.nan
        for i in range(s.m):
            if s.w[i]:
                gap = abs(s.y[i] - last)
                last = s.y[i]
                weight = min(weight, s.w[i])
                if 0.0 < gap < step:
                    step = gap
                ties = ties + (gap == 0.0)
                steps = steps + (counting and abs(gap - step) < 1e-6 * step)
    if steps > 2 and ties > 0:
        return weight * step / math.sqrt(12.0)
    return 0.0


@inner
def _choose(s: Loss, r: Array, skipped: int) -> None:
    """Set γ from the median residual, among those that a fit of so many parameters does not pull to zero."""
    gamma = _EFFICIENT / _MEDIAN * _band_for(s, r, 0.5 * (s.points + skipped))
    s.estimate = max(gamma, _EFFICIENT * _rounding_noise(s), 1e-12 * s.size, 1e-300)


@inner
def _variance(s: Loss) -> float:
    """The factor of (JᵀJ)⁻¹: E ψ²/(E ψ′)², with Huber's correction for few points.

    E ψ′ is the share of the residuals within γ. If γ is far under the noise, those are only the ones that the fit has
    pulled to zero. The share is then taken from the density of the others, in a band that holds enough of them.
    """
    gamma = s.estimate
    if s.absolute:  # The expectations for unit normal errors.
        inside = math.erf(gamma / math.sqrt(2.0))
        tails = gamma * gamma * (1.0 - inside) - gamma * math.sqrt(2.0 / math.pi) * math.exp(-0.5 * gamma * gamma)
        return (inside + tails) / (inside * inside)
    squares = 0.0
    for i in range(s.m):
        squares += min(abs(s.r[i]), gamma) ** 2
    count = _within(s, s.r, gamma)
    enough = s.rank + math.ceil(0.5 * min(s.dof, 3.0 * s.dof ** (2.0 / 3.0)))
    if count < enough:
        inside = (enough - s.rank) / (s.dof + 1.0)
        return (_band_for(s, s.r, enough) / gamma / inside) ** 2 * squares / s.dof
    inside = count / s.points
    correction = 1.0 + s.rank / s.points * (1.0 - inside) / inside
    return (correction / inside) ** 2 * squares / s.dof


@inner
def _weigh(s: Loss) -> None:
    """An outlier pulls with the constant force γ and has no curvature. It is given a share of the curvature γ/|r|
    that reweighting would, and the residual that keeps its pull right."""
    pull = s.cells[s.n]
    copy(s.w, s.weights)
    copy(s.rnew, pull)
    if not (s.for_errors):
        for i in range(s.m):
            size = abs(pull[i])
            if size > s.estimate:
                s.weights[i] *= math.sqrt(s.stiffness * s.estimate / size)
                pull[i] = math.copysign(math.sqrt(s.estimate / s.stiffness) * math.sqrt(size), pull[i])


@inner
def _measure(s: Loss) -> None:
    links.evaluate(s)
    s.cost = math.inf
    if residuals.misfit(s) < math.inf:
        total = 0.0
        for i in range(s.m):
            size = abs(s.rnew[i]) / s.estimate
            total += size * size if size <= 1.0 else 2.0 * size - 1.0
        s.cost = s.estimate * math.sqrt(total)


@inner
def _guess(s: Loss) -> None:
    """Before any fit, the steps between neighbours bound the noise."""
    last = 0.0
    for i in range(s.m):
        s.r[i] = s.w[i] * (s.y[i] - last)
        if s.w[i]:
            last = s.y[i]
    _choose(s, s.r, 1)
    s.estimate = max(s.estimate, 1e-3 * s.size / math.sqrt(s.points))


@inner
def _revise(s: Loss) -> None:
    for _ in range(_ROUNDS):
        before = s.estimate
        _choose(s, s.r, s.rank)
        descend_from(s, s.x, _TRIALS, True)
        if abs(s.estimate - before) <= _STEADY * before or s.halt or not s.started:
            break


def serve(s: Loss) -> int:
    task = s.task
    if task == MEASURE:
        _measure(s)
    elif task == WEIGH:
        _weigh(s)
    elif task == PREPARE:
        s.estimate = s.setting
        s.provisional = s.setting == 0.0
        s.reweights = True
        if s.provisional:
            _guess(s)
    elif task == REVISE and s.provisional:
        _revise(s)
    elif task == FOR_ERRORS:  # The errors need the Jacobian without its reweighting.
        linearize_for_errors(s)
    elif task == SCATTER:
        s.rss = dot(s.r, s.r)
        if s.deviation < math.inf:
            s.deviation = math.sqrt(_variance(s))
    return DONE


@dataclasses.dataclass(frozen=True)
class Huber(Noise):
    gamma: float = 0.0  # 0 to have it chosen.

    keyword = "huber"
    excludes = ("shared", "priors", "method='profile'", "compare", "lack_of_fit")
    routine = Routine(serve, Loss)

    @classmethod
    def asked(cls, keywords: Keywords) -> Noise | None:
        if (huber := keywords.huber) is None:
            return None
        if isinstance(huber, str) and huber == "auto":
            return cls(keywords.absolute)
        if isinstance(huber, bool | str) or not (gamma := real_scalar(huber, "huber")) > 0:
            raise ValueError(f"huber must be a positive threshold for the weighted residuals, or 'auto'; not {huber!r}")
        if gamma < math.inf:
            return cls(keywords.absolute, gamma)
        return None

    @property
    def huber(self) -> float:
        return self.gamma

    @property
    def needs_fitting(self) -> bool:
        return self.gamma == 0

    @property
    def has_comparable_costs(self) -> bool:
        return self.gamma > 0

    def install(self, s: Loss, curves: Curves) -> None:
        s.setting = self.gamma

    def completed(self, solution: Fitted, weights: Array, estimate: float) -> Noise:
        return Huber(self.absolute, estimate)

    def remarks(self, solution: Fitted) -> list[str]:
        outliers = np.count_nonzero(abs(solution.weighted_residuals) > self.gamma)
        return [f"Huber fit: {outliers} residuals beyond {self.gamma:g}"]

    def pvalue(self, rss: PerFit, dof: PerFit, data: FittedData) -> PerFit:
        return rss * math.nan

    def criterion(self, rss: PerFit, points: PerFit, log_sigma: Callable[[], PerFit]) -> PerFit:
        """The wild points rule rss, so it tells nothing."""
        return rss * math.nan

    def criterion_of(self, solution: Fitted) -> float:
        return float(self._of_student(solution.weighted_residuals))

    def criteria(self, rss: Array, points: Array, data: FittedData) -> Array:
        y, sigma, fitted = data()
        residuals = (y - fitted) / (1.0 if sigma is None else sigma)
        is_fitted = ~np.isnan(residuals).all(axis=1)
        found = np.full(rss.size, np.nan)
        found[is_fitted] = self._of_student(residuals[is_fitted])
        return found

    def _of_student(self, residuals: Array) -> Array:
        """From the likelihood of Student's t, in which a wild point counts alike in every model, however far out it is.

        Its constant is such that it can be compared with that of least squares. Residuals that are NaN do not count.
        """
        squares = residuals**2
        m = np.count_nonzero(~np.isnan(squares), axis=-1)
        variance = np.ones((*squares.shape[:-1], 1))
        if not self.absolute:
            variance = np.maximum(np.nanmedian(squares, axis=-1, keepdims=True), 1e-300)
            for _ in range(_BISECTIONS):
                tamed = (_TAILS + 1) * squares / (_TAILS + squares / variance)
                variance = np.maximum(np.nansum(tamed, axis=-1) / m, 1e-300)[..., None]
        height = math.lgamma(0.5 * _TAILS + 0.5) - math.lgamma(0.5 * _TAILS) - 0.5 * math.log(0.5 * _TAILS)
        misfit = (_TAILS + 1) * np.nansum(np.log1p(squares / (_TAILS * variance)), axis=-1)
        return misfit + m * (np.log(variance[..., 0]) - 2 * height - (not self.absolute))

    def found_sigma(self, weights: Array, residuals: Array) -> Array | None:
        """Wild points are left out. A missing term leaves a smooth misfit, so they are told from their neighbours."""
        from scipy.ndimage import median_filter

        used = weights != 0
        weighted = (weights * residuals)[used]
        jumps = abs(weighted - median_filter(weighted, _NEIGHBOURS, mode="nearest"))
        noise = np.median(abs(np.diff(weighted))) / (_MEDIAN * math.sqrt(2))
        sigma = np.full(weights.size, np.inf)
        sigma[used] = np.where(jumps > _WILD * noise, np.inf, 1 / weights[used])
        return sigma

    def log_likelihood(self, solution: Fitted) -> float:
        """Of the noise for which this fit is the likeliest: normal within γ, with exponential tails."""
        from scipy.optimize import minimize_scalar

        size = abs(solution.weighted_residuals) / self.gamma
        loss = np.where(size <= 1, size**2 / 2, size - 0.5).sum()

        def minus_log(power: float) -> float:
            """Where the normal part has the standard deviation γ·exp(power)."""
            x = math.exp(power)
            area = x * math.sqrt(2 * math.pi) * math.erf(0.5**0.5 / x) + 2 * x * x * math.exp(-0.5 / x**2)
            return loss / x**2 + size.size * math.log(self.gamma * area)

        best = minus_log(-math.log(self.gamma)) if self.absolute else minimize_scalar(minus_log, bounds=(-40, 40)).fun
        return -float(best) - self.log_sigma(solution)

    def scale(self, solution: Fitted) -> float:
        """From the residuals that are not wild. The median alone is too uncertain for a band."""
        if self.absolute or solution.dof < 1:
            return super().scale(solution)
        size = np.sort(abs(solution.weighted_residuals))
        fitted = size.size - solution.dof
        tame = size[size <= _WILD * max(np.median(size[fitted:]) / _MEDIAN, self.gamma / _EFFICIENT)]
        return math.sqrt(tame @ tame / (tame.size - fitted))

    def _centre(self, residuals: Array) -> float:
        return 0.0  # Outliers would shift the mean.
