"""Noise whose sigma is a function of the model's value, as in a generalized linear model.

The fit ends where the weights are those of the fitted values. That is the minimum of Wedderburn's quasi-deviance,
2Σ∫(f − y)/σ(f)² df, and not of the weighted sum of squares, which would favour large values for their small weights.

A first, rough fit has fixed weights from the data. In the second, each accepted point brings its own. A step must lower
both the sum of squares under the old weights and the quasi-deviance, which the trapezoid rule gives.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from immopt.base.calls import signature_of
from immopt.base.inputs import real_array
from immopt.compiler.jit import Array, Routine, inner
from immopt.compiler.lanes import WIDTH, fma, load, some, store, total, where, zeros
from immopt.compiler.primitives import copy
from immopt.fitting.engine import links, residuals
from immopt.fitting.engine.codes import ACCEPT, DONE, FAILED, MEASURE, PREPARE, REVISE, SIGMA, WEIGH
from immopt.fitting.engine.state import Loss, SigmaFunction
from immopt.fitting.problem.data.arrays import Mask, Source, Spread, Values
from immopt.fitting.problem.data.curves import Curves
from immopt.fitting.problem.data.whitening import Whitening
from immopt.fitting.problem.fitted import Fitted
from immopt.fitting.problem.noise.normal import Keywords, Noise, PerFit, Reading, weights_and_mean
from immopt.linalg.vectors import norm
from immopt.models.signatures import Function

_ROUGH = 1e-1  # The tolerance of the first fit.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)  # For the quasi-deviance.


@inner
def _sigma_at(s: SigmaFunction, values: Array) -> None:
    copy(values, s.cells[s.sigma_input])
    if s.sigma_to:
        links.run(s, s.sigma_from, s.sigma_to)
    else:
        links.ask(s, SIGMA)


@inner
def _prepare(s: SigmaFunction) -> int:
    """The first weights. The largest sigma among neighbours keeps a reading that happens to be near 0 from ruling."""
    s.provisional = not s.warm
    s.adapts = s.warm
    s.tolx = s.setting if s.warm else _ROUGH
    _sigma_at(s, s.y)
    sigma = s.cells[s.sigma_output]
    largest = 0.0
    before = 0.0
    for i in range(s.m):
        sigma[i] = abs(sigma[i]) if s.w[i] != 0.0 and abs(sigma[i]) < math.inf else 0.0
        largest = max(largest, sigma[i])
    for i in range(s.m):
        near = max(before, sigma[i], sigma[min(i + 1, s.m - 1)])
        before = sigma[i]
        s.w[i] = 1.0 / (near or largest or 1.0) if s.w[i] else 0.0
    residuals.weigh(s.y, s.w, s.r)
    s.size = norm(s.r)
    return FAILED if s.halt else DONE


@inner
def _measure(s: SigmaFunction) -> None:
    links.evaluate(s)
    values = s.cells[s.n]
    sigma = s.cells[s.sigma_output]
    change = zeros()
    allowed = True
    _sigma_at(s, values)
    for i in range(0, values.size, WIDTH):
        w = load(s.w, i)
        f = load(values, i)
        y = load(s.y, i)
        last = load(s.values, i)
        new = where(w == 0.0, 1.0, 1.0 / load(sigma, i))
        allowed &= not some(~(0.0 < new) | ~(new < math.inf))
        store(s.weights, i, where(w == 0.0, 0.0, new))
        change = fma(where(w == 0.0, 0.0, w * (f - last)), where(w == 0.0, 0.0, (new / w * new - w) * (f - y)), change)
    if s.adapts and allowed and not s.started:
        copy(s.weights, s.w)
    s.cost = residuals.misfit(s) if allowed else math.inf
    if s.adapts and s.started and total(change) > 0.0:
        s.cost = math.sqrt(s.cost**2 + total(change))


@inner
def _weigh(s: SigmaFunction) -> None:
    if not s.adapts:
        copy(s.w, s.weights)
    for i in range(0, s.w.size, WIDTH):
        store(s.cells[s.n], i, residuals.weighted(load(s.base, i) - load(s.y, i), load(s.weights, i)))


@inner
def _accept(s: SigmaFunction) -> None:
    copy(s.weights, s.w)
    residuals.weigh(s.y, s.w, s.rnew)
    s.size = norm(s.rnew)
    copy(s.base, s.cells[s.n])
    s.cost = residuals.misfit(s)


def serve(s: SigmaFunction) -> int:
    task = s.task
    if task == MEASURE:
        _measure(s)
    elif task == WEIGH:
        _weigh(s)
    elif task == ACCEPT:
        _accept(s)
    elif task == PREPARE:
        return _prepare(s)
    elif task == REVISE:
        s.adapts = True
        s.tolx = s.setting
    return DONE


def unknowns_of(sigma: Function) -> tuple[str, ...]:
    """The arguments after the first that have no default."""
    if isinstance(sigma, np.ufunc):
        return ()
    try:
        arguments = list(signature_of(sigma).parameters.values())[1:]
    except (TypeError, ValueError):
        return ()
    return tuple(p.name for p in arguments if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD))


@dataclasses.dataclass(frozen=True)
class Following(Noise):
    keyword = "a function as sigma"
    residual = "residual / σ"
    excludes: ClassVar[tuple[str, ...]] = ("complex data", "shared", "compare of batches")
    follows_the_model = True
    routine = Routine(serve, SigmaFunction)

    @classmethod
    def asked(cls, keywords: Keywords) -> Noise | None:
        if callable(keywords.sigma) and not unknowns_of(keywords.sigma):
            return cls(keywords.absolute, function=keywords.sigma)
        return None

    def arranged(self, keywords: Keywords) -> tuple[Source, Spread]:
        return keywords.y, None

    def _called(self, values: Array) -> object:
        assert self.function
        return self.function(values)

    def sigma(self, values: Values) -> Array:
        try:
            with np.errstate(all="ignore"):
                found = real_array(self._called(np.array(values, float)), "the value of sigma")
            return np.broadcast_to(found, np.shape(values))
        except Exception as error:
            error.add_note("As a function, sigma takes an array of the model's values, and returns a sigma for each.")
            raise

    def install(self, s: Loss, curves: Curves) -> None:
        s.setting = s.tolx

    def serves_a_sample(self) -> bool:
        """Not if the function holds an array with an entry for each point."""
        try:
            return self.sigma(np.ones(1)).size == 1
        except ValueError:
            return False

    def completed(self, solution: Fitted, weights: Array, estimate: float) -> Noise:
        with np.errstate(all="ignore"):
            solution.sigma = 1 / weights
        return self

    def found_sigma(self, weights: Array, residuals: Array) -> Array:
        return 1 / weights

    def allows(self, values: Values) -> tuple[Mask, str]:
        sigma = self.sigma(values.real)
        return np.isfinite(values) & (0 < sigma) & (sigma < math.inf), "where sigma is not positive and finite"

    def baseline(self, Y: Values, sigma: Array | None, whitening: Whitening | None) -> Array:
        """A constant has one sigma for all points."""
        ones = None if sigma is None else np.where(np.isfinite(sigma), 1.0, np.inf)
        _, _, mean = weights_and_mean(Y, ones, None)
        at_mean = self.sigma(np.broadcast_to(mean[:, None], Y.shape))
        return super().baseline(Y, ones, None) / at_mean[:, 0] ** 2

    def compared_by(self, sigma: Spread, y: Values) -> object:
        return np.nan_to_num(self.sigma(y))

    def criterion(self, rss: PerFit, points: PerFit, log_sigma: Callable[[], PerFit]) -> PerFit:
        """Each model has its own weights, so they count too."""
        return super().criterion(rss, points, log_sigma) + 2 * log_sigma()

    def rise(self, solution: Fitted, cost: float, values: Callable[[], Values]) -> float:
        """That of the quasi-deviance."""
        y = solution.y
        kept = solution.kept
        first = solution.y.copy()
        last = solution.y.copy()
        first[kept] = solution.fitted
        last[kept] = values()
        between = (first + (last - first) * (1 + node) / 2 for node in _NODES)
        slopes = np.array([((f - y) / self.sigma(f) ** 2)[kept] for f in between])
        return float(_WEIGHTS @ slopes @ (last - first)[kept])

    def deviation(self, solution: Fitted, new: Reading) -> Array:
        if new.t is None or new.given.get("sigma") is not None:
            return super().deviation(solution, new)
        return self.scale(solution) * abs(self.sigma(np.ravel(new.centre))).reshape(np.shape(new.centre))
