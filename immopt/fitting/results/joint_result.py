"""What `fit` returns for a list of models."""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from immopt.compiler.jit import Array
from immopt.fitting.inference import adequacy, bands, derived
from immopt.fitting.inference.solution import Solution
from immopt.fitting.problem.data.arrays import Predictors, Quantity, Spread
from immopt.fitting.results.fit_result import FitResult


def _listed(name: str) -> Any:
    def get(self: "JointResult") -> list[Array] | None:
        found = [getattr(FitResult(part), name) for part in self._parts()]
        return None if found[0] is None else found

    return property(get)


def _part(whole: Solution, k: int, first: int, end: int) -> Solution:
    """Set k, which has these points. It has its own misfit, and the errors and the noise of the whole fit."""
    assert whole.sets
    ts, shapes = whole.sets
    own = slice(first, end)
    fitted = slice(whole.kept[:first].sum(), whole.kept[:end].sum())
    weighted = whole.weighted_residuals.reshape(-1, whole.residuals.size)[:, fitted].ravel()
    return whole.replaced(
        problem=replace(whole.problem, noise=whole.noise.of_one_set(), y_shape=shapes[k], y_unit=None),
        t=ts[k],
        y=whole.y[own],
        sigma=None if whole.sigma is None else whole.sigma[own],
        kept=whole.kept[own],
        used=whole.used[own],
        residuals=whole.residuals[fitted],
        weighted_residuals=weighted,
        rss=float(weighted @ weighted),
        misfit=None,
        penalty=0.0,
        deviation=whole.noise.scale(whole),
        freedom=whole.noise_dof,
        sets=None,
        whole=whole,
    )


class JointResult(FitResult):
    """What concerns the points is a list, with an entry for each data set. `sets` has each set's own result."""

    t = _listed("t")
    y = _listed("y")
    sigma = _listed("sigma")
    trials = _listed("trials")
    used = _listed("used")
    residuals = _listed("residuals")
    weighted_residuals = _listed("weighted_residuals")

    def _parts(self) -> list[Solution]:
        """Their data and residuals, which need no model."""
        assert self._solution.sets
        ends = np.cumsum([0, *map(math.prod, self._solution.sets[1])]).tolist()
        return [_part(self._solution, k, *span) for k, span in enumerate(itertools.pairwise(ends))]

    @property
    def sets(self) -> list[FitResult]:
        """A set's degrees of freedom are its points, less the fitted parameters that no other set has."""
        whole = self._solution
        whole.for_refits()
        sets = whole.problem.model.sets()
        users = np.bincount(np.concatenate([places for _, places in sets]))
        parts = self._parts()
        for part, (model, places) in zip(parts, sets, strict=True):
            own = [j for j in places if users[j] == 1 and j in whole.free]
            part.problem = replace(part.problem, model=model)
            part.dof = max(part.weighted_residuals.size - len(own), 0)
        return list(map(FitResult, parts))

    def _each(self, name: str, value: Predictors) -> list[Predictors]:
        count = len(self._parts())
        if not isinstance(value, list | tuple) or (name == "t" and not any(v is None or np.ndim(v) for v in value)):
            return [value] * count
        if len(value) != count:
            raise ValueError(f"{name} must be one for all {count} sets, or a list with an entry for each")
        return list(value)

    def _remarks(self) -> list[str]:
        lines = []
        for k, part in enumerate(map(FitResult, self._parts())):
            scatter = math.sqrt(np.mean(abs(part.residuals) ** 2)) if part.y.size else math.nan
            runs = part.runs_test().pvalue
            lines.append(f"Set {k}: {part.y.size} points, rms residual {scatter:.3g}, runs test p = {runs:.2g}")
        return lines + adequacy.disagreement(self._solution.agreement, "sets") + super()._remarks()

    def predict(self, t: Predictors = None) -> Any:
        """A list of the fitted models. t is one array for all, or a list with an entry for each."""
        return [part.predict(own) for part, own in zip(self.sets, self._each("t", t), strict=True)]

    def confidence_band(self, t: Predictors = None, level: float = 0.95) -> Any:
        """A list of the sets' bands."""
        return [part.confidence_band(own, level) for part, own in zip(self.sets, self._each("t", t), strict=True)]

    def prediction_band(
        self,
        t: Predictors = None,
        level: float = 0.95,
        sigma: Spread = None,
        *,
        sigma_t: Spread = None,
        trials: Spread = None,
    ) -> Any:
        """A list of the sets' bands."""
        found: list[bands.Band] = []
        given = zip(self._each("t", t), self._each("sigma", sigma), self._each("trials", trials), strict=True)
        for part, (own_t, own_sigma, own_trials) in zip(self.sets, given, strict=True):
            found.append(part.prediction_band(own_t, level, own_sigma, sigma_t=sigma_t, trials=own_trials))
        return found

    def inverse(
        self, y: Quantity, level: float = 0.95, *, readings: float = 1, between: Quantity = None
    ) -> derived.Derived:
        raise ValueError("a joint fit has several curves; choose one, as in result.sets[0].inverse(y)")
