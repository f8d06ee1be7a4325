"""What `fit` returns for a list of models."""

import itertools
import math
from typing import Any

import numpy as np

from immopt.fitting.inference import bands, derived
from immopt.fitting.inference.solution import Solution
from immopt.fitting.problem.noise.each import Each
from immopt.fitting.problem.noise.normal import Noise
from immopt.fitting.results.fit_result import FitResult


def _listed(name: str) -> Any:
    def get(self: "JointResult") -> Any:
        found = [getattr(FitResult(part), name) for part in self._parts(False)]
        return None if found[0] is None else found

    return property(get)


class JointResult(FitResult):
    """What concerns the points is a list, with an entry for each data set. `sets` has each set's own result."""

    t, y, sigma, trials, used, residuals, weighted_residuals = map(
        _listed, "t y sigma trials used residuals weighted_residuals".split()
    )

    @classmethod
    def of(cls, solution: Solution, joint: Any) -> "JointResult":
        solution.sets = joint.t, joint.shapes
        return cls(solution)

    def _parts(self, with_models: bool = True) -> list[Solution]:
        """A set's solution has all the parameters, and the errors and the noise of the whole fit."""
        whole = self._solution
        setup = whole.problem() if with_models else whole.setup
        (ts, shapes) = whole.sets
        noise = Noise() if isinstance(setup.noise, Each) else setup.noise
        ends = np.cumsum([0, *map(math.prod, shapes)])
        parts = []
        weighted = whole.weighted_residuals.reshape(-1, whole.residuals.size)
        for k, (first, end) in enumerate(itertools.pairwise(ends)):
            own = slice(first, end)
            fitted = slice(whole.kept[:first].sum(), whole.kept[:end].sum())
            problem = setup._replace(noise=noise, y_shape=shapes[k])
            if with_models:
                problem = problem.of(setup.given.parts[k], setup.unknowns, noise, setup.options, None, shapes[k])
            part = whole.replaced(
                setup=problem,
                t=ts[k],
                y=whole.y[own],
                sigma=None if whole.sigma is None else whole.sigma[own],
                kept=whole.kept[own],
                used=whole.used[own],
                residuals=whole.residuals[fitted],
                weighted_residuals=weighted[:, fitted].ravel(),
                deviation=whole.noise.scale(whole),
                sets=None,
                whole=whole,
            )
            parts.append(part)
        return parts

    @property
    def sets(self) -> list[FitResult]:
        return list(map(FitResult, self._parts()))

    def _each(self, name: str, value: Any) -> list[Any]:
        count = len(self._solution.sets[0])
        if isinstance(value, list | tuple) and (name != "t" or any(own is None or np.ndim(own) for own in value)):
            if len(value) != count:
                raise ValueError(f"{name} must be one for all {count} sets, or a list with an entry for each")
            return list(value)
        return [value] * count

    def _in_order(self) -> Any:
        return np.concatenate([FitResult(part)._in_order() for part in self._parts(False)])

    def _remarks(self) -> list[str]:
        lines = []
        for k, part in enumerate(map(FitResult, self._parts(False))):
            scatter = math.sqrt(np.mean(abs(part.residuals) ** 2)) if part.y.size else math.nan
            runs = part.runs_test().pvalue
            lines.append(f"Set {k}: {part.y.size} points, rms residual {scatter:.3g}, runs test p = {runs:.2g}")
        return lines + super()._remarks()

    def predict(self, t: Any = None) -> Any:
        """A list of the fitted models. t is one array for all, or a list with an entry for each."""
        return [part.predict(own) for part, own in zip(self.sets, self._each("t", t), strict=True)]

    def confidence_band(self, t: Any = None, level: float = 0.95) -> Any:
        """A list of the sets' bands."""
        return [part.confidence_band(own, level) for part, own in zip(self.sets, self._each("t", t), strict=True)]

    def prediction_band(
        self, t: Any = None, level: float = 0.95, sigma: Any = None, *, sigma_t: Any = None, trials: Any = None
    ) -> Any:
        """A list of the sets' bands."""
        given = zip(
            self._parts(), self._each("t", t), self._each("sigma", sigma), self._each("trials", trials), strict=True
        )
        return [bands.prediction(part, own, level, sigma=s, sigma_t=sigma_t, trials=n) for part, own, s, n in given]

    def inverse(self, y: Any, level: float = 0.95, *, readings: float = 1, between: Any = None) -> derived.Derived:
        raise ValueError("a joint fit has several curves; choose one, as in result.sets[0].inverse(y)")
