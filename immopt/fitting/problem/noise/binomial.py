"""The binomial likelihood: y counts the successes in so many trials, and the model gives their probability.

The deviance is that of Poisson's successes plus that of Poisson's failures. Each point carries its trials in the place
of a sigma, and the engine works with the share of successes.
"""

import dataclasses
import math
from typing import ClassVar

import numpy as np

from immopt.compiler.jit import EPS, Array, Routine, inner
from immopt.compiler.lanes import WIDTH, load, some, sqrt, store, total, where, zeros
from immopt.fitting.engine import links
from immopt.fitting.engine.codes import DONE, FAILED, FOR_ERRORS, MEASURE, PREPARE, REVISE, SCATTER, WEIGH
from immopt.fitting.engine.state import Loss
from immopt.fitting.problem.data.arrays import Source, Spread, Values
from immopt.fitting.problem.data.curves import Curves, Fault
from immopt.fitting.problem.data.whitening import Whitening
from immopt.fitting.problem.fitted import Fitted
from immopt.fitting.problem.noise import counts
from immopt.fitting.problem.noise.counts import LEAST, Counts
from immopt.fitting.problem.noise.normal import Keywords, Noise, Reading
from immopt.linalg.vectors import norm

_TRIALS = 1  # The row of `notes`.
_MOST_TRIALS = 1e18  # That NumPy can draw.
_LOPSIDED = 4.0  # No side of a band is more than so many times as wide as by linearizing.
_SEPARATED = 1e-6  # A deviance under this, with nothing but 0 and 1 to fit, is that of a curve on its way to a step.


@inner
def _measure(s: Loss) -> None:
    links.evaluate(s)
    for i in range(0, s.w.size, WIDTH):
        p = load(s.cells[s.n], i)
        y = load(s.y, i)
        half = counts.half_deviance(y, p) + counts.half_deviance(1.0 - y, 1.0 - p)
        size = where((p < 0.0) | (p > 1.0), math.nan, sqrt(2.0 * load(s.notes[_TRIALS], i) * abs(half)))
        store(s.rnew, i, where(load(s.w, i) == 0.0, 0.0, where(p < y, -size, size)))
    s.cost = norm(s.rnew)


@inner
def _weigh(s: Loss) -> None:
    between = zeros()
    s.impossible = False
    for i in range(0, s.w.size, WIDTH):
        p = load(s.base, i)
        y = load(s.y, i)
        n = load(s.notes[_TRIALS], i)
        s.impossible |= some(n * p < n * LEAST * y) or some(n * (1.0 - p) < n * LEAST * (1.0 - y))
        between = between + y * (1.0 - y)
        counts.weigh(s, i, n * p * (1.0 - p), n * (p - y), n)
    s.impossible |= total(between) == 0.0 and s.cost**2 < _SEPARATED


@inner
def _prepare(s: Loss) -> int:
    """These weights only give the scale of things, and screen the search's candidates."""
    sums = zeros()
    for i in range(0, s.w.size, WIDTH):
        unused = load(s.w, i) == 0.0
        n = where(unused, 0.0, 1.0 / load(s.w, i))
        share = load(s.y, i) * load(s.w, i)
        share = where(abs(share - 1.0) < 2.0 * EPS, 1.0, share)
        if some((share < 0.0) | (share > 1.0)):
            return FAILED
        guess = (n * share + 0.5) / (n + 1.0)
        weight = n / (guess * (1.0 - guess))
        store(s.y, i, share)
        store(s.notes[_TRIALS], i, n)
        store(s.w, i, sqrt(weight))
        sums = sums + weight * guess * guess
    s.size = math.sqrt(total(sums))
    s.estimate = -1.0
    s.is_skewed = True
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
        counts.scatter(s, s.notes[_TRIALS])
    return DONE


def _without_zeros(trials: Spread, y: Source) -> Spread:
    """A point with no trials and no successes is left out, which an infinite sigma does."""
    if isinstance(trials, list) and isinstance(y, list) and len(trials) == len(y) and np.ndim(y[0]):
        return [_without_zeros(*pair) for pair in zip(trials, y, strict=True)]
    if type(trials) in (np.ndarray, list, tuple) and not np.all(trials):
        return np.where(np.equal(trials, 0) & ~np.greater(y, 0), np.inf, trials)
    return trials


@dataclasses.dataclass(frozen=True)
class Binomial(Counts):
    name = "binomial"
    keyword = "noise='binomial'"
    loose = "quasibinomial"
    per_point = "trials"
    takes = ("trials",)
    limits = (0.0, 1.0)
    excludes: ClassVar[tuple[str, ...]] = ("complex data", "a covariance matrix as sigma")
    routine = Routine(serve, Loss)
    notes = 2

    @classmethod
    def asked(cls, keywords: Keywords) -> Noise | None:
        is_named = keywords.noise in (Binomial.name, cls.loose)
        if is_named != (keywords.trials is not None):
            name = keywords.noise if is_named else Binomial.name
            raise ValueError(f"noise={name!r} and trials= go together: y counts the successes in so many trials")
        if keywords.noise != cls.name:
            return None
        if keywords.sigma is not None:
            raise ValueError(f"{cls.keyword} cannot be combined with sigma")
        return cls()

    def arranged(self, keywords: Keywords) -> tuple[Source, Spread]:
        return keywords.y, _without_zeros(keywords.trials, keywords.y)

    def faults(self, y: Values, sigma: Array) -> list[Fault]:
        return [
            Fault("trials", sigma, sigma <= 0, "; it must be positive"),
            Fault("y", y, (y < 0) | (y > sigma), "; the successes must be between 0 and the trials"),
        ]

    def readings(self, y: Values, sigma: Spread) -> Values:
        return y / sigma

    def baseline(self, Y: Values, sigma: Array | None, whitening: Whitening | None) -> Array:
        assert sigma is not None
        used = np.isfinite(Y + sigma)
        if not used.all():
            Y = np.where(used, Y, 0)
            sigma = np.where(used, sigma, 0)
        terms = 0.0
        sums = np.broadcast_to(sigma, Y.shape).sum(axis=1)
        for part in (Y, sigma - Y):
            own = np.einsum("ij,ij->i", part, np.log(np.fmax(part / sigma, LEAST)))
            whole = part.sum(axis=1)
            terms += own - whole * np.log(np.fmax(whole / sums, LEAST))
        return 2 * np.asarray(terms)

    def _tails(self, y: Array, sigma: Array, f: Array) -> tuple[Array, Array]:
        from scipy.special import betainc

        a = np.maximum(y, LEAST)
        b = np.maximum(sigma - y + 1, LEAST)
        p = np.clip(f, LEAST, 1 - EPS)
        return betainc(b, a, 1 - p), betainc(a, b, p)

    def moments(self, y: Array, sigma: Array, f: Array) -> tuple[Array, Array, Array]:
        variance = sigma * f * (1 - f)
        return y - sigma * f, variance, variance * (1 - 6 * f * (1 - f))

    def log_likelihood(self, solution: Fitted) -> float:
        from scipy.special import gammaln, xlogy

        y, n, _ = solution.fitted_data()
        parts = (xlogy(k, k / n) - gammaln(k + 1) for k in (y, n - y))
        return float(np.sum(sum(parts) + gammaln(n + 1)) - solution.rss / 2)

    def _trials(self, solution: Fitted, new: Reading) -> Array:
        """With a dispersion, the fewer trials that would scatter as much."""
        return self._of_new_points(solution, new, "trials", solution.fitted_data()[1]) / solution.variance

    def deviation(self, solution: Fitted, new: Reading) -> Array:
        return np.sqrt(np.maximum(new.centre * (1 - new.centre), 0.0) / self._trials(solution, new))

    def confidence(self, centre: Array, reach: Array) -> tuple[Array, Array]:
        """Symmetric in the log odds, which fails only where the fit is at 0 or 1 itself."""
        from scipy.special import expit, logit

        odds = logit(centre)
        (lower, upper) = super().confidence(centre, _LOPSIDED * reach)
        reach = reach / (centre * (1 - centre))
        return np.fmax(expit(odds - reach), lower), np.fmin(expit(odds + reach), upper)

    def prediction(self, solution: Fitted, new: Reading, error: Array, level: float) -> tuple[Array, Array]:
        """For the share of successes, as the model's values are. The upper end is the lower one of the failures."""
        n = self._trials(solution, new)
        spread = self.surprise(solution, new, error)
        lower, fewest_failures = (
            self._band_of_counts(solution, n * p, n * spread, 1 - 2 * p, (1 - p) ** n, level)[0] / n
            for p in (new.centre, 1 - new.centre)
        )
        return np.minimum(lower, new.centre), np.maximum(1 - fewest_failures, new.centre)

    def simulate(self, solution: Fitted, curves: Curves, count: int, random: np.random.Generator) -> Curves:
        _, n, p = solution.fitted_data()
        whole = np.clip((n / solution.variance).round(), 1, _MOST_TRIALS)
        drawn = random.binomial(whole.astype(np.int64), np.clip(p, 0, 1), (count, p.size))
        return curves.with_readings(solution.kept, np.minimum(drawn * (n / whole), n))
